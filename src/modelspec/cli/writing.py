"""`new`, `schema` and `show`: help with writing a spec."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag
from modelspec.errors import Code, fault


def new(
    engine: Annotated[
        str, Argument(metavar="ENGINE", help="ipm, matrix, mar or age; or census or integrated, for field data.")
    ],
    file: Annotated[Path, Argument(metavar="FILE", help="The spec to write, such as model.yaml.")],
    json: bool = flag(options.JSON),
) -> None:
    """Write a commented starter spec that runs, with simulated sample data beside it."""
    from modelspec.workflows.starting import write_starter

    written = write_starter(engine, file)
    if json:
        screen.as_json({"spec": written[0], "files": written})
        return
    spec = _quoted(str(written[0]))
    screen.say(*(f"Wrote {path}" for path in written), "", "Try:")
    screen.say(*(f"  modelspec {step}" for step in (f"show {spec}", f"analyze {spec}", f"sweep {spec} --out results")))


def _quoted(argument: str) -> str:
    """An argument as it is typed in this system's shell. That of Windows knows only double quotes."""
    if sys.platform == "win32":
        return argument if re.fullmatch(r"[\w.:\\-]+", argument) else f'"{argument}"'
    return shlex.quote(argument)


def schema(
    json: bool = flag(options.JSON),
) -> None:
    """Print the JSON Schema of specs, for completion in an editor."""
    from modelspec.workflows.starting import schema_text

    print(schema_text(), end="")


def show(
    spec: SpecArgument,
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    latex: bool = flag(options.LATEX),
    code: bool = flag(options.CODE),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Print one variant's axes, priors and equations."""
    if latex and code and not json:
        raise fault(Code.OPTION, "`--latex` and `--code` cannot be printed together", hint="Keep one.")
    description = flags.load(spec, set_, data, real).show(variant, pick=flags.picks(pick))
    if json:
        screen.as_json(description.to_dict() | ({"code": description.code} if code else {}))
    else:
        screen.say(description.code.rstrip() if code else description.latex if latex else str(description))


COMMANDS: dict[str, Callable[..., None]] = {"new": new, "show": show, "schema": schema}
