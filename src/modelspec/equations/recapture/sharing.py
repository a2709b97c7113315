"""Finding the steps and animals at which a rate must be the same, so that it is computed once for them all."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from modelspec.data.numbering import numbered
from modelspec.graph.algebra import Rewrite, is_operation, take, total
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    Apply,
    Axis,
    Constant,
    Index,
    Integers,
    Named,
    Node,
    Sum,
    Take,
    cells,
    constant,
    in_order,
    is_constant,
    run,
)


def _is_cellwise(node: Node, axes: set[Axis]) -> bool:
    """Whether each cell of `node` on these axes is computed from that same cell of its arguments."""
    if node.constant:
        return False
    if isinstance(node, Take):
        return axes.isdisjoint(axis for axis, _ in node.index)
    if isinstance(node, Sum):
        return axes.isdisjoint([*node.over, *(axis for axis, _ in node.into)])
    return isinstance(node, Apply | Named)


def _positions_in(node: Node) -> Index:
    return node.index if isinstance(node, Take) else node.into if isinstance(node, Sum) else ()


def distinctions(root: Node, time: Axis, animal: Axis) -> list[Integers]:
    """Arrays that broadcast to (animal, step). Where two cells agree in them all, so does `root`, at any parameters."""
    axes = {time, animal}
    telling: list[Node] = []
    for node in in_order([root], lambda node: axes.isdisjoint(node.axes) or not _is_cellwise(node, axes)):
        if node.constant:
            telling.append(node)
        elif _is_cellwise(node, axes):
            telling += [positions for _, positions in _positions_in(node)]
        elif isinstance(node, Take):
            telling += [positions for _, positions in node.index]
            telling += [run(axis) for axis in axes.intersection(node.args[0].axes) - dict(node.index).keys()]
        else:
            telling += map(run, axes.intersection(node.axes))
    return [_by_value(node, time, animal) for node in dict.fromkeys(telling) if not axes.isdisjoint(node.axes)]


def _by_value(data: Node, time: Axis, animal: Axis) -> Integers:
    """A number for each animal and step that `data` varies by, equal where its values are."""
    own = [axis for axis in (animal, time) if axis in data.axes]
    values = evaluate_on(data, [*own, *(axis for axis in data.axes if axis not in own)]).reshape(cells(own), -1)
    numbers, _ = numbered([np.unique(column, return_inverse=True)[1] for column in values.T])
    return numbers.reshape([axis.size if axis in own else 1 for axis in (animal, time)])


def at_cells(root: Node, index: Mapping[Axis, Constant]) -> Node:
    """`take(root, index)`, which reaches through moves between classes, and so computes no cell that is not taken."""
    axes = set(index)

    def is_taken_whole(node: Node) -> bool:
        if axes.isdisjoint(node.axes) or not _is_cellwise(node, axes):
            return True
        return cells(take(node, index).axes) > cells(node.axes)

    def moved(node: Node) -> dict[Axis, Constant]:
        taken = {axis: take(positions, index) for axis, positions in _positions_in(node)}
        return {a: p if isinstance(p, Constant) else constant(evaluate(p).clip(0), p.axes) for a, p in taken.items()}

    def with_positions_moved(node: Node, args: list[Node]) -> Node | None:
        if isinstance(node, Take):
            return take(args[0], moved(node))
        return total(args[0], node.over, moved(node)) if isinstance(node, Sum) else None

    leaves = {node: take(node, index) for node in in_order([root], is_taken_whole) if is_taken_whole(node)}
    return Rewrite(leaves, with_positions_moved)(root)


def with_gaps_filled(root: Node) -> Node:
    """`root`, with a usual value for each missing datum. In a cell that is not used, a gap would spoil the gradient."""
    filled: dict[Node, Node] = {}
    for node in filter(is_constant, in_order([root], is_constant)):
        values = evaluate(node)
        gaps = np.isnan(values)
        if gaps.any():
            usual = 0.5 if gaps.all() else values[~gaps][0]
            filled[node] = constant(np.where(gaps, usual, values), node.axes)
    return Rewrite(filled)(root) if filled else root


def support(root: Node) -> Node:
    """Data that are above 0 wherever `root` is not 0 at every value of the parameters."""
    found: dict[Node, Node] = {}
    for node in in_order([root], is_constant):
        found[node] = _support(node, [] if node.constant else [found[arg] for arg in node.args])
    return found[root]


def _support(node: Node, args: list[Node]) -> Node:
    if node.constant:
        return constant(evaluate(node) != 0, node.axes)
    if isinstance(node, Named) or is_operation(node, "divide", "negate"):
        return args[0]
    if isinstance(node, Take):
        return take(args[0], dict(node.index))
    if isinstance(node, Sum):
        return total(args[0], node.over, dict(node.into))
    if is_operation(node, "multiply"):
        return args[0] * args[1]
    if is_operation(node, "add", "subtract"):
        return args[0] + args[1]
    if is_operation(node, "where"):
        test, yes, no = args
        return test * yes + (1 - test) * no if node.args[0].constant else yes + no
    return constant(1.0)
