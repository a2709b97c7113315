"""Summing over the axes of values, one at a time: variable elimination, for all the items of an axis at once.

To sum over an axis, the rows that use one item are added up, and the item is summed out of that table:

    new row[item]  =  log Σ_value exp( Σ rows that use the item )

The table may also lie on the axes of other items, but on only one item's for each. So `N[site, season]` is summed out
before the `M[site]` that it is drawn from. Chained states are summed out all together, by the forward algorithm:

    forward[t + 1, j]  =  log Σ_i exp( forward[t, i] + step[t, i, j] )  +  at census[t + 1, j]
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.graph.algebra import add_up, fill, rename, take
from modelspec.graph.nodes import CELLS, Axis, Carry, Integers, Loop, Node, Variable, cells, constant, run, variable
from modelspec.likelihoods.forward.enumeration import Enumeration
from modelspec.likelihoods.forward.factors import Factor
from modelspec.likelihoods.forward.log_sums import LOG_ZERO, log_sum_exp
from modelspec.likelihoods.forward.refusals import require_small
from modelspec.likelihoods.forward.structure import NONE


class Crossed(Exception):
    """No axis can be summed over, as each has an item that meets several items of another."""


@dataclass(frozen=True)
class SumPlan:
    """How to sum over `axis`. `listed` runs over the `members`: its items, or for the joint values, the units.

    `neighbours` gives, for each other axis of values, the owner that each member meets there.
    """

    axis: Axis
    listed: Axis
    members: Integers
    neighbours: Mapping[Axis, Integers]
    groups: Integers
    terms: int


@dataclass(frozen=True)
class ForwardPass:
    """The forward algorithm's `loop`, and the log probabilities of its `steps`."""

    loop: Loop
    steps: Node


@dataclass(frozen=True)
class SumStage:
    """One sum that has been done. `table` holds its terms; for chained states, those of the last census.

    `tilt`, if there is one, is a variable that is added to the log probability of each member's values. The gradient
    in it is therefore their probability given the data.
    """

    plan: SumPlan
    table: Node
    tilt: Variable | None
    chain: ForwardPass | None = None


