"""The model that a forecast runs: the fitted one, on a longer clock and with a scenario's changes.

A forecast starts from the fitted states, so a change acts only on the steps that follow. It carries through to every
rate that uses what was changed, with two exceptions. Whatever looks back over the fitted period, such as a mean over
the years, sees that period as it was fitted. And a rate under `scaling` or `hold` is computed without the changes.

Each change is built as `where(switch, new, old)`, so any part of the graph can be had with it or without it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modelspec.build.builder import within_state
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observations import sources
from modelspec.build.scope import BuildOptions, Scope
from modelspec.data.clock import Clock
from modelspec.errors import Code, Faults, Place, listing, located, suggest
from modelspec.graph.algebra import ONE, ZERO, Rewrite, named, rebuild, where
from modelspec.graph.nodes import Axis, Constant, Named, Node, Sum, Take, constant, dependents, in_order
from modelspec.model.cells import split_key
from modelspec.model.parts import PARAMETER, RATE, Model, State, state_nodes
from modelspec.spec.grid import Variant
from modelspec.spec.schema import ScenarioSpec, Spec
from modelspec.spec.tree import Text, from_python
from modelspec.spec.validation import validate

UNCHANGED = ScenarioSpec.model_construct()
_SWITCH = "scenario"  # the role of a switch, which is named after what it changes


def scenario_from(changes: Mapping[str, Any]) -> ScenarioSpec:
    """A scenario from `{"set": ..., "add": ..., "hold": ...}`, or from what would stand under `set`."""
    whole = changes if changes.keys() <= {"set", "add", "hold", "title"} else {"set": changes}
    return validate(ScenarioSpec, from_python(whole, "<scenario>"), Place("<scenario>"))


@dataclass(frozen=True)
class Horizon:
    """A fitted model, and how far to extend it. `watched` are formulas to record beside its outputs."""

    loaded: LoadedSpec
    variant: Variant
    fitted: Model
    steps: int
    watched: Sequence[Text] = ()

    def under(self, name: str, scenario: ScenarioSpec) -> Model:
        """The longer model. Its notes say what it assumes, and what the scenario does in passing."""
        amendment = _Amendment(scenario, self.fitted)
        options = BuildOptions(amend=amendment, fitted_steps=self.fitted.clock.steps)
        model = self.loaded.model(self.variant, options, self._longer_spec(), strict=False)
        amendment.require_known_names()
        outputs = dict(model.outputs)
        outputs |= {str(text): outputs.pop(_watching(i)) for i, text in enumerate(self.watched)}
        model = _rewritten(replace(model, outputs=outputs), _sparing_the_past(model.clock))
        notes = [*amendment.notes_on_data(model), *self._notes_on_changes(name, scenario, model)]
        return replace(_rewritten(model, _switched(ONE)), notes=tuple(notes))

    def _longer_spec(self) -> Spec:
        """The fitted spec with a later end, no observations, and the watched formulas as outputs."""
        fitted = self.fitted
        spec = self.fitted.spec
        fitted.clock.require_dates("a forecast")
        watched = {Text(_watching(i), text.place): text for i, text in enumerate(self.watched)}
        # Starting values may be listed year by year, and a forecast has no use for them.
        timed = {name for name, parameter in fitted.parameters.items() if fitted.clock.varies(parameter.node)}
        return spec.model_copy(
            update={
                "time": spec.time.model_copy(update={"end": Text(fitted.clock.later(self.steps))}),
                "observe": {},
                "values": {key: value for key, value in spec.values.items() if split_key(key)[0] not in timed},
                "rates": spec.rates | watched,
                "outputs": [*spec.outputs, *watched],
            }
        )

    def _notes_on_changes(self, name: str, scenario: ScenarioSpec, model: Model) -> Iterable[str]:
        """Notes on changes that have no effect, and on constants that a change moves indirectly."""
        roots = _roots(model) + [node for unknown in model.unknowns for node in unknown.prior.nodes]
        switches = [node for node in in_order(roots) if isinstance(node, Named) and node.role == _SWITCH]
        in_use = {switch.name for switch in switches}
        idle = [key for key in scenario.changes if key not in in_use]
        if idle:
            yield f"Under `{name}`, changing {listing(idle)} has no effect on anything that is projected."
        moved = {node.name for node in dependents(roots, switches) if isinstance(node, Named) and node.role == RATE}
        constants = [key for key, rate in self.fitted.rates.items() if not self.fitted.clock.varies(rate.node)]
        following = [key for key in constants if key in moved and key not in scenario.changes]
        if following:
            yield (
                f"Under `{name}`, these constants change too: {listing(following, 30)}. "
                "If one is a scale of the fit, name it under `scaling`, or with `--hold`."
            )


def check_scenarios(loaded: LoadedSpec, variant: Variant, model: Model) -> None:
    """Raises the faults in a spec's own scenarios, which needs no fit."""
    faults = Faults()
    for name, scenario in model.spec.scenarios.items():
        with faults.gather(name.place):
            Horizon(loaded, variant, model, 1).under(name, scenario)
    faults.raise_any()


