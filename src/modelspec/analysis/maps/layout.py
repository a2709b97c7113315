"""All of a model's states as one flat vector of classes."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from modelspec.compiler.program import Program
from modelspec.data.dimensions import Dimension
from modelspec.graph.algebra import add_up, total
from modelspec.graph.nodes import Array, Axis, Integers, Mask, Node, Variable, cells, shape, variable
from modelspec.model.parts import Model


class Layout:
    """Where each state lies in the flat vector: `slices` gives its classes, and `visible` marks those not hidden."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = model.states
        ends = np.cumsum([0, *(cells(state.axes) for state in self.states)])
        self.size = int(ends[-1])
        self.slices = {state.name: slice(a, b) for state, a, b in zip(self.states, ends, ends[1:])}
        self.visible = np.repeat([not state.hidden for state in self.states], np.diff(ends))

    def variables(self, role: str, lead: Sequence[Axis] = ()) -> list[Variable]:
        """A new variable in the shape of each state, named after its `role`, with the axes `lead` in front."""
        return [variable(f"<{role} {state.name}>", [*lead, *state.axes]) for state in self.states]

    def split(self, vector: Array) -> dict[str, Array]:
        """A flat vector as an array for each state."""
        return {state.name: vector[self.slices[state.name]].reshape(shape(state.axes)) for state in self.states}

    def join(self, parts: Mapping[str, Array]) -> Array:
        """An array for each state as a flat vector."""
        return np.concatenate([np.broadcast_to(parts[state.name], shape(state.axes)).ravel() for state in self.states])

    def workspace_positions(self, program: Program, nodes: Sequence[Node], adjoint: bool = False) -> Integers:
        """Where in a program's workspace the vector lies, given a node for each state."""
        return np.concatenate(
            [program.start(node, adjoint) + np.arange(cells(state.axes)) for state, node in zip(self.states, nodes)]
        )

    def inner(self, weights: Sequence[Node], nodes: Sequence[Node]) -> Node:
        """The inner product of two vectors that are each given as a node for each state."""
        return add_up(total(weight * node, state.axes) for state, weight, node in zip(self.states, weights, nodes))

    def positions_on(self, axis: Axis) -> Integers:
        """Each class's position on `axis`, or -1 if its state lacks it."""
        parts = {
            s.name: np.indices(shape(s.axes))[s.axes.index(axis)] if axis in s.axes else np.array(-1)
            for s in self.states
        }
        return self.join(parts).astype(np.int64)

    @cached_property
    def continuous(self) -> set[Dimension]:
        """The states' axes that are meshes of bins."""
        dimensions = (self.model.dimension(axis) for state in self.states for axis in state.axes)
        return {dimension for dimension in dimensions if dimension.edges is not None}

    @cached_property
    def counted(self) -> Integers:
        """The classes that are numbers of individuals."""
        names = self.model.counts or [state.name for state in self.model.visible_states]
        return np.concatenate([np.arange(self.size)[self.slices[name]] for name in names])

    @property
    def is_counted(self) -> Mask:
        """The same classes, as a mask."""
        return np.isin(np.arange(self.size), self.counted)

    @cached_property
    def labels(self) -> list[str]:
        """A name for each class: `adult`, `3,41.5` or, where there are several states, `plants[41.5]`."""
        labels: list[str] = []
        for state in self.states:
            own = map(",".join, itertools.product(*map(self._labels, state.axes)))
            if not state.axes:
                labels.append(state.name)
            elif len(self.model.visible_states) == 1 and not state.hidden:
                labels += own
            else:
                labels += (f"{state.name}[{label}]" for label in own)
        return labels

    def _labels(self, axis: Axis) -> list[str]:
        known = self.model.dimensions.get(axis.name)
        return known.labels if known else [str(i + 1) for i in range(axis.size)]
