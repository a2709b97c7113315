"""A particle filter, written as a graph like any other: the states gain an axis of particles.

Each step predicts, draws (guided where possible, else from the noise itself), weighs and resamples.
Populations that never meet are weighed and resampled apart, which keeps the variance from growing
exponentially with their number. The product of the mean weights is an unbiased estimate of the likelihood.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import ZERO, Rewrite, add_up, fill, is_operation, routine, take, total, where
from modelspec.graph.nodes import (
    PARTICLES,
    Axes,
    Axis,
    Carry,
    Constant,
    Loop,
    Mask,
    Node,
    cells,
    constant,
    dependents,
    depends_on,
    in_order,
    variable,
)
from modelspec.likelihoods.guides import find_guides
from modelspec.model.observed_density import masked_density, observed_terms, summed
from modelspec.model.parts import Model, Observation, State
from modelspec.model.trajectory import Bind, first_states, floored, independent_axes, steps_observed

_ONE_CELL = Axis(PARTICLES + 2, "<one>", 1)


@dataclass(frozen=True)
class Generation:
    """The particles at one census, or at each. `summary` holds their ancestors, log mean weight and ESS."""

    drawn: Mapping[str, Node]
    resampled: Mapping[str, Node]
    summary: Node


class FilterGraph:
    """`first` is the generation that enters the first step; `later` has the time axis, and is what each step makes.

    The log-likelihood is the sum of all their log mean weights, of `by_time`, and of `static`. It is a function
    of `seeds`, which has one for each population. A step's particles are seen `lag` steps later; unless that
    census is observed, the step is not `weighed`, and the nodes in `weighing` need not be computed.
    """

    def __init__(self, model: Model, bind: Bind, particles: int, whole_path: bool = False) -> None:
        self.model, self.bind, clock = model, bind, model.clock
        self.particle, self.apart = Axis(PARTICLES, "<particles>", particles), independent_axes(model)
        self.seeds = variable("<seed>", self.apart)
        self.lag = int(clock.census == "start")
        self.steps = clock.steps if whole_path else steps_observed(model)
        self.weighed = np.pad(self._observed_times(model.observations)[self.lag :], (0, self.lag))
        self.weighing: set[Node] = set()
        self._streams = itertools.count()

        self._guides, remaining = find_guides(model, bind, approximate=False)
        self._unguided = [each for each in remaining if self._sees_states(each)]
        self.static = summed(observed_terms([each for each in remaining if not self._sees_states(each)], bind))
        rest = [node for guide in self._guides.values() for node in guide.rest]
        self.by_time = fill(add_up(total(node, set(node.axes) - {clock.axis}) for node in rest), [clock.axis])
        self.first, spin_up = self._first()
        self.later, loop = self._later()
        self.loops = (*spin_up, loop)

    def _sees_states(self, observation: Observation) -> bool:
        return any(depends_on(node, self.model.variables) for node in observation.distribution.nodes)

    def _observed_times(self, observations: Sequence[Observation]) -> Mask:
        seen = np.zeros(self.model.clock.steps, dtype=bool)
        for observation in filter(self._sees_states, observations):
            seen |= observation.counted.reshape(len(seen), -1).any(axis=1)
        return seen

    def _first(self) -> tuple[Generation, tuple[Loop, ...]]:
        weights, start = [], constant(0)

        def draw(state: State, distribution: Distribution) -> Node:
            guide, scores = self._guides.get(state.name), self._scores(state, self.seeds)
            if not (guide and guide.guides_initial):
                return distribution.quantile(scores)
            value, weight = guide.map(self._at(start)).draw(distribution, scores)
            weights.append(weight)
            return value

        drawn, loops = first_states(self.model, self.bind, draw)
        if self.lag:
            weights += self._densities(start, drawn, slice(1))
        return self._generation(drawn, self._summed(weights), self.seeds), loops

    def _later(self) -> tuple[Generation, Loop]:
        states, time = self.model.states, self.model.clock.axis
        carried = {s.variable: variable(f"<particles of {s.name}>", [*s.variable.axes, self.particle]) for s in states}
        with_particles = Rewrite(carried, self._with_rates_gathered)
        seeds = variable("<seed of each step>", [time, *self.apart])
        census = constant(np.minimum(np.arange(time.size) + self.lag, time.size - 1), [time])

        def bind(node: Node) -> Node:
            return with_particles(self.bind(node))

        drawn, weights = {}, []
        for state in states:
            if not state.noise:
                value = bind(state.predicted)
            elif guide := self._guides.get(state.name):
                value, weight = guide.for_steps(self.model.clock).draw(
                    state.noise.map(bind), self._scores(state, seeds)
                )
                weights.append(weight)
            else:
                value = state.noise.map(bind).quantile(self._scores(state, seeds))
            drawn[state.name] = floored(state, value, bind)
        weight = self._summed([*weights, *self._densities(census, drawn, slice(self.lag, None))])
        self.weighing = set(in_order([weight])) - set(in_order(drawn.values()))
        generation = self._generation(drawn, where(constant(self.weighed, [time]), weight, 0), seeds)
        carries = [
            Carry(carried[s.variable], self.first.resampled[s.name], generation.resampled[s.name]) for s in states
        ]
        return generation, Loop(time, (*carries, Carry(seeds, self.seeds + 1, seeds + 1)), self.steps)

    def _with_rates_gathered(self, node: Node, args: list[Node]) -> Node | None:
        """(x a) b as x (a b), where a and b are the same for all particles and steps: survival, then growth."""
        if not (is_operation(node, "multiply") and is_operation(args[0], "multiply")):
            return None
        (a, x), b = sorted(args[0].args, key=lambda factor: self.particle in factor.axes), args[1]
        shared = {self.particle, self.model.clock.axis}.isdisjoint([*a.axes, *b.axes])
        return x * (a * b) if shared and self.particle in x.axes and set(a.axes) <= set(b.axes) else None

    def _key(self, seeds: Node) -> list[tuple[Node, Axes]]:
        """The arguments that give a routine a stream of random numbers of its own."""
        return [(seeds, (_ONE_CELL,)), (constant(next(self._streams)), (_ONE_CELL,))]

    def _scores(self, state: State, seeds: Node) -> Node:
        """A standard normal draw for each cell of each particle."""
        axes = (*(axis for axis in state.axes if axis not in self.apart), self.particle)
        return routine("normals", (Axis(0, "", cells(axes)),), self._key(seeds), axes)

    def _at(self, census: Constant, states: Mapping[str, Node] | None = None) -> Bind:
        """Rewrites a graph to use these states, and everything else as it is at `census`."""
        model = self.model
        replaced: dict[Node, Node] = {s.variable: states[s.name] for s in model.states} if states else {}

        def rewrite(root: Node) -> Node:
            moving = dependents([root], replaced)
            fixed = [node for node in in_order([root], lambda node: node not in moving) if node not in moving]
            shifted = {node: take(node, {model.clock.axis: census}) for node in fixed} if self.lag else {}
            return Rewrite(shifted | replaced)(root)

        return rewrite

    def _densities(self, census: Constant, states: Mapping[str, Node], times: slice) -> list[Node]:
        at = self._at(census, states)
        return [at(masked_density(each, self.bind)) for each in self._unguided if each.counted[times].any()]

    def _summed(self, log_weights: Sequence[Node]) -> Node:
        kept = {self.model.clock.axis, *self.apart, self.particle}
        return add_up(total(weight, set(weight.axes) - kept) for weight in log_weights)

    def _generation(self, drawn: Mapping[str, Node], log_weight: Node, seeds: Node) -> Generation:
        each, columns = (self.particle,), (Axis(PARTICLES + 1, "<summary>", self.particle.size + 2),)
        summary = routine("resample", each, [(log_weight, each), *self._key(seeds)], columns, self.particle.size)

        def inherited(value: Node) -> Node:
            if self.particle not in value.axes or log_weight is ZERO:
                return value
            return routine("inherit", each, [(value, each), (summary, columns)], each)

        return Generation(drawn, {name: inherited(value) for name, value in drawn.items()}, summary)
