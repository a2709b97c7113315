"""`profile` and `forecast`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.cli.fitting import Method, Starts
from modelspec.errors import Code, fault

Parameter = Annotated[str, Argument(metavar="PARAMETER", help="A parameter, or one cell of one.")]
Values = Annotated[str | None, Option(metavar="A,B,...", help="The values to fix it at.")]
First = Annotated[float | None, Option("--from", help="Or the first value,")]
Last = Annotated[float | None, Option("--to", help="and the last.")]
Points = Annotated[int, Option(min=2, max=1000, help="How many values.")]

Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]
Steps = Annotated[int, Option(help="Steps past the data.")]
Scenario = Annotated[list[str] | None, Option(metavar="NAME", help="A scenario of the spec; by default, all.")]
Change = Annotated[list[str] | None, Option(metavar="NAME=FORMULA", help="In a scenario of your own, change this,")]
Add = Annotated[list[str] | None, Option(metavar="STATE=FORMULA", help="add this to a state in each step,")]
Hold = Annotated[list[str] | None, Option(metavar="RATE", help="and keep this rate as it was fitted.")]
Below = Annotated[list[str] | None, Option(metavar="QUANTITY=VALUE", help="Give the chance of falling below this.")]
Draws = Annotated[int | None, Option(help="Futures to draw; by default, 400.")]
Csv = Annotated[Path | None, Option(metavar="FILE", help="Write every step's summary here.")]


def profile(
    spec: o.Spec, parameter: Parameter, values: Values = None, first: First = None, last: Last = None,
    points: Points = 11, method: Method = None, variant: o.Variant = None, pick: o.Pick = None, set_: o.Set = None,
    data: o.Data = None, starts: Starts = None, seed: o.Seed = 1, jobs: o.IdleJobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Fix one parameter at a series of values, refitting the rest."""
    at = _values(values, first, last, points)
    with screen.progress() as progress:
        found = o.load(spec, set_, data).profile(
            parameter,
            at,
            points=points,
            method=method or "auto",
            variant=variant,
            pick=o.picks(pick),
            seed=seed,
            starts=starts,
            progress=progress,
        )
    screen.notes(found.notes)
    if json:
        screen.as_json(found.to_dict())
        return
    heights = ("loglik", "logpost", "marginal", "drop")
    screen.table(found.to_dict()["points"], ["value", *heights, "status"], dict.fromkeys(heights, ".3f"))
    lower, upper = ("beyond this range" if end is None else screen.shown(end) for end in (found.lower, found.upper))
    screen.say("", f"The best value is {screen.shown(found.best)}. The 95% interval runs from {lower} to {upper}.")


def _values(listed: str | None, first: float | None, last: float | None, points: int) -> list[float] | None:
    if first is None and last is None:
        return [o.number(text, "--values") for text in listed.split(",")] if listed else None
    if first is None or last is None or listed:
        cause = "give either `--values`, or both `--from` and `--to`"
        raise fault(Code.OPTION, cause, hint="With neither, a range is chosen.")
    return [first + (last - first) * i / (points - 1) for i in range(points)]


def forecast(
    folder: Folder, steps: Steps = 10, scenario: Scenario = None, change: Change = None, add: Add = None,
    hold: Hold = None, below: Below = None, draws: Draws = None, csv: Csv = None, variant: o.Variant = None,
    pick: o.Pick = None, seed: o.Seed = 1, jobs: o.IdleJobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Project a fit past its data, under each scenario, side by side."""
    from modelspec.api.results import open_results
    from modelspec.data.writing import write_csv

    if (scenario and (change or add)) or (hold and not (change or add)):
        cause = "`--change`, `--add` and `--hold` describe one scenario, in place of those of the spec"
        raise fault(Code.OPTION, cause, hint="Give `--change` or `--add`, and leave out `--scenario`.")
    own = {"set": o.mapping(change, "--change"), "add": o.mapping(add, "--add"), "hold": hold or []}
    scenarios = {"changed": own} if change or add else scenario or None
    fit = open_results(folder).fit(variant, pick=o.picks(pick))
    found = fit.forecast(steps, scenarios=scenarios, below=_thresholds(below), draws=draws, seed=seed).to_dict()
    rows = found["forecast"]
    screen.remarks(found["notes"], found["warnings"])
    if csv:
        write_csv(csv, {column: [row[column] for row in rows] for column in rows[0]})
    if json:
        screen.as_json(found)
        return
    last = sorted((row for row in rows if row["time"] == rows[-1]["time"]), key=lambda row: row["quantity"])
    screen.say(f"At {rows[-1]['time']}, from {found['draws']} draws:", "")
    screen.table(last, ["quantity", "scenario", "median", "lower", "upper"])
    if found["risks"]:
        screen.say("")
        screen.table(found["risks"], formats={"ever_below": ".1%", "below_at_end": ".1%"})


def _thresholds(items: list[str] | None) -> dict[str, float]:
    """Split at the last `=`, since a formula such as `N[age=1]` may hold one."""
    found = {}
    for item in items or []:
        quantity, _, value = (part.strip() for part in item.rpartition("="))
        if not quantity or quantity in found:
            hint = "Write `--below quantity=value`, once for each quantity."
            raise fault(Code.OPTION, f"cannot use `--below {item}`", hint=hint)
        found[quantity] = o.number(value, "--below")
    return found


COMMANDS: dict[str, Callable[..., None]] = {"profile": profile, "forecast": forecast}
