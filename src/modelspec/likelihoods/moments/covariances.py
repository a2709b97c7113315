"""Covariances of the form diag(variances) + L M L', and the products that the filter needs of them.

M is the covariance of some factors, on their axis and its twin, and the loadings L say how each cell follows those.
Where the factors are few, nothing as large as cells by cells is ever formed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from modelspec.compiler.kernels import LANES
from modelspec.graph.algebra import diagonal, identity, rename, routine, take, total, where
from modelspec.graph.nodes import BASIS, Axes, Axis, Node, constant, run

_ONE_CELL = (Axis(BASIS + 90, "<one>", 1),)


@dataclass(frozen=True)
class Factors:
    """Each population uses only its first `rank` factors."""

    axis: Axis
    rank: Node

    @classmethod
    def all_of(cls, axis: Axis) -> Factors:
        return cls(axis, constant(axis.size))

    @property
    def square(self) -> Axes:
        return self.axis, self.axis.twin

    def times(self, matrix: Node, vector: Node) -> Node:
        return total(matrix * rename(vector, {self.axis: self.axis.twin}), [self.axis.twin])

    def sandwich(self, outer: Node, middle: Node) -> Node:
        """outer' middle outer."""
        if self.axis.size == 1:
            return outer * outer * middle
        arguments = [(self.rank, _ONE_CELL), (outer, self.square), (middle, self.square)]
        return routine("sandwich", (self.axis,), arguments, self.square, 2 * self.axis.size**2)

    def condition(self, covariance: Node, precision: Node) -> tuple[Node, Node]:
        """(I + M A)^-1 M, which is the covariance M once a precision A is added; and log det (I + M A)."""
        axis = self.axis
        rows = Axis(axis.order, "<covariance and determinant>", axis.size + 1)
        arguments = [(self.rank, _ONE_CELL), (covariance, self.square), (precision, self.square)]
        both = routine("condition", (axis,), arguments, (rows, axis.twin), 3 * axis.size**2)
        return take(both, {rows: run(axis)}), take(both, {rows: axis.size, axis.twin: 0})


@dataclass(frozen=True)
class Loadings(ABC):
    """A matrix L, with a row for each of `cells` and a column for each of the `factors`."""

    cells: Axis
    factors: Factors

    @abstractmethod
    def times(self, vector: Node) -> Node:
        """L v."""

    @abstractmethod
    def transposed_times(self, vector: Node) -> Node:
        """L' v."""

    @abstractmethod
    def variances(self, covariance: Node) -> Node:
        """The diagonal of L M L'."""

    @abstractmethod
    def gram(self, weights: Node) -> Node:
        """L' diag(weights) L."""


@dataclass(frozen=True)
class Identity(Loadings):
    """Each cell is a factor."""

    def times(self, vector: Node) -> Node:
        return vector

    def transposed_times(self, vector: Node) -> Node:
        return vector

    def variances(self, covariance: Node) -> Node:
        return diagonal(covariance, self.cells)

    def gram(self, weights: Node) -> Node:
        return where(identity(self.cells), weights, 0)


@dataclass(frozen=True)
class MatrixLoadings(Loadings):
    """Loadings that are written out as a dense `matrix`."""

    matrix: Node

    @property
    def _is_thin_data(self) -> bool:
        return self.matrix.constant and self.factors.axis.size % LANES == 0 and self.cells.size >= 4

    @property
    def _core(self) -> Axes:
        return self.cells, self.factors.axis

    def times(self, vector: Node) -> Node:
        return total(self.matrix * vector, [self.factors.axis])

    def transposed_times(self, vector: Node) -> Node:
        return total(self.matrix * vector, [self.cells])

    def variances(self, covariance: Node) -> Node:
        axis = self.factors.axis
        if not self._is_thin_data:
            half = total(self.matrix * covariance, [axis])
            return total(half * rename(self.matrix, {axis: axis.twin}), [axis.twin])
        arguments = [(self.factors.rank, _ONE_CELL), (self.matrix, self._core), (covariance, self.factors.square)]
        return routine("row_forms", self._core, arguments, (self.cells,))

    def gram(self, weights: Node, right: MatrixLoadings | None = None) -> Node:
        """With another matrix R, it is L' diag(weights) R."""
        right, axis = right or self, self.factors.axis
        if not (self._is_thin_data and right._is_thin_data):
            return total(self.matrix * (weights * rename(right.matrix, {axis: axis.twin})), [self.cells])
        arguments = [(self.matrix, self._core), (weights, (self.cells,)), (right.matrix, self._core)]
        return routine("gram", self._core, [(self.factors.rank, _ONE_CELL), *arguments], self.factors.square)
