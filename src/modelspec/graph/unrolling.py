"""Routines written out as arithmetic, look-ups and sums, which are all that `gradients` and `jacobians` know."""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from modelspec.graph.algebra import ZERO, core_of, rebuild, rename, sqrt, take, total, where
from modelspec.graph.nodes import BASIS, Axis, Node, Routine, constant
from modelspec.graph.slopes import NoDerivative


def unrolled(routine: Routine, args: list[Node], active: Set[Node]) -> Node:
    """`routine` on `args`. The `active` ones of its own arguments are those that will be differentiated."""
    if routine.name not in ("cholesky", "solve_lower", "recurrence"):
        raise NoDerivative(routine.name)
    core = core_of(routine)
    if routine.name == "cholesky":
        return _cholesky(args[0], *core)
    first, second = args
    if routine.args[0] not in active:
        return _as_matrix_product(routine, first, second)
    if routine.name == "recurrence":
        return _recurrence(first, second, core[0])
    return _solve_lower(first, second, *core_of(routine.args[0]))


def _as_matrix_product(routine: Routine, fixed: Node, vector: Node) -> Node:
    """The routine is linear in `vector`, so its matrix is what it makes of each unit vector."""
    (axis,) = core_of(routine)
    unit = Axis(BASIS + 3, "<unit vector>", axis.size)
    matrix = rebuild(routine, [fixed, constant(np.eye(axis.size), [unit, axis])])
    return total(matrix * rename(vector, {axis: unit}), [unit])


def _is_cell(axis: Axis, i: int) -> Node:
    return constant(np.arange(axis.size) == i, [axis])


def _cholesky(matrix: Node, rows: Axis, columns: Axis) -> Node:
    lower: Node = ZERO
    for j in range(rows.size):
        column = take(matrix, {columns: j})
        column = where(constant(np.arange(rows.size) >= j, [rows]), column / sqrt(take(column, {rows: j})), 0)
        lower = where(_is_cell(columns, j), column, lower)
        matrix = matrix - column * rename(column, {rows: columns})
    return lower


def _solve_lower(lower: Node, vector: Node, rows: Axis, columns: Axis) -> Node:
    solution: Node = ZERO
    for j in range(rows.size):
        column = take(lower, {columns: j})
        value = take(vector, {rows: j}) / take(column, {rows: j})
        solution = where(_is_cell(rows, j), value, solution)
        vector = vector - column * value
    return solution


def _recurrence(factor: Node, term: Node, axis: Axis) -> Node:
    """A parallel scan: each pass doubles the number of earlier terms that a cell has taken in."""
    positions, reach = np.arange(axis.size), 1
    while reach < axis.size:
        earlier = {axis: constant(np.maximum(positions - reach, 0), [axis])}
        has_earlier = constant(positions >= reach, [axis])
        term = term + where(has_earlier, factor * take(term, earlier), 0)
        factor = where(has_earlier, factor * take(factor, earlier), 0)
        reach *= 2
    return term
