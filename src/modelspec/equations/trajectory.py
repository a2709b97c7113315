"""The states through time, as loops. How each random quantity is drawn is left to the caller."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.equations.point import central, initial_nodes
from modelspec.formula.distributions import Distribution, Multivariate
from modelspec.graph.algebra import Rewrite, apply, take
from modelspec.graph.nodes import STEPS, Axes, Axis, Carry, Loop, Node, union, variable, variables_in
from modelspec.graph.structure import mixed_axes
from modelspec.model.parts import Model, State, state_nodes

Bind = Callable[[Node], Node]
Draw = Callable[[State, Distribution], Node]


@dataclass(frozen=True)
class Trajectory:
    """The loops that carry a model's states through time.

    `leaving` is each state after each step; `seen` rewrites a graph to use the states that the census sees.
    """

    loops: tuple[Loop, ...]
    leaving: Mapping[str, Node]
    seen: Bind


def floored(state: State, value: Node, bind: Bind) -> Node:
    """`value`, raised to the state's `floor` if it has one."""
    return apply("maximum", value, bind(state.floor)) if state.floor else value


def first_states(model: Model, bind: Bind, draw: Draw) -> tuple[dict[str, Node], tuple[Loop, ...]]:
    """The states that enter the first step, and the loop of the spin-up that leads to them, if there is one."""
    initial = initial_nodes(model, lambda state, distribution: draw(state, distribution.map(bind)))
    initial = {name: bind(node) for name, node in initial.items()}
    if not (model.clock.spin_up and model.states):
        return initial, ()
    axis = Axis(STEPS, "<spin-up>", model.clock.spin_up)
    extra = union(*(set(initial[state.name].axes) - set(state.axes) for state in model.states))
    spinning = {
        state.variable: variable(f"<spinning {state.name}>", [axis, *state.axes, *extra]) for state in model.states
    }
    held = MeanEnvironment(model.clock, spinning)
    carries = [
        Carry(
            spinning[s.variable],
            initial[s.name],
            floored(s, bind(held(s.predicted)), lambda node: bind(held(node))),
        )
        for s in model.states
    ]
    last = {state.name: take(carry.next, {axis: axis.size - 1}) for state, carry in zip(model.states, carries)}
    return last, (Loop(axis, tuple(carries)),)


def trajectory(
    model: Model, bind: Bind, initial: Draw | None = None, noise: Draw | None = None, steps: int | None = None
) -> Trajectory:
    """A model's states through time, with random quantities drawn by `initial` and `noise`.

    Without `initial`, a random initial state is its median; without `noise`, each state is as predicted.
    """
    first, loops = first_states(model, bind, initial or (lambda state, distribution: central(distribution)))
    leaving = {
        state.name: floored(
            state,
            noise(state, state.noise.map(bind)) if noise and state.noise else bind(state.predicted),
            bind,
        )
        for state in model.states
    }
    carries = tuple(Carry(state.variable, first[state.name], leaving[state.name]) for state in model.states)
    at_census = Rewrite({s.variable: leaving[s.name] for s in model.states} if model.clock.census == "end" else {})
    loop = Loop(model.clock.axis, carries, steps, read_at_end=model.clock.census == "start")
    return Trajectory((*loops, loop), leaving, lambda node: at_census(bind(node)))


def observed_nodes(model: Model) -> list[Node]:
    return [node for observation in model.observations for node in observation.distribution.nodes]


def looks_across_time(model: Model) -> bool:
    """Whether some observation uses the states of more than one step."""
    distributions = [observation.distribution for observation in model.observations]
    for vector in (each for each in distributions if isinstance(each, Multivariate)):
        if vector.along == model.clock.axis and not set(model.variables).isdisjoint(variables_in(*vector.nodes)):
            return True
    return model.clock.axis in mixed_axes(observed_nodes(model), model.variables)


def steps_observed(model: Model) -> int:
    """How many steps must be run to reach the last observation."""
    clock = model.clock
    if looks_across_time(model):
        return clock.steps
    timed = [o.counted.reshape(clock.steps, -1).any(axis=1) for o in model.observations if clock.axis in o.axes]
    last = max((int(np.flatnonzero(steps)[-1]) for steps in timed if steps.any()), default=-1)
    return max(last + (clock.census == "end"), 0)


def independent_axes(model: Model, observed: bool = True) -> Axes:
    """Axes, such as sites, whose populations never meet: neither in the dynamics nor in any one observation."""
    shared = set.intersection(*(set(state.axes) for state in model.states)) if model.states else set()
    nodes = [node for state in model.states for node in state_nodes(state)]
    distributions = [d for state in model.states for d in (state.initial, state.noise)]
    if observed:
        nodes += observed_nodes(model)
        distributions += [observation.distribution for observation in model.observations]
    joined = {d.along for d in distributions if isinstance(d, Multivariate)}
    return union(shared - mixed_axes(nodes, model.variables) - joined)
