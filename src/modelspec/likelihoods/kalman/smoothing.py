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
from modelspec.equations.point import Point
from modelspec.graph.algebra import total, without_names
from modelspec.graph.evaluate import arrange, evaluate_on
from modelspec.graph.nodes import Array, Axis, Node, shape, variable
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian
from modelspec.likelihoods.protocol import Marginal, Smoother
from modelspec.likelihoods.simulator import Paths
from modelspec.model.parts import Model

# Parts of the filter's scratch space, as `LinearGaussian.scratch_sizes` lists them.
_RECORDS, _VAGUE_FLAG, _VAGUE_RECORDS = 1, 2, 3
# The two pairs of a vector and a matrix in a step's record, once the filter has run backwards.
_PREDICTION, _GRADIENT = 0, 1


class _VaguePart(NamedTuple):
    """What a vague start adds at each prediction: B, its rows' mean scores, B dP, and the scores' covariance.

    All are zero for a population whose start is not vague.
    """

    rows: Array
    scores: Array
    products: Array
    covariance: Array


def _times(matrix: Array, vector: Array) -> Array:
    """The product of each matrix and vector in two stacks.

    A cell of `vector` may be the log of an empty state, which counts for nothing where `matrix` is 0.
    """
    if np.isfinite(vector).all():
        return np.asarray((matrix @ vector[..., None])[..., 0])
    return np.asarray((matrix * np.where(matrix != 0, vector[..., None, :], 0)).sum(axis=-1))


