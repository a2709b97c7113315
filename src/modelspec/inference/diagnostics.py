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

from modelspec.graph.nodes import Array, Mask
from modelspec.notices import Kind, Notice, notice

RHAT, ESS = 1.01, 400
_ENOUGH_TO_TELL_MODES = 100  # draws in a chain
_DRAWS_AT_ONCE = 40_000  # as many as stay in the processor's cache
_STUCK = 0.1  # a chain that moves less often than this shows nothing of where the modes are


@dataclass(frozen=True)
class Diagnosis:
    """Chains' draws, with each parameter's R-hat, and its effective sample size in the `bulk` and the `tail`.

    `draws` is (chain, draw, name). `mcse` is the Monte Carlo standard error of each mean.
    """

    names: Sequence[str]
    draws: Array
    rhat: Array
    bulk: Array
    tail: Array
    mcse: Array

    @classmethod
    def of(cls, names: Sequence[str], draws: Array) -> Diagnosis:
        by_name = np.moveaxis(draws, -1, 0)
        names_at_once = max(_DRAWS_AT_ONCE // (draws.shape[0] * draws.shape[1]), 1)
        with np.errstate(all="ignore"):
            parts = [_diagnose(by_name[i : i + names_at_once].copy()) for i in range(0, len(names), names_at_once)]
        return cls(names, draws, *np.concatenate([np.zeros((4, 0)), *parts], axis=1))

    @property
    def least_ess(self) -> Array:
        return np.minimum(self.bulk, self.tail)

    @property
    def converged(self) -> bool:
        return bool((self.rhat < RHAT).all() and (self.least_ess > ESS).all())

    @property
    def shortfall(self) -> float:
        """Roughly how many times as long the chains must be to converge. R-hat's excess over 1 falls as ESS rises."""
        of_each = np.maximum(ESS / np.maximum(self.least_ess, 1), (self.rhat - 1) / (RHAT - 1))
        return float(np.nan_to_num(of_each, nan=math.inf).max(initial=1))

    def unsteady_sds(self, tolerance: float) -> list[str]:
        """The parameters whose sd has a relative Monte Carlo error above `tolerance`.

        That error is half the relative error of the mean squared deviation.
        """
        if tolerance == math.inf:
            return []
        unsteady = []
        for name, chains in zip(self.names, np.moveaxis(self.draws, -1, 0)):
            with np.errstate(all="ignore"):
                squares = ((chains - chains.mean()) / chains.std()) ** 2
                half = squares.shape[1] // 2
                effective = _ess(np.concatenate([squares[:, :half], squares[:, -half:]])[None])[0]
                if not squares.std() / np.sqrt(effective) / 2 <= tolerance:
                    unsteady.append(name)
        return unsteady

    @property
    def in_different_modes(self) -> list[str]:
        """The parameters on which two chains barely overlap, in the first half of their draws and in the second.

        Chains that are only slow are far apart too, but each then disagrees with itself as well.
        """
        if self.draws.shape[1] < _ENOUGH_TO_TELL_MODES:
            return []
        moves = (np.diff(self.draws, axis=1) != 0).mean(axis=1) > _STUCK
        is_alive = moves.any(axis=1)  # a chain that is stuck is in no mode, and must not hide those of the others
        if is_alive.sum() < 2:
            return []
        draws = self.draws[is_alive]
        halves = np.array_split(draws, 2, axis=1)
        moving = moves[is_alive].all(axis=0)
        suspects = np.flatnonzero(far_apart(halves[0]) & far_apart(halves[1]) & moving)
        return [self.names[i] for i in suspects.tolist() if _stay_apart(draws[..., i])]

    @property
    def problems(self) -> list[Notice]:
        """Why the chains have not converged; empty if they have."""
        if self.converged:
            return []
        if apart := self.in_different_modes:
            return [notice(Kind.CHAINS_IN_DIFFERENT_MODES, names=apart)]
        least = self.least_ess
        by_rhat = {"rhat": float(self.rhat.max()), "high_rhat": self._worst_first(-self.rhat, self.rhat >= RHAT)}
        by_ess = {"ess": float(least.min()), "low_ess": self._worst_first(least, least <= ESS)}
        return [notice(Kind.CHAINS_NOT_CONVERGED, **by_rhat, **by_ess)]

    def _worst_first(self, values: Array, failing: Mask) -> list[str]:
        return [self.names[i] for i in np.argsort(values) if failing[i]]


def far_apart(draws: Array) -> Mask:
    """For draws (chain, draw, name): where the middle 80% of one chain lies wholly above that of another."""
    low, high = np.quantile(draws, [0.1, 0.9], axis=1)
    return np.asarray(low.max(axis=0) > high.min(axis=0))


def _stay_apart(chains: Array) -> bool:
    """Whether the gap between the outermost chains is wide beside how far either has drifted."""
    medians = np.median(chains, axis=1)
    outermost = chains[[medians.argmin(), medians.argmax()]]
    drifts = np.ptp([np.median(part, axis=1) for part in np.array_split(outermost, 4, axis=1)], axis=0)
    return bool(np.ptp(medians) > 2 * drifts.min() and np.ptp(medians) > drifts.sum())


def _diagnose(chains: Array) -> Array:
    """R-hat, bulk ESS, tail ESS and MCSE, from (name, chain, draw). A single chain is compared half with half."""
    half = chains.shape[2] // 2
    pooled = chains.reshape(len(chains), -1)
    split = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
    low, high = np.quantile(np.sort(pooled), [0.05, 0.95], axis=1)[..., None, None]
    scores = _normal_scores(split)
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    rhat = np.fmax(_rhat(scores), _rhat(_normal_scores(folded)))
    tail = np.minimum(_ess(1.0 * (split <= low)), _ess(1.0 * (split <= high)))
    found = [rhat, _ess(scores), tail, pooled.std(axis=1, ddof=1) / np.sqrt(_ess(split))]
    return np.where(np.ptp(pooled, axis=1) > 0, found, np.array([[math.inf], [0], [0], [math.nan]]))


@lru_cache(1)
def _scores_of_ranks(count: int) -> Array:
    """The normal scores of the ranks 1, 1.5, 2 and so on up to `count`. Halves arise as ties share their mean rank."""
    chances = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, chances.tolist())))


