"""How far Laplace's approximation is from the true integral, by importance sampling from its own Gaussian.

With u = û + H^(-1/2) z for standard normal z, the true likelihood is the approximate one times the mean of
w = exp(f(u) − f(û) + z'z / 2). Each z is paired with −z, which cancels the skew. The mean is taken for each independent
group apart, or the weights' variance would grow exponentially with the number of groups.

An error that is the same at all parameters cannot move their estimates. So the error's slope is measured too, with
the same z at nearby parameters; a slope of s for each standard error moves an estimate by s standard errors.
"""

from __future__ import annotations

import math

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.likelihoods.laplace.inner_solve import InnerSolve
from modelspec.likelihoods.protocol import ApproximationError

_FIRST_PAIRS, _MOST_PAIRS, _SLOPE_PAIRS = 100, 3200, 100
_PRECISE = 0.03  # a standard error at which sampling stops
_MOST_NUMBERS = 4_000_000  # hidden values drawn in all, beyond the first pairs
_AT_ONCE = 500_000  # numbers in one array
_NEGLIGIBLE = 0.15  # an error this small has no slope worth measuring
_NUDGE = 0.25  # in standard errors


class ImportanceCheck:
    """Estimates the error of an inner solve's log-likelihood."""

    def __init__(self, solve: InnerSolve) -> None:
        self._solve = solve
        of_rank, of_terms = solve.derivatives.groups()
        self._hidden = _Groups(of_rank)
        self._terms = _Groups(of_terms)

    def error(self, position: Array, root: Array, random: np.random.Generator) -> ApproximationError:
        """At `position`. The columns of `root` are the parameters' directions, each one standard error long."""
        if self._solve.derivatives.is_quadratic:
            return ApproximationError(0.0, 0.0, np.zeros(len(position)))
        loglik, se = self.of_loglik(position, random)
        shifts = np.zeros(len(position))
        if root.any() and math.isfinite(se) and abs(loglik) + 2 * se > _NEGLIGIBLE:
            shifts = self._shifts(position, root, int(random.integers(2**62)))
        self._solve.value(position)
        return ApproximationError(loglik, se, shifts)

    def of_loglik(self, position: Array, random: np.random.Generator, refine: bool = True) -> tuple[float, float]:
        """What the approximation lacks, and its standard error. To `refine` it is to draw until that is small."""
        log_weights = self._log_weights(position, _FIRST_PAIRS, random)
        most = min(_MOST_PAIRS, _MOST_NUMBERS // self._solve.pattern.size)
        while True:
            error, influences = _log_mean(log_weights)
            se = float(np.sqrt(influences.var(axis=0).sum() / len(influences)))
            if not refine or se < _PRECISE or 2 * len(log_weights) > most or not math.isfinite(se):
                return (error, se) if math.isfinite(se) else (math.nan, math.inf)
            log_weights = np.concatenate([log_weights, self._log_weights(position, len(log_weights), random)])

    def _shifts(self, position: Array, root: Array, seed: int) -> Array:
        """How far each estimate would move, in its standard errors, less two of that figure's own."""

        def at(place: Array) -> tuple[float, Array]:
            error, influences = _log_mean(self._log_weights(place, _SLOPE_PAIRS, np.random.default_rng(seed)))
            return error, influences.sum(axis=1)

        root = root[:, root.any(axis=0)]
        error, influences = at(position)
        nudged = [at(position + _NUDGE * direction) for direction in root.T]
        slopes = np.array([(each - error) / _NUDGE for each, _ in nudged])
        slope_influences = np.array([(each - influences) / _NUDGE for _, each in nudged])
        with np.errstate(invalid="ignore", divide="ignore"):
            unit_root = np.nan_to_num(root / np.linalg.norm(root, axis=1, keepdims=True))
        shifts = unit_root @ np.nan_to_num(slopes)
        se = (unit_root @ np.nan_to_num(slope_influences)).std(axis=1) / math.sqrt(_SLOPE_PAIRS)
        return np.asarray(np.sign(shifts) * np.maximum(np.abs(shifts) - 2 * se, 0))

    def _log_weights(self, position: Array, pairs: int, random: np.random.Generator) -> Array:
        """For each pair of draws and each group, the log of the pair's mean weight."""
        solve = self._solve
        if solve.value(position) == -math.inf:
            return np.full((pairs, 1), np.nan)
        mode, size = solve.mode, solve.pattern.size
        at_mode = solve.joint_terms(position, mode, np.zeros((1, size)))
        at_once = max(_AT_ONCE // max(size, at_mode.size), 1)
        parts = []
        for done in range(0, pairs, at_once):
            scores = random.standard_normal((min(at_once, pairs - done), size))
            steps = solve.deviations(scores)
            with np.errstate(invalid="ignore"):
                gains = [self._terms.sums(solve.joint_terms(position, mode, way) - at_mode) for way in (steps, -steps)]
            both = np.logaddexp(*(np.where(np.isnan(gain), -np.inf, gain) for gain in gains))
            parts.append(both - math.log(2) + self._hidden.sums(scores**2) / 2)
        return np.concatenate(parts)


class _Groups:
    """Adds up the columns of an array by their groups, leaving out those of group -1."""

    def __init__(self, groups: Integers) -> None:
        self._order = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
        self._starts = np.flatnonzero(np.diff(groups[self._order], prepend=-1))

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values[:, self._order], self._starts, axis=1)


def _log_mean(log_weights: Array) -> tuple[float, Array]:
    """The sum over groups of the log mean weight, and each draw's influence on each group's."""
    with np.errstate(invalid="ignore", divide="ignore"):
        top = log_weights.max(axis=0)
        weights = np.exp(log_weights - top)
        influences = weights / weights.mean(axis=0)
        # The log of a mean is too low by half its variance, which would add up over many groups.
        bias = influences.var(axis=0) / len(weights) / 2
        return float((top + np.log(weights.mean(axis=0)) + bias).sum()), influences
