"""Equilibria in the mean environment, and the Jacobian about them.

Seasons are not averaged away. Where monthly dynamics vary within the year, the map is a whole mean year,
an equilibrium is a yearly cycle, and what is reported is its mean over the months.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from modelspec.analysis.layout import Layout
from modelspec.analysis.operators import Operator, accumulate, spectrum
from modelspec.compiler.program import Program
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
_SETTLED = 1e-11


def is_seasonal(model: Model) -> bool:
    clock = model.clock
    if clock.unit != "month" or not clock.calendar:
        return False
    within_year = {clock.dimensions["month"].axis, clock.dimensions["season"].axis}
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
        self._start, self._weights, self._carried = (
            layout.variables("start"),
            layout.variables("weight"),
            layout.variables("cycling", [self.axis]),
        )
        columns = [
            column
            for _, column in sources(model.tables, *(s.predicted for s in model.states))
            if model.clock.varies(column)
        ]
        self.shifts = {column.name: variable(f"<shift {column.name}>") for column in columns}
        self._means = Holding(model.clock, {})
        holding = Holding(model.clock, dict(zip(model.variables, self._carried)), self._hold)
        rewrite, strip = Rewrite(replaced), plain()

        def held(node: Node) -> Node:
            return strip(holding(rewrite(node)))

        following = [floored(state, held(state.predicted), held) for state in model.states]
        loop = Loop(self.axis, tuple(map(Carry, self._carried, self._start, following)))
        self._ends = [
            fill(take(node, {self.axis: self.period - 1}), s.axes) for node, s in zip(following, model.states)
        ]
        self._objective = layout.inner(self._weights, self._ends)
        self.watched = [held(node) for node in watched]
        variables = [
            *(u.variable for u in model.unknowns),
            *self._start,
            *self._weights,
            *self.shifts.values(),
            *inputs,
        ]
        self.program = program = Program(
            [*self._ends, self._objective, *self._carried, *self.watched],
            variables,
            [loop],
            differentiable=True,
        )
        self._refresh, self._advance = program.runner(), program.runner(program.forward(changed=self._start))
        self._backward = cache(
            lambda: program.runner(program.backward(self._objective, [*self._start, *self.shifts.values()]))
        )
        self._in, self._out, self._by = (
            layout.spots(program, nodes) for nodes in (self._start, self._ends, self._weights)
        )
        self._slopes = layout.spots(program, self._start, adjoint=True)

    def _hold(self, leaf: Node) -> Node:
        clock = self.model.clock
        if not self.seasonal:
            held = self._means.mean(leaf)
        elif (
            isinstance(leaf, Constant)
            and leaf.name == AXIS_VALUES
            and not {clock.axis, clock.dimensions["year"].axis}.isdisjoint(leaf.axes)
        ):
            held = clock.at_step(leaf, 0)
        elif {clock.axis, clock.dimensions["month"].axis, clock.dimensions["season"].axis}.isdisjoint(leaf.axes):
            held = self._means.mean(leaf)
        else:
            held = clock.by_month(leaf)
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
        rows = [
            (self._pull_back(unit), [float(self.program.adjoint(s)) for s in self.shifts.values()])[1]
            for unit in np.eye(self.layout.size)
        ]
        return dict(zip(self.shifts, np.array(rows).T))

    def transposed(self, state: Array) -> Operator:
        """The Jacobian's transpose, which has its eigenvalues."""
        self.advance(state)
        return Operator(self.layout.size, self._pull_back, self._pull_back)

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
        return self.layout.join(
            {name: np.array(np.abs(part).max() or 1.0) for name, part in self.layout.split(state).items()}
        )

    def iterate(self, state: Array, periods: int, tolerance: float = _SETTLED) -> tuple[Array, bool]:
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

    def newton(self, state: Array) -> Array | None:
        """The equilibrium near `state`, whether stable or not."""
        scales = self.scales(state)
        with np.errstate(all="ignore"):
            for _ in range(40):
                gap = (self.advance(state) - state) / scales
                if not np.isfinite(gap).all():
                    return None
                if np.abs(gap).max() < _SETTLED * max(np.abs(state / scales).max(), 1e-3):
                    return state
                system = (np.eye(len(state)) - self.jacobian(state)) * scales / scales[:, None]
                if not np.isfinite(system).all():
                    return None
                step = np.linalg.lstsq(system, gap, rcond=1e-13)[0]
                for shrink in 0.5 ** np.arange(12):
                    trial = state + shrink * step * scales
                    if np.linalg.norm((self.advance(trial) - trial) / scales) < np.linalg.norm(gap):
                        break
                else:
                    return None
                state = trial
        return None

    def settle(self, state: Array, periods: int = 3_000) -> Equilibrium | None:
        """The equilibrium that a population reaches from `state`, or circles."""
        near, settled = self.iterate(state, periods)
        if not np.isfinite(near).all():
            return None
        found = self.newton(near) if len(near) <= MOST_FOR_NEWTON else near if settled else None
        return None if found is None else self.described(found)

    def linear_equilibrium(self, kernel: Operator, radius: float) -> Equilibrium:
        """x = K x + b, where K is stable and the same in every step."""
        state = accumulate(kernel, self.advance(np.zeros(self.layout.size)))
        return Equilibrium(state, state, radius)
