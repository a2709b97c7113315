"""The scale on which each state is taken to be Gaussian, and what is known of the signs of formulas."""

from __future__ import annotations

from collections.abc import Set
from functools import cached_property

from modelspec.equations.point import Point, starting_point
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.algebra import ONE, ZERO, apply, exp, is_operation, log, without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Apply, Array, Node, dependents, in_order
from modelspec.model.parts import Model, State

LOG_OF_NOTHING = -150.0  # stands for the log of 0, so that an empty class is not an infinity
_KEEP_SIGN = ("add", "multiply", "divide", "power", "sqrt", "minimum", "maximum", "where")
_NEVER_NEGATIVE = ("exp", "invlogit", "softplus", "absolute", "normal_cdf", "less", "less_equal", "equal")


def is_lognormal(random: Node | Distribution | None) -> bool:
    gaussian = random.gaussian() if isinstance(random, Univariate) else None
    return bool(gaussian and gaussian[0])


def is_count(random: Node | Distribution | None) -> bool:
    if isinstance(random, Univariate) and not (random.shift is ZERO and random.scale is ONE):
        return False
    if isinstance(random, Univariate) and random.family.support(*random.args)[0] is not ZERO:  # it may be negative
        return False
    return isinstance(random, Distribution) and random.discrete


def bounded_log(x: Node) -> Node:
    return apply("maximum", log(x), LOG_OF_NOTHING)


class Scales:
    """Lognormal states are carried as their logs. So is a state without noise that is a positive function of them.

    The sign of a rate is read at the starting values. It only chooses between approximations.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._on_log: set[Node] = {state.variable for state in model.states if is_lognormal(state.noise)}
        followers = [state for state in model.states if not state.noise]
        random = [state.noise for state in model.states if state.noise]
        random = random or [state.initial for state in model.states if isinstance(state.initial, Distribution)]
        if all(map(is_lognormal, random)):
            self._on_log |= self._staying_positive(followers, self._on_log)
        bounded = {state.variable for state in model.states if self._is_bounded_below(state)} | self._on_log
        self._positive = bounded | self._staying_positive(followers, bounded)

    @cached_property
    def _start(self) -> Point:
        return starting_point(self.model)

    def at_start(self, node: Node) -> Array:
        """The value of a formula of parameters and data, at the starting values."""
        return evaluate(node, self._start)

    def on_log(self, state: State) -> bool:
        return state.variable in self._on_log

    def carried(self, state: State, value: Node) -> Node:
        return bounded_log(value) if self.on_log(state) else value

    def natural(self, state: State, carried: Node) -> Node:
        return exp(carried) if self.on_log(state) else carried

    def is_positive(self, node: Node) -> bool:
        """Whether a formula is plainly zero or more, whatever the states are."""
        return self._keeps_sign(node, self._positive)

    def _is_bounded_below(self, state: State) -> bool:
        bounds = [state.floor]
        if isinstance(state.noise, Univariate) and state.noise.shift is ZERO:
            bounds.append(state.noise.base_support()[0])
        return is_count(state.noise) or any(bound and self._keeps_sign(bound, set()) for bound in bounds)

    def _staying_positive(self, followers: list[State], positive: Set[Node]) -> set[Node]:
        kept = [state for state in followers if self._starts_positive(state)]
        while True:
            assumed = {*positive, *(state.variable for state in kept)}
            confirmed = [state for state in kept if self._keeps_sign(state.predicted, assumed)]
            if len(confirmed) == len(kept):
                return {state.variable for state in kept}
            kept = confirmed

    def _starts_positive(self, state: State) -> bool:
        if not isinstance(state.initial, Distribution):
            return self._keeps_sign(state.initial, set(self.model.variables))
        return isinstance(state.initial, Univariate) and state.initial.base_support()[0] is not None

    def _keeps_sign(self, root: Node, positive: Set[Node]) -> bool:
        root = without_names()(root)
        moving, found = dependents([root], self.model.variables), dict[Node, bool]()
        for node in in_order([root], lambda node: node not in moving):
            if node not in moving:
                found[node] = not (self.at_start(node) < 0).any()
            elif not node.args:
                found[node] = node in positive
            elif isinstance(node, Apply) and node.operation not in _KEEP_SIGN:
                found[node] = node.operation in _NEVER_NEGATIVE
            elif is_operation(node, "power"):
                found[node] = found[node.args[0]]
            else:
                found[node] = all(found[arg] for arg in node.args[is_operation(node, "where") :])
        return found[root]
