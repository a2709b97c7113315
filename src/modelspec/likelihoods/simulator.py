"""Running a model forwards at a point: freely, or along states that are already known."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelspec.compiler.program import Program
from modelspec.equations.abundance import stopped_at_zero
from modelspec.equations.point import Point
from modelspec.equations.trajectory import trajectory
from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import Rewrite, apply, fill, where, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Carry, Loop, Node, Variable, shape, variable
from modelspec.model.parts import Model, State

# For each state: its value entering each step, and leaving the last.
Paths = Mapping[str, Array]


@dataclass(frozen=True)
class Run:
    """One run of a model: its parameters and the paths of its states, from which all else follows."""

    model: Model
    point: Point
    paths: Paths

    @property
    def known(self) -> dict[Variable, Array]:
        """The values of the parameters, and of the states that each census sees."""
        seen = slice(1, None) if self.model.clock.census == "end" else slice(-1)
        return {**self.point, **{state.variable: self.paths[state.name][seen] for state in self.model.states}}

    def value(self, node: Node, axes: Axes | None = None) -> Array:
        """Any graph of the model in this run, on `axes` if they are given."""
        return evaluate_on(node, node.axes if axes is None else axes, self.known)

    def expected(self) -> Run:
        """The same run, with each state replaced by what was predicted from the one before."""
        states = self.model.states
        entering = {**self.point, **{state.variable: self.paths[state.name][:-1] for state in states}}
        predicted = {state.name: evaluate_on(state.predicted, state.variable.axes, entering) for state in states}
        paths = {name: np.concatenate([self.paths[name][:1], later]) for name, later in predicted.items()}
        return Run(self.model, self.point, paths)


class _GivenPath(NamedTuple):
    """The inputs through which a known path replaces a state: where it starts, and its value after each step."""

    first: Variable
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
    """A model compiled to run forwards, for simulations, forecasts and fitted paths alike.

    Each random value is the quantile of a standard normal score, so the same scores can be used under two scenarios.
    Without `noise`, it follows the predicted path from the median initial state. The states that are `stopped` cannot
    fall below zero.

    One that `continues`, as for a forecast, must be given the start of every run. It has no initial distribution and no
    spin-up, and draws no scores for them.

    `recorded` are graphs to compute in every run, from the states that each census sees. `last_recorded` reads them.
    """

    def __init__(
        self,
        model: Model,
        noise: bool = True,
        stopped: Collection[str] = (),
        continues: bool = False,
        recorded: Sequence[Node] = (),
    ) -> None:
        self.model = model
        self.continues = continues
        self.scores: list[Variable] = []
        self._given: dict[str, _GivenPath] = {}
        self._has_first = variable("<has first>")
        self._has_later = variable("<has later>", [model.clock.axis])

        draw_initial = self._draw_initial if noise and not continues else None
        draw_noise = self._draw_noise if noise else None
        *spin_up, main = trajectory(model, without_names(), draw_initial, draw_noise).loops
        carries = _stopped(model, main.carries, stopped) if stopped else main.carries
        if continues or (noise and model.latent):
            carries = tuple(map(self._overridden, model.states, carries))
        loops = [] if continues else spin_up
        if carries:
            loops.append(Loop(main.axis, carries))

        self._leaving: dict[Node, Node] = {carry.variable: fill(carry.next, carry.variable.axes) for carry in carries}
        at_census = Rewrite(self._leaving if model.clock.census == "end" else {})
        self._recorded = [fill(at_census(without_names()(node)), [main.axis]) for node in recorded]

        inputs = [*(unknown.variable for unknown in model.unknowns), *self.scores]
        for given in self._given.values():
            inputs += [self._has_first, given.first, self._has_later, given.later]
        outputs = [*self._leaving.keys(), *self._leaving.values(), *self._recorded]
        self.program = Program(outputs, inputs, loops)
        self._run = self.program.runner() if outputs else lambda: None

    def _draw_initial(self, state: State, distribution: Distribution) -> Node:
        self.scores.append(variable(f"<initial score of {state.name}>", state.axes))
        return distribution.quantile(self.scores[-1])

    def _draw_noise(self, state: State, distribution: Distribution) -> Node:
        if isinstance(distribution, Demographic):
            return distribution.draw(lambda name, axes: apply("normal_cdf", self._score(f"fate, {name}", axes)))
        return distribution.quantile(self._score(state.name, state.axes))

    def _score(self, name: str, axes: Axes) -> Node:
        """The input that holds the scores of this name, for every step."""
        score = variable(f"<score of {name}>", [self.model.clock.axis, *axes])
        if score not in self.scores:
            self.scores.append(score)
        return score

    def _overridden(self, state: State, carry: Carry) -> Carry:
        """`carry`, with the state's known path in its place wherever one is given."""
        first = variable(f"<first {state.name}>", state.axes)
        later = variable(f"<later {state.name}>", state.variable.axes)
        self._given[state.name] = _GivenPath(first, later)
        initial = first if self.continues else where(self._has_first, first, carry.initial)
        return Carry(carry.variable, initial, where(self._has_later, later, carry.next))

    def run(self, point: Point, random: np.random.Generator | None = None, along: Paths | None = None) -> Run:
        """One run at `point`. It follows the states `along` for as many steps as they cover, and draws the rest."""
        value = self.program.value
        for unknown, values in point.items():
            value(unknown)[...] = values
        for score in self.scores:
            value(score)[...] = random.standard_normal(shape(score.axes)) if random else 0
        if self._given:
            self._follow(along)
        self._run()
        paths = {
            state.name: np.concatenate([value(state.variable)[:1], value(self._leaving[state.variable])])
            for state in self.model.states
        }
        return Run(self.model, point, paths)

    def _follow(self, along: Paths | None) -> None:
        """Writes the known states into the program's inputs."""
        assert along or not self.continues, "a simulator that continues needs the states to start from"
        value = self.program.value
        value(self._has_first)[...] = bool(along)
        value(self._has_later)[...] = 0
        if not along:
            return
        for name, given in self._given.items():
            path = along[name]
            steps = len(path) - 1
            value(given.first)[...] = path[0]
            value(given.later)[:steps] = path[1:]
            value(self._has_later)[:steps] = 1

    def last_recorded(self) -> list[Array]:
        """The values of `recorded` in the last run, with a row for each step. The next run overwrites them."""
        return [self.program.value(node) for node in self._recorded]
