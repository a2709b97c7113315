"""Metropolis-Hastings moves on a particle filter's likelihood (Andrieu, Doucet & Holenstein 2010).

A chain's state is its position together with the filter's seeds. Since the filter is unbiased, the positions
follow the exact posterior. Where populations are filtered apart, a move draws a new seed for just one of them
(Tran et al. 2016): most of the filter's noise then cancels in the ratio, so fewer particles will do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.likelihoods.particles.filtering import ParticleFilter

_DEGREES_OF_FREEDOM = 6
_BLOCK_ACCEPTANCE, _SINGLE_ACCEPTANCE = 0.15, 0.25
_TUNING_RATE = 0.1
_LEAST_LOG_WIDTH = -1.2  # a noisy likelihood refuses even the shortest steps, so they are not let shrink for ever


@dataclass(frozen=True)
class Proposal:
    """A guess at the posterior's mean and the root of its covariance.

    A share of block moves are `independent` draws from a Student distribution of that shape.
    """

    centre: Array
    root: Array
    independent: float = 0.0

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.inv(self.root), dtype=float)

    @cached_property
    def conditional_sd(self) -> Array:
        return np.asarray(1 / np.linalg.norm(self._inverse, axis=0))

    def step(self, random: np.random.Generator) -> Array:
        """The random-walk step that would be best for a Gaussian posterior."""
        return 2.38 / math.sqrt(len(self.root)) * self.root @ random.standard_normal(len(self.root))

    def draw(self, random: np.random.Generator) -> Array:
        spread = math.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM))
        return self.centre + spread * self.root @ random.standard_normal(len(self.root))

    def log_density(self, position: Array) -> float:
        scores = self._inverse @ (position - self.centre)
        return -(_DEGREES_OF_FREEDOM + len(scores)) / 2 * math.log1p(float(scores @ scores) / _DEGREES_OF_FREEDOM)

    def learnt(self, positions: Array, independent: float) -> Proposal:
        """A proposal fitted to draws (chain, draw, coordinate). The fewer the moves, the nearer it stays to this one.

        Independent draws must reach every chain. A random walk need only suit each, wherever the others are.
        """
        moves = int(np.diff(positions, axis=1).any(axis=2).sum())
        size = positions.shape[2]
        centre = positions.mean(axis=(0, 1))
        trust = moves / (moves + 3 * size)
        deviations = (positions - (centre if independent else positions.mean(axis=1, keepdims=True))).reshape(-1, size)
        earlier = self.root @ self.root.T * (1 if moves > size else 0.3)
        covariance = trust * deviations.T @ deviations / len(deviations) + (1 - trust) * earlier
        return Proposal(centre, np.linalg.cholesky(covariance + 1e-10 * np.diag(np.diag(covariance))), independent)


class ChainState(NamedTuple):
    """Where a chain stands: its position, the filter's seeds, and the log posterior that those gave."""

    position: Array
    seeds: Integers
    log_density: float


def reseeded(seeds: Integers, population: int, random: np.random.Generator) -> Integers:
    """`seeds`, with a new one for one population."""
    seeds = seeds.copy()
    seeds[population] = random.integers(2**50)
    return seeds


class MetropolisChain:
    """One chain. Each kind of move returns the share of its proposals that were accepted."""

    def __init__(self, shared: ParticleFilter, position: Array, random: np.random.Generator) -> None:
        self.random = random
        self.here = ChainState(position, shared.seeds(random), -math.inf)
        self._log_width = 0.0
        self._log_widths = np.zeros(len(position))
        self.use(shared)

    def use(self, shared: ParticleFilter) -> None:
        """Turns to another filter, and values the chain's state by that."""
        self._filter = shared.copy()
        self.here = self.here._replace(log_density=self._filter.log_density(self.here.position, self.here.seeds))

    def _population(self) -> int:
        return int(self.random.integers(self._filter.populations))

    def _visit(self, position: Array, population: int) -> ChainState:
        seeds = reseeded(self.here.seeds, population, self.random)
        return ChainState(position, seeds, self._filter.log_density(position, seeds))

    def _accepts(self, trial: ChainState, correction: float = 0.0) -> bool:
        if (
            trial.log_density == -math.inf
            or -self.random.exponential() > trial.log_density - self.here.log_density + correction
        ):
            return False
        self.here = trial
        return True

    def block_move(self, proposal: Proposal, adapting: bool) -> float:
        """Moves all the parameters at once, by a random walk or an independent draw."""
        start = self.here.position
        if self.random.random() < proposal.independent:
            trial = self._visit(proposal.draw(self.random), self._population())
            return self._accepts(trial, proposal.log_density(start) - proposal.log_density(trial.position))
        step = math.exp(self._log_width) * proposal.step(self.random)
        accepted = self._accepts(self._visit(start + step, self._population()))
        if adapting:
            self._log_width = max(self._log_width + _TUNING_RATE * (accepted - _BLOCK_ACCEPTANCE), _LEAST_LOG_WIDTH)
        return accepted

    def single_moves(self, proposal: Proposal, adapting: bool) -> float:
        """One parameter at a time, with delayed rejection (Green & Mira 2001): a refused step is retried, shorter."""
        moved = 0
        for i, direction in enumerate(np.diag(2.4 * proposal.conditional_sd * np.exp(self._log_widths))):
            start = self.here
            population = self._population()
            long, short = self.random.standard_normal(2) * [1, 1 / 3]
            first = self._visit(start.position + long * direction, population)
            accepted = self._accepts(first)
            if adapting:
                change = _TUNING_RATE * (accepted - _SINGLE_ACCEPTANCE)
                self._log_widths[i] = max(self._log_widths[i] + change, _LEAST_LOG_WIDTH)
            if not accepted and start.log_density > -math.inf:
                second = self._visit(start.position + short * direction, population)
                # The way back would have to propose the first trial, and refuse it, too.
                proposing = (long**2 - (long - short) ** 2) / 2
                refusing = _log_refusal(second, first) - _log_refusal(start, first)
                accepted = self._accepts(second, proposing + refusing)
            moved += accepted
        return moved / len(self._log_widths)


def _log_refusal(start: ChainState, trial: ChainState) -> float:
    """The log of the chance that a move from `start` to `trial` is refused."""
    return (
        math.log(-math.expm1(trial.log_density - start.log_density))
        if trial.log_density < start.log_density
        else -math.inf
    )
