"""Reverse-mode differentiation of a graph. The result is a graph too, so it can be differentiated again.

The adjoint of a node is the derivative of the total with respect to it. A look-up and a sum are each other's
transposes, so each passes its adjoint back as the other. A loop's adjoints come from a second loop, which runs
backwards in time:

    adjoint of next[t - 1]  =  direct[t]  +  (d next[t] / d variable[t])' adjoint of next[t]

where direct[t] is what the total owes to variable[t] outside the loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from modelspec.graph.algebra import ONE, ZERO, Rewrite, add_up, apply, is_operation, rename, take, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import (
    RUN,
    Apply,
    Axes,
    Axis,
    Carry,
    Constant,
    Index,
    Literal,
    Loop,
    Named,
    Node,
    Sum,
    Take,
    Variable,
    constant,
    dependents,
    in_order,
    variable,
)
from modelspec.graph.operations import OPERATIONS
from modelspec.graph.slopes import STEP_FUNCTIONS, NoDerivative, slope_rules

# The operations that pass one argument on, and so have no use for the others' derivatives.
CHOICES = frozenset(["where", "minimum", "maximum"])
_SLOPES: dict[str, Callable[..., list[Node]]] = slope_rules(apply) | {
    "add": lambda y, a, b: [ONE, ONE],
    "subtract": lambda y, a, b: [ONE, -ONE],
    "negate": lambda y, a: [-ONE],
    "multiply": lambda y, a, b: [b, a],
    "chain": lambda y, a, b: [b, a],
    "divide": lambda y, a, b: [1 / b, -y / b],
    # Kernels have series for these slopes, but cannot differentiate them again. In x, they have closed forms.
    "gamma_tail_ratio": lambda y, x, a: [(1 - y * (a - x)) / x],
    "beta_tail_ratio": lambda y, x, a, b: [(1 - y * (a - b * x) / (1 + x)) / x],
}


@dataclass(frozen=True)
class Contribution:
    """Part of a gradient. Each cell of `value` is added to the cell of `variable` that `read` takes there."""

    variable: Variable
    read: Node
    value: Node


@dataclass(frozen=True)
class Gradient:
    """A gradient as a sum of contributions. They need the backward `loops`, which run after the graph's own."""

    contributions: Sequence[Contribution]
    loops: Sequence[Loop]


def gradient(terms: Iterable[Node], variables: Iterable[Variable], loops: Sequence[Loop] = ()) -> Gradient:
    """The gradient in `variables` of the sum of all the cells of `terms`."""
    terms, variables = list(terms), set(variables)
    sweep = _ReverseSweep(depending_on(variables, terms, loops), variables)
    pending = sweep.run([(term, ONE) for term in terms])
    backward_loops = []
    for loop in reversed(loops):
        carries = [carry for carry in loop.carries if carry.variable in sweep.active]
        if carries:
            backward_loops.append(_through_loop(sweep, loop.axis, carries, pending))
    return Gradient(sweep.contributions, backward_loops)


def _through_loop(sweep: _ReverseSweep, time: Axis, carries: Sequence[Carry], pending: dict[Node, Node]) -> Loop:
    """The loop that carries adjoints backwards. What reaches earlier loops' variables is added to `pending`."""
    backwards = [variable(f"<adjoint of {carry.variable.name}>", carry.variable.axes) for carry in carries]
    seeds = [
        (carry.next, _summed_to(carry.next, _flipped(each, time), each.axes)) for carry, each in zip(carries, backwards)
    ]
    _add(pending, sweep.run(seeds))

    adjoints = [pending.pop(carry.variable, ZERO) for carry in carries]
    starts = [
        (carry.initial, _summed_to(carry.initial, take(adjoint, {time: 0}), carry.variable.axes[1:]))
        for carry, adjoint in zip(carries, adjoints)
    ]
    _add(pending, sweep.run(starts))
    steps = _in_reverse_order(adjoints, time, backwards)
    return Loop(time, tuple(Carry(each, ZERO, step) for each, step in zip(backwards, steps)))


def _add(adjoints: dict[Node, Node], more: Mapping[Node, Node]) -> None:
    for node, adjoint in more.items():
        adjoints[node] = adjoints.get(node, ZERO) + adjoint


def _flipped(node: Node, time: Axis) -> Node:
    return take(node, {time: constant(np.arange(time.size)[::-1], [time])})


def _in_reverse_order(roots: Sequence[Node], time: Axis, backwards: Sequence[Variable]) -> list[Node]:
    """`roots` from the last step to the first, written so that each step reads only its own row of `backwards`."""
    moving = dependents(roots, backwards)
    replacements: dict[Node, Node] = {_flipped(each, time): each for each in backwards}
    for node in in_order(roots, lambda node: node not in moving):
        if node not in moving:
            replacements[node] = _flipped(node, time)

    def flipped_index(index: Index) -> dict[Axis, Constant]:
        return {
            axis: constant(evaluate(_flipped(positions, time)), positions.axes) if time in positions.axes else positions
            for axis, positions in index
            if axis != time
        }

    def with_positions_flipped(node: Node, args: list[Node]) -> Node | None:
        if isinstance(node, Take):
            return take(args[0], flipped_index(node.index))
        return total(args[0], node.over, flipped_index(node.into)) if isinstance(node, Sum) else None

    return list(map(Rewrite(replacements, with_positions_flipped), roots))


