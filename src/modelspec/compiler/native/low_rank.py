"""The path of x[t+1] = G (s[t] x[t]) + b[t], where G = U'V has low rank, after a spin-up at fixed s and b.

In the spin-up, y = V (s x) obeys y' = M y + c with M = V diag(s) U', which is only rank by rank.
`factors` holds U, V and then their transposes. In these and in x, the n bins and the rank are padded to whole lanes.
`layout` holds that rank, and whether s and b change with time. Scratch space starts as zeros, and its padding stays so.
"""

from __future__ import annotations

from modelspec.compiler.native.arithmetic import add_scaled, copy
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset, unaliased, use_masked_vectors
from modelspec.compiler.native.tiles import padded, weigh_rows, weigh_rows_four_ways


@inlined
def _multiply(n: int, out: Pointer, a: Pointer, b: Pointer) -> None:
    for i in range(n):
        out[i] = a[i] * b[i]


@unaliased
def _through_v(n: int, r: int, y: Pointer, v_t: Pointer, s: Pointer, x: Pointer, survivors: Pointer) -> None:
    """y = V (s x)."""
    use_masked_vectors()
    _multiply(n, survivors, s, x)
    weigh_rows(n, r, y, survivors, v_t)


@unaliased
def _back_through_v(
    n: int, r: int, d_y: Pointer, v: Pointer, s: Pointer, x: Pointer, d_s: Pointer, d_x: Pointer, d_survivors: Pointer
) -> None:
    """Adds to the adjoints of s and x, from that of y = V (s x)."""
    use_masked_vectors()
    weigh_rows(r, padded(n), d_survivors, d_y, v)
    for i in range(n):
        d_s[i] += d_survivors[i] * x[i]
        d_x[i] += d_survivors[i] * s[i]


@unaliased
def _rows_of_m(n: int, r: int, m_t: Pointer, s: Pointer, u: Pointer, v_t: Pointer, scaled: Pointer) -> None:
    """Four rows of M' = U diag(s) V'."""
    use_masked_vectors()
    width = padded(n)
    for j in range(4):
        _multiply(n, offset(scaled, j * width), s, offset(u, j * width))
    weigh_rows_four_ways(n, r, m_t, scaled, width, 1, v_t)


@unaliased
def _back_through_m(n: int, r: int, d_s: Pointer, d_m: Pointer, u: Pointer, v: Pointer, rows: Pointer) -> None:
    """Adds to the adjoint of s, which is the diagonal of V' dM U, the terms from four rows of dM and of V."""
    use_masked_vectors()
    width = padded(n)
    weigh_rows_four_ways(r, width, rows, d_m, r, 1, u)
    for i in range(n):
        d_s[i] += rows[i] * v[i] + rows[width + i] * v[width + i]
        d_s[i] += rows[2 * width + i] * v[2 * width + i] + rows[3 * width + i] * v[3 * width + i]


@inlined
def _scratch_parts(scratch: Pointer, width: int, r: int, spins: int) -> tuple[Pointer, ...]:
    """Pointers to the eight parts of the scratch space.

    They are: one vector on the bins; four more; four vectors on the rank; one more; M'; M; each y of the spin-up;
    and each y's adjoint.
    """
    on_rank = offset(scratch, 5 * width)
    history = spins * r
    m_t = offset(on_rank, 5 * r)
    ys = offset(m_t, 2 * r * r)
    m = offset(m_t, r * r)
    d_ys = offset(ys, history)
    return scratch, offset(scratch, width), on_rank, offset(on_rank, 4 * r), m_t, m, ys, d_ys


