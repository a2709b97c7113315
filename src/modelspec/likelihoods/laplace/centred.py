"""The joint log density of the data and all that is hidden, with the states themselves as its variables.

Written in terms of its noise, each state depends on all the noise before it, and the Hessian is dense. Written in terms
of the states, each term links only two steps, so the Hessian is banded, with a border for effects that they share.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modelspec.equations.observed_density import observed_terms
from modelspec.equations.point import Point
from modelspec.graph.algebra import ZERO, Rewrite, fill
from modelspec.graph.jacobians import NO_COLUMN
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import (
    Carry,
    Integers,
    Loop,
    Mask,
    Node,
    Routine,
    Variable,
    dependents,
    in_order,
    shape,
    variables_in,
)
from modelspec.graph.unrolling import unrolled
from modelspec.likelihoods.coordinates import Coordinates
from modelspec.likelihoods.laplace.kalman_steps import filtered_terms, needs_filter
from modelspec.likelihoods.laplace.recurrences import Recentring, recentred
from modelspec.likelihoods.laplace.states import CentredStates
from modelspec.model.parts import Model

if TYPE_CHECKING:
    from modelspec.likelihoods.forward.summation import Summation


class CentredDensity:
    """The cells of `terms` add up to the joint log density: first the `unobserved` ones, then the `observed`.

    `columns` numbers the hidden cells of each variable. `states` is None if they are integrated out beforehand: by a
    Kalman filter, or by the `summation` of discrete quantities.
    """

    def __init__(self, model: Model, point: Point, summation: Summation | None = None) -> None:
        self.model = model
        self.coordinates = coordinates = Coordinates(model)
        self.effects = {u: each for u, each in zip(coordinates.unknowns, coordinates.blocks) if u.random_effect}
        priors = {each.free: fill(each.log_prior, each.free.axes) for each in self.effects.values()}
        hidden: dict[Variable, Mask] = {each: np.ones(shape(each.axes), dtype=bool) for each in priors}

        self.states = None if summation or needs_filter(model) else CentredStates(model, coordinates.bind, point)
        if self.states:
            hidden |= {each.coordinates: each.hidden for each in self.states.hidden}
            of_states = [term for term in self.states.terms if term is not ZERO]
            observed = observed_terms(model.observations, self.states.seen)
            loops: Sequence[Loop] = self.states.loops
        elif summation:
            of_states = []
            summed = summation.graph(coordinates.bind)
            observed, loops = list(summed.terms), summed.loops
        else:
            of_states = []
            observed, loops = filtered_terms(model, coordinates.bind)
        self.columns = _numbered(hidden)
        self.size = sum(int(mask.sum()) for mask in hidden.values())
        self._varying = [node for node in depending_on(hidden, [], loops) if isinstance(node, Variable)]

        in_loops = [node for loop in loops for carry in loop.carries for node in (carry.initial, carry.next)]
        changes = self._recentrings([*priors.values(), *of_states, *(each.node for each in observed), *in_loops])
        self.recentred = Rewrite({old: new for each in changes.values() for old, new in each.replacements.items()})
        self.loops = tuple(_rewritten(loop, self) for loop in loops)
        self.observed = [replace(each, node=self.differentiable(each.node)) for each in observed]
        self.unobserved = [
            self.differentiable(prior) + (changes[effect].log_jacobian if effect in changes else ZERO)
            for effect, prior in priors.items()
        ]
        self.unobserved += map(self.differentiable, of_states)
        self.terms = [*self.unobserved, *(each.node for each in self.observed)]

    def _recentrings(self, roots: Sequence[Node]) -> dict[Variable, Recentring]:
        """For each effect that is the innovation of a series, the change to that series' values."""
        effects = [each.free for each in self.effects.values()]
        changes: dict[Variable, Recentring] = {}
        for routine in (node for node in in_order(roots) if isinstance(node, Routine)):
            inputs = [each for each in variables_in(routine) if each in self._varying]
            is_of_one_effect = len(inputs) == 1 and inputs[0] in effects and inputs[0] not in changes
            if is_of_one_effect and (change := recentred(routine, inputs[0], self._varying)):
                changes[inputs[0]] = change
        return changes

    def differentiable(self, root: Node) -> Node:
        """A graph of the coordinates and the states, in terms of the hidden variables and with no routine of them."""
        root = self.recentred(root)
        active = dependents([root], self._varying)

        def without_routine(node: Node, args: list[Node]) -> Node | None:
            return unrolled(node, args, active) if isinstance(node, Routine) and node in active else None

        return Rewrite(rule=without_routine)(root)

    def describe(self, column: int) -> str:
        """The hidden quantity in a column, in words."""
        holder = next(each for each, numbers in self.columns.items() if (numbers == column).any())
        cell = np.argwhere(self.columns[holder] == column)[0]
        for unknown, block in self.effects.items():
            if block.free is holder:
                number = int(np.ravel_multi_index(cell, shape(holder.axes))) if holder.axes else 0
                return f"the random effect `{unknown.names[number]}`"
        assert self.states
        state = next(each.state for each in self.states.hidden if each.coordinates is holder)
        step = max(int(cell[0]) - (self.model.clock.census == "end"), 0)
        place = dict(zip(state.variable.axes, [step, *map(int, cell[1:])]))
        return f"the state `{state.name}`{self.model.at(place)}"


def _numbered(hidden: dict[Variable, Mask]) -> dict[Variable, Integers]:
    columns, count = {}, 0
    for each, mask in hidden.items():
        columns[each] = np.where(mask, count + np.cumsum(mask).reshape(mask.shape) - 1, NO_COLUMN)
        count += int(mask.sum())
    return columns


def _rewritten(loop: Loop, joint: CentredDensity) -> Loop:
    carries = [Carry(c.variable, joint.differentiable(c.initial), joint.differentiable(c.next)) for c in loop.carries]
    return replace(loop, carries=tuple(carries))
