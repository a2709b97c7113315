"""Laplace's approximation as a likelihood: for random effects, and for states with smooth noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from modelspec.equations.point import Point, starting_point
from modelspec.errors import ComputationError, ModelspecError, SpecError
from modelspec.formula.distributions import Distribution, MultivariateNormal, Univariate
from modelspec.graph.algebra import ZERO
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Integers, Node
from modelspec.graph.slopes import NoDerivative
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.forward.likelihood import ForwardLikelihood, first_summation
from modelspec.likelihoods.forward.network import has_discrete_quantities
from modelspec.likelihoods.forward.refusals import BoundReached
from modelspec.likelihoods.laplace.centred import CentredDensity
from modelspec.likelihoods.laplace.derivatives import Derivatives
from modelspec.likelihoods.laplace.hidden_estimates import HiddenReader
from modelspec.likelihoods.laplace.importance_check import ImportanceCheck
from modelspec.likelihoods.laplace.marginal_terms import LaplaceDensity, TermLayout
from modelspec.likelihoods.laplace.starts import hidden_starts
from modelspec.likelihoods.protocol import Accuracy, ApproximationError, Evaluation, HiddenEstimates, SmoothLikelihood
from modelspec.model.parts import Model

if TYPE_CHECKING:
    from modelspec.likelihoods.forward.summation import Summation


@lru_cache(maxsize=2)  # asking whether it applies builds them, and a fit then needs them again
def _graphs(model: Model, summation: Summation | None) -> tuple[CentredDensity, Derivatives]:
    joint = CentredDensity(model, starting_point(model), summation)
    return joint, Derivatives(joint.terms, joint.columns, joint.loops)


@dataclass(frozen=True)
class LaplaceLikelihood(SmoothLikelihood):
    """Integrates out random effects and states together, by a Gaussian about their joint mode.

    Discrete quantities are summed out first. `widened` is such a sum with higher bounds than those at the start.
    """

    widened: Summation | None = None

    integrated_by = "laplace"
    accuracy = Accuracy.APPROXIMATE
    integrates_effects = True
    sums_discrete = True
    merit = "Laplace's approximation integrates out what is hidden"

    @classmethod
    def obstacle(cls, model: Model) -> str:
        if has_discrete_quantities(model) and (obstacle := ForwardLikelihood.obstacle(model)):
            return f"it has discrete quantities that cannot be summed out, as {obstacle}"
        for state in () if has_discrete_quantities(model) else model.states:
            for drawn in (each for each in (state.initial, state.noise) if isinstance(each, Distribution)):
                if not isinstance(drawn, Univariate | MultivariateNormal):
                    return f"`{state.name}` is drawn from `{drawn.name}`, whose cells are tied to each other"
            if state.noise and state.floor:
                return f"the `floor` of `{state.name}` gives its noise a lump, which has no density"
        try:
            return "" if _graphs(model, cls(model).summation)[0].size else "nothing in it is both hidden and continuous"
        except NoDerivative as error:
            return f"a hidden quantity passes through `{error}`, which has no second derivative here"
        except SpecError as error:
            return f"its Hessian is too large: {error.faults[0].cause}"

    @property
    def summation(self) -> Summation | None:
        """The sum over the model's discrete quantities, if it has any."""
        return self.widened or (first_summation(self.model) if has_discrete_quantities(self.model) else None)

    def with_bounds_for(self, density: LikelihoodDensity, position: Array) -> LaplaceLikelihood:
        """The bounds are checked at the mode of the random effects."""
        assert isinstance(density, LaplaceDensity)
        summation, joint = self.summation, density.joint
        if not (summation and summation.bounds) or density.value(position) == -math.inf:
            return self
        known = {each: density.program.value(each) for each in (*density.inputs, *joint.columns)}
        point = self.coordinates.point(position)
        for effect, block in joint.effects.items():
            point[effect.variable] = evaluate_on(joint.recentred(block.value), effect.variable.axes, known)
        enough = summation.enough_for(point)
        return self if enough is summation else replace(self, widened=enough)

    def density(self, log_prior: Node = ZERO) -> LaplaceDensity:
        point = starting_point(self.model)
        density = LaplaceDensity(*_graphs(self.model, self.summation), self.coordinates.variables, log_prior)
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
        try:
            enough = self.with_bounds_for(density, position)
        except BoundReached as reached:
            raise ComputationError(f"{reached.cause}. Check the `values`.") from None
        if enough is not self:
            return enough.evaluate(point, random)
        loglik = density.value(position)
        if loglik == -math.inf:
            raise self.failure_at(point)
        error = self.error(density, position, np.zeros((len(position), 0)), random)
        return Evaluation(loglik, "Laplace approximation", error=error)

    def failure_at(self, point: Point) -> ModelspecError:
        density = self.density()
        density.value(self.coordinates.of(point))
        if density.culprit is None and self.summation:
            return ForwardLikelihood(self.model, self.widened).failure_at(point)
        if density.culprit is None:
            return super().failure_at(point)
        return ComputationError(
            f"the joint density has no maximum in {density.joint.describe(density.culprit)} at the starting values, so "
            "it cannot be integrated out. If no data inform it, give it a proper distribution, such as "
            "`initial: normal(0, 10)`; otherwise give better `values`."
        )

    def term_labels(self) -> list[str]:
        return TermLayout(*_graphs(self.model, self.summation)).labels()

    @property
    def terms_are(self) -> str:
        if TermLayout(*_graphs(self.model, self.summation)).by_group:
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
