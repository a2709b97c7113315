"""The states of a linear Gaussian model given its data, and its one-step-ahead residuals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.compiler.program import Program
from modelspec.graph.algebra import plain
from modelspec.graph.evaluate import arrange
from modelspec.graph.nodes import Array, Axis, Node, shape, variable
from modelspec.inference.paths import Paths
from modelspec.model.forms.linear_gaussian import LinearGaussian
from modelspec.model.parts import Model
from modelspec.model.point import Point


@dataclass(frozen=True)
class Moments:
    """Means (..., time, state) and covariances (..., time, state, state)."""

    mean: Array
    covariance: Array

    @property
    def sd(self) -> Array:
        return np.sqrt(np.maximum(np.diagonal(self.covariance, axis1=-2, axis2=-1), 0))


def _times(matrix: Array, vector: Array) -> Array:
    return np.asarray((matrix @ vector[..., None])[..., 0])


class Smoother:
    def __init__(self, model: Model) -> None:
        nudge = variable("<nudge>")  # something for the backward pass to be a gradient in
        self.model, self.form = model, LinearGaussian(model, plain(), nudge)
        form, self._terms = self.form, self.form.filter()
        self._routine = self._terms.args[0]
        system = [form.a, form.c, form.q, form.a0, form.p0, form.h, form.y, form.r]
        inputs = [nudge, *(unknown.variable for unknown in model.unknowns)]
        self.program = Program([self._terms, *system], inputs, form.loops, differentiable=True)
        self._forward = self.program.runner()
        self._nudge = nudge

    def _array(self, node: Node, *core: Axis) -> Array:
        return arrange(self.program.value(node), node.axes, [*self.form.apart, *core])

    def _records(self) -> tuple[Moments, Moments]:
        """The first two pairs of each step's record; see `native.kalman`."""
        d, steps = self.form.states.axis.size, self.model.clock.steps
        records = self.program.scratch(self._routine)[..., 4 * d * (d + 1) :].reshape(
            *shape(self.form.apart), steps, -1
        )
        pairs = (records[..., i * d * (d + 1) : (i + 1) * d * (d + 1)].copy() for i in (0, 1))
        first, second = (Moments(pair[..., :d], pair[..., d:].reshape(*pair.shape[:-1], d, d)) for pair in pairs)
        return first, second

    def _filter(self, point: Point) -> tuple[Moments, Moments]:
        for unknown, values in point.items():
            self.program.value(unknown)[...] = values
        self._forward()
        return self._records()

    def smoothed(self, point: Point) -> Moments:
        self._filter(point)
        self.program.runner(self.program.backward(self._terms, [self._nudge]))()
        predicted, slope = self._records()
        p, outer = predicted.covariance, slope.mean[..., :, None] * slope.mean[..., None, :]
        return Moments(predicted.mean + _times(p, slope.mean), p + p @ (2 * slope.covariance - outer) @ p)

    def mean_path(self, point: Point) -> Paths:
        """The smoothed means, with the one state that no census sees: the first, or the last."""
        form, means = self.form, self.smoothed(point).mean
        state, time = form.states.axis, form.time
        a = self._array(form.a, time, state, state.twin)
        if self.model.clock.census == "end":
            slope = _times(a[..., 0, :, :].mT, self._records()[1].mean[..., 0, :])
            first = self._array(form.a0, state) + _times(self._array(form.p0, state, state.twin), slope)
            return self.natural(np.concatenate([first[..., None, :], means], axis=-2))
        last = _times(a[..., -1, :, :], means[..., -1, :]) + self._array(form.c, time, state)[..., -1, :]
        return self.natural(np.concatenate([means, last[..., None, :]], axis=-2))

    def natural(self, values: Array) -> dict[str, Array]:
        """From the stacked state on its Gaussian scale to each state on its own."""
        on_log = dict(zip((state.name for state in self.model.states), self.form.on_log))
        return {name: np.exp(part) if on_log[name] else part for name, part in self.form.unstack(values).items()}

    def residuals(self, point: Point) -> Mapping[str, Array]:
        """For each observation, on its axes: (observed - predicted from earlier steps) / its sd."""
        form, (predicted, _) = self.form, self._filter(point)
        time, series = form.time, form.series.axis
        h = self._array(form.h, time, series, form.states.axis)
        variance = ((h @ predicted.covariance) * h).sum(axis=-1) + self._array(form.r, time, series)
        with np.errstate(all="ignore"):
            scores = (self._array(form.y, time, series) - _times(h, predicted.mean)) / np.sqrt(variance)
        found = {}
        for observation, (own, positions) in zip(form.observations, form.series.parts):
            order = (*form.apart, time, *own)
            values = scores[..., positions].transpose([order.index(axis) for axis in observation.axes])
            found[observation.name] = np.where(observation.counted, values, np.nan)
        return found

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """One joint draw, by filtering forwards and sampling backwards."""
        form, (_, filtered) = self.form, self._filter(point)
        state, time = form.states.axis, form.time
        a, q = (np.moveaxis(self._array(node, time, state, state.twin), -3, 0) for node in (form.a, form.q))
        c = np.moveaxis(self._array(form.c, time, state), -2, 0)
        means, covariances = np.moveaxis(filtered.mean, -2, 0), np.moveaxis(filtered.covariance, -3, 0)
        if self.model.clock.census == "end":
            means = np.concatenate([self._array(form.a0, state)[None], means])
            covariances = np.concatenate([self._array(form.p0, state, state.twin)[None], covariances])
        links = len(means) - 1
        pulled = covariances[:-1] @ a[:links].mT
        gains = pulled @ np.linalg.pinv(a[:links] @ pulled + q[:links], rtol=1e-11, hermitian=True)
        scatter = _scatter(np.concatenate([covariances[:-1] - gains @ pulled.mT, covariances[-1:], q[-1:]]), random)
        draws = [means[-1] + scatter[-2]]
        for t in range(links - 1, -1, -1):
            draws.insert(0, means[t] + _times(gains[t], draws[0] - _times(a[t], means[t]) - c[t]) + scatter[t])
        if links < time.size:
            draws.append(_times(a[-1], draws[-1]) + c[-1] + scatter[-1])
        return self.natural(np.moveaxis(np.array(draws), 0, -2))


def _scatter(covariances: Array, random: np.random.Generator) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    return _times(vectors, np.sqrt(np.maximum(values, 0)) * random.standard_normal(values.shape))
