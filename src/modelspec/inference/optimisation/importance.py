"""Checking the Gaussian of `laplace` against the posterior, by importance sampling.

Pareto k says whether weighted draws of the Gaussian can stand for the posterior. That is not enough, for two reasons.
The standard errors are those of the Gaussian itself, unweighted. And its draws never reach a long tail, such as that of
a variance towards zero. So a second set of draws is stretched along one coordinate at a time, and the sds, the
intervals and the evidence that it gives are compared with the Gaussian's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria import psis
from modelspec.inference.intervals import of_weighted_draws
from modelspec.inference.optimisation.gaussian import Gaussian
from modelspec.inference.posterior import Posterior
from modelspec.inference.work import is_cheap_to_sample
from modelspec.notices import Kind, Notice, notice

_FIRST_DRAWS, _HOPELESS_K = 250, 1.5  # if these few give a Pareto k this high, the rest are not evaluated
_WIDE_DRAWS, _WIDE_DRAWS_IF_COSTLY = (3000,), (300, 1200, 3000)  # in all, by each look
_FEWEST_EFFECTIVE = 150
_CONCLUSIVE = 1000  # effective draws, with which the tolerances are several standard errors wide
_STRETCHES = (2.0, 4.0)
_SD_TOLERANCE = 0.12  # beside the posterior's sd
_END_TOLERANCE = 0.15  # beside the width of the posterior's interval
_EVIDENCE_TOLERANCE = 0.3  # in log units
_EXACT = 1e-3


@dataclass(frozen=True)
class Weighed:
    """Draws of the Gaussian, as standard normal `scores`, with their smoothed `weights` and the Pareto `k` of those.

    `departures` are the log posterior less the log Gaussian, both 0 at the mode. `terms` are the log-likelihood's,
    unless they are costly.
    """

    scores: Array
    departures: Array
    terms: Array | None
    weights: Array
    k: float


def weigh_draws(posterior: Posterior, gaussian: Gaussian, scores: Array) -> Weighed:
    """It stops early if the first draws are hopeless."""
    density = posterior.density()
    departures = (scores**2).sum(axis=1) / 2 - density.value(gaussian.mode)
    terms = None if density.evaluations_in_terms else np.empty((len(scores), len(density.terms())))
    for done, position in enumerate(gaussian.mode + scores @ gaussian.root.T, 1):
        departures[done - 1] += density.value(position)
        if terms is not None:
            density.terms(out=terms[done - 1])
        if done in (_FIRST_DRAWS, len(scores)):
            (weights,), (k,) = psis.smooth(departures[None, :done])
            if k > _HOPELESS_K:
                break
    return Weighed(scores[:done], departures[:done], None if terms is None else terms[:done], weights, float(k))


@dataclass(frozen=True)
class Verdict:
    """What the check found, from so many `effective` draws.

    It `is_exact` if the parameters' posterior is that very Gaussian, so that no sampler could improve on it.
    """

    effective: float
    problems: list[Notice]
    is_exact: bool = False


def check_widely(
    posterior: Posterior, gaussian: Gaussian, plain: Weighed, table: dict[str, Array], random: np.random.Generator
) -> Verdict:
    """Whether the posterior has the sds and intervals of `table`, and the Gaussian's volume. `plain` is reused.

    Few draws can fail a sound Gaussian by chance alone. So a failure is tried again with more, unless the weights are
    so uneven that all the draws allowed would not be enough.
    """
    density = posterior.density()
    root = gaussian.root
    directions = root / np.linalg.norm(root, axis=1, keepdims=True)
    scores = plain.scores
    departures = plain.departures
    at_mode = density.value(gaussian.mode)
    totals = _WIDE_DRAWS if is_cheap_to_sample(density) else _WIDE_DRAWS_IF_COSTLY
    for total in totals:
        wide = _stretched_scores(directions, len(plain.scores) + total - len(scores), random)
        log_densities = np.array([density.value(position) for position in gaussian.mode + wide @ root.T])
        scores = np.concatenate([scores, wide])
        departures = np.concatenate([departures, log_densities - at_mode + (wide**2).sum(axis=1) / 2])
        log_ratios = departures - _log_excess(scores, directions, total / len(scores))
        verdict = _verdict(posterior, gaussian, table, scores, departures, log_ratios)
        reachable = verdict.effective * (len(plain.scores) + totals[-1]) / len(scores)
        if not verdict.problems or not reachable >= _FEWEST_EFFECTIVE or verdict.effective > _CONCLUSIVE:
            break
    return verdict


def _verdict(
    posterior: Posterior,
    gaussian: Gaussian,
    table: dict[str, Array],
    scores: Array,
    departures: Array,
    log_ratios: Array,
) -> Verdict:
    """What these draws say of the Gaussian. `log_ratios` are their log weights, which need not sum to 1."""
    root = gaussian.root
    log_total = np.logaddexp.reduce(log_ratios)
    weights = np.exp(log_ratios - log_total)
    effective = 1 / float(weights @ weights)
    if not effective >= _FEWEST_EFFECTIVE:
        return Verdict(effective, [notice(Kind.UNEVEN_WEIGHTS, effective=effective, draws=len(scores))])

    counted = weights > 0
    elements = posterior.coordinates.elements(gaussian.mode + scores[counted] @ root.T)
    is_linear = not posterior.coordinates.transformed.any()
    if is_linear and np.abs(departures).max() < _EXACT:
        return Verdict(effective, [], is_exact=True)
    misplaced = [
        name
        for j, name in enumerate(posterior.coordinates.names)
        if _is_misplaced(elements[:, j], weights[counted], table["sd"][j], table["lower"][j], table["upper"][j])
    ]
    if misplaced:
        return Verdict(effective, [notice(Kind.MISPLACED_INTERVALS, names=misplaced)])
    error = float(log_total) - math.log(len(scores))
    return Verdict(
        effective, [notice(Kind.MISJUDGED_EVIDENCE, error=error)] if abs(error) > _EVIDENCE_TOLERANCE else []
    )


def _stretched_scores(directions: Array, count: int, random: np.random.Generator) -> Array:
    """Normal scores, each stretched along one of the unit `directions`."""
    scores = random.standard_normal((count, len(directions)))
    chosen = directions[random.integers(len(directions), size=count)]
    stretches = np.resize(_STRETCHES, count)
    return np.asarray(scores + ((stretches - 1) * (scores * chosen).sum(axis=1))[:, None] * chosen)


def _log_excess(scores: Array, directions: Array, wide_share: float) -> Array:
    """The log density of the mixture of plain and stretched scores, less that of the plain."""
    along = scores @ directions.T
    each = [along**2 * (1 - stretch**-2) / 2 - math.log(stretch) for stretch in _STRETCHES]
    wide = np.logaddexp.reduce(np.concatenate(each, axis=1), axis=1) - math.log(len(directions) * len(_STRETCHES))
    return np.asarray(np.logaddexp(math.log(1 - wide_share), math.log(wide_share) + wide))


def _is_misplaced(values: Array, weights: Array, sd: float, lower: float, upper: float) -> bool:
    """Whether weighted draws have another sd or central interval than these. What has no sd is not judged."""
    if not sd > 0:
        return False
    with np.errstate(all="ignore"):
        true_sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        low, high = of_weighted_draws(values, weights)
        has_sd = abs(sd / true_sd - 1) < _SD_TOLERANCE
        return not (has_sd and max(abs(lower - low), abs(upper - high)) < _END_TOLERANCE * (high - low))
