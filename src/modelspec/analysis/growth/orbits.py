"""Long-run growth over a cycle of maps f_1, ..., f_m, which may be a single map.

The population follows an orbit of structures, f_k(w_k) = g_k w_(k+1), and grows by the geometric mean of the g_k in
each step. Reproductive values run the other way, g_k v_k = J_k' v_(k+1), where J_k is the Jacobian of f_k and
<v_k, w_k> = 1. A change in f_k changes the log of the whole cycle's growth by <v_(k+1), df_k(w_k)> / g_k.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.demography import Growth
from modelspec.analysis.growth.frequency import Scaling, rescaled, stable_structure
from modelspec.analysis.maps.operators import SMALL, Operator, Spectrum, spectrum
from modelspec.analysis.maps.step import ALL, Step
from modelspec.analysis.maps.timeframe import Seasons
from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array, Integers

_MOST_CELLS_KEPT = 20_000_000  # in the matrices of all seasons together


class NoGrowthRate(ComputationError):
    """There is no long-run growth rate that can be vouched for. The message says why."""


@dataclass(frozen=True)
class Regime:
    """Where growth is measured: with rates as at `density`, or else at a stable structure, given `scaling`.

    `populations` never meet, and the one that grows fastest leads.
    """

    populations: Mapping[str, Integers]
    density: Array | float = 0.0
    scaling: Scaling | None = None
    low_density: bool = False


class Orbit:
    """The long-run course of the leading population. `rate` is its growth in each step."""

    rate: float
    leader: str
    states: list[Array]  # w_k, of any size
    growths: Array  # g_k

    def __init__(self, step: Step, regime: Regime, seasons: Seasons) -> None:
        self.step = step
        self.regime = regime
        self.seasons = seasons
        self.phases = range(seasons.period)
        self._shares = [step.shares(steps) for steps in seasons.members]

    @property
    def classes(self) -> Integers:
        return self.regime.populations[self.leader]

    def enter(self, phase: int) -> None:
        """Sets the step to that phase of the orbit."""
        self.step.weigh(self._shares[self.seasons.order[phase]])

    def operator(self, phase: int, part: str = ALL) -> Operator:
        """The projection at that phase. It must be used before another is asked for."""
        self.enter(phase)
        return self.step.operator(part)

    def _pull_back(self, phase: int, values: Array) -> Array:
        """J_k' v."""
        return self.operator(phase).apply_transposed(values)

    def _backwards(self, values: Array, growths: Array, classes: Integers) -> list[Array]:
        """v_0, ..., v_m, from v_m. Each is zero outside `classes`."""
        inside = np.isin(np.arange(len(values)), classes)
        found = [values]
        for phase in reversed(self.phases):
            found.append(np.where(inside, self._pull_back(phase, found[-1]), 0) / growths[phase])
        return found[::-1]

    def left_spectrum(self, classes: Integers, growths: Array, second: bool = False) -> Spectrum:
        """The spectrum of the transposed Jacobian of one whole cycle, divided by the product of `growths`."""
        around = Operator(self.step.layout.size, lambda values: self._backwards(values, growths, classes)[0])
        return spectrum(around.within(classes), second=second)

    @cached_property
    def left(self) -> Spectrum:
        return self.left_spectrum(self.classes, self.growths, second=True)

    @cached_property
    def values(self) -> list[Array] | None:
        """The reproductive values v_0, ..., v_m; or None if growth is zero or a repeated root, and so has no
        derivative.
        """
        if not self.rate:
            return None
        last = np.zeros(self.step.layout.size)
        last[self.classes] = self.left.vector
        overlap = float(last @ self.states[0])
        if abs(overlap) <= 1e-12 * self.states[0][self.classes].sum():
            return None
        return self._backwards(last / overlap, self.growths, self.classes)

    def check(self) -> None:
        """Raises `NoGrowthRate` unless a population that is projected with the model's step follows this orbit."""
        raise NotImplementedError


