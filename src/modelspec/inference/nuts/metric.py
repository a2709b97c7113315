"""The coordinates in which NUTS moves, learnt from draws and their gradients.

A standard normal's draws and gradients have the same covariance, so coordinates are sought in which a
posterior's do. First, each bounded parameter may be bent from the log scale part of the way back to its own:
a ridge that is straight on that scale, as between two variances that add, is curved on the log scale. Then
the parameters are whitened together, by the geometric mean of cov(draws) and the inverse of cov(gradients),
which for a Gaussian is exact after as many draws as dimensions. Latent noise is only rescaled, cell by cell.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.graph.nodes import Array, Mask
from modelspec.inference.kernel_layout import FAR_BELOW_KNEE

MOST_DENSE = 400  # with more parameters than this, they too are only rescaled
_POWERS = (-1.0, -0.5, 0.5, 1.0, 2.0)
_LEVELS = (0.7, 1.5, 3.0, 6.0, 15.0)
_SHARPNESSES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # powers, times the sd of the draws
_LEVELS_AT_WALL = (2.0, 5.0, 12.0, 30.0, 80.0)
_FEWEST_DRAWS_TO_BEND, _MOST_DRAWS_TO_BEND = 100, 600
_WORTH_BENDING = 0.98  # a bend must bring the misfit below this share of what it was


@dataclass(frozen=True)
class Bend:
    """A change of each coordinate u to a v that is more nearly normal: exp(power (u - knee)) = softplus(v).

    So v is linear in u on one side of the knee, and in exp(power u) on the other. Where the power is 0, v is u.
    """

    powers: Array
    knees: Array

    @classmethod
    def none(cls, size: int) -> Bend:
        return cls(np.zeros(size), np.zeros(size))

    @classmethod
    def learnt(cls, draws: Array, gradients: Array, bounded: Mask, sharply: bool = False) -> Bend:
        """For each bounded coordinate, the bend with the least sd(draws) sd(gradients): 1 if normal, else more."""
        best = cls.none(len(bounded))
        columns = np.flatnonzero(bounded)
        if len(draws) < _FEWEST_DRAWS_TO_BEND:
            return best
        thinned = slice(None, None, math.ceil(len(draws) / _MOST_DRAWS_TO_BEND))
        u = draws[thinned, columns]
        slopes = gradients[thinned, columns]
        least = _WORTH_BENDING * u.std(axis=0) * slopes.std(axis=0)
        for trial in cls._trials(u, sharply):
            with np.errstate(all="ignore"):
                v, bent_slopes = trial.bent(u, slopes)
                misfit = v.std(axis=0) * bent_slopes.std(axis=0)
            better = misfit < least
            least[better] = misfit[better]
            best.powers[columns[better]] = trial.powers[better]
            best.knees[columns[better]] = trial.knees[better]
        return best

    @classmethod
    def _trials(cls, u: Array, sharply: bool) -> Iterator[Bend]:
        """The bends to choose among, for each column of draws.

        Some have the small powers that undo a log. To bend `sharply`, others are scaled by the draws' own spread: a
        slope under a log link may have a long plateau, where its rate vanishes, that ends in a narrow peak and a wall.
        """
        low, middle, high = np.quantile(u, [0.1, 0.5, 0.9], axis=0)
        for power, level in itertools.product(_POWERS, _LEVELS):
            yield cls(np.full(len(middle), power), middle - np.log(level) / power)
        for sharpness, level in itertools.product(_SHARPNESSES if sharply else (), _LEVELS_AT_WALL):
            powers = sharpness / u.std(axis=0)
            yield cls(powers, high - np.log(level) / powers)
            yield cls(-powers, low + np.log(level) / powers)

    def bent(self, u: Array, gradients: Array) -> tuple[Array, Array]:
        """v, and the gradient of its log density, from those of u."""
        with np.errstate(all="ignore"):
            log_soft = self.powers * (u - self.knees)
            soft = np.exp(np.maximum(log_soft, FAR_BELOW_KNEE))
            rise = -np.expm1(-soft)
            v = np.where(log_soft < FAR_BELOW_KNEE, log_soft, soft + np.log(rise))
            slopes = rise / soft * (gradients / self.powers - 1) + (1 - rise)
        return np.where(self.powers, v, u), np.where(self.powers, slopes, gradients)

    def unbent(self, v: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """The inverse of `bent`, and the log Jacobian (but for a constant) that the density of v includes."""
        with np.errstate(all="ignore"):
            soft = np.maximum(v, 0) + np.log1p(np.exp(-np.abs(v)))
            log_soft = np.where(v < FAR_BELOW_KNEE, v, np.log(soft))
            log_slope = np.where(self.powers, v - soft - log_soft, 0)
            u = self.knees + log_soft / self.powers
            slopes = self.powers * ((gradients - np.exp(-soft)) * np.exp(-log_slope) + 1)
        return np.where(self.powers, u, v), np.where(self.powers, slopes, gradients), log_slope.sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Metric:
    """The map from the sampler's coordinates q to the model's own.

    The first coordinates, as many as `root` has rows, are unbent(root q). The rest are scale q.
    """

    scale: Array
    root: Array
    bend: Bend

    @classmethod
    def linear(cls, scale: Array, parameters: int, root: Array | None = None) -> Metric:
        """A metric with no bend, and with a dense `root` for the first `parameters` coordinates unless they are too
        many.
        """
        dense = parameters if parameters <= MOST_DENSE else 0
        root = np.diag(scale[:dense]) if root is None or not dense else np.ascontiguousarray(root)
        return cls(scale, root, Bend.none(dense))

    @property
    def dense(self) -> int:
        """How many coordinates are whitened together."""
        return len(self.root)

    @cached_property
    def _inverse_root(self) -> Array:
        return np.asarray(np.linalg.inv(self.root))

    def whitened(self, position: Array) -> Array:
        """The q of a position in the model's own coordinates."""
        k = self.dense
        v, _ = self.bend.bent(position[:k], np.zeros(k))
        return np.concatenate([np.linalg.solve(self.root, v), position[k:] / self.scale[k:]])

    def restored(self, draws: Array, gradients: Array) -> tuple[Array, Array, Array]:
        """Rows of q and their gradients in the model's own coordinates, and each row's log Jacobian."""
        k = self.dense
        positions = draws * self.scale
        slopes = gradients / self.scale
        positions[:, :k], slopes[:, :k], log_jacobian = self.bend.unbent(
            draws[:, :k] @ self.root.T, gradients[:, :k] @ self._inverse_root
        )
        return positions, slopes, log_jacobian

    def learnt(self, draws: Array, gradients: Array, bounded: Mask, correlated: bool, sharply: bool = False) -> Metric:
        """The next metric. Unless `correlated`, each of this one's directions is only rescaled.

        It is found as a correction to this one, which so survives in whatever the draws are too few to show.
        """
        k = self.dense
        u = draws[:, :k]
        slopes = gradients[:, :k]
        if not (draws.std(axis=0) > 1e-12 * np.abs(draws[0])).all():  # the chain has not moved
            return self
        bend = Bend.learnt(u, slopes, bounded[:k] & correlated, sharply)
        (v, bent_slopes) = bend.bent(u, slopes)
        (as_before, _) = self.bend.bent(u, slopes)
        root = (v.std(axis=0) / as_before.std(axis=0))[:, None] * self.root
        q = np.linalg.solve(root, v.T).T
        q_slopes = bent_slopes @ root
        rescaling = _balancing_scale(q, q_slopes, 1.0)
        root = root * rescaling
        if correlated and k > 1:
            root = root @ _balancing_root_of_draws(q / rescaling, q_slopes * rescaling)
        return Metric(_balancing_scale(draws, gradients, self.scale), root, bend)


def _balancing_scale(draws: Array, gradients: Array, otherwise: Array | float) -> Array:
    """The scale that gives each coordinate's draws and gradients the same sd; `otherwise` where there is none."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
    return np.where(np.isfinite(scale) & (scale > 0), scale, otherwise)


def _balancing_root_of_draws(draws: Array, gradients: Array) -> Array:
    count, size = draws.shape
    ridge = np.eye(size) * (1e-5 if count > 3 * size else 1e-2)  # directions that no draw has seen are left alone
    return balancing_root(np.cov(draws.T) + ridge, np.cov(gradients.T) + ridge)


def balancing_root(of_draws: Array, of_gradients: Array) -> Array:
    """From two covariances, the square root of the matrix M for which M `of_gradients` M = `of_draws`."""
    half = _matrix_power(of_gradients, 0.5)
    inverse_half = np.linalg.inv(half)
    return _matrix_power(inverse_half @ _matrix_power(half @ of_draws @ half, 0.5) @ inverse_half, 0.5)


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix, whose eigenvalues are kept positive."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent @ vectors.T)
