"""Linear maps that are only ever applied: their leading eigenvalues, and sums of their powers.

A small map is written out and solved densely. A large one is never formed: Arnoldi's iteration needs
only its products with vectors, and converges even where power iteration would cycle for ever.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array, Integers

SMALL = 200  # classes; up to here a map is written out
LARGE = 2_000  # up to here it is written out if iteration fails
_MOST_VECTORS = 400
_ROUNDING = 2e-15
Map = Callable[[Array], Array]


class Operator:
    """A square linear map, known by its product with a vector.

    If it is small, or `transposed` is not given, its transpose comes from writing out its matrix.
    """

    def __init__(self, size: int, apply: Map, transposed: Map | None = None) -> None:
        self.size = size
        self.apply = apply
        self._transposed = transposed

    @classmethod
    def of(cls, matrix: Array) -> Operator:
        """The map of a matrix that is already written out."""
        operator = cls(len(matrix), matrix.__matmul__)
        operator.matrix = matrix
        return operator

    def apply_transposed(self, vector: Array) -> Array:
        return self._transposed(vector) if self._transposed and not self.small else vector @ self.matrix

    @cached_property
    def matrix(self) -> Array:
        return np.stack([self.apply(unit) for unit in np.eye(self.size)], axis=1)

    @property
    def small(self) -> bool:
        return self.size <= SMALL

    @property
    def T(self) -> Operator:
        return Operator.of(self.matrix.T) if self.small else Operator(self.size, self.apply_transposed, self.apply)

    def within(self, cells: Integers) -> Operator:
        """The map restricted to `cells`: the block with those rows and columns."""
        if len(cells) == self.size:
            return self

        def restricted(apply: Map) -> Map:
            def block(x: Array) -> Array:
                whole = np.zeros(self.size)
                whole[cells] = x
                return apply(whole)[cells]

            return block

        return Operator(len(cells), restricted(self.apply), restricted(self.apply_transposed))


@dataclass(frozen=True)
class Spectrum:
    """The two largest moduli of the eigenvalues, and a vector for the dominant one that is furthest right."""

    radius: float
    second: float
    vector: Array
    converged: bool = True


def spectrum(
    operator: Operator, start: Array | None = None, second: bool = True, dense: bool | None = None
) -> Spectrum:
    """The leading eigenvalues of `operator`: the largest, and the `second` if it is wanted.

    Iteration finds only the eigenvalues that can be reached from `start`, which is by default everywhere.
    """
    if dense is None:
        dense = operator.small
    if not dense:
        found = _iterated(operator, np.ones(operator.size) if start is None else start, 2 if second else 1)
        if found.converged or operator.size > LARGE:
            return found
    values, vectors = _eigen(_finite(operator.matrix))
    return _spectrum(values, vectors[:, 0])


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, largest first. Among equal moduli, as in a periodic life cycle, the positive root
    leads.
    """
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-(np.abs(values) + 1e-7 * values.real), kind="stable")
    return values[order], vectors[:, order]


def _spectrum(values: Array, vector: Array, converged: bool = True) -> Spectrum:
    vector = (vector / vector[np.argmax(np.abs(vector))]).real
    return Spectrum(float(abs(values[0])), float(abs(values[1])) if len(values) > 1 else 0.0, vector, converged)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        advice = "Check that every sd is above zero, and that no rate overflows."
        raise ComputationError(f"the kernel is not finite at these values. {advice}")
    return values


