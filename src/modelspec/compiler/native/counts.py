"""Drawing many counts at once: Poisson, binomial and multinomial ones, and the gammas that overdisperse them.

A Poisson or binomial count is the exact quantile of a uniform level, so it rises with the level and with its mean. It
is found in one of three ways, of which the first two vectorise:

- Under a variance of 10, the chances of 0, 1, 2, ... are added up until they pass the level.
- Otherwise it is the floor of Cornish and Fisher's expansion about the level's normal score z. With v the variance,
  and s = 1 - 2p (1 for a Poisson),

      mean + 1/2 + z sqrt(v) + s (z^2 - 1) / 6 + ((s^2 - 3) z^3 + (3 - 7 s^2) z) / (144 sqrt(v))

  For |z| < 4 that is within (4 + 2 z^2 + z^4) / (100 v) of a number whose floor is the quantile.
- Where that margin holds a whole number, or the level is far in a tail, `special` searches for it.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from modelspec.compiler.native.elementary import exp, floor, inf, log, log1p, nan, sqrt
from modelspec.compiler.native.intrinsics import (
    Pointer,
    inlined,
    native,
    offset,
    polynomial,
    select,
    to_bits,
    unaliased,
)
from modelspec.compiler.native.particles import fill_with_normals, scrambled, stream_key, uniform
from modelspec.compiler.native.special import binomial_quantile, normal_quantile, poisson_quantile

_SMALL_VARIANCE = 10.0
_TAIL = 3.2e-5  # beyond a score of 4
_UNDECIDED = -1.0
_FEW_PER_CLASS = 2.0  # so few individuals are placed one by one


def _score_series() -> list[float]:
    """The score of an upper tail t, over r = sqrt(-2 log t), as a polynomial in 2 / r - 1. It has nine digits."""

    def ratio(x: float) -> float:
        r = 2 / (x + 1)
        return -NormalDist().inv_cdf(float(np.exp(-r * r / 2))) / r

    fitted = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 13, [-0.57, 0.7])
    return list(fitted.convert(kind=np.polynomial.Polynomial).coef)


_score_ratio = polynomial(_score_series())


@inlined
def _is_central(level: float) -> bool:
    return (level > _TAIL) & (level < 1.0 - _TAIL)


@inlined
def _central_score(level: float) -> float:
    """The normal quantile of a level that `_is_central`."""
    r = sqrt(-2.0 * log(select(level < 0.5, level, 1.0 - level)))
    return select(level < 0.5, -r, r) * _score_ratio(2.0 / r - 1.0)


@inlined
def _by_expansion(level: float, mean: float, chance: float) -> float:
    """The quantile of a count whose variance is not small; or `_UNDECIDED`. A Poisson has a `chance` of 0."""
    z = _central_score(level)
    variance = mean * (1.0 - chance)
    sd = sqrt(variance)
    s = 1.0 - 2.0 * chance
    square = z * z
    last_term = z * ((s * s - 3.0) * square + (3.0 - 7.0 * s * s)) * (1 / 144)
    per_sd = 1.0 / sd
    value = mean + 0.5 + z * sd + s * (square - 1.0) * (1 / 6) + last_term * per_sd
    margin = (4.0 + square * (2.0 + square)) * 0.01 * per_sd * per_sd + 1e-8 * sd
    count = floor(value + margin)
    is_sure = (count <= value - margin) | (variance > 1e6)  # past that, the search would use the expansion too
    return select(is_sure & _is_central(level) & (variance >= _SMALL_VARIANCE) & (variance < inf), count, _UNDECIDED)


@unaliased
def _expand(n: int, counts: Pointer, levels: Pointer, means: Pointer, chances: Pointer) -> None:
    """Decides the counts whose variance is not small."""
    for i in range(n):
        found = _by_expansion(levels[i], means[i], chances[i])
        counts[i] = select(counts[i] == _UNDECIDED, found, counts[i])


@unaliased
def _add_up(n: int, counts: Pointer, left: Pointer, mass: Pointer, first: Pointer, fall: Pointer) -> None:
    """Raises each count until its chances have used up what is `left` of its level.

    The chance of k + 1 is that of k times (first - fall k) / (k + 1).
    """
    for k in range(200):
        pending = 0.0
        per_count = 1.0 / (k + 1.0)
        for i in range(n):
            left[i] -= mass[i]
            more = select(left[i] > 0.0, 1.0, 0.0)
            counts[i] += more
            pending += more
            mass[i] *= more * (first[i] - fall[i] * k) * per_count
        if pending == 0.0:
            return


@unaliased
def _poisson_block(n: int, counts: Pointer, left: Pointer, mass: Pointer, levels: Pointer, means: Pointer) -> float:
    """Sets up the sums for small means, and returns how many those are."""
    small = 0.0
    for i in range(n):
        is_small = (means[i] >= 0.0) & (means[i] < _SMALL_VARIANCE) & _is_central(levels[i])
        counts[i] = select(is_small, 0.0, _UNDECIDED)
        left[i] = select(is_small, levels[i], 0.0)
        mass[i] = select(is_small, exp(-means[i]), 0.0)
        small += select(is_small, 1.0, 0.0)
    return small


@unaliased
def _undecided(n: int, counts: Pointer) -> float:
    found = 0.0
    for i in range(n):
        found += select(counts[i] == _UNDECIDED, 1.0, 0.0)
    return found


@native
def poisson_counts(n: int, block: int, counts: Pointer, scratch: Pointer, levels: Pointer, means: Pointer) -> None:
    """The routine that gives `poisson_quantile` of n levels and means, one `block` at a time."""
    left, mass, zeros = scratch, offset(scratch, block), offset(scratch, 2 * block)
    for i in range(block):
        zeros[i] = 0.0
    for start in range(0, n, block):
        size = min(block, n - start)
        count, level, mean = offset(counts, start), offset(levels, start), offset(means, start)
        small = _poisson_block(size, count, left, mass, level, mean)
        if small > 0.0:
            _add_up(size, count, left, mass, mean, zeros)
        if small < size:
            _expand(size, count, level, mean, zeros)
            for i in range(size if _undecided(size, count) else 0):
                if count[i] == _UNDECIDED:
                    count[i] = poisson_quantile(level[i], mean[i])


@inlined
def _is_binomial(trials: float, chance: float) -> bool:
    return (chance >= 0.0) & (chance <= 1.0) & (trials >= 0.0) & (trials < inf) & (trials == floor(trials))


@unaliased
def _rarer_side(
    n: int, level: Pointer, mean: Pointer, chance: Pointer, levels: Pointer, trials: Pointer, chances: Pointer
) -> None:
    """The level, mean and chance of the successes, or of the failures if those are rarer."""
    for i in range(n):
        is_flipped = chances[i] > 0.5
        level[i] = select(is_flipped, 1.0 - levels[i], levels[i])
        chance[i] = select(is_flipped, 1.0 - chances[i], chances[i])
        mean[i] = select(_is_binomial(trials[i], chances[i]), trials[i] * chance[i], nan)


@unaliased
def _binomial_block(n: int, counts: Pointer, left: Pointer, levels: Pointer, means: Pointer, chances: Pointer) -> float:
    """Marks the counts whose variance is small, and returns how many those are."""
    small = 0.0
    for i in range(n):
        is_small = (means[i] * (1.0 - chances[i]) < _SMALL_VARIANCE) & _is_central(levels[i])
        counts[i] = select(is_small, 0.0, _UNDECIDED)
        left[i] = select(is_small, levels[i], 0.0)
        small += select(is_small, 1.0, 0.0)
    return small


@inlined
def _small_power(x: float, whole: float) -> float:
    """x to a power under 16, by squaring."""
    square = x * x
    fourth = square * square
    value = select(whole >= 8.0, fourth * fourth, 1.0)
    whole -= select(whole >= 8.0, 8.0, 0.0)
    value *= select(whole >= 4.0, fourth, 1.0)
    whole -= select(whole >= 4.0, 4.0, 0.0)
    return value * select(whole >= 2.0, square, 1.0) * select((whole == 1.0) | (whole == 3.0), x, 1.0)


@unaliased
def _binomial_terms(n: int, mass: Pointer, first: Pointer, fall: Pointer, trials: Pointer, chances: Pointer) -> None:
    """What `_add_up` starts from."""
    many = 0.0
    for i in range(n):
        fall[i] = chances[i] / (1.0 - chances[i])
        first[i] = trials[i] * fall[i]
        many += select(trials[i] < 16.0, 0.0, 1.0)
    if many > 0.0:
        for i in range(n):
            mass[i] = exp(trials[i] * log1p(-chances[i]))
    else:
        for i in range(n):
            mass[i] = _small_power(1.0 - chances[i], trials[i])


@unaliased
def _as_successes(n: int, counts: Pointer, trials: Pointer, chances: Pointer) -> None:
    for i in range(n):
        counts[i] = select((chances[i] > 0.5) & (counts[i] != _UNDECIDED), trials[i] - counts[i], counts[i])


@native
def binomial_counts(
    n: int, block: int, counts: Pointer, scratch: Pointer, levels: Pointer, trials: Pointer, chances: Pointer
) -> None:
    """The routine that gives `binomial_quantile` of n levels, numbers of trials and chances."""
    level, mean, chance = scratch, offset(scratch, block), offset(scratch, 2 * block)
    left, mass = offset(scratch, 3 * block), offset(scratch, 4 * block)
    first, fall = offset(scratch, 5 * block), offset(scratch, 6 * block)
    for start in range(0, n, block):
        size = min(block, n - start)
        count, tried, given = offset(counts, start), offset(trials, start), offset(chances, start)
        _rarer_side(size, level, mean, chance, offset(levels, start), tried, given)
        small = _binomial_block(size, count, left, level, mean, chance)
        if small > 0.0:
            _binomial_terms(size, mass, first, fall, tried, chance)
            _add_up(size, count, left, mass, first, fall)
        if small < size:
            _expand(size, count, level, mean, chance)
        _as_successes(size, count, tried, given)
        for i in range(size if _undecided(size, count) else 0):
            if count[i] == _UNDECIDED:
                count[i] = binomial_quantile(levels[start + i], tried[i], given[i])


@native
def _one_binomial(level: float, trials: float, chance: float) -> float:
    """A binomial count, in the same three ways."""
    rarer = min(chance, 1.0 - chance)
    count = _UNDECIDED
    if trials * rarer * (1.0 - rarer) >= _SMALL_VARIANCE:
        count = _by_expansion(level, trials * rarer, rarer)
    elif _is_central(level):
        count = 0.0
        odds = rarer / (1.0 - rarer)
        mass = exp(trials * log1p(-rarer))
        left = level - mass
        while left > 0.0 and count < trials:
            mass *= odds * (trials - count) / (count + 1.0)
            left -= mass
            count += 1.0
    if count == _UNDECIDED:
        count = binomial_quantile(level, trials, rarer)
    return trials - count if chance > 0.5 else count


@native
def _place(classes: int, counts: Pointer, individuals: float, shares: Pointer, key: int) -> None:
    """Adds a multinomial draw to `counts`.

    Each individual is a uniform number, which falls in some class's share. Many are split off class by class, as
    binomials. The last few are drawn from the highest down, so that one walk along the classes places them all.
    """
    j = draws = 0
    rest = 1.0  # the share of class j and those after it
    last = classes - 1
    while last > 0 and shares[last] == 0.0:
        last -= 1
    while j < last and individuals > _FEW_PER_CLASS * (last - j):
        if shares[j] > 0.0:
            draws += 1
            chance = shares[j] / max(rest, shares[j])
            count = _one_binomial(uniform(scrambled(key, draws)), individuals, chance)
            counts[j] += count
            individuals -= count
            rest -= shares[j]
        j += 1
    highest = rest
    while j < last and individuals > 0.0:
        draws += 1
        level = uniform(scrambled(key, draws))
        highest *= level if individuals == 1.0 else exp(log(level) / individuals)
        while j < last and highest <= rest - shares[j]:
            rest -= shares[j]
            j += 1
        counts[j] += 1.0
        individuals -= 1.0
    counts[last] += individuals


@native
def multinomial_counts(
    sources: int, classes: int, counts: Pointer, scratch: Pointer, level: Pointer, individuals: Pointer, shares: Pointer
) -> None:
    """The routine that spreads each source's individuals over the classes, by its own row of `shares`, and adds up.

    Its random numbers are a hash of one uniform `level`.
    """
    for j in range(classes):
        counts[j] = 0.0
    key = scrambled(to_bits(level[0]), 1)
    for i in range(sources):
        if 0.0 < individuals[i] < inf:
            _place(classes, counts, individuals[i], offset(shares, i * classes), scrambled(key, i))
        elif individuals[i] != 0.0:
            for j in range(classes):
                counts[j] = nan


@native
def uniforms(n: int, draws: Pointer, scratch: Pointer, seed: Pointer, stream: Pointer) -> None:
    """The routine that gives n uniform draws from one stream of a seed."""
    key = stream_key(seed, stream)
    for i in range(n):
        draws[i] = uniform(scrambled(key, i))


@inlined
def _gamma_attempt(z: float, level: float, shape: float) -> float:
    """Marsaglia and Tsang's proposal from a normal and a uniform draw; `_UNDECIDED` if it is rejected.

    A shape under 1 is raised by 1.
    """
    d = select(shape < 1.0, shape + 1.0, shape) - 1 / 3
    root = 1.0 + z / sqrt(9.0 * d)
    cube = root * root * root
    # At a huge shape the test is all rounding, and hardly one proposal in a billion would be rejected.
    is_kept = (root > 0.0) & ((log(level) < 0.5 * z * z + d * (1.0 - cube + log(cube))) | (d > 1e8))
    return select((shape > 0.0) & (shape < inf), select(is_kept, d * cube, _UNDECIDED), nan)


@unaliased
def _first_attempts(n: int, draws: Pointer, shapes: Pointer, key: int) -> float:
    """Turns normal draws into proposals, and returns how many shapes are under 1."""
    low = 0.0
    for i in range(n):
        draws[i] = _gamma_attempt(draws[i], uniform(scrambled(key, i)), shapes[i])
        low += select(shapes[i] < 1.0, 1.0, 0.0)
    return low


@unaliased
def _lower_shapes(n: int, draws: Pointer, shapes: Pointer, key: int) -> None:
    """A gamma of shape a is one of shape a + 1, times a uniform number to the power 1 / a."""
    for i in range(n):
        draws[i] *= select(shapes[i] < 1.0, exp(log(uniform(scrambled(key, i))) / shapes[i]), 1.0)


@native
def gammas(n: int, draws: Pointer, scratch: Pointer, shapes: Pointer, seed: Pointer, stream: Pointer) -> None:
    """The routine that gives n gamma draws of scale 1 from one stream of a seed."""
    key = stream_key(seed, stream)
    fill_with_normals(n, draws, scrambled(key, 1))
    low = _first_attempts(n, draws, shapes, scrambled(key, 2))
    for i in range(n):
        attempts = 0
        while draws[i] == _UNDECIDED:
            own = scrambled(scrambled(key, 3), i)
            level = uniform(scrambled(own, attempts))
            z = _central_score(level) if _is_central(level) else normal_quantile(level)
            draws[i] = _gamma_attempt(z, uniform(scrambled(own, attempts + 1)), shapes[i])
            attempts += 2
    if low > 0.0:
        _lower_shapes(n, draws, shapes, scrambled(key, 4))
