"""The screen of `analyze`: the JSON's numbers, under headings and with a few words on each."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from modelspec.analysis.findings import LambdaAt
from modelspec.report.display import SCREEN_WIDTH, screen_text, wrapped
from modelspec.report.naming import Names, capitalised, key_to_levels
from modelspec.report.tables import analyses
from modelspec.report.tables.analyses import AnalysisJson, with_meanings

if TYPE_CHECKING:
    from modelspec.build.loaded_spec import LoadedSpec, Picks
    from modelspec.spec.labels import Labels
    from modelspec.workflows.analyze.analyses import Analysis

_MOST_SCENARIOS = 12
MEANINGS = {
    "Growth": {
        "seasonal_lambda": "long-run growth per step, over the cycle of the rates",
        "lambda": "long-run growth per step",
        "damping_ratio": "lambda over the next eigenvalue's size",
        "log_stochastic_growth_rate": "mean log growth per step, as the environment varies",
        "log_stochastic_growth_rate_se": "its standard error",
        "quasi_extinction_risk": "the chance of falling below the threshold by the horizon",
    },
    "Life history": {
        "R0": "offspring in a lifetime",
        "generation_time": "steps for the population to grow by R0",
        "life_expectancy": "steps that a newborn lives",
        "age_at_maturity": "mean age on reaching a class that reproduces",
        "elasticity_survival": "the share of lambda due to survival and growth",
        "elasticity_reproduction": "the share due to reproduction",
    },
    "Equilibrium and stability": {
        "equilibrium_total": "individuals at equilibrium",
        "density_dependence": "0 for none; 1 for a return in one step",
        "return_rate": "what is left of a small departure after a step",
        "return_time": "steps for it to shrink by a factor of e",
        "variance_return_rate": "what is left of a departure in variance",
        "interaction_share": "the share of stationary variance due to interactions",
        "stationary_reactivity": "the mean change in a departure's squared size",
        "worst_reactivity": "the greatest such change",
    },
    "Transients, relative to stable growth": {
        "reactivity": "the most after one step",
        "first_step_attenuation": "the least after one step",
        "max_amplification": "the most at any step",
        "max_attenuation": "the least at any step",
        "inertia_upper": "the most in the long run",
        "inertia_lower": "the least in the long run",
    },
    "Harvest": {
        "msy": "the maximum sustainable yield",
        "msy_rate": "the harvest rate that gives it",
        "msy_stock": "the stock at that rate",
        "unfished_stock": "the stock with no harvest",
        "msy_threshold": "the stock below which it would collapse at that rate",
        "collapse_rate": "the rate above which the stock dies out",
    },
}
_DRIFT = {"growth_rate": "the factor by which abundance grows in a step", "drift": "its logarithm"}
_OF_MARKED = {
    "survival": "the chance of surviving the step after marking",
    "life_expectancy": "steps that an animal lives, counting that of its marking",
}
_OF_DEPARTURES = {
    "seasonal_lambda": "what is left of a departure after a step, over the cycle of the rates",
    "lambda": "the largest eigenvalue of B, in size",
}


def analysis_lines(analysis: Analysis, found: AnalysisJson, labels: Labels) -> Iterator[str]:
    """The lines of the screen. `found` is the analysis's `to_dict()`."""
    yield from _heading(found, labels)
    yield from _measures(analysis, found)
    yield from _undefined(found)
    names = Names(labels, analysis._model)
    for title, table in analyses.details(found):
        explained = with_meanings(table, names)
        yield from ("", title, *explained.lines_with_meanings())
        if not explained.shows_meanings:
            yield from key_to_levels(labels, analyses.axes_listed(table, found))


def scenario_lines(loaded: LoadedSpec, analysis: Analysis, picks: Picks) -> Iterator[str]:
    """A table of all the variants of a small grid that has no data, and so can only be analysed."""
    variants = loaded.variants(picks)
    if analysis._model.observations or not 1 < len(variants) <= _MOST_SCENARIOS:
        return
    from modelspec.report.context import ReportContext
    from modelspec.report.tables import population

    context = ReportContext(loaded, analysis._variant, among=variants, detail=0)
    context.model = analysis._model
    context.findings = analysis._found
    if table := population.scenarios(context):
        yield from ("", "All the scenarios; --variant gives another in full", *table.lines(SCREEN_WIDTH))


