"""The log density of the observations, given the states. Only the cells that count are computed."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.formula.distributions import Multivariate, MultivariateNormal
from modelspec.graph.algebra import add_up, take, total, where
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CELLS, Axis, Constant, Loop, Node, constant
from modelspec.graph.structure import gather
from modelspec.model.forms.trajectory import Bind, steps_observed, trajectory
from modelspec.model.parts import Model, Observation


@dataclass(frozen=True)
class Terms:
    """One observation's log densities along `axis`; `positions` says which cell each is."""

    observation: Observation
    axis: Axis
    positions: dict[Axis, Constant]
    node: Node

    def cell(self, i: int) -> dict[Axis, int]:
        return {axis: int(positions.values[i]) for axis, positions in self.positions.items()}


@dataclass(frozen=True)
class Likelihood:
    """`pointwise` are graphs on one axis each, whose cells add up to `total`."""

    total: Node
    pointwise: Sequence[Node]
    loops: tuple[Loop, ...]
    terms: Sequence[Terms] = ()


def _safe(observation: Observation) -> Constant:
    return constant(
        np.where(observation.counted, evaluate_on(observation.observed, observation.axes), 1),
        observation.axes,
    )


def observed_terms(observations: Iterable[Observation], seen: Bind) -> list[Terms]:
    found = []
    for observation in observations:
        distribution, counted, axes = observation.distribution, observation.counted, observation.axes
        if isinstance(distribution, Multivariate):
            counted = counted.any(axis=axes.index(distribution.along))
            axes = tuple(axis for axis in axes if axis != distribution.along)
        if not counted.any():
            continue
        axis = Axis(CELLS + 5, "<observed>", int(counted.sum()))
        positions = {a: constant(p, [axis]) for a, p in zip(axes, np.nonzero(counted) if axes else ())}
        distribution = distribution.map(lambda node: gather(seen(node), positions))  # noqa: B023
        y = take(_safe(observation), positions)
        if isinstance(distribution, MultivariateNormal):
            present = take(constant(observation.counted, observation.axes), positions)
            node = total(distribution.log_terms(y, present), [distribution.along])
        else:
            node = distribution.log_density(y)
        found.append(Terms(observation, axis, positions, node))
    return found


def masked_density(observation: Observation, seen: Bind) -> Node:
    """The log density of every cell, with 0 for those that do not count."""
    distribution, counted = (
        observation.distribution.map(seen),
        constant(observation.counted, observation.axes),
    )
    if isinstance(distribution, MultivariateNormal):
        return distribution.log_terms(_safe(observation), counted)
    if isinstance(distribution, Multivariate):
        counted = take(counted, {distribution.along: 0})  # type: ignore[assignment]
    return where(counted, distribution.log_density(_safe(observation)), 0)


def summed(terms: Iterable[Terms]) -> Node:
    return add_up(total(each.node, [each.axis]) for each in terms)


def deterministic(model: Model, bind: Bind) -> Likelihood:
    """The likelihood along the noise-free path."""
    path = trajectory(model, bind, steps=steps_observed(model))
    terms = observed_terms(model.observations, path.seen)
    return Likelihood(summed(terms), [each.node for each in terms], path.loops, terms)


def fingerprint(model: Model) -> str:
    """The same for two models exactly when they give a density to the same numbers."""
    values = [evaluate_on(o.observed, o.axes)[o.counted] for o in model.observations]
    rounded = np.sort(np.concatenate([[], *values])).astype(np.float32) + np.float32(0)
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
