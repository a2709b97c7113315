"""Finding the observations that each see one cell of one state, and writing their likelihood as a function of it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from modelspec.equations.observed_density import masked_density
from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import ONE, ZERO, less, substitute, total, where, without_names
from modelspec.graph.nodes import (
    Apply,
    Axis,
    Constant,
    Named,
    Node,
    Take,
    constant,
    dependents,
    depends_on,
    in_order,
)
from modelspec.graph.structure import NotLinear, linear_part
from modelspec.likelihoods.censuses import Census
from modelspec.likelihoods.moments.quadrature import Function
from modelspec.likelihoods.moments.scales import Scales
from modelspec.model.parts import Model, Observation, State


@dataclass(frozen=True)
class PoissonCount:
    """A count whose mean is `intercept` + `slope` x, in a cell x. Where nothing was seen, all three are 0."""

    count: Node
    intercept: Node
    slope: Node

    def rate_at(self, x: Node) -> Node:
        return self.intercept + self.slope * x


@dataclass(frozen=True)
class Evidence:
    """The log-likelihood of some cells' observations, as a function of the cells' values; and which are `seen`."""

    log_density: Function
    seen: Node
    poisson: PoissonCount | None = None


def inputs_of(model: Model, roots: Sequence[Node]) -> list[Node]:
    """The nodes that depend on states and of which `roots` are functions cell by cell."""
    moving = dependents(roots, model.variables)

    def is_input(node: Node) -> bool:
        return not isinstance(node, Apply | Named)

    reached = in_order(roots, lambda node: node not in moving or is_input(node))
    return [node for node in reached if node in moving and is_input(node)]


def _cell_seen(model: Model, observation: Observation) -> tuple[State, dict[Axis, Constant]] | None:
    """If each value of `observation` sees one cell of one state: that state, and where it is looked up."""
    if not isinstance(observation.distribution, Univariate):
        return None
    inputs = inputs_of(model, observation.distribution.nodes)
    index: dict[Axis, Constant] = {}
    if len(inputs) == 1 and isinstance(inputs[0], Take):
        index = dict(inputs[0].index)
        inputs = inputs_of(model, inputs[0].args)
    state = next((state for state in model.states if inputs == [state.variable]), None)
    if state is None:
        return None
    return state, {axis: positions for axis, positions in index.items() if axis in state.axes}


class CellObservations:
    """All the observations that see single cells of one state."""

    def __init__(self, scales: Scales, state: State, bind: Bind) -> None:
        self.state = state
        self._scales = scales
        self._bind = bind
        self.observations: list[Observation] = []
        self._log_density: Node = ZERO
        self._count: Node = ZERO

    def add(self, observation: Observation, index: dict[Axis, Constant]) -> None:
        """Adds an observation, whose `index` says which cell each of its values sees."""
        self.observations.append(observation)
        others = set(observation.axes) - (set(self.state.variable.axes) - set(index))
        self._log_density += total(masked_density(observation, self._bind), others, index)
        self._count += total(constant(observation.counted, observation.axes), others, index)

    def evidence(self, census: Census) -> Evidence:
        """What `census` says of the state."""
        variable = self.state.variable
        log_density = census(self._log_density, [variable])
        poisson = self.poisson()
        poisson = poisson and PoissonCount(*map(census, (poisson.count, poisson.intercept, poisson.slope)))
        return Evidence(lambda x: substitute(log_density, {variable: x}), census(less(0, self._count)), poisson)

    def poisson(self) -> PoissonCount | None:
        """If each cell has one Poisson count, whose mean rises in a straight line with it."""
        observation, *others = self.observations
        state = self.state
        model = self._scales.model
        counts = observation.distribution
        assert isinstance(counts, Univariate)
        if others or counts != Univariate("poisson", counts.args) or observation.axes != state.variable.axes:
            return None
        if observation.weights is not None:
            return None
        if inputs_of(model, counts.args) != [state.variable] or depends_on(state.floor or ZERO, model.variables):
            return None
        counted = constant(observation.counted, observation.axes)
        mean = without_names()(counts.args[0])
        try:
            slope = linear_part(mean, {state.variable: ONE})
        except NotLinear:
            return None
        intercept = substitute(mean, {state.variable: ZERO})
        valid = less(0, slope)
        if state.floor:  # there a count may also say nothing of its cell
            valid = (1 - less(slope, 0)) * (1 - less(intercept + slope * state.floor, 0))
        if not (self._scales.at_start(where(counted, valid, 1)) == 1).all():
            return None
        mean = self._bind(counts.args[0])
        parts = observation.observed, substitute(mean, {state.variable: ZERO}), linear_part(mean, {state.variable: ONE})
        return PoissonCount(*(where(counted, part, 0) for part in parts))


def by_cell(
    scales: Scales, observations: Iterable[Observation], bind: Bind
) -> tuple[dict[State, CellObservations], list[Observation]]:
    """The observations of single cells, by state; and the rest."""
    found: dict[State, CellObservations] = {}
    rest = []
    for observation in observations:
        if seen := _cell_seen(scales.model, observation):
            state, index = seen
            found.setdefault(state, CellObservations(scales, state, bind)).add(observation, index)
        else:
            rest.append(observation)
    return found, rest
