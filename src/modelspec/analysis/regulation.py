"""What holds a population steady: its equilibrium, and the strength of density dependence there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from modelspec.analysis.demography import Projection
from modelspec.analysis.equilibrium import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.analysis.operators import Operator
from modelspec.graph.nodes import Array


def settled(cycle: Cycle, start: Array, closed: bool) -> Equilibrium | None:
    """Where a population goes from `start`. A `closed` one, which nothing enters, may die out."""
    equilibrium = cycle.settle(start + 1 if closed and not start.any() else start)
    if equilibrium and closed and np.abs(equilibrium.mean).sum() < 1e-8 * max(np.abs(start).sum(), 1):
        return replace(equilibrium, state=0 * start, mean=0 * start)
    return equilibrium


def describe(cycle: Cycle, equilibrium: Equilibrium | None, found: Findings) -> None:
    if equilibrium is None:
        reason = "the state does not settle; it grows, drifts or cycles"
        found.lacks(reason, "equilibrium_total", "return_rate", "return_time", warn=True)
        return
    found.by_class["equilibrium"] = equilibrium.mean
    found.measures["equilibrium_total"] = float(equilibrium.mean[cycle.layout.counted].sum())
    found.measures["return_rate"] = rate = equilibrium.return_rate
    if equilibrium.stable:
        found.measures["return_time"] = -1 / np.log(rate) if rate > 0 else 0.0
    else:
        reason = "the equilibrium is unstable, so the population cycles about it or leaves it"
        found.lacks(reason, "return_time", warn=True)


def density_dependence(cycle: Cycle, equilibrium: Equilibrium | None, found: Findings) -> None:
    """Minus the elasticity of per-capita growth in one step to the whole population's size, at the equilibrium."""
    if equilibrium is None:
        found.lacks("there is no equilibrium above zero", "density_dependence")
        return
    counted = np.isin(np.arange(cycle.layout.size), cycle.layout.counted).astype(float)
    numbers = counted * equilibrium.state
    takes_inputs = cycle.model.spec.engine != "age"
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
    """Who gives rise to whom is read at low density. Each class's intake is then scaled to hold it `steady`."""
    assert sparse.reproduction
    survival, births = np.maximum(sparse.survival.matrix, 0), np.maximum(sparse.reproduction.matrix, 0)
    if steady is not None:
        intake = (survival + births) @ steady
        scale = np.divide(steady, intake, out=np.zeros(len(steady)), where=intake > 0)[:, None]
        survival, births = survival * scale, births * scale
    if not births.any():
        kernel = Operator.of(survival)
        return Projection(kernel, kernel, None, sparse.labels, "recruits come from outside, or through a pool")
    return Projection(Operator.of(survival + births), Operator.of(survival), Operator.of(births), sparse.labels)
