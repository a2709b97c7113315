"""Which states of the `age` engine are numbers of individuals, and which are traits that individuals carry.

Unless `plus_group` tells, it is read from how a cohort changes as it ages. Numbers stay empty once empty, and can only
fall. A trait grows from nothing, as a length does, or multiplies, as a weight may, or never changes. In a plus group
the difference decides between a sum and a mean, so where the signs are unclear the spec is asked to say.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension
from modelspec.equations.point import central
from modelspec.errors import Code, Fault, Faults, SpecError, listing
from modelspec.graph.algebra import ZERO, is_operation, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axis, Named, Node, Variable, depends_on, in_order, shape
from modelspec.model.parts import Model, state_nodes
from modelspec.spec.document import base_name
from modelspec.spec.tree import Text, place_of

SUM = "sum"
_FEW = 1e-6  # individuals, too few for density to matter
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Cohorts:
    """One state on the age axis. `older` is each cohort's value a step later, at the age that it has now."""

    variable: Variable
    older: Node
    newborn: Node
    plus_group: Text | None


def counts_among(scope: Scope, states: Mapping[str, Cohorts], age: Dimension, faults: Faults) -> tuple[str, ...]:
    """The states that are numbers of individuals. A doubt that matters is added to `faults`."""
    weights = {state.plus_group for state in states.values()}
    told = {name for name, state in states.items() if state.plus_group == SUM or name in weights}
    untold = [name for name, state in states.items() if state.plus_group is None and name not in told]
    changing = [name for name in untold if states[name].older is not states[name].variable]
    guessed = _empty_once_empty(states, told, changing)
    doubtful: list[str] = []
    if guessed and len(states) > 1:
        factors = {name: _factor_by_age(scope, states, name, [*told, *guessed], age.axis) for name in guessed}
        multiplying = [name for name in guessed if factors[name].max() > 1 + _ROUNDING]
        changing = [name for name in changing if name not in multiplying]
        guessed = _empty_once_empty(states, told, changing)
        if len(told) + len(guessed) > 1:  # one that neither dies nor grows at its starting values may be either
            doubtful = [name for name in guessed if factors[name].min() > 1 - _ROUNDING]
    if not (told or guessed):
        guessed = (changing or untold or list(states))[:1]
        doubtful = (changing or untold) if len(changing or untold) > 1 else []
    if doubtful and age.plus_group:
        faults.found.append(_unclear(doubtful, scope.spec.states))
    return tuple(name for name in states if name in told or name in guessed)


def _empty_once_empty(states: Mapping[str, Cohorts], told: Collection[str], candidates: list[str]) -> list[str]:
    """The most of `candidates` that stay empty once they, and the numbers that were `told`, are all empty."""
    while True:
        emptied = without_names({states[name].variable: ZERO for name in (*told, *candidates)})
        staying = [name for name in candidates if emptied(states[name].older) is ZERO]
        if staying == candidates:
            return staying
        candidates = staying


def _factor_by_age(scope: Scope, states: Mapping[str, Cohorts], name: str, rivals: list[str], age: Axis) -> Array:
    """What a state's cohorts are multiplied by at each age, in all classes together and in the median step.

    What other states pass to it is left out, and so the other `rivals` are all but empty. Parameters are at their
    starting values. It is NaN if it cannot be told.
    """
    known: dict[Variable, Array] = {}
    for unknown in scope.unknowns:
        median = evaluate_on(central(unknown.prior), unknown.variable.axes, known)
        known[unknown.variable] = np.where(np.isnan(unknown.start), median, unknown.start)
    for other, variable in scope.states.items():
        level = _FEW if other == name else _FEW**4 if other in rivals else 1.0
        known[variable] = np.full(shape(variable.axes), level)
    axes = states[name].variable.axes
    factors = evaluate_on(states[name].older, axes, known) / _FEW
    by_step = np.moveaxis(factors, axes.index(age), 1).reshape(len(factors), age.size, -1).mean(axis=2)
    complete = by_step[np.isfinite(by_step).all(axis=1)]
    return np.median(complete, axis=0) if len(complete) else np.full(age.size, np.nan)


def check_guessed_counts(model: Model) -> None:
    """Refuses two supposed numbers that are multiplied cohort by cohort, as only a number and a trait would be."""
    age = model.dimensions.get("age")
    if len(model.counts) < 2 or not (age and age.plus_group):
        return
    rules = {base_name(key): state.plus_group for key, state in model.spec.states.items()}
    counts: dict[Node, str] = {state.variable: state.name for state in model.states if state.name in model.counts}
    roots = [node for state in model.states for node in state_nodes(state)]
    roots += [node for observation in model.observations for node in observation.distribution.nodes]
    roots += [rate.node for rate in model.rates.values()]
    for node in in_order(roots):
        if is_operation(node, "multiply") and all(depends_on(arg, counts) for arg in node.args):
            names = {counts[factor] for factor in _factors(node) if factor in counts}
            untold = [name for name in model.counts if name in names and rules[name] is None]
            if len(names) > 1 and untold:
                raise SpecError(_unclear(untold, model.spec.states))


def _factors(node: Node) -> list[Node]:
    """The terms of a product, seen through names and powers."""
    if is_operation(node, "multiply") or isinstance(node, Named):
        return [factor for arg in node.args for factor in _factors(arg)]
    return _factors(node.args[0]) if is_operation(node, "power", "divide") else [node]


def _unclear(names: list[str], keys: Collection[Text]) -> Fault:
    cause = f"in the plus group numbers add and traits are averaged; it is unclear which holds for {listing(names)}"
    hint = "Give a state of numbers `plus_group: sum`, and a trait `plus_group: N`, where N is those numbers."
    return Fault(Code.STATE, cause, place_of([key for key in keys if base_name(key) in names]), hint)
