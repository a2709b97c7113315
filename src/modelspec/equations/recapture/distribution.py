"""`recapture(STATE, p)`: the distribution of capture histories, given each animal's first capture.

The marked state's transitions are among its arguments. To a filter, histories are therefore data that depend on no
state, like those of a regression, and they can stand beside any model of counts.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from modelspec.data.histories.records import NOT_LOOKED_FOR, NOT_SEEN, Histories
from modelspec.equations.recapture.forward import Forward, MarkedRates
from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Multivariate
from modelspec.graph.algebra import apply, less, log, total, where
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import CELLS, Array, Axes, Axis, Constant, Integers, Mask, Node, constant
from modelspec.model.parts import Observation


@dataclass(frozen=True, eq=False)
class Coding:
    """`histories` in terms of the classes of the marked `state`.

    `codes` count from 1 among `labels`, which are those of the axis that the histories name, or just `1`. Row i of
    `seen_in` marks the classes that have label i.
    """

    state: str
    histories: Histories
    animal: Axis
    classes: Axis
    codes: Integers
    labels: tuple[str, ...]
    seen_in: Mask

    @cached_property
    def recorded(self) -> Mask:
        return np.ascontiguousarray((self.histories.followed & (self.codes != NOT_LOOKED_FOR)).T)


class PooledTerms(NamedTuple):
    """For each set of like animals: the log-likelihood of one, the first of their rows, and their total weight."""

    each: Node
    first_rows: Constant
    weights: Constant
    total: Node


@dataclass(frozen=True)
class Recapture(Multivariate):
    """Its arguments are the `moves`, the `detection` and the `start` of `MarkedRates`, and its axis is time.

    The values that it gives a density are those of its `coding`. Cell by cell, as in `mean` and `quantile`, it is the
    distribution of being seen or not, given the history until then. `draw` gives whole histories.
    """

    coding: Coding = field(kw_only=True)

    @property
    def axes(self) -> Axes:
        return (self.along, self.coding.animal)

    @property
    def discrete(self) -> bool:
        return True

    @property
    def chances(self) -> MarkedRates:
        moves, detection, start = self.args
        coding = self.coding
        return MarkedRates(moves, detection, start, coding.seen_in, self.along, coding.animal, coding.classes)

    @property
    def recorded(self) -> Mask:
        """By step and animal, the cells that have a chance: the animal was at large, and was looked for."""
        return self.coding.recorded

    def forward(self, counted: Mask) -> Forward:
        """The forward algorithm, for which an animal was not looked for where its cell is not `counted`."""
        return _forward(self, np.packbits(counted & self.recorded).tobytes())

    def log_terms(self, counted: Mask) -> Node:
        """The log chance of each `counted` cell given those before it; 0 for the others."""
        if not counted.any():
            return constant(0.0, self.axes)
        return where(constant(counted, self.axes), log(self.forward(counted).chance_of_record()), 0)

    def log_density(self, x: Node) -> Node:
        return total(self.log_terms(self.recorded), [self.along])

    def pooled_terms(self, counted: Mask, weights: Array, bind: Bind) -> PooledTerms:
        """The log-likelihoods of sets of like animals, given a weight for each row.

        The sets are runs in an order that depends on the table alone, so that rival models can be compared animal by
        animal, even if they pool differently. They do not depend on `bind`, which may hide what tells animals apart, as
        it does in putting all a discrete effect's values in place of each animal's own.
        """
        pool_of = self.forward(counted).pool_of
        order = self.coding.histories.order
        order = order[counted[:, order].any(axis=0)]
        starts = np.flatnonzero(np.diff(pool_of[order], prepend=-1))
        axis = Axis(CELLS + 5, "<observed>", len(starts))
        rows = order[starts]
        together = np.add.reduceat(weights[order], starts)
        each, whole = self.map(bind).forward(counted).log_likelihoods(rows, together, axis)
        return PooledTerms(each, constant(rows, [axis]), constant(together, [axis]), whole)

    def mean(self) -> Node:
        recorded = self.recorded
        return self.forward(recorded).chance_of_capture() if recorded.any() else constant(np.nan, self.axes)

    def quantile(self, z: Node) -> Node:
        return less(apply("normal_cdf", -z), self.mean())

    def draw(self, rows: Integers, known: Values, random: np.random.Generator) -> Integers:
        """The codes of a new animal for each of `rows`, with that row's first capture. None is lost on recapture."""
        chances = self.chances
        classes = chances.classes
        histories = self.coding.histories
        first = histories.first[rows]
        released = (histories.followed.any(axis=1) | ~histories.lost)[rows]
        codes = self.coding.codes[rows]
        code_of_class = chances.seen_in.argmax(axis=0) + 1

        def values(node: Node, animals: Integers, steps: Integers, *axes: Axis) -> Array:
            """`node` for each of these animals, computed once for each row."""
            own, once, again = np.unique(rows[animals], return_index=True, return_inverse=True)
            axis = Axis(CELLS + 6, "<drawn>", len(own))
            return evaluate_on(chances.at(node, own, steps[once], axis), [axis, *axes], known)[again]

        def chosen(shares: Array) -> Integers:
            """A class for each row of `shares`. What they leave is death."""
            return np.asarray((shares[:, :-1].cumsum(axis=1) <= random.random((len(shares), 1))).sum(axis=1))

        now = chosen(values(chances.start, np.arange(len(rows)), first, classes))
        for step in range(1, max(histories.occasions) + 1):
            out = np.flatnonzero(released & (first < step))
            if not len(out):
                continue
            steps = np.full(len(out), step)
            each = np.arange(len(out))
            moves = values(chances.moves, out, steps - 1, classes, classes.twin)[each, now[out]]
            now[out] = chosen(moves)
            p = values(chances.detection, out, steps, classes)[each, now[out]]
            drawn = np.where(random.random(len(out)) < p, code_of_class[now[out]], NOT_SEEN)
            # After a real loss, the covariates of the rest of the history may be missing.
            is_unknown = np.isnan(moves).any(axis=1)
            released[out[is_unknown]] = False
            codes[out[is_unknown], step:] = NOT_LOOKED_FOR
            unknown = is_unknown | np.isnan(p) | (codes[out, step] == NOT_LOOKED_FOR)
            codes[out, step] = np.where(unknown, NOT_LOOKED_FOR, drawn)
        return codes


@lru_cache(maxsize=4)  # a fit asks for one graph several times
def _forward(distribution: Recapture, counted_bits: bytes) -> Forward:
    coding = distribution.coding
    counted = np.unpackbits(np.frombuffer(counted_bits, dtype=np.uint8), count=coding.codes.size)
    codes = np.where(counted.reshape(coding.recorded.shape).T, coding.codes, NOT_LOOKED_FOR)
    return Forward(distribution.chances, codes, coding.histories.first)


class ObservedHistories(Observation):
    """An observation of `TABLE.seen` by `recapture`. Its weights are the same at every step of a history."""

    distribution: Recapture

    @property
    def n(self) -> float:
        """The number of releases before the last occasion, as MARK counts them, less any that are left out."""
        histories = self.distribution.coding.histories
        recorded = self.distribution.recorded
        steps = np.arange(len(recorded))[:, None]
        last_counted = np.where(self.counted, steps, 0).max(axis=0)
        is_cut_short = (recorded & (steps > last_counted)).any(axis=0)
        releases = (histories.releases.T & ~(is_cut_short & (steps >= last_counted))).sum(axis=0)
        weights = 1 if self.weights is None else np.where(self.counted, self.weights, 0).max(axis=0)
        return float((releases * np.where(self.counted.any(axis=0), weights, histories.counts)).sum())
