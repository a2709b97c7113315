"""Spreading a distribution over the cells of an axis: the integration rules, and eviction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, fault
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import apply, exp, less, rename, take, where
from modelspec.graph.nodes import Array, Axis, Node, constant, run

# Smaller shares only make subnormal numbers, which processors multiply a hundred times more slowly.
NEGLIGIBLE = 1e-150


def shares(distribution: Univariate, dimension: Dimension) -> Node:
    """The share that lands in each cell of `dimension`, on the twin of its axis."""
    if not distribution.proper:
        raise fault(Code.DISTRIBUTION, f"`{distribution.name}` cannot be a destination", hint="It has no density.")
    if dimension.edges is None:
        return _on_whole_numbers(distribution, dimension)
    share = (
        _by_midpoint(distribution, dimension)
        if dimension.integration == "midpoint"
        else _by_cdf(distribution, dimension)
    )
    if dimension.eviction == "truncate":
        ends = dimension.edges[[0, -1]]
        kept = _precise_cdf(distribution, dimension, constant(ends[1])) - _precise_cdf(
            distribution, dimension, constant(ends[0])
        )
        share = where(less(0, kept), share / kept, 0)
    return where(less(share, NEGLIGIBLE), 0, share)


def below(distribution: Univariate, edge: Node) -> Node:
    """The probability of falling below an edge. A count that equals an edge belongs to the bin above."""
    return distribution.cdf(edge - 1e-9 if distribution.discrete else edge)


def _precise_cdf(distribution: Univariate, dimension: Dimension, edge: Node) -> Node:
    """The CDF, less 1 where the whole axis lies in a normal upper tail: differences then keep their digits."""
    gaussian = distribution.gaussian()
    if not gaussian or gaussian[0] or dimension.edges is None:
        return below(distribution, edge)
    _, mean, sd = gaussian
    side = where(less(mean, constant(dimension.edges[0])), -1, 1)
    return side * replace(distribution.base, args=(side * mean, sd)).cdf(side * edge)


def _differences(at_edges: Node, edge_axis: Axis, to: Axis) -> Node:
    return take(at_edges, {edge_axis: run(to, 1)}) - take(at_edges, {edge_axis: run(to)})


def _between(distribution: Univariate, edges: Array, to: Axis) -> Node:
    """Differences of the CDF at `edges`, of which the outer ones may be infinite."""
    edge_axis = Axis(to.order + 0.125, f"<edges of {to.name}>", len(edges))
    finite = constant(np.isfinite(edges), [edge_axis])
    at_edges = below(
        distribution,
        constant(np.nan_to_num(edges, posinf=edges[-2], neginf=edges[1]).clip(-1e300, 1e300), [edge_axis]),
    )
    return _differences(where(finite, at_edges, constant(edges > 0, [edge_axis])), edge_axis, to)


def _by_cdf(distribution: Univariate, dimension: Dimension) -> Node:
    assert dimension.edges is not None
    edges, to = dimension.edges.copy(), dimension.axis.twin
    if dimension.eviction == "truncate":
        edge_axis = Axis(to.order + 0.125, f"<edges of {to.name}>", len(edges))
        return _differences(_precise_cdf(distribution, dimension, constant(edges, [edge_axis])), edge_axis, to)
    if dimension.eviction != "lose":
        edges = np.concatenate([[-np.inf], edges[1 : len(dimension)], [np.inf]])
    return _between(distribution, edges, to)


def _by_midpoint(distribution: Univariate, dimension: Dimension) -> Node:
    assert dimension.edges is not None
    if distribution.discrete:
        raise fault(
            Code.DISTRIBUTION,
            f"`{distribution.name}` has no density at a midpoint",
            hint="Use `integration: cdf`.",
        )
    edges, to = dimension.edges, dimension.axis.twin
    midpoints = rename(dimension.node, {dimension.axis: to})
    share = exp(distribution.log_density(midpoints)) * constant(edges[1] - edges[0])
    if dimension.eviction in ("lose", "truncate"):
        return share
    first, last = (constant(np.arange(to.size) == i, [to]) for i in (0, to.size - 1))
    if dimension.eviction == "overflow":
        share = where(last, 0, share)
    return share + first * distribution.cdf(constant(edges[0])) + last * (1 - distribution.cdf(constant(edges[-1])))


def _on_whole_numbers(distribution: Univariate, dimension: Dimension) -> Node:
    """A continuous distribution is rounded to the nearest label. What falls beyond the ends is lost."""
    values, to = dimension.node.values, dimension.axis.twin
    if not (np.diff(values) > 0).all():
        raise fault(Code.TRANSITION, f"a distribution needs the labels of `{dimension.name}` to increase")
    reach = np.diff(values) / 2 if len(values) > 1 and not distribution.discrete else np.full(len(values), 0.5)[:-1]
    lower = constant(values - np.concatenate([reach[:1] if reach.size else [0.5], reach]), [to])
    upper = distribution.cdf(constant(values + np.concatenate([reach, reach[-1:] if reach.size else [0.5]]), [to]))
    if dimension.plus_group:
        upper = where(constant(values == values[-1], [to]), 1, upper)
    return apply("maximum", upper - distribution.cdf(lower), 0)
