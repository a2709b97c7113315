"""The search for every mode that holds a real share of the posterior.

Short chains, the scouts, are sent out in rounds, and those that end in one place have found one mode. Some start from
points dispersed like the priors. Others start from a weighty mode with one parameter taken from another mode: where
several parameters each have two places to rest, that finds the combinations. The search ends after a round that finds
no new mode of any weight.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.inference.estimate import Settings
from modelspec.inference.nuts.chains import Chain, ChainSegment, joined, warm_up
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.nuts.sampler import Target
from modelspec.inference.optimisation.optimise import Optimum, bfgs
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Stage
from modelspec.inference.smc.regions import regions_of, separating
from modelspec.inference.smc.runs import Population, Tempering
from modelspec.inference.smc.tempered import Reference
from modelspec.likelihoods.explain import no_finite_likelihood

ROUNDS = 5
_SCOUTS, _OPTIMISATIONS = 12, 48  # dispersed starts in the first round, with sampled states and without; later, half
_TOWARDS_BOUNDS = 10  # times the usual spread, on the scale of logs or logits
_MOST_EXCHANGES = 12  # in one round
_WARMUP, _DRAWS = 150, 100
_PILOT = Population(chains=4, length=6)

# Each is a distance below the best, in log units.
_NEGLIGIBLE = 8.0  # of a mode's mass, as a pilot run measures it
_WEIGHTY = 4.0  # likewise; a new mode this near prolongs the search
_NOT_WORTH_A_PILOT = 30.0  # of a rough guess at its mass
_NOT_WORTH_A_SCOUT = 20.0  # of an optimum's density; one more is allowed for each coordinate, as it may be wider


@dataclass(eq=False)
class ScoutedMode:
    """A mode as scouts found it: their draws, the first one's chain, and the log of its mass once that is measured."""

    found: ChainSegment
    chain: Chain
    log_mass: float = -math.inf

    @property
    def draws(self) -> Array:
        return self.found.draws

    def spans(self, position: Array, columns: Integers | slice) -> bool:
        """Whether `position` lies within the range of its draws, in these columns."""
        draws = self.draws[:, columns]
        return bool(((draws.min(axis=0) <= position[columns]) & (position[columns] <= draws.max(axis=0))).all())


