"""What a model is made of. Every part is immutable."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.data.binding import BoundTable
from modelspec.data.clock import Clock
from modelspec.data.dimensions import Dimension
from modelspec.data.histories.bound import BoundHistories
from modelspec.errors import Place
from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Covariance, Distribution, Univariate
from modelspec.graph.nodes import Array, Axes, Axis, Mask, Named, Node, Variable, cells, shape, union
from modelspec.graph.routes import Route
from modelspec.model.cells import Cells
from modelspec.model.contents import Contents
from modelspec.spec.schema import Spec

# The roles of named nodes.
PARAMETER, RATE, SOURCE, PER_CAPITA, NEWBORN = "parameter", "rate", "source", "per capita", "newborn"


@dataclass(frozen=True, eq=False)
class Unknown:
    """Cells of one parameter that share a prior. `start` is NaN where `values` is silent.

    They are a `random_effect` if the prior is discrete or uses an estimated parameter, or if they are a variability
    form's deviations.
    """

    parameter: str
    variable: Variable
    prior: Distribution
    prior_text: str
    names: tuple[str, ...]
    start: Array
    random_effect: bool
    place: Place | None
    joint_along: Axis | None = None  # for the prior of a vector, the parameter's axis that the vector lies on

    @cached_property
    def prior_contents(self) -> Contents:
        return Contents.of(self.prior.nodes)

    @property
    def drawn_anew(self) -> bool:
        """Whether each simulation draws it: a random effect by group or time. A single number stays at its value."""
        return self.random_effect and self.names != (self.parameter,)

    @property
    def symmetric(self) -> bool:
        return isinstance(self.prior, Covariance)

    @property
    def reported(self) -> Mask:
        """Which of `names` are shown: of a symmetric matrix, the upper triangle."""
        every = np.ones(shape(self.variable.axes), dtype=bool)
        return (np.triu(every) if self.symmetric else every).ravel()


@dataclass(frozen=True, eq=False)
class Quantity:
    """A parameter or a rate. `dimensions` are the axes written after its name."""

    node: Named
    dimensions: tuple[Dimension, ...]
    place: Place | None
    written: Cells | None = None  # a parameter's formulas, cell by cell

    @property
    def axes(self) -> Axes:
        return union(self.node.axes, (dimension.axis for dimension in self.dimensions))


@dataclass(frozen=True, eq=False)
class State:
    """A quantity that is carried from step to step, such as the numbers by size.

    `variable` has the time axis, and holds the state that enters each step.
    """

    name: str
    variable: Variable
    initial: Node | Distribution
    predicted: Node
    noise: Distribution | None = None
    floor: Node | None = None
    hidden: bool = False  # kept by an engine for its own use, such as lagged values
    place: Place | None = None

    @property
    def axes(self) -> Axes:
        return self.variable.axes[1:]

    @property
    def diffuse(self) -> bool:
        """Whether it starts from `flat()`, or from `positive()`, which is flat in the log. Neither adds a term."""
        return isinstance(self.initial, Univariate) and not self.initial.proper

    @property
    def initial_nodes(self) -> tuple[Node, ...]:
        return self.initial.nodes if isinstance(self.initial, Distribution) else (self.initial,)

    @property
    def step_nodes(self) -> tuple[Node, ...]:
        """The predicted value, and the arguments of the noise."""
        return (self.predicted, *(self.noise.nodes if self.noise else ()))


def state_nodes(state: State) -> list[Node]:
    """Every graph that belongs to a state: its initial value, its step and its floor."""
    return [*state.initial_nodes, *state.step_nodes, *filter(None, [state.floor])]


@dataclass(frozen=True, eq=False)
class Spread:
    """How a transition spreads `moving` over a continuous axis."""

    dimension: Dimension
    distribution: Univariate
    moving: Node


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of a transition's destinations, on the twin of an axis, before they are scaled to sum to 1.

    If individuals `can_stay`, as when they come from the same axis, they do so wherever all their weights are 0.
    """

    dimension: Dimension
    node: Node
    can_stay: bool


@dataclass(frozen=True, eq=False)
class Flow:
    """A transition. `origin` is the state that it starts from, or None for an input from outside."""

    name: str
    reproduction: bool
    origin: str | None
    into: str
    rate: Named
    delivered: Node
    arrives: bool
    direct: bool  # it starts from a state, not from another transition
    spreads: tuple[Spread, ...]
    place: Place | None
    route: Route
    weights: tuple[Weights, ...] = ()

    @cached_property
    def contents(self) -> Contents:
        return Contents.of([self.delivered])

    @cached_property
    def rate_contents(self) -> Contents:
        return Contents.of([self.rate])


@dataclass(frozen=True, eq=False)
class Marked:
    """A state that holds one animal for each capture history of `table`, with the `flows` that move it.

    It is not among a model's `states`, since `recapture` sums it out. `named_axis` is the one whose labels the
    histories use. The state's initial value holds weights by class, which apply at an animal's first capture.
    """

    state: State
    flows: tuple[Flow, ...]
    table: BoundHistories
    named_axis: Dimension | None

    @property
    def animal(self) -> Axis:
        return self.table.axes[0]

    @property
    def class_axes(self) -> Axes:
        return tuple(axis for axis in self.state.axes if axis != self.animal)


def contents_of(nodes: Iterable[Node], flows: Iterable[Flow]) -> Contents:
    """The contents of `nodes`, which may hold what `flows` deliver."""
    return Contents.of(nodes, {flow.delivered: flow.contents for flow in flows})


