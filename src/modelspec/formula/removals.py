"""`multinomial(N, p)` of a hidden count N, as in removal and distance sampling.

Each of the N individuals falls in class k with chance p[k], and otherwise is not seen. So each count is binomial, given
those before it: of the individuals that are left, with chance p[k] / (1 - p[1] - ... - p[k - 1]).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.formula.distributions import Multinomial, Univariate
from modelspec.graph.algebra import ZERO, apply, equal, less, rename, take, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axis, Node, constant
from modelspec.graph.structure import presence

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Removals(Univariate):
    """The binomial of each count, given the observed counts before it `along` an axis."""

    along: Axis | None = None

    @classmethod
    def of(cls, multinomial: Multinomial, observed: Node) -> Removals:
        """The individuals of a class whose count is missing are among the unseen."""
        axis = multinomial.along
        individuals, chances = multinomial.args
        present = presence(observed)
        counts = where(present, observed, 0)
        if evaluate(present).any():  # if not, a simulation is to fill them all
            chances = where(present, chances, 0)
        left = 1 - _total_before(chances, axis)
        given = where(equal(chances, 0), 0, chances / apply("maximum", left, 1e-300))
        given = where(less(1, given) * less(chances, left + _ROUNDING), 1, given)
        return cls("binomial", (individuals - _total_before(counts, axis), given), along=axis)

    def draw(self, z: Node) -> Node:
        """New counts, each given the new ones before it."""
        assert self.along
        axis = self.along
        left = take(self.args[0], {axis: 0})
        counts: Node = ZERO
        for i in range(axis.size):
            drawn = Univariate("binomial", (left, take(self.args[1], {axis: i}))).quantile(take(z, {axis: i}))
            left = left - drawn
            counts = where(constant(np.arange(axis.size) == i, [axis]), drawn, counts)
        return counts


def _total_before(values: Node, axis: Axis) -> Node:
    earlier = constant(np.tri(axis.size, k=-1), [axis, axis.twin])
    return total(earlier * rename(values, {axis: axis.twin}), [axis.twin])
