"""What a quadrature on a grid needs besides its integrand: where to put the grid, and weights that sum to 1.

A caller finds a narrow peak by laying grids in turn, each on the centre and the scale that `focus` found in the last.
A log value that is undefined counts as minus infinity: that point is impossible.
"""

from __future__ import annotations

from modelspec.compiler.native.elementary import exp, inf, log, sqrt
from modelspec.compiler.native.intrinsics import Pointer, inlined, native, select, use_masked_vectors

_RESOLVED = 0.3  # a variance of this many squared spacings spans enough points for their moments to be trusted
_MOST_NARROWING = 20.0  # of the spacing, so that a grid at the new scale still covers the peak's two neighbours
_BLIND_NARROWING = 3.0  # of the spacing, where no parabola fits


@inlined
def _highest(n: int, logs: Pointer) -> tuple[int, float]:
    best, top = n // 2, -inf
    for i in range(n):
        if logs[i] > top:
            best, top = i, logs[i]
    return best, top


@native
def normalise(n: int, result: Pointer, scratch: Pointer, logs: Pointer) -> None:
    """The result is each point's share of the total, and then the log of that total."""
    use_masked_vectors()
    _, top = _highest(n, logs)
    total = 0.0
    for i in range(n):
        result[i] = select(logs[i] > -inf, exp(logs[i] - top), 0.0)
        total += result[i]
    for i in range(n):
        result[i] = select(total > 0.0, result[i] / total, 1.0 / n)
    result[n] = top + log(total)


@native
def normalise_backward(
    n: int, result: Pointer, scratch: Pointer, logs: Pointer, d_result: Pointer, d_logs: Pointer
) -> None:
    use_masked_vectors()
    shared = d_result[n]  # the part of the adjoint that reaches every point through the total
    for i in range(n):
        shared -= select(result[i] > 0.0, result[i] * d_result[i], 0.0)
    for i in range(n):
        d_logs[i] += select(result[i] > 0.0, result[i] * (d_result[i] + shared), 0.0)


@inlined
def _spacing(n: int, points: Pointer, i: int) -> float:
    gap: float = 0.5 * (points[min(i + 1, n - 1)] - points[max(i - 1, 0)])
    return gap


@native
def focus(n: int, result: Pointer, weights: Pointer, points: Pointer, logs: Pointer) -> None:
    """The centre and the scale of a density, from its logs at some rising points. `weights` is scratch space."""
    use_masked_vectors()
    best, top = _highest(n, logs)
    spacing = _spacing(n, points, best)
    result[0], result[1] = points[best], spacing
    if top == -inf or best == 0 or best == n - 1:
        return
    for i in range(n):
        weights[i] = select(logs[i] > -inf, exp(logs[i] - top), 0.0)
    total = first = second = 0.0
    for i in range(n):
        weight, distance = weights[i] * _spacing(n, points, i), points[i] - points[best]
        total += weight
        first += weight * distance
        second += weight * distance * distance
    mean = first / total
    variance = second / total - mean * mean
    if variance > _RESOLVED * spacing * spacing:
        result[0], result[1] = points[best] + mean, sqrt(variance)
        return
    # The peak falls between the points, so a parabola is drawn through the highest and its neighbours.
    left, right = points[best] - points[best - 1], points[best + 1] - points[best]
    rise, fall = (top - logs[best - 1]) / left, (top - logs[best + 1]) / right
    curvature = (rise + fall) / spacing
    if 0.0 < curvature < inf:
        result[0] = points[best] - 0.5 * left + rise / curvature
        result[1] = max(1.0 / sqrt(curvature), spacing / _MOST_NARROWING)
    else:
        result[1] = spacing / _BLIND_NARROWING


@native
def focus_backward(
    n: int, result: Pointer, weights: Pointer, points: Pointer, logs: Pointer,
    d_result: Pointer, d_points: Pointer, d_logs: Pointer,
) -> None:  # fmt: skip
    """An integral does not depend on where its grid is put, so nothing passes back."""
