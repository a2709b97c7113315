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
from modelspec.inference import psis, remarks
from modelspec.inference.gaussian import Gaussian
from modelspec.inference.posterior import Posterior

_FIRST_DRAWS, _HOPELESS_K = 250, 1.5  # if these few give a Pareto k this high, the rest are not evaluated
_WIDE_DRAWS, _FEWEST_EFFECTIVE = 3000, 200
_STRETCHES = (1.0, 2.0, 4.0)
_SD_TOLERANCE = 0.12  # beside the posterior's sd
_END_TOLERANCE = 0.15  # beside the width of the posterior's interval
_EVIDENCE_TOLERANCE = 0.3  # in log units
_EXACT = 1e-3


def weigh_draws(posterior: Posterior, positions: Array, log_proposal: Array) -> tuple[Array, float, Array]:
    """Smoothed importance weights, their Pareto k, and the log-likelihood's terms at each position."""
    density, log_ratios = posterior.density(), -log_proposal
    terms = np.empty((len(positions), len(posterior.pointwise(density))))
    for done, position in enumerate(positions, 1):
        log_ratios[done - 1] += density.value(position)
        posterior.pointwise(density, out=terms[done - 1])
        if done in (_FIRST_DRAWS, len(positions)):
            (weights,), (k,) = psis.smooth(log_ratios[None, :done])
            if k > _HOPELESS_K:
                break
    return weights, float(k), terms[:done]


@dataclass(frozen=True)
class Verdict:
    """`is_exact` if the parameters' posterior is that very Gaussian, so that no sampler could improve on it."""

    problems: list[str]
    is_exact: bool = False


def check_widely(
    posterior: Posterior, gaussian: Gaussian, table: dict[str, Array], random: np.random.Generator
) -> Verdict:
    """Whether the posterior has the sds and intervals of `table`, and the Gaussian's volume."""
    density, root = posterior.density(), gaussian.root
    scores, log_excess = _stretched_scores(root, random)
    positions = gaussian.mode + scores @ root.T
    top = density.value(gaussian.mode)
    departures = np.array([density.value(position) for position in positions]) - top + (scores**2).sum(axis=1) / 2
    log_ratios = departures - log_excess
    log_total = np.logaddexp.reduce(log_ratios)
    weights = np.exp(log_ratios - log_total)
    effective = 1 / float(weights @ weights)
    if not effective >= _FEWEST_EFFECTIVE:
        return Verdict([remarks.uneven_weights(effective, _WIDE_DRAWS)])

    counted = weights > 0
    elements = posterior.coordinates.elements(positions[counted])
    is_linear = not posterior.coordinates.transformed.any()
    if is_linear and np.abs(departures).max() < _EXACT:
        return Verdict([], is_exact=True)
    misplaced = [
        name
        for j, name in enumerate(posterior.coordinates.names)
        if _is_misplaced(elements[:, j], weights[counted], table["sd"][j], table["lower"][j], table["upper"][j])
    ]
    if misplaced:
        return Verdict([remarks.misplaced_intervals(misplaced)])
    error = float(log_total) - math.log(_WIDE_DRAWS)
    return Verdict([remarks.misjudged_evidence(error)] if abs(error) > _EVIDENCE_TOLERANCE else [])


def _stretched_scores(root: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Normal scores, each stretched along one coordinate; and the log of their density over a normal's."""
    directions = root / np.linalg.norm(root, axis=1, keepdims=True)
    scores = random.standard_normal((_WIDE_DRAWS, len(root)))
    chosen = directions[random.integers(len(root), size=_WIDE_DRAWS)]
    stretches = np.resize(_STRETCHES, _WIDE_DRAWS)
    scores += ((stretches - 1) * (scores * chosen).sum(axis=1))[:, None] * chosen
    along = scores @ directions.T
    by_stretch = [
        np.logaddexp.reduce(along**2 * (1 - stretch**-2) / 2, axis=1) - math.log(stretch) for stretch in _STRETCHES
    ]
    return scores, np.logaddexp.reduce(by_stretch, axis=0) - math.log(len(root) * len(_STRETCHES))


def _is_misplaced(values: Array, weights: Array, sd: float, lower: float, upper: float) -> bool:
    """Whether weighted draws have another sd or central interval than these. What has no sd is not judged."""
    if not sd > 0:
        return False
    with np.errstate(all="ignore"):
        true_sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        order = np.argsort(values)
        low, high = np.interp([0.025, 0.975], np.cumsum(weights[order]), values[order])
        has_sd = abs(sd / true_sd - 1) < _SD_TOLERANCE
        return not (has_sd and max(abs(lower - low), abs(upper - high)) < _END_TOLERANCE * (high - low))
