"""The No-U-Turn sampler's transitions, in numba (Hoffman & Gelman 2014; multinomial, as in Betancourt 2017).

The sampler moves in whitened coordinates q, so its metric is the identity: x = root q for the first
`dense` coordinates, and x = scale q for the rest. Trees are built without recursion. Each new leaf is
pushed on a stack, and equal subtrees are merged as the carries of a binary counter are.

A subtree is four vectors (its first and last momentum, their sum over it, and its proposal) and two
numbers (its log weight and its proposal's log density).
"""

from __future__ import annotations

from numba import uint64

from modelspec.compiler.native.elementary import exp, inf, log, softplus, sqrt
from modelspec.compiler.native.intrinsics import Pointer, call, inlined, native, offset
from modelspec.compiler.native.particles import normal_pair, scrambled, uniform
from modelspec.inference.nuts_layout import (
    ADAPTING,
    COUNTER,
    DENSE,
    DIVERGENT,
    EXECUTOR,
    KEY,
    LOG_MEAN_STEP,
    MAX_DEPTH,
    MEAN_SHORTFALL,
    RESULT,
    SHRINK_TO,
    SIZE,
    STATS,
    STEP,
    TAPE_LENGTH,
    TARGET,
    TUNED,
)


@inlined
def _copy(n: int, to: Pointer, source: Pointer) -> None:
    for i in range(n):
        to[i] = source[i]


@inlined
def _random(plan: Pointer) -> float:
    plan[COUNTER] += 1
    return uniform(scrambled(plan[KEY], plan[COUNTER]))


@native
def _evaluate(plan: Pointer, model: tuple[Pointer, ...], q: Pointer, gradient: Pointer) -> float:
    """The log density at q. `gradient` gets its gradient in q."""
    workspace, tape, cells, adjoints, root, scale, work = model
    n, k = plan[SIZE], plan[DENSE]
    for i in range(k):
        row, total = offset(root, i * k), 0.0
        for j in range(k):
            total += row[j] * q[j]
        workspace[cells[i]] = total
    for i in range(k, n):
        workspace[cells[i]] = scale[i] * q[i]
    call(plan[EXECUTOR], (workspace, tape, plan[TAPE_LENGTH]))
    for i in range(k):
        gradient[i] = 0.0
    for i in range(k):
        row, slope = offset(root, i * k), workspace[adjoints[i]]
        for j in range(k):
            gradient[j] += row[j] * slope
    for i in range(k, n):
        gradient[i] = scale[i] * workspace[adjoints[i]]
    return workspace[plan[RESULT]]  # type: ignore[no-any-return]


@native
def _leapfrog(plan: Pointer, model: tuple[Pointer, ...], end: Pointer, step: float, leaf: Pointer) -> float:
    """Moves `end` (q, p, gradient) one step, makes `leaf` of it, and returns its energy."""
    n = plan[SIZE]
    q, p, gradient = end, offset(end, n), offset(end, 2 * n)
    for i in range(n):
        p[i] += 0.5 * step * gradient[i]
        q[i] += step * p[i]
    value, kinetic = _evaluate(plan, model, q, gradient), 0.0
    for i in range(n):
        p[i] += 0.5 * step * gradient[i]
        kinetic += 0.5 * p[i] * p[i]
    for part in range(3):
        _copy(n, offset(leaf, part * n), p)
    _copy(n, offset(leaf, 3 * n), q)
    leaf[4 * n + 1] = value
    return kinetic - value if -inf < kinetic - value < inf else inf


@native
def _merge(n: int, older: Pointer, newer: Pointer, chance: float, biased: bool) -> bool:
    """Joins `newer` to the far end of `older`, and says whether the whole, or either seam, has turned back."""
    a_first, a_last, a_sum = older, offset(older, n), offset(older, 2 * n)
    b_first, b_last, b_sum = newer, offset(newer, n), offset(newer, 2 * n)
    whole_a = whole_b = left_a = left_b = right_a = right_b = 0.0
    for i in range(n):
        whole, left, right = a_sum[i] + b_sum[i], a_sum[i] + b_first[i], a_last[i] + b_sum[i]
        whole_a, whole_b = whole_a + whole * a_first[i], whole_b + whole * b_last[i]
        left_a, left_b = left_a + left * a_first[i], left_b + left * b_first[i]
        right_a, right_b = right_a + right * a_last[i], right_b + right * b_last[i]
    for i in range(n):
        a_sum[i] += b_sum[i]
    _copy(n, a_last, b_last)
    a_weight, b_weight = older[4 * n], newer[4 * n]
    older[4 * n] = a_weight + softplus(b_weight - a_weight)
    if log(chance) < b_weight - (a_weight if biased else older[4 * n]):
        _copy(n, offset(older, 3 * n), offset(newer, 3 * n))
        older[4 * n + 1] = newer[4 * n + 1]
    return min(whole_a, whole_b, left_a, left_b, right_a, right_b) <= 0.0


