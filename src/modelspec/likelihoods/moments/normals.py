"""A cell that is normal, on the plain or the log scale, and perhaps floored. Two of its tilts have closed forms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.formula.densities import normal_log_density
from modelspec.formula.logarithms import (
    LOG_ROOT_TWO_PI,
    lgamma,
    times_log,
)
from modelspec.graph.algebra import ONE, ZERO, apply, exp, less, log, routine, sqrt, take, where
from modelspec.graph.nodes import BASIS, STEPS, Axes, Axis, Node, cells, constant, union
from modelspec.likelihoods.guides import Guide
from modelspec.likelihoods.moments.evidence import Evidence, PoissonCount
from modelspec.likelihoods.moments.marginals import (
    ALMOST_NONE,
    CellShape,
    Tilt,
    Tilted,
    maximum,
    moments_on_grid,
    unchanged,
)
from modelspec.likelihoods.moments.quadrature import GridDistribution, fine_grid, peak
from modelspec.likelihoods.moments.scales import bounded_log

LEGENDRE_POINTS = Axis(BASIS + 1, "<points>", 40)
_places, _weights = np.polynomial.legendre.leggauss(LEGENDRE_POINTS.size)
# The points of Gauss and Legendre's rule on (0, 1), and then its weights.
LEGENDRE_RULE = constant(np.concatenate([_places + 1, _weights]) / 2, [Axis(BASIS + 1, "<rule>", 2 * len(_places))])

_ROWS = Axis(BASIS, "<moments>", 3)
_ONE_CELL = Axis(BASIS + 2, "<one>", 1)
_KEPT_ROWS = 7  # what `poisson_tilt` keeps for its gradient


def _cells_of(args: list[Node]) -> Axes:
    return union(axis for arg in args for axis in arg.axes if axis.order != STEPS) or (_ONE_CELL,)


def _rows(result: Node) -> list[Node]:
    return [take(result, {_ROWS: row, _ONE_CELL: 0}) for row in range(_ROWS.size)]


def _above_zero(height: Node) -> list[Node]:
    """For a normal with this mean and an sd of 1, above zero: its log mass, the rise in its mean, and its variance."""
    own = _cells_of([height])
    return _rows(routine("upper_normal", (Axis(0, "", cells(own)),), [(height, own)], (_ROWS, *own)))


def _times_power(count: Node, rate: Node, slope: Node, height: Node) -> list[Node]:
    """The same, once the normal s is weighed by (rate + slope s)^count. See `native.truncated`."""
    args = [count, rate, slope, height]
    own = _cells_of(args)
    sizes = (Axis(0, "", cells(own)), LEGENDRE_POINTS)
    arguments = [*((arg, own) for arg in args), (LEGENDRE_RULE, LEGENDRE_RULE.axes)]
    return _rows(routine("poisson_tilt", sizes, arguments, (_ROWS, *own), _KEPT_ROWS * cells(own)))


@dataclass(frozen=True, kw_only=True)
class Normal(CellShape):
    """A normal shape. If it is `of_log`, the mean and the variance are those of the cell's log."""

    of_log: bool = False

    def _natural(self, u: Node) -> Node:
        return exp(u) if self.of_log else u

    def _kept(self, u: Node) -> Node:
        """What the filter carries of the normal u."""
        return u if self.of_log == self.to_log else self._carried(self._natural(u))

    @property
    def _bottom(self) -> Node | None:
        """The floor, on the scale of the normal."""
        return bounded_log(maximum(self.floor, 0)) if self.floor and self.of_log else self.floor

    def _untouched(self, mean: Node, variance: Node) -> Tilted | None:
        if self.of_log != self.to_log:
            return None
        if not (bottom := self._bottom):
            return unchanged(mean, variance)
        sd = sqrt(variance)
        height = (mean - bottom) / sd
        log_share, shift, ratio = _above_zero(height)
        share = exp(log_share)
        above = height + shift
        spread = variance * share * (ratio + (1 - share) * above**2)
        return Tilted(ZERO, ZERO, ONE, bottom + sd * share * above, spread, sd * share)

    def tilted(self, mean: Node, variance: Node, evidence: Evidence | None = None) -> Tilted:
        if not (evidence and evidence.poisson) or self.of_log or self.to_log:
            return super().tilted(mean, variance, evidence)
        counts = evidence.poisson
        if self.floor:
            rate = counts.rate_at(self.floor)
            at_floor = times_log(counts.count, log(rate)) - rate - lgamma(counts.count + 1)
            above = _given_count(mean, variance, counts, self.floor, rate)
            return above.mixed_with(self._at_floor(mean, variance, at_floor))
        lowest = -counts.intercept / where(evidence.seen, counts.slope, 1)  # below this, the count has no density
        return _given_count(mean, variance, counts, lowest, ZERO).where(evidence.seen, unchanged(mean, variance))

    def _at_floor(self, mean: Node, variance: Node, log_likelihood: Node) -> Tilted:
        """The part of the normal that is raised to the floor."""
        bottom = self._bottom
        assert bottom
        log_share, shift, ratio = _above_zero((bottom - mean) / sqrt(variance))
        return Tilted(log_share + log_likelihood, -shift, ratio, self._kept(bottom), ZERO, ZERO)

    def _weighed(self, mean: Node, variance: Node, evidence: Evidence) -> Tilted:
        sd = sqrt(variance)
        bottom = self._bottom
        height = maximum((mean - bottom) / sd, -1e3) if bottom else ZERO

        def point(w: Node) -> tuple[Node, Node, Node]:
            """z, the cell, and the log integrand. Above a floor, z + height = softplus(w + height) has no edge."""
            lift = apply("softplus", -(w + height)) if bottom else ZERO
            z = w + lift
            u = bottom + sd * apply("softplus", w + height) if bottom else mean + sd * w
            return z, u, self._log_likelihood(self._natural(u), evidence) + (-0.5 * z**2 - lift - LOG_ROOT_TWO_PI)

        w, log_spacing = fine_grid(*peak(lambda w: point(w)[2], maximum(-height, 0)))
        z, u, log_integrand = point(w)
        above = moments_on_grid(GridDistribution.of(log_integrand + log_spacing), z, self._kept(u))
        if not self.floor:
            return above
        return above.mixed_with(self._at_floor(mean, variance, self._log_likelihood(self.floor, evidence)))


