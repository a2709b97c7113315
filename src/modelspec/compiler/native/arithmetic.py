"""Arithmetic on short vectors, for handwritten kernels. What is written never overlaps what is read."""

from __future__ import annotations

from modelspec.compiler.native.intrinsics import Pointer, select, unaliased, use_masked_vectors


@unaliased
def dot(n: int, a: Pointer, b: Pointer) -> float:
    use_masked_vectors()
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@unaliased
def dot_skipping_zeros(n: int, weights: Pointer, values: Pointer) -> float:
    """The dot product, without the terms whose weight is 0: their value may be infinite, as the log of 0 is."""
    use_masked_vectors()
    total = 0.0
    for i in range(n):
        total += select(weights[i] == 0.0, 0.0, weights[i] * values[i])
    return total


@unaliased
def copy(n: int, to: Pointer, source: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        to[i] = source[i]


@unaliased
def clear(n: int, to: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        to[i] = 0.0


@unaliased
def add_scaled(n: int, to: Pointer, scale: float, source: Pointer) -> None:
    """to += scale * source."""
    use_masked_vectors()
    for i in range(n):
        to[i] += scale * source[i]
