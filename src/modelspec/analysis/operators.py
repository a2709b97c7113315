"""Linear maps that are only ever applied, and their leading eigenvalues.

A small map is written out and solved densely. A large one is never formed: Arnoldi's iteration needs
only its products with vectors, and converges even where power iteration would cycle for ever.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array, Integers

DENSE = 200
Map = Callable[[Array], Array]


@dataclass(eq=False)
class Operator:
    size: int
    apply: Map
    apply_transposed: Map

    @classmethod
    def of(cls, matrix: Array) -> Operator:
        operator = cls(len(matrix), matrix.__matmul__, matrix.T.__matmul__)
        operator.matrix = matrix
        return operator

    @cached_property
    def matrix(self) -> Array:
        return np.stack([self.apply(unit) for unit in np.eye(self.size)], axis=1)

    @property
    def small(self) -> bool:
        return self.size <= DENSE

    @property
    def T(self) -> Operator:
        return Operator.of(self.matrix.T) if self.small else Operator(self.size, self.apply_transposed, self.apply)

    def within(self, cells: Integers) -> Operator:
        """The block on `cells`."""

        def restricted(apply: Map) -> Map:
            def block(x: Array) -> Array:
                whole = np.zeros(self.size)
                whole[cells] = x
                return apply(whole)[cells]

            return block

        return (
            self
            if len(cells) == self.size
            else Operator(len(cells), restricted(self.apply), restricted(self.apply_transposed))
        )


@dataclass(frozen=True)
class Spectrum:
    """The two largest moduli of the eigenvalues, and a vector for the dominant one that is furthest right."""

    radius: float
    second: float
    vector: Array
    converged: bool = True


def _ranked(values: Array) -> Integers:
    """Largest first. Among equal moduli, as in a periodic life cycle, the positive root leads."""
    return np.argsort(-(np.abs(values) + 1e-7 * values.real), kind="stable")


def _spectrum(values: Array, vector: Array, converged: bool = True) -> Spectrum:
    vector = (vector / vector[np.argmax(np.abs(vector))]).real
    return Spectrum(float(abs(values[0])), float(abs(values[1])) if len(values) > 1 else 0.0, vector, converged)


def spectrum(
    operator: Operator, start: Array | None = None, second: bool = True, dense: bool | None = None
) -> Spectrum:
    if not (operator.small if dense is None else dense):
        return _arnoldi(operator, np.ones(operator.size) if start is None else start, 2 if second else 1)
    values, vectors = np.linalg.eig(_finite(operator.matrix))
    order = _ranked(values)
    return _spectrum(values[order], vectors[:, order[0]])


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ComputationError(
            "the kernel is not finite at these values. Check that every sd is above zero, and that no rate overflows."
        )
    return values


def _arnoldi(operator: Operator, start: Array, wanted: int) -> Spectrum:
    most = min(operator.size, 400)
    basis, hessenberg = np.empty((most + 1, operator.size)), np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    for j in range(most):
        product = _finite(operator.apply(basis[j]))
        length = np.linalg.norm(product)
        for _ in range(2):  # once is not enough in floating point
            overlap = basis[: j + 1] @ product
            hessenberg[: j + 1, j] += overlap
            product = product - overlap @ basis[: j + 1]
        hessenberg[j + 1, j] = rest = np.linalg.norm(product)
        exhausted = rest <= 1e-13 * length or j + 1 == operator.size
        if exhausted or j + 1 == most or j % (1 + j // 16) == 0:
            values, vectors = np.linalg.eig(hessenberg[: j + 1, : j + 1])
            order = _ranked(values)
            errors = rest * np.abs(vectors[-1, order[:wanted]]) / max(abs(values[order[0]]), 1e-300)
            done = exhausted or (j >= wanted and (errors < [1e-12, 1e-8][:wanted]).all())
            if done or j + 1 == most:
                return _spectrum(values[order], vectors[:, order[0]] @ basis[: j + 1], done or errors[0] < 1e-8)
        basis[j + 1] = product / rest
    raise AssertionError


def accumulate(operator: Operator, start: Array) -> Array:
    """(I - A)^-1 start, the sum of start, A start, A A start, ..., for an A whose spectral radius is below 1."""
    if operator.small:
        return np.asarray(np.linalg.solve(np.eye(operator.size) - operator.matrix, start))
    if (total := short_series(operator, start)) is not None:
        return total
    from scipy.sparse.linalg import LinearOperator, gmres

    system = LinearOperator((operator.size,) * 2, lambda x: x - operator.apply(x), dtype=float)
    total, failed = gmres(system, start, rtol=1e-11, restart=min(operator.size, 300), maxiter=10)
    if failed and np.linalg.norm(total - operator.apply(total) - start) > 1e-7 * np.linalg.norm(total):
        raise ComputationError("could not sum the life cycle: survival is too close to 1 for too long")
    return np.asarray(total)


def short_series(operator: Operator, start: Array, terms: int = 40) -> Array | None:
    """That sum, if it ends within a few terms, as it does when there is a greatest age."""
    total, term = start.copy(), start
    with np.errstate(all="ignore"):
        for _ in range(terms):
            term = operator.apply(term)
            total += term
            if np.abs(term).max() <= 1e-15 * np.abs(total).max() < np.inf:
                return total
    return None
