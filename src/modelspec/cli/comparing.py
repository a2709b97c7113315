"""`compare`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, flag
from modelspec.errors import Code, fault

if TYPE_CHECKING:
    from modelspec.workflows.compare.result import Comparison

_MOST_ROWS = 30
_HEADINGS = {
    "growth_rate": "growth",
    "return_time": "return time",
    "generation_time": "generation",
    "elasticity_survival": "e(survival)",
    "elasticity_reproduction": "e(reprod.)",
    "density_dependence": "density dep.",
    "process_variance": "process var.",
    "observation_variance": "obs. var.",
    "variance_ratio": "var. ratio",
}


def compare(
    items: Annotated[
        list[str],
        Argument(metavar="A B ...", help="Specs, results folders, or folders of them. `A:3` is variant 3 of A."),
    ],
    way: str | None = flag(options.WAY),
    by: str | None = flag(options.BY),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    draws: int | None = flag(options.COMPARISON_DRAWS),
    csv: Path | None = flag(options.COMPARISON_CSV),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Set specs or results side by side: fits to the same data, differences between specs, or whole systems."""
    from modelspec.api import comparing

    if csv and (csv.is_dir() or not csv.parent.is_dir()):
        raise fault(Code.OPTION, f"cannot write the file {csv}", hint="Name a file, in a folder that exists.")
    with screen.progress() as progress:
        comparison = comparing.compare(
            *items,
            way=way,
            by=by,
            variant=variant,
            pick=flags.picks(pick),
            set=flags.mapping(set_, options.SET),
            data=flags.mapping(data, options.DATA),
            draws=draws,
            progress=progress,
        )
    if csv:
        from modelspec.data.writing import write_csv
        from modelspec.results.frames import columns_of

        write_csv(csv, columns_of(comparison.table()))
    if json:
        screen.as_json(comparison.to_dict())
    else:
        _SHOW[comparison.way](comparison)
    screen.notes(comparison.warnings, "warning")
    screen.notes(comparison.notes)


def _first_rows(rows: list[dict[str, Any]], columns: list[str] | None, formats: dict[str, str]) -> None:
    screen.table(rows[:_MOST_ROWS], columns, formats)
    if len(rows) > _MOST_ROWS:
        screen.say(f"... and {len(rows) - _MOST_ROWS:,} more; --json has them all.")


def _show_fits(comparison: Comparison) -> None:
    from modelspec.results.ranking import factor_column

    tables, criterion = comparison.tables, comparison.facts["criterion"]
    factors = dict.fromkeys(factor_column(row["factor"]) for row in tables["factor_support"])
    numbers = ["loglik", criterion, "delta", "se_delta"]
    formats = dict.fromkeys([*numbers, "best_delta"], ".2f") | {"weight": ".3f"}
    screen.say(f"Fits to the same data, ranked by {criterion}", "")
    _first_rows(tables["ranking"], ["model", *factors, "method", "k", *numbers, "weight", "status"], formats)
    if tables["factor_support"]:
        screen.say("", "Support for each level", "")
        screen.table(tables["factor_support"], formats=formats)
    if tables["averaged"]:
        screen.say("", "Estimates, averaged over the models that have them", "")
        _first_rows(tables["averaged"], None, formats)


def _show_specs(comparison: Comparison) -> None:
    labels, differences = comparison.facts["specs"], comparison.tables["differences"]
    width, section = max(map(len, labels)), None
    for row in differences:
        if row["section"] != section:
            screen.say(section := row["section"])
        screen.say(f"  {row['item']}", *(f"    {label:<{width}}  {row[label] or '(none)'}" for label in labels))
    alike = f"{comparison.facts['lines_alike']} lines are the same"
    screen.say(f"\nThe other {alike}." if differences else f"No differences: all {alike}.")
    if rewritten := [row["item"] for row in comparison.tables["rewritten"]]:
        screen.say(f"The same mathematics, written differently: {'; '.join(rewritten)}.")


def _show_systems(comparison: Comparison) -> None:
    """An undefined cell holds the number of a footnote, and intervals go in a line beneath their row."""
    tables = comparison.tables
    footnotes = {reason: i for i, reason in enumerate(dict.fromkeys(r["reason"] for r in tables["undefined"]), 1)}
    marks = {(row["system"], row["quantity"]): f"[{footnotes[row['reason']]}]" for row in tables["undefined"]}
    spans = {
        (row["system"], row["quantity"]): f"({screen.shown(row['lower'], 3)}, {screen.shown(row['upper'], 3)})"
        for row in tables["intervals"]
        if not math.isclose(row["lower"], row["upper"], abs_tol=1e-12)
    }
    lines = []
    for row in tables["systems"]:
        system = row["system"]
        cells = {heading: marks.get((system, name), row[name]) for name, heading in _HEADINGS.items()}
        lines.append({"system": system, "from": row["basis"], "per": row["time_unit"]} | cells)
        beneath = {heading: spans.get((system, name), "") for name, heading in _HEADINGS.items()}
        if any(beneath.values()):
            lines.append({"system": "", "from": "", "per": "", **beneath})
    screen.table(lines)
    failures = [f"{row['system']} {row['status']}" for row in tables["systems"] if row["status"].startswith("failed")]
    if footnotes:
        screen.say("", *(f"[{i}] {reason}" for reason, i in footnotes.items()), *failures)


_SHOW = {"fits": _show_fits, "specs": _show_specs, "systems": _show_systems}
COMMANDS: dict[str, Callable[..., None]] = {"compare": compare}
