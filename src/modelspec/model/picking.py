"""`x[axis=value]`: a cell of an array, or a rate evaluated at given values of one of its axes."""

from __future__ import annotations

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, fault
from modelspec.graph.algebra import Rewrite, equal, rename, take, total, where
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Apply, Named, Node, Sum, constant, in_order
from modelspec.graph.structure import MISSING, presence
from modelspec.model.parts import PARAMETER


def at_positions(node: Node, dimension: Dimension, positions: Node) -> Node:
    """`node` at positions that may be missing."""
    values = evaluate(positions)
    taken = take(node, {dimension.axis: constant(np.nan_to_num(values), positions.axes)})
    return where(equal(positions, positions), taken, MISSING) if np.isnan(values).any() else taken


def at_values(root: Node, dimension: Dimension, values: Node) -> Node:
    """Formulas are evaluated at `values` themselves, and arrays in the cells that hold them."""
    axis = dimension.axis

    def is_array(node: Node) -> bool:
        if isinstance(node, Sum):
            return bool(node.into) or not set(node.over).isdisjoint(values.axes)
        if isinstance(node, Named):
            return node.role == PARAMETER
        return not isinstance(node, Apply)

    def leaf(node: Node) -> Node:
        if axis not in node.axes:
            return node
        if node is dimension.node:
            return values
        return _look_up(node, dimension, values)

    def stop(node: Node) -> bool:
        return axis not in node.axes or is_array(node)

    leaves = {node: leaf(node) for node in in_order([root], stop) if stop(node)}
    return Rewrite(leaves)(root)


def _look_up(array: Node, dimension: Dimension, values: Node) -> Node:
    if not values.constant:
        if dimension.edges is not None:
            cause = f"an array on `{dimension.name}` cannot be read at a value that is estimated or changes"
            raise fault(Code.WRONG_AXES, cause, hint="Only a formula in the axis can be evaluated there.")
        twin = {dimension.axis: dimension.axis.twin}
        return total(where(equal(rename(dimension.node, twin), values), rename(array, twin), 0), twin.values())
    wanted = evaluate(values)
    positions = dimension.positions(wanted)
    strays = (positions < 0) & (evaluate_on(presence(values), values.axes) > 0)
    if strays.any():
        stray = f"{np.extract(strays, wanted)[0]:g}"
        raise fault(Code.UNKNOWN_LABEL, f"`{stray}` is not on the axis `{dimension.name}`", hint=dimension.hint(stray))
    return at_positions(array, dimension, constant(np.where(positions < 0, np.nan, positions), values.axes))
