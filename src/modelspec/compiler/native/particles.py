"""What a particle filter needs besides the model: normal draws, weighing, and resampling.

Random numbers are a hash of (seed, stream, position). There is no generator state, so a filter is a
pure function of its seed, and its draws vectorise.
"""

from __future__ import annotations

import math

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
)

_GOLDEN = 0x9E3779B97F4A7C15
_sine = polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(8)])
_cosine = polynomial([(-1) ** k / math.factorial(2 * k) for k in range(9)])


@inlined
def scrambled(key: int, position: int) -> int:
    """The `position`th output of the SplitMix64 generator that starts at `key`."""
    z = uint64(key) + uint64(position) * uint64(_GOLDEN)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))  # type: ignore[no-any-return]


@inlined
def uniform(bits: int) -> float:
    """A number strictly between 0 and 1, from the top 52 bits."""
    return from_bits((uint64(bits) >> uint64(12)) | uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53)


@inlined
def normal_pair(key: int, position: int) -> tuple[float, float]:
    """Box and Muller's. The angle is drawn within an eighth of a turn of zero, and spare bits place it."""
    radius, bits = sqrt(-2.0 * log(uniform(scrambled(key, 2 * position)))), scrambled(key, 2 * position + 1)
    angle = (uniform(bits) - 0.5) * (math.pi / 2)
    along = select(bits & uint64(1) != 0, radius, -radius) * _cosine(angle * angle)
    across = radius * angle * _sine(angle * angle)
    swapped = bits & uint64(2) != 0
    return select(swapped, across, along), select(swapped, along, across)


@inlined
def _key(seed: Pointer, stream: Pointer) -> int:
    return scrambled(scrambled(uint64(seed[0]), 1), int64(stream[0]))


@native
def normals(n: int, draws: Pointer, scratch: Pointer, seed: Pointer, stream: Pointer) -> None:
    key, half = _key(seed, stream), n // 2
    upper = offset(draws, half)
    for i in range(half):
        draws[i], upper[i] = normal_pair(key, i)
    if n % 2:
        draws[n - 1] = normal_pair(key, half)[0]


@native
def resample(n: int, result: Pointer, weights: Pointer, log_weights: Pointer, seed: Pointer, stream: Pointer) -> None:
    """Systematic resampling. The result is each particle's ancestor, the log mean weight, and the ESS."""
    top = -inf
    for i in range(n):
        top = select(log_weights[i] > top, log_weights[i], top)
    total = squares = 0.0
    for i in range(n):
        weights[i] = select(log_weights[i] > -inf, exp(log_weights[i] - top), 0.0)
        total += weights[i]
        squares += weights[i] * weights[i]
    if not total > 0.0:  # the filter has collapsed
        for i in range(n):
            result[i] = i
        result[n], result[n + 1] = -inf, 0.0
        return
    # Particle j's offspring start where the running weight crosses; marking those places avoids a search.
    scale, position = n / total, 1.0 - uniform(_key(seed, stream))
    for i in range(n):
        result[i] = 0.0
    for j in range(n - 1):
        position += weights[j] * scale
        if position < n:
            result[int64(position)] = j + 1
    for i in range(1, n):
        result[i] = max(result[i], result[i - 1])
    result[n], result[n + 1] = top + log(total / n), total * total / squares


@native
def inherit(n: int, offspring: Pointer, scratch: Pointer, values: Pointer, ancestors: Pointer) -> None:
    for i in range(n):
        offspring[i] = values[int64(ancestors[i])]
