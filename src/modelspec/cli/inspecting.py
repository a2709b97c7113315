"""`list`, `check` and `grid`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Option

from modelspec.cli import options as o
from modelspec.cli import screen


def list_bundled(
    catalogue: Annotated[
        Path | None, Option("--catalogue", metavar="DIR", help="List a catalogue of your own.")
    ] = None,
    json: o.Json = False,
) -> None:
    """List the bundled specs and the catalogue's entries."""
    from modelspec.spec.document import Document, bundled_specs
    from modelspec.workflows.catalogue import entries

    specs = []
    for name, path in bundled_specs().items():
        document = Document.read(path)
        variants = document.grid.variants
        spec = document.spec(variants[0])
        specs.append({"spec": name, "engine": spec.engine, "variants": len(variants), "title": spec.title})
    systems = [
        {"entry": name, "runs": len(entry.spec.runs), "title": entry.spec.title}
        for name, entry in entries(catalogue).items()
    ]
    if json:
        screen.as_json({"specs": specs, "catalogue": systems})
        return
    screen.table(specs)
    screen.say("")
    screen.table(systems)


def check(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    seed: o.IdleSeed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Validate a spec, all its variants and its data, without compiling."""
    checked = o.load(spec, set_, data).check(variant, pick=o.picks(pick))
    screen.notes(checked.notes)
    screen.notes(checked.warnings, "warning")
    if json:
        screen.as_json(checked.to_dict())
    else:
        screen.say(checked.verdict)


def grid(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    seed: o.IdleSeed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """List a spec's variants."""
    from modelspec.build.loaded_spec import LoadedSpec
    from modelspec.results.ranking import factor_column

    loaded = LoadedSpec.open(spec).changed(o.mapping(data, "--data"), o.mapping(set_, "--set"))
    chosen = loaded.variants(o.picks(pick)) if variant is None else [loaded.variant(variant, o.picks(pick))]
    rows = [{"variant": v.number, "name": v.name} | {factor_column(f): x for f, x in v.levels.items()} for v in chosen]
    if json:
        screen.as_json({"factors": loaded.document.grid.factors, "variants": rows})
    else:
        screen.table(rows)


COMMANDS: dict[str, Callable[..., None]] = {"list": list_bundled, "check": check, "grid": grid}
