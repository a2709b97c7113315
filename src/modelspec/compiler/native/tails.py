"""The tail ratios of `graph.special`, which explains them, and their slopes, which are integrals of the same kind."""

from __future__ import annotations

import math

from modelspec.compiler.native.elementary import absolute, exp, inf, log, log1p, maximum, minimum, nan, sqrt
from modelspec.compiler.native.intrinsics import inlined, native, select, use_masked_vectors
from modelspec.compiler.native.remainders import exp_remainder, expm1, log1p_remainder
from modelspec.graph.special import (
    GREATEST_POINT,
    LEAST_POINT,
    MOST_PANELS,
    NEAR_ZERO,
    NEGLIGIBLE_LOG,
    PANEL_NODES,
    PANEL_WEIGHTS,
)

_NODES = len(PANEL_NODES)
_SERIES_WEIGHT, _MOST_TERMS = 300.0, 5_000


@inlined
def _panel_width(w: float, shape: float, weight: float, share: float) -> float:
    """The width of the quadrature panel that starts at w: narrow where the integrand is steep or curved."""
    growth = exp(minimum(w, 700.0))
    damping = 1.0 - share + share * growth
    pull = weight * (growth / damping)
    to_bend = absolute(w + log(maximum(weight, share)))
    return 1.0 / (absolute(pull - shape) / 16.0 + sqrt(pull / damping) / 5.0 + 1.0 / maximum(2.5, to_bend / 2.0))


@inlined
def _log_integrand(w: float, shape: float, weight: float, share: float) -> tuple[float, float, float]:
    """The log of the integrand at w, with two parts that the slopes need: expm1(w) and log1p(share expm1(w))."""
    change = expm1(minimum(w, 700.0))
    shift = log1p(share * change) + maximum(w - 700.0, 0.0)
    far = select(share > 0.0, shift * (1.0 / share), change)
    bend = exp_remainder(w) - select(share > 0.0, log1p_remainder(share * change) * (1.0 / share), 0.0)
    near = (shape - weight) * w - weight * bend
    return select(absolute(w) < NEAR_ZERO, near, shape * w - weight * far), change, shift


@native
def _lower_series(shape: float, weight: float, share: float) -> tuple[float, float, float, float]:
    """What `_tail_integral` gives downwards, by a series that is quicker where the weight is small."""
    term = 1.0 / shape
    log_by_divisors, log_by_factors = -term, 0.0
    total = by_point = by_shape = by_other = 0.0
    for n in range(_MOST_TERMS):
        total += term
        by_point += n * term
        by_shape += term * (log_by_factors + log_by_divisors)
        by_other += term * log_by_factors
        if n and n * term <= 1e-17 * by_point:
            return total, by_point * (1.0 - share), by_shape, by_other
        factor = weight + share * n
        inverse = 1.0 / (shape + 1.0 + n)
        term *= factor * inverse
        log_by_divisors -= inverse
        log_by_factors += share / factor
    return nan, nan, nan, nan


@native
def _tail_integral(shape: float, weight: float, share: float, direction: float) -> tuple[float, float, float, float]:
    """The integral, and its slopes in the log or logit of the point, in `shape`, and in a beta's other shape."""
    use_masked_vectors()
    if not (0.0 < shape < inf and shape * share <= weight < inf):
        return nan, nan, nan, nan
    if direction < 0.0 and weight < max(_SERIES_WEIGHT, 0.5 * shape):
        return _lower_series(shape, weight, share)
    start = integral = by_point = by_shape = by_other = 0.0
    for _ in range(MOST_PANELS):
        width = _panel_width(start, shape, weight, share)
        for i in range(_NODES):
            w = start + direction * width * PANEL_NODES[i]
            logarithm, change, shift = _log_integrand(w, shape, weight, share)
            term = width * PANEL_WEIGHTS[i] * exp(logarithm)
            integral += term
            by_point -= term * (change / (1.0 + share * change))
            by_shape += term * (w - shift)
            by_other -= term * shift
        start += direction * width
        if _log_integrand(start, shape, weight, share)[0] < NEGLIGIBLE_LOG:
            return integral, by_point * weight * (1.0 - share), by_shape, by_other
    return nan, nan, nan, nan


@inlined
def _log_median(shape: float) -> float:
    """Roughly the log of a gamma's median, which decides the tail to integrate."""
    return log(shape + 0.56) - math.log(2) / shape


@inlined
def _within_reach(x: float) -> float:
    """x, clipped to where the integral can be taken; NaN if x is negative."""
    return select(x < 0.0, nan, minimum(maximum(x, LEAST_POINT), GREATEST_POINT))


@native
def _gamma(x: float, shape: float) -> tuple[float, float, float]:
    """The gamma's tail ratio, and its slopes in x and in `shape`."""
    x = _within_reach(x)
    sign = select(log(x) < _log_median(shape), 1.0, -1.0)
    ratio, by_log, by_shape, _ = _tail_integral(shape, x, 0.0, -sign)
    return sign * ratio, sign * by_log / x, sign * by_shape


@native
def _beta(odds: float, a: float, b: float) -> tuple[float, float, float, float]:
    """The beta's tail ratio, and its slopes in `odds`, a and b."""
    odds = _within_reach(odds)
    sign = select((a > 0.0) & (b > 0.0), select(log(odds) < _log_median(a) - _log_median(b), 1.0, -1.0), nan)
    share = minimum(odds, 1.0) / (1.0 + odds)
    mirror = select(odds > 1.0, -1.0, 1.0)
    shape = select(sign == sign, select(odds > 1.0, b, a), nan)
    ratio, by_logit, by_shape, by_other = _tail_integral(shape, (a + b) * share, share, -sign * mirror)
    by_a = select(odds > 1.0, by_other, by_shape)
    by_b = select(odds > 1.0, by_shape, by_other)
    return sign * ratio, sign * mirror * by_logit / odds, sign * by_a, sign * by_b


@native
def gamma_tail_ratio(x: float, shape: float) -> float:
    return _gamma(x, shape)[0]


@native
def gamma_tail_ratio_slope(x: float, shape: float, argument: float) -> float:
    """The slope of `gamma_tail_ratio` in the argument at this position."""
    return _gamma(x, shape)[1 + int(argument)]


@native
def beta_tail_ratio(odds: float, a: float, b: float) -> float:
    return _beta(odds, a, b)[0]


@native
def beta_tail_ratio_slope(odds: float, a: float, b: float, argument: float) -> float:
    """The slope of `beta_tail_ratio` in the argument at this position."""
    return _beta(odds, a, b)[1 + int(argument)]