@dataclass(frozen=True, eq=False)
class Observation:
    """One entry of `observe`: some data, and their distribution.

    `counted` marks, on `axes`, the cells that enter the likelihood, and `planned` those to simulate.

    `possible` marks those that would count if the data had a value there. `datum` is the observed quantity on its own
    axes, which may be coarser than `axes`, and `used` marks those of its cells that count.
    """

    name: str
    observed: Node
    distribution: Distribution
    axes: Axes
    counted: Mask
    planned: Mask
    place: Place | None
    possible: Mask
    datum: Node
    used: Mask
    when: Node
    weights: Array | None = None  # on `axes`, how many times each cell counts; None if each counts once

    @property
    def n(self) -> float:
        """The number of values that count, each as many times as its weight."""
        return float(self.counted.sum() if self.weights is None else self.weights[self.counted].sum())

    @cached_property
    def contents(self) -> Contents:
        return Contents.of([self.observed, *self.distribution.nodes])


@dataclass(frozen=True, eq=False)
class Model:
    """One variant of a spec, made explicit and checked: equation graphs on named axes, with the data in place."""

    spec: Spec
    clock: Clock
    dimensions: Mapping[str, Dimension]
    tables: Mapping[str, BoundTable]
    parameters: Mapping[str, Quantity]
    rates: Mapping[str, Quantity]
    unknowns: tuple[Unknown, ...]
    states: tuple[State, ...]
    flows: tuple[Flow, ...]
    observations: tuple[Observation, ...]
    outputs: Mapping[str, Quantity]
    marked: tuple[Marked, ...] = ()
    counts: tuple[str, ...] = ()  # if only some states are numbers of individuals, those
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # those of the notes that may be mistakes
    unused: frozenset[str] = frozenset()  # parameters and rates that are declared and play no part
    settings_used: frozenset[str] = frozenset()
    # What the engine declares about its models:
    states_are_logs: bool = False  # the states are logs of abundances, so they have no total and 0 is not special
    has_cohorts: bool = False  # states on the axis `age` grow one step older, and the first age is newborn
    has_kernel: bool = False  # the dynamics can be written as transitions, which make a matrix or a kernel

    @property
    def diffuse(self) -> bool:
        """Whether some state has a diffuse start, so that the model cannot be drawn from its beginning."""
        return any(state.diffuse for state in self.states)

    @property
    def latent(self) -> bool:
        """Whether the states are uncertain even when the parameters are known."""
        return any(state.noise or isinstance(state.initial, Distribution) for state in self.states)

    @property
    def demographic_noise(self) -> Demographic | None:
        """That of the first state that has it. It holds the fates of them all."""
        return next((state.noise for state in self.states if isinstance(state.noise, Demographic)), None)

    @property
    def discrete_effects(self) -> tuple[Unknown, ...]:
        """The parameters with a discrete prior. They are always summed out, and are never a fit's coordinates."""
        return tuple(unknown for unknown in self.unknowns if unknown.prior.discrete)

    @property
    def continuous_unknowns(self) -> tuple[Unknown, ...]:
        return tuple(unknown for unknown in self.unknowns if not unknown.prior.discrete)

    @property
    def imputed(self) -> bool:
        """Whether some covariates are drawn, for gaps or for measurement error."""
        return any(table.entry.se or table.entry.fill == "draw" for table in self.tables.values())

    @property
    def n(self) -> int:
        """The number of observed values that enter the likelihood, each as many times as its weight, rounded up."""
        return math.ceil(round(sum(observation.n for observation in self.observations), 6))

    @property
    def variables(self) -> list[Variable]:
        return [state.variable for state in self.states]

    @property
    def visible_states(self) -> list[State]:
        return [state for state in self.states if not state.hidden]

    def marked_state(self, name: str) -> Marked:
        return next(each for each in self.marked if each.state.name == name)

    @cached_property
    def _by_axis(self) -> dict[Axis, Dimension]:
        everywhere = [*(d for q in self.parameters.values() for d in q.dimensions), *self.dimensions.values()]
        return {axis: d for d in everywhere for axis in (d.axis, d.axis.twin)}

    def dimension(self, axis: Axis) -> Dimension:
        return self._by_axis[axis]

    def describe(self, cell: Mapping[Axis, int]) -> str:
        """A cell in words: `year 2004, site E1`."""
        known = [(axis, self._by_axis[axis], i) for axis, i in cell.items() if axis in self._by_axis]
        timeless = () if self.clock.dated else (self.clock.axis,)
        return ", ".join(
            f"{'' if a == d.axis else 'to '}{d.name} {d.label(i)}" for a, d, i in known if a not in timeless
        )

    def at(self, cell: Mapping[Axis, int]) -> str:
        """` at year 2004, site E1`, to end a sentence with; nothing for a cell that needs no words."""
        return f" at {words}" if (words := self.describe(cell)) else ""


def first_cell(mask: Mask, axes: Sequence[Axis]) -> dict[Axis, int]:
    """The first cell where `mask`, which lies on `axes`, holds."""
    flat = int(np.argmax(mask)) if cells(axes) else 0
    return {axis: int(i) for axis, i in zip(axes, np.unravel_index(flat, shape(axes)))}


def first_cell_at(mask: Mask, axes: Sequence[Axis], here: Mapping[Axis, int]) -> dict[Axis, int] | None:
    """The first cell where `mask` holds, of those that agree with `here` on the axes that it has."""
    part = mask[tuple(here.get(axis, slice(None)) for axis in axes)]
    if not part.any():
        return None
    found = {**here, **first_cell(part, [axis for axis in axes if axis not in here])}
    return {axis: found[axis] for axis in axes}


def output_axes(model: Model, output: Quantity) -> Axes:
    """The axes on which an output is reported. One that has a value for each step needs no year or month besides."""
    stepwise = model.clock.axis in output.axes
    return tuple(axis for axis in output.axes if not (stepwise and axis in model.clock.lookups))
