"""Finding the coordinates on which a likelihood does not depend, such as the effect of a site that has no data.

A slope of zero does not show that: a threshold has none, and nor has a rate that is saturated. So coordinates are
moved, by little and by a great deal, from places near and far, and are idle only if not one bit of the likelihood
changes. They are moved in groups, which are halved until each is either idle or a single coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from modelspec.graph.nodes import Array, Integers, Mask

# Both in units of the spread of the starts.
_DISTANCES = (0.0, 0.01, 0.3, 1.0, 1.0, 3.0, 10.0, 100.0)
_MOVES = (0.1, 1.0, 5.0, 30.0, 1e3, 1e6, 1e12)


def places_to_probe(start: Array, spread: Array) -> list[Array]:
    """`start`, and places ever further from it. They are the same whatever the seed of the fit."""
    random = np.random.default_rng(0)
    return [start + distance * spread * random.standard_normal(len(start)) for distance in _DISTANCES]


def idle_among(candidates: Mask, loglik: Callable[[Array], float], places: Sequence[Array], spread: Array) -> Mask:
    """The `candidates` that change `loglik` at none of `places`. If it is finite at none, nothing is called idle."""
    idle = np.zeros_like(candidates)
    if not candidates.any():
        return idle
    value_at = cache(lambda i: loglik(places[i]))  # most coordinates show at the first place that they matter
    random = np.random.default_rng(0)

    def matters(group: Integers) -> bool:
        """Whether moving these coordinates together changes the likelihood, or that could not be tested."""
        tested = False
        for i, place in enumerate(places):
            value = value_at(i)
            if not math.isfinite(value):
                continue
            tested = True
            step = np.zeros(len(place))
            step[group] = spread[group] * random.uniform(1, 2, len(group)) * random.choice([-1, 1], len(group))
            for move in _MOVES:
                for moved in (loglik(place + sign * move * step) for sign in (1, -1)):
                    overflowed = move > 1 and not math.isfinite(moved)  # as 0 * exp(1000) does
                    if moved != value and not overflowed:
                        return True
        return not tested

    groups = [np.flatnonzero(candidates)]
    while groups:
        group = groups.pop()
        if not matters(group):
            idle[group] = True
        elif len(group) > 1:
            groups += np.array_split(group, 2)
    return idle
