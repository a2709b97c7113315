"""The factorisation H = L D L' of a sparse symmetric matrix, its solves, and the entries of its inverse.

A matrix is stored by columns on the pattern of L, in which it has room to fill in. Column j is the entries from
starts[j] to starts[j + 1], and `rows` has their rows. The first is the diagonal, where a factor keeps D.
"""

from __future__ import annotations

from modelspec.compiler.native.elementary import inf
from modelspec.compiler.native.intrinsics import Pointer, native

_ROUNDING = 1e-13  # a pivot that has cancelled to less than this share of its diagonal entry is zero


@native
def factorise(
    n: int, factor: Pointer, matrix: Pointer, work: Pointer,
    starts: Pointer, rows: Pointer, row_starts: Pointer, row_entries: Pointer, row_columns: Pointer,
) -> int:  # fmt: skip
    """Returns the first column whose pivot is not positive, or n. The `row_` arrays list L's entries by row."""
    for j in range(n):
        first, end = starts[j], starts[j + 1]
        for p in range(first, end):
            work[rows[p]] = matrix[p]
        for q in range(row_starts[j], row_starts[j + 1]):
            k, entry = row_columns[q], row_entries[q]
            scale, last = factor[entry] * factor[starts[k]], starts[k + 1] - 1
            if last - entry > 8 and rows[last] - j == last - entry:  # consecutive rows can be vectorised
                for i in range(last - entry + 1):
                    work[j + i] -= scale * factor[entry + i]
            else:
                for p in range(entry, last + 1):
                    work[rows[p]] -= scale * factor[p]
        pivot = work[j]
        if not (0.0 < pivot < inf and pivot > _ROUNDING * matrix[first]):
            return j
        factor[first], inverse = pivot, 1.0 / pivot
        for p in range(first + 1, end):
            factor[p] = work[rows[p]] * inverse
    return n


@native
def solve_upper(n: int, x: Pointer, factor: Pointer, starts: Pointer, rows: Pointer) -> None:
    """x becomes the inverse of L' times x."""
    for j in range(n - 1, -1, -1):
        rest = x[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            rest -= factor[p] * x[rows[p]]
        x[j] = rest


@native
def solve(n: int, x: Pointer, factor: Pointer, starts: Pointer, rows: Pointer) -> None:
    """x becomes the inverse of H times x."""
    for j in range(n):
        value = x[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            x[rows[p]] -= factor[p] * value
        x[j] = value / factor[starts[j]]
    solve_upper(n, x, factor, starts, rows)


@native
def invert(
    n: int, inverse: Pointer, factor: Pointer, column: Pointer, product: Pointer, starts: Pointer, rows: Pointer
) -> None:
    """The entries of the inverse Z that lie on the pattern, by Takahashi's recurrence.

    With l the part of L's column j below the diagonal: Z[below, j] = -Z[below, below] l, and
    Z[j, j] = 1 / D[j] - l' Z[below, j].
    """
    for i in range(n):
        column[i] = 0.0
    for j in range(n - 1, -1, -1):
        first, end = starts[j], starts[j + 1]
        for p in range(first + 1, end):
            column[rows[p]], product[rows[p]] = factor[p], 0.0
        last_row = rows[end - 1]
        for p in range(first + 1, end):
            k, scale = rows[p], factor[p]
            along, q = inverse[starts[k]] * scale, starts[k] + 1
            while q < starts[k + 1] and rows[q] <= last_row:
                along += inverse[q] * column[rows[q]]
                product[rows[q]] += inverse[q] * scale
                q += 1
            product[k] += along
        diagonal = 1.0 / factor[first]
        for p in range(first + 1, end):
            inverse[p], column[rows[p]] = -product[rows[p]], 0.0
            diagonal += factor[p] * product[rows[p]]
        inverse[first] = diagonal
