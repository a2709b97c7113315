"""What holds a population steady: its equilibrium, and the strength of density dependence there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from modelspec.analysis.equilibria import continuation
from modelspec.analysis.equilibria.cycle import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.demography import Births, Projection
from modelspec.analysis.maps.operators import Operator
from modelspec.equations.abundance import abundances, logarithms
from modelspec.graph.nodes import Array

_OF_EQUILIBRIUM = ("equilibrium_total", "return_rate", "return_time")


def find(
    cycle: Cycle, start: Array, closed: bool, found: Findings, linear: Equilibrium | None = None
) -> Equilibrium | None:
    """Where a population goes from `start`, checked by its residual and its sign. `found` gets it, or why not.

    A `closed` population, which nothing enters, may die out. `linear` is the equilibrium of a linear model, if it has
    been solved for.
    """
    if closed and not start.any():
        start = start + 1
    if linear is not None and continuation.residual(cycle, linear.state) <= continuation.RESIDUAL:
        equilibrium = linear
        overshot = False
    else:
        outcome = continuation.reach_equilibrium(cycle, start if linear is None else linear.state)
        if outcome.state is None:
            found.mark_undefined((outcome.failure or continuation.Failure.WANDERS).value, *_OF_EQUILIBRIUM, warn=True)
            return None
        equilibrium = _described(cycle, outcome.state, start)
        overshot = outcome.overshot
    if reason := _fault_in(cycle, equilibrium, start, found):
        found.mark_undefined(reason, *_OF_EQUILIBRIUM, warn=True)
        return None
    if overshot:
        found.warnings.append(
            "From `initial`, the model's own steps overshoot the equilibrium and never reach it. "
            "Check the units of `initial`, and that the rates suit the length of a step."
        )
    describe(cycle, equilibrium, found)
    return equilibrium


def _described(cycle: Cycle, state: Array, start: Array) -> Equilibrium:
    """The equilibrium at `state`.

    Where rates such as a sex ratio are undefined with nobody there, extinction is described from just above it.
    """
    if np.isfinite(cycle.advance(state)).all():
        return cycle.equilibrium_at(state)
    gone = state == 0
    nearly = cycle.equilibrium_at(np.where(gone, 1e-100 * (np.abs(start) + np.abs(start).max()), state))
    return replace(nearly, state=state, mean=np.where(gone, 0, nearly.mean))


def _fault_in(cycle: Cycle, equilibrium: Equilibrium, start: Array, found: Findings) -> str | None:
    """Why `equilibrium` cannot be shown, if it cannot. A sign that is only doubtful gets a warning."""
    model = cycle.model
    layout = cycle.layout
    change = continuation.residual(cycle, equilibrium.state)
    if change > continuation.RESIDUAL:
        return f"the best candidate is no equilibrium, since the model's own step changes it by {change:.2g} of itself"
    lowest = cycle.course(equilibrium.state).min(axis=0)  # over the seasons
    amounts = abundances(model)
    logs = logarithms(model)
    for state in model.visible_states:
        classes = layout.slices[state.name]
        values = lowest[classes]
        initial = start[classes]
        if values.min() >= -1e-9 * np.abs(equilibrium.mean[classes]).max() or state.name in logs or initial.min() < 0:
            continue
        where = f"`{layout.labels[classes][int(values.argmin())]}` is {values.min():.4g}"
        # With no other abundance in the model, a state that starts above zero must be the population.
        if state.name in amounts or (not amounts and initial.any()):
            return f"the model balances only where {where}, and an abundance cannot be below zero"
        found.warnings.append(f"At the equilibrium {where}. If that is an abundance, there is no equilibrium.")
    return None


def describe(cycle: Cycle, equilibrium: Equilibrium | None, found: Findings) -> None:
    """Adds the equilibrium, its total and its return rate and time; or that there is none."""
    if equilibrium is None:
        found.mark_undefined(continuation.Failure.WANDERS.value, *_OF_EQUILIBRIUM, warn=True)
        return
    found.by_class["equilibrium"] = equilibrium.mean
    found.measures["equilibrium_total"] = float(equilibrium.mean[cycle.layout.counted].sum())
    rate = equilibrium.return_rate
    found.measures["return_rate"] = rate
    if equilibrium.stable:
        found.measures["return_time"] = -1 / np.log(rate) if rate > 0 else 0.0
    else:
        reason = "the equilibrium is unstable, so the population cycles about it or leaves it"
        found.mark_undefined(reason, "return_time", warn=True)


def density_dependence(cycle: Cycle, equilibrium: Equilibrium | None, found: Findings) -> None:
    """Adds the strength of density dependence at the equilibrium.

    That is minus the elasticity of per-capita growth in one step to the whole population's size.
    """
    if equilibrium is None:
        found.mark_undefined("there is no equilibrium above zero", "density_dependence")
        return
    counted = cycle.layout.is_counted.astype(float)
    numbers = counted * equilibrium.state
    takes_inputs = not cycle.model.has_cohorts
    from_outside = np.nan_to_num(cycle.advance(equilibrium.state - numbers) @ counted) if takes_inputs else 0.0
    response = cycle.transposed(equilibrium.state).apply(counted) @ numbers
    found.measures["density_dependence"] = float(1 - (response + from_outside) / numbers.sum()) / cycle.period


def nearly_empty(cycle: Cycle, equilibrium: Equilibrium | None) -> Array:
    """A state with hardly any individuals, and with whatever else it holds (weights, habitat) at equilibrium."""
    counted = cycle.layout.counted
    state = equilibrium.mean.copy() if equilibrium else cycle.iterate(np.zeros(cycle.layout.size), 200)[0]
    state[counted] = 1e-9 * (state[counted] if equilibrium else 1)
    return np.nan_to_num(state)


def leslie(sparse: Projection, steady: Array | None) -> Projection:
    """A Leslie matrix for a nonlinear age-structured model, from its projection when `sparse`.

    Who gives rise to whom is read at low density. Each class's intake is then scaled to hold it `steady`.
    """
    assert sparse.reproduction
    survival = np.maximum(sparse.survival.matrix, 0)
    births = np.maximum(sparse.reproduction.matrix, 0)
    if steady is not None:
        intake = (survival + births) @ steady
        scale = np.divide(steady, intake, out=np.zeros(len(steady)), where=intake > 0)[:, None]
        survival = survival * scale
        births = births * scale
    if not births.any():
        kernel = Operator.of(survival)
        why_no_reproduction = "recruits come from outside, or through a pool"
        return Projection(kernel, kernel, None, sparse.labels, why_no_reproduction, Births.NONE)
    return Projection(Operator.of(survival + births), Operator.of(survival), Operator.of(births), sparse.labels)
