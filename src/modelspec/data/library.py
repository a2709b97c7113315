"""The files of a spec, each read and bound once however many variants use it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from modelspec.data.binding import BoundTable
from modelspec.data.clock import Clock
from modelspec.data.dimensions import Dimension
from modelspec.data.matrices import read_matrix
from modelspec.data.tables import ReadOptions, Table, read_table
from modelspec.graph.nodes import Array
from modelspec.spec.document import path_of
from modelspec.spec.schema import TableSpec
from modelspec.spec.tree import Text


class Library:
    """`replaced` maps a table's name to the file or DataFrame that stands in for its `file`."""

    def __init__(self, replaced: Mapping[str, Any] | None = None) -> None:
        self.replaced = dict(replaced or {})
        self._tables: dict[Hashable, Table] = {}
        self._bound: dict[Hashable, BoundTable] = {}
        self.matrices: dict[tuple[Path, tuple[str, ...]], Array] = {}

    def source(self, name: str, entry: TableSpec) -> Any:
        source = self.replaced.get(name, path_of(entry.file))
        return Path(source) if isinstance(source, str) else source

    def table(self, name: str, entry: TableSpec) -> Table:
        source = self.source(name, entry)
        same_kind = isinstance(source, Path) and source.suffix.lower() == path_of(entry.file).suffix.lower()
        sheet = (
            None if entry.sheet is None else int(entry.sheet) if entry.sheet.isdecimal() else str(entry.sheet)
        )
        options = ReadOptions(
            sheet=sheet if same_kind else None,
            header=entry.header if same_kind else None,
            encoding=entry.encoding,
            delimiter=entry.delimiter,
            decimal=entry.decimal,
            dates=entry.dates,
            missing=tuple(entry.missing),
        )
        key = (source if isinstance(source, Path) else name, options)
        if key not in self._tables:
            place = None if name in self.replaced else entry.file.place
            self._tables[key] = read_table(source, options, name=name, place=place)
        return self._tables[key]

    def bind(
        self,
        name: str,
        entry: TableSpec,
        dimensions: Mapping[str, Dimension],
        clock: Clock,
        imputation: tuple[int, ...] | None,
    ) -> BoundTable:
        imputation = imputation if entry.se or entry.fill == "draw" else None
        table = self.table(name, entry)
        key = (name, repr(entry), id(table), tuple(d.axis for d in dimensions.values()), imputation)
        if key not in self._bound:
            bound = BoundTable(name, entry, table, dimensions, clock, imputation)
            bound.check_errors()
            self._bound[key] = bound
        return self._bound[key]

    def matrix(self, file: Text, labels: Sequence[str]) -> Array:
        key = (path_of(file), tuple(labels))
        if key not in self.matrices:
            self.matrices[key] = read_matrix(key[0], labels, place=file.place)
        return self.matrices[key]
