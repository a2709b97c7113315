"""States with `marked`: which class an animal starts in, and how the model's transitions move it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from modelspec.build.parameters import read_array
from modelspec.build.probing import arbitrary_values
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension, is_twin
from modelspec.data.histories.bound import SEEN, BoundHistories
from modelspec.data.histories.records import Histories
from modelspec.errors import Code, Faults, SpecError, fault, listing
from modelspec.graph.algebra import ONE, ZERO, add_up, equal, substitute
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Node, Sum, constant, dependents, depends_on, union, variables_in
from modelspec.graph.structure import is_linear, mixed_axes
from modelspec.model.lagged_states import state_and_lag
from modelspec.model.parts import Flow, Marked, State
from modelspec.spec.schema import StateSpec
from modelspec.spec.tree import Text, Tree, is_number, place_of


def table_of(scope: Scope, seen: Text) -> BoundHistories:
    """The table that `TABLE.seen` names."""
    table, column = scope.column_named(seen.strip()) or (None, "")
    if not isinstance(table, BoundHistories) or column != SEEN:
        names = [f"`{name}.{SEEN}`" for name, entry in scope.spec.data.items() if entry.histories or entry.marray]
        hint = f"Write {' or '.join(names)}." if names else "Give their table `histories: bird`, or `marray: bird`."
        raise fault(Code.STATE, f"`{seen}` is not the capture histories of a table", seen.place, hint)
    return table


def marked_states(
    scope: Scope, specs: Mapping[Text, StateSpec], predicted: Mapping[str, Node], flows: Sequence[Flow], faults: Faults
) -> dict[str, Marked]:
    """Those of a spec's states that are marked, by name. `predicted` and `flows` are what its engine made of them."""
    found = {}
    incomplete = bool(faults.found)  # then a fault elsewhere may be why nothing is predicted
    for name, spec in specs.items():
        if spec.marked and (name in predicted or not incomplete):
            with faults.gather(name.place):
                found[str(name)] = _marked_state(scope, name, spec, predicted.get(name), flows)
    return found


def _marked_state(scope: Scope, name: Text, spec: StateSpec, predicted: Node | None, flows: Sequence[Flow]) -> Marked:
    assert spec.marked
    table = table_of(scope, spec.marked)
    (animal,) = table.axes
    variable = scope.states[name]
    if animal not in variable.axes:
        cause = f"`{name}` holds an animal for each history, so it needs the axis `{animal.name}`"
        raise fault(Code.WRONG_AXES, cause, hint=f"Write `{name}[{animal.name}]`, followed by any axes of classes.")
    if spec.noise or spec.floor:
        cause = f"the marked state `{name}` takes no `noise` or `floor`"
        raise fault(Code.STATE, cause, hint="The chance in each animal's fate is part of `recapture` already.")
    classes = [dimension for dimension in scope.declared_dimensions(name) if dimension.axis != animal]
    named = _named_axis(table.histories, name, classes)
    own_flows = _own_flows(scope, name, flows)
    if any(flow.into == name for flow in flows):
        predicted = add_up(flow.delivered for flow in own_flows if flow.arrives)
    if predicted is None and spec.next is not None:
        predicted = scope.clock.stepwise(read_array(scope, name, scope.declared_dimensions(name), spec.next))
    if predicted is None:
        raise fault(Code.STATE, f"nothing says how the state `{name}` changes", hint="Give it a transition.")
    _require_own_axes(name, predicted, variable, own_flows)
    _require_one_animal(name, predicted, variable, table)
    initial = _initial(scope, name, spec.initial, [dimension for dimension in classes if dimension is not named])
    if named:
        initial = initial * _class_first_seen(table, named)
    state = State(str(name), variable, initial, predicted, place=name.place)
    return Marked(state, own_flows, table, named)


def _named_axis(histories: Histories, state: str, classes: list[Dimension]) -> Dimension | None:
    """The axis whose labels the histories use; None if they say only whether an animal was seen."""
    labels = histories.labels
    if not labels:
        return None
    known = {each: [each.find(label) is not None for label in labels] for each in classes}
    fitting = [each for each in classes if all(known[each])]
    if len(fitting) > 1:
        cause = f"the codes of the histories are labels of both `{fitting[0].name}` and `{fitting[1].name}`"
        raise fault(Code.AMBIGUOUS, cause, hint="Give one of these axes other labels.")
    if fitting:
        return fitting[0]
    rows = [int((histories.codes == code).any(axis=1).sum()) for code in range(1, len(labels) + 1)]
    likeliest = max(classes, key=lambda each: np.dot(known[each], rows), default=None)
    # Where most codes are 1, the others are the mistakes.
    is_known = known[likeliest] if likeliest and any(known[likeliest]) else [label == "1" for label in labels]
    hint = "Write 1 for seen, 0 for not seen and `.` for not looked for; or give the state an axis with these labels."
    faults = Faults()
    for i in np.flatnonzero(~np.array(is_known))[:5]:
        cause = f"the code `{labels[i]}` is not a label of any axis of `{state}`"
        if likeliest and any(known[likeliest]):
            cause = f"the code `{labels[i]}` is not a label of `{likeliest.name}`"
            hint = likeliest.hint(labels[i])
        faults.add(Code.UNKNOWN_DATA_LABEL, cause, histories.place_of_code(i + 1), hint)
    raise SpecError(*faults.found)


def label_positions(histories: Histories, named: Dimension) -> list[int]:
    """Where each of the histories' labels lies on the axis that they name."""
    return [named.position(label) for label in histories.labels]


