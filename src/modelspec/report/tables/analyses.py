"""The tables of `analyze`, made from the analysis's JSON so that the two cannot disagree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.report.display import DisplayTable, TableColumn, columns_for, screen_text
from modelspec.report.tables.columns import INTERVAL

if TYPE_CHECKING:
    from modelspec.report.naming import Names
    from modelspec.workflows.analyze.analyses import Analysis

Rows = list[dict[str, Any]]
AnalysisJson = dict[str, Any]  # its keys depend on the model; docs/reference/analysis.md lists them

_MOST_ROWS = 20
_MOST_RANGES = 12
_MOST_IN_MATRIX = 8  # classes
_SHORT = {
    "stable_distribution": "stable share",
    "reproductive_value": "repro. value",
    "life_expectancy": "life exp.",
    "age_at_maturity": "steps to maturity",
    "elasticity_survival": "elast. survival",
    "elasticity_reproduction": "elast. repro.",
    "ltre_contribution": "LTRE",
}


def measures(analysis: Analysis, found: AnalysisJson) -> DisplayTable:
    """A row for each measure, with its interval, or the reason why it is undefined."""
    intervals = found["intervals"] or {}
    rows = [
        {"measure": name, "value": float(value), **intervals.get(name, {}), "reason": found["undefined"].get(name)}
        for name, value in analysis.measures.items()
    ]
    columns = [TableColumn("measure"), TableColumn("value"), *INTERVAL, TableColumn("reason", "undefined because")]
    return DisplayTable(rows, columns)


def transitions(found: AnalysisJson) -> DisplayTable:
    """Each transition's effect on lambda."""
    return DisplayTable(found.get("transitions", []), most=_MOST_ROWS)


def details(found: AnalysisJson) -> list[tuple[str, DisplayTable]]:
    """Every table that this analysis has, besides that of its measures, with its title."""
    return [(title, DisplayTable(rows, most=_MOST_ROWS)) for title, rows in _titled_rows(found) if rows]


def with_meanings(table: DisplayTable, names: Names) -> DisplayTable:
    """One of `details`, with the spec's words for what its first column names: a quantity, or a label of an axis."""
    rows = []
    for row in table.rows:
        key, name = next(iter(row.items()))
        is_quantity = key in ("parameter", "transition")
        rows.append({**row, "meaning": names.labelled(str(name)) if is_quantity else names.of_any_label(str(name))})
    return DisplayTable(rows, columns_for(rows), table.most)


def axes_listed(table: DisplayTable, found: AnalysisJson) -> dict[str, list[str]]:
    """The short axes whose labels the first column of one of `details` lists, each with those labels."""
    key = next(iter(table.rows[0]))
    is_by_class = key == "class" and found["classes"] <= _MOST_ROWS
    return {
        axis: [screen_text(label) for label in labels]
        for axis, labels in found["axes"].items()
        if (is_by_class or axis == key) and len(labels) <= _MOST_ROWS
    }


