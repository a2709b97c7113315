"""Calls of the routines that draw many counts at once. They run only when compiled, and have no derivatives."""

from __future__ import annotations

from collections.abc import Iterable

from modelspec.graph.algebra import Rewrite, routine
from modelspec.graph.nodes import PARTICLES, Apply, Axes, Axis, Node, cells, union

_BLOCK = Axis(0, "", 64)  # counts that are drawn together; their seven working arrays stay in the nearest cache
ONE_CELL = Axis(PARTICLES + 2, "<one>", 1)
_ROUTINE_FOR = {"poisson_quantile": "poisson_counts", "binomial_quantile": "binomial_counts"}


def length_of(axes: Iterable[Axis]) -> Axis:
    """Tells a routine how many cells these axes have."""
    return Axis(0, "", cells(axes))


def in_bulk(along: Axis) -> Rewrite:
    """Rewrites the quantiles of counts into routines that give the same numbers, for all of a long axis together."""

    def rule(node: Node, args: list[Node]) -> Node | None:
        if not (isinstance(node, Apply) and node.operation in _ROUTINE_FOR and along in node.axes):
            return None
        arguments = [(arg, (along,)) for arg in args]
        return routine(_ROUTINE_FOR[node.operation], (along, _BLOCK), arguments, (along,), 7 * _BLOCK.size)

    return Rewrite(rule=rule)


def multinomial_counts(level: Node, individuals: Node, shares: Node, sources: Axes, classes: Axes) -> Node:
    """How many arrive in each of `classes`, when the `individuals` of all `sources` are spread by their `shares`.

    Those sum to 1 over the classes. `level` is uniform, with a value of its own for each cell of the other axes.
    """
    rows = union(sources) or (ONE_CELL,)
    args = [(level, (ONE_CELL,)), (individuals, rows), (shares, (*rows, *classes))]
    return routine("multinomial_counts", (length_of(sources), length_of(classes)), args, classes)
