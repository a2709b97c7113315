"""`pmcmc`: Metropolis-Hastings on a particle filter's unbiased likelihood (Andrieu, Doucet & Holenstein 2010).

The block proposal is learnt in warm-up from all chains together. It mixes a random walk with independent
draws from a Student fit to the posterior, which can cross it in one step. The number of particles is
set by pilot runs, so that the log-likelihood has an sd near 1.2.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.filtering import Filter
from modelspec.inference.marginal import add_criteria, enough_particles, filter_of, work_per_particle
from modelspec.inference.modes import Modes
from modelspec.inference.nuts import PATHS
from modelspec.inference.optimize import bfgs, polish
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import Tick, evenly, in_parallel, sample_until_converged

WARMUP, DRAWS, MAX_DRAWS = 1500, 2000, 32_000
_MOST_WORK = 1.5e10  # particles x cells x steps x draws, in one chain
_DF = 6


@dataclass(frozen=True)
class Proposal:
    """`root` is a square root of the posterior's covariance; `independent` is the share of draws from the fit."""

    centre: Array
    root: Array
    independent: float = 0.0

    def log_fit(self, position: Array) -> float:
        scores = np.linalg.solve(self.root, position - self.centre)
        return -(_DF + len(scores)) / 2 * math.log1p(float(scores @ scores) / _DF)


class Walker:
    def __init__(self, position: Array, random: np.random.Generator) -> None:
        self.position, self.random = position, random
        self.log_step = math.log(2.38 / math.sqrt(len(position)))
        self.log_widths = np.zeros(len(position))

    def use(self, shared: Filter) -> None:
        self.filter = shared.copy()
        self.height = self.filter.log_density(self.position, self.random)

    def _try(self, trial: Array, log_ratio: Callable[[float], float]) -> tuple[bool, float]:
        """Moves to `trial` with the chance that `log_ratio` gives from its height."""
        height = self.filter.log_density(trial, self.random)
        accepted = height > -math.inf and math.log(self.random.random()) < log_ratio(height)
        if accepted:
            self.position, self.height = trial, height
        return accepted, height

    def block_move(self, proposal: Proposal, adapting: bool) -> float:
        random = self.random
        step = proposal.root @ random.standard_normal(len(self.position))
        if random.random() < proposal.independent:
            trial = proposal.centre + step * math.sqrt(_DF / random.chisquare(_DF))
            correction = proposal.log_fit(self.position) - proposal.log_fit(trial)
            return self._try(trial, lambda height: height - self.height + correction)[0]
        accepted, _ = self._try(self.position + math.exp(self.log_step) * step, lambda height: height - self.height)
        if adapting:  # a noisy likelihood rejects even the smallest steps, so they are not let shrink for ever
            self.log_step = max(self.log_step + 0.1 * (accepted - 0.15), math.log(0.5 / math.sqrt(len(step))))
        return accepted

    def single_moves(self, proposal: Proposal, adapting: bool) -> float:
        """One parameter at a time, with delayed rejection (Green & Mira 2001): a refused step is tried again, shorter."""
        moved, conditional_sd = 0, 1 / np.sqrt((np.linalg.inv(proposal.root) ** 2).sum(axis=0))
        for i, unit in enumerate(np.eye(len(self.position))):
            width = 2.4 * conditional_sd[i] * math.exp(self.log_widths[i])
            first, second = self.random.standard_normal(2) * [1, 1 / 3]
            accepted, refused = self._try(self.position + width * first * unit, lambda height: height - self.height)
            if adapting:
                self.log_widths[i] = max(self.log_widths[i] + 0.1 * (accepted - 0.25), -1.5)

            def second_stage(
                height: float, first: float = first, second: float = second, refused: float = refused
            ) -> float:
                if height <= refused:
                    return -math.inf
                proposals = (first**2 - (first - second) ** 2) / 2
                refusals = math.log(-math.expm1(refused - height)) - math.log(-math.expm1(refused - self.height))
                return height - self.height + proposals + refusals

            if not accepted and self.height > -math.inf:
                accepted, _ = self._try(self.position + width * second * unit, second_stage)
            moved += accepted
        return moved / len(self.position)


def _first_guess(posterior: Posterior, pilot: Filter, settings: Settings) -> Proposal:
    """The best, by the filter, of the spec's values, the mode without process noise, and some dispersed starts."""
    random, density = settings.random(3), posterior.density()
    starts, narrow = posterior.dispersed(random), np.diag(0.2 * np.minimum(posterior.prior_spread, 1))
    guesses = [Proposal(position, narrow) for position in (posterior.start, *(next(starts) for _ in range(20)))]
    if (summit := bfgs(density, posterior.start)).value > -math.inf:
        summit, _ = polish(density, summit)
        values, vectors = np.linalg.eigh(summit.covariance)
        guesses.append(
            Proposal(
                summit.position,
                vectors * np.sqrt(np.clip(values, 1e-12, 1 + summit.position @ summit.position)),
            )
        )
    heights = [pilot.log_density(guess.centre, random) for guess in guesses]
    if max(heights) == -math.inf:
        raise pilot.collapse(pilot.terms(posterior.start, random))
    return guesses[int(np.argmax(heights))]


