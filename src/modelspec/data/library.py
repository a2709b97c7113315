"""The files of a spec, each read once however many variants use it."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from modelspec.data.caching import credit_for
from modelspec.data.histories.inp import is_inp, read_inp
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


def _simulation_record(file: Path) -> dict[str, Any]:
    """The record of the simulation that wrote a file; empty if none did."""
    try:
        record = json.loads((file.parent / SIMULATION_RECORD).read_bytes())
        return dict(record) if file.name in record["files"] else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


class Library:
    """The files that a spec reads, and whatever else its variants share.

    `replaced` maps a table's name to the file or DataFrame that stands in for its `file`.
    """

    def __init__(self, replaced: Mapping[str, Any] | None = None) -> None:
        self.replaced = dict(replaced or {})
        self._tables: dict[tuple[Path | str, ReadOptions], Table] = {}
        self._simulations: dict[Path, dict[str, Any]] = {}
        self._credits: dict[Path, str | None] = {}
        self._shared: dict[Hashable, Any] = {}
        self._matrices: dict[tuple[Path, tuple[str, ...]], tuple[Array, list[str]]] = {}
        self._paths: dict[tuple[str, str], Path] = {}
        self._findings: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """What has been read travels to a worker, which then needs no files."""
        replaced = {name: Path(each) if isinstance(each, str) else each for name, each in self.replaced.items()}
        return vars(self) | {"_shared": {}, "replaced": replaced}

    def shared(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """The result of `make`, from a cache of the last few keys if it is there."""
        found: _T = self._shared.pop(key) if key in self._shared else make()
        self._shared[key] = found
        if len(self._shared) > _KEPT:
            del self._shared[next(iter(self._shared))]
        return found

    def remembered(self, key: Hashable, read: Callable[[], _T]) -> _T:
        """The result of `read`, which looks into a file. It is kept, so that a worker need not have the file."""
        if key not in self._findings:
            self._findings[key] = read()
        found: _T = self._findings[key]
        return found

    def path(self, file: Text) -> Path:
        """The file that a spec names. It is worked out once, since a worker's system may have other rules for paths."""
        key = (file.place.file if file.place else "", str(file))
        if key not in self._paths:
            found = path_of(file)
            # Windows takes two spellings for one file, and reads it once. Other systems must then see one spelling.
            self._paths[key] = next((known for known in self._paths.values() if known == found), found)
        return self._paths[key]

    def is_simulated(self, name: str, entry: TableSpec) -> bool:
        """Whether a table is not real data: `simulate` wrote it, or its name says simulated, stand-in or invented."""
        return self._is_simulated_source(self.source(name, entry))

    def made_by(self, name: str, entry: TableSpec) -> tuple[str, int] | None:
        """The spec and the variant that a table was simulated from, if they are recorded."""
        record = self._simulation_of(self.source(name, entry))
        return (record["spec"], record["variant"]) if record.keys() >= {"spec", "variant"} else None

    def simulation_record_for(self, copies: Mapping[Any, str]) -> dict[str, Any]:
        """The record to put beside copies of files, given the name of each copy: that of the first simulated one."""
        records = {name: record for source, name in copies.items() if (record := self._simulation_of(source))}
        first = next(iter(records.values()), {})
        origin = {key: first[key] for key in ("simulated", "spec", "variant") if key in first}
        return origin | {"files": [name for name, record in records.items() if record == first]} if records else {}

    def credit(self, name: str, entry: TableSpec) -> str | None:
        """Whose data a table holds and on what terms, if `fetch` made it."""
        source = self.source(name, entry)
        if not isinstance(source, Path):
            return None
        if source not in self._credits:
            self._credits[source] = credit_for(source)
        return self._credits[source]

    def _is_simulated_source(self, source: object) -> bool:
        return isinstance(source, Path) and bool(_MADE_UP.search(source.name) or self._simulation_of(source))

    def _simulation_of(self, source: object) -> dict[str, Any]:
        if not isinstance(source, Path):
            return {}
        if source not in self._simulations:
            self._simulations[source] = _simulation_record(source)
        return self._simulations[source]

    def sources_read(self) -> dict[Path | str, tuple[str, bool]]:
        """Each file read, or the name of each DataFrame: a hash of its content, and whether it is simulated."""
        digests: dict[Path | str, str] = {}
        for (source, _), table in self._tables.items():
            earlier = digests.get(source)  # one file may be read twice, for two of its sheets
            digests[source] = hashlib.sha256((earlier + table.digest).encode()).hexdigest() if earlier else table.digest
        for (path, _), (values, _) in self._matrices.items():
            digests[path] = hashlib.sha256(values.tobytes()).hexdigest()
        return {source: (digest, self._is_simulated_source(source)) for source, digest in digests.items()}

    def as_csv(self, name: str) -> bytes:
        """The DataFrame that was given for the table `name`, as a CSV file."""
        table = next(table for (source, _), table in self._tables.items() if source == name)
        text = io.StringIO()
        csv.writer(text).writerows([table.columns, *zip(*map(table.text, table.columns))])
        return text.getvalue().encode()

    def source(self, name: str, entry: TableSpec) -> Any:
        source = self.replaced.get(name, self.path(entry.file))
        return Path(source) if isinstance(source, str) else source

    def table(self, name: str, entry: TableSpec) -> Table:
        """The table that an entry of `data` names, or its replacement."""
        source = self.source(name, entry)
        same_kind = isinstance(source, Path) and source.suffix.lower() == self.path(entry.file).suffix.lower()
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
        # A table that modelspec wrote has its own delimiter and encoding, not the spec's.
        if not isinstance(source, Path) or self._simulation_of(source) or self.credit(name, entry):
            options = ReadOptions(dates=entry.dates, missing=tuple(entry.missing))
        if entry.histories or entry.marray:
            names = None if entry.covariates is None else tuple(entry.covariates)
            options = replace(options, histories=True, covariates=names)
        key = (source if isinstance(source, Path) else name, options)
        if key not in self._tables:
            place = Place("--data") if name in self.replaced and isinstance(source, Path) else entry.file.place
            if options.histories and is_inp(source):
                self._tables[key] = read_inp(source, options, place)
            else:
                self._tables[key] = read_table(source, options, name=name, place=place)
        return self._tables[key]

    def matrix(self, file: Text, labels: Sequence[str]) -> tuple[Array, list[str]]:
        """A projection matrix in the order of `labels`, and notes on how it was read."""
        key = (self.path(file), tuple(labels))
        if key not in self._matrices:
            notes: list[str] = []
            self._matrices[key] = read_matrix(key[0], labels, place=file.place, notes=notes), notes
        return self._matrices[key]
