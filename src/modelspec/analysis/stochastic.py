"""Growth in a varying environment: the stochastic growth rate, and the risk of quasi-extinction.

The population is renormalised at each step, so memory does not grow with their number. The standard
error comes from the means of batches of steps, which allows for their autocorrelation.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.operators import Map, Operator
from modelspec.analysis.step import Step
from modelspec.data.dimensions import AXIS_VALUES
from modelspec.errors import Code, fault
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Constant, Node, Variable, variable
from modelspec.model.parts import Model
from modelspec.model.point import Point, draw_point

# An endless sequence of steps, given a source of randomness.
Environment = Callable[[np.random.Generator], Iterator[Map]]
_BATCHES = 50


def among(kernels: Sequence[Operator]) -> Environment:
    """Each step is one of `kernels`, with equal weight."""
    maps = [kernel.matrix.__matmul__ if kernel.small else kernel.apply for kernel in kernels]
    return lambda random: (maps[i] for _ in itertools.count() for i in random.integers(len(maps), size=64))


class OwnYears:
    """A model's own time-varying rates. Random effects are drawn anew; otherwise its years are drawn with equal weight."""

    def __init__(self, model: Model, point: Point) -> None:
        self.model, self.point, self.leaves = model, point, dict[Node, Variable]()
        self.step = Step(model, self._varying)
        if not self.leaves or not self.step.matrix_free:
            cause = (
                "nothing in this model's dynamics varies in time"
                if self.step.matrix_free
                else "this model is not a projection"
            )
            raise fault(
                Code.METHOD,
                cause,
                hint="Let a rate vary by year, or draw from the grid with `--stochastic variants`.",
            )
        self.step.set(point)
        self.redrawn = any(u.random_effect and self._in_time(u.parameter) for u in model.unknowns)
        self._series = self._values(point)

    def _in_time(self, parameter: str) -> bool:
        return self.model.clock.varies(self.model.parameters[parameter].node)

    def _varying(self, leaf: Node) -> Node:
        clock = self.model.clock
        if isinstance(leaf, Constant) and leaf.name == AXIS_VALUES and leaf is clock.t:
            return clock.at_step(leaf, 0)  # a trend does not go on for ever
        return self.leaves.setdefault(leaf, variable(f"<environment {len(self.leaves)}>", set(leaf.axes) - clock.axes))

    def _values(self, point: Point) -> list[tuple[Array, Array]]:
        known = {
            **{nudge: np.zeros([a.size for a in nudge.axes]) for nudge in self.step.nudges.values()},
            **point,
        }
        return [
            (self.step.program.value(each), evaluate(self.model.clock.stepwise(leaf), known))
            for leaf, each in self.leaves.items()
        ]

    def __call__(self, random: np.random.Generator) -> Iterator[Map]:
        clock = self.model.clock
        years = clock.lookups[clock.dimensions["year"].axis].values if clock.calendar else np.arange(clock.steps)
        blocks = [np.flatnonzero(years == year) for year in np.unique(years)]
        blocks = [block for block in blocks if len(block) >= max(map(len, blocks)) - 1]
        while True:
            series, steps = self._series, blocks[random.integers(len(blocks))]
            if self.redrawn:
                point = draw_point(
                    self.model,
                    random,
                    lambda u: None if u.random_effect and self._in_time(u.parameter) else self.point[u.variable],
                )
                series, steps = self._values(point), np.arange(clock.steps)
            for t in steps:
                for slot, values in series:
                    slot[...] = values[t]
                yield lambda state: self.step.apply(state, refresh=True)


def stochastic_growth(
    environment: Environment, start: Array, steps: int, random: np.random.Generator, found: Findings
) -> None:
    state, maps, length = start / start.sum(), environment(random), max(steps // _BATCHES, 1)
    means = np.zeros(_BATCHES + 1)
    for batch in range(_BATCHES + 1):  # the first lets the start be forgotten
        for step in itertools.islice(maps, length):
            state = step(state)
            if not (size := float(state.sum())) > 0:
                found.lacks("some sequence of environments leaves nobody", "log_stochastic_growth_rate", warn=True)
                return
            state /= size
            means[batch] += math.log(size) / length
    found.measures["log_stochastic_growth_rate"] = float(means[1:].mean())
    found.measures["log_stochastic_growth_rate_se"] = float(means[1:].std(ddof=1) / math.sqrt(_BATCHES))
    found.facts["stochastic_steps"] = length * _BATCHES


def quasi_extinction(
    environment: Environment,
    start: Array,
    threshold: float,
    horizon: int,
    runs: int,
    random: np.random.Generator,
    found: Findings,
) -> None:
    """The chance that the total has been below `threshold` by each step."""
    first = np.zeros(horizon)
    for _ in range(runs):
        state = start
        for t, step in enumerate(itertools.islice(environment(random), horizon)):
            state = step(state)
            if state.sum() < threshold:
                first[t] += 1
                break
    risks = np.cumsum(first) / runs
    found.tables["quasi_extinction"] = [
        {"step": t + 1, "risk": risk, "se": math.sqrt(risk * (1 - risk) / runs)} for t, risk in enumerate(risks)
    ]
    found.measures["quasi_extinction_risk"] = float(risks[-1])
    found.facts |= {"quasi_extinction_threshold": threshold, "quasi_extinction_horizon": horizon}
