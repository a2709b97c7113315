"""The files of a spec, each read once however many variants use it."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from modelspec.data.matrices import read_matrix
from modelspec.data.tables import ReadOptions, Table, read_table
from modelspec.errors import Place
from modelspec.graph.nodes import Array
from modelspec.spec.document import path_of
from modelspec.spec.schema import TableSpec
from modelspec.spec.tree import Text

SIMULATION_RECORD = "simulation.json"  # marks the files that `simulate` wrote beside it
_KEPT = 4
_T = TypeVar("_T")
_MADE_UP = re.compile("simulated|stand-in|invented", re.IGNORECASE)


def _written_by_simulate(source: object) -> bool:
    try:
        return (
            isinstance(source, Path)
            and source.name in json.loads((source.parent / SIMULATION_RECORD).read_text())["files"]
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def _is_simulated(source: object) -> bool:
    return (isinstance(source, Path) and bool(_MADE_UP.search(source.name))) or _written_by_simulate(source)


class Library:
    """`replaced` maps a table's name to the file or DataFrame that stands in for its `file`."""

    def __init__(self, replaced: Mapping[str, Any] | None = None) -> None:
        self.replaced = dict(replaced or {})
        self._tables: dict[tuple[Path | str, ReadOptions], Table] = {}
        self._origins: dict[Path, tuple[bool, bool]] = {}
        self._shared: dict[Hashable, Any] = {}
        self.matrix_notes: list[str] = []
        self.matrices: dict[tuple[Path, tuple[str, ...]], Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        """What has been read travels to a worker, which then needs no files."""
        return vars(self) | {"_shared": {}}

    def shared(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """What `make` gave for this key, if that was one of the last few."""
        found: _T = self._shared.pop(key) if key in self._shared else make()
        self._shared[key] = found
        if len(self._shared) > _KEPT:
            del self._shared[next(iter(self._shared))]
        return found

    def is_simulated(self, name: str, entry: TableSpec) -> bool:
        return self._remembered(self.source(name, entry))[0]

    def _remembered(self, source: object) -> tuple[bool, bool]:
        """Whether a file is simulated, and whether `simulate` wrote it."""
        if not isinstance(source, Path):
            return False, False
        if source not in self._origins:
            self._origins[source] = (_is_simulated(source), _written_by_simulate(source))
        return self._origins[source]

    def sources_read(self) -> dict[Path | str, tuple[str, bool]]:
        """Each file read, or the name of each DataFrame: a hash of its content, and whether it is simulated."""
        digests: dict[Path | str, str] = {}
        for (source, _), table in self._tables.items():
            digests[source] = (
                hashlib.sha256((digests[source] + table.digest).encode()).hexdigest()
                if source in digests
                else table.digest
            )
        digests |= {path: hashlib.sha256(values.tobytes()).hexdigest() for (path, _), values in self.matrices.items()}
        return {source: (digest, self._remembered(source)[0]) for source, digest in digests.items()}

    def as_csv(self, name: str) -> bytes:
        table = next(table for (source, _), table in self._tables.items() if source == name)
        text = io.StringIO()
        csv.writer(text).writerows([table.columns, *zip(*map(table.text, table.columns))])
        return text.getvalue().encode()

    def source(self, name: str, entry: TableSpec) -> Any:
        source = self.replaced.get(name, path_of(entry.file))
        return Path(source) if isinstance(source, str) else source

    def table(self, name: str, entry: TableSpec) -> Table:
        source = self.source(name, entry)
        same_kind = isinstance(source, Path) and source.suffix.lower() == path_of(entry.file).suffix.lower()
        sheet = int(entry.sheet) if entry.sheet and re.fullmatch("[0-9]{1,9}", entry.sheet) else entry.sheet
        options = ReadOptions(
            sheet=sheet if same_kind else None,
            header=entry.header if same_kind else None,
            encoding=entry.encoding,
            delimiter=entry.delimiter,
            decimal=entry.decimal,
            dates=entry.dates,
            missing=tuple(entry.missing),
        )
        if self._remembered(source)[1] or not isinstance(source, Path):  # not in the dialect of the spec's own file
            options = ReadOptions(dates=entry.dates, missing=tuple(entry.missing))
        key = (source if isinstance(source, Path) else name, options)
        if key not in self._tables:
            place = Place("--data") if name in self.replaced and isinstance(source, Path) else entry.file.place
            self._tables[key] = read_table(source, options, name=name, place=place)
        return self._tables[key]

    def matrix(self, file: Text, labels: Sequence[str]) -> Array:
        key = (path_of(file), tuple(labels))
        if key not in self.matrices:
            self.matrices[key] = read_matrix(key[0], labels, place=file.place, notes=self.matrix_notes)
        return self.matrices[key]
