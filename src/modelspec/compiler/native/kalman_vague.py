"""The Kalman filter for a first state of any vagueness. `kalman` gives the notation.

The covariance is kept in two parts, P + B' B. Each row of B is a direction in which the first state is uncertain, and
P holds the rest. Before an observation the rows are rotated so that it sees only one of them, b, with h b = f. With
F = h P h' + r, and the gain k = (P h + f b) / (F + f^2), the update is then

    b <- (F b - f P h) / (F + f^2),        P <- (I - k h) P (I - k h)' + r k k'.

Nothing large is subtracted, so b may be any size. The backward pass is the usual one, but the adjoints da and dP are
tiny in the vague directions, where rounding swamps them. So it also carries their products with B, which need no
subtraction either: B da, which is the mean of the rows' scores given the data, and B dP. For the smoother it carries
the covariance of those scores, and the identity less that; whichever of the two is small has the digits.
"""

from __future__ import annotations

import math

from modelspec.compiler.native.arithmetic import add_scaled, clear, copy, dot, dot_skipping_zeros
from modelspec.compiler.native.elementary import absolute, inf, log, sqrt
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, offset
from modelspec.compiler.native.kalman_steps import (
    A_VARIES,
    CENSUS_AT_END,
    H_ESTIMATED,
    H_VARIES,
    Q_VARIES,
    ROUNDING,
    add_product,
    clear_known,
    predict,
    predict_backward,
    step_record,
    symmetrise,
    update_backward,
)

_UNDERFLOW = 1e-150  # a smaller part of a row would underflow when squared


@inlined
def _rows_record(scratch: Pointer, steps: int, t: int, d: int, m: int) -> Pointer:
    """Where the record of B for step t starts in `scratch`.

    It holds the predicted B, the filtered B, (B h, F) for each series, and room for the carried products. These
    records follow the ordinary ones and one flag. One more, after the last, holds the running products.
    """
    return offset(step_record(scratch, steps, d, m), 1 + t * (4 * d * d + d + m * (d + 1)))


@inlined
def _seen(record: Pointer, j: int, d: int) -> Pointer:
    """Where a record holds (B h, F) for series j. B h is how much the observation sees of each row."""
    return offset(record, 2 * d * d + j * (d + 1))


@inlined
def _carried(record: Pointer, d: int, m: int) -> Pointer:
    """Where a record holds the carried products: B da, B dP, and the scores' covariance."""
    return _seen(record, m, d)


@inlined
def _unless_rounding(value: float, uncancelled: float) -> float:
    """`value`, or 0 if it is only the rounding error of terms whose size is `uncancelled`.

    Rounding must not leave a vague row a part in a direction that is known.
    """
    return 0.0 if absolute(value) <= ROUNDING * uncancelled + _UNDERFLOW else value


@inlined
def _difference(a: float, b: float) -> float:
    """a - b, or 0 if they cancel to within rounding."""
    return _unless_rounding(a - b, absolute(a))


@native
def _dot_unless_rounding(d: int, a: Pointer, b: Pointer) -> float:
    value = uncancelled = 0.0
    for i in range(d):
        value += a[i] * b[i]
        uncancelled += absolute(a[i] * b[i])
    return _unless_rounding(value, uncancelled)


@native
def _rotate(n: int, u: Pointer, v: Pointer, stride: int, cosine: float, sine: float) -> None:
    """Applies a Givens rotation to the vectors u and v, in place."""
    for i in range(0, n * stride, stride):
        u[i], v[i] = _difference(cosine * u[i], -sine * v[i]), _difference(cosine * v[i], sine * u[i])


@native
def _first_seen(d: int, seen: Pointer) -> int:
    """The first row that the observation sees, into which the others are rotated."""
    for k in range(d):
        if seen[k] != 0.0:
            return k
    return 0


@native
def _rotated_length(first: int, last: int, seen: Pointer) -> float:
    """What the observation sees of the first row, once those up to `last` are rotated into it."""
    squares = 0.0
    for k in range(first, last + 1):
        squares += seen[k] * seen[k]
    return sqrt(squares) if seen[first] >= 0.0 else -sqrt(squares)


