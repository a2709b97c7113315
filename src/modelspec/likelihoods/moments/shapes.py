"""Cells that are not normal: counts, and numbers that are bounded or have heavy tails."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from modelspec.formula.densities import negative_binomial_log_density
from modelspec.formula.logarithms import (
    IMPOSSIBLE,
    gamma_fall,
    lgamma,
    log1p,
    stirling_remainder,
)
from modelspec.graph.algebra import ONE, ZERO, apply, equal, exp, log, sqrt, where
from modelspec.graph.nodes import Node, constant
from modelspec.likelihoods.moments.evidence import Evidence
from modelspec.likelihoods.moments.marginals import (
    ALMOST_NONE,
    CellShape,
    Tilted,
    maximum,
    minimum,
    moments_on_grid,
)
from modelspec.likelihoods.moments.quadrature import FINE, GridDistribution, fine_grid, peak

_LARGEST_SHAPE = 1e8  # past this, a log density would lose its digits
_LEAST_EXCESS = 1e-8  # of a count's variance over that of a Poisson or a binomial


@dataclass(frozen=True, kw_only=True)
class _Shaped(CellShape):
    """A density that is known but for a constant. Its own mass and moments are found as the tilted ones are."""

    @abstractmethod
    def _point(self, mean: Node, variance: Node, w: Node) -> tuple[Node, Node]:
        """The cell at w, and the log density of w. That should be roughly a standard normal."""

    def _grid(self, mean: Node, variance: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        """The cell at each point of a grid, and the log of that point's mass."""
        w, log_spacing = fine_grid(centre, scale)
        x, log_density = self._point(mean, variance, w)
        return x, log_density + log_spacing

    def _weighed(self, mean: Node, variance: Node, evidence: Evidence) -> Tilted:
        def log_integrand(w: Node) -> Node:
            x, log_density = self._point(mean, variance, w)
            return log_density + self._log_likelihood(self.floored(x), evidence)

        x, log_masses = self._grid(mean, variance, ZERO, ONE)
        before = GridDistribution.of(log_masses)
        own_mean = before.mean(x)
        own_sd = sqrt(before.covariance(x, x) + ALMOST_NONE**2)
        x, log_masses = self._grid(mean, variance, *peak(log_integrand))
        after = GridDistribution.of(log_masses + self._log_likelihood(self.floored(x), evidence))
        found = moments_on_grid(after, (x - own_mean) / own_sd, self._carried(self.floored(x)))
        return replace(found, log_mass=found.log_mass - before.log_total)


@dataclass(frozen=True, kw_only=True)
class Gamma(_Shaped):
    """A gamma shape above `lower`. w is on the log scale."""

    lower: Node = ZERO

    def _point(self, mean: Node, variance: Node, w: Node) -> tuple[Node, Node]:
        excess = maximum(mean - self.lower, ALMOST_NONE)
        shape = maximum(minimum(excess**2 / variance, _LARGEST_SHAPE), 0.05)
        t = minimum(w * sqrt(1 + shape) / shape, 50)
        return self.lower + excess * exp(t), shape * (t + 1 - exp(t))


@dataclass(frozen=True, kw_only=True)
class Beta(_Shaped):
    """A beta shape between two bounds. w is on the logit scale."""

    lower: Node
    upper: Node

    def _point(self, mean: Node, variance: Node, w: Node) -> tuple[Node, Node]:
        width = self.upper - self.lower
        share = minimum(maximum((mean - self.lower) / width, 1e-12), 1 - 1e-12)
        size = maximum(minimum(share * (1 - share) * width**2 / variance - 1, _LARGEST_SHAPE), 0.1)
        a = size * share
        b = size * (1 - share)
        t = log(a / b) + w * sqrt((1 + a) / a**2 + (1 + b) / b**2)
        return self.lower + width * apply("invlogit", t), -a * apply("softplus", -t) - b * apply("softplus", t)


