"""The log marginal likelihood from a sampler's draws, by bridge sampling (Meng & Wong 1996).

A Gaussian g is fitted to half of the draws. With r = posterior / g at the other half and at as many draws of g, the
evidence Z solves  mean over g of r / (r + Z) = mean over the posterior of Z / (r + Z).  Both terms are bounded, so
unlike importance sampling it does not need g's tails to be heavier than the posterior's.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.likelihoods.density import Density

LARGEST_ERROR = 0.1  # in log units; a rougher estimate is not given


def log_evidence(
    density: Density,
    fitting: Array,
    positions: Array,
    log_densities: Array,
    effective: float,
    random: np.random.Generator,
) -> tuple[float, float]:
    """The log marginal likelihood and its standard error; NaN and infinity if it cannot be estimated.

    The Gaussian is fitted to the draws `fitting`. `log_densities` are the log density at the other draws,
    `positions`, which are worth `effective` independent ones.
    """
    centre = fitting.mean(axis=0)
    if len(fitting) < 5 * len(centre):
        return math.nan, math.inf
    deviations = (fitting - centre) / math.sqrt(len(fitting))
    upper = np.asarray(np.linalg.qr(deviations, mode="r"))  # covariance = upper' upper
    if not np.diag(upper).all():
        return math.nan, math.inf
    log_volume = np.log(np.abs(np.diag(upper))).sum() + len(centre) / 2 * math.log(2 * math.pi)
    own_scores = np.linalg.solve(upper.T, (positions - centre).T).T
    new_scores = random.standard_normal(positions.shape)
    new_log_densities = np.array([density.value(position) for position in centre + new_scores @ upper])
    # log r, at the sampler's own draws and at the Gaussian's new ones
    at_own = log_densities + (own_scores**2).sum(axis=1) / 2 + log_volume
    at_new = new_log_densities + (new_scores**2).sum(axis=1) / 2 + log_volume

    estimate = float(np.median(at_own))
    for _ in range(100):
        from_new = np.exp(at_new - np.logaddexp(at_new, estimate))
        from_own = np.exp(estimate - np.logaddexp(at_own, estimate))
        if not from_new.any():
            return math.nan, math.inf
        change = math.log(from_new.mean() / from_own.mean())
        estimate += change
        if abs(change) < 1e-6:
            break
    variance = from_new.var() / from_new.mean() ** 2 / len(from_new) + from_own.var() / from_own.mean() ** 2 / effective
    return estimate, math.sqrt(variance)
