"""Spreading a distribution over the cells of an axis: the integration rules, and eviction."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, fault
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import apply, equal, exp, is_operation, less, log, rename, take, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Axis, Node, Take, constant, run

# Smaller shares only make subnormal numbers, which processors multiply a hundred times more slowly.
_NEGLIGIBLE = 1e-150
_TINY = 1e-300  # stands for a level of 0, whose sign would be lost


@lru_cache(maxsize=64)  # the variants of a grid mostly share their kernels
def shares(distribution: Univariate, dimension: Dimension) -> Node:
    """The share that lands in each cell of `dimension`, on the twin of its axis."""
    if not distribution.proper:
        raise fault(Code.DISTRIBUTION, f"`{distribution.name}` cannot be a destination", hint="It has no density.")
    edges = dimension.edges
    if edges is None:
        return _on_labels(distribution, dimension)
    if dimension.integration == "cdf":
        share = _by_cdf(distribution, dimension, edges)
    else:
        share = _by_midpoint(distribution, dimension, edges)
    if dimension.eviction == "truncate":
        kept = _between(*(_level(distribution, constant(end)) for end in edges[[0, -1]]))
        share = where(less(0, kept), share / kept, 0)
    return where(less(share, _NEGLIGIBLE), 0, share)


def arrivals(dimension: Dimension) -> Node:
    """The values of an axis as a destination, which is on its twin."""
    return rename(dimension.node, {dimension.axis: dimension.axis.twin})


def times_bin_width(density: Node, dimension: Dimension) -> Node:
    """The midpoint rule. An overflow class has no width."""
    assert dimension.edges is not None
    widths = np.diff(dimension.edges)
    return density * constant(np.pad(widths, (0, len(dimension) - len(widths))), [dimension.axis.twin])


def below(distribution: Univariate, edge: Node) -> Node:
    """The probability of falling below an edge. A count that equals an edge belongs to the bin above."""
    return distribution.cdf(edge - 1e-9 if distribution.discrete else edge)


def _level(distribution: Univariate, edge: Node) -> Node:
    """The CDF at an edge, less 1 above the median, so that the upper tail keeps its digits too."""
    if not (gaussian := distribution.gaussian()):
        upper, mass = distribution.tail(edge - 1e-9 if distribution.discrete else edge)
        return where(upper, -1, 1) * apply("maximum", mass, _TINY)
    on_log, mean, sd = gaussian
    edge = log(apply("maximum", edge, _TINY)) if on_log else edge
    side = where(less(mean, edge), -1, 1)
    return side * apply("maximum", Univariate("normal", (side * mean, sd)).cdf(side * edge), _TINY)


def _between(low: Node, high: Node) -> Node:
    """The probability between two edges: the difference of their levels, and 1 more if the median lies between."""
    return high - low + less(high, 0) * less(0, low)


def _by_cdf(distribution: Univariate, dimension: Dimension, edges: Array) -> Node:
    """Each bin's share, as the difference of the CDF at its edges."""
    to = dimension.axis.twin
    along = Axis(to.order + 0.125, f"<edges of {to.name}>", to.size + 1)
    place = np.arange(along.size)
    levels = _level(distribution, constant(edges[place.clip(max=len(edges) - 1)], [along]))
    if dimension.eviction not in ("truncate", "lose"):  # the outer classes reach to infinity
        outer = constant(np.where(place > 0, -_TINY, _TINY), [along])
        levels = where(constant((place > 0) & (place < to.size), [along]), levels, outer)
    return _between(take(levels, {along: run(to)}), take(levels, {along: run(to, 1)}))


def levels_behind(matrix: Node) -> Node | None:
    """The CDF at the bins' edges, whose differences `shares` took to make `matrix`; None for any other matrix."""
    share = matrix.args[-1] if is_operation(matrix, "where") else matrix
    if matrix is not where(less(share, _NEGLIGIBLE), 0, share):
        return None
    difference = share.args[0] if is_operation(share, "add") else share
    if not (is_operation(difference, "subtract") and isinstance(difference.args[0], Take)):
        return None
    levels = difference.args[0].args[0]
    to = matrix.axes[-1]
    low, high = (take(levels, {levels.axes[-1]: run(to, start)}) for start in (0, 1))
    return levels if share is _between(low, high) else None


def _by_midpoint(distribution: Univariate, dimension: Dimension, edges: Array) -> Node:
    """Each bin's share, as the density at its midpoint times its width."""
    if distribution.discrete:
        hint = "Use `integration: cdf`."
        raise fault(Code.DISTRIBUTION, f"`{distribution.name}` has no density at a midpoint", hint=hint)
    to = dimension.axis.twin
    share = times_bin_width(exp(distribution.log_density(arrivals(dimension))), dimension)
    if dimension.eviction in ("edge", "overflow"):
        first, last = (constant(np.arange(to.size) == i, [to]) for i in (0, to.size - 1))
        upper, mass = distribution.tail(constant(edges[-1]))
        share = share + first * distribution.cdf(constant(edges[0])) + last * where(upper, mass, 1 - mass)
    sd = distribution.args[1] if distribution.name in ("normal", "lognormal") else None
    if sd and sd.constant and not evaluate(sd).all():  # with no spread there is no density, but there is a CDF
        return where(equal(sd, 0), _by_cdf(distribution, dimension, edges), share)
    return share


def _on_labels(distribution: Univariate, dimension: Dimension) -> Node:
    """A continuous distribution is rounded to the nearest label. What falls beyond the ends is lost."""
    values = dimension.node.values
    to = dimension.axis.twin
    if not (np.diff(values) > 0).all():
        cause = f"a distribution needs the labels of `{dimension.name}` to increase"
        raise fault(Code.TRANSITION, cause, hint="List them in order.")
    reach = np.full(len(values) + 1, 0.5)
    if len(values) > 1 and not distribution.discrete:
        reach = np.pad(np.diff(values) / 2, 1, mode="edge")
    lower, upper = (_level(distribution, constant(ends, [to])) for ends in (values - reach[:-1], values + reach[1:]))
    if dimension.plus_group:
        upper = where(constant(values == values[-1], [to]), -_TINY, upper)
    return apply("maximum", _between(lower, upper), 0)
