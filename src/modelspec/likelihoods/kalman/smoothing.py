"""The states of a linear Gaussian model given its data, and its one-step-ahead residuals.

With a and P the predicted mean and covariance of a state, and da and dP the log-likelihood's gradients in them,
the smoothed mean is a + P da and the smoothed covariance is P + P (2 dP - da da') P. So the filter's backward pass
is the smoother. Draws follow Durbin & Koopman (2002): simulate states and data from the noise alone, and add to
those states the smoothed means given the real data less the simulated. Nothing is inverted, so a variance may be zero.

Under a vague start the filter keeps the covariance as P + B' B (see `compiler.native.kalman_vague`), and gives the
mean and covariance of the scores of B's rows. Their terms are added to the above, and a draw takes those scores first.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modelspec.compiler.program import Program
from modelspec.graph.algebra import total, without_names
from modelspec.graph.evaluate import arrange
from modelspec.graph.nodes import Array, Axis, Node, shape, variable
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian
from modelspec.likelihoods.protocol import Marginal, Smoother
from modelspec.likelihoods.simulator import Paths
from modelspec.model.parts import Model
from modelspec.model.point import Point


class _VaguePart(NamedTuple):
    """At each prediction: B, the mean of its rows' scores, B dP, and the scores' covariance. Zero unless vague."""

    rows: Array
    scores: Array
    products: Array
    covariance: Array


def _times(matrix: Array, vector: Array) -> Array:
    """A cell of `vector` may be the log of an empty state, which counts for nothing where `matrix` is 0."""
    if np.isfinite(vector).all():
        return np.asarray((matrix @ vector[..., None])[..., 0])
    return np.asarray((matrix * np.where(matrix != 0, vector[..., None, :], 0)).sum(axis=-1))


def _root(covariance: Array) -> Array:
    """A square root of a covariance whose variances may be of very different sizes, or zero."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(covariance / sd / sd.mT)
    return np.asarray(sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


class KalmanSmoother(Smoother):
    """Arrays here lie on time, then the populations apart, then the stacked state or series."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.form = form = LinearGaussian(model, without_names())
        self._leading, self._state, self._series = (form.time, *form.apart), form.states.axis, form.series.axis
        self._simulated = variable("<simulated data>", [*self._leading, self._series])
        # The scores of the first state are `_given`, plus standard normal ones where it is `_free`.
        self._given = variable("<first scores>", [*form.apart, form.scores])
        self._free = variable("<first state is free>", form.apart)
        mean = form.first.mean + total(form.first.root * self._given, [form.scores])
        self._terms = form.filter(self._simulated, replace(form.first, mean=mean, root=form.first.root * self._free))
        system = [form.first.mean, form.first.root, form.step.slopes, form.step.mean, form.step.root]
        system += [node for each in (form.measured, form.marginal) for node in (each.h, each.y, each.variance)]
        inputs = [self._simulated, self._given, self._free, *(unknown.variable for unknown in model.unknowns)]
        self._program = program = Program([self._terms, *system], inputs, form.loops, differentiable=True)
        self._forward = program.runner()
        self._backward = program.runner(program.backward(self._terms, [self._simulated]))

    def _array(self, node: Node, *core: Axis) -> Array:
        return arrange(self._program.value(node), node.axes, [*self._leading, *core])

    def _scratch(self, part: int) -> Array:
        sizes = self.form.scratch_sizes()
        return self._program.scratch(self._terms.args[0])[..., sum(sizes[:part]) : sum(sizes[: part + 1])]

    def _records(self, part: int) -> Array:
        return np.moveaxis(self._scratch(part).reshape(*shape(self.form.apart), self.form.time.size, -1), -2, 0)

    def _recorded(self, i: int) -> tuple[Array, Array]:
        """A vector and a matrix from each step's record: 0 is the prediction, and 1 its gradient."""
        d = self._state.size
        size = d * (d + 1)
        pair = self._records(1)[..., i * size : (i + 1) * size]
        return pair[..., :d], pair[..., d:].reshape(*pair.shape[:-1], d, d)

    def _is_vague(self) -> Array:
        """For each population apart, with one more axis of length 1."""
        return self._scratch(2).copy()

    def _vague_part(self) -> _VaguePart:
        d, records = self._state.size, np.where(self._is_vague(), self._records(3), 0)
        square = (*records.shape[:-1], d, d)
        scores, products, covariance = np.split(records[..., -(d + 2 * d * d) :], [d, d + d * d], axis=-1)
        rows = records[..., : d * d].reshape(square)
        return _VaguePart(rows, scores, products.reshape(square), covariance.reshape(square))

    def _filter(
        self, point: Point, simulated: Array | float = 0.0, given: Array | float = 0.0, free: Array | float = 1.0
    ) -> None:
        inputs = {**point, self._simulated: simulated, self._given: given, self._free: free}
        for unknown, values in inputs.items():
            self._program.value(unknown)[...] = values
        self._forward()

    def _smoothed_means(self) -> Array:
        """After `_filter`: each state entering each step, and leaving the last."""
        self._backward()
        (predicted, covariance), (gradient, _) = self._recorded(0), self._recorded(1)
        form, state = self.form, self._state
        means, a = predicted + _times(covariance, gradient), self._array(form.step.slopes, state, state.twin)
        root = self._array(form.first.root, state, form.scores)[0]
        scores = _times(root.mT @ a[0].mT, gradient[0])
        if self._is_vague().any():
            vague = self._vague_part()
            means += _times(vague.rows.mT, vague.scores)
            scores = np.where(self._is_vague(), vague.scores[0], scores)
        if self.model.clock.census == "start":  # no census sees the last state
            return np.concatenate([means, [_times(a[-1], means[-1]) + self._array(form.step.mean, state)[-1]]])
        scores = self._program.value(self._given) + self._program.value(self._free)[..., None] * scores
        return np.concatenate([[self._array(form.first.mean, state)[0] + _times(root, scores)], means])

    def _by_state(self, values: Array) -> list[Array]:
        stack = self.form.states
        return [stack.part(i, values, self._leading, s.variable.axes) for i, s in enumerate(self.model.states)]

    def _paths(self, values: Array) -> Paths:
        parts = zip(self.model.states, self._by_state(values), self.form.on_log)
        return {state.name: np.exp(part) if on_log else part for state, part, on_log in parts}

    def _at_censuses(self, path: Array) -> Array:
        return path[1:] if self.model.clock.census == "end" else path[:-1]

    def mean_path(self, point: Point) -> Paths:
        """The smoothed means; of a lognormal state, the medians."""
        self._filter(point)
        return self._paths(self._smoothed_means())

    def marginals(self, point: Point) -> Mapping[str, Marginal] | None:
        """None if rounding would swamp the variances, as it can under a huge noise."""
        self._filter(point)
        means = self._at_censuses(self._smoothed_means())
        (_, p), (d_a, d_p) = self._recorded(0), self._recorded(1)
        curvature = 2 * d_p - d_a[..., :, None] * d_a[..., None, :]
        predicted = np.diagonal(p, axis1=-2, axis2=-1)
        variances = predicted + (p @ curvature * p).sum(axis=-1)
        if self._is_vague().any():
            rows, scores, products, covariance = self._vague_part()
            crossed = (2 * products - scores[..., :, None] * d_a[..., None, :]) @ p
            variances = variances + ((2 * crossed + covariance @ rows) * rows).sum(axis=-2)
        rounding = np.finfo(float).eps * (np.abs(p) @ np.abs(curvature) * np.abs(p)).sum(axis=-1)
        if (rounding > 1e-3 * np.maximum(variances, 1e-6 * np.median(predicted, axis=0))).any():
            return None
        each = map(Marginal, self._by_state(means), self._by_state(np.sqrt(np.maximum(variances, 0))), self.form.on_log)
        return {state.name: marginal for state, marginal in zip(self.model.states, each)}

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """One joint draw of all the states."""
        form, state, series = self.form, self._state, self._series
        self._filter(point)
        a = self._array(form.step.slopes, state, state.twin)
        first, later = (self._array(draw.root, state, form.scores) for draw in (form.first, form.step))
        scores = random.standard_normal((len(later) + 1, *later.shape[1:-1]))
        given, free = np.zeros_like(scores[0]), 1 - self._is_vague()
        if not free.all():  # a draw from a vague start would be so large that the rest was rounded away
            self._backward()
            vague = self._vague_part()
            given = (1 - free) * (vague.scores[0] + _times(_root(vague.covariance[0]), scores[0]))
        noise = np.concatenate([_times(first[:1], free * scores[:1]), _times(later, scores[1:])])
        for t in range(len(a)):
            noise[t + 1] += _times(a[t], noise[t])
        sd = np.sqrt(self._array(form.measured.variance, series))
        simulated = _times(self._array(form.measured.h, series, state), self._at_censuses(noise))
        self._filter(point, simulated + sd * random.standard_normal(sd.shape), given, free[..., 0])
        return self._paths(noise + self._smoothed_means())

    def residuals(self, point: Point) -> Mapping[str, Array]:
        """For each observation, on its axes: (observed - predicted from earlier steps) / its sd."""
        form, series = self.form, self._series
        self._filter(point)
        (predicted, covariance), h = self._recorded(0), self._array(form.marginal.h, series, self._state)
        variance = (h @ covariance * h).sum(axis=-1) + self._array(form.marginal.variance, series)
        variance = variance + ((h @ self._vague_part().rows.mT) ** 2).sum(axis=-1)
        with np.errstate(all="ignore"):
            scores = (self._array(form.marginal.y, series) - _times(h, predicted)) / np.sqrt(variance)
        return {
            each.name: np.where(each.counted, form.series.part(i, scores, self._leading, each.axes), np.nan)
            for i, each in enumerate(form.observations)
        }
