"""Finding the value of a parameter at which a measure, such as lambda, meets a target."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache

from modelspec.errors import ComputationError

Gap = Callable[[float], float]


def solve(gap: Gap, start: float, describe: str) -> float:
    """A root of `gap`, sought outwards from `start`.

    `gap` is the measure less its target, and is NaN where the model is not valid. `describe` names the goal in an
    error.
    """
    from scipy.optimize import brentq

    misses: list[float] = []

    @cache
    def noted(value: float) -> float:
        misses.append(gap(value))
        return misses[-1]

    if math.isnan(noted(start)):
        raise ComputationError(f"no value of {describe}: the measure is undefined at the start, {start:g}")
    for ray in _rays(noted, start):
        bracket = _bracket(noted, start, ray)
        if bracket:
            try:
                root = float(brentq(noted, *sorted(bracket), xtol=1e-300, rtol=1e-12, maxiter=500))
            except ValueError:  # the measure is undefined somewhere between
                continue
            if abs(noted(root)) <= 1e-6 * max(abs(noted(end)) for end in (start, bracket[0])) + 1e-9:
                return root  # or else the measure jumps past the target
    nearest = min(abs(miss) for miss in misses if not math.isnan(miss))
    raise ComputationError(f"no value of {describe}; the nearest missed by {nearest:.4g}")


def _rays(gap: Gap, start: float) -> Iterator[list[float]]:
    """The lists of values along which to look for a change of sign.

    Ever further from `start`: first by factors, which keep its sign, then by amounts. Downhill comes first.
    """
    powers = (0.1, 0.5, 1, 2, 4, 8, 16, 32, 64)
    by_factors = [[start * 2.0 ** (sign * power) for power in powers] for sign in (1, -1) if start]
    by_amounts = [[start + sign * (abs(start) or 1.0) * 4.0**power for power in range(-4, 8)] for sign in (1, -1)]
    for rays in (by_factors, by_amounts):
        yield from sorted(rays, key=lambda ray: not abs(gap(ray[0])) < abs(gap(start)))


def _bracket(gap: Gap, inner: float, ray: list[float]) -> tuple[float, float] | None:
    """Two values along the ray between which the gap changes sign."""
    for outer in ray:
        if math.isnan(gap(outer)):
            return _bracket_before(gap, inner, outer)
        if gap(outer) * gap(inner) <= 0:
            return inner, outer
        inner = outer
    return None


def _bracket_before(gap: Gap, inner: float, invalid: float) -> tuple[float, float] | None:
    """A bracket between `inner` and `invalid`, by bisection: the root may lie just short of where the model fails."""
    for _ in range(20):
        middle = (inner + invalid) / 2
        if gap(middle) * gap(inner) <= 0:
            return inner, middle
        inner, invalid = (inner, middle) if math.isnan(gap(middle)) else (middle, invalid)
    return None
