"""A covariance of low rank, for a state on a long axis whose cells meet only through smooth kernels and totals.

The step's Jacobian is then U V', with a column in each for every total and for the leading singular vectors of every
kernel. So the next states have the covariance diag(noise) + U (V' C V) U', and a step costs bins times rank squared.
What is dropped is under a two-thousandth of the variance that a kernel passes on. That is negligible beside noise of
the same size in every bin, so only such noise is treated in this way. The means go through the exact kernels.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modelspec.compiler.kernels import LANES
from modelspec.graph.algebra import ONE, ZERO, Rewrite, add_up, is_operation, less, rename, total
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    BASIS,
    Apply,
    Array,
    Axes,
    Axis,
    Integers,
    Node,
    Sum,
    constant,
    depends_on,
    in_order,
    shape,
    variable,
)
from modelspec.graph.tangents import tangent
from modelspec.likelihoods.moments.covariances import Factors, Loadings, MatrixLoadings
from modelspec.likelihoods.moments.noise import NoiseMoments
from modelspec.likelihoods.moments.normals import Normal
from modelspec.likelihoods.moments.prediction import PredictedMoments, Propagation
from modelspec.likelihoods.moments.update import SharedGaussian, Update
from modelspec.model.parts import State

_LEAST_SINGULAR_VALUE = 0.02  # beside the greatest
_FEWEST_BINS, _MOST_BINS = 32, 1_000


@dataclass(frozen=True)
class _Passage:
    """A sum over the bins, of `source` times a matrix that is `leaving` times the transpose of `arriving`.

    Those two lie on the axes `stack`, then the bins or their twin, then the rank. For a total, both are ones.
    """

    node: Node
    source: Node
    stack: Axes
    leaving: Array
    arriving: Array
    ranks: Integers


def _in_lanes(counts: Integers) -> Integers:
    return -(-counts // LANES) * LANES


@lru_cache(maxsize=8)
def _singular_vectors(kernel: Node, axis: Axis) -> tuple[Axes, Array, Array, Integers] | None:
    """What a `_Passage` holds of a stack of kernels. The variants of a grid share them."""
    stack = tuple(each for each in kernel.axes if each not in (axis, axis.twin))
    matrices = evaluate_on(kernel, [*stack, axis, axis.twin])
    if not np.isfinite(matrices).all():
        return None
    sources, values, destinations = np.linalg.svd(matrices)
    ranks = np.maximum((values > _LEAST_SINGULAR_VALUE * values[..., :1]).sum(axis=-1), 1)
    kept = min(int(_in_lanes(ranks.max())), axis.size)
    return stack, sources[..., :kept].copy(), (destinations.mT * values[..., None, :])[..., :kept].copy(), ranks


def _passage(node: Sum, axis: Axis, outer: Axes) -> _Passage | None:
    terms = node.args[0]
    if node.into or node.over != (axis,):
        return None
    if set(node.axes) <= set(outer):
        return _Passage(node, terms, (), np.ones((axis.size, 1)), np.ones(1), np.array(1))
    if not (is_operation(terms, "multiply") and set(node.axes) <= {*outer, axis.twin}):
        return None
    source, kernel = terms.args
    if axis.twin in source.axes or not kernel.constant or outer[0] in kernel.axes:
        return None
    vectors = _singular_vectors(kernel, axis)
    return _Passage(node, source, *vectors) if vectors else None


def _passages(mean: Node, x: Node, axis: Axis) -> list[_Passage] | None:
    """The sums over the bins that x reaches cell by cell, if it reaches `mean` only through those."""
    outer = tuple(each for each in x.axes if each != axis)
    cell_by_cell = {x}
    found = []
    for node in in_order([mean]):
        if cell_by_cell.isdisjoint(node.args):
            continue
        if isinstance(node, Apply):
            cell_by_cell.add(node)
        elif isinstance(node, Sum) and (passage := _passage(node, axis, outer)):
            found.append(passage)
        else:
            return None
    return None if mean in cell_by_cell else found


def _factors_of(passages: Sequence[_Passage]) -> tuple[Factors, list[int]]:
    """The factors, and how many of them each passage has. With one passage, each population has its own rank."""
    if len(passages) == 1:
        (only,) = passages
        ranks = _in_lanes(only.ranks)
        return Factors(Axis(BASIS + 1, "<factors>", int(ranks.max())), constant(ranks, only.stack)), [
            only.leaving.shape[-1]
        ]
    widths = [int(each.ranks.max()) for each in passages]
    return Factors.all_of(Axis(BASIS + 1, "<factors>", int(_in_lanes(np.sum(widths))))), widths


class LowRank(Propagation):
    """The covariance in low rank.

    A belief is the means, the cells' own variances, their slopes B, the factors' covariance M, and U if that varies.
    The covariance is diag(own) + B U M U' B.
    """

    @classmethod
    def find(cls, stand_ins: Mapping[State, Node], apart: Axes, noises: Sequence[NoiseMoments]) -> LowRank | None:
        """None if the model is not of this kind."""
        state, x = next(iter(stand_ins.items()))
        noise = noises[0]
        own = [axis for axis in state.axes if axis not in apart]
        if len(stand_ins) > 1 or len(own) != 1 or not _FEWEST_BINS <= own[0].size <= _MOST_BINS:
            return None
        is_even = (
            noise.variance is not ZERO and own[0] not in noise.variance.axes and not depends_on(noise.variance, [x])
        )
        if not (is_even and isinstance(noise.marginal, Normal) and not noise.of_log and not noise.shared):
            return None
        passages = _passages(noise.mean, x, own[0])
        if not passages or sum(int(each.ranks.max()) for each in passages) > own[0].size / 2:
            return None
        return cls(stand_ins, own[0], noise.mean, passages)

    def __init__(self, stand_ins: Mapping[State, Node], axis: Axis, mean: Node, passages: Sequence[_Passage]) -> None:
        self.stand_ins = stand_ins
        (self._x,) = stand_ins.values()
        self.axis = axis
        self.factors, widths = _factors_of(passages)
        starts = np.cumsum([0, *widths])
        factor = self.factors.axis
        in_use = less(constant(np.arange(factor.size), [factor]), self.factors.rank)

        def in_own_columns(i: int, vectors: Array, axes: Axes) -> Node:
            placed = np.zeros((*shape(axes), factor.size))
            placed[..., starts[i] : starts[i + 1]] = vectors[..., : widths[i]]
            return constant(placed, [*axes, factor]) * in_use

        # One passage's terms may use another's result. That is held fixed while they are differentiated in x.
        stand_for_passages = {each.node: variable(f"<passage {i}>", each.node.axes) for i, each in enumerate(passages)}
        hold = Rewrite(stand_for_passages)
        release = Rewrite({stand_in: node for node, stand_in in stand_for_passages.items()})
        by_cell = {self._x: ONE}
        self._arrivals: dict[Node, Node] = {}
        self._bends: dict[Node, Node] = {}  # the second derivative of each passage's terms in their own cells
        departures, scales = [], []
        for i, each in enumerate(passages):
            twin = (axis.twin,) if axis.twin in each.node.axes else ()
            self._arrivals[each.node] = in_own_columns(i, each.arriving, (*each.stack, *twin))
            self._bends[each.node] = release(tangent(tangent(hold(each.node.args[0]), by_cell), by_cell))
            departures.append(in_own_columns(i, each.leaving, (*each.stack, axis)))
            scales.append(release(tangent(hold(each.source), by_cell)))
        self._u = tangent(mean, self._arrivals)
        self._u_is_fixed = self._u.constant and self._x.axes[0] not in self._u.axes
        # V is diag(scale) times a matrix. With one passage that matrix is data, which is quicker.
        self._scale = scales[0] if len(passages) == 1 else ONE
        self._v = departures[0] if len(passages) == 1 else add_up(v * scale for v, scale in zip(departures, scales))

    def stacked(self, arrays: Sequence[Node]) -> Node:
        return arrays[0]

    def unstacked(self, node: Node) -> list[Node]:
        return [node]

    def _loadings(self, matrix: Node) -> MatrixLoadings:
        return MatrixLoadings(self.axis, self.factors, matrix)

    @property
    def belief_axes(self) -> list[Axes]:
        loadings = [] if self._u_is_fixed else [(self.axis, self.factors.axis)]
        return [(self.axis,), (self.axis,), (self.axis,), self.factors.square, *loadings]

    @property
    def first_loadings(self) -> Loadings:
        return self._loadings(ZERO)

    def belief(self, update: Update, loadings: Loadings) -> list[Node]:
        assert isinstance(loadings, MatrixLoadings)
        varying = [] if self._u_is_fixed else [loadings.matrix]
        return [update.mean, update.own, update.slopes, update.shared, *varying]

    def _last_u(self, belief: Sequence[Node]) -> Node:
        return self._u if self._u_is_fixed else belief[4]

    def covariance(self, belief: Sequence[Node]) -> tuple[Node, Node, Node]:
        return belief[1], belief[2] * self._last_u(belief), belief[3]

    def predict(self, belief: Sequence[Node], noises: Sequence[NoiseMoments]) -> PredictedMoments:
        (noise,) = noises
        _, own, slopes, shared, *_ = belief
        at_means = self.at_means(belief)
        scale = at_means(self._scale)
        v = self._loadings(at_means(self._v))
        carried_on = self._loadings(self._last_u(belief)).gram(scale * slopes, v)
        following = self.factors.sandwich(carried_on, shared) + v.gram(scale**2 * own)
        reach = scale * v.matrix
        mean = at_means(noise.mean + self._second_order(noise.mean, belief, reach, carried_on, following))
        return PredictedMoments(
            SharedGaussian(mean, noise.variance, self._loadings(at_means(self._u)), following), reach
        )

    def _second_order(self, mean: Node, belief: Sequence[Node], reach: Node, carried_on: Node, following: Node) -> Node:
        """trace(H C) / 2, which is ZERO for a linear step. H has parts in the passages, in the cells, and in both."""
        _, own, slopes, shared, *_ = belief
        factor = self.factors.axis
        third = factor.twin.twin
        last_u = self._last_u(belief)
        with_last = total(rename(shared, {factor.twin: third}) * rename(carried_on, {factor: third}), [third])
        with_cells = own * reach + slopes * rename(total(last_u * with_last, [factor]), {factor.twin: factor})
        with_passages = {
            node: rename(total(arrival * following, [factor]), {factor.twin: factor})
            for node, arrival in self._arrivals.items()
        }
        # Moving the cells also moves the passages, whose own part is thus counted twice.
        mixed = tangent(self._u, {self._x: with_cells}) - 0.5 * tangent(self._u, with_passages)
        variances = own + slopes**2 * self._loadings(last_u).variances(shared)
        bent = {node: total(0.5 * bend * variances, [self.axis]) for node, bend in self._bends.items()}
        return total(mixed, [factor]) + tangent(mean, bent)
