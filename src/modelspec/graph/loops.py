"""Running a loop step by step in NumPy."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from modelspec.graph.algebra import Rewrite
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import Array, Loop, Node, Variable, dependents, in_order, variable


def moving_nodes(loop: Loop) -> set[Node]:
    """The nodes of a loop's step that depend on what it carries, and so must be computed step by step."""
    return dependents([carry.next for carry in loop.carries], [carry.variable for carry in loop.carries])


def depending_on(sources: Iterable[Node], roots: Iterable[Node], loops: Sequence[Loop]) -> set[Node]:
    """Like `dependents`, but following the variables of `loops` from one step to the next."""
    carries = [carry for loop in loops for carry in loop.carries]
    roots = [*roots, *(node for carry in carries for node in (carry.initial, carry.next))]
    sources = set(sources)
    found = dependents(roots, sources)
    while reached := {c.variable for c in carries if c.initial in found or c.next in found} - sources:
        sources |= reached
        found = dependents(roots, sources)
    return found


def run_loop(loop: Loop, known: Values) -> dict[Variable, Array]:
    """The values of the loop's variables at each step. What does not depend on them is computed once."""
    carried = [carry.variable for carry in loop.carries]
    following = [carry.next for carry in loop.carries]
    moving = moving_nodes(loop)
    fixed = [node for node in in_order(following, lambda node: node not in moving) if node not in moving]
    # Each carried or fixed node has a stand-in without the loop's axis, for its value at the current step.
    now = {node: variable(f"<now {i}>", set(node.axes) - {loop.axis}) for i, node in enumerate([*carried, *fixed])}
    series = {node: evaluate(node, known) for node in fixed}
    steps = list(map(Rewrite(now), following))
    history = [[evaluate_on(carry.initial, carry.variable.axes[1:], known) for carry in loop.carries]]
    for t in range(loop.axis.size - 1):
        values = {now[node]: each[t] if loop.axis in node.axes else each for node, each in series.items()}
        values |= {now[node]: each for node, each in zip(carried, history[-1])}
        history.append([evaluate_on(step, node.axes[1:], values) for step, node in zip(steps, carried)])
    return {node: np.array([row[i] for row in history]) for i, node in enumerate(carried)}
