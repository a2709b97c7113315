"""The moment filter as a likelihood."""

from __future__ import annotations

from modelspec.graph.algebra import without_names
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.moments.filter import MomentFilter
from modelspec.likelihoods.moments.noise import Unsuited
from modelspec.likelihoods.moments.smoothing import MomentSmoother
from modelspec.likelihoods.protocol import Accuracy, GraphLikelihood, Smoother
from modelspec.model.parts import Model
from modelspec.model.trajectory import Bind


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

    def smoother(self) -> Smoother:
        return MomentSmoother(self.model)
