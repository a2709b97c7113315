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
from modelspec.graph.algebra import ZERO, Rewrite, add_up, fill, routine, take, total, where
from modelspec.graph.nodes import (
    CELLS,
    PARTICLES,
    Axes,
    Axis,
    Carry,
    Constant,
    Loop,
    Node,
    Variable,
    cells,
    constant,
    dependents,
    depends_on,
    in_order,
    variable,
)
from modelspec.model.forms.guides import Guide, find_guides
from modelspec.model.forms.likelihood import masked_density, observed_terms, summed
from modelspec.model.forms.trajectory import Bind, first_states, floored, independent_axes, steps_observed
from modelspec.model.parts import Model, State

_ONE_CELL = Axis(CELLS + 6, "<one>", 1)


@dataclass(frozen=True)
class Generation:
    """The particles at one census, or at each. `summary` holds their ancestors, log mean weight and ESS."""

    drawn: Mapping[str, Node]
    resampled: Mapping[str, Node]
    summary: Node


class ParticleFilter:
    """`first` is the generation that enters the first step; `later` has the time axis, and is what each step makes.

    The log-likelihood is the sum of all their log mean weights, of `by_time`, and of `static`.
    """

    def __init__(self, model: Model, bind: Bind, particles: int, whole_path: bool = False) -> None:
        self.model, self.bind, clock = model, bind, model.clock
        self.particle, self.apart = Axis(PARTICLES, "<particles>", particles), independent_axes(model)
        self.summary_axis = Axis(PARTICLES + 1, "<summary>", particles + 2)
        self.seed: Variable = variable("<seed>")
        self.lead = int(clock.census == "start")
        self.steps = clock.steps if whole_path else steps_observed(model)
        self._streams = itertools.count()
        self._guides, remaining = find_guides(model, bind, approximate=False)
        self._observed = [o for o in remaining if any(depends_on(n, model.variables) for n in o.distribution.nodes)]
        self.static = summed(observed_terms([o for o in remaining if o not in self._observed], bind))
        rest = [node for guide in self._guides.values() for node in guide.rest]
        self.by_time = fill(add_up(total(node, set(node.axes) - {clock.axis}) for node in rest), [clock.axis])
        self.first, spin_up = self._first()
        self.later, loop = self._later()
        self.loops = (*spin_up, loop)

    def log_mean_weight(self, generation: Generation) -> Node:
        return take(generation.summary, {self.summary_axis: self.particle.size})

    def _key(self, seed: Node, apart: Axes = ()) -> list[tuple[Node, Axes]]:
        streams = np.reshape([next(self._streams) for _ in range(cells(apart))], [axis.size for axis in apart])
        return [(seed, (_ONE_CELL,)), (constant(streams, apart), (_ONE_CELL,))]

    def _draw(self, state: State, distribution: Distribution, guide: Guide | None, seed: Node) -> tuple[Node, Node]:
        axes = (*state.axes, self.particle)
        e = routine("normals", (Axis(0, "", cells(axes)),), self._key(seed), axes)
        return guide.draw(distribution, e) if guide else (distribution.quantile(e), ZERO)

    def _first(self) -> tuple[Generation, tuple[Loop, ...]]:
        weights, start = [], constant(0)

        def draw(state: State, distribution: Distribution) -> Node:
            guide = self._guides.get(state.name)
            guide = guide.map(self._at(start, {})) if guide and guide.guides_initial else None
            value, weight = self._draw(state, distribution, guide, self.seed)
            weights.append(weight)
            return value

        drawn, loops = first_states(self.model, self.bind, draw)
        if self.lead:
            weights += self._densities(start, drawn, [0])
        return self._generation(drawn, weights, self.seed), loops

    def _later(self) -> tuple[Generation, Loop]:
        model, axis = self.model, self.model.clock.axis
        carried = {
            s.variable: variable(f"<particles of {s.name}>", [*s.variable.axes, self.particle]) for s in model.states
        }
        with_particles, seed = Rewrite(carried), variable("<seeds>", [axis])

        def bind(node: Node) -> Node:
            return with_particles(self.bind(node))

        times = np.arange(axis.size) + self.lead
        census, within = (
            constant(np.minimum(times, axis.size - 1), [axis]),
            constant(times < axis.size, [axis]),
        )
        drawn, weights = {}, []
        for state in model.states:
            value = bind(state.predicted)
            if state.noise:
                guide = self._guides.get(state.name)
                value, weight = self._draw(
                    state, state.noise.map(bind), guide and guide.map(self._at(census, {})), seed
                )
                weights.append(weight)
            drawn[state.name] = floored(state, value, bind)
        weights += self._densities(census, drawn, times[times < axis.size])
        if self.steps + self.lead > axis.size:  # the last step ends after the last census
            unseen = {
                s.name: floored(s, self._unguided(s, bind, seed), bind) for s in model.states if s.name in self._guides
            }
            drawn |= {name: where(within, drawn[name], value) for name, value in unseen.items()}
            weights = [where(within, weight, 0) for weight in weights]
        generation = self._generation(drawn, weights, seed)
        carries = [
            Carry(carried[s.variable], self.first.resampled[s.name], generation.resampled[s.name]) for s in model.states
        ]
        return generation, Loop(axis, (*carries, Carry(seed, self.seed + 1, seed + 1)), self.steps)

    def _unguided(self, state: State, bind: Bind, seed: Node) -> Node:
        assert state.noise
        return self._draw(state, state.noise.map(bind), None, seed)[0]

    def _at(self, census: Constant, states: Mapping[str, Node]) -> Bind:
        """Rewrites a graph to use these states, and everything else as it is at `census`."""
        model = self.model
        replaced: dict[Node, Node] = {s.variable: states[s.name] for s in model.states if s.name in states}

        def rewrite(root: Node) -> Node:
            moving = dependents([root], replaced)
            fixed = [node for node in in_order([root], lambda node: node not in moving) if node not in moving]
            shifted = {} if not self.lead and census.axes else {n: take(n, {model.clock.axis: census}) for n in fixed}
            return Rewrite(shifted | replaced)(root)

        return rewrite

    def _densities(self, census: Constant, states: Mapping[str, Node], times: Sequence[int] | np.ndarray) -> list[Node]:
        at = self._at(census, states)
        return [at(masked_density(o, self.bind)) for o in self._observed if o.counted[times].any()]

    def _generation(self, drawn: Mapping[str, Node], weights: Sequence[Node], seed: Node) -> Generation:
        particle, kept = self.particle, {self.model.clock.axis, *self.apart, self.particle}
        weight = add_up(total(weight, set(weight.axes) - kept) for weight in weights)
        arguments = [(weight, (particle,)), *self._key(seed, self.apart)]
        summary = routine("resample", (particle,), arguments, (self.summary_axis,), scratch=particle.size)

        def inherited(value: Node) -> Node:
            if particle not in value.axes or weight is ZERO:
                return value
            return routine("inherit", (particle,), [(value, (particle,)), (summary, (self.summary_axis,))], (particle,))

        return Generation(drawn, {name: inherited(value) for name, value in drawn.items()}, summary)
