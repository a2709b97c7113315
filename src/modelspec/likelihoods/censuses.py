"""Which census sees which step's states, as every filter needs to know."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modelspec.graph.algebra import Rewrite, take, total
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import (
    Axis,
    Constant,
    Index,
    Mask,
    Node,
    Sum,
    Take,
    constant,
    dependents,
    depends_on,
    in_order,
)
from modelspec.model.parts import Model, Observation


@dataclass(frozen=True)
class Census:
    """The census that sees the states that a filter has just made. Without `positions`, it is the same step's."""

    time: Axis
    positions: Constant | None = None

    @classmethod
    def first(cls, model: Model) -> Census:
        return cls(model.clock.axis, constant(0))

    @classmethod
    def after_each_step(cls, model: Model) -> Census:
        """Under `census: start` it is the next step's. The last step has none, and is given its own."""
        time = model.clock.axis
        if model.clock.census == "end":
            return cls(time)
        return cls(time, constant(np.minimum(np.arange(time.size) + 1, time.size - 1), [time]))

    def __call__(self, root: Node, kept: Iterable[Node] = ()) -> Node:
        """`root`, with all but the nodes in `kept` as they are at this census."""
        if self.positions is None:
            return root
        here = {self.time: self.positions}
        moving = dependents([root], kept)
        fixed = [node for node in in_order([root], lambda node: node not in moving) if node not in moving]

        def moved(index: Index) -> dict[Axis, Constant]:
            taken = {axis: take(positions, here) for axis, positions in index}
            return {axis: p if isinstance(p, Constant) else constant(evaluate(p), p.axes) for axis, p in taken.items()}

        def with_positions_moved(node: Node, args: list[Node]) -> Node | None:
            if isinstance(node, Take):
                return take(args[0], moved(node.index))
            return total(args[0], node.over, moved(node.into)) if isinstance(node, Sum) else None

        return Rewrite({node: take(node, here) for node in fixed}, with_positions_moved)(root)


def sees_states(model: Model, observation: Observation) -> bool:
    return any(depends_on(node, model.variables) for node in observation.distribution.nodes)


def observed_censuses(model: Model, observations: Iterable[Observation]) -> Mask:
    """The censuses at which any of `observations`, which all see states, has a value."""
    seen = np.zeros(model.clock.steps, dtype=bool)
    for observation in observations:
        seen |= observation.counted.reshape(len(seen), -1).any(axis=1)
    return seen
