"""`import`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.errors import Code, fault


def import_models(
    source: Annotated[str, Argument(metavar="padrino", help="The kind of database.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of its tables.")],
    out: o.Out = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace specs of the same names.")] = False,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Turn a database of published models into specs."""
    if source.lower() != "padrino":
        raise fault(Code.OPTION, f"there is no importer for `{source}`", hint="The importers are: padrino.")
    if out is None:
        raise fault(Code.OPTION, "`import` needs a folder to write to", hint="Add `--out DIR`.")
    from modelspec.importers.padrino.specs import import_padrino

    with screen.progress() as progress:
        result = import_padrino(folder, out, overwrite, progress)
    if json:
        screen.as_json(vars(result))
        return
    count, variants = len(result.imported), sum(model["variants"] for model in result.imported)
    screen.say(f"Imported {count:,} of {count + len(result.skipped):,} models, with {variants:,} variants, to {out}.")
    if result.skipped:
        screen.say("", "Not imported")
        screen.table(result.skipped)


COMMANDS: dict[str, Callable[..., None]] = {"import": import_models}
