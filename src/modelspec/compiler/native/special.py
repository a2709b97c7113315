"""Incomplete gamma and beta functions with their derivatives, and quantiles. These are rarely in a hot loop.

The quantiles of the gamma and of counts also take a negative p, which stands for 1 + p and so keeps an upper tail.
"""

from __future__ import annotations

import math

from modelspec.compiler.native.elementary import (
    absolute,
    digamma,
    exp,
    floor,
    inf,
    lgamma,
    log,
    log1p,
    nan,
    normal_cdf,
    sqrt,
)
from modelspec.compiler.native.intrinsics import native
from modelspec.compiler.native.remainders import log1p_remainder, stirling_remainder
from modelspec.compiler.native.tails import gamma_tail_ratio

_MOST_TERMS = 2_000_000


@native
def _gamma_series(x: float, a: float) -> tuple[float, float]:
    """P(a, x) = sum of x^(a+n) exp(-x) / Gamma(a+n+1), and its derivative in a, term by term."""
    if not (a > 0.0 and x >= 0.0):
        return nan, nan
    if x == 0.0 or x > a + 12.0 * sqrt(a) + 40.0:
        return (1.0 if x else 0.0), 0.0
    term = exp(a * log(x) - x - lgamma(a + 1.0))
    slope = log(x) - digamma(a + 1.0)
    value = derivative = 0.0
    for n in range(1, _MOST_TERMS):
        value += term
        derivative += term * slope
        term *= x / (a + n)
        slope -= 1.0 / (a + n)
        if term <= 1e-17 * value:
            return min(value, 1.0), derivative
    return nan, nan


@native
def _beta_series(x: float, a: float, b: float) -> tuple[float, float, float]:
    """I(x; a, b) = x^a (1-x)^b / (a B(a, b)) sum of (a+b)_n / (a+1)_n x^n, and its derivatives in a and b."""
    if not (a > 0.0 and b > 0.0 and 0.0 <= x <= 1.0):
        return nan, nan, nan
    if x == 0.0 or x == 1.0:
        return x, 0.0, 0.0
    mirrored = x > (a + 1.0) / (a + b + 2.0)
    if mirrored:
        x, a, b = 1.0 - x, b, a
    term = exp(a * log(x) + b * log1p(-x) + lgamma(a + b) - lgamma(a + 1.0) - lgamma(b))
    slope_a = log(x) + digamma(a + b) - digamma(a + 1.0)
    slope_b = log1p(-x) + digamma(a + b) - digamma(b)
    value = by_a = by_b = 0.0
    for n in range(_MOST_TERMS):
        value = value + term
        by_a = by_a + term * slope_a
        by_b = by_b + term * slope_b
        term *= x * (a + b + n) / (a + 1.0 + n)
        slope_a += 1.0 / (a + b + n) - 1.0 / (a + 1.0 + n)
        slope_b += 1.0 / (a + b + n)
        if term <= 1e-18 * value:
            return (1.0 - value, -by_b, -by_a) if mirrored else (value, by_a, by_b)
    return nan, nan, nan


@native
def gamma_cdf(x: float, shape: float) -> float:
    return _gamma_series(x, shape)[0]


@native
def gamma_cdf_by_shape(x: float, shape: float) -> float:
    return _gamma_series(x, shape)[1]


@native
def beta_cdf(x: float, a: float, b: float) -> float:
    return _beta_series(x, a, b)[0]


@native
def beta_cdf_by_a(x: float, a: float, b: float) -> float:
    return _beta_series(x, a, b)[1]


@native
def beta_cdf_by_b(x: float, a: float, b: float) -> float:
    return _beta_series(x, a, b)[2]


