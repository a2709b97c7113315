"""The No-U-Turn sampler's transitions, in numba (Hoffman & Gelman 2014; multinomial, as in Betancourt 2017).

The sampler moves in the coordinates q of `metric.Metric`, in which the posterior is close to a standard
normal. Its leapfrog step kicks by h/2, drifts by h / (1 + h^2/4), and kicks again. For a standard normal
these three shears are exactly a rotation, so only what is not normal causes an error in the energy, and
thousands of well-behaved latent states do not shorten the step. Like any leapfrog step it is reversible
and keeps volume, which is all that the sampler's correctness needs.

Trees are built without recursion. Each new leaf is pushed on a stack, and equal subtrees are merged as the
carries of a binary counter are. An end of the trajectory is three vectors: position, gradient and momentum.
A subtree is five (its first and last momentum, their sum over it, and its proposal's position and gradient)
and two numbers (its log weight and its proposal's log density).
"""

from __future__ import annotations

from numba import uint64

from modelspec.compiler.native.arithmetic import add_scaled, copy, dot
from modelspec.compiler.native.elementary import exp, inf, log, minimum, softplus, sqrt
from modelspec.compiler.native.intrinsics import (
    Pointer,
    call,
    inlined,
    native,
    offset,
    select,
    unaliased,
    use_masked_vectors,
)
from modelspec.compiler.native.particles import fill_with_normals, scrambled, uniform
from modelspec.compiler.native.tiles import weigh_rows
from modelspec.inference.kernel_layout import (
    ACCEPTANCE,
    ADAPTING,
    COUNTER,
    DENSE,
    DEPTH,
    DIVERGENT,
    DIVERGING,
    END_VECTORS,
    ENERGY,
    EXECUTOR,
    FAR_BELOW_KNEE,
    KEY,
    LEAVES,
    LOG_DENSITY,
    LOG_MEAN_STEP,
    LONGEST_STEP,
    MAX_DEPTH,
    MEAN_SHORTFALL,
    RESULT,
    SHRINK_TO,
    SIZE,
    STATS,
    STEP,
    STEP_SIZE,
    TAPE_LENGTH,
    TARGET,
    TREE_VECTORS,
    TUNED,
)


@inlined
def _bits(plan: Pointer) -> int:
    plan[COUNTER] += 1
    return scrambled(plan[KEY], plan[COUNTER])


@unaliased
def _unbend(k: int, values: Pointer, slopes: Pointer, pulls: Pointer, powers: Pointer, knees: Pointer) -> float:
    """Replaces each v by u, as `metric.Bend` does. Gives du/dv, the slope of its log, and the sum of that log."""
    use_masked_vectors()
    total = 0.0
    for i in range(k):
        v, bent = values[i], powers[i] != 0.0
        soft = softplus(v)
        log_soft = select(v < FAR_BELOW_KNEE, v, log(soft))
        log_slope = v - soft - log_soft
        slope = exp(log_slope)
        values[i] = select(bent, knees[i] + log_soft / powers[i], v)
        slopes[i] = select(bent, slope / powers[i], 1.0)
        pulls[i] = select(bent, exp(-soft) - slope, 0.0)
        total += select(bent, log_slope, 0.0)
    return total


@unaliased
def _rescale(n: int, to: Pointer, scale: Pointer, source: Pointer) -> None:
    use_masked_vectors()
    for i in range(n):
        to[i] = scale[i] * source[i]


@native
def _evaluate(plan: Pointer, model: tuple[Pointer, ...], q: Pointer, gradient: Pointer) -> float:
    """The log density of q. `gradient` gets its gradient."""
    workspace, tape, cells, adjoints, roots, scale, powers, knees, scratch = model
    n, k = plan[SIZE], plan[DENSE]
    wide = (k + 7) & -8
    slopes, pulls, dense, values = scratch, offset(scratch, wide), offset(scratch, 2 * wide), offset(scratch, 3 * wide)
    copy(k, dense, q)
    weigh_rows(k, wide, values, dense, roots)
    log_jacobian = _unbend(k, values, slopes, pulls, powers, knees)
    _rescale(n - k, offset(values, k), offset(scale, k), offset(q, k))
    for i in range(n):
        workspace[cells[i]] = values[i]
    call(plan[EXECUTOR], (workspace, tape, plan[TAPE_LENGTH]))
    for i in range(n):
        values[i] = workspace[adjoints[i]]
    _rescale(n - k, offset(gradient, k), offset(scale, k), offset(values, k))
    _rescale(k, dense, slopes, values)
    add_scaled(k, dense, 1.0, pulls)
    weigh_rows(k, wide, values, dense, offset(roots, wide * wide))
    copy(k, gradient, values)
    log_density: float = workspace[plan[RESULT]] + log_jacobian
    return log_density


@native
def _plant(n: int, tree: Pointer, end: Pointer, log_weight: float, log_density: float) -> None:
    """Makes a subtree of the one point at `end`."""
    for part in range(3):
        copy(n, offset(tree, part * n), offset(end, 2 * n))
    copy(2 * n, offset(tree, 3 * n), end)
    tree[TREE_VECTORS * n], tree[TREE_VECTORS * n + 1] = log_weight, log_density


@native
def _leapfrog(plan: Pointer, model: tuple[Pointer, ...], end: Pointer, step: float) -> tuple[float, float]:
    """Moves `end` one step, and returns its log density and its energy."""
    n, kick, drift = plan[SIZE], 0.5 * step, step / (1.0 + 0.25 * step * step)
    q, gradient, p = end, offset(end, n), offset(end, 2 * n)
    add_scaled(n, p, kick, gradient)
    add_scaled(n, q, drift, p)
    log_density = _evaluate(plan, model, q, gradient)
    add_scaled(n, p, kick, gradient)
    energy = 0.5 * dot(n, p, p) - log_density
    return log_density, energy if -inf < energy < inf else inf


