"""The search for a posterior's highest mode, where it may have several.

It climbs from the spec's values and from starts dispersed like the priors. If they do not all agree, it hops:
a few parameters are pinned at fresh values while the rest adjust, and are then let go. Without the pinning,
a climb mostly rolls straight back. Those that the data have pulled furthest are also each pinned as far the
other way, since a hump on one side can pass for a trough on the other. In a grid, a variant also climbs from
its neighbours' modes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.estimate import Elements, Settings
from modelspec.inference.optimisation.optimise import Optimum, bfgs
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.density import Density
from modelspec.spec.document import base_name

STARTS = 6
SAME_MODE = 0.05  # climbs that end this close in log density have found one mode
RIVAL = 3.0  # a mode within this many log units of the best may hold real mass
_NEAR = 50.0  # modes within this of the best suggest that there are more
_CLOSE_ENOUGH = 1e-3  # for an approximate log-likelihood; far less than the Monte Carlo error of what it gives
_KEPT = 8
_MIRRORED = 6  # at most, of the single numbers and again of the cells of arrays


@dataclass
class Modes:
    """The highest distinct ends of the climbs so far, best first: each as (log density, times reached, position)."""

    found: list[tuple[float, int, list[float]]] = field(default_factory=list)
    climbs: int = 0
    mirrored: float | None = None  # the height from which mirror images were last tried

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Modes:
        found = [(log_density, count, position) for log_density, count, position in stored["found"]]
        return cls(found, stored["climbs"], stored["mirrored"])

    @property
    def log_density(self) -> float:
        return self.found[0][0] if self.found else -math.inf

    @property
    def position(self) -> Array:
        return np.array(self.found[0][2])

    @property
    def ruggedness(self) -> int:
        """How many other modes come near the best."""
        return sum(1 < self.log_density - log_density < _NEAR for log_density, _, _ in self.found)

    @property
    def wants_mirroring(self) -> bool:
        return len(self.found) > 1 and (self.mirrored is None or self.log_density > self.mirrored + 1)

    def add(self, optimum: Optimum, times: int = 1) -> None:
        if optimum.value == -math.inf:
            return
        self.climbs += times
        same = [mode for mode in self.found if abs(mode[0] - optimum.value) < SAME_MODE]
        log_density, _, position = max([*same, (optimum.value, 1, optimum.position.tolist())])
        merged = (log_density, times + sum(mode[1] for mode in same), position)
        self.found = sorted([merged, *(mode for mode in self.found if mode not in same)], reverse=True)[:_KEPT]


class Search:
    def __init__(self, posterior: Posterior, with_prior: bool, modes: Modes | None = None) -> None:
        self.posterior, self.with_prior, self.modes = posterior, with_prior, modes or Modes()
        self._variances = posterior.start_spread**2
        self.density.restart()
        while posterior.uses_shortcut and self.density.value(posterior.start) == -math.inf:
            posterior.refine()

    @property
    def density(self) -> Density:
        return self.posterior.density(self.with_prior)

    def optimise(self, start: Array) -> None:
        self.density.restart()
        self.modes.add(bfgs(self.density, start, np.diag(self._variances), tolerance=2e-3, best=self.modes.log_density))

    def from_own_starts(self, settings: Settings, restart: bool = True) -> Modes:
        posterior, random, count = self.posterior, settings.random(1), settings.starts or STARTS
        self.optimise(posterior.start)
        for _ in range(count - 1 if self.density.size else 0):
            self.optimise(self._tamed(next(posterior.dispersed(random))))
        if not self.modes.found:
            raise posterior.likelihood.failure_at(posterior.first_point)
        self._revive()
        idle = 0
        while restart and len(self.modes.found) > 1 and idle < count * (1 + self.modes.ruggedness / 2):
            before = self.modes.log_density
            self.restart(random)
            self.mirror()
            idle = 0 if self.modes.log_density > before + 1 and self.modes.climbs < 20 * count else idle + 1
        return self.modes

    def _revive(self) -> None:
        """A scale that has collapsed has no slope on its log, so no climb revives it. Lift it until it matters."""
        value, log_density = self.density.value, -math.inf
        while self.modes.log_density > log_density + 1:
            best, log_density = self.modes.position, self.modes.log_density
            for unit in np.eye(len(best))[self.posterior.coordinates.bounded]:
                for way in (way for way in (unit, -unit) if value(best - 2 * way) > log_density - SAME_MODE):
                    lifted = (best + lift * way for lift in range(1, 60))
                    if (start := next((x for x in lifted if value(x) < log_density - 3), None)) is not None:
                        self.optimise(start)

    def from_neighbours(self, points: Iterable[Elements]) -> Modes:
        for point in points:
            self.optimise(self._refitted(self.posterior.position_of(point), point))
        return self.modes

    def _refitted(self, start: Array, point: Elements) -> Array:
        """Where a rate has another form than it had at `point`, that rate alone is fitted first, each array as a whole.

        Its new shape may start far off, and a free climb would give up the neighbour's mode in mending that.
        """
        names = np.array([base_name(label) for label in self.posterior.coordinates.labels])
        reshaped = {name.partition(".")[0] for name in {*names} ^ set(map(base_name, point))}
        spread = self.posterior.start_spread * [name.partition(".")[0] in reshaped for name in names]
        if not spread.any():
            return start
        together = np.outer(spread, spread) * np.equal.outer(names, names)
        return bfgs(self.density, start, together, tolerance=0.5).position

    def _tamed(self, start: Array) -> Array:
        """`start`, drawn back towards the spec's values while the fit there is absurd."""
        anchor = self.posterior.start
        floor = self.density.value(anchor)
        floor -= 3 * abs(floor) + 100
        for shrink in (1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01):
            if self.density.value(trial := anchor + shrink * (start - anchor)) > floor:
                break
        return trial

    def restart(self, random: np.random.Generator) -> None:
        self._optimise_pinned(*self._pins(random))

    def mirror(self) -> None:
        """Hops to the best mode's images in the spec's values, one coordinate at a time, unless it has already."""
        if not self.modes.wants_mirroring:
            return
        best, anchor, self.modes.mirrored = self.modes.position, self.posterior.start, self.modes.log_density
        pull, single = np.abs(best - anchor) / self.posterior.start_spread, self._single
        crowded = self.modes.found[1][0] > self.modes.log_density - _NEAR
        for chosen in (single & (pull > 1), ~single & (pull > 2.5) & crowded):
            for i in [i for i in np.argsort(-pull) if chosen[i]][:_MIRRORED]:
                pinned = np.arange(len(best)) == i
                self._optimise_pinned(np.where(pinned, 2 * anchor - best, best), pinned)

    @property
    def _single(self) -> Mask:
        return np.array(["[" not in label for label in self.posterior.coordinates.labels], dtype=bool)

    def _optimise_pinned(self, start: Array, pinned: Mask) -> None:
        if not pinned.all():
            guess = np.diag(self._variances * ~pinned)
            start = bfgs(self.density, start, guess, tolerance=0.5, best=self.modes.log_density - 4 * _NEAR).position
        self.optimise(start)

    def _pins(self, random: np.random.Generator) -> tuple[Array, Mask]:
        """Either one coordinate is moved, or half the single numbers are, with all the arrays started afresh."""
        posterior, best = self.posterior, self.modes.position
        fresh, single = next(posterior.dispersed(random)), self._single
        if single.any() and random.random() < 0.5:
            return np.where(single, np.where(random.random(len(best)) < 0.5, best, fresh), posterior.start), single
        # Those that the data have pulled furthest are the likeliest to have another place to rest.
        pull = ((best - posterior.start) / posterior.start_spread) ** 2 + 0.1
        pinned = np.arange(len(best)) == random.choice(len(best), p=pull / pull.sum())
        return np.where(pinned, fresh, best), pinned

    def settle(self) -> Modes:
        """Climbs on from the best mode and its rivals, as a rough climb can stop short of a mode already found."""
        rough, self.modes = self.modes, Modes()
        for log_density, times, position in rough.found:
            optimum = Optimum(np.array(position), log_density, np.zeros(0), True)
            if len(rough.found) > 1 and log_density > rough.log_density - RIVAL:
                optimum = bfgs(self.density, optimum.position, np.diag(self._variances), tolerance=1e-5)
            self.modes.add(optimum, times)
        self.modes.climbs = rough.climbs
        return self.modes


def confirmed_modes(posterior: Posterior, with_prior: bool, settings: Settings, modes: Modes | None) -> Modes:
    """`modes`, or else those of a new search; searched again if they rest on a likelihood that was too rough."""
    search = Search(posterior, with_prior, modes)
    if modes is None:
        search.from_own_starts(settings)
    while True:
        found = search.settle()
        shortfall = posterior.shortfall(found.position, with_prior)
        if abs(shortfall) < _CLOSE_ENOUGH:
            return found
        posterior.refine()
        search = Search(posterior, with_prior, found if abs(shortfall) < SAME_MODE / 2 else None)
        if not search.modes.found:
            for _, _, position in found.found:
                search.optimise(np.array(position))
            search.from_own_starts(settings)
