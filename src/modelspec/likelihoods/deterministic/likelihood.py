"""The likelihood along the path without noise, and two quicker ways to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.equations.observed_density import LoglikAlong, observed_terms
from modelspec.equations.point import Point
from modelspec.equations.trajectory import Bind, Trajectory, steps_observed, trajectory
from modelspec.graph.nodes import Array
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.deterministic.low_rank import PRECISIONS, low_rank_trajectory
from modelspec.likelihoods.deterministic.precomputing import with_precomputed_states
from modelspec.likelihoods.protocol import GraphLikelihood, Smoother, SmoothLikelihood
from modelspec.likelihoods.simulator import Paths, Simulator
from modelspec.model.parts import Model


class DeterministicLikelihood(GraphLikelihood):
    """Exact for a model with no latent states. Made for any other, it is the likelihood of its noise-free path."""

    merit = "it has no latent states"

    @classmethod
    def obstacle(cls, model: Model) -> str:
        return "it has latent states" if model.latent else ""

    def graph(self, bind: Bind) -> LikelihoodGraph:
        path = self._trajectory(bind)
        return LikelihoodGraph.of(observed_terms(self.model.observations, path.seen), path.loops)

    def _trajectory(self, bind: Bind) -> Trajectory:
        return trajectory(self.model, bind, steps=steps_observed(self.model))

    def smoother(self) -> Smoother:
        return _NoiseFreePath(self._simulator)

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self.model, noise=False)

    def with_shortcuts(self) -> SmoothLikelihood:
        return _quickest(self.model, PRECISIONS)


class _NoiseFreePath(Smoother):
    """States that follow from the parameters, whatever the data."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def mean_path(self, point: Point) -> Paths:
        return self._simulator.run(point).paths

    def path(self, point: Point, random: np.random.Generator) -> Paths:
        return self.mean_path(point)


class _PrecomputedLikelihood(DeterministicLikelihood):
    """The same likelihood, with whatever no parameter can change worked out once."""

    def _trajectory(self, bind: Bind) -> Trajectory:
        return with_precomputed_states(super()._trajectory(bind))


@dataclass(frozen=True)
class _LowRankLikelihood(DeterministicLikelihood):
    """With the growth kernel cut to the first of `precisions`. The others are what it can be refined to."""

    precisions: tuple[float, ...]

    is_shortcut = True

    def path_if_any(self, bind: Bind) -> Trajectory | None:
        return low_rank_trajectory(self.model, bind, steps_observed(self.model), self.precisions[0])

    @cached_property
    def own_path(self) -> Trajectory | None:
        return self.path_if_any(self.coordinates.bind)

    def _trajectory(self, bind: Bind) -> Trajectory:
        path = self.own_path if bind is self.coordinates.bind else self.path_if_any(bind)
        assert path
        return path

    @cached_property
    def _exact_loglik(self) -> LoglikAlong:
        return LoglikAlong(self.model)

    def shortfall(self, position: Array, loglik: float) -> float:
        run = self._simulator.run(self.coordinates.point(position))
        return self._exact_loglik(run.known) - loglik

    def refined(self) -> SmoothLikelihood:
        return _quickest(self.model, self.precisions[1:])


def _quickest(model: Model, precisions: tuple[float, ...]) -> SmoothLikelihood:
    if precisions and (low_rank := _LowRankLikelihood(model, precisions)).own_path:
        return low_rank
    return _PrecomputedLikelihood(model)
