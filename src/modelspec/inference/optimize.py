"""Climbing a log density: BFGS to get near a maximum, and Newton's method to settle on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modelspec.graph.nodes import Array

_HOPELESS = 0.003


class Differentiable(Protocol):
    def value_and_gradient(self, position: Array) -> tuple[float, Array]: ...


@dataclass(frozen=True)
class Summit:
    """`covariance` approximates the inverse of minus the Hessian."""

    position: Array
    value: float
    covariance: Array
    converged: bool


def _line_search(
    density: Differentiable, x: Array, value: float, slope: float, direction: Array, step: float
) -> tuple[float, float, Array] | None:
    """A step that meets Wolfe's conditions, or failing that one that gains; with its value and gradient."""
    low, low_value, low_slope, high, best = 0.0, value, slope, math.inf, None
    for _ in range(40):
        new, gradient = density.value_and_gradient(x + step * direction)
        width = step - low
        if new < value + 1e-4 * step * slope or new <= low_value:
            high, shortfall = step, low_value + low_slope * width - new
            step = low + width * min(max(0.5 * low_slope * width / shortfall if shortfall > 0 else 0.5, 0.1), 0.5)
        else:
            best, new_slope = (step, new, gradient), float(gradient @ direction)
            if new_slope <= 0.9 * slope:
                return best
            low, low_value, low_slope = step, new, new_slope
            step = 4 * step if high == math.inf else (low + high) / 2
        if (high - low) * slope < 1e-13 * (1 + abs(value)):
            break
    return best


def bfgs(
    density: Differentiable, x: Array, covariance: Array | None = None, tolerance: float = 1e-4, best: float = -math.inf
) -> Summit:
    """Stops when the gain still expected has, for a few steps running, been below `tolerance`.

    It also gives up once that gain, or its recent progress, is a small part of what it would take to reach
    `best`. The first guess at the `covariance` should err on the large side, as a prior's does: BFGS soon
    corrects a guess that is too large, and only slowly one that is too small. For that reason too it is scaled
    up whenever a step finds less curvature than expected. A coordinate with no variance stays where it is.
    """
    value, gradient = density.value_and_gradient(x)
    first = np.eye(len(x)) if covariance is None else covariance
    inverse, calm, reach, fresh, earlier = first.copy(), 0, 1.0, True, value
    if value == -math.inf or not len(x):
        return Summit(x, value, inverse, value > -math.inf)
    with np.errstate(all="ignore"):
        for iteration in range(500 + 50 * len(x)):
            if iteration % 30 == 0:
                if iteration > 30 and best - value > 10 * (value - earlier):
                    break
                earlier = value
            direction = inverse @ gradient
            slope = float(gradient @ direction)
            calm = calm + 1 if 0 <= slope < 2 * max(tolerance, _HOPELESS * min(best - value, 300)) else 0
            if calm > 2 or not direction.any():
                return Summit(x, value, inverse, True)
            longest = float(np.abs(direction).max())  # no first trial goes much further than any step has yet gone
            usable = 0 < slope < math.inf
            found = _line_search(density, x, value, slope, direction, min(1, reach / longest)) if usable else None
            if found is None:
                if fresh:
                    return Summit(x, value, inverse, bool(calm))
                inverse, fresh = first.copy(), True
                continue
            step, value, new_gradient = found
            _learn(inverse, step * direction, gradient - new_gradient, fresh)
            x, gradient, reach, fresh = x + step * direction, new_gradient, max(reach, 2 * step * longest), False
    return Summit(x, value, inverse, False)


def _learn(inverse: Array, moved: Array, change: Array, fresh: bool) -> None:
    """The BFGS update, in place, from one step and the change that it made in minus the gradient."""
    pulled, bend = inverse @ change, float(moved @ change)
    expected = float(change @ pulled)
    if not (0 < bend < math.inf and 0 < expected < math.inf):
        return
    scale = max(bend / expected, 0.03) if fresh else min(max(bend / expected, 1), 10)
    half = np.outer(moved, (0.5 * (1 + scale * expected / bend) * moved - scale * pulled) / bend)
    inverse *= scale
    inverse += half
    inverse += half.T


def curvature(density: Differentiable, x: Array, scales: Array) -> Array:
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


def polish(density: Differentiable, summit: Summit) -> tuple[Summit, Array]:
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
