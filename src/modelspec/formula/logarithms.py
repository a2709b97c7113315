"""Logarithms that keep their digits, as graphs: the pieces that densities and tails are written with.

The gamma, beta, Poisson, binomial and negative binomial densities are all made of terms

    K(a, y) = a log(y) - y - lgamma(a),

whose three parts are huge and cancel when a is large. Following Loader's saddle-point method, K is written as its peak
at y = a, less its fall from there. Each of those is a small remainder, which `graph.special` computes directly.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.algebra import apply, exp, is_operation, less, log, sqrt, take, values_of, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Constant, Literal, Node, Operand, Take, literal
from modelspec.graph.special import NEAR_ZERO

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
IMPOSSIBLE = literal(-math.inf)
_MODERATE = 1e5  # up to here, lgamma and what it cancels against are rounded by about 1e-10
_FAR_SCORE = 15  # from here, ten terms of the normal tail's asymptotic series give it in full


def lgamma(x: Operand) -> Node:
    return apply("lgamma", x)


def log1p(x: Operand) -> Node:
    return apply("log1p", x)


def expm1(x: Operand) -> Node:
    return apply("expm1", x)


def stirling_remainder(x: Operand) -> Node:
    return apply("stirling_remainder", x, 0)


def times_log(count: Node, logarithm: Node) -> Node:
    """count * log(p), which is 0 for a count of 0 even where p is 0."""
    return where(count, count * logarithm, 0)


def is_moderate(x: Node) -> bool:
    """Whether `x` is known beforehand, and small enough for a density's textbook form, which is quicker."""
    return x.constant and not (np.abs(evaluate(x)) > _MODERATE).any()


def gamma_peak(a: Node) -> Node:
    """K(a, a)."""
    return 0.5 * log(a) - LOG_ROOT_TWO_PI - stirling_remainder(a)


def gamma_fall(a: Node, excess: Node, log_ratio: Node) -> Node:
    """K(a, a) - K(a, y), given the `excess` y - a and the `log_ratio` log(y / a)."""
    u = excess / a
    return where(less(apply("absolute", u), NEAR_ZERO), a * apply("log1p_remainder", u), excess - a * log_ratio)


def log_quotient(x: Node, y: Node, difference: Node | None = None) -> Node:
    """log(x / y), also where they are close. `difference` is x - y, if that is known better than they are."""
    change = (difference or x - y) / y
    return where(less(change, -0.5), log(x / y), log1p(change))


def log_one_less_exp(x: Node) -> Node:
    """log(1 - exp(x)), for a negative x."""
    return where(less(x, -1), log1p(-exp(x)), log(-expm1(x)))


def _subtracted_from_one(p: Node) -> Node | None:
    """q, if `p` is written as 1 - q."""
    if not is_operation(p, "subtract"):
        return None
    first = p.args[0]
    return p.args[1] if isinstance(first, Constant | Literal) and not first.axes and values_of(first) == 1 else None


def complement(p: Node) -> Node:
    """1 - p. It looks through the usual links, so that it keeps its digits where p rounds to 1."""
    if isinstance(p, Take) and not p.constant:
        return take(complement(p.args[0]), dict(p.index))
    if is_operation(p, "invlogit"):
        return apply("invlogit", -p.args[0])
    if is_operation(p, "normal_cdf"):
        return apply("normal_cdf", -p.args[0])
    if is_operation(p, "exp"):
        return -expm1(p.args[0])
    return _subtracted_from_one(p) or 1 - p


def log_chance(p: Node) -> Node:
    """log(p), looking through the logit, probit and complementary log-log links."""
    if isinstance(p, Take) and not p.constant:
        return take(log_chance(p.args[0]), dict(p.index))
    if is_operation(p, "normal_cdf"):
        return log_normal_cdf(p.args[0])
    q = _subtracted_from_one(p)
    return log_complement(q) if q else log(p)


def log_complement(p: Node) -> Node:
    """log(1 - p), looking through the same links."""
    if isinstance(p, Take) and not p.constant:
        return take(log_complement(p.args[0]), dict(p.index))
    if is_operation(p, "normal_cdf"):
        return log_normal_cdf(-p.args[0])
    if is_operation(p, "exp"):
        return log_one_less_exp(p.args[0])
    q = _subtracted_from_one(p)
    return log_chance(q) if q else log1p(-p)


def _far_log_mills(z: Node) -> Node:
    """The log of (1 - 1/z^2 + 3/z^4 - 15/z^6 + ...) / z."""
    w = 1 / z**2
    series: Node = literal(1)
    for odd in range(19, 0, -2):
        series = 1 - odd * (w * series)
    return log(series / z)


def log_mills(z: Node) -> Node:
    """The log of Mills' ratio: the standard normal's tail above z, over its density at z."""
    near = log(apply("normal_cdf", -z)) + (0.5 * z**2 + LOG_ROOT_TWO_PI)
    return where(less(z, _FAR_SCORE), near, _far_log_mills(z))


def log_normal_tail(z: Node) -> Node:
    """The log of the standard normal's tail above z, for a z of zero or more."""
    far = _far_log_mills(z) - (0.5 * z**2 + LOG_ROOT_TWO_PI)
    return where(less(z, _FAR_SCORE), log(apply("normal_cdf", -z)), far)


def log_normal_cdf(z: Node) -> Node:
    return where(less(z, 0), log_normal_tail(-z), log1p(-apply("normal_cdf", -z)))


def normal_score(log_tail: Node) -> Node:
    """The z whose upper tail has this logarithm. Where the tail would underflow, it is found by iteration."""
    target = -2 * (log_tail + LOG_ROOT_TWO_PI)
    square = target
    for _ in range(4):
        w = 1 / square
        square = target - log(square) - w * (2 - w * (5 - w * (74 / 3)))
    return where(less(log_tail, -600), sqrt(square), -apply("normal_quantile", exp(log_tail)))
