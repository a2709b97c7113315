"""The steps of the Kalman filter, forwards and backwards. `kalman` gives the notation."""

from __future__ import annotations

import math

from modelspec.compiler.native.arithmetic import add_scaled, clear, copy, dot, dot_skipping_zeros
from modelspec.compiler.native.elementary import absolute, inf, log
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset

# The flags of `layout`.
CENSUS_AT_END, A_VARIES, Q_VARIES, H_VARIES, H_ESTIMATED = range(5)
ROUNDING = 1e-13  # a variance that has cancelled to less than this share of itself is zero


@native
def add_product(d: int, to: Pointer, a: Pointer, row: int, column: int, b: Pointer, b_row: int, b_column: int) -> None:
    """to += a b, skipping the zeros of a. The strides let either be transposed."""
    for i in range(d):
        for k in range(d):
            scale = a[i * row + k * column]
            if scale != 0.0:
                if b_column == 1:
                    add_scaled(d, offset(to, i * d), scale, offset(b, k * b_row))
                else:
                    for j in range(d):
                        to[i * d + j] += scale * b[k * b_row + j * b_column]


@native
def symmetrise(d: int, matrix: Pointer) -> None:
    """Averages a matrix with its transpose, in place.

    No observation damps an asymmetry left by rounding, so under unstable dynamics it would grow.
    """
    for i in range(d):
        for j in range(i):
            matrix[i * d + j] = matrix[j * d + i] = 0.5 * (matrix[i * d + j] + matrix[j * d + i])


@inlined
def step_record(scratch: Pointer, t: int, d: int, m: int) -> Pointer:
    """Where step t's record starts in `scratch`.

    A record holds the predicted (a, P), the filtered (a, P), then (P h, error, variance) for each series, which the
    updates call `saved`. Before the records come the first state, the running adjoint, and room to work.
    """
    return offset(scratch, 4 * (d + d * d) + t * (2 * (d + d * d) + m * (d + 2)))


@native
def predict(d: int, to: Pointer, source: Pointer, a: Pointer, c: Pointer, q: Pointer, work: Pointer) -> None:
    """Writes to `to` the prediction (A a + c, A P A' + Q), from the (a, P) in `source`."""
    for i in range(d):
        to[i] = c[i] + dot_skipping_zeros(d, offset(a, i * d), source)
    clear(d * d, work)
    add_product(d, work, a, d, 1, offset(source, d), d, 1)
    copy(d * d, offset(to, d), q)
    add_product(d, offset(to, d), a, d, 1, work, 1, d)
    symmetrise(d, offset(to, d))


@native
def predict_backward(
    d: int, adjoint: Pointer, source: Pointer, a: Pointer, d_a: Pointer, d_c: Pointer, d_q: Pointer, work: Pointer
) -> None:
    """Turns `adjoint`, of the predicted (a, P), into that of `source`."""
    d_p = offset(adjoint, d)
    left = work
    right = offset(work, d * d)
    add_scaled(d, d_c, 1.0, adjoint)
    add_scaled(d * d, d_q, 1.0, d_p)
    clear(2 * d * d, work)
    add_product(d, left, a, 1, d, d_p, d, 1)  # A' dP
    add_product(d, right, left, 1, d, offset(source, d), d, 1)  # dP A P
    add_scaled(d * d, d_a, 2.0, right)
    clear(d * d, d_p)
    add_product(d, d_p, a, 1, d, left, 1, d)  # A' dP A
    symmetrise(d, d_p)
    clear(d, right)
    for i in range(d):
        if adjoint[i] != 0.0:
            add_scaled(d, offset(d_a, i * d), adjoint[i], source)
            add_scaled(d, right, adjoint[i], offset(a, i * d))
    copy(d, adjoint, right)


@native
def clear_known(d: int, p: Pointer, saved: Pointer, variance: float) -> None:
    """Zeroes the row and column of P for each cell that an observation without error has fixed exactly.

    Rounding would otherwise leave it a tiny variance.
    """
    for i in range(d):
        if p[i * d + i] <= ROUNDING * saved[i] * saved[i] / variance:
            for j in range(d):
                p[i * d + j] = p[j * d + i] = 0.0


