"""The index page of a catalogue sweep: each system's outcome, with the published figures beside ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from modelspec.report.rendering import write_page
from modelspec.report.tables import CRITERION_NAMES, interval
from modelspec.results.display import DisplayTable
from modelspec.results.notes import is_about_simulation
from modelspec.results.storage.folder import REPORT

Record = Mapping[str, Any]


def write_index(records: Sequence[Record], file: Path) -> Path:
    """`records` are those of `sweep_catalogue`. A run is linked if its folder, beside `file`, holds a report."""
    systems: dict[str, dict[str, Any]] = {}
    for record in records:
        about = {key: record.get(key) for key in ("title", "source", "data")}
        systems.setdefault(record["entry"], about | {"runs": []})["runs"].append(_run(record, file.parent))
    runs = [run for system in systems.values() for run in system["runs"]]
    counts = {key: sum(bool(run[key]) for run in runs) for key in ("error", "simulated", "doubt")}
    return write_page("index.html", file, systems=systems, runs=len(runs), counts=counts)


def _run(record: Record, folder: Path) -> dict[str, Any]:
    page, leader = f"{record['folder']}/{REPORT}", record.get("leader")
    analyses = record.get("analyses", [])
    measures = {"lambda": "λ", "damping_ratio": "damping ratio", "R0": "R₀", "generation_time": "generation time"}
    return {
        "name": record["run"],
        "link": "./" + quote(page) if not record["error"] and (folder / page).is_file() else None,
        "error": record["error"],
        "outcome": _outcome(record, leader) if leader else "",
        "doubt": leader["status"] if leader and leader["status"] != "ok" else "",
        "simulated": any(map(is_about_simulation, record.get("notes", []))),
        "analyses": DisplayTable(analyses, {"variant": "variant", **measures}, most=50),
        "published": _published(record.get("published", [])),
        "seconds": record["seconds"],
    }


def _outcome(record: Record, leader: Record) -> str:
    best = f"variant {leader['variant']}" + (f" ({leader['name']})" if leader["name"] else "")
    if leader["weight"] is None:
        return "No variant could be ranked."
    if record["variants"] == 1:
        return f"One fit, of {best}, by `{leader['method']}`."
    criterion = CRITERION_NAMES[record["criterion"]]
    text = f"Of {record['variants']:,} variants ranked by {criterion}, {best} leads, with a weight of"
    return f"{text} {leader['weight']:.2f}. Fits that passed their checks: {record['ok']:,}."


def _published(figures: Sequence[Record]) -> DisplayTable:
    rows = [
        {
            **row,
            "printed": interval(row["published_lower"], row["published_upper"]),
            "interval": interval(row["lower"], row["upper"]),
        }
        for row in figures
    ]
    headings = {"quantity": "quantity", "variant": "variant", "published": "published", "printed": "its interval"}
    return DisplayTable(rows, headings | {"ours": "ours", "interval": "our 95% interval", "source": "printed in"})
