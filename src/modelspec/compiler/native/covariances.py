"""Products of thin matrices, and conditioning, for covariances of low rank.

A thin matrix has n rows of `width` numbers, and a square one `width` rows. Only the first `rank[0]` columns are in use,
and the rest are zero, so each population pays for its own rank. The thin matrices are data, and get no gradient.
With thin matrices, the width and the rank are whole lanes of eight, and n is at least 4.
"""

from __future__ import annotations

from modelspec.compiler.kernels import LANES
from modelspec.compiler.native.arithmetic import add_scaled, clear
from modelspec.compiler.native.elementary import absolute, log, nan
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset, use_masked_vectors
from modelspec.compiler.native.tiles import dotted, plus, plus_scaled, store, zeros

_nothing = zeros(1)


@native
def _add_gram(n: int, width: int, rank: int, out: Pointer, left: Pointer, weights: Pointer, right: Pointer) -> None:
    """out += left' diag(weights) right, in tiles of four rows by eight columns."""
    use_masked_vectors()
    for row in range(0, rank, 4):
        for column in range(0, rank, LANES):
            a = b = c = d = _nothing()
            along, across = offset(left, row), offset(right, column)
            for i in range(n):
                scaled = plus(_nothing(), weights[i], across)
                a, b = plus_scaled(a, along[0], scaled), plus_scaled(b, along[1], scaled)
                c, d = plus_scaled(c, along[2], scaled), plus_scaled(d, along[3], scaled)
                along, across = offset(along, width), offset(across, width)
            _add_tile(offset(out, row * width + column), width, a, b, c, d)


