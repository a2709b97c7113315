"""The discrete quantities given the data and the parameters: their probabilities, and joint draws of them.

The probabilities are the gradient of the log-likelihood in each stage's `tilt`, so the compiler's backward pass is the
backward half of the forward-backward algorithm. A draw goes back through the stages, and takes each value from its
table, given the values that were summed out after it.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from modelspec.compiler.program import Program
from modelspec.compiler.tape import Tape
from modelspec.equations.point import Point
from modelspec.graph.algebra import add_up, total
from modelspec.graph.evaluate import arrange
from modelspec.graph.nodes import Array, Axis, Integers, Node, constant
from modelspec.likelihoods.forward.elimination import Elimination, SumStage
from modelspec.likelihoods.forward.enumeration import Enumeration
from modelspec.likelihoods.forward.log_sums import LOG_ZERO, with_infinities
from modelspec.likelihoods.forward.network import Discrete
from modelspec.likelihoods.forward.structure import NONE

_RUNS = 1_000


class GivenData:
    """Its results have a row for each census of a chained quantity, and one row for an effect; then a cell per item."""

    def __init__(self, enumeration: Enumeration, elimination: Elimination) -> None:
        self.values = enumeration.values
        self._enumeration = enumeration
        self._stages = {stage.plan.axis: stage for stage in elimination.stages}
        network = enumeration.slots.structure.network
        self._time = network.time
        self._parameters = [each.variable for each in network.model.continuous_unknowns]
        self._tilts = [stage.tilt for stage in elimination.stages if stage.tilt]

        self._loglik = with_infinities(add_up(total(each.node, each.rows) for each in elimination.results))
        tables = [node for stage in elimination.stages for node in _tables(stage)]
        inputs = [*self._parameters, *self._tilts]
        self._program = program = Program([self._loglik, *tables], inputs, elimination.loops, True, _RUNS)
        forward = program.forward()
        self._forward = program.runner(forward)
        self._both_ways = program.runner(Tape.join(forward, program.backward(self._loglik, self._tilts)))

    def _set(self, point: Point) -> None:
        for each in self._parameters:
            self._program.value(each)[...] = point[each]
        for tilt in self._tilts:
            self._program.value(tilt)[...] = 0

    def _read(self, node: Node, axes: list[Axis]) -> Array:
        return arrange(self._program.value(node), node.axes, axes)

    def probabilities(self, point: Point) -> dict[Discrete, Array] | None:
        """The probability of each item's values, along a last dimension; None if the data are impossible."""
        self._set(point)
        self._both_ways()
        if not np.isfinite(self._program.value(self._loglik)):
            return None
        return {each: self._of_state(each) if each.chained else self._of_effect(each) for each in self.values}

    def _of_effect(self, effect: Discrete) -> Array:
        found = np.zeros((1, effect.items, len(self.values[effect])))
        for axis in self._enumeration.axes_of[effect]:
            plan, tilt = self._stages[axis].plan, self._stages[axis].tilt
            assert tilt
            found[0, plan.members] = arrange(self._program.adjoint(tilt), tilt.axes, [plan.listed, axis])
        return found

    def _of_state(self, state: Discrete) -> Array:
        enumeration = self._enumeration
        stage = self._stages[enumeration.joint]
        assert stage.tilt
        axes = stage.tilt.axes
        of_units = arrange(self._program.adjoint(stage.tilt), axes, [axes[0], stage.plan.listed, enumeration.joint])
        count = len(self.values[state])
        found = np.zeros((len(of_units), state.items, count))
        for slot, digits in enumerate(enumeration.digits[state]):
            in_slot = enumeration.slots.of[state] == slot
            found[:, in_slot] = of_units[:, enumeration.slots.units_of(state)[in_slot]] @ np.eye(count)[digits]
        return found

    def draw(
        self, point: Point, random: np.random.Generator, known: Mapping[Discrete, Integers] | None = None
    ) -> dict[Discrete, Integers]:
        """The number of each item's value in one joint draw. `known` fixes those of some effects, but for `NONE`."""
        self._set(point)
        for effect, choices in (known or {}).items():
            self._fix(effect, choices)
        self._forward()

        # For each axis, the choice of each owner. One more at the end is what `NONE` reads.
        chosen: dict[Axis, Integers] = {}
        for axis, stage in reversed(self._stages.items()):
            if stage.chain:
                chosen[axis] = np.append(self._draw_chain(stage, chosen, random), 0)
            else:
                chosen[axis] = np.zeros(stage.plan.members.max() + 2, dtype=np.int64)
                chosen[axis][stage.plan.members] = _picked(self._own_rows(stage, chosen), random)
        return {quantity: self._choices_of(quantity, chosen) for quantity in self.values}

    def _fix(self, effect: Discrete, choices: Integers) -> None:
        for axis in self._enumeration.axes_of[effect]:
            plan, tilt = self._stages[axis].plan, self._stages[axis].tilt
            assert tilt
            own = choices[plan.members, None]
            is_allowed = (own == NONE) | (own == np.arange(axis.size))
            tilts = constant(np.where(is_allowed, 0, LOG_ZERO), [plan.listed, axis])
            self._program.value(tilt)[...] = tilts.values

    def _given_neighbours(self, stage: SumStage, node: Node, own: list[Axis], chosen: Mapping[Axis, Integers]) -> Array:
        """`node` at the values that each member's neighbours have been given: a row for each member, then `own`."""
        plan, joint = stage.plan, self._enumeration.joint
        index = {axis: chosen[axis][owners] for axis, owners in plan.neighbours.items()}
        if joint in plan.neighbours and joint.twin in node.axes:
            following = plan.neighbours[joint] + self._enumeration.slots.units
            index[joint.twin] = chosen[joint].take(following, mode="clip")
        table = self._read(node, [plan.listed, *index, *own])
        return np.asarray(table[(np.arange(plan.listed.size), *index.values())])

    def _own_rows(self, stage: SumStage, chosen: Mapping[Axis, Integers]) -> Array:
        return self._given_neighbours(stage, stage.table, [stage.plan.axis], chosen)

    def _draw_chain(self, stage: SumStage, chosen: Mapping[Axis, Integers], random: np.random.Generator) -> Integers:
        """Backward sampling: each census given the next. The result has a row for each census."""
        assert stage.chain
        joint, time = stage.plan.axis, self._time
        forward = self._given_neighbours(stage, stage.chain.loop.carries[0].variable, [time, joint], chosen)
        steps = self._given_neighbours(stage, stage.chain.steps, [time, joint.twin, joint], chosen)
        units = np.arange(len(forward))
        path = np.empty((time.size + 1, len(units)), dtype=np.int64)
        path[-1] = _picked(self._own_rows(stage, chosen), random)
        for t in reversed(range(time.size)):
            path[t] = _picked(forward[:, t] + steps[units, t, path[t + 1]], random)
        return path

    def _choices_of(self, quantity: Discrete, chosen: Mapping[Axis, Integers]) -> Integers:
        enumeration = self._enumeration
        slots = enumeration.slots.of[quantity]
        if quantity.chained:
            of_units = chosen[enumeration.joint][:-1].reshape(self._time.size + 1, -1)
            return enumeration.digits[quantity][slots, of_units[:, enumeration.slots.units_of(quantity)]]
        found = np.zeros((1, quantity.items), dtype=np.int64)
        for axis in enumeration.axes_of[quantity]:
            members = self._stages[axis].plan.members
            found[0, members] = chosen[axis][members]
        return found


def _tables(stage: SumStage) -> list[Node]:
    """What a draw needs of a stage."""
    if not stage.chain:
        return [stage.table]
    return [stage.table, stage.chain.steps, stage.chain.loop.carries[0].variable]


def _picked(log_weights: Array, random: np.random.Generator) -> Integers:
    """One column from each row, with chances in proportion to the weights."""
    with np.errstate(invalid="ignore"):
        cumulative = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.asarray((cumulative < (1 - random.random((len(cumulative), 1))) * cumulative[:, -1:]).sum(axis=1))
