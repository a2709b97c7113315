"""`mle` and `laplace`: the maximum, the Gaussian around it, and a check of whether that Gaussian will do."""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.inference.criteria import formulas as criteria
from modelspec.inference.criteria import psis
from modelspec.inference.criteria.formulas import add_predictive
from modelspec.inference.criteria.of_density import criteria_at
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.intervals import equal_tailed
from modelspec.inference.optimisation.gaussian import Gaussian, elements_moved_by, gaussian_at, named, wald_table
from modelspec.inference.optimisation.importance import Weighed, check_widely, weigh_draws
from modelspec.inference.optimisation.modes import RIVAL, SAME_MODE, Modes, confirmed_modes
from modelspec.inference.optimisation.profiling import Profiled, check_by_profile
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.table import integrated_by
from modelspec.notices import Kind, notice

DRAWS = 1000
_MANY_DRAWS = 10_000
_RESTARTS = 3  # from a better fit that a profile has come across


def _profiled_maximum(posterior: Posterior, modes: Modes, with_prior: bool) -> Profiled:
    """The checked Gaussian at the best of `modes`, to which any better fit that the check finds is added."""
    for _ in range(_RESTARTS):
        profiled = check_by_profile(posterior, gaussian_at(posterior, modes, with_prior), with_prior)
        highest = profiled.highest
        is_improper = with_prior and profiled.gaussian.at_bound.any()  # it may rise without end
        if is_improper or not highest or highest.value < profiled.gaussian.optimum.value + SAME_MODE:
            break
        modes.add(highest)
    return profiled


def at_maximum(
    method: str, posterior: Posterior, modes: Modes, profiled: Profiled, positions: Array, with_prior: bool
) -> Estimate:
    """The part of a fit that `mle` and `laplace` share. `positions` are its draws, on the unconstrained scale."""
    gaussian = profiled.gaussian
    k = posterior.k
    coordinates = posterior.coordinates
    density = posterior.density(with_prior)
    shortfall = posterior.shortfall(gaussian.mode, with_prior)
    draws = coordinates.elements(positions)
    value = density.value(gaussian.mode) + shortfall
    loglik = density.loglik + shortfall
    estimate = Estimate(method, k, coordinates.names, wald_table(posterior, gaussian, draws), draws[None], loglik)
    estimate.logpost = value if with_prior else math.nan
    estimate.criteria = criteria.from_maximum(loglik, k, posterior.model.n)
    estimate.integrated_by = integrated_by(posterior.likelihood)
    estimate.positions = positions
    estimate.gaussian = (gaussian.mode, gaussian.root)
    if with_prior or not density.evaluations_in_terms:
        estimate.pointwise = {"deviance": -2 * criteria.by_observation(density.terms(), density.term_weights)}
    estimate.problems = gaussian.problems
    estimate.details["at_bound"] = named(coordinates.labels, gaussian.at_bound)
    _use_profiles(estimate, posterior, profiled, with_prior)
    _mention_modes(estimate, modes)
    return estimate


def _use_profiles(estimate: Estimate, posterior: Posterior, profiled: Profiled, with_prior: bool) -> None:
    """Gives profile intervals to the elements that have a coordinate of their own, and says so.

    A posterior's intervals are integrals, for which a profile stands in only where there is no Gaussian at all.
    """
    coordinates = posterior.coordinates
    gaussian = profiled.gaussian
    names = []
    for j, i in enumerate(coordinates.own_coordinate()):
        if i is None or i not in profiled.sides or (with_prior and not gaussian.undetermined[i]):
            continue
        sides = profiled.sides[i]
        limits = np.tile(gaussian.mode, (2, 1))
        limits[:, i] = [side.limit for side in sides]
        ends = coordinates.elements(limits)[:, j]
        estimate.table["lower"][j], estimate.table["upper"][j] = np.sort(ends)
        names.append(coordinates.names[j])
        if gaussian.at_bound[i]:
            estimate.notes += [
                notice(Kind.RUNS_AWAY, name=names[-1], end=f"{end:g}")
                for side, end in zip(sides, ends)
                if side.is_level
            ]
    names += _bound_mixed_elements(estimate, posterior, profiled)
    estimate.details["profiled"] = names
    if names:
        estimate.notes.append(notice(Kind.PROFILED, names=names))
    if profiled.unchecked.any() and not with_prior:
        estimate.notes.append(notice(Kind.NOT_PROFILED, names=named(coordinates.labels, profiled.unchecked)))


def _bound_mixed_elements(estimate: Estimate, posterior: Posterior, profiled: Profiled) -> list[str]:
    """Gives intervals to such elements as Dirichlet shares, if one is at its bound, from draws along its profile."""
    gaussian = profiled.gaussian
    coordinates = posterior.coordinates
    unbounded = gaussian.undetermined | gaussian.held
    unbounded[list(profiled.sides)] &= gaussian.tangled[list(profiled.sides)]
    is_mixed = np.array([i is None for i in coordinates.own_coordinate()], dtype=bool)
    chosen = is_mixed & np.isnan(estimate.table["sd"]) & ~elements_moved_by(posterior, gaussian.mode, unbounded)
    if chosen.any():
        random = np.random.default_rng(0)
        draws = coordinates.elements(profiled.draws(random.standard_normal((_MANY_DRAWS, len(unbounded))), random))
        estimate.table["lower"][chosen], estimate.table["upper"][chosen] = equal_tailed(draws[:, chosen])
    return named(coordinates.names, chosen)


