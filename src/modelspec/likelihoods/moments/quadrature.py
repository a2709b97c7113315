"""One-dimensional integrals of a peaked function, for many cells at once, as graphs.

The peak may be far narrower than the first guess, or far from it. So a coarse grid is laid down a few times, each
time around the peak that the last one found. The integral is then the trapezoid rule in t, on the points sinh(t).
That converges geometrically for a smooth function, and reaches into long tails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modelspec.graph.algebra import ONE, ZERO, log, routine, sqrt, take, total
from modelspec.graph.nodes import BASIS, Axis, Node, constant, run

Function = Callable[[Node], Node]

_COARSE = Axis(BASIS + 100, "<coarse grid>", 23)
FINE = Axis(BASIS + 101, "<fine grid>", 47)
_SEARCHES = 3
_REACH = 40.0  # in scales, either way


def _grid(axis: Axis, bend: float) -> tuple[Node, Node]:
    """Points that are evenly spaced for `bend` scales and ever wider beyond, and the logs of their spacings."""
    t, step = np.linspace(-1, 1, axis.size, retstep=True)
    span = np.arcsinh(_REACH / bend)
    return constant(bend * np.sinh(span * t), [axis]), constant(np.log(bend * span * step * np.cosh(span * t)), [axis])


_COARSE_POINTS, _ = _grid(_COARSE, 1.0)
_FINE_POINTS, _FINE_LOG_SPACINGS = _grid(FINE, 2.0)


def peak(log_density: Function, centre: Node = ZERO, scale: Node = ONE) -> tuple[Node, Node]:
    """The mean and the sd of a density, searched for from a guess at them.

    The search has no gradient, and jumps as the peak passes from point to point. The moments that are taken at its end
    have one, and barely feel the jumps. So an integral on a grid that they place is smooth, even where it is not exact.
    """
    pair = Axis(BASIS + 102, "<centre and scale>", 2)
    for _ in range(_SEARCHES):
        points = centre + scale * _COARSE_POINTS
        arguments = [(points, (_COARSE,)), (log_density(points), (_COARSE,))]
        found = routine("focus", (_COARSE,), arguments, (pair,), _COARSE.size)
        centre, scale = take(found, {pair: 0}), take(found, {pair: 1})
    points, log_spacings = fine_grid(centre, scale)
    weights = GridDistribution.of(log_density(points) + log_spacings)
    return weights.mean(points), sqrt(weights.covariance(points, points) + (1e-4 * scale) ** 2)


def fine_grid(centre: Node, scale: Node) -> tuple[Node, Node]:
    """Points along `FINE`, and the logs of their weights."""
    return centre + scale * _FINE_POINTS, log(scale) + _FINE_LOG_SPACINGS


@dataclass(frozen=True)
class GridDistribution:
    """A distribution on the points of `FINE`. Its `shares` sum to 1, and had the total exp(`log_total`)."""

    shares: Node
    log_total: Node

    @classmethod
    def of(cls, logs: Node) -> GridDistribution:
        columns = Axis(FINE.order, "<shares and total>", FINE.size + 1)
        both = routine("normalise", (FINE,), [(logs, (FINE,))], (columns,))
        return cls(take(both, {columns: run(FINE)}), take(both, {columns: FINE.size}))

    def mean(self, values: Node) -> Node:
        return total(self.shares * values, [FINE])

    def covariance(self, first: Node, second: Node) -> Node:
        return self.mean((first - self.mean(first)) * (second - self.mean(second)))
