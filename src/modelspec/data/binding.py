"""A table bound to a model's axes, so that each column is an array on them."""

from __future__ import annotations

import itertools
import re
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from modelspec import limits
from modelspec.data import doubts
from modelspec.data.clock import Clock
from modelspec.data.covariates import filled, standardized
from modelspec.data.dimensions import Dimension
from modelspec.data.indexing import BLANK, OUTSIDE, Indexer, indexers, positions_on, require_column
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table, name_for
from modelspec.errors import Code, Doubt, Place, fault, how_many, listing, located, suggest
from modelspec.graph.nodes import Array, Axes, Axis, Constant, Integers, cells, constant, shape
from modelspec.spec.schema import TableSpec
from modelspec.spec.tree import Text

PLACEHOLDER = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True)
class Column:
    """A column as an array on the model's axes.

    `headers` are the file's columns behind it: one, or one for each cell of `across`.
    """

    node: Constant
    headers: tuple[str, ...]
    across: tuple[Dimension, ...] = ()


def spelt_out(pattern: Text, across: Mapping[str, Dimension]) -> list[Text]:
    """The headers that a pattern of `wide` stands for, given the dimensions that it names."""
    count = cells(dimension.axis for dimension in across.values())
    limits.enforce(count, limits.TABLE_COLUMNS, "columns in a table", pattern.place)
    parts = PLACEHOLDER.split(pattern)
    choices = (dict(zip(across, labels)) for labels in itertools.product(*(d.labels for d in across.values())))
    return [Text("".join(cell[x] if i % 2 else x for i, x in enumerate(parts)), pattern.place) for cell in choices]


