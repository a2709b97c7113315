"""`list`, `check` and `grid`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag


def list_bundled(
    catalogue: Path | None = flag(options.CATALOGUE),
    json: bool = flag(options.JSON),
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
    spec: SpecArgument,
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Validate a spec, all its variants and its data, without compiling."""
    checked = flags.load(spec, set_, data, real).check(variant, pick=flags.picks(pick))
    screen.notes(checked.notes)
    screen.notes(checked.warnings, "warning")
    if json:
        screen.as_json(checked.to_dict())
    else:
        screen.say(checked.verdict)


def grid(
    spec: SpecArgument,
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """List a spec's variants."""
    loaded = flags.load(spec, set_, data, real)
    rows = loaded._grid_rows(variant, flags.picks(pick))
    if json:
        screen.as_json({"factors": loaded._loaded.document.grid.factors, "variants": rows})
    else:
        from modelspec.report.naming import key_to_levels

        document = loaded._loaded.document
        screen.table(rows)
        for line in key_to_levels(document.labels, document.grid.factors):
            screen.say(line)


COMMANDS: dict[str, Callable[..., None]] = {"list": list_bundled, "check": check, "grid": grid}
