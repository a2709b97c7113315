"""Checks on a whole model, made with NumPy at its starting values, before anything is compiled."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.errors import Code, Faults, fault
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import add_up, total
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Array, Axis, Constant, Node, Sum, Take, cells, in_order, variables_in
from modelspec.graph.structure import presence
from modelspec.model.observations import on_every_clock_axis, sources
from modelspec.model.parts import Model, State, first_cell
from modelspec.model.point import initial_values, starting_point


def check_model(model: Model) -> list[str]:
    """Raises the faults that it finds, and returns warnings."""
    faults = Faults()
    for state in model.states:
        with faults.gather(state.place):
            _check_state(model, state)
    for unknown in model.unknowns:
        with faults.gather(unknown.place):
            _require_data(model, unknown.prior.nodes, f"the prior of `{unknown.parameter}`")
    faults.raise_any()
    point = starting_point(model)
    first = initial_values(model, point)
    entering = {s.variable: np.broadcast_to(first[s.name], [a.size for a in s.variable.axes]) for s in model.states}
    return _check_flows(model, {**point, **entering})


def _check_state(model: Model, state: State) -> None:
    clock = model.clock
    dynamics = [state.predicted, *(state.noise.nodes if state.noise else ())]
    graph = in_order(dynamics)
    largest = max(cells(a for a in axes if a != clock.axis) for axes in {node.axes for node in graph})
    limits.enforce(largest, limits.ARRAY_CELLS, "cells in one array", hint="Use fewer bins.")
    across_time = [node for node in graph if _mixes(node, clock.axis)]
    if not set(variables_in(*across_time)).isdisjoint(model.variables):
        cause = f"the next value of `{state.name}` uses a state at another time"
        raise fault(Code.STATE, cause, hint="Keep what must be remembered, such as a running total, in a state.")
    # With the census at the start, nothing observes what the last step makes.
    if any(map(_has_gaps, graph)):
        _require_data(model, dynamics, f"the dynamics of `{state.name}`", skip_last=clock.census == "start")
    initial = state.initial.nodes if isinstance(state.initial, Distribution) else [state.initial]
    _require_data(model, [clock.at_step(node, 0) for node in initial], f"the initial value of `{state.name}`")


def _mixes(node: Node, axis: Axis) -> bool:
    """Whether a cell of `node` can hold values from elsewhere on `axis`."""
    return (isinstance(node, Take) and axis in dict(node.index)) or (isinstance(node, Sum) and axis in node.over)


def _has_gaps(node: Node) -> bool:
    return isinstance(node, Constant) and bool(np.isnan(node.values).any())


def _require_data(model: Model, nodes: Iterable[Node], user: str, skip_last: bool = False) -> None:
    for node in nodes:
        if not any(map(_has_gaps, in_order([node]))):
            continue
        present = presence(node)
        absent = evaluate(present) == 0
        if skip_last and model.clock.axis in present.axes and model.clock.steps > 1:
            absent[-1] = False
        if absent.any():
            raise _missing(model, node, on_every_clock_axis(model.clock, first_cell(absent, present.axes)), user)


def _missing(model: Model, node: Node, cell: dict[Axis, int], user: str) -> Exception:
    hint = "Supply the value, or add `fill: mean`, `interpolate` or `draw` to the table's entry under `data`."
    candidates = sources(model.tables, node)
    for here in (cell, {}):
        for table, column in candidates:
            gaps = np.isnan(column.values)
            for i, axis in enumerate(column.axes):
                if axis in here:
                    gaps = gaps & (np.arange(axis.size) == here[axis]).reshape(-1, *[1] * (gaps.ndim - i - 1))
            if gaps.any():
                if np.isnan(column.values).all():
                    cause = f"`{column.name}` is missing everywhere, and is needed for {user}"
                    hint = "Check the column and the time range."
                    return fault(Code.UNINFORMATIVE_COLUMN, cause, table.place({}), hint)
                gap = first_cell(gaps, column.axes)
                cause = f"`{column.name}` is missing at {model.describe(gap)}, and is needed for {user}"
                return fault(Code.MISSING_VALUE, cause, table.place(gap), hint)
    return fault(Code.MISSING_VALUE, f"data are missing at {model.describe(cell)}, and needed for {user}", hint=hint)


def _check_flows(model: Model, known: dict[Any, Array]) -> list[str]:
    """A negative or undefined rate is an error. Survival above 1 is only suspect: it may include clonal growth."""
    faults, clock = Faults(), model.clock
    leaving: dict[str, list[tuple[str, Node]]] = {}
    for flow in model.flows:
        depends_on_states = not set(variables_in(flow.rate)).isdisjoint(model.variables)
        rate = clock.at_step(flow.rate, 0) if depends_on_states else flow.rate
        known[rate] = values = evaluate(rate, known)
        wrong = ~((values >= 0) & np.isfinite(values))
        if wrong.any() and (wrong := wrong & (evaluate_on(presence(rate), rate.axes) > 0)).any():
            cell = first_cell(wrong, rate.axes)
            where = f" at {model.describe(cell)}" if model.describe(cell) else ""
            cause = f"the rate of `{flow.name}` is {values[tuple(cell.values())]:.4g}{where}"
            hint = "A rate must be a number, zero or more. Check its formula and the `values` of its parameters."
            faults.add(Code.RATE_OUT_OF_RANGE, cause, flow.place, hint)
        elif flow.origin and flow.arrives and not flow.reproduction and flow.direct:
            leaving.setdefault(flow.origin, []).append((flow.name, rate))
    faults.raise_any()
    warnings = []
    for state in (state for state in model.states if state.name in leaving):
        names = " + ".join(f"`{name}`" for name, _ in leaving.get(state.name, []))
        shares = [total(rate, set(rate.axes) - set(state.variable.axes)) for _, rate in leaving.get(state.name, [])]
        survival = add_up(shares)
        values = evaluate(survival, known)
        if (values > 1 + 1e-9).any():
            cell = first_cell(values == np.nanmax(values), survival.axes)
            where = f" at {model.describe(cell)}" if model.describe(cell) else ""
            warnings.append(
                f"Survival from `{state.name}` ({names}) sums to {np.nanmax(values):.4g}{where}, which is over 1. "
                "If it includes offspring, give those `kind: reproduction`."
            )
    return warnings
