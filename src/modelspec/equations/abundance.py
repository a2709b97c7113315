"""Which states are abundances, and so cannot be below zero.

A spec does not say. A state is taken to be one if transitions carry it, if it is a number in the age engine, if
`harvest` names it, or if its log is taken.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from modelspec.graph.algebra import ZERO, Rewrite, apply, is_operation, less, values_of, where, without_names
from modelspec.graph.nodes import Constant, Literal, Named, Node, Sum, Take, in_order
from modelspec.model.parts import Model, state_nodes

_TRACE = 1e-150
_NOBODY = 1e-100  # more than a trace can grow to in one step


def abundances(model: Model) -> frozenset[str]:
    """The names of the states that are abundances."""
    names = {*model.counts, *(name for flow in model.flows for name in (flow.origin, flow.into))}
    amounts = _arguments_of("log", model)
    if harvest := model.spec.harvest:
        quantities = {**model.parameters, **model.rates}
        harvested = [name for name in (harvest.stock, harvest.catch, harvest.recruits) if name is not None]
        names.update(harvested)
        amounts += [quantities[name].node for name in harvested if name in quantities]
    positive = _parts_of_amounts(amounts)
    return frozenset(
        state.name
        for state in model.visible_states
        if state.name in names or state.variable in positive or (state.noise and state.predicted in positive)
    )


def logarithms(model: Model) -> frozenset[str]:
    """The names of the states that are logs of abundances: those of the `mar` engine, and any x in `exp(x)`."""
    exponents = set(map(without_names(), _arguments_of("exp", model)))
    return frozenset(state.name for state in model.states if model.states_are_logs or state.variable in exponents)


def _arguments_of(operation: str, model: Model) -> list[Node]:
    """Everything in the model that a function of one argument is applied to."""
    roots = [node for state in model.states for node in state_nodes(state)]
    roots += [node for observation in model.observations for node in observation.distribution.nodes]
    roots += [rate.node for rate in model.rates.values()]
    return [node.args[0] for node in in_order(roots) if is_operation(node, operation)]


def _parts_of_amounts(amounts: Iterable[Node]) -> set[Node]:
    """`amounts`, which are never negative, and the parts of them that have the same sign, as B has in `q * B`."""
    found = set[Node]()
    pending = list(amounts)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            pending += _parts_with_its_sign(node)
    return found


def _parts_with_its_sign(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Named | Take | Sum) or is_operation(node, "divide", "maximum"):
        return node.args
    if is_operation(node, "multiply"):
        is_square = node.args[0] is node.args[1]
        return () if is_square or any(_number(arg, 1) < 0 for arg in node.args) else node.args
    if is_operation(node, "power"):
        is_even = _number(node.args[1], 1) % 2 == 0
        return () if is_even else node.args[:1]
    if is_operation(node, "add"):
        # A total, or an amount with a little added to keep its log finite; but not `a + b * temperature`.
        fixed = [arg for arg in node.args if arg.constant]
        if fixed:
            is_offset = 0 < _number(fixed[0], 0) <= 1
            return tuple(arg for arg in node.args if is_offset and not is_operation(arg, "multiply"))
        return node.args if all(arg.axes for arg in node.args) else ()
    return ()


def _number(node: Node, otherwise: float) -> float:
    """The value of `node`, if it is a single number as written."""
    return float(values_of(node)) if isinstance(node, Constant | Literal) and not node.axes else otherwise


def stopped_at_zero(model: Model, amounts: Collection[str], leaving: Mapping[str, Node]) -> dict[str, Node]:
    """Each state's next value, `leaving`, with the states in `amounts` stopped at zero, or at their own `floor`.

    At zero, a formula such as `B * log(K / B)` is undefined, so the step is taken from a trace above it. Noise such as
    `lognormal(log(predicted), sd)` is undefined if nobody is predicted, so it is then not drawn.
    """
    states = [state for state in model.states if state.name in amounts]
    lifted = Rewrite({state.variable: apply("maximum", state.variable, _TRACE) for state in states})
    bind = without_names()
    stopped = {name: lifted(node) for name, node in leaving.items()}
    for state in states:
        if state.floor and (state.noise is None or state.noise.name in ("normal", "mvnormal")):
            continue  # its floor is enough
        bottom = lifted(bind(state.floor)) if state.floor else ZERO
        is_gone = less(lifted(bind(state.predicted)), _NOBODY)
        stopped[state.name] = where(is_gone, bottom, apply("maximum", stopped[state.name], bottom))
    return stopped