def given_normal(mean: Node, variance: Node, guide: Guide, then: Tilt) -> Tilted:
    """A normal that has a normal observation stays one, and is `then` weighed by whatever else was seen."""
    sd = sqrt(variance)
    spread = variance + guide.sd**2
    shift = where(guide.observed, sd * (guide.target - mean) / spread, 0)
    ratio = where(guide.observed, guide.sd**2 / spread, 1) + ALMOST_NONE
    log_mass = where(guide.observed, normal_log_density(guide.target, mean, sqrt(spread)), 0)
    found = then(mean + sd * shift, variance * ratio)
    shift = shift + sqrt(ratio) * found.shift
    covariance = sqrt(ratio) * found.covariance
    return Tilted(log_mass + found.log_mass, shift, ratio * found.ratio, found.mean, found.variance, covariance)


def _given_count(mean: Node, variance: Node, counts: PoissonCount, lowest: Node, rate: Node) -> Tilted:
    """The part of a normal above `lowest`, where the count's mean is `rate`.

    The Poisson density's exponential only shifts the normal, and its power leaves moments of a truncated normal.
    """
    sd = sqrt(variance)
    height = (mean - lowest) / sd
    slope = counts.slope * sd
    shifted = height - slope
    log_mass, shift, ratio = _times_power(counts.count, rate, slope, shifted)
    below = less(shifted, 0)  # there, the routine measures from `lowest`
    exponent = where(below, 0.5 * height**2, slope * (height - 0.5 * slope))
    log_mass = log_mass - exponent - (rate + lgamma(counts.count + 1))
    tilted_mean = lowest + sd * (where(below, 0, shifted) + shift)
    return Tilted(log_mass, shift - where(below, height, slope), ratio, tilted_mean, variance * ratio, sd * ratio)
