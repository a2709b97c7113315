"""The moment filter, written as a graph like any other, so that the compiler gives its gradient.

It holds the states' means and covariance. Each step

1. takes them through the model (`prediction`);
2. weighs each cell by the observations that see it alone, with the true shapes of its noise and of their errors, and
   joins what the cells have learnt (`marginals`, `update`);
3. does the same for the observations that see several cells (`readings`).

The log-likelihood is the sum of what each census had been predicted to show. It is exact for a linear Gaussian model,
and otherwise an approximation that a particle filter must check. Populations that never meet are filtered apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from modelspec.equations.observed_density import Terms, observed_terms, summed
from modelspec.equations.trajectory import Bind, independent_axes, looks_across_time, steps_observed
from modelspec.formula.distributions import Multivariate
from modelspec.graph.algebra import ZERO, add_up, fill, log, take, total, where, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Carry, Loop, Mask, Node, cells, constant, depends_on, variable
from modelspec.likelihoods.censuses import Census, observed_censuses, sees_states
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.guides import find_guides
from modelspec.likelihoods.kalman.linear_gaussian import MOST_CELLS
from modelspec.likelihoods.moments.evidence import by_cell
from modelspec.likelihoods.moments.low_rank import LowRank
from modelspec.likelihoods.moments.marginals import CellShape, Tilt
from modelspec.likelihoods.moments.noise import NoiseMoments, Unsuited, noise_of
from modelspec.likelihoods.moments.normals import Normal, given_normal
from modelspec.likelihoods.moments.prediction import Dense, PredictedMoments, Propagation
from modelspec.likelihoods.moments.reading_update import with_readings
from modelspec.likelihoods.moments.readings import reading_of
from modelspec.likelihoods.moments.scales import Scales
from modelspec.likelihoods.moments.start import InitialStates, Start
from modelspec.likelihoods.moments.update import SharedGaussian, Update, with_observations, without_observations
from modelspec.model.parts import Model, State

_MOST_COVARIANCES = 5_000_000  # cells in all the steps' covariances together; the gradient keeps some 25 copies


@dataclass(frozen=True)
class Filtered:
    """The states at one census, or at each: the `update` by their own cells' observations, and the `belief` after all.

    `log_mass` is the log predictive density of all those observations.
    """

    update: Update
    belief: Sequence[Node]
    log_mass: Node


class MomentFilter:
    """The graph of the moment filter. Making one raises `Unsuited` if it does not apply, and does little else.

    `first` is what enters the first step. `later` has the time axis, and is what each step makes of the belief that is
    `entering` it; a census sees that `lag` steps later. Unless the `whole_path` is wanted, the filter stops at the last
    observation.
    """

    def __init__(self, model: Model, bind: Bind, whole_path: bool = False) -> None:
        if not model.latent:
            raise Unsuited("it has no latent states to filter")
        if looks_across_time(model):
            raise Unsuited("an observation spans several steps, so it cannot be filtered")
        for each in model.observations:
            if each.weights is not None and isinstance(each.distribution, Multivariate) and sees_states(model, each):
                raise Unsuited(f"`{each.name}` is a vector with `weights`")
        self.model = model
        self.time = model.clock.axis
        self.apart = independent_axes(model)
        self.scales = Scales(model)
        self.lag = int(model.clock.census == "start")
        self.steps = model.clock.steps if whole_path else steps_observed(model)
        self._bind = bind
        self._stand_ins = {state: variable(f"<carried {state.name}>", state.variable.axes) for state in model.states}

        self._guides, unguided = find_guides(model, bind, approximate=False)
        self._stateless = [each for each in unguided if not sees_states(model, each)]
        of_states = [each for each in unguided if each not in self._stateless]
        self._by_cell, self._across_cells = by_cell(self.scales, of_states, bind)
        self._noises = [self._noise(state) for state in model.states]
        self._initial = InitialStates(self.scales, bind)
        self.propagation = self._propagation()
        self.entering = [
            variable(f"<belief {i}>", [self.time, *self.apart, *axes])
            for i, axes in enumerate(self.propagation.belief_axes)
        ]

    def _noise(self, state: State) -> NoiseMoments:
        """The moments of one state after a step, as functions of what is carried of the states before it."""
        on_log = self.scales.on_log(state)
        if state.noise:
            noise = noise_of(self.model, state, state.noise.map(self._bind))
        else:
            predicted = self._bind(state.predicted)
            noise = NoiseMoments(log(predicted) if on_log else predicted, ZERO, Normal(of_log=on_log))
        floor = state.floor and self._bind(state.floor)
        if floor and floor.constant and (on_log or noise.is_positive) and (self.scales.at_start(floor) <= 0).all():
            floor = None  # it is never reached
        noise = replace(noise, marginal=replace(noise.marginal, floor=floor, to_log=on_log))
        return noise.map(without_names({s.variable: self.scales.natural(s, x) for s, x in self._stand_ins.items()}))

    def _propagation(self) -> Propagation:
        is_simple = self._initial.are_independent and not self._across_cells
        if is_simple and (low_rank := LowRank.find(self._stand_ins, self.apart, self._noises)):
            return low_rank
        size = sum(cells(set(state.axes) - set(self.apart)) for state in self.model.states)
        if size > MOST_CELLS or size**2 * cells([self.time, *self.apart]) > _MOST_COVARIANCES:
            raise Unsuited(f"the covariances of {size:,} cells that interact are too large to keep for every step")
        return Dense(self._stand_ins, self.apart)

    def first_total_is_seen(self, state: State) -> bool:
        """Whether the first census sees several cells of `state` together, before any step."""
        seen = [each for each in self._across_cells if each.counted[0].any()] if self.lag else []
        return any(depends_on(node, [state.variable]) for each in seen for node in each.distribution.nodes)

    @cached_property
    def _start(self) -> Start:
        return self._initial.start(self.propagation)

    @cached_property
    def first(self) -> Filtered:
        return self._filtered(self._start.cells, self._start.marginals, Census.first(self.model), range(self.lag))

    @cached_property
    def prediction(self) -> PredictedMoments:
        return self.propagation.predict(self.entering, self._noises)

    @cached_property
    def later(self) -> Filtered:
        at_means = self.propagation.at_means(self.entering)
        marginals = [noise.map(at_means).marginal for noise in self._noises]
        censuses = range(self.lag, min(self.lag + self.steps, self.time.size))
        return self._filtered(self.prediction.cells, marginals, Census.after_each_step(self.model), censuses)

    @cached_property
    def _running_total(self) -> Carry:
        """Summing inside the loop lets the compiler skip the whole update at steps with no census."""
        so_far = variable("<log-likelihood so far>", [self.time, *self.apart])
        return Carry(so_far, self.first.log_mass, so_far + self.later.log_mass)

    @property
    def loops(self) -> tuple[Loop, ...]:
        carries = map(Carry, self.entering, self.first.belief, self.later.belief)
        return (*self._start.loops, Loop(self.time, (*carries, self._running_total), self.steps))

    def likelihood(self) -> LikelihoodGraph:
        """Its terms are the log predictive density of each census, and those of the data that see no state."""
        time = self.time
        censuses = np.arange(time.size)
        is_reached = (self.lag <= censuses) & (censuses < self.lag + self.steps)
        by_census = total(self.later.log_mass, self.apart)
        if self.lag:
            by_census = take(by_census, {time: constant(np.maximum(censuses - 1, 0), [time])})
        by_census = where(constant(is_reached, [time]), by_census, 0)
        by_census += where(constant(censuses == 0, [time]), total(self.first.log_mass, self.apart), 0)
        rests = add_up(total(rest, set(rest.axes) - {time}) for guide in self._guides.values() for rest in guide.rest)

        filtered = take(self._running_total.next, {time: self.steps - 1}) if self.steps else self.first.log_mass
        stateless = observed_terms(self._stateless, self._bind)
        name = ", ".join(each.name for each in self.model.observations if sees_states(self.model, each))
        whole = total(filtered, self.apart) + total(rests, [time]) + summed(stateless)
        return LikelihoodGraph(whole, [Terms(name, fill(by_census + rests, [time])), *stateless], self.loops)

    def _filtered(
        self, predicted: SharedGaussian, marginals: Sequence[CellShape], census: Census, censuses: range
    ) -> Filtered:
        """Weighs `predicted` by what `census` sees. `censuses` are those that it stands for, step by step."""
        propagation = self.propagation
        update = without_observations(predicted, propagation.together([each.tilted for each in marginals]))
        tilts, seen = zip(*(self._tilt(*pair, census, censuses) for pair in zip(self.model.states, marginals)))
        if np.any(seen):
            weighed = with_observations(predicted, propagation.together(tilts))
            test = self._test(np.any(seen, axis=0), census)
            update = weighed.where(test, update) if test else weighed
        belief = propagation.belief(update, predicted.loadings)

        is_read = observed_censuses(self.model, self._across_cells)[censuses]
        if not is_read.any():
            return Filtered(update, belief, update.log_mass)
        assert isinstance(propagation, Dense)
        readings = [reading_of(self.scales, each, self._bind) for each in self._across_cells]
        read, log_mass = with_readings(readings, propagation, self.scales, belief, census)
        if test := self._test(is_read, census):
            read = [where(test, new, old) for new, old in zip(read, belief)]
            log_mass = where(test, log_mass, 0)
        return Filtered(update, read, update.log_mass + log_mass)

    def _tilt(self, state: State, marginal: CellShape, census: Census, censuses: range) -> tuple[Tilt, Mask]:
        """How to weigh one state's cells by their own observations, and which of `censuses` have any."""
        tilt: Tilt = marginal.tilted
        seen = np.zeros(len(censuses), dtype=bool)
        if own := self._by_cell.get(state):
            seen = observed_censuses(self.model, own.observations)[censuses]
            if seen.any():
                tilt = partial(marginal.tilted, evidence=own.evidence(census))
        if guide := self._guides.get(state.name):
            counts = total(guide.observed, set(guide.observed.axes) - {self.time})
            is_guided = evaluate_on(counts, [self.time])[censuses] > 0
            if is_guided.any():
                return partial(given_normal, guide=guide.map(census), then=tilt), seen | is_guided
        return tilt, seen

    def _test(self, seen: Mask, census: Census) -> Node | None:
        """The steps whose states are `seen`; or None, if that is all that are run, or it is the first census."""
        is_first = census.positions is not None and not census.positions.axes
        if is_first or (seen.all() and len(seen) == self.steps):
            return None
        return constant(np.pad(seen, (0, self.time.size - len(seen))), [self.time])