@native
def _update(
    d: int, state: Pointer, rows: Pointer, saved: Pointer, seen: Pointer, h: Pointer, y: float, r: float, work: Pointer
) -> float:
    """Conditions (a, P) and B on one observation, and returns its log predictive density."""
    p = offset(state, d)
    p_h = work
    uncancelled_variance = 0.0
    uncancelled_mean = absolute(y)
    for k in range(d):
        seen[k] = _dot_unless_rounding(d, h, offset(rows, k * d))
        p_h[k] = dot(d, h, offset(p, k * d))
        if h[k] != 0.0:
            uncancelled_variance += h[k] * h[k] * p[k * d + k]
            uncancelled_mean += absolute(h[k] * state[k])
    first = _first_seen(d, seen)
    row = offset(rows, first * d)
    f = seen[first]
    for k in range(first + 1, d):
        if seen[k] != 0.0:
            longer = _rotated_length(first, k, seen)
            _rotate(d, row, offset(rows, k * d), 1, f / longer, seen[k] / longer)
            f = longer
    rest = dot(d, h, p_h) + r
    if r == 0.0 and rest <= ROUNDING * uncancelled_variance:
        rest = 0.0
    error = y - dot_skipping_zeros(d, h, state)
    variance = rest + f * f
    saved[d], saved[d + 1], seen[d] = error, variance, rest
    if variance <= 0.0:
        return 0.0 if absolute(error) <= 1e-9 * uncancelled_mean else -inf
    for i in range(d):
        saved[i] = p_h[i] + f * row[i]
        row[i] = _difference(rest / variance * row[i], f / variance * p_h[i])
    add_scaled(d, state, error / variance, saved)
    for i in range(d):
        gain = saved[i] / variance
        line = offset(p, i * d)
        add_scaled(d, line, -gain, p_h)
        add_scaled(d, line, (r * gain - dot(d, line, h)) / variance, saved)
    symmetrise(d, p)
    if r == 0.0 and rest > 0.0:
        clear_known(d, p, p_h, rest)
    squared_error: float = error * error / variance
    return -0.5 * (math.log(2 * math.pi) + log(variance) + squared_error)


@native
def _observe(
    steps: int, t: int, count: int, d: int, m: int, scratch: Pointer, state: Pointer, rows: Pointer,
    h: Pointer, y: Pointer, r: Pointer, present: Pointer,
) -> float:  # fmt: skip
    """Takes step t's prediction through its first `count` series, into `state` and `rows`. `h` is that step's."""
    size = d + d * d
    record = step_record(scratch, t, d, m)
    rows_record = _rows_record(scratch, steps, t, d, m)
    copy(size, state, record)
    copy(d * d, rows, rows_record)
    term = 0.0
    work = offset(scratch, 2 * size)
    for j in range(count):
        if present[t * m + j]:
            saved = offset(record, 2 * size + j * (d + 2))
            cell = t * m + j
            term += _update(d, state, rows, saved, _seen(rows_record, j, d), offset(h, j * d), y[cell], r[cell], work)
    return term


@native
def vague_forward(
    steps: int, d: int, m: int, terms: Pointer, scratch: Pointer, layout: Pointer, root: Pointer,
    a: Pointer, c: Pointer, q: Pointer, h: Pointer, y: Pointer, r: Pointer, present: Pointer,
) -> None:  # fmt: skip
    """Runs the filter with its covariance in two parts. `kalman` has put the first mean in `scratch`."""
    size = d + d * d
    lag = 0 if layout[CENSUS_AT_END] else 1
    state, rows = scratch, root
    clear(d * d, offset(scratch, d))
    for t in range(steps):
        record = step_record(scratch, t, d, m)
        rows_record = _rows_record(scratch, steps, t, d, m)
        transition = t - lag
        if transition < 0:
            copy(size, record, state)
            copy(d * d, rows_record, rows)
        else:
            a_now = offset(a, int(layout[A_VARIES]) * transition * d * d)
            q_now = offset(q, int(layout[Q_VARIES]) * transition * d * d)
            predict(d, record, state, a_now, offset(c, transition * d), q_now, offset(scratch, 2 * size))
            for k in range(d):
                for i in range(d):
                    rows_record[k * d + i] = _dot_unless_rounding(d, offset(a_now, i * d), offset(rows, k * d))
        state = offset(record, size)
        rows = offset(rows_record, d * d)
        h_now = offset(h, int(layout[H_VARIES]) * t * m * d)
        terms[t] = _observe(steps, t, m, d, m, scratch, state, rows, h_now, y, r, present)


@native
def _add_loading_adjoint(
    d: int, d_h: Pointer, adjoint: Pointer, carried: Pointer, state: Pointer, rows: Pointer, saved: Pointer,
    weight: float,
) -> None:  # fmt: skip
    """Adds to the adjoint of h, from the state and the adjoints as they are just after its update."""
    error = saved[d]
    variance = saved[d + 1]
    d_error = (dot(d, adjoint, saved) - weight * error) / variance
    add_scaled(d, d_h, -weight / variance, saved)
    add_scaled(d, d_h, -d_error, state)
    for k in range(d):
        by_rest = (error * adjoint[k] - 2.0 * dot(d, offset(adjoint, d + k * d), saved)) / variance
        by_row = (error * carried[k] - 2.0 * dot(d, offset(carried, d + k * d), saved)) / variance
        add_scaled(d, d_h, by_rest, offset(state, d + k * d))
        add_scaled(d, d_h, by_row, offset(rows, k * d))


