"""The tables of a report's section on the population."""

from __future__ import annotations

import math

from modelspec.report.analysis_screen import MEANINGS
from modelspec.report.context import ReportContext
from modelspec.report.display import DisplayTable, TableColumn, columns_for
from modelspec.report.findings.growth import growth_measure, step_name
from modelspec.report.naming import variant_words

_NAMES = {
    "growth_rate": "growth rate",
    "seasonal_lambda": "growth rate, over the cycle",
    "lambda": "growth rate, λ",
    "R0": "net reproductive rate, R₀",
    "msy": "maximum sustainable yield",
}
_OF_MEAN_RATES = {"lambda": "λ of the mean rates"}
_OF_DEPARTURES = {"lambda": "largest eigenvalue of B, λ", "seasonal_lambda": "the same, over the cycle"}
_GROWTH = ("growth_rate", "seasonal_lambda", "lambda")
_FROM_LAMBDA = (
    *("seasonal_lambda", "lambda", "R0", "generation_time", "damping_ratio", "age_at_maturity"),
    *("elasticity_survival", "elasticity_reproduction"),
)
_OTHERS = (
    *("life_expectancy", "equilibrium_total", "return_time", "interaction_share"),
    *("msy", "msy_rate", "msy_stock", "unfished_stock", "msy_threshold", "collapse_rate"),
)
_COMPARED = (*_GROWTH, "R0", "generation_time", "equilibrium_total", "msy", "msy_rate")
_IN_STEPS = ("generation_time", "life_expectancy", "age_at_maturity", "return_time")


def measures(context: ReportContext) -> DisplayTable:
    """The chief measures that are defined, with their units. `analyze` has the rest.

    Those that follow from lambda are left out where lambda is not the growth of the population, as they would mislead.
    """
    found = context.findings.measures
    step = step_name(context.model)
    units = dict.fromkeys(_IN_STEPS, f"{step}s") | dict.fromkeys([*_GROWTH, "msy"], f"per {step}")
    names = _NAMES | (_OF_MEAN_RATES if "seasonal_lambda" in found else {})
    meanings = {name: words for section in MEANINGS.values() for name, words in section.items() if name not in _GROWTH}
    meanings["return_time"] = "steps for a small departure from equilibrium to shrink by a factor of e"
    shown = ["growth_rate", *(_FROM_LAMBDA if lambda_is_growth(context) else ()), *_OTHERS]
    rows = [
        {
            "measure": names.get(name, name.replace("_", " ").replace("msy", "MSY")),
            "value": float(found[name]),
            "unit": units.get(name, ""),
            "meaning": meanings.get(name),
        }
        for name in shown
        if math.isfinite(found.get(name, math.nan)) and (name != "return_time" or found[name] > 0)
    ]
    return DisplayTable(rows)


def lambda_is_growth(context: ReportContext) -> bool:
    return growth_measure(context.findings) in ("lambda", "seasonal_lambda") and not context.model.states_are_logs


def scenarios(context: ReportContext) -> DisplayTable:
    """The chief measures of each variant of a grid that is only analysed."""
    labels = context.loaded.document.labels
    shown = {name: _NAMES.get(name, name.replace("_", " ")) for name in _COMPARED}
    if context.model.states_are_logs:
        shown |= _OF_DEPARTURES
    rows = [
        {
            "variant": each.variant.number,
            "name": each.variant.name,
            "scenario": variant_words(labels, each.variant.levels),
            **{name: float(each.findings.measures.get(name, math.nan)) for name in shown},
        }
        for each in context.scenarios
    ]
    return DisplayTable(rows, columns_for(rows, *map(TableColumn, shown, shown.values())))


def elasticities(context: ReportContext) -> DisplayTable:
    """The growth rate's elasticity to each parameter, largest first. Where rates cycle, it is that of the cycle."""
    tables = context.findings.tables if lambda_is_growth(context) else {}
    every = tables.get("seasonal_parameters", tables.get("parameters", []))
    rows = sorted((row for row in every if abs(row["elasticity"]) > 1e-12), key=lambda row: -abs(row["elasticity"]))
    return DisplayTable([{**row, "meaning": context.names.labelled(row["parameter"])} for row in rows], most=12)


def seasons(context: ReportContext) -> DisplayTable:
    """Growth and elasticities in each season of the cycle, if there is one."""
    rows = context.findings.tables.get("seasons", [])
    return DisplayTable([{name.replace("_", " of "): value for name, value in row.items()} for row in rows], most=24)
