"""Replacing each discrete quantity by all its possible values, laid along new axes.

Items that never meet can share one such axis: `z[site]` becomes [0, 1] on a single axis, and each site's terms are then
worked out for both values at once. Items of a quantity that do meet are put in different *slots*, with an axis each.

The chained items that meet form a *unit*, such as a site with its two species. One axis lists the joint values of a
unit, and its twin those of the next census.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from modelspec.errors import listing
from modelspec.graph.algebra import Rewrite, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import (
    BASIS,
    STEPS,
    Array,
    Axes,
    Axis,
    Integers,
    Node,
    Variable,
    constant,
    shape,
    variable,
)
from modelspec.likelihoods.forward.network import Discrete
from modelspec.likelihoods.forward.refusals import MOST_JOINT_STATES, TooLarge, require_small
from modelspec.likelihoods.forward.structure import NONE, Reach, Structure

_SHORT = 8  # an axis of fewer values lies outside the model's axes, so that the innermost loop stays long
_MOST_SLOTS = 24


def _ranks_within(labels: Integers) -> Integers:
    """For each entry, how many earlier ones have its label."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def _axis_of_values(number: int, name: str, size: int) -> Axis:
    return Axis((STEPS + 20 if size < _SHORT else BASIS + 20) + number / 1000, name, size)


class Slots:
    """The slot of each item, and the unit of each chained one.

    The effects that are `separated` have a slot for every item of a group, and not only for those that meet directly.
    """

    def __init__(self, structure: Structure, separated: Collection[Discrete] = ()) -> None:
        self.structure = structure
        network = structure.network
        self.of: dict[Discrete, Integers] = {}
        for effect in network.effects:
            labels = structure.groups if effect in separated else structure.components([effect])
            self.of[effect] = _ranks_within(labels[structure.items[effect]])

        self.unit_of_item = np.full(structure.item_count, NONE)
        if network.chained:
            items = np.concatenate([structure.items[state] for state in network.chained])
            labels = structure.components(network.chained)
            self.unit_of_item[items] = np.unique(labels[items], return_inverse=True)[1]
        self.units = int(self.unit_of_item.max()) + 1
        for state in network.chained:
            self.of[state] = _ranks_within(self.units_of(state))

        for quantity in network.quantities:
            if (count := self.count(quantity)) > _MOST_SLOTS:
                raise TooLarge(f"{count:,} cells of `{quantity.name}` would have to be summed over jointly")

    def count(self, quantity: Discrete) -> int:
        return int(self.of[quantity].max()) + 1

    def units_of(self, state: Discrete) -> Integers:
        return self.unit_of_item[self.structure.items[state]]


class Enumeration:
    """The axes of values, and graphs rewritten onto them. `values` has a row for each possible value of an item."""

    def __init__(self, slots: Slots, values: Mapping[Discrete, Array]) -> None:
        self.slots = slots
        self.values = values
        self.names = listing(dict.fromkeys(f"`{quantity.name}`" for quantity in values))
        self.axes_of: dict[Discrete, Axes] = {}
        count = 0
        for effect in (quantity for quantity in values if not quantity.chained):
            numbers = range(count, count + slots.count(effect))
            self.axes_of[effect] = tuple(_axis_of_values(i, f"<values {i}>", len(values[effect])) for i in numbers)
            require_small(math.prod(shape(self.axes_of[effect])), f"`{effect.name}`")
            count += len(numbers)

        # The joint values of a unit are counted like a number with a digit for each slot.
        chained = [quantity for quantity in values if quantity.chained]
        bases = [len(values[state]) for state in chained for _ in range(slots.count(state))]
        if math.prod(bases) > MOST_JOINT_STATES:
            names = listing(f"`{state.name}`" for state in chained)
            raise TooLarge(f"one independent unit of {names} has more than {MOST_JOINT_STATES} possible values")
        self.joint = _axis_of_values(count, "<joint values>", math.prod(bases))
        digits = iter(np.indices(bases).reshape(len(bases), self.joint.size))
        self.digits = {state: np.array([next(digits) for _ in range(slots.count(state))]) for state in chained}

    def choice(self, quantity: Discrete, following: bool = False) -> Node:
        """The number of each item's value, on the axes of values. If `following`, that at the next census."""
        slots = self.slots.of[quantity].reshape(shape(quantity.axes))
        if quantity.chained:
            axis = self.joint.twin if following else self.joint
            digits = self.digits[quantity]
            return constant(digits[slots], [*quantity.axes, axis]) if len(digits) > 1 else constant(digits[0], [axis])
        first, *others = self.axes_of[quantity]
        choice: Node = constant(np.arange(first.size), [first])
        for slot, axis in enumerate(others, 1):
            choice = where(constant(slots == slot, quantity.axes), constant(np.arange(axis.size), [axis]), choice)
        return choice

    def value(self, quantity: Discrete, following: bool = False) -> Node:
        """Each item's value, on the axes of values."""
        choice = self.choice(quantity, following)
        chosen = self.values[quantity][evaluate(choice).astype(np.int64)]
        return constant(chosen, [*choice.axes, *quantity.vector_axes])

    def carried(self, state: Variable) -> Variable:
        """The variable of a state that is not chained, with the axes of the effects that it follows from."""
        loops = self.slots.structure.network.loops
        sources = [effect for effect in self.axes_of if state in depending_on([effect.variable], [], loops)]
        return variable(state.name, [*state.axes, *(axis for effect in sources for axis in self.axes_of[effect])])

    @cached_property
    def rewrite(self) -> Rewrite:
        """Rewrites a graph of the model onto the axes of values."""
        states = [carry.variable for loop in self.slots.structure.network.loops for carry in loop.carries]
        replacements: dict[Node, Node] = {state: self.carried(state) for state in states}
        return Rewrite(replacements | {quantity.variable: self.value(quantity) for quantity in self.values})

    def owners(self, reach: Reach) -> dict[Axis, Integers]:
        """For each axis of values that some terms use, whose values it lists in each of their rows.

        That is the number of an item within its effect; or, on the axis of joint values, census * units + unit.
        """
        slots, structure = self.slots, self.slots.structure
        owners = {}
        for effect, axes in self.axes_of.items():
            for slot, axis in enumerate(axes):
                in_slot = np.flatnonzero(slots.of[effect] == slot)
                numbers = np.full(structure.item_count, NONE)
                numbers[structure.items[effect][in_slot]] = in_slot
                owners[axis] = reach.per_row(numbers)
        units = reach.per_row(slots.unit_of_item)
        owners[self.joint] = np.where(units == NONE, NONE, reach.censuses * slots.units + units)
        return {axis: numbers for axis, numbers in owners.items() if (numbers != NONE).any()}
