"""`lead(x)` and `lag(x)`: x at a later or an earlier step."""

from __future__ import annotations

import numpy as np

from modelspec import limits
from modelspec.build.reader import FormulaReader
from modelspec.errors import Code, located
from modelspec.formula.syntax import Call
from modelspec.graph.algebra import Rewrite, take
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Constant, Node, Sum, Take, Variable, constant, dependents, in_order, variables_in
from modelspec.model.lagged_states import lagged, state_and_lag


def lead_or_lag(reader: FormulaReader, tree: Call) -> Node:
    """`lead(x, k)` or `lag(x, k)`, where k is 1 by default."""
    reader.check_arguments(tree, ("x", "steps"), fewest=1)
    (x,) = reader.nodes(tree.arguments[:1])
    steps = _steps(reader, tree)
    if not steps:
        return x
    clock = reader.scope.clock
    states = [each for each in variables_in(x) if state_and_lag(each)[0] in reader.scope.states.values()]
    if states:
        return _earlier_states(reader, tree, x, states, steps)
    with located(reader.formula.at(tree)):
        clock.require_dates(f"`{tree.function}`")
    _require_value_at_each_step(reader, tree, x)
    wanted = np.arange(clock.steps) + (steps if tree.function == "lead" else -steps)
    nearest = wanted.clip(0, clock.steps - 1)
    # Gaps are added, and not chosen by `where`, so that a simulation can undo this to recover the column.
    gaps = constant(np.where(wanted == nearest, 0, np.nan), [clock.axis])
    return take(clock.stepwise(x), {clock.axis: constant(nearest, [clock.axis])}) + gaps


def _steps(reader: FormulaReader, tree: Call) -> int:
    if len(tree.arguments) == 1:
        return 1
    written = tree.arguments[1]
    (node,) = reader.nodes([written])
    steps = float(evaluate(node)) if node.constant and not node.axes else -1.0
    if not (steps >= 0 and steps % 1 == 0):
        hint = "Give one fixed whole number, 0 or more. `lag` looks back, and `lead` ahead."
        raise reader.error(Code.WRONG_ARGUMENTS, f"`{reader.text(written)}` cannot be a number of steps", written, hint)
    limits.enforce(steps, limits.LAGS, "lags", reader.formula.at(written))
    return int(steps)


def _require_value_at_each_step(reader: FormulaReader, tree: Call, x: Node) -> None:
    """Refuses data with no time, and anything coarser than the step, whose next value is mostly the same one."""
    clock = reader.scope.clock
    written = reader.text(tree.arguments[0])
    if clock.axis in x.axes or (clock.unit == "month" and any(axis.name == "month" for axis in x.axes)):
        return
    if clock.varies(x):
        cause = f"`{tree.function}` moves by steps, and `{written}` is coarser than the time step"
        raise reader.error(Code.WRONG_AXES, cause, tree, "For an earlier year's data, give the table a `lag`.")
    columns = (node for node in in_order([x]) if isinstance(node, Constant) and "." in node.name)
    if x.constant and any(columns):
        cause = f"`{written}` does not vary in time, so it has no `{tree.function}`"
        hint = "Its table needs a column of times, and no `rows`. Give individuals an axis, as in `plant: census.id`."
        raise reader.error(Code.WRONG_AXES, cause, tree, hint)


def _earlier_states(reader: FormulaReader, tree: Call, x: Node, states: list[Variable], steps: int) -> Node:
    """A formula of the states as it was `steps` before. Before the start, it is as it was in the first step."""
    clock = reader.scope.clock
    written = reader.text(tree.arguments[0])
    if tree.function == "lead":
        cause = f"`{written}` uses a state, whose later values `lead` cannot see"
        raise reader.error(Code.STATE, cause, tree, "Use `lag` on the other side, or `census: end` under `time`.")
    moving = dependents([x], states)
    if any(clock.axis in _axes_indexed(node) for node in moving):
        cause = f"`{written}` picks or sums a state by time, so it cannot be lagged"
        raise reader.error(Code.STATE, cause, tree, "Put `lag` round the state itself.")
    earlier = {clock.axis: constant(np.maximum(np.arange(clock.steps) - steps, 0), [clock.axis])}
    inputs = [node for node in in_order([x], lambda node: node not in moving) if node not in moving]
    replacements: dict[Node, Node] = {node: take(node, earlier) for node in inputs}
    replacements |= {state: lagged(state, steps) for state in states}
    return Rewrite(replacements)(x)


def _axes_indexed(node: Node) -> set[object]:
    """The axes that a look-up or a sum works along, with those that its positions vary by."""
    index = node.index if isinstance(node, Take) else node.into if isinstance(node, Sum) else ()
    summed = node.over if isinstance(node, Sum) else ()
    return {*summed, *(axis for indexed, positions in index for axis in (indexed, *positions.axes))}
