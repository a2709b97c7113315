"""Sums of probabilities that are held as logarithms, in plain graph arithmetic.

Each sum is scaled by its own largest term, so none can underflow, however long the series or unlikely the data.
"""

from __future__ import annotations

from modelspec.formula.logarithms import IMPOSSIBLE
from modelspec.graph.algebra import apply, exp, fill, less, log, take, total, where
from modelspec.graph.nodes import Axis, Node, run

# This stands for log(0) inside a sum, where infinities would give NaN when they are subtracted or differentiated.
LOG_ZERO = -1e30
_LEAST_POSSIBLE = -1e29


def made_finite(log_density: Node) -> Node:
    return where(less(log_density, LOG_ZERO), LOG_ZERO, log_density)


def with_infinities(log_density: Node) -> Node:
    """The reverse of `made_finite`."""
    return where(less(log_density, _LEAST_POSSIBLE), IMPOSSIBLE, log_density)


def log_sum_exp(terms: Node, axis: Axis) -> Node:
    """log(sum(exp(terms))) along `axis`."""
    terms = fill(terms, [axis])
    # The result does not depend on the scale. Rounding it tells the derivatives so, and spares them the work.
    scale = apply("floor", _largest(terms, axis))
    return scale + log(total(exp(terms - scale), [axis]))


def _largest(terms: Node, axis: Axis) -> Node:
    """The maximum along `axis`, by comparing its two halves until two cells are left."""
    while axis.size > 2:
        half = Axis(axis.order, "<half>", (axis.size + 1) // 2)
        lower = take(terms, {axis: run(half)})
        upper = take(terms, {axis: run(half, axis.size - half.size)})
        terms = apply("maximum", lower, upper)
        axis = half
    return apply("maximum", take(terms, {axis: 0}), take(terms, {axis: axis.size - 1}))
