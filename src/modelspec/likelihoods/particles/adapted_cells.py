"""For the cells of one state: how likely each particle makes their observations, and draws of them given those."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.equations.trajectory import Bind
from modelspec.formula.distributions import Univariate
from modelspec.formula.logarithms import lgamma, times_log
from modelspec.graph.algebra import ZERO, add_up, apply, exp, log, routine, sqrt, take, total, where
from modelspec.graph.nodes import PARTICLES, Axes, Axis, Node, cells, constant, run, shape
from modelspec.likelihoods.moments.evidence import Evidence, PoissonCount
from modelspec.likelihoods.moments.noise import NoiseMoments
from modelspec.likelihoods.moments.normals import LEGENDRE_POINTS, LEGENDRE_RULE
from modelspec.likelihoods.moments.scales import is_count
from modelspec.likelihoods.particles.generations import WeightedDraw

Argument = tuple[Node, Axes]

_BINS = Axis(PARTICLES - 2, "<bins>", 48)
_EDGES = Axis(PARTICLES - 2, "<edges>", _BINS.size - 1)
_BOUNDS = Axis(PARTICLES - 2, "<bounds>", _BINS.size + 1)
_REACH, _BEND = 7.0, 2.0  # the bins are evenly spaced for about `_BEND` sds, and reach `_REACH` either way
# How `native.adapted` is told of the noise. The counts of Katz's family are known by their means and variances.
_BY_TABLE, _NORMAL, _KATZ = range(3)
_KATZ_FAMILIES = ("poisson", "binomial", "bernoulli", "negative_binomial")


@dataclass(frozen=True)
class Randomness:
    """A standard normal score for each cell of each particle, and the key of a stream for any more that are needed."""

    scores: Node
    key: Sequence[Argument]


class AdaptedCells(ABC):
    """A way to adapt one state. `log_weight` is the log chance of each cell's observations in each particle."""

    log_weight: Node

    @abstractmethod
    def draw(self, inherited: Bind, random: Randomness) -> WeightedDraw:
        """The cells, with the weight that corrects for any approximation. `inherited` resamples an array."""


def _side_by_side(nodes: Sequence[Node]) -> Argument:
    """Several numbers for each cell, as one argument of a routine."""
    axis = Axis(PARTICLES + 3, "<numbers>", len(nodes))
    return add_up(where(constant(np.arange(axis.size) == i, [axis]), node, 0) for i, node in enumerate(nodes)), (axis,)


class CountedNormal(AdaptedCells):
    """A floored normal, with the same sd in every particle, that has a Poisson count. Weights and draws are exact."""

    def __init__(self, mean: Node, sd: Node, floor: Node, counts: PoissonCount, particle: Axis, axes: Axes) -> None:
        self._sd = sd
        self._floor = floor
        self._each = (particle,)
        self._cell_numbers = constant(np.arange(cells(axes)).reshape(shape(axes)), axes)
        self._heights = (mean - floor) / sd
        rate = counts.rate_at(floor)
        self._count = _side_by_side([counts.count, rate, counts.slope * sd, times_log(counts.count, log(rate))])

        rows = Axis(PARTICLES - 1, "<rows>", 6)
        arguments = [(self._heights, self._each), self._count, (LEGENDRE_RULE, LEGENDRE_RULE.axes)]
        found = routine("poisson_weights", (particle, LEGENDRE_POINTS), arguments, (rows, particle))
        self.log_weight = take(found, {rows: 0}) - (rate + lgamma(counts.count + 1))
        self._at_floor = take(found, {rows: 1})

    def draw(self, inherited: Bind, random: Randomness) -> WeightedDraw:
        arguments: list[Argument] = [(inherited(node), self._each) for node in (self._heights, self._at_floor)]
        arguments += [self._count, _side_by_side([self._cell_numbers]), *random.key]
        return WeightedDraw(self._floor + self._sd * routine("poisson_draws", self._each, arguments, self._each))


