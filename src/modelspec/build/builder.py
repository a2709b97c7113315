"""Building a model from one variant's spec, as a list of passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from modelspec import limits
from modelspec.build.checks import check_model
from modelspec.build.declarations import declare_quantities
from modelspec.build.demographic_noise import Fates, is_demographic, with_demographic_noise
from modelspec.build.marked.recapture import is_recapture, observed_histories
from modelspec.build.marked.states import marked_states
from modelspec.build.observations import observation
from modelspec.build.parameters import read_array, require_whole
from modelspec.build.scope import BuildOptions, Scope
from modelspec.data.dimensions import refuse_twins
from modelspec.data.library import Library
from modelspec.errors import Code, Doubt, Faults, fault, listing, located, suggest
from modelspec.formula.distributions import Covariance, Distribution, Multinomial, Multivariate, Univariate
from modelspec.graph.nodes import Node
from modelspec.model.contents import Contents
from modelspec.model.lagged_states import lagged_states
from modelspec.model.parts import Flow, Marked, Model, Observation, Quantity, State, Unknown, contents_of, state_nodes
from modelspec.spec.schema import Spec, StateSpec
from modelspec.spec.tree import Text


@dataclass
class Dynamics:
    """What an engine makes of a spec. States that it leaves out of `predicted` use their own `next`."""

    predicted: dict[str, Node] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    hidden: list[State] = field(default_factory=list)
    counts: tuple[str, ...] = ()
    fates: Fates = ()  # the ways into the states that have demographic noise


Engine = Callable[[Scope, Faults], Dynamics]


def build_model(spec: Spec, engine: Engine, library: Library, options: BuildOptions) -> Model:
    """The model of one variant: its names, dynamics, states, observations and outputs, less whatever is unused."""
    scope = Scope(spec, library, options)
    faults = Faults()
    declare_quantities(scope, faults)
    dynamics = Dynamics()
    with faults.gather():
        dynamics = engine(scope, faults)
    states = _states(scope, dynamics, faults)
    marked = marked_states(scope, state_specs(scope), dynamics.predicted, dynamics.flows, faults)
    observations = _observations(scope, marked, faults)
    outputs = _outputs(scope, faults)
    faults.raise_any()

    reported = [*outputs.values(), *(quantity_named(scope, name) for name in _harvest_names(scope))]
    roots = [*(node for state in states for node in state_nodes(state)), *(quantity.node for quantity in reported)]
    roots += [node for each in marked.values() for node in state_nodes(each.state)]
    reached = contents_of(roots, dynamics.flows)
    for found in observations:
        reached.include(found.contents)
    states += tuple(lagged_states(states, reached.variables))
    unknowns, used = _in_use(scope.unknowns, reached)
    limits.enforce(sum(len(unknown.names) for unknown in unknowns), limits.PARAMETERS, "estimated parameters")
    tables = {str(name): scope.tables[name] for name in spec.data if name in scope.tables}
    model = Model(
        spec=spec,
        clock=scope.clock,
        dimensions=scope.dimensions,
        tables=tables,
        parameters={name: quantity for name, quantity in scope.parameters.items() if name in used},
        rates={name: quantity for name, quantity in scope.rates.items() if name in used},
        unknowns=unknowns,
        states=states,
        flows=tuple(flow for flow in dynamics.flows if flow.origin not in marked),
        observations=observations,
        outputs=outputs,
        marked=tuple(marked.values()),
        counts=tuple(name for name in dynamics.counts if name not in marked),
        unused=frozenset({*scope.parameters, *scope.rates} - used),
        settings_used=frozenset(scope.settings_used),
    )
    doubts = map(Doubt, check_model(model, scope.frame.once))
    of_tables = [note for table in tables.values() for note in table.notes]
    notes = tuple(dict.fromkeys([*of_tables, *scope.notes, *doubts]))
    return replace(model, notes=notes, warnings=tuple(str(note) for note in notes if isinstance(note, Doubt)))


def state_specs(scope: Scope) -> dict[Text, StateSpec]:
    """The states that were declared without fault, by name."""
    names = {scope.keys[name]: Text(name, scope.keys[name].place) for name in scope.states}
    return {names[key]: spec for key, spec in scope.spec.states.items() if key in names}


def within_state(scope: Scope, name: Text, what: str, node: Node) -> Node:
    """`node` at each step, checked to have no axis that the state lacks."""
    node = scope.clock.stepwise(node)
    refuse_twins(node.axes, f"the {what} of `{name}`")
    if extra := [axis.name for axis in node.axes if axis not in scope.states[name].axes]:
        cause = f"the {what} of `{name}` varies by {listing(extra)}, and `{name}` does not"
        hint = f"Add the axis to the state, or sum over it with `sum(..., {extra[0]})`."
        raise fault(Code.WRONG_AXES, cause, name.place, hint)
    return node


def _states(scope: Scope, dynamics: Dynamics, faults: Faults) -> tuple[State, ...]:
    states = []
    incomplete = bool(faults.found)
    for name, spec in state_specs(scope).items():
        with faults.gather(name.place):
            if not spec.marked:
                states.append(_state(scope, name, spec, dynamics.predicted.get(name), incomplete))
    return with_demographic_noise(scope, (*states, *dynamics.hidden), dynamics.fates, faults)


def _state(scope: Scope, name: Text, spec: StateSpec, predicted: Node | None, incomplete: bool) -> State:
    """One state, with its initial value, its next value, its noise and its floor.

    If the dynamics are `incomplete`, a fault elsewhere may be why nothing is `predicted`.
    """
    faults = Faults()
    variable = scope.states[name]
    following: Node = variable  # if it has a fault, this lets the noise be read for faults of its own
    noise = floor = None
    with faults.gather():
        initial = scope.remembered(["initial", name, spec.initial], partial(_initial, scope, name, spec))
    with faults.gather():
        if predicted is None and spec.next is not None:
            predicted = read_array(scope, name, scope.declared_dimensions(name), spec.next)
        if predicted is None and not incomplete:
            hint = "Give it a `next` formula, or a transition."
            raise fault(Code.STATE, f"nothing says how the state `{name}` changes", hint=hint)
        following = scope.amended(name, within_state(scope, name, "next value", predicted or variable))
    if spec.noise is not None and not is_demographic(scope, spec):
        with faults.gather():
            noise = _of_state(scope, name, "noise", scope.distribution(spec.noise, {"predicted": following}))
    if spec.floor is not None:
        with faults.gather():
            floor = within_state(scope, name, "floor", scope.node(spec.floor))
    faults.raise_any()
    return State(str(name), variable, initial, following, noise, floor, place=name.place)


def _initial(scope: Scope, name: Text, spec: StateSpec) -> Node | Distribution:
    """A state's initial value: an array, a distribution, or a diffuse start."""
    written = spec.initial
    dimensions = scope.declared_dimensions(name)
    value = scope.value(written) if isinstance(written, Text) else read_array(scope, name, dimensions, written)
    if isinstance(value, Distribution):
        if isinstance(value, Univariate) and not value.proper:
            return _diffuse_start(scope, name, value)
        return _of_state(scope, name, "initial value", value)
    return within_state(scope, name, "initial value", value)


