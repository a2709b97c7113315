"""The search for a posterior's highest mode, where it may have several.

It optimises from the spec's values and from starts dispersed like the priors. If they do not all agree, it restarts: a
few parameters are pinned at fresh values while the rest adjust, and are then let go. Without the pinning, the optimiser
mostly goes straight back. Those that the data have pulled furthest are also each pinned as far the other way
(mirrored), since a hump on one side can pass for a trough on the other. In a grid, a variant also starts from its
neighbours' modes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.estimate import Elements, Settings
from modelspec.inference.optimisation.optimise import Optimum, bfgs
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.density import Density
from modelspec.spec.document import base_name

STARTS = 6
SAME_MODE = 0.05  # optimisations that end this close in log density have found one mode
RIVAL = 3.0  # a mode within this many log units of the best may hold real mass
_NEAR = 50.0  # modes within this of the best suggest that there are more
_CLOSE_ENOUGH = 1e-3  # for an approximate log-likelihood; far less than the Monte Carlo error of what it gives
_KEPT = 8  # modes
_MIRRORED = 6  # at most, of the single numbers and again of the cells of arrays


class Mode(NamedTuple):
    """A local maximum, and how many starts have led to it. Modes sort by their log densities."""

    log_density: float
    times_reached: int
    position: list[float]


@dataclass
class Modes:
    """The highest distinct modes that a search has found so far, best first."""

    found: list[Mode] = field(default_factory=list)
    starts: int = 0  # that led to any mode, kept or not
    mirrored: float | None = None  # the best log density from which mirror images were last tried

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Modes:
        """The inverse of `stored`."""
        return cls([Mode(*mode) for mode in stored["found"]], stored["climbs"], stored["mirrored"])

    def stored(self) -> dict[str, Any]:
        """The form that is saved as JSON in a results folder, whose keys are fixed."""
        return {"found": [list(mode) for mode in self.found], "climbs": self.starts, "mirrored": self.mirrored}

    @property
    def log_density(self) -> float:
        return self.found[0].log_density if self.found else -math.inf

    @property
    def position(self) -> Array:
        return np.array(self.found[0].position)

    @property
    def ruggedness(self) -> int:
        """How many other modes come near the best."""
        return sum(1 < self.log_density - mode.log_density < _NEAR for mode in self.found)

    @property
    def wants_mirroring(self) -> bool:
        """Whether there are several modes, and the best has improved since it was last mirrored."""
        return len(self.found) > 1 and (self.mirrored is None or self.log_density > self.mirrored + 1)

    def add(self, optimum: Optimum, times: int = 1) -> None:
        """Records that `times` starts led to `optimum`, merging it with any mode of much the same log density."""
        if optimum.value == -math.inf:
            return
        self.starts += times
        same = [mode for mode in self.found if abs(mode.log_density - optimum.value) < SAME_MODE]
        others = [mode for mode in self.found if mode not in same]
        highest = max([*same, Mode(optimum.value, 1, optimum.position.tolist())])
        merged = highest._replace(times_reached=times + sum(mode.times_reached for mode in same))
        self.found = sorted([merged, *others], reverse=True)[:_KEPT]


class Search:
    """A search for the modes of the posterior or, without `with_prior`, of the likelihood. It adds to `modes`."""

    def __init__(self, posterior: Posterior, with_prior: bool, modes: Modes | None = None) -> None:
        self.posterior = posterior
        self.with_prior = with_prior
        self.modes = modes or Modes()
        self._variances = posterior.start_spread**2
        self.density.restart()
        while posterior.uses_shortcut and self.density.value(posterior.start) == -math.inf:
            posterior.refine()

    @property
    def density(self) -> Density:
        return self.posterior.density(self.with_prior)

    def optimise(self, start: Array) -> None:
        """Optimises roughly from `start`, and records the mode that it reaches."""
        self.density.restart()
        self.modes.add(bfgs(self.density, start, np.diag(self._variances), tolerance=2e-3, best=self.modes.log_density))

    def from_own_starts(self, settings: Settings, restart: bool = True) -> Modes:
        """Optimises from the spec's values and from dispersed starts.

        If they disagree it goes on to `restart`, until that has repeatedly failed to improve on the best.
        """
        posterior = self.posterior
        random = settings.random(1)
        count = settings.starts or STARTS
        self.optimise(posterior.start)
        for _ in range(count - 1 if self.density.size else 0):
            self.optimise(self._made_plausible(next(posterior.dispersed(random))))
        if not self.modes.found:
            raise posterior.likelihood.failure_at(posterior.first_point)
        self._revive()
        failures = 0
        while restart and len(self.modes.found) > 1 and failures < count * (1 + self.modes.ruggedness / 2):
            before = self.modes.log_density
            self.restart(random)
            self.mirror()
            has_improved = self.modes.log_density > before + 1
            failures = 0 if has_improved and self.modes.starts < 20 * count else failures + 1
        return self.modes

    def _revive(self) -> None:
        """Restarts each parameter that has collapsed onto a bound, from far enough inside for it to matter.

        An sd near 0, say, has no slope on its log, so the optimiser would never bring it back.
        """
        value = self.density.value
        log_density = -math.inf
        while self.modes.log_density > log_density + 1:
            best = self.modes.position
            log_density = self.modes.log_density
            for unit in np.eye(len(best))[self.posterior.coordinates.bounded]:
                for inwards in (unit, -unit):
                    has_collapsed = value(best - 2 * inwards) > log_density - SAME_MODE
                    if not has_collapsed:
                        continue
                    lifted = (best + lift * inwards for lift in range(1, 60))
                    start = next((trial for trial in lifted if value(trial) < log_density - 3), None)
                    if start is not None:
                        self.optimise(start)

    def from_neighbours(self, points: Iterable[Elements]) -> Modes:
        """Optimises from each of `points`, which are estimates of related models."""
        for point in points:
            self.optimise(self._refitted(self.posterior.position_of(point), point))
        return self.modes

    def _refitted(self, start: Array, point: Elements) -> Array:
        """`start`, after fitting only the rates whose formula differs from that at `point`, each array as a whole.

        A new formula may start far off, and with everything free the optimiser would leave the neighbour's mode.
        """
        names = np.array([base_name(label) for label in self.posterior.coordinates.labels])
        reshaped = {name.partition(".")[0] for name in {*names} ^ set(map(base_name, point))}
        spread = self.posterior.start_spread * [name.partition(".")[0] in reshaped for name in names]
        if not spread.any():
            return start
        together = np.outer(spread, spread) * np.equal.outer(names, names)
        return bfgs(self.density, start, together, tolerance=0.5).position

    def _made_plausible(self, start: Array) -> Array:
        """`start`, drawn back towards the spec's values while the fit there is absurd."""
        anchor = self.posterior.start
        floor = self.density.value(anchor)
        floor -= 3 * abs(floor) + 100
        for shrink in (1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01):
            trial = anchor + shrink * (start - anchor)
            if self.density.value(trial) > floor:
                break
        return trial

    def restart(self, random: np.random.Generator) -> None:
        """Optimises once more, from the best mode with some parameters moved at random."""
        self._optimise_pinned(*self._pins(random))

    def mirror(self) -> None:
        """Restarts from the best mode reflected about the spec's values, one coordinate at a time, if not yet done."""
        if not self.modes.wants_mirroring:
            return
        best = self.modes.position
        anchor = self.posterior.start
        self.modes.mirrored = self.modes.log_density
        pull = np.abs(best - anchor) / self.posterior.start_spread
        single = self._single
        crowded = self.modes.found[1].log_density > self.modes.log_density - _NEAR
        for chosen in (single & (pull > 1), ~single & (pull > 2.5) & crowded):
            for i in [i for i in np.argsort(-pull) if chosen[i]][:_MIRRORED]:
                pinned = np.arange(len(best)) == i
                self._optimise_pinned(np.where(pinned, 2 * anchor - best, best), pinned)

    @property
    def _single(self) -> Mask:
        """The coordinates that are single numbers, and not cells of arrays."""
        return np.array(["[" not in label for label in self.posterior.coordinates.labels], dtype=bool)

    def _optimise_pinned(self, start: Array, pinned: Mask) -> None:
        """Optimises with the `pinned` coordinates fixed, and then with all of them free."""
        if not pinned.all():
            guess = np.diag(self._variances * ~pinned)
            start = bfgs(self.density, start, guess, tolerance=0.5, best=self.modes.log_density - 4 * _NEAR).position
        self.optimise(start)

    def _pins(self, random: np.random.Generator) -> tuple[Array, Mask]:
        """A start for a restart, and which of its coordinates to pin.

        Either one coordinate is moved, or half the single numbers are, with all the arrays started afresh.
        """
        posterior = self.posterior
        best = self.modes.position
        fresh = next(posterior.dispersed(random))
        single = self._single
        if single.any() and random.random() < 0.5:
            return np.where(single, np.where(random.random(len(best)) < 0.5, best, fresh), posterior.start), single
        # Those that the data have pulled furthest are the likeliest to have another place to rest.
        pull = ((best - posterior.start) / posterior.start_spread) ** 2 + 0.1
        pinned = np.arange(len(best)) == random.choice(len(best), p=pull / pull.sum())
        return np.where(pinned, fresh, best), pinned

    def refine_best(self) -> Modes:
        """Optimises the best mode and its rivals more closely, since two rough optima may prove to be one mode."""
        rough = self.modes
        self.modes = Modes()
        for log_density, times, position in rough.found:
            optimum = Optimum(np.array(position), log_density, np.zeros(0), True)
            if len(rough.found) > 1 and log_density > rough.log_density - RIVAL:
                optimum = bfgs(self.density, optimum.position, np.diag(self._variances), tolerance=1e-5)
            self.modes.add(optimum, times)
        self.modes.starts = rough.starts
        return self.modes


def confirmed_modes(posterior: Posterior, with_prior: bool, settings: Settings, modes: Modes | None) -> Modes:
    """`modes`, or else those of a new search; searched again if they rest on a likelihood that was too rough."""
    search = Search(posterior, with_prior, modes)
    if modes is None:
        search.from_own_starts(settings)
    while True:
        found = search.refine_best()
        if posterior.raise_bounds(found.position, with_prior):
            search = Search(posterior, with_prior)
            for mode in found.found:
                search.optimise(np.array(mode.position))
            continue
        shortfall = posterior.shortfall(found.position, with_prior)
        if abs(shortfall) < _CLOSE_ENOUGH:
            return found
        posterior.refine()
        search = Search(posterior, with_prior, found if abs(shortfall) < SAME_MODE / 2 else None)
        if not search.modes.found:
            for mode in found.found:
                search.optimise(np.array(mode.position))
            search.from_own_starts(settings)
