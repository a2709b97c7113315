"""What the variants of a grid have in common: the clock, the axes, the bound tables, and many definitions.

Nodes are interned, so an entry that is written alike, and whose names mean the same, gives the same graph.
It is therefore translated once, and its `Definition` is handed to every later variant that has it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from modelspec.data.binding import BoundTable
from modelspec.data.clock import Clock
from modelspec.data.column_labels import table_and_column, with_labels
from modelspec.data.dimensions import Dimension, check_name, declare
from modelspec.data.histories.bound import BoundHistories, histories_in
from modelspec.data.histories.records import Histories
from modelspec.data.library import Library
from modelspec.errors import Code, Faults, SpecError, fault, located
from modelspec.formula.distributions import Distribution
from modelspec.graph.nodes import CELLS, Axis, Node, Variable
from modelspec.model.parts import Quantity, Unknown
from modelspec.spec.schema import AxisSpec, Spec, TableSpec
from modelspec.spec.tree import Text, Tree, frozen, words_in

_MOST_KEPT = 2_000
_T = TypeVar("_T")


@dataclass(eq=False)
class Register:
    """What has been defined so far. Entries are only ever added, at the end."""

    known: dict[str, Node | Distribution] = field(default_factory=dict)
    states: dict[str, Variable] = field(default_factory=dict)
    parameters: dict[str, Quantity] = field(default_factory=dict)
    rates: dict[str, Quantity] = field(default_factory=dict)
    unknowns: list[Unknown] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings_used: list[str] = field(default_factory=list)

    def _parts(self) -> list[Any]:
        return [self.known, self.states, self.parameters, self.rates, self.unknowns, self.notes, self.settings_used]

    def mark(self) -> list[int]:
        """How many entries there are so far, for `since`."""
        return list(map(len, self._parts()))

    def since(self, mark: list[int]) -> Register:
        """The entries that were added after a `mark`."""
        return Register(*map(_after, self._parts(), mark))

    def include(self, other: Register) -> None:
        self.known |= other.known
        self.states |= other.states
        self.parameters |= other.parameters
        self.rates |= other.rates
        self.unknowns += other.unknowns
        self.notes += other.notes
        self.settings_used += other.settings_used


def _after(part: Any, count: int) -> Any:
    """The entries of a list or a dictionary that follow the first `count`."""
    if isinstance(part, list):
        return part[count:]
    return dict(reversed(list(itertools.islice(reversed(part.items()), len(part) - count))))


@dataclass(frozen=True, eq=False)
class SpecEntry:
    """Stands for a part of a spec. Variants that write it alike, in the same place, get the same object."""

    words: list[str]  # all that may be names


@dataclass(frozen=True, eq=False)
class Definition:
    """The value of one entry of a spec, what it registered on the way, and the tables that it read."""

    value: Any
    registered: Register
    tables: dict[str, BoundTable]


class Frame:
    """A clock and axes, with the tables and the definitions that have been laid on them."""

    def __init__(self, spec: Spec, library: Library, fitted_steps: int | None) -> None:
        self._library = library
        self._tables: dict[Hashable, BoundTable] = {}
        self._histories: dict[str, Histories] = {}
        self._made: dict[Hashable, Any] = {}
        self.dimensions: dict[str, Dimension] = {}
        faults = Faults()
        with faults.gather():
            self.clock = Clock(spec.time, fitted_steps)
            self.dimensions |= self.clock.dimensions
        self._of_the_clock = set(self.dimensions)
        self._label_columns: dict[str, dict[Text, Text]] = {}  # by table and axis, the column that gave its labels
        for rank, (name, axis) in enumerate(spec.axes.items()):
            with faults.gather():
                self._add(name, declare(name, self._with_labels(spec, name, axis), rank))
        for rank, (name, entry) in enumerate(spec.data.items()):
            with faults.gather(name.place):
                check_name(name, "a table")
                if entry.record_axis is not None:
                    self._add(entry.record_axis, self._records(name, entry, entry.record_axis, rank))
        faults.raise_any()

    @classmethod
    def of(cls, spec: Spec, library: Library, fitted_steps: int | None) -> Frame:
        """The frame of a spec, shared with every variant that has the same clock, axes and records."""
        records = [(rank, name, entry) for rank, (name, entry) in enumerate(spec.data.items()) if entry.record_axis]
        labelling = [spec.data.get(Text(axis.column.partition(".")[0])) for axis in spec.axes.values() if axis.column]
        key = frozen([spec.time, spec.axes, list(spec.data), records, labelling, fitted_steps])
        return library.shared(key, lambda: cls(spec, library, fitted_steps))

    def _with_labels(self, spec: Spec, name: Text, axis: AxisSpec) -> AxisSpec:
        """An entry of `axes`, with its labels filled in if they come from a column."""
        if axis.column is None:
            return axis
        table, column = table_and_column(axis.column, spec.data)
        self._label_columns.setdefault(table, {})[name] = column
        return with_labels(axis, self._library.table(table, spec.data[table]), column)

    def _records(self, table: Text, entry: TableSpec, name: Text, rank: int) -> Dimension:
        """The axis that a table with `rows`, `histories` or `marray` adds, with a cell for each record."""
        check_name(name, "an axis")
        rows = self._library.table(table, entry)
        count = len(rows)
        if entry.tally or entry.axes or entry.lag or not count:
            key = "rows" if entry.rows else "histories" if entry.histories else "marray"
            cause = f"with `{key}`, the table `{table}` needs some rows, and takes no `tally`, `axes` or `lag`"
            raise fault(Code.WRONG_VALUE, cause, hint="Each row is then a record of its own.")
        if entry.histories or entry.marray:
            if not self._of_the_clock:
                raise SpecError  # the clock's own fault has been reported
            self._histories[table] = histories_in(rows, entry, self.dimensions, self.clock)
            count = len(self._histories[table].table)
        return Dimension(str(name), Axis(CELLS + 10 + rank, str(name), count), np.arange(1.0, count + 1))

    def _add(self, name: Text, dimension: Dimension) -> None:
        if name in self.dimensions:
            owner = "the clock" if name in self._of_the_clock else "another axis"
            raise fault(Code.NAME_TAKEN, f"`{name}` is already the name of {owner}", name.place, "Rename it.")
        self.dimensions[name] = dimension

    def table(self, name: str, entry: TableSpec, imputation: tuple[int, ...] | None) -> BoundTable:
        """A table laid on these axes. Variants that read it alike share it."""
        imputation = imputation if entry.se or entry.fill == "draw" else None
        key = (name, frozen(entry), imputation)
        if key not in self._tables:
            if name in self._label_columns and entry.record_axis is None:
                entry = entry.model_copy(update={"axes": self._label_columns[name] | entry.axes})
            with located(entry.file.place):
                table = self._library.table(name, entry)
                laid_on = (self.dimensions, self.clock, imputation)
                if name in self._histories:
                    self._tables[key] = BoundHistories(name, entry, self._histories[name], *laid_on)
                else:
                    self._tables[key] = BoundTable(name, entry, table, *laid_on)
        return self._tables[key]

    def entry(self, tree: Tree) -> SpecEntry:
        """The object that stands for a part of a spec."""
        return self.once((SpecEntry, frozen(tree)), lambda: SpecEntry(sorted(words_in(tree))))

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` gave when some variant first asked for this key."""
        found: _T | None = self._made.get(key)
        if found is None:
            found = make()
            if len(self._made) >= _MOST_KEPT:
                self._made.clear()
            self._made[key] = found
        return found
