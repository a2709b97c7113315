"""A quicker path for an open linear population whose growth kernel depends on data alone.

If the step is x' = G (s x) + b, and G is smooth, then G is a product of two thin matrices to twelve
digits. That error is absolute, so it could matter for an observation in a cell that is all but empty:
whoever uses this path must check it against the exact one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modelspec.graph.algebra import ONE, ZERO, Rewrite, apply, fill, is_operation, routine, substitute, take
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    CORE,
    Axes,
    Axis,
    Node,
    Sum,
    Take,
    constant,
    dependents,
    depends_on,
    run,
    variable,
)
from modelspec.graph.structure import NotLinear, gather, linear_part, mixed_axes
from modelspec.model.forms.trajectory import Bind, Trajectory
from modelspec.model.holding import Holding
from modelspec.model.parts import Model
from modelspec.model.point import central, initial_nodes

_PRECISION = 1e-12
_FEWEST_BINS = 40


@dataclass(frozen=True)
class _Step:
    kernel: Node
    axis: Axis
    survival: Node
    arrivals: Node


def _as_step(predicted: Node, x: Node) -> _Step | None:
    """The parts of `predicted`, if it is G (s x) + b."""
    moving = dependents([predicted], [x])
    views = [node for node in moving if isinstance(node, Take)]
    if len(views) != 1 or not isinstance(product := views[0].args[0], Sum) or len(product.over) != 1 or product.into:
        return None
    (axis,), grown = product.over, variable("<grown>", views[0].axes)
    if not is_operation(product.args[0], "multiply") or views[0].index != ((axis.twin, run(axis)),):
        return None
    (source, kernel), rest = product.args[0].args, substitute(predicted, {views[0]: grown})
    if not kernel.constant or axis not in kernel.axes or mixed_axes([source], [x]) or depends_on(rest, [x]):
        return None
    try:
        if linear_part(rest, {grown: ONE}) is not ONE or substitute(source, {x: ZERO}) is not ZERO:
            return None
        return _Step(kernel, axis, linear_part(source, {x: ONE}), substitute(rest, {grown: ZERO}))
    except NotLinear:
        return None


@lru_cache(maxsize=8)
def _factors(kernel: Node, axis: Axis) -> tuple[Node, Node, Node, Axis] | None:
    """U, V and the rank of each kernel of a stack, if they are thin enough to be worth it."""
    stack: Axes = tuple(each for each in kernel.axes if each not in (axis, axis.twin))
    sources, values, destinations = np.linalg.svd(evaluate_on(kernel, [*stack, axis, axis.twin]))
    ranks = -(-(values > _PRECISION * values[..., :1]).sum(axis=-1) // 4) * 4
    if ranks.mean() > 0.45 * axis.size or not 0 < ranks.max() <= axis.size:
        return None
    rank = Axis(CORE - 1, "<rank>", int(ranks.max()))
    u, v = (m[..., : rank.size, :] for m in (destinations * values[..., None], sources.mT))
    return constant(u, [*stack, rank, axis]), constant(v, [*stack, rank, axis]), constant(ranks, stack), rank


def low_rank_trajectory(model: Model, bind: Bind, steps: int) -> Trajectory | None:
    """The noise-free path over the first `steps` steps, or None if the model is not of this kind."""
    if len(model.states) != 1 or not model.flows or model.states[0].floor or not steps:
        return None
    (state,), clock = model.states, model.clock
    step = _as_step(bind(state.predicted), state.variable)
    if not step or clock.axis in step.kernel.axes or step.axis.size < _FEWEST_BINS:
        return None
    held = _as_step(bind(Holding(clock, {state.variable: state.variable})(state.predicted)), state.variable)
    if not held or not (factors := _factors(step.kernel, step.axis)):
        return None
    (u, v, ranks, rank), axis, flags = factors, step.axis, Axis(CORE - 2, "<layout>", 3)

    def by_step(node: Node) -> tuple[Node, Axes]:
        """Computed straight into the order that the routine reads."""
        own = (clock.axis, axis) if clock.axis in node.axes else (axis,)
        core = tuple(Axis(CORE + i, f"core{i}", each.size) for i, each in enumerate(own))
        return gather(fill(node, own), {old: run(new) for old, new in zip(own, core)}), core

    layout = ranks * constant([1, 0, 0], [flags]) + constant(
        [0, *(clock.axis in n.axes for n in (step.survival, step.arrivals))], [flags]
    )
    initial = bind(initial_nodes(model, lambda _, distribution: central(distribution))[state.name])
    arguments = [(layout, (flags,)), (u, (rank, axis)), (v, (rank, axis))]
    arguments += [(node, (axis,)) for node in (initial, held.survival, held.arrivals)]
    sizes, censuses = (
        (axis, Axis(0, "", steps), Axis(0, "", clock.spin_up)),
        Axis(clock.axis.order, "<censuses>", clock.steps + 1),
    )
    scratch = axis.size + rank.size * (rank.size + 2 * clock.spin_up + 10)
    path = routine(
        "low_rank_path",
        sizes,
        [*arguments, by_step(step.survival), by_step(step.arrivals)],
        (censuses, axis),
        scratch,
    )
    entering, leaving = (apply("maximum", take(path, {censuses: run(clock.axis, start)}), 0) for start in (0, 1))
    at_census = Rewrite({state.variable: leaving if clock.census == "end" else entering})
    return Trajectory((), {state.name: leaving}, lambda node: at_census(bind(node)))
