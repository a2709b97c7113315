"""What rates that vary add to an analysis: growth over their cycle, elasticities by season, and a warning of any trend.

The elasticities of the whole cycle's growth to one step's transitions sum to 1. A season of several steps, such as a
month of weeks, is given their mean.
"""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from modelspec.analysis.equilibria.cycle import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.analysis.growth import perturbation
from modelspec.analysis.growth.drift import drift
from modelspec.analysis.growth.orbits import FrequencyOrbit, NoGrowthRate, Orbit, Regime, geometric_mean, orbit_of
from modelspec.analysis.maps.step import REPRODUCTION, Key, Step
from modelspec.analysis.maps.timeframe import Seasons, Timeframe
from modelspec.equations.point import Point
from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array

_MOST_BY_TRANSITION = 600  # steps in a cycle, for each transition's elasticities to be listed
_MOST_WORK = 500_000_000  # steps in a cycle times the cost of one, for those and the parameters' to be found
_MOST_IN_MATRICES = 60  # classes


def growth_over_cycle(step: Step, regime: Regime, seasons: Seasons, point: Point, found: Findings, detail: int) -> None:
    """Adds `seasonal_lambda` and, with `detail`, what is owed to each season."""
    of_counts = not step.model.states_are_logs
    try:
        orbit = orbit_of(step, regime, seasons)
        if of_counts:
            orbit.check()
    except NoGrowthRate as reason:
        found.mark_undefined(str(reason), "seasonal_lambda", warn=True)
        return
    found.measures["seasonal_lambda"] = orbit.rate
    if len(regime.populations) > 1:
        found.facts["seasonal_lambda_of"] = orbit.leader
    if detail and of_counts:
        _by_season(orbit, point, found, full=detail > 1)


def density_dependence(step: Step, cycle: Cycle, equilibrium: Equilibrium, point: Point) -> float:
    """Minus the elasticity of one step's per-capita growth to the total, as a mean over a periodic solution."""
    counted = step.layout.is_counted.astype(float)
    course = cycle.course(equilibrium.state)
    seasons = cycle.seasons
    totals_after = np.roll(course @ counted, -1)
    shares = [step.shares(steps) for steps in seasons.members]
    has_inputs = not step.is_projection and not step.model.has_cohorts
    step.set(point, equilibrium.state)
    strengths = []
    for phase in np.argsort(seasons.order):  # like phases together, since they share their rates
        state = course[phase]
        total = totals_after[phase]
        step.weigh(shares[seasons.order[phase]])
        numbers = counted * state
        from_outside = np.nan_to_num(step.advance(state - numbers) @ counted) if has_inputs else 0.0
        from_within = step.advance(state) @ counted - from_outside
        if total > 0:
            strengths.append((from_within - step.pull_back(counted) @ numbers) / total)
    return float(np.mean(strengths))


def warn_of_cycle(found: Findings) -> None:
    """Says so if `lambda` is not the population's growth."""
    seasonal = found.measures.get("seasonal_lambda", math.nan)
    tolerance = 1e-6 * seasonal + (1e-4 if seasonal < 0.05 else 0.0)
    if abs(seasonal - found.measures["lambda"]) > tolerance:
        found.warnings.append(
            f"Rates vary with the season. Over their cycle, growth per step is {seasonal:.6g} (`seasonal_lambda`). "
            "Lambda, and the measures that follow from it, are for their mean."
        )


def warn_of_trend(
    step: Step, regime: Regime | None, timeframe: Timeframe, seasons: Seasons, point: Point, found: Findings
) -> None:
    """Warns of a trend in the rates, with the growth at each end. Without a `regime`, there is no growth rate."""
    if not (ends := timeframe.ends_of_trend(point, seasons)):
        return

    def growth(steps: range) -> float:
        if "drift" in found.measures:
            return math.exp(drift(timeframe.narrowed(steps), point) or 0.0)
        try:
            return orbit_of(step, regime, Seasons.in_turn(steps)).rate if regime else math.nan
        except ComputationError:
            return math.nan

    first, last = map(growth, ends)
    text = "Rates have a trend, so their mean may describe no time in particular."
    if math.isfinite(first + last):
        what = "lambda" if step.model.states_are_logs and "drift" not in found.measures else "growth per step"
        if regime and regime.low_density:
            what += " at low density"
        early, late = map(timeframe.span, ends)
        digits = 4 if abs(first - last) > 2e-4 else 7
        if math.isclose(first, last, rel_tol=1e-7):
            text += f" The trend leaves {what} at {first:.4f} from {early} to {late}, but may move the equilibrium."
        else:
            text += (
                f" With the rates of {early}, {what} is {first:.{digits}f}; with those of {late}, {last:.{digits}f}."
            )
        found.facts["trend"] = {"first": first, "last": last, "first_at": early, "last_at": late}
    any_time = "YEAR" if timeframe.clock.calendar else "LABEL"
    latest = "last" if len(ends[1]) == 1 else any_time
    found.warnings.append(f"{text} `analyze --at {latest}` describes one time.")