def _heading(found: AnalysisJson, labels: Labels) -> Iterator[str]:
    levels = ", ".join(f"{factor} = {level}" for factor, level in found["levels"].items())
    variant = f", variant {found['variant']} ({levels})" if levels else ""
    length = f"{found['every']} {found['step']}s" if found["every"] > 1 else f"a {found['step']}"
    step = f"; a step is {length}" if found["step"] else ""
    classes = "class" if found["classes"] == 1 else "classes"
    yield f"{found['spec']}{variant}: {found['classes']:,} {classes}{step}."
    if labelled := [words for level in found["levels"].items() if (words := labels.get_level(*level))]:
        yield from wrapped(capitalised("; ".join(labelled)) + ".")
    if solved := found.get("solved"):
        yield f"{solved['parameter']} = {solved['value']:.8g} gives {solved['for']}."
    for key, words in (
        ("lambda_at", "Lambda is at {}."),
        ("lambda_of", "The measures are those of {}, where it is highest."),
        ("environment", "The {}."),
        ("cycle_steps", "They follow a cycle of {:,} steps."),
        ("seasonal_lambda_of", "Growth over the cycle is highest in {}."),
        ("left_out", "For speed, this leaves out {}."),
        ("stochastic_over", "Stochastic growth is over {}."),
        ("quasi_extinction_over", "The risk of quasi-extinction is under {}."),
    ):
        if found.get(key) not in (None, LambdaAt.ANY_DENSITY):
            yield words.format(found[key])
    if found["intervals"]:
        yield f"Intervals are 95%, over {found['fit_draws']:,} draws of a fit by {found['fit_method']}."


def _measures(analysis: Analysis, found: AnalysisJson) -> Iterator[str]:
    """The measures that are defined, in sections, each with its meaning."""
    linear = found.get("lambda_at") == LambdaAt.ANY_DENSITY
    defined = [name for name in analysis.measures if found[name] is not None]
    if linear and "density_dependence" in defined:
        defined.remove("density_dependence")
    explained = {name for meanings in MEANINGS.values() for name in meanings} | _DRIFT.keys()
    sections = MEANINGS | {"Other measures": {name: "" for name in defined if name not in explained}}
    if "seasonal_lambda" in found:
        sections["Growth"] = sections["Growth"] | {"lambda": "what it would be with the cycle averaged away"}
    if analysis._model.states_are_logs:  # lambda is then no growth rate
        sections = {"Return to equilibrium" if title == "Growth" else title: each for title, each in sections.items()}
        sections["Return to equilibrium"] = MEANINGS["Growth"] | _OF_DEPARTURES
        of_drift = _DRIFT if "growth_rate" in defined else {"drift": "what a step adds to the state"}
        sections = {"Growth": of_drift} | sections
    if "survivorship" in found:
        sections = {"Marked animals": _OF_MARKED}
    values = {name: _with_interval(found, name) for name in defined}
    name_width = max(map(len, values), default=0)
    value_width = max(map(len, values.values()), default=0)
    for title, meanings in sections.items():
        if names := [name for name in meanings if name in values]:
            lines = (f"  {n:<{name_width}}  {values[n]:<{value_width}}  {meanings[n]}".rstrip() for n in names)
            yield from ("", title, *lines)


def _undefined(found: AnalysisJson) -> Iterator[str]:
    """The measures that are undefined, gathered by their reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in found["undefined"].items():
        if found.get(name) is None:
            by_reason.setdefault(reason, []).append(name)
    if by_reason:
        yield from ("", "Undefined")
    for reason, names in by_reason.items():
        yield textwrap.fill(f"{', '.join(names)}: {reason}.", 100, initial_indent="  ", subsequent_indent="    ")


def _with_interval(found: AnalysisJson, name: str) -> str:
    value = screen_text(found[name], 7 if name in ("lambda", "seasonal_lambda") else 5)
    interval = (found["intervals"] or {}).get(name)
    if not interval or math.isclose(interval["lower"], interval["upper"], abs_tol=1e-12):
        return value
    return f"{value} ({screen_text(interval['lower'])} to {screen_text(interval['upper'])})"
