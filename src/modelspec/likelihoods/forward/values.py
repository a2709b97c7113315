"""The values that each discrete quantity can take.

A count with no upper limit is given a bound. The first is a guess, from its mean and from the data; `summation` checks
it, and doubles it for as long as the values near it matter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

import numpy as np

from modelspec.equations.point import Point
from modelspec.formula.distributions import Distribution, Multinomial, Univariate
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Array, Node, cells, union
from modelspec.likelihoods.forward.enumeration import Enumeration, Slots
from modelspec.likelihoods.forward.network import Conditional, Discrete, Role
from modelspec.likelihoods.forward.refusals import MOST_VALUES, CannotSum, TooLarge, require_small

Bounds = Mapping[Discrete, int]
_DECIMALS = 9  # values that agree to these are the same


class PossibleValues:
    """`values` has a row for each possible value of a quantity's items, and `bounds` the bounds that were needed.

    A bound that is not given is guessed at `point`.
    """

    def __init__(self, slots: Slots, bounds: Bounds, point: Point) -> None:
        self._slots = slots
        self._point = point
        self._network = network = slots.structure.network
        self.bounds = dict(bounds)
        self.values: dict[Discrete, Array] = {}

        steps = [conditional for conditional in network.conditionals if conditional.role is Role.STEP]
        for conditional in network.conditionals:
            if conditional not in steps:
                self._extend(conditional)
        for _ in range(network.time.size):
            added = sum(self._extend(conditional) for conditional in steps)
            if not added:
                break

    def _extend(self, conditional: Conditional) -> int:
        """Adds what a conditional can give, from the values so far. Returns how many were new."""
        quantity, source = conditional.of, conditional.source
        enumeration = Enumeration(self._slots, self.values)
        if isinstance(source, Multinomial):
            totals = self._distinct(quantity, enumeration.rewrite(source.args[0]))
            found = np.vstack([_compositions(quantity, round(each), source.along.size) for each in totals])
        elif isinstance(source, Distribution):
            assert isinstance(source, Univariate)
            found = self._numbers(conditional, source.map(enumeration.rewrite))
        else:
            found = self._distinct(quantity, enumeration.rewrite(source), whole_vectors=True)

        before = self.values.get(quantity, found[:0])
        self.values[quantity] = np.unique(np.concatenate([before, found.round(_DECIMALS)]), axis=0)
        return len(self.values[quantity]) - len(before)

    def _distinct(self, quantity: Discrete, node: Node, whole_vectors: bool = False) -> Array:
        """The different values of a node that must not depend on the parameters."""
        if not node.constant:
            hint = "Let estimates enter only through its chances or its mean."
            raise CannotSum(f"the values that `{quantity.name}` can take depend on estimates", hint)
        vector = quantity.vector_axes if whole_vectors else ()
        outer = [axis for axis in node.axes if axis not in vector]
        require_small(cells(union(outer, vector)), f"`{quantity.name}`")
        rows = evaluate_on(node, [*outer, *vector]).reshape(cells(outer), -1)
        rows = np.unique(rows[np.isfinite(rows).all(axis=1)], axis=0)
        return rows if vector else rows[:, 0]

    def _numbers(self, conditional: Conditional, distribution: Univariate) -> Array:
        """Every shift + scale * k, for the whole numbers k that the distribution's family can give."""
        quantity = conditional.of
        lo, hi = distribution.base_support()
        least = math.ceil(self._distinct(quantity, lo).min()) if lo and lo.constant else 0
        if hi and hi.constant:
            greatest = math.floor(self._distinct(quantity, hi).max())
        else:
            if quantity not in self.bounds:
                self.bounds[quantity] = least + self._first_bound(conditional, distribution)
            greatest = self.bounds[quantity]

        shifts = self._distinct(quantity, distribution.shift)
        scales = self._distinct(quantity, distribution.scale)
        _require_listable(quantity, (greatest - least + 1) * len(shifts) * len(scales))
        return np.add.outer(shifts, np.outer(scales, np.arange(least, greatest + 1))).ravel()

    def _first_bound(self, conditional: Conditional, distribution: Univariate) -> int:
        """Well above both the count's mean and any datum that is a sample of it."""
        if conditional.role is Role.STEP:
            means = self.values[conditional.of]
        else:
            means = evaluate(distribution.family.mean(*distribution.args), self._point)
        typical = max(np.max(means, where=np.isfinite(means), initial=0.0), self._largest_sample(conditional.of))
        return math.ceil(1.5 * (typical + 6 * math.sqrt(typical)) + 15)

    def _largest_sample(self, quantity: Discrete) -> float:
        """The largest datum that may be a sample of `quantity`: its distribution has a hidden upper limit."""
        structure = self._slots.structure
        observations = [each for each in self._network.model.observations if each.counted.any()]
        groups = structure.groups[structure.items[quantity]]
        largest = 0.0
        for observation, reach in zip(observations, structure.of_observed):
            distribution = observation.distribution
            hi = distribution.base_support()[1] if isinstance(distribution, Univariate) else None
            if hi and not hi.constant and np.isin(structure.groups[reach.items], groups).any():
                largest = max(largest, evaluate_on(observation.observed, observation.axes)[observation.counted].max())
        return largest


def _require_listable(quantity: Discrete, count: int) -> None:
    if count > MOST_VALUES:
        raise TooLarge(f"`{quantity.name}` has more than {MOST_VALUES:,} possible values")


def _compositions(quantity: Discrete, total: int, parts: int) -> Array:
    """Every way of sharing `total` among so many `parts`, as rows."""
    places = total + parts - 1  # each holds an individual, or a divider between two parts
    _require_listable(quantity, math.comb(places, parts - 1))
    dividers = np.array([(-1, *each, places) for each in itertools.combinations(range(places), parts - 1)])
    return np.diff(dividers, axis=1) - 1.0
