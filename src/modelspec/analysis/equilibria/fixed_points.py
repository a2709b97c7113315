"""Solving x = f(x), whether or not the solution attracts.

Newton's method steps by (I - J)^-1 (f(x) - x), where J is the Jacobian of f. For a small system that inverse is
kept, and corrected by Broyden's update for as long as it serves, so that a nearby problem needs no new Jacobian.
For a large one each step is found by GMRES, from differences of f.
"""

from __future__ import annotations

import numpy as np

from modelspec.analysis.maps.operators import Map
from modelspec.graph.nodes import Array

CONVERGED = 1e-11
_MOST_STEPS = 60


def inverse_of(system: Array) -> Array | None:
    """The inverse of a matrix, or None if it is not finite.

    A singular system, as when something is conserved, gets the inverse that moves least.
    """
    if not np.isfinite(system).all():
        return None
    try:
        inverse = np.asarray(np.linalg.inv(system), dtype=np.float64)
        if np.abs(inverse).max() < 1e11:
            return inverse
    except np.linalg.LinAlgError:
        pass
    return np.asarray(np.linalg.pinv(system, rcond=1e-13), dtype=np.float64)


def fixed_point(advance: Map, jacobian: Map | None, x: Array, inverse: Array | None = None) -> Array | None:
    """The solution of x = advance(x) that Newton's method reaches from `x`, or None.

    `x` should be scaled to about 1. `inverse` is a guess at (I - J)^-1. Without `jacobian`, none is formed.
    """
    gap = advance(x) - x
    for _ in range(_MOST_STEPS):
        if not np.isfinite(gap).all():
            return None
        if np.abs(gap).max() < CONVERGED * max(np.abs(x).max(), 1e-3):
            return x
        moved = None if inverse is None else _descend(advance, x, gap, inverse @ gap, tries=1, shrinkage=0.9)
        if moved is None:
            inverse = inverse_of(np.eye(len(x)) - jacobian(x)) if jacobian else None
            if jacobian and inverse is None:
                return None
            step = _krylov_step(advance, x, gap) if inverse is None else inverse @ gap
            moved = _descend(advance, x, gap, step, tries=10, shrinkage=1.0)
            if moved is None:
                return None
        if inverse is not None:
            step = moved[0] - x
            implied = inverse @ (gap - moved[1])
            inverse = inverse + np.outer(step - implied, step @ inverse) / (step @ implied)
        x, gap = moved
    return None


def _descend(
    advance: Map, x: Array, gap: Array, step: Array, tries: int, shrinkage: float
) -> tuple[Array, Array] | None:
    """A point along `step`, halved each try, whose gap is smaller by `shrinkage`; and that gap."""
    for halvings in range(tries):
        trial = x + step / 2**halvings
        left = advance(trial) - trial
        if np.linalg.norm(left) < shrinkage * np.linalg.norm(gap):
            return trial, left
    return None


def _krylov_step(advance: Map, x: Array, gap: Array) -> Array:
    """Newton's step by GMRES, with each product of the Jacobian found by a difference."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def pull(direction: Array) -> Array:
        nudge = 1e-7 / (np.abs(direction).max() or 1.0)
        return np.asarray(direction - (advance(x + nudge * direction) - (x + gap)) / nudge)

    system = LinearOperator((len(x), len(x)), pull, dtype=float)
    return np.asarray(gmres(system, gap, rtol=1e-4, restart=min(len(x), 150), maxiter=2)[0])


def shifted_solve(slopes: Array | Map, shift: float, right: Array) -> Array:
    """(shift I - A)^-1 `right`, where `slopes` is the matrix A or its product with a vector. NaN if it is singular."""
    size = len(right)
    if isinstance(slopes, np.ndarray):
        try:
            return np.asarray(np.linalg.solve(shift * np.eye(size) - slopes, right), dtype=np.float64)
        except np.linalg.LinAlgError:
            return np.full(size, np.nan)
    from scipy.sparse.linalg import LinearOperator, gmres

    system = LinearOperator((size, size), lambda direction: shift * direction - slopes(direction), dtype=float)
    return np.asarray(gmres(system, right, rtol=1e-5, restart=min(size, 150), maxiter=2)[0])