class LinearOrbit(Orbit):
    """An orbit of projections that are the same at any structure: the leading eigenvector of their product."""

    def __init__(self, step: Step, regime: Regime, seasons: Seasons) -> None:
        super().__init__(step, regime, seasons)
        size = step.layout.size
        self._written_out = not step.is_projection or (
            size <= SMALL and len(seasons.members) * size**2 <= _MOST_CELLS_KEPT
        )
        self._matrices: dict[tuple[int, str], Operator] = {}
        step.set({}, regime.density)
        found = {label: self._growth_of(classes) for label, classes in regime.populations.items()}
        self.leader = fastest({label: rate for label, (rate, _) in found.items()})
        self.rate, self._start = found[self.leader]

    def operator(self, phase: int, part: str = ALL) -> Operator:
        if not self._written_out:
            return super().operator(phase, part)
        key = int(self.seasons.order[phase]), part
        if key not in self._matrices:
            self._matrices[key] = Operator.of(super().operator(phase, part).matrix)
        return self._matrices[key]

    def _forwards(self, start: Array, classes: Integers) -> tuple[list[Array], Array]:
        """The structures from `start` through one cycle, and the growth between each and the next."""
        states = [np.zeros(self.step.layout.size)]
        growths = np.zeros(len(self.phases))
        states[0][classes] = start / np.abs(start).sum()
        for phase in self.phases:
            following = np.zeros(self.step.layout.size)
            following[classes] = self.operator(phase).apply(states[-1])[classes]
            growths[phase] = np.abs(following).sum()
            states.append(following / (growths[phase] or 1.0))
        return states, growths

    def _growth_of(self, classes: Integers) -> tuple[float, Array]:
        """One population's growth per step, and its structure as the cycle starts."""
        # A long cycle's product would overflow, so each map is divided by the growth of a first trial.
        trial = self._forwards(1 + np.random.default_rng(0).random(len(classes)), classes)[1]
        if not trial.all():
            return 0.0, np.ones(len(classes))

        def around(vectors: Array) -> Array:
            for phase in self.phases:
                operator = self.operator(phase)
                if self._written_out:
                    vectors = operator.matrix[np.ix_(classes, classes)] @ vectors / trial[phase]
                else:
                    vectors = operator.within(classes).apply(vectors) / trial[phase]
            return vectors

        product = Operator.of(around(np.eye(len(classes)))) if self._written_out else Operator(len(classes), around)
        found = spectrum(product, second=False)
        return geometric_mean(trial) * found.radius ** (1 / len(trial)), found.vector

    def check(self) -> None:
        self.states, self.growths = self._forwards(self._start, self.classes)
        returns = np.abs(self.states[-1] - self.states[0]).sum() < 1e-6
        if self.rate and not (returns and math.isclose(geometric_mean(self.growths), self.rate, rel_tol=1e-7)):
            raise NoGrowthRate("a population that is projected through the cycle does not keep to the growth found")


