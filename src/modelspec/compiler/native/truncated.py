"""Moments of a normal s with mean g and sd 1, kept above zero, and perhaps weighed by a Poisson count.

Each routine gives three rows of n cells: the log of the mass, the mean of s - g, and the variance. The slope of each
of those in g is the next cumulant. Where g is negative, `poisson_tilt` gives the mean of s itself, and leaves the
term -g^2 / 2 out of the log. Its caller would otherwise lose their digits.
"""

from __future__ import annotations

import math

from modelspec.compiler.native.elementary import absolute, chain, exp, log, scaled_erfc, sqrt
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset, select, unaliased, use_masked_vectors

_PEAK = 1 / math.sqrt(2 * math.pi)
_FAR_BELOW = -40.0  # from here the variance cancels, and its series is exact to ten digits
LONGEST_RECURSION = 100.0
_NEGLIGIBLE = 36.0  # a fall in log density


@inlined
def _third_cumulant(g: float, shift: float, variance: float) -> float:
    r = 1.0 / (g * g)
    series = -(2.0 - (24.0 - 300.0 * r) * r) * r / g
    return select(g < _FAR_BELOW, series, shift * ((g + shift) * (g + shift) - variance))


@unaliased
def _scaled(n: int, log_mass: Pointer, shift: Pointer, variance: Pointer, means: Pointer) -> None:
    """The log mass lacks its term -g^2 / 2 where g is negative."""
    use_masked_vectors()
    for i in range(n):
        t = 3.0 / (3.0 + absolute(means[i]) * math.sqrt(0.5))
        log_mass[i] = 0.5 * t * scaled_erfc(2.0 * t - 1.0)
    for i in range(n):
        shift[i] = exp(-0.5 * means[i] * means[i])
    for i in range(n):
        g = means[i]
        mass = select(g < 0.0, log_mass[i], 1.0 - log_mass[i] * shift[i])
        shift[i] = _PEAK * select(g < 0.0, 1.0, shift[i]) / mass
        r = 1.0 / (g * g)
        series = (1.0 - (6.0 - (50.0 - 518.0 * r) * r) * r) * r
        variance[i] = select(g < _FAR_BELOW, series, 1.0 - shift[i] * (g + shift[i]))
        log_mass[i] = mass
    for i in range(n):
        log_mass[i] = log(log_mass[i])


@unaliased
def above_zero(n: int, log_mass: Pointer, shift: Pointer, variance: Pointer, means: Pointer) -> None:
    use_masked_vectors()
    _scaled(n, log_mass, shift, variance, means)
    for i in range(n):
        log_mass[i] -= select(means[i] < 0.0, 0.5 * means[i] * means[i], 0.0)


@native
def upper_normal(n: int, result: Pointer, scratch: Pointer, means: Pointer) -> None:
    above_zero(n, result, offset(result, n), offset(result, 2 * n), means)


@unaliased
def upper_normal_backward(
    n: int, result: Pointer, scratch: Pointer, means: Pointer, d_result: Pointer, d_means: Pointer
) -> None:
    use_masked_vectors()
    for i in range(n):
        shift, variance = result[n + i], result[2 * n + i]
        third = _third_cumulant(means[i], shift, variance)
        d_means[i] += chain(d_result[i], shift) + d_result[n + i] * (variance - 1.0) + chain(d_result[2 * n + i], third)


@inlined
def _keep(
    n: int, result: Pointer, kept: Pointer, origin: float,
    first: float, second: float, third: float, r0: float, r1: float, r2: float, r3: float,
) -> None:  # fmt: skip
    """Stores one cell's moments about their mean, given those of s - max(g, 0) - origin.

    r0 to r3 are the moments of order 0 to 3 with the further weight y / (p + q s), which give the slopes in p and q.
    """
    result[n] = origin + first
    result[2 * n] = second - first * first
    kept[0] = third - first * (3.0 * second - 2.0 * first * first)
    kept[n] = r0
    kept[2 * n] = r1 - first * r0
    kept[3 * n] = r2 - first * (2.0 * r1 - first * r0)
    kept[4 * n] = r3 - first * (3.0 * r2 - first * (3.0 * r1 - first * r0))


