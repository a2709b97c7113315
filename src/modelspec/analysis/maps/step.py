"""The mean of a model's one-step maps, as linear maps on the flat state.

A linear model is its own map. In a density-dependent one built from transitions, those who move are kept
apart from the density that sets their rates, which gives the projection at any density. For any other
model the map is the Jacobian. Transposed products come from the compiler's backward pass, and so do all
sensitivities: each parameter and rate is given a handle, an input by which it can be moved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from modelspec import limits
from modelspec.analysis.maps.averaging import Averaging, DistinctSteps, rate_series
from modelspec.analysis.maps.layout import Layout
from modelspec.analysis.maps.operators import Operator
from modelspec.analysis.maps.stacks import cut_out, stacks_in
from modelspec.analysis.maps.timeframe import Timeframe
from modelspec.compiler.program import Program
from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.equations.point import Point
from modelspec.graph.algebra import ONE, ZERO, Rewrite, add_up, fill, named, where, without_names
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    Array,
    Constant,
    Integers,
    Named,
    Node,
    Variable,
    cells,
    constant,
    depends_on,
    in_order,
    shape,
    variable,
)
from modelspec.graph.structure import is_linear, linear_part
from modelspec.model.parts import PARAMETER, PER_CAPITA, SOURCE, Flow, Model, State

ALL, SURVIVAL, REPRODUCTION = "<all>", "<survival>", "<reproduction>"
_MOST_FOR_JACOBIAN = 4_000
Hold = Callable[[Node], Node]
Key = tuple[str, str]  # the role and the name of a parameter or a rate


def _arrivals(model: Model, state: State) -> dict[str, Node]:
    """What arrives in a state: in all, by survival and by reproduction."""
    flows = [flow for flow in model.flows if flow.arrives and flow.into == state.name]
    if model.has_cohorts and model.dimensions["age"].axis in state.axes:
        age = model.dimensions["age"].axis
        newborn = constant(np.arange(age.size) == 0, [age])
        survivors = where(newborn, 0, state.predicted)
        born = where(newborn, state.predicted, 0)
    elif flows:
        survivors = add_up(flow.delivered for flow in flows if not flow.reproduction)
        born = add_up(flow.delivered for flow in flows if flow.reproduction)
    else:
        survivors = state.predicted
        born = ZERO
    return {ALL: state.predicted, SURVIVAL: survivors, REPRODUCTION: born}


def _is_made_of_transitions(model: Model) -> bool:
    """Whether all that depends on the state is somebody making a transition."""
    by_flows = bool(model.flows) and all(state.next is None for state in model.spec.states.values())
    inputs = [flow.delivered for flow in model.flows if flow.origin is None]
    return by_flows and not any(depends_on(node, model.variables) for node in inputs)


class _WithoutClock:
    """Rewrites a model's graphs without its clock, and with a handle on each parameter and rate.

    They keep an axis of the `distinct` steps, whose weights in the mean are the input `shares`; unless `hold` is given,
    to replace each leaf that varies in time. `at_rest` has the values of the handles.
    """

    def __init__(self, timeframe: Timeframe, states: dict[Node, Node], hold: Hold | None) -> None:
        self.model = timeframe.model
        clock = timeframe.clock
        self.handles: dict[Key, Variable] = {}
        self.at_rest: dict[Variable, Array] = {}
        with_handles = Rewrite(rule=self._with_handle)
        series = rate_series(clock, [with_handles(node) for node in timeframe.dynamics], states, {})
        self.varying = bool(series.size)
        self.distinct = DistinctSteps.among(timeframe.steps, series[:, :0] if hold else series)
        self.shares = variable("<shares>", [self.distinct.axis])
        averaging = Averaging(clock, states, self.distinct, self.shares, self.distinct.axis)
        self._passes = (
            with_handles,
            MeanEnvironment(clock, states, hold) if hold else averaging.each_step,
            without_names(),
        )
        self.mean = averaging.mean

    def __call__(self, node: Node) -> Node:
        for rewrite in self._passes:
            node = rewrite(node)
        return node

    def _with_handle(self, node: Node, args: list[Node]) -> Node | None:
        """`node` with its handle, if it is a parameter or a rate.

        A fixed parameter becomes its handle. Anything else has its handle, which is zero, added to it.
        """
        if not isinstance(node, Named) or node.role not in (PARAMETER, PER_CAPITA):
            return None
        axes = self.model.parameters[node.name].axes if node.role == PARAMETER else ()
        handle = variable(f"<handle on {node.role} {node.name}>", axes)
        self.handles[node.role, node.name] = handle
        fixed = node.role == PARAMETER and args[0].constant and not self.model.clock.varies(handle)
        self.at_rest[handle] = evaluate_on(args[0], axes) if fixed else np.zeros(shape(axes))
        return named(node.role, node.name, handle if fixed else args[0] + handle)


class Step:
    """A model's step, compiled as a map on the flat state: the mean map over `timeframe`, or over any of its steps.

    Call `set` with a point, and then `apply`, `advance` or `operator`. If `hold` is given, nothing is averaged: it says
    what replaces each leaf that varies in time. The step `is_projection` if it is linear in those who move; otherwise
    it stands for its Jacobian.
    """

    def __init__(self, model: Model, hold: Hold | None = None, timeframe: Timeframe | None = None) -> None:
        self.model = model
        self.layout = Layout(model)
        timeframe = timeframe or Timeframe(model)
        if timeframe.mean_inputs and not hold:
            hold = MeanEnvironment(model.clock, {}).mean
        self.linear = is_linear(map(without_names(), (state.predicted for state in model.states)), model.variables)
        self.is_projection = self.linear or _is_made_of_transitions(model)
        self._moving = self.layout.variables("moving")
        self._weights = self.layout.variables("weight")
        self._density = self.layout.variables("density") if self.is_projection and not self.linear else self._moving
        states: dict[Node, Node] = dict(zip(model.variables, self._density))
        states |= {named(SOURCE, s.name, s.variable): moving for s, moving in zip(model.states, self._moving)}
        self._held = _WithoutClock(timeframe, states, hold)
        self._usual_shares = self.shares(timeframe.steps)
        self.varying = self._held.varying
        self.at_rest = self._held.at_rest

        arrivals = [(state, _arrivals(model, state)) for state in model.states]
        parts = {
            part: [fill(self._mapped(own[part]), state.axes) for state, own in arrivals]
            for part in (ALL, SURVIVAL, REPRODUCTION)
        }
        self._handles = dict(self._held.handles)
        self._stacks = stacks_in(parts[ALL], self._moving) if self.is_projection else []
        self._cut = cut_out(self._stacks)
        self._parts = {part: tuple(map(self._cut, nodes)) for part, nodes in parts.items()}
        self._objectives = {part: self.layout.inner(self._weights, nodes) for part, nodes in self._parts.items()}
        self._compile()

    def _mapped(self, node: Node) -> Node:
        """The mean of `node` over the steps. In a projection, inputs from outside are left out of it."""
        held = self._held(node)
        moved = linear_part(held, dict(zip(self._moving, self._moving))) if self.is_projection else held
        return self._held.mean(moved)

    def _compile(self) -> None:
        """Makes the program, and the runners that recompute only what a change touches."""
        stacks = self._stacks
        inputs = [unknown.variable for unknown in self.model.unknowns]
        inputs += [*self._handles.values(), *self._moving, *self._density, *self._weights, self._held.shares]
        inputs += [each for stack in stacks for each in (*stack.inputs, stack.result, stack.weights)]
        sources = [stack.source for stack in stacks]
        arriving = [*sources, *(node for nodes in self._parts.values() for node in nodes)]
        objectives = [*self._objectives.values(), *(stack.objective for stack in stacks)]
        self.program = program = Program([*objectives, *arriving], inputs, differentiable=True)
        for handle in self._handles.values():
            program.value(handle)[...] = self.at_rest[handle]
        self._kept = {*inputs, *(program.schedule.stored & program.schedule.reached([*sources, *self._parts[ALL]]))}
        program.value(self._held.shares)[...] = self._usual_shares
        self._refresh = program.runner(program.forward(arriving))
        self._redo = cache(lambda changed: program.runner(program.forward(arriving, changed=changed)))

        changing = [*self._moving, *(stack.result for stack in stacks)]
        self._forward = cache(lambda nodes: program.runner(program.forward(nodes, changed=changing)))
        self._backward = cache(lambda objective, wanted: program.runner(program.backward(objective, wanted)))
        self._value = cache(program.value)
        self._adjoint = cache(program.adjoint)

    @property
    def reproduces(self) -> bool:
        """Whether the model says which arrivals are births."""
        return self.model.has_cohorts or any(flow.reproduction for flow in self.model.flows)

    def _write(self, variables: Sequence[Variable], vector: Array) -> None:
        """Writes a flat vector into `variables`, one for each state."""
        for each, classes in zip(variables, self.layout.slices.values()):
            self._value(each).reshape(-1)[:] = vector[classes]

    def set(self, point: Point, density: Array | float = 0.0) -> None:
        """Makes this the mean map over the whole timeframe, with its rates as at `density`."""
        for unknown, values in point.items():
            self._value(unknown)[...] = values
        self._value(self._held.shares)[...] = self._usual_shares
        self._write(self._density, np.broadcast_to(density, self.layout.size))
        self.refresh()

    def refresh(self) -> None:
        """Recomputes the rates, after an input of `program` has been written."""
        self._refresh()
        for stack in self._stacks:
            stack.set({each: self._value(each) for each in stack.inputs})

    def _refresh_after(self, *changed: Variable) -> None:
        """Recomputes only the rates that depend on the inputs `changed`."""
        self._redo(changed)()
        for stack in self._stacks:
            if not set(changed).isdisjoint(stack.inputs):
                stack.set({each: self._value(each) for each in stack.inputs})

    def shares(self, steps: Sequence[int] | Integers) -> Array:
        """The weight of each distinct step in the mean over the clock's `steps`, to give to `weigh`."""
        return self._held.distinct.shares(steps)

    def weigh(self, shares: Array) -> None:
        """Makes this the mean map over other steps, until it is next `set`."""
        if not np.array_equal(shares, self._value(self._held.shares)):
            self._value(self._held.shares)[...] = shares
            self._refresh_after(self._held.shares)

    @property
    def cost(self) -> int:
        """Roughly how many numbers are computed when the rates are refreshed, or differentiated."""
        return max(cells(node.axes) for node in self.program.schedule.stored) + sum(s.cells for s in self._stacks)

    @property
    def weights_of_steps(self) -> Node:
        """The weights by which to average a value from `current`."""
        shares = self._held.shares
        return constant(self._value(shares), shares.axes) if len(self._usual_shares) > 1 else ONE

    def advance(self, state: Array) -> Array:
        """The whole step from `state`, which sets the density too. A projection leaves out inputs from outside."""
        if self._density is not self._moving:
            self._write(self._density, state)
            self._refresh_after(*self._density)
        return self.apply(state)

    def advance_at_size(self, state: Array, size: float) -> Array:
        """The step from `state`, with rates as they would be if it had the same structure and this total."""
        scale = size / (state.sum() or 1.0)
        return np.asarray(self.advance(state * scale) / scale)

    def pull_back(self, vector: Array) -> Array:
        """J' vector, where J is the Jacobian at the state last advanced. It includes the effects of density."""
        if self._density is self._moving:
            return self.apply_transposed(vector)
        gradient = self._whole_gradient(vector, [*self._moving, *self._density])
        return np.concatenate([(gradient[a] + gradient[b]).ravel() for a, b in zip(self._moving, self._density)])

    def apply(self, vector: Array, part: str = ALL) -> Array:
        """K vector, at the density last set. K is the whole map, or the `part` that is survival or reproduction."""
        self._write(self._moving, vector)
        for stack in self._stacks:
            self._forward((stack.source,))()
            self._value(stack.result)[...] = stack.apply(self._value(stack.source))
        self._forward(self._parts[part])()
        return np.concatenate([self._value(node).ravel() for node in self._parts[part]])

    def apply_transposed(self, vector: Array, part: str = ALL) -> Array:
        """K' vector, for the same K as in `apply`."""
        gradient = self._gradient(vector, part, self._moving)
        return np.concatenate([gradient[each].ravel() for each in self._moving])

    def slopes(self, left: Array, right: Array) -> dict[Key, Array]:
        """The derivative of left' K right in each parameter and rate."""
        self.apply(right)
        gradient = self._whole_gradient(left, list(self._handles.values()))
        return {key: gradient[handle] for key, handle in self._handles.items()}

    def _whole_gradient(self, weights: Array, wanted: Sequence[Variable]) -> dict[Variable, Array]:
        """As `_gradient`, but through the stacks' matrices too."""
        gradient = self._gradient(weights, ALL, wanted)
        for stack in self._stacks:
            for each, slope in stack.slopes(gradient[stack.result], self._value(stack.source), wanted).items():
                gradient[each] += slope
        return gradient

    def _gradient(self, weights: Array, part: str, wanted: Sequence[Variable]) -> dict[Variable, Array]:
        """The gradient of the sum of `weights` times what arrives, in `wanted` and in the stacks' results.

        The stacks' matrices are taken as fixed.
        """
        inputs = (*wanted, *(stack.result for stack in self._stacks))
        self._write(self._weights, weights)
        self._backward(self._objectives[part], inputs)()
        gradient = {each: self._adjoint(each).copy() for each in inputs}
        for stack in reversed(self._stacks):
            self._value(stack.weights)[...] = stack.apply_transposed(gradient[stack.result])
            self._backward(stack.objective, inputs)()
            for each in inputs:
                gradient[each] += self._adjoint(each)
        return gradient

    def operator(self, part: str = ALL) -> Operator:
        """The map at the point and density last set. It must be used before they are set again."""
        size = self.layout.size
        if self.is_projection:
            return Operator(size, lambda x: self.apply(x, part), lambda x: self.apply_transposed(x, part))
        limits.enforce(size, _MOST_FOR_JACOBIAN, "classes in a nonlinear model without transitions")
        return Operator.of(np.array([self.apply_transposed(unit, part) for unit in np.eye(size)]))

    def delivered(self, flow: Flow) -> Array:
        """What a transition brought to its state when the whole map was last applied."""
        arrived = self._finished(self._mapped(flow.delivered))
        parts = {state.name: np.zeros(()) for state in self.model.states}
        receiving = next(state for state in self.model.states if state.name == flow.into)
        return self.layout.join(parts | {flow.into: evaluate_on(arrived, receiving.axes)})

    def current(self, node: Node) -> Constant:
        """Any graph of the model at each distinct step, as it stood when the whole map was last applied."""
        return self._finished(self._held(node))

    def _finished(self, held: Node) -> Constant:
        """The value of `held`, computed by NumPy from the values that the compiled step has kept."""
        root = self._cut(held)
        kept = self._kept
        known = {node: self._value(node) for node in in_order([root], kept.__contains__) if node in kept}
        return constant(evaluate(root, {**self.at_rest, **known}), root.axes)
