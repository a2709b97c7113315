"""The moment filter as a likelihood."""

from __future__ import annotations

import numpy as np

from modelspec.equations.point import Point
from modelspec.equations.trajectory import Bind
from modelspec.errors import ComputationError
from modelspec.graph.algebra import without_names
from modelspec.graph.nodes import Array
from modelspec.likelihoods.density import LikelihoodDensity, LikelihoodGraph
from modelspec.likelihoods.moments.filter import MomentFilter
from modelspec.likelihoods.moments.noise import Unsuited
from modelspec.likelihoods.moments.particle_check import measured_error
from modelspec.likelihoods.moments.smoothing import MomentSmoother
from modelspec.likelihoods.particles.likelihood import AdaptedLikelihood, ParticleLikelihood
from modelspec.likelihoods.protocol import Accuracy, ApproximationError, Evaluation, GraphLikelihood, Smoother
from modelspec.model.parts import Model


class MomentLikelihood(GraphLikelihood):
    """An approximation for states whose noise is discrete or floored, or is in very many cells."""

    integrated_by = "moments"
    accuracy = Accuracy.APPROXIMATE
    merit = "the moment filter integrates out its states"
    method = "moment filter"

    @classmethod
    def obstacle(cls, model: Model) -> str:
        try:
            MomentFilter(model, without_names())
        except Unsuited as reason:
            return str(reason)
        return ""

    def graph(self, bind: Bind) -> LikelihoodGraph:
        return MomentFilter(self.model, bind).likelihood()

    def evaluate(self, point: Point, random: np.random.Generator, particles: int | None = None) -> Evaluation:
        density = self.density()
        position = self.coordinates.of(point)
        loglik = density.value(position)
        if loglik == -np.inf:
            self._particle_filter().evaluate(point, random)  # if this fails too, it says at what time
            raise ComputationError("the moment filter is not finite at these values. Use `--integrate particles`.")
        error = self.error(density, position, np.zeros((len(position), 0)), random)
        return Evaluation(loglik, self.method, error=error)

    def error(
        self, density: LikelihoodDensity, position: Array, root: Array, random: np.random.Generator
    ) -> ApproximationError:
        return measured_error(self._particle_filter(), density, position, root, random)

    def _particle_filter(self) -> ParticleLikelihood:
        """The adapted particle filter; where counts see several cells, the ordinary one."""
        kind = ParticleLikelihood if AdaptedLikelihood.obstacle(self.model) else AdaptedLikelihood
        return kind(self.model)

    def smoother(self) -> Smoother:
        return MomentSmoother(self.model)
