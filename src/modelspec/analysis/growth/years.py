"""The years to come, drawn from a model's own time-varying rates."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeVar

import numpy as np

from modelspec.analysis.growth.carry_over import CarryOver
from modelspec.equations.point import Point, draw_point
from modelspec.graph.evaluate import Values
from modelspec.graph.nodes import Array, Axes, Integers, Node, Variable, variable
from modelspec.model.parts import Model, Unknown

_T = TypeVar("_T")


class VaryingInputs:
    """Replaces each quantity that varies in time by an input, to be written before each step.

    `leaves` has the input for each such quantity. The inputs have the axes `extra` besides the quantity's own.
    """

    def __init__(self, model: Model, extra: Axes = ()) -> None:
        self.clock = model.clock
        self.extra = extra
        self.leaves: dict[Node, Variable] = {}

    def __call__(self, leaf: Node) -> Node:
        if leaf is self.clock.t:
            return self.clock.at_step(leaf, 0)  # a trend does not go on for ever
        axes = {*leaf.axes, *self.extra} - self.clock.axes
        return self.leaves.setdefault(leaf, variable(f"<environment {len(self.leaves)}>", axes))


class Years:
    """Endless sequences of a model's steps, in which the quantities `leaves` vary.

    Random effects are drawn anew for each pass through its clock. So, unless they are `fitted` or have `values`, are
    yearly parameters with a prior. An AR(1) or a random walk carries on from one pass to the next. If nothing is
    random, its years are drawn with equal weight.

    `others` are the values of any variables in `leaves` that are not parameters.
    """

    def __init__(self, model: Model, point: Point, fitted: bool, leaves: Collection[Node], others: Values) -> None:
        self.model = model
        self.point = point
        self.others = others
        self.redrawn = [unknown for unknown in model.unknowns if self._is_random(unknown, fitted)]
        self.carry_over = CarryOver(model, leaves, self.redrawn)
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

    def _whole_years(self) -> list[Integers]:
        """The steps of each year. Years of weeks or days differ in length by one."""
        clock = self.model.clock
        years = clock.lookups[clock.dimensions["year"].axis].values if clock.calendar else np.arange(clock.steps)
        steps = np.split(np.arange(clock.steps), np.flatnonzero(np.diff(years)) + 1)
        shortest = max(map(len, steps)) - (0 if clock.unit == "month" else 1)
        return [each for each in steps if len(each) >= shortest]

    def drawn(
        self, random: np.random.Generator, steps_at: Callable[[Values], Sequence[_T]], own: Sequence[_T]
    ) -> Iterator[_T]:
        """One sequence. `steps_at` gives the clock's steps at a point; `own` are those used if nothing is redrawn."""
        return self._passes(random, steps_at) if self.redrawn else self._drawn_years(random, own)

    def _passes(self, random: np.random.Generator, steps_at: Callable[[Values], Sequence[_T]]) -> Iterator[_T]:
        series: dict[Node, Array] = {}
        while True:
            drawn = draw_point(self.model, random, lambda u: None if u in self.redrawn else self.point[u.variable])
            series = self.carry_over.continued(series, {**self.others, **drawn}, random)
            yield from steps_at({**drawn, **series})[: self.carry_over.steps]

    def _drawn_years(self, random: np.random.Generator, own: Sequence[_T]) -> Iterator[_T]:
        while True:
            years = random.integers(len(self._years), size=64)
            yield from (own[t] for year in years for t in self._years[year])
