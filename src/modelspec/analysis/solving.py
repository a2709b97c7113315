"""Finding the value of a parameter at which a measure, such as lambda, meets a target."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from modelspec.errors import ComputationError


def _trials(start: float) -> Iterator[list[float]]:
    """Ever further from `start`: first by factors, which keep its sign, then by amounts."""
    if start:
        yield from ([start * 2.0 ** (sign * power) for power in (0.1, 0.5, 1, 2, 4, 8, 16, 32, 64)] for sign in (1, -1))
    scale = abs(start) or 1.0
    yield from ([start + sign * scale * 4.0**power for power in range(-6, 8)] for sign in (1, -1))


def solve(gap: Callable[[float], float], start: float, describe: str) -> float:
    """A root of `gap`, which is NaN where the model is not valid."""
    from scipy.optimize import brentq

    first = gap(start)
    nearest = abs(first)
    for ray in _trials(start):
        inner = start
        for outer in ray:
            value = gap(outer)
            for _ in range(20 if math.isnan(value) else 0):  # the root may lie just short of where validity ends
                middle = (inner + outer) / 2
                value = gap(middle)
                inner, outer = (inner, middle) if math.isnan(value) or value * first <= 0 else (middle, outer)
                if value * first <= 0:
                    break
            if value * first <= 0:
                return float(brentq(gap, *sorted((inner, outer)), xtol=1e-300, rtol=1e-12))
            if math.isnan(value) or (inner != start and abs(inner - outer) < 1e-5 * abs(inner)):
                break
            inner, nearest = outer, min(nearest, abs(value))
    raise ComputationError(f"no value of {describe}; the nearest missed by {nearest:.4g}")
