"""The path of x[t+1] = G (s[t] x[t]) + b[t], where G = U'V has low rank, after a spin-up at fixed s and b.

In the spin-up, y = V (s x) obeys y' = M y + c with M = V diag(s) U', which is only rank by rank. Rows of
U and V are taken four at a time, so `rank` is a multiple of four. `layout` holds the rank, and whether s
and b change with time.
"""

from __future__ import annotations

from modelspec.compiler.native.intrinsics import Pointer, native, offset, unaliased, use_masked_vectors


@unaliased
def _dots(rows: int, n: int, out: Pointer, matrix: Pointer, x: Pointer) -> None:
    """out = matrix x"""
    use_masked_vectors()
    for row in range(0, rows, 4):
        a = b = c = d = 0.0
        at = offset(matrix, row * n)
        for i in range(n):
            a, b, c, d = (
                a + at[i] * x[i],
                b + at[n + i] * x[i],
                c + at[2 * n + i] * x[i],
                d + at[3 * n + i] * x[i],
            )
        out[row], out[row + 1], out[row + 2], out[row + 3] = a, b, c, d


@unaliased
def _combine(rows: int, n: int, out: Pointer, matrix: Pointer, weights: Pointer, stride: int) -> None:
    """out += matrix' weights"""
    use_masked_vectors()
    for row in range(0, rows, 4):
        at, w = offset(matrix, row * n), offset(weights, row * stride)
        a, b, c, d = w[0], w[stride], w[2 * stride], w[3 * stride]
        for i in range(n):
            out[i] += a * at[i] + b * at[n + i] + (c * at[2 * n + i] + d * at[3 * n + i])


@unaliased
def _multiply(n: int, out: Pointer, a: Pointer, b: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        out[i] = a[i] * b[i]


@unaliased
def _add_product(n: int, out: Pointer, a: Pointer, b: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        out[i] += a[i] * b[i]


@unaliased
def _add(n: int, out: Pointer, a: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        out[i] += a[i]


@unaliased
def _copy(n: int, out: Pointer, a: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        out[i] = a[i]


@unaliased
def _clear(n: int, out: Pointer) -> None:
    for i in range(n):
        out[i] = 0.0


@native
def _parts(scratch: Pointer, n: int, r: int, spins: int) -> tuple[Pointer, ...]:
    """A vector on each axis, c, M', and each y of the spin-up and its adjoint, with room to round up to four."""
    ys = offset(scratch, n + 2 * r + r * r)
    return (
        scratch,
        offset(scratch, n),
        offset(scratch, n + r),
        offset(scratch, n + 2 * r),
        ys,
        offset(ys, (spins + 4) * r),
    )


@native
def low_rank_path(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, u: Pointer, v: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
) -> None:  # fmt: skip
    r, s_step, b_step = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n
    long, short, c, m, ys, _ = _parts(scratch, n, r, spins)
    _copy(n, x, b0 if spins else x0)
    if spins:
        for j in range(r):
            _multiply(n, long, s0, offset(u, j * n))
            _dots(r, n, offset(m, j * r), v, long)
        _multiply(n, long, s0, b0)
        _dots(r, n, c, v, long)
        _multiply(n, long, s0, x0)
        _dots(r, n, ys, v, long)
        for k in range(1, spins):
            _copy(r, offset(ys, k * r), c)
            _combine(r, r, offset(ys, k * r), m, offset(ys, (k - 1) * r), 1)
        _combine(r, n, x, u, offset(ys, (spins - 1) * r), 1)
    for t in range(steps):
        _multiply(n, long, offset(s, t * s_step), offset(x, t * n))
        _dots(r, n, short, v, long)
        _copy(n, offset(x, (t + 1) * n), offset(b, t * b_step))
        _combine(r, n, offset(x, (t + 1) * n), u, short, 1)


@native
def _back_through_v(
    r: int,
    n: int,
    long: Pointer,
    v: Pointer,
    d_y: Pointer,
    s: Pointer,
    x: Pointer,
    d_s: Pointer,
    d_x: Pointer,
) -> None:
    """The adjoint of y = V (s x)."""
    _clear(n, long)
    _combine(r, n, long, v, d_y, 1)
    _add_product(n, d_s, long, x)
    _add_product(n, d_x, long, s)


@native
def low_rank_path_backward(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, u: Pointer, v: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
    d_x: Pointer, d_layout: Pointer, d_u: Pointer, d_v: Pointer,
    d_x0: Pointer, d_s0: Pointer, d_b0: Pointer, d_s: Pointer, d_b: Pointer,
) -> None:  # fmt: skip
    r, s_step, b_step = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n
    long, short, d_c, m, ys, d_ys = _parts(scratch, n, r, spins)
    for t in range(steps - 1, -1, -1):
        _add(n, offset(d_b, t * b_step), offset(d_x, (t + 1) * n))
        _dots(r, n, short, u, offset(d_x, (t + 1) * n))
        _back_through_v(
            r,
            n,
            long,
            v,
            short,
            offset(s, t * s_step),
            offset(x, t * n),
            offset(d_s, t * s_step),
            offset(d_x, t * n),
        )
    _add(n, d_b0 if spins else d_x0, d_x)
    if not spins:
        return
    _dots(r, n, offset(d_ys, (spins - 1) * r), u, d_x)
    _clear(r, d_c)
    for k in range(spins - 1, 0, -1):
        _add(r, d_c, offset(d_ys, k * r))
        _dots(r, r, offset(d_ys, (k - 1) * r), m, offset(d_ys, k * r))
    _back_through_v(r, n, long, v, d_c, s0, b0, d_s0, d_b0)
    _back_through_v(r, n, long, v, d_ys, s0, x0, d_s0, d_x0)
    for i in range(r):  # row i of dM is the sum over k of dy[k + 1, i] y[k]; rows past the last are zero
        _clear(r, short)
        _combine(spins - 1, r, short, ys, offset(d_ys, r + i), r)
        _clear(n, long)
        _combine(r, n, long, u, short, 1)
        _add_product(n, d_s0, long, offset(v, i * n))