@inlined
def _by_recursion(n: int, result: Pointer, kept: Pointer, y: float, p: float, q: float, g: float) -> None:
    """With J(k) the mean of (p + q s)^k and b(k) = p^k times the density at 0, integration by parts gives

    J(k + 1) = (p + q g) J(k) + k q^2 J(k - 1) + q b(k). The last five of them give every moment that is needed.
    """
    unit = p + q * (max(g, 0.0) + 2.0)  # dividing by this keeps the powers in range
    per_unit = 1.0 / unit
    p, q = p * per_unit, q * per_unit
    j0, j1, j2, j3, j4 = 1.0, 0.0, 0.0, 0.0, 0.0
    b0, b1, b2, b3 = result[n] - min(g, 0.0), 0.0, 0.0, 0.0
    for k in range(int(y + 0.5)):
        j0, j1, j2, j3, j4 = (p + q * g) * j0 + (k * q * q * j1 + q * b0), j0, j1, j2, j3
        b0, b1, b2, b3 = p * b0, b0, b1, b2
    # first0 is the integral of (s - g) (p + q s)^y; first1 has the power y - 1; and so on.
    first0 = y * q * j1 + b0
    first1 = (y - 1.0) * q * j2 + b1
    first2 = (y - 2.0) * q * j3 + b2
    first3 = (y - 3.0) * q * j4 + b3
    second0 = j0 + y * q * first1 - g * b0
    second1 = j1 + (y - 1.0) * q * first2 - g * b1
    second2 = j2 + (y - 2.0) * q * first3 - g * b2
    third0 = 2.0 * first0 + y * q * second1 + g * g * b0
    third1 = 2.0 * first1 + (y - 1.0) * q * second2 + g * g * b1
    own = 1.0 / j0
    lower = y * per_unit * own
    _keep(
        n, result, kept, min(g, 0.0), first0 * own, second0 * own, third0 * own,
        j1 * lower, first1 * lower, second1 * lower, third1 * lower,
    )  # fmt: skip
    kept[5 * n], kept[6 * n] = j0, unit


@inlined
def mode_of(y: float, p: float, q: float, g: float) -> tuple[float, float]:
    """The s of zero or more at which (p + q s)^y exp(-(s - g)^2 / 2) is highest; and s - g."""
    if not (y > 0.0 and q > 0.0):
        return max(g, 0.0), max(-g, 0.0)
    rate = p + q * g
    root = sqrt(rate * rate + 4.0 * y * q * q)
    if g < 0.0:
        top = max(2.0 * (y * q + p * g) / (p - q * g + root), 0.0)
        return top, top - g
    shift = 2.0 * y * q / (rate + root)
    return g + shift, shift


@inlined
def _span(y: float, p: float, q: float, g: float) -> tuple[float, ...]:
    """The mode and its shift, p + q s there, and the distances either way past which the density is negligible."""
    top, mode = mode_of(y, p, q, g)
    rate = p + q * top
    steep = q / rate
    reach = sqrt(2.0 * _NEGLIGIBLE / (1.0 + y * steep * steep))
    high = reach
    for _ in range(4):  # Newton's method; the log density is concave
        fall = high * (mode + 0.5 * high) - y * log(1.0 + steep * high)
        high -= (fall - _NEGLIGIBLE) / (mode + high - y * steep / (1.0 + steep * high))
    return top, mode, rate, max(-reach, -top), high


@native
def log_mass_by_quadrature(y: float, p: float, q: float, g: float, points: int, rule: Pointer) -> float:
    use_masked_vectors()
    _, mode, rate, low, high = _span(y, p, q, g)
    steep, mass = q / rate, 0.0
    for k in range(points):
        x = low + (high - low) * rule[k]
        mass += rule[points + k] * exp(y * log(1.0 + steep * x) - x * (mode + 0.5 * x))
    return log(_PEAK * mass * (high - low)) + y * log(rate) - 0.5 * mode * mode


