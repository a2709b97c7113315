"""A quicker path for an open linear population whose growth kernel depends on data alone.

If the step is x' = G (s x) + b, and G is smooth, then G is close to a product of two thin matrices. What is dropped
is jagged, and so all but misses a smooth population. But the error is absolute, so it could matter for an observation
in a cell that is all but empty: whoever uses this path must check it against the exact one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modelspec.compiler.kernels import padded_to_lanes
from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.equations.point import central, initial_nodes
from modelspec.equations.trajectory import Bind, Trajectory
from modelspec.graph.algebra import ONE, ZERO, Rewrite, apply, fill, is_operation, routine, substitute, take
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    CORE,
    Axes,
    Axis,
    Constant,
    Node,
    Sum,
    Take,
    constant,
    dependents,
    depends_on,
    run,
    shape,
    variable,
)
from modelspec.graph.structure import NotLinear, gather, linear_part, mixed_axes
from modelspec.model.parts import Model

PRECISIONS = (1e-4, 1e-10)  # the least singular value that is kept, beside the greatest: at first, and if that fails
_FEWEST_BINS, _MOST_BINS = 40, 1_000


@dataclass(frozen=True)
class _LinearStep:
    """The parts of x' = G (s x) + b: the growth `kernel` G along `axis`, `survival` s, and `arrivals` b."""

    kernel: Node
    axis: Axis
    survival: Node
    arrivals: Node


def _as_step(predicted: Node, x: Node) -> _LinearStep | None:
    """The parts of `predicted`, if it is G (s x) + b."""
    dependent = dependents([predicted], [x])
    views = [node for node in dependent if isinstance(node, Take)]
    if len(views) != 1:
        return None
    product = views[0].args[0]
    if not isinstance(product, Sum) or len(product.over) != 1 or product.into:
        return None
    (axis,) = product.over
    grown = variable("<grown>", views[0].axes)
    if not is_operation(product.args[0], "multiply") or views[0].index != ((axis.twin, run(axis)),):
        return None
    (source, kernel) = product.args[0].args
    rest = substitute(predicted, {views[0]: grown})
    if not kernel.constant or axis not in kernel.axes or mixed_axes([source], [x]) or depends_on(rest, [x]):
        return None
    try:
        if linear_part(rest, {grown: ONE}) is not ONE or substitute(source, {x: ZERO}) is not ZERO:
            return None
        return _LinearStep(kernel, axis, linear_part(source, {x: ONE}), substitute(rest, {grown: ZERO}))
    except NotLinear:
        return None


@lru_cache(maxsize=8)
def _factors(kernel: Node, axis: Axis, precision: float) -> tuple[Node, Constant] | None:
    """For each kernel of a stack: its factors as `native.low_rank` reads them, and its rank; if that is low."""
    stack = tuple(each for each in kernel.axes if each not in (axis, axis.twin))
    matrices = evaluate_on(kernel, [*stack, axis, axis.twin]).reshape(-1, axis.size, axis.size)
    if not np.isfinite(matrices).all():
        return None
    sources, values, destinations = np.linalg.svd(matrices)
    ranks = [padded_to_lanes(max(int((each > precision * each[0]).sum()), 1)) for each in values]
    if np.mean(ranks) > 0.45 * axis.size or max(ranks) > axis.size:
        return None
    width = padded_to_lanes(axis.size)
    packed = np.zeros((len(ranks), 4 * max(ranks) * width))
    for row, rank, u, v in zip(packed, ranks, destinations * values[..., None], sources.mT):
        u, v = (np.pad(each[:rank], [(0, 0), (0, width - axis.size)]) for each in (u, v))
        row[: 4 * u.size] = np.concatenate([u, v, u.T, v.T], axis=None)
    numbers = Axis(CORE, "core0", packed.shape[1])
    factors = constant(packed.reshape(*shape(stack), -1), [*stack, numbers])
    return factors, constant(np.reshape(ranks, shape(stack)), stack)


def low_rank_trajectory(model: Model, bind: Bind, steps: int, precision: float) -> Trajectory | None:
    """The noise-free path over the first `steps` steps, or None if the model is not of this kind."""
    if not steps or any(state.floor for state in model.states) or not (ends := _path(model, bind, steps, precision)):
        return None
    (state,), (entering, leaving) = model.states, ends
    at_census = Rewrite({state.variable: leaving if model.clock.census == "end" else entering})
    return Trajectory((), {state.name: leaving}, lambda node: at_census(bind(node)))


def low_rank_spin_up(model: Model, bind: Bind, precision: float) -> Node | None:
    """The state that the spin-up leads to, or None if the model is not of this kind. Flows never go below 0."""
    floors = [state.floor for state in model.states if state.floor]
    if not model.clock.spin_up or any(not floor.constant or evaluate(floor).any() for floor in floors):
        return None
    ends = _path(model, bind, 0, precision)
    return gather(ends[0], {model.clock.axis: constant(0)}) if ends else None


def _path(model: Model, bind: Bind, steps: int, precision: float) -> tuple[Node, Node] | None:
    """The state that enters each step, and that leaves it."""
    if len(model.states) != 1 or not model.flows:
        return None
    (state,) = model.states
    clock = model.clock
    step = _as_step(bind(state.predicted), state.variable)
    if not step or clock.axis in step.kernel.axes or not _FEWEST_BINS <= step.axis.size <= _MOST_BINS:
        return None
    in_mean_environment = MeanEnvironment(clock, {state.variable: state.variable})
    spin_up = _as_step(bind(in_mean_environment(state.predicted)), state.variable)
    if not spin_up:
        return None
    factors = _factors(step.kernel, step.axis, precision)
    if not factors:
        return None
    (packed, ranks) = factors
    axis = step.axis
    flags = Axis(CORE - 2, "<layout>", 3)

    def by_step(node: Node) -> tuple[Node, Axes]:
        """`node` and its core axes, as an argument that is computed straight into the order the routine reads."""
        own = (clock.axis, axis) if clock.axis in node.axes else (axis,)
        core = tuple(Axis(CORE + i, f"core{i}", each.size) for i, each in enumerate(own))
        moved = take(fill(node, own), {old: run(new) for old, new in zip(own, core)})
        return gather(moved.args[0], dict(moved.index)) if isinstance(moved, Take) else moved, core

    varies = [clock.axis in node.axes for node in (step.survival, step.arrivals)]
    layout = ranks * constant([1, 0, 0], [flags]) + constant([0, *varies], [flags])
    initial = bind(initial_nodes(model, lambda _, distribution: central(distribution))[state.name])
    arguments = [(layout, (flags,)), (packed, packed.axes[-1:])]
    arguments += [(node, (axis,)) for node in (initial, spin_up.survival, spin_up.arrivals)]
    sizes = (axis, Axis(0, "", steps), Axis(0, "", clock.spin_up))
    censuses = Axis(clock.axis.order, "<censuses>", clock.steps + 1)
    rank = int(ranks.values.max())
    padded = Axis(axis.order, "<padded>", padded_to_lanes(axis.size))
    scratch = 5 * padded.size + rank * (5 + 2 * rank + 2 * clock.spin_up)
    path = routine(
        "low_rank_path",
        sizes,
        [*arguments, *(by_step(node if steps else ZERO) for node in (step.survival, step.arrivals))],
        (censuses, padded),
        scratch,
    )
    entering, leaving = (
        apply("maximum", take(path, {censuses: run(clock.axis, start), padded: run(axis)}), 0) for start in (0, 1)
    )
    return entering, leaving