def _root(covariance: Array) -> Array:
    """A square root of a covariance whose variances may be of very different sizes, or zero."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(covariance / sd / sd.mT)
    return np.asarray(sd * vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


class KalmanSmoother(Smoother):
    """The means, sds and draws of a linear Gaussian model's states, given its data.

    Arrays here lie on time, then the populations apart, then the stacked state or series.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        system = LinearGaussian(model, without_names())
        self.system = system
        self._leading = (system.time, *system.apart)
        self._state = system.states.axis
        self._series = system.series.axis
        self._simulated = variable("<simulated data>", [*self._leading, self._series])
        # The scores of the first state are `_given`, plus standard normal ones where it is `_free`.
        self._given = variable("<first scores>", [*system.apart, system.scores])
        self._free = variable("<first state is free>", system.apart)
        mean = system.first.mean + total(system.first.root * self._given, [system.scores])
        self._terms = system.filter(
            self._simulated, replace(system.first, mean=mean, root=system.first.root * self._free)
        )
        matrices = [system.first.mean, system.first.root, system.step.slopes, system.step.mean, system.step.root]
        matrices += [node for each in (system.measured, system.marginal) for node in (each.h, each.y, each.variance)]
        inputs = [self._simulated, self._given, self._free, *(unknown.variable for unknown in model.unknowns)]
        program = Program([self._terms, *matrices], inputs, system.loops, differentiable=True)
        self._program = program
        self._forward = program.runner()
        self._backward = program.runner(program.backward(self._terms, [self._simulated]))

    def _array(self, node: Node, *core: Axis) -> Array:
        """The value of `node` in the last run, laid out on the leading axes and then `core`."""
        return arrange(self._program.value(node), node.axes, [*self._leading, *core])

    def _scratch(self, part: int) -> Array:
        sizes = self.system.scratch_sizes()
        return self._program.scratch(self._terms.args[0])[..., sum(sizes[:part]) : sum(sizes[: part + 1])]

    def _records(self, part: int) -> Array:
        """A part of the filter's scratch space that holds a record for each step, with time first."""
        return np.moveaxis(self._scratch(part).reshape(*shape(self.system.apart), self.system.time.size, -1), -2, 0)

    def _recorded(self, i: int) -> tuple[Array, Array]:
        """A vector and a matrix from each step's record: (a, P) for `_PREDICTION`, or (da, dP) for `_GRADIENT`."""
        d = self._state.size
        size = d * (d + 1)
        pair = self._records(_RECORDS)[..., i * size : (i + 1) * size]
        return pair[..., :d], pair[..., d:].reshape(*pair.shape[:-1], d, d)

    def _is_vague(self) -> Array:
        """1 for each population whose start the filter found vague, else 0; with one more axis of length 1."""
        return self._scratch(_VAGUE_FLAG).copy()

    def _vague_part(self) -> _VaguePart:
        d = self._state.size
        records = np.where(self._is_vague(), self._records(_VAGUE_RECORDS), 0)
        square = (*records.shape[:-1], d, d)
        scores, products, covariance = np.split(records[..., -(d + 2 * d * d) :], [d, d + d * d], axis=-1)
        rows = records[..., : d * d].reshape(square)
        return _VaguePart(rows, scores, products.reshape(square), covariance.reshape(square))

    def _filter(
        self, point: Point, simulated: Array | float = 0.0, given: Array | float = 0.0, free: Array | float = 1.0
    ) -> None:
        """Runs the filter forwards at `point`, on the real data less `simulated`."""
        inputs = {**point, self._simulated: simulated, self._given: given, self._free: free}
        for unknown, values in inputs.items():
            self._program.value(unknown)[...] = values
        self._forward()

    def _smoothed_means(self) -> Array:
        """The smoothed mean of the state entering each step, and leaving the last. Call `_filter` first."""
        self._backward()
        (predicted, covariance) = self._recorded(_PREDICTION)
        (gradient, _) = self._recorded(_GRADIENT)
        system = self.system
        state = self._state
        means = predicted + _times(covariance, gradient)
        a = self._array(system.step.slopes, state, state.twin)
        root = self._array(system.first.root, state, system.scores)[0]
        scores = _times(root.mT @ a[0].mT, gradient[0])
        if self._is_vague().any():
            vague = self._vague_part()
            means += _times(vague.rows.mT, vague.scores)
            scores = np.where(self._is_vague(), vague.scores[0], scores)
        if self.model.clock.census == "start":  # no census sees the last state
            return np.concatenate([means, [_times(a[-1], means[-1]) + self._array(system.step.mean, state)[-1]]])
        scores = self._program.value(self._given) + self._program.value(self._free)[..., None] * scores
        return np.concatenate([[self._array(system.first.mean, state)[0] + _times(root, scores)], means])

    def _by_state(self, values: Array) -> list[Array]:
        """Stacked values, split into an array for each state."""
        stack = self.system.states
        return [stack.part(i, values, self._leading, s.variable.axes) for i, s in enumerate(self.model.states)]

    def _paths(self, values: Array) -> Paths:
        """Stacked values as each state's path, on its natural scale."""
        parts = zip(self.model.states, self._by_state(values), self.system.on_log)
        return {state.name: np.exp(part) if on_log else part for state, part, on_log in parts}

    def _at_censuses(self, path: Array) -> Array:
        return path[1:] if self.model.clock.census == "end" else path[:-1]

    def mean_path(self, point: Point) -> Paths:
        """The smoothed means; of a lognormal state, the medians."""
        self._filter(point)
        return self._paths(self._smoothed_means())

    def marginals(self, point: Point) -> Mapping[str, Marginal] | None:
        """Each state's smoothed mean and sd at each census.

        None if rounding would swamp the variances, as it can under a huge noise.
        """
        self._filter(point)
        means = self._at_censuses(self._smoothed_means())
        (_, p) = self._recorded(_PREDICTION)
        (d_a, d_p) = self._recorded(_GRADIENT)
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
        sds = np.sqrt(np.maximum(variances, 0))
        each = map(Marginal, self._by_state(means), self._by_state(sds), self.system.on_log)
        return {state.name: marginal for state, marginal in zip(self.model.states, each)}

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """One joint draw of all the states."""
        system = self.system
        state = self._state
        series = self._series
        self._filter(point)
        a = self._array(system.step.slopes, state, state.twin)
        first, later = (self._array(draw.root, state, system.scores) for draw in (system.first, system.step))
        scores = random.standard_normal((len(later) + 1, *later.shape[1:-1]))
        given = np.zeros_like(scores[0])
        free = 1 - self._is_vague()
        if not free.all():  # a draw from a vague start would be so large that the rest was rounded away
            self._backward()
            vague = self._vague_part()
            given = (1 - free) * (vague.scores[0] + _times(_root(vague.covariance[0]), scores[0]))
        noise = np.concatenate([_times(first[:1], free * scores[:1]), _times(later, scores[1:])])
        for t in range(len(a)):
            noise[t + 1] += _times(a[t], noise[t])
        sd = np.sqrt(self._array(system.measured.variance, series))
        simulated = _times(self._array(system.measured.h, series, state), self._at_censuses(noise))
        self._filter(point, simulated + sd * random.standard_normal(sd.shape), given, free[..., 0])
        return self._paths(noise + self._smoothed_means())

    def residuals(self, point: Point) -> Mapping[str, Array]:
        """For each observation, on its axes: (observed - predicted from earlier steps) / its sd."""
        system = self.system
        series = self._series
        self._filter(point)
        (predicted, covariance) = self._recorded(_PREDICTION)
        h = self._array(system.marginal.h, series, self._state)
        variance = (h @ covariance * h).sum(axis=-1) + self._array(system.marginal.variance, series)
        variance = variance + ((h @ self._vague_part().rows.mT) ** 2).sum(axis=-1)
        with np.errstate(all="ignore"):
            scores = (self._array(system.marginal.y, series) - _times(h, predicted)) / np.sqrt(variance)
        return self._by_observation(scores)

    def innovations(self, point: Point) -> Mapping[str, Array]:
        """The series of a census are taken one at a time, by Potter's update of a square root of the covariance."""
        measured = self.system.measured
        series = self._series
        self._filter(point)
        (mean, covariance) = self._recorded(_PREDICTION)
        root = np.concatenate([_root(covariance), self._vague_part().rows.mT], axis=-1)
        present = evaluate_on(self.system.present, [*self._leading, series]) > 0
        h = np.where(present[..., None], self._array(measured.h, series, self._state), 0)
        y = np.where(present, self._array(measured.y, series), 0)
        variances = np.where(present, self._array(measured.variance, series), 1)
        scores = np.empty(y.shape)
        with np.errstate(all="ignore"):
            for i in range(series.size):
                loadings = _times(root.mT, h[..., i, :])
                noise = variances[..., [i]]
                spread = np.maximum((loadings**2).sum(axis=-1, keepdims=True) + noise, 1e-300)
                error = y[..., [i]] - _times(h[..., [i], :], mean)
                gain = _times(root, loadings)
                scores[..., [i]] = error / np.sqrt(spread)
                mean = mean + gain * error / spread
                root = root - (gain / (spread + np.sqrt(spread * noise)))[..., None] * loadings[..., None, :]
        return self._by_observation(scores)

    def _by_observation(self, scores: Array) -> Mapping[str, Array]:
        """Stacked series, split into an array for each observation, with NaN in the cells that do not count."""
        system = self.system
        return {
            each.name: np.where(each.counted, system.series.part(i, scores, self._leading, each.axes), np.nan)
            for i, each in enumerate(system.observations)
        }
