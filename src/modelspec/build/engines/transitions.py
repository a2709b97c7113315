"""The `ipm` and `matrix` engines: the next state is the sum of what its transitions deliver.

A transition is a rate times one factor for each axis that changes. The factors are applied one at a
time, and each source axis is summed out as soon as nothing else needs it, so the whole kernel is never
formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from modelspec.build.builder import Dynamics, state_specs
from modelspec.build.demographic_noise import Fates, demographic_states
from modelspec.build.engines.destinations import Move, move_by_matrix, move_to
from modelspec.build.parameters import read_array
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension, refuse_twins
from modelspec.errors import Code, Faults, SpecError, fault, listing, suggest
from modelspec.formula.demographic import Fate, rivals
from modelspec.graph.algebra import ONE, add_up, named
from modelspec.graph.nodes import Axes, Axis, Node, union
from modelspec.graph.routes import Leg, Route
from modelspec.model.parts import PER_CAPITA, SOURCE, Flow, Spread
from modelspec.spec.schema import TransitionSpec
from modelspec.spec.tree import Text, place_of


def transition_dynamics(scope: Scope, faults: Faults) -> Dynamics:
    """Each state's next value, as the sum of the flows that arrive in it."""
    flows: dict[str, Flow] = {}
    for name, spec in scope.spec.transitions.items():
        with faults.gather(name.place):
            # A flow continues its parent, and arrives in a state that it need not name.
            given = (flows.get(spec.source or ""), *scope.states.values())
            flows[name] = scope.remembered([name, spec], partial(_flow, scope, name, spec, flows), *given)
    predicted: dict[str, Node] = {}
    for name, state in state_specs(scope).items():
        arriving = [flow.delivered for flow in flows.values() if flow.into == name and flow.arrives]
        if arriving and state.next is not None:
            cause = f"`{name}` has both a `next` formula and transitions into it"
            faults.add(Code.STATE, cause, name.place, "Keep one of them.")
        elif arriving or (state.next is None and any(flow.origin == name for flow in flows.values())):
            predicted[str(name)] = add_up(arriving)
    effective = _with_effect(scope, flows)
    fates: Fates = ()
    with faults.gather():
        fates = _fates(scope, effective)
    return Dynamics(predicted, effective, fates=fates)


def _with_effect(scope: Scope, flows: dict[str, Flow]) -> list[Flow]:
    """The flows that arrive in a state, and those that lead to them."""
    needed = {name for name, flow in flows.items() if flow.arrives}
    for name in reversed(flows):
        if name not in needed:
            scope.notes.append(f"`{name}` is `intermediate`, and no transition takes it further, so it has no effect.")
        elif not flows[name].direct:
            needed.add(_source_of(scope, flows[name]))
    return [flow for name, flow in flows.items() if name in needed]


def _flow(scope: Scope, name: Text, spec: TransitionSpec, earlier: dict[str, Flow]) -> Flow:
    """The flow that one entry of `transitions` describes."""
    parent = _parent(scope, name, spec, earlier)
    origin, leaves = (parent.origin, parent.into) if parent else (spec.source, spec.source)
    into = _receiver(scope, name, spec, leaves)
    before = scope.declared_dimensions(leaves or into)
    after = scope.declared_dimensions(into)
    source = parent.delivered if parent else named(SOURCE, str(origin), scope.states[origin]) if origin else ONE

    rate, moves = _rate_and_moves(scope, name, spec, before, after)
    if spec.matrix is None:
        per_capita = named(PER_CAPITA, str(name), rate)
        leaving: Node = per_capita
    else:  # a matrix holds rates, so it is checked and perturbed as one
        per_capita = named(PER_CAPITA, str(name), rate * moves[0].factor)
        leaving = ONE
        moves = [Move(moves[0].dimension, per_capita)]

    moving = source * leaving
    source_axes = scope.states[leaves].axes if leaves else ()
    receiving = scope.states[into].axes
    if leaves:  # an input with no destination arrives in every cell
        _check_axes(scope, name, moving, source_axes, moves, receiving)
    route = _route(leaving, moving, source_axes, moves, receiving)
    return Flow(
        name=str(name),
        reproduction=spec.kind == "reproduction" or bool(parent and parent.reproduction),
        origin=origin and str(origin),
        into=str(into),
        rate=per_capita,
        delivered=route.delivered(source),
        arrives=not spec.intermediate,
        direct=parent is None,
        spreads=tuple(
            Spread(move.dimension, move.distribution, moving)
            for move in moves
            if move.distribution and move.dimension.edges is not None
        ),
        place=name.place,
        route=route,
        weights=tuple(move.weights for move in moves if move.weights),
    )


def _parent(scope: Scope, name: Text, spec: TransitionSpec, earlier: dict[str, Flow]) -> Flow | None:
    """The earlier transition that this one continues; None if it starts from a state, or is an input."""
    source = spec.source
    if source is None:
        if spec.rate is None or (spec.into is None and len(scope.states) != 1):
            cause = f"`{name}` has no `from`, so it is an input, and needs `into` and `rate`"
            raise fault(Code.TRANSITION, cause, hint="Add them; or, for a flow out of a state, add `from`.")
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
    """The name of the state that a transition delivers to."""
    into = spec.into or default or next(iter(scope.states))
    if into not in scope.states:
        raise fault(Code.TRANSITION, f"`{into}` is not a state", place_of(into), suggest(into, scope.states, "states"))
    if spec.matrix is not None and (spec.to or spec.source is None):
        cause = f"with `matrix`, `{name}` needs `from` and takes no `to`"
        raise fault(Code.TRANSITION, cause, hint="Use one or the other.")
    return into