def _watching(i: int) -> str:
    """The name of the rate that records the `i`-th watched formula."""
    return f"watched_formula_{i + 1}"


class _Amendment:
    """Applies a scenario to each quantity and column as the model is built."""

    def __init__(self, scenario: ScenarioSpec, fitted: Model) -> None:
        self.scenario = scenario
        self.fitted = fitted
        self.held = {*fitted.spec.scaling, *scenario.hold}
        self.states: set[str] = set()
        self.quantities: set[str] = set()
        self.repeated: set[str] = set()
        self.given: set[str] = set()
        over_years = [node for node in in_order(_roots(fitted)) if _is_over_years(fitted.clock, node)]
        self.averaged = {column.name for _, column in sources(fitted.tables, *over_years)}

    def __call__(self, scope: Scope, name: str, node: Node) -> Node:
        if name in scope.states:
            self.states.add(name)
            return self._added_to(scope, Text(name), node)
        self.quantities.add(name)
        if isinstance(node, Constant) and scope.column_named(name):
            node = self._continued(scope.clock, node)
        if name in self.held:
            node = _switched(ZERO)(node)
        formula = self.scenario.changes.get(Text(name))
        if formula is None:
            return node
        node = where(_switch(name), *scope.clock.align([scope.node(formula, {name: node}), node]))
        if name in scope.parameters:  # so that as an output, or as the harvest rate, it shows the change
            scope.parameters[name] = replace(scope.parameters[name], node=named(PARAMETER, str(name), node))
            return scope.parameters[name].node
        return node

    def _added_to(self, scope: Scope, name: Text, predicted: Node) -> Node:
        """A state's predicted value, plus whatever the scenario adds to it."""
        formula = self.scenario.add.get(name)
        if formula is None:
            return predicted
        amount = within_state(scope, Text(name, formula.place), "addition", scope.node(formula))
        return predicted + where(_switch(name), amount, 0)

    def _continued(self, clock: Clock, column: Constant) -> Constant:
        """A column of data, with its last year repeated wherever the table does not give the future."""
        axis = next((axis for axis in column.axes if axis in clock.axes and not clock.fitted(axis).all()), None)
        if axis is None:
            return column
        values = column.values.copy()
        past = int(clock.fitted(axis).sum())
        year = min(round(1 / (clock.years_per_step or 1)), past) if axis == clock.axis and clock.calendar else 1
        if not np.isnan(values[past:]).all():
            self.given.add(column.name)
        # A fit may do without the data of its last step, which a forecast must run. They are filled in too,
        # unless that would alter a mean over the fitted years.
        fills_last = axis == clock.axis and clock.census == "start" and column.name not in self.averaged
        for i in range(max(past - fills_last, year), axis.size):
            values[i] = np.where(np.isnan(values[i]), values[i - year], values[i])
        if not np.array_equal(values, column.values, equal_nan=True):
            self.repeated.add(column.name)
        return constant(values, column.axes, column.name)

    def require_known_names(self) -> None:
        faults = Faults()
        scenario = self.scenario
        for names, known, kind in (
            ([*scenario.changes, *scenario.hold], self.quantities, "a parameter, a rate or a column in use"),
            (scenario.add, self.states, "a state"),
        ):
            for name in (name for name in names if name not in known):
                hint = suggest(name, sorted(known), "names")
                with located(name.place):
                    if split_key(name)[1]:
                        hint = "Change the whole array, with `where(axis == label, ..., ...)`."
                    elif name in self.states:
                        hint = "To change a state, use `add`."
                faults.add(Code.UNKNOWN_NAME, f"the scenario names `{name}`, which is not {kind}", name.place, hint)
        faults.raise_any()

    def notes_on_data(self, model: Model) -> Iterable[str]:
        """Notes on where the future values of each column come from."""
        used = {column.name for _, column in sources(model.tables, *_roots(model))}
        if given := sorted(used & self.given):
            yield f"Future values of {listing(given)} come from their tables: later rows, or the table's `fill`."
        if repeated := sorted(used & self.repeated):
            yield f"Where the tables end, the last year of {listing(repeated)} is repeated."


