"""`--real`: the fetched tables that stand in for a spec's bundled ones. Nothing here downloads or writes.

A table is matched by its file and not by its name, so this also serves a spec that extends a bundled one.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.errors import Code, Fault, SpecError, listing
from modelspec.spec.document import bundled, is_file, path_of
from modelspec.spec.schema import TableSpec
from modelspec.workflows.fetch.cache import DataCache
from modelspec.workflows.fetch.declaration import REAL_DATA, read_declaration
from modelspec.workflows.fetch.fetching import instructions


class NoPublicData(SpecError):
    """A spec has a table that is not real, and `fetch` cannot change that."""


@dataclass
class _Search:
    """The real tables found so far, and the faults of those that are not at hand."""

    found: dict[str, Path] = field(default_factory=dict)
    unfetched: list[Fault] = field(default_factory=list)
    unavailable: list[Fault] = field(default_factory=list)

    def look_for(self, name: str, file: Path, made_up: bool) -> None:
        """Looks for what replaces `file`, in the entry whose folder holds it."""
        folder = next((folder for folder in file.parents if is_file(folder / REAL_DATA)), None)
        declared = read_declaration(folder) if folder else None
        if folder and declared:
            cache = DataCache(folder.name, declared)
            for key, recipe in declared.tables.items():
                if path_of(recipe.replaces).resolve() == file:
                    return self._take_fetched(name, cache, key, folder)
            for key, table in declared.by_hand.items():
                if path_of(table.replaces).resolve() == file:
                    return self._take_placed(name, cache.table(key), instructions(table, cache.table(key)))
        if made_up:
            cause = f"`--real` knows no real data to replace {file.name}"
            self.unavailable.append(Fault(Code.NO_REAL_DATA, cause, hint=f"Give yours with `--data {name}=FILE`."))
        return None

    def _take_fetched(self, name: str, cache: DataCache, key: str, folder: Path) -> None:
        if cache.is_current(key):
            self.found[name] = cache.table(key)
            return
        cause = f"the real data of `{cache.entry}` have not been fetched"
        if cache.table(key).exists():
            cause = f"{cache.table(key)} has been changed, or was made for another version of the catalogue"
        entry = folder.name if folder.parent == bundled("catalogue").resolve() else folder
        self.unfetched.append(Fault(Code.NO_REAL_DATA, cause, hint=f"Run `modelspec fetch {entry}`."))

    def _take_placed(self, name: str, file: Path, how_to_supply: str) -> None:
        if is_file(file):
            self.found[name] = file
        else:
            cause = f"the real table for `{name}` cannot be downloaded, and has not been supplied"
            self.unavailable.append(Fault(Code.NO_REAL_DATA, cause, hint=how_to_supply))


def with_real_tables(loaded: LoadedSpec, given: Collection[str] = ()) -> LoadedSpec:
    """The spec on real data. The tables named in `given` are the user's own choice, and stay.

    It is an error if any other table would still be simulated: real and invented data are never mixed unasked.
    """
    search = _Search()
    for name, entries in _tables_of(loaded).items():
        sources = [loaded.library.source(name, entry) for entry in entries]
        if name in given or not isinstance(sources[0], Path):
            continue
        files = list(dict.fromkeys(source.resolve() for source in sources))
        for file in files:
            search.look_for(name, file, any(loaded.library.is_simulated(name, entry) for entry in entries))
        if len(files) > 1 and name in search.found:
            cause = f"`--real` cannot replace `{name}`, whose file varies: {listing(file.name for file in files)}"
            search.unavailable.append(Fault(Code.NO_REAL_DATA, cause, hint="Name the fetched files in the spec."))
    if search.unavailable:
        raise NoPublicData(*search.unavailable, *search.unfetched)
    if search.unfetched:
        raise SpecError(*search.unfetched)
    return loaded.changed(search.found)


def _tables_of(loaded: LoadedSpec) -> dict[str, list[TableSpec]]:
    """The entries under `data`, in enough variants to meet every level of every factor."""
    tables: dict[str, list[TableSpec]] = {}
    levels_met: set[tuple[str, str]] = set()
    for variant in loaded.variants():
        if variant.number == 1 or not levels_met.issuperset(variant.levels.items()):
            levels_met.update(variant.levels.items())
            for name, entry in loaded.document.spec(variant).data.items():
                tables.setdefault(str(name), []).append(entry)
    return tables