def _class_first_seen(table: BoundHistories, named: Dimension) -> Node:
    histories = table.histories
    codes = histories.codes[np.arange(len(histories.first)), histories.first]
    positions = np.array(label_positions(histories, named))[codes.clip(1) - 1]
    return constant(positions[:, None] == np.arange(len(named)), [*table.axes, named.axis])


def _own_flows(scope: Scope, name: str, flows: Sequence[Flow]) -> tuple[Flow, ...]:
    """The transitions that move the state's animals. Their offspring carry no marks."""
    touching = [flow for flow in flows if name in (flow.origin, flow.into)]
    for flow in touching:
        if flow.origin != name or (flow.arrives and flow.into != name):
            cause = f"`{flow.name}` {'leads out of' if flow.origin == name else 'adds to'} the marked state `{name}`"
            hint = (
                "An animal enters at its first capture, and stays until it dies. Make its stages an axis of the state."
            )
            raise fault(Code.TRANSITION, cause, flow.place, hint)
        if flow.reproduction:
            scope.notes.append(f"`{flow.name}` is reproduction, and offspring carry no marks, so it has no effect.")
    return tuple(flow for flow in touching if not flow.reproduction)


def _require_own_axes(name: str, predicted: Node, variable: Node, flows: Sequence[Flow]) -> None:
    """Refuses rates on an axis that the state lacks, since an animal would be given the sum of all its cells.

    An axis of both a rate and a destination is a mixture, as of jumps of several lengths, and is rightly summed.
    """
    moving = dependents([predicted], [variable])
    sums = [node for node in moving if isinstance(node, Sum)]
    rates = {flow.rate for flow in flows}
    factors = {arg for node in moving for arg in node.args if arg not in moving} - rates
    destinations = [*factors, *(positions for node in sums for _, positions in node.into)]
    mixtures = set(union(*(rate.axes for rate in rates))).intersection(union(*(node.axes for node in destinations)))
    used = union(predicted.axes, *(node.over for node in sums))
    if extra := [axis.name for axis in used if not (axis in variable.axes or axis in mixtures or is_twin(axis))]:
        cause = f"the rates of `{name}` vary by {listing(extra)}, and `{name}` does not"
        hint = f"Pick each animal's own, as in `x[{extra[0]}=TABLE.{extra[0]}]`; or add the axis to the state."
        raise fault(Code.WRONG_AXES, cause, hint=hint)


def _require_one_animal(name: str, predicted: Node, variable: Node, table: BoundHistories) -> None:
    """Refuses dynamics that are not the chances of one animal's fates."""
    lags_itself = any(state_and_lag(each)[0] is variable for each in variables_in(predicted) if each is not variable)
    mixes = not mixed_axes([predicted], [variable]).isdisjoint([variable.axes[0], *table.axes])
    without = substitute(predicted, {variable: ZERO})
    adds = bool(np.nan_to_num(evaluate(without, arbitrary_values([without]))).any())
    if lags_itself or mixes or adds or not is_linear([predicted], [variable]):
        cause = f"the next value of the marked state `{name}` must be its own value times rates that do not use it"
        raise fault(
            Code.STATE, cause, hint="For density dependence, let the rates use a state of the whole population."
        )


def _initial(scope: Scope, name: Text, written: Tree, unseen: list[Dimension]) -> Node:
    """The weight of each class at first capture, on the axes that the histories do not name: by default, the first."""
    initial = _as_written(scope, name, written, unseen) if written != "" else ONE
    variable = scope.states[name]
    if extra := [axis.name for axis in initial.axes if axis not in variable.axes]:
        cause = f"the initial value of `{name}` varies by {listing(extra)}, and `{name}` does not"
        raise fault(Code.WRONG_AXES, cause, place_of(written), "Add the axis to the state.")
    if depends_on(initial, [variable]):
        raise fault(Code.CYCLE, f"the initial value of `{name}` depends on itself", place_of(written), names=[name])
    for dimension in unseen:
        if dimension.axis not in initial.axes:
            initial = initial * _only(dimension, 0)
    return initial


def _only(dimension: Dimension, position: int) -> Node:
    return constant(np.arange(len(dimension)) == position, [dimension.axis])


def _as_written(scope: Scope, name: Text, written: Tree, unseen: list[Dimension]) -> Node:
    """`initial` as a label, as a column of labels, or as weights by class."""
    if not isinstance(written, Text):
        dimensions = [each for each in scope.declared_dimensions(name) if each in unseen]
        return scope.clock.stepwise(read_array(scope, name, dimensions, written))
    with_label = [dimension for dimension in unseen if dimension.find(written) is not None]
    if len(with_label) == 1 and (is_number(written) or not scope.defines(written)):
        return _only(with_label[0], with_label[0].position(written))
    column = scope.column_named(written.strip()) if written.strip().replace(".", "_").isidentifier() else None
    if column and len(unseen) == 1 and column[1] not in column[0].entry.wide:
        positions = column[0].positions(column[1], unseen[0])
        return scope.clock.stepwise(equal(constant(np.arange(len(unseen[0])), [unseen[0].axis]), positions))
    node = scope.clock.stepwise(scope.node(written))
    is_one = node.constant and bool((evaluate(node) == 1).all())
    if not is_one and {dimension.axis for dimension in unseen}.isdisjoint(node.axes):
        cause = f"`initial: {written}` does not say which class an animal of `{name}` starts in"
        hint = "It holds one animal, which starts in the class that is seen. Take out `initial`."
        if unseen:
            axis = unseen[0].name
            hint = f"Give a label of `{axis}`, a test such as `{axis} == TABLE.column`, or a share for each label."
        raise fault(Code.STATE, cause, written.place, hint)
    return node
