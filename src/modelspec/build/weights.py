"""`weights` beside `as`: how many times each observed cell counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.formula.distributions import Distribution, Multivariate
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node
from modelspec.graph.structure import presence


@dataclass(frozen=True)
class CellWeights:
    """The weights of an observation, on its `axes`. Where they are not `present`, their data are missing."""

    values: Array
    present: Mask
    axes: Axes

    @classmethod
    def of(cls, weights: Node, axes: Axes) -> CellWeights:
        return cls(evaluate_on(weights, axes), evaluate_on(presence(weights), axes) > 0, axes)

    @property
    def counting(self) -> Mask:
        """The cells that count at all."""
        return np.asarray(self.present & (self.values != 0))

    def wrong(self, observed: Mask, distribution: Distribution) -> tuple[Mask, str] | None:
        """Those of the `observed` cells whose weights cannot be, and what a weight must be; None if all is well."""
        given = observed & self.present
        impossible = given & ~(np.isfinite(self.values) & (self.values >= 0))
        if impossible.any():
            return impossible, "A weight is a number, zero or more."
        if isinstance(distribution, Multivariate):
            along = self.axes.index(distribution.along)
            uneven = given & (self.values < np.where(given, self.values, 0).max(axis=along, keepdims=True))
            if uneven.any():
                return uneven, f"A vector counts whole, so give one weight for all of `{distribution.along.name}`."
        return None

    def where_counted(self, counted: Mask) -> Array | None:
        """The weights, with 1 in cells that do not count; None if they are all 1."""
        weights = np.where(counted, self.values, 1.0)
        return weights if (weights != 1).any() else None