@native
def normal_quantile(p: float) -> float:
    """The standard normal quantile.

    Newton's method on the log of the nearer tail, which is concave, so it cannot overshoot for long.
    """
    if not 0.0 < p < 1.0:
        return -inf if p == 0.0 else inf if p == 1.0 else nan
    target = log(max(min(p, 1.0 - p), 1e-305))
    z = -sqrt(-2.0 * target)
    for _ in range(6):
        tail = normal_cdf(z)
        z -= (log(tail) - target) * tail * 2.5066282746310002 * exp(0.5 * z * z)
    return z if p < 0.5 else -z


@native
def _normal_score(p: float) -> float:
    """The standard normal quantile of p, where a negative p stands for 1 + p."""
    return -normal_quantile(-p) if p < 0.0 else normal_quantile(p)


@native
def _gamma_log_tail(x: float, shape: float, upper: bool) -> tuple[float, float]:
    """The log of one tail, and the inverse of that log's slope in log x."""
    u = (x - shape) / shape
    fall = shape * (log1p_remainder(u) if absolute(u) < 0.25 else u - log(x / shape))
    log_density = 0.5 * log(shape / math.tau) - stirling_remainder(shape, 0.0) - fall
    ratio = gamma_tail_ratio(x, shape)
    outer = log(absolute(ratio)) + log_density
    if (ratio < 0.0) == upper:
        return outer, ratio
    inner = log1p(-exp(outer))
    return inner, exp(inner - log_density) * (-1.0 if upper else 1.0)


@native
def gamma_quantile(p: float, shape: float) -> float:
    """The quantile of a gamma of scale 1, by Newton's method on the nearer tail's log, which is concave in log x."""
    if not (-1.0 < p < 1.0 and p != 0.0 and shape > 0.0):
        return 0.0 if p == 0.0 else inf if p == 1.0 else nan
    p = p - 1.0 if p > 0.5 else p
    cube = 1.0 - 1.0 / (9.0 * shape) + _normal_score(p) / (3.0 * sqrt(shape))
    log_below = log1p(p) if p < 0.0 else log(p)
    lowest = (log_below + lgamma(shape + 1.0)) / shape  # since P(a, x) <= x^a / Gamma(a + 1)
    if lowest < -640.0:
        return exp(lowest)
    log_x = max(log(shape * cube * cube * cube), lowest) if cube > 0.0 else lowest
    for _ in range(200):
        log_tail, inverse_slope = _gamma_log_tail(exp(log_x), shape, p < 0.0)
        change = (log_tail - log(absolute(p))) * inverse_slope
        log_x = max(log_x - max(min(change, 1.0), -1.0), lowest)
        if absolute(change) < 1e-9:  # the next would be its square
            break
    return exp(log_x)


@native
def beta_quantile(p: float, a: float, b: float) -> float:
    """The quantile of a beta, by bisection."""
    if not (0.0 < p < 1.0 and a > 0.0 and b > 0.0):
        return p if p == 0.0 or p == 1.0 else nan
    low, high = -700.0, 40.0  # on the logit scale
    for _ in range(60):
        middle = 0.5 * (low + high)
        if beta_cdf(1.0 / (1.0 + exp(-middle)), a, b) < p:
            low = middle
        else:
            high = middle
    return 1.0 / (1.0 + exp(-high))


@native
def _search_above(tail: float, k: float, mass: float, c: float, d: float, most: float) -> float:
    """The least count with no more than `tail` above it. It walks out until nothing is left, and then back."""
    while k < most and (mass > 1e-17 * tail or c + d * k > k + 1.0):
        mass *= (c + d * k) / (k + 1.0)
        k += 1.0
        if mass == 0.0:
            return k - 1.0
    above = mass
    while k > 0.0 and 0.0 < above <= tail:
        mass *= k / (c + d * (k - 1.0))
        above += mass
        k -= 1.0
    return k


