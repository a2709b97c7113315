"""Where each observed value falls in its predictive distribution: the chances of less, of that value, and of more."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.formula.conditionals import Conditionals
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import ZERO, Rewrite
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import CELLS, PARTICLES, Array, Axes, Axis, Integers, Mask, Node, constant, variable
from modelspec.likelihoods.one_step import PredictedStates

_ONE_PARTICLE = Axis(PARTICLES, "<particles>", 1)
_IMPOSSIBLE = -1e4  # a log density that stands for minus infinity in running sums


@dataclass(frozen=True)
class Chances:
    """For each of some cells, the chances of a value `below` the observed one, `at` it, and `above` it; and of `zero`.

    Each array has a row for each cell, and a column for each particle. `at` and `zero` are 0 but for counts.
    """

    below: Array
    at: Array
    above: Array
    zero: Array
    is_zero: Mask
    log_density: Array

    def mixed(self, log_weights: Array) -> Chances:
        """The chances under a mixture of the particles, as one column. Particles with none get no weight."""
        is_defined = np.isfinite(self.below + self.above + self.zero)
        log_weights = np.where(is_defined, log_weights, -np.inf)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        parts = (self.below, self.at, self.above, self.zero)
        below, at, above, zero = ((weights * np.nan_to_num(part)).sum(axis=1, keepdims=True) for part in parts)
        return replace(self, below=below, at=at, above=above, zero=zero)


def chances_of(
    each: Conditionals, axes: Axes, chosen: Mask, known: Values, predicted: PredictedStates | None = None
) -> Chances:
    """The chances of the `chosen` cells, given what is `known`; with `predicted`, given each of its particles."""
    particle = predicted.particle if predicted else _ONE_PARTICLE
    states = predicted.values if predicted else {}
    stand_ins = {state: variable(f"<particles of {state.name}>", [*state.axes, particle]) for state in states}
    known = {**known, **{stand_ins[state]: values for state, values in states.items()}}
    with_particles = Rewrite(stand_ins)
    rows = Axis(CELLS, "<chosen>", int(chosen.sum()))

    def in_rows(node: Node) -> Node:
        if node.constant and not node.axes:
            return node
        node = with_particles(node)
        columns = [particle] if particle in node.axes else []
        return constant(evaluate_on(node, [*axes, *columns], known)[chosen], [rows, *columns])

    return _chances(each.distribution.map(in_rows), in_rows(each.values), (rows, particle))


def _chances(distribution: Univariate, x: Node, axes: Axes) -> Chances:
    def value(node: Node) -> Array:
        return evaluate_on(node, axes)

    log_density = value(distribution.log_density(x))
    is_upper, mass = map(value, distribution.base.tail((x - distribution.shift) / distribution.scale))
    at = np.exp(log_density) if distribution.discrete else np.zeros_like(mass)
    zero = np.exp(value(distribution.log_density(ZERO))) if distribution.discrete else at
    # The tail that is given keeps its digits, and the lower one includes the value itself.
    less = np.maximum(np.where(is_upper, 1 - mass, mass) - at, 0)
    more = np.where(is_upper, mass, 1 - mass)
    is_flipped = value(distribution.scale) < 0
    below = np.where(is_flipped, more, less)
    above = np.where(is_flipped, less, more)
    return Chances(below, at, above, zero, value(x)[:, 0] == 0, log_density)


def one_by_one(chances: Mapping[str, Chances], groups: Sequence[Integers]) -> dict[str, Chances]:
    """The chances of each cell given the cells before it in its group, whose densities weigh the particles.

    `groups` has, for each of `chances`, a number for each cell. Cells of one group share their hidden states.
    """
    group = np.concatenate(groups)
    order = np.argsort(group, kind="stable")
    log_densities = np.concatenate([each.log_density for each in chances.values()])[order]
    log_densities = np.clip(np.nan_to_num(log_densities, nan=_IMPOSSIBLE), _IMPOSSIBLE, -_IMPOSSIBLE)
    before = log_densities.cumsum(axis=0) - log_densities
    first_of_group = np.searchsorted(group[order], group[order])
    log_weights = (before - before[first_of_group])[np.argsort(order)]
    parts = np.split(log_weights, np.cumsum([len(each) for each in groups])[:-1])
    return {name: each.mixed(own) for (name, each), own in zip(chances.items(), parts)}
