"""A particle filter, written as a graph like any other: the states gain an axis of particles.

Each step predicts, draws (guided where possible, else from the noise itself), weighs and resamples.
Populations that never meet are weighed and resampled apart, which keeps the variance from growing
exponentially with their number. The product of the mean weights is an unbiased estimate of the likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelspec.equations.observed_density import masked_density, observed_terms, summed
from modelspec.equations.trajectory import Bind, first_states, floored, independent_axes, steps_observed
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import ZERO, Rewrite, add_up, fill, is_operation, routine, substitute, total, where
from modelspec.graph.nodes import PARTICLES, Axis, Carry, Loop, Mask, Node, constant, variable
from modelspec.likelihoods.censuses import Census, observed_censuses, sees_states
from modelspec.likelihoods.guides import find_guides
from modelspec.likelihoods.particles.draws import ParticleDraws
from modelspec.model.parts import Model, Observation, State


class WeightedDraw(NamedTuple):
    """One state in every particle, and the log weight that drawing it so has earned."""

    value: Node
    log_weight: Node = ZERO


@dataclass(frozen=True)
class Generation:
    """The particles at one census, or at each, before and after resampling.

    `summary` holds each particle's ancestor among those `drawn`, then the log mean weight, then the effective number
    of particles. If they were also resampled before they were drawn, `parents` is the summary of that.
    """

    drawn: Mapping[str, Node]
    resampled: Mapping[str, Node]
    summary: Node
    parents: Node | None = None


class FilterGraph:
    """The graph of a particle filter, which is a function of `seeds`: one for each population.

    `first` is the generation that enters the first step. `later` has the time axis, and is what each step makes; a
    census sees it `lag` steps later. The log-likelihood is the sum of all their log mean weights, of `by_time`, and
    of `static`, which is that of the observations that see no state.
    """

    def __init__(self, model: Model, bind: Bind, particles: int, whole_path: bool = False) -> None:
        clock = model.clock
        self.model = model
        self.bind = bind
        self.particle = Axis(PARTICLES, "<particles>", particles)
        self.columns = Axis(PARTICLES + 1, "<summary>", particles + 2)
        self.apart = independent_axes(model)
        self.seeds = variable("<seed>", self.apart)
        self.lag = int(clock.census == "start")
        self.steps = clock.steps if whole_path else steps_observed(model)
        self._draws = ParticleDraws(self.particle, self.apart)

        self._guides, remaining = find_guides(model, bind, approximate=False)
        self._unguided = [each for each in remaining if sees_states(model, each)]
        self.static = summed(observed_terms([each for each in remaining if not sees_states(model, each)], bind))
        rest = [node for guide in self._guides.values() for node in guide.rest]
        self.by_time = fill(add_up(total(node, set(node.axes) - {clock.axis}) for node in rest), [clock.axis])
        self.first, spin_up = self._first()
        self.later, loop = self._later()
        self.loops = (*spin_up, loop)

    def _first(self) -> tuple[Generation, tuple[Loop, ...]]:
        log_weights = []

        def draw(state: State, distribution: Distribution) -> Node:
            value, log_weight = self._draw_initial(state, distribution)
            log_weights.append(log_weight)
            return value

        drawn, loops = first_states(self.model, self.bind, draw)
        if self.lag:
            seen = [each for each in self._unguided if each.counted[0].any()]
            log_weights += self._log_densities(seen, Census.first(self.model), drawn)
        return self._generation(drawn, self._summed(log_weights), self.seeds), loops

    def _draw_initial(self, state: State, distribution: Distribution) -> WeightedDraw:
        guide = self._guides.get(state.name)
        if not (guide and guide.guides_initial):
            return WeightedDraw(self._draws.of(distribution, state.axes, self.seeds))
        scores = self._draws.scores(state.axes, self.seeds)
        return WeightedDraw(*guide.map(Census.first(self.model)).draw(distribution, scores))

    def _later(self) -> tuple[Generation, Loop]:
        states = self.model.states
        time = self.model.clock.axis
        carried = {s.variable: variable(f"<particles of {s.name}>", [*s.variable.axes, self.particle]) for s in states}
        with_particles = Rewrite(carried, self._with_rates_gathered)
        seeds = variable("<seed of each step>", [time, *self.apart])
        generation = self._step(lambda node: with_particles(self.bind(node)), seeds)
        carries = [
            Carry(carried[s.variable], self.first.resampled[s.name], generation.resampled[s.name]) for s in states
        ]
        return generation, Loop(time, (*carries, Carry(seeds, self.seeds + 1, seeds + 1)), self.steps)

    def _step(self, bind: Bind, seeds: Node) -> Generation:
        """What one step makes. `bind` rewrites a formula of the states into one of the particles that enter it."""
        draws = {state: self._draw(state, bind, seeds) for state in self.model.states}
        return self._weighed(draws, self._unguided, seeds)

    def _draw(self, state: State, bind: Bind, seeds: Node) -> WeightedDraw:
        if not state.noise:
            return WeightedDraw(floored(state, bind(state.predicted), bind))
        noise = state.noise.map(bind)
        if guide := self._guides.get(state.name):  # a state with a floor has none
            scores = self._draws.scores(state.axes, seeds)
            return WeightedDraw(*guide.for_steps(self.model.clock).draw(noise, scores))
        return WeightedDraw(floored(state, self._draws.of(noise, state.axes, seeds), bind))

    def _weighed(self, draws: Mapping[State, WeightedDraw], observed: Sequence[Observation], seeds: Node) -> Generation:
        """The generation of `draws`, weighed also by the density of what is `observed` of them."""
        model = self.model
        drawn = {state.name: draw.value for state, draw in draws.items()}
        seen = [each for each in observed if each.counted[self.lag :].any()]
        log_weights = [draw.log_weight for draw in draws.values()]
        log_weights += self._log_densities(seen, Census.after_each_step(model), drawn)
        steps = self._steps_seen([each for each in model.observations if sees_states(model, each)])
        return self._generation(drawn, where(constant(steps, [model.clock.axis]), self._summed(log_weights), 0), seeds)

    def _steps_seen(self, observations: Sequence[Observation]) -> Mask:
        """The steps whose particles any of `observations` see."""
        return np.pad(observed_censuses(self.model, observations)[self.lag :], (0, self.lag))

    def _with_rates_gathered(self, node: Node, args: list[Node]) -> Node | None:
        """(x a) b as x (a b), where a and b are the same for all particles and steps: survival, then growth."""
        if not (is_operation(node, "multiply") and is_operation(args[0], "multiply")):
            return None
        a, x = sorted(args[0].args, key=lambda factor: self.particle in factor.axes)
        b = args[1]
        shared = {self.particle, self.model.clock.axis}.isdisjoint([*a.axes, *b.axes])
        return x * (a * b) if shared and self.particle in x.axes and set(a.axes) <= set(b.axes) else None

    def _log_densities(self, observed: Sequence[Observation], census: Census, drawn: Mapping[str, Node]) -> list[Node]:
        particles = {state.variable: drawn[state.name] for state in self.model.states}
        return [substitute(census(masked_density(each, self.bind), particles), particles) for each in observed]

    def _summed(self, log_weights: Sequence[Node]) -> Node:
        """Their total for each particle of each population."""
        kept = {self.model.clock.axis, *self.apart, self.particle}
        return add_up(total(weight, set(weight.axes) - kept) for weight in log_weights)

    def _generation(self, drawn: Mapping[str, Node], log_weight: Node, seeds: Node) -> Generation:
        summary = self._resampling(log_weight, seeds)
        if log_weight is ZERO:
            return Generation(drawn, drawn, summary)
        return Generation(drawn, {name: self._inherited(value, summary) for name, value in drawn.items()}, summary)

    def _resampling(self, log_weight: Node, seeds: Node) -> Node:
        """The summary of resampling by these weights; see `Generation`."""
        each = (self.particle,)
        return routine(
            "resample", each, [(log_weight, each), *self._draws.key(seeds)], (self.columns,), self.particle.size
        )

    def _inherited(self, value: Node, summary: Node) -> Node:
        """`value` in each particle's ancestor."""
        if self.particle not in value.axes:
            return value
        each = (self.particle,)
        return routine("inherit", each, [(value, each), (summary, (self.columns,))], each)