@inlined
def _add_tile(out: Pointer, width: int, a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> None:
    store(out, plus(a, 1.0, out))
    store(offset(out, width), plus(b, 1.0, offset(out, width)))
    store(offset(out, 2 * width), plus(c, 1.0, offset(out, 2 * width)))
    store(offset(out, 3 * width), plus(d, 1.0, offset(out, 3 * width)))


@inlined
def _tile(count: int, width: int, left: Pointer, down: int, across: int, right: Pointer) -> tuple[Pointer, ...]:
    """Four rows by eight columns of a product. The left factor's strides let it be transposed."""
    a = b = c = d = _nothing()
    for _ in range(count):
        a, b = plus(a, left[0], right), plus(b, left[down], right)
        c, d = plus(c, left[2 * down], right), plus(d, left[3 * down], right)
        left, right = offset(left, across), offset(right, width)
    return a, b, c, d


@native
def _add_row_forms(n: int, width: int, rank: int, out: Pointer, left: Pointer, middle: Pointer, right: Pointer) -> None:
    """out += the diagonal of left middle right'. The last four rows may overlap those before them."""
    use_masked_vectors()
    for done in range(0, n, 4):
        row = min(done, n - 4)
        for column in range(0, rank, LANES):
            a, b, c, d = _tile(rank, width, offset(left, row * width), width, 1, offset(middle, column))
            other = offset(right, row * width + column)
            if row >= done:
                out[row] += dotted(a, other)
            if row + 1 >= done:
                out[row + 1] += dotted(b, offset(other, width))
            if row + 2 >= done:
                out[row + 2] += dotted(c, offset(other, 2 * width))
            out[row + 3] += dotted(d, offset(other, 3 * width))


@native
def gram(
    n: int, width: int, out: Pointer, scratch: Pointer, rank: Pointer, left: Pointer, weights: Pointer, right: Pointer
) -> None:
    clear(width * width, out)
    _add_gram(n, width, int(rank[0]), out, left, weights, right)


@native
def gram_backward(
    n: int, width: int, out: Pointer, scratch: Pointer, rank: Pointer, left: Pointer, weights: Pointer, right: Pointer,
    d_out: Pointer, d_rank: Pointer, d_left: Pointer, d_weights: Pointer, d_right: Pointer,
) -> None:  # fmt: skip
    _add_row_forms(n, width, int(rank[0]), d_weights, left, d_out, right)


@native
def row_forms(
    n: int, width: int, out: Pointer, scratch: Pointer, rank: Pointer, thin: Pointer, middle: Pointer
) -> None:
    clear(n, out)
    _add_row_forms(n, width, int(rank[0]), out, thin, middle, thin)


@native
def row_forms_backward(
    n: int, width: int, out: Pointer, scratch: Pointer, rank: Pointer, thin: Pointer, middle: Pointer,
    d_out: Pointer, d_rank: Pointer, d_thin: Pointer, d_middle: Pointer,
) -> None:  # fmt: skip
    _add_gram(n, width, int(rank[0]), d_middle, thin, d_out, thin)


@native
def _add_product(width: int, rank: int, out: Pointer, left: Pointer, down: int, across: int, right: Pointer) -> None:
    """out += left right, for square matrices of any size. The left factor's strides let it be transposed."""
    use_masked_vectors()
    tiled = rank & -LANES
    for row in range(0, tiled, 4):
        for column in range(0, tiled, LANES):
            a, b, c, d = _tile(rank, width, offset(left, row * down), down, across, offset(right, column))
            _add_tile(offset(out, row * width + column), width, a, b, c, d)
    for row in range(rank if tiled < rank else 0):
        start = tiled if row < tiled else 0
        for k in range(rank):
            scale = left[row * down + k * across]
            add_scaled(rank - start, offset(out, row * width + start), scale, offset(right, k * width + start))


@inlined
def _transpose(width: int, rank: int, out: Pointer, matrix: Pointer) -> None:
    for row in range(rank):
        for column in range(rank):
            out[row * width + column] = matrix[column * width + row]


@inlined
def _symmetrise(width: int, rank: int, matrix: Pointer) -> None:
    for row in range(rank):
        for column in range(row):
            mean = 0.5 * (matrix[row * width + column] + matrix[column * width + row])
            matrix[row * width + column] = matrix[column * width + row] = mean


@native
def sandwich(width: int, out: Pointer, half: Pointer, rank: Pointer, outer: Pointer, middle: Pointer) -> None:
    """outer' middle outer, for a symmetric middle. `half` keeps middle outer."""
    used = int(rank[0])
    clear(width * width, out)
    clear(used * width, half)
    _add_product(width, used, half, middle, width, 1, outer)
    _add_product(width, used, out, outer, 1, width, half)


@native
def sandwich_backward(
    width: int, out: Pointer, half: Pointer, rank: Pointer, outer: Pointer, middle: Pointer,
    d_out: Pointer, d_rank: Pointer, d_outer: Pointer, d_middle: Pointer,
) -> None:  # fmt: skip
    """`half` has room for a second matrix. Only the symmetric part of a symmetric matrix's adjoint counts."""
    used, work = int(rank[0]), offset(half, width * width)
    _symmetrise(width, used, d_out)
    clear(used * width, work)
    add_scaled(used * width, work, 2.0, d_out)
    _add_product(width, used, d_outer, half, width, 1, work)
    _transpose(width, used, work, outer)
    clear(used * width, half)
    _add_product(width, used, half, d_out, width, 1, work)
    _add_product(width, used, d_middle, outer, width, 1, half)


@inlined
def _swap(n: int, stride: int, a: Pointer, b: Pointer) -> None:
    for i in range(n):
        held = a[i * stride]
        a[i * stride] = b[i * stride]
        b[i * stride] = held


@native
def _invert(width: int, n: int, matrix: Pointer, pivots: Pointer) -> float:
    """Gauss and Jordan's elimination, in place. It returns the log determinant, or NaN unless that is positive."""
    use_masked_vectors()
    log_determinant, sign = 0.0, 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if absolute(matrix[i * width + k]) > absolute(matrix[best * width + k]):
                best = i
        pivots[k] = best
        row = offset(matrix, k * width)
        if best != k:
            sign = -sign
            _swap(n, 1, row, offset(matrix, best * width))
        pivot = row[k]
        sign = -sign if pivot < 0.0 else sign
        log_determinant += log(absolute(pivot))
        row[k] = 1.0
        for j in range(n):
            row[j] *= 1.0 / pivot
        for i in range(n):
            scale = matrix[i * width + k]
            if i != k and scale != 0.0:
                matrix[i * width + k] = 0.0
                add_scaled(n, offset(matrix, i * width), -scale, row)
    for k in range(n - 1, -1, -1):
        if pivots[k] != k:
            _swap(n, width, offset(matrix, k), offset(matrix, int(pivots[k])))
    return log_determinant if sign > 0.0 else nan


@native
def condition(width: int, out: Pointer, gain: Pointer, rank: Pointer, covariance: Pointer, precision: Pointer) -> None:
    """With M the covariance and A the precision that is added, G = (I + M A)^-1 and the new covariance is G M.

    That is the result's first rows; its last starts with log det (I + M A). Neither M nor A need have an inverse.
    `gain` keeps G, and has room for two more matrices.
    """
    used, size = int(rank[0]), width * width
    clear(size + width, out)
    clear(used * width, gain)
    for i in range(used):
        gain[i * width + i] = 1.0
    _add_product(width, used, gain, covariance, width, 1, precision)
    out[size] = _invert(width, used, gain, offset(gain, size))
    _add_product(width, used, out, gain, width, 1, covariance)
    _symmetrise(width, used, out)


@native
def condition_backward(
    width: int, out: Pointer, gain: Pointer, rank: Pointer, covariance: Pointer, precision: Pointer,
    d_out: Pointer, d_rank: Pointer, d_covariance: Pointer, d_precision: Pointer,
) -> None:  # fmt: skip
    """The new covariance P moves by G dM G' - P dA P, and the log determinant by tr(A G dM) + tr(P dA)."""
    used, size = int(rank[0]), width * width
    rows, by_determinant = used * width, d_out[size]
    work, negated = offset(gain, size), offset(gain, 2 * size)
    _symmetrise(width, used, d_out)
    clear(rows, work)
    _add_product(width, used, work, d_out, width, 1, gain)
    add_scaled(rows, work, by_determinant, precision)
    _add_product(width, used, d_covariance, gain, 1, width, work)
    clear(rows, work)
    clear(rows, negated)
    add_scaled(rows, negated, -1.0, d_out)
    _add_product(width, used, work, negated, width, 1, out)
    _add_product(width, used, d_precision, out, width, 1, work)
    add_scaled(rows, d_precision, by_determinant, out)
