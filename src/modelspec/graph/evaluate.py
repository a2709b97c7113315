"""Evaluating a graph with NumPy. Nothing is compiled, so this is how data-only quantities are computed."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.graph.algebra import core_of, look_up, spread, values_of
from modelspec.graph.nodes import (
    Apply,
    Array,
    Axis,
    Constant,
    Literal,
    Named,
    Node,
    Routine,
    Sum,
    Take,
    cells,
    in_order,
    run,
    shape,
    union,
)
from modelspec.graph.operations import OPERATIONS, ROUTINES

Values = Mapping[Any, Array]

# The variants of a grid share most of their constants, so recent ones are kept.
_KEPT_BYTES, _KEPT_NODES = 32_000_000, 2_000


class _RecentValues(OrderedDict[Node, Array]):
    """A cache of the values of constant nodes, which drops the least recently used. `size` is in bytes."""

    size = 0

    def keep(self, node: Node, values: Array) -> None:
        self[node] = values
        self.size += values.nbytes
        while self.size > _KEPT_BYTES or len(self) > _KEPT_NODES:
            _, oldest = self.popitem(last=False)
            self.size -= oldest.nbytes


_recent = _RecentValues()


def evaluate(root: Node, known: Values | None = None) -> Array:
    """The value of `root`, on its axes, given the values of its variables. Do not write to the result."""
    if isinstance(root, (Constant, Literal)):
        return values_of(root)
    if root in _recent and not known:
        _recent.move_to_end(root)
        return _recent[root]
    values: dict[Node, Array] = dict(known or {})
    reusable = not any(node.constant for node in values)  # a constant given another value outdates the cache
    order = in_order([root], lambda n: n in values or (reusable and n in _recent))
    last_user = {arg: node for node in order for arg in node.args}
    with np.errstate(all="ignore"):
        for node in order:
            if node not in values:
                kept = _recent.get(node) if reusable else None
                values[node] = _value(node, [values[arg] for arg in node.args]) if kept is None else kept
            for arg in node.args:  # a large kernel is made in dozens of steps, which need not all be held
                if last_user[arg] is node:
                    values.pop(arg, None)
    if root.constant and reusable and root not in _recent:
        _recent.keep(root, values[root])
    return values[root]


def evaluate_on(root: Node, axes: Iterable[Axis], known: Values | None = None) -> Array:
    """The value of `root`, broadcast to `axes` and laid out in their order."""
    return arrange(evaluate(root, known), root.axes, axes)


def arrange(values: Array, own: tuple[Axis, ...], axes: Iterable[Axis]) -> Array:
    """`values`, stored on the axes `own`, broadcast to `axes` and laid out in their order."""
    axes = tuple(axes)
    stored = union(axes)
    whole = np.broadcast_to(spread(values, own, stored), shape(stored))
    return whole.transpose([stored.index(axis) for axis in axes])


def _value(node: Node, args: list[Array]) -> Array:
    """The value of one node, from those of its arguments."""
    limits.enforce(cells(node.axes), limits.ARRAY_CELLS, "cells in one array")
    if isinstance(node, (Constant, Literal)):
        return values_of(node)
    if isinstance(node, Named):
        return args[0]
    if isinstance(node, Apply):
        aligned = (spread(values, arg.axes, node.axes) for values, arg in zip(args, node.args))
        return np.asarray(OPERATIONS[node.operation](*aligned), dtype=np.float64)
    if isinstance(node, Take):
        return look_up(args[0], node.args[0].axes, dict(node.index), node.axes)
    if isinstance(node, Sum):
        return _sum(node, args[0])
    if isinstance(node, Routine):
        batch = node.axes[: len(node.axes) - len(core_of(node))]
        aligned = (spread(values, arg.axes, batch + core_of(arg)) for values, arg in zip(args, node.args))
        return np.asarray(ROUTINES[node.name](*aligned))
    raise KeyError(f"no value was given for the variable {getattr(node, 'name', '')}")


def _sum(node: Sum, terms: Array) -> Array:
    ranges = node.ranges
    if not node.into:
        return np.asarray(terms.sum(axis=tuple(ranges.index(axis) for axis in node.over)))
    into = dict(node.into)
    targets = [into.get(axis) or run(axis) for axis in node.axes]
    result = np.zeros(shape(node.axes))
    positions = tuple(spread(p.values, p.axes, ranges).astype(np.intp) for p in targets)
    *cell_of_term, every_term = np.broadcast_arrays(*positions, spread(terms, node.args[0].axes, ranges))
    np.add.at(result, tuple(cell_of_term), every_term)
    return result
