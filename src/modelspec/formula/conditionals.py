"""A vector's distribution as one distribution for each of its cells, given the cells before it.

The product of their densities is the vector's. Each has a CDF, which the vector lacks, and so gives a residual.
"""

from __future__ import annotations

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from modelspec.formula.distributions import (
    Dirichlet,
    DirichletMultinomial,
    Distribution,
    Multinomial,
    MultivariateNormal,
    Univariate,
)
from modelspec.graph.algebra import ONE, apply, cholesky, diagonal, recurrence, solve_lower, take, total, where
from modelspec.graph.nodes import Axis, Node, constant

_HALF = 0.500001  # so that two sums which differ only by rounding error round alike


class Conditionals(NamedTuple):
    """The `distribution` of each of the `values`. A cell that is not `free` follows from those before it."""

    distribution: Univariate
    values: Node
    free: Node = ONE


@singledispatch
def conditionals(distribution: Distribution, x: Node, present: Node) -> Conditionals | None:
    """The cells of `x` one by one, of which those that are `present` were observed; None if that cannot be done."""
    return None


@conditionals.register
def _of_numbers(distribution: Univariate, x: Node, present: Node) -> Conditionals | None:
    return Conditionals(distribution, x) if distribution.proper else None


@conditionals.register
def _of_normal_vector(distribution: MultivariateNormal, x: Node, present: Node) -> Conditionals:
    axis = distribution.along
    factor = cholesky(distribution.covariance(present), axis)
    scores = solve_lower(factor, where(present, x - distribution.mean(), 0), axis)
    sd = diagonal(factor, axis)
    return Conditionals(Univariate("normal", (x - sd * scores, sd)), x)


@conditionals.register
def _of_shares(distribution: Dirichlet, x: Node, present: Node) -> Conditionals:
    """Each share of what is left is a beta."""
    axis = distribution.along
    own = distribution.concentration + constant(0.0, [axis])
    beta = Univariate("beta", (own, _from_here_on(own, axis) - own))
    return Conditionals(beta, x / _from_here_on(x, axis), _all_but_last(axis))


@conditionals.register
def _of_composition(distribution: Multinomial, x: Node, present: Node) -> Conditionals:
    """Each count is binomial among those that are left. Counts that were rescaled are rounded, keeping their sum."""
    axis = distribution.along
    if len(distribution.args) == 2:
        x = x * distribution.args[0] / total(x, [axis])
    exactly_left = _from_here_on(x, axis)
    left = apply("floor", exactly_left + _HALF)
    counts = left - apply("floor", exactly_left - x + _HALF)
    share_left = _from_here_on(distribution.shares, axis)
    chance = where(share_left, apply("minimum", distribution.shares / share_left, 1), 0)
    if isinstance(distribution, DirichletMultinomial):
        size = apply("maximum", distribution.size * share_left, 1e-100)
        return Conditionals(Univariate("beta_binomial", (left, chance, size)), counts, _all_but_last(axis))
    return Conditionals(Univariate("binomial", (left, chance)), counts, _all_but_last(axis))


def _from_here_on(x: Node, axis: Axis) -> Node:
    """The sum of each cell and all the later ones."""
    backwards = {axis: constant(np.arange(axis.size)[::-1], [axis])}
    return take(recurrence(1, take(x, backwards), axis), backwards)


def _all_but_last(axis: Axis) -> Node:
    return constant(np.arange(axis.size) < axis.size - 1, [axis])
