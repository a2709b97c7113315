"""The forward algorithm for capture histories, written out step by step.

Let a[c] be the chance of an animal's history so far, and of its being in class c now; the last class is death. Then

    a'[d] = e[d] sum over c of a[c] K[c, d],

where K moves it through one step, and e[d] is the chance of what was recorded next, were it in class d. The history's
likelihood is the sum of its last a.

A capture often leaves no doubt of the class, and what follows is then independent of what went before. So histories are
cut there into *stretches*, as an m-array cuts them. Stretches that begin alike, under the same rates, share their first
a's: they make a tree, which is computed one level at a time. Without individual covariates, the work therefore grows
with the number of occasions and classes, and hardly with the number of histories.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.data.histories.records import NOT_LOOKED_FOR, NOT_SEEN
from modelspec.data.numbering import numbered
from modelspec.equations.recapture.sharing import at_cells, distinctions, support, with_gaps_filled
from modelspec.graph.algebra import ZERO, fill, less, log, rename, take, total, where
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CELLS, Array, Axis, Integers, Mask, Node, constant
from modelspec.graph.structure import MISSING

ROUNDING = 1e-9  # by how much chances may sum to more than 1
_RESCALED_EVERY = 32  # levels, which keeps a long stretch from underflowing


def _rows(name: str, size: int) -> Axis:
    return Axis(CELLS + 6, f"<{name}>", size)


@dataclass(frozen=True)
class MarkedRates:
    """What becomes of marked animals. Each node lies on `classes`, is 0 for death, and may vary by step and animal.

    `moves` leads from each class at one occasion to each on the twin axis at the next. `detection` is the chance of
    being seen, and `start` that of each class at first capture. Row i of `seen_in` marks the classes coded i + 1.
    """

    moves: Node
    detection: Node
    start: Node
    seen_in: Mask
    time: Axis
    animal: Axis
    classes: Axis

    def at(self, node: Node, animals: Integers, steps: Integers, rows: Axis) -> Node:
        """`node` for some pairs of an animal and a step, along `rows`."""
        return at_cells(node, {self.animal: constant(animals, [rows]), self.time: constant(steps, [rows])})


@dataclass(frozen=True)
class _Level:
    """One level of the tree: for each of its nodes, a row of the level before, of the moves, and of the records."""

    axis: Axis
    parents: Integers
    moves: Integers
    records: Integers


class Forward:
    """The forward algorithm for some histories. `codes` has a row for each animal, and is read after its `first` step.

    Animals with one history and the same rates are pooled: `pool_of` numbers them, and `animals` has one of each pool.
    """

    def __init__(self, chances: MarkedRates, codes: Integers, first: Integers) -> None:
        self.chances = chances
        self._classes = chances.classes
        self._telling = {
            node: distinctions(node, chances.time, chances.animal)
            for node in (chances.moves, chances.detection, chances.start)
        }
        by_animal = [each for arrays in self._telling.values() for each in arrays if len(each) > 1]
        self.pool_of, self.animals = numbered([first, *(codes.T + 1), *(c for each in by_animal for c in each.T)])
        self._first = first[self.animals]
        steps = np.arange(chances.time.size)
        self._codes = np.where(steps > self._first[:, None], codes[self.animals], NOT_LOOKED_FOR)
        last = np.where(self._codes != NOT_LOOKED_FOR, steps, 0).max(axis=1)
        self._followed = (steps > self._first[:, None]) & (steps <= last[:, None])

    @cached_property
    def _supports(self) -> tuple[Integers, Mask]:
        """For each pool and step: its class if that is certain, or else -1; and whether it can have been in none."""
        chances = self.chances
        classes = self._classes
        alive = np.arange(classes.size) < classes.size - 1
        can_move = _anywhere(support(chances.moves), [classes, classes.twin]) | ~alive
        can_be_seen = chances.seen_in & _anywhere(support(chances.detection), [classes])
        allowed = np.vstack([np.ones_like(alive), can_be_seen, np.ones_like(alive)])  # by code
        pools = _rows("pools", len(self.animals))
        index = {chances.animal: constant(self.animals, [pools]), chances.time: constant(self._first, [pools])}
        possible = _anywhere(take(support(chances.start), index), [pools, classes])
        certain = np.full(self._codes.shape, -1)
        impossible = np.zeros(self._codes.shape, dtype=bool)
        # Few sets of possible classes occur, so each is followed once.
        set_of, first = numbered(list(possible.T.astype(np.int64)))
        sets = possible[first]
        for step in range(chances.time.size):
            moving = self._followed[:, step]
            codes = self._codes[:, step]
            later, first = numbered([set_of, np.where(moving, codes + 2, 0)])
            before = sets[set_of[first]]
            sets = np.where(moving[first, None], (before @ can_move) & allowed[codes[first]], before)
            merged, distinct = numbered(list(sets.T.astype(np.int64)))
            set_of = merged[later]
            sets = sets[distinct]
            count = sets.sum(axis=1)
            certain[:, step] = np.where(count == 1, sets.argmax(axis=1), -1)[set_of]
            impossible[:, step] = moving & (count == 0)[set_of]
        return certain, impossible

    @property
    def impossible(self) -> Mask:
        """For each animal and step, whether no values of the parameters allow its history so far."""
        return np.asarray(self._supports[1][self.pool_of])

    def _distinct(self, node: Node, pools: Integers, steps: Integers, *more: Integers) -> tuple[Integers, Integers]:
        """`numbered`, for pairs of a pool and a step, by what `node` is there, and by `more`."""
        shape = (self.chances.animal.size, self.chances.time.size)
        telling = [np.broadcast_to(each, shape)[self.animals[pools], steps] for each in self._telling[node]]
        return numbered([np.zeros_like(pools), *telling, *more])

    def _of(self, node: Node, pools: Integers, steps: Integers, rows: Axis) -> Node:
        return self.chances.at(with_gaps_filled(node), self.animals[pools], steps, rows)

    @cached_property
    def _cells(self) -> tuple[Integers, Integers]:
        """The pool and the step of each cell that is followed, pool by pool."""
        pools, steps = np.nonzero(self._followed)
        return pools, steps

    @cached_property
    def _moves(self) -> tuple[Node, Axis, Integers]:
        """The distinct K, their axis, and which of them leads to each cell. It is NaN if it is not made of chances."""
        pools, steps = self._cells
        classes = self._classes
        numbers, first = self._distinct(self.chances.moves, pools, steps - 1)
        rows = _rows("moves", len(first))
        moves = fill(self._of(self.chances.moves, pools[first], steps[first] - 1, rows), [classes, classes.twin])
        dying = 1 - total(moves, [classes.twin])
        is_death = constant(np.arange(classes.size) == classes.size - 1, [classes.twin])
        moves = where(is_death, dying, moves)
        return where(less(moves, -ROUNDING), MISSING, moves), rows, numbers

    @cached_property
    def _records(self) -> tuple[Node, Node, Axis, Integers]:
        """The distinct e, the chances of detection behind them, their axis, and which of them each cell has."""
        pools, steps = self._cells
        codes = self._codes[pools, steps]
        # A cell that was not looked for borrows the detection of one that was, and makes no use of it.
        read = np.where(codes == NOT_LOOKED_FOR, np.argmax(codes != NOT_LOOKED_FOR), np.arange(len(codes)))
        numbers, first = self._distinct(self.chances.detection, pools[read], steps[read], codes + 1)
        rows = _rows("records", len(first))
        p = self._of(self.chances.detection, pools[read[first]], steps[read[first]], rows)
        p = where(less(p * (1 - p), 0), MISSING, p)
        ones = np.ones(self._classes.size)
        slopes = np.vstack([-ones, self.chances.seen_in, 0 * ones])[codes[first]]
        chances = constant(codes[first] <= NOT_SEEN, [rows]) + constant(slopes, [rows, self._classes]) * p
        return chances, p, rows, numbers

    @cached_property
    def _opens(self) -> Mask:
        """The cells that begin a stretch."""
        pools, steps = self._cells
        return np.asarray((steps - 1 == self._first[pools]) | (self._supports[0][pools, steps - 1] >= 0))

    @cached_property
    def _roots(self) -> tuple[Node, Axis, Integers]:
        """The distinct a that stretches begin with, their axis, and which of them each stretch has."""
        pools, steps = (each[self._opens] for each in self._cells)
        classes = self._classes
        certain = self._supports[0][pools, steps - 1]
        doubtful = np.flatnonzero(certain < 0)
        numbers, first = self._distinct(self.chances.start, pools[doubtful], steps[doubtful] - 1)
        known = _rows("known classes", classes.size)
        parts: list[tuple[Node, Axis]] = [(constant(np.eye(classes.size), [known, classes]), known)]
        if len(first):
            rows = _rows("starts", len(first))
            start = self._of(self.chances.start, pools[doubtful[first]], steps[doubtful[first]] - 1, rows)
            parts.append((where(less(start, 0), MISSING, start), rows))
        roots = certain.copy()
        roots[doubtful] = classes.size + numbers
        return *_joined(parts), roots

    @cached_property
    def _tree(self) -> tuple[list[_Level], Integers]:
        """The levels, and each cell's node, counted through them all."""
        cells = np.flatnonzero(self._opens)
        continues = np.append(~self._opens, False)
        parents = self._roots[2]
        node_of = np.zeros(len(self._opens), dtype=np.int64)
        levels: list[_Level] = []
        before = 0
        while len(cells):
            columns = [parents, self._moves[2][cells], self._records[3][cells]]
            numbers, first = numbered(columns)
            levels.append(_Level(_rows(f"level {len(levels)}", len(first)), *(each[first] for each in columns)))
            node_of[cells] = before + numbers
            before += len(first)
            going_on = continues[cells + 1]
            cells = cells[going_on] + 1
            parents = numbers[going_on]
        return levels, node_of

    @cached_property
    def _vectors(self) -> list[tuple[Node, Node, Node]]:
        """For each level: its a before the record and after it, and the log of the factor that both are short of."""
        classes = self._classes
        moves, moves_axis, _ = self._moves
        records, _, records_axis, _ = self._records
        vector, rows, _ = self._roots
        log_scale: Node = ZERO
        found = []
        for depth, level in enumerate(self._tree[0], 1):
            if depth % _RESCALED_EVERY == 0:
                mass = total(vector, [classes])
                vector = vector / mass
                log_scale = log_scale + log(mass)
            parents = {rows: constant(level.parents, [level.axis])}
            moved = take(vector, parents) * take(moves, {moves_axis: constant(level.moves, [level.axis])})
            predicted = rename(total(moved, [classes]), {classes.twin: classes})
            vector = predicted * take(records, {records_axis: constant(level.records, [level.axis])})
            log_scale = take(log_scale, parents)
            rows = level.axis
            found.append((predicted, vector, log_scale))
        return found

    def log_likelihoods(self, animals: Integers, weights: Array, axis: Axis) -> tuple[Node, Node]:
        """Along `axis`, the log-likelihood of each of `animals`; and their weighted sum, taken by distinct stretch."""
        levels, node_of = self._tree
        closes = np.append(self._opens[1:], True)
        ends, end_of_stretch = np.unique(node_of[closes], return_inverse=True)
        parts = []
        before = 0
        for level, (_, vector, log_scale) in zip(levels, self._vectors):
            own = ends[(ends >= before) & (ends < before + level.axis.size)] - before
            before += level.axis.size
            if len(own):
                rows = _rows("ends", len(own))
                index = {level.axis: constant(own, [rows])}
                parts.append((log(total(take(vector, index), [self._classes])) + take(log_scale, index), rows))
        logs, ends_axis = _joined(parts)

        # Each pool's stretches are consecutive, so those of `animals` are runs of them.
        per_pool = np.bincount(self._cells[0][closes], minlength=len(self.animals))
        counts = per_pool[self.pool_of[animals]]
        starts = (np.cumsum(per_pool) - per_pool)[self.pool_of[animals]]
        owners = np.repeat(np.arange(len(animals)), counts)
        stretches = np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]
        rows = _rows("stretches", len(owners))
        each = total(
            take(logs, {ends_axis: constant(end_of_stretch[stretches], [rows])}),
            [rows],
            {axis: constant(owners, [rows])},
        )
        times = np.bincount(end_of_stretch[stretches], weights[owners], ends_axis.size)
        return each, total(constant(times, [ends_axis]) * logs, [ends_axis])

    def chance_of_capture(self) -> Node:
        """For each step and animal, the chance that it is seen, given its history until then."""
        _, p, axis, _ = self._records
        detections = [take(p, {axis: constant(level.records, [level.axis])}) for level in self._tree[0]]
        return self._by_cell([predicted * p for (predicted, _, _), p in zip(self._vectors, detections)])

    def chance_of_record(self) -> Node:
        """For each step and animal, the chance of what was recorded, given its history until then."""
        return self._by_cell([vector for _, vector, _ in self._vectors])

    def _by_cell(self, parts: list[Node]) -> Node:
        """From a part of each level's predicted a, its share of the whole at each step and animal; elsewhere NaN."""
        levels, node_of = self._tree
        over = [self._classes]
        wholes = (predicted for predicted, _, _ in self._vectors)
        shares = [(total(x, over) / total(whole, over), level.axis) for x, whole, level in zip(parts, wholes, levels)]
        joined, rows = _joined(shares)
        nodes = np.zeros(self._codes.shape)
        nodes[self._cells] = node_of
        axes = [self.chances.animal, self.chances.time]
        looked_for = constant(self._codes[self.pool_of] != NOT_LOOKED_FOR, axes)
        return where(looked_for, take(joined, {rows: constant(nodes[self.pool_of], axes)}), MISSING)


def _anywhere(possible: Node, axes: list[Axis]) -> Mask:
    """Where on `axes` a support is above 0, for some cell of its other axes."""
    return evaluate_on(total(possible, set(possible.axes) - set(axes)), axes) > 0


def _joined(parts: Sequence[tuple[Node, Axis]]) -> tuple[Node, Axis]:
    """Arrays, each along its own axis, end to end along a new one. Halving keeps the work near their total size."""
    if len(parts) == 1:
        return parts[0]
    halves = [_joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])]
    sizes = [axis.size for _, axis in halves]
    rows = _rows("joined", sum(sizes))
    first, second = (
        total(fill(node, [axis]), [axis], {rows: constant(start + np.arange(axis.size), [axis])})
        for (node, axis), start in zip(halves, (0, sizes[0]))
    )
    return first + second, rows
