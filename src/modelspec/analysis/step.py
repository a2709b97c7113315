"""One step in the mean environment, as linear maps on the flat state.

A linear model is its own map. In a density-dependent one built from transitions, those who move are kept
apart from the density that sets their rates, which gives the projection at any density. For any other
model the map is the Jacobian. Transposed products come from the compiler's backward pass, and so do all
sensitivities: each parameter and rate has a nudge, which is zero, added to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from modelspec import limits
from modelspec.analysis.layout import Layout
from modelspec.analysis.operators import Operator
from modelspec.compiler.program import Program
from modelspec.graph.algebra import ZERO, Rewrite, add_up, fill, named, plain, where
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    Array,
    Constant,
    Named,
    Node,
    Variable,
    constant,
    depends_on,
    in_order,
    shape,
    variable,
)
from modelspec.graph.structure import is_linear, linear_part
from modelspec.model.holding import Holding
from modelspec.model.parts import PARAMETER, PER_CAPITA, SOURCE, Flow, Model
from modelspec.model.point import Point

ALL, SURVIVAL, REPRODUCTION = "<all>", "<survival>", "<reproduction>"
MOST_FOR_JACOBIAN = 4_000


class Step:
    """`hold` may replace the time-varying leaves by something other than their means."""

    def __init__(self, model: Model, hold: Callable[[Node], Node] | None = None) -> None:
        self.model, self.layout = model, Layout(model)
        predicted = [state.predicted for state in model.states]
        self.linear = is_linear(map(plain(), predicted), model.variables)
        by_flows = all(spec.next is None for spec in model.spec.states.values()) and bool(model.flows)
        inputs_vary = any(depends_on(flow.delivered, model.variables) for flow in model.flows if flow.origin is None)
        self.frozen = not self.linear and by_flows and not inputs_vary
        self.moving, self.weights = self.layout.variables("moving"), self.layout.variables("weight")
        self.density = self.layout.variables("density") if self.frozen else self.moving
        self.nudges: dict[tuple[str, str], Variable] = {}
        self.varying: list[Node] = []
        self._hold = hold or Holding(model.clock, {}).mean
        self.held = self._holding()

        self.parts = {name: self._finished(nodes) for name, nodes in self._parts().items()}
        self.objectives = {name: self.layout.inner(self.weights, nodes) for name, nodes in self.parts.items()}
        arriving = [node for nodes in self.parts.values() for node in nodes]
        unknowns = [unknown.variable for unknown in model.unknowns]
        inputs = [*unknowns, *self.nudges.values(), *self.moving, *self.density, *self.weights]
        self.program = Program([*self.objectives.values(), *arriving], inputs, differentiable=True)
        schedule = self.program.schedule
        self._kept = {*inputs, *(schedule.stored & schedule.reached(self.parts[ALL]))}
        self._spots = cache(lambda nodes, adjoint=False: self.layout.spots(self.program, nodes, adjoint))
        self._refresh = self.program.runner(self.program.forward(arriving))
        self._forward = cache(
            lambda part: self.program.runner(self.program.forward(self.parts[part], changed=self.moving))
        )
        self._backward = cache(lambda part, wrt: self.program.runner(self.program.backward(self.objectives[part], wrt)))

    def _holding(self) -> Callable[[Node], Node]:
        model = self.model

        def nudged(node: Node, args: list[Node]) -> Node | None:
            if not isinstance(node, Named) or node.role not in (PARAMETER, PER_CAPITA):
                return None
            axes = model.parameters[node.name].axes if node.role == PARAMETER else ()
            nudge = self.nudges[node.role, node.name] = variable(f"<nudge {node.role} {node.name}>", axes)
            return named(node.role, node.name, args[0] + nudge)

        states: dict[Node, Node] = {state.variable: density for state, density in zip(model.states, self.density)}
        states |= {named(SOURCE, s.name, s.variable): moving for s, moving in zip(model.states, self.moving)}

        def held(leaf: Node) -> Node:
            self.varying.append(leaf)
            return self._hold(leaf)

        nudge, hold, strip = Rewrite(rule=nudged), Holding(model.clock, states, held), plain()
        return lambda node: strip(hold(nudge(node)))

    def _parts(self) -> dict[str, list[Node]]:
        """What arrives in each state: in all, by survival and by reproduction."""
        model, flows = self.model, [flow for flow in self.model.flows if flow.arrives]
        parts = {ALL: [state.predicted for state in model.states]}
        parts[REPRODUCTION] = [
            add_up(f.delivered for f in flows if f.into == s.name and f.reproduction) for s in model.states
        ]
        parts[SURVIVAL] = [
            add_up(f.delivered for f in flows if f.into == s.name and not f.reproduction)
            if any(f.into == s.name for f in flows)
            else s.predicted
            for s in model.states
        ]
        if model.spec.engine == "age" and (age := model.dimensions["age"].axis):
            newborn = constant(np.arange(age.size) == 0, [age])
            parts[REPRODUCTION] = [where(newborn, s.predicted, 0) if age in s.axes else ZERO for s in model.states]
            parts[SURVIVAL] = [where(newborn, 0, s.predicted) if age in s.axes else s.predicted for s in model.states]
        return parts

    def _without_inputs(self, node: Node) -> Node:
        return linear_part(node, dict(zip(self.moving, self.moving)))

    def _finished(self, nodes: list[Node]) -> list[Node]:
        held = [self.held(node) for node in nodes]
        if self.matrix_free:  # inputs from outside are no part of the map
            held = [self._without_inputs(node) for node in held]
        return [fill(node, state.axes) for node, state in zip(held, self.model.states)]

    @property
    def matrix_free(self) -> bool:
        return self.linear or self.frozen

    @property
    def reproduces(self) -> bool:
        return self.model.spec.engine == "age" or any(flow.reproduction for flow in self.model.flows)

    def _write(self, variables: Sequence[Variable], vector: Array | float) -> None:
        self.program.workspace[self._spots(tuple(variables))] = vector

    def set(self, point: Point, density: Array | float = 0.0) -> None:
        for unknown, values in point.items():
            self.program.value(unknown)[...] = values
        self._write(self.density, density)
        self._refresh()

    def apply(self, vector: Array, part: str = ALL, refresh: bool = False) -> Array:
        self._write(self.moving, vector)
        (self._refresh if refresh else self._forward(part))()
        return self.program.workspace[self._spots(tuple(self.parts[part]))]

    def apply_transposed(self, vector: Array, part: str = ALL) -> Array:
        self._write(self.weights, vector)
        self._backward(part, tuple(self.moving))()
        return self.program.workspace[self._spots(tuple(self.moving), True)]

    def operator(self, part: str = ALL) -> Operator:
        """The map at the point and density last set. It must be used before they are set again."""
        size = self.layout.size
        if self.matrix_free:
            return Operator(size, lambda x: self.apply(x, part), lambda x: self.apply_transposed(x, part))
        limits.enforce(size, MOST_FOR_JACOBIAN, "classes in a nonlinear model without transitions")
        return Operator.of(np.array([self.apply_transposed(unit, part) for unit in np.eye(size)]))

    def slopes(self, left: Array, right: Array) -> dict[tuple[str, str], Array]:
        """The derivative of left' K right in each nudge."""
        self._write(self.weights, left)
        self.apply(right)
        self._backward(ALL, tuple(self.nudges.values()))()
        return {key: self.program.adjoint(nudge).copy() for key, nudge in self.nudges.items()}

    def delivered(self, flow: Flow) -> Array:
        """What a transition brought to its state when the whole map was last applied."""
        arrived = self.current(flow.delivered, linear=True)
        parts = {state.name: np.zeros(()) for state in self.model.states}
        receiving = next(state for state in self.model.states if state.name == flow.into)
        return self.layout.join(parts | {flow.into: evaluate_on(arrived, receiving.axes)})

    def current(self, node: Node, linear: bool = False) -> Constant:
        """Any graph of the model, as it stood when the whole map was last applied; if `linear`, without inputs.

        NumPy finishes it from the values that the compiled step has kept.
        """
        held = self._without_inputs(self.held(node)) if linear else self.held(node)
        known = {
            each: self.program.value(each) for each in in_order([held], self._kept.__contains__) if each in self._kept
        }
        unused = (nudge for nudge in self.nudges.values() if nudge not in self._kept)
        return constant(evaluate(held, known | {nudge: np.zeros(shape(nudge.axes)) for nudge in unused}), held.axes)
