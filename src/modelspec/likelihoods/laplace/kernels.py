"""Laplace's approximation and its gradient, in numba. `inner_solve` explains the mathematics and lays out the plan."""

from __future__ import annotations

import math

from modelspec.compiler.native.arithmetic import clear, copy, dot
from modelspec.compiler.native.elementary import absolute, inf, log, sqrt
from modelspec.compiler.native.intrinsics import Pointer, native, offset
from modelspec.compiler.native.sparse import factorise, invert, solve, solve_upper
from modelspec.compiler.native.vectors import execute
from modelspec.likelihoods.laplace.kernel_layout import (
    BEST_POINT,
    BEST_RESULT,
    CLEAR_ALL,
    CLEAR_GRADIENT,
    CULPRIT,
    DENSITY,
    DERIVATIVES,
    FACTOR,
    FIRST_POINT,
    GRADIENT,
    GRADIENT_PARTS,
    GRADIENT_SEEDS,
    HESSIAN,
    HESSIAN_PARTS,
    HESSIAN_SEEDS,
    HIDDEN,
    HIDDEN_ADJOINTS,
    IS_QUADRATIC,
    JOINT,
    LOGLIK,
    PARAMETER_ADJOINTS,
    POINT,
    PREPARE,
    PRIOR,
    RESULT,
    ROW_COLUMNS,
    ROW_ENTRIES,
    ROW_STARTS,
    ROWS,
    SAVED,
    SIZE,
    STARTS,
    STATE,
    STEP,
    SWEEP_ALL,
    SWEEP_GRADIENT,
    TERMS,
    UNIT_SEEDS,
    WORK,
)

_MOST_ITERATIONS, _MOST_FROM_A_MODE = 300, 40  # a search that starts from a mode should not be long
# Of the Newton decrement g' H^-1 g, which is twice the gain that a full step expects.
_CONVERGED = 1e-17
_NEARLY_CONVERGED = 1e-9  # Newton's method squares it, so one more step reaches rounding error
_QUADRATIC_REGION = 1e-4  # below this a full step is taken on trust


@native
def _list(plan: Pointer, which: int) -> Pointer:
    return offset(plan, plan[which] + 1)


@native
def _length(plan: Pointer, which: int) -> int:
    length: int = plan[plan[which]]
    return length


@native
def _run(workspace: Pointer, plan: Pointer, which: int) -> None:
    execute(workspace, _list(plan, which), _length(plan, which))


@native
def _total(workspace: Pointer, plan: Pointer, which: int) -> float:
    positions, total = _list(plan, which), 0.0
    for i in range(_length(plan, which)):
        total += workspace[positions[i]]
    return total if absolute(total) < inf else -inf


@native
def _density_at(workspace: Pointer, plan: Pointer, tape: int, point: Pointer, length: float, step: Pointer) -> float:
    """Runs `tape` at point + length * step, and returns the joint log density there."""
    hidden = _list(plan, HIDDEN)
    for i in range(plan[SIZE]):
        workspace[hidden[i]] = point[i] + length * step[i]
    _run(workspace, plan, tape)
    return _total(workspace, plan, TERMS)


@native
def _collect(workspace: Pointer, plan: Pointer, which: int, sign: float, count: int, into: Pointer) -> None:
    pairs = _list(plan, which)
    clear(count, into)
    for i in range(0, _length(plan, which), 2):
        into[pairs[i + 1]] += sign * workspace[pairs[i]]


@native
def _seed(workspace: Pointer, plan: Pointer, which: int, weights: Pointer) -> None:
    pairs = _list(plan, which)
    for i in range(0, _length(plan, which), 2):
        workspace[pairs[i]] += weights[pairs[i + 1]]


