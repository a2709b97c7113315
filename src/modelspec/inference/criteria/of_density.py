"""Predictive criteria from a density's terms, at draws of its coordinates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.criteria.formulas import Predictive, from_draws
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.density import LikelihoodDensity

_MOST_DRAWS, _FEWEST_DRAWS = 2000, 100
_MOST_WORK = 3e9  # for all the draws of an inner solve


def criteria_at(density: LikelihoodDensity, positions: Array) -> Predictive:
    """At as many of `positions` as can be afforded. DIC needs no terms, and so may get more of them."""
    with_terms = _affordable(positions, density.work * density.evaluations_in_terms)
    terms = [density.terms() for position in with_terms if density.value(position) > -math.inf]
    density.value(positions.mean(axis=0))
    at_mean = density.terms()
    predictive = from_draws(np.array(terms), at_mean, repeats=density.term_weights)
    if len(with_terms) == min(len(positions), _MOST_DRAWS):
        return predictive

    logliks = [density.loglik for each in _affordable(positions, density.work) if density.value(each) > -math.inf]
    mean_loglik = float(np.mean(logliks))
    penalty = 2 * (float(at_mean.sum()) - mean_loglik)
    criteria = predictive.criteria | {"dic": penalty - 2 * mean_loglik, "p_dic": penalty}
    return replace(predictive, mean_loglik=mean_loglik, criteria=criteria)


def _affordable(positions: Array, work: int) -> Array:
    count = min(max(int(_MOST_WORK / max(work, 1)), _FEWEST_DRAWS), _MOST_DRAWS)
    return positions[evenly(len(positions), count)]
