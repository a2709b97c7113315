"""Where an entry's real data are kept: `data/ENTRY` in the user's cache folder.

It holds the authors' files under `originals`, a CSV file for each table, and a record of how each table was made.
The record is written last, so a table that has been edited since, or was made by another recipe, is never used.
"""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from modelspec.data.caching import FETCH_RECORD, cache_folder, file_hash, read_fetch_record
from modelspec.data.writing import write_atomically, write_csv
from modelspec.workflows.fetch.declaration import OriginalFile, RealDataSpec
from modelspec.workflows.fetch.reshaping import Columns


@dataclass(frozen=True)
class DataCache:
    """The folder of one entry."""

    entry: str
    declared: RealDataSpec

    @property
    def folder(self) -> Path:
        return cache_folder() / "data" / self.entry

    def original(self, file: OriginalFile) -> Path:
        return self.folder / "originals" / file.name

    def has_original(self, file: OriginalFile) -> bool:
        return file_hash(self.original(file)) == file.sha256.lower()

    def table(self, name: str) -> Path:
        return self.folder / f"{name}.csv"

    def is_current(self, name: str) -> bool:
        """Whether a table is just as `fetch` would make it today."""
        recorded = read_fetch_record(self.folder).get(self.table(name).name, {})
        now = self._description(name)
        return now["sha256"] is not None and all(recorded.get(key) == now[key] for key in ("sha256", "recipe"))

    def store(self, tables: dict[str, Columns]) -> None:
        for name, columns in tables.items():
            write_csv(self.table(name), columns)
        record = {self.table(name).name: self._description(name) for name in tables}
        write_atomically(self.folder / FETCH_RECORD, json.dumps(record, indent=1).encode())

    def _description(self, name: str) -> dict[str, str | None]:
        """A table's entry in the record."""
        recipe = next(recipe for key, recipe in self.declared.tables.items() if key == name)
        original = self.declared.files[recipe.source]
        made_by = recipe.model_dump(exclude_defaults=True), original.model_dump(exclude_defaults=True)
        return {
            "sha256": file_hash(self.table(name)),
            "recipe": hashlib.sha256(json.dumps(made_by).encode()).hexdigest(),
            "url": original.url,
            "credit": self.declared.credit,
            "licence": self.declared.licence,
        }