def _by_season(orbit: Orbit, point: Point, found: Findings, full: bool) -> None:
    """Adds the tables `seasons`, `seasonal_transitions` and `seasonal_parameters`, and a matrix for each season."""
    if orbit.values is None:
        return
    step = orbit.step
    phases_of = defaultdict[str, list[int]](list)
    for phase, label in enumerate(orbit.seasons.labels):
        phases_of[label].append(phase)
    # Reproductive values after each phase, scaled so that <worth[k], f_k(w_k)> = 1.
    worth = [orbit.values[phase + 1] / orbit.growths[phase] for phase in orbit.phases]
    found.tables["seasons"] = [_season(orbit, worth, label, phases) for label, phases in phases_of.items()]
    is_small = step.layout.size <= _MOST_IN_MATRICES and len(phases_of) <= _MOST_IN_MATRICES
    has_same_leader = orbit.leader == found.facts.get("lambda_of", "")  # so that the matrices share their labels
    if is_small and has_same_leader and "kernel" in found.matrices:
        block = np.ix_(orbit.classes, orbit.classes)
        for label, phases in phases_of.items():
            each = [np.outer(worth[k], orbit.states[k]) * orbit.operator(k).matrix for k in phases]
            found.matrices[f"elasticity[{label}]"] = np.mean(each, axis=0)[block]
    if not full and len(worth) * step.cost > _MOST_WORK:
        found.facts["left_out"] = "the cycle's effects by transition and by parameter; `--full` gives them"
        return
    if step.is_projection and (full or len(worth) <= _MOST_BY_TRANSITION):
        found.tables["seasonal_transitions"] = [
            {"season": label, "transition": name, "elasticity": elasticity}
            for label, phases in phases_of.items()
            for name, elasticity in _by_transition(orbit, worth, phases).items()
        ]
    if step.is_projection or (isinstance(orbit, FrequencyOrbit) and orbit.moves_every_class):
        found.tables["seasonal_parameters"] = perturbation.by_parameter(step, point, _slopes(orbit, worth), orbit.rate)


def _season(orbit: Orbit, worth: list[Array], label: str, phases: list[int]) -> dict[str, object]:
    """One season's row of the table `seasons`: its growth, and the elasticities of survival and reproduction."""
    births = np.nan
    if orbit.step.reproduces:
        births = float(np.mean([worth[k] @ orbit.operator(k, REPRODUCTION).apply(orbit.states[k]) for k in phases]))
    return {
        "season": label,
        "steps": len(phases),
        "growth": geometric_mean(orbit.growths[phases]),
        "elasticity_survival": 1 - births,
        "elasticity_reproduction": births,
    }


def _by_transition(orbit: Orbit, worth: list[Array], phases: list[int]) -> dict[str, float]:
    """Each transition's elasticity, as a mean over `phases`."""
    step = orbit.step
    flows = [flow for flow in step.model.flows if flow.origin and flow.arrives]
    shares = dict.fromkeys((flow.name for flow in flows), 0.0)
    for phase in phases:
        orbit.enter(phase)
        step.apply(orbit.states[phase])
        for flow in flows:
            shares[flow.name] += float(worth[phase] @ step.delivered(flow)) / len(phases)
    return shares


def _slopes(orbit: Orbit, worth: list[Array]) -> dict[Key, Array]:
    """The derivatives of growth per step in each parameter."""
    slopes: dict[Key, Array] = {}
    for phase in np.argsort(orbit.seasons.order).tolist():
        orbit.enter(phase)
        for key, slope in orbit.step.slopes(worth[phase], orbit.states[phase]).items():
            slopes[key] = slopes.get(key, 0.0) + slope * orbit.rate / len(worth)
    return slopes
