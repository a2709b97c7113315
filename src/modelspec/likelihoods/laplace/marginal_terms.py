"""Splitting a marginal log-likelihood into terms, from which WAIC and LOO are worked out.

If the hidden quantities fall into many independent groups, such as sites, each group's data are one term. Otherwise the
data are cut into blocks, in order of time, and a term is the log predictive density of one block given those before.
That takes an approximation for each block, so such terms are costly.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Self

import numpy as np

from modelspec.graph.algebra import where
from modelspec.graph.nodes import Array, Integers, Node, Variable, cells, variable
from modelspec.likelihoods.laplace.centred import CentredDensity
from modelspec.likelihoods.laplace.derivatives import Derivatives
from modelspec.likelihoods.laplace.inner_solve import InnerSolve

_BLOCKS = 20


class TermLayout:
    """Which term each observed cell belongs to. With `by_group`, so does each of an inner solve's own terms."""

    def __init__(self, joint: CentredDensity, derivatives: Derivatives) -> None:
        self.joint = joint
        of_rank, of_cells = derivatives.groups()
        observed_cells = sum(cells(each.node.axes) for each in joint.observed)
        first_observed = len(of_cells) - observed_cells
        observed_groups = np.unique(of_cells[first_observed:])
        observed_groups = observed_groups[observed_groups >= 0]
        self.by_group = len(observed_groups) >= _BLOCKS

        # A group with no data integrates to 1, so it may be added to any term.
        numbers = np.zeros(of_rank.max() + 2, dtype=np.int64)
        numbers[observed_groups] = np.arange(len(observed_groups))
        self.of_inner_terms = np.concatenate([numbers[of_cells], numbers[of_rank]])
        alone = first_observed + np.flatnonzero(of_cells[first_observed:] < 0)
        self.of_inner_terms[alone] = len(observed_groups) + np.arange(len(alone))
        self.of_observed = self.of_inner_terms[first_observed : len(of_cells)] if self.by_group else self._blocks()
        self.count = int(self.of_observed.max()) + 1

    def _blocks(self) -> Integers:
        """Data with no time are dealt out evenly among the blocks."""
        time = self.joint.model.clock.axis
        shares = []
        for each in self.joint.observed:
            steps, count = each.positions(time), cells(each.node.axes)
            shares.append(np.arange(count) / count if steps is None else steps / time.size)
        ranks = np.unique(np.concatenate(shares), return_inverse=True)[1]
        return np.unique(ranks * _BLOCKS // (ranks.max() + 1), return_inverse=True)[1]

    def labels(self) -> list[str]:
        """Each term is called after the first of its observed cells."""
        names = [label for each in self.joint.observed for label in each.labels(self.joint.model)]
        _, first, sizes = np.unique(self.of_observed, return_index=True, return_counts=True)
        return [names[i] if size == 1 else f"{names[i]}, and {size - 1} more" for i, size in zip(first, sizes)]

    @cached_property
    def with_data_switched(self) -> tuple[Derivatives, list[Variable]]:
        """The derivatives of a joint density in which each observed cell counts only if its switch is on."""
        joint = self.joint
        switches = [variable(f"<counts {i}>", each.node.axes) for i, each in enumerate(joint.observed)]
        observed = [where(switch, each.node, 0) for switch, each in zip(switches, joint.observed)]
        return Derivatives([*joint.unobserved, *observed], joint.columns, joint.loops), switches


class LaplaceDensity(InnerSolve):
    """An inner solve whose terms are those of the marginal likelihood."""

    def __init__(self, joint: CentredDensity, derivatives: Derivatives, inputs: list[Variable], prior: Node) -> None:
        super().__init__(derivatives, inputs, prior)
        self.joint = joint
        self._switched: InnerSolve | None = None

    @cached_property
    def layout(self) -> TermLayout:
        return TermLayout(self.joint, self.derivatives)

    @property
    def evaluations_in_terms(self) -> int:
        return 0 if self.layout.by_group else self.layout.count

    def terms(self, out: Array | None = None) -> Array:
        layout = self.layout
        terms = np.bincount(layout.of_inner_terms, super().terms()) if layout.by_group else self._block_by_block()
        return np.concatenate([terms], out=out)

    def _block_by_block(self) -> Array:
        """From the last block back, so that each search starts near its mode."""
        layout, position = self.layout, self.program.workspace[self.cells]
        derivatives, switches = layout.with_data_switched
        if self._switched is None:
            self._switched = InnerSolve(derivatives, [*self.inputs, *switches])
        start = np.empty(self.pattern.size)
        start[derivatives.pattern.rank] = self.mode[self.pattern.rank]
        self._switched.start_from(start)

        # After a diffuse start, the first blocks alone may have no density. They then count with the next that has.
        so_far = np.zeros(layout.count + 1)
        so_far[-1] = self.loglik
        for block in range(layout.count - 1, 0, -1):
            loglik = self._switched.value(np.concatenate([position, layout.of_observed < block]))
            if loglik == -math.inf:
                break
            so_far[block] = loglik
        return np.diff(so_far)

    def copy(self) -> Self:
        twin = super().copy()
        twin._switched = None
        return twin
