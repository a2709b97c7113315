"""After a fit that summed out discrete quantities: the check on the bounds of its counts, and its discrete effects."""

from __future__ import annotations

import numpy as np

from modelspec.equations.point import point_of
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.hidden import add_effects
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.forward.network import has_discrete_quantities
from modelspec.likelihoods.protocol import EffectSmoother
from modelspec.likelihoods.table import smoother_of
from modelspec.notices import Kind, notice

_FAR_DRAWS = (0.01, 0.99)  # a little beyond the ends of the intervals that are reported
_MOST_CHECKED = 60
_DRAWS_FOR_SUMMARIES = 400


def raise_bounds_for_draws(posterior: Posterior, estimate: Estimate, with_prior: bool) -> bool:
    """Raises the bounds on counts if they matter at some far draw, and says whether it did.

    A bound that is too low would cut an interval short. If it cannot be raised, that becomes a problem of the fit.
    """
    if not (posterior.likelihood.sums_discrete and has_discrete_quantities(posterior.model)):
        return False
    draws = estimate.flat_draws
    ranks = [round(share * (len(draws) - 1)) for share in _FAR_DRAWS]
    far = np.unique(np.argsort(draws, axis=0)[ranks])
    # The draws of a Gaussian that has failed its checks can be anywhere, and so say nothing.
    is_sound = estimate.sample_stats or not estimate.problems
    raised = False
    for draw in draws[far[evenly(len(far), _MOST_CHECKED)]] if is_sound else ():
        raised |= posterior.raise_bounds(posterior.position_of(dict(zip(estimate.names, draw))), with_prior)
    if not raised and (reached := posterior.bound_reached):
        estimate.problems.insert(0, notice(Kind.COUNT_UNBOUNDED, names=reached.names, bound=reached.bound))
    return raised


def add_discrete_effects(estimate: Estimate, posterior: Posterior, at_optimum: bool, settings: Settings) -> None:
    """Puts the discrete parameters among the fit's: their means given the data, and a value for each draw.

    Their sds and intervals include the uncertainty in the other parameters.
    """
    model = posterior.model
    if not model.discrete_effects:
        return
    smoother = smoother_of(model)
    assert isinstance(smoother, EffectSmoother)
    points = [point_of(model, dict(zip(estimate.names, draw))) for draw in estimate.flat_draws]
    mixed = [points[i] for i in evenly(len(points), _DRAWS_FOR_SUMMARIES)]
    columns = dict(zip(("estimate", "sd", "lower", "upper"), smoother.effect_summaries(mixed)))
    if at_optimum:
        columns["estimate"] = smoother.effect_means(point_of(model, estimate.point))
    random = settings.random(21)
    draws = np.array([smoother.effect_draw(point, random) for point in points])
    names = [name for unknown in model.discrete_effects for name in unknown.names]
    add_effects(estimate, model, names, columns, draws)
