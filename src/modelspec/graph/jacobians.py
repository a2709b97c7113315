"""Sparse Jacobians by forward-mode differentiation. The values are graphs, and the pattern is found in NumPy.

A node's Jacobian is a short list of bands. In a band, each cell of the node has a derivative in one column of the
Jacobian, as on a diagonal of a banded matrix. Arithmetic scales bands, and adds those that name the same columns.
A sum makes one cell depend on several columns, so its band gains an axis of slots, with a column in each.

The work is therefore in proportion to the nonzeros, however many columns there are. The exception is a loop, whose
variables depend on everything that went before: their band has a slot for each column that can reach them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec import limits
from modelspec.graph.algebra import ONE, ZERO, add_up, look_up, rename, spread, take, total
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.gradients import times_slope
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import (
    PARTICLES,
    Apply,
    Axes,
    Axis,
    Carry,
    Constant,
    Integers,
    Loop,
    Named,
    Node,
    Sum,
    Take,
    Variable,
    cells,
    constant,
    in_order,
    shape,
    union,
    variable,
)
from modelspec.graph.slopes import NoDerivative
from modelspec.graph.structure import mixed_axes

NO_COLUMN = -1
_SLOTS = PARTICLES + 1_000  # where slots sort: after every axis but the core of a routine
_MOST_BANDS = 12  # a node with more has them gathered into one, since each band is compiled apart


@dataclass(frozen=True, eq=False)
class Band:
    """For each cell and slot, a `value` and its column. Where that is `NO_COLUMN`, the value is 0.

    `columns` lies on `axes`, which are some of the node's axes followed by the slots.
    """

    value: Node
    columns: Integers
    axes: Axes

    @property
    def slots(self) -> Axes:
        return tuple(axis for axis in self.axes if _is_slot(axis))

    def columns_on(self, axes: Axes) -> Integers:
        return np.broadcast_to(spread(self.columns, self.axes, axes), shape(axes))

    def with_value(self, value: Node) -> Band:
        return Band(value, self.columns, self.axes)

    def only_where(self, test: Node) -> Band:
        """Without its columns in the cells where the constant `test` is 0."""
        used = evaluate(test) != 0
        if used.all():
            return self
        axes = union(self.axes, test.axes)
        return Band(self.value, np.where(spread(used, test.axes, axes), self.columns_on(axes), NO_COLUMN), axes)


def _is_slot(axis: Axis) -> bool:
    return axis.name == "<slot>"


def _slot_axis(depth: int, size: int) -> Axis:
    return Axis(_SLOTS + depth, "<slot>", size)


class Jacobians:
    """The Jacobians of `roots` in some variables. `columns` gives each cell of those its column, or `NO_COLUMN`.

    `loops` holds the given loops, each followed by one that carries its variables' derivatives.
    """

    def __init__(self, columns: Mapping[Variable, Integers], roots: Iterable[Node], loops: Sequence[Loop] = ()) -> None:
        self._active = depending_on(columns, roots, loops)
        self._bands: dict[Node, list[Band]] = {}
        for each, numbers in columns.items():
            used = numbers != NO_COLUMN
            self._bands[each] = [Band(ONE if used.all() else constant(used, each.axes), numbers, each.axes)]
        self.loops: list[Loop] = []
        for loop in loops:
            self.loops.append(loop)
            if carries := [carry for carry in loop.carries if carry.variable in self._active]:
                self.loops.append(self._tangent_loop(loop.axis, carries))

    def of(self, root: Node) -> list[Band]:
        bands = self._bands
        for node in in_order([root], lambda node: node in bands or node not in self._active):
            if node in self._active and node not in bands:
                bands[node] = _merged(self._from_arguments(node), node.axes)
        return bands.get(root, [])

    def _from_arguments(self, node: Node) -> list[Band]:
        arguments = [self._bands.get(arg, []) for arg in node.args]
        if isinstance(node, Named):
            return arguments[0]
        if isinstance(node, Take):
            return [_taken(band, dict(node.index)) for band in arguments[0]]
        if isinstance(node, Sum):
            return [_summed(band, node) for band in arguments[0]]
        if isinstance(node, Apply):
            return [_scaled(band, node, i) for i, bands in enumerate(arguments) for band in bands]
        raise NoDerivative(getattr(node, "name", ""))

    def _tangent_loop(self, time: Axis, carries: Sequence[Carry]) -> Loop:
        variables = [carry.variable for carry in carries]
        mixed = mixed_axes([carry.next for carry in carries], variables)
        populations = union(set.intersection(*(set(each.axes) for each in variables)) - mixed - {time})

        # First find the columns that enter the loop from outside, as if its own variables were fixed.
        before = dict(self._bands)
        self._bands |= {each: [] for each in variables}
        entering = [band for carry in carries for node in (carry.initial, carry.next) for band in self.of(node)]
        layout = _Layout(populations, [_cells_and_columns(band, populations) for band in entering])

        tangents = [variable(f"<tangent of {each.name}>", [*each.axes, *layout.slots]) for each in variables]
        self._bands = before | {each: [layout.band(tangent)] for each, tangent in zip(variables, tangents)}

        def on_layout(node: Node) -> Node:
            return add_up(layout.placed(band) for band in self.of(node))

        following = [Carry(each, on_layout(c.initial), on_layout(c.next)) for each, c in zip(tangents, carries)]
        return Loop(time, tuple(following))


def _scaled(band: Band, node: Apply, i: int) -> Band:
    """The band of argument `i`, as it appears in `node`."""
    operation, args = node.operation, node.args
    # A root is infinitely steep at 0, where a derivative of 0 must stay 0.
    scaled = band.with_value(times_slope(node, i, band.value, guarded=operation in ("sqrt", "power")))
    if operation == "where" and i and args[0].constant:
        return scaled.only_where(times_slope(node, i, ONE, guarded=False))
    if operation in ("multiply", "chain") and args[1 - i].constant and args[1 - i].axes:
        return scaled.only_where(args[1 - i])
    return scaled


def _taken(band: Band, index: Mapping[Axis, Constant]) -> Band:
    axes = union((axis for axis in band.axes if axis not in index), *(index[a].axes for a in band.axes if a in index))
    columns = np.broadcast_to(look_up(band.columns, band.axes, index, axes), shape(axes))  # type: ignore[arg-type]
    return Band(take(band.value, index), columns, axes)  # type: ignore[arg-type]


def _summed(band: Band, node: Sum) -> Band:
    into = dict(node.into)
    varying = [axis for axis in node.over if axis in band.axes and not _same_along(band, axis)]
    if not into or not varying:
        # The terms that share a column are added. Any other axis that is summed over becomes one of slots.
        alike = [axis for axis in node.over if axis not in varying]
        columns = band.columns.max(axis=tuple(i for i, axis in enumerate(band.axes) if axis in alike))
        axes = [axis for axis in band.axes if axis not in alike]
        names = {axis: _slot_axis(len(band.slots) + i, axis.size) for i, axis in enumerate(varying)}
        renamed = tuple(names.get(axis, axis) for axis in axes)
        value = rename(total(band.value, alike, into), names)
        result = _band(value, columns, renamed)
        if into:
            result = result.only_where(total(ONE, node.over, into))
        if len(result.slots) < 2 and not _is_wasteful(result):
            return result
    return _regrouped([band], node.axes, node.ranges, node.over, into)


def _band(value: Node, columns: Integers, axes: Axes) -> Band:
    """A band from `columns`, whose dimensions are `axes` in any order."""
    order = sorted(range(len(axes)), key=axes.__getitem__)
    return Band(value, np.asarray(columns).transpose(order), union(axes))


def _same_along(band: Band, axis: Axis) -> bool:
    """Whether the cells along `axis` that have a column all have the same one."""
    greatest = band.columns.max(axis=band.axes.index(axis), keepdims=True)
    return bool(((band.columns == greatest) | (band.columns == NO_COLUMN)).all())


def _is_wasteful(band: Band) -> bool:
    """Whether it has many slots, and needs under half of them, as some are empty or repeat a column."""
    if cells(band.slots) < 8:
        return False
    rows = np.sort(band.columns.reshape(-1, cells(band.slots)), axis=1)
    distinct = (np.diff(rows, axis=1, prepend=NO_COLUMN) != 0).sum(axis=1)
    return bool(2 * distinct.max() < cells(band.slots))


def _merged(bands: Iterable[Band], axes: Axes) -> list[Band]:
    """The bands of a node on `axes`, with those added that never give one cell two different columns."""
    merged: list[Band] = []
    for band in bands:
        if band.value is ZERO or band.columns.max() == NO_COLUMN:
            continue
        for i, other in enumerate(merged):
            if both := _added(other, band):
                merged[i] = both
                break
        else:
            merged.append(band)
    return [_regrouped(merged, axes, axes, (), {})] if len(merged) > _MOST_BANDS else merged


def _added(a: Band, b: Band) -> Band | None:
    if a.columns is b.columns and a.axes == b.axes:
        return a.with_value(a.value + b.value)
    if a.slots != b.slots:
        return None
    axes = union(a.axes, b.axes)
    first, second = spread(a.columns, a.axes, axes), spread(b.columns, b.axes, axes)
    if not ((first == second) | (first == NO_COLUMN) | (second == NO_COLUMN)).all():
        return None
    return Band(a.value + b.value, np.maximum(first, second), axes)


def _flat_cells(target: Axes, ranges: Axes, into: Mapping[Axis, Constant]) -> Integers:
    """For each cell of `ranges`, the number of the cell of `target` that it is added to."""
    flat = np.zeros(shape(ranges), dtype=np.int64)
    for axis in target:
        positions = evaluate_on(into[axis], ranges) if axis in into else spread(np.arange(axis.size), (axis,), ranges)
        flat = flat * axis.size + positions.astype(np.int64)
    return flat


def _cells_and_columns(band: Band, target: Axes) -> tuple[Integers, Integers]:
    ranges = union(band.axes, target)
    return _flat_cells(target, ranges, {}), band.columns_on(ranges)


def _regrouped(bands: Sequence[Band], target: Axes, ranges: Axes, over: Axes, into: Mapping[Axis, Constant]) -> Band:
    """The sum of `bands` as one band on `target`, in which each cell has a slot for each of its distinct columns."""
    spans = [union(ranges, band.slots) for band in bands]
    pairs = [(_flat_cells(target, span, into), band.columns_on(span)) for band, span in zip(bands, spans)]
    layout = _Layout(target, pairs)
    parts = [
        total(band.value, [*over, *band.slots], {**into, **layout.index(*pair, span)})
        for band, pair, span in zip(bands, pairs, spans)
    ]
    return layout.band(add_up(parts))


class _Layout:
    """A slot for each distinct column of each cell of `axes`. `pairs` are arrays of cells and of their columns."""

    def __init__(self, axes: Axes, pairs: Sequence[tuple[Integers, Integers]]) -> None:
        self._width = max([1, *(int(columns.max()) + 1 for _, columns in pairs)])
        keys = [(cell * self._width + column)[column != NO_COLUMN] for cell, column in pairs]
        self._keys = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *keys]))
        cell, column = np.divmod(self._keys, self._width)
        self._first_key = np.searchsorted(cell, np.arange(cells(axes)))
        slots = np.arange(len(cell)) - self._first_key[cell]

        count = int(slots.max(initial=0)) + 1
        limits.enforce(cells(axes) * count, limits.ARRAY_CELLS, "cells in one array")
        self.axes = axes
        self.slots = (_slot_axis(0, count),) if count > 1 else ()
        columns = np.full((cells(axes), count), NO_COLUMN)
        columns[cell, slots] = column
        self._columns = columns.reshape(shape([*axes, *self.slots]))

    def band(self, value: Node) -> Band:
        return _band(value, self._columns, (*self.axes, *self.slots))

    def index(self, cell: Integers, column: Integers, axes: Axes) -> dict[Axis, Constant]:
        """The slot of each pair of a cell and a column. A value with no column is 0, so any slot will do for it."""
        slots = np.searchsorted(self._keys, cell * self._width + column) - self._first_key[cell]
        return {slot: constant(np.where(column == NO_COLUMN, 0, slots), axes) for slot in self.slots}

    def placed(self, band: Band) -> Node:
        """The value of `band`, with its columns moved to their slots."""
        if _added(self.band(ZERO), band):
            return band.value
        index = self.index(*_cells_and_columns(band, self.axes), union(band.axes, self.axes))
        return total(band.value, band.slots, index)
