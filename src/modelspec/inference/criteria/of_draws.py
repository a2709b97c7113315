"""Criteria for sampled fits. Whatever was sampled, they are of the likelihood with everything hidden integrated out.

That is exact where it can be. Otherwise states go to the particle filter, and random effects to an approximation, as
do states that the filter cannot follow.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria import bridge
from modelspec.inference.criteria.filtered import add_filtered_criteria
from modelspec.inference.criteria.formulas import add_predictive
from modelspec.inference.criteria.of_density import criteria_at
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.hidden import correct_for, report_error
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.protocol import Likelihood
from modelspec.likelihoods.table import integrated_by
from modelspec.notices import Kind, notice

_DRAWS = 2000


def add_criteria(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """Sets `loglik`, `logpost` and the predictive criteria from `positions`, the draws of the parameters."""
    estimate.positions = positions
    marginal = posterior.marginal
    if posterior.has_gradient:
        _add_evidence(estimate, posterior, settings)
    if marginal is posterior and posterior.has_gradient:
        _by_density(estimate, posterior, positions)
    elif marginal.likelihood.integrates_effects and posterior.effects.any():
        _by_approximation(estimate, marginal, positions[:, ~posterior.effects], settings)
    else:
        _by_filter(estimate, posterior, settings)
    if "dic" in estimate.criteria:
        _check_dic(estimate)


def _by_filter(estimate: Estimate, posterior: Posterior, settings: Settings) -> None:
    """If the filter cannot serve, an approximation does, where there is one."""
    filtered = replace(estimate, criteria=dict(estimate.criteria), problems=[], notes=[], details={})
    if obstacle := posterior.likelihood.obstacle(posterior.model):
        filtered.notes.append(notice(Kind.NO_CRITERIA, obstacle=obstacle))
    else:
        add_filtered_criteria(filtered, posterior, estimate.positions, settings)
    if (obstacle or filtered.problems) and posterior.marginal.has_gradient:
        _by_approximation(estimate, posterior.marginal, estimate.positions, settings)
        return
    estimate.loglik = filtered.loglik
    estimate.logpost = filtered.logpost
    estimate.criteria = filtered.criteria
    estimate.pointwise = filtered.pointwise
    estimate.problems += filtered.problems
    estimate.notes += filtered.notes
    estimate.details |= filtered.details
    _say_how(estimate, posterior.likelihood)


def _by_approximation(estimate: Estimate, marginal: Posterior, positions: Array, settings: Settings) -> None:
    """The draws are exact, so only the criteria suffer from its error. They are corrected by its value at the mean."""
    centre = positions.mean(axis=0)
    marginal.raise_bounds(centre, with_prior=True)
    density = marginal.density()
    if density.value(centre) == -math.inf:
        obstacle = "the hidden quantities have no mode at the posterior mean"
        estimate.notes.append(notice(Kind.NO_CRITERIA, obstacle=obstacle))
        return
    _by_density(estimate, marginal, positions)
    error = marginal.smooth.error(density, centre, np.zeros((len(centre), 0)), settings.random(14))
    if error and error.could_change_ranking and error.is_well_measured:
        correct_for(estimate, error)
    elif error:
        report_error(estimate, error, marginal.likelihood.integrated_by)


def _by_density(estimate: Estimate, posterior: Posterior, positions: Array) -> None:
    predictive = criteria_at(posterior.density(), positions)
    estimate.loglik = predictive.mean_loglik
    estimate.logpost = estimate.loglik + posterior.mean_log_prior(positions[evenly(len(positions), _DRAWS)])
    add_predictive(estimate, predictive)
    _say_how(estimate, posterior.likelihood)


def _say_how(estimate: Estimate, likelihood: Likelihood) -> None:
    estimate.integrated_by = integrated_by(likelihood)
    if estimate.criteria and likelihood.terms_are:
        estimate.details["criteria_terms"] = likelihood.terms_are


def _check_dic(estimate: Estimate) -> None:
    """The mean of a curved posterior lies off its ridge, where the fit is poor; DIC's penalty then all but vanishes."""
    of_dic, of_waic = estimate.criteria["p_dic"], estimate.criteria["p_waic"]
    estimate.details["dic_doubtful"] = doubtful = of_dic < min(of_waic, estimate.k) / 2 - 2
    if doubtful:
        estimate.notes.append(notice(Kind.DOUBTFUL_DIC, of_dic=of_dic, of_waic=of_waic))


def _add_evidence(estimate: Estimate, posterior: Posterior, settings: Settings) -> None:
    """By bridge sampling, if the priors are proper, the chains sound, and the result precise."""
    density = posterior.density()
    if not density.size or posterior.improper.any() or estimate.problems or posterior.model.diffuse:
        return
    chosen = estimate.positions[evenly(len(estimate.positions), _DRAWS)]
    fitting, used = chosen[: len(chosen) // 2], chosen[len(chosen) // 2 :]
    log_densities = np.array([density.value(position) for position in used])
    effective = min(float(estimate.table["ess"].min()) / 2, len(fitting))
    evidence, error = bridge.log_evidence(density, fitting, used, log_densities, effective, settings.random(13))
    if error <= bridge.LARGEST_ERROR:
        estimate.criteria["log_evidence"] = evidence
        estimate.details["log_evidence_mc_error"] = error
