"""Work that a likelihood along the noise-free path need not repeat.

States that no parameter can reach, such as lengths under a fixed growth curve, are worked out once as data. A state
may be cut off only because some fixed coefficient is zero. Such terms are then dropped, so this is the one place where
a parameter's value decides which kernels are used: at zero, and only if that frees a state.

And a rate that changes only from year to year is computed once a year, however short the step.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from modelspec.equations.trajectory import Trajectory
from modelspec.graph.algebra import ZERO, Rewrite, apply, is_operation, take
from modelspec.graph.evaluate import evaluate
from modelspec.graph.loops import run_loop
from modelspec.graph.nodes import Apply, Array, Axes, Axis, Carry, Loop, Node, Take, constant, variables_in

_MOST_STEPS = 5_000  # NumPy takes them one at a time


def _without_zero_terms(node: Node, args: list[Node]) -> Node | None:
    """A rule for `Rewrite` that replaces a product by 0 if a factor is a fixed 0."""
    if is_operation(node, "multiply") and not node.constant:
        return ZERO if any(arg.constant and not arg.axes and evaluate(arg) == 0 for arg in args) else None
    return None


def _with_constants_gathered(node: Node, args: list[Node]) -> Node | None:
    """A rule for `Rewrite` that turns (x a) b into x (a b), for constants a and b."""
    if not (is_operation(node, "multiply", "divide") and args[1].constant and is_operation(args[0], "multiply")):
        return None
    x, a = args[0].args
    if x.constant or not a.constant or not set(args[1].axes) <= set(a.axes):
        return None
    return x * (a * args[1] if is_operation(node, "multiply") else a / args[1])


def _by_period(node: Node, args: list[Node], time: Axis) -> Node | None:
    """A rule for `Rewrite` that turns f(a[year of t], b) into f(a, b)[year of t], if nothing else changes with t."""
    timed = [arg for arg in args if time in arg.axes]
    if not isinstance(node, Apply) or node.constant or not timed or not all(isinstance(arg, Take) for arg in timed):
        return None
    index = cast(Take, timed[0]).index
    (period, positions), *others = index
    if others or positions.axes != (time,) or period.size >= time.size or any(period in arg.axes for arg in args):
        return None
    if any(cast(Take, arg).index != index or time in arg.args[0].axes for arg in timed):
        return None
    return take(apply(node.operation, *(arg.args[0] if arg in timed else arg for arg in args)), dict(index))


def _as_data(values: Array, axes: Axes) -> Node:
    """A state's path as a constant, without its time axis if it never changes but for rounding."""
    steady = np.allclose(values, values[0], rtol=1e-14, atol=0)
    return constant(values[0], axes[1:]) if steady else constant(values, axes)


def _precomputed_states(loop: Loop, carries: list[Carry]) -> dict[Node, Node]:
    """The whole path, as a constant, of each carried variable that no parameter can reach."""
    known = {carry.variable: carry for carry in carries if carry.initial.constant and loop.axis.size <= _MOST_STEPS}
    while True:
        needing_others = [v for v, carry in known.items() if not known.keys() >= set(variables_in(carry.next))]
        if not needing_others:
            break
        del known[needing_others[0]]
    values = run_loop(replace(loop, carries=tuple(known.values())), {}) if known else {}
    return {each: _as_data(values[each], each.axes) for each in known}


def with_precomputed_states(path: Trajectory) -> Trajectory:
    """The same trajectory, with such states as data and with yearly rates computed once a year."""
    *earlier, loop = path.loops
    without_zeros = Rewrite(rule=_without_zero_terms)
    carries = [Carry(c.variable, without_zeros(c.initial), without_zeros(c.next)) for c in loop.carries]
    known = _precomputed_states(loop, carries)
    as_data = Rewrite(known, _with_constants_gathered)
    by_period = Rewrite(rule=lambda node, args: _by_period(node, args, loop.axis))

    def simplified(node: Node) -> Node:
        return by_period(as_data(without_zeros(node)) if known else node)

    rest = tuple(Carry(c.variable, c.initial, simplified(c.next)) for c in loop.carries if c.variable not in known)
    leaving = {name: simplified(node) for name, node in path.leaving.items()}
    return Trajectory((*earlier, replace(loop, carries=rest)), leaving, lambda node: simplified(path.seen(node)))
