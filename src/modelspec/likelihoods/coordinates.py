"""The unconstrained scale, on which every fit works.

A lower or upper bound is removed by a log, an interval by a logit, a simplex by stick-breaking, and a
covariance matrix by its Cholesky factor. Normal, lognormal and Student random effects are non-centred:
their coordinate is the standardised deviation, which does not shrink with their sd.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.equations.point import Point
from modelspec.formula.distributions import Covariance, Dirichlet, MultivariateNormal, Univariate
from modelspec.formula.families import normal_log_density
from modelspec.formula.functions import logit
from modelspec.graph.algebra import (
    ONE,
    ZERO,
    Rewrite,
    add_up,
    apply,
    cholesky,
    exp,
    identity,
    log,
    rename,
    solve_lower,
    take,
    total,
    where,
    without_names,
)
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    STEPS,
    Array,
    Axes,
    Axis,
    Mask,
    Node,
    Variable,
    cells,
    constant,
    run,
    shape,
    variable,
)
from modelspec.model.parts import Model, Unknown


@dataclass(frozen=True)
class Transform:
    """The map from one unknown's unconstrained coordinates, `free`, to its value.

    `value` and `log_prior` (Jacobian included) are graphs of `free`; `inverse` is a graph of the value. If it is
    `monotone`, each cell of the value depends on its own coordinate and nothing else.
    """

    free: Variable
    value: Node
    log_prior: Node
    inverse: Node
    monotone: bool = False


class Coordinates:
    """A model's estimated parameters as one unconstrained vector; with its random effects, unless told otherwise."""

    def __init__(self, model: Model, with_effects: bool = True) -> None:
        self.unknowns = tuple(each for each in model.continuous_unknowns if with_effects or not each.random_effect)
        self.blocks: list[Transform] = []
        self.bind = without_names()
        for unknown in self.unknowns:
            natural = _transform(unknown, without_names())
            block = replace(_transform(unknown, self.bind), inverse=natural.inverse)
            self.blocks.append(block)
            self.bind.done[unknown.variable] = block.value
        self.variables = [block.free for block in self.blocks]
        self.log_prior = add_up(total(block.log_prior, block.free.axes) for block in self.blocks)
        self.size = sum(cells(free.axes) for free in self.variables)
        self.names = [name for u in self.unknowns for name, shown in zip(u.names, u.reported) if shown]
        # What to call each coordinate in a message.
        self.labels = [
            name if cells(b.free.axes) == len(u.names) else u.parameter
            for u, b in zip(self.unknowns, self.blocks)
            for name in u.names[: cells(b.free.axes)]
        ]

    @property
    def bounded(self) -> Mask:
        """The coordinates whose parameter reaches a bound as they grow without limit."""
        flags = [b.value is not b.free and not u.random_effect for u, b in zip(self.unknowns, self.blocks)]
        return self.marked(flags)

    @property
    def transformed(self) -> Mask:
        """The coordinates that are not simply their parameter."""
        return self.marked([block.value is not block.free for block in self.blocks])

    def marked(self, flags: Sequence[bool]) -> Mask:
        """A flag for each coordinate, from one for each unknown."""
        return np.repeat(np.array(flags, dtype=bool), [cells(free.axes) for free in self.variables])

    def tethered_log_prior(self, tethered: Mask, centre: Array) -> Node:
        """`log_prior`, but with a unit normal about `centre` for the `tethered` coordinates."""
        flags = self.split(tethered.astype(np.float64))
        centres = self.split(centre)
        terms = []
        for block in self.blocks:
            free = block.free
            term = block.log_prior
            if flags[free].any():
                offset = free - constant(centres[free], free.axes)
                term = where(constant(flags[free], free.axes), -offset * offset / 2, term)
            terms.append(total(term, free.axes))
        return add_up(terms)

    def of(self, point: Point) -> Array:
        """The coordinates of a point; one that lies on a bound is moved just inside."""
        parts = [evaluate_on(block.inverse, block.free.axes, point).ravel() for block in self.blocks]
        return np.asarray(np.nan_to_num(np.concatenate([[], *parts]), nan=0.0, posinf=12.0, neginf=-12.0))

    def split(self, position: Array) -> dict[Variable, Array]:
        """Each block's coordinates. Earlier dimensions of `position` are kept."""
        ends = np.cumsum([0, *(cells(free.axes) for free in self.variables)])
        lead = position.shape[:-1]
        return {
            free: position[..., start:end].reshape(lead + shape(free.axes))
            for free, start, end in zip(self.variables, ends, ends[1:])
        }

    def point(self, position: Array) -> Point:
        """The unknowns' values at `position`, on their own scales."""
        known = self.split(position)
        return {u.variable: evaluate_on(b.value, u.variable.axes, known) for u, b in zip(self.unknowns, self.blocks)}

    def at_each(self, positions: Array) -> Callable[[Node, Axes], Array]:
        """A function that evaluates a graph of the coordinates, on given axes, at each row of `positions`."""
        draw = Axis(STEPS - 1, "<draws>", len(positions))
        batched = {free: variable(free.name, [draw, *free.axes]) for free in self.variables}
        known = {batched[free]: part for free, part in self.split(positions).items()}
        rewrite = Rewrite(batched)
        return lambda node, axes: evaluate_on(rewrite(node), [draw, *axes], known)

    def elements(self, positions: Array) -> Array:
        """For each row of `positions`, the values that `names` lists."""
        values_of = self.at_each(positions)
        columns = [np.zeros((len(positions), 0))]
        for unknown, block in zip(self.unknowns, self.blocks):
            values = values_of(block.value, unknown.variable.axes)
            columns.append(values.reshape(len(positions), -1)[:, unknown.reported])
        return np.concatenate(columns, axis=1)

    def own_coordinate(self) -> list[int | None]:
        """For each of `names`, the one coordinate that it is a monotone function of, if there is one."""
        found: list[int | None] = []
        start = 0
        for unknown, block in zip(self.unknowns, self.blocks):
            found += [start + i if block.monotone else None for i in range(int(unknown.reported.sum()))]
            start += cells(block.free.axes)
        return found


