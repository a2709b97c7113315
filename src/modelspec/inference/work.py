"""What a computation will cost, counted from its graph and never timed, so that a choice made on it is reproducible.

The unit is one operation on one cell. A gradient takes very roughly a nanosecond for each.
"""

from __future__ import annotations

from modelspec.likelihoods.density import Density

_CHEAP_TO_SAMPLE = 60_000  # for one gradient, of which NUTS needs some 100,000
_PROFILING = 2e9  # for all the profiles of one fit
_GRADIENTS_IN_A_PROFILE = 100
_KALMAN_STEP = 400  # besides its products of matrices
_CALL = 10_000  # what it costs to call a compiled model from Python


def is_cheap_to_sample(density: Density, fits: int = 1) -> bool:
    """Whether so many runs of NUTS take only seconds. Its dense metric adds the square of the coordinates."""
    return fits * (density.work + density.size**2) <= _CHEAP_TO_SAMPLE


def profiles_affordable(density: Density) -> int:
    """How many coordinates can be profiled in a few seconds."""
    each = _GRADIENTS_IN_A_PROFILE * (density.work + density.size**2 + _CALL)
    return max(int(_PROFILING / each), 3)
