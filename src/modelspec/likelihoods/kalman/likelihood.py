"""The Kalman filter as a likelihood."""

from __future__ import annotations

from modelspec.equations.trajectory import Bind
from modelspec.likelihoods.censuses import sees_states
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian, is_linear_gaussian
from modelspec.likelihoods.kalman.smoothing import KalmanSmoother
from modelspec.likelihoods.protocol import GraphLikelihood, Smoother
from modelspec.model.parts import Model


class KalmanLikelihood(GraphLikelihood):
    """The exact likelihood of a model that is linear and Gaussian in its states, on the natural or the log scale."""

    merit = "the Kalman filter gives its exact likelihood"
    method = "Kalman filter"

    @classmethod
    def obstacle(cls, model: Model) -> str:
        if model.diffuse:
            return "it has a diffuse start"
        if any(each.weights is not None and sees_states(model, each) for each in model.observations):
            return "an observation of its states has `weights`"
        return "" if is_linear_gaussian(model) else "it is not linear and Gaussian in latent states"

    def graph(self, bind: Bind) -> LikelihoodGraph:
        return LinearGaussian(self.model, bind).likelihood()

    def smoother(self) -> Smoother:
        return KalmanSmoother(self.model)
