"""What a particle filter needs besides the model: normal draws, weighing, and resampling.

Random numbers are a hash of (seed, stream, position). There is no generator state, so a filter is a
pure function of its seed, and its draws vectorise.
"""

from __future__ import annotations

import math

import numpy as np
from numba import int64, uint64

from modelspec.compiler.native.elementary import exp, inf, log, sqrt
from modelspec.compiler.native.intrinsics import (
    Pointer,
    from_bits,
    inlined,
    native,
    offset,
    polynomial,
    select,
    to_bits,
    unaliased,
    use_masked_vectors,
)

_GOLDEN = 0x9E3779B97F4A7C15
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2)
_fitted = np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 11, [0.5**0.5 - 1, 2**0.5 - 1])
_log1p_ratio = polynomial(list(_fitted.convert(kind=np.polynomial.Polynomial).coef))
_sine = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(6)])
_cosine = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(7)])


@inlined
def scrambled(key: int, position: int) -> int:
    """The `position`th output of the SplitMix64 generator that starts at `key`."""
    z = uint64(key) + uint64(position) * uint64(_GOLDEN)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    bits: int = z ^ (z >> uint64(31))
    return bits


@inlined
def uniform(bits: int) -> float:
    """A number strictly between 0 and 1, from the top 52 bits."""
    one_to_two: float = from_bits((uint64(bits) >> uint64(12)) | uint64(0x3FF0000000000000))
    return one_to_two - (1.0 - 2.0**-53)


@inlined
def _squared_radius(bits: int) -> float:
    """-2 log(u), to nine digits. It is `elementary.log` without its division and its special cases."""
    shifted = to_bits(uniform(bits)) + uint64(0x3FF0000000000000 - _ROOT_HALF)
    exponent: float = from_bits((shifted >> uint64(52)) | uint64(0x4330000000000000)) - (2.0**52 + 1023)
    excess: float = from_bits((shifted & uint64(2**52 - 1)) + uint64(_ROOT_HALF)) - 1.0
    return -2.0 * (exponent * math.log(2) + excess * _log1p_ratio(excess))


@inlined
def _normal_pair(bits: int, squared_radius: float) -> tuple[float, float]:
    """Two independent standard normal draws, by Box and Muller's method.

    The low 28 bits give an angle within an eighth of a turn of zero, and the last two choose its quadrant.
    """
    radius = sqrt(squared_radius)
    angle = (uniform(uint64(bits) << uint64(36)) - 0.5) * (math.pi / 2)
    along = select(bits & uint64(1) != 0, radius, -radius) * _cosine(angle * angle)
    across = radius * angle * _sine(angle * angle)
    swapped = bits & uint64(2) != 0
    return select(swapped, across, along), select(swapped, along, across)


@unaliased
def _fill_pairs(n: int, lower: Pointer, upper: Pointer, key: int) -> None:
    """Fills `lower` and `upper` with n standard normal draws each.

    It takes three short loops, whose rounds the processor can overlap; in one long loop it cannot.
    """
    use_masked_vectors()
    for i in range(n):
        lower[i] = from_bits(scrambled(key, i))
    for i in range(n):
        upper[i] = _squared_radius(to_bits(lower[i]))
    for i in range(n):
        lower[i], upper[i] = _normal_pair(to_bits(lower[i]), upper[i])


@native
def fill_with_normals(n: int, draws: Pointer, key: int) -> None:
    """Fills `draws` with the n standard normal draws that `key` determines."""
    half = n // 2
    _fill_pairs(half, draws, offset(draws, half), key)
    if n % 2:
        bits = scrambled(key, half)
        draws[n - 1] = _normal_pair(bits, _squared_radius(bits))[0]


@inlined
def stream_key(seed: Pointer, stream: Pointer) -> int:
    """The key of one stream of random numbers."""
    return scrambled(scrambled(uint64(seed[0]), 1), int64(stream[0]))


@native
def normals(n: int, draws: Pointer, scratch: Pointer, seed: Pointer, stream: Pointer) -> None:
    """The routine that gives n standard normal draws from one stream of a seed."""
    fill_with_normals(n, draws, stream_key(seed, stream))


@native
def resample(n: int, result: Pointer, weights: Pointer, log_weights: Pointer, seed: Pointer, stream: Pointer) -> None:
    """Systematic resampling. The result is each particle's ancestor, the log mean weight, and the ESS."""
    use_masked_vectors()
    largest = -inf
    for i in range(n):
        largest = select(log_weights[i] > largest, log_weights[i], largest)
    total = squares = 0.0
    for i in range(n):
        weights[i] = select(log_weights[i] > -inf, exp(log_weights[i] - largest), 0.0)
        total += weights[i]
        squares += weights[i] * weights[i]
    if not total > 0.0:  # the filter has collapsed
        for i in range(n):
            result[i] = i
        result[n], result[n + 1] = -inf, 0.0
        return
    # Particle j's offspring start where the running weight crosses; marking those places avoids a search.
    scale = n / total
    position = 1.0 - uniform(stream_key(seed, stream))
    for i in range(n):
        result[i] = 0.0
    for j in range(n - 1):
        position += weights[j] * scale
        if position < n:
            result[int64(position)] = j + 1
    for i in range(1, n):
        result[i] = max(result[i], result[i - 1])
    result[n] = largest + log(total / n)
    result[n + 1] = total * total / squares


@unaliased
def inherit(n: int, offspring: Pointer, scratch: Pointer, values: Pointer, ancestors: Pointer) -> None:
    """Gives each particle the value of its ancestor."""
    for i in range(n):
        offspring[i] = values[int64(ancestors[i])]
