"""The states given all the data, from the moment filter's Gaussians.

At each step the filter holds the joint moments of the states x that enter and z that leave, given the data so far.
Later data reach x only through z, so x is regressed on z, from the last step back to the first (Rauch, Tung & Striebel
1965). That gives the means and covariances, and joint draws. A draw is then bent, cell by cell, into the range of its
state, keeping its mean and variance: a floor is respected, and a count is whole.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.compiler.program import Program
from modelspec.equations.point import Point
from modelspec.graph.algebra import ZERO, identity, without_names
from modelspec.graph.evaluate import arrange, evaluate_on
from modelspec.graph.nodes import Array, Axes, Axis, Node, cells, depends_on, shape
from modelspec.graph.operations import OPERATIONS
from modelspec.likelihoods.moments.covariances import MatrixLoadings
from modelspec.likelihoods.moments.filter import MomentFilter
from modelspec.likelihoods.moments.scales import is_count
from modelspec.likelihoods.protocol import Marginal, Smoother
from modelspec.likelihoods.simulator import Paths
from modelspec.model.parts import Model, State

_JITTER = 1e-10  # on the scale of correlations; it lets a covariance be singular


@dataclass(frozen=True)
class _Regression:
    """For each step: x is `offset` + `gain` z, plus an error of this `covariance`. Then the moments of the last z."""

    offset: Array
    gain: Array
    covariance: Array
    last_mean: Array
    last_covariance: Array


def _times(matrix: Array, vector: Array) -> Array:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _whole(own: Array, loadings: Array, shared: Array) -> Array:
    return np.asarray(loadings @ shared @ loadings.mT + own[..., None] * np.eye(own.shape[-1]))


def _sds(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def _correlations(covariance: Array) -> tuple[Array, Array]:
    sd = np.maximum(_sds(covariance), 1e-30)
    return covariance / sd[..., None] / sd[..., None, :] + _JITTER * np.eye(sd.shape[-1]), sd


def _root(covariance: Array) -> Array:
    correlations, sd = _correlations(covariance)
    try:
        return np.asarray(sd[..., None] * np.linalg.cholesky(correlations))
    except np.linalg.LinAlgError:  # rounding has left it a little short of a covariance
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


class MomentSmoother(Smoother):
    """The moment filter's states given all the data. Arrays here lie on time, the populations apart, and the cells."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._filter = MomentFilter(model, without_names(), whole_path=True)

    @cached_property
    def _nodes(self) -> dict[str, list[tuple[Node, Axes]]]:
        """What is read of each step, in groups, each with its axes within one population."""
        graph = self._filter
        propagation = graph.propagation
        predicted = graph.prediction.cells
        update = graph.later.update
        cell = propagation.axis
        factor = predicted.loadings.factors.axis
        # With as many factors as cells, the two share an axis, and the columns are on its twin.
        thin = (cell, factor.twin if factor == cell else factor)
        square = (factor, factor.twin)
        loadings = predicted.loadings.matrix if isinstance(predicted.loadings, MatrixLoadings) else identity(cell)

        def belief(nodes: list[Node]) -> list[tuple[Node, Axes]]:
            return list(zip([nodes[0], *propagation.covariance(nodes)], [(cell,), (cell,), thin, square]))

        return {
            "entering": belief(list(graph.entering)),
            "leaving": belief(list(graph.later.belief)),
            "step": [(graph.prediction.reach, thin), (loadings, thin), (predicted.shared, square)],
            "sites": [(update.precision, (cell,)), (update.pull, (cell,))],
            "weighed": [
                *((node, (cell,)) for node in (update.mean, update.own, update.slopes)),
                (update.shared, square),
            ],
        }

    @cached_property
    def _program(self) -> Program:
        outputs = [node for group in self._nodes.values() for node, _ in group]
        return Program(outputs, [unknown.variable for unknown in self.model.unknowns], self._filter.loops)

    @cached_property
    def _run(self) -> Callable[[], None]:
        return self._program.runner()

    def _read(self, group: str) -> list[Array]:
        leading: list[Axis] = [self._filter.time, *self._filter.apart]
        return [arrange(self._program.value(node), node.axes, [*leading, *core]) for node, core in self._nodes[group]]

    def _regression(self, point: Point) -> _Regression:
        for unknown, values in point.items():
            self._program.value(unknown)[...] = values
        self._run()
        mean, *parts = self._read("entering")
        reach, loadings, shared = self._read("step")
        precision, pull = self._read("sites")
        later_mean, own, slopes, later_shared = self._read("weighed")
        covariance = _whole(*parts)
        later_loadings = slopes[..., None] * loadings

        # The states that enter learn of the sites through the factors.
        added = loadings.mT @ (precision[..., None] * loadings)
        with_factors = covariance @ reach
        kept = with_factors @ np.linalg.inv(np.eye(added.shape[-1]) + added @ shared)
        mean = mean + _times(kept, _times(loadings.mT, pull))
        covariance = covariance - kept @ added @ with_factors.mT

        correlations, sd = _correlations(_whole(own, later_loadings, later_shared))
        solved = np.linalg.solve(correlations, later_loadings / sd[..., None]) / sd[..., None]
        gain = kept @ solved.mT
        covariance = covariance - kept @ (solved.mT @ later_loadings) @ kept.mT
        last_mean, *last = (each[-1] for each in self._read("leaving"))
        return _Regression(mean - _times(gain, later_mean), gain, covariance, last_mean, _whole(*last))

    def _moments(self, regression: _Regression) -> tuple[Array, Array]:
        """The paths of the cells' means and sds."""
        means = [regression.last_mean]
        covariance = regression.last_covariance
        sds = [_sds(covariance)]
        for offset, gain, error in zip(regression.offset[::-1], regression.gain[::-1], regression.covariance[::-1]):
            covariance = error + gain @ covariance @ gain.mT
            means.append(offset + _times(gain, means[-1]))
            sds.append(_sds(covariance))
        return np.array(means[::-1]), np.array(sds[::-1])

    def _by_state(self, values: Array) -> dict[State, Array]:
        apart = self._filter.apart
        found = {}
        start = 0
        for state in self.model.states:
            own = [axis for axis in state.axes if axis not in apart]
            part = values[..., start : start + cells(own)].reshape(len(values), *shape([*apart, *own]))
            found[state] = part.transpose(0, *(1 + [*apart, *own].index(axis) for axis in state.axes))
            start += cells(own)
        return found

    def moments(self, point: Point) -> Mapping[str, tuple[Array, Array, bool]]:
        """For each state: the path of its means, that of its sds, and whether those are of its log."""
        means, sds = map(self._by_state, self._moments(self._regression(point)))
        return {state.name: (means[state], sds[state], self._filter.scales.on_log(state)) for state in means}

    def mean_path(self, point: Point) -> Paths:
        """The smoothed means; of a state that is carried as its log, the medians."""
        found = self.moments(point)
        return {name: np.exp(mean) if on_log else mean for name, (mean, _, on_log) in found.items()}

    def marginals(self, point: Point) -> Mapping[str, Marginal] | None:
        """None if a state is bounded below on the scale that it is carried on, which no normal respects."""
        scales = self._filter.scales
        if any(s.floor or (scales.is_positive(s.variable) and not scales.on_log(s)) for s in self.model.visible_states):
            return None
        seen = slice(1, None) if self.model.clock.census == "end" else slice(-1)
        found = self.moments(point)
        return {name: Marginal(mean[seen], sd[seen], on_log) for name, (mean, sd, on_log) in found.items()}

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """One joint draw of all the states."""
        regression = self._regression(point)
        roots = _root(np.concatenate([regression.covariance, regression.last_covariance[None]]))
        draws = _times(roots, random.standard_normal(roots.shape[:-1]))
        draws[-1] += regression.last_mean
        for t in reversed(range(len(regression.gain))):
            draws[t] += regression.offset[t] + _times(regression.gain[t], draws[t + 1])
        drawn, means, sds = map(self._by_state, [draws, *self._moments(regression)])
        return {state.name: self._in_range(state, drawn[state], means[state], sds[state], point) for state in drawn}

    def _in_range(self, state: State, drawn: Array, mean: Array, sd: Array, point: Point) -> Array:
        """Gaussian draws of one state, bent into its range."""
        scales = self._filter.scales
        known_floor = not depends_on(state.floor or ZERO, self.model.variables)
        floor = np.full(drawn.shape, 0.0 if scales.is_positive(state.variable) else -np.inf)
        if state.floor and known_floor:
            floor[1:] = evaluate_on(state.floor, state.variable.axes, point)
            floor[0] = np.minimum(floor[1], floor[0]) if np.isfinite(floor[0]).all() else -np.inf
        if scales.on_log(state):
            return np.asarray(np.maximum(np.exp(drawn), floor))
        with np.errstate(all="ignore"):
            scores = (drawn - mean) / sd
            is_random = (sd > 1e-9 * np.abs(mean) + 1e-25) & (mean > floor)
            bent = _as_count(scores, mean, sd) if is_count(state.noise) else _as_floored(scores, mean, sd, floor)
        found = np.asarray(np.maximum(np.where(is_random & np.isfinite(floor), bent, drawn), floor))
        if self._filter.first_total_is_seen(state) and is_random[0].all() and not floor[0].any():
            # A vague start leaves each cell far less sure than their total, and bending them apart would lose that.
            own = tuple(i for i, axis in enumerate(state.axes) if axis not in self._filter.apart)
            scaled = _with_totals_of(drawn[0], found[0], mean[0], own)
            found[0] = np.round(scaled) if is_count(state.noise) else scaled
        return found


