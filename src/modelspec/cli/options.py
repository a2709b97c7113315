"""Options that several commands share, and the reading of `name=value`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from modelspec.errors import Code, fault

if TYPE_CHECKING:
    from modelspec.api.specs import ModelSpec

Spec = Annotated[str, Argument(metavar="SPEC", help="A spec file, or a bundled spec's name.")]
Variant = Annotated[str | None, Option("--variant", metavar="N_OR_NAME", help="Which variant; by default, the first.")]
Pick = Annotated[list[str] | None, Option("--pick", metavar="FACTOR=LEVEL", help="Choose a level. May be repeated.")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Fix a parameter. May be repeated.")]
Data = Annotated[list[str] | None, Option("--data", metavar="TABLE=FILE", help="Use another file. May be repeated.")]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same result.")]
Jobs = Annotated[int | None, Option("--jobs", help="Cores to use; by default, all.")]
# So that a script can give every command the same options.
IdleSeed = Annotated[int, Option("--seed", help="Has no effect on this command.")]
IdleJobs = Annotated[int | None, Option("--jobs", help="Has no effect on this command.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Out = Annotated[Path | None, Option("--out", metavar="DIR", help="The folder to write to.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace another run in that folder.")]
Particles = Annotated[int | None, Option("--particles", help="Particles for each independent population.")]

_PAIR = re.compile(r"([^=\[]*(?:\[[^\]]*\]\s*)?)=(.*)", re.DOTALL)  # an `=` within [...] belongs to the name


def pairs(items: list[str] | None, option: str) -> list[tuple[str, str]]:
    found = []
    for item in items or []:
        match = _PAIR.fullmatch(item)
        name, value = (match[1].strip(), match[2].strip()) if match else ("", "")
        if not (name and value):
            raise fault(Code.OPTION, f"cannot read `{option} {item}`", hint=f"Write `{option} name=value`.")
        found.append((name, value))
    return found


def mapping(items: list[str] | None, option: str) -> dict[str, str]:
    found = pairs(items, option)
    for name, value in found:
        if dict(found)[name] != value:
            raise fault(Code.OPTION, f"`{option}` gives `{name}` two values", hint="Keep one.")
    return dict(found)


def picks(items: list[str] | None) -> dict[str, list[str]]:
    """`factor=a,b` and a repeated factor both keep several levels."""
    found: dict[str, list[str]] = {}
    for factor, levels in pairs(items, "--pick"):
        found.setdefault(factor, []).extend(level.strip() for level in levels.split(","))
    return found


def number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise fault(Code.OPTION, f"`{text}` in `{option}` is not a number", hint="Write it like 0.5 or 1e-3.") from None


def load(spec: str, settings: list[str] | None, data: list[str] | None) -> ModelSpec:
    from modelspec.api import specs

    return specs.load(spec, data=mapping(data, "--data"), set=mapping(settings, "--set"))
