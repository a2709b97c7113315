"""The terms of the log-likelihood at every draw of a fit, from which other software can work out WAIC and LOO."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from modelspec.equations.point import point_of
from modelspec.graph.nodes import Array
from modelspec.inference.criteria.formulas import by_observation
from modelspec.inference.estimate import Estimate, Settings, TermDraws
from modelspec.inference.posterior import Posterior
from modelspec.notices import Kind, has_kind

_PARTICLES = 1_000
_MORE_PARTICLES = 4  # than the fit's own criteria had, since those were corrected for the filter's noise


def term_draws(posteriors: Sequence[Posterior], estimate: Estimate, settings: Settings) -> TermDraws:
    """The terms that the fit's own criteria have. Each of `posteriors` is of one imputation, and has its own chains."""
    blocks = []
    for posterior, draws in zip(posteriors, np.split(estimate.flat_draws, len(posteriors))):
        terms_at = (
            _smooth_terms(posterior) if posterior.has_gradient else _filtered_terms(posterior, estimate, settings)
        )
        distinct, which = np.unique(draws, axis=0, return_inverse=True)  # resampled and rejected draws repeat
        points = (point_of(posterior.model, dict(zip(estimate.names, draw))) for draw in distinct)
        with np.errstate(all="ignore"):
            blocks.append(np.array([terms_at(posterior.coordinates.of(point)) for point in points])[which.ravel()])
    terms = np.concatenate(blocks)
    counts = np.asarray(terms.any(axis=0))  # a step with no data has a term of 0
    terms = terms[:, counts]
    if has_kind(estimate.notes, Kind.CORRECTED_CRITERIA):
        terms += estimate.details["approximation_error"] / terms.shape[1]
    labels = np.array(_labels(posteriors[0], len(counts)), dtype=object)[counts]
    return TermDraws(terms.reshape(*estimate.draws.shape[:2], -1), list(labels), posteriors[0].likelihood.terms_are)


def _smooth_terms(posterior: Posterior) -> Callable[[Array], Array]:
    density = posterior.density(with_prior=False)

    def terms_at(position: Array) -> Array:
        is_possible = density.value(position) > -np.inf
        terms = by_observation(density.terms(), density.term_weights)
        return np.array(terms) if is_possible else np.where(terms == 0, 0, -np.inf)

    return terms_at


def _filtered_terms(posterior: Posterior, estimate: Estimate, settings: Settings) -> Callable[[Array], Array]:
    particles = settings.particles or _MORE_PARTICLES * estimate.details.get("criteria_particles", _PARTICLES)
    runs = posterior.noisy.filter(particles)
    random = settings.random(31)
    return lambda position: runs.terms(position, runs.seeds(random))


def _labels(posterior: Posterior, count: int) -> list[str]:
    """What each of `count` terms is the density of. One that stands for several observations repeats."""
    if not posterior.has_gradient:
        model = posterior.model
        steps = [model.describe({model.clock.axis: step}) for step in range(model.clock.steps)]
        return [*steps, "the observations that do not depend on the states"][:count]
    labels = posterior.smooth.term_labels()
    repeats = posterior.density(with_prior=False).term_weights
    if repeats is None or len(labels) == count:
        return labels
    return [label for label, times in zip(labels, np.ceil(repeats).astype(int)) for _ in range(times)]
