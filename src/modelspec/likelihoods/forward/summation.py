"""The whole sum over a model's discrete quantities, with the bounds on its counts found and checked."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

from modelspec.equations.point import Point, starting_point
from modelspec.equations.trajectory import Bind
from modelspec.graph.nodes import Carry, Loop, cells
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.forward.elimination import Crossed, Elimination
from modelspec.likelihoods.forward.enumeration import Enumeration, Slots
from modelspec.likelihoods.forward.factors import conditional_factor, observed_factors
from modelspec.likelihoods.forward.given_data import GivenData
from modelspec.likelihoods.forward.network import Discrete, Network
from modelspec.likelihoods.forward.refusals import BoundReached, TooLarge, require_small
from modelspec.likelihoods.forward.structure import NONE, Structure
from modelspec.likelihoods.forward.terms import is_by_census, plain_terms, summed_terms
from modelspec.likelihoods.forward.values import Bounds, PossibleValues
from modelspec.likelihoods.forward.weights import refuse_weights_of_groups

# A bound holds if, given the data, the top quarter of the values below it has next to no probability. That beyond it is
# then far smaller still, and it is what the log-likelihood lacks.
_TOP_SHARE = 0.25
_NEGLIGIBLE = 1e-8
_HARMLESS = 1e-4  # this much is let pass if the bound cannot be raised
_MOST_GROWTH = 32  # of a bound, from its value at the start; an estimate that needs more is running away
_TRIES_IF_IMPOSSIBLE = 4
_MOST_TERMS_OF_STATES = 10_000_000  # past this, a model whose discrete quantities are all states is left to the filters


class Summation:
    """The sum with given `bounds` on its counts. Any that is not given is guessed. None may pass its `ceilings`."""

    def __init__(self, slots: Slots, bounds: Bounds, ceilings: Bounds | None = None) -> None:
        self.structure = structure = slots.structure
        self.network = network = structure.network
        self.is_by_census = is_by_census(structure)
        self.ceilings = ceilings
        possible = PossibleValues(slots, bounds, starting_point(network.model))
        self.bounds = possible.bounds
        self.enumeration = Enumeration(slots, possible.values)

        observed = observed_factors(self.enumeration)
        self._of_data = [each.only(each.groups != NONE) for each in observed if each.owners]
        elimination = self._eliminate(for_smoothing=False)
        terms = [*plain_terms(structure, observed), *summed_terms(structure, slots.unit_of_item, elimination)]
        self._graph = LikelihoodGraph.of(terms, elimination.loops)

        carried = [cells(carry.variable.axes) for loop in self._graph.loops for carry in loop.carries]
        self.largest_table = max([*carried, *(stage.plan.terms for stage in elimination.stages)])
        require_small(self.largest_table, self.enumeration.names)

    def _eliminate(self, for_smoothing: bool) -> Elimination:
        conditionals = self.network.conditionals
        priors = [conditional_factor(self.enumeration, each, only_informed=not for_smoothing) for each in conditionals]
        return Elimination(self.enumeration, [*self._of_data, *priors], tilted=for_smoothing)

    def graph(self, bind: Bind) -> LikelihoodGraph:
        """The log-likelihood, given the continuous parameters and random effects."""
        terms = [replace(each, node=bind(each.node)) for each in self._graph.terms]
        return LikelihoodGraph.of(terms, [_bound_loop(loop, bind) for loop in self._graph.loops])

    @cached_property
    def given_data(self) -> GivenData:
        return GivenData(self.enumeration, self._eliminate(for_smoothing=True))

    def widened_for(self, point: Point, everywhere: bool = False) -> Summation:
        """This sum; or, if its bounds matter at `point`, one with them raised until they do not, or can go no higher.

        A count on which no datum depends is left out of the likelihood, and is checked only if asked `everywhere`.
        """
        crowded = self._crowded(point, everywhere, _NEGLIGIBLE)
        wider = self._doubled(crowded) if crowded else None
        return wider.widened_for(point, everywhere) if wider else self

    def enough_for(self, point: Point) -> Summation:
        """The same as `widened_for`, but it raises `BoundReached` if the bounds still matter."""
        widened = self.widened_for(point)
        if crowded := widened._crowded(point, False, _HARMLESS):
            names = list(dict.fromkeys(count.name for count in crowded))
            raise BoundReached(names, max(widened.bounds[count] for count in crowded))
        return widened

    def _crowded(self, point: Point, everywhere: bool, tolerance: float) -> list[Discrete]:
        """The counts whose highest values have more probability than `tolerance`, over all their cells."""
        if not self.bounds or (probabilities := self.given_data.probabilities(point)) is None:
            return []
        crowded = []
        for count in self.bounds:
            top = math.ceil(_TOP_SHARE * len(self.enumeration.values[count]))
            near_bound = probabilities[count][..., -top:].sum(axis=-1)
            if near_bound.sum(where=everywhere | self.structure.informed_items(count)) > tolerance:
                crowded.append(count)
        return crowded

    def _doubled(self, counts: Collection[Discrete]) -> Summation | None:
        """The sum with twice the bounds on `counts`; None if that is too large."""
        bounds = {count: 2 * bound if count in counts else bound for count, bound in self.bounds.items()}
        if self.ceilings and any(bounds[count] > self.ceilings[count] for count in counts):
            return None
        try:
            return Summation(self.enumeration.slots, bounds, self.ceilings)
        except TooLarge:
            return None

    def possible_at(self, point: Point) -> Summation:
        """This sum; or, if it makes the data impossible and one with higher bounds does not, that one."""
        wider: Summation | None = self
        for _ in range(_TRIES_IF_IMPOSSIBLE if self.bounds else 0):
            if wider is None or wider.given_data.probabilities(point) is not None:
                return wider or self
            wider = wider._doubled(self.bounds)
        return self


def _bound_loop(loop: Loop, bind: Bind) -> Loop:
    return replace(loop, carries=tuple(Carry(c.variable, bind(c.initial), bind(c.next)) for c in loop.carries))


def summation_of(network: Network) -> Summation:
    """The sum whose bounds hold at the model's starting values. Raises `CannotSum` if there is none."""
    structure = Structure(network)
    refuse_weights_of_groups(structure)
    summation = _first_summation(structure)
    if summation.largest_table > _MOST_TERMS_OF_STATES and not network.model.discrete_effects:
        raise TooLarge(f"{summation.enumeration.names} can take too many values for the sum to be quick")
    start = starting_point(network.model)
    try:
        summation = summation.possible_at(start).enough_for(start)
    except BoundReached as reached:
        raise TooLarge(reached.cause) from None
    summation.ceilings = {count: _MOST_GROWTH * bound for count, bound in summation.bounds.items()}
    return summation


def _first_summation(structure: Structure) -> Summation:
    """Where effects are crossed, as sites are with visits, those with the fewest items get an axis for each item."""
    effects = sorted(structure.network.effects, key=lambda effect: effect.items)
    for count in range(len(effects)):
        try:
            return Summation(Slots(structure, effects[:count]), {})
        except Crossed:
            continue
    return Summation(Slots(structure, effects), {})