def _free(unknown: Unknown, axes: Axes | None = None) -> Variable:
    """The variable that holds an unknown's coordinates."""
    return variable(f"<free {unknown.variable.name}>", unknown.variable.axes if axes is None else axes)


def _transform(unknown: Unknown, bind: Callable[[Node], Node]) -> Transform:
    """The transform that suits an unknown's prior. `bind` writes the unknowns in that prior in their coordinates."""
    prior = unknown.prior.map(bind)
    if isinstance(prior, Univariate):
        standardised = prior.name in ("normal", "lognormal", "student_t") and not prior.truncated
        if unknown.random_effect and standardised:
            return _non_centred(unknown, prior)
        return _bounded(unknown, prior)
    if isinstance(prior, Dirichlet):
        return _simplex(unknown, prior)
    if isinstance(prior, Covariance):
        return _equal_covariance(unknown, prior.along) if prior.equal else _covariance(unknown, prior.along)
    assert isinstance(prior, MultivariateNormal)
    return _multivariate_normal(unknown, prior)


def _bounded(unknown: Unknown, prior: Univariate) -> Transform:
    """A logit for two bounds, a log for one, and no change for none."""
    u = _free(unknown)
    given = (unknown.variable - prior.shift) / prior.scale
    lo, hi = prior.base_support()
    if lo and hi:
        x = lo + (hi - lo) * apply("invlogit", u)
        inverse = logit((given - lo) / (hi - lo))
        jacobian = log(hi - lo) - apply("softplus", u) - apply("softplus", -u)
    elif lo:
        x = lo + exp(u)
        jacobian = u
        inverse = log(given - lo)
    elif hi:
        x = hi - exp(u)
        jacobian = u
        inverse = log(hi - given)
    else:
        return Transform(u, u, prior.log_density(u) if prior.proper else ZERO, unknown.variable, monotone=True)
    monotone = all(node.constant for node in (prior.shift, prior.scale, lo or ZERO, hi or ZERO))
    return Transform(u, prior.shift + prior.scale * x, prior.base_log_density(x) + jacobian, inverse, monotone)


def _non_centred(unknown: Unknown, prior: Univariate) -> Transform:
    """A random effect as mean + sd * u, or the exponential of that."""
    u = _free(unknown)
    (*df, mean, sd) = prior.args
    x = mean + sd * u
    given = (unknown.variable - prior.shift) / prior.scale
    if prior.name == "lognormal":
        x = exp(x)
        given = log(given)
    density = prior.family.log_density(u, *df, ZERO, ONE) if df else normal_log_density(u, ZERO, ONE)
    return Transform(u, prior.shift + prior.scale * x, density, (given - mean) / sd)


