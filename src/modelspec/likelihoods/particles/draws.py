"""Drawing from a distribution in every particle.

Any distribution can be drawn as the quantile of a normal score. Counts and gammas have quicker ways.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import apply, less, routine, where
from modelspec.graph.draws import ONE_CELL, in_bulk, length_of
from modelspec.graph.nodes import Axes, Axis, Node, constant

Key = list[tuple[Node, Axes]]


class ParticleDraws:
    """Graphs of random numbers along the axis `particle`. Each population, on the axes `apart`, has its own seeds."""

    def __init__(self, particle: Axis, apart: Axes) -> None:
        self._particle = particle
        self._apart = apart
        self._streams = itertools.count()
        self._in_bulk = in_bulk(particle)
        self._named_levels: dict[str, Node] = {}

    def key(self, seeds: Node) -> Key:
        """The arguments that give a routine a stream of random numbers of its own."""
        return [(seeds, (ONE_CELL,)), (constant(next(self._streams)), (ONE_CELL,))]

    def scores(self, axes: Axes, seeds: Node) -> Node:
        """A standard normal draw for each cell of each particle."""
        return self._drawn_by("normals", axes, seeds)

    def _drawn_by(self, name: str, axes: Axes, seeds: Node, *args: Node) -> Node:
        core = (*(axis for axis in axes if axis not in self._apart), self._particle)
        return routine(name, (length_of(core),), [*((arg, core) for arg in args), *self.key(seeds)], core)

    def of(self, distribution: Distribution, axes: Axes, seeds: Node) -> Node:
        """A draw for each cell of `axes`, in each particle."""
        if isinstance(distribution, Demographic):
            return self._in_bulk(distribution.draw(lambda name, own: self._shared_level(name, own, seeds)))
        return self._in_bulk(self._quickest(distribution, axes, seeds))

    def _shared_level(self, name: str, axes: Axes, seeds: Node) -> Node:
        """Uniform draws that are the same for every state that asks by this name."""
        if name not in self._named_levels:
            self._named_levels[name] = self._drawn_by("uniforms", axes, seeds)
        return self._named_levels[name]

    def _quickest(self, distribution: Distribution, axes: Axes, seeds: Node) -> Node:
        def level() -> Node:
            return self._drawn_by("uniforms", axes, seeds)

        def gamma(shape: Node) -> Node:
            return self._drawn_by("gammas", axes, seeds, shape)

        def poisson(mean: Node) -> Node:
            return apply("poisson_quantile", level(), mean)

        def negative_binomial(mean: Node, size: Node) -> Node:
            size = apply("minimum", size, 1e100)  # an infinite size is a Poisson's
            return poisson(gamma(size) * (mean / size))

        def zero_inflated(chance: Node, *_: Node) -> Node:
            assert isinstance(distribution, ZeroInflated)
            return where(less(level(), chance), 0, self._quickest(distribution.inflated, axes, seeds))

        ways: dict[str, Callable[..., Node]] = {
            "poisson": poisson,
            "binomial": lambda n, p: apply("binomial_quantile", level(), n, p),
            "negative_binomial": negative_binomial,
            "zero_inflated": zero_inflated,
            "gamma": lambda shape, rate: gamma(shape) / rate,
        }
        if not isinstance(distribution, Univariate) or distribution.truncated or distribution.name not in ways:
            return distribution.quantile(self.scores(axes, seeds))
        return distribution.shift + distribution.scale * ways[distribution.name](*distribution.args)
