"""The tables of a catalogue sweep, made from the JSON that `sweep_catalogue` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from modelspec.report.display import DisplayTable, TableColumn, typeset

RunJson = Mapping[str, Any]  # one element of index.json; docs/systems/catalogue.md describes it

_MOST_ANALYSES = 50


def runs(records: Sequence[RunJson]) -> DisplayTable:
    """A row for each run, with its outcome."""
    rows = [
        {
            "run": record["folder"],
            "variants": record.get("variants") or len(record.get("analyses", [])),
            "ok": record.get("ok"),
            "best": record.get("leader", {}).get("variant"),
            "seconds": round(record["seconds"]),
            "error": record["error"] and record["error"].splitlines()[0],
        }
        for record in records
    ]
    return DisplayTable(rows)


def analyses(record: RunJson) -> DisplayTable:
    """The chief measures of each variant of a run that only analyses."""
    columns = [
        TableColumn("variant"),
        TableColumn("lambda", "λ"),
        TableColumn("damping_ratio", "damping ratio"),
        TableColumn("R0", "R₀"),
        TableColumn("generation_time", "generation time"),
    ]
    return DisplayTable(record.get("analyses", []), columns, _MOST_ANALYSES)


def published(record: RunJson) -> DisplayTable:
    """A run's published figures, beside ours."""
    rows = [
        {
            **row,
            "published_interval": _interval(row["published_lower"], row["published_upper"]),
            "interval": _interval(row["lower"], row["upper"]),
        }
        for row in record.get("published", [])
    ]
    columns = [
        TableColumn("quantity"),
        TableColumn("variant"),
        TableColumn("published"),
        TableColumn("published_interval", "its interval"),
        TableColumn("ours"),
        TableColumn("interval", "our 95% interval"),
        TableColumn("source", "printed in"),
    ]
    return DisplayTable(rows, columns)


def _interval(lower: float | None, upper: float | None) -> str:
    return "" if lower is None or upper is None else f"{typeset(lower)} to {typeset(upper)}"
