"""Criteria for sampled fits, with any latent states integrated out: exactly, or by the particle filter."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from modelspec.graph.nodes import Array, cells
from modelspec.inference import criteria
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.filtering import Filter
from modelspec.inference.laplace import add_predictive
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Stage, Tick, evenly
from modelspec.model.forms.trajectory import looks_across_time

PILOT_PARTICLES, PILOT_RUNS = 128, 30
_EXACT_DRAWS, _FILTERED_DRAWS = 2000, 400
_FEWEST_PARTICLES, _MOST_PARTICLES = 32, 16_384
_MOST_WORK = 4e6  # particles x cells x steps in one filter
_MOST_WORK_IN_ALL = 6e8  # in the filters of all the draws; a costly filter is run at fewer of them
_PARTS = 4  # the work is always split alike, so that the number of threads changes nothing
_ROUGH = 4.0  # an sd of the log-likelihood beyond which its bias cannot be corrected


def filter_of(posterior: Posterior, particles: int, paths: bool = False) -> Filter:
    """A filter of the unconstrained coordinates, whose `extra` is their log prior."""
    coordinates = posterior.coordinates
    return Filter(posterior.model, coordinates.bind, coordinates.variables, particles, coordinates.log_prior, paths)


def work_per_particle(posterior: Posterior) -> int:
    return sum(cells(state.variable.axes) for state in posterior.model.states)


def filter_for_sd(posterior: Posterior, pilot: Filter, noisy: Callable[[Filter], float], sd: float) -> Filter:
    """A filter with enough particles for `noisy` to have about this sd, as a variance falls like 1 / particles."""
    most = min(max(_MOST_WORK / work_per_particle(posterior), PILOT_PARTICLES), _MOST_PARTICLES)
    for _ in range(3):
        values, tried = np.array([noisy(pilot) for _ in range(PILOT_RUNS)]), pilot.particles
        variance = float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf
        wanted = min(max(tried * variance / sd**2, _FEWEST_PARTICLES), most, 8 * tried)
        if (particles := 16 * math.ceil(wanted / 16)) != tried:
            pilot = filter_of(posterior, particles)
        if particles < 2 * tried:
            break
    return pilot


def add_criteria(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """Sets `loglik`, `logpost` and the predictive criteria from `positions`, the draws of the parameters."""
    if posterior.exact:
        _exactly(estimate, posterior, positions)
    elif looks_across_time(posterior.model):
        estimate.notes.append("There are no criteria: an observation spans several steps, so it cannot be filtered.")
    else:
        _by_filter(estimate, posterior, positions, settings)
    if posterior.model.latent and estimate.criteria:
        estimate.details["criteria_terms"] = "one-step-ahead predictive densities, by time step"
    if estimate.criteria:
        _check_dic(estimate)


def _check_dic(estimate: Estimate) -> None:
    """The mean of a curved posterior lies off its ridge, where the fit is poor; DIC's penalty then all but vanishes."""
    of_dic, of_waic = estimate.criteria["p_dic"], estimate.criteria["p_waic"]
    estimate.details["dic_doubtful"] = doubtful = of_dic < min(of_waic, estimate.k) / 2 - 2
    if doubtful:
        estimate.notes.append(
            f"DIC is probably too low: its penalty is {of_dic:.1f} and WAIC's is {of_waic:.1f}, as happens when the "
            "posterior is curved. Rank by `looic` or `waic`."
        )


def _exactly(estimate: Estimate, posterior: Posterior, positions: Array) -> None:
    density, heights, terms = posterior.density(), [], []
    for position in [*positions[evenly(len(positions), _EXACT_DRAWS)], positions.mean(axis=0)]:
        heights.append(density.value(position))
        terms.append(posterior.pointwise(density))
    predictive = criteria.from_draws(np.array(terms[:-1]), terms[-1])
    estimate.loglik, estimate.logpost = predictive.mean_loglik, float(np.mean(heights[:-1]))
    add_predictive(estimate, predictive)


def _by_filter(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """One filter at each of some draws, and several at their mean, whose spread measures the filter's noise."""
    centre, random = positions.mean(axis=0), settings.random(5)
    shared = filter_of(posterior, settings.particles or PILOT_PARTICLES)
    if not settings.particles:
        shared = filter_for_sd(posterior, shared, lambda pilot: pilot.log_density(centre, pilot.seeds(random)), sd=1.0)
    affordable = int(_MOST_WORK_IN_ALL / (shared.particles * work_per_particle(posterior)))
    count = min(max(affordable, _FILTERED_DRAWS // 4), _FILTERED_DRAWS)
    chosen, repeated = positions[evenly(len(positions), count)], np.tile(centre, (count // 5, 1))
    runs, log_priors = _filtered(shared, np.concatenate([chosen, repeated]), settings)
    if (lost := ~np.isfinite(runs).all(axis=1)).any():
        estimate.problems.append(f"there are no criteria, because {shared.where_lost(runs[lost][0])}")
        return
    terms, at_centre = np.split(runs, [len(chosen)])
    predictive = criteria.from_draws(terms, at_centre.mean(axis=0), noise=at_centre.var(axis=0, ddof=1))
    add_predictive(estimate, predictive)
    estimate.loglik = predictive.mean_loglik
    estimate.logpost = estimate.loglik + float(log_priors[: len(chosen)].mean())

    # DIC = 2 mean(D) - D(centre), where D is -2 times the log-likelihood; WAIC and LOO are near mean(D) + pD / 2.
    of_mean, of_centre = (float(each.sum(axis=1).var(ddof=1)) / len(each) for each in (terms, at_centre))
    of_dic, of_others = 2 * math.sqrt(4 * of_mean + of_centre), 2 * math.sqrt(of_mean + of_centre)
    sd = math.sqrt(of_centre * len(at_centre))
    estimate.details |= {
        "criteria_particles": shared.particles,
        "criteria_filter_sd": sd,
        "criteria_mc_error": {"dic": of_dic, "waic": of_others, "looic": of_others},
    }
    if sd > _ROUGH:
        estimate.problems.append(
            f"the criteria are rough: with {shared.particles:,} particles the log-likelihood has an sd of {sd:.2g}"
        )


def _filtered(shared: Filter, positions: Array, settings: Settings) -> tuple[Array, Array]:
    """The terms of the log-likelihood, and the log prior, at each position."""

    def run(part: int, own_positions: Array, tick: Tick) -> list[Array]:
        own, random, rows = shared.copy(), settings.random(6, part), []
        for position in own_positions:
            rows.append(np.append(own.terms(position, own.seeds(random)), own.extra))
            tick(1)
        return rows

    tasks = [partial(run, *part) for part in enumerate(np.array_split(positions, _PARTS))]
    rows = np.concatenate(Stage(settings, "criteria", len(positions)).run(tasks))
    return rows[:, :-1], rows[:, -1]
