"""`nuts`: choosing what to sample, starting the chains, and sampling until they agree."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from modelspec.graph.algebra import fill
from modelspec.graph.nodes import Array, Integers, Mask, Node, cells
from modelspec.inference import kernel_layout as at
from modelspec.inference.criteria.of_draws import add_criteria
from modelspec.inference.diagnostics import Diagnosis
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.nuts.chains import MAX_DEPTH, Chain, warm_up
from modelspec.inference.nuts.jumping_chains import MOST_COORDINATES, Flock, JumpingChain
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.optimisation.gaussian import Gaussian, gaussian_at
from modelspec.inference.optimisation.modes import Mode, Modes, confirmed_modes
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
from modelspec.inference.work import is_cheap_to_sample
from modelspec.likelihoods.density import Density, GraphDensity, LikelihoodGraph
from modelspec.likelihoods.explain import no_finite_likelihood
from modelspec.likelihoods.noise_form import has_smooth_noise, joint
from modelspec.notices import Kind, Notice, notice

WARMUP, DRAWS, MAX_DRAWS = 400, 1000, 16_000
MOST_GRADIENTS = 400_000  # in one chain; it lowers the default cap on draws where trajectories are long
_USUAL_GRADIENTS = 100_000
CAUTIOUS_ACCEPTANCES = (0.92, 0.99)
TOO_MANY_DIVERGENCES = 0.01  # of the transitions; half as many bring another warm-up, with shorter steps
_SMALL_STATE = 4  # up to this many cells, the Kalman filter costs less than sampling the states
_WORTH_A_CHAIN = 6.0  # log units below the best mode
_DEEP_IN_THE_TAIL = 8.0  # prior sds, on the unconstrained scale
_SCOUTS, _SCOUT_DRAWS = 16, 100
_STEADY_SD, _ROUGH_SD = 0.035, 0.07  # relative Monte Carlo errors of an sd: the aim, and the most that is `ok`
_BETWEEN_RENEWALS = 100  # draws; a chain that strays beyond its mixture cannot jump until that is fitted again
_STRETCH = 250  # draws whose latent noise is held in memory at once


@dataclass(frozen=True)
class Target:
    """The density that NUTS samples. If it includes the states, `ends` gives each as it enters and leaves a step."""

    density: Density
    description: str
    ends: Mapping[str, tuple[Node, Node]] = field(default_factory=dict)

    @classmethod
    def of(cls, posterior: Posterior) -> Target:
        """The parameters alone, where the likelihood integrates the states out well; or else their noise too."""
        model = posterior.model
        coordinates = posterior.coordinates
        if not model.latent:
            return cls(posterior.density(), "the parameters")
        integrated = "the parameters, with the states integrated out"
        if posterior.likelihood.integrates_effects or not has_smooth_noise(model):
            return cls(posterior.density(), integrated)
        states = joint(model, coordinates.bind)
        all_guided = all(state.name in states.guided for state in model.states if state.noise)
        small = sum(cells(state.axes) for state in model.states) <= _SMALL_STATE
        if coordinates.size and (small or not all_guided) and posterior.has_gradient:
            return cls(posterior.density(), f"{integrated} by the Kalman filter")
        ends = {s.name: (s.variable, fill(states.path.leaving[s.name], s.variable.axes)) for s in model.states}
        density = GraphDensity(
            LikelihoodGraph(states.log_density, loops=states.path.loops),
            [*coordinates.variables, *states.noises],
            posterior.log_prior,
            [node for pair in ends.values() for node in pair],
            runs=_USUAL_GRADIENTS,
        )
        return cls(
            density, f"the parameters and the states, in {'guided' if states.guided else 'non-centred'} form", ends
        )

    def paths(self, position: Array) -> dict[str, Array]:
        """Each state at `position`, as it enters each step and leaves the last."""
        assert isinstance(self.density, GraphDensity)
        self.density.value(position)
        read = self.density.read
        return {name: np.concatenate([read(first)[:1], read(later)]) for name, (first, later) in self.ends.items()}


def nuts(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    """Samples the posterior with the No-U-Turn Sampler, and checks the draws."""
    settings.progress("compiling", 0)
    if not posterior.model.latent:
        modes = confirmed_modes(posterior, True, settings, modes)  # first, as it may replace the likelihood
    target = Target.of(posterior)
    sampler, diagnosis, most = sample(posterior, target, settings, modes)
    estimate = estimate_from_draws("nuts", posterior.coordinates.size, diagnosis, most)
    if diagnosis.converged and _insists_on_sds(posterior, target):
        unsteady = diagnosis.unsteady_sds(_ROUGH_SD)
        if unsteady:
            estimate.problems.append(notice(Kind.UNSTEADY_SDS, names=unsteady))
    estimate.details["sampled"] = target.description
    report_transitions(estimate, sampler.stat, sampler.chains[0].target)
    if target.ends and diagnosis.converged and _far_from_prior(posterior, sampler.positions):
        estimate.problems += _other_modes(posterior, target, settings, diagnosis)
    if target.ends:
        numbers, positions = sampler.with_noise()
        estimate.keep_paths(numbers, [target.paths(position) for position in positions])
    add_criteria(estimate, posterior, pooled_chains(sampler.positions), settings)
    return estimate


def sample(
    posterior: Posterior, target: Target, settings: Settings, modes: Modes | None = None
) -> tuple[NutsSampler, Diagnosis, int]:
    """Warms up and samples. Returns the sampler, the diagnosis of its draws, and the cap that there was on them."""
    random = settings.random(3)
    names = posterior.coordinates.names
    joins_modes = False
    if target.ends:
        starts = _dispersed_starts(posterior, target.density, random)
    else:
        modes = confirmed_modes(posterior, True, settings, modes)
        starts = _starts_near_modes(posterior, modes, random)
        # Chains that agree by jumping would hide a mode that none of them has started in.
        joins_modes = len(_worth_a_chain(modes)) <= settings.chains
    chains = _chains(target, starts, settings, random)
    first, _ = draw_limits(settings, DRAWS, MAX_DRAWS)
    sampler = NutsSampler(posterior, chains, settings, searching=bool(target.ends), joins_modes=joins_modes)
    for acceptance in (each for each in CAUTIOUS_ACCEPTANCES if each > settings.target_accept):
        if sampler.runs_smoothly(first):
            break
        sampler.flock.disband()
        for chain in chains:
            chain.target = acceptance
        sampler = NutsSampler(posterior, chains, settings, searching=False, joins_modes=joins_modes)
    sampler.extend_to(first)
    affordable = int(MOST_GRADIENTS / sampler.stat("n_steps").mean()) // DRAWS * DRAWS
    _, most = draw_limits(settings, DRAWS, min(max(affordable, DRAWS), MAX_DRAWS))
    sd_error = _STEADY_SD if _insists_on_sds(posterior, target) else math.inf
    is_costly = bool(sampler.flock.chains)
    return sampler, sample_until_converged(names, sampler.extend_to, first, most, sd_error, sparingly=is_costly), most


def _insists_on_sds(posterior: Posterior, target: Target) -> bool:
    """Whether chains go on until the sds are steady too, which under a long tail can take many times the draws."""
    return posterior.has_gradient and is_cheap_to_sample(target.density)


def _far_from_prior(posterior: Posterior, positions: Array) -> bool:
    """Whether the data have pulled a bounded parameter deep into its prior's tail. Another might have gone instead."""
    distance = np.abs(positions.mean(axis=(0, 1)) - posterior.start) / posterior.prior_spread
    return bool((distance[posterior.coordinates.bounded] > _DEEP_IN_THE_TAIL).any())


