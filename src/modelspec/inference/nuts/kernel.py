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
from modelspec.compiler.native.tiles import padded, weigh_rows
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
    HALVINGS,
    KEY,
    LEAVES,
    LOG_DENSITY,
    LOG_MEAN_STEP,
    LONGEST_STEP,
    MAX_DEPTH,
    MEAN_SHORTFALL,
    RESULT,
    ROUGH,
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
def _random_bits(plan: Pointer) -> int:
    """The chain's next 64 random bits."""
    plan[COUNTER] += 1
    return scrambled(plan[KEY], plan[COUNTER])


@unaliased
def _unbend(
    k: int, values: Pointer, slopes: Pointer, jacobian_slopes: Pointer, powers: Pointer, knees: Pointer
) -> float:
    """Replaces each v by u, as `metric.Bend` does. Gives du/dv, the slope of its log, and the sum of that log."""
    use_masked_vectors()
    total = 0.0
    for i in range(k):
        v = values[i]
        bent = powers[i] != 0.0
        soft = softplus(v)
        log_soft = select(v < FAR_BELOW_KNEE, v, log(soft))
        log_slope = v - soft - log_soft
        slope = exp(log_slope)
        values[i] = select(bent, knees[i] + log_soft / powers[i], v)
        slopes[i] = select(bent, slope / powers[i], 1.0)
        jacobian_slopes[i] = select(bent, exp(-soft) - slope, 0.0)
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
    n = plan[SIZE]
    k = plan[DENSE]
    width = padded(k)
    slopes = scratch
    jacobian_slopes = offset(scratch, width)
    dense = offset(scratch, 2 * width)
    values = offset(scratch, 3 * width)
    copy(k, dense, q)
    weigh_rows(k, width, values, dense, roots)
    log_jacobian = _unbend(k, values, slopes, jacobian_slopes, powers, knees)
    _rescale(n - k, offset(values, k), offset(scale, k), offset(q, k))
    for i in range(n):
        workspace[cells[i]] = values[i]
    call(plan[EXECUTOR], (workspace, tape, plan[TAPE_LENGTH]))
    for i in range(n):
        values[i] = workspace[adjoints[i]]
    _rescale(n - k, offset(gradient, k), offset(scale, k), offset(values, k))
    _rescale(k, dense, slopes, values)
    add_scaled(k, dense, 1.0, jacobian_slopes)
    weigh_rows(k, width, values, dense, offset(roots, width * width))
    copy(k, gradient, values)
    log_density: float = workspace[plan[RESULT]] + log_jacobian
    return log_density


@native
def _make_leaf(n: int, tree: Pointer, end: Pointer, log_weight: float, log_density: float) -> None:
    """Makes a subtree of the one point at `end`."""
    for part in range(3):
        copy(n, offset(tree, part * n), offset(end, 2 * n))
    copy(2 * n, offset(tree, 3 * n), end)
    tree[TREE_VECTORS * n], tree[TREE_VECTORS * n + 1] = log_weight, log_density


@native
def _leapfrog(plan: Pointer, model: tuple[Pointer, ...], end: Pointer, step: float) -> tuple[float, float]:
    """Moves `end` one step, and returns its log density and its energy."""
    n = plan[SIZE]
    kick = 0.5 * step
    drift = step / (1.0 + 0.25 * step * step)
    q = end
    gradient = offset(end, n)
    p = offset(end, 2 * n)
    add_scaled(n, p, kick, gradient)
    add_scaled(n, q, drift, p)
    log_density = _evaluate(plan, model, q, gradient)
    add_scaled(n, p, kick, gradient)
    energy = 0.5 * dot(n, p, p) - log_density
    return log_density, energy if -inf < energy < inf else inf


@native
def _in_parts(plan: Pointer, model: tuple[Pointer, ...], end: Pointer, step: float, parts: int) -> tuple[float, float]:
    """As `_leapfrog`, in so many equal parts."""
    log_density, energy = -inf, inf
    for _ in range(parts):
        log_density, energy = _leapfrog(plan, model, end, step / parts)
        if energy == inf:
            break
    return log_density, energy


@native
def _careful_leapfrog(
    plan: Pointer, model: tuple[Pointer, ...], end: Pointer, spare: Pointer, step: float, before: float
) -> tuple[float, float, bool]:
    """As `_leapfrog`, but halved until it keeps the energy near that `before` it (Bou-Rabee et al. 2025).

    If no halving will do, the energy is infinite. It also returns whether the step is reversible, which it is unless
    fewer halvings would do on the way back.
    """
    size = END_VECTORS * plan[SIZE]
    copy(size, spare, end)
    halvings = 0
    log_density, energy = _leapfrog(plan, model, end, step)
    while not -ROUGH < energy - before < ROUGH:
        if halvings == plan[HALVINGS]:
            return log_density, inf, True
        halvings += 1
        copy(size, end, spare)
        log_density, energy = _in_parts(plan, model, end, step, 1 << halvings)
    for fewer in range(halvings):
        copy(size, spare, end)
        if -ROUGH < _in_parts(plan, model, spare, -step, 1 << fewer)[1] - energy < ROUGH:
            return log_density, energy, False
    return log_density, energy, True


