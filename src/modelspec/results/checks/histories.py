"""Capture histories as counts that have residuals: at each occasion, how many of the animals at large were seen.

One animal's 0 or 1 has no spread to check. So animals are pooled as in the tests of Burnham et al. (1987): by how long
ago they were last seen, which shows trap-dependence, and by whether that was their first capture, which shows
transients.
"""

from __future__ import annotations

import numpy as np

from modelspec.data.histories.records import NOT_SEEN
from modelspec.equations.recapture.distribution import Recapture
from modelspec.formula.conditionals import Conditionals
from modelspec.formula.distributions import Univariate
from modelspec.graph.nodes import CELLS, Axis, Integers, constant
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Observation
from modelspec.results.checks.chances import Chances, chances_of

_LONGEST_ABSENCE = 3  # occasions; animals that have been unseen for longer are pooled with these


def pooled_recaptures(run: Run, observation: Observation, distribution: Recapture) -> tuple[Integers, Chances]:
    """The step of each pool, and the chances of the number seen in it. That is binomial, at the pool's mean chance."""
    counted = observation.counted
    coding = distribution.coding
    steps = np.arange(len(counted))[:, None]
    first = coding.histories.first
    is_seen = coding.codes.T > NOT_SEEN
    last_seen = np.maximum.accumulate(np.where(is_seen, steps, first), axis=0)
    seen_before = np.concatenate([last_seen[:1], last_seen[:-1]])
    absence = np.clip(steps - seen_before, 1, _LONGEST_ABSENCE) - 1
    labels = (steps * _LONGEST_ABSENCE + absence) * 2 + (seen_before == first)
    pools, pool = np.unique(labels[counted], return_inverse=True)

    weights = np.ones(len(pool)) if observation.weights is None else observation.weights[counted]
    chance = run.value(distribution.forward(counted).chance_of_capture(), observation.axes)[counted]
    animals = np.bincount(pool, weights)
    seen = np.bincount(pool, weights * is_seen[counted])
    mean_chance = np.bincount(pool, weights * chance) / animals

    axes = (Axis(CELLS + 1, "<pools>", len(pools)),)
    binomial = Univariate("binomial", (constant(animals.round(), axes), constant(mean_chance.clip(0, 1), axes)))
    each = Conditionals(binomial, constant(seen.round(), axes))
    return pools // (2 * _LONGEST_ABSENCE), chances_of(each, axes, np.ones(len(pools), dtype=bool), {})
