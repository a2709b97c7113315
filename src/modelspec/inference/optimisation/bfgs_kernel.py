"""The steps of BFGS, in numba. `optimise.bfgs` describes the method, and decides when a run is hopeless."""

from __future__ import annotations

from modelspec.compiler.native.arithmetic import copy, dot
from modelspec.compiler.native.elementary import absolute, inf, maximum, minimum
from modelspec.compiler.native.intrinsics import Pointer, call, inlined, native, offset, unaliased, use_masked_vectors
from modelspec.inference.kernel_layout import (
    BEST,
    CALM,
    CONVERGED,
    EXECUTOR,
    FRESH,
    OUTCOME,
    REACH,
    RESULT,
    SIZE,
    STUCK,
    TAPE_LENGTH,
    TOLERANCE,
    VALUE,
)

_HOPELESS = 0.003  # of the gap to the best mode: a run that expects to gain less than this has ended


@unaliased
def _combine(n: int, to: Pointer, keep: float, p: float, a: Pointer, q: float, b: Pointer) -> None:
    """to = keep * to + p * a + q * b."""
    use_masked_vectors()
    for i in range(n):
        to[i] = keep * to[i] + p * a[i] + q * b[i]


@native
def _evaluate(
    plan: Pointer, model: tuple[Pointer, ...], x: Pointer, step: float, direction: Pointer, gradient: Pointer
) -> float:
    """The log density at x + step * direction. Undefined counts as -inf."""
    use_masked_vectors()
    workspace, tape, cells, adjoints = model
    for i in range(plan[SIZE]):
        workspace[cells[i]] = x[i] + step * direction[i]
    call(plan[EXECUTOR], (workspace, tape, plan[TAPE_LENGTH]))
    value: float = workspace[plan[RESULT]]
    for i in range(plan[SIZE]):
        gradient[i] = workspace[adjoints[i]]
        if not absolute(gradient[i]) < inf:
            value = -inf
    return value if absolute(value) < inf else -inf


@inlined
def _line_search(
    plan: Pointer, model: tuple[Pointer, ...], x: Pointer, value: float, slope: float, direction: Pointer, step: float,
    gradient: Pointer, trial: Pointer,
) -> tuple[float, float]:  # fmt: skip
    """A step that meets Wolfe's conditions, or failing that one that gains, or 0; with its value and `gradient`."""
    low = 0.0
    low_value = value
    low_slope = slope
    high = inf
    for _ in range(40):
        new = _evaluate(plan, model, x, step, direction, trial)
        width = step - low
        if new < value + 1e-4 * step * slope or new <= low_value:
            high = step
            shortfall = low_value + low_slope * width - new
            share = 0.5 * low_slope * width / shortfall if shortfall > 0.0 else 0.5
            step = low + width * minimum(maximum(share, 0.1), 0.5)
        else:
            low = step
            low_value = new
            low_slope = dot(plan[SIZE], trial, direction)
            copy(plan[SIZE], gradient, trial)
            if low_slope <= 0.9 * slope:
                break
            step = 4.0 * step if high == inf else 0.5 * (low + high)
        if (high - low) * slope < 1e-13 * (1.0 + absolute(value)):
            break
    return low, low_value


@inlined
def _update_covariance(
    n: int, inverse: Pointer, moved: Pointer, change: Pointer, predicted_move: Pointer, fresh: bool
) -> None:
    """The BFGS update, from one step and the change that it made in minus the gradient."""
    for i in range(n):
        predicted_move[i] = dot(n, offset(inverse, i * n), change)
    curvature = dot(n, moved, change)
    expected = dot(n, change, predicted_move)
    if 0.0 < curvature < inf and 0.0 < expected < inf:
        scale = maximum(curvature / expected, 0.03) if fresh else minimum(maximum(curvature / expected, 1.0), 10.0)
        along_move = 0.5 * (1.0 + scale * expected / curvature) / curvature
        _combine(n, predicted_move, -scale / curvature, along_move, moved, 0.0, moved)
        for i in range(n):
            _combine(n, offset(inverse, i * n), scale, moved[i], predicted_move, predicted_move[i], moved)


@native
def optimise(
    count: int, plan: Pointer, state: Pointer, x: Pointer, gradient: Pointer, inverse: Pointer, first: Pointer,
    scratch: Pointer, workspace: Pointer, tape: Pointer, cells: Pointer, adjoints: Pointer,
) -> None:  # fmt: skip
    """Takes up to `count` steps from x. `inverse` is the covariance as learnt so far, and `first` the first guess."""
    use_masked_vectors()
    n = plan[SIZE]
    model = (workspace, tape, cells, adjoints)
    direction = scratch
    new_gradient = offset(scratch, n)
    spare = offset(scratch, 2 * n)
    for _ in range(count):
        value = state[VALUE]
        longest = 0.0
        for i in range(n):
            direction[i] = dot(n, offset(inverse, i * n), gradient)
            longest = maximum(longest, absolute(direction[i]))
        slope = dot(n, gradient, direction)
        enough = maximum(state[TOLERANCE], _HOPELESS * minimum(state[BEST] - value, 300.0))
        state[CALM] = state[CALM] + 1.0 if 0.0 <= slope < 2.0 * enough else 0.0
        if state[CALM] > 2.0 or longest == 0.0:
            state[OUTCOME] = CONVERGED
            return
        step = 0.0
        if 0.0 < slope < inf:  # no first trial goes much further than any step has yet gone
            trial = minimum(1.0, state[REACH] / longest)
            step, value = _line_search(plan, model, x, value, slope, direction, trial, new_gradient, spare)
        if step > 0.0:
            # For the update, `direction` becomes the move made, and `gradient` the fall in the gradient.
            for i in range(n):
                move = step * direction[i]
                x[i] += move
                direction[i] = move
                gradient[i] -= new_gradient[i]
            _update_covariance(n, inverse, direction, gradient, spare, state[FRESH] != 0.0)
            copy(n, gradient, new_gradient)
            state[VALUE] = value
            state[REACH] = maximum(state[REACH], 2.0 * step * longest)
            state[FRESH] = 0.0
        elif state[FRESH]:
            state[OUTCOME] = CONVERGED if state[CALM] else STUCK
            return
        else:
            copy(n * n, inverse, first)
            state[FRESH] = 1.0
