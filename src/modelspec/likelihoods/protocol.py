"""What a likelihood is: one way of integrating out a model's hidden quantities.

A likelihood is immutable. Methods, criteria, profiles and forecasts ask it for what they need, never for its name:

- any `Likelihood` gives its value at a point, and the states given the data;
- a `SmoothLikelihood` gives a density with a gradient, and terms that add up to it;
- a `NoisyLikelihood` gives a particle filter.

To add one, subclass one of these, most simply `GraphLikelihood`, and enter it in `table.LIKELIHOODS`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from modelspec.equations.point import Point
from modelspec.equations.trajectory import Bind
from modelspec.errors import ModelspecError
from modelspec.graph.algebra import ZERO, without_names
from modelspec.graph.nodes import Array, Integers, Mask, Node, cells
from modelspec.likelihoods.coordinates import Coordinates
from modelspec.likelihoods.density import GraphDensity, LikelihoodDensity, LikelihoodGraph, end_to_end
from modelspec.likelihoods.explain import no_finite_likelihood
from modelspec.likelihoods.simulator import Paths
from modelspec.model.parts import Model
from modelspec.notices import Notice

if TYPE_CHECKING:
    from modelspec.likelihoods.particles.filtering import ParticleFilter


_LARGEST_ERROR = 1.0  # in log-likelihood, which is what one more parameter costs under AIC
_LARGEST_SE_OF_CORRECTION = 0.5
_LARGEST_SHIFT = 0.25  # in standard errors
ONE_STEP_AHEAD = "one-step-ahead predictive densities, by time step"


class Accuracy(Enum):
    """How a likelihood's value stands to the true one."""

    EXACT = auto()
    APPROXIMATE = auto()  # smooth, with an error that has to be checked
    NOISY = auto()  # unbiased, and different at each run


@dataclass(frozen=True)
class ApproximationError:
    """What an approximate log-likelihood lacks of the true one, with the standard error of that figure.

    `shifts` say how far the estimate of each coordinate would move without the error, in its standard errors.
    An error that `is_steady` differs so little across the posterior that a fit can be corrected by this one value.
    `exact_by` is the fitting method that needs no approximation.
    """

    loglik: float
    se: float
    shifts: Array
    is_steady: bool = False
    exact_by: str = "nuts"

    @property
    def is_well_measured(self) -> bool:
        """Whether it is known well enough to be taken off the criteria."""
        return self.se < _LARGEST_SE_OF_CORRECTION

    @property
    def is_rounding(self) -> bool:
        """Whether the approximation is exact but for rounding, as it is of a linear Gaussian model."""
        return abs(self.loglik) + self.se < 1e-8

    @property
    def could_change_ranking(self) -> bool:
        return not abs(self.loglik) + self.se < _LARGEST_ERROR

    def fields(self, integrated_by: str) -> dict[str, str | float]:
        """What a notice says of it."""
        return {"integrated_by": integrated_by, "error": self.loglik, "se": self.se}

    @property
    def shifted(self) -> Mask:
        """The coordinates whose estimates it moves by enough to matter."""
        return np.abs(self.shifts) > _LARGEST_SHIFT


@dataclass(frozen=True)
class HiddenEstimates:
    """Random effects and states given the data.

    The effects that `names` lists have `estimates`, `sds`, and a row of `draws` for each draw of the parameters. The
    states have a `best_path` and some drawn `paths`. `errors` has the standard errors of the states and the outputs.
    """

    names: Sequence[str]
    estimates: Array
    sds: Array
    draws: Array
    best_path: Paths
    paths: Sequence[Paths]
    errors: Mapping[str, Array]


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood at one point, how it was got, and its Monte Carlo standard error if it has one."""

    loglik: float
    method: str
    se: float | None = None
    notes: Sequence[Notice] = ()
    error: ApproximationError | None = None


@dataclass(frozen=True)
class Marginal:
    """One state at each census: normal, with this mean and sd, on the plain or the log scale."""

    mean: Array
    sd: Array
    on_log: bool


class Smoother(ABC):
    """The states of a model given its data, at any values of its parameters."""

    @abstractmethod
    def mean_path(self, point: Point) -> Paths:
        """The best estimate of each state, entering each step and leaving the last."""

    @abstractmethod
    def path(self, point: Point, random: np.random.Generator) -> Paths:
        """One joint draw of all the states."""

    def marginals(self, point: Point) -> Mapping[str, Marginal] | None:
        """Each state's distribution, if that is known to be normal."""
        return None

    def summaries(self, points: Sequence[Point]) -> Mapping[str, list[Array]]:
        """For each state that is discrete: its mean, sd and 95% interval, over an equal mixture of `points`."""
        return {}

    def residuals(self, point: Point) -> Mapping[str, Array]:
        """For each observation that has them, its standardised one-step-ahead errors."""
        return {}

    def innovations(self, point: Point) -> Mapping[str, Array]:
        """Like `residuals`, but each is also given the values before it in its own census, so all are independent."""
        return {}


class EffectSmoother(Smoother):
    """A smoother that gives the discrete parameters too. Each array holds all their cells, end to end."""

    @abstractmethod
    def effect_means(self, point: Point) -> Array:
        """Their means given the data."""

    @abstractmethod
    def effect_summaries(self, points: Sequence[Point]) -> list[Array]:
        """Their mean, sd and 95% interval, over an equal mixture of `points`."""

    @abstractmethod
    def effect_draw(self, point: Point, random: np.random.Generator) -> Array:
        """One joint draw of them."""


