"""The states as graphs of their hidden coordinates, and the log density of their noise.

A state with noise in every cell is simply read off its coordinates. One that follows from those within a few steps,
as a lag does, is written out. Only the rest are carried by a loop, which makes the Hessian dense.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.equations.point import Point, initial_values
from modelspec.equations.trajectory import Bind, first_states
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.functions import first_cell
from modelspec.graph.algebra import ZERO, Rewrite, equal, exp, fill, is_operation, substitute, take, where
from modelspec.graph.jacobians import NO_COLUMN, Jacobians
from modelspec.graph.nodes import (
    Axes,
    Axis,
    Carry,
    Loop,
    Mask,
    Node,
    Take,
    Variable,
    cells,
    constant,
    dependents,
    in_order,
    run,
    shape,
    union,
    variable,
    variables_in,
)
from modelspec.graph.slopes import STEP_FUNCTIONS, NoDerivative
from modelspec.graph.structure import MISSING, gather
from modelspec.likelihoods.laplace.certain_cells import Certainty, certain_cells, certainty
from modelspec.likelihoods.laplace.scales import independent_if_possible, scaled
from modelspec.model.parts import Model, State

_MOST_STEPS_WRITTEN_OUT = 8


@dataclass(frozen=True)
class HiddenState:
    """A state's `coordinates`: a row for its initial value, and one for its value after each step.

    Only the `hidden` cells are integrated out. Under `census: start` nothing sees the last row, so that is not hidden.
    """

    state: State
    coordinates: Variable
    hidden: Mask


class CentredStates:
    """`first` and `leaving` give each state's path, and `terms` the log density of its hidden cells."""

    def __init__(self, model: Model, bind: Bind, point: Point) -> None:
        self._model = model
        self._time = time = model.clock.axis
        self._rows = Axis(time.order, "<states>", time.size + 1)
        self._seen_steps = time.size - (model.clock.census == "start")
        self._hidden = {state.name: self._unfilled(state) for state in model.states}
        self._at_start = {**point, **self._initial_rows(point)} if model.latent else {}
        self.terms: list[Node] = []

        self.first, spin_up = first_states(model, bind, self._initial)
        certain = certain_cells(model, point) if model.latent else {}
        leaving = {s.name: self._leaving(s, bind, certain.get(s.name)) for s in model.states}
        self._entering = Rewrite(self._without_loop(leaving))
        self.leaving = {name: self._entering(node) for name, node in leaving.items()}
        self.terms = [self._entering(term) for term in self.terms]

        carried = [state for state in model.states if self._entering(state.variable) is state.variable]
        carries = tuple(Carry(state.variable, self.first[state.name], self.leaving[state.name]) for state in carried)
        self.loops = (*spin_up, Loop(time, carries)) if carries else spin_up
        self._bind = bind
        at_end = {state.variable: self.leaving[state.name] for state in model.states}
        self._at_census = Rewrite(at_end) if model.clock.census == "end" else self._entering

    @property
    def hidden(self) -> list[HiddenState]:
        return [each for each in self._hidden.values() if each.hidden.any()]

    def seen(self, node: Node) -> Node:
        """`node`, with the states that each census sees."""
        return self._at_census(self._bind(node))

    def drawn(self, state: State) -> Node:
        """`leaving`, with the last step drawn if it is not hidden. Its row of coordinates then holds normal scores."""
        if not state.noise or self._seen_steps == self._time.size:
            return self.leaving[state.name]
        noise = state.noise.map(lambda node: self._entering(self._bind(node)))
        is_seen = constant(np.arange(self._time.size) < self._seen_steps, [self._time])
        return where(is_seen, self.leaving[state.name], noise.quantile(self._after_steps(state)))

    def _unfilled(self, state: State) -> HiddenState:
        coordinates = variable(f"<coordinates of {state.name}>", [self._rows, *state.axes])
        return HiddenState(state, coordinates, np.zeros(shape(coordinates.axes), dtype=bool))

    def _initial_rows(self, point: Point) -> dict[Variable, np.ndarray]:
        first = initial_values(self._model, point)
        return {s.variable: np.broadcast_to(first[s.name], shape(s.variable.axes)) for s in self._model.states}

    def _after_steps(self, state: State) -> Node:
        return take(self._hidden[state.name].coordinates, {self._rows: run(self._time, 1)})

    def _initial(self, state: State, distribution: Distribution) -> Node:
        assert isinstance(state.initial, Distribution)
        at_first_step = state.initial.map(lambda node: self._model.clock.at_step(node, 0))
        known = certainty(at_first_step, state.axes, self._at_start)
        own = self._hidden[state.name]
        own.hidden[0] = ~known.certain
        value, term = _partly_certain(distribution, take(own.coordinates, {self._rows: 0}), known, state.axes)
        self.terms.append(term)
        return value

    def _leaving(self, state: State, bind: Bind, known: Certainty | None) -> Node:
        if not (state.noise and known):
            return bind(state.predicted)
        axes, count = state.variable.axes, self._seen_steps
        self._hidden[state.name].hidden[1 : count + 1] = ~known.certain[:count]
        value, term = _partly_certain(state.noise.map(bind), self._after_steps(state), known, axes)
        if count:
            steps = Axis(self._time.order, "<steps>", count)
            self.terms.append(term if count == self._time.size else gather(term, {self._time: run(steps)}))
        return value

    def _without_loop(self, leaving: Mapping[str, Node]) -> dict[Node, Node]:
        """The value that enters each step, for each state that needs no loop."""
        found: dict[Node, Node] = {}
        pending = list(self._model.states)
        for _ in self._model.states:
            for state in list(pending):
                following = substitute(leaving[state.name], found)
                others = {other.variable for other in pending if other is not state}
                if others.isdisjoint(variables_in(following)) and (memory := _memory(following, state.variable)):
                    found[state.variable] = self._written_out(state, following, memory)
                    pending.remove(state)
        return found

    def _written_out(self, state: State, following: Node, memory: int) -> Node:
        time, first = self._time, self.first[state.name]
        entering = first
        for _ in range(memory):
            earlier = gather(fill(substitute(following, {state.variable: entering}), [time]), {time: run(time, -1)})
            continues_first = not _reads_before_start(earlier) and gather(earlier, {time: constant(0)}) is first
            entering = earlier if continues_first else where(first_cell(time), first, earlier)
        return fill(entering, state.variable.axes)