@native
def _merge(n: int, older: Pointer, newer: Pointer, chance: float, favour_newer: bool) -> bool:
    """Joins `newer` to the far end of `older`, and says whether the whole, or either seam, has turned back."""
    use_masked_vectors()
    a_first, a_last, a_sum = older, offset(older, n), offset(older, 2 * n)
    b_first, b_last, b_sum = newer, offset(newer, n), offset(newer, 2 * n)
    whole_a = whole_b = left_a = left_b = right_a = right_b = 0.0
    for i in range(n):
        whole, left, right = a_sum[i] + b_sum[i], a_sum[i] + b_first[i], a_last[i] + b_sum[i]
        whole_a, whole_b = whole_a + whole * a_first[i], whole_b + whole * b_last[i]
        left_a, left_b = left_a + left * a_first[i], left_b + left * b_first[i]
        right_a, right_b = right_a + right * a_last[i], right_b + right * b_last[i]
    add_scaled(n, a_sum, 1.0, b_sum)
    copy(n, a_last, b_last)
    weight = TREE_VECTORS * n
    a_weight, b_weight = older[weight], newer[weight]
    older[weight] = a_weight + softplus(b_weight - a_weight)
    if log(chance) < b_weight - (a_weight if favour_newer else older[weight]):
        copy(2 * n, offset(older, 3 * n), offset(newer, 3 * n))
        older[weight + 1] = newer[weight + 1]
    return minimum(minimum(minimum(whole_a, whole_b), minimum(left_a, left_b)), minimum(right_a, right_b)) <= 0.0


@native
def _transition(
    plan: Pointer, model: tuple[Pointer, ...], ends: Pointer, log_density: float, step: float, stats: Pointer
) -> None:
    """Replaces the position and gradient in the first of the two `ends`. The stack of subtrees lies after them."""
    n = plan[SIZE]
    tree, span = offset(ends, 2 * END_VECTORS * n), TREE_VECTORS * n + 2
    p = offset(ends, 2 * n)
    fill_with_normals(n, p, uint64(_bits(plan)))
    energy = 0.5 * dot(n, p, p) - log_density
    copy(END_VECTORS * n, offset(ends, END_VECTORS * n), ends)
    _plant(n, tree, ends, 0.0, log_density)
    depth, leaves, accepted, forwards, stopped, divergent = 0, 0, 0.0, True, False, False
    while depth < plan[MAX_DEPTH] and not stopped:
        if (uniform(_bits(plan)) < 0.5) != forwards:  # the tree's "last" end is always the one that grows
            forwards = not forwards
            for i in range(n):
                tree[i], tree[n + i] = tree[n + i], tree[i]
        end, top = offset(ends, END_VECTORS * n * forwards), tree
        for leaf in range(1 << depth):
            log_density, reached = _leapfrog(plan, model, end, step if forwards else -step)
            gain, top = energy - reached, offset(top, span)
            _plant(n, top, end, gain, log_density)
            leaves, accepted = leaves + 1, accepted + exp(minimum(gain, 0.0))
            stopped = divergent = gain < -DIVERGENT
            carries = leaf
            while carries & 1 and not stopped:
                top, carries = offset(top, -span), carries >> 1
                stopped = _merge(n, top, offset(top, span), uniform(_bits(plan)), False)
            if stopped:
                break
        if not stopped:
            stopped = _merge(n, tree, top, uniform(_bits(plan)), True)
            depth += 1
    copy(2 * n, ends, offset(tree, 3 * n))
    stats[LOG_DENSITY], stats[ENERGY], stats[STEP_SIZE] = tree[span - 1], energy, step
    stats[ACCEPTANCE], stats[DEPTH], stats[LEAVES], stats[DIVERGING] = accepted / leaves, depth, leaves, divergent


@inlined
def _tune(tuning: Pointer, acceptance: float) -> None:
    """Nesterov's dual averaging of the log step size."""
    tuning[TUNED] += 1.0
    count = tuning[TUNED]
    tuning[MEAN_SHORTFALL] += (tuning[TARGET] - acceptance - tuning[MEAN_SHORTFALL]) / (count + 10.0)
    log_step = minimum(tuning[SHRINK_TO] - sqrt(count) / 0.15 * tuning[MEAN_SHORTFALL], log(LONGEST_STEP))
    tuning[LOG_MEAN_STEP] += (log_step - tuning[LOG_MEAN_STEP]) * exp(-0.75 * log(count))
    tuning[STEP] = exp(log_step)


@native
def sample(
    count: int, plan: Pointer, tuning: Pointer, draws: Pointer, gradients: Pointer, stats: Pointer, ends: Pointer,
    workspace: Pointer, tape: Pointer, cells: Pointer, adjoints: Pointer,
    roots: Pointer, scale: Pointer, powers: Pointer, knees: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Makes `count` transitions from the position at the start of `ends`, and records each with its gradient.

    `roots` holds the metric's root, transposed and then not, each padded with zeros to whole lanes.
    """
    n, model = plan[SIZE], (workspace, tape, cells, adjoints, roots, scale, powers, knees, scratch)
    log_density = _evaluate(plan, model, ends, offset(ends, n))
    for draw in range(count):
        row = offset(stats, draw * STATS)
        _transition(plan, model, ends, log_density, tuning[STEP], row)
        log_density = row[LOG_DENSITY]
        copy(n, offset(draws, draw * n), ends)
        copy(n, offset(gradients, draw * n), offset(ends, n))
        if plan[ADAPTING]:
            _tune(tuning, row[ACCEPTANCE])
