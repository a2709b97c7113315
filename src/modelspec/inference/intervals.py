"""Every 95% interval that is made from draws, or from a mixture of normals. Draws lie along the first dimension."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from modelspec.graph.nodes import Array

MASS = 0.95
TAILS = (0.025, 0.975)
_BISECTIONS = 24


def highest_density(draws: Array, mass: float = MASS) -> tuple[Array, Array]:
    """The shortest interval that holds `mass` of the draws."""
    ordered = np.sort(draws, axis=0)
    inside = int(mass * len(ordered))
    with np.errstate(invalid="ignore"):
        widths = ordered[inside:] - ordered[: len(ordered) - inside]
    first = np.nan_to_num(widths, nan=np.inf).argmin(axis=0)[None]
    return np.take_along_axis(ordered, first, 0)[0], np.take_along_axis(ordered, first + inside, 0)[0]


def equal_tailed(draws: Array) -> tuple[Array, Array]:
    """The interval between the 2.5% and 97.5% quantiles of the draws."""
    lower, upper = np.quantile(draws, TAILS, axis=0)
    return lower, upper


def of_weighted_draws(draws: Array, weights: Array) -> tuple[float, float]:
    """The equal-tailed interval of one quantity's draws, whose `weights` sum to 1."""
    order = np.argsort(draws)
    lower, upper = np.interp(TAILS, np.cumsum(weights[order]), draws[order])
    return float(lower), float(upper)


def of_mixed_draws(samples: Sequence[Array], weights: Sequence[float]) -> tuple[float, float]:
    """The equal-tailed interval of a mixture of samples, each of which has its weight whatever its size."""
    per_draw = [np.full(len(sample), weight / len(sample)) for sample, weight in zip(samples, weights)]
    lower, upper = np.quantile(np.concatenate(samples), TAILS, weights=np.concatenate(per_draw), method="inverted_cdf")
    return float(lower), float(upper)


def of_normal_mixture(means: Array, sds: Array) -> tuple[Array, Array]:
    """The equal-tailed interval of an equal mixture of normals, which lie along the first dimension."""
    return _mixture_quantile(means, sds, TAILS[0]), _mixture_quantile(means, sds, TAILS[1])


def _mixture_quantile(means: Array, sds: Array, share: float) -> Array:
    """One quantile, by bisection between the least and the greatest of the normals' own."""
    from scipy.special import ndtr, ndtri

    own = means + sds * ndtri(share)
    low = own.min(axis=0)
    high = own.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = ndtr((middle - means) / sds).mean(axis=0) < share
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return np.asarray((low + high) / 2)