def _other_modes(posterior: Posterior, target: Target, settings: Settings, diagnosis: Diagnosis) -> list[Notice]:
    """A notice if many short chains from fresh starts end up elsewhere, since a few chains can agree by chance."""
    scouting = replace(settings, chains=_SCOUTS, warmup=WARMUP // 2)
    random = settings.random(11)
    starts = _dispersed_starts(posterior, target.density, random)
    sampler = NutsSampler(posterior, _chains(target, starts, scouting, random), scouting, searching=True)
    kept = diagnosis.draws[:, evenly(diagnosis.draws.shape[1], _SCOUT_DRAWS)]
    apart = Diagnosis.of(diagnosis.names, np.concatenate([kept, sampler.extend_to(kept.shape[1])])).in_different_modes
    return [notice(Kind.OTHER_MODES_FOUND, names=apart)] if apart else []


def _chains(
    target: Target, starts: Iterator[tuple[Array, Metric]], settings: Settings, random: np.random.Generator
) -> list[Chain]:
    is_costly = not (target.ends or is_cheap_to_sample(target.density))
    kind = JumpingChain if is_costly and target.density.size <= MOST_COORDINATES else Chain
    return [
        kind(target.density, *next(starts), int(random.integers(2**62)), settings.target_accept)
        for _ in range(settings.chains)
    ]


def _worth_a_chain(modes: Modes) -> list[Mode]:
    return [mode for mode in modes.found if mode.log_density > modes.log_density - _WORTH_A_CHAIN]


def _starts_near_modes(
    posterior: Posterior, modes: Modes, random: np.random.Generator
) -> Iterator[tuple[Array, Metric]]:
    """Endless starts for chains, around the best mode and its rivals in turn, each with that mode's metric.

    A chain is slow to leave a poor mode, so none starts at one.
    """
    density = posterior.density()
    lowest = modes.log_density - 20 - 3 * density.size
    gaussians: dict[int, Gaussian] = {}
    while True:
        for number, mode in enumerate(_worth_a_chain(modes)):
            if number not in gaussians:
                gaussians[number] = gaussian_at(posterior, Modes([mode]), with_prior=True)
            gaussian = gaussians[number]
            centre = np.array(mode.position)
            step = 1.5 * gaussian.root @ random.standard_normal(density.size)
            trials = (centre + step / 2**halvings for halvings in range(40))
            start = next((trial for trial in trials if density.value_and_gradient(trial)[0] > lowest), centre)
            if gaussian.undetermined.any():
                yield start, _first_metric(density, start, density.size)
            else:
                yield start, Metric.linear(np.linalg.norm(gaussian.root, axis=1), density.size, gaussian.root)


def _dispersed_starts(
    posterior: Posterior, density: Density, random: np.random.Generator
) -> Iterator[tuple[Array, Metric]]:
    """Endless starts for chains, each with a metric, scattered like the prior.

    Each is the best of a few draws, since one from the far tail would spend all of warm-up returning.
    """
    k = posterior.coordinates.size
    scattered = posterior.dispersed(random)
    shrinks = [1.0] * 4 + [0.5] * 4 + [0.5**i for i in range(2, 12)] + [0.0]
    while True:
        trials = [posterior.start + shrink * (next(scattered) - posterior.start) for shrink in shrinks]
        trials = [np.pad(trial, (0, density.size - k)) for trial in trials]
        log_densities = [density.value_and_gradient(trial)[0] for trial in trials]
        finite = [i for i, log_density in enumerate(log_densities) if log_density > -math.inf]
        if not finite:
            raise no_finite_likelihood(posterior.model, posterior.first_point)
        start = trials[max(finite[:8], key=log_densities.__getitem__)]
        yield start, _first_metric(density, start, k)


def _first_metric(density: Density, start: Array, parameters: int) -> Metric:
    """A diagonal metric to begin warm-up with, which takes short steps where the density is steep."""
    slopes = np.abs(density.value_and_gradient(start)[1])
    return Metric.linear(1 / np.sqrt(np.maximum(slopes, 1)), parameters)


def _bendable(posterior: Posterior, density: Density) -> Mask:
    """The parameters whose scale the metric may bend.

    A coefficient under a log link has the same curved ridges as the log of a bounded parameter. Trying every one
    is worth its cost where gradients are costly and the parameters are all that is sampled.
    """
    coordinates = posterior.coordinates
    if density.size > coordinates.size or is_cheap_to_sample(density):
        return coordinates.bounded
    return ~posterior.effects


class NutsSampler:
    """A set of chains, warmed up when it is made. It keeps every draw of the parameters, and a few of the noise."""

    def __init__(
        self, posterior: Posterior, chains: list[Chain], settings: Settings, searching: bool, joins_modes: bool = False
    ) -> None:
        self.coordinates = posterior.coordinates
        self.chains = chains
        self.settings = settings
        self.positions = np.empty((len(chains), 0, self.coordinates.size))
        self._draws = np.empty((len(chains), 0, len(self.coordinates.names)))
        self._stats = np.empty((len(chains), 0, at.STATS))
        self._paths = paths_to_keep(posterior.model)
        self._with_noise: dict[tuple[int, int], Array] = {}
        count = settings.warmup or WARMUP
        stage = Stage(settings, "warm-up", count * len(chains))
        warm_up(chains, count, _bendable(posterior, chains[0].density), stage, searching)
        self.flock = Flock([chain for chain in chains if isinstance(chain, JumpingChain)], joins_modes)

    def extend_to(self, total: int) -> Array:
        """Samples until each chain has `total` draws, and returns them on the parameters' own scales."""
        count = total - self.positions.shape[1]
        stage = sampling_stage(self.settings, total, count)
        while (left := total - self.positions.shape[1]) > 0:
            self.flock.renew_jumps()
            length = min(left, _BETWEEN_RENEWALS) if self.flock.chains else left
            tasks = [partial(self._extend, chain, length) for chain in range(len(self.chains))]
            positions, stats = zip(*stage.run(tasks))
            self.positions = np.concatenate([self.positions, positions], axis=1)
            self._stats = np.concatenate([self._stats, stats], axis=1)
            self._draws = np.concatenate([self._draws, [self.coordinates.elements(x) for x in positions]], axis=1)
        return self._draws

    def runs_smoothly(self, total: int) -> bool:
        """Whether few transitions diverge on the way to `total` draws. It looks early, so as to waste little."""
        for count in (total // 4, total):
            self.extend_to(count)
            if self.stat("diverging").mean() > TOO_MANY_DIVERGENCES / 2:
                return False
        return True

    def _extend(self, chain: int, count: int, tick: Tick) -> tuple[Array, Array]:
        """The positions and statistics of `count` more draws of one chain. Every so many are kept with their noise."""
        before = self.positions.shape[1]
        every = max(1, (before + count) * len(self.chains) // self._paths)
        positions = []
        stats = []
        for done in range(0, count, _STRETCH):
            stretch = self.chains[chain].run(tick, min(_STRETCH, count - done))
            positions.append(stretch.draws[:, : self.coordinates.size].copy())
            stats.append(stretch.stats)
            for draw in range(-(before + done) % every, len(stretch.draws), every):
                self._with_noise[chain, before + done + draw] = stretch.draws[draw].copy()
        return np.concatenate(positions), np.concatenate(stats)

    def stat(self, name: str) -> Array:
        """One statistic of every transition so far, as (chain, draw)."""
        return self._stats[..., at.STAT_NAMES.index(name)]

    def with_noise(self) -> tuple[Integers, list[Array]]:
        """Some draws that include the noise, and their numbers, counted through all the chains."""
        kept = sorted(self._with_noise)
        kept = [kept[i] for i in evenly(len(kept), self._paths)]
        numbers = np.array([chain * self.positions.shape[1] + draw for chain, draw in kept])
        return numbers, [self._with_noise[key] for key in kept]


def report_transitions(estimate: Estimate, stat: Callable[[str], Array], target_accept: float) -> None:
    """Gives a fit the sampler's statistics, with a note or a problem if transitions diverged."""
    estimate.sample_stats = stats = {name: stat(name) for name in at.STAT_NAMES}
    divergences = int(stats["diverging"].sum())
    total = stats["diverging"].size
    estimate.details |= {
        "target_accept": target_accept,
        "divergences": divergences,
        "gradients": int(stats["n_steps"].sum()),
        "at_max_depth": int((stats["tree_depth"] >= MAX_DEPTH).sum()),
    }
    if divergences > TOO_MANY_DIVERGENCES * total:
        estimate.problems.append(notice(Kind.MANY_DIVERGENCES, count=divergences, total=total))
    elif divergences:
        estimate.notes.append(notice(Kind.FEW_DIVERGENCES, count=divergences, total=total))
