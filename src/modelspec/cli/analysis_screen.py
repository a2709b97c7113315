"""The screen of `analyze`: the JSON's numbers, under headings and with a few words on each."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from modelspec.cli import screen

Rows = list[dict[str, Any]]
Found = dict[str, Any]

_MOST_ROWS, _MOST_RANGES = 20, 12
_MEANINGS = {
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
_OF_DEPARTURES = {
    "seasonal_lambda": "what is left of a departure after a step, over the cycle of the rates",
    "lambda": "the largest eigenvalue of B, in size",
}
_SHORT = {
    "stable_distribution": "stable share",
    "reproductive_value": "repro. value",
    "life_expectancy": "life exp.",
    "age_at_maturity": "steps to maturity",
    "elasticity_survival": "elast. survival",
    "elasticity_reproduction": "elast. repro.",
    "ltre_contribution": "LTRE",
}


def show_analysis(found: Found, measures: Sequence[str]) -> None:
    screen.say(*_heading(found))
    _show_measures(found, measures)
    _show_undefined(found)
    for title, rows in _tables(found):
        if rows:
            screen.say("", title)
            screen.table(rows[:_MOST_ROWS])
            if len(rows) > _MOST_ROWS:
                screen.say(f"... and {len(rows) - _MOST_ROWS:,} more, which --json gives.")


def _heading(found: Found) -> Iterator[str]:
    levels = ", ".join(f"{factor} = {level}" for factor, level in found["levels"].items())
    variant = f", variant {found['variant']} ({levels})" if levels else ""
    length = f"{found['every']} {found['step']}s" if found["every"] > 1 else f"a {found['step']}"
    step = f"; a step is {length}" if found["step"] else ""
    yield f"{found['spec']}{variant}: {found['classes']:,} class{'es' * (found['classes'] != 1)}{step}."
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
    ):
        if found.get(key) not in (None, "any density"):
            yield words.format(found[key])
    if found["intervals"]:
        yield f"Intervals are 95%, over {found['fit_draws']:,} draws of a fit by {found['fit_method']}."


def _show_measures(found: Found, measures: Sequence[str]) -> None:
    linear = found.get("lambda_at") == "any density"
    defined = [name for name in measures if found[name] is not None and not (linear and name == "density_dependence")]
    explained = {name for meanings in _MEANINGS.values() for name in meanings} | _DRIFT.keys()
    sections = _MEANINGS | {"Other measures": {name: "" for name in defined if name not in explained}}
    if "seasonal_lambda" in found:
        sections["Growth"] = sections["Growth"] | {"lambda": "what it would be with the cycle averaged away"}
    if found["engine"] == "mar":  # lambda is then no growth rate
        sections = {"Return to equilibrium" if title == "Growth" else title: each for title, each in sections.items()}
        sections["Return to equilibrium"] = _MEANINGS["Growth"] | _OF_DEPARTURES
        sections = {"Growth": _DRIFT} | sections
    values = {name: _with_interval(found, name) for name in defined}
    name_width, value_width = (max(map(len, column), default=0) for column in (values, values.values()))
    for title, meanings in sections.items():
        if names := [name for name in meanings if name in values]:
            lines = (f"  {n:<{name_width}}  {values[n]:<{value_width}}  {meanings[n]}".rstrip() for n in names)
            screen.say("", title, *lines)


def _show_undefined(found: Found) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in found["undefined"].items():
        if found.get(name) is None:
            by_reason.setdefault(reason, []).append(name)
    if by_reason:
        screen.say("", "Undefined")
    for reason, names in by_reason.items():
        screen.say(textwrap.fill(f"{', '.join(names)}: {reason}.", 100, initial_indent="  ", subsequent_indent="    "))


def _with_interval(found: Found, name: str) -> str:
    value = screen.shown(found[name], 7 if name in ("lambda", "seasonal_lambda") else 5)
    interval = (found["intervals"] or {}).get(name)
    if not interval or math.isclose(interval["lower"], interval["upper"], abs_tol=1e-12):
        return value
    return f"{value} ({screen.shown(interval['lower'])} to {screen.shown(interval['upper'])})"


def _tables(found: Found) -> Iterator[tuple[str, Rows]]:
    yield "By season: growth per step, and the elasticities of the whole cycle's growth", _by_season(found)
    yield "Effects on seasonal_lambda, by parameter", _by_effect(found.get("seasonal_parameters", []))
    if found["classes"] <= _MOST_ROWS:
        yield "By class", _by_class(found, found["states"]) if found["by_class"] else []
    else:
        yield "States with no axis", _by_class(found, [state for state, axes in found["states"].items() if not axes])
        yield from ((f"By {axis}", _along(found, axis)) for axis in found["by_axis"])
    shown = ("group", "lambda", "damping_ratio", "R0", "life_expectancy")
    yield "Separate populations", [{key: row.get(key) for key in shown} for row in found.get("groups", [])]
    if "interactions" in found["matrices"]:
        labels, matrix = found["class_labels"], found["matrices"]["interactions"]
        rows = [{"effect on": label} | dict(zip(labels, row)) for label, row in zip(labels, matrix)]
        yield "The matrix B: each column's effect on each row", rows if 1 < len(labels) <= 10 else []
    yield "Effects on lambda, by transition", found.get("transitions", [])
    yield "Effects on lambda, by parameter", _by_effect(found.get("parameters", []))
    if ltre := found.get("ltre"):
        yield f"LTRE against variant {ltre['reference']}", [{k: v for k, v in ltre.items() if k != "reference"}]
    yield "Equilibria under harvest", _thinned(found.get("harvest", []), first=True)
    threshold = screen.shown(found.get("quasi_extinction_threshold"))
    yield f"The chance of having fallen below {threshold}", _thinned(found.get("quasi_extinction", []))


def _by_effect(parameters: Rows) -> Rows:
    """Those that have an effect, the greatest elasticity first."""
    rows = [row for row in parameters if row["value"] and row["sensitivity"] != 0]
    return sorted(rows, key=lambda row: -abs(row["elasticity"] or 0))


def _by_season(found: Found) -> Rows:
    """With a column for each transition, if there are few."""
    rows = {
        row["season"]: {_title(name): value for name, value in row.items() if value is not None}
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


def _by_class(found: Found, states: Iterable[str]) -> Rows:
    import numpy as np

    rows = []
    for state in states:
        axes = found["states"][state]
        columns = {_title(name): np.ravel(by_state[state]).tolist() for name, by_state in found["by_class"].items()}
        columns.pop("sensitivity", None)
        prefix = [state] * (len(found["states"]) > 1 or not axes)
        for i, labels in enumerate(itertools.product(*(found["axes"][axis] for axis in axes))):
            name = " ".join([*prefix, *map(screen.shown, labels)])
            rows.append({"class": name} | {column: values[i] for column, values in columns.items()})
    return rows


def _title(name: str) -> str:
    return _SHORT.get(name, name.replace("long_run_effect[", "effect of ").removesuffix("]"))


def _along(found: Found, axis: str) -> Rows:
    """Totals by label; along a long axis, by ranges of labels."""
    labels, columns = [screen.shown(label) for label in found["axes"][axis]], found["by_axis"][axis]
    columns = {name: values for name, values in columns.items() if any(values)}
    stride = 1 if len(labels) <= _MOST_ROWS else math.ceil(len(labels) / _MOST_RANGES)
    rows = []
    for start in range(0, len(labels) if columns else 0, stride):
        within = slice(start, start + stride)
        ends = dict.fromkeys([labels[within][0], labels[within][-1]])
        totals = {_title(name): None if None in v[within] else sum(v[within]) for name, v in columns.items()}
        rows.append({axis: " to ".join(ends)} | totals)
    return rows