def _multivariate_normal(unknown: Unknown, prior: MultivariateNormal) -> Transform:
    """No change for a parameter; a random effect is its mean plus a Cholesky factor times u."""
    u = _free(unknown)
    axis = prior.along
    if not unknown.random_effect:
        return Transform(u, u, prior.log_terms(u), unknown.variable, monotone=True)
    inverse = solve_lower(cholesky(prior.covariance(), axis), unknown.variable - prior.mean(), axis)
    return Transform(u, prior.quantile(u), normal_log_density(u, ZERO, ONE), inverse)


def _simplex(unknown: Unknown, prior: Dirichlet) -> Transform:
    """Stick-breaking, for shares that sum to 1.

    Break k takes a share invlogit(u[k] - log(parts left)) of what remains, so u = 0 gives equal shares.
    """
    parts = prior.along
    x = unknown.variable
    breaks = Axis(parts.order + 0.5, "<breaks>", parts.size - 1)
    u = _free(unknown, (*x.axes[:-1], breaks))
    k, i = np.indices((breaks.size, parts.size))
    later = constant(k < i, [breaks, parts])
    same = constant(k == i, [breaks, parts])
    centre = constant(np.log(np.arange(breaks.size, 0, -1)), [breaks])
    log_x = -total(where(later, apply("softplus", u - centre), where(same, apply("softplus", centre - u), 0)), [breaks])
    # The Jacobian is the product of the shares. Divided, so that summing over the breaks restores it.
    log_prior = (prior.log_density_from_logs(log_x) + total(log_x, [parts])) / constant(breaks.size)
    inverse = log(take(x, {parts: run(breaks)})) - log(total(later * x, [parts])) + centre
    return Transform(u, exp(log_x), log_prior, inverse)


def _covariance(unknown: Unknown, axis: Axis) -> Transform:
    """A covariance matrix, whose coordinates are the entries of its Cholesky factor, with the diagonal as logs."""
    n = axis.size
    (rows, columns) = np.tril_indices(axis.size)
    entries = Axis(axis.order - 0.5, "<entries>", len(rows))
    inner = Axis(axis.order + 0.5, "<inner>", n)
    u = _free(unknown, (entries,))
    on_diagonal = constant(rows == columns, [entries])
    numbering = np.zeros((n, n))
    numbering[rows, columns] = np.arange(len(rows))
    spread = take(where(on_diagonal, exp(u), u), {entries: constant(numbering, [axis, inner])})
    factor = where(constant(np.tri(n), [axis, inner]), spread, 0)
    jacobian = where(on_diagonal, constant(n + 1.0 - rows, [entries]) * u + math.log(2), 0)
    given = take(
        cholesky(unknown.variable, axis),
        {axis: constant(rows, [entries]), axis.twin: constant(columns, [entries])},
    )
    value = total(factor * rename(factor, {axis: axis.twin}), [inner])
    return Transform(u, value, jacobian, where(on_diagonal, log(given), given))


def _equal_covariance(unknown: Unknown, axis: Axis) -> Transform:
    """A covariance matrix with one variance and one correlation.

    The coordinates are the log variance and the logit of the correlation, which is above -1 / (n - 1).
    """
    pair = Axis(axis.order - 0.5, "<variance and covariance>", 2)
    u = _free(unknown, (pair,))
    lowest = constant(-1 / max(axis.size - 1, 1))
    log_variance = take(u, {pair: 0})
    v = take(u, {pair: 1})
    value = exp(log_variance) * where(identity(axis), 1, lowest + (1 - lowest) * apply("invlogit", v))
    jacobian = 2 * log_variance + log(1 - lowest) - apply("softplus", v) - apply("softplus", -v)
    variance, covariance = (take(unknown.variable, {axis: 0, axis.twin: j}) for j in (0, axis.size - 1))
    inverse = where(constant([1, 0], [pair]), log(variance), logit((covariance / variance - lowest) / (1 - lowest)))
    return Transform(u, value, jacobian / 2, inverse)
