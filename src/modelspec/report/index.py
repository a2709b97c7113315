"""The index page of a catalogue sweep: each system's outcome, with the published figures beside ours."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from modelspec.report.rendering import write_page
from modelspec.report.tables import catalogue
from modelspec.report.tables.catalogue import RunJson
from modelspec.report.tables.columns import criterion_name
from modelspec.results.storage.folder import REPORT

INDEX = "index.html"


def write_index(records: Sequence[RunJson], file: Path) -> Path:
    """Writes the page for the records of `sweep_catalogue`. A run is linked if its folder holds a report."""
    systems: dict[str, dict[str, Any]] = {}
    for record in records:
        about = {key: record.get(key) for key in ("title", "source", "data")}
        system = systems.setdefault(record["entry"], about | {"runs": []})
        system["runs"].append(_run(record, file.parent))
    runs = [run for system in systems.values() for run in system["runs"]]
    counts = {key: sum(bool(run[key]) for run in runs) for key in ("error", "simulated", "doubt")}
    return write_page("index.html", file, systems=systems, runs=len(runs), counts=counts)


def _run(record: RunJson, folder: Path) -> dict[str, Any]:
    """What the template shows of one run."""
    page = f"{record['folder']}/{REPORT}"
    leader = record.get("leader")
    return {
        "name": record["run"],
        "link": "./" + quote(page) if not record["error"] and (folder / page).is_file() else None,
        "error": record["error"],
        "outcome": _outcome(record, leader) if leader else "",
        "doubt": leader["status"] if leader and not record["leader_ok"] else "",
        "simulated": record.get("simulated", False),
        "analyses": catalogue.analyses(record),
        "published": catalogue.published(record),
        "seconds": record["seconds"],
    }


def _outcome(record: RunJson, leader: RunJson) -> str:
    """A sentence on which variant leads a sweep."""
    best = f"variant {leader['variant']}" + (f" ({leader['name']})" if leader["name"] else "")
    if leader["weight"] is None:
        return "No variant could be ranked."
    if record["variants"] == 1:
        return f"One fit, of {best}, by `{leader['method']}`."
    criterion = criterion_name(record["criterion"])
    text = f"Of {record['variants']:,} variants ranked by {criterion}, {best} leads, with a weight of"
    return f"{text} {leader['weight']:.2f}. Fits that passed their checks: {record['ok']:,}."
