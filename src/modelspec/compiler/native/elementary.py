"""The operations of `graph.operations` that kernels use most, written without branches.

libm's exp and log cannot be vectorised. These are polynomials that can, accurate to a few units in the
last place, and they treat NaN, infinities and subnormal numbers as libm does.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64

from modelspec.compiler.native.intrinsics import (
    from_bits,
    inlined,
    llvm_function,
    polynomial,
    select,
    to_bits,
)

sqrt, floor, absolute, sin, cos = map(llvm_function, ("sqrt", "floor", "fabs", "sin", "cos"))
nan = math.nan
inf = math.inf

_LN2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)  # exact when multiplied by an exponent
_LN2_LOW = -4.2009150726810846e-11  # ln 2 less the above
_TWO_52 = 2.0**52
_ROUNDER = 1.5 * _TWO_52 + 2 * 1023  # adding it rounds a number to k, and leaves k + 2046 in the last bits
_taylor = np.polynomial.Polynomial([1 / math.factorial(k) for k in range(2, 17)])
_economised = _taylor.convert([-0.347, 0.347], np.polynomial.Chebyshev).truncate(10)
_exp_series = polynomial(list(_economised.convert(kind=np.polynomial.Polynomial).coef))
_atanh_series = polynomial([2 / (2 * k + 3) for k in range(10)])


@inlined
def square(x: float) -> float:
    return x * x


@inlined
def exp(x: float) -> float:
    """2^k exp(r), with |r| <= ln(2) / 2. The power is applied in halves, so that it can underflow gradually."""
    clipped = select(x < -745.2, 0.0, select(x > 710.0, 710.0, x))
    rounded = clipped * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    biased_k = to_bits(rounded)
    r = (clipped - k * _LN2_HIGH) - k * _LN2_LOW
    half = biased_k >> uint64(1)
    value = (1.0 + (r + r * r * _exp_series(r))) * from_bits(half << uint64(52))
    return select(x < -745.2, 0.0, value * from_bits((biased_k - half) << uint64(52)))


@inlined
def log(x: float) -> float:
    """k ln 2 + 2 atanh((m - 1) / (m + 1)), where x = 2^k m and m is within a factor sqrt(2) of 1."""
    tiny = x < 1e-300
    bits = to_bits(x * select(tiny, 2.0**100, 1.0)) + uint64(0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    k = from_bits((bits >> uint64(52)) | uint64(0x4330000000000000)) - select(tiny, _TWO_52 + 1123, _TWO_52 + 1023)
    m = from_bits((bits & uint64(0x000FFFFFFFFFFFFF)) + uint64(0x3FE6A09E667F3BCD))
    s = (m - 1.0) / (m + 1.0)
    value = k * _LN2_HIGH + (2.0 * s + (s * s * s * _atanh_series(s * s) + k * _LN2_LOW))
    return select(x > 0.0, select(x < inf, value, inf), select(x == 0.0, -inf, nan))


@inlined
def log1p(x: float) -> float:
    """log(1 + x), corrected for the rounding of 1 + x."""
    u = 1.0 + x
    return log(u) + select((u > 0.0) & (u < inf), (x - (u - 1.0)) / u, 0.0)


@inlined
def invlogit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


@inlined
def softplus(x: float) -> float:
    """log(1 + exp(x)), without overflow."""
    return select(x < 0.0, 0.0, x) + log1p(exp(-absolute(x)))


@inlined
def power(x: float, y: float) -> float:
    """x ** y. A negative x has a power only if y is whole."""
    size = exp(y * log(absolute(x)))
    sign = select(floor(y) != y, select(x == -inf, 1.0, nan), select(floor(0.5 * y) != 0.5 * y, -1.0, 1.0))
    return select(
        (y == 0.0) | (x == 1.0),
        1.0,
        select(x < 0.0, sign * select(x == -1.0, select(y == y, 1.0, nan), size), size),
    )


def _erfcx(z: float) -> float:
    """erfc(z) exp(z^2); by its continued fraction where the first factor is small."""
    if z < 2:
        return math.erfc(z) * math.exp(z * z)
    rest = z
    for k in range(200, 0, -1):
        rest = z + k / 2 / rest
    return 1 / (math.sqrt(math.pi) * rest)


def _scaled_erfc_series() -> list[float]:
    """erfc(z) exp(z^2) / t as a polynomial in 2 t - 1, where t = 3 / (3 + z) maps [0, inf) onto (0, 1]."""
    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(lambda u: _erfcx(6 / (u + 1) - 3) * 2 / (u + 1)), 21)
    return list(fitted.convert(kind=np.polynomial.Polynomial).coef)


scaled_erfc = polynomial(_scaled_erfc_series())


@inlined
def normal_cdf(x: float) -> float:
    """The standard normal CDF, with full relative accuracy in the lower tail."""
    t = 3.0 / (3.0 + absolute(x) * math.sqrt(0.5))
    tail = 0.5 * t * scaled_erfc(2.0 * t - 1.0) * exp(-0.5 * x * x)
    return select(x > 0.0, 1.0 - tail, tail)


_stirling = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_stirling_slope = polynomial([1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12])
rising = polynomial([0, 5040, 13068, 13132, 6769, 1960, 322, 28, 1])  # x (x + 1) ... (x + 7)
rising_slope = polynomial([5040, 26136, 39396, 27076, 9800, 1932, 196, 8])


@inlined
def lgamma(x: float) -> float:
    """log Gamma(x) for x >= 0, by Stirling's series after moving a small x up by 8."""
    small = x < 8.0
    z = select(small, x + 8.0, x)
    series = (z - 0.5) * log(z) - z + 0.5 * math.log(2 * math.pi) + _stirling(1.0 / (z * z)) / z
    return select(x < 0.0, nan, select(x == inf, inf, series - log(select(small, rising(x), 1.0))))


