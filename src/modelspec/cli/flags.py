"""Making command-line flags from the declared options, and reading their text, such as `name=value`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from modelspec.api import options
from modelspec.errors import Code, fault

if TYPE_CHECKING:
    from modelspec.api.specs import ModelSpec
    from modelspec.report.commands import Commands

SpecArgument = Annotated[str, typer.Argument(metavar="SPEC", help="A spec file, or a bundled spec's name.")]
Repeated = list[str] | None  # the texts of a flag that may be given several times

_PAIR = re.compile(r"([^=\[]*(?:\[[^\]]*\]\s*)?)=(.*)", re.DOTALL)  # an `=` within [...] belongs to the name


def flag(option: options.Option[Any], **limits: Any) -> Any:
    """An option as typer takes it, to stand as the default of a command's argument."""
    return typer.Option(option.default, option.flag, help=option.help, metavar=option.metavar, **limits)


def given(context: typer.Context, *wanted: options.Option[Any]) -> dict[str, Any]:
    """The values, by keyword, of those of the options that were typed on the command line."""
    found = {}
    for option in wanted:
        source = context.get_parameter_source(option.name)
        if source is not None and source.name == "COMMANDLINE":
            found[option.name] = context.params[option.name]
    return found


def _pairs(items: Repeated, option: options.Option[Any]) -> list[tuple[str, str]]:
    found = []
    for item in items or []:
        match = _PAIR.fullmatch(item)
        name = match[1].strip() if match else ""
        value = match[2].strip() if match else ""
        if not (name and value):
            hint = f"Write `{option.flag} name=value`."
            raise fault(Code.OPTION, f"cannot read `{option.flag} {item}`", hint=hint)
        found.append((name, value))
    return found


def mapping(items: Repeated, option: options.Option[Any]) -> dict[str, str]:
    """The values, by name, of a repeated `name=value`. A name may not have two."""
    found: dict[str, str] = {}
    for name, value in _pairs(items, option):
        if found.setdefault(name, value) != value:
            raise fault(Code.OPTION, f"`{option.flag}` gives `{name}` two values", hint="Keep one.")
    return found


def picks(items: Repeated) -> dict[str, list[str]]:
    """The levels, by factor, that `--pick` keeps. `factor=a,b` and a repeated factor both keep several."""
    found: dict[str, list[str]] = {}
    for factor, levels in _pairs(items, options.PICK):
        found.setdefault(factor, []).extend(level.strip() for level in levels.split(","))
    return found


def number(text: str, option: options.Option[Any]) -> float:
    try:
        return float(text)
    except ValueError:
        cause = f"`{text}` in `{option.flag}` is not a number"
        raise fault(Code.OPTION, cause, hint="Write it like 0.5 or 1e-3.") from None


def load(spec: str, fixed: Repeated, data: Repeated, real: bool) -> ModelSpec:
    """Opens a spec, with `--set`, `--data` and `--real` applied."""
    from modelspec.api import specs

    return specs.load(spec, data=mapping(data, options.DATA), set=mapping(fixed, options.SET), real=real)


def commands(spec: str, fixed: Repeated, data: Repeated, real: bool) -> Commands:
    """How a warning's remedy names the spec, with its `--set`, `--data` and `--real`: as they were typed."""
    from modelspec.report.commands import Commands

    return Commands.as_typed(spec, mapping(data, options.DATA), mapping(fixed, options.SET), real)
