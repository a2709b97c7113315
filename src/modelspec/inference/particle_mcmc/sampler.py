"""`pmcmc`: starting the chains, learning their proposal and the number of particles, and sampling.

The proposal is learnt in warm-up from all the chains together. It mixes a random walk with independent
draws from a Student fit to the posterior, which can cross it in one step. Pilot runs set the number of
particles, so that the noise in a move's acceptance ratio is that of two log-likelihoods with an sd of 1.2.
"""

from __future__ import annotations

import contextlib
import math
from functools import partial

import numpy as np

from modelspec.errors import ModelspecError
from modelspec.graph.nodes import Array
from modelspec.inference.criteria.of_draws import add_criteria
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.optimisation.gaussian import gaussian_at
from modelspec.inference.optimisation.modes import Modes, Search
from modelspec.inference.particle_counts import PILOT_PARTICLES, filter_for_sd
from modelspec.inference.particle_mcmc.metropolis import ChainState, MetropolisChain, Proposal, reseeded
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import (
    Stage,
    Tick,
    draw_limits,
    estimate_from_draws,
    evenly,
    paths_to_keep,
    pooled_chains,
    sample_until_converged,
    sampling_stage,
)
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood
from modelspec.likelihoods.particles.filtering import ParticleFilter
from modelspec.likelihoods.protocol import SmoothLikelihood
from modelspec.likelihoods.table import applicable_likelihoods

WARMUP, DRAWS, MAX_DRAWS = 2000, 2000, 32_000
MOST_WORK = 4e9  # particles x cells x steps x filters, in one chain's draws; it lowers the defaults for large models
_FEWEST_DRAWS = 100
_RATIO_SD = 1.2 * math.sqrt(2)
_WINDOWS = (0.05, 0.05, 0.075, 0.075, 0.1, 0.15, 0.2, 0.3)  # shares of warm-up, after each of which it learns
_PILOTS_BEFORE, _INDEPENDENT_FROM = (3, 6), 5
_GUESSES = 20


