"""Which cells of the data's columns stand behind each observed value.

A response may be a formula, such as `log(lead(d.count) / d.area)`. To hold out one of its values is to hide the data
that are that value's own: here the next step's count. An area that many values share is not, and nor is a mean.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.build.observations import sources
from modelspec.data.clock import Clock
from modelspec.graph.algebra import take
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Axes, Constant, Integers, Mask, Node, Sum, Take, cells, constant, shape, union
from modelspec.model.parts import Model, Observation

NOBODY = -1


def numbering(axes: Axes) -> Constant:
    """The flat position of each cell."""
    return constant(np.arange(cells(axes)).reshape(shape(axes)), axes)


def is_grand_total(clock: Clock, terms: Axes, total: Axes) -> bool:
    """Whether a sum runs over a whole series or over everything, unlike the total of one census."""
    return not total or (clock.axes.isdisjoint(total) and not clock.axes.isdisjoint(terms))


@dataclass(frozen=True)
class _Ownership:
    """For each cell of `node`, the flat position of the observed value whose own it is, or `NOBODY`.

    `ahead` is how many steps later than those values the cells lie.
    """

    node: Node
    owners: Integers
    ahead: float = 0


class Responses:
    """The data behind a model's observed values.

    `total_axes` are the axes of each sum or mean that is itself a response, as a mean of replicates may be.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self.total_axes: set[Axes] = set()
        self._own = [self._own_columns(observation) for observation in model.observations]

    def behind(self, chosen: Sequence[Mask]) -> dict[Constant, Mask]:
        """By column, the cells behind the `chosen` values of each observation."""
        found: dict[Constant, Mask] = {}
        for mask, columns in zip(chosen, self._own):
            for each in columns:
                assert isinstance(each.node, Constant)
                marked = np.append(mask, False)[each.owners].reshape(shape(each.node.axes))
                found[each.node] = marked | found.get(each.node, False)
        return {column: mask for column, mask in found.items() if mask.any()}

    def needed_at_start(self) -> list[Mask]:
        """For each observation, the values that an initial state or a prior is made from, other than by a summary."""
        model = self._model
        roots = [model.clock.at_step(node, 0) for state in model.states for node in state.initial_nodes]
        roots += [node for unknown in model.unknowns for node in unknown.prior.nodes]
        read: dict[Node, Mask] = {}
        for root in roots:
            self._mark_read(root, np.ones(cells(root.axes), dtype=bool), read)
        return [_owners_of(observation, columns, read) for observation, columns in zip(model.observations, self._own)]

    def _mark_read(self, node: Node, wanted: Mask, read: dict[Node, Mask]) -> None:
        """Adds to `read` the cells of each node that the `wanted` cells of `node` are worked out from."""
        if node in read and not (wanted & ~read[node]).any():
            return
        read[node] = wanted | read.get(node, False)
        if isinstance(node, Sum) and is_grand_total(self._model.clock, node.ranges, node.axes):
            return
        for arg, of_node, of_arg in self._links(node):
            self._mark_read(arg, np.bincount(of_arg[wanted[of_node]], minlength=cells(arg.axes)) > 0, read)

    def _own_columns(self, observation: Observation) -> list[_Ownership]:
        """The columns of one response.

        Of `lead(n) / n` that is the later `n`. Of `catch / effort`, where the catch drives the dynamics and so is
        taken as given, it is the effort.
        """
        model = self._model
        observed = observation.observed
        # A value that does not count, as for want of a covariate, may still be summarised or used as a predictor.
        is_cell_by_cell = observation.datum.axes == observation.axes
        values = np.flatnonzero(np.isfinite(evaluate(observed)) if is_cell_by_cell else observation.counted)
        of_observed = _flat(numbering(observed.axes), observation.axes)[values]
        owners = np.full(cells(observed.axes), NOBODY)
        owners[of_observed] = values
        found = list(self._descend(_Ownership(observed, owners)))
        found = [each for each in found if each.ahead == max(x.ahead for x in found if x.node is each.node)]
        steps = (node for state in model.states for node in state.step_nodes)
        drivers = {column for _, column in sources(model.tables, *steps)}
        return [each for each in found if each.node not in drivers] or found

    def _descend(self, above: _Ownership) -> Iterator[_Ownership]:
        """The columns below a node that no two observed values share."""
        node = above.node
        if isinstance(node, Constant):
            yield above
        if isinstance(node, Sum):
            self.total_axes.add(node.axes)
        for arg, of_node, of_arg in self._links(node):
            owned = above.owners[of_node] != NOBODY
            owners = np.full(cells(arg.axes), NOBODY)
            owners[of_arg[owned]] = above.owners[of_node[owned]]
            if (owners[of_arg[owned]] == above.owners[of_node[owned]]).all():
                yield from self._descend(_Ownership(arg, owners, above.ahead + self._steps_ahead(node)))

    def _steps_ahead(self, node: Node) -> float:
        """How far a look-up moves in time: 1 for `lead`, and -1 for `lag`."""
        time = self._model.clock.axis
        positions = dict(node.index).get(time) if isinstance(node, Take) else None
        if positions is None or positions.axes != (time,):
            return 0
        return float(np.mean(positions.values - np.arange(time.size)))

    def _links(self, node: Node) -> Iterator[tuple[Node, Integers, Integers]]:
        """Each argument that holds data, with pairs of flat positions: a cell of `node`, and one that it uses."""
        for arg in (arg for arg in node.args if sources(self._model.tables, arg)):
            of_node: Node = numbering(node.axes)
            of_arg: Node = numbering(arg.axes)
            if isinstance(node, Take):
                of_arg = take(of_arg, dict(node.index))
            elif isinstance(node, Sum):
                of_node = take(of_node, dict(node.into))
            axes = union(of_node.axes, of_arg.axes)
            yield arg, _flat(of_node, axes), _flat(of_arg, axes)


def _flat(positions: Node, axes: Axes) -> Integers:
    return evaluate_on(positions, axes).astype(np.int64).ravel()


def _owners_of(observation: Observation, columns: list[_Ownership], read: Mapping[Node, Mask]) -> Mask:
    """The values of an observation that own any of the cells that are `read`."""
    owners = [each.owners[read[each.node]] for each in columns if each.node in read]
    return np.isin(numbering(observation.axes).values, np.concatenate([[], *owners]))
