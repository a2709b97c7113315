"""What a model's rates imply in the long run: growth, the classes that it rests on, stability and yield."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from modelspec.analysis.findings import Findings, LambdaAt, joined
from modelspec.equations.point import Point
from modelspec.equations.state_scale import StateScale, state_scale
from modelspec.graph.nodes import cells, in_order
from modelspec.inference.optimisation.gaussian import Z95
from modelspec.model.parts import Model
from modelspec.report.context import ReportContext
from modelspec.report.display import typeset
from modelspec.report.findings.extrapolation import of_extrapolation
from modelspec.report.findings.statements import Estimated, Statement, change_words, rough
from modelspec.report.findings.trend import observed_periods
from modelspec.report.naming import capitalised, variant_words
from modelspec.results.intervals import at_draws, intervals_of, warnings_of_unestimated
from modelspec.workflows.analyze.analyses import arbitrary_starts

_WHERE_LAMBDA_IS_GROWTH = (LambdaAt.ANY_DENSITY, LambdaAt.STABLE_STRUCTURE, LambdaAt.LOW_DENSITY)  # with no caveat
_DRAWS = 200
_DRAWS_OF_CYCLES = 80
_LARGE = 1_000  # classes; beyond this, each draw would cost a good part of a second
_SMALL = 50  # classes
_MOST_LISTED = 8
_STEADY = 5e-4


def step_name(model: Model) -> str:
    clock = model.clock
    return clock.unit if clock.unit and clock.every == 1 else "step"


def growth_measure(found: Findings) -> str | None:
    """The measure that is the growth of the population itself, if there is one. Lambda is not always that."""
    name = next((name for name in ("growth_rate", "seasonal_lambda", "lambda") if name in found.measures), "lambda")
    is_growth = found.facts.get("lambda_at") in _WHERE_LAMBDA_IS_GROWTH and not found.facts["open"]
    return name if math.isfinite(found.measures.get(name, math.nan)) and (is_growth or name == "growth_rate") else None


def is_large(model: Model) -> bool:
    return sum(cells(state.axes) for state in model.states) > _LARGE


def _linearised(context: ReportContext, value: float) -> Estimated:
    """Lambda with its interval by the delta method, which takes its log for linear in the parameters."""
    assert context.fit
    estimate = context.fit.estimate
    slopes = {row["parameter"]: row["sensitivity"] for row in context.findings.tables.get("parameters", [])}
    predicted = set(in_order(state.predicted for state in context.model.states))
    needed = [name for unknown in context.model.unknowns if unknown.variable in predicted for name in unknown.names]
    if not slopes.keys() >= set(needed):
        return Estimated(value)
    spread = np.std(estimate.flat_draws @ [slopes.get(name, 0) for name in estimate.names]) / value
    return Estimated(value, value * math.exp(-Z95 * spread), value * math.exp(Z95 * spread))


def _with_interval(context: ReportContext, measure: str) -> Estimated:
    """A measure at the estimates; with a fit, with its interval over the draws, unless many leave it undefined."""
    value = context.findings.measures[measure]
    if not context.fit or not context.fit.estimate.names:
        return Estimated(value)
    analyzer = context.analyzer
    if is_large(context.model):
        return _linearised(context, value) if measure == "lambda" else Estimated(value)

    def measured(point: Point) -> dict[str, float]:
        return {measure: analyzer.growth_rate(point)} if measure == "lambda" else analyzer.analyse(point, 0).measures

    count = _DRAWS_OF_CYCLES if measure == "seasonal_lambda" else _DRAWS
    samples = at_draws(context.model, context.fit.estimate, count, measured)
    interval = intervals_of({measure: value}, samples).get(measure)
    if not interval or interval["share_defined"] < 0.975 or math.isclose(interval["lower"], interval["upper"]):
        return Estimated(value)
    return Estimated(value, interval["lower"], interval["upper"])


def _growth_words(context: ReportContext, measure: str, factor: Estimated) -> str:
    """A clause such as `the population declines by 5.5% a year in the long run (λ = 0.945)`."""
    found = context.findings
    group = found.facts.get(f"{measure}_of")
    who = f"the fastest-growing group, {group}," if group else "the population"
    if measure == "growth_rate" and context.model.states[0].axes:
        who = "the fastest-growing population"
    trend = change_words(factor, "grows", "declines", f"a {step_name(context.model)}")
    if abs(factor.value - 1) < _STEADY and not factor.has_interval:
        trend = "is steady"
    when = "when rare" if found.facts.get("lambda_at") == LambdaAt.LOW_DENSITY else "in the long run"
    when += ", over the cycle of its rates" if measure == "seasonal_lambda" else ""
    return f"{who} {trend} {when} ({'λ =' if measure == 'lambda' else 'a factor of'} {typeset(factor.value)})"


def _where(context: ReportContext) -> str:
    where = "At the fitted rates" if context.fit else "At the values in the spec"
    is_averaged = context.analyzer.step.varying and "seasonal_lambda" not in context.findings.measures
    return f"{where}, in the mean environment" if is_averaged else where


def _of_growth(context: ReportContext, measure: str) -> Iterator[Statement]:
    factor = _with_interval(context, measure)
    text = f"{_where(context)}, {_growth_words(context, measure, factor)}."
    if context.fit and observed_periods(context.model):
        text = f"Projected onwards {text[0].lower()}{text[1:]}"
    if factor.has_interval and not factor.excludes(1):
        text = f"The data do not settle whether the population grows or declines in the long run. {text}"
    yield Statement(text)
    if factor.has_interval and is_large(context.model):
        yield Statement("That interval is a linear approximation.")
    yield from of_extrapolation(context)


def _of_scenarios(context: ReportContext) -> Iterator[Statement]:
    """The growth of every variant of a grid that is only analysed."""
    labels = context.loaded.document.labels
    rates = {each.variant.number: (each, growth_measure(each.findings)) for each in context.scenarios}
    growing = [(each, name, each.findings.measures[name]) for each, name in rates.values() if name]
    rising = sum(value > 1 for _, _, value in growing)
    outcome = f"grows in {rising:,} of" if rising < len(growing) else "grows in all"
    opening = f"At the values in the spec, the population {outcome if rising else 'grows in none of'} {len(growing):,}"
    opening += " scenarios" + (". The lowest and the highest:" if len(growing) > _MOST_LISTED else ":")
    if len(growing) > _MOST_LISTED:
        growing = [choose(growing, key=lambda each: each[2]) for choose in (min, max)]
    items = [
        f"{variant_words(labels, each.variant.levels)}: {_growth_words(each, name, Estimated(value))}"
        for each, name, value in growing
    ]
    yield Statement(opening, items)


def _of_elasticities(context: ReportContext) -> Iterator[Statement]:
    """What growth responds to most, in a model of a few classes."""
    found = context.findings
    survival = found.by_class.get("elasticity_survival")
    births = found.measures.get("elasticity_reproduction", math.nan)
    if survival is None or not math.isfinite(births) or "groups" in found.tables or "seasonal_lambda" in found.measures:
        return
    text = (
        f"survival and growth account for {1 - births:.0%} of the elasticity of λ, and reproduction for {births:.0%}."
    )
    if 1 < len(survival) <= _SMALL and np.isfinite(survival).all() and not context.analyzer.layout.continuous:
        leading = [
            f"{context.class_names[i]} ({survival[i]:.0%})" for i in np.argsort(-survival)[:3] if survival[i] > 0
        ]
        text += (
            f" A proportional gain in survival would do most for λ among {joined(leading, 'and')}." if leading else ""
        )
    yield Statement(f"In {context.variant}, {text}" if context.scenarios else capitalised(text))


def _of_yield(context: ReportContext) -> Iterator[Statement]:
    measures = context.findings.measures
    harvest = context.model.spec.harvest
    if harvest and math.isfinite(measures.get("msy", math.nan)):
        names = context.names
        unsure = " Both are uncertain; `analyze --fit` gives their intervals." if context.fit else ""
        text = f"{_where(context)}, the largest sustainable yield is {rough(measures['msy'])}"
        text += f" a {step_name(context.model)}, measured as {names.in_prose(harvest.catch)}. It is taken when"
        yield Statement(f"{text} {names.in_prose(harvest.rate)} is {rough(measures['msy_rate'])}.{unsure}")


def rests_on_guesses(context: ReportContext) -> list[str]:
    """Warnings that the analysis depends on what nothing determines: a diffuse start, or an unestimated parameter."""
    analyzer = context.analyzer
    found = [] if analyzer.step.linear else arbitrary_starts(context.model, context.point)
    if context.fit:
        estimate = context.fit.estimate
        found += warnings_of_unestimated(context.model, estimate, lambda point: analyzer.analyse(point, 0).measures)
    return found


def of_long_run(context: ReportContext) -> list[Statement]:
    """Growth and yield. Growth is put into words only where a measure is that of the population itself."""
    if context.failed or not context.model.visible_states or rests_on_guesses(context):
        return []
    if context.model.states_are_logs and state_scale(context.model) is not StateScale.LOG:
        return list(_of_yield(context))
    found: list[Statement] = []
    measure = growth_measure(context.findings)
    if any(growth_measure(each.findings) for each in context.scenarios):
        found += _of_scenarios(context)
    elif measure:
        found += _of_growth(context, measure)
    return [*found, *(_of_elasticities(context) if measure else ()), *_of_yield(context)]


def of_pace(context: ReportContext) -> list[Statement]:
    """A sentence on the length of a generation, and on the speed of a return to equilibrium."""
    measures = {} if rests_on_guesses(context) else context.findings.measures
    step = step_name(context.model)
    parts = []
    if math.isfinite(measures.get("generation_time", math.nan)) and growth_measure(context.findings):
        parts.append(f"a generation takes {rough(measures['generation_time'])} {step}s")
    if 0 < measures.get("return_time", math.nan) < math.inf and measures.get("equilibrium_total") != 0:
        halving = rough(math.log(2) * measures["return_time"])
        parts.append(f"a small departure from equilibrium halves in about {halving} {step}s")
    return [Statement(f"{_where(context)}, {'; '.join(parts)}.")] if parts else []
