"""Taking the states' means and covariance through one step.

The step is replaced by its tangent J at the means, so the covariance C becomes J C J' plus that of the noise. The mean
keeps the next term of its series, trace(H C) / 2, where H holds the second derivatives.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from modelspec.graph.algebra import ZERO, Rewrite, apply, identity, less, rename, take, total, where
from modelspec.graph.nodes import BASIS, Axes, Axis, Node, constant, run
from modelspec.graph.tangents import tangent
from modelspec.likelihoods.kalman.linear_gaussian import Concatenation
from modelspec.likelihoods.moments.covariances import Factors, Identity, Loadings
from modelspec.likelihoods.moments.marginals import Tilt, Tilted
from modelspec.likelihoods.moments.noise import NoiseMoments
from modelspec.likelihoods.moments.scales import LOG_OF_NOTHING
from modelspec.likelihoods.moments.update import SharedGaussian, Update
from modelspec.model.parts import State


class Stacking(ABC):
    """Several arrays, whose cells lie end to end along `axis`."""

    axis: Axis

    @abstractmethod
    def stacked(self, arrays: Sequence[Node]) -> Node: ...

    @abstractmethod
    def unstacked(self, node: Node) -> list[Node]: ...

    def together(self, tilts: Sequence[Tilt]) -> Tilt:
        """Weighs all the cells, each array in its own way."""

        def tilt(mean: Node, variance: Node) -> Tilted:
            found = [each(*moments) for each, *moments in zip(tilts, self.unstacked(mean), self.unstacked(variance))]
            return Tilted(*(self.stacked([getattr(each, field.name) for each in found]) for field in fields(Tilted)))

        return tilt


class EndToEnd(Stacking):
    """A stacking on an axis of its own."""

    def __init__(self, name: str, order: float, arrays: Sequence[Axes]) -> None:
        self.concatenation = Concatenation.of(name, order, arrays)
        self.axis = self.concatenation.axis

    def stacked(self, arrays: Sequence[Node]) -> Node:
        return self.concatenation.stacked(arrays)

    def unstacked(self, node: Node) -> list[Node]:
        return [
            take(node, {self.axis: run(axes[0], int(positions[0])) if len(axes) == 1 else constant(positions, axes)})
            for axes, positions in self.concatenation.parts
        ]


@dataclass(frozen=True)
class PredictedMoments:
    """The next states before any floor: `cells`. Their factors are `reach`' x, plus any shared noise."""

    cells: SharedGaussian
    reach: Node


class Propagation(Stacking):
    """A way to hold the covariance of the states, whose cells lie along `axis`.

    A belief is a list of arrays: the means, and then whatever makes up the covariance. Formulas are functions of
    `stand_ins`, one for each state on the scale that it is carried on.
    """

    stand_ins: Mapping[State, Node]

    @property
    @abstractmethod
    def belief_axes(self) -> list[Axes]:
        """The axes of each array of a belief, within one population."""

    @property
    @abstractmethod
    def first_loadings(self) -> Loadings:
        """Those of the states that enter the first step."""

    @abstractmethod
    def belief(self, update: Update, loadings: Loadings) -> list[Node]:
        """What is carried on from an update of cells that had these loadings."""

    @abstractmethod
    def predict(self, belief: Sequence[Node], noises: Sequence[NoiseMoments]) -> PredictedMoments:
        """Takes a belief through one step."""

    @abstractmethod
    def covariance(self, belief: Sequence[Node]) -> tuple[Node, Node, Node]:
        """A belief's covariance as diag(d) + W M W': d, W on the cells and the factors, and M."""

    def at_means(self, belief: Sequence[Node]) -> Rewrite:
        """Rewrites a formula to its value at the means of a belief."""
        return Rewrite(dict(zip(self.stand_ins.values(), self.unstacked(belief[0]))))


class Dense(EndToEnd, Propagation):
    """The whole covariance, for any model whose populations are small enough."""

    def __init__(self, stand_ins: Mapping[State, Node], apart: Axes) -> None:
        own = [tuple(axis for axis in state.axes if axis not in apart) for state in stand_ins]
        super().__init__("<state>", BASIS + 1, own)
        self.stand_ins = stand_ins
        self.apart = apart
        self.factors = Factors.all_of(self.axis)
        self.basis = self.concatenation.basis(self.axis.twin)

    @property
    def belief_axes(self) -> list[Axes]:
        return [(self.axis,), self.factors.square]

    @property
    def first_loadings(self) -> Loadings:
        return Identity(self.axis, self.factors)

    def belief(self, update: Update, loadings: Loadings) -> list[Node]:
        slopes = update.slopes
        shared = update.shared * slopes * rename(slopes, {self.axis: self.axis.twin})
        return [update.mean, shared + where(identity(self.axis), update.own, 0)]

    def covariance(self, belief: Sequence[Node]) -> tuple[Node, Node, Node]:
        return ZERO, identity(self.axis), belief[1]

    def slopes(self, node: Node) -> Node:
        """The slope of a formula in each cell, along the twin of `axis`."""
        return tangent(node, dict(zip(self.stand_ins.values(), self.basis)))

    def expected(self, node: Node, covariance: Node, positive: bool = False) -> Node:
        """The mean of a formula, to second order. If it is `positive`, the correction cannot take it below zero."""
        rows = dict(zip(self.stand_ins.values(), self.unstacked(covariance)))
        change = 0.5 * total(tangent(self.slopes(node), rows), [self.axis.twin])
        if change is ZERO or not positive:
            return node + change
        return where(less(change, 0), node**2 / (apply("maximum", node, 0) - change), node + change)

    def transposed(self, matrix: Node) -> Node:
        return rename(matrix, {self.axis: self.axis.twin, self.axis.twin: self.axis})

    def shared_noise(self, noises: Sequence[NoiseMoments]) -> Node:
        """The part of the noise's covariance that ties cells together."""
        basis = dict(zip(self.stand_ins, self.basis))
        return self.stacked([noise.shared(basis) if noise.shared else ZERO for noise in noises])

    def _averaged(self, noise: NoiseMoments, covariance: Node) -> tuple[Node, Node]:
        """The noise's mean and variance, averaged over the states."""
        if not noise.by_formula:
            return noise.mean, noise.variance
        mean = self.expected(noise.mean, covariance, noise.is_positive)
        variance = apply("maximum", self.expected(noise.variance, covariance, positive=True), 0)
        return apply("maximum", mean, LOG_OF_NOTHING) if noise.of_log else mean, variance

    def predict(self, belief: Sequence[Node], noises: Sequence[NoiseMoments]) -> PredictedMoments:
        at_means = self.at_means(belief)
        covariance = belief[1]
        means, variances = zip(*(self._averaged(noise, covariance) for noise in noises))
        reach = at_means(self.transposed(self.stacked([self.slopes(noise.mean) for noise in noises])))
        shared = self.factors.sandwich(reach, covariance) + at_means(self.shared_noise(noises))
        predicted = SharedGaussian(
            at_means(self.stacked(means)), at_means(self.stacked(variances)), self.first_loadings, shared
        )
        return PredictedMoments(predicted, reach)
