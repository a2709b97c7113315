"""Updating a Gaussian by observations that each see one of its cells: a parallel sweep of expectation propagation.

Each cell is u = mean + (L f) + its own noise, for shared factors f ~ N(0, M).

1. Each cell is weighed by its own observations. The change in its moments is what a Gaussian "site",
   exp(pull m - precision m^2 / 2) in the cell's shared part m = (L f), would have caused.
2. The factors are conditioned on all the sites together.
3. Each cell is weighed again, starting from its "cavity": what the other cells' sites say of it.

The log-likelihood is that of the sites, with each in turn corrected to its true likelihood. It is exact for one cell,
for cells that share nothing, and for Gaussian observations.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

from modelspec.graph.algebra import ZERO, apply, log, sqrt, total, where
from modelspec.graph.nodes import Node
from modelspec.likelihoods.moments.covariances import Loadings
from modelspec.likelihoods.moments.marginals import Tilt, Tilted

LEAST_VARIANCE = 1e-60  # so that a cell that is known exactly still has standard units
_MOST_WIDENING = 0.8
_SMALL_DISTANCE = 4.0


@dataclass(frozen=True)
class SharedGaussian:
    """A Gaussian: cells with this `mean`, and the covariance diag(`own`) + L `shared` L'."""

    mean: Node
    own: Node
    loadings: Loadings
    shared: Node

    @property
    def shared_variances(self) -> Node:
        return ZERO if self.shared is ZERO else apply("maximum", self.loadings.variances(self.shared), 0)


@dataclass(frozen=True)
class Update:
    """What a census leaves. The cells have this `mean`, and the covariance diag(`own`) + B L `shared` L' B.

    B is diag(`slopes`). `precision` and `pull` are those of the sites.
    """

    log_mass: Node
    mean: Node
    own: Node
    slopes: Node
    shared: Node
    precision: Node = ZERO
    pull: Node = ZERO

    def where(self, test: Node, otherwise: Update) -> Update:
        return Update(*(where(test, getattr(self, each.name), getattr(otherwise, each.name)) for each in fields(self)))


def without_observations(before: SharedGaussian, tilt: Tilt) -> Update:
    """The cells pass through their floors, and nothing is learnt."""
    shared = before.shared_variances
    variance = shared + (before.own + LEAST_VARIANCE)
    found = tilt(before.mean, variance)
    slopes = found.covariance / sqrt(variance)
    return Update(ZERO, found.mean, found.variance - slopes**2 * shared, slopes, before.shared)


def with_observations(before: SharedGaussian, tilt: Tilt) -> Update:
    """The cells given their observations, and the log predictive density of those."""
    loadings = before.loadings
    cells = [loadings.cells]
    own = before.own + LEAST_VARIANCE
    shared = before.shared_variances
    variance = shared + own
    found = tilt(before.mean, variance)
    if before.shared is ZERO:
        return Update(total(found.log_mass, cells), found.mean, found.variance, ZERO, ZERO)

    remaining = _remaining(found, own, shared)
    precision = (1 - found.ratio) / remaining
    if loadings.cells.size > 1:
        precision = _without_too_much_widening(precision, shared, loadings)
    pull = found.shift / sqrt(variance) * (1 + precision * shared)
    after, log_determinant = loadings.factors.condition(before.shared, loadings.gram(precision))
    if loadings.cells.size == 1:  # its cavity is its prior
        own_variance, slopes = _regression(found, own, shared, variance / remaining)
        return Update(total(found.log_mass, cells), found.mean, own_variance, slopes, after, precision, pull)

    moved = loadings.times(loadings.factors.times(after, loadings.transposed_times(pull)))
    narrowed = apply("maximum", loadings.variances(after), 0)
    widening = 1 / apply("maximum", 1 - precision * narrowed, 1e-14)
    cavity_shift = (moved - pull * narrowed) * widening
    cavity_shared = narrowed * widening
    cavity_variance = cavity_shared + own
    found = tilt(before.mean + cavity_shift, cavity_variance)
    # The sites' joint mass has sum(pull moved) / 2 in its log. Less each site's mass under its cavity, this is left.
    correction = 0.5 * (log(widening) + cavity_shift * (precision * moved - pull))

    # Far from any fit, one sweep may leave a cell's tilted mean far from where the sites put it. The correction then
    # overshoots, by about their distance, and could pass for a mode. So a distance that is not small is taken off.
    gap = widening * found.shift / sqrt(cavity_variance) - (pull - precision * cavity_shift)
    narrower = cavity_variance / (widening * _remaining(found, own, cavity_shared))
    distance = 0.5 * gap**2 * narrowed * (1 + narrower)
    overshoot = distance**2 / (_SMALL_DISTANCE + distance)

    log_mass = total(found.log_mass + correction - overshoot, cells) - 0.5 * log_determinant
    own_variance, slopes = _regression(found, own, cavity_shared, widening)
    return Update(log_mass, found.mean, own_variance, slopes, after, precision, pull)


def _remaining(found: Tilted, own: Node, shared: Node) -> Node:
    """A cell's variance with its shared part tilted. An exact observation must not make a site infinitely precise."""
    return own + shared * apply("maximum", found.ratio, 1e-11)


def _without_too_much_widening(precision: Node, shared: Node, loadings: Loadings) -> Node:
    """A surprise can widen a cell, and its site then has a negative precision. Several might leave no Gaussian.

    They cannot while the sum of -precision times variance is under 1, so they are shrunk smoothly to keep it there.
    """
    negative = apply("minimum", precision, 0)
    widening = total(negative * shared, [loadings.cells]) / _MOST_WIDENING
    return apply("maximum", precision, 0) + negative / sqrt(sqrt(1 + widening**4))


def _regression(found: Tilted, own: Node, cavity_shared: Node, widening: Node) -> tuple[Node, Node]:
    """A cell's own variance, and its slope on its shared part, that keep its tilted variance and their correlation.

    That part has the variance `cavity_shared` without the cell's own site: `widening` times what it has with it.
    """
    remaining = _remaining(found, own, cavity_shared)
    own_variance = found.variance - found.covariance**2 * cavity_shared / remaining
    return own_variance, found.covariance * sqrt(widening / remaining)
