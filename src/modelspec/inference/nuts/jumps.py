"""Jumps between the parts of a posterior, which NUTS crosses slowly or never: a peak and its plateau, or two modes.

A mixture of normals q resembles the posterior p. A jump writes the position as a normal of the mixture and a standard
score z under it. It proposes several positions, each with any normal and a score near z. It then picks among them
and the old position, in proportion to p / q. The proposals are exchangeable with the old position under q, so p is
kept exactly, however poor q is (Tjelmeland 2004). Keeping z nearly as it is means that whatever q gets wrong in all its
normals alike cancels out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.inference.nuts.mixture import Mixture
from modelspec.likelihoods.density import Density

# The correlation of a proposal's score with the old one. Each jump takes one of these.
_CORRELATIONS = (0.0, 0.7, 0.95)


@dataclass(frozen=True)
class Jumps:
    """How to jump: a mixture for each mode, with the mode's share of the `proposals` that one jump makes."""

    mixtures: Sequence[Mixture]
    shares: Array
    proposals: int

    @cached_property
    def _modes(self) -> Integers:
        """The mode of each normal, counted through all the mixtures."""
        return np.repeat(np.arange(len(self.mixtures)), [len(mixture.shares) for mixture in self.mixtures])

    @cached_property
    def _log_shares(self) -> Array:
        shares: Array = np.concatenate([share * each.shares for share, each in zip(self.shares, self.mixtures)])
        return np.asarray(np.log(shares))

    def _measured(self, positions: Array) -> tuple[Array, Array]:
        """As `Mixture.measured`, for the normals of all the modes."""
        logs, scores = map(np.concatenate, zip(*(mixture.measured(positions) for mixture in self.mixtures)))
        return logs + np.log(self.shares)[self._modes, None], scores

    def modes_of(self, positions: Array) -> Integers:
        """The number of the mode that each position belongs to: that of the normal under which it is likeliest."""
        if len(self.mixtures) == 1:
            return np.zeros(len(positions), dtype=np.int64)
        return np.asarray(self._modes[self._measured(positions)[0].argmax(axis=0)])

    def jump(self, density: Density, position: Array, log_density: float, random: np.random.Generator) -> Array:
        """The next position, which may be the same. `log_density` is that at `position`."""
        logs, scores = self._measured(position[None])
        if logs.max() == -math.inf:
            return position
        kept = math.sqrt(_CORRELATIONS[random.integers(len(_CORRELATIONS))])
        fresh = math.sqrt(1 - kept**2) * random.standard_normal((self.proposals + 1, len(position)))
        centre = kept * scores[_picked(logs[:, 0], random), 0] + fresh[0]
        proposals = self._proposed(kept * centre + fresh[1:], random)

        log_densities = np.array([log_density, *map(density.value, proposals)])
        log_mixtures = np.logaddexp.reduce(np.hstack([logs, self._measured(proposals)[0]]), axis=0)
        chosen = _picked(log_densities - np.where(log_mixtures > -math.inf, log_mixtures, math.inf), random)
        return proposals[chosen - 1] if chosen else position

    def _proposed(self, scores: Array, random: np.random.Generator) -> Array:
        """The positions that have these scores, each under a normal that is drawn by its share."""
        normals = (self._log_shares + random.gumbel(size=(len(scores), len(self._modes)))).argmax(axis=1)
        positions = np.empty_like(scores)
        for mode, mixture in enumerate(self.mixtures):
            own = self._modes[normals] == mode
            positions[own] = mixture.positions(normals[own] - np.searchsorted(self._modes, mode), scores[own])
        return positions


def _picked(log_weights: Array, random: np.random.Generator) -> int:
    """A number that is drawn in proportion to the weights, by the Gumbel trick."""
    return int((log_weights + random.gumbel(size=len(log_weights))).argmax())
