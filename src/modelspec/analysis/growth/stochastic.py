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
from modelspec.analysis.growth.carry_over import CarryOver
from modelspec.analysis.maps.operators import Map
from modelspec.analysis.maps.step import Step
from modelspec.equations.point import Point, draw_point
from modelspec.errors import Code, ComputationError, fault
from modelspec.graph.evaluate import Values, evaluate
from modelspec.graph.nodes import Array, Integers, Node, Variable, variable
from modelspec.model.parts import Model, Unknown

# An endless sequence of steps, given a source of randomness.
Environment = Callable[[np.random.Generator], Iterator[Map]]
_BATCHES = 50
_EXTINCTION_RUNS = 5_000
_MOST_CELLS_KEPT = 4_000_000  # in the matrices of all steps together


def among(maps: Sequence[Map]) -> Environment:
    """The environment in which each step is one of `maps`, drawn with equal weight."""
    return lambda random: (maps[i] for _ in itertools.count() for i in random.integers(len(maps), size=64))


class OwnYears:
    """The environment that is made by a model's own time-varying rates.

    Random effects are drawn anew for each pass through its clock. So, unless they are `fitted` or have `values`, are
    yearly parameters with a prior. An AR(1) or a random walk carries on from one pass to the next. If nothing is
    random, its years are drawn with equal weight.

    For a model whose rates depend on the population's structure, `density` gives the total at which to take them.
    """

    def __init__(self, model: Model, point: Point, fitted: bool = False, density: Array | None = None) -> None:
        self.density = density
        self.model = model
        self.point = point
        self.leaves: dict[Node, Variable] = {}  # for each quantity that varies in time, the input that stands for it
        self.step = Step(model, self._varying)
        if not self.step.is_projection and density is None:
            hint = "Write its dynamics as transitions, or use `forecast`."
            raise fault(Code.METHOD, "this model is not a projection, so it has no stochastic growth rate", hint=hint)
        self.redrawn = [unknown for unknown in model.unknowns if self._is_random(unknown, fitted)]
        self.carry_over = CarryOver(model, self.leaves, self.redrawn)
        if not self.leaves:
            hint = "Let a rate vary by year, or draw from the grid with `--stochastic variants`."
            raise fault(Code.METHOD, "nothing in this model's dynamics varies in time", hint=hint)
        self.step.set(point)
        self._own = [] if self.redrawn else self._own_maps()
        self._years = self._whole_years()

    def __str__(self) -> str:
        names = ", ".join(dict.fromkeys(f"`{unknown.parameter}`" for unknown in self.redrawn))
        return f"new draws of {names}" if names else f"its {len(self._years):,} years, drawn with equal weight"

    def _is_random(self, unknown: Unknown, fitted: bool) -> bool:
        """Whether `unknown` is drawn anew for each pass."""
        parameter = self.model.parameters[unknown.parameter]
        if not any(dimension.name in ("year", "time") for dimension in parameter.dimensions):
            return unknown.random_effect and self.model.clock.varies(parameter.node)
        return unknown.random_effect or (not fitted and bool(np.isnan(unknown.start).all()))

    def _varying(self, leaf: Node) -> Node:
        """What stands in the step for a quantity that varies in time: an input, which is written before each step."""
        clock = self.model.clock
        if leaf is clock.t:
            return clock.at_step(leaf, 0)  # a trend does not go on for ever
        return self.leaves.setdefault(leaf, variable(f"<environment {len(self.leaves)}>", set(leaf.axes) - clock.axes))

    def _whole_years(self) -> list[Integers]:
        """The steps of each year. Years of weeks or days differ in length by one."""
        clock = self.model.clock
        years = clock.lookups[clock.dimensions["year"].axis].values if clock.calendar else np.arange(clock.steps)
        steps = np.split(np.arange(clock.steps), np.flatnonzero(np.diff(years)) + 1)
        shortest = max(map(len, steps)) - (0 if clock.unit == "month" else 1)
        return [each for each in steps if len(each) >= shortest]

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
        return self._passes(random) if self.redrawn else self._drawn_years(random)

    def _passes(self, random: np.random.Generator) -> Iterator[Map]:
        series: dict[Node, Array] = {}
        while True:
            drawn = draw_point(self.model, random, lambda u: None if u in self.redrawn else self.point[u.variable])
            series = self.carry_over.continued(series, {**self.step.at_rest, **drawn}, random)
            yield from self._maps({**drawn, **series})[: self.carry_over.steps]

    def _drawn_years(self, random: np.random.Generator) -> Iterator[Map]:
        while True:
            years = random.integers(len(self._years), size=64)
            yield from (self._own[t] for year in years for t in self._years[year])


def stochastic_growth(
    environment: Environment, start: Array, steps: int, random: np.random.Generator, found: Findings
) -> None:
    """Adds the log stochastic growth rate and its standard error, from one run of `steps` steps."""
    if isinstance(environment, OwnYears):
        found.warnings += environment.carry_over.warnings
        if environment.carry_over.wanders:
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
    for _ in range(_EXTINCTION_RUNS):
        state = start
        for t, advance in enumerate(itertools.islice(environment(random), horizon)):
            state = advance(state)
            total = _total(state)
            if total < threshold:
                first[t] += 1
            if not threshold <= total < 1e200:
                break
    risks = np.cumsum(first) / _EXTINCTION_RUNS
    errors = np.sqrt(risks * (1 - risks) / _EXTINCTION_RUNS)
    found.tables["quasi_extinction"] = [{"step": t + 1, "risk": risks[t], "se": errors[t]} for t in range(horizon)]
    found.measures["quasi_extinction_risk"] = float(risks[-1])
    found.facts |= {"quasi_extinction_threshold": threshold, "quasi_extinction_horizon": horizon}
