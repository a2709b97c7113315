"""A compiled log density of one flat vector, with its gradient."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from modelspec.compiler.cache import address
from modelspec.compiler.program import Program
from modelspec.compiler.tape import EXECUTE, Tape
from modelspec.graph.nodes import Array, Integers, Loop, Node, Variable, cells


class Density:
    """The vector is `inputs` end to end. `extras` can be read after any evaluation. Undefined counts as -inf."""

    def __init__(
        self,
        node: Node,
        inputs: Sequence[Variable],
        loops: Sequence[Loop],
        extras: Sequence[Node] = (),
        gradient: bool = True,
        runs: int = 10_000,
    ) -> None:
        self.node, self.inputs = node, list(inputs)
        self.program = Program([node, *extras], inputs, loops, gradient, runs)
        self.cells, self.adjoints = self._spots(self.inputs), self._spots(self.inputs, adjoint=True)
        self.size, self.result = len(self.cells), self.program.start(node)
        self.forward = self.program.forward()
        self._runners: dict[bool, Callable[[], None]] = {}
        self._together: dict[tuple[Node, ...], list[Array]] = {}

    def _spots(self, nodes: Sequence[Node], adjoint: bool = False) -> Integers:
        spans = [self.program.start(each, adjoint) + np.arange(cells(each.axes)) for each in nodes]
        return np.concatenate([np.zeros(0, dtype=np.int64), *spans])

    @cached_property
    def both_ways(self) -> Tape:
        return Tape.join(self.forward, self.program.backward(self.node, self.inputs))

    def _run(self, position: Array, gradient: bool) -> float:
        if gradient not in self._runners:
            self._runners[gradient] = (self.both_ways if gradient else self.forward).bound(self.program.workspace)
        self.program.workspace[self.cells] = position
        self._runners[gradient]()
        value = float(self.program.workspace[self.result])
        return value if math.isfinite(value) else -math.inf

    def value(self, position: Array) -> float:
        return self._run(position, gradient=False)

    def value_and_gradient(self, position: Array) -> tuple[float, Array]:
        value, gradient = self._run(position, gradient=True), self.program.workspace[self.adjoints]
        return (value if np.isfinite(gradient).all() else -math.inf), gradient

    @property
    def plan(self) -> Integers:
        """With `memory`, all that a kernel needs to evaluate it; `kernel_layout` names these."""
        return np.array([self.size, address(EXECUTE), len(self.both_ways.words), self.result], dtype=np.int64)

    @property
    def memory(self) -> tuple[Array | Integers, ...]:
        return self.program.workspace, self.both_ways.words, self.cells, self.adjoints

    def read(self, node: Node) -> Array:
        return self.program.value(node)

    def read_together(self, nodes: Sequence[Node], out: Array | None = None) -> Array:
        """Their cells, end to end."""
        if (key := tuple(nodes)) not in self._together:
            self._together[key] = [np.zeros(0), *(self.read(node).reshape(-1) for node in nodes)]
        return np.concatenate(self._together[key], out=out)

    def copy(self) -> Self:
        """The same density, for another thread."""
        twin = copy.copy(self)
        twin.both_ways, twin.program = self.both_ways, self.program.copy()
        twin._runners, twin._together = {}, {}
        return twin