def pmcmc(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """Draws from the exact posterior by Metropolis-Hastings on a particle filter's likelihood."""
    settings.progress("compiling", 0)
    coordinates = posterior.coordinates
    sampler = ParticleSampler(posterior, settings)
    usual = max(DRAWS // sampler.filters_per_draw, 500)
    first, most = draw_limits(settings, usual, min(MAX_DRAWS, sampler.affordable_draws))
    diagnosis = sample_until_converged(coordinates.names, sampler.extend_to, first, most)

    estimate = estimate_from_draws("pmcmc", coordinates.size, diagnosis, most)
    visited = [state for chain in sampler.visited for state in chain]
    log_densities = np.reshape([state.log_density for state in visited], sampler.accepted.shape)
    estimate.sample_stats = {"lp": log_densities, "acceptance_rate": sampler.accepted}
    estimate.details |= {
        "proposal": settings.proposal,
        "particles": sampler.filter.particles,
        "acceptance_rate": float(sampler.accepted.mean()),
    }
    tracing = posterior.noisy.filter(sampler.filter.particles, paths=True)
    _add_paths(estimate, tracing, visited, paths_to_keep(posterior.model), settings.random(8))
    add_criteria(estimate, posterior, pooled_chains(_positions(sampler.visited)), settings)
    return estimate


class ParticleSampler:
    """The chains of one fit. It warms them up, and then keeps their state at every draw."""

    def __init__(self, posterior: Posterior, settings: Settings) -> None:
        self.posterior = posterior
        self.settings = settings
        self.filters_per_draw = 2 * posterior.coordinates.size if settings.proposal == "single" else 1
        self.filter = posterior.noisy.filter(settings.particles or PILOT_PARTICLES)
        self.proposal = _first_guess(posterior, self.filter, settings)
        randoms = [settings.random(4, chain) for chain in range(settings.chains)]
        self.chains = [MetropolisChain(self.filter, self._start(random), random) for random in randoms]
        self.visited: list[list[ChainState]] = [[] for _ in randoms]
        self.accepted = np.empty((settings.chains, 0))
        self._warm_up()

    @property
    def affordable_draws(self) -> int:
        work = self.filter.particles * self.posterior.noisy.work_per_particle * self.filters_per_draw
        return max(int(MOST_WORK / work) // _FEWEST_DRAWS, 1) * _FEWEST_DRAWS

    def _start(self, random: np.random.Generator) -> Array:
        """A draw from the proposal, brought nearer to its centre if the filter cannot follow the data there."""
        centre = self.proposal.centre
        far = self.proposal.draw(random)
        trials = (centre + (far - centre) / 2**halvings for halvings in range(8))
        return next((x for x in trials if self.filter.log_density(x, self.filter.seeds(random)) > -math.inf), centre)

    def _warm_up(self) -> None:
        settings = self.settings
        usual = max(WARMUP // self.filters_per_draw, 200)
        for window, share in enumerate(_WINDOWS):
            if window in _PILOTS_BEFORE and not settings.particles:
                self._choose_particles(settings.random(7, window))
            count = max(int(share * (settings.warmup or min(usual, self.affordable_draws // 2))), 4)
            stage = Stage(settings, f"warm-up {window + 1} of {len(_WINDOWS)}", count * settings.chains)
            positions = _positions(self._run(stage, count, adapting=True)[0])
            if window < _INDEPENDENT_FROM:
                self.proposal = self.proposal.learnt(positions[:, count // 4 :], independent=0)
            else:
                self.proposal = self.proposal.learnt(positions, independent=0.5)
        for position, seeds, log_density in (chain.here for chain in self.chains):
            if log_density == -math.inf:
                raise self.filter.collapse(self.filter.terms(position, seeds))

    def _choose_particles(self, random: np.random.Generator) -> None:
        """Sets the number of particles by the noise in the acceptance ratio of a typical move."""
        start = max((chain.here for chain in self.chains), key=lambda state: state.log_density).position
        end = start + self.proposal.step(random) / 2

        def log_ratio(pilot: ParticleFilter) -> float:
            seeds = pilot.seeds(random)
            moved = reseeded(seeds, int(random.integers(pilot.populations)), random)
            ahead = pilot.log_density(end, moved)
            return (ahead if ahead > -math.inf else pilot.log_density(start, moved)) - pilot.log_density(start, seeds)

        self.filter = filter_for_sd(self.posterior, self.filter, log_ratio, _RATIO_SD)
        for chain in self.chains:
            chain.use(self.filter)

    def _run(self, stage: Stage, count: int, adapting: bool) -> tuple[list[list[ChainState]], Array]:
        """Makes `count` moves in every chain, and gives the states that they led to and the shares accepted."""

        def walk(chain: MetropolisChain, tick: Tick) -> tuple[list[ChainState], list[float]]:
            move = chain.single_moves if self.settings.proposal == "single" else chain.block_move
            visited, accepted = [], []
            for _ in range(count):
                accepted.append(move(self.proposal, adapting))
                visited.append(chain.here)
                tick(1)
            return visited, accepted

        walks = stage.run([partial(walk, chain) for chain in self.chains])
        return [visited for visited, _ in walks], np.array([accepted for _, accepted in walks], dtype=float)

    def extend_to(self, total: int) -> Array:
        """Samples until each chain has `total` draws, and returns them on the parameters' own scales."""
        count = total - self.accepted.shape[1]
        visited, accepted = self._run(sampling_stage(self.settings, total, count), count, adapting=False)
        self.visited = [earlier + later for earlier, later in zip(self.visited, visited)]
        self.accepted = np.concatenate([self.accepted, accepted], axis=1)
        return np.array([self.posterior.coordinates.elements(chain) for chain in _positions(self.visited)])


def _positions(chains: list[list[ChainState]]) -> Array:
    return np.array([[state.position for state in chain] for chain in chains])


def _first_guess(posterior: Posterior, pilot: ParticleFilter, settings: Settings) -> Proposal:
    """The best, by the filter, of the spec's values, some dispersed starts, and the mode of a smooth likelihood."""
    random = settings.random(3)
    narrow = np.diag(0.2 * np.minimum(posterior.prior_spread, 1))
    scattered = posterior.dispersed(random)
    guesses = [Proposal(start, narrow) for start in (posterior.start, *(next(scattered) for _ in range(_GUESSES)))]
    with contextlib.suppress(ModelspecError):  # without noise, the data may be impossible
        smooth = _smooth_stand_in(posterior)
        gaussian = gaussian_at(smooth, Search(smooth, True).from_own_starts(settings), with_prior=True)
        guesses.append(Proposal(gaussian.mode, narrow if gaussian.undetermined.any() else gaussian.root))
    log_densities = [pilot.log_density(guess.centre, pilot.seeds(random)) for guess in guesses]
    if max(log_densities) == -math.inf:
        raise pilot.collapse(pilot.terms(posterior.start, pilot.seeds(random)))
    return guesses[int(np.argmax(log_densities))]


def _smooth_stand_in(posterior: Posterior) -> Posterior:
    """A posterior of the same coordinates that has a gradient: an approximation, or else that without process noise."""
    if posterior.has_gradient:
        return posterior
    for likelihood in applicable_likelihoods(posterior.model):
        if isinstance(likelihood, SmoothLikelihood) and not likelihood.integrates_effects:
            return Posterior(likelihood.with_shortcuts())
    return Posterior(DeterministicLikelihood(posterior.model).with_shortcuts())


def _add_paths(
    estimate: Estimate, tracing: ParticleFilter, visited: list[ChainState], count: int, random: np.random.Generator
) -> None:
    """Each path is from the very filter that was accepted, run again, and so is a draw from the exact posterior."""
    numbers = evenly(len(visited), count)
    paths = []
    for number in numbers:
        tracing.terms(visited[number].position, visited[number].seeds)
        paths.append(tracing.path(random))
    estimate.keep_paths(numbers, paths)
