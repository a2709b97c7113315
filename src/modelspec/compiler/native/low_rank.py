"""The path of x[t+1] = G (s[t] x[t]) + b[t], where G = U'V has low rank, after a spin-up at fixed s and b.

In the spin-up, y = V (s x) obeys y' = M y + c with M = V diag(s) U', which is only rank by rank.
`factors` holds U, V and then their transposes, with the n bins and the rank padded to whole lanes.
`layout` holds that rank, and whether s and b change with time.
"""

from __future__ import annotations

from modelspec.compiler.native.intrinsics import Pointer, native, offset, unaliased, use_masked_vectors
from modelspec.compiler.native.tiles import add_rows, product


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
def _set(n: int, out: Pointer, a: Pointer) -> None:
    for i in range(n):
        out[i] = a[i]


@native
def _through(count: int, width: int, out: Pointer, weights: Pointer, rows: Pointer) -> None:
    for i in range(width):
        out[i] = 0.0
    add_rows(count + count % 2, width, out, weights, rows)


@native
def _parts(scratch: Pointer, factors: Pointer, n: int, r: int, spins: int) -> tuple[Pointer, ...]:
    """U, V, U', V'; two vectors on the bins and one on the rank; a matrix of U's shape; M'; each y; and spare room."""
    size = r * ((n + 7) // 8 * 8)
    short = offset(scratch, 2 * size // r)
    m = offset(short, r + size)
    ys = offset(m, r * r)
    matrices = (factors, offset(factors, size), offset(factors, 2 * size), offset(factors, 3 * size))
    return matrices + (scratch, offset(scratch, size // r), short, offset(short, r), m, ys, offset(ys, spins * r))  # noqa: RUF005


@native
def low_rank_path(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
) -> None:  # fmt: skip
    r, s_step, b_step, wide = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n, (n + 7) // 8 * 8
    u, _, _, v_t, moving, grown, short, scaled, m_t, ys, _ = _parts(scratch, factors, n, r, spins)
    _set(n, x, b0 if spins else x0)
    if spins:
        for j in range(r):
            _multiply(n, offset(scaled, j * wide), s0, offset(u, j * wide))
        product(r, n, r, m_t, scaled, wide, 1, v_t)
        _multiply(n, moving, s0, b0)
        _through(n, r, short, moving, v_t)
        _multiply(n, moving, s0, x0)
        _through(n, r, ys, moving, v_t)
        for k in range(1, spins):
            _set(r, offset(ys, k * r), short)
            add_rows(r, r, offset(ys, k * r), offset(ys, (k - 1) * r), m_t)
        _through(r, wide, grown, offset(ys, (spins - 1) * r), u)
        _add(n, x, grown)
    for t in range(steps):
        _multiply(n, moving, offset(s, t * s_step), offset(x, t * n))
        _through(n, r, short, moving, v_t)
        _set(n, grown, offset(b, t * b_step))
        add_rows(r, wide, grown, short, u)
        _set(n, offset(x, (t + 1) * n), grown)


@native
def _back_through_v(
    r: int, n: int, long: Pointer, v: Pointer, d_y: Pointer, s: Pointer, x: Pointer, d_s: Pointer, d_x: Pointer
) -> None:
    """The adjoint of y = V (s x)."""
    _through(r, (n + 7) // 8 * 8, long, d_y, v)
    _add_product(n, d_s, long, x)
    _add_product(n, d_x, long, s)


@native
def low_rank_path_backward(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
    d_x: Pointer, d_layout: Pointer, d_factors: Pointer,
    d_x0: Pointer, d_s0: Pointer, d_b0: Pointer, d_s: Pointer, d_b: Pointer,
) -> None:  # fmt: skip
    r, s_step, b_step, wide = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n, (n + 7) // 8 * 8
    u, v, u_t, _, padded, long, short, scaled, m_t, ys, d_ys = _parts(scratch, factors, n, r, spins)
    m = offset(d_ys, spins * r)
    for t in range(steps - 1, -1, -1):
        _set(n, padded, offset(d_x, (t + 1) * n))
        _add(n, offset(d_b, t * b_step), padded)
        _through(n, r, short, padded, u_t)
        s_now, d_s_now = offset(s, t * s_step), offset(d_s, t * s_step)
        _back_through_v(r, n, long, v, short, s_now, offset(x, t * n), d_s_now, offset(d_x, t * n))
    _add(n, d_b0 if spins else d_x0, d_x)
    if not spins:
        return
    for i in range(r):
        short[i] = 0.0  # the adjoint of c
        for j in range(r):
            m[i * r + j] = m_t[j * r + i]
    _set(n, padded, d_x)
    _through(n, r, offset(d_ys, (spins - 1) * r), padded, u_t)
    for k in range(spins - 1, 0, -1):
        _add(r, short, offset(d_ys, k * r))
        _through(r, r, offset(d_ys, (k - 1) * r), offset(d_ys, k * r), m)
    _back_through_v(r, n, long, v, short, s0, b0, d_s0, d_b0)
    _back_through_v(r, n, long, v, d_ys, s0, x0, d_s0, d_x0)
    product(r, spins - 1, r, m, offset(d_ys, r), 1, r, ys)  # dM, the sum of dy[k + 1] y[k]'
    product(r, r, wide, scaled, m, r, 1, u)
    for i in range(r):
        _add_product(n, d_s0, offset(scaled, i * wide), offset(v, i * wide))
