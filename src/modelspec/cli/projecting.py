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


def profile(
    spec: o.Spec,
    parameter: Annotated[str, Argument(metavar="PARAMETER", help="A parameter, or one cell of one.")],
    values: Annotated[str | None, Option(metavar="A,B,...", help="The values to fix it at.")] = None,
    start: Annotated[float | None, Option("--from", help="Or the first value,")] = None,
    end: Annotated[float | None, Option("--to", help="and the last.")] = None,
    points: Annotated[int, Option(min=2, max=1000, help="How many values.")] = 11,
    method: Method = None, variant: o.Variant = None, pick: o.Pick = None, set_: o.Set = None, data: o.Data = None,
    starts: Starts = None, seed: o.Seed = 1, jobs: o.Jobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Fix one parameter at a series of values, refitting the rest."""
    if (start is None) != (end is None) or (values and start is not None):
        raise fault(
            Code.OPTION,
            "give either `--values`, or both `--from` and `--to`",
            hint="With neither, a range is chosen.",
        )
    at = [o.number(text, "--values") for text in values.split(",")] if values else None
    if start is not None and end is not None:
        at = [start + (end - start) * i / (points - 1) for i in range(points)]
    with screen.progress() as progress:
        found = o.load(spec, set_, data).profile(
            parameter, at, points=points, method=method or "auto", variant=variant, pick=o.picks(pick), seed=seed, starts=starts, progress=progress
        ).to_dict()  # fmt: skip
    screen.notes(found["notes"])
    if json:
        screen.as_json(found)
        return
    screen.table(
        found["points"],
        ["value", "loglik", "logpost", "drop", "status"],
        dict.fromkeys(("loglik", "logpost", "drop"), ".3f"),
    )
    lower, upper = (
        screen.shown(found[end]) if found[end] is not None else "beyond this range" for end in ("lower", "upper")
    )
    screen.say(
        "",
        f"The best of these is {screen.shown(found['best'])}. The 95% interval runs from {lower} to {upper}.",
    )


def forecast(
    folder: Annotated[Path, Argument(metavar="DIR", help="A results folder.")],
    steps: Annotated[int, Option(help="Steps past the data.")] = 10,
    scenario: Annotated[list[str] | None, Option(metavar="NAME", help="A scenario of the spec; by default, all.")] = None,
    change: Annotated[list[str] | None, Option(metavar="NAME=FORMULA", help="A scenario of your own, in place of those.")] = None,
    below: Annotated[list[str] | None, Option(metavar="QUANTITY=VALUE", help="Give the chance of falling below this.")] = None,
    draws: Annotated[int | None, Option(help="Futures to draw; by default, 400.")] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write every step's summary here.")] = None,
    variant: o.Variant = None, pick: o.Pick = None, seed: o.Seed = 1, jobs: o.Jobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Project a fit past its data, under each scenario, side by side."""
    from modelspec.api.results import open_results
    from modelspec.data.writing import write_csv

    thresholds = {name: o.number(value, "--below") for name, value in o.mapping(below, "--below").items()}
    scenarios = {"changed": {"set": o.mapping(change, "--change")}} if change else scenario or None
    fitted = open_results(folder).fit(variant, pick=o.picks(pick))
    found = fitted.forecast(steps, scenarios=scenarios, below=thresholds, draws=draws, seed=seed).to_dict()
    rows = found["forecast"]
    screen.notes(found["notes"])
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


COMMANDS: dict[str, Callable[..., None]] = {"profile": profile, "forecast": forecast}
