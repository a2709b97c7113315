"""For one cell and all particles: the chance of what was observed of it, and draws of it given that.

`poisson_...` are exact, for a floored normal that is counted. In standard units above the floor the cell is max(s, 0),
where s is normal with mean `heights` and sd 1, and the count's mean is p + q max(s, 0).
`binned_...` serve any noise and any observation, whose likelihood is taken to be constant within each of some bins.
"""

from __future__ import annotations

import math

from numba import int64

from modelspec.compiler.native.elementary import absolute, exp, floor, inf, log, normal_cdf, sqrt
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset, select, unaliased, use_masked_vectors
from modelspec.compiler.native.particles import scrambled, stream_key, uniform
from modelspec.compiler.native.special import normal_quantile
from modelspec.compiler.native.truncated import LONGEST_RECURSION, above_zero, log_mass_by_quadrature, mode_of

_BY_TABLE, _NORMAL, _KATZ = range(3)
_TINY, _NEGLIGIBLE = 1e-300, 1e-14
_MOST_TRIES = 1_000


@unaliased
def _raise_power(
    n: int, y: int, p: float, q: float, g: Pointer, log_mass: Pointer, edge: Pointer, now: Pointer, before: Pointer
) -> None:
    """Adds the log of the mean of (p + q s)^y, by the recursion of `truncated`. Its terms are kept near 1."""
    use_masked_vectors()
    largest = 0.0
    for i in range(n):
        now[i], before[i] = 1.0, 0.0
        largest = select(g[i] > largest, g[i], largest)
    unit = p + q * (largest + 2.0)
    p, q, power = p / unit, q / unit, 1.0
    for k in range(y):
        for i in range(n):
            following = (p + q * g[i]) * now[i] + k * q * q * before[i] + q * power * edge[i]
            before[i] = now[i]
            now[i] = following
        power *= p
    for i in range(n):
        log_mass[i] += log(now[i]) + y * log(unit)


@unaliased
def _join_floor(n: int, log_weight: Pointer, at_floor: Pointer, heights: Pointer, q: float, log_power: float) -> None:
    """From the log masses above the floor and at it, the log of their sum and the share that is at it."""
    use_masked_vectors()
    for i in range(n):
        above, below = log_weight[i] - q * (heights[i] - 0.5 * q), at_floor[i] + log_power
        log_weight[i] = select(above > below, above, below)
        at_floor[i] = below - above
    for i in range(n):
        smaller = exp(-absolute(at_floor[i]))
        log_weight[i] += log(1.0 + smaller)
        at_floor[i] = select(at_floor[i] > 0.0, 1.0, smaller) / (1.0 + smaller)


@native
def poisson_weights(
    n: int, points: int, result: Pointer, scratch: Pointer, heights: Pointer, count: Pointer, rule: Pointer
) -> None:
    """The result's rows are the log weight, without the term -p - log y!; the chance of the floor; and four to work in.

    `count` holds y, p, q and y log p.
    """
    use_masked_vectors()
    y, p, q = count[0], count[1], count[2]
    at_floor, g, edge = offset(result, n), offset(result, 2 * n), offset(result, 3 * n)
    now, before = offset(result, 4 * n), offset(result, 5 * n)
    for i in range(n):
        g[i] = -heights[i]
    above_zero(n, at_floor, edge, now, g)
    for i in range(n):
        g[i] = heights[i] - q
    above_zero(n, result, edge, now, g)
    if 0.0 < y <= LONGEST_RECURSION:
        _raise_power(n, int(y + 0.5), p, q, g, result, edge, now, before)
    for i in range(n if y > 0.0 and q > 0.0 else 0):
        deficit = min(p + q * g[i], 0.0)
        if y > LONGEST_RECURSION or y * deficit * deficit > 49.0 * q * q or not now[i] > 1e-280:
            result[i] = log_mass_by_quadrature(y, p, q, g[i], points, rule)
    if y > LONGEST_RECURSION and q == 0.0:
        for i in range(n):
            result[i] += count[3]
    _join_floor(n, result, at_floor, heights, q, count[3])


@inlined
def _log_density(x: float, y: float, steep: float, mode: float) -> float:
    """At a distance x from the mode, beside that at the mode."""
    return (y * log(1.0 + steep * x) if y > 0.0 else 0.0) - x * (mode + 0.5 * x)


