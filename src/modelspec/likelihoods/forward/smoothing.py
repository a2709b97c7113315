"""What was summed out, as a fit reports it: smoothed probabilities, and draws of the effects and the states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from modelspec.equations.point import Point
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.loops import depending_on, run_loop
from modelspec.graph.nodes import Array, Integers, Variable, shape, union
from modelspec.graph.structure import is_linear
from modelspec.likelihoods.forward.network import Discrete
from modelspec.likelihoods.forward.structure import NONE
from modelspec.likelihoods.forward.summation import Summation
from modelspec.likelihoods.protocol import EffectSmoother
from modelspec.likelihoods.simulator import Paths

_DRAWS_FOR_A_MEAN = 500
_CHECKED_POINTS = 20
_TAILS = (0.025, 0.975)

# For each quantity, an array with a row for each census, or one row; then the axes of its variable, without time.
ByQuantity = Mapping[Discrete, Array]


class DiscreteSmoother(EffectSmoother):
    """Discrete effects and states given the data. The mean of one that is 0 or 1 is its smoothed probability."""

    def __init__(self, summation: Summation) -> None:
        self._summation = summation
        self._network = network = summation.network
        parameters = {unknown.variable for unknown in network.model.unknowns}
        self._parameters = [effect for effect in network.effects if effect.variable in parameters]

    def _raise_bounds(self, points: Sequence[Point]) -> None:
        """Raises the bounds on counts until they hold at some of `points`, also in the cells that have no data.

        A bound that cannot be raised stays as it is: the fit has reported that as a problem.
        """
        for point in points[:: max(len(points) // _CHECKED_POINTS, 1)]:
            self._summation = self._summation.widened_for(point, everywhere=True)

    def _laid_out(self, quantity: Discrete, by_item: Array) -> Array:
        """An array with a cell for each item, and then one for each part of a vector, put on the quantity's axes."""
        own = [*quantity.axes, *quantity.vector_axes]
        order = [1 + own.index(axis) for axis in union(own)]
        return by_item.reshape(len(by_item), *shape(own)).transpose(0, *order)

    def _probabilities(self, points: Sequence[Point]) -> dict[Discrete, Array]:
        """Averaged over the `points` at which the data are possible; NaN if there are none."""
        self._raise_bounds(points)
        given_data = self._summation.given_data
        totals = {
            each: np.zeros((self._network.time.size + 1 if each.chained else 1, each.items, len(values)))
            for each, values in given_data.values.items()
        }
        count = 0
        for found in filter(None, map(given_data.probabilities, points)):
            count += 1
            for quantity, probabilities in found.items():
                totals[quantity] += probabilities
        return {quantity: each / (count or np.nan) for quantity, each in totals.items()}

    def _means(self, point: Point) -> ByQuantity:
        probabilities = self._probabilities([point])
        values = self._summation.given_data.values
        return {each: self._laid_out(each, probabilities[each] @ values[each]) for each in values}

    def _summaries(self, points: Sequence[Point]) -> dict[Discrete, list[Array]]:
        """The mean, the sd and the 95% interval of each quantity, over an equal mixture of `points`."""
        summaries = {}
        for quantity, probabilities in self._probabilities(points).items():
            values = self._summation.given_data.values[quantity]
            parts = [_summary(part, probabilities) for part in values.reshape(len(values), -1).T]
            summaries[quantity] = [self._laid_out(quantity, np.stack(column, axis=-1)) for column in zip(*parts)]
        return summaries

    def _draw(
        self, point: Point, random: np.random.Generator, known: Mapping[Discrete, Integers] | None = None
    ) -> ByQuantity:
        given_data = self._summation.given_data
        choices = given_data.draw(point, random, known)
        return {each: self._laid_out(each, given_data.values[each][choices[each]]) for each in choices}

    def _of_parameters(self, found: ByQuantity) -> Array:
        """The cells of the discrete parameters, end to end."""
        return np.concatenate([[], *(found[effect].ravel() for effect in self._parameters)])

    def effect_means(self, point: Point) -> Array:
        return self._of_parameters(self._means(point))

    def effect_summaries(self, points: Sequence[Point]) -> list[Array]:
        summaries = self._summaries(points)
        return [self._of_parameters({each: columns[i] for each, columns in summaries.items()}) for i in range(4)]

    def effect_draw(self, point: Point, random: np.random.Generator) -> Array:
        return self._of_parameters(self._draw(point, random))

    def summaries(self, points: Sequence[Point]) -> Mapping[str, list[Array]]:
        if not self._network.chained:
            return {}
        seen = slice(1, None) if self._network.model.clock.census == "end" else slice(-1)
        found = self._summaries(points)
        return {state.name: [column[seen] for column in found[state]] for state in self._network.chained}

    def mean_path(self, point: Point) -> Paths:
        means = self._means(point)
        paths = self._paths(point, means)
        if not self._follows_linearly:
            random = np.random.default_rng(0)
            draws = [self._paths(point, self._draw(point, random)) for _ in range(_DRAWS_FOR_A_MEAN)]
            for state in self._network.unchained:
                paths[state.name] = np.mean([draw[state.name] for draw in draws], axis=0)
        return paths

    @property
    def _follows_linearly(self) -> bool:
        """Whether the mean of each state that is not chained is its value at the mean of the effects."""
        network = self._network
        effects = [effect.variable for effect in network.effects]
        ends = [node for loop in network.loops for carry in loop.carries for node in (carry.initial, carry.next)]
        moving = depending_on(effects, [], network.loops)
        return is_linear(ends, [node for node in moving if isinstance(node, Variable)])

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """The states are drawn given the discrete parameters of `point` too, so that the two belong together."""
        held = {effect: point[effect.variable][None] for effect in self._parameters}
        if len(held) == len(self._network.quantities):
            return self._paths(point, held)
        self._raise_bounds([point])
        known = {effect: self._numbers_of(effect, point[effect.variable]) for effect in held}
        return self._paths(point, {**self._draw(point, random, known), **held})

    def _numbers_of(self, effect: Discrete, given: Array) -> Integers:
        """The number of each item's value among the possible ones; `NONE` if it is not among them."""
        values = self._summation.given_data.values[effect]
        agrees = np.isclose(given.reshape(effect.items, 1, -1), values.reshape(len(values), -1))
        matches = np.asarray(agrees.all(axis=2))
        return np.where(matches.any(axis=1), matches.argmax(axis=1), NONE)

    def _paths(self, point: Point, found: ByQuantity) -> dict[str, Array]:
        """The chained states as they were `found`, and the others as they follow from the effects."""
        network = self._network
        known = {**point, **{effect.variable: found[effect][0] for effect in network.effects}}
        for loop in network.loops:
            known |= run_loop(loop, known)
        paths = {state.name: found[state] for state in network.chained}
        for state in network.unchained:
            later = evaluate_on(network.path.leaving[state.name], state.variable.axes, known)
            paths[state.name] = np.concatenate([known[state.variable][:1], later])
        return paths


def _summary(values: Array, probabilities: Array) -> list[Array]:
    """The mean, the sd and the 95% interval of `values`, whose `probabilities` lie along the last dimension."""
    mean = probabilities @ values
    sd = np.sqrt((probabilities * (values - mean[..., None]) ** 2).sum(axis=-1))
    order = np.argsort(values)
    cumulative = probabilities[..., order].cumsum(axis=-1)
    return [mean, sd, *(values[order][(cumulative >= tail).argmax(axis=-1)] for tail in _TAILS)]
