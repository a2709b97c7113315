"""`import`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from modelspec.api import options
from modelspec.cli import screen
from modelspec.cli.flags import flag
from modelspec.errors import Code, fault


def import_models(
    source: Annotated[str, Argument(metavar="padrino", help="The kind of database.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of its tables.")],
    out: Path | None = flag(options.OUT),
    overwrite: bool = flag(options.OVERWRITE_SPECS),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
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
