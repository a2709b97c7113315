"""The table of likelihoods, and the choice among them. To add one, add an entry."""

from __future__ import annotations

from modelspec.errors import Code, fault
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood
from modelspec.likelihoods.kalman.likelihood import KalmanLikelihood
from modelspec.likelihoods.particles.likelihood import ParticleLikelihood
from modelspec.likelihoods.protocol import Accuracy, Likelihood, NoisyLikelihood
from modelspec.model.parts import Model

# Exact likelihoods are preferred to approximate ones, and those to noisy ones; among equals, the earlier.
LIKELIHOODS: list[type[Likelihood]] = [DeterministicLikelihood, KalmanLikelihood, ParticleLikelihood]


def _in_order() -> list[type[Likelihood]]:
    return sorted(LIKELIHOODS, key=lambda kind: list(Accuracy).index(kind.accuracy))


def choose_likelihood(model: Model) -> Likelihood:
    """The best likelihood that applies. If none does, the last, which then says why not when it is used."""
    kinds = _in_order()
    return next((kind for kind in kinds if not kind.obstacle(model)), kinds[-1])(model)


def noisy_likelihood(model: Model) -> NoisyLikelihood:
    """The best particle filter that applies, even if there is an exact likelihood."""
    kinds = [kind for kind in LIKELIHOODS if issubclass(kind, NoisyLikelihood)]
    for kind in kinds:
        if not kind.obstacle(model):
            return kind(model)
    raise fault(Code.METHOD, kinds[-1].obstacle(model), hint="Keep the running total in a state.")
