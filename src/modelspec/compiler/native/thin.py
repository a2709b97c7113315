"""A product in which one side has only a few rows, as when one growth kernel moves several sites.

BLAS first copies the large matrix into an order of its own, which for so few rows takes longer than the arithmetic.
Here the few rows are copied instead, into the lanes of a vector, and the large matrix is read where it lies.
"""

from __future__ import annotations

from modelspec.compiler.kernels import LANES
from modelspec.compiler.native.intrinsics import Pointer, native, offset, select, use_masked_vectors
from modelspec.compiler.native.tiles import four_rows

_four_columns = four_rows(1)


@native
def _product_in_lanes(n: int, k: int, b_down: int, b_across: int, out: Pointer, lanes: Pointer, b: Pointer) -> None:
    """out[j] = the sum over i of lanes[i] b[i, j], where each of out[j] and lanes[i] is a vector."""
    use_masked_vectors()
    for j in range(0, n, 4):
        first = j if j + 4 <= n else n - 4  # the last four may repeat some
        _four_columns(k, LANES, offset(out, first * LANES), offset(b, first * b_across), b_across, b_down, lanes)


@native
def thin_product(
    m: int, n: int, k: int, keep: int,
    c_down: int, c_across: int, a_down: int, a_across: int, b_down: int, b_across: int,
    c: Pointer, a: Pointer, b: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """c = a b + keep c, where a is m by k, and b is k by n. `scratch` holds k + n vectors, and n is at least 4."""
    out = offset(scratch, k * LANES)
    for first in range(0, m, LANES):
        last = first + LANES if first + LANES < m else m
        for row in range(first, last):
            for i in range(k):
                scratch[i * LANES + row - first] = a[row * a_down + i * a_across]
        _product_in_lanes(n, k, b_down, b_across, out, scratch, b)
        for row in range(first, last):
            for j in range(n):
                at = row * c_down + j * c_across
                c[at] = select(keep == 1, c[at], 0.0) + out[j * LANES + row - first]