def _normal_scores(chains: Array) -> Array:
    """Each draw replaced by the normal score of its rank among all chains' draws of that parameter."""
    pooled = chains.reshape(len(chains), -1)
    scores = np.empty(pooled.shape)
    table = _scores_of_ranks(pooled.shape[1])
    for row, values, order in zip(scores, pooled, np.argsort(pooled)):
        ordered = values[order]
        ends = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))  # of each run of ties
        row[order] = np.repeat(table[ends[:-1] + ends[1:] - 1], np.diff(ends))
    return scores.reshape(chains.shape)


def _variances(chains: Array) -> tuple[Array, Array, Array]:
    """The variance within chains; an estimate of the posterior's that adds the spread between them; the deviations."""
    (_, count, length) = chains.shape
    means = chains.mean(axis=2)
    deviations = chains - means[..., None]
    within = np.einsum("ncd,ncd->n", deviations, deviations) / (count * (length - 1))
    return within, within * (length - 1) / length + means.var(axis=1, ddof=1), deviations


def _rhat(chains: Array) -> Array:
    within, overall, _ = _variances(chains)
    return np.asarray(np.sqrt(overall / within))


def _ess(chains: Array) -> Array:
    """The effective sample size of each parameter, from (name, chain, draw).

    Autocorrelations are summed in pairs, for as long as those are positive and falling (Geyer 1992).
    """
    (names, count, length) = chains.shape
    (within, overall, deviations) = _variances(chains)
    spectrum = np.fft.rfft(deviations, 1 << (2 * length - 1).bit_length())
    autocovariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :length] / length
    correlation = 1 - (within[:, None] - autocovariance) / overall[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, : (length - 1) // 2 * 2].reshape(names, -1, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    summed = np.where(counted, np.minimum.accumulate(pairs[:, :-1], axis=1), 0).sum(axis=1)
    steps_per_draw = 2 * summed - 1 + np.maximum(correlation[np.arange(names), 2 * counted.sum(axis=1)], 0)
    sizes = count * length / np.maximum(steps_per_draw, 1 / math.log10(count * length))
    return np.where(overall > 0, sizes, 0.0)  # else so many draws tie that a quantile does not split them
