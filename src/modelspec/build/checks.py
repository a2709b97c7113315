"""Checks on a whole model, made with NumPy at its starting values, before anything is compiled."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.build import partial_totals, unsampled
from modelspec.build.covariances import check_covariances
from modelspec.build.marked.checks import check_histories, refuse_other_uses
from modelspec.build.observations import on_every_clock_axis, sources
from modelspec.equations.point import Point, initial_values, starting_point
from modelspec.equations.recapture.distribution import ObservedHistories
from modelspec.errors import Code, Fault, Faults, SpecError, fault
from modelspec.graph.algebra import add_up, total
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import Axis, Node, Variable, cells, shape, variables_in
from modelspec.graph.structure import presence
from modelspec.model.contents import Contents
from modelspec.model.parts import Flow, Model, State, Weights, contents_of, first_cell, first_cell_at

# Runs a check, unless an earlier variant passed it under the same key, and gives its warnings.
Once = Callable[[Hashable, Callable[[], list[str]]], list[str]]


def check_model(model: Model, once: Once = lambda key, check: check()) -> list[str]:
    """Checks a model at its starting values. It raises the faults that it finds, and returns warnings."""
    refuse_other_uses(model)
    faults = Faults()
    for state in model.states:
        with faults.gather(state.place):
            _check_state(model, state)
    for unknown in (unknown for unknown in model.unknowns if unknown.prior_contents.has_gaps):
        with faults.gather(unknown.place):
            _require_data(model, unknown.prior.nodes, f"the prior of `{unknown.parameter}`")
    faults.raise_any()
    point = starting_point(model)
    states = set(model.variables)
    check_covariances(model, point)
    initial = Contents.of(node for state in model.states for node in state.initial_nodes)
    by_density = {flow for flow in model.flows if not states.isdisjoint(_variables_checked(flow))}
    histories = [each for each in model.observations if isinstance(each, ObservedHistories)]
    if by_density or histories or not states.isdisjoint(initial.variables):  # an initial value may depend on itself
        point |= _entering(model, point)
    warnings = _gaps_read_as_numbers(model, once)
    for found in histories:
        with faults.gather(found.place):
            warnings += check_histories(model, found, point)
    for origin in (*(state.name for state in model.states), None):
        flows = tuple(flow for flow in model.flows if flow.origin == origin)
        check = partial(_check_flows, model, flows, point)
        with faults.gather():
            # Variants that share a flow share its parameters' values, but perhaps not their initial states.
            warnings += once(flows, check) if by_density.isdisjoint(flows) else check()
    faults.raise_any()
    return warnings


def _variables_checked(flow: Flow) -> set[Variable]:
    """The variables in a flow's rate and in the weights of its destinations."""
    return flow.rate_contents.variables.union(variables_in(*(weights.node for weights in flow.weights)))


def _gaps_read_as_numbers(model: Model, once: Once) -> list[str]:
    """Warnings of missing data that a sum or a tally would treat as zeros."""
    warnings = []
    for found in model.observations:
        for check in (partial_totals.in_observation, unsampled.in_observation):
            warnings += once((check, found), partial(check, model, found))
    for state in model.states:
        if contents_of(state.step_nodes, model.flows).has_gaps:
            warnings += partial_totals.in_dynamics(model, state.step_nodes)
    return warnings


def _entering(model: Model, point: Point) -> Point:
    """Each state at its initial value, in every step."""
    first = initial_values(model, point)
    return {state.variable: np.broadcast_to(first[state.name], shape(state.variable.axes)) for state in model.states}