def _rate_and_moves(
    scope: Scope, name: Text, spec: TransitionSpec, before: tuple[Dimension, ...], after: tuple[Dimension, ...]
) -> tuple[Node, list[Move]]:
    """A transition's rate and moves. Every part is read even if another fails, so that all faults are reported."""
    rate: Node = ONE
    moves = []
    faults = Faults()
    if spec.rate is not None:
        with faults.gather(place_of(spec.rate)):
            rate = scope.clock.stepwise(read_array(scope, name, before, spec.rate))
            hint = "Put `other` under `to`. To use where they arrive, move them first in an `intermediate` transition."
            refuse_twins(rate.axes, f"the rate of `{name}`", hint)
    if spec.matrix is not None:
        with faults.gather(place_of(spec.matrix)):
            moves.append(move_by_matrix(scope, name, [each for each in after if each in before], spec.matrix))
    for axis, destination in spec.to.items():
        with faults.gather(place_of([destination, axis])):
            if (dimension := scope.dimension(axis)) not in after:
                cause = f"the state that `{name}` delivers to has no axis `{axis}`"
                raise fault(Code.TRANSITION, cause, axis.place, "Name the receiving state with `into`.")
            move = move_to(scope, name, dimension, destination, spec.source is not None and dimension in before)
            hint = "To use where they arrive, move them first, in an `intermediate` transition."
            refuse_twins(move.needs - {move.axis.twin}, f"the destination of `{name}` on `{axis}`", hint)
            moves.append(move)
    faults.raise_any()
    return rate, moves


def _axes_used(moving: Node, moves: list[Move]) -> set[Axis]:
    """The axes that a transition's rate and destinations vary along, but for those that it arrives on."""
    return set(moving.axes).union(*(move.needs for move in moves)) - {move.axis.twin for move in moves}


def _check_axes(scope: Scope, name: Text, moving: Node, source_axes: Axes, moves: list[Move], receiving: Axes) -> None:
    """Refuses a transition that leaves its destination open on some axis, and notes any axis that is summed over."""
    used = _axes_used(moving, moves)
    moved = {move.axis for move in moves}
    if adrift := [axis.name for axis in receiving if axis not in {*source_axes, *used, *moved}]:
        cause = f"`{name}` does not say where on {listing(adrift)} its individuals arrive"
        raise fault(Code.TRANSITION, cause, hint=f"Add `{adrift[0]}` under `to`.")
    # An axis of both the rate and a destination is a mixture, such as of jumps of 0, 1 and 2 stages.
    mixed = set(moving.axes) & _axes_used(ONE, moves)
    if foreign := [axis.name for axis in sorted(used - {*source_axes, *mixed} - (set(receiving) - moved))]:
        scope.notes.append(
            f"`{name}` varies by {listing(foreign)}, which the state that it starts from lacks, so it is summed over. "
            "If that is not meant, add the axis to the state."
        )


def _route(rate: Node, moving: Node, source_axes: Axes, moves: list[Move], receiving: Axes) -> Route:
    """The route of the individuals that are `moving` at this rate: each move in turn."""
    kept = set(receiving) - {move.axis for move in moves}
    to_sum = (_axes_used(moving, moves) | set(source_axes)) - kept
    pending = sorted(moves, key=lambda move: move.positions is not None)

    def no_longer_needed() -> Axes:
        axes = to_sum.difference(*(move.needs for move in pending))
        to_sum.difference_update(axes)
        return union(axes)

    legs = [Leg(rate, no_longer_needed())]
    while pending:
        move = pending.pop(0)
        scattered = ((move.axis.twin, move.positions),) if move.positions else ()
        legs.append(Leg(move.factor, no_longer_needed(), scattered))
    return Route.of(tuple(legs), union(move.axis for move in moves), source_axes)


def _fates(scope: Scope, flows: Sequence[Flow]) -> Fates:
    """The flows that lead into states with demographic noise, as trees of fates."""
    demographic = demographic_states(scope)

    def fate_of(flow: Flow) -> Fate | None:
        children = [each for each in flows if not each.direct and _source_of(scope, each) == flow.name]
        later = tuple(filter(None, map(fate_of, children)))
        into = flow.into if flow.arrives and flow.into in demographic else None
        if into and (twice := rivals(later)):
            cause = f"those who make `{flow.name}` arrive in `{into}`, and are counted again in `{twice[0].name}`"
            hint = f"Make `{flow.name}` `intermediate`; or give `{twice[0].name}` `kind: reproduction`."
            raise fault(Code.TRANSITION, f"under demographic noise, {cause}", flow.place, hint)
        is_poisson = flow.reproduction or flow.origin is None
        return (
            Fate(flow.name, flow.route, scope.states[flow.into].axes[1:], is_poisson, into, later)
            if into or later
            else None
        )

    return [(flow.origin, fate) for flow in flows if demographic and flow.direct and (fate := fate_of(flow))]


def _source_of(scope: Scope, flow: Flow) -> str:
    """The name of the transition that `flow` continues."""
    return str(scope.spec.transitions[Text(flow.name)].source)
