"""After a fit by an approximate likelihood: the check on that, and estimates of what it integrated out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.estimate import CRITERIA, Estimate, Settings
from modelspec.inference.intervals import equal_tailed
from modelspec.inference.optimisation.gaussian import named
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import PATHS, evenly, paths_to_keep
from modelspec.likelihoods.protocol import ApproximationError
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice


def check_approximation(estimate: Estimate, posterior: Posterior, with_prior: bool, settings: Settings) -> None:
    """Reports the likelihood's error, and makes it a problem if it could change the ranking or the estimates."""
    centre, root = _centre_and_root(estimate)
    error = posterior.smooth.error(posterior.density(with_prior), centre, root, settings.random(14))
    if error is None:
        return
    if error.could_change_ranking and error.is_steady and error.is_well_measured:
        correct_for(estimate, error)
    else:
        report_error(estimate, error, posterior.likelihood.integrated_by)
    if error.shifted.any():
        names = named(posterior.coordinates.labels, error.shifted)
        shift = float(np.abs(error.shifts).max())
        estimate.problems.append(notice(Kind.SHIFTED_ESTIMATES, names=names, shift=shift, exact_by=error.exact_by))


def correct_for(estimate: Estimate, error: ApproximationError) -> None:
    """Adds the error to the log-likelihood, and so takes it off every criterion. The terms share it evenly."""
    estimate.loglik += error.loglik
    estimate.logpost += error.loglik
    for name in estimate.criteria.keys() & set(CRITERIA):
        estimate.criteria[name] += error.loglik if name == "log_evidence" else -2 * error.loglik
    for name, terms in estimate.pointwise.items():
        if name in (*CRITERIA, "deviance") and (counted := terms != 0).any():
            estimate.pointwise[name] = terms - 2 * error.loglik * counted / counted.sum()
    estimate.details |= {"approximation_error": error.loglik, "approximation_error_se": error.se}
    estimate.notes.append(notice(Kind.CORRECTED_CRITERIA, error=error.loglik, se=error.se))


def report_error(estimate: Estimate, error: ApproximationError, integrated_by: str) -> None:
    estimate.details |= {"approximation_error": error.loglik, "approximation_error_se": error.se}
    fields = error.fields(integrated_by)
    exact_by = error.exact_by
    if not math.isfinite(error.se):
        estimate.problems.append(notice(Kind.UNCHECKED_APPROXIMATION, integrated_by=integrated_by, exact_by=exact_by))
    elif error.could_change_ranking:
        estimate.problems.append(notice(Kind.LARGE_APPROXIMATION_ERROR, **fields, exact_by=exact_by))
    elif not error.is_rounding:
        estimate.notes.append(notice(Kind.APPROXIMATION_ERROR, **fields))


def _centre_and_root(estimate: Estimate) -> tuple[Array, Array]:
    """The coordinates' estimates, and a square root of their covariance."""
    if estimate.gaussian:
        return estimate.gaussian
    positions = estimate.positions
    centre = positions.mean(axis=0)
    _, sds, directions = np.linalg.svd((positions - centre) / math.sqrt(len(positions)), full_matrices=False)
    return centre, directions.T * sds


def add_hidden_quantities(estimate: Estimate, posterior: Posterior, with_prior: bool, settings: Settings) -> None:
    """Puts the random effects among the fit's parameters, and gives it the states."""
    centre, root = _centre_and_root(estimate)
    # Outputs get their errors from the delta method, so an optimum needs paths only for intervals and forecasts.
    with_paths = evenly(len(estimate.positions), 2 * PATHS if estimate.gaussian else paths_to_keep(posterior.model))
    # Under a likelihood's own Gaussian, the mode of what is hidden moves in a straight line with the parameters.
    refit = with_prior or bool(estimate.details.get("at_bound"))
    density, random = posterior.density(with_prior), settings.random(15)
    hidden = posterior.smooth.hidden_estimates(density, centre, root, estimate.positions, with_paths, refit, random)
    if hidden is None:
        return
    if hidden.paths:
        estimate.keep_paths(with_paths, hidden.paths)
    lower, upper = equal_tailed(hidden.draws)
    columns = {"estimate": hidden.draws.mean(axis=0), "sd": hidden.draws.std(axis=0), "lower": lower, "upper": upper}
    if estimate.gaussian:
        columns |= {"estimate": hidden.estimates, "sd": hidden.sds}
        estimate.best_path = dict(hidden.best_path)
        estimate.standard_errors = dict(hidden.errors)

    add_effects(estimate, posterior.model, hidden.names, columns, hidden.draws)


def add_effects(
    estimate: Estimate, model: Model, added: Sequence[str], columns: Mapping[str, Array], draws: Array
) -> None:
    """Puts random effects among a fit's parameters, in the order of the spec. `draws` has a row for each draw."""
    names = [*estimate.names, *added]
    places = {name: i for i, name in enumerate(names)}
    order = [places[name] for unknown in model.unknowns for name in unknown.names if name in places]
    blank = np.full(len(added), np.nan)
    estimate.names = [names[i] for i in order]
    estimate.table = {key: np.append(own, columns.get(key, blank))[order] for key, own in estimate.table.items()}
    effects = draws.reshape(*estimate.draws.shape[:2], len(added))
    estimate.draws = np.concatenate([estimate.draws, effects], axis=2)[..., order]
