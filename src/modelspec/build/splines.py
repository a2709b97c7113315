"""`spline(x, b, lo, hi)`: the natural cubic spline through the values b, at evenly spaced knots from lo to hi.

With the knots one apart, let h be the weight that linear interpolation gives a knot, and m the spline's second
derivative there. The spline is the sum over knots of b h + m (h^3 - h) / 6. Beyond the ends it is a straight line.
"""

from __future__ import annotations

import numpy as np

from modelspec import limits
from modelspec.build.reader import FormulaReader
from modelspec.errors import Code
from modelspec.formula.syntax import Call
from modelspec.graph.algebra import apply, equal, fill, less, rename, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Axis, Node, constant


def spline(reader: FormulaReader, tree: Call) -> Node:
    """The value of a call of `spline`."""
    reader.check_arguments(tree, ("x", "b", "lo", "hi"))
    x, values, lo, hi = reader.nodes(tree.arguments)
    ordered = less(lo, hi)
    if ordered.constant and (evaluate(ordered) == 0).any():
        raise reader.error(Code.WRONG_ARGUMENTS, "`spline` must end above where it starts", tree, "Make `hi` larger.")
    position = (x - lo) / (hi - lo)
    knots = _knots(reader, tree, values, position)
    return _natural_spline(position * constant(knots.size - 1), fill(values, [knots]), knots)


def _knots(reader: FormulaReader, tree: Call, values: Node, position: Node) -> Axis:
    """The axis of the knots: the last that the values are declared with, or else their only one that x lacks."""
    written = tree.arguments[1]
    declared = [dimension.axis for dimension in reader.scope.declared_dimensions(reader.text(written))]
    taken = {*position.axes, *reader.scope.clock.axes}
    candidates = declared[-1:] or [axis for axis in values.axes if axis not in taken]
    if len(candidates) != 1 or candidates[0] in taken or candidates[0].size < 2:
        cause = f"`{reader.text(written)}` needs a last axis of two or more knots, by which x does not vary"
        hint = "Declare an axis such as `knot: {from: 1, to: 5}`, and a parameter `b[knot]` or `b[site, knot]`."
        raise reader.error(Code.WRONG_AXES, cause, written, hint)
    limits.enforce(candidates[0].size ** 2, limits.ARRAY_CELLS, "cells in one array", reader.formula.at(written))
    return candidates[0]


def _natural_spline(position: Node, values: Node, knots: Axis) -> Node:
    """The spline at a `position` that counts knots from 0."""
    number = constant(np.arange(knots.size), [knots])
    left = apply("minimum", apply("maximum", apply("floor", position), 0), constant(knots.size - 2))
    along = position - left
    weight = where(equal(number, left), 1 - along, where(equal(number, left + 1), along, 0))
    # Beyond an end, the inner knot's weight is negative and loses its cube; the end knot has no curvature.
    bend = (where(less(0, weight), weight**3, 0) - weight) / 6
    to_curvatures = constant(_curvature_matrix(knots.size), [knots, knots.twin])
    curvatures = total(to_curvatures * rename(values, {knots: knots.twin}), [knots.twin])
    return total(values * weight + curvatures * bend, [knots])


def _curvature_matrix(count: int) -> Array:
    """The matrix that gives m from b: m[i-1] + 4 m[i] + m[i+1] = 6 (b[i-1] - 2 b[i] + b[i+1]), and 0 at the ends."""
    inner = count - 2
    neighbours = 4 * np.eye(inner) + np.eye(inner, k=1) + np.eye(inner, k=-1)
    matrix = np.zeros((count, count))
    matrix[1:-1] = np.linalg.solve(neighbours, 6 * np.diff(np.eye(count), 2, axis=0))
    return matrix
