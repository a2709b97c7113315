"""A trial run of a model without noise, in NumPy, and the faults that only a run can show.

A fault is blamed on a datum where one stands out: an input, such as effort, that is negative or zero at the
time of the fault, and positive at most others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.build.observations import on_every_clock_axis, source_place, sources
from modelspec.data.clock import CALENDAR_AXES
from modelspec.equations.observed_density import masked_density
from modelspec.equations.point import Point
from modelspec.equations.trajectory import trajectory
from modelspec.errors import Code, Place, SpecError, fault
from modelspec.formula.demographic import CERTAINTY, rivals, survival
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import is_operation, values_of, without_names
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.loops import moving_nodes, run_loop
from modelspec.graph.nodes import (
    Array,
    Axis,
    Constant,
    Literal,
    Mask,
    Named,
    Node,
    Take,
    cells,
    depends_on,
    in_order,
)
from modelspec.graph.structure import presence
from modelspec.model.parts import Model, Observation, first_cell, first_cell_at, state_nodes

Cell = dict[Axis, int]

_AFFORDABLE = 5e7  # arithmetic operations, counting each NumPy call as a thousand
_ROUNDING = 1e-9


def trial_run(model: Model, point: Point) -> Values | None:
    """The parameters and the states that each census sees; or None, if that would be slow."""
    path = trajectory(model, without_names())
    known = dict(point)
    work = sum(loop.axis.size * 1_000 + cells(node.axes) for loop in path.loops for node in moving_nodes(loop))
    if work > _AFFORDABLE * (20 if _has_odd_data(model) else 1):
        return None
    for loop in path.loops:
        known |= run_loop(loop, known)
    return {**point, **{s.variable: evaluate_on(path.seen(s.variable), s.variable.axes, known) for s in model.states}}


def check_run(model: Model, known: Values, first_step: int = 0, collapsed: bool = False) -> None:
    """Refuses a harvest rate outside its range, a negative number in a cohort, and a catch without effort.

    In a run that has `collapsed`, a rate such as catch over stock passes 1 through no fault of the spec.
    """
    for rate in _harvest_rates(model, known):
        if not (collapsed and depends_on(rate.node, model.variables)):
            _check_harvest_rate(model, rate, known, first_step)
    if not collapsed:
        check_fates(model, known, first_step)
    for state in model.states:
        is_count = state.name in model.counts and not state.noise
        if is_count and (found := _first(model, state.variable, known, lambda x: x < -_ROUNDING, first_step)):
            cause = f"the number `{state.name}` is {found[1]:.4g}{model.at(found[0])}"
            hint = "A harvest rate or a survival just before then is outside 0 to 1."
            raise fault(Code.RATE_OUT_OF_RANGE, cause, state.place, hint)
    if not (model.latent or model.discrete_effects) and _has_odd_data(model):
        error, in_data = impossible_observation(model, known) or (None, False)
        if error and in_data:
            raise error


def check_fates(model: Model, known: Values, first_step: int = 0) -> None:
    """Refuses demographic noise if the chances of an individual's fates add up to more than 1."""
    noise = model.demographic_noise
    for origin, fates in noise.choices() if noise else ():
        if found := _first(model, survival(fates), known, lambda x: x > CERTAINTY, first_step):
            names = " + ".join(f"`{fate.name}`" for fate in rivals(fates))
            cause = f"survival from `{origin.name}` ({names}) sums to {found[1]:.6g}{model.at(found[0])}"
            hint = (
                "Keep young out of `next`: they belong in `newborn`."
                if model.counts
                else "Put births in a transition of their own, with `kind: reproduction`."
            )
            place = next(state.place for state in model.states if state.name == origin.name)
            cause += ", and under demographic noise it must be a chance"
            raise fault(Code.RATE_OUT_OF_RANGE, cause, place, f"{hint} Or check the `values` of its parameters.")


@dataclass(frozen=True)
class _HarvestRate:
    """A harvest rate and its upper limit. One that is not `declared` was recognised by its place in a formula."""

    node: Named
    most: float
    declared: bool


def _harvest_rates(model: Model, known: Values) -> Iterator[_HarvestRate]:
    """The rate under `harvest`; or else each U in a cohort's `N * (1 - U)` or `N * (1 - vulnerability * U)`."""
    if harvest := model.spec.harvest:
        node = {**model.parameters, **model.rates}[harvest.rate].node
        yield _HarvestRate(node, np.inf if harvest.most > 1 else 1, declared=True)
        return
    for state in (state for state in model.states if state.name in model.counts):
        products = [_factors(node) for node in in_order([state.predicted]) if is_operation(node, "multiply")]
        survivals = dict.fromkeys(factor for product in products if state.variable in product for factor in product)
        for taken in (each.args[1] for each in survivals if _is_one_minus(each)):
            *vulnerability, rate = sorted(_factors(taken, through_names=False), key=_on_age, reverse=True)
            scaled_to_one = all(_on_age(v) and 0.5 <= np.nanmax(evaluate(v, known)) <= 1 for v in vulnerability)
            if isinstance(rate, Named) and scaled_to_one:
                yield _HarvestRate(rate, 1, declared=False)
            elif isinstance(taken, Named):
                yield _HarvestRate(taken, 1, declared=False)


def _factors(node: Node, through_names: bool = True) -> list[Node]:
    """The terms of a product, seen through look-ups from the clock."""
    by_clock = isinstance(node, Take) and all(axis.name in CALENDAR_AXES for axis, _ in node.index)
    if is_operation(node, "multiply") or by_clock or (through_names and isinstance(node, Named)):
        return [factor for arg in node.args for factor in _factors(arg, through_names)]
    return [node]