def _check_state(model: Model, state: State) -> None:
    """Refuses dynamics that are too large, that reach across time, or that need missing data."""
    clock = model.clock
    step = contents_of(state.step_nodes, model.flows)
    largest = max(cells(axes) // (clock.steps if clock.axis in axes else 1) for axes in step.shapes)
    limits.enforce(largest, limits.ARRAY_CELLS, "cells in one array", hint="Use fewer bins.")
    if not step.across_steps.isdisjoint(model.variables):
        cause = f"the next value of `{state.name}` uses a state at another time"
        raise fault(Code.STATE, cause, hint="Keep what must be remembered, such as a running total, in a state.")
    if step.has_gaps:
        # With the census at the start, nothing observes what the last step makes.
        _require_data(model, state.step_nodes, f"the dynamics of `{state.name}`", skip_last=clock.census == "start")
    if Contents.of(state.initial_nodes).has_gaps:
        first = [clock.at_step(node, 0) for node in state.initial_nodes]
        _require_data(model, first, f"the initial value of `{state.name}`")


def _require_data(model: Model, nodes: Iterable[Node], user: str, skip_last: bool = False) -> None:
    """Refuses `nodes` if they use a missing datum. `user` says in words what needs them."""
    for node in nodes:
        present = presence(node)
        absent = evaluate(present) == 0
        if skip_last and model.clock.axis in present.axes and model.clock.steps > 1:
            absent[-1] = False
        if absent.any():
            raise _missing(model, node, on_every_clock_axis(model.clock, first_cell(absent, present.axes)), user)


def _missing(model: Model, node: Node, cell: dict[Axis, int], user: str) -> SpecError:
    """Names a gap at `cell` in a column that `node` uses; or, failing that, a gap anywhere."""
    hint = (
        "Supply the value, or 0 if there was none. If it is unknown, add `fill: mean`, `interpolate` or `draw` to the "
        "table's entry under `data`."
    )
    observed = {table for table, _ in sources(model.tables, *(each.datum for each in model.observations))}
    for here, (table, column) in itertools.product((cell, {}), sources(model.tables, node)):
        gaps = np.isnan(column.values)
        if gaps.all():
            cause = f"`{column.name}` is missing everywhere, and is needed for {user}"
            return fault(Code.UNINFORMATIVE_COLUMN, cause, table.place({}), "Check the column and the time range.")
        if (gap := first_cell_at(gaps, column.axes, here)) is not None:
            cause = f"`{column.name}` is missing at {model.describe(gap)}, and is needed for {user}"
            if table in observed:
                hint += " Give the covariates an entry of their own for that, or observed values would be filled too."
            return fault(Code.MISSING_VALUE, cause, table.place(gap), hint)
    return fault(Code.MISSING_VALUE, f"data are missing at {model.describe(cell)}, and needed for {user}", hint=hint)


def _check_flows(model: Model, flows: Sequence[Flow], point: Point) -> list[str]:
    """Checks the flows that start from one state. A negative or undefined rate is an error."""
    faults = Faults()
    known = dict[Any, Any](point)
    surviving: dict[str, Node] = {}
    for flow in flows:
        for weights in flow.weights:
            with faults.gather(flow.place):
                _check_weights(model, flow, weights, known)
        by_density = not flow.rate_contents.variables.isdisjoint(model.variables)
        rate = model.clock.at_step(flow.rate, 0) if by_density else flow.rate
        known[rate] = values = evaluate(rate, known)
        wrong = ~((values >= 0) & np.isfinite(values))
        if wrong.any() and (wrong := wrong & (evaluate_on(presence(rate), rate.axes) > 0)).any():
            cell = first_cell(wrong, rate.axes)
            value = float(values[tuple(cell.values())])
            cause = f"the rate of `{flow.name}` is {value:.4g}{model.at(cell)}"
            hint = "A rate must be a number, zero or more. Check its formula and the `values` of its parameters."
            faults.keep([Fault(Code.RATE_OUT_OF_RANGE, cause, flow.place, hint, (flow.name,), value)])
        elif flow.origin and flow.arrives and flow.direct and not flow.reproduction:
            surviving[flow.name] = rate
    faults.raise_any()
    if not surviving:
        return []
    return _check_survival(model, next(s for s in model.states if s.name == flows[0].origin), surviving, known)


def _check_weights(model: Model, flow: Flow, weights: Weights, known: Values) -> None:
    """Refuses weights that are negative or undefined, or that leave individuals nowhere to go."""
    node = weights.node
    if not set(model.variables).isdisjoint(variables_in(node)):
        node = model.clock.at_step(node, 0)
    values = evaluate(node, known)
    present = evaluate_on(presence(node), node.axes) > 0
    wrong = present & ~((values >= 0) & np.isfinite(values))
    what = f"`{flow.name}` along `{weights.dimension.name}`"
    if wrong.any():
        cell = first_cell(wrong, node.axes)
        cause = f"a weight of {what} is {values[tuple(cell.values())]:.4g}{model.at(cell)}"
        hint = "With `other`, a formula under `to` gives weights, each a number, zero or more."
        raise fault(Code.RATE_OUT_OF_RANGE, cause, hint=hint)
    sums = total(node, [weights.dimension.axis.twin])
    stranded = evaluate(sums, known) == 0
    if stranded.any() and not weights.can_stay:
        cause = f"every weight of {what} is 0{model.at(first_cell(stranded, sums.axes))}"
        raise fault(Code.RATE_OUT_OF_RANGE, cause, hint="Give some destination a weight above 0.")


def _check_survival(model: Model, state: State, rates: dict[str, Node], known: Values) -> list[str]:
    """Survival above 1 is only suspect: it may include clonal growth."""
    survival = add_up(total(rate, set(rate.axes) - set(state.variable.axes)) for rate in rates.values())
    values = evaluate(survival, known)
    if not (values > 1 + 1e-9).any():
        return []
    names = " + ".join(f"`{name}`" for name in rates)
    most = np.nanmax(values)
    where = model.at(first_cell(values == most, survival.axes))
    return [
        f"Survival from `{state.name}` ({names}) sums to {most:.4g}{where}, which is over 1. "
        "If it includes offspring, give those `kind: reproduction`."
    ]
