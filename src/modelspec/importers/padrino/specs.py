"""Writing a database's models as spec files, each checked first."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.writing import is_device_name, write_atomically
from modelspec.errors import Code, SpecError, fault, listing
from modelspec.importers.padrino.database import CannotImport, Record, read_database
from modelspec.importers.padrino.translation import floor_rates, spec_of
from modelspec.importers.spec_text import spec_text
from modelspec.results.storage.folder import writable_folder
from modelspec.spec.document import is_file
from modelspec.spec.grid import Variant
from modelspec.workflows.check import check

_FILE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}")
_HEADING = "From the PADRINO database (Levin et al. 2022, doi:10.1111/2041-210X.13910), by `modelspec import padrino`."


@dataclass
class Imported:
    """What an import wrote, and what it left out.

    `imported` has each model's `id`, `file`, `title` and `variants`; `skipped` has `id` and `reason`.
    """

    imported: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)


def import_padrino(database: Path, out: Path, overwrite: bool, progress: Callable[[str, float], None]) -> Imported:
    """Writes a spec into `out` for each model of the database that can be translated and passes `check`."""
    records = read_database(database)
    result = Imported()
    files: dict[Path, bytes] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for done, (identifier, record) in enumerate(records.items()):
            progress("importing", done / len(records))
            try:
                path = _path_for(identifier, out, files)
                spec, variants = _checked(identifier, record, Path(scratch) / path.name)
            except (CannotImport, SpecError, RecursionError) as error:
                result.skipped.append({"id": identifier, "reason": _reason(error)})
                continue
            files[path] = spec_text(spec, _HEADING).encode()
            result.imported.append({"id": identifier, "file": path, "title": spec.get("title"), "variants": variants})
    _write(files, out, overwrite)
    return result


def _path_for(identifier: str, out: Path, taken: dict[Path, bytes]) -> Path:
    if not _FILE_NAME.fullmatch(identifier):
        raise CannotImport("its id cannot be a file's name, which may have only letters, digits, `_` and `-`")
    if is_device_name(identifier):
        raise CannotImport("its id cannot be a file's name on Windows")
    if any(path.stem.lower() == identifier.lower() for path in taken):
        raise CannotImport("its id differs from another only in letter case")
    return out / f"{identifier}.yaml"


def _checked(identifier: str, record: Record, scratch: Path) -> tuple[dict[str, Any], int]:
    """A spec that passes `check`, and the number of its variants. Parameter sets that fail are excluded."""
    spec = spec_of(identifier, record)
    variants, failures = _tried(spec, scratch)
    if floor_rates(spec, (each for _, error in failures for each in error.faults)):
        variants, failures = _tried(spec, scratch)
    if len(failures) == variants:
        raise failures[0][1]
    for variant, failure in failures:
        levels = ", ".join(f"{factor} {level}" for factor, level in variant.levels.items())
        spec["grid"].setdefault("exclude", []).append(dict(variant.levels))
        spec.setdefault("notes", []).append(f"The set for {levels} is left out: {_reason(failure)}.")
    return spec, variants - len(failures)


def _tried(spec: dict[str, Any], scratch: Path) -> tuple[int, list[tuple[Variant, SpecError]]]:
    """The number of a spec's variants, and those that fail `check`, each with its error."""
    scratch.write_text(spec_text(spec, _HEADING), encoding="utf-8")
    loaded = LoadedSpec.open(scratch)
    failures = []
    for variant in loaded.variants():
        try:
            check(loaded, [variant])
        except SpecError as error:
            failures.append((variant, error))
    return len(loaded.variants()), failures


def _reason(error: Exception) -> str:
    if isinstance(error, SpecError):
        return error.faults[0].cause
    return str(error) if isinstance(error, CannotImport) else "its formulas are nested too deeply"


def _write(files: dict[Path, bytes], out: Path, overwrite: bool) -> None:
    """Writes `files`. Unless `overwrite`, it writes none if one would replace a different file."""
    writable_folder(out)
    changed = {path: text for path, text in files.items() if not (is_file(path) and path.read_bytes() == text)}
    present = [path.name for path in changed if path.exists() or path.is_symlink()]
    if present and not overwrite:
        cause = f"{out} already has a different {listing(present, 5)}"
        raise fault(Code.FOLDER_IN_USE, cause, hint="Choose another `--out`, or add `--overwrite`.")
    for path, text in changed.items():
        write_atomically(path, text)
