"""The path of x[t+1] = G (s[t] x[t]) + b[t], where G = U'V has low rank, after a spin-up at fixed s and b.

In the spin-up, y = V (s x) obeys y' = M y + c with M = V diag(s) U', which is only rank by rank.
`factors` holds U, V and then their transposes. In these and in x, the n bins and the rank are padded to whole lanes.
`layout` holds that rank, and whether s and b change with time. Scratch space starts as zeros, and its padding stays so.
"""

from __future__ import annotations

from modelspec.compiler.native.arithmetic import add_scaled, copy
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset, unaliased, use_masked_vectors
from modelspec.compiler.native.tiles import weigh_rows, weigh_rows_four_ways


@inlined
def _multiply(n: int, out: Pointer, a: Pointer, b: Pointer) -> None:
    for i in range(n):
        out[i] = a[i] * b[i]


@unaliased
def _through_v(n: int, r: int, y: Pointer, v_t: Pointer, s: Pointer, x: Pointer, moving: Pointer) -> None:
    """y = V (s x)."""
    use_masked_vectors()
    _multiply(n, moving, s, x)
    weigh_rows(n, r, y, moving, v_t)


@unaliased
def _back_through_v(
    n: int, r: int, d_y: Pointer, v: Pointer, s: Pointer, x: Pointer, d_s: Pointer, d_x: Pointer, d_moving: Pointer
) -> None:
    use_masked_vectors()
    weigh_rows(r, (n + 7) & -8, d_moving, d_y, v)
    for i in range(n):
        d_s[i] += d_moving[i] * x[i]
        d_x[i] += d_moving[i] * s[i]


@unaliased
def _rows_of_m(n: int, r: int, m_t: Pointer, s: Pointer, u: Pointer, v_t: Pointer, scaled: Pointer) -> None:
    """Four rows of M' = U diag(s) V'."""
    use_masked_vectors()
    wide = (n + 7) & -8
    for j in range(4):
        _multiply(n, offset(scaled, j * wide), s, offset(u, j * wide))
    weigh_rows_four_ways(n, r, m_t, scaled, wide, 1, v_t)


@unaliased
def _back_through_m(n: int, r: int, d_s: Pointer, d_m: Pointer, u: Pointer, v: Pointer, rows: Pointer) -> None:
    """ds is the diagonal of V' dM U; this adds what four rows of dM and of V give it."""
    use_masked_vectors()
    wide = (n + 7) & -8
    weigh_rows_four_ways(r, wide, rows, d_m, r, 1, u)
    for i in range(n):
        d_s[i] += rows[i] * v[i] + rows[wide + i] * v[wide + i]
        d_s[i] += rows[2 * wide + i] * v[2 * wide + i] + rows[3 * wide + i] * v[3 * wide + i]


@inlined
def _parts(scratch: Pointer, wide: int, r: int, spins: int) -> tuple[Pointer, ...]:
    """One vector on the bins, and room for four; room for four on the rank, and one; M' and M; each y; each dy."""
    short, history = offset(scratch, 5 * wide), spins * r
    m_t = offset(short, 5 * r)
    ys = offset(m_t, 2 * r * r)
    return scratch, offset(scratch, wide), short, offset(short, 4 * r), m_t, offset(m_t, r * r), ys, offset(ys, history)


@native
def low_rank_path(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
) -> None:  # fmt: skip
    use_masked_vectors()
    r, s_step, b_step, wide = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n, (n + 7) & -8
    u, v_t = factors, offset(factors, 3 * r * wide)
    moving, scaled, y, c, m_t, _, ys, _ = _parts(scratch, wide, r, spins)
    if spins:
        for j in range(0, r, 4):
            _rows_of_m(n, r, offset(m_t, j * r), s0, offset(u, j * wide), v_t, scaled)
        _through_v(n, r, c, v_t, s0, b0, moving)
        _through_v(n, r, ys, v_t, s0, x0, moving)
        for k in range(1, spins):
            weigh_rows(r, r, offset(ys, k * r), offset(ys, (k - 1) * r), m_t)
            add_scaled(r, offset(ys, k * r), 1.0, c)
        weigh_rows(r, wide, x, offset(ys, (spins - 1) * r), u)
        add_scaled(n, x, 1.0, b0)
    else:
        copy(n, x, x0)
    for t in range(steps):
        _through_v(n, r, y, v_t, offset(s, t * s_step), offset(x, t * wide), moving)
        weigh_rows(r, wide, offset(x, (t + 1) * wide), y, u)
        add_scaled(n, offset(x, (t + 1) * wide), 1.0, offset(b, t * b_step))


@inlined
def _spin_up_backward(n: int, r: int, spins: int, scratch: Pointer, factors: Pointer, d_s0: Pointer) -> None:
    """From the last y's adjoint: those of the earlier ones and of c, and what M adds to that of s."""
    wide = (n + 7) & -8
    _, long, d_m, d_c, m_t, m, ys, d_ys = _parts(scratch, wide, r, spins)
    for i in range(r):
        d_c[i] = 0.0
        for j in range(r):
            m[i * r + j] = m_t[j * r + i]
    for k in range(spins - 1, 0, -1):
        add_scaled(r, d_c, 1.0, offset(d_ys, k * r))
        weigh_rows(r, r, offset(d_ys, (k - 1) * r), offset(d_ys, k * r), m)
    for i in range(0, r, 4):  # dM is the sum of dy[k + 1] y[k]'
        weigh_rows_four_ways(spins - 1, r, d_m, offset(d_ys, r + i), 1, r, ys)
        _back_through_m(n, r, d_s0, d_m, factors, offset(factors, (r + i) * wide), long)


@native
def low_rank_path_backward(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
    d_x: Pointer, d_layout: Pointer, d_factors: Pointer,
    d_x0: Pointer, d_s0: Pointer, d_b0: Pointer, d_s: Pointer, d_b: Pointer,
) -> None:  # fmt: skip
    use_masked_vectors()
    r, s_step, b_step, wide = int(layout[0]), int(layout[1]) * n, int(layout[2]) * n, (n + 7) & -8
    v, u_t = offset(factors, r * wide), offset(factors, 2 * r * wide)
    _, long, d_y, d_c, _, _, _, d_ys = _parts(scratch, wide, r, spins)
    for t in range(steps - 1, -1, -1):
        now, s_now, d_later = t * wide, t * s_step, offset(d_x, (t + 1) * wide)
        add_scaled(n, offset(d_b, t * b_step), 1.0, d_later)
        weigh_rows(n, r, d_y, d_later, u_t)
        _back_through_v(n, r, d_y, v, offset(s, s_now), offset(x, now), offset(d_s, s_now), offset(d_x, now), long)
    add_scaled(n, d_b0 if spins else d_x0, 1.0, d_x)
    if spins:
        weigh_rows(n, r, offset(d_ys, (spins - 1) * r), d_x, u_t)
        _spin_up_backward(n, r, spins, scratch, factors, d_s0)
        _back_through_v(n, r, d_c, v, s0, b0, d_s0, d_b0, long)
        _back_through_v(n, r, d_ys, v, s0, x0, d_s0, d_x0, long)