@native
def _factorise(workspace: Pointer, plan: Pointer) -> bool:
    """Factorises H, and returns True. If it is not positive definite, its diagonal is raised until it is."""
    n, starts, state = plan[SIZE], _list(plan, STARTS), offset(workspace, plan[STATE])
    hessian, damping = offset(workspace, plan[HESSIAN]), 1e-4
    _collect(workspace, plan, HESSIAN_PARTS, -1.0, starts[n], hessian)
    for attempt in range(16):
        failed = factorise(
            n, offset(workspace, plan[FACTOR]), hessian, offset(workspace, plan[WORK]), starts, _list(plan, ROWS),
            _list(plan, ROW_STARTS), _list(plan, ROW_ENTRIES), _list(plan, ROW_COLUMNS),
        )  # fmt: skip
        if attempt == 0:
            state[CULPRIT] = failed if failed < n else -1.0
        if failed == n:
            return attempt == 0
        for j in range(n):
            hessian[starts[j]] += damping * (absolute(hessian[starts[j]]) + 1e-3)
        damping *= 5.0
    return False


@native
def _step_length(workspace: Pointer, plan: Pointer, value: float, decrement: float) -> float:
    """A multiple of Newton's step that gains, or 0. It may exceed 1, as full steps crawl down an exponential."""
    point, step, length = offset(workspace, plan[POINT]), offset(workspace, plan[STEP]), 1.0
    for _ in range(30):
        gain = _density_at(workspace, plan, DENSITY, point, length, step) - value
        if gain > 1e-4 * length * decrement:
            while length >= 1.0 and gain > 0.55 * decrement and length < 1e6:
                further = _density_at(workspace, plan, DENSITY, point, 2.0 * length, step) - value
                if not further > gain:
                    break
                length, gain = 2.0 * length, further
            return length
        length *= 0.3
    return 0.0


@native
def _maximise(workspace: Pointer, plan: Pointer) -> bool:
    """Newton's method from POINT. If it finds a maximum, the workspace and the factor are left there."""
    n, state = plan[SIZE], offset(workspace, plan[STATE])
    point, step, gradient = (
        offset(workspace, plan[POINT]),
        offset(workspace, plan[STEP]),
        offset(workspace, plan[GRADIENT]),
    )
    is_concave, earlier = False, inf
    clear(n, step)
    for _ in range(_MOST_ITERATIONS if state[BEST_RESULT] == -inf else _MOST_FROM_A_MODE):
        value = state[JOINT] = _density_at(workspace, plan, DERIVATIVES, point, 0.0, step)
        if not (is_concave and plan[IS_QUADRATIC]):
            is_concave = _factorise(workspace, plan)
        _collect(workspace, plan, GRADIENT_PARTS, 1.0, n, gradient)
        copy(n, step, gradient)
        solve(n, step, offset(workspace, plan[FACTOR]), _list(plan, STARTS), _list(plan, ROWS))
        decrement = dot(n, gradient, step)
        if not (value > -inf and absolute(decrement) < inf):
            return False

        # Where the density only levels off towards infinity, the decrement vanishes but the steps do not.
        longest = 0.0
        for i in range(n):
            if absolute(step[i]) > longest * (1.0 + absolute(point[i])):
                longest = absolute(step[i]) / (1.0 + absolute(point[i]))
                state[CULPRIT] = i if is_concave else state[CULPRIT]
        if (decrement < _CONVERGED or earlier < _NEARLY_CONVERGED) and (longest < 1e-4 or not is_concave):
            return is_concave

        trusted = is_concave and (decrement < _QUADRATIC_REGION or plan[IS_QUADRATIC] != 0)
        length = 1.0 if trusted else _step_length(workspace, plan, value, decrement)
        if length == 0.0:
            return False
        for i in range(n):
            point[i] += length * step[i]
        earlier = decrement if is_concave else inf
    return False


