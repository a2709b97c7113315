"""`new`, `schema` and `show`: help with writing a spec."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.errors import Code, fault


def new(
    engine: Annotated[str, Argument(metavar="ENGINE", help="ipm, matrix, mar or age.")],
    file: Annotated[Path, Argument(metavar="FILE", help="The spec to write, such as model.yaml.")],
    json: o.Json = False,
) -> None:
    """Write a commented starter spec that runs, with simulated sample data beside it."""
    from modelspec.spec.starting import write_starter

    written = write_starter(engine, file)
    if json:
        screen.as_json({"spec": written[0], "files": written})
        return
    spec = shlex.quote(str(written[0]))
    screen.say(*(f"Wrote {path}" for path in written), "", "Try:")
    screen.say(*(f"  modelspec {step}" for step in (f"show {spec}", f"analyze {spec}", f"sweep {spec} --out results")))


def schema(json: o.Json = False) -> None:
    """Print the JSON Schema of specs, for completion in an editor."""
    from modelspec.spec.json_schema import schema_text

    print(schema_text(), end="")


def show(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX.")] = False,
    code: Annotated[bool, Option("--code", help="Print the generated kernels.")] = False,
    seed: o.IdleSeed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Print one variant's axes, priors and equations."""
    if latex and code and not json:
        raise fault(Code.OPTION, "`--latex` and `--code` cannot be printed together", hint="Keep one.")
    description = o.load(spec, set_, data).show(variant, pick=o.picks(pick))
    if json:
        screen.as_json(description.to_dict() | ({"code": description.code} if code else {}))
    else:
        screen.say(description.code.rstrip() if code else description.latex if latex else str(description))


COMMANDS: dict[str, Callable[..., None]] = {"new": new, "show": show, "schema": schema}