def _switch(name: str) -> Node:
    """The marker of the change to `name`, which `_switched` turns on or off."""
    return named(_SWITCH, str(name), constant(1.0))


def _switched(position: Node) -> Rewrite:
    """Puts every change in force, given `ONE`; or takes them all out, given `ZERO`."""
    return Rewrite(rule=lambda node, _: position if isinstance(node, Named) and node.role == _SWITCH else None)


def _timeline(clock: Clock) -> set[Axis]:
    """The axes along which time passes: the steps, and the years if there is a calendar."""
    return {dimension.axis for name, dimension in clock.dimensions.items() if name in ("time", "year")}


def _is_over_years(clock: Clock, node: Node) -> bool:
    """Whether `node` is a sum or a mean over the whole fitted period."""
    timeline = _timeline(clock)
    return isinstance(node, Sum) and not timeline.isdisjoint(node.over) and timeline.isdisjoint(node.axes)


def _sparing_the_past(clock: Clock) -> Rewrite:
    """The rewrite by which, wherever one time is read from another, the fitted period is read without the changes."""
    unchanged = _switched(ZERO)
    timeline = _timeline(clock)

    def rule(node: Node, args: list[Node]) -> Node | None:
        if _is_over_years(clock, node):
            return unchanged(node)
        if isinstance(node, Sum):
            crossed = timeline.intersection(node.over)
        elif isinstance(node, Take):
            crossed = timeline.intersection(axis for axis, at in node.index if at is not clock.lookups.get(axis))
        else:
            return None
        if not crossed:
            return None
        before = unchanged(args[0])
        if before is args[0]:
            return None
        axis = min(crossed)
        return rebuild(node, [where(constant(clock.fitted(axis), [axis]), before, args[0])])

    return Rewrite(rule=rule)


def _roots(model: Model) -> list[Node]:
    """What a forecast computes: the steps and the outputs, but not the initial states."""
    steps = [node for state in model.states for node in state_nodes(replace(state, initial=ZERO))]
    return steps + [output.node for output in model.outputs.values()]


def _rewritten(model: Model, rewrite: Rewrite) -> Model:
    """`model`, with `rewrite` applied to all that a forecast computes."""

    def state(old: State) -> State:
        noise = old.noise and old.noise.map(rewrite)
        floor = old.floor and rewrite(old.floor)
        return replace(old, predicted=rewrite(old.predicted), noise=noise, floor=floor)

    def quantities(old: Mapping[str, Any]) -> dict[str, Any]:
        return {name: replace(each, node=rewrite(each.node)) for name, each in old.items()}

    return replace(
        model,
        states=tuple(map(state, model.states)),
        unknowns=tuple(replace(unknown, prior=unknown.prior.map(rewrite)) for unknown in model.unknowns),
        parameters=quantities(model.parameters),
        rates=quantities(model.rates),
        outputs=quantities(model.outputs),
    )