def _is_one_minus(node: Node) -> bool:
    first = node.args[0] if is_operation(node, "subtract") else None
    return isinstance(first, Constant | Literal) and not first.axes and values_of(first) == 1


def _on_age(node: Node) -> bool:
    return any(axis.name == "age" for axis in node.axes)


def _check_harvest_rate(model: Model, rate: _HarvestRate, known: Values, first_step: int) -> None:
    """Refuses a harvest rate outside its range, and names the datum to blame if one stands out."""
    found = _first(model, rate.node, known, lambda x: (x < -_ROUNDING) | (x > rate.most + _ROUNDING), first_step)
    if found is None:
        return
    (cell, value) = found
    name = rate.node.name
    suspect, place = suspect_datum(model, [rate.node], cell)
    if value < 0 and not (rate.declared or suspect) and (evaluate(rate.node, known) > 0).any():
        return  # it may be the effect of a covariate, which can have either sign
    allowed = "outside 0 to 1" if rate.most == 1 else "below 0"
    hint = suspect or "Check its formula, the data behind it, and the `values` of its parameters."
    cause = f"the harvest rate `{name}` is {value:.4g}{model.at(cell)}, {allowed}"
    raise fault(Code.RATE_OUT_OF_RANGE, cause, place or {**model.parameters, **model.rates}[name].place, hint)


def _first(
    model: Model, node: Node, known: Values, wrong: Callable[[Array], Mask], first_step: int = 0
) -> tuple[Cell, float] | None:
    """The earliest cell of `node` that is `wrong`, and its value."""
    node = model.clock.stepwise(node)
    values = evaluate(node, known)
    bad = wrong(values)
    if model.clock.axis in node.axes:
        bad[:first_step] = False
    if not bad.any() or not (bad := bad & (evaluate_on(presence(node), node.axes) > 0)).any():
        return None
    cell = first_cell(bad, node.axes)
    return cell, float(values[tuple(cell.values())])


def _odd_values(column: Constant) -> Mask:
    """The few negative values of a column that is otherwise not; or the zeros of one that is mostly positive."""
    negative = column.values < 0
    zero = column.values == 0
    positive = column.values > 0
    if negative.any():
        return np.asarray(negative & (negative.sum() <= max(positive.sum() / 4, positive.sum() > 1)))
    is_indicator = (column.values[positive] == 1).all()
    return np.asarray(zero & (zero.sum() <= positive.sum() and not is_indicator))


def _dynamics(model: Model) -> list[Node]:
    return [node for state in model.states for node in state_nodes(state)]


def _has_odd_data(model: Model) -> bool:
    inputs = (column for _, column in sources(model.tables, *_dynamics(model)) if model.clock.varies(column))
    return any(_odd_values(column).any() for column in inputs)


def suspect_datum(model: Model, nodes: Sequence[Node], cell: Cell) -> tuple[str, Place | None]:
    """A hint that names an odd datum behind `nodes` at this cell, and its row; if there is none, no hint."""
    here = on_every_clock_axis(model.clock, cell)
    for table, column in sources(model.tables, *nodes):
        if here.keys().isdisjoint(column.axes):
            continue
        if (own := first_cell_at(_odd_values(column), column.axes, here)) is not None:
            value = column.values[tuple(own.values())]
            return f"`{column.name}` is {value:g} at {model.describe(own)}; correct it.", table.place(own)
    return "", None


def impossible_observation(model: Model, known: Values) -> tuple[SpecError, bool] | None:
    """The earliest observation with no density, if there is one; and whether a datum seems to be to blame."""
    faulty = []
    for observation in model.observations:
        finite = np.isfinite(evaluate_on(masked_density(observation, without_names()), observation.axes, known))
        if (bad := observation.counted & ~finite).any():
            faulty.append((observation, first_cell(bad, observation.axes)))
    if not faulty:
        return None
    observation, cell = min(faulty, key=lambda each: each[1].get(model.clock.axis, -1))
    suspect, place = suspect_datum(model, [*observation.distribution.nodes, *_dynamics(model)], cell)
    place = place or source_place(model.tables, model.clock, observation.observed, cell) or observation.place
    otherwise = "Give `values` under which it is possible, or add a small background rate."
    hint = suspect or _undefined_rate(model, known) or otherwise
    return fault(Code.IMPOSSIBLE_VALUE, _impossibility(model, observation, cell, known), place, hint), bool(suspect)


def _impossibility(model: Model, observation: Observation, cell: Cell, known: Values) -> str:
    """Says in words which value is impossible, and under what arguments."""

    def shown(node: Node) -> str:
        return f"{evaluate_on(node, observation.axes, known)[tuple(cell.values())]:.6g}"

    given = observation.distribution
    cause = f"`{observation.name}` is {shown(observation.observed)}{model.at(cell)}"
    cause += f", which is impossible under `{given.name}`"
    if isinstance(given, Univariate):
        cause += " with " + ", ".join(f"{name} {shown(arg)}" for name, arg in zip(given.family.arguments, given.args))
    return cause


def _undefined_rate(model: Model, known: Values) -> str:
    """A hint that names the first rate to stop being a number, if one does."""
    found = {name: each[0] for name, rate in model.rates.items() if (each := _first(model, rate.node, known, np.isnan))}
    if not found:
        return ""
    name = min(found, key=lambda name: found[name].get(model.clock.axis, -1))
    return f"The rate `{name}` is undefined{model.at(found[name])}; check the values that it uses."
