"""Whether chains have converged: rank-normalised split R-hat, and bulk and tail ESS (Vehtari et al. 2021).

These are ArviZ's numbers, and are tested against it. It is not used here because importing it takes longer
than many fits do.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from modelspec.errors import listing
from modelspec.graph.nodes import Array, Mask

RHAT, ESS = 1.01, 400
_ENOUGH_TO_TELL_MODES = 100  # draws in a chain
_STUCK = 0.1  # a chain that moves less often than this shows nothing of where the modes are


@dataclass(frozen=True)
class Diagnosis:
    """`draws` is (chain, draw, name). `mcse` is the Monte Carlo standard error of each mean."""

    names: Sequence[str]
    draws: Array
    rhat: Array
    bulk: Array
    tail: Array
    mcse: Array

    @classmethod
    def of(cls, names: Sequence[str], draws: Array) -> Diagnosis:
        with np.errstate(all="ignore"):
            rows = [_diagnose(np.ascontiguousarray(draws[..., i])) for i in range(len(names))]
        return cls(names, draws, *np.reshape(rows, (len(names), 4)).T)

    @property
    def least_ess(self) -> Array:
        return np.minimum(self.bulk, self.tail)

    @property
    def converged(self) -> bool:
        return bool((self.rhat < RHAT).all() and (self.least_ess > ESS).all())

    @property
    def in_different_modes(self) -> list[str]:
        """The parameters on which two chains barely overlap, in the first half of their draws and in the second.

        Chains that are only slow are far apart too, but each then disagrees with itself as well.
        """
        if self.draws.shape[1] < _ENOUGH_TO_TELL_MODES:
            return []
        halves = np.array_split(self.draws, 2, axis=1)
        moving = (np.diff(self.draws, axis=1) != 0).mean(axis=1).min(axis=0) > _STUCK
        suspects = np.flatnonzero(far_apart(halves[0]) & far_apart(halves[1]) & moving)
        return [self.names[i] for i in suspects.tolist() if _settled_apart(self.draws[..., i])]

    @property
    def problems(self) -> list[str]:
        if self.converged:
            return []
        if apart := self.in_different_modes:
            return [f"not converged: the chains sit in different modes of {listing(apart, 8)}"]
        found, least = [], self.least_ess
        if (self.rhat >= RHAT).any():
            found.append(f"R-hat up to {self.rhat.max():.3f} ({self._worst(-self.rhat, self.rhat >= RHAT)})")
        if (least <= ESS).any():
            found.append(f"ESS down to {least.min():.0f} ({self._worst(least, least <= ESS)})")
        return ["not converged: " + ", and ".join(found)]

    def _worst(self, values: Array, failing: Mask) -> str:
        return listing((self.names[i] for i in np.argsort(values) if failing[i]), 6)


def far_apart(draws: Array) -> Mask:
    """For draws (chain, draw, name): where the middle 80% of one chain lies wholly above that of another."""
    low, high = np.quantile(draws, [0.1, 0.9], axis=1)
    return np.asarray(low.max(axis=0) > high.min(axis=0))


def _settled_apart(chains: Array) -> bool:
    """Whether the gap between the outermost chains is wide beside how far either has drifted."""
    medians = np.median(chains, axis=1)
    outermost = chains[[medians.argmin(), medians.argmax()]]
    drifts = np.ptp([np.median(part, axis=1) for part in np.array_split(outermost, 4, axis=1)], axis=0)
    return bool(np.ptp(medians) > 2 * drifts.min() and np.ptp(medians) > drifts.sum())


def _diagnose(chains: Array) -> tuple[float, float, float, float]:
    """R-hat, bulk ESS, tail ESS and MCSE of one quantity. A single chain is compared with itself, half with half."""
    if not np.ptp(chains) > 0:
        return math.inf, 0, 0, math.nan
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    scores, (low, high) = _normal_scores(split), np.quantile(chains, [0.05, 0.95])
    rhat = np.fmax(_rhat(scores), _rhat(_normal_scores(np.abs(split - np.median(split)))))
    tail = min(_ess(1.0 * (split <= low)), _ess(1.0 * (split <= high)))
    return rhat, _ess(scores), tail, chains.std(ddof=1) / np.sqrt(_ess(split))


@lru_cache(1)
def _scores_of_ranks(count: int) -> Array:
    """For ranks 1, 1.5, 2 and so on, since ties share their mean rank."""
    chances = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, chances.tolist())))


def _normal_scores(chains: Array) -> Array:
    _, which, ties = np.unique(chains, return_inverse=True, return_counts=True)
    return _scores_of_ranks(chains.size)[2 * np.cumsum(ties) - ties - 1][which].reshape(chains.shape)


def _variances(chains: Array) -> tuple[float, float]:
    """The variance within chains, and an estimate of the posterior's that adds the spread between them."""
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def _rhat(chains: Array) -> float:
    within, overall = _variances(chains)
    return math.sqrt(overall / within)


def _ess(chains: Array) -> float:
    """Autocorrelations are summed in pairs, for as long as those are positive and falling (Geyer 1992)."""
    length, (within, overall) = chains.shape[1], _variances(chains)
    if not overall > 0:  # so many draws tie that a quantile does not split them
        return 0.0
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded)
    autocovariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0))[:length] / length
    correlation = np.append(1, 1 - (within - autocovariance[1:]) / overall)
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else max(len(pairs) - 1, 0)
    steps_per_draw = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlation[2 * last], 0)
    return float(chains.size / max(steps_per_draw, 1 / math.log10(chains.size)))
