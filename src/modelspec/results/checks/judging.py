"""From a fit to its verdicts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import shape
from modelspec.model.parts import Model
from modelspec.results.checks import significance
from modelspec.results.checks.remedies import remedies_for
from modelspec.results.checks.residuals import Residuals, residuals_of
from modelspec.results.checks.significance import Finding
from modelspec.results.checks.timing import Timeline, timeline_of
from modelspec.results.checks.verdicts import Basis, FitCheck, FitVerdict, Obstacle, failures
from modelspec.results.prediction import Prediction


def check_fit(prediction: Prediction) -> tuple[FitVerdict, ...]:
    """Every check of every series."""
    model = prediction.model
    try:
        series = residuals_of(prediction)
    except Exception:  # whatever went wrong, it must not cost the user the fit
        series = dict.fromkeys((each.name for each in model.observations), Obstacle.UNDEFINED)
    verdicts = []
    for name, residuals in series.items():
        if isinstance(residuals, Obstacle):
            verdicts += [FitVerdict(name, check, obstacle=residuals) for check in FitCheck]
        else:
            verdicts += verdicts_on(model, residuals, prediction.estimate.k)
    return tuple(verdicts)


def verdicts_on(model: Model, residuals: Residuals, parameters: int) -> list[FitVerdict]:
    """The verdicts on one series of a model that has so many fitted `parameters`."""
    timeline = timeline_of(model, residuals)
    findings = {} if residuals.basis is Basis.EFFECT else _of_distribution(residuals)
    findings[FitCheck.AUTOCORRELATION] = (
        significance.autocorrelation(timeline, parameters) if timeline else Obstacle.NOT_IN_TIME
    )
    findings[FitCheck.TREND] = significance.trend(timeline) if timeline else Obstacle.NOT_IN_TIME
    verdicts = [_verdict(model, residuals, timeline, *pair) for pair in findings.items()]
    failed = [each.check for each in failures(verdicts)]
    return [
        replace(each, remedies=remedies_for(model, residuals, each, failed)) if each.failed else each
        for each in verdicts
    ]


def _of_distribution(residuals: Residuals) -> dict[FitCheck, Finding | Obstacle]:
    """The checks that take no account of time."""
    if _is_binary(residuals.distribution):
        return dict.fromkeys([FitCheck.OVERDISPERSION, FitCheck.EXCESS_ZEROS], Obstacle.BINARY)
    zeros: Finding | Obstacle = Obstacle.NOT_COUNTS
    if residuals.zero is not None and residuals.is_zero is not None:
        zeros = significance.excess_zeros(residuals.zero, residuals.is_zero)
    return {FitCheck.OVERDISPERSION: significance.overdispersion(residuals.scores), FitCheck.EXCESS_ZEROS: zeros}


def _is_binary(distribution: Distribution) -> bool:
    if not (isinstance(distribution, Univariate) and distribution.discrete):
        return False
    lowest, highest = distribution.base_support()
    span = lowest and highest and highest - lowest
    return bool(span and span.constant and not (evaluate(span) > 1).any())


def _verdict(
    model: Model, residuals: Residuals, timeline: Timeline | None, check: FitCheck, found: Finding | Obstacle
) -> FitVerdict:
    if isinstance(found, Obstacle):
        return FitVerdict(residuals.name, check, residuals.basis, obstacle=found)
    where = None
    if timeline and found.line is not None:
        cell = map(int, np.unravel_index(found.line, shape(timeline.across)))
        where = model.describe(dict(zip(timeline.across, cell)))
    return FitVerdict(
        residuals.name, check, residuals.basis, found.n, found.value, found.expected, found.p_value, where
    )
