"""`loglik`: the marginal log-likelihood at one point, exactly where that is possible."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modelspec.errors import Code, fault
from modelspec.likelihoods.explain import require_valid_run
from modelspec.likelihoods.table import choose_likelihood, noisy_likelihood
from modelspec.model.parts import Model
from modelspec.model.point import starting_point
from modelspec.notices import Kind, notice
from modelspec.results.wording import words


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


def loglik(model: Model, particles: int | None, seed: int, integrate: str = "auto") -> LogLikelihood:
    """Giving `particles` asks for the particle filter, even where the Kalman filter would be exact."""
    if not model.n:
        hint = "Add an `observe` section, with data inside `time`."
        raise fault(Code.METHOD, "there are no observations", hint=hint)
    point = starting_point(model)
    require_valid_run(model, point)
    notes = [notice(Kind.COVARIATES_AT_MEANS)] if model.imputed else []
    if particles and not model.latent:
        notes.append(notice(Kind.NO_PARTICLES_NEEDED))
    likelihood = noisy_likelihood(model) if particles and model.latent else choose_likelihood(model)
    found = likelihood.evaluate(point, np.random.default_rng(seed), particles)
    worded = [*model.notes, *map(words, [*notes, *found.notes])]
    return LogLikelihood(found.loglik, found.se, model.n, found.method, worded, list(model.warnings))
