"""The gradient and the sparse Hessian of a joint log density in its hidden quantities, as graphs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.graph.algebra import look_up, spread
from modelspec.graph.gradients import gradient
from modelspec.graph.jacobians import NO_COLUMN, Jacobians
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import Axes, Integers, Loop, Node, Take, Variable, cells, shape, union, variables_in
from modelspec.likelihoods.laplace.sparsity import Pattern


@dataclass(frozen=True)
class Part:
    """Some of the gradient or the Hessian: these `cells` of `node` are added at these `rows` and `columns`."""

    node: Node
    cells: Integers
    rows: Integers
    columns: Integers


class Derivatives:
    """Of the sum of `terms`. `columns` numbers the hidden cells of each variable.

    `is_quadratic` says that the Hessian is the same everywhere, which makes Laplace's approximation exact.
    """

    def __init__(self, terms: Sequence[Node], columns: Mapping[Variable, Integers], loops: Sequence[Loop]) -> None:
        self.terms = terms
        self.columns = columns
        loops = _read_by(terms, loops)
        found = gradient(terms, columns, loops)
        values = [each.value for each in found.contributions]
        self.jacobians = Jacobians(columns, [*terms, *values], [*loops, *found.loops])

        self.gradient: list[Part] = []
        self.hessian: list[Part] = []
        for each in found.contributions:
            for read in self.jacobians.of(each.read):
                rows = read.columns_on(each.read.axes)
                self.gradient.append(_part(each.value, each.read.axes, rows, rows))
                for band in self.jacobians.of(each.value):
                    axes = union(each.read.axes, band.slots)
                    self.hessian.append(_part(band.value, axes, read.columns_on(axes), band.columns_on(axes)))
        self.hessian = [part for part in self.hessian if len(part.cells)]

        size = sum(int((numbers != NO_COLUMN).sum()) for numbers in columns.values())
        rows = joined([part.rows for part in self.hessian])
        self.pattern = Pattern.of(size, rows, joined([part.columns for part in self.hessian]))
        nodes = [part.node for part in self.hessian]
        self.is_quadratic = depending_on(columns, nodes, self.jacobians.loops).isdisjoint(nodes)

    def groups(self) -> tuple[Integers, Integers]:
        """The independent group of each hidden quantity, by rank, and of each cell of the terms; -1 for none.

        The integral is a product over these groups. If any term spans two of them, they all count as one.
        """
        of_rank = self.pattern.components()
        of_column = np.append(of_rank[self.pattern.rank], -1)  # the last is what NO_COLUMN reads
        of_terms = []
        spans_groups = False
        for term in self.terms:
            found = np.full((cells(term.axes), 1), -1)
            for band in self.jacobians.of(term):
                columns = band.columns_on(union(term.axes, band.slots)).reshape(len(found), -1)
                found = np.hstack([found, of_column[columns]])
            of_terms.append(found.max(axis=1))
            spans_groups |= bool(((found != -1) & (found != of_terms[-1][:, None])).any())
        of_cells = joined(of_terms)
        return (np.zeros_like(of_rank), np.minimum(of_cells, 0)) if spans_groups else (of_rank, of_cells)


def joined(arrays: Sequence[Integers]) -> Integers:
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def _read_by(terms: Sequence[Node], loops: Sequence[Loop]) -> list[Loop]:
    """`loops`, less the variables that no term depends on, such as the numbers in an IPM fitted to individuals."""
    carries = [carry for loop in loops for carry in loop.carries]
    read = set(variables_in(*terms))
    while True:
        sources = [node for carry in carries if carry.variable in read for node in (carry.initial, carry.next)]
        if read.issuperset(further := variables_in(*sources)):
            break
        read.update(further)
    kept = (replace(loop, carries=tuple(carry for carry in loop.carries if carry.variable in read)) for loop in loops)
    return [loop for loop in kept if loop.carries]


def _part(node: Node, axes: Axes, rows: Integers, columns: Integers) -> Part:
    """`rows` and `columns` lie on `axes`. Only the lower triangle is kept."""
    kept = (columns != NO_COLUMN) & (rows >= columns)
    source = node.args[0] if isinstance(node, Take) else node  # reading through a look-up saves compiling a copy
    numbers = np.arange(cells(source.axes), dtype=np.float64).reshape(shape(source.axes))
    if isinstance(node, Take):
        numbers = look_up(numbers, source.axes, dict(node.index), axes)
    else:
        numbers = spread(numbers, source.axes, axes)
    return Part(source, np.broadcast_to(numbers, shape(axes))[kept].astype(np.int64), rows[kept], columns[kept])