class FrequencyOrbit(Orbit):
    """An orbit of maps that scale with the state, found by projecting until the structure repeats."""

    def __init__(self, step: Step, regime: Regime, seasons: Seasons) -> None:
        super().__init__(step, regime, seasons)
        assert regime.scaling
        populations = list(regime.populations.values())
        self.size = float(regime.scaling.start[regime.scaling.classes].sum())
        start = rescaled(regime.scaling.start, populations, self.size)[0]
        structure = stable_structure(lambda state: self._forwards(state)[0][-1], start, seasons.period)
        if structure is None:
            raise NoGrowthRate("rates depend on the population's structure, and that does not settle")
        self.states, self._growths = self._forwards(structure)
        self.rates = dict(zip(regime.populations, map(geometric_mean, self._growths.T)))
        self.lead_with(fastest(self.rates))

    @property
    def moves_every_class(self) -> bool:
        """Whether the step scales with every class. If not, some are traits, through which a parameter might act
        unseen.
        """
        return bool(self.regime.scaling and self.regime.scaling.classes.all())

    def lead_with(self, label: str) -> None:
        """Makes this the orbit of another population."""
        self.leader = label
        self.rate = self.rates[label]
        self.growths = self._growths[:, list(self.rates).index(label)]
        for cached in ("left", "values"):
            vars(self).pop(cached, None)

    def _forwards(self, start: Array) -> tuple[list[Array], Array]:
        """The states from `start` through one cycle, and each population's growth at each phase."""
        states = [start]
        growths = []
        populations = list(self.regime.populations.values())
        for phase in self.phases:
            super().enter(phase)
            state, growth = rescaled(self.step.advance(states[-1]), populations, self.size)
            states.append(state)
            growths.append(growth)
        return states, np.array(growths)

    def enter(self, phase: int) -> None:
        super().enter(phase)
        self.step.advance(self.states[phase])

    def _pull_back(self, phase: int, values: Array) -> Array:
        self.enter(phase)
        return self.step.pull_back(values)

    def check(self) -> None:
        if self.rate and self.left.radius > 1 + 1e-5 * len(self.phases):
            raise NoGrowthRate(
                "rates depend on the population's structure, which cycles or leaves the one that would be steady. "
                "`simulate` shows its course"
            )

    def growth(self, found: Findings) -> Growth:
        """For an orbit of one step: what `demography.growth` gives for a linear model, once it has been checked."""
        self.check()
        found.measures["lambda"] = self.rate
        if self.rate and self.left.second > 1e-10:
            found.measures["damping_ratio"] = 1 / self.left.second
        else:
            found.mark_undefined("there is no second eigenvalue above zero", "damping_ratio")
        undefined = np.full(len(self.classes), np.nan)
        stable = self.states[0][self.classes] / self.size if self.rate else undefined
        return Growth(self.rate, stable, self.values[0][self.classes] * self.size if self.values else undefined)

    def has_kink(self) -> bool:
        """Whether the slopes differ on either side of the orbit, as those of min(males, females) do where they tie."""
        assert self.values
        nudges = 1e-7 * np.random.default_rng(0).normal(size=self.step.layout.size)
        for phase in self.phases:
            super().enter(phase)
            slopes = []
            for side in (1, -1):
                self.step.advance(self.states[phase] * (1 + side * nudges))
                slopes.append(self.step.pull_back(self.values[phase + 1]) * self.states[phase])
            if np.abs(slopes[0] - slopes[1]).sum() > 1e-4 * np.abs(slopes[0]).sum():
                return True
        return False


def orbit_of(step: Step, regime: Regime, seasons: Seasons) -> Orbit:
    """The orbit of the kind that `regime` calls for."""
    if regime.scaling:
        return FrequencyOrbit(step, regime, seasons)
    return LinearOrbit(step, regime, seasons)


def fastest(rates: Mapping[str, float]) -> str:
    """The population that grows fastest. A tie goes to the first by name, so that their order does not matter."""
    return min(label for label, rate in rates.items() if not rate < (1 - 1e-12) * max(rates.values()))


def geometric_mean(factors: Sequence[float] | Array) -> float:
    return float(np.exp(np.log(factors).mean())) if np.all(np.asarray(factors) > 0) else 0.0


def check_by_projection(step: Step, regime: Regime, rate: float, structure: Array, classes: Integers) -> bool:
    """Whether the model's own step multiplies a population of this structure by `rate`.

    Where density matters, the population must be small, so ever smaller ones are tried.
    """
    allowed = 1e-4 * min(rate, max(abs(rate - 1), 1e-2)) * np.abs(structure).sum()
    if step.linear:
        return bool(np.abs(step.apply(structure) - rate * structure)[classes].sum() <= allowed)
    base = regime.density if isinstance(regime.density, np.ndarray) else np.zeros(step.layout.size)
    try:
        if not regime.low_density:  # the step scales with its state, and `base` has the size at which it does
            grown = step.advance(base.sum() * structure + 1e-12 * base) / base.sum()
            return bool(np.abs(grown - rate * structure)[classes].sum() <= allowed)
        without = np.nan_to_num(step.advance(base), posinf=0, neginf=0)
        sizes = 10.0 ** np.array([-6, -9, -12, -18, -30, -60, -90, -3, 0])
        if base[classes].any():  # the rates were read there, so the population added must not be lost beside it
            sizes = np.concatenate([base[classes].sum() * np.array([1, 1e3, 1e-3]), sizes])
        added = ((step.advance(base + size * structure) - without) / size for size in sizes)
        with np.errstate(all="ignore"):
            return any(np.abs(each - rate * structure)[classes].sum() <= allowed for each in added)
    finally:
        step.set({}, regime.density)
