"""The curvature of a log density, and the directions in which it has none.

Differences of the gradient along each coordinate give the Hessian to about seven digits. A sound model can need more: a
quadratic in the calendar year has a direction 1e-12 as curved as the others. So each weak direction is measured again,
with a step that suits it, and counts as flat only if the density is no parabola along it. Nothing here depends on
units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.likelihoods.density import Density

# Eigenvalues of the information, scaled to a unit diagonal.
_WEAK = 1e-5  # below this, a direction is measured again
_RESOLVED = 2e-7  # below this, the first measurement may be nothing but its own error
_ROUNDING = 1e-24  # below this, so may any other
# Steps, in standard errors.
_SHORTEST_STEP, _USUAL_STEP, _LONGEST_STEP = 1e-7, 1e-3, 1e-2
_PARABOLA_STEP = 0.1
NO_INFORMATION = 1e-100
_VAST_ERROR = 0.01  # a coordinate whose size is less than this share of its standard error may be on a plateau


@dataclass(frozen=True)
class Directions:
    """A basis for the coordinates that are free. Each matrix has a row for every coordinate.

    The columns of `root` are conjugate, and one standard error long. Those of `flat` have no curvature, and are of unit
    length when divided by `scales`, each coordinate's standard error given the rest. `least` is the least eigenvalue of
    the scaled information, and `rising` its direction.
    """

    root: Array
    flat: Array
    scales: Array
    least: float
    rising: Array

    @property
    def tangled(self) -> Mask:
        """The coordinates that change along a flat direction."""
        return np.asarray(((self.flat / self.scales[:, None]) ** 2).sum(axis=1) > 1e-4)


def information_at(density: Density, x: Array, scales: Array) -> Array:
    """Minus the Hessian. `scales` are guesses at the standard errors."""
    steps = _USUAL_STEP * np.minimum(scales, 1 + np.abs(x))
    rows = np.array([_information_times(density, x, unit, step) for unit, step in zip(np.eye(len(x)), steps)])
    return np.asarray((rows + rows.T) / 2)


def _information_times(density: Density, x: Array, direction: Array, step: float) -> Array:
    """Minus the Hessian times `direction`, by central differences of the gradient, with a step suited to the result."""
    product = np.zeros(len(x))
    lengthened = False
    shortened = False
    for _ in range(10):
        ahead, above = density.value_and_gradient(x + step * direction)
        behind, below = density.value_and_gradient(x - step * direction)
        if min(ahead, behind) == -math.inf:
            if lengthened:
                break
            step /= 30
            shortened = True
            continue
        measured = (below - above) / (2 * step)
        step_in_errors = step * math.sqrt(abs(measured @ direction))
        if lengthened and step_in_errors > _USUAL_STEP:
            break  # it has left a plateau, and no longer measures the curvature here
        product = measured
        if step_in_errors >= _LONGEST_STEP:
            step *= max(_USUAL_STEP / step_in_errors, 1e-4)
            shortened = True
        elif step_in_errors < _SHORTEST_STEP and not shortened:
            step *= 100
            lengthened = True
        else:
            break
    return product


def is_parabola(density: Density, x: Array, standard_error: Array) -> bool:
    """Whether the density falls along this vector as it would if that were one standard error long."""
    step = _PARABOLA_STEP * standard_error
    fall = 2 * density.value(x) - density.value(x + step) - density.value(x - step)
    return 0.7 < fall / _PARABOLA_STEP**2 < 1.4


def on_a_plateau(density: Density, x: Array, information: Array) -> Mask:
    """The coordinates along which the density is level, or curves only as the tail of a distant fall."""
    own = np.abs(np.diag(information))
    found = own <= NO_INFORMATION
    for i in np.flatnonzero(~found & (np.sqrt(own) * (1 + np.abs(x)) < _VAST_ERROR)):
        found[i] = not is_parabola(density, x, (np.arange(len(x)) == i) / math.sqrt(own[i]))
    return np.asarray(found)


def directions_at(density: Density, x: Array, information: Array, free: Mask) -> Directions:
    """The curved and the flat directions among the `free` coordinates, the others being held."""
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), NO_INFORMATION))
    scaled = np.clip(information * np.outer(scales, scales), -1e6, 1e6)
    values, vectors = np.linalg.eigh(scaled[np.ix_(free, free)])
    basis = np.zeros((len(x), len(values)))
    basis[free] = scales[free, None] * vectors
    strong = values >= _WEAK
    root = basis[:, strong] / np.sqrt(values[strong])
    flat = basis[:, values <= -_WEAK]
    for i in np.flatnonzero(np.abs(values) < _WEAK)[::-1]:
        direction, is_curved = _measured_again(density, x, basis[:, i], root, scales)
        if is_curved:
            root = np.column_stack([root, direction])
        elif values[i] >= _RESOLVED:
            root = np.column_stack([root, basis[:, i] / math.sqrt(values[i])])
        elif root.shape[1] > strong.sum():  # the first measurement may have mixed it with a weak direction
            flat = np.column_stack([flat, direction / np.linalg.norm(direction / scales)])
        else:
            flat = np.column_stack([flat, basis[:, i]])
    if not len(values):
        return Directions(root, flat, scales, 1.0, np.zeros(len(x)))
    return Directions(root, flat, scales, float(values[0]), basis[:, 0])


def _measured_again(density: Density, x: Array, direction: Array, root: Array, scales: Array) -> tuple[Array, bool]:
    """`direction` made conjugate to `root`, and whether it is curved. If so, it is one standard error long."""
    direction = direction / math.sqrt(_WEAK)
    for _ in range(6):
        product = _information_times(density, x, direction, _USUAL_STEP)
        shared = root.T @ product
        own = float(direction @ product - shared @ shared)
        conjugate = direction - root @ shared
        if not own > _ROUNDING * np.sum((conjugate / scales) ** 2):
            if shared @ shared < 1e-12 or not np.isfinite(conjugate).all():
                break
            direction = conjugate
            continue
        direction = conjugate / math.sqrt(own)
        if abs(own - 1) < 0.01 and shared @ shared < 1e-4:
            return direction, is_parabola(density, x, direction)
    return direction, False
