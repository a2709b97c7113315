"""The mean of a model's one-step maps, F(x) = sum over steps t of w[t] f_t(x), as a graph.

Two things keep it cheap. Steps whose rates are the same are computed once. And the mean is moved inwards through
whatever is linear, so that a linear model's mean kernel is formed once and then applied like any other.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.data.clock import Clock
from modelspec.graph.algebra import ONE, is_operation, rebuild, take, total
from modelspec.graph.evaluate import Values, evaluate
from modelspec.graph.nodes import (
    STEPS,
    Array,
    Axis,
    Bindings,
    Constant,
    Index,
    Integers,
    Named,
    Node,
    Sum,
    Take,
    cells,
    constant,
    dependents,
    in_order,
    shape,
    union,
    variables_in,
)

# Where the axes that replace the clock's sort: a cycle's phases, the steps averaged in each, and the distinct steps.
PHASES, REPEATS, DISTINCT = STEPS + 9, STEPS + 10, STEPS + 11
_MOST_IN_SERIES = 200_000  # cells; a larger array, such as a kernel, is known by what it is computed from
_MOST_IN_PRODUCT = 1_000_000
_DEEPEST = 100


def _index_of(node: Node) -> Index:
    """The look-ups by which `node` reads or adds into its cells, if it has any."""
    if isinstance(node, Take):
        return node.index
    return node.into if isinstance(node, Sum) else ()


def _is_step_by_step(clock: Clock, node: Node) -> bool:
    """Whether `node` at each step is a function of its arguments at that step alone."""
    if isinstance(node, Sum) and not clock.axes.isdisjoint(node.over):
        return False
    return bool(node.args) and all(
        positions is clock.lookups.get(axis) if axis in clock.axes else not clock.varies(positions)
        for axis, positions in _index_of(node)
    )


def rate_series(clock: Clock, roots: Sequence[Node], states: Iterable[Node], known: Values) -> Array:
    """All that makes one step of `roots` differ from another: a row for each of the clock's steps.

    A rate that needs a variable which is not `known` is given by its parts, and such a variable by its cell's number.
    """
    moving = dependents(roots, states)
    unknown = dependents(roots, [each for each in variables_in(*roots) if each not in known])

    def is_looked_into(node: Node) -> bool:
        """Whether `node` is represented by its arguments, and not by its own values."""
        if node in moving:
            return True
        return clock.varies(node) and _is_step_by_step(clock, node) and (node in unknown or _is_large(clock, node))

    rates: list[Node] = []
    for node in in_order(roots, lambda node: not is_looked_into(node)):
        if node in moving:
            rates += [positions for _, positions in _index_of(node) if clock.varies(positions)]
        elif clock.varies(node) and not is_looked_into(node):
            rates.append(_cell_numbers(clock, node) if node in unknown else node)
    return _as_columns(clock, rates, known)


def named_series(clock: Clock, roots: Sequence[Node], known: Values) -> Array:
    """As `rate_series`, but with columns for each named parameter and rate that can be computed from `known`."""
    unknown = dependents(roots, [each for each in variables_in(*roots) if each not in known])
    named = [node for node in in_order(roots, lambda node: not clock.varies(node)) if isinstance(node, Named)]
    rates = [node for node in named if clock.varies(node) and node not in unknown and not _is_large(clock, node)]
    return _as_columns(clock, rates, known)


def _is_large(clock: Clock, node: Node) -> bool:
    each_step = cells(set(node.axes) - clock.axes)
    return each_step > 1 and each_step * clock.steps > _MOST_IN_SERIES


def _cell_numbers(clock: Clock, node: Node) -> Node:
    """A stand-in for a rate whose values are unknown: a different number at each time that it may differ."""
    axes = union(clock.axes.intersection(node.axes))
    return constant(np.arange(cells(axes)).reshape(shape(axes)), axes)


def _as_columns(clock: Clock, rates: Sequence[Node], known: Values) -> Array:
    """The values of `rates`, with a row for each step and a column for each of their cells."""
    columns = [evaluate(clock.stepwise(rate), known).reshape(clock.steps, -1) for rate in rates]
    return np.concatenate([np.zeros((clock.steps, 0)), *columns], axis=1)


@dataclass(frozen=True)
class DistinctSteps:
    """The clock's steps, sorted into kinds whose rates are the same.

    `examples` has one step of each kind. `kinds` gives each of the clock's steps its position there, or -1.
    """

    examples: Integers
    kinds: Integers

    @classmethod
    def among(cls, steps: range, series: Array) -> DistinctSteps:
        """Sorts `steps` by their rows of `series`. Rows that agree to 11 digits are of one kind."""
        rows = np.nan_to_num(series[steps])
        rows = (rows / np.maximum(np.abs(rows).max(axis=0), 1e-300)).round(11) + 0.0  # adding 0 turns -0 into 0
        seen: dict[bytes, int] = {}
        kinds = np.full(len(series), -1)
        kinds[steps] = [seen.setdefault(row.tobytes(), len(seen)) for row in rows]
        return cls(np.array(steps)[np.unique(kinds[steps], return_index=True)[1]], kinds)

    @property
    def axis(self) -> Axis:
        return Axis(DISTINCT, "<distinct step>", len(self.examples))

    def shares(self, steps: Sequence[int] | Integers) -> Array:
        """The share of `steps` that is of each kind."""
        return np.bincount(self.kinds[steps], minlength=len(self.examples)) / len(steps)


class Averaging:
    """Rewrites graphs as means over the steps. `states` says what stands for each state.

    `weights` lie on the axis `over` and sum to 1 along it. That is the axis of the distinct steps, unless `arranged`
    says which distinct step stands at each of its cells, as it does for each phase of a cycle.
    """

    def __init__(
        self,
        clock: Clock,
        states: Bindings,
        distinct: DistinctSteps,
        weights: Node,
        over: Axis,
        arranged: Constant | None = None,
    ) -> None:
        self.clock = clock
        self.states = states
        self.weights = weights
        self.over = over
        self._arrangement = {} if arranged is None else {distinct.axis: arranged}
        examples = distinct.examples
        self._examples = constant(examples, [distinct.axis]) if len(examples) > 1 else constant(examples[0])
        self._done: dict[Node, Node] = dict(states)
        self._means: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Node:
        return self.mean(self.each_step(root))

    def each_step(self, root: Node) -> Node:
        """`root` with the axis `over` in place of the clock's."""
        clock = self.clock
        done = self._done
        moving = dependents([root], self.states)

        def is_leaf(node: Node) -> bool:
            return node in done or not (node in moving or (clock.varies(node) and _is_step_by_step(clock, node)))

        for node in in_order([root], is_leaf):
            if node in done:
                continue
            if is_leaf(node):
                done[node] = self._at_distinct_steps(node)
            elif node in moving:
                done[node] = self._rebuilt(node, [self._arranged(done[arg]) for arg in node.args])
            else:
                done[node] = self._rebuilt(node, [done[arg] for arg in node.args])
        return self._arranged(done[root])

    def _at_distinct_steps(self, node: Node) -> Node:
        return take(self.clock.stepwise(node), {self.clock.axis: self._examples})

    def _arranged(self, node: Node) -> Node:
        return take(node, self._arrangement)

    def _rebuilt(self, node: Node, args: list[Node]) -> Node:
        """`node` on new arguments, without its look-ups along the clock, which have already been made."""
        index = {axis: self._positions(each) for axis, each in _index_of(node) if axis not in self.clock.axes}
        if isinstance(node, Take):
            return take(args[0], index)
        return total(args[0], node.over, index) if isinstance(node, Sum) else rebuild(node, args)

    def _positions(self, positions: Constant) -> Constant:
        if not self.clock.varies(positions):
            return positions
        chosen = self._arranged(self._at_distinct_steps(positions))
        return constant(evaluate(chosen), chosen.axes)

    def mean(self, node: Node, depth: int = 0) -> Node:
        """The mean of a graph that `each_step` gave."""
        if self.over not in node.axes:
            return node
        if node not in self._means:
            inwards = self._moved_inwards(node, depth + 1) if depth < _DEEPEST else None
            self._means[node] = inwards or total(node * self.weights, [self.over])
        return self._means[node]

    def _moved_inwards(self, node: Node, depth: int) -> Node | None:
        """The mean of `node` from the means of its parts, if it is linear in those that vary."""
        varies = [self.over in arg.axes for arg in node.args]
        if any(self.over in positions.axes for _, positions in _index_of(node)):
            return None
        if is_operation(node, "multiply") and all(varies):
            return self._mean_of_product(node)
        if isinstance(node, Sum) and is_operation(node.args[0], "multiply"):
            # If the product's mean cannot be simplified, it is less work to take it after the sum.
            terms = self._moved_inwards(node.args[0], depth + 1)
            return terms and rebuild(node, [terms])
        linear = (
            isinstance(node, Named | Take | Sum)
            or is_operation(node, "add", "subtract", "negate", "multiply")
            or (is_operation(node, "divide") and not varies[1])
            or (is_operation(node, "where") and not varies[0])
        )
        return rebuild(node, [self.mean(arg, depth) for arg in node.args]) if linear else None

    def _mean_of_product(self, node: Node) -> Node | None:
        """The mean of a product, with its steady factors taken outside; or None if that saves nothing.

        For instance, the mean of numbers times survival times growth is numbers times the mean of survival times
        growth.
        """
        factors = sorted(self._factors(node), key=lambda factor: cells(factor.axes))
        varying = [factor for factor in factors if self.over in factor.axes]
        steady = [factor for factor in factors if self.over not in factor.axes]
        too_many = max(_MOST_IN_PRODUCT, 2 * cells(varying[-1].axes))
        if not steady or cells(union(*(factor.axes for factor in varying))) > too_many:
            return None
        return math.prod(steady, start=ONE) * total(math.prod(varying, start=self.weights), [self.over])

    def _factors(self, node: Node, depth: int = 6) -> Iterator[Node]:
        """The factors of nested products, as far as they vary from step to step."""
        if depth and self.over in node.axes and is_operation(node, "multiply"):
            for arg in node.args:
                yield from self._factors(arg, depth - 1)
        else:
            yield node
