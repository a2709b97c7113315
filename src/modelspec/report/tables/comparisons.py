"""The tables of `compare`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from modelspec.report.display import DisplayTable, TableColumn, TableRow, columns_for, screen_text
from modelspec.report.tables.columns import INTERVAL, WEIGHT, criterion_name
from modelspec.results.ranking import factor_column
from modelspec.spec.labels import Labels

if TYPE_CHECKING:
    from modelspec.workflows.compare.result import Comparison

_MOST_ROWS = 30
_SHORT_NAMES = {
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


def ranking(comparison: Comparison) -> DisplayTable:
    """Fits to the same data, best first."""
    criterion = comparison.facts["criterion"]
    factors = dict.fromkeys(str(row["factor"]) for row in comparison.tables["factor_support"])
    columns = [
        TableColumn("model"),
        *(TableColumn(factor_column(factor), factor) for factor in factors),
        TableColumn("method"),
        TableColumn("k"),
        TableColumn("loglik", "log-lik.", ".2f"),
        TableColumn(criterion, criterion_name(criterion), ".2f"),
        TableColumn("delta", "Δ", ".2f"),
        TableColumn("se_delta", "se of Δ", ".2f"),
        WEIGHT,
        TableColumn("status", "checks"),
    ]
    return DisplayTable(comparison.tables["ranking"], columns, _MOST_ROWS)


def shared_labels(comparison: Comparison) -> Labels:
    """The labels of the spec that was fitted. Different specs may mean different things by a name, so they get none."""
    documents = {each.loaded.document.name: each.loaded.document for each in comparison._fitted}
    return documents.popitem()[1].labels if len(documents) == 1 else Labels()


def averaged(comparison: Comparison, labels: Labels | None = None) -> DisplayTable:
    """Estimates, averaged over the models that have them."""
    rows = comparison.tables["averaged"]
    if labels:
        rows = [{**row, "meaning": labels.get(str(next(iter(row.values()))))} for row in rows]
    return DisplayTable(rows, columns_for(rows, WEIGHT, *INTERVAL), _MOST_ROWS)


def differences(comparison: Comparison) -> DisplayTable:
    """A row for each line in which specs differ, with a column for each spec."""
    return DisplayTable(comparison.tables["differences"])


def systems(comparison: Comparison) -> tuple[DisplayTable, list[str]]:
    """A row for each system, with its intervals in a row beneath; and footnotes on the cells that are undefined."""
    tables = comparison.tables
    footnotes: dict[str, int] = {}
    marks = {}
    for row in tables["undefined"]:
        number = footnotes.setdefault(row["reason"], len(footnotes) + 1)
        marks[row["system"], row["quantity"]] = f"[{number}]"
    intervals = {
        (row["system"], row["quantity"]): f"({screen_text(row['lower'], 3)}, {screen_text(row['upper'], 3)})"
        for row in tables["intervals"]
        if not math.isclose(row["lower"], row["upper"], abs_tol=1e-12)
    }
    rows: list[TableRow] = []
    for row in tables["systems"]:
        system = row["system"]
        cells = {short: marks.get((system, name), row[name]) for name, short in _SHORT_NAMES.items()}
        rows.append({"system": system, "from": row["basis"], "per": row["time_unit"]} | cells)
        beneath = {short: intervals.get((system, name), "") for name, short in _SHORT_NAMES.items()}
        if any(beneath.values()):
            rows.append({"system": "", "from": "", "per": "", **beneath})
    notes = [f"[{number}] {reason}" for reason, number in footnotes.items()]
    notes += [f"{row['system']} {row['status']}" for row in tables["systems"] if row["failed"]]
    return DisplayTable(rows), notes
