"""How far the data have moved the odds on each coefficient's sign (Mac Nally et al. 2010, after Jeffreys).

The odds ratio is the posterior odds over the prior odds of the sign that the prior favours. Under a
prior with even odds it is that of the sign that the posterior favours, and only above 10 does it count.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import ZERO
from modelspec.graph.evaluate import evaluate_on
from modelspec.inference.estimate import Estimate
from modelspec.model.parts import Model

_CLASSES = (
    (10, "strong support"),
    (3.2, "substantial support"),
    (1, "weak support"),
    (1 / 3.2, "weakly against"),
    (0.1, "against"),
)


def sign_evidence(model: Model, estimate: Estimate) -> dict[str, dict[str, Any]]:
    """For each element whose prior allows both signs. `mle` has no posterior, and so none."""
    if estimate.method == "mle":
        return {}
    draws, found = estimate.flat_draws, {}
    positive = dict(zip(estimate.names, (draws > 0).mean(axis=0)))
    for unknown in model.unknowns:
        prior = unknown.prior
        if not isinstance(prior, Univariate) or not all(node.constant for node in prior.nodes) or unknown.random_effect:
            continue
        even = np.full(len(unknown.names), 0.5 if prior.name == "flat" and not prior.truncated else 0.0)
        before = 1 - evaluate_on(prior.cdf(ZERO), unknown.variable.axes).ravel() if prior.proper else even
        for name, p in zip(unknown.names, before):
            if 1e-3 < p < 1 - 1e-3:
                found[name] = _evidence(float(p), float(positive[name]), len(draws))
    return found


def _evidence(before: float, after: float, draws: int) -> dict[str, Any]:
    even = abs(before - 0.5) < 1e-6
    sign = 1 if (after if even else before) >= 0.5 else -1
    bounded = min(max(after, 0.5 / draws), 1 - 0.5 / draws)  # no draw on one side only bounds the odds
    ratio = (bounded / (1 - bounded) / (before / (1 - before))) ** sign
    verdict = next((name for least, name in _CLASSES if ratio >= least), "refuted")
    return {
        "p_positive": after,
        "prior_p_positive": before,
        "favoured_sign": sign,
        "odds_ratio": ratio,
        "odds_ratio_is_bound": bounded != after,
        "evidence": "inconclusive" if even and ratio < 10 else verdict,
    }