def _with_totals_of(drawn: Array, bent: Array, mean: Array, axes: tuple[int, ...]) -> Array:
    """The `bent` cells, scaled to the totals over `axes` that were `drawn`. If all are 0, they share as their means."""
    sizes = np.where(bent.any(axis=axes, keepdims=True), bent, mean)
    return np.asarray(sizes / sizes.sum(axes, keepdims=True) * np.maximum(drawn.sum(axes, keepdims=True), 0))


def _as_floored(scores: Array, mean: Array, sd: Array, floor: Array) -> Array:
    """The quantiles of the floored normal that has this mean and sd."""
    heights = np.linspace(-5, 6, 221)
    share = OPERATIONS["normal_cdf"](heights)
    density = np.exp(-(heights**2) / 2) / np.sqrt(2 * np.pi)
    first = heights * share + density
    spread = np.sqrt(heights * first + share - first**2)
    ratio = (mean - floor) / sd
    height = np.where(ratio > heights[-1], ratio, np.interp(ratio, first / spread, heights))
    scale = np.where(ratio > heights[-1], sd, (mean - floor) / np.interp(height, heights, first))
    return np.asarray(floor + scale * np.maximum(height + scores, 0))


def _as_count(scores: Array, mean: Array, sd: Array) -> Array:
    """The quantiles of the negative binomial or the binomial that has this mean, and about this sd."""
    stats = importlib.import_module("scipy.stats")  # it is slow to import
    ratio = sd**2 / mean
    chances = np.clip(OPERATIONS["normal_cdf"](scores), 1e-15, 1 - 1e-15)
    trials = np.maximum(np.round(mean / np.clip(1 - ratio, 1e-6, 1)), np.ceil(mean - 1e-9))
    wide = np.maximum(ratio, 1 + 1e-6)
    over = stats.nbinom(mean / (wide - 1), 1 / wide)
    under = stats.binom(trials, np.minimum(mean / trials, 1))
    return np.asarray(np.where(ratio > 1, over.ppf(chances), under.ppf(chances)))
