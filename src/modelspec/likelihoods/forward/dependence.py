"""Which discrete items each cell of a graph depends on.

This is found cell by cell, and not from the names of axes, so that records which look up their site are as separable
as an array by site. A dependence is a sparse matrix with a row for each cell, and a column for each item.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from modelspec.graph.algebra import core_of, is_operation, take
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    Axes,
    Constant,
    Integers,
    Loop,
    Mask,
    Node,
    Routine,
    Sum,
    Take,
    Variable,
    cells,
    constant,
    dependents,
    in_order,
    shape,
    union,
)
from modelspec.likelihoods.forward.refusals import MOST_TERMS, TooLarge


def links(rows: Integers, columns: Integers, size: tuple[int, int]) -> csr_array:
    """The sparse matrix that is true at each pair of a row and a column."""
    return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=size)


def cell_numbers(own: Axes, onto: Axes, index: Sequence[tuple[object, Constant]] = ()) -> Integers:
    """For each cell of `onto`, the number of the cell of `own` that it reads, by broadcasting or through `index`."""
    _require_few_links(cells(onto))
    numbers = constant(np.arange(cells(own)).reshape(shape(own)), own)
    return evaluate_on(take(numbers, dict(index)), onto).astype(np.int64).ravel()  # type: ignore[arg-type]


def _require_few_links(count: int) -> None:
    if count > MOST_TERMS:
        raise TooLarge("too many of its discrete cells depend on each other")


def _rows_of(matrix: csr_array, rows: Integers) -> csr_array:
    _require_few_links(int(np.diff(matrix.indptr)[rows].sum()))
    return matrix[rows]


def _merged_rows(matrix: csr_array, targets: Integers, count: int) -> csr_array:
    """`count` rows, each the union of the rows of `matrix` that have it as their target."""
    entries = matrix.tocoo()
    return links(targets[entries.row], entries.col, (count, matrix.shape[1]))


class Dependence:
    """The dependence of any graph on the items. `columns` gives the item of each cell of their variables."""

    def __init__(self, columns: Mapping[Variable, Integers], count: int, loops: Sequence[Loop]) -> None:
        self._count = count
        self._sources: dict[Node, csr_array] = {
            each: links(np.arange(numbers.size), numbers.ravel(), (numbers.size, count))
            for each, numbers in columns.items()
        }
        for loop in loops:
            self._follow(loop)

    def _nothing(self, axes: Axes) -> csr_array:
        return csr_array((cells(axes), self._count), dtype=bool)

    def _follow(self, loop: Loop) -> None:
        """A carried cell is taken to depend, at every step, on all that reaches it at any step."""
        found_before = -1
        found = 0
        while found > found_before:
            found_before = found
            found = 0
            for carry in loop.carries:
                axes = carry.variable.axes
                at_any_step = self.of([carry.initial, carry.next], axes[1:])
                if at_any_step.nnz:
                    self._sources[carry.variable] = _rows_of(at_any_step, cell_numbers(axes[1:], axes))
                found += at_any_step.nnz

    def of(self, roots: Sequence[Node], axes: Axes) -> csr_array:
        """What any of `roots` depends on in each cell of `axes`, whatever its position on other axes."""
        active = dependents(roots, self._sources)
        found = dict(self._sources)
        for node in in_order(roots, lambda node: node not in active):
            if node in active and node not in found:
                found[node] = self._from_arguments(node, found)
        result = self._nothing(axes)
        for root in roots:
            if root in active:
                result = result + _moved(found[root], root.axes, axes)
        return result

    def _from_arguments(self, node: Node, found: Mapping[Node, csr_array]) -> csr_array:
        first = node.args[0]
        if isinstance(node, Take):
            return _rows_of(found[first], cell_numbers(first.axes, node.axes, node.index))
        if isinstance(node, Sum):
            terms = _moved(found[first], first.axes, node.ranges)
            return _merged_rows(terms, cell_numbers(node.axes, node.ranges, node.into), cells(node.axes))

        result = self._nothing(node.axes)
        for i, arg in enumerate(node.args):
            if arg not in found:
                continue
            if isinstance(node, Routine):  # any cell of a core may reach any other
                outer = tuple(axis for axis in arg.axes if axis not in core_of(arg))
                part = _moved(_moved(found[arg], arg.axes, outer), outer, node.axes)
            else:
                part = _moved(found[arg], arg.axes, node.axes)
            if (used := _cells_that_use(node, i)) is not None:
                part = csr_array(part.multiply(used.reshape(-1, 1)))
                part.eliminate_zeros()
            result = result + part
        return result


def _moved(matrix: csr_array, own: Axes, onto: Axes) -> csr_array:
    """A dependence on the axes `own`, repeated along those of `onto` that it lacks, and merged along the others."""
    both = union(own, onto)
    if both != own:
        matrix = _rows_of(matrix, cell_numbers(own, both))
    return matrix if both == onto else _merged_rows(matrix, cell_numbers(onto, both), cells(onto))


def _cells_that_use(node: Node, i: int) -> Mask | None:
    """The cells in which argument `i` is not switched off by data; None if nothing can switch it off."""
    if is_operation(node, "where") and node.args[0].constant:
        is_true = evaluate_on(node.args[0], node.axes) != 0
        return np.asarray(is_true if i == 1 else ~is_true)
    if is_operation(node, "multiply") and node.args[1 - i].constant:
        return np.asarray(evaluate_on(node.args[1 - i], node.axes) != 0)
    return None
