"""The Kalman filter and its exact gradient.

    x[t+1] = A[t] x[t] + c[t] + N(0, Q[t])        y[t, j] = H[t, j] x[t] + N(0, r[t, j])

The state has d cells, and there are m series. Observations are taken one at a time, so any pattern of gaps works
and no matrix is inverted. The gradient runs the filter backwards; `likelihoods.kalman.smoothing` reads its records.
A mean and its covariance, (a, P), are stored one after the other, and so are their adjoints. In the code, `a` is
the matrix A, and `d_x` is the adjoint of x: the derivative of the result with respect to it.

The first state is a0 + root' e, for standard normal e. If it is so vague that P has lost digits in shrinking to fit
the data, the filter is run again by `kalman_vague`, which is slower and loses none. That is rare, so it is compiled on
demand: `vague` is its slot.
"""

from __future__ import annotations

from modelspec.compiler.native.arithmetic import add_scaled, clear, copy
from modelspec.compiler.native.elementary import nan
from modelspec.compiler.native.intrinsics import Pointer, call, native, offset
from modelspec.compiler.native.kalman_steps import (
    A_VARIES,
    CENSUS_AT_END,
    H_ESTIMATED,
    H_VARIES,
    Q_VARIES,
    add_product,
    predict,
    predict_backward,
    step_record,
    update,
    update_backward,
)
from modelspec.compiler.native.on_demand import address_in

_MOST_SHRINKAGE = 1e6  # a variance that shrinks by this factor keeps ten digits


@native
def _has_lost_digits(steps: int, d: int, m: int, scratch: Pointer, h_step: int, h: Pointer, present: Pointer) -> bool:
    """Whether some observation's variance is tiny beside the largest that its cells have had."""
    size = d + d * d
    largest = offset(scratch, 2 * size)
    clear(d, largest)
    for t in range(steps):
        record = step_record(scratch, t, d, m)
        for k in range(d):
            largest[k] = max(largest[k], record[d + k * d + k])
        for j in range(m):
            if present[t * m + j]:
                row = offset(h, t * h_step + j * d)
                largest_variance = 0.0
                for k in range(d):
                    largest_variance += row[k] * row[k] * largest[k]
                if not largest_variance <= _MOST_SHRINKAGE * record[2 * size + j * (d + 2) + d + 1]:
                    return True
    return False


@native
def kalman(
    steps: int, d: int, m: int, vague: int, terms: Pointer, scratch: Pointer,
    layout: Pointer, a0: Pointer, root: Pointer, a: Pointer, c: Pointer, q: Pointer,
    h: Pointer, y: Pointer, r: Pointer, present: Pointer,
) -> None:  # fmt: skip
    """Runs the filter, and writes each step's log predictive density to `terms`.

    `layout` holds the flags of `kalman_steps`, `present` marks the observations that were made, and `scratch` gets
    the records that `step_record` describes.
    """
    size = d + d * d
    previous = scratch
    lag = 0 if layout[CENSUS_AT_END] else 1
    copy(d, scratch, a0)
    clear(d * d, offset(scratch, d))
    add_product(d, offset(scratch, d), root, 1, d, root, d, 1)
    for t in range(steps):
        record = step_record(scratch, t, d, m)
        transition = t - lag
        if transition < 0:
            copy(size, record, previous)
        else:
            a_now = offset(a, int(layout[A_VARIES]) * transition * d * d)
            q_now = offset(q, int(layout[Q_VARIES]) * transition * d * d)
            predict(d, record, previous, a_now, offset(c, transition * d), q_now, offset(scratch, 2 * size))
        previous = offset(record, size)
        copy(size, previous, record)
        terms[t] = 0.0
        for j in range(m):
            if present[t * m + j]:
                saved = offset(record, 2 * size + j * (d + 2))
                row = (int(layout[H_VARIES]) * t * m + j) * d
                terms[t] += update(d, previous, saved, offset(h, row), y[t * m + j], r[t * m + j])
    is_vague = step_record(scratch, steps, d, m)
    is_vague[0] = _has_lost_digits(steps, d, m, scratch, int(layout[H_VARIES]) * m * d, h, present)
    if is_vague[0]:
        forward = address_in(vague)
        if forward:
            call(forward, (steps, d, m, terms, scratch, layout, root, a, c, q, h, y, r, present))
        else:
            terms[0] = nan


@native
def kalman_backward(
    steps: int, d: int, m: int, vague: int, terms: Pointer, scratch: Pointer,
    layout: Pointer, a0: Pointer, root: Pointer, a: Pointer, c: Pointer, q: Pointer,
    h: Pointer, y: Pointer, r: Pointer, present: Pointer,
    d_terms: Pointer, d_layout: Pointer, d_a0: Pointer, d_root: Pointer, d_a: Pointer, d_c: Pointer, d_q: Pointer,
    d_h: Pointer, d_y: Pointer, d_r: Pointer, d_present: Pointer,
) -> None:  # fmt: skip
    """Adds the filter's gradient to the adjoints of its arguments.

    For the smoother, it leaves in each record, in place of the filtered (a, P), the adjoint of the predicted.
    """
    if step_record(scratch, steps, d, m)[0]:
        backward = address_in(vague)
        adjoints = (d_terms, d_a0, d_root, d_a, d_c, d_q, d_h, d_y, d_r)
        if backward:
            call(backward, (steps, d, m, scratch, layout, root, a, h, y, r, present) + adjoints)  # noqa: RUF005
        else:
            d_c[0] = nan
        return
    size = d + d * d
    lag = 0 if layout[CENSUS_AT_END] else 1
    h_estimated = layout[H_ESTIMATED] != 0.0
    adjoint = offset(scratch, size)
    work = offset(scratch, 2 * size)
    clear(size, adjoint)
    for t in range(steps - 1, -1, -1):
        record = step_record(scratch, t, d, m)
        transition = t - lag
        filtered = offset(record, size)
        for j in range(m - 1, -1, -1):
            if present[t * m + j]:
                saved = offset(record, 2 * size + j * (d + 2))
                row = (int(layout[H_VARIES]) * t * m + j) * d
                by_y, by_r = update_backward(
                    d, adjoint, filtered, saved, offset(h, row), d_terms[t], h_estimated, offset(d_h, row), work
                )
                d_y[t * m + j] += by_y
                d_r[t * m + j] += by_r
        copy(size, filtered, adjoint)
        if transition >= 0:
            source = offset(step_record(scratch, t - 1, d, m), size) if t else scratch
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
    add_scaled(d, d_a0, 1.0, adjoint)
    clear(d * d, work)
    add_product(d, work, root, d, 1, offset(adjoint, d), d, 1)
    add_scaled(d * d, d_root, 2.0, work)