def _arnoldi(operator: Operator, start: Array) -> Iterator[tuple[Array, Array, float]]:
    """Ever larger orthonormal bases (rows) of start, A start, ..., with A on each and the norm of what escapes it."""
    most = min(operator.size, _MOST_VECTORS)
    basis = np.empty((most + 1, operator.size))
    hessenberg = np.zeros((most + 1, most))
    basis[0] = start / np.linalg.norm(start)
    next_shown = 1
    for count in range(1, most + 1):
        product = _finite(operator.apply(basis[count - 1]))
        length = np.linalg.norm(product)
        rounding = _ROUNDING * np.abs(product)
        for _ in range(2):  # once is not enough in floating point
            overlap = basis[:count] @ product
            hessenberg[:count, count - 1] += overlap
            product = product - overlap @ basis[:count]
        product[np.abs(product) < rounding] = 0  # a class that has cancelled is then left out of the next product
        rest = float(np.linalg.norm(product))
        hessenberg[count, count - 1] = rest
        if rest <= 1e-13 * length or count == operator.size:
            yield basis[:count], hessenberg[:count, :count], 0.0
            return
        if count in (next_shown, most):
            next_shown += 1 + count // 6
            yield basis[:count], hessenberg[:count, :count], rest
        basis[count] = product / rest


def _iterated(operator: Operator, start: Array, wanted: int) -> Spectrum:
    """The spectrum by Arnoldi's iteration, which goes on until the first `wanted` eigenvalues have converged."""
    for basis, hessenberg, rest in _arnoldi(operator, start):
        values, vectors = _eigen(hessenberg)
        errors = rest * np.abs(vectors[-1, :wanted]) / max(abs(values[0]), 1e-300)
        if len(basis) > wanted and (errors < [1e-13, 1e-11][:wanted]).all():
            break
    return _spectrum(values, vectors[:, 0] @ basis, converged=bool((errors < 1e-8).all()))


def accumulate(operator: Operator, start: Array) -> Array:
    """(I - A)^-1 start, the sum of start, A start, A A start, ..., for an A whose spectral radius is below 1."""
    if not operator.small:
        total = np.zeros(operator.size)
        remainder = start
        for _ in range(1 if operator.size <= LARGE else 10):
            part, error = _summed(operator, remainder)
            total += part
            if error <= 1e-10 * np.linalg.norm(start):
                return total
            remainder = start - total + operator.apply(total)
        if operator.size > LARGE:
            raise ComputationError("could not sum the life cycle: survival is too close to 1 for too long")
    return np.asarray(np.linalg.solve(np.eye(operator.size) - operator.matrix, start))


def _summed(operator: Operator, start: Array) -> tuple[Array, float]:
    """(I - A)^-1 start within Arnoldi's basis (GMRES), and the norm of its residual."""
    if not (scale := float(np.linalg.norm(start))):
        return start, 0.0
    for basis, hessenberg, rest in _arnoldi(operator, start):
        count = len(basis)
        system = np.vstack([np.eye(count) - hessenberg, -rest * np.eye(count)[-1]])
        rotation, triangle = np.linalg.qr(system, mode="complete")
        if (error := abs(rotation[0, -1])) < 1e-13:
            break
    return scale * np.linalg.solve(triangle[:-1], rotation[0, :-1]) @ basis, scale * error


@dataclass(frozen=True)
class NilpotentMap:
    """A map A that leaves nothing after some steps, as survival does where there is a greatest age."""

    operator: Operator
    steps_left: Integers  # the most that each class can last

    @classmethod
    def of(cls, operator: Operator) -> NilpotentMap | None:
        """`operator` as such a map; or None, unless each step leaves fewer classes that can last so long."""
        steps_left = np.zeros(operator.size, dtype=np.int64)
        lasting = np.ones(operator.size, dtype=bool)
        while lasting.any():
            before = lasting
            lasting = operator.apply_transposed(lasting.astype(float)) != 0
            if lasting.sum() >= before.sum() or (lasting & ~before).any():
                return None
            steps_left += lasting
        return cls(operator, steps_left)

    def discounted(self, gains: Array, rate: float) -> Array:
        """(rate I - A')^-1 gains: what each class has yet to gain. It is found from the oldest class backwards."""
        worth = gains / rate
        for steps in range(self.steps_left.max()):
            worth += self.operator.apply_transposed(np.where(self.steps_left == steps, worth, 0)) / rate
        return worth
