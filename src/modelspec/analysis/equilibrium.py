"""Equilibria in the mean environment, and the Jacobian about them.

Seasons are not averaged away. Where monthly dynamics vary within the year, the map is a whole mean year,
an equilibrium is a yearly cycle, and what is reported is its mean over the months.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from modelspec.analysis.fixed_points import SETTLED, fixed_point
from modelspec.analysis.layout import Layout
from modelspec.analysis.operators import Operator, accumulate, spectrum
from modelspec.compiler.program import Program
from modelspec.data.clock import Clock
from modelspec.data.dimensions import AXIS_VALUES
from modelspec.graph.algebra import Rewrite, fill, plain, take
from modelspec.graph.nodes import (
    STEPS,
    Array,
    Axis,
    Carry,
    Constant,
    Loop,
    Node,
    Variable,
    in_order,
    variable,
)
from modelspec.model.forms.trajectory import floored
from modelspec.model.holding import Holding
from modelspec.model.observations import sources
from modelspec.model.parts import Model
from modelspec.model.point import Point

MOST_FOR_NEWTON = 1_500
_MOST_FOR_JACOBIAN = 300


def _within_year(clock: Clock) -> set[Axis]:
    return {clock.dimensions[name].axis for name in ("month", "season") if name in clock.dimensions}


def is_seasonal(model: Model) -> bool:
    """Whether monthly dynamics depend on the month or the season."""
    within_year = _within_year(model.clock) if model.clock.unit == "month" else set()
    return any(not within_year.isdisjoint(node.axes) for node in in_order(state.predicted for state in model.states))


@dataclass(frozen=True)
class Equilibrium:
    """`state` starts the cycle and `mean` is its average. Small departures shrink by `return_rate` each step."""

    state: Array
    mean: Array
    return_rate: float

    @property
    def stable(self) -> bool:
        return self.return_rate < 1 - 1e-9


class Cycle:
    """The map over one period. `replaced` rewrites parts of the model, and `watched` graphs are computed too."""

    def __init__(
        self,
        model: Model,
        replaced: Mapping[Node, Node] | None = None,
        watched: Sequence[Node] = (),
        inputs: Sequence[Variable] = (),
    ) -> None:
        self.model, self.layout, self.seasonal = model, Layout(model), is_seasonal(model)
        self.axis = model.clock.dimensions["month"].axis if self.seasonal else Axis(STEPS + 9, "<cycle>", 1)
        self.period, layout = self.axis.size, self.layout
        self.small = layout.size <= _MOST_FOR_JACOBIAN
        start, weights = layout.variables("start"), layout.variables("weight")
        self._carried = layout.variables("cycling", [self.axis])
        columns = [column for _, column in sources(model.tables, *(state.predicted for state in model.states))]
        self.shifts = {each.name: variable(f"<shift {each.name}>") for each in columns if model.clock.varies(each)}
        holding = Holding(model.clock, dict(zip(model.variables, self._carried)), self._hold)
        rewrite, strip = Rewrite(replaced), plain()

        def held(node: Node) -> Node:
            return strip(holding(rewrite(node)))

        following = [floored(state, held(state.predicted), held) for state in model.states]
        ends = [fill(take(node, {self.axis: self.period - 1}), s.axes) for node, s in zip(following, model.states)]
        objective = layout.inner(weights, ends)  # its gradient in `start` is J' weights
        self.watched = [held(node) for node in watched]
        self.program = program = Program(
            [*ends, objective, *self._carried, *self.watched],
            [*(unknown.variable for unknown in model.unknowns), *start, *weights, *self.shifts.values(), *inputs],
            [Loop(self.axis, tuple(map(Carry, self._carried, start, following)))],
            differentiable=True,
        )
        self._refresh, self._advance = program.runner(), program.runner(program.forward(changed=start))
        self._backward = cache(lambda: program.runner(program.backward(objective, [*start, *self.shifts.values()])))
        self._in, self._out, self._by = (layout.spots(program, nodes) for nodes in (start, ends, weights))
        self._slopes = layout.spots(program, start, adjoint=True)

    def _hold(self, leaf: Node) -> Node:
        """What stands for something that varies in time: its mean, or in a seasonal model its mean by month."""
        clock = self.model.clock
        counts_up = isinstance(leaf, Constant) and leaf.name == AXIS_VALUES and clock.axis in leaf.axes
        within_year = {clock.axis, *_within_year(clock)}
        if self.seasonal and not counts_up and not within_year.isdisjoint(leaf.axes):
            held = clock.by_month(leaf)
        else:
            held = Holding(clock, {}).mean(leaf)
        return held + self.shifts[leaf.name] if isinstance(leaf, Constant) and leaf.name in self.shifts else held

    def set(self, values: Point) -> None:
        for each, value in values.items():
            self.program.value(each)[...] = value
        self._refresh()

    def advance(self, state: Array) -> Array:
        self.program.workspace[self._in] = state
        self._advance()
        return self.program.workspace[self._out]

    def _pull_back(self, weights: Array) -> Array:
        self.program.workspace[self._by] = weights
        self._backward()()
        return self.program.workspace[self._slopes]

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

    def described(self, state: Array) -> Equilibrium:
        transposed = self.transposed(state)
        finite = np.isfinite(transposed.apply(np.ones(transposed.size))).all()
        radius = spectrum(transposed, second=False).radius if finite else np.inf
        means = {
            s.name: self.program.value(carried).mean(axis=0) for s, carried in zip(self.model.states, self._carried)
        }
        return Equilibrium(state, self.layout.join(means), radius ** (1 / self.period))

    def scales(self, state: Array) -> Array:
        """A typical size for each class: the largest in its state."""
        scales = np.empty(len(state))
        for classes in self.layout.slices.values():
            scales[classes] = np.abs(state[classes]).max() or 1.0
        return scales

    def iterate(self, state: Array, periods: int, tolerance: float = SETTLED) -> tuple[Array, bool]:
        """Runs on until the state settles; if it never does, gives the mean of the later half."""
        later, negligible = np.zeros(len(state)), 1e-9 * self.scales(state)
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

    def settle(self, state: Array, periods: int = 3_000) -> Equilibrium | None:
        """The equilibrium that a population reaches from `state`, or circles."""
        near, _ = self.iterate(state, periods)
        found = self.newton(near) if np.isfinite(near).all() else None
        return None if found is None else self.described(found)

    def linear_equilibrium(self, kernel: Operator, radius: float) -> Equilibrium:
        """x = K x + b, where K is stable and the same in every step."""
        state = accumulate(kernel, self.advance(np.zeros(self.layout.size)))
        return Equilibrium(state, state, radius)
