"""A mixture of normals that resembles a posterior, fitted to a few hundred draws and their gradients.

So few draws cannot be clustered in dozens of dimensions. They are clustered in the few directions in which the
posterior is least normal: in a metric's own coordinates, those are where the draws are widest. Each cluster then gets a
normal in all the dimensions, from its gradients as well as its draws, as the metric itself does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.graph.nodes import Array, Integers
from modelspec.inference.nuts.metric import Metric, balancing_root

_DIRECTIONS = 3
_MOST_NORMALS, _DRAWS_FOR_EACH = 8, 80
_CLUSTERING_STEPS = 25
_FEWEST_IN_A_CLUSTER = 10


@dataclass(frozen=True)
class Mixture:
    """Normals in the bent coordinates of `metric`. The draws of the one numbered k are `means[k] + roots[k] @ z`."""

    metric: Metric
    shares: Array
    means: Array
    roots: Array

    @classmethod
    def fitted(cls, metric: Metric, draws: Array, gradients: Array) -> Mixture:
        """`draws` and `gradients` are in the model's own coordinates, which must all be dense in `metric`."""
        bent, bent_slopes = metric.bend.bent(draws, gradients)
        q = np.asarray(np.linalg.solve(metric.root, bent.T).T, dtype=np.float64)
        slopes = bent_slopes @ metric.root
        widest = np.linalg.eigh(np.atleast_2d(np.cov(q.T)))[1][:, ::-1][:, :_DIRECTIONS]
        count = int(np.clip(len(q) // _DRAWS_FOR_EACH, 1, _MOST_NORMALS))
        memberships, membership_slopes = _clusters(q @ widest, count)
        # A cluster's density is the posterior's times the chance of belonging to it.
        normals = [_normal(q, slopes + own @ widest.T, each) for each, own in zip(memberships, membership_slopes)]
        means, roots = map(np.array, zip(*normals))
        return cls(metric, memberships.mean(axis=1), means @ metric.root.T, metric.root @ roots)

    @cached_property
    def _inverse_roots(self) -> Array:
        return np.asarray(np.linalg.inv(self.roots))

    @cached_property
    def _log_heights(self) -> Array:
        powers = self.metric.bend.powers
        return np.asarray(
            np.log(self.shares) - np.linalg.slogdet(self.roots)[1] + np.log(abs(powers[powers != 0])).sum()
        )

    def measured(self, positions: Array) -> tuple[Array, Array]:
        """Each normal's part of the log density at each position, and the standard scores z there.

        Both are by normal and then by position. The density lacks a constant that depends only on the dimension.
        """
        bend = self.metric.bend
        bent, _ = bend.bent(positions, positions)
        _, _, log_jacobians = bend.unbent(bent, bent)
        with np.errstate(all="ignore"):
            scores = (bent - self.means[:, None]) @ self._inverse_roots.mT
            logs = self._log_heights[:, None] - (scores**2).sum(axis=2) / 2 - log_jacobians
        return np.where(np.isfinite(logs), logs, -math.inf), scores

    def positions(self, normals: Integers, scores: Array) -> Array:
        """The positions that have these `scores` under the normals with these numbers."""
        bent = self.means[normals] + np.einsum("nij,nj->ni", self.roots[normals], scores)
        return self.metric.bend.unbent(bent, bent)[0]


def _clusters(points: Array, count: int) -> tuple[Array, Array]:
    """Each point's chance of belonging to each of up to `count` clusters, and the gradient of its log.

    Both are by cluster and then by point. It is the EM algorithm, started from slices across the first column.
    """
    slices = np.argsort(np.argsort(points[:, 0])) * count // len(points)
    memberships = np.equal.outer(np.arange(count), slices).astype(np.float64)
    ridge = np.diag(points.var(axis=0) + 1e-12)  # as if each cluster had one more point, which might be anywhere
    for _ in range(_CLUSTERING_STEPS):
        sizes = memberships.sum(axis=1)
        is_kept = sizes >= min(_FEWEST_IN_A_CLUSTER, sizes.max())
        memberships = memberships[is_kept]
        sizes = sizes[is_kept, None]
        deviations = points - (memberships @ points / sizes)[:, None]
        covariances = ((deviations * memberships[..., None]).mT @ deviations + ridge) / sizes[..., None]
        slopes = -deviations @ np.linalg.inv(covariances)
        logs = np.log(sizes) + ((slopes * deviations).sum(axis=2) - np.linalg.slogdet(covariances)[1][:, None]) / 2
        memberships = np.exp(logs - np.logaddexp.reduce(logs, axis=0))
    return memberships, slopes - (memberships[..., None] * slopes).sum(axis=0)


def _normal(draws: Array, gradients: Array, weights: Array) -> Sequence[Array]:
    """The mean, and a symmetric root of the covariance, of a normal that resembles these weighted draws.

    The covariances are drawn towards the metric's own, by as much as a few draws would move them.
    """
    total = weights.sum()
    centre = weights @ draws / total
    slope = weights @ gradients / total
    prior = 2 * np.eye(draws.shape[1])
    spreads = [((each.T * weights) @ each + prior) / (total + 2) for each in (draws - centre, gradients - slope)]
    root = balancing_root(*spreads)
    return centre + root @ root @ slope, root
