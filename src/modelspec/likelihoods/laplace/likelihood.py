"""Laplace's approximation as a likelihood: for random effects, and for states with smooth noise."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from modelspec.errors import ComputationError, ModelspecError, SpecError
from modelspec.formula.distributions import Distribution, MultivariateNormal, Univariate
from modelspec.graph.algebra import ZERO
from modelspec.graph.nodes import Array, Integers, Node
from modelspec.graph.slopes import NoDerivative
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.laplace.centred import CentredDensity
from modelspec.likelihoods.laplace.derivatives import Derivatives
from modelspec.likelihoods.laplace.hidden_estimates import HiddenReader
from modelspec.likelihoods.laplace.importance_check import ImportanceCheck
from modelspec.likelihoods.laplace.marginal_terms import LaplaceDensity, TermLayout
from modelspec.likelihoods.laplace.starts import hidden_starts
from modelspec.likelihoods.protocol import Accuracy, ApproximationError, Evaluation, HiddenEstimates, SmoothLikelihood
from modelspec.model.parts import Model
from modelspec.model.point import Point, starting_point


@lru_cache(maxsize=2)  # asking whether it applies builds them, and a fit then needs them again
def _graphs(model: Model) -> tuple[CentredDensity, Derivatives]:
    joint = CentredDensity(model, starting_point(model))
    return joint, Derivatives(joint.terms, joint.columns, joint.loops)


class LaplaceLikelihood(SmoothLikelihood):
    """Integrates out random effects and states together, by a Gaussian about their joint mode."""

    integrated_by = "laplace"
    accuracy = Accuracy.APPROXIMATE
    integrates_effects = True
    merit = "Laplace's approximation integrates out what is hidden"

    @classmethod
    def obstacle(cls, model: Model) -> str:
        for state in model.states:
            for drawn in (each for each in (state.initial, state.noise) if isinstance(each, Distribution)):
                if drawn.discrete:
                    return f"`{state.name}` is drawn from `{drawn.name}`, which is discrete"
                if not isinstance(drawn, Univariate | MultivariateNormal):
                    return f"`{state.name}` is drawn from `{drawn.name}`, whose cells are tied to each other"
            if state.noise and state.floor:
                return f"the `floor` of `{state.name}` gives its noise a lump, which has no density"
        try:
            return "" if _graphs(model)[0].size else "nothing in it is hidden"
        except NoDerivative as error:
            return f"a hidden quantity passes through `{error}`, which has no second derivative here"
        except SpecError as error:
            return f"its Hessian is too large: {error.faults[0].cause}"

    def density(self, log_prior: Node = ZERO) -> LaplaceDensity:
        point = starting_point(self.model)
        density = LaplaceDensity(*_graphs(self.model), self.coordinates.variables, log_prior)
        self._start(density, point)
        return density

    def _start(self, density: LaplaceDensity, point: Point) -> None:
        """Makes the mode at `point` the start of every search. If none is found there, the best guess must do."""
        position, guesses = self.coordinates.of(point), []
        for by_column in hidden_starts(density.joint, point):
            guesses.append(by_column[np.argsort(density.pattern.rank)])
            density.start_from(guesses[-1])
            if density.value(position) > -math.inf:
                density.start_from(density.mode)
                return
        density.start_from(guesses[0])

    def evaluate(self, point: Point, random: np.random.Generator, particles: int | None = None) -> Evaluation:
        density, position = self.density(), self.coordinates.of(point)
        loglik = density.value(position)
        if loglik == -math.inf:
            raise self.failure_at(point)
        error = self.error(density, position, np.zeros((len(position), 0)), random)
        return Evaluation(loglik, "Laplace approximation", error=error)

    def failure_at(self, point: Point) -> ModelspecError:
        density = self.density()
        density.value(self.coordinates.of(point))
        if density.culprit is None:
            return super().failure_at(point)
        return ComputationError(
            f"the joint density has no maximum in {density.joint.describe(density.culprit)} at the starting values, so "
            "it cannot be integrated out. If no data inform it, give it a proper distribution, such as "
            "`initial: normal(0, 10)`; otherwise give better `values`."
        )

    def term_labels(self) -> list[str]:
        return TermLayout(*_graphs(self.model)).labels()

    @property
    def terms_are(self) -> str:
        if TermLayout(*_graphs(self.model)).by_group:
            return "marginal densities, by independent group"
        return "marginal predictive densities, by block of the data"

    def error(
        self, density: LikelihoodDensity, position: Array, root: Array, random: np.random.Generator
    ) -> ApproximationError:
        assert isinstance(density, LaplaceDensity)
        return ImportanceCheck(density).error(position, root, random)

    def hidden_estimates(
        self,
        density: LikelihoodDensity,
        position: Array,
        root: Array,
        draws: Array,
        with_paths: Integers,
        refit: bool,
        random: np.random.Generator,
    ) -> HiddenEstimates:
        assert isinstance(density, LaplaceDensity)
        return HiddenReader(density.joint, density).estimates(position, root, draws, with_paths, refit, random)