@native
def _by_quadrature(
    n: int, result: Pointer, kept: Pointer, y: float, p: float, q: float, g: float, points: int, rule: Pointer
) -> None:
    """Gauss and Legendre's rule, over all that is not negligible. Here x is the distance from the mode."""
    use_masked_vectors()
    top, mode, rate, low, high = _span(y, p, q, g)
    steep = q / rate
    mass = first = second = third = r0 = r1 = r2 = r3 = 0.0
    for k in range(points):
        x = low + (high - low) * rule[k]
        weight = rule[points + k] * exp(y * log(1.0 + steep * x) - x * (mode + 0.5 * x))
        reduced = weight / (1.0 + steep * x)
        mass += weight
        first += weight * x
        second += weight * x * x
        third += weight * x * x * x
        r0 += reduced
        r1 += reduced * x
        r2 += reduced * x * x
        r3 += reduced * x * x * x
    lower = y / (rate * mass)
    _keep(
        n, result, kept, top if g < 0.0 else mode, first / mass, second / mass, third / mass,
        r0 * lower, r1 * lower, r2 * lower, r3 * lower,
    )  # fmt: skip
    result[0] = top * (g - 0.5 * top) if g < 0.0 else -0.5 * mode * mode
    kept[5 * n], kept[6 * n] = _PEAK * mass * (high - low), rate


@unaliased
def _without_counts(n: int, kept: Pointer, result: Pointer, means: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        g, shift = means[i], result[n + i]
        kept[i] = _third_cumulant(g, shift, result[2 * n + i])
        r = 1.0 / (g * g)
        series = -(1.0 - (2.0 - (10.0 - 74.0 * r) * r) * r) / g
        result[n + i] = select(g < _FAR_BELOW, series, select(g < 0.0, g + shift, shift))
    for i in range(n, 7 * n):
        kept[i] = select(i < 5 * n, 0.0, 1.0)


@unaliased
def _add_logs(n: int, log_mass: Pointer, factor: Pointer, unit: Pointer, y: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        log_mass[i] += log(factor[i])
    for i in range(n):
        log_mass[i] += y[i] * log(unit[i])


@native
def poisson_tilt(
    n: int, points: int, result: Pointer, kept: Pointer, y: Pointer, p: Pointer, q: Pointer, g: Pointer, rule: Pointer
) -> None:
    """The normal is weighed by (p + q s)^y. `rule` has the points of a quadrature on (0, 1), and then its weights.

    `kept` has seven rows: five that `_keep` fills, and a factor and a unit such that the mass is factor unit^y times
    what the result holds so far.
    """
    _scaled(n, result, offset(result, n), offset(result, 2 * n), g)
    _without_counts(n, kept, result, g)
    for i in range(n):
        if p[i] < 0.0 or q[i] < 0.0:
            kept[5 * n + i] = math.nan
        elif y[i] > 0.0 and p[i] + q[i] == 0.0:
            kept[5 * n + i] = 0.0
        elif y[i] > 0.0:
            # Where the rate at the mean is negative, the recursion loses a factor exp(2 sqrt(y) |rate| / q).
            deficit = min(p[i] + q[i] * g[i], 0.0)
            stable = g[i] > -6.0 and y[i] * deficit * deficit <= 16.0 * q[i] * q[i]
            if stable and y[i] <= LONGEST_RECURSION:
                _by_recursion(n, offset(result, i), offset(kept, i), y[i], p[i], q[i], g[i])
            else:
                _by_quadrature(n, offset(result, i), offset(kept, i), y[i], p[i], q[i], g[i], points, rule)
    _add_logs(n, result, offset(kept, 5 * n), offset(kept, 6 * n), y)


@native
def poisson_tilt_backward(
    n: int, points: int, result: Pointer, kept: Pointer, y: Pointer, p: Pointer, q: Pointer, g: Pointer, rule: Pointer,
    d_result: Pointer, d_y: Pointer, d_p: Pointer, d_q: Pointer, d_g: Pointer, d_rule: Pointer,
) -> None:  # fmt: skip
    use_masked_vectors()
    for i in range(n):
        slope_of_mean = result[2 * n + i] - select(g[i] < 0.0, 0.0, 1.0)
        through_moments = d_result[n + i] * slope_of_mean + chain(d_result[2 * n + i], kept[i])
        d_g[i] += chain(d_result[i], result[n + i]) + through_moments
    for i in range(n):
        plain = d_result[i] - d_result[2 * n + i] * result[2 * n + i]
        by_p = plain * kept[n + i] + d_result[n + i] * kept[2 * n + i] + d_result[2 * n + i] * kept[3 * n + i]
        by_q = plain * kept[2 * n + i] + d_result[n + i] * kept[3 * n + i] + d_result[2 * n + i] * kept[4 * n + i]
        d_p[i] += by_p
        d_q[i] += by_q + by_p * (select(g[i] < 0.0, 0.0, g[i]) + result[n + i])
