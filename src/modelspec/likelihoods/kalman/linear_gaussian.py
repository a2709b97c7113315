"""Finding out whether a model is linear and Gaussian in its state, and if so writing it for the Kalman filter.

Every random quantity is written as its quantile of a standard normal score. If all the next states and
observations, on the natural or the log scale, are then linear in the states and the scores together, the
model is linear and Gaussian, and its matrices are those linear parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.equations.observed_density import Terms, observed_terms
from modelspec.equations.trajectory import Bind, first_states, floored, independent_axes, looks_across_time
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
    rebuild,
    rename,
    routine,
    solve_lower,
    substitute,
    total,
    where,
    without_names,
)
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    BASIS,
    Apply,
    Array,
    Axes,
    Axis,
    Integers,
    Mask,
    Node,
    Sum,
    Take,
    cells,
    constant,
    depends_on,
    in_order,
    shape,
    variable,
)
from modelspec.graph.structure import NotLinear, linear_part
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.model.parts import Model, Observation, State

MOST_CELLS = 300  # the filter's cost grows with the cube of this


@dataclass(frozen=True)
class Concatenation:
    """Arrays laid end to end along `axis`. `parts` has each one's axes, and where its cells go; -1 leaves one out."""

    axis: Axis
    parts: Sequence[tuple[Axes, Integers]]

    @classmethod
    def of(cls, name: str, order: float, arrays: Sequence[Axes], kept: Mask | None = None) -> Concatenation:
        """Lays arrays on these axes end to end, along a new axis. Only the `kept` cells are given a place."""
        ends = np.cumsum([0, *map(cells, arrays)])
        kept = np.ones(ends[-1], dtype=bool) if kept is None else kept
        positions = np.where(kept, np.cumsum(kept) - 1, -1)
        parts = [(axes, positions[a:b].reshape(shape(axes))) for axes, a, b in zip(arrays, ends, ends[1:])]
        return cls(Axis(order, name, max(int(kept.sum()), 1)), parts)

    def stacked(self, nodes: Sequence[Node]) -> Node:
        """One node along `axis`, from a node for each array."""

        def placed(node: Node, axes: Axes, positions: Integers) -> Node:
            node = node if positions.min() >= 0 else where(constant(positions >= 0, axes), node, 0)
            return total(node, axes, {self.axis: constant(np.maximum(positions, 0), axes)})

        return add_up(placed(node, *part) for node, part in zip(nodes, self.parts))

    def basis(self, onto: Axis) -> list[Node]:
        """For each array, 1 where its cell is that position of `onto`."""
        return [constant(positions[..., None] == np.arange(onto.size), [*axes, onto]) for axes, positions in self.parts]

    def part(self, i: int, values: Array, leading: Axes, onto: Axes) -> Array:
        """Array `i`, laid out on `onto`, from `values` on the `leading` axes and the stack. What was left out is 0."""
        own, positions = self.parts[i]
        order = (*leading, *own)
        return np.where(positions >= 0, values[..., positions], 0.0).transpose([order.index(axis) for axis in onto])


@dataclass(frozen=True)
class Draw:
    """A Gaussian draw of the stacked state: slopes x + mean + root e.

    x is the stacked state before it, and e holds standard normal scores along the last axis of `root`.
    """

    slopes: Node
    mean: Node
    root: Node


@dataclass(frozen=True)
class Measurement:
    """Observations as the filter takes them: y = h x + N(0, variance).

    `jacobian` is the log Jacobian of whatever turned the data into this y.
    """

    h: Node
    y: Node
    variance: Node
    jacobian: Node