@native
def update(d: int, state: Pointer, saved: Pointer, h: Pointer, y: float, r: float) -> float:
    """Conditions (a, P) on one observation, and returns its log predictive density."""
    p = offset(state, d)
    uncancelled_variance = 0.0
    uncancelled_mean = absolute(y)
    error = y
    clear(d, saved)
    for k in range(d):
        if h[k] != 0.0:
            add_scaled(d, saved, h[k], offset(p, k * d))
            uncancelled_variance += h[k] * h[k] * p[k * d + k]
            uncancelled_mean += absolute(h[k] * state[k])
            error -= h[k] * state[k]
    variance = dot(d, h, saved) + r
    if r == 0.0 and variance <= ROUNDING * uncancelled_variance:
        variance = 0.0
    saved[d], saved[d + 1] = error, variance
    if variance <= 0.0:  # a value that is known exactly says nothing, unless it is contradicted
        return 0.0 if absolute(error) <= 1e-9 * uncancelled_mean else -inf
    add_scaled(d, state, error / variance, saved)
    for i in range(d):
        add_scaled(d, offset(p, i * d), -saved[i] / variance, saved)
    if r == 0.0:
        clear_known(d, p, saved, variance)
    return -0.5 * (math.log(2 * math.pi) + log(variance) + error * error / variance)


@native
def _through_gain(d: int, d_p: Pointer, saved: Pointer, h: Pointer, d_p_gain: Pointer) -> None:
    """dP becomes L' dP L, where L = I - k h' and k is the gain. `d_p_gain` holds dP k, and is overwritten.

    One side is done and then the other, since the expanded product cancels badly under a vague initial state.
    """
    variance = saved[d + 1]
    for j in range(d):
        if h[j] != 0.0:
            for i in range(d):
                d_p[i * d + j] -= d_p_gain[i] * h[j]
    for j in range(d):
        if h[j] != 0.0:
            d_p_gain[j] = 0.0
            for i in range(d):
                d_p_gain[j] += saved[i] / variance * d_p[i * d + j]
    for i in range(d):
        if h[i] != 0.0:
            add_scaled(d, offset(d_p, i * d), -h[i], d_p_gain)


@native
def update_backward(
    d: int, adjoint: Pointer, state: Pointer, saved: Pointer, h: Pointer, weight: float,
    h_estimated: bool, d_h: Pointer, d_p_gain: Pointer,
) -> tuple[float, float]:  # fmt: skip
    """Takes `adjoint` back through one update, and returns the adjoints of y and r.

    Only the adjoint of h needs the state before the update; if that is wanted, `state` is taken back too.
    """
    p = offset(state, d)
    d_p = offset(adjoint, d)
    error = saved[d]
    variance = saved[d + 1]
    if variance <= 0.0:
        return 0.0, 0.0
    for i in range(d):
        d_p_gain[i] = dot(d, offset(d_p, i * d), saved) / variance
    along = dot(d, adjoint, saved) / variance
    scaled_error = error / variance
    d_error = along - weight * scaled_error
    direct = 0.5 * weight * (scaled_error * scaled_error - 1.0 / variance) - along * scaled_error
    d_variance = direct + dot(d, d_p_gain, saved) / variance
    if h_estimated:
        add_scaled(d, state, -scaled_error, saved)
        for i in range(d):
            row = offset(p, i * d)
            add_scaled(d, row, saved[i] / variance, saved)
            through_gain = scaled_error * dot(d, row, adjoint) - 2.0 * dot(d, row, d_p_gain)
            d_h[i] += 2.0 * d_variance * saved[i] - d_error * state[i] + through_gain
    _through_gain(d, d_p, saved, h, d_p_gain)
    for i in range(d):
        if h[i] != 0.0:
            for j in range(d):
                half = 0.5 * h[i] * (adjoint[j] * scaled_error + direct * h[j])
                d_p[i * d + j] += half
                d_p[j * d + i] += half
    add_scaled(d, adjoint, -d_error, h)
    return d_error, d_variance
