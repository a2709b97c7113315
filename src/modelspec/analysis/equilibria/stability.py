"""Stability of a stochastic equilibrium, x' = B x + noise, as Ives, Dennis, Cottingham & Carpenter (2003) measure it.

The stationary variance solves V = B V B' + S. Interactions amplify the noise S into V, and their share
of it is (det(V - S) / det V)^(1 / p), which without lags is det(B)^(2 / p). Reactivity is -tr(S) / tr(V).
With lags, B is the companion matrix, and V and S are the blocks that belong to the present state.
"""

from __future__ import annotations

import numpy as np

from modelspec.analysis.equilibria.cycle import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.equations.point import Point
from modelspec.formula.distributions import MultivariateNormal, Univariate
from modelspec.graph.algebra import without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Node, constant

_NEED_NOISE = ("interaction_share", "stationary_reactivity")
MEASURES = ("variance_return_rate", *_NEED_NOISE, "worst_reactivity")


def _process_covariance(cycle: Cycle, point: Point, at: Array) -> Array | None:
    """The noise's mean covariance over the flat state, if there is noise and it is normal."""
    layout = cycle.layout
    states = {state.variable: constant(layout.split(at)[state.name], state.axes) for state in layout.states}

    def mean(node: Node) -> Node:
        return without_names()(cycle.timeframe.mean(node, states))

    covariance = np.zeros((layout.size, layout.size))
    for state in layout.states:
        noise = state.noise
        block = layout.slices[state.name]
        if noise is None:
            continue
        if isinstance(noise, MultivariateNormal) and len(state.axes) == 1:
            covariance[block, block] = evaluate_on(mean(noise.covariance()), [noise.along, noise.along.twin], point)
        elif isinstance(noise, Univariate) and noise.name == "normal" and (gaussian := noise.gaussian()):
            covariance[block, block] = np.diag(evaluate_on(mean(gaussian[2] ** 2), state.axes, point).ravel())
        else:
            return None
    return covariance if covariance.any() else None


def stationary(cycle: Cycle, point: Point, equilibrium: Equilibrium, found: Findings, b: Array) -> None:
    """Adds the measures of stability. `b` is the Jacobian of one step in the mean environment."""
    visible = cycle.layout.visible
    found.measures["variance_return_rate"] = equilibrium.return_rate**2
    found.measures["worst_reactivity"] = float(np.linalg.norm(b[visible], 2) ** 2 - 1)
    noise = _process_covariance(cycle, point, equilibrium.mean)
    if noise is None:
        found.mark_undefined("it needs normal process noise", *_NEED_NOISE)
    elif not equilibrium.stable or np.abs(np.linalg.eigvals(b)).max() >= 1:
        found.mark_undefined("the equilibrium is unstable", *_NEED_NOISE)
    else:
        _stationary_distribution(b, noise, cycle, found)


def _stationary_distribution(b: Array, noise: Array, cycle: Cycle, found: Findings) -> None:
    """Adds the stationary variance V, and the measures that compare it with the noise."""
    from scipy.linalg import solve_discrete_lyapunov

    visible = cycle.layout.visible
    whole = solve_discrete_lyapunov(b, noise)
    variance = whole[np.ix_(visible, visible)]
    carried_over = b[visible] @ whole @ b[visible].T
    found.matrices["stationary_covariance"] = variance
    sd = np.sqrt(np.maximum(np.diag(whole), 0))
    found.by_class["stationary_sd"] = sd
    found.measures["stationary_reactivity"] = float(-np.trace(noise) / np.trace(variance))
    scales = np.outer(sd[visible], sd[visible])
    if not scales.all() or np.linalg.matrix_rank(variance / scales) < len(variance):
        found.mark_undefined("some part of the state does not vary", "interaction_share")
        return
    log_ratio = np.linalg.slogdet(carried_over)[1] - np.linalg.slogdet(variance)[1]
    found.measures["interaction_share"] = float(np.exp(log_ratio / len(variance)))


def long_run_effects(cycle: Cycle, equilibrium: Equilibrium, found: Findings) -> None:
    """Adds how far the equilibrium moves for a lasting unit change in each covariate: (I - B)^-1 C."""
    if cycle.shifts and equilibrium.stable:
        pull = np.eye(cycle.layout.size) - cycle.jacobian(equilibrium.state)
        for column, push in cycle.by_shift(equilibrium.state).items():
            found.by_class[f"long_run_effect[{column}]"] = np.asarray(np.linalg.solve(pull, push), dtype=np.float64)
