"""Criteria for sampled fits, with any latent states integrated out: exactly, or by the particle filter."""

from __future__ import annotations

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria import bridge
from modelspec.inference.criteria import formulas as criteria
from modelspec.inference.criteria.filtered import add_filtered_criteria
from modelspec.inference.criteria.formulas import add_predictive
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.notices import Kind, notice

_EXACT_DRAWS = 2000


def add_criteria(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    """Sets `loglik`, `logpost` and the predictive criteria from `positions`, the draws of the parameters."""
    likelihood = posterior.likelihood
    if posterior.has_gradient:
        _exactly(estimate, posterior, positions, settings)
    elif obstacle := likelihood.obstacle(posterior.model):
        estimate.notes.append(notice(Kind.NO_CRITERIA, obstacle=obstacle))
    else:
        add_filtered_criteria(estimate, posterior, positions, settings)
    if estimate.criteria and likelihood.terms_are:
        estimate.details["criteria_terms"] = likelihood.terms_are
    if estimate.criteria:
        _check_dic(estimate)


def _check_dic(estimate: Estimate) -> None:
    """The mean of a curved posterior lies off its ridge, where the fit is poor; DIC's penalty then all but vanishes."""
    of_dic, of_waic = estimate.criteria["p_dic"], estimate.criteria["p_waic"]
    estimate.details["dic_doubtful"] = doubtful = of_dic < min(of_waic, estimate.k) / 2 - 2
    if doubtful:
        estimate.notes.append(notice(Kind.DOUBTFUL_DIC, of_dic=of_dic, of_waic=of_waic))


def _exactly(estimate: Estimate, posterior: Posterior, positions: Array, settings: Settings) -> None:
    density, log_densities, terms = posterior.density(), [], []
    chosen = positions[evenly(len(positions), _EXACT_DRAWS)]
    for position in [*chosen, positions.mean(axis=0)]:
        log_densities.append(density.value(position))
        terms.append(density.terms())
    predictive = criteria.from_draws(np.array(terms[:-1]), terms[-1])
    estimate.loglik, estimate.logpost = predictive.mean_loglik, float(np.mean(log_densities[:-1]))
    add_predictive(estimate, predictive)
    if density.size and not posterior.improper.any() and not estimate.problems:
        half = len(chosen) // 2
        effective = min(float(estimate.table["ess"].min()) / 2, half)
        evidence, error = bridge.log_evidence(
            density, chosen[:half], chosen[half:], np.array(log_densities[half:-1]), effective, settings.random(13)
        )
        if error <= bridge.LARGEST_ERROR:
            estimate.criteria["log_evidence"] = evidence
            estimate.details["log_evidence_mc_error"] = error