class Exploration:
    """A search in progress. `modes` are all that it has found, and `is_complete` says whether it ran dry."""

    def __init__(self, posterior: Posterior, target: Target, settings: Settings) -> None:
        self.posterior = posterior
        self.density = target.density
        self.settings = settings
        self.modes: list[ScoutedMode] = []
        self.starts = 0
        self.is_complete = False
        self._optimises = not target.ends  # the joint density of parameters and states has no useful maximum
        self._parameters = posterior.coordinates.size
        self._random = settings.random(20)
        self._highest_optimum = -math.inf
        self._best_guess = -math.inf
        self._exchanged: set[tuple[int, int, int]] = set()

    def search(self, known: Sequence[Array]) -> list[ScoutedMode]:
        """The modes that are not negligible, weightiest first. The first round starts from the `known` optima too."""
        count = self.settings.starts or (_OPTIMISATIONS if self._optimises else _SCOUTS)
        self._round(1, [*known, *self._dispersed(count)])
        for number in range(2, ROUNDS + 1):
            new = self._round(number, [*self._exchanges(), *self._dispersed(math.ceil(count / 2))])
            self.is_complete = not any(mode in new for mode in self._within(_WEIGHTY))
            if self.is_complete:
                break
        if not (modes := self._within(_NEGLIGIBLE)):
            raise no_finite_likelihood(self.posterior.model, self.posterior.first_point)
        return modes

    def _within(self, distance: float) -> list[ScoutedMode]:
        ranked = sorted(self.modes, key=lambda mode: -mode.log_mass)
        return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass - distance]

    def _dispersed(self, count: int) -> Iterator[Array]:
        """Starts as wide as the priors and, in turn, no wider than is sensible. Each is drawn in until it is finite.

        Where a start costs only an optimisation, some go far towards the bounds, which vague priors all but leave out.
        """
        posterior = self.posterior
        spreads = [posterior.start_spread, posterior.prior_spread]
        if self._optimises:
            spreads.append(posterior.start_spread * np.where(posterior.coordinates.bounded, _TOWARDS_BOUNDS, 1))
        for spread in itertools.islice(itertools.cycle(spreads), count):
            offset = spread * self._random.standard_normal(self._parameters)
            for shrink in (*0.5 ** np.arange(12), 0):
                start = np.pad(posterior.start + shrink * offset, (0, self.density.size - self._parameters))
                if self._is_finite(start):
                    yield start
                    break

    def _is_finite(self, position: Array) -> bool:
        return self.density.value_and_gradient(position)[0] > -math.inf

    def _exchanges(self) -> list[Array]:
        """Starts that differ from a weighty mode in one parameter, and lie in no mode that is known."""
        starts: list[Array] = []
        for mode in self._within(_NEGLIGIBLE):
            for column, other, columns in self._differences(mode):
                start = mode.draws[-1].copy()
                start[columns] = np.median(mode.draws[:, columns], axis=0)
                start[column] = np.median(other.draws[:, column])
                key = (self.modes.index(mode), column, int(start[column] > mode.draws[-1, column]))
                if key in self._exchanged or any(each.spans(start, columns) for each in self.modes):
                    continue
                self._exchanged.add(key)
                if self._is_finite(start):
                    starts.append(start)
                if len(starts) == _MOST_EXCHANGES:
                    return starts
        return starts

    def _differences(self, mode: ScoutedMode) -> list[tuple[int, ScoutedMode, Integers]]:
        """Each parameter on which another mode lies far from this one, with that mode and all such parameters.

        The widest gaps come first, since the narrow ones mostly follow from them.
        """
        own = mode.draws[:, : self._parameters]
        gaps = []
        for other in self.modes:
            theirs = other.draws[:, : self._parameters]
            distances = np.abs(own.mean(axis=0) - theirs.mean(axis=0)) / (own.std(axis=0) + theirs.std(axis=0))
            columns = np.flatnonzero(separating([own, theirs]))
            gaps += [(distances[column], int(column), other, columns) for column in columns]
        return [gap[1:] for gap in sorted(gaps, key=lambda gap: -gap[0])]

    def _round(self, number: int, starts: Sequence[Array]) -> list[ScoutedMode]:
        """Sends scouts from `starts`. Returns the new modes that they find."""
        self.starts += len(starts)
        name = f"searching for modes, round {number}"
        self.settings.progress(name, 0)
        chains = self._scouts(starts)
        if not chains:
            return []
        stage = Stage(self.settings, name, (_WARMUP + _DRAWS) * len(chains))
        warm_up(chains, _WARMUP, self.posterior.coordinates.bounded, stage, searching=True)
        known = len(self.modes)
        for chain, found in zip(chains, stage.run([partial(chain.run, count=_DRAWS) for chain in chains])):
            if len(np.unique(found.draws[:, 0])) < _DRAWS / 10:  # it is stuck, and shows nothing of a mode
                continue
            same = next((mode for mode in self.modes if not separating([mode.draws, found.draws]).any()), None)
            if same:
                same.found = joined([same.found, found])
            else:
                self.modes.append(ScoutedMode(found, chain))
        if len(self.modes) > known:
            self._measure(range(known, len(self.modes)))
        return self.modes[known:]

    def _scouts(self, starts: Sequence[Array]) -> list[Chain]:
        if self._optimises:
            placed = [(each.position, np.sqrt(np.abs(np.diag(each.covariance)))) for each in self._new_optima(starts)]
        else:
            slopes = [np.abs(self.density.value_and_gradient(start)[1]) for start in starts]
            placed = [(start, 1 / np.sqrt(np.maximum(slope, 1))) for start, slope in zip(starts, slopes)]
        target = self.settings.target_accept
        return [
            Chain(
                self.density, start, Metric.linear(scale, self._parameters), int(self._random.integers(2**62)), target
            )
            for start, scale in placed
        ]

    def _new_optima(self, starts: Sequence[Array]) -> list[Optimum]:
        """The distinct optima that these starts lead to, but for those that are very low or in a known mode."""
        depth = _NOT_WORTH_A_SCOUT + self.density.size
        guess = np.diag(self.posterior.start_spread**2)
        optima = []
        for start in starts:
            self.density.restart()
            optima.append(bfgs(self.density, start, guess, tolerance=2e-3, best=self._highest_optimum - depth))
            self._highest_optimum = max(self._highest_optimum, optima[-1].value)
        new: list[Optimum] = []
        for optimum in sorted(optima, key=lambda optimum: -optimum.value):
            is_known = any(mode.spans(optimum.position, slice(None)) for mode in self.modes)
            if optimum.value <= self._highest_optimum - depth or is_known:
                continue
            if all(self._has_dip_between(optimum, higher) for higher in new):
                new.append(optimum)
        return new

    def _has_dip_between(self, lower: Optimum, higher: Optimum) -> bool:
        between = np.linspace(lower.position, higher.position, 9)[1:-1]
        return any(self.density.value(position) < lower.value - 0.5 for position in between)

    def _measure(self, numbers: Sequence[int]) -> None:
        """Gives the modes with these numbers a mass, by a pilot run each, unless they are hopeless."""
        regions = regions_of([mode.draws for mode in self.modes])
        references = {}
        guesses = {}
        for number in numbers:
            found = self.modes[number].found
            references[number] = Reference.fitted(found.draws, found.gradients, self._parameters)
            log_posterior = np.array([self.density.value(draw) for draw in found.draws])
            guesses[number] = float(np.mean(log_posterior - references[number].log_density(found.draws)))
        self._best_guess = max(self._best_guess, *guesses.values())

        tasks = {}
        for number in numbers:
            if guesses[number] > self._best_guess - _NOT_WORTH_A_PILOT:
                chain = self.modes[number].chain
                tempering = Tempering(self.density, regions[number], references[number], chain.metric, chain.tuned_step)
                tasks[number] = partial(tempering.run, _PILOT, None, self.settings.random(21, number))
        if tasks:
            pilots = Stage(self.settings, "weighing new modes", len(tasks)).run(list(tasks.values()))
            for number, pilot in zip(tasks, pilots):
                self.modes[number].log_mass = pilot.log_mass