@inlined
def _tail(x: float, y: float, steep: float, mode: float) -> tuple[float, float]:
    """Where the log density's tangent at x reaches the height of the mode, and the distance in which it falls by 1."""
    length = 1.0 / (mode + x - y * steep / (1.0 + steep * x))
    return x + _log_density(x, y, steep, mode) * length, length


@inlined
def _draw_above_floor(y: float, p: float, q: float, g: float, key: int) -> float:
    """By rejection. The log density is concave, so it lies under its mode and under a tangent on either side."""
    top, mode = mode_of(y, p, q, g)
    steep = q / (p + q * top) if y > 0.0 else 0.0
    width = 1.4 / (sqrt(1.0 + y * steep * steep) + absolute(y * steep - mode))
    right, right_length = _tail(width, y, steep, mode)
    left, left_length = _tail(-width, y, steep, mode) if top > width else (-top, 0.0)
    for attempt in range(1, 2 * _MOST_TRIES, 2):
        x = left + left_length + uniform(scrambled(key, attempt)) * (right + right_length - left - left_length)
        envelope = 0.0
        if x > right or x < left:
            end, length = (right, right_length) if x > right else (left, left_length)
            envelope = log((x - end) / length)
            x = end - envelope * length
        if x > -top and uniform(scrambled(key, attempt + 1)) < exp(_log_density(x, y, steep, mode) - envelope):
            return top + x
    return math.nan


@native
def poisson_draws(
    n: int, draws: Pointer, scratch: Pointer,
    heights: Pointer, at_floor: Pointer, count: Pointer, cell: Pointer, seed: Pointer, stream: Pointer,
) -> None:  # fmt: skip
    """Draws of max(s, 0), given the count."""
    y, p, q = count[0], count[1], count[2]
    of_cell = scrambled(stream_key(seed, stream), int64(cell[0]))
    for i in range(n):
        key = scrambled(of_cell, i)
        stays = not uniform(key) > at_floor[i]
        draws[i] = 0.0 if stays else _draw_above_floor(y, p, q, heights[i] - q, key)


@native
def _likelihoods(bins: int, values: Pointer, logs: Pointer, widened: bool) -> float:
    """Fills in each bin's likelihood as a share of the greatest, whose log it returns. No bin is left impossible.

    A bin that is impossible at its middle may not be at its edges; if `widened`, it takes its neighbour's value.
    """
    top, least = -inf, inf
    for k in range(bins):
        if logs[k] > -inf:
            top, least = max(top, logs[k]), min(least, logs[k])
    if top == -inf:
        top = least = 0.0
    for k in range(bins):
        value = logs[k] if logs[k] > -inf else least - 10.0
        if widened and not logs[k] > -inf:
            for other in (max(k - 1, 0), min(k + 1, bins - 1)):
                value = logs[other] if logs[other] > value else value
        values[k] = max(exp(value - top), _TINY)
    return top


@inlined
def _tail_at(z: float) -> float:
    tail = normal_cdf(-absolute(z))
    return select(z > 0.0, -tail - _TINY, tail)


@native
def _tails_by_counting(
    bins: int, tails: Pointer, masses: Pointer, mean: float, variance: float, edges: Pointer
) -> None:
    """Walks both ways from the mean. In Katz's family, mass(x + 1) / mass(x) = (c + d x) / (x + 1)."""
    c, d = mean * mean / variance, 1.0 - mean / variance
    start, first = floor(mean), 0
    for k in range(bins):
        masses[k] = 0.0
    while first < bins - 1 and edges[first] < start:
        first += 1
    x, k, term, total = start, first, 1.0, 0.0
    while term > (_NEGLIGIBLE * masses[k] if k == bins - 1 else _TINY):
        masses[k] += term
        total += term
        term *= (c + d * x) / (x + 1.0)
        x += 1.0
        while k < bins - 1 and edges[k] < x:
            k += 1
    x, k, term = start, first, 1.0
    while x > 0.0 and term > (_NEGLIGIBLE * masses[k] if k == 0 else _TINY):
        x -= 1.0
        term *= (x + 1.0) / (c + d * x)
        while k > 0 and edges[k - 1] > x:
            k -= 1
        masses[k] += term
        total += term
    below = above = 0.0
    for k in range(bins - 1):
        below += masses[k]
        tails[k + 1] = below / total
    for k in range(bins - 1, 0, -1):
        above += masses[k]
        if tails[k] > 0.5:
            tails[k] = -above / total - _TINY


