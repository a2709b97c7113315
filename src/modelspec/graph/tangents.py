"""Forward-mode differentiation of a graph: how a node changes as its variables move in given directions.

A direction may have an axis of its own, which the tangent then has too, so a basis of directions gives a Jacobian.
A tangent is a graph, so it can be differentiated again, and the compiler can give its gradient.
"""

from __future__ import annotations

from modelspec.graph.algebra import ZERO, add_up, apply, rebuild, where
from modelspec.graph.gradients import times_slope
from modelspec.graph.nodes import Apply, Bindings, Literal, Node, Routine, in_order, is_constant
from modelspec.graph.slopes import NoDerivative

_NUDGE = 1e-5


def tangent(root: Node, directions: Bindings) -> Node:
    """If a node that has a direction is computed from others that do, its own is added to what theirs give it."""
    found: dict[Node, Node] = {}
    for node in in_order([root], is_constant):
        changes = [found.get(arg, ZERO) for arg in node.args]
        inherited = ZERO if all(change is ZERO for change in changes) else _through(node, changes)
        found[node] = inherited + directions.get(node, ZERO)
    return found[root]


def _through(node: Node, changes: list[Node]) -> Node:
    if isinstance(node, Routine):
        return _through_routine(node, changes)
    if not isinstance(node, Apply) or node.operation in ("add", "subtract", "negate"):
        return rebuild(node, changes)
    if node.operation == "where":
        return where(node.args[0], changes[1], changes[2])
    return add_up(_through_argument(node, i, change) for i, change in enumerate(changes) if change is not ZERO)


def _through_argument(node: Apply, i: int, change: Node) -> Node:
    try:
        moved = times_slope(node, i, change, guarded=False)
    except NoDerivative:
        step = _NUDGE * apply("absolute", node.args[i]) + 1e-100
        return change * (_by_differences(node, [step if j == i else ZERO for j in range(len(node.args))]) / step)
    # A log or a root is infinitely steep at 0. What is exactly 0 there cannot move, so its slope counts as 0.
    exponent = node.args[-1]
    is_root = node.operation == "power" and isinstance(exponent, Literal) and exponent.value % 1 != 0
    return where(node.args[0], moved, 0) if is_root or node.operation in ("log", "sqrt") else moved


def _through_routine(node: Routine, changes: list[Node]) -> Node:
    if node.name in ("recurrence", "solve_lower") and changes[0] is ZERO:  # these are linear in their last argument
        return rebuild(node, [node.args[0], changes[1]])
    return _by_differences(node, [_NUDGE * change for change in changes]) / _NUDGE


def _by_differences(node: Node, steps: list[Node]) -> Node:
    """The central difference, for what has no derivative that a graph can hold."""
    ahead = rebuild(node, [arg + step for arg, step in zip(node.args, steps)])
    behind = rebuild(node, [arg - step for arg, step in zip(node.args, steps)])
    return 0.5 * (ahead - behind)