@dataclass(frozen=True)
class Likelihood(ABC):
    """The likelihood of `model`, as a function of its `coordinates`."""

    model: Model

    integrated_by: ClassVar[str] = "exact"
    accuracy: ClassVar[Accuracy] = Accuracy.EXACT
    integrates_effects: ClassVar[bool] = False  # if not, random effects are among its coordinates
    sums_discrete: ClassVar[bool] = False  # if not, it cannot apply to a model with discrete parameters
    merit: ClassVar[str]  # why it suits a model, to complete "... was chosen because"

    @classmethod
    @abstractmethod
    def obstacle(cls, model: Model) -> str:
        """Why it cannot apply to `model`, as a clause; or nothing, if it can."""

    @abstractmethod
    def evaluate(self, point: Point, random: np.random.Generator, particles: int | None = None) -> Evaluation:
        """Its value at one point. An impossible point is an error that names the cause."""

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.model, with_effects=not self.integrates_effects)

    @property
    def terms_are(self) -> str | None:
        """What its pointwise terms are, in words, if they are not one for each observation."""
        return ONE_STEP_AHEAD if self.model.latent else None

    def failure_at(self, point: Point) -> ModelspecError:
        """The error to raise if it is not finite at `point`."""
        return no_finite_likelihood(self.model, point)

    def smoother(self) -> Smoother | None:
        """None if the states can only be drawn during a fit, which then keeps them."""
        return None


class SmoothLikelihood(Likelihood):
    """A likelihood with a gradient."""

    is_shortcut: ClassVar[bool] = False  # whether it stands in for the true one, and so has to be checked against that

    @abstractmethod
    def density(self, log_prior: Node = ZERO) -> LikelihoodDensity:
        """The compiled log-likelihood, plus `log_prior`, a graph of the coordinates."""

    @abstractmethod
    def term_labels(self) -> list[str]:
        """What each of the density's terms is the log predictive density of."""

    def error(
        self, density: LikelihoodDensity, position: Array, root: Array, random: np.random.Generator
    ) -> ApproximationError | None:
        """How far `density` is from the truth at `position`; None for an exact likelihood.

        The columns of `root` are the directions in which the parameters are uncertain, each one standard error long.
        """
        return None

    def hidden_estimates(
        self,
        density: LikelihoodDensity,
        position: Array,
        root: Array,
        draws: Array,
        with_paths: Integers,
        refit: bool,
        random: np.random.Generator,
    ) -> HiddenEstimates | None:
        """What it integrates out, if no `smoother` gives that: at `position`, and for each of `draws` about that.

        Only the draws numbered in `with_paths` get states. Unless it must `refit` at each, it may extrapolate.
        """
        return None

    def with_bounds_for(self, density: LikelihoodDensity, position: Array) -> SmoothLikelihood:
        """Itself, unless the bounds on the counts that it sums over matter at `position`: then one with higher bounds.

        Raises `BoundReached` if they cannot be raised enough.
        """
        return self

    def with_shortcuts(self) -> SmoothLikelihood:
        """A likelihood that is quicker to evaluate many times. If that `is_shortcut`, check it by `shortfall`."""
        return self

    def shortfall(self, position: Array, loglik: float) -> float:
        """What `loglik`, its value at `position`, lacks of the value without shortcuts."""
        return 0.0

    def refined(self) -> SmoothLikelihood:
        """The likelihood to turn to if a shortcut proves too rough."""
        return self


class GraphLikelihood(SmoothLikelihood):
    """A likelihood that is one graph of the parameters, which the compiler differentiates."""

    method: ClassVar[str] = "exact"  # as `loglik` reports it

    @abstractmethod
    def graph(self, bind: Bind) -> LikelihoodGraph:
        """`bind` rewrites a graph of the model's parameters into one of the variables that are wanted."""

    @cached_property
    def _graph(self) -> LikelihoodGraph:
        return self.graph(self.coordinates.bind)

    def density(self, log_prior: Node = ZERO) -> LikelihoodDensity:
        return GraphDensity(self._graph, self.coordinates.variables, log_prior)

    def term_labels(self) -> list[str]:
        return [label for terms in self._graph.terms for label in terms.labels(self.model)]

    def evaluate(self, point: Point, random: np.random.Generator, particles: int | None = None) -> Evaluation:
        density = GraphDensity(self.graph(without_names()), list(point), gradient=False)
        loglik = density.value(end_to_end(point))
        if loglik == -math.inf:
            raise self.failure_at(point)
        return Evaluation(loglik, self.method)


class NoisyLikelihood(Likelihood):
    """A likelihood that only a particle filter can estimate."""

    accuracy = Accuracy.NOISY

    @property
    def work_per_particle(self) -> int:
        """The cost of one particle in one run, where drawing one cell for one step from a normal costs 1."""
        return sum(cells(state.variable.axes) for state in self.model.states)

    @abstractmethod
    def filter(self, particles: int, paths: bool = False) -> ParticleFilter:
        """A filter of the coordinates, whose `extra` is their log prior. With `paths`, it can trace the states."""
