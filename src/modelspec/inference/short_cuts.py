"""After any method has run: checking an approximate likelihood at the draws, and naming idle parameters."""

from __future__ import annotations

import numpy as np

from modelspec.inference.estimate import Estimate
from modelspec.inference.optimisation.gaussian import named
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.notices import Kind, notice

_CHECKED_DRAWS, _CHECKED_GAUSSIAN_DRAWS = 100, 8
_CLOSE_ENOUGH = 0.01  # in log-likelihood: an error of 1% in a draw's weight


def likelihood_holds_at_draws(posterior: Posterior, estimate: Estimate, with_prior: bool) -> bool:
    """Whether the likelihood in use is close to the exact one at the draws, as well as at the mode.

    The draws of a Gaussian that has failed its checks can be anywhere, and so say nothing.
    """
    if not posterior.uses_shortcut:
        return True
    if estimate.problems and not estimate.sample_stats:
        return True
    draws = estimate.flat_draws
    count = _CHECKED_DRAWS if estimate.sample_stats else _CHECKED_GAUSSIAN_DRAWS
    for draw in draws[evenly(len(draws), count)]:
        position = posterior.position_of(dict(zip(estimate.names, draw)))
        if not abs(posterior.shortfall(position, with_prior)) < _CLOSE_ENOUGH:
            return False
    return True


def leave_out_idle(estimate: Estimate, posterior: Posterior, with_prior: bool) -> None:
    """Takes idle coordinates out of `k`, and names them. Those held get their starting values, and no errors."""
    labels = posterior.coordinates.labels
    idle = named(labels, posterior.idle)
    held = named(labels, posterior.held(with_prior))
    estimate.k = posterior.k
    estimate.details |= {"idle": idle, "held": held}
    if idle:
        estimate.notes.append(notice(Kind.IDLE, names=idle))
    if not held:
        return
    estimate.notes.append(notice(Kind.HELD, names=held))
    is_held = np.isin(np.array(estimate.names), held)
    starting = posterior.coordinates.elements(posterior.start[None])[0]
    estimate.draws = np.where(is_held, starting, estimate.draws)
    for name, column in estimate.table.items():
        estimate.table[name] = np.where(is_held, starting if name == "estimate" else np.nan, column)
