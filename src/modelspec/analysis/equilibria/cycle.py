"""Equilibria of the mean one-step map, and the Jacobian about them.

Seasons are not averaged away. Where the rates cycle, the map is one whole cycle, each of whose steps is the mean over
the clock's like steps. An equilibrium is then a periodic solution, and what is reported is its mean.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from modelspec.analysis.equilibria.fixed_points import CONVERGED, fixed_point
from modelspec.analysis.maps.layout import Layout
from modelspec.analysis.maps.operators import Operator, accumulate, spectrum
from modelspec.analysis.maps.timeframe import Seasons, Timeframe, counts_steps, within_year
from modelspec.build.observations import sources
from modelspec.compiler.program import Program
from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.equations.point import Point, starting_point
from modelspec.equations.trajectory import floored
from modelspec.graph.algebra import Rewrite, fill, take, where, without_names
from modelspec.graph.evaluate import Values
from modelspec.graph.nodes import (
    Array,
    Carry,
    Constant,
    Loop,
    Node,
    Variable,
    in_order,
    variable,
)
from modelspec.graph.structure import presence
from modelspec.model.parts import Model

MOST_FOR_NEWTON = 1_500
_MOST_FOR_JACOBIAN = 300
_LONG_CYCLE = 24  # steps; the product of more Jacobians than this may underflow


@dataclass(frozen=True)
class Equilibrium:
    """A state that one cycle of the map leaves unchanged.

    `state` starts the cycle and `mean` is its average. Small departures shrink by `return_rate` each step.
    """

    state: Array
    mean: Array
    return_rate: float

    @property
    def stable(self) -> bool:
        return self.return_rate < 1 - 1e-9


class Cycle:
    """The compiled map over one period of `seasons`, inputs from outside included, with its Jacobian.

    `replaced` rewrites parts of the model, which may then use further `inputs`; `watched` are computed too. Given the
    values `known`, steps that are alike at those values are computed once, and no others may be set.
    """

    def __init__(
        self,
        model: Model,
        replaced: Mapping[Node, Node] | None = None,
        watched: Sequence[Node] = (),
        inputs: Sequence[Variable] = (),
        timeframe: Timeframe | None = None,
        seasons: Seasons | None = None,
        known: Values | None = None,
    ) -> None:
        self.model = model
        self.layout = Layout(model)
        self.timeframe = timeframe or Timeframe(model)
        self.seasons = seasons or self.timeframe.seasons(starting_point(model))
        self.axis = self.seasons.axis
        self.period = self.seasons.period
        self.seasonal = self.period > 1
        layout = self.layout
        self.small = layout.size <= _MOST_FOR_JACOBIAN
        start = layout.variables("start")
        weights = layout.variables("weight")
        self._carried = layout.variables("cycling", [self.axis])
        columns = [column for _, column in sources(model.tables, *(state.predicted for state in model.states))]
        self.shifts = {each.name: variable(f"<shift {each.name}>") for each in columns if model.clock.varies(each)}
        self._about = layout.variables("about", [self.axis])
        self._gain = variable("<gain>")
        rewrite = Rewrite(replaced)
        following = [floored(state, rewrite(state.predicted), rewrite) for state in model.states]
        watched = [rewrite(node) for node in watched]
        held = self._averaging([*following, *watched], inputs, known or {})
        following = [held(node) for node in following]
        ends = [fill(take(node, {self.axis: self.period - 1}), s.axes) for node, s in zip(following, model.states)]
        objective = layout.inner(weights, ends)  # its gradient in `start` is J' weights
        self.watched = [held(node) for node in watched]
        self.program = program = Program(
            [*ends, objective, *self._carried, *self.watched],
            [
                *(unknown.variable for unknown in model.unknowns),
                *start,
                *weights,
                *self.shifts.values(),
                *inputs,
                *self._about,
                self._gain,
            ],
            [Loop(self.axis, tuple(map(Carry, self._carried, start, following)))],
            differentiable=True,
        )
        program.value(self._gain)[...] = 1.0
        self._refresh = program.runner()
        self._advance = program.runner(program.forward(changed=start))
        self._backward = cache(lambda: program.runner(program.backward(objective, [*start, *self.shifts.values()])))
        self._start_at = layout.workspace_positions(program, start)
        self._end_at = layout.workspace_positions(program, ends)
        self._weights_at = layout.workspace_positions(program, weights)
        self._slopes_at = layout.workspace_positions(program, start, adjoint=True)

    def _averaging(self, roots: Sequence[Node], inputs: Sequence[Variable], known: Values) -> Callable[[Node], Node]:
        """What rewrites each of `roots` as its mean at each phase."""
        clock = self.model.clock
        strip = without_names()
        entering: list[Node] = list(self._carried)
        if self.period > _LONG_CYCLE:  # the same states, but departures from `about` are multiplied by `gain`
            entering = [about + self._gain * (x - about) for x, about in zip(self._carried, self._about)]
        states: dict[Node, Node] = dict(zip(self.model.variables, entering))
        if self.timeframe.mean_inputs:
            mean_environment = MeanEnvironment(clock, states, self._hold)
            return lambda node: strip(mean_environment(node))
        states |= {each: each for each in inputs if self.axis in each.axes}
        nodes = in_order(roots, lambda node: not clock.varies(node))
        # A summary over time, such as the mean by which a covariate is centred, is not shifted.
        replacements = {node: node for node in nodes if not clock.varies(node)}
        replacements |= {n: self._shifted(n) for n in nodes if isinstance(n, Constant) and clock.varies(n)}
        shift = Rewrite(replacements)
        averaging = self.timeframe.by_phase(self.seasons, [shift(node) for node in roots], states, known)
        return lambda node: strip(averaging(shift(node)))

    def _shifted(self, column: Constant) -> Node:
        """A column with its lasting shift. A gap, which only what is watched can need, is given the column's mean."""
        filled = where(presence(column), column, MeanEnvironment(self.model.clock, {}).mean(column))
        return filled + self.shifts[column.name] if column.name in self.shifts else filled

    def _hold(self, leaf: Node) -> Node:
        """With mean inputs, what stands for something that varies: its mean, or its mean by month if it is seasonal."""
        clock = self.model.clock
        varies_within_year = not {clock.axis, *within_year(clock)}.isdisjoint(leaf.axes)
        if self.seasonal and varies_within_year and not counts_steps(clock, leaf):
            held = clock.by_month(leaf)
        else:
            held = MeanEnvironment(clock, {}).mean(leaf)
        return held + self.shifts[leaf.name] if isinstance(leaf, Constant) and leaf.name in self.shifts else held

    def set(self, values: Point) -> None:
        """Writes the values of parameters or other inputs, and recomputes the rates."""
        for each, value in values.items():
            self.program.value(each)[...] = value
        self._refresh()

    def advance(self, state: Array) -> Array:
        """The state one whole period after `state`."""
        self.program.workspace[self._start_at] = state
        self._advance()
        return self.program.workspace[self._end_at]

    def _pull_back(self, weights: Array) -> Array:
        """J' weights, where J is the Jacobian at the state last advanced."""
        self.program.workspace[self._weights_at] = weights
        self._backward()()
        return self.program.workspace[self._slopes_at]

    def jacobian(self, state: Array) -> Array:
        self.advance(state)
        return np.array([self._pull_back(unit) for unit in np.eye(self.layout.size)])

    def by_shift(self, state: Array) -> dict[str, Array]:
        """How the end of the period moves with a lasting shift in each column of data."""
        self.advance(state)
        rows = []
        for unit in np.eye(self.layout.size):
            self._pull_back(unit)
            rows.append([float(self.program.adjoint(shift)) for shift in self.shifts.values()])
        return dict(zip(self.shifts, np.array(rows).T))

    def transposed(self, state: Array) -> Operator:
        """The Jacobian's transpose, which has its eigenvalues."""
        self.advance(state)
        return Operator(self.layout.size, self._pull_back)

    def course(self, state: Array) -> Array:
        """The state that enters each step of the period, a row for each."""
        self.advance(state)
        return np.concatenate([self.program.value(x).reshape(self.period, -1) for x in self._carried], axis=1)

    def equilibrium_at(self, state: Array) -> Equilibrium:
        """The equilibrium whose cycle starts at `state`, with its mean and its return rate."""
        return Equilibrium(state, self.course(state).mean(axis=0), self._return_rate(state))

    def _radius(self, state: Array) -> float:
        """The spectral radius of the whole period's Jacobian at `state`."""
        transposed = self.transposed(state)
        finite = np.isfinite(transposed.apply(np.ones(transposed.size))).all()
        return spectrum(transposed, second=False).radius if finite else np.inf

    def _return_rate(self, state: Array) -> float:
        """The factor by which a small departure from `state` changes in each step.

        Over a long cycle a departure may shrink below the smallest number, so each step's is then magnified.
        """
        radius = self._radius(state)
        gain = 1.0
        if self.period > _LONG_CYCLE and radius < 1e-100:
            course = {about: self.program.value(x).copy() for about, x in zip(self._about, self._carried)}
            while radius < 1e-100 and gain < 1e3:
                gain *= 1e100 ** (1 / self.period)
                self.set(course | {self._gain: np.array(gain)})
                radius = self._radius(state)
            self.set(dict.fromkeys(self._about, np.array(0.0)) | {self._gain: np.array(1.0)})
        return float(radius ** (1 / self.period) / gain)

    def scales(self, state: Array) -> Array:
        """A typical size for each class: the largest in its state."""
        scales = np.empty(len(state))
        for classes in self.layout.slices.values():
            scales[classes] = np.abs(state[classes]).max() or 1.0
        return scales

    def iterate(self, state: Array, periods: int, tolerance: float = CONVERGED) -> tuple[Array, bool]:
        """The state after running until it stops changing, and True; or else the mean of the later half, and False."""
        later = np.zeros(len(state))
        negligible = 1e-9 * self.scales(state)
        with np.errstate(all="ignore"):
            for i in range(periods):
                state, before = self.advance(state), state
                if i % 8 == 7:
                    if not np.isfinite(state).all():
                        return state, False
                    if (np.abs(state - before) <= tolerance * np.maximum(self.scales(state), negligible)).all():
                        return state, True
                if i >= periods // 2:
                    later += state
        return later / (periods - periods // 2), False

    def newton(self, state: Array, inverse: Array | None = None) -> Array | None:
        """The equilibrium near `state`, whether stable or not. `inverse` is (I - J)^-1 somewhere nearby, if known."""
        scales = self.scales(state)
        rescale = scales / scales[:, None] if self.small else 1.0
        with np.errstate(all="ignore"):
            found = fixed_point(
                lambda x: self.advance(x * scales) / scales,
                (lambda x: self.jacobian(x * scales) * rescale) if self.small else None,
                state / scales,
                None if inverse is None else inverse * rescale,
            )
        return None if found is None else found * scales

    def linear_equilibrium(self, kernel: Operator, radius: float) -> Equilibrium:
        """The solution of x = K x + b, where K is stable and the same in every step."""
        state = accumulate(kernel, self.advance(np.zeros(self.layout.size)))
        return Equilibrium(state, state, radius)
