"""Finding the steps at which a loop need not compute some of its nodes.

In `where(test, yes, no)`, if the test is data that vary only from step to step, then what feeds only `yes` is not
needed at the steps that take `no`. A filter thus skips its update wherever nothing was observed, both ways.
"""

from __future__ import annotations

from modelspec.compiler.schedule import Schedule
from modelspec.graph.algebra import is_operation
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Mask, Node


def needed_steps(schedule: Schedule) -> dict[Node, Mask]:
    """For each node of a loop that is not needed at every step, the steps at which it is."""
    loop_of = schedule.loop_of
    always = {*schedule.outputs, *(node for c in schedule.carries.values() for node in (c.initial, c.next))}
    needed: dict[Node, Mask] = {}
    for user in reversed(schedule.order):
        own = None if user in always else needed.get(user)
        for position, node in enumerate(user.args):
            if node not in loop_of or node in always:
                continue
            steps = own if loop_of.get(user) is loop_of[node] else None
            if position and is_operation(user, "where") and _picks_steps(user.args[0], node):
                taken = (evaluate(user.args[0]) != 0) == (position == 1)
                steps = taken if steps is None else steps & taken
            if steps is None:
                always.add(node)
            else:
                needed[node] = needed.get(node, steps) | steps
    return {node: steps for node, steps in needed.items() if node not in always and not steps.all()}


def _picks_steps(test: Node, branch: Node) -> bool:
    return test.constant and test.axes == branch.axes[:1]
