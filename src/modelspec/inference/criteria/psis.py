"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao & Gabry 2024), for many sets of weights at once.

The largest weights are replaced by the quantiles of a generalised Pareto distribution fitted to them, by
Zhang and Stephens's method. Its shape k says how heavy their tail is: above `threshold` they cannot be trusted.
ArviZ does this one set at a time, which is too slow for thousands of observations in hundreds of variants.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array

DOUBTFUL = 0.7  # a Pareto k above this, however many draws there are


def threshold(draws: int) -> float:
    """The highest Pareto k that so many draws can bear: 0.5 for 100, 0.67 for 1,000, and 0.7 from 2,155 on."""
    return min(1 - 1 / math.log10(max(draws, 2)), DOUBTFUL)


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """For each row: its smoothed weights, which sum to 1, and its Pareto k."""
    draws = log_weights.shape[1]
    count = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        largest_at = np.argpartition(weights, -count - 1, axis=1)[:, -count - 1 :]
        largest_at = np.take_along_axis(largest_at, np.argsort(np.take_along_axis(weights, largest_at, 1), axis=1), 1)
        cutoff, tail = np.split(np.take_along_axis(weights, largest_at, 1), [1], axis=1)
        k, scale = _fit_pareto(tail - cutoff)
        quantiles = cutoff + scale * np.expm1(-k * np.log1p(-(np.arange(count) + 0.5) / count)) / k
        smoothed = np.where(np.isfinite(quantiles), np.minimum(quantiles, 1), tail)
        np.put_along_axis(weights, largest_at[:, 1:], smoothed, 1)
        is_equal = cutoff[:, 0] > 1 - 1e-6  # equal weights have no tail to fit
        k = np.where(is_equal, 0.0, np.nan_to_num(k[:, 0], nan=np.inf, posinf=np.inf))
        return weights / weights.sum(axis=1, keepdims=True), k


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape k and the scale of a generalised Pareto distribution, for each row of sorted excesses.

    They come from the posterior mean over a grid of b = -k / scale; k is then shrunk towards 0.5.
    """
    n = excess.shape[1]
    points = 30 + int(math.sqrt(n))
    largest = excess[:, -1:]
    quartile = excess[:, [int(n / 4 + 0.5) - 1]]
    grid = 1 / largest + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.stack([np.log1p(-grid[:, [j]] * excess).mean(axis=1) for j in range(points)], axis=1)
    logliks = n * (np.log(-grid / shapes) - shapes - 1)
    grid_weights = np.exp(logliks - logliks.max(axis=1, keepdims=True))
    b = (grid * grid_weights).sum(axis=1, keepdims=True) / grid_weights.sum(axis=1, keepdims=True)
    k = np.log1p(-b * excess).mean(axis=1, keepdims=True)
    return (n * k + 5) / (n + 10), -k / b
