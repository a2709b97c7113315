"""Criteria for sampled fits, with any latent states integrated out: exactly, or by the particle filter."""

from __future__ import annotations

import math
import threading

import numpy as np

from modelspec.graph.nodes import Array, cells
from modelspec.inference import criteria
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.filtering import Filter
from modelspec.inference.laplace import add_predictive
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Tick, evenly, in_parallel
from modelspec.model.forms.trajectory import looks_across_time

_EXACT_DRAWS, _FILTERED_DRAWS, _REPLICATES = 2000, 400, 30
_PILOT_PARTICLES = 128
_MOST_WORK = 4e6  # particles x cells x steps in one filter


def filter_of(posterior: Posterior, particles: int, paths: bool = False) -> Filter:
    coordinates = posterior.coordinates
    return Filter(posterior.model, coordinates.bind, coordinates.variables, particles, coordinates.log_prior, paths)


def work_per_particle(posterior: Posterior) -> int:
    return sum(cells(state.variable.axes) for state in posterior.model.states)


def enough_particles(posterior: Posterior, position: Array, random: np.random.Generator, sd: float) -> int:
    """From pilot runs: the number at which the log-likelihood has about this sd, as its variance falls like 1 / N."""
    most, particles = max(int(_MOST_WORK / work_per_particle(posterior)), _PILOT_PARTICLES), _PILOT_PARTICLES
    for _ in range(3):
        totals = filter_of(posterior, particles).replicates(position, random, _REPLICATES).sum(axis=1)
        variance = float(totals.var(ddof=1)) if np.isfinite(totals).all() else math.inf
        wanted = int(min(max(particles * variance / sd**2, 32), most, 8 * particles))
        if wanted < 2 * particles:
            return -(-wanted // 16) * 16
        particles = wanted
    return -(-particles // 16) * 16


def add_criteria(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """Sets `loglik`, `logpost` and the predictive criteria from `positions`, the draws of the parameters."""
    if posterior.model.latent:
        estimate.details["criteria_terms"] = "one-step-ahead predictive densities, by time step"
    if posterior.exact:
        _exactly(estimate, posterior, positions)
    elif looks_across_time(posterior.model):
        estimate.notes.append("There are no criteria: an observation spans several steps, so it cannot be filtered.")
    else:
        _by_filter(estimate, posterior, positions, settings)


def _exactly(estimate: Estimate, posterior: Posterior, positions: Array) -> None:
    density = posterior.density()
    rows = [
        (density.value(position), posterior.pointwise(density))
        for position in positions[evenly(len(positions), _EXACT_DRAWS)]
    ]
    density.value(positions.mean(axis=0))
    predictive = criteria.from_draws(np.array([terms for _, terms in rows]), posterior.pointwise(density))
    estimate.loglik, estimate.logpost = predictive.mean_loglik, float(np.mean([value for value, _ in rows]))
    add_predictive(estimate, predictive)


def _by_filter(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    centre, chosen = positions.mean(axis=0), positions[evenly(len(positions), _FILTERED_DRAWS)]
    particles = settings.particles or enough_particles(posterior, centre, settings.random(5), sd=1.0)
    shared = filter_of(posterior, particles)
    everything = np.concatenate([chosen, np.tile(centre, (2 * _REPLICATES, 1))])

    def work(part: int, stop: threading.Event, tick: Tick) -> list[tuple[Array, float]]:
        own, random, rows = shared.copy(), settings.random(6, part), []
        for position in everything[part::4]:
            if stop.is_set():
                break
            rows.append((own.terms(position, random), float(own.program.value(own.extra))))
            tick(1)
        return rows

    parts = in_parallel(range(4), work, settings, "criteria", len(everything) // 4)
    rows = [parts[i % 4][i // 4] for i in range(len(everything))]
    terms, at_centre = np.split(np.array([terms for terms, _ in rows]), [len(chosen)])
    if not (np.isfinite(terms).all() and np.isfinite(at_centre).all()):
        worst = next(row for row in np.concatenate([terms, at_centre]) if not np.isfinite(row).all())
        estimate.problems.append(f"there are no criteria, because {shared.collapse(worst)}".partition(": none")[0])
        return
    predictive = criteria.from_draws(terms, at_centre.mean(axis=0), noise=at_centre.var(axis=0, ddof=1))
    add_predictive(estimate, predictive)
    estimate.loglik = predictive.mean_loglik
    estimate.logpost = estimate.loglik + float(np.mean([prior for _, prior in rows[: len(chosen)]]))
    # DIC = 2 mean(D) - D(centre), and D is -2 times the log-likelihood.
    of_mean, of_centre = (float(each.sum(axis=1).var(ddof=1)) / len(each) for each in (terms, at_centre))
    sd = math.sqrt(of_centre * len(at_centre))
    errors = {"dic": 2 * math.sqrt(4 * of_mean + of_centre)} | dict.fromkeys(
        ["waic", "looic"], 2 * math.sqrt(of_mean + of_centre)
    )
    estimate.details |= {
        "criteria_particles": particles,
        "criteria_filter_sd": sd,
        "criteria_mc_error": errors,
    }
    if sd > 4:
        estimate.problems.append(
            f"the criteria are rough: with {particles:,} particles the log-likelihood has an sd of {sd:.2g}"
        )