@native
def approximate(workspace: Pointer, plan: Pointer) -> None:
    """The marginal log density. The search starts from the last mode or from that of the best parameters so far."""
    n, state, starts = plan[SIZE], offset(workspace, plan[STATE]), _list(plan, STARTS)
    point, best = offset(workspace, plan[POINT]), offset(workspace, plan[BEST_POINT])
    _run(workspace, plan, PREPARE)
    if state[RESULT] < state[BEST_RESULT]:
        from_last = _density_at(workspace, plan, DENSITY, point, 0.0, best)
        if _density_at(workspace, plan, DENSITY, best, 0.0, best) > from_last:
            copy(n, point, best)
    found = _maximise(workspace, plan)
    if not found:
        copy(n, point, offset(workspace, plan[FIRST_POINT]))
        found = _maximise(workspace, plan)
    if not found:
        copy(n, point, best)
        state[RESULT] = state[LOGLIK] = -inf
        return

    log_determinant, factor = 0.0, offset(workspace, plan[FACTOR])
    for j in range(n):
        log_determinant += log(factor[starts[j]])
    state[LOGLIK] = state[JOINT] + 0.5 * (n * math.log(2 * math.pi) - log_determinant)
    state[RESULT] = state[LOGLIK] + _total(workspace, plan, PRIOR)
    state[CULPRIT] = -1.0
    if state[RESULT] >= state[BEST_RESULT]:
        state[BEST_RESULT] = state[RESULT]
        copy(n, best, point)


@native
def differentiate(workspace: Pointer, plan: Pointer) -> None:
    """After `approximate`, leaves its gradient in the adjoints of the parameters."""
    n, starts, rows = plan[SIZE], _list(plan, STARTS), _list(plan, ROWS)
    if workspace[plan[STATE] + RESULT] == -inf:
        return
    factor, inverse = offset(workspace, plan[FACTOR]), offset(workspace, plan[HESSIAN])
    through_mode, saved = offset(workspace, plan[GRADIENT]), offset(workspace, plan[SAVED])
    invert(n, inverse, factor, offset(workspace, plan[WORK]), through_mode, starts, rows)
    for j in range(n):  # only one triangle is stored, in which the diagonal has no mirror image
        inverse[starts[j]] *= 0.5

    _run(workspace, plan, CLEAR_ALL)
    units, hidden, parameters = _list(plan, UNIT_SEEDS), _list(plan, HIDDEN_ADJOINTS), _list(plan, PARAMETER_ADJOINTS)
    for i in range(_length(plan, UNIT_SEEDS)):
        workspace[units[i]] += 1.0
    _seed(workspace, plan, HESSIAN_SEEDS, inverse)
    _run(workspace, plan, SWEEP_ALL)
    for i in range(_length(plan, PARAMETER_ADJOINTS)):
        saved[i] = workspace[parameters[i]]
    for i in range(n):
        through_mode[i] = workspace[hidden[i]]

    solve(n, through_mode, factor, starts, rows)
    _run(workspace, plan, CLEAR_GRADIENT)
    _seed(workspace, plan, GRADIENT_SEEDS, through_mode)
    _run(workspace, plan, SWEEP_GRADIENT)
    for i in range(_length(plan, PARAMETER_ADJOINTS)):
        workspace[parameters[i]] += saved[i]


@native
def deviations(workspace: Pointer, plan: Pointer, count: int, vectors: Pointer, solved: int) -> None:
    """Turns each of `count` standard normal vectors into a draw with covariance H^-1; or multiplies it by H^-1."""
    n, starts, rows, factor = plan[SIZE], _list(plan, STARTS), _list(plan, ROWS), offset(workspace, plan[FACTOR])
    scales = offset(workspace, plan[WORK])
    for j in range(n):
        scales[j] = 1.0 / sqrt(factor[starts[j]])
    for i in range(count):
        vector = offset(vectors, i * n)
        if solved:
            solve(n, vector, factor, starts, rows)
        else:
            for j in range(n):
                vector[j] *= scales[j]
            solve_upper(n, vector, factor, starts, rows)


@native
def terms_about(workspace: Pointer, plan: Pointer, centre: Pointer, count: int, steps: Pointer, terms: Pointer) -> None:
    """For each of `count` steps from `centre`, a row of the joint log density's terms."""
    positions, width = _list(plan, TERMS), _length(plan, TERMS)
    _run(workspace, plan, PREPARE)
    for i in range(count):
        _density_at(workspace, plan, DENSITY, centre, 1.0, offset(steps, i * plan[SIZE]))
        for j in range(width):
            terms[i * width + j] = workspace[positions[j]]
