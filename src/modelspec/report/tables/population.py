"""The tables of a report's section on the population."""

from __future__ import annotations

import math

from modelspec.analysis.findings import LambdaAt
from modelspec.report.analysis_screen import MEANINGS, TRANSIENTS
from modelspec.report.context import ReportContext
from modelspec.report.display import DisplayTable, TableColumn, columns_for
from modelspec.report.naming import variant_words

_NAMES = {
    "growth_rate": "growth rate",
    "seasonal_lambda": "growth rate, over the cycle",
    "lambda": "growth rate, λ",
    "R0": "net reproductive rate, R₀",
    "msy": "maximum sustainable yield",
}
_OF_MEAN_RATES = {"lambda": "λ of the mean rates"}
_OF_OPEN = {
    "lambda": "λ, if nothing arrived from outside",
    "seasonal_lambda": "growth over the cycle, if nothing arrived",
}
_ABOUT_EQUILIBRIUM = {"lambda": "λ at the equilibrium", "seasonal_lambda": "growth over the cycle, at equilibrium"}
_OF_DEPARTURES = {"lambda": "largest eigenvalue of B, λ", "seasonal_lambda": "the same, over the cycle"}
_GROWTH = ("growth_rate", "seasonal_lambda", "lambda")
_LEADING = (*_GROWTH, "R0", "generation_time", "return_time", "msy", "msy_rate", "msy_stock", "collapse_rate")
_COMPARED = (*_GROWTH, "R0", "generation_time", "equilibrium_total", "msy", "msy_rate")
_IN_STEPS = ("generation_time", "life_expectancy", "age_at_maturity", "return_time")


def measures(context: ReportContext) -> DisplayTable:
    """The measures that are defined, with their units, and with the population's growth first."""
    clock = context.model.clock
    found = context.findings.measures
    step = clock.unit if clock.unit and clock.every == 1 else "step"
    units = dict.fromkeys(_IN_STEPS, f"{step}s") | dict.fromkeys([*_GROWTH, "drift", "msy"], f"per {step}")
    names = _NAMES | (_OF_MEAN_RATES if "seasonal_lambda" in found else {})
    if context.findings.facts["open"] and context.model.has_kernel:
        names |= _OF_OPEN
    elif LambdaAt.of_fact(context.findings.facts.get("lambda_at", "")) is LambdaAt.EQUILIBRIUM:
        names |= _ABOUT_EQUILIBRIUM
    meanings = {name: words for section in MEANINGS.values() for name, words in section.items() if name not in _GROWTH}
    meanings |= {
        name: f"of any starting structure, {words}, over stable growth" for name, words in MEANINGS[TRANSIENTS].items()
    }
    order = dict.fromkeys([*_LEADING, *found])
    if context.model.states_are_logs:
        names |= _OF_DEPARTURES
        order = dict.fromkeys(["growth_rate", "lambda", *order])
    rows = [
        {
            "measure": names.get(name, name.replace("_", " ").replace("msy", "MSY")),
            "value": float(found[name]),
            "unit": units.get(name, ""),
            "meaning": meanings.get(name),
        }
        for name in order
        if math.isfinite(found.get(name, math.nan))
    ]
    return DisplayTable(rows)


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
    tables = context.findings.tables
    every = tables.get("seasonal_parameters", tables.get("parameters", []))
    rows = [
        row | {"meaning": context.names.labelled(row["parameter"])} for row in every if abs(row["elasticity"]) > 1e-12
    ]
    return DisplayTable(sorted(rows, key=lambda row: -abs(row["elasticity"])), most=12)


def seasons(context: ReportContext) -> DisplayTable:
    """Growth and elasticities in each season of the cycle, if there is one."""
    rows = context.findings.tables.get("seasons", [])
    return DisplayTable([{name.replace("_", " of "): value for name, value in row.items()} for row in rows], most=24)
