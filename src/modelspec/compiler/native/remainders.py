"""What is left of exp, log1p and lgamma once their leading terms are taken away. See `graph.special`."""

from __future__ import annotations

from modelspec.compiler.native.elementary import absolute, exp, log, nan, rising, rising_slope
from modelspec.compiler.native.intrinsics import inlined, polynomial, select
from modelspec.graph.special import ATANH_SERIES, EXP_SERIES, NEAR_ZERO, STIRLING, STIRLING_FROM

_atanh_series = polynomial(ATANH_SERIES)
_exp_series = polynomial(EXP_SERIES)
_stirling = polynomial(STIRLING)
_stirling_slope = polynomial([-(2 * k + 1) * c for k, c in enumerate(STIRLING)])


@inlined
def exp_remainder(x: float) -> float:
    """exp(x) - 1 - x, for an x near zero."""
    return x * x * _exp_series(x)


@inlined
def expm1(x: float) -> float:
    return select(absolute(x) < 1.5 * NEAR_ZERO, x + exp_remainder(x), exp(x) - 1.0)


@inlined
def log1p_remainder(u: float) -> float:
    """u - log(1 + u) for a u near zero, and NaN for any other."""
    s = u / (2.0 + u)
    return select(absolute(u) <= NEAR_ZERO, u * s - s * s * s * _atanh_series(s * s), nan)


@inlined
def _log_derivative(x: float, order: int) -> float:
    """The derivative of log(x) of this order."""
    value = 1.0 / x
    for k in range(1, order):
        value *= -k / x
    return value


@inlined
def _higher_remainder(x: float, z: float, order: int) -> float:
    """A derivative of Stirling's remainder past the first. z is x, moved up if it is small."""
    series = 0.0
    power = 1.0 / z
    for k in range(len(STIRLING)):
        term = STIRLING[k] * power
        for j in range(order):
            term *= -(2 * k + 1 + j) / z
        series += term
        power /= z * z
    moved = _log_derivative(z, order - 1) - _log_derivative(x, order - 1)
    moved -= 0.5 * (_log_derivative(z, order) - _log_derivative(x, order))
    for j in range(STIRLING_FROM):
        moved -= _log_derivative(x + j, order)
    return series + select(x < STIRLING_FROM, moved, 0.0)


@inlined
def stirling_remainder(x: float, order: float) -> float:
    """lgamma(x) less Stirling's approximation to it, or that remainder's derivative of this order.

    `order` is written into the kernel, so only one of these branches is compiled.
    """
    small = x < STIRLING_FROM
    z = select(small, x + STIRLING_FROM, x)
    inverse = 1.0 / z
    square = inverse * inverse
    if order == 0.0:
        fourth = square * square
        moved = (x - 0.5) * log(z / x) - log(rising(x) * fourth * fourth) - STIRLING_FROM
        value = _stirling(square) * inverse + select(small, moved, 0.0)
    elif order == 1.0:
        moved = log(z / x) - 0.5 * inverse + 0.5 / x - rising_slope(x) / rising(x)
        value = _stirling_slope(square) * square + select(small, moved, 0.0)
    else:
        value = _higher_remainder(x, z, int(order))
    return select(x > 0.0, value, nan)
