"""The `age` engine: cohorts that grow one step older, and pools beside them.

A state on the age axis is either a number of individuals or a trait that they carry, such as a length. In a
plus group the cohort that arrives meets the one that stays: numbers add, and a trait is averaged by those numbers.
"""

from __future__ import annotations

import numpy as np

from modelspec.build.builder import Dynamics, state_specs, within_state
from modelspec.build.demographic_noise import demographic_states
from modelspec.build.engines.cohort_fates import cohort_fates
from modelspec.build.engines.numbers_and_traits import SUM, Cohorts, counts_among
from modelspec.build.parameters import read_array
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, fault, suggest
from modelspec.formula.functions import first_cell, previous
from modelspec.graph.algebra import fill, less, named, take, total, where
from modelspec.graph.nodes import Axis, Node, constant
from modelspec.model.parts import NEWBORN
from modelspec.spec.schema import StateSpec
from modelspec.spec.tree import Text, place_of

LAST = "last"


def age_dynamics(scope: Scope, faults: Faults) -> Dynamics:
    """Each state's next value: the newborn at the first age, and every cohort moved one age along."""
    age = scope.dimensions.get("age")
    if age is None or age.edges is not None:
        hint = "Add it under `axes`, such as `age: {from: 1, to: 10}`."
        raise fault(Code.AXIS, "the age engine needs a discrete axis named `age`", place_of(scope.spec.states), hint)
    states: dict[str, Cohorts] = {}
    for name, spec in state_specs(scope).items():
        with faults.gather(name.place):
            if age.axis in scope.states[name].axes:
                states[str(name)] = _read(scope, name, spec, age)
            elif spec.newborn is not None or spec.plus_group is not None:
                cause = f"`{name}` has no age, so it takes no `newborn` or `plus_group`"
                raise fault(Code.STATE, cause, hint=f"Write `{name}[age]`.")
    marked = tuple(str(name) for name, spec in state_specs(scope).items() if spec.marked and name in states)
    unmarked = {name: state for name, state in states.items() if name not in marked}
    counts = (*(counts_among(scope, unmarked, age, faults) if unmarked or not marked else ()), *marked)
    aged = {}
    for key, state in states.items():
        newborn = named(NEWBORN, key, state.newborn) if key in counts else state.newborn
        aged[key] = where(first_cell(age.axis), newborn, previous(state.older, age.axis))
    predicted = dict(aged)
    for key, state in states.items() if age.plus_group else ():
        with faults.gather():
            rule = state.plus_group or _default_rule(scope, key, counts)
            predicted[key] = _with_plus_group(key, rule, states, aged, age.axis)
    numbers = {key: states[key] for key in counts}
    fates = []
    for key in filter(numbers.__contains__, demographic_states(scope)):
        with faults.gather(scope.keys[key].place):
            fates += cohort_fates(key, numbers, age.axis, age.plus_group and numbers[key].plus_group != LAST)
    return Dynamics(predicted, counts=counts, fates=fates)


def _read(scope: Scope, name: Text, spec: StateSpec, age: Dimension) -> Cohorts:
    """The formulas of a state on the age axis."""
    if spec.marked:  # its animals are numbers, and their offspring carry no marks
        spec = spec.model_copy(
            update={"newborn": spec.newborn or Text("0"), "plus_group": spec.plus_group or Text(SUM)}
        )
    if spec.next is None or spec.newborn is None:
        hint = "`next` is its value one step older, and `newborn` its value at the first age."
        raise fault(Code.STATE, f"`{name}` is on the age axis, and needs both `next` and `newborn`", hint=hint)
    dimensions = scope.declared_dimensions(name)
    older = within_state(scope, name, "next value", read_array(scope, name, dimensions, spec.next))
    others = [dimension for dimension in dimensions if dimension is not age]
    newborn = within_state(scope, name, "newborn value", read_array(scope, name, others, spec.newborn))
    return Cohorts(scope.states[name], older, take(newborn, {age.axis: 0}), spec.plus_group)


def _default_rule(scope: Scope, name: str, counts: tuple[str, ...]) -> Text:
    """What the plus group does with a state that does not say: numbers are summed, and traits averaged."""
    if name != counts[0]:
        how = "summed" if name in counts else f"averaged, weighted by `{counts[0]}`"
        scope.notes.append(f"In the plus group, `{name}` is {how}. Its key `plus_group` can say otherwise.")
    return Text(SUM if name in counts else counts[0])


def _with_plus_group(name: str, rule: Text, states: dict[str, Cohorts], aged: dict[str, Node], age: Axis) -> Node:
    """A state's next value, in which the oldest cohort stays and is joined by the one that arrives."""
    state = states[name]
    oldest = constant(np.arange(age.size) == age.size - 1, [age])
    if rule == SUM:
        return aged[name] + where(oldest, state.older, 0)
    if rule == LAST:
        return aged[name]
    if rule not in states:
        hint = suggest(rule, [SUM, LAST, *states])
        raise fault(Code.STATE, f"`{rule}` is not `sum`, `last` or a state on the age axis", rule.place, hint)
    # A trait that the sexes share, say, is weighted by the numbers of both.
    shared = set(states[rule].variable.axes) - set(state.variable.axes)
    staying, arriving = (total(fill(numbers, shared), shared) for numbers in (states[rule].older, aged[rule]))
    together = staying + arriving
    share_staying = staying / where(less(0, together), together, 1)
    return where(oldest, aged[name] + share_staying * (state.older - aged[name]), aged[name])
