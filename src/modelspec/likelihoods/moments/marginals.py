"""One cell's distribution before a census, and its moments once it is weighed by what was seen of it.

The filter knows only the mean and the variance of a cell. A `CellShape` gives them the shape of the cell's own noise:
a normal, perhaps floored or on the log scale; a count; or a gamma, a beta or a Student's t. Weighed by the likelihood
of the cell's observations, that is its "tilted" distribution (Minka 2001).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields

from modelspec.formula.logarithms import (
    IMPOSSIBLE,
)
from modelspec.graph.algebra import ONE, ZERO, apply, less, log, sqrt, where
from modelspec.graph.nodes import Node, Operand
from modelspec.likelihoods.moments.evidence import Evidence
from modelspec.likelihoods.moments.quadrature import GridDistribution
from modelspec.likelihoods.moments.scales import bounded_log

ALMOST_NONE = 1e-30


def maximum(a: Operand, b: Operand) -> Node:
    return apply("maximum", a, b)


def minimum(a: Operand, b: Operand) -> Node:
    return apply("minimum", a, b)


@dataclass(frozen=True)
class Tilted:
    """The log of a cell's predictive density of its observations, and its moments given them.

    With z the cell in standard units, before any floor, `shift` and `ratio` are the mean and the variance of z.
    `mean` and `variance` are those of what the filter carries, and `covariance` is that between the two.
    """

    log_mass: Node
    shift: Node
    ratio: Node
    mean: Node
    variance: Node
    covariance: Node

    def where(self, test: Node, otherwise: Tilted) -> Tilted:
        return Tilted(*(where(test, getattr(self, each.name), getattr(otherwise, each.name)) for each in fields(self)))

    def mixed_with(self, other: Tilted) -> Tilted:
        """The whole, of which these are two parts."""
        odds = other.log_mass - self.log_mass
        share = apply("invlogit", odds)
        spread = share * (1 - share)
        z_gap = other.shift - self.shift
        gap = other.mean - self.mean

        def between(own: Node, others: Node) -> Node:
            return (1 - share) * own + share * others

        larger = less(0, odds)
        return Tilted(
            where(larger, other.log_mass, self.log_mass) - log(where(larger, share, 1 - share)),
            between(self.shift, other.shift),
            between(self.ratio, other.ratio) + spread * z_gap**2,
            between(self.mean, other.mean),
            between(self.variance, other.variance) + spread * gap**2,
            between(self.covariance, other.covariance) + spread * z_gap * gap,
        )


# From the cells' means and variances to their moments given their observations.
Tilt = Callable[[Node, Node], Tilted]


def moments_on_grid(weights: GridDistribution, z: Node, carried: Node) -> Tilted:
    return Tilted(
        weights.log_total,
        weights.mean(z),
        weights.covariance(z, z),
        weights.mean(carried),
        weights.covariance(carried, carried),
        weights.covariance(z, carried),
    )


def unchanged(mean: Node, variance: Node) -> Tilted:
    """The moments of a cell that has no floor, and of which nothing was seen."""
    return Tilted(ZERO, ZERO, ONE, mean, variance, sqrt(variance))


_NO_EVIDENCE = Evidence(lambda x: ZERO, ZERO)


@dataclass(frozen=True, kw_only=True)
class CellShape(ABC):
    """The shape of a cell's distribution, for any mean and variance.

    The cell is raised to its `floor`, if it has one. It is then carried as it is, or as its log if `to_log`.
    """

    floor: Node | None = None
    to_log: bool = False

    def tilted(self, mean: Node, variance: Node, evidence: Evidence | None = None) -> Tilted:
        """The moments of a cell that was predicted to have this mean and variance, given the `evidence`."""
        untouched = self._untouched(mean, variance)
        if evidence is None:
            return untouched or self._weighed(mean, variance, _NO_EVIDENCE)
        weighed = self._weighed(mean, variance, evidence)
        return weighed.where(evidence.seen, untouched) if untouched else weighed

    def _untouched(self, mean: Node, variance: Node) -> Tilted | None:
        """The moments where nothing was seen, if they need no quadrature."""
        return None if self.floor or self.to_log else unchanged(mean, variance)

    @abstractmethod
    def _weighed(self, mean: Node, variance: Node, evidence: Evidence) -> Tilted:
        """The moments given the `evidence`, by quadrature."""

    def floored(self, x: Node) -> Node:
        return maximum(x, self.floor) if self.floor else x

    def _carried(self, x: Node) -> Node:
        return bounded_log(maximum(x, 0)) if self.to_log else x

    def _log_likelihood(self, x: Node, evidence: Evidence) -> Node:
        """A cell that is carried as its log cannot be negative."""
        value = evidence.log_density(x)
        return where(less(x, 0), IMPOSSIBLE, value) if self.to_log else value