def _titled_rows(found: AnalysisJson) -> Iterator[tuple[str, Rows]]:
    yield "By season: growth per step, and the elasticities of the whole cycle's growth", _by_season(found)
    yield "Effects on seasonal_lambda, by parameter", _by_effect(found.get("seasonal_parameters", []))
    if found["classes"] <= _MOST_ROWS:
        yield "By class", _by_class(found, found["states"]) if found["by_class"] else []
    else:
        yield "States with no axis", _by_class(found, [state for state, axes in found["states"].items() if not axes])
        yield from ((f"By {axis}", _along(found, axis)) for axis in found["by_axis"])
    shown = ("group", "lambda", "damping_ratio", "R0", "life_expectancy")
    yield "Separate populations", [{key: row.get(key) for key in shown} for row in found.get("groups", [])]
    yield "Marked animals, by their rates and first class", found.get("marked_groups", [])
    yield "Survivorship from marking", found.get("survivorship", [])
    if "interactions" in found["matrices"]:
        labels = found["class_labels"]
        matrix = found["matrices"]["interactions"]
        rows = [{"effect on": label} | dict(zip(labels, row)) for label, row in zip(labels, matrix)]
        yield "The matrix B: each column's effect on each row", rows if 1 < len(labels) <= 10 else []
    if 1 < len(elasticities := found["matrices"].get("elasticity", [])) <= _MOST_IN_MATRIX:
        labels = found["class_labels"]
        rows = [{"to class": label} | dict(zip(labels, row)) for label, row in zip(labels, elasticities)]
        yield "Elasticities of lambda to each entry of the matrix, from columns to rows", rows
    yield "Effects on lambda, by transition", found.get("transitions", [])
    yield "Effects on lambda, by parameter", _by_effect(found.get("parameters", []))
    if ltre := found.get("ltre"):
        yield f"LTRE against variant {ltre['reference']}", [{k: v for k, v in ltre.items() if k != "reference"}]
    yield "Equilibria under harvest", _thinned(found.get("harvest", []), first=True)
    threshold = screen_text(found.get("quasi_extinction_threshold"))
    yield f"The chance of having fallen below {threshold}", _thinned(found.get("quasi_extinction", []))


def _by_effect(parameters: Rows) -> Rows:
    """The parameters that have an effect, the greatest elasticity first."""
    rows = [row for row in parameters if row["value"] and row["sensitivity"] != 0]
    return sorted(rows, key=lambda row: -abs(row["elasticity"] or 0))


def _by_season(found: AnalysisJson) -> Rows:
    """A row for each season, with a column for each transition if there are few."""
    rows = {
        row["season"]: {_short_name(name): value for name, value in row.items() if value is not None}
        for row in found.get("seasons", [])
    }
    transitions = found.get("seasonal_transitions", [])
    for row in transitions if len(transitions) <= 4 * len(rows) else ():
        rows[row["season"]][f"elast. {row['transition']}"] = row["elasticity"]
    return list(rows.values())


def _thinned(rows: Rows, first: bool = False) -> Rows:
    """About a dozen rows, counted from the first or from the last."""
    stride = math.ceil(len(rows) / _MOST_RANGES) or 1
    return rows[0 if first else (len(rows) - 1) % stride :: stride] if rows else []


def _by_class(found: AnalysisJson, states: Iterable[str]) -> Rows:
    """A row for each class of the given states."""
    rows = []
    for state in states:
        axes = found["states"][state]
        columns = {
            _short_name(name): np.ravel(by_state[state]).tolist() for name, by_state in found["by_class"].items()
        }
        columns.pop("sensitivity", None)
        prefix = [state] if len(found["states"]) > 1 or not axes else []
        for i, labels in enumerate(itertools.product(*(found["axes"][axis] for axis in axes))):
            name = " ".join([*prefix, *map(screen_text, labels)])
            rows.append({"class": name} | {column: values[i] for column, values in columns.items()})
    return rows


def _short_name(name: str) -> str:
    return _SHORT.get(name, name.replace("long_run_effect[", "effect of ").removesuffix("]"))


def _along(found: AnalysisJson, axis: str) -> Rows:
    """Totals by label; along a long axis, by ranges of labels."""
    labels = [screen_text(label) for label in found["axes"][axis]]
    columns = {name: values for name, values in found["by_axis"][axis].items() if any(values)}
    stride = 1 if len(labels) <= _MOST_ROWS else math.ceil(len(labels) / _MOST_RANGES)
    rows = []
    for start in range(0, len(labels) if columns else 0, stride):
        within = slice(start, start + stride)
        ends = dict.fromkeys([labels[within][0], labels[within][-1]])
        totals = {_short_name(name): None if None in v[within] else sum(v[within]) for name, v in columns.items()}
        rows.append({axis: " to ".join(ends)} | totals)
    return rows
