"""Climbing a log density: BFGS to get near a maximum, and Newton's method to settle on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from modelspec.compiler.kernels import Handwritten
from modelspec.compiler.tape import function
from modelspec.graph.nodes import Array
from modelspec.inference import kernel_layout as at
from modelspec.inference.density import Density

_CLIMB = Handwritten("modelspec.inference.bfgs_kernel", "climb", "il" + "p" * 6 + "plll", direct=True)
_STRETCH = 30  # steps between looks at a climb's progress


@dataclass(frozen=True)
class Summit:
    """`covariance` approximates the inverse of minus the Hessian."""

    position: Array
    value: float
    covariance: Array
    converged: bool


def bfgs(
    density: Density, x: Array, covariance: Array | None = None, tolerance: float = 1e-4, best: float = -math.inf
) -> Summit:
    """Stops when the gain still expected has, for a few steps running, been below `tolerance`.

    It also gives up once that gain, or its recent progress, is a small part of what it would take to reach
    `best`. The first guess at the `covariance` should err on the large side, as a prior's does: BFGS soon
    corrects a guess that is too large, and only slowly one that is too small. For that reason too it is scaled
    up whenever a step finds less curvature than expected. A coordinate with no variance stays where it is.
    """
    value, gradient = density.value_and_gradient(x)
    first = np.eye(len(x)) if covariance is None else np.ascontiguousarray(covariance)
    if value == -math.inf or not len(x):
        return Summit(x, value, first, value > -math.inf)
    x, inverse, state = np.array(x, dtype=np.float64), first.copy(), np.zeros(at.OUTCOME + 1)
    state[[at.VALUE, at.TOLERANCE, at.BEST, at.REACH, at.FRESH]] = value, tolerance, best, 1, True
    arrays = (density.plan, state, x, gradient, inverse, first, np.empty(3 * len(x)), *density.memory)
    addresses = [array.ctypes.data for array in arrays]
    for done in range(0, 500 + 50 * len(x), _STRETCH):
        function(_CLIMB)(_STRETCH, *addresses)
        earlier, value = value, float(state[at.VALUE])
        if state[at.OUTCOME] != at.CLIMBING or (done and best - value > 10 * (value - earlier)):
            break
    return Summit(x, value, inverse, bool(state[at.OUTCOME] == at.SUMMIT))


def curvature(density: Density, x: Array, scales: Array) -> Array:
    """Minus the Hessian, by central differences of the gradient, each step suited to its own curvature."""
    rows = np.zeros((len(x), len(x)))
    for i in range(len(x)):
        step = np.zeros(len(x))
        step[i] = 1e-3 * min(scales[i], 1 + abs(x[i]))
        for _ in range(6):
            ahead, above = density.value_and_gradient(x + step)
            behind, below = density.value_and_gradient(x - step)
            if min(ahead, behind) == -math.inf:
                step /= 30
                continue
            rows[i] = (below - above) / (2 * step[i])
            if (reach := step[i] * math.sqrt(abs(rows[i, i]))) < 1e-2:
                break
            step *= max(1e-3 / reach, 1e-4)
    return (rows + rows.T) / 2


def correlation_form(information: Array) -> tuple[Array, Array, Array]:
    """Scales that give `information` a unit diagonal, and then its eigenvalues and eigenvectors."""
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-100))
    values, vectors = np.linalg.eigh(np.clip(information * np.outer(scales, scales), -1e6, 1e6))
    return scales, values, vectors


def polish(density: Density, summit: Summit) -> tuple[Summit, Array]:
    """The maximum to full precision, and minus the Hessian there. A saddle is left along its rising direction."""
    information = np.zeros((0, 0))
    for _ in range(8 if len(summit.position) else 0):
        x = summit.position
        information = curvature(density, x, np.sqrt(np.abs(np.diag(summit.covariance))) + 1e-12)
        scales, values, vectors = correlation_form(information)
        root = np.minimum(scales, 1e4 * (1 + np.abs(x)))[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
        value, gradient = density.value_and_gradient(x)
        if values[0] < -1e-5:
            away = (x + sign * size * root[:, 0] for size in (1, 0.1) for sign in (1, -1))
            x = max([x, *away], key=lambda trial: density.value_and_gradient(trial)[0])
        if x is summit.position and np.sum((gradient @ root) ** 2) < 1e-7:
            return Summit(x, value, root @ root.T, True), information
        summit = bfgs(density, x, root @ root.T, tolerance=1e-11)
        if summit.value - value < 1e-7:
            return Summit(
                summit.position, summit.value, root @ root.T, np.sum((gradient @ root) ** 2) < 1e-2
            ), information
    return Summit(summit.position, summit.value, summit.covariance, not len(summit.position)), information
