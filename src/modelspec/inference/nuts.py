"""`nuts`: choosing the form to sample, starting the chains, and sampling until they agree."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass

import numpy as np

from modelspec.graph.algebra import fill
from modelspec.graph.nodes import Array, Node, cells
from modelspec.inference import nuts_layout as at
from modelspec.inference.density import Density
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.explain import no_finite_likelihood
from modelspec.inference.hamiltonian import MAX_DEPTH, Chain, Stretch
from modelspec.inference.laplace import gaussian_at
from modelspec.inference.marginal import add_criteria
from modelspec.inference.modes import Modes, confirmed_modes
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Diagnosis, Tick, evenly, in_parallel, sample_until_converged
from modelspec.model.forms.joint import joint

WARMUP, DRAWS, MAX_DRAWS = 600, 1000, 16_000
PATHS = 200
_TOO_MANY_DIVERGENCES = 0.01
_SMALL_STATE = 4  # up to this many cells, the Kalman filter costs less than sampling the states
_WORTH_A_CHAIN = 6.0  # log units below the best mode


@dataclass(frozen=True)
class Target:
    """`ends` gives each latent state entering and leaving each step, if the states are sampled."""

    density: Density
    description: str
    ends: dict[str, tuple[Node, Node]]


def _target(posterior: Posterior) -> Target:
    model, coordinates = posterior.model, posterior.coordinates
    if not model.latent:
        return Target(posterior.density(), "the parameters", {})
    form = joint(model, coordinates.bind)
    all_guided = all(state.name in form.guided for state in model.states if state.noise)
    small = sum(cells(state.axes) for state in model.states) <= _SMALL_STATE
    if posterior.linear_gaussian and coordinates.size and (small or not all_guided):
        return Target(posterior.density(), "the parameters, with the states integrated out by the Kalman filter", {})
    ends = {s.name: (s.variable, fill(form.path.leaving[s.name], s.variable.axes)) for s in model.states}
    extras = [node for pair in ends.values() for node in pair]
    density = Density(
        form.log_density + coordinates.log_prior,
        [*coordinates.variables, *form.noises],
        form.path.loops,
        extras,
    )
    return Target(density, f"the parameters and the states, in {'guided' if form.guided else 'non-centred'} form", ends)


def _chains_from_modes(posterior: Posterior, settings: Settings, modes: Modes) -> list[Chain]:
    """A chain is slow to leave a poor mode, so they start at the best, and at any that rival it."""
    gaussian, density, random = (
        gaussian_at(posterior, modes, with_prior=True),
        posterior.density(),
        settings.random(3),
    )
    usable = not gaussian.unsettled.any()
    centres = [np.array(position) for height, _, position in modes.found if height > modes.height - _WORTH_A_CHAIN]
    chains = []
    for i in range(settings.chains):
        centre, step = centres[i % len(centres)], 1.5 * gaussian.root @ random.standard_normal(density.size)
        while density.value_and_gradient(centre + step)[0] < modes.height - 20 - 3 * density.size and step.any():
            step = np.where(np.abs(step) > 1e-12, step / 2, 0)
        chains.append(Chain(density, centre + step, density.size, int(random.integers(2**62)), settings.target_accept))
        if usable:
            chains[-1].set_metric(np.sqrt((gaussian.root**2).sum(axis=1)), gaussian.root)
    return chains


def _dispersed_chains(posterior: Posterior, density: Density, settings: Settings) -> list[Chain]:
    random, k, chains = settings.random(3), posterior.coordinates.size, []
    starts = posterior.dispersed(random)
    for _ in range(settings.chains):
        # The best of a few, since one in the far tail would spend its whole warm-up getting back.
        shrinks = [1.0] * 4 + [0.5] * 4 + [0.5**i for i in range(2, 12)] + [0.0]
        trials = [posterior.start + shrink * (next(starts) - posterior.start) for shrink in shrinks]
        padded = [np.concatenate([trial, np.zeros(density.size - k)]) for trial in trials]
        heights = [density.value_and_gradient(trial)[0] for trial in padded]
        finite = [i for i, height in enumerate(heights) if height > -math.inf][:8]
        if not finite:
            raise no_finite_likelihood(posterior.model, posterior.first_point)
        chains.append(
            Chain(
                density,
                padded[max(finite, key=heights.__getitem__)],
                k,
                int(random.integers(2**62)),
                settings.target_accept,
            )
        )
    return chains


class _Sampler:
    """Keeps every draw of the parameters, and a thinned few of the latent noise."""

    def __init__(self, posterior: Posterior, chains: list[Chain], settings: Settings) -> None:
        self.posterior, self.chains, self.settings = posterior, chains, settings
        self.positions: list[Array] = []
        self.stats: list[Array] = []
        self.whole: dict[tuple[int, int], Array] = {}

    def warm_up(self, count: int, settled: bool) -> None:
        in_parallel(
            self.chains,
            lambda c, stop, tick: c.warm_up(count, stop, tick, settled),
            self.settings,
            "warm-up",
            count,
        )

    def more(self, count: int) -> Array:
        k, before = self.posterior.coordinates.size, sum(part.shape[1] for part in self.positions)
        every = max(1, count * len(self.chains) // PATHS)

        def work(i: int, stop: threading.Event, tick: Tick) -> tuple[Array, Array]:
            positions, stats = [], []
            for done in range(0, count, 250):
                stretch: Stretch = self.chains[i].run(min(250, count - done), False, stop, tick)
                positions.append(stretch.draws[:, :k].copy())
                stats.append(stretch.stats)
                self.whole |= {
                    (i, before + done + j): stretch.draws[j].copy()
                    for j in range(-done % every, len(stretch.draws), every)
                }
            return np.concatenate(positions), np.concatenate(stats)

        results = in_parallel(
            range(len(self.chains)),
            work,
            self.settings,
            f"sampling to {before + count:,} draws a chain",
            count,
        )
        self.positions.append(np.array([positions for positions, _ in results]))
        self.stats.append(np.array([stats for _, stats in results]))
        return np.array([self.posterior.coordinates.elements(positions) for positions, _ in results])

    def stat(self, name: str) -> Array:
        return np.concatenate(self.stats, axis=1)[..., at.STAT_NAMES.index(name)]


def nuts(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    settings.progress("compiling", 0)
    target, coordinates = _target(posterior), posterior.coordinates
    if target.ends:
        chains = _dispersed_chains(posterior, target.density, settings)
    else:
        modes = confirmed_modes(posterior, True, settings, modes)
        chains = _chains_from_modes(posterior, settings, modes)
    first, warmup = settings.draws or DRAWS, settings.warmup or WARMUP
    most = max(settings.max_draws or settings.draws or MAX_DRAWS, first)
    sampler = _Sampler(posterior, chains, settings)
    sampler.warm_up(warmup, settled=not target.ends)
    pending = [sampler.more(first)]
    if sampler.stat("diverging").mean() > _TOO_MANY_DIVERGENCES / 2 and settings.target_accept < 0.95:
        for chain in chains:
            chain.tuning[at.TARGET] = 0.95
        sampler = _Sampler(posterior, chains, settings)
        sampler.warm_up(warmup, settled=True)
        pending = []
    diagnosis = sample_until_converged(
        coordinates.names, lambda n: pending.pop() if pending else sampler.more(n), first, most
    )

    estimate = Estimate("nuts", coordinates.size, coordinates.names, diagnosis.table(), diagnosis.draws, math.nan)
    estimate.sample_stats = {name: sampler.stat(name) for name in at.STAT_NAMES}
    _report(estimate, diagnosis, target, most, float(chains[0].tuning[at.TARGET]))
    _add_paths(estimate, sampler, target)
    positions = np.concatenate(sampler.positions, axis=1)
    add_criteria(
        estimate,
        posterior,
        positions.reshape(positions.shape[0] * positions.shape[1], coordinates.size),
        settings,
    )
    return estimate


def _report(estimate: Estimate, diagnosis: Diagnosis, target: Target, most: int, target_accept: float) -> None:
    stats = estimate.sample_stats
    divergences, total = int(stats["diverging"].sum()), stats["diverging"].size
    estimate.problems = diagnosis.problems
    estimate.details |= {
        "sampled": target.description,
        "chains": len(stats["lp"]),
        "draws": stats["lp"].shape[1],
    }
    estimate.details |= {"max_draws": most, "divergences": divergences, "target_accept": target_accept}
    estimate.details |= {
        "gradients": int(stats["n_steps"].sum()),
        "at_max_depth": int((stats["tree_depth"] >= MAX_DEPTH).sum()),
    }
    if divergences > _TOO_MANY_DIVERGENCES * total:
        estimate.problems.append(f"{divergences} of {total} transitions diverged")
    elif divergences:
        estimate.notes.append(
            f"{divergences} of {total:,} transitions diverged; a higher `--target-accept` may remove them."
        )


def _add_paths(estimate: Estimate, sampler: _Sampler, target: Target) -> None:
    if not target.ends:
        return
    kept = sorted(sampler.whole)
    kept = [kept[i] for i in evenly(len(kept), PATHS)]
    paths: dict[str, list[Array]] = {name: [] for name in target.ends}
    for key in kept:
        target.density.value(sampler.whole[key])
        for name, (entering, leaving) in target.ends.items():
            paths[name].append(np.concatenate([target.density.read(entering)[:1], target.density.read(leaving)]))
    estimate.paths = {name: np.array(drawn) for name, drawn in paths.items()}
    estimate.path_draws = np.array([chain * estimate.draws.shape[1] + draw for chain, draw in kept])