def _diffuse_start(scope: Scope, name: Text, start: Univariate) -> Univariate:
    """`flat()` or `positive()`, checked for use as an initial value."""
    if start != Univariate(start.name, ()):
        cause = f"the diffuse start of `{name}` cannot be shifted, scaled or truncated"
        hint = f"Write just `{start.name}()`, or a proper distribution such as `uniform(lo, hi)`."
        raise fault(Code.DISTRIBUTION, cause, hint=hint)
    if scope.clock.spin_up:
        cause = f"`{name}` has a diffuse start, so a spin-up has nothing to start from"
        raise fault(Code.STATE, cause, hint="Take out `spin_up`, or give `initial` a number.")
    return start


def _of_state(scope: Scope, name: Text, what: str, distribution: Distribution) -> Distribution:
    """A distribution, checked for use as `what` of a state: its noise, or its initial value."""
    if isinstance(distribution, Covariance) or (isinstance(distribution, Univariate) and not distribution.proper):
        hint = "It has no density. Use a distribution that has, such as `normal(mean, sd)`."
        raise fault(Code.DISTRIBUTION, f"the {what} of `{name}` cannot be drawn from `{distribution.name}`", hint=hint)
    twin = None
    if isinstance(distribution, Multivariate):
        own = scope.declared_dimensions(name)
        if not own or (isinstance(distribution, Multinomial) and len(distribution.args) < 2):
            cause = f"`{distribution.name}` needs a state on an axis, and all its arguments"
            raise fault(Code.WRONG_AXES, cause, hint="docs/reference/formulas.md lists them.")
        if distribution.axis in scope.clock.axes:
            cause = f"the {what} of `{name}` is drawn for one step, so it cannot be correlated across time"
            hint = "Give that prior to a parameter with a value for each year, and use it in the state's formula."
            raise fault(Code.WRONG_AXES, cause, hint=hint)
        distribution = replace(distribution, axis=distribution.axis or own[-1].axis)
        require_whole(distribution)
        twin = distribution.along.twin
    distribution = distribution.map(scope.clock.stepwise)
    for node in distribution.nodes:
        if twin not in node.axes:
            within_state(scope, name, what, node)
    if not set(distribution.axes) <= set(scope.states[name].axes):
        cause = f"the {what} of `{name}` lies on an axis that `{name}` lacks"
        raise fault(Code.WRONG_AXES, cause, hint="Add the axis to the state.")
    return distribution