class Elimination:
    """Sums `factors` over all their axes of values. `results` are the factors that are left, which have none."""

    def __init__(self, enumeration: Enumeration, factors: Sequence[Factor], tilted: bool) -> None:
        self._enumeration = enumeration
        self._tilted = tilted
        self._units = enumeration.slots.units
        self._time = enumeration.slots.structure.network.time
        self._censuses = Axis(self._time.order, "<censuses>", self._time.size + 1)
        self.stages: list[SumStage] = []
        self.results = list(factors)
        while axes := sorted({axis for factor in self.results for axis in factor.owners}):
            plans = [plan for plan in map(self._plan, axes) if plan]
            if not plans:
                raise Crossed
            self._sum_over(min(plans, key=lambda plan: plan.terms))

    @property
    def loops(self) -> list[Loop]:
        """The loops that the results need: those of the states that are not chained, and the forward algorithm's."""
        rewrite = self._enumeration.rewrite
        loops = []
        for loop in self._enumeration.slots.structure.network.loops:
            carries = [
                Carry(self._enumeration.carried(c.variable), rewrite(c.initial), rewrite(c.next)) for c in loop.carries
            ]
            loops.append(replace(loop, carries=tuple(carries)))
        return [*loops, *(stage.chain.loop for stage in self.stages if stage.chain)]

    def _members(self, factor: Factor, axis: Axis) -> Integers:
        """The member that each row of `factor` belongs to."""
        owners = factor.owners[axis]
        return np.where(owners == NONE, NONE, owners % self._units) if axis == self._enumeration.joint else owners

    def _plan(self, axis: Axis) -> SumPlan | None:
        """None if some member meets two owners of another axis."""
        users = [factor for factor in self.results if axis in factor.owners]
        members = np.setdiff1d(np.concatenate([self._members(factor, axis) for factor in users]), [NONE])
        groups = np.full(len(members), NONE)
        neighbours: dict[Axis, Integers] = {}
        for factor in users:
            is_used = factor.owners[axis] != NONE
            places = np.searchsorted(members, self._members(factor, axis))
            groups[places[is_used]] = factor.groups[is_used]
            for other, owners in factor.owners.items():
                meets = is_used & (owners != NONE)
                if other == axis or not meets.any():
                    continue
                met = neighbours.setdefault(other, np.full(len(members), NONE))
                earlier = met[places[meets]]
                met[places[meets]] = owners[meets]
                if ((earlier != NONE) & (earlier != owners[meets])).any() or (met[places] != owners)[meets].any():
                    return None

        joint = self._enumeration.joint
        terms = len(members) * cells([axis, *neighbours])
        if any(joint.twin in factor.node.axes for factor in users):
            terms *= joint.size
        if axis == joint:
            terms *= self._time.size
        listed = Axis(CELLS + 7, f"<members {len(self.stages)}>", len(members))
        return SumPlan(axis, listed, members, neighbours, groups, terms)

    def _sum_over(self, plan: SumPlan) -> None:
        require_small(plan.terms, self._enumeration.names)
        used, left = [], []
        for factor in self.results:
            if plan.axis not in factor.owners:
                left.append(factor)
                continue
            is_used = factor.owners[plan.axis] != NONE
            used.append(factor.only(is_used))
            if not is_used.all():
                left.append(factor.only(~is_used))

        stage = self._forward(plan, used) if plan.axis == self._enumeration.joint else self._table(plan, used)
        self.stages.append(stage)
        self.results = [
            *left,
            Factor(log_sum_exp(stage.table, plan.axis), (plan.listed,), plan.neighbours, plan.groups),
        ]

    def _tilt(self, *axes: Axis) -> Variable | None:
        return variable(f"<tilt {len(self.stages)}>", axes) if self._tilted else None

    def _table(self, plan: SumPlan, factors: Sequence[Factor]) -> SumStage:
        tilt = self._tilt(plan.listed, plan.axis)
        parts = [f.added_into({plan.listed: np.searchsorted(plan.members, f.owners[plan.axis])}) for f in factors]
        return SumStage(plan, add_up([*parts, *filter(None, [tilt])]), tilt)

    def _forward(self, plan: SumPlan, factors: Sequence[Factor]) -> SumStage:
        joint, units, time, censuses = plan.axis, plan.listed, self._time, self._censuses
        tilt = self._tilt(censuses, units, joint)
        of_censuses: list[Node] = [*filter(None, [tilt, self._without_empty_slots(units)])]
        of_steps: list[Node] = []

        def added_by_unit(factor: Factor, along: Axis) -> Node:
            census, unit = np.divmod(factor.owners[joint], units.size)
            return factor.added_into({along: census, units: unit})

        for factor in factors:
            # An effect that has been summed out may have put rows of steps and of the last census in one factor.
            is_step = (factor.owners[joint] < time.size * units.size) & (joint.twin in factor.node.axes)
            if is_step.any():
                of_steps.append(added_by_unit(factor.only(is_step), time))
            if not is_step.all():
                of_censuses.append(take(added_by_unit(factor.only(~is_step), censuses), {joint.twin: 0}))

        at_census = add_up(of_censuses)
        steps = add_up(of_steps)
        forward = variable("<forward>", [time, units, joint, *plan.neighbours])
        predicted = rename(log_sum_exp(forward + steps, joint), {joint.twin: joint})
        following = fill(predicted + take(at_census, {censuses: run(time, 1)}), forward.axes)
        loop = Loop(time, (Carry(forward, take(at_census, {censuses: 0}), following),))
        return SumStage(plan, take(following, {time: time.size - 1}), tilt, ForwardPass(loop, steps))

    def _without_empty_slots(self, units: Axis) -> Node | None:
        """Holds a slot at its first value in any unit that has no item for it, so that it is counted only once."""
        enumeration = self._enumeration
        is_surplus = np.zeros((units.size, enumeration.joint.size), dtype=bool)
        for state, digits in enumeration.digits.items():
            filled = np.bincount(enumeration.slots.units_of(state), minlength=units.size)
            is_empty = np.arange(len(digits)) >= filled[:, None]
            is_surplus |= is_empty @ (digits != 0)
        return constant(np.where(is_surplus, LOG_ZERO, 0), [units, enumeration.joint]) if is_surplus.any() else None
