"""The log density of the observations, given the states. Only the cells that count are computed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from modelspec.equations.recapture.distribution import Recapture
from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Multivariate, MultivariateNormal, Univariate
from modelspec.graph.algebra import ONE, add_up, fill, spread, take, total, where, without_names
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import CELLS, Axis, Constant, Integers, Node, cells, constant, shape
from modelspec.graph.structure import gather
from modelspec.model.parts import Model, Observation

_LONG = 16  # cells in a row that is worth computing whole


@dataclass(frozen=True)
class Terms:
    """Log densities, one in each cell of `node`, of what is called `name`.

    `picked` gives each cell's position on any of the model's axes that `node` does not lie on. Where there are
    `weights`, `node` has been multiplied by them: each cell stands for that many equal terms.
    """

    name: str
    node: Node
    picked: Mapping[Axis, Constant] = field(default_factory=dict)
    weights: Node = ONE
    quick_totals: Mapping[Node, Node] = field(default_factory=dict)  # for `node`, any shorter way to its sum

    def positions(self, axis: Axis) -> Integers | None:
        """Where each term lies on `axis`; None if the terms are not told apart by it."""
        axes = self.node.axes
        if axis in self.picked:
            return evaluate_on(self.picked[axis], axes).astype(np.int64).ravel()
        if axis in axes:
            return np.broadcast_to(spread(np.arange(axis.size), (axis,), axes), shape(axes)).ravel()
        return None

    def labels(self, model: Model) -> list[str]:
        """Each term in words, such as `counts.pairs at year 2004`."""
        positions = {axis: self.positions(axis) for axis in sorted({*self.picked, *self.node.axes})}
        known = {axis: each.tolist() for axis, each in positions.items() if each is not None}
        places = ({axis: each[i] for axis, each in known.items()} for i in range(cells(self.node.axes)))
        return [self.name + model.at(place) for place in places]


def _safe(observation: Observation) -> Constant:
    """The observed values, with 1 in the cells that do not count, so that every density is finite."""
    return constant(
        np.where(observation.counted, evaluate_on(observation.observed, observation.axes), 1),
        observation.axes,
    )


def observed_terms(observations: Iterable[Observation], seen: Bind) -> list[Terms]:
    """For each observation, the log densities of the cells that count."""
    return [_terms(observation, seen) for observation in observations if observation.counted.any()]


def _terms(observation: Observation, seen: Bind) -> Terms:
    """The log densities of one observation, with the cells that count gathered along one axis."""
    distribution = observation.distribution
    counted = observation.counted
    axes = observation.axes
    if isinstance(distribution, Recapture):
        animal = distribution.coding.animal
        by_row = evaluate_on(_weights(observation), [animal])
        each, first_rows, animals, of_all = distribution.pooled_terms(counted, by_row, seen)
        return Terms(observation.name, animals * each, {animal: first_rows}, animals, {animals * each: of_all})
    # A vector is observed whole; and so is a long row with no gaps, which is quicker than cell by cell.
    whole = [distribution.along] if isinstance(distribution, Multivariate) else []
    if not whole and len(axes) > 1 and axes[-1].size >= _LONG and (counted.any(axis=-1) == counted.all(axis=-1)).all():
        whole = [axes[-1]]
    counted = np.asarray(counted.any(axis=tuple(map(axes.index, whole))))
    rows = Axis(CELLS + 5, "<observed>", int(counted.sum()))
    outer = [axis for axis in axes if axis not in whole]
    positions = {axis: constant(p, [rows]) for axis, p in zip(outer, np.nonzero(counted) if outer else ())}
    distribution = distribution.map(lambda node: gather(seen(node), positions))
    y = take(_safe(observation), positions)
    if isinstance(distribution, MultivariateNormal):
        present = take(constant(observation.counted, axes), positions)
        node = total(distribution.log_terms(y, present), whole)
    elif isinstance(distribution, Univariate):
        node = fill(distribution.log_density(y), y.axes)
    else:
        node = distribution.log_density(y)
    weights = take(_weights(observation), positions)
    return Terms(observation.name, weights * node, positions, weights)


def _weights(observation: Observation) -> Node:
    """How many times each cell counts; or each vector, if the distribution is of one."""
    if observation.weights is None:
        return ONE
    if not isinstance(observation.distribution, Multivariate):
        return constant(observation.weights, observation.axes)
    along = observation.distribution.along
    by_vector = np.where(observation.counted, observation.weights, 0).max(axis=observation.axes.index(along))
    return constant(by_vector, [axis for axis in observation.axes if axis != along])


def masked_density(observation: Observation, seen: Bind) -> Node:
    """The log density of every cell, times its weight, with 0 for those that do not count."""
    distribution = observation.distribution.map(seen)
    counted = constant(observation.counted, observation.axes)
    if isinstance(distribution, Recapture):
        return _weights(observation) * distribution.log_terms(observation.counted)
    if isinstance(distribution, MultivariateNormal):
        return _weights(observation) * distribution.log_terms(_safe(observation), counted)
    if isinstance(distribution, Multivariate):
        counted = take(counted, {distribution.along: 0})  # type: ignore[assignment]
    return where(counted, _weights(observation) * distribution.log_density(_safe(observation)), 0)


def summed(terms: Iterable[Terms]) -> Node:
    return add_up(each.quick_totals.get(each.node) or total(each.node, each.node.axes) for each in terms)


class LoglikAlong:
    """The log density of a model's data, in NumPy, given its parameters and the states that each census sees."""

    def __init__(self, model: Model) -> None:
        self._densities = [masked_density(observation, without_names()) for observation in model.observations]

    def __call__(self, known: Values) -> float:
        return float(sum(evaluate(each, known).sum() for each in self._densities))


def fingerprint(model: Model) -> str:
    """The same for two models exactly when they give a density to the same numbers, with the same weights."""
    values = [evaluate_on(o.observed, o.axes)[o.counted] for o in model.observations]
    rounded = np.concatenate([[], *values]).astype(np.float32) + np.float32(0)
    content = np.sort(rounded).tobytes()
    if any(o.weights is not None for o in model.observations):
        weights = np.concatenate([evaluate_on(_weights(o), o.axes)[o.counted] for o in model.observations])
        content += weights[np.lexsort((weights, rounded))].astype(np.float32).tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
