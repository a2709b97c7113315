"""The tape's executor, calls into BLAS, and the routines on vectors and small matrices.

A routine takes its sizes, its result, its scratch space and its arguments. Its `_backward` twin takes
the same, then the adjoints of the result and of each argument, and adds to the latter.
"""

from __future__ import annotations

from numba import float64, int8, int32

from modelspec.compiler.native.elementary import chain, nan, sqrt
from modelspec.compiler.native.intrinsics import Pointer, call, native, offset, reference


@native
def execute(workspace: Pointer, tape: Pointer, length: int) -> None:
    """Runs the instructions of a tape in order. Each starts with its kernel's address and its own length."""
    at = 0
    while at < length:
        call(tape[at], (workspace, offset(tape, at)))
        at += tape[at + 1]


@native
def matrix_product(
    dgemm: int, flip_a: int, flip_b: int, m: int, n: int, k: int, lda: int, ldb: int, ldc: int, keep: int,
    c: Pointer, a: Pointer, b: Pointer,
) -> None:  # fmt: skip
    """c = a b + keep c, by the BLAS function at the address `dgemm`. A flip is BLAS's letter, N or T."""
    flips = (reference(int8(flip_a)), reference(int8(flip_b)))
    sizes = (reference(int32(m)), reference(int32(n)), reference(int32(k)), reference(1.0))
    operands = (
        a,
        reference(int32(lda)),
        b,
        reference(int32(ldb)),
        reference(float64(keep)),
        c,
        reference(int32(ldc)),
    )
    call(dgemm, flips + sizes + operands)


@native
def matrix_vector(
    dgemv: int, flip: int, m: int, n: int, lda: int, x_step: int, y_step: int, keep: int,
    y: Pointer, a: Pointer, x: Pointer,
) -> None:  # fmt: skip
    """y = a x + keep y, by the BLAS function at the address `dgemv`."""
    matrix = (
        reference(int8(flip)),
        reference(int32(m)),
        reference(int32(n)),
        reference(1.0),
        a,
        reference(int32(lda)),
    )
    call(dgemv, matrix + (x, reference(int32(x_step)), reference(float64(keep)), y, reference(int32(y_step))))  # noqa: RUF005


@native
def recurrence(n: int, y: Pointer, scratch: Pointer, factor: Pointer, term: Pointer) -> None:
    """y[i] = factor[i] y[i - 1] + term[i], from y[0] = term[0]."""
    y[0] = term[0]
    for i in range(1, n):
        y[i] = factor[i] * y[i - 1] + term[i]


@native
def recurrence_backward(
    n: int,
    y: Pointer,
    scratch: Pointer,
    factor: Pointer,
    term: Pointer,
    d_y: Pointer,
    d_factor: Pointer,
    d_term: Pointer,
) -> None:
    carried = 0.0
    for i in range(n - 1, 0, -1):
        carried += d_y[i]
        d_term[i] += carried
        d_factor[i] += chain(carried, y[i - 1])
        carried = chain(carried, factor[i])
    d_term[0] += carried + d_y[0]


@native
def cholesky(n: int, lower: Pointer, scratch: Pointer, matrix: Pointer) -> None:
    """The lower Cholesky factor of `matrix`. It holds NaN if the matrix is not positive definite."""
    for i in range(n):
        for j in range(n):
            rest = matrix[i * n + j]
            for k in range(min(i, j)):
                rest -= lower[i * n + k] * lower[j * n + k]
            if j < i:
                lower[i * n + j] = rest / lower[j * n + j]
            elif j > i:
                lower[i * n + j] = 0.0
            else:
                lower[i * n + j] = sqrt(rest) if rest > 0.0 else nan


@native
def cholesky_backward(
    n: int, lower: Pointer, scratch: Pointer, matrix: Pointer, d_lower: Pointer, d_matrix: Pointer
) -> None:
    """The adjoint of `cholesky`, by its loops reversed. It overwrites `d_lower`, which nothing reads later."""
    for i in range(n - 1, -1, -1):
        for j in range(i, -1, -1):
            d_rest = d_lower[i * n + j] / lower[j * n + j] * (0.5 if i == j else 1.0)
            if j < i:
                d_lower[j * n + j] -= d_rest * lower[i * n + j]
            d_matrix[i * n + j] += d_rest
            for k in range(j):
                d_lower[i * n + k] -= d_rest * lower[j * n + k]
                d_lower[j * n + k] -= d_rest * lower[i * n + k]


@native
def solve_lower(n: int, x: Pointer, scratch: Pointer, lower: Pointer, vector: Pointer) -> None:
    """Solves lower x = vector, by forward substitution."""
    for i in range(n):
        rest = vector[i]
        for k in range(i):
            rest -= lower[i * n + k] * x[k]
        x[i] = rest / lower[i * n + i]


@native
def solve_lower_backward(
    n: int, x: Pointer, scratch: Pointer, lower: Pointer, vector: Pointer,
    d_x: Pointer, d_lower: Pointer, d_vector: Pointer,
) -> None:  # fmt: skip
    for i in range(n - 1, -1, -1):
        d_rest = d_x[i] / lower[i * n + i]
        d_vector[i] += d_rest
        d_lower[i * n + i] -= d_rest * x[i]
        for k in range(i):
            d_lower[i * n + k] -= d_rest * x[k]
            d_x[k] -= d_rest * lower[i * n + k]
