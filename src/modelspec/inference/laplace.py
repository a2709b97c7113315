"""`mle` and `laplace`: the maximum, the Gaussian around it, and a check of whether that Gaussian will do."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from modelspec.errors import listing
from modelspec.graph.nodes import Array, Mask
from modelspec.inference import criteria, psis
from modelspec.inference.density import Density
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.modes import RIVAL, SAME_HEIGHT, Modes, confirmed_modes
from modelspec.inference.optimize import Summit, correlation_form, polish
from modelspec.inference.posterior import Posterior, is_proper

DRAWS = 1000
_FIRST_DRAWS, _HOPELESS_K = 250, 1.5  # if these few give a Pareto k this high, the rest are not evaluated
_Z95 = 1.959963984540054
_FLAT = 2e-7  # of an eigenvalue of the information, scaled to a unit diagonal
_VAGUE = 4.0  # a standard error this large on a log or logit scale spans the whole range


@dataclass(frozen=True)
class Gaussian:
    """Draws are `mode + root @ z`. The `unsettled` coordinates have no usable standard error."""

    summit: Summit
    root: Array
    unsettled: Mask
    problems: list[str]

    @property
    def mode(self) -> Array:
        return self.summit.position


def gaussian_at(posterior: Posterior, modes: Modes, with_prior: bool) -> Gaussian:
    start = Summit(modes.position, modes.height, np.eye(len(modes.position)) * 1e-2, True)
    summit, information = polish(posterior.density(with_prior), start)
    labels, size = np.array(posterior.coordinates.labels), len(summit.position)
    problems = [] if summit.converged else ["the optimiser did not converge"]
    if not size:
        return Gaussian(summit, information, np.zeros(0, dtype=bool), problems)
    # A parameter that has run to its bound is held there, so that the others keep their standard errors.
    at_bound = posterior.coordinates.bounded & (np.diag(information) < 1e-3)
    free = np.flatnonzero(~at_bound & (np.diag(information) != 0))
    root, tangled = np.zeros((size, size)), ~at_bound & (np.diag(information) == 0)
    if free.size:
        scales, values, vectors = correlation_form(information[np.ix_(free, free)])
        flat = values < _FLAT
        root[np.ix_(free, free[~flat])] = scales[:, None] * vectors[:, ~flat] / np.sqrt(values[~flat])
        tangled[free] = (vectors[:, flat] ** 2).sum(axis=1) > 1e-4
        if values[0] < -1e-3:
            problems.append("the optimum is not a maximum")
    vague = posterior.coordinates.bounded & ~tangled & (np.sqrt((root**2).sum(axis=1)) > _VAGUE) & (not with_prior)
    if tangled.any():
        names = listing(dict.fromkeys(labels[tangled]))
        problems.append(f"not identified, as the data cannot separate or do not inform them: {names}")
    if (at_bound | vague).any():
        problems.append(f"at its bound, or not identified: {listing(dict.fromkeys(labels[at_bound | vague]))}")
    return Gaussian(summit, root, at_bound | tangled | vague, problems)


def _wald(posterior: Posterior, gaussian: Gaussian, draws: Array) -> dict[str, Array]:
    """Standard errors by the delta method. An element that mixes several coordinates gets quantiles of the draws."""
    coordinates, mode, root = posterior.coordinates, gaussian.mode, gaussian.root
    size, sd = len(mode), np.sqrt((root**2).sum(axis=1))
    nudged = mode + 1e-3 * np.diag(gaussian.unsettled.astype(float))
    rows = np.concatenate(
        [[mode, mode - _Z95 * sd, mode + _Z95 * sd], mode + 1e-4 * root.T, mode - 1e-4 * root.T, nudged]
    )
    (estimate, low, high), ahead, behind, moved = np.split(coordinates.elements(rows), [3, 3 + size, 3 + 2 * size])
    own = coordinates.own_coordinate()
    monotone = np.array([i is not None for i in own], dtype=bool)
    with np.errstate(invalid="ignore"):  # the draws of what is not identified can overflow
        lower, upper = np.where(monotone, np.sort([low, high], axis=0), np.quantile(draws, [0.025, 0.975], axis=0))
    unknown = np.array(
        [(moved[:, j] != estimate[j]).any() if i is None else gaussian.unsettled[i] for j, i in enumerate(own)],
        dtype=bool,
    )
    table = {"sd": np.sqrt((((ahead - behind) / 2e-4) ** 2).sum(axis=0)), "lower": lower, "upper": upper}
    return {"estimate": estimate} | {name: np.where(unknown, np.nan, column) for name, column in table.items()}


def _at_maximum(method: str, posterior: Posterior, modes: Modes, gaussian: Gaussian, positions: Array) -> Estimate:
    coordinates, density = posterior.coordinates, posterior.density(method != "mle")
    shortfall, draws = posterior.shortfall(gaussian.mode, method != "mle"), coordinates.elements(positions)
    value = density.value(gaussian.mode) + shortfall
    loglik = float(density.read(posterior.likelihood.total)) + shortfall
    estimate = Estimate(
        method, coordinates.size, coordinates.names, _wald(posterior, gaussian, draws), draws[None], loglik
    )
    estimate.logpost = value if method != "mle" else math.nan
    estimate.criteria = criteria.from_maximum(loglik, coordinates.size, posterior.model.n)
    estimate.pointwise = {"deviance": -2 * posterior.pointwise(density)}
    estimate.problems = list(gaussian.problems)
    _mention_modes(estimate, modes)
    return estimate


def _mention_modes(estimate: Estimate, modes: Modes) -> None:
    gaps = [modes.height - height for height, _, _ in modes.found[1:]]
    estimate.details |= {
        "starts": modes.climbs,
        "starts_at_best": modes.found[0][1],
        "starts_agree": not gaps,
    }
    estimate.details["other_modes_below_by"] = gaps
    if gaps:
        estimate.notes.append(
            f"The starts disagree: {modes.found[0][1]} of {modes.climbs} reached the best mode, and the next best "
            f"is {gaps[0]:.3g} log units lower. A higher one may exist; more `--starts` look harder."
        )


def mle(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    modes = confirmed_modes(posterior, False, settings, modes)
    gaussian = gaussian_at(posterior, modes, with_prior=False)
    scores = settings.random(2).standard_normal((settings.draws or DRAWS, len(gaussian.mode)))
    return _at_maximum("mle", posterior, modes, gaussian, gaussian.mode + scores @ gaussian.root.T)


def laplace(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    modes = confirmed_modes(posterior, True, settings, modes)
    gaussian = gaussian_at(posterior, modes, with_prior=True)
    density = posterior.density()
    random = settings.random(2)
    scores = random.standard_normal((max(settings.draws or DRAWS, 100), density.size))
    positions = gaussian.mode + scores @ gaussian.root.T
    estimate = _at_maximum("laplace", posterior, modes, gaussian, positions)

    weights, k, terms = _importance(posterior, positions, -(scores**2).sum(axis=1) / 2)
    estimate.details["pareto_k"] = float(k)
    if k <= psis.DOUBTFUL:
        kept = weights > 0
        density.value(weights @ positions)
        predictive = criteria.from_draws(
            terms if kept.all() else terms[kept], posterior.pointwise(density), weights[kept]
        )
        picks = np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + random.random()) / len(weights))
        estimate.draws = estimate.draws[:, random.permutation(np.minimum(picks, len(weights) - 1))]
    else:
        predictive = _gaussian_criteria(posterior, density, gaussian)
        estimate.problems.append(
            f"the Laplace approximation is doubtful (Pareto k {k:.2f}), so criteria are from its Gaussian"
        )
    add_predictive(estimate, predictive)
    rivals = [gap for gap in estimate.details["other_modes_below_by"] if SAME_HEIGHT < gap < RIVAL]
    if rivals:
        estimate.problems.append(f"another mode is only {rivals[0]:.2g} log units lower")
    if all(map(is_proper, posterior.model.unknowns)) and not gaussian.unsettled.any():
        volume = np.linalg.slogdet(gaussian.root)[1] + density.size / 2 * math.log(2 * math.pi)
        estimate.criteria["log_evidence"] = estimate.logpost + float(volume)
    return estimate


def _importance(posterior: Posterior, positions: Array, log_proposal: Array) -> tuple[Array, float, Array]:
    """Smoothed importance weights, their Pareto k, and the log-likelihood's terms at each position."""
    density, log_ratios = posterior.density(), -log_proposal
    terms = np.empty((len(positions), len(posterior.pointwise(density))))
    for done, position in enumerate(positions, 1):
        log_ratios[done - 1] += density.value(position)
        posterior.pointwise(density, out=terms[done - 1])
        if done in (_FIRST_DRAWS, len(positions)):
            (weights,), (k,) = psis.smooth(log_ratios[None, :done])
            if k > _HOPELESS_K:
                break
    return weights, float(k), terms[:done]


def _gaussian_criteria(posterior: Posterior, density: Density, gaussian: Gaussian) -> criteria.Predictive:
    def terms(position: Array) -> Array:
        density.value(position)
        return posterior.pointwise(density)

    step, centre = 0.01, terms(gaussian.mode)
    ahead, behind = (
        np.array([terms(gaussian.mode + sign * step * column) for column in gaussian.root.T]) for sign in (1, -1)
    )
    return criteria.from_gaussian(centre, (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2)


def add_predictive(estimate: Estimate, predictive: criteria.Predictive) -> None:
    estimate.criteria |= predictive.criteria
    estimate.pointwise = predictive.pointwise | estimate.pointwise
    estimate.details["loo_doubtful_terms"] = predictive.doubtful_terms
    if predictive.doubtful_terms:
        total = len(predictive.pointwise["looic"])
        estimate.notes.append(
            f"LOO is unreliable for {predictive.doubtful_terms} of {total} terms (Pareto k above 0.7)."
        )