@native
def _merge(n: int, older: Pointer, newer: Pointer, chance: float, favour_newer: bool) -> bool:
    """Joins the subtree `newer` to the far end of `older`, and returns whether they make a U-turn.

    The turn is looked for over the whole, and over each subtree with the nearest point of the other. `chance` is a
    uniform draw, which chooses between their proposals.
    """
    use_masked_vectors()
    a_first = older
    a_last = offset(older, n)
    a_sum = offset(older, 2 * n)
    b_first = newer
    b_last = offset(newer, n)
    b_sum = offset(newer, 2 * n)
    whole_a = whole_b = left_a = left_b = right_a = right_b = 0.0
    for i in range(n):
        whole = a_sum[i] + b_sum[i]
        left = a_sum[i] + b_first[i]
        right = a_last[i] + b_sum[i]
        whole_a += whole * a_first[i]
        whole_b += whole * b_last[i]
        left_a += left * a_first[i]
        left_b += left * b_first[i]
        right_a += right * a_last[i]
        right_b += right * b_last[i]
    add_scaled(n, a_sum, 1.0, b_sum)
    copy(n, a_last, b_last)
    weight = TREE_VECTORS * n
    a_weight = older[weight]
    b_weight = newer[weight]
    older[weight] = a_weight + softplus(b_weight - a_weight)
    if log(chance) < b_weight - (a_weight if favour_newer else older[weight]):
        copy(2 * n, offset(older, 3 * n), offset(newer, 3 * n))
        older[weight + 1] = newer[weight + 1]
    return minimum(minimum(minimum(whole_a, whole_b), minimum(left_a, left_b)), minimum(right_a, right_b)) <= 0.0


@native
def _transition(
    plan: Pointer, model: tuple[Pointer, ...], ends: Pointer, log_density: float, step: float, stats: Pointer
) -> None:
    """Makes one transition of NUTS, and records it in `stats`.

    The new position and gradient replace those in the first of the two `ends`. A spare end lies after them, and
    then the stack of subtrees.
    """
    n = plan[SIZE]
    spare = offset(ends, 2 * END_VECTORS * n)
    tree = offset(ends, 3 * END_VECTORS * n)
    tree_size = TREE_VECTORS * n + 2
    p = offset(ends, 2 * n)
    fill_with_normals(n, p, uint64(_random_bits(plan)))
    energy = 0.5 * dot(n, p, p) - log_density
    copy(END_VECTORS * n, offset(ends, END_VECTORS * n), ends)
    _make_leaf(n, tree, ends, 0.0, log_density)
    depth = 0
    leaves = 0
    accepted = 0.0
    forwards = True
    leaf_energy = energy
    energy_at_other_end = energy
    stopped = False
    divergent = False
    while depth < plan[MAX_DEPTH] and not stopped:
        if (uniform(_random_bits(plan)) < 0.5) != forwards:  # the tree's "last" end is always the one that grows
            forwards = not forwards
            leaf_energy, energy_at_other_end = energy_at_other_end, leaf_energy
            for i in range(n):
                tree[i], tree[n + i] = tree[n + i], tree[i]
        end = offset(ends, END_VECTORS * n * forwards)
        top = tree
        for leaf in range(1 << depth):
            signed_step = step if forwards else -step
            if plan[HALVINGS]:
                log_density, leaf_energy, is_reversible = _careful_leapfrog(
                    plan, model, end, spare, signed_step, leaf_energy
                )
            else:
                log_density, leaf_energy = _leapfrog(plan, model, end, signed_step)
                is_reversible = True
            log_weight = energy - leaf_energy
            top = offset(top, tree_size)
            _make_leaf(n, top, end, log_weight, log_density)
            leaves += 1
            accepted += exp(minimum(log_weight, 0.0))
            divergent = log_weight < -DIVERGENT
            stopped = divergent or not is_reversible
            carries = leaf
            while carries & 1 and not stopped:
                top = offset(top, -tree_size)
                carries >>= 1
                stopped = _merge(n, top, offset(top, tree_size), uniform(_random_bits(plan)), False)
            if stopped:
                break
        if not stopped:
            stopped = _merge(n, tree, top, uniform(_random_bits(plan)), True)
            depth += 1
    copy(2 * n, ends, offset(tree, 3 * n))
    stats[LOG_DENSITY] = tree[tree_size - 1]
    stats[ENERGY] = energy
    stats[STEP_SIZE] = step
    stats[ACCEPTANCE] = accepted / leaves
    stats[DEPTH] = depth
    stats[LEAVES] = leaves
    stats[DIVERGING] = divergent


@inlined
def _tune(tuning: Pointer, acceptance: float) -> None:
    """Adapts the step size to one transition's acceptance rate, by Nesterov's dual averaging of its log."""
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
    n = plan[SIZE]
    model = (workspace, tape, cells, adjoints, roots, scale, powers, knees, scratch)
    log_density = _evaluate(plan, model, ends, offset(ends, n))
    for draw in range(count):
        row = offset(stats, draw * STATS)
        _transition(plan, model, ends, log_density, tuning[STEP], row)
        log_density = row[LOG_DENSITY]
        copy(n, offset(draws, draw * n), ends)
        copy(n, offset(gradients, draw * n), offset(ends, n))
        if plan[ADAPTING]:
            _tune(tuning, row[ACCEPTANCE])
