"""The sections of a spec that declare names: `priors`, `parameters`, `rates` and `states`."""

from __future__ import annotations

from functools import partial

from modelspec import limits
from modelspec.build.parameters import assemble, define_parameter, is_matrix, read_array, square
from modelspec.build.scope import Scope
from modelspec.build.variability import VariabilityForm, rate_from_form
from modelspec.data.dimensions import refuse_twins
from modelspec.errors import Code, Faults, fault, located
from modelspec.graph.algebra import named
from modelspec.graph.nodes import Node, Variable, cells, variable
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import RATE, Quantity
from modelspec.spec.schema import FormSpec
from modelspec.spec.tree import Text, Tree


def declare_quantities(scope: Scope, faults: Faults) -> None:
    """Gives a scope every name that its spec declares, and resolves them."""
    spec = scope.spec
    for key, text in spec.priors.items():
        scope.declare("priors", key, text, partial(scope.distribution, text), faults)
    for key, value in spec.parameters.items():
        scope.declare("parameters", key, value, partial(_parameter, scope, key, value), faults)
    for key, value in spec.rates.items():
        scope.declare("rates", key, value, partial(_rate, scope, key, value), faults)
    for key in spec.states:
        scope.declare("states", key, None, partial(_state, scope, key), faults)
    scope.resolve_all(faults)


def _parameter(scope: Scope, key: Text, value: Tree) -> Node:
    name = split_key(key)[0]
    dimensions = scope.declared_dimensions(name)
    if is_matrix(dimensions, value):
        dimensions = square(dimensions[0])
    return define_parameter(scope, name, Cells.read(dimensions, value))


def _rate(scope: Scope, key: Text, value: Tree) -> Node:
    name = split_key(key)[0]
    dimensions = scope.declared_dimensions(name)
    if name in scope.settings:
        node = _rate_with_settings(scope, name, value)
    elif isinstance(value, FormSpec):
        node = rate_from_form(VariabilityForm(scope, name, dimensions, value))
    else:
        node = read_array(scope, name, dimensions, value)
    rate = named(RATE, str(name), scope.amended(name, node))
    scope.rates[name] = Quantity(rate, dimensions, name.place)
    return rate


def _rate_with_settings(scope: Scope, name: Text, value: Tree) -> Node:
    """A rate with the cells that `--set` names replaced. A variability form can only be replaced whole."""
    dimensions = scope.declared_dimensions(name)
    written = Cells.empty(dimensions) if isinstance(value, FormSpec) else Cells.read(dimensions, value)
    for setting, text in scope.settings[name]:
        with located(setting.place):
            labels = split_key(setting)[1]
            written.assign(written.at(labels), text)
        scope.settings_used.append(setting)
    written.require_all(name, name.place)
    return assemble(scope, name, written, estimate=False)


def _state(scope: Scope, key: Text) -> Variable:
    """The variable that holds a state at every step. Its dynamics are read later, by the engine."""
    name = split_key(key)[0]
    clock = scope.clock
    axes = [dimension.axis for dimension in scope.declared_dimensions(name)]
    if not clock.axes.isdisjoint(axes):
        raise fault(Code.STATE, f"`{key}` names an axis of the clock", hint="Every state changes in time already.")
    refuse_twins(axes, f"the state `{name}`", "A state holds one value for each class. Declare a second axis for it.")
    limits.enforce(cells(axes) * (clock.steps + clock.spin_up), limits.ARRAY_CELLS, "cells in one array")
    scope.states[name] = variable(str(name), [clock.axis, *axes])
    return scope.states[name]
