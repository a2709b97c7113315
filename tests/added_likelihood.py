"""A likelihood that is added from outside, as docs/architecture.md describes: Poisson counts of a gamma state.

If each year's state is drawn afresh from gamma(shape, rate), its count is negative binomial, and the state given a
count y is gamma(shape + y, rate + 1).
"""

from dataclasses import replace

import numpy as np

from modelspec.equations.observed_density import observed_terms
from modelspec.formula.distributions import Univariate
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import depends_on
from modelspec.likelihoods.density import LikelihoodGraph
from modelspec.likelihoods.protocol import GraphLikelihood, Smoother


class GammaPoissonLikelihood(GraphLikelihood):
    merit = "its counts are negative binomial"
    method = "gamma-Poisson mixture"

    @classmethod
    def obstacle(cls, model):
        if len(model.states) != 1 or len(model.observations) != 1 or model.clock.census != "end":
            return "it is not one state, counted at the end of each step"
        (state,), (counts,) = model.states, model.observations
        is_gamma = state.noise and state.noise == Univariate("gamma", state.noise.args)
        if not is_gamma or any(depends_on(node, model.variables) for node in state.noise.nodes):
            return "its state is not drawn afresh from a gamma"
        return "" if counts.distribution == Univariate("poisson", (state.variable,)) else "its counts are not Poisson"

    def graph(self, bind):
        shape, rate = self.model.states[0].noise.args
        mixture = Univariate("negative_binomial", (shape / rate, shape))
        return LikelihoodGraph.of(observed_terms([replace(self.model.observations[0], distribution=mixture)], bind))

    def smoother(self):
        return GammaSmoother(self.model)


class GammaSmoother(Smoother):
    def __init__(self, model):
        self.state, self.counts = model.states[0], model.observations[0]

    def _given_counts(self, point):
        axes, counted = self.counts.axes, self.counts.counted
        shape, rate = (evaluate_on(node, axes, point) for node in self.state.noise.args)
        return shape + np.where(counted, evaluate_on(self.counts.observed, axes), 0), rate + counted

    def _path(self, point, values):
        return {self.state.name: np.append(evaluate_on(self.state.initial, (), point), values)}

    def mean_path(self, point):
        shape, rate = self._given_counts(point)
        return self._path(point, shape / rate)

    def path(self, point, random):
        shape, rate = self._given_counts(point)
        return self._path(point, random.gamma(shape, 1 / rate))
