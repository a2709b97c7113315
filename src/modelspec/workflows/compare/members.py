"""The things that can be compared, and how a path is read as some of them."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec, Picks
from modelspec.errors import Code, ModelspecError, Place, fault
from modelspec.results.record import FitRecord
from modelspec.results.storage.folder import MANIFEST
from modelspec.results.storage.stored import StoredFit, StoredResults
from modelspec.spec.document import bundled_specs, is_file
from modelspec.spec.grid import Variant
from modelspec.workflows import catalogue

_INDEX = "index.json"
_ANALYSES = "analyses.json"


@dataclass(frozen=True)
class Member:
    """One of the things that are compared."""

    label: str


@dataclass(frozen=True)
class Unfitted(Member):
    """One variant of a spec."""

    loaded: LoadedSpec
    variant: Variant


@dataclass(frozen=True)
class Fitted(Member):
    """Fits of some variants of one spec, best first. `open` gives the fit of a variant, by its number."""

    loaded: LoadedSpec
    records: Sequence[FitRecord]
    open: Callable[[int], StoredFit]
    criterion: str | None = None
    folder: Path | None = None
    warnings: Sequence[str] = ()

    @property
    def best(self) -> StoredFit:
        return self.open(self.records[0].variant)


@dataclass(frozen=True)
class Analysed(Member):
    """The JSON of `analyze`, which is all that a catalogue's sweep keeps of a model with no data."""

    analysis: dict[str, Any]


@dataclass(frozen=True)
class Failed(Member):
    """Something in a collection that could not be read, and why."""

    reason: str


@dataclass(frozen=True)
class Choice:
    """Which variant is meant. Levels are picked in whatever has those factors."""

    which: int | str | None = None
    picks: Picks | None = None

    def picks_in(self, loaded: LoadedSpec) -> Picks:
        return {factor: x for factor, x in (self.picks or {}).items() if factor in loaded.document.grid.factors}


def of_spec(loaded: LoadedSpec, choice: Choice, label: str | None = None) -> Unfitted:
    variant = loaded.variant(choice.which, choice.picks_in(loaded))
    label = label or loaded.document.name
    chosen = choice.which is not None or choice.picks_in(loaded)
    return Unfitted(f"{label}:{variant.name or variant.number}" if chosen else label, loaded, variant)


def of_fit(fit: StoredFit) -> Fitted:
    return Fitted(fit.loaded.document.name, fit.loaded, [fit.record], lambda number: fit, warnings=fit.record.warnings)


def of_results(results: StoredResults, choice: Choice, label: str | None = None) -> Fitted:
    """The fits in a results folder that `choice` keeps."""
    loaded = results.loaded
    picks = choice.picks_in(loaded)
    best = results.fit(choice.which, picks)
    wanted = {variant.number for variant in loaded.variants(picks)} if choice.which is None else {best.variant.number}
    records = [row.record for row in results.ranking if row.variant in wanted]
    folder = results.folder.resolve()
    return Fitted(label or results.name, loaded, records, results.fit, results.criterion, folder, results.warnings)


def split_variant(text: str) -> tuple[str, str | None]:
    """`spec.yaml:3` as the file and the variant. A path that exists is taken whole."""
    for end in (i for i, letter in enumerate(text) if letter == ":" and 0 < i < len(text) - 1):
        if not _exists(text) and (_exists(text[:end]) or text[:end] in bundled_specs()):
            return text[:end], text[end + 1 :]
    return text, None


def _exists(path: str) -> bool:
    return is_file(Path(path)) or _is_folder(Path(path))


def _is_folder(path: Path) -> bool:
    try:
        return path.is_dir()
    except (OSError, ValueError):
        return False


def is_collection(path: Path) -> bool:
    """Whether it is a folder of several things, and not one results folder."""
    return _is_folder(path) and not is_file(path / MANIFEST)


