"""Growth in a varying environment: the stochastic growth rate, and the risk of quasi-extinction.

The population is renormalised at each step, so memory does not grow with their number. The standard
error comes from the means of batches of steps, which allows for their autocorrelation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.years import VaryingInputs, Years
from modelspec.analysis.maps.operators import Map
from modelspec.analysis.maps.step import Step
from modelspec.equations.point import Point
from modelspec.errors import Code, ComputationError, fault
from modelspec.graph.evaluate import Values, evaluate
from modelspec.graph.nodes import Array
from modelspec.model.parts import Model

# An endless sequence of steps, given a source of randomness.
Environment = Callable[[np.random.Generator], Iterator[Map]]
EXTINCTION_RUNS = 5_000
PAST_RETURN = 1e200  # a total from which a run is taken never to fall back
_BATCHES = 50
_MOST_CELLS_KEPT = 4_000_000  # in the matrices of all steps together


def among(maps: Sequence[Map]) -> Environment:
    """The environment in which each step is one of `maps`, drawn with equal weight."""
    return lambda random: (maps[i] for _ in itertools.count() for i in random.integers(len(maps), size=64))


class OwnYears:
    """The environment that is made by a model's own time-varying rates: the map of each step of its `Years`.

    For a model whose rates depend on the population's structure, `density` gives the total at which to take them.
    """

    def __init__(self, model: Model, point: Point, fitted: bool = False, density: Array | None = None) -> None:
        self.density = density
        self.model = model
        self.point = point
        varying = VaryingInputs(model)
        self.leaves = varying.leaves
        self.step = Step(model, varying)
        if not self.step.is_projection and density is None:
            hint = "Write its dynamics as transitions, or use `forecast`."
            raise fault(Code.METHOD, "this model is not a projection, so it has no stochastic growth rate", hint=hint)
        self.years = Years(model, point, fitted, self.leaves, self.step.at_rest)
        if not self.leaves:
            hint = (
                "Let a rate vary by year, or draw from the grid with `--stochastic variants`. "
                "With `noise: demographic`, `--threshold` needs neither."
            )
            raise fault(Code.METHOD, "nothing in this model's dynamics varies in time", hint=hint)
        self.step.set(point)
        self._own = [] if self.years.redrawn else self._own_maps()

    def __str__(self) -> str:
        return str(self.years)

    def _maps(self, point: Values) -> list[Map]:
        """The map of each of the clock's steps, at `point`."""
        clock = self.model.clock
        known = {**self.step.at_rest, **point}
        series = [
            (self.step.program.value(v), evaluate(clock.stepwise(leaf), known)) for leaf, v in self.leaves.items()
        ]

        def advance(t: int, state: Array) -> Array:
            for slot, values in series:
                slot[...] = values[t]
            self.step.refresh()
            if self.density is None:
                return self.step.apply(state)
            return self.step.advance_at_size(state, self.density.sum())

        return [partial(advance, t) for t in range(clock.steps)]

    def _own_maps(self) -> list[Map]:
        """The maps at the model's own point. They are used over and over, so they are written out if that is cheap."""
        maps = self._maps(self.point)
        size = self.step.layout.size
        if self.density is not None or len(maps) * size**2 > _MOST_CELLS_KEPT or len(maps) * size > 50_000:
            return maps
        return [np.stack([advance(unit) for unit in np.eye(size)], axis=1).__matmul__ for advance in maps]

    def __call__(self, random: np.random.Generator) -> Iterator[Map]:
        return self.years.drawn(random, self._maps, self._own)


def stochastic_growth(
    environment: Environment, start: Array, steps: int, random: np.random.Generator, found: Findings
) -> None:
    """Adds the log stochastic growth rate and its standard error, from one run of `steps` steps."""
    if isinstance(environment, OwnYears):
        found.warnings += environment.years.carry_over.warnings
        if environment.years.carry_over.wanders:
            reason = "a rate follows a random walk, which has no long-run distribution; an `ar1` has one"
            found.mark_undefined(reason, "log_stochastic_growth_rate", warn=True)
            return
    state = start / start.sum()
    maps = environment(random)
    length = max(steps // _BATCHES, 1)
    means = np.zeros(_BATCHES + 1)
    for batch in range(_BATCHES + 1):  # the first lets the start be forgotten
        for advance in itertools.islice(maps, length):
            state = advance(state)
            size = _total(state)
            if not size:
                found.mark_undefined(
                    "some sequence of environments leaves nobody", "log_stochastic_growth_rate", warn=True
                )
                return
            state /= size
            means[batch] += math.log(size) / length
    found.measures["log_stochastic_growth_rate"] = float(means[1:].mean())
    found.measures["log_stochastic_growth_rate_se"] = float(means[1:].std(ddof=1) / math.sqrt(_BATCHES))
    found.facts["stochastic_steps"] = length * _BATCHES


def _total(state: Array) -> float:
    total = float(state.sum())
    if not total >= 0:
        raise ComputationError("in some environment a rate is negative or undefined. Bound it, as with a `link`.")
    return total


def quasi_extinction(
    environment: Environment, start: Array, threshold: float, horizon: int, random: np.random.Generator, found: Findings
) -> None:
    """Adds the chance that the total has been below `threshold` by each step."""
    first = np.zeros(horizon)
    for _ in range(EXTINCTION_RUNS):
        state = start
        for t, advance in enumerate(itertools.islice(environment(random), horizon)):
            state = advance(state)
            total = _total(state)
            if total < threshold:
                first[t] += 1
            if not threshold <= total < PAST_RETURN:
                break
    record_risks(first, threshold, found)


def record_risks(first: Array, threshold: float, found: Findings) -> None:
    """Adds the risk by each step, with its standard error, from how many runs `first` fell below `threshold` there."""
    horizon = len(first)
    risks = np.cumsum(first) / EXTINCTION_RUNS
    errors = np.sqrt(risks * (1 - risks) / EXTINCTION_RUNS)
    found.tables["quasi_extinction"] = [{"step": t + 1, "risk": risks[t], "se": errors[t]} for t in range(horizon)]
    found.measures["quasi_extinction_risk"] = float(risks[-1])
    found.facts |= {"quasi_extinction_threshold": threshold, "quasi_extinction_horizon": horizon}