@native
def _search_counts(p: float, k: float, mass: float, c: float, d: float, most: float) -> float:
    """The quantile of a count, found by walking from k, whose probability is `mass`.

    The distribution is given by mass(k + 1) / mass(k) = (c + d k) / (k + 1), and by its greatest count, `most`.
    """
    if p < 0.0:
        return _search_above(-p, k, mass, c, d, most)
    below, term, j = mass, mass, k
    while j > 0.0 and term > 1e-17 * below:
        term *= j / (c + d * (j - 1.0))
        below = below + term
        j = j - 1.0
    while k > 0.0 and below - mass >= p and mass > 0.0:
        below -= mass
        mass *= k / (c + d * (k - 1.0))
        k -= 1.0
    while below < p and k < most and mass > 1e-300:
        mass *= (c + d * k) / (k + 1.0)
        below += mass
        k += 1.0
    return k


@native
def _approximate_quantile(p: float, mean: float, variance: float, skew: float) -> float:
    """A count's quantile by Cornish and Fisher's expansion. `skew` is the third moment over the variance."""
    z = _normal_score(p if p < 0.0 else min(max(p, 1e-300), 1.0 - 1e-16))
    return max(floor(mean + sqrt(variance) * z + skew * (z * z - 1.0) / 6.0 + 0.5), 0.0)


# Past this variance, that approximation's CDF is within about 1e-7 of the true one.
_HUGE_VARIANCE = 1e6


@native
def poisson_quantile(p: float, mean: float) -> float:
    if not 0.0 <= mean < inf:
        return nan
    if mean < 60.0:
        return _search_counts(p, 0.0, exp(-mean), mean, 0.0, inf)
    k = _approximate_quantile(p, mean, mean, 1.0)
    if mean > _HUGE_VARIANCE:
        return k
    # By Stirling's series, since k log(mean) - log k! loses digits to cancellation.
    k = max(k, 20.0)
    stirling = 0.5 * log(math.tau * k) + (1.0 / 12.0 - (1.0 / 360.0 - 1.0 / (1260.0 * k * k)) / (k * k)) / k
    return _search_counts(p, k, exp(k - mean - k * log1p((k - mean) / mean) - stirling), mean, 0.0, inf)


@native
def _log_coefficient(k: float, size: float) -> float:
    """lgamma(k + size) - lgamma(size) - lgamma(k + 1), which keeps its digits at a large size."""
    remainders = stirling_remainder(k + size, 0.0) - stirling_remainder(size, 0.0)
    return (size - 0.5) * log1p(k / size) + k * (log(k + size) - 1.0) + remainders - lgamma(k + 1.0)


@native
def binomial_quantile(p: float, n: float, chance: float) -> float:
    if not (0.0 <= chance <= 1.0 and 0.0 <= n < inf and n == floor(n)):
        return nan
    if chance == 0.0 or chance == 1.0 or n == 0.0:
        return n * chance
    variance = n * chance * (1.0 - chance)
    odds = chance / (1.0 - chance)
    if variance > _HUGE_VARIANCE:
        return min(_approximate_quantile(p, n * chance, variance, 1.0 - 2.0 * chance), n)
    k = min(_approximate_quantile(0.5 if p < 0.0 else p, n * chance, variance, 1.0 - 2.0 * chance), n)
    mass = exp(_log_coefficient(k, n - k + 1.0) + k * log(chance) + (n - k) * log1p(-chance))
    return _search_counts(p, k, mass, n * odds, -odds, n)


@native
def negative_binomial_quantile(p: float, size: float, chance: float) -> float:
    if not (0.0 < chance <= 1.0 and 0.0 < size < inf):
        return nan
    if chance == 1.0:
        return 0.0
    # The counts' own scatter is then negligible beside the gamma's.
    if size * (1.0 - chance) / chance > 1e6 and chance < 1e-3:
        return floor(gamma_quantile(p, size * (1.0 - chance)) / chance + 0.5)
    k = floor(gamma_quantile(0.5 if p < 0.0 else min(p, 1.0 - 1e-16), size * (1.0 - chance)) / chance)
    mass = exp(_log_coefficient(k, size) + size * log(chance) + k * log1p(-chance))
    return _search_counts(p, k, mass, size * (1.0 - chance), 1.0 - chance, inf)