def is_tabulated(noise: Univariate) -> bool:
    """Whether the chance of each bin has to come from the noise's distribution function, which is slow."""
    return not (noise.gaussian() or (is_count(noise) and noise.name in _KATZ_FAMILIES and not noise.truncated))


class BinnedLikelihood(AdaptedCells):
    """Any noise and any observations. The likelihood is taken as constant within bins, and the draws correct for that.

    The bins are the same for all particles. They lie where the cell is likely, given the whole cloud and the data.
    """

    def __init__(self, noise: Univariate, moments: NoiseMoments, evidence: Evidence, particle: Axis) -> None:
        self._noise = noise
        self._moments = moments
        self._evidence = evidence
        self._particle = particle

        # The outermost bins have no end, and are judged as if they ended at these bounds.
        centre, scale = self._likely_values()
        scores = _BEND * np.sinh(np.linspace(-1, 1, _BOUNDS.size) * np.arcsinh(_REACH / _BEND))
        bounds = centre + scale * constant(scores, [_BOUNDS])
        if is_count(noise):
            bounds = apply("floor", bounds) + 0.5
        middles = 0.5 * (take(bounds, {_BOUNDS: run(_BINS)}) + take(bounds, {_BOUNDS: run(_BINS, 1)}))
        self._edges = take(bounds, {_BOUNDS: run(_EDGES, 1)})
        self._logs = self._log_likelihood(apply("floor", middles + 0.5) if is_count(noise) else self._natural(middles))
        self.log_weight = self._call("binned_weights", lambda node: node, [], (particle,))

    def _likely_values(self) -> tuple[Node, Node]:
        """The mean and the sd of each cell given its observations, if the cloud's moments were all that was known."""
        moments = self._moments

        def over_particles(node: Node) -> Node:
            return total(node, [self._particle]) / self._particle.size if self._particle in node.axes else node

        mean = over_particles(moments.mean)
        variance = over_particles(moments.variance + (moments.mean - mean) ** 2) + 1e-60
        found = moments.map(over_particles).marginal.tilted(mean, variance, self._evidence)
        least = 0.3 if self._noise.discrete else 0  # so that the bins reach the counts on either side
        return mean + sqrt(variance) * found.shift, apply("maximum", sqrt(variance * found.ratio), least)

    def _natural(self, value: Node) -> Node:
        return exp(value) if self._moments.of_log else value

    def _log_likelihood(self, value: Node) -> Node:
        return self._evidence.log_density(self._moments.marginal.floored(value))

    def _call(self, name: str, inherited: Bind, more: Sequence[Argument], result: Axes) -> Node:
        noise, moments = self._noise, self._moments
        each = (self._particle,)
        described: list[Argument] = [(inherited(moments.mean), each), (inherited(sqrt(moments.variance)), each)]
        kind = _NORMAL if noise.gaussian() else _KATZ
        if is_tabulated(noise):
            kind = _BY_TABLE
            described = [(inherited(noise.cdf(self._edges)), (_EDGES, *each)), (ZERO, each)]
        layout = _side_by_side([constant(kind), constant(not is_count(noise))])
        arguments = [layout, *described, (self._edges, (_EDGES,)), (self._logs, (_BINS,)), *more]
        return routine(name, (self._particle, _BINS), arguments, result, 3 * _BINS.size + 1)

    def draw(self, inherited: Bind, random: Randomness) -> WeightedDraw:
        rows = Axis(PARTICLES - 1, "<rows>", 2)
        found = self._call("binned_draws", inherited, [(random.scores, (self._particle,))], (rows, self._particle))
        score = take(found, {rows: 0})
        if gaussian := self._noise.gaussian():
            _, mean, sd = gaussian
            value = self._natural(inherited(mean) + inherited(apply("absolute", sd)) * score)
        else:
            value = self._noise.map(inherited).quantile(score)
        correction = self._log_likelihood(value) - take(found, {rows: 1})
        return WeightedDraw(self._moments.marginal.floored(value), correction)