@native
def _transition(plan: Pointer, model: tuple[Pointer, ...], q: Pointer, step: float, stats: Pointer) -> None:
    """Starts with the gradient at q, and its log density in stats[0], already in the first end."""
    n, work = plan[SIZE], model[6]
    tree, span = offset(work, 6 * n), 4 * n + 2
    p, energy = offset(work, n), -stats[0]
    plan[COUNTER] += 1
    key = scrambled(plan[KEY], plan[COUNTER])
    for i in range(n):
        p[i] = normal_pair(uint64(key), i)[0]
        energy += 0.5 * p[i] * p[i]
    _copy(n, work, q)
    _copy(3 * n, offset(work, 3 * n), work)
    for part in range(3):
        _copy(n, offset(tree, part * n), p)
    _copy(n, offset(tree, 3 * n), q)
    tree[4 * n], tree[4 * n + 1] = 0.0, stats[0]
    depth, leaves, accepted, forwards, stopped, divergent = 0, 0, 0.0, True, False, False
    while depth < plan[MAX_DEPTH] and not stopped:
        if (_random(plan) < 0.5) != forwards:  # the tree's "last" end is always the one that grows
            forwards = not forwards
            for i in range(n):
                tree[i], tree[n + i] = tree[n + i], tree[i]
        height = 0
        for leaf in range(1 << depth):
            height += 1
            top = offset(tree, height * span)
            gain = energy - _leapfrog(plan, model, offset(work, 3 * n * forwards), step if forwards else -step, top)
            top[4 * n] = gain
            leaves, accepted = leaves + 1, accepted + exp(min(gain, 0.0))
            stopped = divergent = gain < -DIVERGENT
            carries = leaf
            while carries & 1 and not stopped:
                height, carries = height - 1, carries >> 1
                stopped = _merge(
                    n, offset(tree, height * span), offset(tree, (height + 1) * span), _random(plan), False
                )
            if stopped:
                break
        if not stopped:
            stopped = _merge(n, tree, offset(tree, span), _random(plan), True)
            depth += 1
    _copy(n, q, offset(tree, 3 * n))
    stats[1], stats[2], stats[3], stats[4], stats[5], stats[6] = (
        accepted / leaves,
        depth,
        leaves,
        divergent,
        step,
        energy,
    )


@inlined
def _tune(tuning: Pointer, acceptance: float) -> None:
    """Nesterov's dual averaging of the log step size."""
    tuning[TUNED] += 1.0
    count = tuning[TUNED]
    tuning[MEAN_SHORTFALL] += (tuning[TARGET] - acceptance - tuning[MEAN_SHORTFALL]) / (count + 10.0)
    log_step = tuning[SHRINK_TO] - sqrt(count) / 0.1 * tuning[MEAN_SHORTFALL]
    tuning[LOG_MEAN_STEP] += (log_step - tuning[LOG_MEAN_STEP]) * exp(-0.75 * log(count))
    tuning[STEP] = exp(log_step)


@native
def sample(
    count: int, plan: Pointer, tuning: Pointer, q: Pointer, draws: Pointer, gradients: Pointer, stats: Pointer,
    workspace: Pointer, tape: Pointer, cells: Pointer, adjoints: Pointer, root: Pointer, scale: Pointer, work: Pointer,
) -> None:  # fmt: skip
    """Makes `count` transitions from q, recording each position and gradient in the model's own coordinates."""
    n, model = plan[SIZE], (workspace, tape, cells, adjoints, root, scale, work)
    value = _evaluate(plan, model, q, offset(work, 2 * n))
    for draw in range(count):
        row = offset(stats, draw * STATS)
        row[0] = value
        _transition(plan, model, q, tuning[STEP], row)
        row[0] = value = _evaluate(plan, model, q, offset(work, 2 * n))
        for i in range(n):
            draws[draw * n + i], gradients[draw * n + i] = workspace[cells[i]], workspace[adjoints[i]]
        if plan[ADAPTING]:
            _tune(tuning, row[1])
