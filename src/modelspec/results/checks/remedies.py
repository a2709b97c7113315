"""The changes to a spec that would address a failed check, given what the spec has already."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from modelspec.formula.distributions import (
    DirichletMultinomial,
    Distribution,
    Multinomial,
    MultivariateNormal,
    Univariate,
)
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.nodes import Axes, Node, in_order
from modelspec.model.parts import Model, State, state_nodes
from modelspec.results.checks.residuals import Residuals
from modelspec.results.checks.timing import time_axis_of
from modelspec.results.checks.verdicts import Basis, Change, FitCheck, FitVerdict, Remedy
from modelspec.spec.schema import FormSpec

# Families with no spread of their own, and the change that gives them one.
_WIDER = {
    "poisson": Change.NEGATIVE_BINOMIAL,
    "binomial": Change.BETA_BINOMIAL,
    "multinomial": Change.DIRICHLET_MULTINOMIAL,
}
_SPREADS = ("sd", "sdlog", "size", "shape")  # the arguments that set a family's spread


def remedies_for(
    model: Model, residuals: Residuals, verdict: FitVerdict, failed: Collection[FitCheck]
) -> tuple[Remedy, ...]:
    """The best one or two for a failed `verdict`. `failed` are all the checks that its series failed."""
    if residuals.basis is Basis.EFFECT:
        found = _for_effect(verdict)
    elif verdict.check is FitCheck.OVERDISPERSION and residuals.basis is Basis.RECAPTURES:
        found = iter([Remedy(Change.UNLIKE_ANIMALS), Remedy(Change.RANDOM_EFFECT)])
    elif verdict.check is FitCheck.OVERDISPERSION:
        found = _for_overdispersion(model, residuals.distribution)
    elif verdict.check is FitCheck.EXCESS_ZEROS:
        found = _for_zeros(residuals.distribution, FitCheck.OVERDISPERSION in failed)
    elif verdict.check is FitCheck.AUTOCORRELATION:
        found = _for_autocorrelation(model, residuals.distribution, verdict)
    elif verdict.where:
        found = _for_separate_trends(model, residuals.axes)
    else:
        found = _for_trend(model, residuals.distribution)
    return tuple(found)[:2]


def _for_effect(verdict: FitVerdict) -> Iterator[Remedy]:
    yield Remedy(Change.TREND_BESIDE_EFFECT if verdict.check is FitCheck.TREND else Change.CORRELATED_EFFECT)
    yield Remedy(Change.COVARIATE)


def _for_overdispersion(model: Model, distribution: Distribution) -> Iterator[Remedy]:
    counts = distribution.inflated if isinstance(distribution, ZeroInflated) else distribution
    if counts.name in _WIDER:
        yield Remedy(_WIDER[counts.name])
    elif spread := _spread_of(counts):
        name, node = spread
        yield Remedy(Change.ESTIMATE_SPREAD if node.constant else Change.LOOSEN_SPREAD, (name,))
    yield from _process_noise(model, distribution)
    yield Remedy(Change.RANDOM_EFFECT if model.clock.dated else Change.EFFECT_BY_RECORD)


def _spread_of(distribution: Distribution) -> tuple[str, Node] | None:
    """The name and the value of the argument that sets its spread, if one does."""
    if isinstance(distribution, DirichletMultinomial):
        return "size", distribution.size
    if isinstance(distribution, MultivariateNormal):
        return "cov", distribution.args[1]
    arguments = zip(distribution.family.arguments, distribution.args) if isinstance(distribution, Univariate) else ()
    return next(((name, node) for name, node in arguments if name in _SPREADS), None)


def _for_zeros(distribution: Distribution, is_overdispersed: bool) -> Iterator[Remedy]:
    """Overdispersion makes zeros too, so it is mended first."""
    counts = distribution.inflated if isinstance(distribution, ZeroInflated) else distribution
    is_composition = isinstance(distribution, Multinomial)
    if counts.name in _WIDER and (is_overdispersed or is_composition):
        yield Remedy(_WIDER[counts.name])
    if is_composition:
        yield Remedy(Change.POOL_CLASSES)
    else:
        yield Remedy(Change.ZERO_INFLATED if counts is distribution else Change.VARY_ZEROS)


def _for_autocorrelation(model: Model, distribution: Distribution, verdict: FitVerdict) -> Iterator[Remedy]:
    if (verdict.value or 0) < 0:
        yield Remedy(Change.FEEDBACK)
        return
    yield from _process_noise(model, distribution)
    forms = _time_forms(model, distribution)
    if (rates := _with_form(forms, "constant", "trend", "step", "random")) or not forms:
        yield Remedy(Change.CORRELATED_RATE, rates)
    yield Remedy(Change.COVARIATE)


def _for_trend(model: Model, distribution: Distribution) -> Iterator[Remedy]:
    forms = _time_forms(model, distribution)
    if (rates := _with_form(forms, "constant")) or not forms:
        yield Remedy(Change.TRENDING_RATE, rates)
    elif rates := _with_form(forms, "trend", "random"):
        yield Remedy(Change.WANDERING_RATE, rates)
    yield Remedy(Change.COVARIATE)


def _for_separate_trends(model: Model, axes: Axes) -> Iterator[Remedy]:
    across = [axis for axis in axes if axis != time_axis_of(model, axes) and axis.size > 1]
    yield Remedy(Change.SEPARATE_TRENDS, tuple(model.dimension(axis).name for axis in across))
    yield Remedy(Change.COVARIATE)


def _behind(model: Model, distribution: Distribution) -> tuple[set[Node], list[State]]:
    """The nodes and the states that a distribution depends on, in this step or through earlier ones."""
    nodes = set(in_order(distribution.nodes))
    states: list[State] = []
    while reached := [state for state in model.states if state.variable in nodes and state not in states]:
        states += reached
        nodes.update(in_order([node for state in reached for node in state_nodes(state)]))
    return nodes, states


def _process_noise(model: Model, distribution: Distribution) -> Iterator[Remedy]:
    """Noise for the states behind a distribution, if none of them has any."""
    states = [state for state in _behind(model, distribution)[1] if not state.hidden]
    if states and not any(state.noise for state in states):
        yield Remedy(Change.PROCESS_NOISE, tuple(state.name for state in states))


def _time_forms(model: Model, distribution: Distribution) -> dict[str, str]:
    """The `time` of each rate behind a distribution that is written as a variability form."""
    nodes, _ = _behind(model, distribution)
    forms = {key.split("[")[0].strip(): rate for key, rate in model.spec.rates.items() if isinstance(rate, FormSpec)}
    return {name: str(forms[name].time) for name, rate in model.rates.items() if name in forms and rate.node in nodes}


def _with_form(forms: dict[str, str], *wanted: str) -> tuple[str, ...]:
    return tuple(name for name, form in forms.items() if form in wanted)
