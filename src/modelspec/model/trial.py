"""A trial run of a model without noise, in NumPy, and the faults that only a run can show."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from modelspec.errors import Code, Place, SpecError, fault
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import Rewrite, plain
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import Array, Axis, Loop, Node, Variable, cells, dependents, in_order, variable
from modelspec.graph.structure import presence
from modelspec.model.build import state_nodes
from modelspec.model.forms.likelihood import masked_density
from modelspec.model.forms.trajectory import trajectory
from modelspec.model.observations import on_every_clock_axis, source_place, sources
from modelspec.model.parts import Model, first_cell
from modelspec.model.point import Point

_AFFORDABLE = 5e7  # arithmetic operations, counting each NumPy call as a thousand


def _run_loop(loop: Loop, known: dict[Variable, Array]) -> None:
    """Adds the loop's variables to `known`, each with its value after the last step too."""
    carried = [carry.variable for carry in loop.carries]
    moving = dependents([carry.next for carry in loop.carries], carried)
    fixed = [
        n
        for n in in_order((c.next for c in loop.carries), lambda n: n not in moving)
        if (n not in moving and n.args) or n in known
    ]
    now = {node: variable(f"<now {i}>", set(node.axes) - {loop.axis}) for i, node in enumerate([*carried, *fixed])}
    series = {now[node]: (evaluate(node, known), loop.axis in node.axes) for node in fixed}
    varying = [
        n
        for n in in_order((c.next for c in loop.carries), now.__contains__)
        if loop.axis in n.axes and not n.args and n not in now
    ]
    now |= {node: variable(f"<datum {i}>", node.axes[1:]) for i, node in enumerate(varying)}
    series |= {now[node]: (evaluate(node), True) for node in varying}
    steps = [Rewrite(now)(carry.next) for carry in loop.carries]
    history = [[evaluate_on(carry.initial, carry.variable.axes[1:], known) for carry in loop.carries]]
    for t in range(loop.axis.size):
        values = {each: data[t] if timed else data for each, (data, timed) in series.items()}
        values |= {now[each]: value for each, value in zip(carried, history[-1])}
        history.append([evaluate_on(step, each.axes[1:], values) for step, each in zip(steps, carried)])
    known |= {each: np.array([row[i] for row in history[:-1]]) for i, each in enumerate(carried)}


def trial_run(model: Model, point: Point) -> Values | None:
    """The parameters and the states that each census sees; or None, if that would be slow."""
    path, known = trajectory(model, plain()), dict(point)
    work = sum(
        loop.axis.size * 1_000 + cells(n.axes) for loop in path.loops for n in in_order(c.next for c in loop.carries)
    )
    if work > _AFFORDABLE:
        return None
    for loop in path.loops:
        _run_loop(loop, known)
    return {
        **point,
        **{s.variable: evaluate_on(path.seen(s.variable), s.variable.axes, known) for s in model.states},
    }


def _first(
    model: Model, node: Node, known: Values, wrong: Callable[[Array], np.ndarray]
) -> tuple[dict[Axis, int], float] | None:
    node = model.clock.stepwise(node)
    values = evaluate(node, known)
    bad = wrong(values) & (evaluate_on(presence(node), node.axes) > 0)
    return (cell := first_cell(bad, node.axes), float(values[tuple(cell.values())])) if bad.any() else None


def _at(model: Model, cell: dict[Axis, int]) -> str:
    return f" at {words}" if (words := model.describe(cell)) else ""


def check_run(model: Model, known: Values) -> None:
    """Refuses a harvest rate outside its range, and a negative number of individuals in a cohort."""
    if harvest := model.spec.harvest:
        rate, most = {**model.parameters, **model.rates}[harvest.rate], np.inf if harvest.most > 1 else 1
        if found := _first(model, rate.node, known, lambda x: (x < 0) | (x > most)):
            suspect, place = suspect_datum(model, [rate.node], found[0])
            cause = f"the harvest rate `{harvest.rate}` is {found[1]:.4g}{_at(model, found[0])}, outside 0 to {most:g}"
            raise fault(
                Code.RATE_OUT_OF_RANGE,
                cause,
                place or rate.place,
                suspect or "Check its formula, and the effort behind it.",
            )
    for state in (state for state in model.states if state.name in model.counts and not state.noise):
        if found := _first(model, state.variable, known, lambda x: x < 0):
            cause = f"the number `{state.name}` is {found[1]:.4g}{_at(model, found[0])}"
            raise fault(
                Code.RATE_OUT_OF_RANGE,
                cause,
                state.place,
                "A harvest rate or a survival just before then is outside 0 to 1.",
            )


def suspect_datum(model: Model, nodes: list[Node], cell: dict[Axis, int]) -> tuple[str, Place | None]:
    """An input, such as effort, that is nearly always positive, but is not at this time."""
    here = on_every_clock_axis(model.clock, cell)
    for table, column in sources(model.tables, *nodes):
        if column.axes and all(axis in here for axis in column.axes) and np.mean(column.values <= 0) < 0.2:
            own = {axis: here[axis] for axis in column.axes}
            if (value := column.values[tuple(own.values())]) <= 0:
                return f"`{column.name}` is {value:g} at {model.describe(own)}; correct it.", table.place(own)
    return "", None


def _undefined_rate(model: Model, known: Values) -> str:
    """The first rate to stop being a number."""
    found = [(name, each) for name, rate in model.rates.items() if (each := _first(model, rate.node, known, np.isnan))]
    name, (cell, _) = min(found, key=lambda each: each[1][0].get(model.clock.axis, -1), default=("", ({}, 0.0)))
    return name and f"The rate `{name}` is undefined{_at(model, cell)}; check the values that it uses."


def impossible_observation(model: Model, known: Values) -> tuple[SpecError, bool] | None:
    """The earliest observation with no density, if there is one; and whether a datum seems to be to blame."""
    faulty = []
    for observation in model.observations:
        finite = np.isfinite(evaluate_on(masked_density(observation, plain()), observation.axes, known))
        if (bad := observation.counted & ~finite).any():
            cell = first_cell(bad, observation.axes)
            faulty.append((cell.get(model.clock.axis, -1), observation, cell))
    if not faulty:
        return None
    _, observation, cell = min(faulty, key=lambda each: each[0])
    given = observation.distribution

    def shown(node: Node) -> str:
        return f"{evaluate_on(node, observation.axes, known)[tuple(cell.values())]:.6g}"

    arguments = (
        [f"{name} {shown(arg)}" for name, arg in zip(given.family.arguments, given.args)]
        if isinstance(given, Univariate)
        else []
    )
    cause = f"`{observation.name}` is {shown(observation.observed)}{_at(model, cell)}, which is impossible under `{given.name}`"
    suspect, place = suspect_datum(
        model, [*given.nodes, *(n for state in model.states for n in state_nodes(state))], cell
    )
    place = place or source_place(model.tables, model.clock, observation.observed, cell) or observation.place
    hint = (
        suspect
        or _undefined_rate(model, known)
        or "Give `values` under which it is possible, or add a small background rate."
    )
    return fault(Code.IMPOSSIBLE_VALUE, cause + f" with {', '.join(arguments)}" * bool(arguments), place, hint), bool(
        suspect
    )
