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
from modelspec.model.point import Point


@dataclass(frozen=True)
class Transform:
    """One unknown. `value` and `log_prior` (Jacobian included) are graphs of `free`; `inverse` is of the value.

    If it is `monotone`, each cell of the value depends on its own coordinate and nothing else.
    """

    free: Variable
    value: Node
    log_prior: Node
    inverse: Node
    monotone: bool = False


class Coordinates:
    """A model's estimated parameters as one unconstrained vector; with its random effects, unless told otherwise."""

    def __init__(self, model: Model, with_effects: bool = True) -> None:
        self.unknowns = tuple(each for each in model.unknowns if with_effects or not each.random_effect)
        self.blocks: list[Transform] = []
        self.bind = without_names()
        for unknown in self.unknowns:
            natural = _block(unknown, without_names())
            block = replace(_block(unknown, self.bind), inverse=natural.inverse)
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
        flags, centres = self.split(tethered.astype(np.float64)), self.split(centre)
        terms = []
        for block in self.blocks:
            free, term = block.free, block.log_prior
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
        return {f: position[..., a:b].reshape(lead + shape(f.axes)) for f, a, b in zip(self.variables, ends, ends[1:])}

    def point(self, position: Array) -> Point:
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
    return variable(f"<free {unknown.variable.name}>", unknown.variable.axes if axes is None else axes)


def _block(unknown: Unknown, bind: Callable[[Node], Node]) -> Transform:
    prior = unknown.prior.map(bind)
    if isinstance(prior, Univariate):
        standardised = prior.name in ("normal", "lognormal", "student_t") and not prior.truncated
        return (_non_centred if unknown.random_effect and standardised else _bounded)(unknown, prior)
    if isinstance(prior, Dirichlet):
        return _simplex(unknown, prior)
    if isinstance(prior, Covariance):
        return (_equal_covariance if prior.equal else _covariance)(unknown, prior.along)
    assert isinstance(prior, MultivariateNormal)
    return _multivariate_normal(unknown, prior)


def _bounded(unknown: Unknown, prior: Univariate) -> Transform:
    u, given = _free(unknown), (unknown.variable - prior.shift) / prior.scale
    lo, hi = prior.base_support()
    if lo and hi:
        x, inverse = lo + (hi - lo) * apply("invlogit", u), logit((given - lo) / (hi - lo))
        jacobian = log(hi - lo) - apply("softplus", u) - apply("softplus", -u)
    elif lo:
        x, jacobian, inverse = lo + exp(u), u, log(given - lo)
    elif hi:
        x, jacobian, inverse = hi - exp(u), u, log(hi - given)
    else:
        return Transform(u, u, prior.log_density(u) if prior.proper else ZERO, unknown.variable, monotone=True)
    monotone = all(node.constant for node in (prior.shift, prior.scale, lo or ZERO, hi or ZERO))
    return Transform(u, prior.shift + prior.scale * x, prior.base_log_density(x) + jacobian, inverse, monotone)


def _non_centred(unknown: Unknown, prior: Univariate) -> Transform:
    u, (*df, mean, sd) = _free(unknown), prior.args
    x, given = mean + sd * u, (unknown.variable - prior.shift) / prior.scale
    if prior.name == "lognormal":
        x, given = exp(x), log(given)
    density = prior.family.log_density(u, *df, ZERO, ONE) if df else normal_log_density(u, ZERO, ONE)
    return Transform(u, prior.shift + prior.scale * x, density, (given - mean) / sd)


def _multivariate_normal(unknown: Unknown, prior: MultivariateNormal) -> Transform:
    u, axis = _free(unknown), prior.along
    if not unknown.random_effect:
        return Transform(u, u, prior.log_terms(u), unknown.variable, monotone=True)
    inverse = solve_lower(cholesky(prior.covariance(), axis), unknown.variable - prior.mean(), axis)
    return Transform(u, prior.quantile(u), normal_log_density(u, ZERO, ONE), inverse)


def _simplex(unknown: Unknown, prior: Dirichlet) -> Transform:
    """Break k takes a share invlogit(u[k] - log(parts left)) of what remains, so u = 0 gives equal shares."""
    parts, x = prior.along, unknown.variable
    breaks = Axis(parts.order + 0.5, "<breaks>", parts.size - 1)
    u = _free(unknown, (*x.axes[:-1], breaks))
    k, i = np.indices((breaks.size, parts.size))
    later, same = constant(k < i, [breaks, parts]), constant(k == i, [breaks, parts])
    centre = constant(np.log(np.arange(breaks.size, 0, -1)), [breaks])
    log_x = -total(where(later, apply("softplus", u - centre), where(same, apply("softplus", centre - u), 0)), [breaks])
    # The Jacobian is the product of the shares. Divided, so that summing over the breaks restores it.
    log_prior = (prior.log_density_from_logs(log_x) + total(log_x, [parts])) / constant(breaks.size)
    inverse = log(take(x, {parts: run(breaks)})) - log(total(later * x, [parts])) + centre
    return Transform(u, exp(log_x), log_prior, inverse)


def _covariance(unknown: Unknown, axis: Axis) -> Transform:
    n, (rows, columns) = axis.size, np.tril_indices(axis.size)
    entries, inner = Axis(axis.order - 0.5, "<entries>", len(rows)), Axis(axis.order + 0.5, "<inner>", n)
    u, on_diagonal = _free(unknown, (entries,)), constant(rows == columns, [entries])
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
    """The coordinates are the log variance and the logit of the correlation, which is above -1 / (n - 1)."""
    pair = Axis(axis.order - 0.5, "<variance and covariance>", 2)
    u, lowest = _free(unknown, (pair,)), constant(-1 / max(axis.size - 1, 1))
    log_variance, v = take(u, {pair: 0}), take(u, {pair: 1})
    value = exp(log_variance) * where(identity(axis), 1, lowest + (1 - lowest) * apply("invlogit", v))
    jacobian = 2 * log_variance + log(1 - lowest) - apply("softplus", v) - apply("softplus", -v)
    variance, covariance = (take(unknown.variable, {axis: 0, axis.twin: j}) for j in (0, axis.size - 1))
    inverse = where(constant([1, 0], [pair]), log(variance), logit((covariance / variance - lowest) / (1 - lowest)))
    return Transform(u, value, jacobian / 2, inverse)
