"""`TABLE.seen: recapture(STATE, p)` under `observe`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from modelspec import limits
from modelspec.build.marked.states import label_positions, table_of
from modelspec.build.observations import cell_weights, data_alone
from modelspec.build.scope import Scope
from modelspec.build.translate import Translator
from modelspec.data.dimensions import spelling
from modelspec.data.histories.bound import SEEN
from modelspec.data.histories.records import NOT_LOOKED_FOR, NOT_SEEN
from modelspec.equations.recapture.classes import class_axis, first_shares, flattened, one_step
from modelspec.equations.recapture.distribution import Coding, ObservedHistories, Recapture
from modelspec.errors import Code, SpecError, fault, listing
from modelspec.formula.syntax import Call, parse
from modelspec.graph.algebra import ONE, substitute, take, where
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Node, cells, constant, shape, variables_in
from modelspec.graph.structure import presence
from modelspec.model.lagged_states import state_and_lag
from modelspec.model.parts import Marked
from modelspec.spec.document import base_name
from modelspec.spec.schema import ObservationSpec
from modelspec.spec.tree import Text, place_of

RECAPTURE = "recapture"


def is_recapture(spec: ObservationSpec) -> bool:
    tree = parse(spec.distribution).tree
    return isinstance(tree, Call) and tree.function == RECAPTURE


def observed_histories(
    scope: Scope, key: Text, spec: ObservationSpec, marked_states: Mapping[str, Marked]
) -> ObservedHistories:
    """The entry of `observe` that gives capture histories their likelihood."""
    marked, detection = _arguments(scope, spec.distribution, marked_states)
    table = marked.table
    if table_of(scope, key) is not table:
        cause = f"`{marked.state.name}` holds the animals of `{table.name}.{SEEN}`, and not of `{key}`"
        raise fault(Code.OBSERVATION, cause, hint="Give each table of histories a marked state of its own.")
    if spec.zeros:
        raise fault(Code.OBSERVATION, f"`{RECAPTURE}` takes no `zeros`", hint="Write `.` where nobody looked.")
    time = scope.clock.axis
    classes = class_axis(marked)
    limits.enforce(classes.size**2, limits.ARRAY_CELLS, "cells in one array", hint="Use fewer classes.")
    on_one_axis = (flattened(node, marked, classes) for node in (detection, first_shares(marked)))
    arguments = (_moves(scope, marked), *on_one_axis)
    distribution = Recapture(RECAPTURE, arguments, time, coding=_coding(marked))

    axes = distribution.axes
    when = _of_histories(scope, spec.when, "`when`", distribution)
    times = _of_histories(scope, spec.weights, "`weights`", distribution)
    if time in times.axes:
        cause = "the weights vary in time, and a history counts whole"
        raise fault(Code.WRONG_AXES, cause, place_of(spec.weights), "Give one weight for each history.")
    counted = distribution.recorded & (evaluate_on(where(presence(when), when, 0), axes) != 0)
    animals = constant(table.histories.counts, table.axes)
    weights = cell_weights(scope, spec, times * animals, axes, counted, distribution)
    counted = counted & weights.counting
    seen = table.column(SEEN)
    return ObservedHistories(
        name=str(key),
        observed=seen,
        distribution=distribution,
        axes=axes,
        counted=counted,
        planned=counted,
        place=key.place,
        possible=counted,
        datum=seen,
        used=counted,
        when=when,
        weights=weights.where_counted(counted),
    )


def _arguments(scope: Scope, written: Text, marked_states: Mapping[str, Marked]) -> tuple[Marked, Node]:
    """The state and the chance of detection in a call of `recapture`."""
    formula = parse(written)
    call = formula.tree
    assert isinstance(call, Call)
    reader = Translator(scope, formula)
    reader.check_arguments(call, ("state", "p"))
    state_part, p_part = call.arguments
    name = reader.text(state_part)
    declared = [base_name(key) for key, state in scope.spec.states.items() if state.marked]
    if name not in declared:
        hint = (
            f"Name one of: {listing(declared)}." if declared else "Declare one, as `alive[bird]: {marked: birds.seen}`."
        )
        raise reader.error(Code.OBSERVATION, f"`{name}` is not a marked state", state_part, hint)
    (p,) = reader.nodes([p_part])
    if name not in marked_states:
        raise SpecError  # its own fault has been reported
    marked = marked_states[name]
    p = scope.clock.stepwise(p)
    if extra := [spelling(axis) for axis in p.axes if axis not in marked.state.variable.axes]:
        cause = f"the chance of being seen varies by {listing(extra)}, and `{name}` does not"
        pick = f"p[{extra[0]}={marked.table.name}.{extra[0]}]"
        hint = f"Pick each animal's own, as in `{pick}`; or add the axis to the state."
        raise reader.error(Code.WRONG_AXES, cause, p_part, hint)
    return marked, p


def _of_histories(scope: Scope, written: Text | None, what: str, distribution: Recapture) -> Node:
    """A formula of data beside `as`, which may vary by step and animal."""
    node = ONE if written is None else scope.clock.stepwise(data_alone(scope, written))
    if extra := [axis.name for axis in node.axes if axis not in distribution.axes]:
        cause = f"{what} varies by {listing(extra)}, and the histories do not"
        raise fault(Code.WRONG_AXES, cause, place_of(written), "Use the time, and columns of their table.")
    return node


def _moves(scope: Scope, marked: Marked) -> Node:
    """What the transitions make of one animal in each class, from each occasion to the next."""
    moves = one_step(marked)
    if scope.clock.census == "start":
        return moves
    # An occasion then sees the end of its step. The next step's rates follow, on the states that this census saw.
    time = scope.clock.axis
    steps = np.arange(time.size)
    before = {time: constant((steps - 1).clip(0), [time])}
    states = [each for each in variables_in(moves) if state_and_lag(each)[0] in scope.states.values()]
    moves = substitute(moves, {each: take(each, before) for each in states})
    return take(moves, {time: constant((steps + 1).clip(max=time.size - 1), [time])})


def _coding(marked: Marked) -> Coding:
    histories = marked.table.histories
    own = marked.class_axes
    named = marked.named_axis
    if named is None:
        alive = np.arange(cells(own) + 1) < cells(own)
        return Coding(
            marked.state.name, histories, marked.animal, class_axis(marked), histories.codes, ("1",), alive[None]
        )
    renumbered = np.array([NOT_SEEN, *(np.array(label_positions(histories, named)) + 1), NOT_LOOKED_FOR])
    label_of_class = np.indices(shape(own))[own.index(named.axis)].ravel()
    seen_in = np.arange(len(named))[:, None] == np.append(label_of_class, -1)
    return Coding(
        marked.state.name,
        histories,
        marked.animal,
        class_axis(marked),
        renumbered[histories.codes],
        tuple(named.labels),
        seen_in,
    )