class LinearGaussian:
    """A model as the Kalman filter's matrices: its `first` state, each `step`, and what is `measured`.

    Making one raises `NotLinear` if the model is not of this kind.

    Populations that never meet lie on the axes `apart`, and are filtered one by one. The filter needs independent
    errors, so correlated ones are whitened in `measured`; `marginal` has each series as it was observed.
    """

    def __init__(self, model: Model, bind: Bind) -> None:
        self.model = model
        self.time = model.clock.axis
        self.apart = independent_axes(model)
        self._own = [tuple(axis for axis in state.axes if axis not in self.apart) for state in model.states]
        random_spin_up = model.clock.spin_up and any(isinstance(s.initial, Distribution) for s in model.states)
        if looks_across_time(model) or random_spin_up or sum(map(cells, self._own)) > MOST_CELLS:
            raise NotLinear
        self.on_log = [_is_lognormal(state) for state in model.states]
        self._x = [variable(f"<scaled {state.name}>", state.variable.axes) for state in model.states]
        self._scores = [variable(f"<score of {state.name}>", state.axes) for state in model.states]
        self._zeroed = dict.fromkeys([*self._x, *self._scores], ZERO)
        scaled = without_names(
            {state.variable: exp(x) if on_log else x for state, x, on_log in zip(model.states, self._x, self.on_log)}
        )
        self._bind: Bind = lambda node: scaled(bind(node))

        following = self._on_gaussian_scale([self._next(*pair) for pair in zip(model.states, self._scores)])
        self.states = Concatenation.of("<state>", BASIS + 1, self._own)
        self._drop_unused_cells(following)
        self.scores = Axis(BASIS + 2, "<scores>", self.states.axis.size)
        self.step = self._draw(following)

        score_of = dict(zip(model.states, self._scores))
        first, self.loops = first_states(model, bind, lambda state, initial: _drawn(initial, score_of[state]))
        self.first = self._draw(self._on_gaussian_scale([first[state.name] for state in model.states]))

        self.observations = [o for o in model.observations if _sees_states(o, model)]
        if any(o.weights is not None for o in self.observations):
            raise NotLinear  # Laplace's method takes weights, and is exact for such a model
        self.stateless_terms = observed_terms([o for o in model.observations if o not in self.observations], bind)
        across = [tuple(a for a in o.axes if a != self.time and a not in self.apart) for o in self.observations]
        self.series = Concatenation.of("<series>", BASIS, across)
        self.present = self.series.stacked([constant(o.counted, o.axes) for o in self.observations])
        self.marginal = self._together([self._measurement(o, whiten=False) for o in self.observations])
        self.measured = self._together([self._measurement(o, whiten=True) for o in self.observations])

    def _next(self, state: State, score: Node) -> Node:
        """A state's next value, as a function of the present states and of its noise's `score`."""
        value = _drawn(state.noise.map(self._bind), score) if state.noise else self._bind(state.predicted)
        return floored(state, value, self._bind)

    def _on_gaussian_scale(self, states: Sequence[Node]) -> list[Node]:
        return [log(node) if on_log else node for node, on_log in zip(states, self.on_log)]

    def _slopes(self, node: Node, of: Sequence[Node], onto: Axis) -> Node:
        """The slopes of `node` in each stacked cell of the variables `of`, laid along `onto`."""
        linear_part(node, {each: each for each in self._zeroed})  # it must be linear in all of them together
        return linear_part(node, dict(zip(of, self.states.basis(onto))))

    def _transition(self, states: Sequence[Node]) -> Node:
        """The matrix of the slopes of these next states in the present ones."""
        return self.states.stacked([self._slopes(node, self._x, self.states.axis.twin) for node in states])

    def _draw(self, states: Sequence[Node]) -> Draw:
        mean = self.states.stacked([substitute(node, self._zeroed) for node in states])
        root = self.states.stacked([self._slopes(node, self._scores, self.scores) for node in states])
        return Draw(self._transition(states), mean, root)

    def _drop_unused_cells(self, following: Sequence[Node]) -> None:
        """Leaves out hidden cells that reach nothing, such as lags that a species does not have."""
        hidden = np.repeat([state.hidden for state in self.model.states], list(map(cells, self._own)))
        if not hidden.any():
            return
        axis = self.states.axis
        possible = _possibly_nonzero(self._transition(following))
        square = [axis, axis.twin]
        reaches = evaluate_on(total(possible, set(possible.axes) - set(square)), square) != 0
        kept = ~hidden
        while True:
            feeding_kept = reaches[kept].any(axis=0)
            if not (feeding_kept & ~kept).any():
                break
            kept = kept | feeding_kept
        self.states = Concatenation.of("<state>", BASIS + 1, self._own, kept)

    def _measurement(self, observation: Observation, whiten: bool) -> Measurement:
        """One observation as a measurement. With `whiten`, correlated errors are made independent."""
        distribution = observation.distribution.map(self._bind)
        y = observation.observed
        jacobian: Node = ZERO
        counted = constant(observation.counted, observation.axes)
        if isinstance(distribution, MultivariateNormal):
            mean = distribution.mean()
            variance = diagonal(distribution.covariance(), distribution.along)
        elif isinstance(distribution, Univariate) and (gaussian := distribution.gaussian()):
            on_log, mean, sd = gaussian
            variance = sd**2
            if on_log:
                y = log(y)
                jacobian = where(counted, -y, 0)
        else:
            raise NotLinear
        if depends_on(variance, self._x):
            raise NotLinear
        h = self._slopes(mean, self._x, self.states.axis)
        y = where(counted, y - substitute(mean, self._zeroed), 0)
        if whiten and isinstance(distribution, MultivariateNormal) and _is_correlated(distribution):
            axis = distribution.along
            root = cholesky(distribution.covariance(counted), axis)
            h, y = (solve_lower(root, where(counted, node, 0), axis) for node in (h, y))
            variance = ONE
            jacobian = -log(diagonal(root, axis))
        return Measurement(h, y, variance, total(jacobian, set(observation.axes) - {self.time}))

    def _together(self, each: Sequence[Measurement]) -> Measurement:
        """The measurements stacked along the axis of series."""
        stacked = self.series.stacked
        return Measurement(
            stacked([one.h for one in each]),
            stacked([one.y for one in each]),
            stacked([one.variance for one in each]),
            add_up(one.jacobian for one in each),
        )

    def _covariance(self, draw: Draw) -> Node:
        state = self.states.axis
        return total(draw.root * rename(draw.root, {state: state.twin}), [self.scores])

    def filter(self, less: Node = ZERO, first: Draw | None = None) -> Node:
        """Each step's log predictive density of the measured y, `less` something, for each population apart.

        `first` takes the place of the model's own first state.
        """
        first = first or self.first
        time = self.time
        state = self.states.axis
        series = self.series.axis
        measured = self.measured
        a = self.step.slopes
        q = self._covariance(self.step)
        square = (state, state.twin)
        layout = [  # the flags that `compiler.native.kalman_steps` names
            self.model.clock.census == "end",
            time in a.axes,
            time in q.axes,
            time in measured.h.axes,
            not measured.h.constant,
        ]
        flags = Axis(BASIS - 1, "<layout>", len(layout))

        def once_or_by_step(matrix: Node, core: Axes) -> tuple[Node, Axes]:
            return matrix, (time, *core) if time in matrix.axes else core

        arguments = [
            (constant(layout, [flags]), (flags,)),
            (first.mean, (state,)),
            (first.root, (self.scores, state)),
            once_or_by_step(a, square),
            (self.step.mean, (time, state)),
            once_or_by_step(q, square),
            once_or_by_step(measured.h, (series, state)),
            (measured.y - less, (time, series)),
            (measured.variance, (time, series)),
            (fill(self.present, self.apart), (time, series)),
        ]
        return routine("kalman", (time, state, series), arguments, (time,), sum(self.scratch_sizes()))

    def scratch_sizes(self) -> tuple[int, int, int, int, int]:
        """The sizes of the five parts of the filter's scratch space.

        They are: room to work; each step's record; a flag for a vague start; and that case's own records and room to
        work.
        """
        steps = self.time.size
        d = self.states.axis.size
        m = self.series.axis.size
        moments = d * (d + 1)
        vague_record = 4 * d * d + d + m * (d + 1)
        return 4 * moments, steps * (2 * moments + m * (d + 2)), 1, steps * vague_record, vague_record

    def likelihood(self) -> LikelihoodGraph:
        """The graph of the log-likelihood: the filter's terms, and those of observations that see no state."""
        by_time = total(self.filter(), self.apart) + self.measured.jacobian
        name = ", ".join(observation.name for observation in self.observations)
        return LikelihoodGraph.of([Terms(name, fill(by_time, [self.time])), *self.stateless_terms], self.loops)


