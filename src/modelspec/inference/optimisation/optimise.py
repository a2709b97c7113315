"""Maximising a log density: BFGS to get near a maximum, and Newton's method to refine it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from modelspec.compiler.kernels import Handwritten
from modelspec.compiler.tape import function
from modelspec.graph.nodes import Array
from modelspec.inference import kernel_layout as at
from modelspec.inference.optimisation.curvature import (
    NO_INFORMATION,
    Directions,
    directions_at,
    information_at,
    is_parabola,
)
from modelspec.likelihoods.density import Density

_BFGS_STEPS = Handwritten(
    "modelspec.inference.optimisation.bfgs_kernel", "optimise", "il" + "p" * 6 + "plll", direct=True
)
_NEWTON_ROUNDS = 12
_STEPS_BETWEEN_CHECKS = 30  # of BFGS


@dataclass(frozen=True)
class Optimum:
    """Where an optimiser ended, and the log density there.

    `covariance` approximates the inverse of minus the Hessian.
    """

    position: Array
    value: float
    covariance: Array
    converged: bool


def bfgs(
    density: Density, x: Array, covariance: Array | None = None, tolerance: float = 1e-4, best: float = -math.inf
) -> Optimum:
    """Maximises a log density from x, by BFGS.

    It stops when the gain still expected has, for a few steps running, been below `tolerance`.

    It also gives up once that gain, or its recent progress, is a small part of what it would take to reach `best`. The
    first guess at the `covariance` should err on the large side, as a prior's does: BFGS soon corrects a guess that is
    too large, and only slowly one that is too small. For that reason too it is scaled up whenever a step finds less
    curvature than expected. A coordinate with no variance stays where it is.
    """
    value, gradient = density.value_and_gradient(x)
    first = np.eye(len(x)) if covariance is None else np.ascontiguousarray(covariance)
    if value == -math.inf or not len(x):
        return Optimum(x, value, first, value > -math.inf)
    x = np.array(x, dtype=np.float64)
    inverse = first.copy()
    state = np.zeros(at.OUTCOME + 1)
    state[[at.VALUE, at.TOLERANCE, at.BEST, at.REACH, at.FRESH]] = value, tolerance, best, 1, True
    arrays = (density.plan, state, x, gradient, inverse, first, np.empty(3 * len(x)), *density.memory)
    addresses = [array.ctypes.data for array in arrays]
    for done in range(0, 500 + 50 * len(x), _STEPS_BETWEEN_CHECKS):
        function(_BFGS_STEPS)(_STEPS_BETWEEN_CHECKS, *addresses)
        earlier = value
        value = float(state[at.VALUE])
        is_hopeless = done > 0 and best - value > 10 * (value - earlier)
        if state[at.OUTCOME] != at.RUNNING or is_hopeless:
            break
    return Optimum(x, value, inverse, bool(state[at.OUTCOME] == at.CONVERGED))


def polish(density: Density, optimum: Optimum) -> tuple[Optimum, Array]:
    """The maximum to full precision, and minus the Hessian there. A saddle is left along its rising direction."""
    information = np.zeros((0, 0))
    for _ in range(_NEWTON_ROUNDS if len(optimum.position) else 0):
        x = optimum.position
        information = information_at(density, x, np.sqrt(np.abs(np.diag(optimum.covariance))) + 1e-12)
        directions = directions_at(density, x, information, np.abs(np.diag(information)) > NO_INFORMATION)
        root = _search_basis(density, x, information, directions)
        value, gradient = density.value_and_gradient(x)
        expected_gain = np.sum((gradient @ root) ** 2)
        trials = [x]
        if directions.least < -1e-5:
            away = directions.rising * _damping(density, x, directions.scales) / math.sqrt(-directions.least)
            trials += [x + sign * size * away for size in (1, 0.1) for sign in (1, -1)]
        if expected_gain >= 1e-7:
            trials.append(x + root @ (gradient @ root))
        x = max(trials, key=lambda trial: density.value_and_gradient(trial)[0])
        if x is optimum.position and expected_gain < 1e-7:
            return Optimum(x, value, root @ root.T, True), information
        optimum = bfgs(density, x, root @ root.T, tolerance=1e-11)
        if optimum.value - value < 1e-7:
            return Optimum(optimum.position, optimum.value, root @ root.T, bool(expected_gain < 1e-2)), information
    return Optimum(optimum.position, optimum.value, optimum.covariance, not len(optimum.position)), information


def _search_basis(density: Density, x: Array, information: Array, directions: Directions) -> Array:
    """Steps of about one standard error, with long but finite ones where the density is flat or curves upwards."""
    curvatures = np.abs(np.sum(directions.flat * (information @ directions.flat), axis=0))
    basis = np.column_stack([directions.root, directions.flat / np.sqrt(np.maximum(curvatures, 1e-8))])
    return np.asarray(_damping(density, x, directions.scales)[:, None] * basis)


def _damping(density: Density, x: Array, scales: Array) -> Array:
    """For each coordinate, a factor that shortens its steps if it is on a plateau, and is otherwise 1.

    A vast standard error that is only due to units is no plateau.
    """
    damping = np.minimum(1e4 * (1 + np.abs(x)) / scales, 1)
    for i in np.flatnonzero(damping < 1):
        if is_parabola(density, x, scales * (np.arange(len(x)) == i)):
            damping[i] = 1
    return np.asarray(damping)