def _learnt(positions: Array, earlier: Proposal, independent: float) -> Proposal:
    """Shrunk towards the earlier proposal by as much as the chains have moved too seldom to replace it."""
    moves, size = int(np.diff(positions, axis=1).any(axis=2).sum()), positions.shape[2]
    trust = moves / (moves + 5 * size)
    flat = positions.reshape(-1, size)
    spread = np.atleast_2d(
        np.cov((flat if independent else (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, size)).T)
    )
    covariance = trust * spread + (1 - trust) * earlier.root @ earlier.root.T * (1 if moves > size else 0.3)
    return Proposal(flat.mean(axis=0), np.linalg.cholesky(covariance), independent)


def pmcmc(posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
    coordinates, single = posterior.coordinates, settings.proposal == "single"
    settings.progress("compiling", 0)
    particles = settings.particles or 128
    shared = filter_of(posterior, particles)
    proposal = _first_guess(posterior, shared, settings)
    randoms = [settings.random(4, i) for i in range(settings.chains)]
    walkers = [Walker(proposal.centre + proposal.root @ r.standard_normal(coordinates.size), r) for r in randoms]

    def run(count: int, stage: str, adapting: bool) -> Array:
        def work(walker: Walker, stop: threading.Event, tick: Tick) -> list[list[float]]:
            rows: list[list[float]] = []
            while len(rows) < count and not stop.is_set():
                accepted = (walker.single_moves if single else walker.block_move)(proposal, adapting)
                rows.append([*walker.position, walker.height, accepted])
                tick(1)
            return rows

        return np.array(in_parallel(walkers, work, settings, stage, count))

    sweeps = coordinates.size if single else 1
    warmup = settings.warmup or max(WARMUP // sweeps, 200)
    for stage, share in enumerate((0.1, 0.1, 0.15, 0.15, 0.2, 0.3)):
        if stage in (2, 4) and not settings.particles:
            particles = enough_particles(posterior, proposal.centre, settings.random(5, stage), sd=1.2)
            shared = filter_of(posterior, particles)
        for walker in walkers:
            walker.use(shared)
        positions = run(max(int(share * warmup), 4), f"warm-up {stage + 1} of 6", adapting=True)[..., :-2]
        proposal = _learnt(positions[:, positions.shape[1] // (2 if stage < 3 else 10) :], proposal, 0.5 * (stage >= 3))
    for walker in walkers:
        if walker.height == -math.inf:
            raise shared.collapse(shared.terms(walker.position, walker.random))

    rows: list[Array] = []

    def more(count: int) -> Array:
        rows.append(
            run(
                count,
                f"sampling to {sum(part.shape[1] for part in rows) + count:,} draws a chain",
                adapting=False,
            )
        )
        return np.array([coordinates.elements(chain[:, :-2]) for chain in rows[-1]])

    affordable = max(int(_MOST_WORK / (particles * work_per_particle(posterior) * sweeps)), 200)
    most = settings.max_draws or settings.draws or min(MAX_DRAWS, affordable)
    diagnosis = sample_until_converged(
        coordinates.names, more, settings.draws or min(max(DRAWS // sweeps, 500), most), most
    )
    kept = np.concatenate(rows, axis=1)
    estimate = Estimate("pmcmc", coordinates.size, coordinates.names, diagnosis.table(), diagnosis.draws, math.nan)
    estimate.problems, estimate.sample_stats = (
        diagnosis.problems,
        {"lp": kept[..., -2], "acceptance_rate": kept[..., -1]},
    )
    sd = float(shared.replicates(proposal.centre, settings.random(7), 30).sum(axis=1).std(ddof=1))
    estimate.details |= {
        "chains": len(kept),
        "draws": kept.shape[1],
        "max_draws": most,
        "proposal": settings.proposal,
    }
    estimate.details |= {
        "particles": particles,
        "filter_sd": sd,
        "acceptance_rate": float(kept[..., -1].mean()),
    }
    positions = kept[..., :-2].reshape(-1, coordinates.size)
    _add_paths(estimate, filter_of(posterior, particles, paths=True), positions, settings.random(8))
    add_criteria(estimate, posterior, positions, settings)
    return estimate


def _add_paths(estimate: Estimate, tracing: Filter, positions: Array, random: np.random.Generator) -> None:
    drawn = {
        i: tracing.path(random)
        for i in evenly(len(positions), PATHS)
        if tracing.log_density(positions[i], random) > -math.inf
    }
    estimate.paths = {
        state.name: np.array([path[state.name] for path in drawn.values()]) for state in tracing.model.states
    }
    estimate.path_draws = np.array(list(drawn))
