"""The `ipm` and `matrix` engines: the next state is the sum of what its transitions deliver.

A transition is a rate times one factor for each axis that changes. The factors are applied one at a
time, and each source axis is summed out as soon as nothing else needs it, so the whole kernel is never
formed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.engines.mesh import shares
from modelspec.errors import Code, Faults, SpecError, fault, listing, located, suggest
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import ONE, ZERO, add_up, equal, less, named, rename, total
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axes, Axis, Constant, Node, constant
from modelspec.model.build import Dynamics, state_specs
from modelspec.model.cells import Cells
from modelspec.model.parameters import assemble, square
from modelspec.model.parts import PER_CAPITA, SOURCE, Flow, Spread
from modelspec.model.scope import Scope
from modelspec.spec.schema import TransitionSpec
from modelspec.spec.tree import Text, Tree, is_number, place_of

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclass(frozen=True)
class Move:
    """Where one axis goes: `factor` spreads it over the axis's twin, or `positions` sends it to one cell."""

    axis: Axis
    factor: Node = ONE
    positions: Constant | None = None

    @property
    def needs(self) -> set[Axis]:
        return {*self.factor.axes, *(self.positions.axes if self.positions else ())}


def transition_dynamics(scope: Scope, faults: Faults) -> Dynamics:
    flows: dict[str, Flow] = {}
    for name, spec in scope.spec.transitions.items():
        with faults.gather(name.place):
            flows[name] = _flow(scope, name, spec, flows)
    predicted = {}
    for name, state in state_specs(scope).items():
        arriving = [flow.delivered for flow in flows.values() if flow.into == name and flow.arrives]
        if arriving and state.next is not None:
            cause = f"`{name}` has both a `next` formula and transitions into it"
            faults.add(Code.STATE, cause, name.place, "Keep one of them.")
        elif arriving or (state.next is None and any(flow.origin == name for flow in flows.values())):
            predicted[str(name)] = add_up(arriving)
    return Dynamics(predicted, list(flows.values()))


def _flow(scope: Scope, name: Text, spec: TransitionSpec, earlier: dict[str, Flow]) -> Flow:
    parent = _parent(scope, name, spec, earlier)
    origin = parent.origin if parent else spec.source
    into = _receiver(scope, name, spec, parent.into if parent else spec.source)
    dimensions = scope.declared_dimensions(into)
    source_dimensions = scope.declared_dimensions(parent.into if parent else spec.source or into)
    source = parent.delivered if parent else named(SOURCE, str(origin), scope.states[origin]) if origin else ONE

    rate = ONE if spec.rate is None else scope.clock.stepwise(scope.array(name, source_dimensions, spec.rate))
    moves, distributions = _moves(scope, name, spec, dimensions)
    if spec.matrix is None:
        per_capita = named(PER_CAPITA, str(name), rate)
        moving = source * per_capita
    else:  # a matrix holds rates, so it is checked and perturbed as one
        matrix = _matrix(scope, name, spec, dimensions, source_dimensions)
        per_capita = named(PER_CAPITA, str(name), rate * matrix.factor)
        moving, moves = source, [Move(matrix.axis, per_capita)]

    source_axes = tuple(dimension.axis for dimension in source_dimensions) if spec.source else ()
    if spec.source:  # an input with no destination arrives in every cell
        _require_destinations(scope, name, into, moving, source_axes, moves)
    delivered = _deliver(moving, source_axes, moves, scope.states[into].axes)
    return Flow(
        name=str(name),
        reproduction=spec.kind == "reproduction" or bool(parent and parent.reproduction),
        origin=origin and str(origin),
        into=str(into),
        rate=per_capita,
        delivered=delivered,
        arrives=not spec.intermediate,
        direct=parent is None,
        spreads=tuple(Spread(dimension, distribution, moving) for dimension, distribution in distributions),
        place=name.place,
    )


def _parent(scope: Scope, name: Text, spec: TransitionSpec, earlier: dict[str, Flow]) -> Flow | None:
    source = spec.source
    if source is None:
        if spec.rate is None or (spec.into is None and len(scope.states) != 1):
            raise fault(Code.TRANSITION, f"`{name}` has no `from`, so it is an input, and needs `into` and `rate`")
        return None
    if source in scope.states:
        return None
    if source in earlier:
        return earlier[source]
    names = list(scope.spec.transitions)
    if source in names[: names.index(name)] or any(key.startswith(f"{source}[") for key in scope.spec.states):
        raise SpecError  # its own fault has been reported
    hint = "Put it first." if source in names else suggest(source, [*scope.states, *earlier], "sources")
    raise fault(Code.TRANSITION, f"`{source}` is not a state or an earlier transition", source.place, hint)


def _receiver(scope: Scope, name: Text, spec: TransitionSpec, default: str | None) -> str:
    into = spec.into or default or next(iter(scope.states))
    if into not in scope.states:
        raise fault(Code.TRANSITION, f"`{into}` is not a state", place_of(into), suggest(into, scope.states, "states"))
    if spec.matrix is not None and (spec.to or spec.source is None):
        raise fault(
            Code.TRANSITION,
            f"with `matrix`, `{name}` needs `from` and takes no `to`",
            hint="Use one or the other.",
        )
    return into


