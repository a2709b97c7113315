"""`loglik`: the marginal log-likelihood at one point, exactly where that is possible."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from modelspec.equations.point import Point, starting_point
from modelspec.errors import Code, ComputationError, fault
from modelspec.formula.distributions import Univariate
from modelspec.likelihoods.explain import require_valid_run
from modelspec.likelihoods.protocol import Evaluation, Likelihood
from modelspec.likelihoods.table import (
    AUTO,
    NONE,
    applicable_likelihoods,
    check_integrate,
    choose_likelihood,
    integrated_by,
    noisy_likelihood,
)
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results.strict_json import json_ready
from modelspec.results.wording import words


@dataclass(frozen=True)
class LogLikelihood:
    """A log-likelihood, which `float()` gives, and how it was got.

    `se` is the Monte Carlo error, where a particle filter gave it. Where an approximation did, `approximation_error`
    is what it lacks of the true value, by a check that has the standard error `approximation_error_se`.
    """

    loglik: float
    se: float | None
    n: int
    method: str
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    integrated_by: str = Likelihood.integrated_by
    approximation_error: float | None = None
    approximation_error_se: float | None = None

    def __float__(self) -> float:
        return self.loglik

    def to_dict(self) -> dict[str, Any]:
        return dict(json_ready(vars(self)))


def loglik(model: Model, particles: int | None, seed: int, integrate: str = AUTO) -> LogLikelihood:
    """Giving `particles` asks for the particle filter, even where the Kalman filter would be exact."""
    check_integrate(integrate)
    if not model.n:
        hint = "Add an `observe` section, with data inside `time`."
        raise fault(Code.METHOD, "there are no observations", hint=hint)
    point = starting_point(model)
    require_valid_run(model, point)
    if integrate == NONE and model.discrete_effects:
        model = _with_discrete_held(model, point)
    if particles and model.latent and integrate in (AUTO, NONE):
        candidates: Iterable[Likelihood] = [noisy_likelihood(model)]
    elif integrate == AUTO:
        candidates = applicable_likelihoods(model)
    else:
        candidates = [choose_likelihood(model, integrate)]
    likelihood, found = _first_that_passes(model, candidates, point, particles, seed)

    notes = [notice(Kind.COVARIATES_AT_MEANS)] if model.imputed else []
    if particles and not model.latent:
        notes.append(notice(Kind.NO_PARTICLES_NEEDED))
    if integrated_by(likelihood) == NONE:
        effects = dict.fromkeys(unknown.parameter for unknown in model.unknowns if unknown.random_effect)
        notes.append(notice(Kind.EFFECTS_AT_VALUES, names=list(effects)))
    error, warnings = found.error, list[Notice]()
    if error and error.could_change_ranking:
        warnings.append(notice(Kind.ROUGH_APPROXIMATION, **error.fields(likelihood.integrated_by)))
    elif error and not error.is_rounding:
        notes.append(notice(Kind.APPROXIMATION_ERROR, **error.fields(likelihood.integrated_by)))
    return LogLikelihood(
        loglik=found.loglik,
        se=found.se,
        n=model.n,
        method=found.method,
        notes=[*model.notes, *map(words, [*notes, *found.notes, *warnings])],
        warnings=[*model.warnings, *map(words, warnings)],
        integrated_by=integrated_by(likelihood),
        approximation_error=error.loglik if error else None,
        approximation_error_se=error.se if error else None,
    )


def _with_discrete_held(model: Model, point: Point) -> Model:
    """The model with its discrete parameters made ordinary random effects, so that they can stay at their values."""
    flat = Univariate("flat", ())
    held = {each: replace(each, prior=flat, start=point[each.variable]) for each in model.discrete_effects}
    return replace(model, unknowns=tuple(held.get(each, each) for each in model.unknowns))


def _first_that_passes(
    model: Model, candidates: Iterable[Likelihood], point: Point, particles: int | None, seed: int
) -> tuple[Likelihood, Evaluation]:
    """The first value that passes its check. If none does, the least doubtful; if there is none, the first error."""
    tried: list[tuple[Likelihood, Evaluation]] = []
    failures: list[ComputationError] = []
    for likelihood in candidates:
        if (tried or failures) and integrated_by(likelihood) == NONE:
            break  # with the random effects held, it would be the likelihood of another model
        try:
            tried.append((likelihood, likelihood.evaluate(point, np.random.default_rng(seed), particles)))
        except ComputationError as failure:
            failures.append(failure)
            continue
        if not ((error := tried[-1][1].error) and error.could_change_ranking):
            break
    if failures and not tried:
        raise failures[0]
    if not tried:  # none applies, and the last resort says why
        likelihood = choose_likelihood(model)
        return likelihood, likelihood.evaluate(point, np.random.default_rng(seed), particles)
    best = min(range(len(tried)), key=lambda i: _doubt(tried[i][1]))
    likelihood, found = tried[best]
    passed_over = [notice(Kind.APPROXIMATION_PASSED_OVER, integrated_by=each.integrated_by) for each, _ in tried[:best]]
    return likelihood, replace(found, notes=[*passed_over, *found.notes])


def _doubt(found: Evaluation) -> float:
    """Roughly how far a value may be from the truth."""
    if found.error:
        return abs(found.error.loglik) + found.error.se if math.isfinite(found.error.se) else math.inf
    return 2 * (found.se or 0.0)