@dataclass(frozen=True, kw_only=True)
class Student(_Shaped):
    """The shape of a Student's t. Its variance is `inflation` times the square of its scale."""

    df: Node
    inflation: Node

    def _point(self, mean: Node, variance: Node, w: Node) -> tuple[Node, Node]:
        ahead = exp(minimum(w / 4, 50))
        behind = exp(minimum(-w / 4, 50))
        t = 2 * (ahead - behind)  # 4 sinh(w / 4), under which a power's tail is an exponential's
        log_density = log(ahead + behind) - (self.df + 1) / 2 * apply("log1p", t**2 / self.df)
        return mean + sqrt(variance / self.inflation) * t, log_density


def _log_rising(x: Node, a: Node) -> Node:
    """The log of a (a + 1) ... (a + x - 1) / a^x, without the cancellation of two large lgammas."""
    return (x + a - 0.5) * log1p(x / a) - x + (stirling_remainder(x + a) - stirling_remainder(a))


@dataclass(frozen=True, kw_only=True)
class Count(_Shaped):
    """A negative binomial; or, below a known `upper` bound, a beta-binomial.

    Where the variance is less than those allow, the density is sharpened as in Efron's (1986) double Poisson.
    The sum is over whole numbers: every one of them, or every few if the peak is wide.
    """

    lower: Node = ZERO
    upper: Node | None = None

    def _weighed(self, mean: Node, variance: Node, evidence: Evidence) -> Tilted:
        if self.lower is ZERO or self.floor or self.to_log:
            return super()._weighed(mean, variance, evidence)
        lowest = -apply("floor", -self.lower)
        from_zero = Count(upper=self.upper and apply("floor", self.upper) - lowest)
        shifted = replace(evidence, log_density=lambda x: evidence.log_density(x + lowest))
        found = from_zero._weighed(mean - lowest, variance, shifted)
        return replace(found, mean=found.mean + lowest)

    def _inside(self, mean: Node) -> Node:
        """The mean, kept just inside its bounds."""
        mean = maximum(mean, ALMOST_NONE)
        return minimum(mean, maximum(self.upper, ALMOST_NONE) * (1 - 1e-12)) if self.upper else mean

    def _log_mass(self, mean: Node, variance: Node, x: Node) -> Node:
        """But for a constant. x need not be whole."""
        mean = self._inside(mean)
        if self.upper:
            n = self.upper
            share = mean / maximum(self.upper, ALMOST_NONE)
            ratio = variance / (mean * (1 - share))
            correlation = minimum(maximum((ratio - 1) / maximum(n - 1, 1), _LEAST_EXCESS / maximum(n, 1)), 0.999)
            a = share * (1 / correlation - 1)
            b = (1 - share) * (1 / correlation - 1)
            ways = x * log(a / b) - lgamma(x + 1) - lgamma(n - x + 1)
            return ways + _log_rising(x, a) + _log_rising(n - x, b)
        ratio = variance / mean
        sharpening = minimum(maximum(1 / ratio - 1, 0), 10 * mean)
        half_deviance = where(x, gamma_fall(x, mean - x, log(mean / x)), mean)
        return (
            negative_binomial_log_density(x, mean, mean / maximum(ratio - 1, _LEAST_EXCESS))
            - sharpening * half_deviance
        )

    def _point(self, mean: Node, variance: Node, w: Node) -> tuple[Node, Node]:
        return self._where_possible(mean, variance, self._inside(mean) + (sqrt(variance) + 0.5) * w)

    def _where_possible(self, mean: Node, variance: Node, x: Node) -> tuple[Node, Node]:
        """Half a step past either end counts as that end."""
        inside = minimum(maximum(x, 0), self.upper) if self.upper else maximum(x, 0)
        possible = apply("less_equal", apply("absolute", x - inside), 0.5)
        return inside, where(possible, self._log_mass(mean, variance, inside), IMPOSSIBLE)

    def _grid(self, mean: Node, variance: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        unit = sqrt(variance) + 0.5
        stride = maximum(apply("floor", unit * scale / 1.5), 1)
        first = maximum(apply("floor", self._inside(mean) + unit * centre + 0.5) - FINE.size // 2 * stride, 0)
        x, log_mass = self._where_possible(mean, variance, first + stride * constant(np.arange(FINE.size), [FINE]))
        return x, log_mass + where(equal(x, 0), log((stride + 1) / 2), log(stride))
