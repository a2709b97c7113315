"""What some equations hold, found in one walk over them.

The variants of a grid share their transitions, priors and observations. Each of those keeps its `Contents`, so that
only the few nodes that join them are walked again.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from modelspec.graph.nodes import STEPS, Axes, Constant, Named, Node, Sum, Take, Variable, in_order, variables_in


@dataclass
class Contents:
    """The variables, names and shapes that some equations hold, and whether any of their data are missing."""

    variables: set[Variable] = field(default_factory=set)
    names: set[str] = field(default_factory=set)  # of parameters, rates and transitions
    shapes: set[Axes] = field(default_factory=set)
    across_steps: set[Variable] = field(default_factory=set)  # those that are read at another step
    has_gaps: bool = False

    @classmethod
    def of(cls, roots: Iterable[Node], known: Mapping[Node, Contents] | None = None) -> Contents:
        """The contents of the graphs below `roots`.

        `known` gives the contents of some nodes, which are then not opened.
        """
        found = cls()
        known = known or {}
        for node in in_order(roots, known.__contains__):
            if node in known:
                found.include(known[node])
            else:
                found._add(node)
        return found

    def include(self, other: Contents) -> None:
        self.variables |= other.variables
        self.names |= other.names
        self.shapes |= other.shapes
        self.across_steps |= other.across_steps
        self.has_gaps |= other.has_gaps

    def _add(self, node: Node) -> None:
        self.shapes.add(node.axes)
        if isinstance(node, Variable):
            self.variables.add(node)
        elif isinstance(node, Named):
            self.names.add(node.name)
        elif isinstance(node, Constant):
            self.has_gaps |= bool(np.isnan(node.values).any())
        elif _mixes_steps(node):
            self.across_steps.update(variables_in(node))


def _mixes_steps(node: Node) -> bool:
    """Whether a cell of `node` can hold values of other steps."""
    if isinstance(node, Take):
        return any(axis.order == STEPS for axis, _ in node.index)
    return isinstance(node, Sum) and any(axis.order == STEPS for axis in node.over)
