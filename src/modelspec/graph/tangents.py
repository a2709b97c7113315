"""Forward-mode differentiation of a graph: how a node changes as its variables move in given directions.

A direction may have an axis of its own, which the tangent then has too, so a basis of directions gives a Jacobian.
A tangent is a graph, so it can be differentiated again, and the compiler can give its gradient.
"""

from __future__ import annotations

import math

from modelspec.graph.algebra import ZERO, add_up, apply, exp, less, log, rebuild, where
from modelspec.graph.nodes import Apply, Bindings, Node, Routine, in_order, is_constant

_COUNT_QUANTILES = ("poisson_quantile", "binomial_quantile", "negative_binomial_quantile")
_STEP_FUNCTIONS = frozenset(["sign", "floor", "less", "less_equal", "equal", *_COUNT_QUANTILES])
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
    args = node.args
    match node.operation:
        case "where":
            return where(args[0], changes[1], changes[2])
        case "minimum":
            return where(less(*args), changes[0], changes[1])
        case "maximum":
            return where(less(*args), changes[1], changes[0])
        case operation if operation in _STEP_FUNCTIONS:
            return ZERO
    return add_up(change * _slope(node, i) for i, change in enumerate(changes) if change is not ZERO)


def _slope(y: Apply, i: int) -> Node:
    """The slope in argument `i`. That of a log, a root or a power counts as 0 at 0, where nothing can move."""
    x, other = y.args[0], y.args[-1]
    match y.operation:
        case "multiply":
            return y.args[1 - i]
        case "divide":
            return -y / other if i else 1 / other
        case "exp":
            return y
        case "expm1":
            return y + 1
        case "log":
            return where(x, 1 / x, 0)
        case "log1p":
            return 1 / (1 + x)
        case "sqrt":
            return where(x, 0.5 / y, 0)
        case "power":
            return where(y, y * log(x), 0) if i else where(x, other * y / x, apply("equal", other, 1))
        case "absolute":
            return apply("sign", x)
        case "sin":
            return apply("cos", x)
        case "cos":
            return -apply("sin", x)
        case "invlogit":
            return y * (1 - y)
        case "softplus":
            return apply("invlogit", x)
        case "normal_cdf":
            return exp(-0.5 * x**2) / math.sqrt(2 * math.pi)
    step = _NUDGE * apply("absolute", y.args[i]) + 1e-100
    return _by_differences(y, [step if j == i else ZERO for j in range(len(y.args))]) / step


def _through_routine(node: Routine, changes: list[Node]) -> Node:
    if node.name in ("recurrence", "solve_lower") and changes[0] is ZERO:  # these are linear in their last argument
        return rebuild(node, [node.args[0], changes[1]])
    return _by_differences(node, [_NUDGE * change for change in changes]) / _NUDGE


def _by_differences(node: Node, steps: list[Node]) -> Node:
    """The central difference, for what has no derivative that a graph can hold."""
    ahead = rebuild(node, [arg + step for arg, step in zip(node.args, steps)])
    behind = rebuild(node, [arg - step for arg, step in zip(node.args, steps)])
    return 0.5 * (ahead - behind)