def _moves(
    scope: Scope, name: Text, spec: TransitionSpec, dimensions: tuple[Dimension, ...]
) -> tuple[list[Move], list[tuple[Dimension, Univariate]]]:
    moves, distributions = [], []
    for axis_name, destination in spec.to.items():
        with located(place_of(destination) or axis_name.place):
            dimension = scope.dimension(axis_name)
            if dimension not in dimensions:
                cause = f"the state that `{name}` delivers to has no axis `{axis_name}`"
                raise fault(Code.TRANSITION, cause, axis_name.place, "Name the receiving state with `into`.")
            if not isinstance(destination, Text):
                moves.append(Move(dimension.axis, _shares_by_label(scope, name, dimension, destination)))
            elif dimension.values is None and (position := dimension.find(destination)) is not None:
                moves.append(Move(dimension.axis, positions=constant(position)))
            else:
                value = _destination(scope, dimension, destination)
                if isinstance(value, Node):
                    moves.append(_to_one_cell(scope, dimension, scope.clock.stepwise(value), destination))
                    continue
                value = value.map(scope.clock.stepwise)
                moves.append(Move(dimension.axis, shares(value, dimension)))
                distributions += [(dimension, value)] if dimension.edges is not None else []
    return moves, distributions


def _destination(scope: Scope, dimension: Dimension, text: Text) -> Node | Univariate:
    if dimension.values is None and text.isidentifier() and not scope.defines(text):
        dimension.position(text)
    # Here the name of a labelled axis counts its labels from 1, so that `stage + 1` is the next stage.
    value = scope.value(text, {dimension.name: dimension.node})
    if not isinstance(value, Node | Univariate):
        raise fault(
            Code.DISTRIBUTION,
            f"`{value.name}` cannot be a destination",
            hint="Use a distribution of one number.",
        )
    return value


def _shares_by_label(scope: Scope, name: Text, dimension: Dimension, written: Tree) -> Node:
    """`to: {stage: {small: 0.7, large: 0.3}}`; labels that are left out get none."""
    return scope.clock.stepwise(assemble(scope, name, Cells.read(square(dimension)[1:], written), estimate=False))


def _to_one_cell(scope: Scope, dimension: Dimension, destination: Node, text: Text) -> Move:
    known, axis = dimension.node.values, dimension.axis
    if not destination.constant:
        if dimension.edges is not None:
            cause = f"a destination on `{dimension.name}` that is estimated, or depends on a state, needs some spread"
            raise fault(Code.TRANSITION, cause, hint=f"Write `normal({text}, sd)`.")
        arrival = rename(dimension.node, {axis: axis.twin})
        beyond = less(constant(known.max()), destination) * equal(arrival, constant(known.max()))
        return Move(axis, equal(destination, arrival) + (beyond if dimension.plus_group else ZERO))
    wanted = evaluate(destination)
    positions, above, under = dimension.positions(wanted), wanted > known.max(), wanted < known.min()
    strays = (positions < 0) & (~(above | under) | (is_number(text) and not dimension.plus_group))
    if strays.any():
        stray = f"{np.extract(strays, wanted)[0]:g}"
        raise fault(
            Code.UNKNOWN_LABEL,
            f"the destination `{stray}` is not on `{dimension.name}`",
            hint=dimension.hint(stray),
        )
    keeps_both = dimension.edges is not None and dimension.eviction != "lose"
    lost = (positions < 0) & ~(keeps_both | (above & dimension.plus_group))
    positions = np.where(positions < 0, np.where(above, axis.size - 1 if keeps_both else known.argmax(), 0), positions)
    return Move(axis, constant(~lost, destination.axes) if lost.any() else ONE, constant(positions, destination.axes))


def _matrix(
    scope: Scope,
    name: Text,
    spec: TransitionSpec,
    dimensions: tuple[Dimension, ...],
    sources: tuple[Dimension, ...],
) -> Move:
    written = spec.matrix
    shared = [dimension for dimension in dimensions if dimension in sources]
    sized = [dimension for dimension in shared if isinstance(written, list) and len(dimension) == len(written)]
    if not shared:
        raise fault(Code.TRANSITION, f"the `matrix` of `{name}` needs an axis that both its states have")
    dimension = (sized or shared)[-1]
    columns, rows = square(dimension)
    with located(place_of(written)):
        if not isinstance(written, Text):
            cells = Cells.read([rows, columns], written)
            return Move(dimension.axis, scope.clock.stepwise(assemble(scope, name, cells, estimate=False)))
        if not written.lower().endswith(_TABLE_SUFFIXES):
            raise fault(
                Code.TRANSITION,
                "`matrix` should be a list of rows, or a file's name",
                hint="Files end in .csv or .xlsx.",
            )
        return Move(
            dimension.axis,
            constant(scope.library.matrix(written, dimension.labels), [rows.axis, columns.axis]),
        )


def _require_destinations(
    scope: Scope, name: Text, into: str, moving: Node, source_axes: Axes, moves: list[Move]
) -> None:
    own, moved = scope.states[into].axes, {move.axis for move in moves}
    placed = {*source_axes, *moving.axes, *moved, *(axis for move in moves for axis in move.needs)}
    if adrift := [axis.name for axis in own[1:] if axis not in placed]:
        cause = f"`{name}` does not say where on {listing(adrift)} its individuals arrive"
        raise fault(Code.TRANSITION, cause, hint=f"Add `{adrift[0]}` under `to`.")


def _deliver(moving: Node, source_axes: Axes, moves: list[Move], receiving: Axes) -> Node:
    kept = set(receiving) - {move.axis for move in moves}
    pending = sorted(moves, key=lambda move: move.positions is not None)
    spent = {*source_axes, *moving.axes, *(axis for move in moves for axis in move.needs)} - kept
    spent -= {move.axis.twin for move in moves}

    def finished() -> set[Axis]:
        done = spent.difference(*(move.needs for move in pending))
        spent.difference_update(done)
        return done

    flow = total(moving, finished())
    while pending:
        move = pending.pop(0)
        flow = total(flow * move.factor, finished(), {move.axis.twin: move.positions} if move.positions else None)
    return rename(flow, {move.axis.twin: move.axis for move in moves})