@native
def low_rank_path(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
) -> None:  # fmt: skip
    """Writes to x the state after `spins` steps of spin-up from x0, and after each of `steps` more."""
    use_masked_vectors()
    r = int(layout[0])
    s_step = int(layout[1]) * n
    b_step = int(layout[2]) * n
    width = padded(n)
    u = factors
    v_t = offset(factors, 3 * r * width)
    survivors, scaled, y, c, m_t, _, ys, _ = _scratch_parts(scratch, width, r, spins)
    if spins:
        for j in range(0, r, 4):
            _rows_of_m(n, r, offset(m_t, j * r), s0, offset(u, j * width), v_t, scaled)
        _through_v(n, r, c, v_t, s0, b0, survivors)
        _through_v(n, r, ys, v_t, s0, x0, survivors)
        for k in range(1, spins):
            weigh_rows(r, r, offset(ys, k * r), offset(ys, (k - 1) * r), m_t)
            add_scaled(r, offset(ys, k * r), 1.0, c)
        weigh_rows(r, width, x, offset(ys, (spins - 1) * r), u)
        add_scaled(n, x, 1.0, b0)
    else:
        copy(n, x, x0)
    for t in range(steps):
        _through_v(n, r, y, v_t, offset(s, t * s_step), offset(x, t * width), survivors)
        weigh_rows(r, width, offset(x, (t + 1) * width), y, u)
        add_scaled(n, offset(x, (t + 1) * width), 1.0, offset(b, t * b_step))


@inlined
def _spin_up_backward(n: int, r: int, spins: int, scratch: Pointer, factors: Pointer, d_s0: Pointer) -> None:
    """Takes the last y's adjoint back to those of the earlier ones and of c, and through M to that of s."""
    width = padded(n)
    _, on_bins, d_m, d_c, m_t, m, ys, d_ys = _scratch_parts(scratch, width, r, spins)
    for i in range(r):
        d_c[i] = 0.0
        for j in range(r):
            m[i * r + j] = m_t[j * r + i]
    for k in range(spins - 1, 0, -1):
        add_scaled(r, d_c, 1.0, offset(d_ys, k * r))
        weigh_rows(r, r, offset(d_ys, (k - 1) * r), offset(d_ys, k * r), m)
    for i in range(0, r, 4):  # dM is the sum of dy[k + 1] y[k]'
        weigh_rows_four_ways(spins - 1, r, d_m, offset(d_ys, r + i), 1, r, ys)
        _back_through_m(n, r, d_s0, d_m, factors, offset(factors, (r + i) * width), on_bins)


@native
def low_rank_path_backward(
    n: int, steps: int, spins: int, x: Pointer, scratch: Pointer,
    layout: Pointer, factors: Pointer, x0: Pointer, s0: Pointer, b0: Pointer, s: Pointer, b: Pointer,
    d_x: Pointer, d_layout: Pointer, d_factors: Pointer,
    d_x0: Pointer, d_s0: Pointer, d_b0: Pointer, d_s: Pointer, d_b: Pointer,
) -> None:  # fmt: skip
    """Adds the gradient of `low_rank_path` to the adjoints of x0, s0, b0, s and b."""
    use_masked_vectors()
    r = int(layout[0])
    s_step = int(layout[1]) * n
    b_step = int(layout[2]) * n
    width = padded(n)
    v = offset(factors, r * width)
    u_t = offset(factors, 2 * r * width)
    _, on_bins, d_y, d_c, _, _, _, d_ys = _scratch_parts(scratch, width, r, spins)
    for t in range(steps - 1, -1, -1):
        now = t * width
        s_now = t * s_step
        d_later = offset(d_x, (t + 1) * width)
        add_scaled(n, offset(d_b, t * b_step), 1.0, d_later)
        weigh_rows(n, r, d_y, d_later, u_t)
        _back_through_v(n, r, d_y, v, offset(s, s_now), offset(x, now), offset(d_s, s_now), offset(d_x, now), on_bins)
    add_scaled(n, d_b0 if spins else d_x0, 1.0, d_x)
    if spins:
        weigh_rows(n, r, offset(d_ys, (spins - 1) * r), d_x, u_t)
        _spin_up_backward(n, r, spins, scratch, factors, d_s0)
        _back_through_v(n, r, d_c, v, s0, b0, d_s0, d_b0, on_bins)
        _back_through_v(n, r, d_ys, v, s0, x0, d_s0, d_x0, on_bins)
