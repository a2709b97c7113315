"""Compiled log densities of one flat vector, with their gradients: what optimisers and samplers work on."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from modelspec.compiler.cache import address
from modelspec.compiler.program import Program
from modelspec.compiler.tape import EXECUTE, Tape
from modelspec.equations.observed_density import Terms, summed
from modelspec.graph.algebra import ONE, ZERO
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Integers, Loop, Node, Variable


class Density(Protocol):
    """A log density of a vector of `size` numbers. Where it is undefined, it is -inf."""

    size: int

    def value(self, position: Array) -> float: ...

    def value_and_gradient(self, position: Array) -> tuple[float, Array]: ...

    def copy(self) -> Self:
        """The same density, for another thread."""

    def restart(self) -> None:
        """Forgets earlier evaluations. One with an inner solve starts from them, which changes its last digits."""

    @property
    def work(self) -> int:
        """Roughly how many operations on one cell an evaluation takes."""

    @property
    def plan(self) -> Integers:
        """With `memory`, all that a native kernel needs to evaluate it. `inference.kernel_layout` names these."""

    @property
    def memory(self) -> tuple[Array | Integers, ...]:
        """The workspace, the tape, and where the position and the gradient lie in that workspace."""


class LikelihoodDensity(ABC):
    """A log-likelihood plus a log prior, as a `Density` that is one tape of native calls.

    The vector is `inputs` end to end. A subclass gives the tapes, and says where they leave the `result`.
    """

    result: int
    forward: Tape

    def __init__(self, program: Program, inputs: Sequence[Variable]) -> None:
        self.program = program
        self.inputs = list(inputs)
        self.cells = program.positions(self.inputs)
        self.adjoints = program.positions(self.inputs, adjoint=True)
        self.size = len(self.cells)
        self._runners: dict[bool, Callable[[], None]] = {}

    @cached_property
    def both_ways(self) -> Tape:
        return self._tape_with_gradient()

    @abstractmethod
    def _tape_with_gradient(self) -> Tape: ...

    @property
    @abstractmethod
    def loglik(self) -> float:
        """The log-likelihood at the last position."""

    @abstractmethod
    def terms(self, out: Array | None = None) -> Array:
        """The terms that add up to the log-likelihood at the last position."""

    @property
    def work(self) -> int:
        return self.program.work

    @property
    def bytes(self) -> int:
        return self.program.workspace.nbytes + self.forward.words.nbytes

    @property
    def term_weights(self) -> Array | None:
        """How many equal observations each of `terms` adds up; None if each is one."""
        return None

    @property
    def evaluations_in_terms(self) -> int:
        """How many more evaluations `terms` costs."""
        return 0

    def restart(self) -> None:
        return None

    def probe(self, position: Array) -> float:
        """A number that is always the same at one position, and changes with just what the likelihood depends on."""
        self.value(position)
        return self.loglik

    def _run(self, position: Array, gradient: bool) -> float:
        if gradient not in self._runners:
            tape = self.both_ways if gradient else self.forward
            self._runners[gradient] = tape.bound(self.program.workspace)
        self.program.workspace[self.cells] = position
        self._runners[gradient]()
        value = float(self.program.workspace[self.result])
        return value if math.isfinite(value) else -math.inf

    def value(self, position: Array) -> float:
        return self._run(position, gradient=False)

    def value_and_gradient(self, position: Array) -> tuple[float, Array]:
        value = self._run(position, gradient=True)
        gradient = self.program.workspace[self.adjoints]
        return (value if np.isfinite(gradient).all() else -math.inf), gradient

    @property
    def plan(self) -> Integers:
        return np.array([self.size, address(EXECUTE), len(self.both_ways.words), self.result], dtype=np.int64)

    @property
    def memory(self) -> tuple[Array | Integers, ...]:
        return self.program.workspace, self.both_ways.words, self.cells, self.adjoints

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.both_ways = self.both_ways
        twin.program = self.program.copy()
        twin._runners = {}
        return twin


@dataclass(frozen=True)
class LikelihoodGraph:
    """A log-likelihood as a graph: its `total`, the `terms` that add up to that, and the loops that they need."""

    total: Node
    terms: Sequence[Terms] = ()
    loops: Sequence[Loop] = ()

    @classmethod
    def of(cls, terms: Sequence[Terms], loops: Sequence[Loop] = ()) -> LikelihoodGraph:
        return cls(summed(terms), terms, loops)


class GraphDensity(LikelihoodDensity):
    """The density of a likelihood's graph. `extras` can be `read` after any evaluation.

    `runs` is roughly how often it will be run, and so says how much compiling is worthwhile.
    """

    def __init__(
        self,
        graph: LikelihoodGraph,
        inputs: Sequence[Variable],
        log_prior: Node = ZERO,
        extras: Sequence[Node] = (),
        gradient: bool = True,
        runs: int = 10_000,
    ) -> None:
        self._graph = graph
        self._node = graph.total + log_prior
        outputs = [self._node, graph.total, *(each.node for each in graph.terms), *extras]
        super().__init__(Program(outputs, inputs, graph.loops, gradient, runs), inputs)
        self.result = self.program.start(self._node)
        self.forward = self.program.forward()

    def _tape_with_gradient(self) -> Tape:
        return Tape.join(self.forward, self.program.backward(self._node, self.inputs))

    def read(self, node: Node) -> Array:
        return self.program.value(node)

    @property
    def loglik(self) -> float:
        return float(self.read(self._graph.total))

    def terms(self, out: Array | None = None) -> Array:
        return np.take(self.program.workspace, self._term_positions, out=out, mode="clip")

    @property
    def term_weights(self) -> Array | None:
        terms = self._graph.terms
        if all(each.weights is ONE for each in terms):
            return None
        return np.concatenate([evaluate_on(each.weights, each.node.axes).ravel() for each in terms])

    @cached_property
    def _term_positions(self) -> Integers:
        return self.program.positions(each.node for each in self._graph.terms)


def end_to_end(values: Mapping[Variable, Array]) -> Array:
    """The vector that holds `values`, in their order."""
    return np.concatenate([[], *(each.ravel() for each in values.values())])
