"""A model as a network of discrete quantities, each with a distribution given the others.

There are two kinds. An *effect* is drawn once: a discrete parameter, or the initial value of a state without noise.
A *chained* state is drawn at each step, or follows from one that is. Any other state follows from the parameters and
the effects, and keeps its ordinary loop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

from modelspec.equations.point import initial_nodes
from modelspec.equations.trajectory import trajectory
from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Distribution, Multinomial, Multivariate, Univariate
from modelspec.graph.algebra import take, without_names
from modelspec.graph.loops import depending_on
from modelspec.graph.nodes import Axes, Axis, Node, Variable, cells, variable, variables_in
from modelspec.likelihoods.forward.refusals import CannotSum
from modelspec.model.parts import Model, State, state_nodes


@dataclass(frozen=True, eq=False)
class Discrete:
    """A discrete quantity. It has an *item* in each cell of `axes`: a number, or a vector along `along`.

    If it is `chained`, its variable has the time axis too.
    """

    name: str
    variable: Variable
    axes: Axes
    along: Axis | None
    chained: bool

    @property
    def items(self) -> int:
        return cells(self.axes)

    @property
    def vector_axes(self) -> Axes:
        return (self.along,) if self.along else ()


class Role(Enum):
    """Which values of a quantity a conditional gives."""

    EFFECT = auto()
    INITIAL = auto()
    STEP = auto()


@dataclass(frozen=True, eq=False)
class Conditional:
    """How a quantity is drawn, given the others. If `source` is a node, the quantity simply equals that."""

    of: Discrete
    role: Role
    source: Distribution | Node

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.source.nodes if isinstance(self.source, Distribution) else (self.source,)


def is_discrete(source: Distribution | Node | None) -> bool:
    return isinstance(source, Distribution) and source.discrete


def has_discrete_quantities(model: Model) -> bool:
    of_states = any(is_discrete(state.initial) or is_discrete(state.noise) for state in model.states)
    return of_states or bool(model.discrete_effects)


class Network:
    """The discrete `quantities` of a model, and their `conditionals`, parents first.

    `path` carries the states that are not chained.
    """

    def __init__(self, model: Model) -> None:
        _require_only_discrete_noise(model)
        self.model = model
        self.time = model.clock.axis
        self.quantities: list[Discrete] = []
        self.conditionals: list[Conditional] = []
        self._unnamed = without_names()

        for unknown in model.discrete_effects:
            effect = self._add_quantity(unknown.parameter, unknown.variable, unknown.prior, chained=False)
            self._add_conditional(effect, Role.EFFECT, unknown.prior)

        chained_states = _chained_states(model)
        _require_plain_steps(model, chained_states)
        self._chained = {
            state.name: self._add_quantity(state.name, state.variable, state.noise or state.initial, chained=True)
            for state in chained_states
        }
        self._first_values: dict[str, Node] = {}
        initial = initial_nodes(model, self._drawn_initial)
        for state in chained_states:
            if not isinstance(state.initial, Distribution):
                self._add_conditional(self._chained[state.name], Role.INITIAL, initial[state.name])
        for state in chained_states:
            self._add_conditional(self._chained[state.name], Role.STEP, state.noise or state.predicted)

        self.unchained = tuple(state for state in model.states if state not in chained_states)
        rest = replace(model, states=self.unchained)
        self.path = trajectory(rest, self._unnamed, lambda state, _: self._first_values[state.name])
        self.loops = tuple(loop for loop in self.path.loops if loop.carries)
        self._require_known_sample_sizes()

    @property
    def chained(self) -> list[Discrete]:
        return [quantity for quantity in self.quantities if quantity.chained]

    @property
    def effects(self) -> list[Discrete]:
        return [quantity for quantity in self.quantities if not quantity.chained]

    def _require_known_sample_sizes(self) -> None:
        """An observed composition is rescaled to its size, so it would say nothing true of a hidden one."""
        hidden = [quantity.variable for quantity in self.quantities]
        for observation in self.model.observations:
            drawn = observation.distribution
            sizes = drawn.args[:-1] if isinstance(drawn, Multinomial) else ()
            if not depending_on(hidden, sizes, self.loops).isdisjoint(sizes):
                hint = (
                    "Observe the total as `binomial(N, p)`, where p is the chance of being seen at all; and its shares "
                    "as `multinomial(shares)`."
                )
                raise CannotSum(f"the size of the `{drawn.name}` sample `{observation.name}` is hidden", hint)

    def _add_quantity(self, name: str, held_in: Variable, source: Distribution | Node, chained: bool) -> Discrete:
        along = source.along if isinstance(source, Multivariate) else None
        axes = held_in.axes[1:] if chained else held_in.axes
        quantity = Discrete(name, held_in, tuple(axis for axis in axes if axis != along), along, chained)
        self.quantities.append(quantity)
        return quantity

    def _add_conditional(self, quantity: Discrete, role: Role, source: Distribution | Node) -> None:
        if not isinstance(source, Distribution):
            self.conditionals.append(Conditional(quantity, role, self._unnamed(source)))
            return
        if not isinstance(source, Univariate | Multinomial):
            raise CannotSum(f"the values that `{source.name}` can give `{quantity.name}` are too many to list")
        if (source.along if isinstance(source, Multivariate) else None) != quantity.along:
            raise CannotSum(f"only one of the `initial` and the `noise` of `{quantity.name}` draws a whole vector")
        self.conditionals.append(Conditional(quantity, role, source.map(self._unnamed)))

    def _drawn_initial(self, state: State, distribution: Distribution) -> Node:
        """Records the conditional of a random initial value, and returns the node that stands for that value."""
        if state.name in self._chained:
            self._add_conditional(self._chained[state.name], Role.INITIAL, distribution)
            return take(state.variable, {self.time: 0})
        first = variable(f"<initial {state.name}>", state.axes)
        effect = self._add_quantity(state.name, first, distribution, chained=False)
        self._add_conditional(effect, Role.EFFECT, distribution)
        self._first_values[state.name] = first
        return first


def _require_only_discrete_noise(model: Model) -> None:
    for state in model.states:
        if isinstance(state.noise, Demographic):
            hint = "Write that quantity as a state, whose `initial` is its distribution and whose `next` is itself."
            raise CannotSum(f"`{state.name}` has demographic noise, whose fates are too many", hint)
        for drawn in (state.initial, state.noise):
            if isinstance(drawn, Distribution) and not drawn.discrete:
                hint = "Write that variation as random effects: parameters with a normal prior, or a random form."
                raise CannotSum(f"the state `{state.name}` is drawn from `{drawn.name}`, which is continuous", hint)


def _require_plain_steps(model: Model, chained: list[State]) -> None:
    for state in chained:
        if state.floor:
            raise CannotSum(f"the discrete state `{state.name}` has a `floor`", "Take it out.")
        if model.clock.spin_up:
            raise CannotSum(f"a spin-up gives the discrete state `{state.name}` a fractional start", "Take it out.")


def _chained_states(model: Model) -> list[State]:
    """The states that have noise, and those that use them."""
    found = {state.variable for state in model.states if state.noise}
    uses = {state.variable: variables_in(*state_nodes(state)) for state in model.states}
    while more := {each for each, used in uses.items() if each not in found and not found.isdisjoint(used)}:
        found |= more
    return [state for state in model.states if state.variable in found]
