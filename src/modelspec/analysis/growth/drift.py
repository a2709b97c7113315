"""The growth of an autoregressive model whose state is a log abundance that nothing pulls back: exp(drift)."""

from __future__ import annotations

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.maps.timeframe import Timeframe
from modelspec.equations.point import Point
from modelspec.equations.state_scale import StateScale, state_scale
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import constant, shape
from modelspec.model.parts import Model
from modelspec.spec.document import base_name

_NOT_A_LOG = "the state is observed on its own scale, so it changes by `drift` in a step, and by no fixed factor"
_TAKEN_FOR_A_LOG = (
    "`growth_rate` takes the state for a natural log, and nothing in the spec shows that it is one. If the data are "
    "logs, name their column so, as in `log_count`. If they are not, observe `log(table.column)`, or read `drift`."
)


def log_abundances(model: Model) -> set[str]:
    """The states of an autoregressive model that are logs of abundance, going by their noise if they have a `next`."""
    written = {base_name(key): state for key, state in model.spec.states.items()}
    return {
        state.name
        for state in model.visible_states
        if model.states_are_logs
        and (written[state.name].next is None or (state.noise and state.noise.name in ("normal", "mvnormal")))
    }


def drift(timeframe: Timeframe, point: Point) -> float | None:
    """What a step adds to the fastest population's log abundance, if that is the same at every abundance."""
    state, *others = timeframe.model.states
    if others or state.name not in log_abundances(timeframe.model):
        return None
    added = []
    for level in (np.zeros(shape(state.axes)), np.random.default_rng(0).normal(size=shape(state.axes))):
        following = timeframe.mean(state.predicted, {state.variable: constant(level, state.axes)})
        added.append(evaluate_on(following, state.axes, point) - level)
    return float(added[0].max()) if np.allclose(added[0], added[1], rtol=1e-12, atol=1e-12) else None


def add_drift(model: Model, added: float, found: Findings) -> None:
    """Adds `drift`; and `growth_rate`, which is a factor of growth only if the state is a log."""
    scale = state_scale(model)
    with np.errstate(over="ignore"):
        found.measures |= {"growth_rate": float(np.exp(added)), "drift": added}
    if scale is StateScale.OWN:
        found.mark_undefined(_NOT_A_LOG, "growth_rate")
    elif scale is StateScale.PERHAPS_LOG:
        found.warnings.append(_TAKEN_FOR_A_LOG)
