"""The `age` engine: cohorts that grow one step older, and pools beside them.

In a plus group, the cohort that arrives meets the one that stays. Numbers add; a trait, such as a
length, is averaged by those numbers.
"""

from __future__ import annotations

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, fault, suggest
from modelspec.formula.functions import first_cell, previous
from modelspec.graph.algebra import ZERO, less, named, plain, take, where
from modelspec.graph.nodes import Node, constant
from modelspec.model.build import Dynamics, state_specs, within_state
from modelspec.model.parts import NEWBORN
from modelspec.model.scope import Scope
from modelspec.spec.schema import StateSpec
from modelspec.spec.tree import Text, place_of


def age_dynamics(scope: Scope, faults: Faults) -> Dynamics:
    age = scope.dimensions.get("age")
    if age is None or age.edges is not None:
        hint = "Add it under `axes`, such as `age: {from: 1, to: 10}`."
        raise fault(Code.AXIS, "the age engine needs a discrete axis named `age`", place_of(scope.spec.states), hint)
    older, newborn, specs = {}, {}, state_specs(scope)
    for name, spec in specs.items():
        with faults.gather(name.place):
            if age.axis in scope.states[name].axes:
                older[name], newborn[name] = _formulas(scope, name, spec, age)
            elif spec.newborn is not None:
                raise fault(Code.STATE, f"`{name}` has no age, so it has no `newborn`", hint=f"Write `{name}[age]`.")
    predicted, numbers = {}, counts(scope, older)
    newborn |= {name: named(NEWBORN, str(name), newborn[name]) for name in numbers[:1]}
    for name in older:
        with faults.gather(name.place):
            aged = where(first_cell(age.axis), newborn[name], previous(older[name], age.axis))
            predicted[str(name)] = _with_plus_group(scope, name, specs, older, aged, age) if age.plus_group else aged
    return Dynamics(predicted, counts=tuple(map(str, numbers)))


def _formulas(scope: Scope, name: Text, spec: StateSpec, age: Dimension) -> tuple[Node, Node]:
    if spec.next is None or spec.newborn is None:
        hint = "`next` is its value one step older, and `newborn` its value at the first age."
        raise fault(Code.STATE, f"`{name}` is on the age axis, and needs both `next` and `newborn`", hint=hint)
    dimensions = scope.declared_dimensions(name)
    older = within_state(scope, name, "next value", scope.array(name, dimensions, spec.next))
    newborn = scope.array(name, [dimension for dimension in dimensions if dimension is not age], spec.newborn)
    return older, take(within_state(scope, name, "newborn value", newborn), {age.axis: 0})


def counts(scope: Scope, older: dict[Text, Node]) -> list[Text]:
    """The cohort states that are numbers of individuals: those that nothing turns into something."""
    emptied = {name: plain({scope.states[name]: ZERO})(node) is ZERO for name, node in older.items()}
    found = [name for name, node in older.items() if emptied[name] and node is not scope.states[name]]
    return found or list(older)[:1]


def _with_plus_group(
    scope: Scope,
    name: Text,
    specs: dict[Text, StateSpec],
    older: dict[Text, Node],
    aged: Node,
    age: Dimension,
) -> Node:
    numbers, rule = counts(scope, older), specs[name].plus_group
    if rule is None:
        rule = Text("sum") if name in numbers else numbers[0]
        if name != numbers[0]:
            how = "summed" if rule == "sum" else f"averaged, weighted by `{rule}`"
            scope.notes.append(f"In the plus group, `{name}` is {how}. Its key `plus_group` can say otherwise.")
    last = constant(np.arange(len(age)) == len(age) - 1, [age.axis])
    if rule == "sum":
        return aged + where(last, older[name], 0)
    if rule == "last":
        return aged
    if rule not in older:
        hint = suggest(rule, ["sum", "last", *older])
        raise fault(Code.STATE, f"`{rule}` is not `sum`, `last` or a state on the age axis", rule.place, hint)
    staying, arriving = older[rule], previous(older[rule], age.axis)
    mean = (staying * older[name] + arriving * aged) / (staying + arriving)
    return where(last * less(0, staying + arriving), mean, aged)
