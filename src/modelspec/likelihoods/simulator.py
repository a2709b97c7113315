"""Running a model forwards at a point: freely, or along states that are already known."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelspec.compiler.program import Program
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import apply, fill, where, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Carry, Loop, Node, Variable, shape, variable
from modelspec.model.abundance import stopped_at_zero
from modelspec.model.parts import Model, State
from modelspec.model.point import Point
from modelspec.model.trajectory import trajectory

# For each state: its value entering each step, and leaving the last.
Paths = Mapping[str, Array]


@dataclass(frozen=True)
class Run:
    """`known` holds the parameters and the states that each census sees, from which all else follows."""

    model: Model
    point: Point
    paths: Paths

    @property
    def known(self) -> dict[Variable, Array]:
        seen = slice(1, None) if self.model.clock.census == "end" else slice(-1)
        return {**self.point, **{state.variable: self.paths[state.name][seen] for state in self.model.states}}

    def value(self, node: Node, axes: Axes | None = None) -> Array:
        return evaluate_on(node, node.axes if axes is None else axes, self.known)

    def expected(self) -> Run:
        """The same run, with each state replaced by what was predicted from the one before."""
        states = self.model.states
        entering = {**self.point, **{state.variable: self.paths[state.name][:-1] for state in states}}
        predicted = {state.name: evaluate_on(state.predicted, state.variable.axes, entering) for state in states}
        paths = {name: np.concatenate([self.paths[name][:1], later]) for name, later in predicted.items()}
        return Run(self.model, self.point, paths)


class _Given(NamedTuple):
    """The inputs through which a known path replaces a state: where it starts, and after each step."""

    has_first: Variable
    first: Variable
    has_later: Variable
    later: Variable


def _stopped(model: Model, carries: tuple[Carry, ...], amounts: Collection[str]) -> tuple[Carry, ...]:
    """The states' carries, with those in `amounts` kept from falling below zero."""
    own = {state.name: carry for state, carry in zip(model.states, carries)}
    leaving = stopped_at_zero(model, amounts, {name: carry.next for name, carry in own.items()})
    return tuple(
        Carry(carry.variable, apply("maximum", carry.initial, 0) if name in amounts else carry.initial, leaving[name])
        for name, carry in own.items()
    )


class Simulator:
    """Without `noise`, it follows the predicted path from the median initial state.

    The states that are `stopped` cannot fall below zero.
    """

    def __init__(self, model: Model, noise: bool = True, stopped: Collection[str] = ()) -> None:
        self.model, self.scores = model, list[Variable]()
        self._given: dict[str, _Given] = {}
        path = (
            trajectory(model, without_names(), self._initial, self._noise)
            if noise
            else trajectory(model, without_names())
        )
        *earlier, main = path.loops
        free = _stopped(model, main.carries, stopped) if stopped else main.carries
        carries = tuple(
            self._overridden(state, carry) if noise and model.latent else carry
            for state, carry in zip(model.states, free)
        )
        self._ends = {s.name: (s.variable, fill(c.next, s.variable.axes)) for s, c in zip(model.states, carries)}
        given = [each for inputs in self._given.values() for each in inputs]
        inputs = [*(unknown.variable for unknown in model.unknowns), *self.scores, *given]
        outputs = [node for pair in self._ends.values() for node in pair]
        self.program = Program(outputs, inputs, [*earlier, Loop(main.axis, carries)])
        self._run = self.program.runner() if model.states else lambda: None

    def _initial(self, state: State, distribution: Distribution) -> Node:
        self.scores.append(variable(f"<initial score of {state.name}>", state.axes))
        return distribution.quantile(self.scores[-1])

    def _noise(self, state: State, distribution: Distribution) -> Node:
        self.scores.append(variable(f"<score of {state.name}>", state.variable.axes))
        return distribution.quantile(self.scores[-1])

    def _overridden(self, state: State, carry: Carry) -> Carry:
        first = variable(f"<first {state.name}>", state.axes)
        later = variable(f"<later {state.name}>", state.variable.axes)
        has_first, has_later = variable("<has first>"), variable("<has later>", [self.model.clock.axis])
        self._given[state.name] = _Given(has_first, first, has_later, later)
        return Carry(carry.variable, where(has_first, first, carry.initial), where(has_later, later, carry.next))

    def run(self, point: Point, random: np.random.Generator | None = None, along: Paths | None = None) -> Run:
        """`along` may cover fewer steps than the model has; the rest are then drawn."""
        value = self.program.value
        for unknown, values in point.items():
            value(unknown)[...] = values
        for score in self.scores:
            value(score)[...] = random.standard_normal(shape(score.axes)) if random else 0
        for name, given in self._given.items():
            value(given.has_first)[...], value(given.has_later)[...] = bool(along), 0
            if along:
                path, steps = along[name], len(along[name]) - 1
                value(given.first)[...] = path[0]
                value(given.later)[:steps], value(given.has_later)[:steps] = path[1:], 1
        self._run()
        paths = {
            name: np.concatenate([value(entering)[:1], value(leaving)])
            for name, (entering, leaving) in self._ends.items()
        }
        return Run(self.model, point, paths)
