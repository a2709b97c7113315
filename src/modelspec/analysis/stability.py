"""Stability of a stochastic equilibrium, x' = B x + noise, as Ives, Dennis, Cottingham & Carpenter (2003) measure it.

The stationary variance solves V = B V B' + S. Interactions amplify the noise S into V, and their share
of it is (det(V - S) / det V)^(1 / p), which without lags is det(B)^(2 / p). Reactivity is -tr(S) / tr(V).
"""

from __future__ import annotations

import numpy as np

from modelspec.analysis.equilibrium import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.formula.distributions import MultivariateNormal, Univariate
from modelspec.graph.algebra import ZERO, plain
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, constant
from modelspec.model.holding import Holding
from modelspec.model.point import Point

MEASURES = ("variance_return_rate", "interaction_share", "stationary_reactivity", "worst_reactivity")


def process_covariance(cycle: Cycle, point: Point, state: Array) -> Array | None:
    """The noise's covariance over the flat state, if it is normal."""
    layout = cycle.layout
    at_state = {s.variable: constant(layout.split(state)[s.name], s.axes) for s in layout.states}
    covariance = np.zeros((layout.size, layout.size))
    for each in (each for each in layout.states if each.noise):
        assert each.noise
        noise, block = (
            each.noise.map(Holding(cycle.model.clock, at_state)).map(plain()),
            layout.slices[each.name],
        )
        if isinstance(noise, MultivariateNormal) and len(each.axes) == 1:
            covariance[block, block] = evaluate_on(noise.covariance(), [noise.along, noise.along.twin], point)
        elif isinstance(noise, Univariate) and noise.name == "normal":
            sd = (noise.gaussian() or (False, ZERO, ZERO))[2]
            covariance[block, block] = np.diag(evaluate_on(sd, each.axes, point).ravel() ** 2)
        else:
            return None
    return covariance if covariance.any() else None


def stationary(cycle: Cycle, point: Point, equilibrium: Equilibrium, found: Findings) -> None:
    b, visible = cycle.jacobian(equilibrium.state), cycle.layout.visible
    found.measures["variance_return_rate"] = equilibrium.return_rate**2
    found.measures["worst_reactivity"] = float(np.linalg.norm(b[visible], 2) ** 2 - 1)
    noise = None if cycle.seasonal else process_covariance(cycle, point, equilibrium.state)
    if noise is None or not equilibrium.stable:
        reason = "the equilibrium is unstable" if noise is not None else "it needs normal process noise and no seasons"
        found.lacks(reason, "interaction_share", "stationary_reactivity")
        return
    from scipy.linalg import solve_discrete_lyapunov

    variance, noise = (
        solve_discrete_lyapunov(b, noise)[np.ix_(visible, visible)],
        noise[np.ix_(visible, visible)],
    )
    with np.errstate(all="ignore"):
        log_share = (np.linalg.slogdet(variance - noise)[1] - np.linalg.slogdet(variance)[1]) / len(variance)
    found.measures |= {
        "interaction_share": float(np.exp(log_share)),
        "stationary_reactivity": float(-np.trace(noise) / np.trace(variance)),
    }
    found.matrices["stationary_covariance"] = variance
    found.by_class["stationary_sd"] = np.zeros(len(b))
    found.by_class["stationary_sd"][visible] = np.sqrt(np.maximum(np.diag(variance), 0))


def long_run_effects(cycle: Cycle, equilibrium: Equilibrium, found: Findings) -> None:
    """How far the equilibrium moves for a lasting unit change in each covariate: (I - B)^-1 C."""
    if cycle.shifts and equilibrium.stable:
        pull = np.eye(cycle.layout.size) - cycle.jacobian(equilibrium.state)
        for column, push in cycle.by_shift(equilibrium.state).items():
            found.by_class[f"long_run_effect[{column}]"] = np.linalg.solve(pull, push)