def at_path(path: Path, choice: Choice) -> list[Member]:
    """What a path holds: a spec, a results folder, or a collection of those."""
    if is_collection(path):
        return _collection(path, choice)
    if _is_folder(path):
        return [of_results(StoredResults(path), choice, path.resolve().name)]
    return [of_spec(LoadedSpec.open(path), choice, path.stem)]


def _collection(folder: Path, choice: Choice) -> list[Member]:
    """The output of `sweep --all`; or else the folder's specs, results folders and catalogue entries."""
    if is_file(folder / _INDEX):
        return _swept_catalogue(folder, choice)
    if is_file(folder / _ANALYSES):
        return _analyses(folder, folder.resolve().name)
    if is_file(folder / catalogue.ENTRY):
        return _attempt(folder.resolve().name, _entry, folder, choice)
    members: list[Member] = []
    for path in sorted(path for path in folder.iterdir() if not path.name.startswith(".")):
        if is_file(path / catalogue.ENTRY):
            members += _attempt(path.name, _entry, path, choice)
        elif is_file(path / MANIFEST) or (is_file(path) and path.suffix.lower() in (".yaml", ".yml")):
            members += _attempt(path.stem if is_file(path) else path.name, at_path, path, choice)
    if not members:
        hint = "Give specs, folders made by `fit` or `sweep`, or a folder of those."
        raise fault(Code.UNREADABLE_RESULTS, f"{folder} holds no spec and no results", hint=hint)
    return members


def _attempt(label: str, read: Callable[..., list[Member]], *arguments: Any) -> list[Member]:
    """What `read` gives, or else a `Failed` member, so that one that cannot be read does not stop the rest."""
    try:
        return [replace(member, label=label) if isinstance(member, Fitted) else member for member in read(*arguments)]
    except ModelspecError as error:
        return [Failed(label, in_brief(error))]


def in_brief(error: Exception) -> str:
    """The first line of an error."""
    return str(error).partition("\n")[0]


def _entry(folder: Path, choice: Choice) -> list[Member]:
    """The spec of a catalogue entry's first run."""
    entry = catalogue.CatalogueEntry.read(folder)
    run = entry.spec.runs[0]
    picks = {str(factor): levels for factor, levels in run.pick.items()} | dict(choice.picks or {})
    return [of_spec(entry.loaded(run), replace(choice, picks=picks), entry.name)]


def _swept_catalogue(folder: Path, choice: Choice) -> list[Member]:
    """A member for each run that `sweep --all` lists in its index."""
    members: list[Member] = []
    for record in _json_entries(folder / _INDEX, "folder"):
        label = str(record["folder"])
        path = folder / label
        if record.get("error"):
            members.append(Failed(label, str(record["error"]).partition("\n")[0]))
        elif not path.resolve().is_relative_to(folder.resolve()):
            members.append(Failed(label, f"its results are not within {folder}"))
        elif record.get("kind") == "analysis":
            members += _attempt(label, _analyses, path, label)
        else:
            members += _attempt(label, lambda path: [of_results(StoredResults(path), choice)], path)
    return members


def _analyses(folder: Path, label: str) -> list[Member]:
    found = _json_entries(folder / _ANALYSES, "variant")
    return [Analysed(f"{label}:{each['variant']}" if len(found) > 1 else label, each) for each in found]


def _json_entries(path: Path, key: str) -> list[dict[str, Any]]:
    """The list in a JSON file, each of whose entries must have `key`."""
    try:
        records = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        records = None
    if not (records and isinstance(records, list) and all(isinstance(each, dict) and key in each for each in records)):
        cause = "this file is missing or damaged"
        raise fault(Code.UNREADABLE_RESULTS, cause, Place(str(path)), "Run `modelspec sweep --all` again.")
    return records


def told_apart(labels: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """The labels made unique: one that repeats, or that is `taken`, gets its place in the list."""
    counts = Counter([*labels, *taken])
    return [f"{label} ({i})" if counts[label] > 1 else label for i, label in enumerate(labels, 1)]