def _mention_modes(estimate: Estimate, modes: Modes) -> None:
    """Records how the search went, with a note if its starts led to different modes."""
    gaps = [modes.log_density - mode.log_density for mode in modes.found[1:]]
    estimate.details |= {
        "starts": modes.starts,
        "starts_at_best": modes.found[0].times_reached,
        "starts_agree": not gaps,
    }
    estimate.details["other_modes_below_by"] = gaps
    if gaps:
        estimate.notes.append(
            notice(Kind.STARTS_DISAGREE, reached=modes.found[0].times_reached, starts=modes.starts, gap=gaps[0])
        )


def mle(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """The maximum of the likelihood, with Wald intervals where the profile likelihood bears them out."""
    modes = confirmed_modes(posterior, False, settings, modes)
    profiled = _profiled_maximum(posterior, modes, with_prior=False)
    random = settings.random(2)
    scores = random.standard_normal((settings.draws or DRAWS, posterior.coordinates.size))
    return at_maximum("mle", posterior, modes, profiled, profiled.draws(scores, random), with_prior=False)


def laplace(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """The posterior's mode, and a Gaussian around it that is checked by importance sampling."""
    modes = confirmed_modes(posterior, True, settings, modes)
    profiled = _profiled_maximum(posterior, modes, with_prior=True)
    gaussian = profiled.gaussian
    density = posterior.density()
    random = settings.random(2)
    scores = random.standard_normal((max(settings.draws or DRAWS, 100), density.size))
    positions = gaussian.mode + scores @ gaussian.root.T
    estimate = at_maximum("laplace", posterior, modes, profiled, positions, with_prior=True)
    estimate.details["improper_posterior"] = bool((gaussian.at_bound & posterior.improper).any())

    weighed = weigh_draws(posterior, gaussian, scores)
    threshold = psis.threshold(len(weighed.scores))
    estimate.details |= {"pareto_k": weighed.k, "pareto_k_threshold": threshold}
    if weighed.k <= threshold:
        predictive = _weighted_criteria(density, positions, weighed, settings.random(16))
        estimate.positions = positions[_resampled(weighed.weights, random)]
    else:
        predictive = gaussian_criteria(density, gaussian)
        estimate.problems.append(notice(Kind.HEAVY_WEIGHTS, pareto_k=weighed.k))
        estimate.notes.append(notice(Kind.CRITERIA_FROM_GAUSSIAN))
    if gaussian.at_bound.any():
        estimate.positions = profiled.draws(scores, random)
    estimate.draws = posterior.coordinates.elements(estimate.positions)[None]
    add_predictive(estimate, predictive)
    rivals = [gap for gap in estimate.details["other_modes_below_by"] if SAME_MODE < gap < RIVAL]
    if rivals:
        estimate.problems.append(notice(Kind.RIVAL_MODE, gap=rivals[0]))
    if density.size and not estimate.problems:
        verdict = check_widely(posterior, gaussian, weighed, estimate.table, settings.random(12))
        estimate.problems += verdict.problems
        estimate.details["exactly_gaussian"] = verdict.is_exact and estimate.details["starts_agree"]
    add_gaussian_evidence(estimate, posterior, gaussian)
    return estimate


def add_gaussian_evidence(estimate: Estimate, posterior: Posterior, gaussian: Gaussian) -> None:
    """Gives a fit Laplace's approximation to the log evidence, where there is such a thing."""
    if not (posterior.improper.any() or posterior.model.diffuse or gaussian.undetermined.any()):
        volume = np.linalg.slogdet(gaussian.root)[1] + len(gaussian.mode) / 2 * math.log(2 * math.pi)
        estimate.criteria["log_evidence"] = estimate.logpost + float(volume)


def _resampled(weights: Array, random: np.random.Generator) -> Integers:
    """As many numbers of draws as there are `weights`, by systematic resampling, in a random order."""
    picks = np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + random.random()) / len(weights))
    return random.permutation(np.minimum(picks, len(weights) - 1))


def _weighted_criteria(
    density: LikelihoodDensity, positions: Array, weighed: Weighed, random: np.random.Generator
) -> criteria.Predictive:
    """DIC, WAIC and LOO from the importance-weighted draws.

    Terms that were too costly to keep for all of the draws are worked out for a few.
    """
    weights = weighed.weights
    if weighed.terms is None:
        return criteria_at(density, positions[_resampled(weights, random)])
    kept = weights > 0
    density.value(weights @ positions)
    terms = weighed.terms if kept.all() else weighed.terms[kept]
    return criteria.from_draws(terms, density.terms(), weights[kept], repeats=density.term_weights)


def gaussian_criteria(density: LikelihoodDensity, gaussian: Gaussian) -> criteria.Predictive:
    """DIC, WAIC and LOO to second order, by central differences along the Gaussian's directions."""

    def terms(position: Array) -> Array:
        density.value(position)
        return density.terms()

    step = 0.01
    centre = terms(gaussian.mode)
    ahead, behind = (
        np.array([terms(gaussian.mode + sign * step * column) for column in gaussian.root.T]) for sign in (1, -1)
    )
    slopes = (ahead - behind) / (2 * step)
    bends = (ahead + behind - 2 * centre) / step**2
    return criteria.from_gaussian(centre, slopes, bends, density.term_weights)