def _partly_certain(distribution: Distribution, z: Node, known: Certainty, axes: Axes) -> tuple[Node, Node]:
    """A draw as a graph of its coordinate `z`, and the log density on `axes`. Certain cells ignore `z`."""
    distribution = independent_if_possible(distribution)
    draw = scaled(distribution, z)
    if not known.certain.any():
        return draw.value, ZERO if draw.log_density is ZERO else fill(draw.log_density, axes)
    assert isinstance(distribution, Univariate)
    on_log, mean, sd = distribution.gaussian() or (False, ZERO, ZERO)
    median = (mean.args[0] if is_operation(mean, "log") else exp(mean)) if on_log else mean
    certain, zero = constant(known.certain, axes), constant(known.zero, axes)
    # If a cell turns out not to be certain after all, the density is undefined rather than wrong.
    guard = where(equal(where(zero, median, sd), 0), 0, MISSING)
    return where(certain, where(zero, 0, median), draw.value), where(certain, guard, draw.log_density)


def _reads_before_start(root: Node) -> bool:
    """Whether it looks up position -1, which holds nothing that may be used."""
    look_ups = (node for node in in_order([root]) if isinstance(node, Take))
    return any(positions.values.min() < 0 for node in look_ups for _, positions in node.index)


def _memory(following: Node, state: Variable) -> int | None:
    """After how many steps a state has forgotten its own past; None if that is too many."""
    if state not in variables_in(following):
        return 1
    moving = dependents([following], [state])
    for node in moving:
        if is_operation(node, *STEP_FUNCTIONS) or (is_operation(node, "where") and node.args[0] in moving):
            return None  # a test remembers the state, though it has no derivative
    size = cells(state.axes[1:])
    numbers = np.broadcast_to(np.arange(size).reshape(shape(state.axes[1:])), shape(state.axes))
    try:
        bands = Jacobians({state: numbers}, [following]).of(following)
    except NoDerivative:
        return None
    remembers = np.ones(size + 1, dtype=bool)
    remembers[NO_COLUMN] = False
    for steps in range(1, _MOST_STEPS_WRITTEN_OUT + 1):
        sources = [band.columns_on(union(state.axes, band.slots)) for band in bands]
        reached = [remembers[each].reshape(state.axes[0].size, size, -1).any(axis=(0, 2)) for each in sources]
        remembers[:size] = np.any(reached, axis=0)
        if not remembers.any():
            return steps
    return None
