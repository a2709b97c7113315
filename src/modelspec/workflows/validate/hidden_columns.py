"""Hiding cells of the data from whatever summarises them, while a model is built.

What is hidden is rows of a file, so it is hidden too in another table that reads the same file.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from modelspec.build.scope import Scope
from modelspec.data.binding import BoundTable, Column
from modelspec.data.covariates import standardized
from modelspec.errors import Code, fault
from modelspec.graph.algebra import substitute
from modelspec.graph.nodes import Array, Axes, Axis, Constant, Mask, Node, cells, constant, shape
from modelspec.model.parts import Model
from modelspec.workflows.validate.responses import is_grand_total


class HiddenColumns:
    """The two hooks of `BuildOptions` that keep the `hidden` cells of a model's columns out of every summary.

    A column keeps its values, but is standardised and filled from the rest. `blanked` maps each column that was built
    with hidden cells to a copy with gaps there. A sum or a mean on `total_axes` is a response, and no summary.
    """

    def __init__(self, model: Model, hidden: Mapping[Constant, Mask], total_axes: set[Axes]) -> None:
        self.blanked: dict[Node, Node] = {}
        self.scope: Scope | None = None
        self._total_axes = total_axes
        self._cells = hidden
        self._rows: dict[str, dict[str, Mask]] = {}  # by the file's digest, and by header
        self._made: dict[Node, Node] = {}
        for table in model.tables.values():
            for column in (column for column in table.columns.values() if column.node in hidden):
                self._hide_rows(table, column, hidden[column.node])

    def _hide_rows(self, table: BoundTable, column: Column, hidden: Mask) -> None:
        if not column.headers:  # a tally, whose cells are no one row's
            return
        count = len(table.table)
        numbers = np.arange(len(column.headers) * count, dtype=np.float64).reshape(-1, count)
        marked = np.isin(numbers, _laid_out(table, column, numbers)[hidden])
        rows = self._rows.setdefault(table.table.digest, {})
        for header, own in zip(column.headers, marked):
            rows[header] = own | rows.get(header, False)

    def require_no_labels(self, model: Model) -> None:
        """Refuses a response that also picks cells or is compared with a label, where it cannot be hidden."""
        for table in model.tables.values():
            indexing = {header for indexer in table.indexers for header in indexer.columns}
            for header in sorted(self._rows.get(table.table.digest, {}).keys() & (table.labels_used - indexing)):
                cause = f"`{table.name}.{header}` is observed and is also used as labels, so it cannot be held out"
                raise fault(Code.OPTION, cause, hint="Use it as a number, as in `where(d.state == 2, a, b)`.")

    def amend(self, scope: Scope, name: str, node: Node) -> Node:
        """A column, as it is when nothing about it is worked out from the hidden cells."""
        self.scope = scope
        named = isinstance(node, Constant) and node.name == name and scope.column_named(name)
        if not (named and isinstance(node, Constant)):
            return node
        if node not in self._made:
            self._made[node] = self._column(scope, *named, node)
        return self._made[node]

    def _column(self, scope: Scope, table: BoundTable, name: str, node: Constant) -> Constant:
        column = table.columns.get(name)
        rows = self._rows.get(table.table.digest, {})
        hidden = self._cells.get(node, np.zeros(node.values.shape, dtype=bool))
        if column and not rows.keys().isdisjoint(column.headers):
            gaps = [rows.get(header, np.zeros(len(table.table), dtype=bool)) for header in column.headers]
            hidden = _laid_out(table, column, gaps) == 1
            if table.entry.standardize or table.entry.fill:
                node = _prepared_without(scope, table, name, dict(zip(column.headers, gaps)), hidden)
        if hidden.any():
            self.blanked[node] = constant(np.where(hidden, np.nan, node.values), node.axes, node.name)
        return node

    def summarised(self, scope: Scope, function: str, x: Node, over: Sequence[Axis]) -> Node:
        """x with gaps for what is hidden, unless `function` makes one value of it, such as the total of a census."""
        known = substitute(x, self.blanked)
        if known is x:
            return x
        axes = scope.clock.reduce(constant(0, x.axes), over, mean=False).axes
        is_response = axes in self._total_axes and function != "standardize"
        is_total = function == "sum" and not is_grand_total(scope.clock, x.axes, axes)
        return x if is_response or is_total else known


def _laid_out(table: BoundTable, column: Column, by_header: Sequence[Array | Mask] | Array) -> Array:
    """Values for each row under each of a column's headers, on the column's axes. A cell with no row is NaN."""
    kept = table.cell_of_row >= 0
    values = np.full((cells(table.axes), len(column.headers)), np.nan)
    values[table.cell_of_row[kept]] = np.transpose(by_header)[kept]
    axes = (*table.axes, *(dimension.axis for dimension in column.across))
    return constant(values.reshape(shape(axes)), axes).values


def _prepared_without(scope: Scope, table: BoundTable, name: str, rows: Mapping[str, Mask], hidden: Mask) -> Constant:
    """A column standardised and filled as if `rows` were gaps, with the `hidden` cells put back on that scale."""
    blanked = table.table.without(rows)
    known = BoundTable(table.name, table.entry, blanked, scope.dimensions, scope.clock, table.imputation).column(name)
    by_header = [table.table.numbers(header) for header in rows]
    if table.entry.standardize:
        kept = table.cell_of_row >= 0
        by_header = [standardized(own, blanked.numbers(h)[kept], known.name)[0] for h, own in zip(rows, by_header)]
    values = _laid_out(table, table.columns[name], by_header)
    return constant(np.where(hidden & ~np.isnan(values), values, known.values), known.axes, known.name)
