"""The log density of the observations, given the states. Only the cells that count are computed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modelspec.formula.distributions import Multivariate, MultivariateNormal, Univariate
from modelspec.graph.algebra import add_up, fill, take, total, where
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CELLS, Axis, Constant, Loop, Node, constant
from modelspec.graph.structure import gather
from modelspec.likelihoods.deterministic.low_rank import low_rank_trajectory
from modelspec.likelihoods.deterministic.precomputing import with_precomputed_states
from modelspec.model.parts import Model, Observation
from modelspec.model.trajectory import Bind, Trajectory, steps_observed, trajectory

_LONG = 16


@dataclass(frozen=True)
class LikelihoodGraph:
    """The cells of the graphs in `pointwise` add up to `total`. If it is `approximate`, see `low_rank`."""

    total: Node
    pointwise: Sequence[Node]
    loops: tuple[Loop, ...]
    approximate: bool = False


def _safe(observation: Observation) -> Constant:
    return constant(
        np.where(observation.counted, evaluate_on(observation.observed, observation.axes), 1),
        observation.axes,
    )


def observed_terms(observations: Iterable[Observation], seen: Bind) -> list[Node]:
    """For each observation, the log densities of the cells that count."""
    return [_terms(observation, seen) for observation in observations if observation.counted.any()]


def _terms(observation: Observation, seen: Bind) -> Node:
    distribution, counted, axes = observation.distribution, observation.counted, observation.axes
    # A vector is observed whole; and so is a long row with no gaps, which is quicker than cell by cell.
    whole = [distribution.along] if isinstance(distribution, Multivariate) else []
    if not whole and len(axes) > 1 and axes[-1].size >= _LONG and (counted.any(axis=-1) == counted.all(axis=-1)).all():
        whole = [axes[-1]]
    counted = np.asarray(counted.any(axis=tuple(map(axes.index, whole))))
    rows = Axis(CELLS + 5, "<observed>", int(counted.sum()))
    outer = [axis for axis in axes if axis not in whole]
    positions = {axis: constant(p, [rows]) for axis, p in zip(outer, np.nonzero(counted) if outer else ())}
    distribution = distribution.map(lambda node: gather(seen(node), positions))
    y = take(_safe(observation), positions)
    if isinstance(distribution, MultivariateNormal):
        present = take(constant(observation.counted, axes), positions)
        return total(distribution.log_terms(y, present), whole)
    return (
        fill(distribution.log_density(y), y.axes)
        if isinstance(distribution, Univariate)
        else distribution.log_density(y)
    )


def masked_density(observation: Observation, seen: Bind) -> Node:
    """The log density of every cell, with 0 for those that do not count."""
    distribution = observation.distribution.map(seen)
    counted = constant(observation.counted, observation.axes)
    if isinstance(distribution, MultivariateNormal):
        return distribution.log_terms(_safe(observation), counted)
    if isinstance(distribution, Multivariate):
        counted = take(counted, {distribution.along: 0})  # type: ignore[assignment]
    return where(counted, distribution.log_density(_safe(observation)), 0)


def summed(terms: Iterable[Node]) -> Node:
    return add_up(total(node, node.axes) for node in terms)


def deterministic(model: Model, bind: Bind) -> LikelihoodGraph:
    """The likelihood along the noise-free path."""
    return _along(model, trajectory(model, bind, steps=steps_observed(model)))


def quick_deterministic(model: Model, bind: Bind, precision: float | None) -> LikelihoodGraph:
    """The same, to be evaluated many times. With a `precision`, it may be approximate."""
    steps = steps_observed(model)
    if precision and (path := low_rank_trajectory(model, bind, steps, precision)):
        return replace(_along(model, path), approximate=True)
    return _along(model, with_precomputed_states(trajectory(model, bind, steps=steps)))


def _along(model: Model, path: Trajectory) -> LikelihoodGraph:
    terms = observed_terms(model.observations, path.seen)
    return LikelihoodGraph(summed(terms), terms, path.loops)


def fingerprint(model: Model) -> str:
    """The same for two models exactly when they give a density to the same numbers."""
    values = [evaluate_on(o.observed, o.axes)[o.counted] for o in model.observations]
    rounded = np.sort(np.concatenate([[], *values])).astype(np.float32) + np.float32(0)
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
