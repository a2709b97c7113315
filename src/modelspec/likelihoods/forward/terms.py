"""The log-likelihood that an elimination leaves, as labelled terms for WAIC and LOO.

A term is the data of one independent group, such as a site. A few long series would give too few terms, so theirs are
the predictive densities of one census, given those before.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modelspec.equations.observed_density import Terms
from modelspec.graph.algebra import fill, less, take, where
from modelspec.graph.nodes import CELLS, Axis, Constant, Integers, constant
from modelspec.likelihoods.forward.elimination import Elimination, SumStage
from modelspec.likelihoods.forward.factors import Factor
from modelspec.likelihoods.forward.log_sums import log_sum_exp, with_infinities
from modelspec.likelihoods.forward.structure import NONE, Structure

_ENOUGH_GROUPS = 20


def is_by_census(structure: Structure) -> bool:
    """Whether the terms are of one census each, and not of whole groups."""
    return not structure.network.effects and structure.groups.max() + 1 < _ENOUGH_GROUPS


def plain_terms(structure: Structure, observed: Sequence[Factor]) -> list[Terms]:
    """The terms of the data that depend on no discrete quantity. `observed` has a factor for each observation."""
    found = []
    for terms, factor in zip(structure.observed, observed):
        is_plain = factor.groups == NONE
        if not is_plain.any():
            continue
        part = factor.only(is_plain)
        picked: dict[Axis, Constant] = {}
        for axis in {*terms.picked, *factor.rows} - set(part.rows):
            positions = terms.positions(axis)
            assert positions is not None
            picked[axis] = constant(positions[is_plain].reshape([each.size for each in part.rows]), part.rows)
        weights = replace(factor, node=terms.weights).only(is_plain).node
        found.append(Terms(terms.name, with_infinities(fill(part.node, part.rows)), picked, weights))
    return found


def summed_terms(structure: Structure, unit_of_item: Integers, elimination: Elimination) -> list[Terms]:
    """The terms of the other data. `unit_of_item` gives the unit of each chained item."""
    if is_by_census(structure):
        return _by_census(structure, unit_of_item, elimination.stages[0])
    keys = [reach.per_row(structure.groups) for reach in structure.of_observed]
    found = []
    for result in elimination.results:
        has_data = np.isin(result.groups, np.concatenate(keys))
        if has_data.any():
            part = result.only(has_data)
            name, picked = _label(structure, keys, part.groups, part.rows[0])
            found.append(Terms(name, with_infinities(fill(part.node, part.rows)), picked))
    return found


def _by_census(structure: Structure, unit_of_item: Integers, stage: SumStage) -> list[Terms]:
    """Each is the rise in the log probability of a unit's data so far, from its last census with data to this one."""
    assert stage.chain
    time = structure.network.time
    keys = []
    for reach in structure.of_observed:
        units = reach.per_row(unit_of_item)
        keys.append(np.where(units == NONE, NONE, units * (time.size + 1) + reach.censuses))
    observed = np.setdiff1d(np.concatenate(keys), [NONE])
    if not len(observed):
        return []
    units, censuses = np.divmod(observed, time.size + 1)
    listed = Axis(CELLS + 6, "<rows>", len(observed))

    (carry,) = stage.chain.loop.carries
    of_unit = {stage.plan.listed: constant(units, [listed])}
    at_first = take(log_sum_exp(carry.initial, stage.plan.axis), of_unit)
    after_step = {time: constant(np.maximum(censuses - 1, 0), [listed]), **of_unit}
    later = take(log_sum_exp(carry.next, stage.plan.axis), after_step)
    so_far = fill(where(less(0, constant(censuses, [listed])), later, at_first), [listed])

    has_earlier = constant(np.diff(units, prepend=NONE) == 0, [listed])
    earlier = take(so_far, {listed: constant(np.maximum(np.arange(listed.size) - 1, 0), [listed])})
    name, picked = _label(structure, keys, observed, listed)
    return [Terms(name, with_infinities(so_far - where(has_earlier, earlier, 0)), picked)]


def _label(
    structure: Structure, keys: Sequence[Integers], wanted: Integers, listed: Axis
) -> tuple[str, dict[Axis, Constant]]:
    """A name for some terms, and their positions on each axis along which the data of one term do not vary.

    `keys` say which term each cell of each observation belongs to, and `wanted` lists the terms along `listed`.
    """
    order = np.argsort(wanted)
    members = [(terms, key, np.isin(key, wanted)) for terms, key in zip(structure.observed, keys)]
    members = [(terms, key, is_member) for terms, key, is_member in members if is_member.any()]
    picked = {}
    for axis in {axis for terms, _, _ in members for axis in (*terms.picked, *terms.node.axes)}:
        least = np.full(len(wanted), axis.size)
        greatest = np.full(len(wanted), NONE)
        for terms, key, is_member in members:
            if (positions := terms.positions(axis)) is not None:
                places = order[np.searchsorted(wanted[order], key[is_member])]
                np.minimum.at(least, places, positions[is_member])
                np.maximum.at(greatest, places, positions[is_member])
        if (least == greatest).all():
            picked[axis] = constant(least, [listed])
    return ", ".join(terms.name for terms, _, _ in members), picked
