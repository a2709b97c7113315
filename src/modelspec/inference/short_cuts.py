"""After any method has run: checking an approximate likelihood at the draws, and naming idle parameters."""

from __future__ import annotations

import numpy as np

from modelspec.inference import remarks
from modelspec.inference.estimate import Estimate
from modelspec.inference.optimisation.gaussian import named
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly

_CHECKED_DRAWS = {"mle": 8, "laplace": 8, "nuts": 100}
_CLOSE_ENOUGH = 0.01  # in log-likelihood: an error of 1% in a draw's weight


def likelihood_holds_at_draws(posterior: Posterior, estimate: Estimate) -> bool:
    """Whether the likelihood in use is close to the exact one at the draws, as well as at the mode.

    The draws of a Gaussian that has failed its checks can be anywhere, and so say nothing.
    """
    if not posterior.exact or not posterior.likelihood.approximate:
        return True
    if estimate.problems and not estimate.sample_stats:
        return True
    draws = estimate.flat_draws
    for draw in draws[evenly(len(draws), _CHECKED_DRAWS.get(estimate.method, 100))]:
        position = posterior.position_of(dict(zip(estimate.names, draw)))
        if not abs(posterior.shortfall(position, estimate.method != "mle")) < _CLOSE_ENOUGH:
            return False
    return True


def leave_out_idle(estimate: Estimate, posterior: Posterior) -> None:
    """Takes idle coordinates out of `k`, and names them. Those held get their starting values, and no errors."""
    labels = posterior.coordinates.labels
    idle = named(labels, posterior.idle)
    held = named(labels, posterior.held(with_prior=estimate.method != "mle"))
    estimate.k = posterior.k
    estimate.details |= {"idle": idle, "held": held}
    if idle:
        estimate.notes.append(remarks.idle(idle))
    if not held:
        return
    estimate.notes.append(remarks.held(held))
    is_held = np.isin(np.array(estimate.names), held)
    starting = posterior.coordinates.elements(posterior.start[None])[0]
    estimate.draws = np.where(is_held, starting, estimate.draws)
    for name, column in estimate.table.items():
        estimate.table[name] = np.where(is_held, starting if name == "estimate" else np.nan, column)