def _is_lognormal(state: State) -> bool:
    random = state.noise or state.initial
    return isinstance(random, Distribution) and random.name == "lognormal"


def _is_correlated(distribution: MultivariateNormal) -> bool:
    return distribution.along.twin in distribution.args[1].axes


def _sees_states(observation: Observation, model: Model) -> bool:
    return any(depends_on(node, model.variables) for node in observation.distribution.nodes)


def _drawn(distribution: Distribution, score: Node) -> Node:
    """The draw from `distribution` that a standard normal `score` gives."""
    if isinstance(distribution, Univariate) and not distribution.proper:
        raise NotLinear  # its stand-in for a quantile would pass for a standard normal
    if distribution.discrete:
        raise NotLinear
    return distribution.quantile(score)


def _possibly_nonzero(root: Node) -> Node:
    """A constant that is 0 only in the cells where `root` is 0 whatever its variables are."""
    found: dict[Node, Node] = {}
    for node in in_order([root], lambda node: node.constant):
        operation = node.operation if isinstance(node, Apply) else ""
        args = [] if node.constant else [found[arg] for arg in node.args]
        if node.constant:
            found[node] = constant(evaluate(node) != 0, node.axes)
        elif isinstance(node, Take | Sum) or operation == "multiply":
            found[node] = rebuild(node, args)
        elif operation in ("add", "subtract", "negate"):
            found[node] = add_up(args)
        elif operation == "where":
            found[node] = where(*args) if node.args[0].constant else args[1] + args[2]
        else:
            found[node] = fill(ONE, node.axes)
    return found[root]


def is_linear_gaussian(model: Model) -> bool:
    """Whether the model has latent states, and the Kalman filter can integrate them out."""
    if not model.latent:
        return False
    try:
        LinearGaussian(model, without_names())
    except NotLinear:
        return False
    return True
