"""Finding out whether a model is linear and Gaussian in its state, and if so writing it for the Kalman filter.

Every random quantity is written as its quantile of a standard normal score. If all the next states and
observations, on the plain or the log scale, are then linear in the states and the scores together, the
model is linear and Gaussian, and its matrices are those linear parts.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.formula.distributions import Distribution, MultivariateNormal, Univariate
from modelspec.graph.algebra import (
    ONE,
    ZERO,
    add_up,
    cholesky,
    diagonal,
    exp,
    fill,
    log,
    plain,
    rename,
    routine,
    solve_lower,
    substitute,
    total,
    where,
)
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import (
    BASIS,
    Axes,
    Axis,
    Integers,
    Mask,
    Node,
    cells,
    constant,
    depends_on,
    shape,
    variable,
    variables_in,
)
from modelspec.graph.structure import NotLinear, linear_part
from modelspec.model.forms.likelihood import Likelihood, observed_terms, summed
from modelspec.model.forms.trajectory import Bind, first_states, floored, independent_axes, looks_across_time
from modelspec.model.parts import Model, Observation, State

MOST_CELLS = 150  # the filter's cost grows with the cube of this


@dataclass(frozen=True)
class Stack:
    """Arrays laid end to end along `axis`. `positions` says where each cell goes; -1 leaves it out."""

    axis: Axis
    parts: Sequence[tuple[Axes, Integers]]

    @classmethod
    def of(cls, name: str, order: float, arrays: Sequence[Axes], kept: Mask | None = None) -> Stack:
        ends = np.cumsum([0, *map(cells, arrays)])
        kept = np.ones(ends[-1], dtype=bool) if kept is None else kept
        positions = np.where(kept, np.cumsum(kept) - 1, -1)
        parts = [(axes, positions[a:b].reshape(shape(axes))) for axes, a, b in zip(arrays, ends, ends[1:])]
        return cls(Axis(order, name, max(int(kept.sum()), 1)), parts)

    def stacked(self, nodes: Sequence[Node]) -> Node:
        def placed(node: Node, axes: Axes, positions: Integers) -> Node:
            node = node if positions.min() >= 0 else where(constant(positions >= 0, axes), node, 0)
            return total(node, axes, {self.axis: constant(np.maximum(positions, 0), axes)})

        return add_up(placed(node, *part) for node, part in zip(nodes, self.parts))

    def basis(self, onto: Axis) -> list[Node]:
        """For each array, 1 where its cell is that position of `onto`."""
        return [constant(positions[..., None] == np.arange(onto.size), [*axes, onto]) for axes, positions in self.parts]


def _on_log_scale(*distributions: Node | Distribution | None) -> bool:
    return next((d.name == "lognormal" for d in distributions if isinstance(d, Distribution)), False)


class LinearGaussian:
    """Raises `NotLinear` if the model is not. The matrices are named as in `native.kalman`."""

    def __init__(self, model: Model, bind: Bind, nudge: Node = ZERO) -> None:
        self.model, self.time, self.apart = model, model.clock.axis, independent_axes(model)
        self.own = [tuple(axis for axis in state.axes if axis not in self.apart) for state in model.states]
        random_spin_up = model.clock.spin_up and any(isinstance(s.initial, Distribution) for s in model.states)
        if looks_across_time(model) or random_spin_up or sum(map(cells, self.own)) > MOST_CELLS:
            raise NotLinear
        self.on_log = [_on_log_scale(state.noise, state.initial) for state in model.states]
        self.z = [variable(f"<scaled {state.name}>", state.variable.axes) for state in model.states]
        scaled = plain({s.variable: exp(z) if on_log else z for s, z, on_log in zip(model.states, self.z, self.on_log)})
        self.bind: Bind = lambda node: scaled(bind(node))
        self.scores = [variable(f"<score of {state.name}>", state.axes) for state in model.states]
        self._zeroed = dict.fromkeys([*self.z, *self.scores], ZERO)

        self.states = Stack.of("<state>", BASIS + 1, self.own)
        following = [self._scaled(i, self._next(state, self.scores[i])) for i, state in enumerate(model.states)]
        self._drop_idle_cells(following)
        self.a, self.c, self.q = self._moments(following)
        score_of = dict(zip(model.states, self.scores))
        first, self.loops = first_states(
            model, bind, lambda state, distribution: distribution.quantile(score_of[state])
        )
        _, a0, self.p0 = self._moments([self._scaled(i, first[state.name]) for i, state in enumerate(model.states)])
        self.a0 = a0 + nudge
        self._observe(bind)

    def _scaled(self, i: int, node: Node) -> Node:
        return log(node) if self.on_log[i] else node

    def _next(self, state: State, score: Node) -> Node:
        return floored(
            state,
            state.noise.map(self.bind).quantile(score) if state.noise else self.bind(state.predicted),
            self.bind,
        )

    def _slopes(self, node: Node, of: Sequence[Node], onto: Axis) -> Node:
        linear_part(node, {each: each for each in self._zeroed})  # linear in all of them together
        return linear_part(node, dict(zip(of, self.states.basis(onto))))

    def _moments(self, nodes: Sequence[Node]) -> tuple[Node, Node, Node]:
        """For nodes = A z + c + L e: A, c and L L'."""
        axis, stacked = self.states.axis, self.states.stacked
        inner = Axis(BASIS + 2, "<scores>", axis.size)
        factor = stacked([self._slopes(node, self.scores, inner) for node in nodes])
        return (
            stacked([self._slopes(node, self.z, axis.twin) for node in nodes]),
            stacked([substitute(node, self._zeroed) for node in nodes]),
            total(factor * rename(factor, {axis: axis.twin}), [inner]),
        )

    def _drop_idle_cells(self, following: Sequence[Node]) -> None:
        """Leaves out hidden cells that reach nothing, such as lags that a species does not have."""
        hidden = np.concatenate(
            [np.full(cells(axes), state.hidden) for state, axes in zip(self.model.states, self.own)]
        )
        if not hidden.any():
            return
        axis, random = self.states.axis, np.random.default_rng(0)
        slopes = fill(self._moments(following)[0], [axis, axis.twin])
        anywhere = {free: random.uniform(0.1, 0.9, shape(free.axes)) for free in variables_in(slopes)}
        reaches = (evaluate(slopes, anywhere) != 0).reshape(-1, axis.size, axis.size).any(axis=0)
        kept = ~hidden
        while (more := kept | reaches[kept].any(axis=0)).sum() > kept.sum():
            kept = more
        self.states = Stack.of("<state>", BASIS + 1, self.own, kept)

    def _observe(self, bind: Bind) -> None:
        model, time = self.model, self.time
        self.observations = [
            o for o in model.observations if any(depends_on(n, model.variables) for n in o.distribution.nodes)
        ]
        self._static = observed_terms([o for o in model.observations if o not in self.observations], bind)
        across = [tuple(axis for axis in o.axes if axis != time and axis not in self.apart) for o in self.observations]
        self.series = Stack.of("<series>", BASIS, across)
        equations = [self._equation(observation) for observation in self.observations]
        self.h, self.y, self.r = (self.series.stacked([equation[i] for equation in equations]) for i in range(3))
        self.present = self.series.stacked([constant(o.counted, o.axes) for o in self.observations])
        self._jacobian = add_up(total(e[3], set(o.axes) - {time}) for e, o in zip(equations, self.observations))

    def _equation(self, observation: Observation) -> tuple[Node, Node, Node, Node]:
        """H, y less its offset, the variance, and the log Jacobian of whatever made it Gaussian."""
        distribution, counted = (
            observation.distribution.map(self.bind),
            constant(observation.counted, observation.axes),
        )
        y, jacobian = observation.observed, ZERO
        if isinstance(distribution, MultivariateNormal):
            mean, spread = distribution.mean(), cholesky(distribution.covariance(counted), distribution.along)
        elif isinstance(distribution, Univariate) and (gaussian := distribution.gaussian()):
            on_log, mean, spread = gaussian
            y, jacobian = (log(y), where(counted, -log(y), 0)) if on_log else (y, ZERO)
        else:
            raise NotLinear
        if depends_on(spread, self.z):
            raise NotLinear
        h, error = (
            self._slopes(mean, self.z, self.states.axis),
            where(counted, y - substitute(mean, self._zeroed), 0),
        )
        if not isinstance(distribution, MultivariateNormal):
            return h, error, spread**2, jacobian
        h, error = (solve_lower(spread, where(counted, node, 0), distribution.along) for node in (h, error))
        return h, error, ONE, -log(diagonal(spread, distribution.along))

    def filter(self) -> Node:
        """Each step's log predictive density, less the Jacobian, for each population apart."""
        time, state, series = self.time, self.states.axis, self.series.axis
        square, flags = (state, state.twin), Axis(BASIS - 1, "<layout>", 4)
        varying = [time in node.axes for node in (self.a, self.q, self.h)]
        a, q, h = (
            (n, (time, *core) if time in n.axes else core)
            for n, core in ((self.a, square), (self.q, square), (self.h, (series, state)))
        )
        arguments = [
            (constant([self.model.clock.census == "end", *varying], [flags]), (flags,)),
            *[(self.a0, (state,)), (self.p0, square), a, (self.c, (time, state)), q, h],
            *[(node, (time, series)) for node in (self.y, self.r, fill(self.present, self.apart))],
        ]
        moments = state.size * (state.size + 1)
        scratch = 4 * moments + time.size * (2 * moments + series.size * (state.size + 2))
        return routine("kalman", (time, state, series), arguments, (time,), scratch)

    def likelihood(self) -> Likelihood:
        by_time = total(self.filter(), self.apart) + self._jacobian
        pointwise = [by_time, *self._static]
        return Likelihood(total(by_time, [self.time]) + summed(self._static), pointwise, self.loops)

    def unstack(self, values: np.ndarray) -> Mapping[str, np.ndarray]:
        """From (populations apart..., time, state) to each state's array on time and its own axes, on its scale."""
        found = {}
        for state, (own, positions) in zip(self.model.states, self.states.parts):
            order = (*self.apart, self.time, *own)
            part = np.where(positions >= 0, values[..., positions], 0.0)
            found[state.name] = part.transpose([order.index(axis) for axis in state.variable.axes])
        return found


def is_linear_gaussian(model: Model) -> bool:
    if not model.latent:
        return False
    try:
        LinearGaussian(model, plain())
    except NotLinear:
        return False
    return True
