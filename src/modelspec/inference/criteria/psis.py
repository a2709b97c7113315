"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao & Gabry 2024), for many sets of weights at once.

The largest weights are replaced by the quantiles of a generalised Pareto distribution fitted to them, by
Zhang and Stephens's method. Its shape k says how heavy their tail is: above 0.7 they cannot be trusted.
ArviZ does this one set at a time, which is too slow for thousands of observations in hundreds of variants.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array

DOUBTFUL = 0.7


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """For each row: its smoothed weights, which sum to 1, and its Pareto k."""
    draws = log_weights.shape[1]
    count = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        top = np.argpartition(weights, -count - 1, axis=1)[:, -count - 1 :]
        top = np.take_along_axis(top, np.argsort(np.take_along_axis(weights, top, 1), axis=1), 1)
        cutoff, tail = np.split(np.take_along_axis(weights, top, 1), [1], axis=1)
        k, scale = _fit_pareto(tail - cutoff)
        quantiles = cutoff + scale * np.expm1(-k * np.log1p(-(np.arange(count) + 0.5) / count)) / k
        np.put_along_axis(weights, top[:, 1:], np.where(np.isfinite(quantiles), np.minimum(quantiles, 1), tail), 1)
        level = cutoff[:, 0] > 1 - 1e-6  # equal weights have no tail to fit
        k = np.where(level, 0.0, np.nan_to_num(k[:, 0], nan=np.inf, posinf=np.inf))
        return weights / weights.sum(axis=1, keepdims=True), k


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The posterior mean over a grid of b = -k / scale, from sorted excesses; k is then shrunk towards 0.5."""
    n = excess.shape[1]
    points = 30 + int(math.sqrt(n))
    largest, quartile = excess[:, -1:], excess[:, [int(n / 4 + 0.5) - 1]]
    grid = 1 / largest + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.stack([np.log1p(-grid[:, [j]] * excess).mean(axis=1) for j in range(points)], axis=1)
    fits = n * (np.log(-grid / shapes) - shapes - 1)
    support = np.exp(fits - fits.max(axis=1, keepdims=True))
    b = (grid * support).sum(axis=1, keepdims=True) / support.sum(axis=1, keepdims=True)
    k = np.log1p(-b * excess).mean(axis=1, keepdims=True)
    return (n * k + 5) / (n + 10), -k / b
