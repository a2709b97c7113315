"""Sweeping a catalogue: every run of every entry, with the published figures beside ours."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from modelspec.api.specs import ModelSpec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.writing import write_atomically
from modelspec.errors import Code, ModelspecError, fault, suggest
from modelspec.results.folder_names import without_folders_in
from modelspec.results.notes import notes_on_simulated_data
from modelspec.results.storage.folder import REPORT, writable_folder
from modelspec.results.strict_json import json_ready, to_json
from modelspec.workflows import catalogue as catalogues
from modelspec.workflows.catalogue import CatalogueEntry, RunSpec
from modelspec.workflows.fetch.real_tables import NoPublicData, with_real_tables

Record = dict[str, Any]  # the JSON of one run
ANALYSES = "analyses.json"


def sweep_catalogue(
    out: str | Path, catalogue: str | Path | None = None, *, only: Sequence[str] | None = None, **options: Any
) -> list[Record]:
    """Runs each entry of a catalogue folder (by default, the bundled one), or `only` some, and writes an index page.

    `options` are those of `ModelSpec.sweep`. Returns a record of each run; one that fails has an `error`.
    With `real`, a run whose real data cannot be fetched is left out, and `say` is told.
    """
    from modelspec.report.index import INDEX, write_index

    entries = catalogues.entries(Path(catalogue) if catalogue else None)
    folder = writable_folder(Path(out))
    for name in set(only or ()) - entries.keys():
        raise fault(Code.OPTION, f"the catalogue has no entry `{name}`", hint=suggest(name, entries, "entries"))
    chosen = [entry for name, entry in entries.items() if only is None or name in only]
    outcomes = [_record(entry, run, folder, options) for entry in chosen for run in entry.spec.runs]
    records = [record for record in outcomes if record]
    if not records:
        hint = "`modelspec fetch ENTRY` says what each needs."
        raise fault(Code.NO_REAL_DATA, "none of these runs has real data at hand", hint=hint)
    kept = without_folders_in(records)
    write_atomically(folder / "index.json", to_json(kept, 1).encode())
    write_index(kept, folder / INDEX)
    return records


def run_spec(entry: CatalogueEntry, run: RunSpec, options: Mapping[str, Any]) -> LoadedSpec:
    """The spec of a catalogue's run. `real` replaces the entry's own `data` too, but not the tables of the call."""
    loaded = entry.loaded(run)
    return with_real_tables(loaded, given=options.get("data") or ()) if options.get("real") else loaded


def run_options(run: RunSpec, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a catalogue's run: those that were given, and for the rest the entry's own."""
    own: dict[str, Any] = {
        "method": run.method,
        "by": run.criterion,
        "pick": {str(f): list(levels) for f, levels in run.pick.items()},
        **{str(name): value for name, value in run.options.items()},
    }
    given = {key: value for key, value in options.items() if value is not None and value != {}}
    if given.get("method", run.method) != run.method or "folds" in given:
        own["by"] = None  # another method may not give the entry's criterion, and folds bring their own
    given.pop("real", None)  # `run_spec` has applied it
    return own | given


def _record(entry: CatalogueEntry, run: RunSpec, out: Path, options: Mapping[str, Any]) -> Record | None:
    """Carries out one run, and returns its record, or None if it is left out. A fault is recorded, not raised."""
    began = time.monotonic()
    about = entry.spec
    name = re.sub(r"[^\w-]+", "-", run.name or Path(run.spec).stem).strip("-") or "run"
    record: Record = {"entry": entry.name, "title": about.title, "source": about.source, "data": about.data}
    record |= {"run": name, "folder": f"{entry.name}/{name}", "error": None}
    say: Callable[[str], None] = options.get("say") or (lambda note: None)
    say(f"== {record['folder']}")
    try:
        work = _analysed if run.method == "analyze" else _swept
        record |= work(run_spec(entry, run, options), run, out / entry.name / name, run_options(run, options))
    except NoPublicData:
        say(f"{record['folder']} is left out: its real data cannot be downloaded.")
        return None
    except ModelspecError as error:
        record["error"] = str(error)
        say(str(error))
    return dict(json_ready(record | {"seconds": time.monotonic() - began}))


def _analysed(loaded: LoadedSpec, run: RunSpec, folder: Path, options: Mapping[str, Any]) -> Record:
    """Analyses every variant of a run that has no fit, and writes its report."""
    spec = ModelSpec(loaded)
    analyses = {v.number: spec.analyze(v.number).to_dict() for v in loaded.variants(options["pick"])}
    write_atomically(writable_folder(folder) / ANALYSES, to_json(without_folders_in(list(analyses.values()))).encode())
    spec.report(folder / REPORT, next(iter(analyses)), pick=options["pick"])
    published = []
    for figure in run.published:
        number = loaded.variant(figure.variant).number
        published.append(catalogues.beside(figure, analyses.get(number) or spec.analyze(number).to_dict()))
    keys = ("variant", "lambda", "damping_ratio", "R0", "generation_time", "warnings")
    briefs = [{key: each[key] for key in keys} for each in analyses.values()]
    return {"kind": "analysis", "analyses": briefs, "published": published}


def _swept(loaded: LoadedSpec, run: RunSpec, folder: Path, options: Mapping[str, Any]) -> Record:
    """Sweeps a run's grid, and sets the published figures beside those of the fits."""
    results = ModelSpec(loaded).sweep(out=folder, **options)
    rows = results.rows
    notes = results.fit().notes
    published = []
    for figure in run.published:
        number = loaded.variant(figure.variant).number
        if any(row.variant == number for row in rows):
            fit = results.fit(number)
            found = fit.to_dict()
            known = figure.quantity in found or figure.quantity in found["parameters"] or fit.k is None
            published.append(catalogues.beside(figure, found if known else fit.analyze(draws=2).to_dict()))
    return {
        "kind": "sweep",
        "criterion": results.criterion,
        "variants": len(rows),
        "ok": sum(row.ok for row in rows),
        "leader": rows[0].to_dict(),
        "leader_ok": rows[0].ok,
        "notes": notes,
        "simulated": bool(notes_on_simulated_data(notes)),
        "published": published,
    }
