"""What a computation will cost, counted from its graph and never timed, so that a choice made on it is reproducible.

The unit is one operation on one cell. A gradient takes very roughly a nanosecond for each.
"""

from __future__ import annotations

from modelspec.compiler.program import Program
from modelspec.graph.algebra import core_of
from modelspec.graph.nodes import Node, Routine, cells
from modelspec.likelihoods.density import Density

_CHEAP_TO_SAMPLE = 60_000  # for one gradient, of which NUTS needs some 100,000
_PROFILING = 2e9  # for all the profiles of one fit
_GRADIENTS_IN_A_PROFILE = 100
_KALMAN_STEP = 400  # besides its products of matrices
_CALL = 10_000  # what it costs to call a compiled model from Python


def work_of(program: Program) -> int:
    """Of one run."""
    return sum(_operations(node) for node in program.schedule.nodes if not node.constant)


def _operations(node: Node) -> int:
    if not isinstance(node, Routine):
        return cells(node.axes)
    if node.name == "kalman":
        steps, states, series = node.sizes
        filters = cells(node.axes) // cells(core_of(node))
        return filters * steps * (_KALMAN_STEP + (states + series) ** 3)
    return cells(node.axes) + sum(cells(argument.axes) for argument in node.args)


def is_cheap_to_sample(density: Density, fits: int = 1) -> bool:
    """Whether so many runs of NUTS take only seconds. Its dense metric adds the square of the coordinates."""
    return fits * (work_of(density.program) + density.size**2) <= _CHEAP_TO_SAMPLE


def profiles_affordable(density: Density) -> int:
    """How many coordinates can be profiled in a few seconds."""
    each = _GRADIENTS_IN_A_PROFILE * (work_of(density.program) + density.size**2 + _CALL)
    return max(int(_PROFILING / each), 3)
