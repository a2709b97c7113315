"""The search for a posterior's highest mode, where it may have several.

It climbs from the spec's values and from starts dispersed like the priors. If they do not all agree, it
goes on from the best so far, each time redrawing a few of the parameters, until that has stopped helping.
In a grid, a variant also climbs from its neighbours' modes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.density import Density
from modelspec.inference.estimate import Elements, Settings
from modelspec.inference.explain import no_finite_likelihood
from modelspec.inference.optimize import Summit, bfgs
from modelspec.inference.posterior import Posterior

STARTS = 6
SAME_HEIGHT = 0.05  # climbs that end this close in log density have found one mode
_KEPT = 8


@dataclass
class Modes:
    """The highest distinct ends of the climbs so far, best first: each as (log density, times reached, position)."""

    found: list[tuple[float, int, list[float]]] = field(default_factory=list)
    climbs: int = 0

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Modes:
        return cls([(height, count, position) for height, count, position in stored["found"]], stored["climbs"])

    @property
    def height(self) -> float:
        return self.found[0][0] if self.found else -math.inf

    @property
    def position(self) -> Array:
        return np.array(self.found[0][2])

    def add(self, summit: Summit) -> None:
        if summit.value == -math.inf:
            return
        self.climbs += 1
        same = [mode for mode in self.found if abs(mode[0] - summit.value) < SAME_HEIGHT]
        height, _, position = max([*same, (summit.value, 1, summit.position.tolist())])
        merged = (height, 1 + sum(mode[1] for mode in same), position)
        self.found = sorted([merged, *(mode for mode in self.found if mode not in same)], reverse=True)[:_KEPT]


class Search:
    def __init__(self, posterior: Posterior, with_prior: bool, modes: Modes | None = None) -> None:
        self.posterior, self.with_prior, self.modes = posterior, with_prior, modes or Modes()

    @property
    def density(self) -> Density:
        return self.posterior.density(self.with_prior)

    def climb(self, start: Array) -> None:
        guess = np.diag(self.posterior.start_spread**2)
        self.modes.add(bfgs(self.density, start, guess, tolerance=2e-3, best=self.modes.height))

    def from_own_starts(self, settings: Settings) -> Modes:
        posterior, random, count = self.posterior, settings.random(1), settings.starts or STARTS
        if self.density.value(posterior.start) == -math.inf:
            posterior.confirm(posterior.start)
        self.climb(posterior.start)
        starts = posterior.dispersed(random)
        for _ in range(count - 1 if self.density.size else 0):
            self.climb(self._tamed(next(starts), posterior.start))
        if not self.modes.found:
            raise no_finite_likelihood(posterior.model, posterior.first_point)
        idle = 0
        while len(self.modes.found) > 1 and idle < count and self.modes.climbs < 6 * count:
            before = self.modes.height
            self.climb(self._hop(next(starts), random))
            idle = 0 if self.modes.height > before + SAME_HEIGHT else idle + 1
        return self.modes

    def from_neighbours(self, points: Iterable[Elements]) -> Modes:
        for point in points:
            self.climb(self.posterior.position_of(point))
        return self.modes

    def _tamed(self, start: Array, anchor: Array) -> Array:
        """`start`, drawn back towards `anchor` while the fit there is absurd."""
        floor = self.density.value(anchor)
        floor -= 3 * abs(floor) + 100
        for shrink in (1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01):
            if self.density.value(trial := anchor + shrink * (start - anchor)) > floor:
                break
        return trial

    def _hop(self, fresh: Array, random: np.random.Generator) -> Array:
        """The best mode, with some of its parameters, each as a whole, started afresh."""
        owners = [label.partition("[")[0] for label in self.posterior.coordinates.labels]
        chosen = {name for name in dict.fromkeys(owners) if random.random() < 0.4} or {random.choice(owners)}
        best = self.modes.position
        return self._tamed(np.where([owner in chosen for owner in owners], fresh, best), best)


def confirmed_modes(posterior: Posterior, with_prior: bool, settings: Settings, modes: Modes | None) -> Modes:
    """`modes`, or else those of a new search; searched again if they rest on a likelihood that was too rough."""
    posterior.density(with_prior)
    modes = modes or Search(posterior, with_prior).from_own_starts(settings)
    if posterior.confirm(modes.position):
        return modes
    search = Search(posterior, with_prior)
    search.climb(modes.position)
    return search.from_own_starts(settings)
