"""Checks on marked states and their histories, made at the starting values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from modelspec.build.observations import on_every_clock_axis, sources
from modelspec.data.histories.bound import SEEN
from modelspec.data.histories.records import NOT_SEEN
from modelspec.equations.recapture.distribution import ObservedHistories
from modelspec.equations.recapture.forward import ROUNDING, Forward
from modelspec.equations.recapture.sharing import support
from modelspec.errors import Code, SpecError, fault
from modelspec.graph.algebra import total
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import CELLS, Array, Axis, Mask, Node, shape, variables_in
from modelspec.graph.structure import presence
from modelspec.model.lagged_states import state_and_lag
from modelspec.model.parts import Marked, Model, first_cell_at, state_nodes


def refuse_other_uses(model: Model) -> None:
    """Refuses a marked state in any formula but its own transitions and `recapture`."""
    roots = [node for state in model.states for node in state_nodes(state)]
    roots += [node for observation in model.observations for node in observation.distribution.nodes]
    roots += [output.node for output in model.outputs.values()]
    roots += [node for unknown in model.unknowns for node in unknown.prior.nodes]
    for marked in model.marked:
        others = [node for other in model.marked if other is not marked for node in state_nodes(other.state)]
        used = (state_and_lag(node)[0] for node in variables_in(*roots, *others))
        if marked.state.variable in used:
            cause = f"the marked state `{marked.state.name}` can be used only by its own transitions and `recapture`"
            hint = "Whether each animal is alive is summed out. For numbers, declare a state of the whole population."
            raise fault(Code.STATE, cause, marked.state.place, hint)


def check_histories(model: Model, found: ObservedHistories, known: Values) -> list[str]:
    """Refuses rates that are missing or are not chances where a history needs them, and histories that cannot be."""
    if not found.counted.any():
        return []
    coding = found.distribution.coding
    marked = model.marked_state(coding.state)
    _refuse_shared_effects(model, marked, found)
    forward = found.distribution.forward(found.counted)
    chances = forward.chances
    classes = chances.classes
    steps = np.arange(model.clock.steps)[:, None]
    at_first = (steps == coding.histories.first) & found.counted.any(axis=0)
    at_large = (steps >= coding.histories.first) & (steps < np.where(found.counted, steps, 0).max(axis=0))
    name = marked.state.name
    check = partial(_Needed, model, marked, forward, known)

    initial = marked.state.initial
    assert isinstance(initial, Node)
    weight = check(at_first, total(initial, marked.class_axes), f"the initial value of `{name}`")
    weight.refuse(lambda x: ~(x > 0), "sums to", "It must put the animal in some class. Check its covariates.")
    start = check(at_first, chances.start, f"the initial share of a class of `{name}`")
    start.refuse(lambda x: ~(x >= 0), "is", "A share is zero or more.")
    hint = (
        "A marked animal's rates are chances, from 0 to 1. Check their formulas, and the `values` of their parameters."
    )
    check(at_large, chances.moves, f"a transition of `{name}`").refuse(lambda x: ~(x >= -ROUNDING), "is", hint)
    survival = check(at_large, total(chances.moves, [classes.twin]), f"the survival of `{name}`")
    survival.refuse(lambda x: x > 1 + ROUNDING, "sums to", hint)
    detection = check(found.counted, chances.detection, "the chance of being seen")
    detection.refuse(lambda x: ~((x >= 0) & (x <= 1)), "is", hint)

    is_seen = found.counted & (coding.codes.T > NOT_SEEN)
    never_seen = evaluate_on(total(support(chances.detection), [classes]), found.axes) == 0
    for animal, step in np.argwhere(forward.impossible | (is_seen & never_seen).T)[:1]:
        label = coding.labels[coding.codes[animal, step] - 1]
        seen = f"seen in `{label}`" if marked.named_axis else "seen"
        cause = f"this animal is {seen}{model.at({chances.time: step})}, which the model does not allow"
        hint = "No transition leads there from its last capture, or its chance of being seen is 0. Check the history."
        raise fault(Code.IMPOSSIBLE_VALUE, cause, marked.table.table.place(animal), hint)
    if (np.abs(weight.values - 1) > 1e-6).any():
        return [f"The initial shares of `{name}` do not sum to 1 for every animal, so they are scaled to."]
    return []


def _refuse_shared_effects(model: Model, marked: Marked, found: ObservedHistories) -> None:
    """Refuses a random effect by row where a row is several animals, which would then all share one draw."""
    table = marked.table
    several = np.flatnonzero(table.histories.counts > 1)
    for unknown in model.unknowns:
        is_by_row = unknown.random_effect and marked.animal in model.parameters[unknown.parameter].axes
        if is_by_row and unknown.variable in found.contents.variables and (len(several) or table.entry.marray):
            cause = (
                f"`{unknown.parameter}` is a random effect by animal, and this row is not one animal's whole history"
            )
            hint = "Give each animal a row of its own, under `histories`."
            raise fault(Code.OBSERVATION, cause, table.table.place(several[0] if len(several) else 0), hint)


class _Needed:
    """The values of a node in the cells, by step and animal, where the histories need it. It refuses missing data."""

    def __init__(
        self, model: Model, marked: Marked, forward: Forward, known: Values, cells: Mask, node: Node, what: str
    ) -> None:
        self._model = model
        self._marked = marked
        self._what = what
        self._chances = forward.chances
        self._classes = [axis for axis in node.axes if axis not in (self._chances.time, marked.animal)]
        steps, pools = np.nonzero(cells[:, forward.animals])
        if marked.animal not in node.axes:
            steps, once = np.unique(steps, return_index=True)
            pools = pools[once]
        self._steps = steps
        self._animals = forward.animals[pools]
        for gap in np.argwhere(self._evaluated(presence(node), {}) == 0)[:1]:
            raise self._missing(node, self._cell(gap[0]))
        self.values = self._evaluated(node, known)

    def _evaluated(self, node: Node, known: Values) -> Array:
        rows = Axis(CELLS + 6, "<needed>", len(self._steps))
        return evaluate_on(self._chances.at(node, self._animals, self._steps, rows), [rows, *self._classes], known)

    def _cell(self, row: int) -> dict[Axis, int]:
        return {self._chances.time: int(self._steps[row]), self._marked.animal: int(self._animals[row])}

    def refuse(self, is_wrong: Callable[[Array], Mask], verb: str, hint: str) -> None:
        marked = self._marked
        for row, *classes in np.argwhere(is_wrong(self.values))[:1]:
            cell = self._cell(row)
            if classes and marked.class_axes:
                cell |= zip(marked.class_axes, map(int, np.unravel_index(classes[0], shape(marked.class_axes))))
            line = marked.table.table.place(cell.pop(marked.animal))
            value = self.values[row, *classes]
            cause = f"{self._what} {verb} {value:.4g}{self._model.at(cell)}, for the history on {line}"
            raise fault(Code.RATE_OUT_OF_RANGE, cause, marked.state.place, hint)

    def _missing(self, node: Node, cell: dict[Axis, int]) -> SpecError:
        hint = "Supply it, or add `fill: mean`, `interpolate` or `draw` to its table's entry under `data`."
        for name, gap in self._gaps(node, cell):
            cause = f"`{name}` is missing{self._model.at(gap)}, and is needed for {self._what}"
            if name.endswith(f".{SEEN}"):
                hint = f"Say what holds where nobody looked, as `where(is_missing(lag({name})), 0, lag({name}))` does."
            return fault(Code.MISSING_VALUE, cause, self._model.tables[name.partition(".")[0]].place(gap), hint)
        cause = f"data are missing{self._model.at(cell)}, and are needed for {self._what}"
        return fault(Code.MISSING_VALUE, cause, self._marked.table.place(cell), hint)

    def _gaps(self, node: Node, cell: dict[Axis, int]) -> Iterator[tuple[str, dict[Axis, int]]]:
        """The columns of `node` with a gap at `cell`; and then, since a column may be lagged, at its animal."""
        animal = self._marked.animal
        for here in (on_every_clock_axis(self._model.clock, cell), {animal: cell[animal]}):
            for _, column in sources(self._model.tables, node):
                if (gap := first_cell_at(np.isnan(column.values), column.axes, here)) is not None:
                    yield column.name, gap