@native
def _carry_back(
    d: int, carried: Pointer, d_mean: Pointer, saved: Pointer, seen: Pointer, h: Pointer, weight: float
) -> None:
    """Takes the carried products back through one update. `d_mean` has already been taken back."""
    products = offset(carried, d)
    unknown = offset(carried, d + d * d)
    known = offset(carried, d + 2 * d * d)
    error = saved[d]
    variance = saved[d + 1]
    rest = seen[d]
    first = _first_seen(d, seen)
    for k in range(d):
        row = offset(products, k * d)
        add_scaled(d, row, (0.5 * error * carried[k] - dot(d, row, saved)) / variance, h)
    f = _rotated_length(first, d - 1, seen)
    row = offset(products, first * d)
    diagonal = first * d + first
    add_scaled(d, row, 0.5 * error * f / variance, d_mean)
    add_scaled(d, row, -0.5 * weight * f / variance, h)
    carried[first] += weight * error * f / variance
    if f * f > rest:
        for k in range(d):
            unknown[first * d + k] = unknown[k * d + first] = -known[first * d + k]
        unknown[diagonal] += rest / variance
    else:
        unknown[diagonal] -= f * f / variance
    known[diagonal] += f * f / variance
    for k in range(d - 1, first, -1):
        if seen[k] != 0.0:
            shorter = _rotated_length(first, k - 1, seen)
            cosine = shorter / f
            sine = -seen[k] / f
            _rotate(1, offset(carried, first), offset(carried, k), 1, cosine, sine)
            _rotate(d, row, offset(products, k * d), 1, cosine, sine)
            for square in (unknown, known):
                _rotate(d, offset(square, first * d), offset(square, k * d), 1, cosine, sine)
                _rotate(d, offset(square, first), offset(square, k), d, cosine, sine)
            f = shorter


@native
def vague_backward(
    steps: int, d: int, m: int, scratch: Pointer, layout: Pointer, root: Pointer,
    a: Pointer, h: Pointer, y: Pointer, r: Pointer, present: Pointer,
    d_terms: Pointer, d_a0: Pointer, d_root: Pointer, d_a: Pointer, d_c: Pointer, d_q: Pointer,
    d_h: Pointer, d_y: Pointer, d_r: Pointer,
) -> None:  # fmt: skip
    """Adds the gradient of `vague_forward` to the adjoints of its arguments.

    For the smoother, it leaves in each step's record the carried products, as they are at its prediction.
    """
    size = d + d * d
    lag = 0 if layout[CENSUS_AT_END] else 1
    adjoint = offset(scratch, size)
    work = offset(scratch, 2 * size)
    carried = _rows_record(scratch, steps, steps, d, m)
    products = offset(carried, d)
    clear(size, adjoint)
    clear(d + 3 * d * d, carried)
    for k in range(d):
        carried[size + k * d + k] = 1.0
    for t in range(steps - 1, -1, -1):
        record = step_record(scratch, t, d, m)
        rows_record = _rows_record(scratch, steps, t, d, m)
        transition = t - lag
        state = offset(record, size)
        rows = offset(rows_record, d * d)
        at_h = int(layout[H_VARIES]) * t * m * d
        for j in range(m - 1, -1, -1):
            saved = offset(record, 2 * size + j * (d + 2))
            row = at_h + j * d
            if present[t * m + j] and saved[d + 1] > 0.0:
                if layout[H_ESTIMATED]:  # the state after this update is found again, since undoing one loses digits
                    _observe(steps, t, j + 1, d, m, scratch, state, rows, offset(h, at_h), y, r, present)
                    _add_loading_adjoint(d, offset(d_h, row), adjoint, carried, state, rows, saved, d_terms[t])
                by_y, by_r = update_backward(d, adjoint, state, saved, offset(h, row), d_terms[t], False, d_h, work)
                d_y[t * m + j] += by_y
                d_r[t * m + j] += by_r
                _carry_back(d, carried, adjoint, saved, _seen(rows_record, j, d), offset(h, row), d_terms[t])
        copy(size, state, adjoint)
        copy(d + 2 * d * d, _carried(rows_record, d, m), carried)
        if transition >= 0:
            source = offset(step_record(scratch, t - 1, d, m), size) if t else scratch
            source_rows = offset(_rows_record(scratch, steps, t - 1, d, m), d * d) if t else root
            at_a = int(layout[A_VARIES]) * transition * d * d
            at_q = int(layout[Q_VARIES]) * transition * d * d
            predict_backward(
                d,
                adjoint,
                source,
                offset(a, at_a),
                offset(d_a, at_a),
                offset(d_c, transition * d),
                offset(d_q, at_q),
                work,
            )
            clear(2 * d * d, work)
            add_product(d, work, products, 1, d, source_rows, d, 1)
            add_scaled(d * d, offset(d_a, at_a), 2.0, work)
            add_product(d, offset(work, d * d), products, d, 1, offset(a, at_a), d, 1)
            copy(d * d, products, offset(work, d * d))
    add_scaled(d, d_a0, 1.0, adjoint)
    add_scaled(d * d, d_root, 2.0, products)
