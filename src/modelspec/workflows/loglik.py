"""`loglik`: the marginal log-likelihood at one point, exactly where that is possible."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modelspec.errors import Code, fault
from modelspec.graph.algebra import without_names
from modelspec.graph.nodes import Array
from modelspec.likelihoods.density import Density
from modelspec.likelihoods.explain import no_finite_likelihood, require_valid_run
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian, is_linear_gaussian
from modelspec.likelihoods.observed import deterministic
from modelspec.likelihoods.particles.filtering import ParticleFilter, log_mean
from modelspec.model.parts import Model
from modelspec.model.point import Point, starting_point
from modelspec.model.trajectory import looks_across_time

PARTICLES, FILTERS = 1_000, 10
_ROUGH = 0.6  # a standard error that deserves a note


@dataclass(frozen=True)
class LogLikelihood:
    """`se` is the Monte Carlo error, where a particle filter gave the estimate. `float()` gives the value."""

    loglik: float
    se: float | None
    n: int
    method: str
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    def __float__(self) -> float:
        return self.loglik

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


def loglik(model: Model, particles: int | None, seed: int) -> LogLikelihood:
    """Giving `particles` asks for the particle filter, even where the Kalman filter would be exact."""
    if not model.n:
        hint = "Add an `observe` section, with data inside `time`."
        raise fault(Code.METHOD, "there are no observations", hint=hint)
    point, notes = starting_point(model), list(model.notes)
    require_valid_run(model, point)
    if model.imputed:
        notes.append("Covariates that a fit would draw are held at their means.")
    if particles and not model.latent:
        notes.append("The model has no latent states, so no particles were needed.")
    if not model.latent or (particles is None and is_linear_gaussian(model)):
        method = "Kalman filter" if model.latent else "exact"
        return LogLikelihood(_exact(model, point), None, model.n, method, notes, list(model.warnings))
    return _filtered(model, point, particles or PARTICLES, seed, notes)


def _end_to_end(point: Point) -> Array:
    return np.concatenate([[], *(values.ravel() for values in point.values())])


def _exact(model: Model, point: Point) -> float:
    likelihood = (
        LinearGaussian(model, without_names()).likelihood() if model.latent else deterministic(model, without_names())
    )
    value = Density(likelihood.total, list(point), likelihood.loops, gradient=False).value(_end_to_end(point))
    if value == -math.inf:
        raise no_finite_likelihood(model, point)
    return value


def _filtered(model: Model, point: Point, particles: int, seed: int, notes: list[str]) -> LogLikelihood:
    if looks_across_time(model):
        cause = "an observation spans several steps, so the model cannot be filtered"
        raise fault(Code.METHOD, cause, hint="Keep the running total in a state.")
    runs = ParticleFilter(model, without_names(), list(point), particles)
    terms = runs.replicates(_end_to_end(point), np.random.default_rng(seed), FILTERS)
    totals = terms.sum(axis=1)
    if not np.isfinite(totals).any():
        raise runs.collapse(terms[0])
    value, se = log_mean(totals)
    if collapsed := int((~np.isfinite(totals)).sum()):
        notes.append(f"In {collapsed} of {FILTERS} runs {runs.collapse(terms[int(np.argmin(totals))])}")
    elif se > _ROUGH:
        step, size = runs.thinnest_step()
        notes.append(
            f"The estimate is rough, and probably too low: at {runs.when(step)} the filter rests on {size:.1f} "
            "effective particles. Use more `--particles`."
        )
    method = f"mean of {FILTERS} particle filters of {particles:,} particles"
    return LogLikelihood(value, se, model.n, method, notes, list(model.warnings))
