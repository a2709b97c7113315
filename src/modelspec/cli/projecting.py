"""`profile` and `forecast`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag
from modelspec.errors import Code, fault

Parameter = Annotated[str, Argument(metavar="PARAMETER", help="A parameter, or one cell of one.")]

Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]


def profile(
    spec: SpecArgument,
    parameter: Parameter,
    values: str | None = flag(options.VALUES),
    first: float | None = flag(options.FROM),
    last: float | None = flag(options.TO),
    points: int = flag(options.POINTS, min=2, max=1000),
    method: str = flag(options.METHOD),
    integrate: str = flag(options.INTEGRATE),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    starts: int | None = flag(options.STARTS),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Fix one parameter at a series of values, refitting the rest."""
    at = _values(values, first, last, points)
    with screen.progress() as progress:
        found = flags.load(spec, set_, data, real).profile(
            parameter,
            at,
            points=points,
            method=method,
            integrate=integrate,
            variant=variant,
            pick=flags.picks(pick),
            seed=seed,
            starts=starts,
            progress=progress,
        )
    screen.notes(found.notes)
    if json:
        screen.as_json(found.to_dict())
    else:
        from modelspec.report import screens

        screen.say(*screens.of_profile(found))


def _values(listed: str | None, first: float | None, last: float | None, points: int) -> list[float] | None:
    """The values at which to profile: those listed, or `points` from `first` to `last`; None if neither is given."""
    if first is None and last is None:
        return [flags.number(text, options.VALUES) for text in listed.split(",")] if listed else None
    if first is None or last is None or listed:
        cause = "give either `--values`, or both `--from` and `--to`"
        raise fault(Code.OPTION, cause, hint="With neither, a range is chosen.")
    return [first + (last - first) * i / (points - 1) for i in range(points)]


def forecast(
    folder: Folder,
    steps: int = flag(options.FORECAST_STEPS),
    scenario: Repeated = flag(options.SCENARIOS),
    change: Repeated = flag(options.CHANGE),
    add: Repeated = flag(options.ADD),
    hold: Repeated = flag(options.HOLD),
    below: Repeated = flag(options.BELOW),
    draws: int | None = flag(options.FORECAST_DRAWS),
    csv: Path | None = flag(options.FORECAST_CSV),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Project a fit past its data, under each scenario, side by side."""
    from modelspec.api.results import open_results
    from modelspec.data.writing import write_csv

    if (scenario and (change or add)) or (hold and not (change or add)):
        cause = "`--change`, `--add` and `--hold` describe one scenario, in place of those of the spec"
        raise fault(Code.OPTION, cause, hint="Give `--change` or `--add`, and leave out `--scenario`.")
    own = {"set": flags.mapping(change, options.CHANGE), "add": flags.mapping(add, options.ADD), "hold": hold or []}
    scenarios = {"changed": own} if change or add else scenario or None
    fit = open_results(folder).fit(variant, pick=flags.picks(pick))
    found = fit.forecast(steps, scenarios=scenarios, below=_thresholds(below), draws=draws, seed=seed)
    screen.remarks(found.notes, found.warnings)
    screen.advise_on_source(fit._stored)
    if csv:
        rows = found.to_dict()["forecast"]
        write_csv(csv, {column: [row[column] for row in rows] for column in rows[0]})
    if json:
        screen.as_json(found.to_dict())
    else:
        from modelspec.report import screens

        screen.say(*screens.of_forecast(found, fit._stored.loaded.document.labels))


def _thresholds(items: list[str] | None) -> dict[str, float]:
    """The thresholds of `--below`, each split at its last `=`, since a formula such as `N[age=1]` may hold one."""
    found = {}
    for item in items or []:
        quantity, _, value = (part.strip() for part in item.rpartition("="))
        if not quantity or quantity in found:
            hint = "Write `--below quantity=value`, once for each quantity."
            raise fault(Code.OPTION, f"cannot use `--below {item}`", hint=hint)
        found[quantity] = flags.number(value, options.BELOW)
    return found


COMMANDS: dict[str, Callable[..., None]] = {"profile": profile, "forecast": forecast}