def _summed_to(node: Node, adjoint: Node, axes: Axes) -> Node:
    """The adjoint of `node`, from that of its copies along `axes`."""
    return total(adjoint, set(axes) - set(node.axes))


class _ReverseSweep:
    """Passes adjoints down through the `active` nodes, and collects what reaches the `variables`.

    An adjoint is `masked` if a choice may have made it 0. The branch that was not chosen can be undefined, as
    log(0) is, so such an adjoint is multiplied by `chain`, for which 0 times anything is 0.
    """

    def __init__(self, active: Set[Node], variables: Set[Variable]) -> None:
        self.active = active
        self.variables = variables
        self.contributions: list[Contribution] = []
        self.masked: set[Node] = set()

    def run(self, seeds: Sequence[tuple[Node, Node]]) -> dict[Node, Node]:
        """From each seed's node and adjoint, the adjoints of the variables that loops carry."""
        parts: dict[Node, list[Node]] = {}
        for node, adjoint in seeds:
            parts.setdefault(node, []).append(adjoint)
        carried: dict[Node, Node] = {}
        for node in reversed(in_order(list(parts), lambda node: node not in self.active)):
            if node not in self.active or (adjoint := add_up(parts.get(node, ()))) is ZERO:
                continue
            is_masked = not self.masked.isdisjoint(parts[node])
            source = node.args[0] if isinstance(node, Take) else node
            if isinstance(source, Variable) and source in self.variables:
                self.contributions.append(Contribution(source, node, adjoint))
            elif isinstance(node, Variable):
                carried[node] = adjoint
            else:
                for i, arg in enumerate(node.args):
                    if arg in self.active:
                        part = self._passed_to(node, i, adjoint, is_masked)
                        parts.setdefault(arg, []).append(part)
                        if is_masked or is_operation(node, *CHOICES):
                            self.masked.add(part)
        return carried

    def _passed_to(self, node: Node, i: int, adjoint: Node, is_masked: bool) -> Node:
        """What `node` adds to the adjoint of its argument `i`."""
        arg = node.args[i]
        if isinstance(node, Named):
            return adjoint
        if isinstance(node, Take):
            return _transposed_take(node, adjoint)
        if isinstance(node, Sum):
            return _summed_to(arg, take(adjoint, dict(node.into)), node.ranges)
        if not isinstance(node, Apply):
            raise NoDerivative(getattr(node, "name", ""))
        # A product that is summed must stay a plain one, or BLAS could not do it.
        is_contraction = node.operation == "multiply" and len(node.args[1 - i].axes) > 2
        return _summed_to(arg, times_slope(node, i, adjoint, guarded=is_masked and not is_contraction), node.axes)


def times_slope(node: Apply, i: int, change: Node, guarded: bool) -> Node:
    """`change` times the slope of `node` in its argument `i`. If `guarded`, 0 times anything is 0."""
    operation, args = node.operation, node.args
    if operation in STEP_FUNCTIONS or (operation == "where" and i == 0):
        return ZERO
    if operation in CHOICES:
        test = args[0] if operation == "where" else apply("less", *args)
        is_first_branch = i == (0 if operation == "minimum" else 1)
        return where(test, change, 0) if is_first_branch else where(test, 0, change)
    factor = _slope(node, i)
    if isinstance(factor, Literal):
        return -change if factor.value == -1 else factor * change
    if isinstance(change, Literal) or not (guarded or operation == "chain"):
        return change * factor
    is_ordinary = factor.constant and bool(np.all(np.isfinite(evaluate(factor)) & (evaluate(factor) != 0)))
    return change * factor if is_ordinary else apply("chain", change, factor)


def _slope(node: Apply, i: int) -> Node:
    """The slope of `node` in its argument `i`, made only of operations that have slopes of their own."""
    if node.operation == "power" and isinstance(node.args[1], Literal):
        base, exponent = node.args
        return exponent * base ** (exponent - 1)
    slopes = _SLOPES[node.operation](node, *node.args)
    parts = in_order(slopes[i : i + 1], lambda part: part in node.args)
    if not parts or any(isinstance(part, Apply) and part.operation not in OPERATIONS for part in parts):
        raise NoDerivative(node.operation)
    return slopes[i]


def _transposed_take(node: Take, adjoint: Node) -> Node:
    source, index = node.args[0], dict(node.index)
    kept = {axis for axis in source.axes if axis not in index}
    new_names = {
        positions.axes[0]: axis
        for axis, positions in index.items()
        if positions.name == RUN and positions.values[0] == 0 and positions.axes[0].size == axis.size
    }
    if len(new_names) == len(index) and kept.isdisjoint(new_names):
        return rename(adjoint, new_names)
    # A run may start at -1, where nothing is read, so the adjoint there is 0 and may go anywhere.
    into = {axis: p if p.values.min() >= 0 else constant(np.maximum(p.values, 0), p.axes) for axis, p in index.items()}
    return total(adjoint, set(node.axes) - kept, into)
