"""`fetch`: download an entry's originals, reshape them into its tables, and say whose they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from modelspec.errors import Code, Faults, fault
from modelspec.spec.document import is_file, path_of
from modelspec.workflows.fetch.cache import DataCache
from modelspec.workflows.fetch.declaration import REAL_DATA, TableByHand, read_declaration
from modelspec.workflows.fetch.downloading import chosen_mirror, download_missing
from modelspec.workflows.fetch.reshaping import Columns, reshape


@dataclass
class Fetched:
    """What `fetch` left in the cache.

    `tables` holds the file of each real table. `downloaded` names the originals that this call downloaded.
    `by_hand` says, for each table that is still missing, what it must hold and where to put it.
    """

    entry: str
    credit: str | None = None
    licence: str | None = None
    tables: dict[str, Path] = field(default_factory=dict)
    downloaded: list[str] = field(default_factory=list)
    by_hand: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The JSON of the command."""
        return asdict(self) | {"tables": {name: str(file) for name, file in self.tables.items()}}


def fetch_entry(folder: Path, mirror: str | None, say: Callable[[str], None]) -> Fetched:
    """Fetches the real data of the entry in `folder`. It is an error if that leaves no real table to use."""
    mirror = chosen_mirror(mirror)
    declared = read_declaration(folder)
    if declared is None:
        hint = f"It has no {REAL_DATA}: its data are either bundled or wholly invented. See docs/systems/catalogue.md."
        raise fault(Code.NO_REAL_DATA, f"`{folder.name}` has nothing to fetch", hint=hint)
    cache = DataCache(folder.name, declared)
    try:
        cache.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"cannot make the folder {cache.folder}: {error.strerror}"
        raise fault(Code.DOWNLOAD, cause, hint="Set MODELSPEC_CACHE to a folder that you can write to.") from None
    downloaded = download_missing(cache, mirror, say)
    if declared.tables:
        cache.store(_reshaped(cache))

    licence = declared.licence and str(declared.licence)
    fetched = Fetched(folder.name, str(declared.credit), licence, downloaded=[file.name for file in downloaded])
    fetched.tables = {str(name): cache.table(name) for name in declared.tables}
    for name, table in declared.by_hand.items():
        if is_file(cache.table(name)):
            fetched.tables[str(name)] = cache.table(name)
        else:
            fetched.by_hand[str(name)] = instructions(table, cache.table(name))
    if not fetched.tables:
        cause = f"the real data of `{folder.name}` cannot be downloaded"
        raise fault(Code.NO_REAL_DATA, cause, hint="\n\n".join(fetched.by_hand.values()))
    return fetched


def instructions(table: TableByHand, target: Path) -> str:
    """How to supply a table that cannot be downloaded."""
    return (
        f"Needed: {table.needs.strip()}\n"
        f"Sources: {table.sources.strip()}\n"
        f"Example: {path_of(table.replaces)}\n"
        f"Give your table with `--data`, or copy it to {target} for `--real`."
    )


def _reshaped(cache: DataCache) -> dict[str, Columns]:
    """Every table, made before any is written."""
    tables = {}
    faults = Faults()
    for name, recipe in cache.declared.tables.items():
        original = cache.declared.files[recipe.source]
        with faults.gather(name.place):
            tables[str(name)] = reshape(cache.original(original), original, recipe)
    faults.raise_any()
    return tables
