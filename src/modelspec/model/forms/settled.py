"""States that no parameter can reach, such as lengths under a fixed growth curve, worked out once as data.

A state may be cut off only because some fixed coefficient is zero. Such terms are then dropped, so this is the
one place where a parameter's value decides which kernels are used: at zero, and only if that frees a state.
"""

from __future__ import annotations

from dataclasses import replace

from modelspec.graph.algebra import ZERO, Rewrite, is_operation
from modelspec.graph.evaluate import evaluate
from modelspec.graph.loops import run_loop
from modelspec.graph.nodes import Carry, Node, constant, variables_in
from modelspec.model.forms.trajectory import Trajectory

_MOST_STEPS = 5_000  # NumPy takes them one at a time


def _without_zero_terms(node: Node, args: list[Node]) -> Node | None:
    if is_operation(node, "multiply") and not node.constant:
        return ZERO if any(arg.constant and not arg.axes and evaluate(arg) == 0 for arg in args) else None
    return None


def _with_constants_gathered(node: Node, args: list[Node]) -> Node | None:
    """(x a) b as x (a b), for constants a and b."""
    if not (is_operation(node, "multiply", "divide") and args[1].constant and is_operation(args[0], "multiply")):
        return None
    x, a = args[0].args
    if x.constant or not a.constant or not set(args[1].axes) <= set(a.axes):
        return None
    return x * (a * args[1] if is_operation(node, "multiply") else a / args[1])


def with_settled_states(path: Trajectory) -> Trajectory:
    *earlier, loop = path.loops
    drop = Rewrite(rule=_without_zero_terms)
    carries = [Carry(carry.variable, drop(carry.initial), drop(carry.next)) for carry in loop.carries]
    settled = {carry.variable: carry for carry in carries if carry.initial.constant and loop.axis.size <= _MOST_STEPS}
    while reached := [v for v, carry in settled.items() if not settled.keys() >= set(variables_in(carry.next))]:
        del settled[reached[0]]
    if not settled:
        return path
    values = run_loop(replace(loop, carries=tuple(settled.values())), {})
    fix = Rewrite({each: constant(values[each], each.axes) for each in settled}, _with_constants_gathered)
    rest = tuple(Carry(c.variable, c.initial, fix(c.next)) for c in carries if c.variable not in settled)
    leaving = {name: fix(drop(node)) for name, node in path.leaving.items()}
    return Trajectory((*earlier, replace(loop, carries=rest)), leaving, lambda node: fix(drop(path.seen(node))))
