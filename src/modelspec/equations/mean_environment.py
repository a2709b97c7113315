"""Mean inputs: every time-varying parameter and datum held at its mean over time.

`t`, `year`, `month` and whatever else is read off the clock stay at their first values. Spin-up runs in
this environment, and so does `analyze --at mean-inputs`.
"""

from __future__ import annotations

from collections.abc import Callable

from modelspec.data.clock import Clock
from modelspec.data.dimensions import AXIS_VALUES
from modelspec.graph.algebra import Rewrite, is_operation, take
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import (
    Apply,
    Bindings,
    Constant,
    Named,
    Node,
    Sum,
    Take,
    constant,
    dependents,
    in_order,
)
from modelspec.model.cells import CELL_MASK
from modelspec.model.parts import PARAMETER


class MeanEnvironment:
    """Rewrites graphs so that they no longer vary in time. `states` says what stands for each state.

    `hold` gives what stands for a time-varying leaf; by default, its mean.
    """

    def __init__(self, clock: Clock, states: Bindings, hold: Callable[[Node], Node] | None = None) -> None:
        self.clock = clock
        self.states = states
        self.hold = hold or self.mean
        self._rewrite = Rewrite(states, self._rule)

    def __call__(self, root: Node) -> Node:
        done = self._rewrite.done
        moving = dependents([root], self.states)

        def is_leaf(node: Node) -> bool:
            return node in done or (node not in moving and not self._is_formula(node))

        for node in in_order([root], is_leaf):
            if node not in done and is_leaf(node):
                done[node] = self.hold(node) if self.clock.varies(node) else node
        return self._rewrite(root)

    def _is_formula(self, node: Node) -> bool:
        """Whether `node` varies in time only through its arguments."""
        if not self.clock.varies(node):
            return False
        if isinstance(node, Sum):
            return self.clock.axes.isdisjoint(node.over)
        if isinstance(node, Named):
            return node.role != PARAMETER
        if isinstance(node, Take):
            return self.clock.varies(node.args[0]) or not node.args[0].axes
        along_time = not isinstance(node, Apply) and any(
            isinstance(arg, Take) and self._takes_time(arg) for arg in node.args
        )
        return bool(node.args) and not along_time

    def _takes_time(self, node: Take) -> bool:
        return any(axis in self.clock.axes and not self.clock.varies(positions) for axis, positions in node.index)

    def mean(self, leaf: Node) -> Node:
        if isinstance(leaf, Constant) and leaf.name == AXIS_VALUES:
            return self.clock.at_step(leaf, 0)
        return self.clock.reduce(self.clock.stepwise(leaf), [self.clock.axis], mean=True)

    def _rule(self, node: Node, args: list[Node]) -> Node | None:
        if is_operation(node, "where") and self._picks_periods(node.args[0]):
            # A formula for some months, seasons or years counts by its share of the steps. The rest is 0 in those.
            share, formula, rest = args
            return share * formula + rest
        if isinstance(node, Take):
            index = {axis: positions for axis, positions in node.index if axis not in self.clock.axes}
            return take(args[0], {axis: self._at_first_step(positions) for axis, positions in index.items()})
        return None

    def _picks_periods(self, test: Node) -> bool:
        """Whether `test` marks the cells of one formula, in an array that is written by month, season or year."""
        mask = test.args[0] if isinstance(test, Take) else test
        return isinstance(mask, Constant) and mask.name == CELL_MASK and self.clock.varies(mask)

    def _at_first_step(self, positions: Constant) -> Constant:
        first = self.clock.at_step(positions, 0)
        return first if isinstance(first, Constant) else constant(evaluate(first), first.axes)