def _observations(scope: Scope, marked: dict[str, Marked], faults: Faults) -> tuple[Observation, ...]:
    found: list[Observation] = []
    for key, spec in scope.spec.observe.items():
        with faults.gather(key.place):
            if is_recapture(spec):
                found.append(observed_histories(scope, key, spec, marked))
            else:
                found.append(scope.remembered([key, spec], partial(observation, scope, key, spec)))
    return tuple(found)


def quantity_named(scope: Scope, name: Text) -> Quantity:
    """The rate or the parameter of this name, for sections that list names and not formulas."""
    with located(name.place):
        if scope.defines(name):
            scope.look_up(name)
        known = scope.rates | scope.parameters
        if name not in known:
            hint = suggest(name, known, "rates")
            raise fault(Code.UNKNOWN_NAME, f"`{name}` is not a rate or a parameter", hint=hint, names=[name])
    return known[name]


def _outputs(scope: Scope, faults: Faults) -> dict[str, Quantity]:
    """The quantities under `outputs`. The names under `harvest` and `scaling` are checked here too."""
    outputs = {}
    for name in scope.spec.outputs:
        with faults.gather():
            if name not in scope.states:  # states are always recorded
                outputs[str(name)] = quantity_named(scope, name)
    for name in (*_harvest_names(scope), *scope.spec.scaling):
        with faults.gather():
            quantity_named(scope, name)
    return outputs


def _harvest_names(scope: Scope) -> list[Text]:
    harvest = scope.spec.harvest
    if harvest is None:
        return []
    measures = (harvest.catch, harvest.stock, harvest.recruits)
    return [harvest.rate, *(name for name in measures if name is not None and name not in scope.states)]


def _in_use(unknowns: Sequence[Unknown], reached: Contents) -> tuple[tuple[Unknown, ...], set[str]]:
    """The unknowns and the names that are `reached`, directly or through priors."""
    variables = set(reached.variables)
    names = set(reached.names)
    for unknown in reversed(unknowns):  # a prior uses only earlier unknowns
        if unknown.variable in variables:
            variables |= unknown.prior_contents.variables
            names |= unknown.prior_contents.names
    return tuple(unknown for unknown in unknowns if unknown.variable in variables), names
