"""Information criteria, all on the deviance scale: lower is better."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria import psis
from modelspec.inference.estimate import Estimate
from modelspec.notices import Kind, notice

_STEADY = 0.15  # a term whose sd over the draws is below this has leave-one-out weights with no tail of their own
_CACHED = 24_000  # numbers
_MOST_REPEATED = 1e6  # observations
_CHUNK = 500  # terms smoothed at once


def from_maximum(loglik: float, k: int, n: int) -> dict[str, float]:
    """AIC, AICc and BIC, for `k` parameters and `n` observations."""
    aic = 2 * k - 2 * loglik
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan
    return {"aic": aic, "aicc": aicc, "bic": k * math.log(max(n, 1)) - 2 * loglik}


@dataclass(frozen=True)
class Predictive:
    """The criteria that estimate predictive accuracy: DIC, WAIC and LOO.

    `pointwise` holds each criterion's terms, from which differences between models get standard errors.
    """

    mean_loglik: float
    criteria: dict[str, float]
    pointwise: dict[str, Array]
    doubtful_terms: int = 0
    threshold: float = psis.DOUBTFUL  # the Pareto k above which a term was doubtful


def by_observation(terms: Array, repeats: Array | None) -> Array:
    """`terms`, with one that adds up several equal observations split among them, unless they are too many."""
    if repeats is None or repeats.sum() > _MOST_REPEATED:
        return terms
    parts = np.ceil(repeats).astype(np.int64)
    return np.repeat(terms / parts, parts)


def _summary(parts: list[Array], repeats: Array | None) -> Predictive:
    """The criteria from the `parts` of each term, which counts `repeats` times.

    They are its log-likelihood's posterior mean and value at the mean, its two predictions, and WAIC's penalty.
    """
    if repeats is not None:
        parts = [by_observation(repeats * part, repeats) for part in parts]
    mean, at_mean, waic, loo, penalty = parts
    pointwise = {"dic": -2 * (2 * mean - at_mean), "waic": -2 * waic, "looic": -2 * loo, "deviance": -2 * at_mean}
    criteria = {name: float(pointwise[name].sum()) for name in ("dic", "waic", "looic")}
    criteria |= {"p_dic": 2 * float((at_mean - mean).sum()), "p_waic": float(penalty.sum())}
    return Predictive(float(mean.sum()), criteria, pointwise)


def from_draws(
    terms: Array, at_mean: Array, weights: Array | None = None, noise: Array | None = None, repeats: Array | None = None
) -> Predictive:
    """The criteria from posterior draws. `terms` is (draw, term), and `at_mean` the terms at the posterior mean.

    `noise` is the variance that a particle filter adds to each of `terms`. The log of an unbiased estimate is too low
    by half of it, and it would pass for posterior variance; both are corrected. `at_mean` is taken as it is.

    A term may add up several equal observations, as `repeats` says. Each is then predicted, or left out, by itself.
    """
    if repeats is not None:
        terms = terms / repeats
        at_mean = at_mean / repeats
    weights = np.full(len(terms), 1 / len(terms)) if weights is None else weights
    noise = np.zeros(terms.shape[1]) if noise is None else noise
    mean = weights @ terms
    threshold = psis.threshold(len(terms))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        squares, ratios, inverse_ratios = _averages(terms, mean, weights)
        spread = squares / (1 - weights @ weights)
        lppd = mean + np.log(ratios)
        loo = mean - np.log(inverse_ratios)
        unsteady = np.flatnonzero(spread > _STEADY**2)
        doubtful = 0
        for start in range(0, len(unsteady), _CHUNK):
            chunk = unsteady[start : start + _CHUNK]
            lppd[chunk], loo[chunk], k = _smoothed(np.ascontiguousarray(terms[:, chunk].T), weights)
            doubtful += int((k > threshold).sum())
    penalty = np.maximum(spread - noise, 0)
    summary = _summary([mean + noise / 2, at_mean, lppd - penalty, loo + noise, penalty], repeats)
    return replace(summary, doubtful_terms=doubtful, threshold=threshold)


def _averages(terms: Array, mean: Array, weights: Array) -> Array:
    """The weighted means of d^2, exp(d) and exp(-d), where d is a term less its mean.

    It takes a few draws at a time, which stay in the cache.
    """
    averages = np.zeros((3, len(mean)))
    rows = max(_CACHED // max(len(mean), 1), 1)
    for start in range(0, len(terms), rows):
        centred = terms[start : start + rows] - mean
        shares = weights[start : start + rows]
        averages[0] += shares @ (centred * centred)
        averages[1] += shares @ np.exp(centred, out=centred)
        averages[2] += shares @ np.reciprocal(centred, out=centred)
    return averages


def _smoothed(terms: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each row of draws: its log predictive density, the same with that term left out, and Pareto k."""
    left_out, k = psis.smooth(np.log(weights) - terms)
    top = terms.max(axis=1)
    relative = np.exp(terms - top[:, None])
    return top + np.log(relative @ weights), top + np.log((left_out * relative).sum(axis=1)), k


def from_gaussian(at_mode: Array, slopes: Array, bends: Array, repeats: Array | None = None) -> Predictive:
    """The criteria to second order under a Gaussian posterior, to which order WAIC and LOO agree.

    `slopes` and `bends` are (direction, term): first and second derivatives along its unit-sd directions.
    """
    if repeats is not None:
        at_mode, slopes, bends = (part / repeats for part in (at_mode, slopes, bends))
    mean = at_mode + bends.sum(axis=0) / 2
    spread = (slopes**2).sum(axis=0)
    return _summary([mean, at_mode, mean - spread / 2, mean - spread / 2, spread], repeats)


def add_predictive(estimate: Estimate, predictive: Predictive) -> None:
    """Gives a fit its predictive criteria, and a note if some terms of LOO are doubtful."""
    estimate.criteria |= predictive.criteria
    estimate.pointwise = predictive.pointwise | estimate.pointwise
    estimate.details["loo_doubtful_terms"] = predictive.doubtful_terms
    if predictive.doubtful_terms:
        total = len(predictive.pointwise["looic"])
        count = predictive.doubtful_terms
        estimate.notes.append(notice(Kind.DOUBTFUL_LOO, count=count, total=total, threshold=predictive.threshold))
