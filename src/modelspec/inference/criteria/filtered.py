"""Criteria for a sampled fit whose likelihood only a particle filter can give.

The log of an unbiased estimate is too low, and its noise would pass for posterior variance. So each draw is filtered
twice, and the gap between the two says how much to correct. Noise differs greatly from draw to draw: where an
observation's sd is small, the particles can thin out to a handful, and such a draw is filtered again with more.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.criteria import formulas as criteria
from modelspec.inference.criteria.formulas import add_predictive
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.particle_counts import MOST_WORK, PILOT_PARTICLES, filter_for_sd
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Stage, Tick, evenly
from modelspec.likelihoods.particles.filtering import ParticleFilter
from modelspec.notices import Kind, notice

_FEWEST_DRAWS, _MOST_DRAWS = 75, 300
_MOST_WORK_IN_ALL = 6e8  # in the filters of all the draws; a costly filter is run at fewer of them
_CHEAP_WORK, _MOST_CHEAP_PARTICLES = 6e4, 2_048  # fewer particles than these allow would save nothing
_THIN, _THIN_SHARE = 20, 0.25  # effective particles; and their share of what is usual for this filter
_MOST_REDONE, _MORE_PARTICLES = 0.05, 32
_PARTS = 4  # the work is always split alike, so that the number of threads changes nothing
_MEDIAN_GAP = 0.954  # between two standard normal draws
_ROUGH = 4.0  # an sd of the log-likelihood beyond which its bias cannot be corrected


class _Pairs(NamedTuple):
    """Two runs at each position: their terms, the log prior, and the fewest effective particles in any step."""

    runs: Array
    log_priors: Array
    thinnest: Array


def add_filtered_criteria(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """Sets `loglik`, `logpost` and the predictive criteria, by filtering some of the draws in `positions`."""
    shared = _filter_for_draws(posterior, positions, settings)
    affordable = int(_MOST_WORK_IN_ALL / (2 * shared.particles * posterior.noisy.work_per_particle))
    count = min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)
    chosen = positions[evenly(len(positions), count)]
    centres = np.tile(positions.mean(axis=0), (count // 8, 1))
    runs, log_priors, thinnest = _with_thin_ones_redone(posterior, shared, np.concatenate([chosen, centres]), settings)
    lost = ~np.isfinite(runs).all(axis=2)
    if lost.any():
        estimate.problems.append(notice(Kind.FILTER_COLLAPSED, place=shared.where_lost(runs[lost][0])))
        return
    terms, noises = _merged(runs[: len(chosen)])
    at_centre, centre_noises = _merged(runs[len(chosen) :])
    at_centre += centre_noises / 2  # as `from_draws` corrects the others
    predictive = criteria.from_draws(terms, at_centre.mean(axis=0), noise=noises.mean(axis=0))
    add_predictive(estimate, predictive)
    estimate.loglik = predictive.mean_loglik
    estimate.logpost = estimate.loglik + float(log_priors[: len(chosen)].mean())

    sd = float(np.median(np.ptp(runs.sum(axis=2), axis=1))) / _MEDIAN_GAP
    errors = _monte_carlo_errors(terms + noises / 2, at_centre)
    estimate.details |= {"criteria_particles": shared.particles, "criteria_filter_sd": sd, "criteria_mc_error": errors}
    if sd > _ROUGH:
        estimate.problems.append(notice(Kind.ROUGH_CRITERIA, particles=shared.particles, sd=sd))
    elif thin := int(_is_thin(thinnest).sum()):
        estimate.notes.append(notice(Kind.THIN_PARTICLES, count=thin, total=len(chosen)))


def _monte_carlo_errors(terms: Array, at_centre: Array) -> dict[str, float]:
    """DIC = 2 mean(D) - D(centre), where D is -2 times the log-likelihood; WAIC and LOO are near mean(D) + pD / 2."""
    of_mean, of_centre = (float(each.sum(axis=1).var(ddof=1)) / len(each) for each in (terms, at_centre))
    of_others = 2 * math.sqrt(of_mean + of_centre)
    return {"dic": 2 * math.sqrt(4 * of_mean + of_centre), "waic": of_others, "looic": of_others}


def _filter_for_draws(posterior: Posterior, positions: Array, settings: Settings) -> ParticleFilter:
    """A filter with enough particles for an sd of 1 over the draws."""
    if settings.particles:
        return posterior.noisy.filter(settings.particles)
    random = settings.random(5)

    def gap(pilot: ParticleFilter) -> float:
        position = random.choice(positions)
        return pilot.log_density(position, pilot.seeds(random)) - pilot.log_density(position, pilot.seeds(random))

    cheap = min(_CHEAP_WORK / posterior.noisy.work_per_particle, _MOST_CHEAP_PARTICLES)
    return filter_for_sd(posterior, posterior.noisy.filter(PILOT_PARTICLES), gap, math.sqrt(2), cheap)


def _merged(runs: Array) -> tuple[Array, Array]:
    """The log of each pair's mean density, and the variance in that.

    With normal errors, logs that differ by d are each d^2 / 4 too low, and their mean density regains log cosh(d / 2).
    The variance is taken as twice what is left. A run that all but collapses is far below its twin, which then stands
    for both; so an outlying d is cut back.
    """
    gaps = np.ptp(runs, axis=1)
    gaps = np.minimum(gaps, np.maximum(6 * np.median(gaps, axis=0), 2))
    regained = np.logaddexp(gaps / 2, -gaps / 2) - math.log(2)
    return np.logaddexp(runs[:, 0], runs[:, 1]) - math.log(2), gaps**2 / 2 - 2 * regained


def _is_thin(effective: Array) -> Mask:
    """Which runs came down to far fewer effective particles than is usual."""
    return effective < min(_THIN, _THIN_SHARE * float(np.median(effective)))


def _with_thin_ones_redone(
    posterior: Posterior, shared: ParticleFilter, positions: Array, settings: Settings
) -> _Pairs:
    """Filters each position twice, and the thinnest of them again with many more particles."""
    pairs = _filtered_twice(shared, positions, settings, stream=6)
    worst = np.argsort(pairs.thinnest)[: int(_MOST_REDONE * len(positions))]
    worst = worst[_is_thin(pairs.thinnest)[worst]]
    more = min(_MORE_PARTICLES, int(4 * MOST_WORK / (shared.particles * posterior.noisy.work_per_particle)))
    if worst.size and more > 1:
        larger = posterior.noisy.filter(more * shared.particles)
        pairs.runs[worst], _, pairs.thinnest[worst] = _filtered_twice(larger, positions[worst], settings, stream=12)
    return pairs


def _filtered_twice(shared: ParticleFilter, positions: Array, settings: Settings, stream: int) -> _Pairs:
    def run(part: int, own_positions: Array, tick: Tick) -> list[Array]:
        own = shared.copy()
        random = settings.random(stream, part)
        rows = []
        for position in np.repeat(own_positions, 2, axis=0):
            rows.append(np.append(own.terms(position, own.seeds(random)), [own.extra, own.thinnest_step()[1]]))
            tick(1)
        return rows

    tasks = [partial(run, *part) for part in enumerate(np.array_split(positions, _PARTS))]
    parts = Stage(settings, "criteria", 2 * len(positions)).run(tasks)
    rows = np.reshape([row for part in parts for row in part], (len(positions), 2, -1))
    return _Pairs(rows[..., :-2], rows[:, 0, -2], rows[..., -1].min(axis=1))