class BoundTable:
    """A table whose rows have been matched to the cells of a model's axes.

    `imputation` seeds the draws of `fill: draw` and `se`; without it, their means are used. The columns that have been
    `read_already` count as used.
    """

    def __init__(
        self,
        name: str,
        entry: TableSpec,
        table: Table,
        dimensions: Mapping[str, Dimension],
        clock: Clock,
        imputation: tuple[int, ...] | None = None,
        read_already: Collection[str] = (),
    ) -> None:
        self.name = name
        self.entry = entry
        self.table = table
        self.imputation = imputation
        self._dimensions = dimensions
        self._clock = clock
        self.columns: dict[str, Column] = {}
        self._notes: list[str] = []
        if entry.rows:
            self.indexers = [Indexer(dimensions[entry.rows], (), np.arange(len(table)))]
        else:
            self.indexers = indexers(table, entry, dimensions, clock)
        self.axes = tuple(indexer.dimension.axis for indexer in self.indexers)
        limits.enforce(cells(self.axes), limits.ARRAY_CELLS, "cells in one array", entry.file.place)
        self.cell_of_row = self._cells()
        self.labels_used = {header for indexer in self.indexers for header in indexer.columns} | set(read_already)
        self._errors = self._error_columns()
        self.filled: set[str] = set()  # the columns that `fill` has given values
        self._summary_rows = dict(doubts.of_summary_rows(table, read_already)) if entry.rows or entry.tally else {}
        if entry.tally:
            self._doubt_tally(entry.tally)

    @property
    def notes(self) -> list[str]:
        # In a column that the model reads as labels, `average` is one of them.
        summaries = [doubt for header, doubt in self._summary_rows.items() if header not in self.labels_used]
        return list(dict.fromkeys([*self.table.notes, *self._notes, *summaries]))

    def _doubt_tally(self, tally: str) -> None:
        """Warns of a tally that counts codes for gaps, or that hides a column of the same name."""
        for indexer in self.indexers:
            if indexer.dimension.edges is not None:
                self._notes += doubts.of_gap_codes(self.table, self.name, indexer.columns[0], self.cell_of_row >= 0)
        if label_key(tally) in map(label_key, set(self.table.columns) - self.labels_used):
            warning = (
                f"`{self.name}.{tally}` counts the rows of {self.table.file}, and ignores its column of that name. "
                "If that column holds the counts, take out `tally`; otherwise give the tally another name."
            )
            self._notes.append(Doubt(warning))

    def rows_by(self, axes: Axes) -> Integers:
        """The number of rows in each cell of some of the table's axes, whether or not they have its other labels."""
        positions = [indexer.positions for indexer in self.indexers if indexer.dimension.axis in axes]
        if not positions:
            return np.array(len(self.table))
        placed = np.all([each >= 0 for each in positions], axis=0)
        flat = np.ravel_multi_index([each[placed] for each in positions], shape(axes))
        return np.bincount(flat, minlength=cells(axes)).reshape(shape(axes))

    def _cells(self) -> Integers:
        """The flat cell of each row, or -1 for a row that is left out."""
        table = self.table
        tally = self.entry.tally is not None
        outside = np.zeros(len(table), dtype=bool)
        for indexer in self.indexers:
            outside |= indexer.positions == OUTSIDE
            if indexer.dimension.axis in self._clock.axes and (count := int((indexer.positions == OUTSIDE).sum())):
                lagged = ", once lagged" if self.entry.lag else ""
                self._notes.append(f"{table.file}: left out {how_many(count, 'row')} outside the time range{lagged}.")
        cell = np.zeros(len(table), dtype=np.int64)
        dropped = outside.copy()
        for indexer in self.indexers:
            blank = (indexer.positions == BLANK) & ~outside
            dimension = indexer.dimension
            may_be_blank = tally and (dimension.edges is not None or indexer is self.indexers[-1])
            if blank.any() and (not may_be_blank or dimension.axis in self._clock.axes):
                cause = f"this row has no `{indexer.columns[0]}`"
                hint = "Fill it in: an empty cell does not repeat the one above. Remove the row only if it is not data."
                raise fault(Code.MISSING_VALUE, cause, table.place(int(blank.argmax())), hint)
            dropped |= blank
            cell = cell * len(dimension) + indexer.positions
        cell[dropped] = -1
        if not tally:
            self._refuse_repeats(cell)
        return cell

    def _refuse_repeats(self, cell: Integers) -> None:
        """Refuses two rows for one cell."""
        order = np.argsort(cell, kind="stable")
        repeats = np.flatnonzero((np.diff(cell[order]) == 0) & (cell[order][1:] >= 0))
        if repeats.size:
            earliest = repeats[order[repeats + 1].argmin()]
            first = order[earliest]
            second = order[earliest + 1]
            where = ", ".join(f"{x.dimension.name} {x.dimension.label(x.positions[first])}" for x in self.indexers)
            lines = f"lines {self.table.place(first).line} and {self.table.place(second).line}"
            headers = listing(f"`{header}`" for header in self.table.columns)
            cause = f"{lines} are for one cell, since no column ({headers}) is an axis"
            if where:
                cause = f"{lines} are both for {where}"
            raise fault(Code.REPEATED_ROW, cause, self.table.place(second), self._hint_for_repeats())

    def _hint_for_repeats(self) -> str:
        hint = "If another column tells them apart, declare it as an axis, or map it, as in `axes: {time: week}`. "
        if not self.indexers:
            return hint + "If each row is a record, such as a sample or an animal, add `rows: record`."
        hint += "If they are replicates, number them in a column `replicate`, and declare that as an axis"
        if matching := self.matching_hint(self.axes):
            replacing = " in place of `axes`" if self.entry.axes else ""
            hint += f"; or add `rows: record`{replacing}, and {matching}"
        return hint + ". Use `tally` only if each row is one individual, to be counted."

    def column_for(self, axis: Axis) -> str | None:
        """The header of the column that says where on `axis` a row lies, if there seems to be one."""
        indexed = (
            indexer.columns[0] for indexer in self.indexers if indexer.dimension.axis == axis and indexer.columns
        )
        names = (axis.name, "time", "date", "year", self._clock.unit) if axis == self._clock.axis else (axis.name,)
        headers = (header for name in names for header in self.table.columns if label_key(header) == name)
        return next(indexed, None) or next(headers, None) or self.table.find(axis.name)

    def matching_hint(self, axes: Axes) -> str:
        """How a table of `rows` sets each row against its own cell of `axes`; nothing if its columns cannot say."""
        steps = []
        picks = []
        for axis in axes:
            header = self.column_for(axis)
            if header is None:
                return ""
            column = f"{self.name}.{name_for(header)}"
            if axis not in self._clock.axes:
                picks.append(f"{axis.name}={column}")
            elif not self._clock.calendar and self.table.holds_numbers(header):
                steps.append(f"{axis.name} == {column}")
            elif self._clock.unit == "month" and all(map(self.table.holds_numbers, ("year", "month"))):
                steps.append(f"year == {self.name}.year and month == {self.name}.month")
            else:
                return ""
        ways = [f"`when: {step}` beside `as`" for step in steps[:1]] + [f"`n[{', '.join(picks)}]` for `n`"] * bool(
            picks
        )
        return f"set each row against its own cell by writing {' and '.join(ways)}"

    @property
    def names(self) -> list[str]:
        """What may follow the dot in a formula."""
        return [str(self.entry.tally)] if self.entry.tally else [*self.entry.wide, *self.table.columns]

    def column(self, name: str) -> Constant:
        if name not in self.columns:
            self.columns[name] = self._read(name)
        return self.columns[name].node

    def _read(self, name: str) -> Column:
        """A column of the file, a set of `wide` columns, or the tally, as an array."""
        label = f"{self.name}.{name}"
        if self.entry.tally and label_key(name) == label_key(self.entry.tally):
            counts = np.bincount(self.cell_of_row[self.cell_of_row >= 0], minlength=cells(self.axes))
            return Column(constant(counts.reshape(shape(self.axes)), self.axes, label), ())
        if self.entry.tally or (name not in self.entry.wide and self.table.find(name) is None):
            cause = f"the table `{self.name}` ({self.table.file}) has no column `{name}`"
            raise fault(Code.UNKNOWN_COLUMN, cause, hint=suggest(name, self.names, "columns"), names=[self.name, name])
        headers, across = self._headers(name)
        limits.enforce(cells(self.axes) * len(headers), limits.ARRAY_CELLS, "cells in one array")
        errors = [self._errors.get(header) for header in headers]
        if self.entry.fill and any(np.isnan(self._on_axes(self.table.numbers(header))).any() for header in headers):
            self.filled.add(label)
        values = np.stack([self._prepared(*pair) for pair in zip(headers, errors)], axis=-1)
        axes = (*self.axes, *(dimension.axis for dimension in across))
        return Column(constant(values.reshape(shape(axes)), axes, label), tuple(headers), across)

    def _headers(self, name: str) -> tuple[list[str], tuple[Dimension, ...]]:
        """The file's columns behind a name, and the axes that they spread across."""
        pattern = self.entry.wide.get(Text(name))
        if pattern is None:
            return [require_column(self.table, name)], ()
        names = PLACEHOLDER.findall(pattern)
        for axis in names or [""]:
            if axis not in self._dimensions or self._dimensions[axis].axis in self.axes:
                cause = f"`{pattern}` should hold, in braces, an axis that no column indexes"
                raise fault(Code.UNKNOWN_AXIS, cause, pattern.place, suggest(axis, self._dimensions, "axes"))
        across = {axis: self._dimensions[axis] for axis in names}
        headers = [require_column(self.table, header) for header in spelt_out(pattern, across)]
        return headers, tuple(across.values())

    def _on_axes(self, by_row: Array) -> Array:
        values = np.full(cells(self.axes), np.nan)
        kept = self.cell_of_row >= 0
        values[self.cell_of_row[kept]] = by_row[kept]
        return values.reshape(shape(self.axes))

    def _prepared(self, header: str, error_header: str | None) -> Array:
        """A column's numbers on the axes: standardised, filled and given measurement error, as its entry asks."""
        values = self._on_axes(self.table.numbers(header))
        entry = self.entry
        name = f"{self.name}.{header}"
        if any(header in indexer.columns for indexer in self.indexers) or header in self._errors.values():
            return values
        self._notes += doubts.of_gap_codes(self.table, self.name, header, self.cell_of_row >= 0)
        random = np.random.default_rng([*self.imputation, zlib.crc32(name.encode())]) if self.imputation else None
        sd = 1.0
        gaps = np.isnan(values)
        fitted = self._clock.fitted(self.axes[0]) if self.axes else ...
        with located(Place(self.table.file)):
            if entry.standardize:
                values, sd = standardized(values, values[fitted], name)
            if entry.fill:
                values = filled(self._as_series(values), values[fitted], name, entry.fill, random).reshape(values.shape)
        if error_header:
            errors = self._standard_errors(error_header)
            if unknown := int((np.isnan(errors) & ~gaps).sum()):
                has, are = ("has", "is") if unknown == 1 else ("have", "are")
                count = how_many(unknown, "value")
                self._notes.append(f"{count} of `{name}` {has} no standard error, and {are} taken as exact.")
            if random:
                values = values + np.where(gaps, 0, np.nan_to_num(errors) / sd * random.standard_normal(values.shape))
        return values

    def _as_series(self, values: Array) -> Array:
        """`values` with time as the first axis, so that the months or seasons of one year follow those of the last."""
        times = [axis for axis in self.axes if axis in self._clock.axes]
        if self.entry.fill == "interpolate" and not times:
            cause = f"the table `{self.name}` has no time to interpolate along"
            raise fault(Code.WRONG_VALUE, cause, self.entry.file.place, "Use `fill: mean`.")
        return values.reshape(cells(times), -1)

    def _standard_errors(self, header: str) -> Array:
        errors = self.table.numbers(header)
        self._notes += doubts.of_gap_codes(self.table, self.name, header, self.cell_of_row >= 0)
        for row in np.flatnonzero(errors < 0)[:1]:
            cause = f"the standard error in column `{header}` is negative"
            raise fault(Code.IMPOSSIBLE_VALUE, cause, self.table.place(row), "Correct it, or leave it empty.")
        return self._on_axes(errors)

    def _error_columns(self) -> dict[str, str]:
        """For each of the file's columns that is measured with error, the column of its standard errors."""
        found: dict[str, str] = {}
        for column, error in self.entry.se.items():
            measured = self._headers(column)[0]
            errors = self._headers(error)[0]
            if len(measured) != len(errors):
                hint = "Give both under `wide`, or neither."
                raise fault(Code.WRONG_AXES, f"`{column}` and `{error}` are not of one shape", column.place, hint)
            found |= zip(measured, errors)
        return found

    def positions(self, name: str, dimension: Dimension) -> Constant:
        """A column of labels, as positions on `dimension`; missing where there is no label."""
        header = require_column(self.table, name)
        self.labels_used.add(header)
        found = positions_on(self.table, header, dimension)
        return constant(self._on_axes(np.where(found < 0, np.nan, found)), self.axes, f"{self.name}.{name}")

    def holds_words(self, name: str) -> bool:
        """Whether the file has such a column, and it cannot be read as numbers."""
        header = None if name in self.entry.wide or self.entry.tally else self.table.find(name)
        return header is not None and not self.table.holds_numbers(header)

    def lacks_label(self, name: str) -> Constant:
        """1 where a column of labels is empty, or there is no row."""
        header = require_column(self.table, name)
        self.labels_used.add(header)
        labelled = self._on_axes((self.table.labels(header)[0] >= 0).astype(float))
        return constant(labelled != 1, self.axes)

    def equals(self, name: str, label: str) -> Constant:
        """1 where a column of labels holds `label`."""
        header = require_column(self.table, name)
        self.labels_used.add(header)
        codes, texts = self.table.labels(header, keep=[label])
        self._notes += doubts.of_stray_punctuation(self.table, header)
        matches = np.array([label_key(text) == label_key(label) for text in texts])
        if not matches.any():
            hint = suggest(label, texts, "labels")
            raise fault(Code.UNKNOWN_LABEL, f"no row of `{header}` holds `{label}`", hint=hint)
        return constant(self._on_axes(np.append(matches, np.nan)[codes]), self.axes, f"{self.name}.{name}")

    def place(self, cell: Mapping[Axis, int]) -> Place:
        """The row that holds a cell; or the file, if no row does."""
        if all(axis in cell for axis in self.axes):
            flat = np.ravel_multi_index([cell[axis] for axis in self.axes], shape(self.axes)) if self.axes else 0
            for row in np.flatnonzero(self.cell_of_row == flat)[:1]:
                return self.table.place(int(row))
        return Place(self.table.file)

    def unused(self) -> list[str]:
        used = self.labels_used.union(*(column.headers for column in self.columns.values()))
        used.update(self._errors.values())
        return [header for header in self.table.columns if header not in used]
