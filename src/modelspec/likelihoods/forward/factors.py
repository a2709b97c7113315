"""The terms of the joint log density, each worked out for every value of the discrete items that it uses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from modelspec.equations.observed_density import observed_terms
from modelspec.formula.distributions import Distribution, Multinomial, Univariate
from modelspec.graph.algebra import ONE, add_up, apply, equal, less, rename, take, total, where
from modelspec.graph.nodes import CELLS, Axes, Axis, Constant, Integers, Mask, Node, Operand, cells, constant, shape
from modelspec.graph.structure import gather, presence
from modelspec.likelihoods.forward.enumeration import Enumeration
from modelspec.likelihoods.forward.log_sums import LOG_ZERO, made_finite
from modelspec.likelihoods.forward.network import Conditional, Role
from modelspec.likelihoods.forward.refusals import require_small
from modelspec.likelihoods.forward.structure import NONE, Reach

_ROUNDING = 1e-7


@dataclass(frozen=True)
class Factor:
    """An array of log densities, with a row in each cell of `rows`. `node` lies on those and on axes of values.

    For each axis of values, `owners` says whose values it lists in each row; where that is `NONE`, the row is the same
    all along the axis. `groups` gives each row's independent group.
    """

    node: Node
    rows: Axes
    owners: Mapping[Axis, Integers]
    groups: Integers

    def positions(self, chosen: Mask) -> tuple[Axis, dict[Axis, Constant]]:
        """An axis that lists the `chosen` rows, and the index that reads them."""
        listed = Axis(CELLS + 6, "<rows>", int(chosen.sum()))
        places = np.nonzero(chosen.reshape(shape(self.rows))) if self.rows else ()
        return listed, {axis: constant(place, [listed]) for axis, place in zip(self.rows, places)}

    def only(self, chosen: Mask) -> Factor:
        """The `chosen` rows, without the axes of values that none of them uses."""
        node, rows = self.node, self.rows
        if not chosen.all():
            listed, index = self.positions(chosen)
            node = take(node, index)
            rows = (listed,)
        owners = {axis: each[chosen] for axis, each in self.owners.items() if (each[chosen] != NONE).any()}
        used = {*rows, *owners, *(axis.twin for axis in owners)}
        node = gather(node, {axis: constant(0) for axis in node.axes if axis not in used})
        return Factor(node, rows, owners, self.groups[chosen])

    def added_into(self, targets: Mapping[Axis, Integers]) -> Node:
        """The sum of the rows that go to each cell of new axes. `targets` gives each row's position on those."""
        places = dict(zip(self.rows, np.indices(shape(self.rows)).reshape(len(self.rows), cells(self.rows))))
        renamed = {
            old: new
            for new, wanted in targets.items()
            for old, place in places.items()
            if old.size == new.size and np.array_equal(place, wanted)
        }
        if set(renamed.values()) == set(targets):  # so no table of positions is needed
            return rename(total(self.node, set(self.rows) - set(renamed)), renamed)
        into = {axis: constant(wanted.reshape(shape(self.rows)), self.rows) for axis, wanted in targets.items()}
        return total(self.node, self.rows, into)


def observed_factors(enumeration: Enumeration) -> list[Factor]:
    """A factor for each observation."""
    structure = enumeration.slots.structure
    network = structure.network
    for reach in structure.of_observed:
        _require_small_factor(enumeration, reach, 1)
    found = observed_terms(network.model.observations, lambda node: enumeration.rewrite(network.path.seen(node)))
    return [_factor(enumeration, terms.node, reach) for terms, reach in zip(found, structure.of_observed)]


def conditional_factor(enumeration: Enumeration, conditional: Conditional, only_informed: bool) -> Factor:
    """The log probability of each value of a quantity.

    An item on which no datum depends sums to 1, but only up to rounding. With `only_informed`, it is held at its first
    value instead, so that a parameter which reaches only such items has no effect at all, and is seen to be idle.
    """
    structure = enumeration.slots.structure
    reach = structure.of_conditionals[conditional]
    is_step = conditional.role is Role.STEP
    _require_small_factor(enumeration, reach, enumeration.joint.size if is_step else 1)
    value = enumeration.value(conditional.of, following=is_step)
    log_density = _log_probability(conditional, value, enumeration)

    if only_informed:
        informed = structure.informed(conditional).reshape(shape(reach.axes))
        is_drawn = ONE if informed.all() else _compact(informed, reach.axes)
    else:  # data may be missing for the last step, if no census follows it
        present = presence(add_up(conditional.nodes))
        is_drawn = equal(total(1 - present, set(present.axes) - set(reach.axes)), 0)
    held = _certainly(equal(enumeration.choice(conditional.of, following=is_step), 0))
    return _factor(enumeration, where(is_drawn, log_density, held), reach)


def _compact(mask: Mask, axes: Axes) -> Node:
    """`mask` as a constant, without the axes along which it does not vary."""
    varies = [bool((mask != mask.take([0], axis=i)).any()) for i in range(len(axes))]
    kept = tuple(slice(None) if each else 0 for each in varies)
    return constant(mask[kept], [axis for axis, each in zip(axes, varies) if each])


def _factor(enumeration: Enumeration, log_density: Node, reach: Reach) -> Factor:
    groups = reach.per_row(enumeration.slots.structure.groups)
    whole = Factor(made_finite(log_density), reach.axes, enumeration.owners(reach), groups)
    return whole.only(np.ones(len(groups), dtype=bool))


def _require_small_factor(enumeration: Enumeration, reach: Reach, following_values: int) -> None:
    owners = enumeration.owners(reach)
    axes = {axis for axes in enumeration.axes_of.values() if not owners.keys().isdisjoint(axes) for axis in axes}
    require_small(cells(reach.axes) * cells(axes | owners.keys()) * following_values, enumeration.names)


def _certainly(condition: Node) -> Node:
    return where(condition, 0, LOG_ZERO)


def _agree(a: Node, b: Operand) -> Node:
    return less(apply("absolute", a - b), _ROUNDING)


def _log_probability(conditional: Conditional, value: Node, enumeration: Enumeration) -> Node:
    """Of `value`, which may be one that only another conditional of the quantity can give."""
    source, vector = conditional.source, conditional.of.vector_axes
    if not isinstance(source, Distribution):
        return total(_certainly(_agree(value, enumeration.rewrite(source))), vector)
    source = source.map(enumeration.rewrite)
    if isinstance(source, Multinomial):
        fractions = total(1 - _agree(value, apply("floor", value + 0.5)), vector)
        is_possible = _agree(total(value, vector), source.args[0]) * equal(fractions, 0)
        of_any_total = replace(source, args=source.args[1:])
        return where(is_possible, where(total(value, vector), of_any_total.log_density(value), 0), LOG_ZERO)
    assert isinstance(source, Univariate)
    unscaled = (value - source.shift) / source.scale
    count = apply("floor", unscaled + 0.5)
    return where(_agree(unscaled, count), source.base.log_density(count), LOG_ZERO)
