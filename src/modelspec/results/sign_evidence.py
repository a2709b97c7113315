"""How far the data have moved the odds on each coefficient's sign (Mac Nally et al. 2010, after Jeffreys).

The odds ratio is the posterior odds over the prior odds of the sign that the prior favours. Under a
prior with even odds it is that of the sign that the posterior favours, and only from 10 does it count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import ZERO, substitute
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CELLS, Array, Axes, Axis, Node, cells, constant, shape, variables_in
from modelspec.graph.operations import OPERATIONS
from modelspec.inference.estimate import Estimate
from modelspec.inference.posterior import is_proper
from modelspec.model.parts import Model, Unknown

_STRONG = 10
_CLASSES = (
    (_STRONG, "strong support"),
    (3.2, "substantial support"),
    (1, "weak support"),
    (1 / 3.2, "weakly against"),
    (0.1, "against"),
)
_EVEN = 0.01  # a prior whose mass above zero is this near one half favours neither sign
_ONE_SIDED = 1e-3  # and one with less than this on a side allows only one
_HYPERPRIOR_DRAWS, _MOST_CELLS = 4_000, 2_000_000


@dataclass(frozen=True)
class SignEvidence:
    """What the prior and the posterior say of one element's sign.

    `favoured_sign` is 1 or -1, and `evidence` is the verdict on it in words. The odds ratio is only a bound if every
    draw has one sign.
    """

    p_positive: float
    prior_p_positive: float
    favoured_sign: int
    odds_ratio: float
    odds_ratio_is_bound: bool
    evidence: str

    @property
    def bound_mark(self) -> str:
        """The `>` or `<` that stands before an odds ratio which is only a bound; otherwise nothing."""
        if not self.odds_ratio_is_bound:
            return ""
        return ">" if _mostly_has_sign(self.p_positive, self.favoured_sign) else "<"


def sign_evidence(model: Model, estimate: Estimate) -> dict[str, SignEvidence]:
    """The evidence for each element whose prior allows both signs. A method that ignores priors gives none."""
    from modelspec.inference.methods import METHODS  # opening a record needs none of them

    if not METHODS[estimate.method].uses_priors:
        return {}
    draws = estimate.flat_draws
    after = dict(zip(estimate.names, (draws > 0).mean(axis=0)))
    unestimated = {name for name, sd in zip(estimate.names, estimate.table.get("sd", ())) if math.isnan(sd)}
    return {
        name: weigh(float(before), float(after[name]), len(draws))
        for unknown in model.continuous_unknowns
        for name, before in zip(unknown.names, _prior_mass_above_zero(model, unknown))
        if _ONE_SIDED < before < 1 - _ONE_SIDED and name not in unestimated
    }


def weigh(before: float, after: float, draws: int) -> SignEvidence:
    """The evidence, from the prior's mass above zero and the share of the posterior's `draws` that lie there."""
    even = abs(before - 0.5) < _EVEN
    sign = 1 if (after if even else before) >= 0.5 else -1
    bounded = min(max(after, 0.5 / draws), 1 - 0.5 / draws)  # no draw on one side only bounds the odds
    ratio = (_odds(bounded) / _odds(before)) ** sign
    is_bound = bounded != after
    verdict = _verdict(ratio, even, is_lower_bound=is_bound and _mostly_has_sign(after, sign))
    return SignEvidence(after, before, sign, ratio, is_bound, verdict)


def _mostly_has_sign(p_positive: float, sign: int) -> bool:
    return (p_positive > 0.5) == (sign > 0)


def _verdict(ratio: float, even: bool, is_lower_bound: bool) -> str:
    """The odds ratio in words. A lower bound can show support for a sign, but never evidence against it."""
    verdict = next((name for least, name in _CLASSES if ratio >= least), "refuted")
    if ratio >= _STRONG:
        return verdict
    if even or (is_lower_bound and ratio < 1):
        return "inconclusive"
    return f"at least {verdict}" if is_lower_bound else verdict


def _odds(probability: float) -> float:
    return probability / (1 - probability)


def _prior_mass_above_zero(model: Model, unknown: Unknown) -> Array:
    """Each element's prior chance of being positive; NaN if it has none.

    A prior that uses other parameters is averaged over their priors.
    """
    prior = unknown.prior
    axes = unknown.variable.axes
    if not isinstance(prior, Univariate) or not prior.proper:
        flat = isinstance(prior, Univariate) and prior.name == "flat" and not prior.truncated
        return np.full(cells(axes), 0.5 if flat else np.nan)
    if all(node.constant for node in prior.nodes):
        return _own_mass_above_zero(prior, axes)
    above = 1 - prior.cdf(ZERO)
    draws = Axis(CELLS + 9, "<draws>", min(_HYPERPRIOR_DRAWS, _MOST_CELLS // cells(axes)))
    random = np.random.default_rng(0)
    proper = True
    for parent in reversed(model.unknowns):  # a parameter comes after those that its prior uses
        if parent.variable in variables_in(above):
            above = substitute(above, {parent.variable: _stratified_draws(parent, draws, random)})
            proper &= is_proper(parent)
    mass = evaluate_on(above, [draws, *axes]).mean(axis=0).ravel()
    return np.where(np.abs(mass - 0.5) < _EVEN, 0.5, mass if proper else np.nan)


@lru_cache(maxsize=256)  # the variants of a grid share their priors
def _own_mass_above_zero(prior: Univariate, axes: Axes) -> Array:
    return evaluate_on(1 - prior.cdf(ZERO), axes).ravel()


def _stratified_draws(unknown: Unknown, draws: Axis, random: np.random.Generator) -> Node:
    """Draws from a prior along the axis `draws`: evenly spaced quantiles, in a random order."""
    axes = (*unknown.variable.axes, draws)
    shares = (np.arange(draws.size) + 0.5) / draws.size
    scores = np.broadcast_to(OPERATIONS["normal_quantile"](shares), shape(axes))
    return unknown.prior.quantile(constant(random.permuted(scores, axis=-1), axes))