@inlined
def digamma(x: float) -> float:
    """The derivative of `lgamma`."""
    small = x < 8.0
    z = select(small, x + 8.0, x)
    series = log(z) - 0.5 / z - _stirling_slope(1.0 / (z * z)) / (z * z)
    return series - select(small, rising_slope(x) / rising(x), 0.0)


@inlined
def _unless_nan(a: float, b: float, value: float) -> float:
    """`value`, or NaN if a or b is NaN."""
    return select((a != a) | (b != b), nan, value)


@inlined
def less(a: float, b: float) -> float:
    return _unless_nan(a, b, select(a < b, 1.0, 0.0))


@inlined
def less_equal(a: float, b: float) -> float:
    return _unless_nan(a, b, select(a <= b, 1.0, 0.0))


@inlined
def equal(a: float, b: float) -> float:
    return _unless_nan(a, b, select(a == b, 1.0, 0.0))


@inlined
def minimum(a: float, b: float) -> float:
    return select((a < b) | (a != a), a, b)


@inlined
def maximum(a: float, b: float) -> float:
    return select((a > b) | (a != a), a, b)


@inlined
def sign(x: float) -> float:
    return select(x > 0.0, 1.0, select(x < 0.0, -1.0, x))


@inlined
def where(test: float, yes: float, no: float) -> float:
    """`yes` if `test` is not 0, `no` if it is, and NaN if it is NaN."""
    return select(test == 0.0, no, select(test == test, yes, nan))


@inlined
def chain(adjoint: float, slope: float) -> float:
    """adjoint * slope, but 0 if either is 0, so that an infinity in an unused cell cannot spoil a gradient."""
    return select((adjoint != 0.0) & (slope != 0.0), adjoint * slope, 0.0)


@inlined
def add_chained(total: float, adjoint: float, slope: float) -> float:
    """total + chain(adjoint, slope), in a form that is one masked instruction."""
    return select((adjoint != 0.0) & (slope != 0.0), total + adjoint * slope, total)
