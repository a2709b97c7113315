"""The instruction that turns a log density and its gradient into tempered ones, in numba."""

from __future__ import annotations

from modelspec.compiler.native.arithmetic import dot
from modelspec.compiler.native.elementary import log1p
from modelspec.compiler.native.intrinsics import Pointer, native, offset


@native
def temper(
    n: int, k: int, degrees: int,
    workspace: Pointer, log_density: Pointer, temperature: Pointer, centre: Pointer, precision: Pointer,
    inverse_variance: Pointer, deviation: Pointer, gradient: Pointer, result: Pointer,
    cells: Pointer, adjoints: Pointer,
) -> None:  # fmt: skip
    """result = t log p + (1 - t) log q, but for a constant, where q is a `tempered.Reference`. Also its `gradient`.

    The position, and the gradient of log p, lie in `workspace` at `cells` and `adjoints`. `deviation` is scratch.
    """
    t = temperature[0]
    for i in range(n):
        deviation[i] = workspace[cells[i]] - centre[i]

    for i in range(k):
        gradient[i] = dot(k, offset(precision, i * k), deviation)
    distance = dot(k, gradient, deviation)
    log_reference = -0.5 * (degrees + k) * log1p(distance / degrees)
    for i in range(k):
        gradient[i] *= (degrees + k) / (degrees + distance)

    for i in range(k, n):
        gradient[i] = inverse_variance[i] * deviation[i]
    log_reference -= 0.5 * dot(n - k, offset(gradient, k), offset(deviation, k))

    for i in range(n):
        gradient[i] = t * workspace[adjoints[i]] - (1.0 - t) * gradient[i]
    result[0] = t * log_density[0] + (1.0 - t) * log_reference
