"""A route: the linear map by which one transition takes individuals from their cells to others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from modelspec.graph.algebra import ONE, fill, rename, take, total
from modelspec.graph.nodes import Axes, Axis, Constant, Index, Node, union


@dataclass(frozen=True)
class Leg:
    """One stage of a route: times `factor`, and then summed `over` some axes, and `into` positions on others."""

    factor: Node
    over: Axes = ()
    into: Index = ()


@dataclass(frozen=True)
class Route:
    """The first leg's factor is the rate, and each later leg takes one of the `moved` axes to its twin.

    `spread` are the axes along which the individuals of one cell can go different ways.
    """

    legs: tuple[Leg, ...]
    moved: Axes
    spread: Axes

    @classmethod
    def of(cls, legs: tuple[Leg, ...], moved: Axes, source: Axes) -> Route:
        """The route of individuals that start on the axes `source`, which include time."""
        parts = [node for leg in legs for node in (leg.factor, *dict(leg.into).values())]
        return cls(legs, moved, union(axis for node in parts for axis in node.axes if axis not in source))

    def map(self, change: Callable[[Node], Node]) -> Route:
        return replace(self, legs=tuple(replace(leg, factor=change(leg.factor)) for leg in self.legs))

    @property
    def positions(self) -> dict[Axis, Constant]:
        """For each twin on which the destination is certain, that destination."""
        return {axis: positions for leg in self.legs for axis, positions in leg.into}

    @property
    def summed(self) -> Axes:
        return union(*(leg.over for leg in self.legs))

    @property
    def rate_and_weights(self) -> tuple[Node, Node]:
        """The product of the factors, in two parts: those that lack the axes of `spread`, and those that have some."""
        rate: Node = ONE
        weights: Node = ONE
        for leg in self.legs:
            if set(self.spread).isdisjoint(leg.factor.axes):
                rate = rate * leg.factor
            else:
                weights = weights * leg.factor
        return rate, fill(weights, self.spread)

    @property
    def per_capita(self) -> Node:
        """How many arrive anywhere, for each individual of a cell."""
        return self.expected(ONE)

    def expected(self, value: Node) -> Node:
        """The transposed map: for one individual of each cell, the total of `value` over all that it delivers."""
        rate, weights = self.rate_and_weights
        at_destinations = take(rename(value, {axis: axis.twin for axis in self.moved}), self.positions)
        return rate * total(weights * at_destinations, self.spread)

    def delivered(self, individuals: Node) -> Node:
        """What arrives. Each axis is summed out as soon as it can be, so the whole kernel is never formed."""
        for leg in self.legs:
            individuals = total(individuals * leg.factor, leg.over, dict(leg.into))
        return self.arrived(individuals)

    def arrived(self, individuals: Node) -> Node:
        """`individuals`, with each twin renamed to the axis that they have arrived on."""
        return rename(individuals, {axis.twin: axis for axis in self.moved})