@native
def _masses(
    n: int, i: int, bins: int, tails: Pointer, masses: Pointer, values: Pointer,
    kind: float, where: Pointer, sd: Pointer, edges: Pointer,
) -> float:  # fmt: skip
    """Each bin's chance under particle i's noise, times its likelihood; and the sum of those.

    Each edge has the nearer tail beyond it, the upper one as a negative number, so that neither loses digits. The
    draws are of the noise's normal score, so an error in these tails costs a little variance, and gives no bias.
    """
    use_masked_vectors()
    tails[0], tails[bins] = 0.0, -_TINY
    mean, precision = where[i], 1.0 / sd[i]
    skew = (2.0 * sd[i] * sd[i] / mean - 1.0) * precision
    if kind == _BY_TABLE:
        for k in range(bins - 1):
            below = where[k * n + i]
            tails[k + 1] = select(below > 0.5, (below - 1.0) - _TINY, below)
    elif kind == _KATZ and mean > 0.0 and 0.0 < sd[i] < (300.0 if skew > 1.0 else 15.0):
        _tails_by_counting(bins, tails, masses, mean, sd[i] * sd[i], edges)
    elif kind == _KATZ and 1e-6 < absolute(skew) < inf:  # Wilson and Hilferty's cube root
        for k in range(bins - 1):
            root = exp(log(max(1.0 + 0.5 * skew * (edges[k] - mean) * precision, 0.0)) / 3.0)
            tails[k + 1] = _tail_at(6.0 / skew * (root - 1.0) + skew / 6.0)
    else:
        for k in range(bins - 1):
            tails[k + 1] = _tail_at((edges[k] - mean) * precision)
    total = 0.0
    for k in range(bins):
        mass = select((tails[k] >= 0.0) & (tails[k + 1] < 0.0), 1.0, 0.0) + (tails[k + 1] - tails[k])
        masses[k] = select(mass > 0.0, mass, 0.0) * values[k]
        total += masses[k]
    return total


@inlined
def _is_flat(bins: int, logs: Pointer) -> bool:
    flat = True
    for k in range(bins):
        flat &= logs[k] == 0.0
    return flat


@native
def binned_weights(
    n: int, bins: int, log_weights: Pointer, scratch: Pointer,
    layout: Pointer, where: Pointer, sd: Pointer, edges: Pointer, logs: Pointer,
) -> None:  # fmt: skip
    """The log of each particle's mean likelihood. `layout` has the kind of the noise, and whether it is continuous.

    `where` has the noise's mean; or, for a noise that is known by a table, a row of chances below each edge.
    """
    masses, tails = offset(scratch, bins), offset(scratch, 2 * bins)
    top, flat = _likelihoods(bins, scratch, logs, layout[1] != 0.0), _is_flat(bins, logs)
    for i in range(n):
        mass = 1.0 if flat else _masses(n, i, bins, tails, masses, scratch, layout[0], where, sd, edges)
        log_weights[i] = top + log(mass)


@native
def binned_draws(
    n: int, bins: int, result: Pointer, scratch: Pointer,
    layout: Pointer, where: Pointer, sd: Pointer, edges: Pointer, logs: Pointer, scores: Pointer,
) -> None:  # fmt: skip
    """From standard normal `scores`: the noise's own score, given the bins; and the log likelihood of its bin."""
    masses, tails = offset(scratch, bins), offset(scratch, 2 * bins)
    top, flat = _likelihoods(bins, scratch, logs, layout[1] != 0.0), _is_flat(bins, logs)
    for i in range(n):
        result[i], result[n + i] = scores[i], 0.0
        if flat:
            continue
        left = normal_cdf(scores[i]) * _masses(n, i, bins, tails, masses, scratch, layout[0], where, sd, edges)
        k = 0
        while k < bins - 1 and left > masses[k]:
            left -= masses[k]
            k += 1
        mass, share = masses[k] / scratch[k], min(max(left / masses[k], 1e-12), 1.0 - 1e-12)
        below = tails[k] + share * mass
        if tails[k] >= 0.0 and below <= 0.5:
            result[i] = normal_quantile(below)
        else:
            above = -tails[k + 1] if tails[k + 1] < 0.0 else 1.0 - tails[k + 1]
            result[i] = -normal_quantile(above + (1.0 - share) * mass)
        result[n + i] = top + log(scratch[k])
