"""A model as fitting methods see it. Each operation is compiled when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from modelspec.equations.observed_density import LoglikAlong
from modelspec.equations.point import Point, point_of, starting_point
from modelspec.formula.distributions import Covariance, Univariate
from modelspec.graph.algebra import ONE, ZERO
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Mask, Node, cells, variables_in
from modelspec.inference.estimate import Elements
from modelspec.inference.idle import idle_among, places_to_probe
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.forward.refusals import BoundReached
from modelspec.likelihoods.protocol import Accuracy, Likelihood, NoisyLikelihood, SmoothLikelihood
from modelspec.likelihoods.simulator import Simulator
from modelspec.likelihoods.table import AUTO, NONE, choose_likelihood, noisy_likelihood
from modelspec.model.parts import Model, Unknown
from modelspec.spec.document import base_name


def is_proper(unknown: Unknown) -> bool:
    """Whether its prior integrates to 1."""
    prior = unknown.prior
    if isinstance(prior, Univariate):
        return prior.proper
    return not isinstance(prior, Covariance)


class Posterior:
    """A model's likelihood and priors, as functions of its unconstrained coordinates."""

    def __init__(self, likelihood: Likelihood, marginal: Posterior | None = None) -> None:
        self.likelihood = likelihood
        self._marginal = marginal
        self.model = likelihood.model
        self.coordinates = likelihood.coordinates
        self._densities: dict[bool, LikelihoodDensity] = {}
        self._idle: Mask | None = None
        self.wants_intervals = True  # if not, a fit profiles only the coordinates that may have no estimate at all
        self.bound_reached: BoundReached | None = None  # set if the bound on a count could not be raised enough

    @classmethod
    def of(cls, model: Model, integrate: str = AUTO, marginal: Posterior | None = None) -> Posterior:
        """The posterior to fit: with the best likelihood that `integrate` allows, and any shortcuts that it has."""
        likelihood = choose_likelihood(model, integrate)
        return cls(likelihood.with_shortcuts() if isinstance(likelihood, SmoothLikelihood) else likelihood, marginal)

    @cached_property
    def joint(self) -> Posterior:
        """The posterior that a sampler can draw from without approximation: random effects are its coordinates too."""
        is_approximate = self.likelihood.accuracy == Accuracy.APPROXIMATE
        return Posterior.of(self.model, NONE, marginal=self) if is_approximate else self

    @property
    def marginal(self) -> Posterior:
        """The posterior that this is the `joint` one of; or else this one."""
        return self._marginal or self

    @property
    def effects(self) -> Mask:
        """The coordinates that are random effects."""
        return self.coordinates.marked([unknown.random_effect for unknown in self.coordinates.unknowns])

    @property
    def has_gradient(self) -> bool:
        """Whether the likelihood has a density to optimise or to sample."""
        return isinstance(self.likelihood, SmoothLikelihood)

    @property
    def smooth(self) -> SmoothLikelihood:
        """The likelihood, for a caller that knows it `has_gradient`."""
        assert isinstance(self.likelihood, SmoothLikelihood)
        return self.likelihood

    @cached_property
    def noisy(self) -> NoisyLikelihood:
        """The likelihood by a particle filter, even if there is an exact one."""
        return self.likelihood if isinstance(self.likelihood, NoisyLikelihood) else noisy_likelihood(self.model)

    @property
    def uses_shortcut(self) -> bool:
        """Whether the likelihood in use trades some accuracy for speed, as a low-rank kernel does."""
        return self.has_gradient and self.smooth.is_shortcut

    @property
    def bytes(self) -> int:
        """The memory that its compiled densities take."""
        return sum(density.bytes for density in self._densities.values())

    def shortfall(self, position: Array, with_prior: bool) -> float:
        """The log-likelihood without shortcuts less the one in use, at `position`."""
        if not self.uses_shortcut:
            return 0.0
        density = self.density(with_prior)
        density.value(position)
        return self.smooth.shortfall(position, density.loglik)

    def refine(self) -> None:
        """Turns from a shortcut that has proved too rough to a finer one, and at last to none."""
        self.likelihood = self.smooth.refined()
        self._densities = {}

    def raise_bounds(self, position: Array, with_prior: bool) -> bool:
        """Raises the bounds on the counts that are summed out, if they matter at `position`. Says whether it did."""
        try:
            enough = self.smooth.with_bounds_for(self.density(with_prior), position)
        except BoundReached as reached:
            self.bound_reached = reached
            return False
        if enough is self.likelihood:
            return False
        self.likelihood = enough
        self._densities = {}
        return True

    def density(self, with_prior: bool = True) -> LikelihoodDensity:
        """The log posterior, or else the log-likelihood alone."""
        if with_prior not in self._densities:
            self._densities[with_prior] = self.smooth.density(self.log_prior if with_prior else ZERO)
        return self._densities[with_prior]

    @property
    def log_prior(self) -> Node:
        """The graph of the log prior, with the Jacobian.

        An idle coordinate with no proper prior is given a unit normal about its start, or it would drift away.
        """
        held = self.held(with_prior=True)
        return self.coordinates.tethered_log_prior(held, self.start) if held.any() else self.coordinates.log_prior

    def mean_log_prior(self, positions: Array) -> float:
        return float(self.coordinates.at_each(positions)(self.log_prior, ()).mean())

    @cached_property
    def improper(self) -> Mask:
        """The coordinates that have no proper prior."""
        return self.coordinates.marked([not is_proper(unknown) for unknown in self.coordinates.unknowns])

    @property
    def idle(self) -> Mask:
        """The coordinates on which the likelihood does not depend, not even through the prior of another."""
        if self._idle is None:
            in_priors = variables_in(*(node for each in self.model.continuous_unknowns for node in each.prior.nodes))
            candidates = self.coordinates.marked([each.variable not in in_priors for each in self.coordinates.unknowns])
            places = places_to_probe(self.start, self.start_spread)
            self._idle = idle_among(candidates, self._probe, places, self.start_spread)
        return self._idle

    def confirm_idle(self, position: Array) -> bool:
        """Whether the idle coordinates are idle at `position` too. Any that is not stops counting as idle."""
        if not self.idle.any() or not math.isfinite(self._probe(position)):
            return True
        before = self.idle
        self._idle = idle_among(before, self._probe, [position], self.start_spread)
        if (self._idle == before).all():
            return True
        self._densities = {}
        return False

    def held(self, with_prior: bool) -> Mask:
        """The idle coordinates of which not even a prior says anything. They are reported at their starting values."""
        uninformed = self.improper if with_prior else np.ones_like(self.improper)
        return uninformed & self.idle if uninformed.any() else uninformed

    @property
    def k(self) -> int:
        """The number of coordinates that the data are used to estimate, less any that the `marginal` integrates out."""
        return int((~self.idle & ~(self.effects & self.marginal.likelihood.integrates_effects)).sum())

    def _probe(self, position: Array) -> float:
        """A number that changes with whatever the likelihood depends on. For a filter, one draw of the noise serves."""
        if self.has_gradient:
            density = next(iter(self._densities.values()), None) or self.density(with_prior=False)
            return density.probe(position)
        simulator, loglik_along = self._noisy_probe
        return loglik_along(simulator.run(self.coordinates.point(position), np.random.default_rng(0)).known)

    @cached_property
    def _noisy_probe(self) -> tuple[Simulator, LoglikAlong]:
        return Simulator(self.model), LoglikAlong(self.model)

    @cached_property
    def first_point(self) -> Point:
        """The parameters' starting values, on their own scales."""
        return starting_point(self.model)

    @cached_property
    def start(self) -> Array:
        """The starting values, on the unconstrained scale."""
        return self.coordinates.of(self.first_point)

    def position_of(self, elements: Elements) -> Array:
        """The position nearest to `elements`, which may be those of a related model, such as a neighbour in a grid.

        An array is filled from a number of its name, and a number from an array's mean.
        """
        by_parameter: dict[str, list[float]] = {}
        for name, value in elements.items():
            by_parameter.setdefault(base_name(name), []).append(value)
        point = point_of(self.model, elements)
        for unknown in self.model.unknowns:
            related = by_parameter.get(unknown.parameter) if isinstance(unknown.prior, Univariate) else None
            default = np.mean(related) if related else self.first_point[unknown.variable]
            point[unknown.variable] = np.where(np.isnan(point[unknown.variable]), default, point[unknown.variable])
        return self.coordinates.of(point)

    def elements_of(self, position: Array) -> dict[str, float]:
        """The value of each element at `position`, by name and on its own scale."""
        return dict(zip(self.coordinates.names, map(float, self.coordinates.elements(position[None])[0])))

    @cached_property
    def prior_spread(self) -> Array:
        """Each coordinate's prior sd, roughly; without a proper prior, 1."""
        spread = np.ones(self.coordinates.size)
        start = 0
        for unknown, block in zip(self.coordinates.unknowns, self.coordinates.blocks):
            count = cells(block.free.axes)
            if isinstance(unknown.prior, Univariate) and unknown.prior.proper:
                ends = [evaluate_on(unknown.prior.quantile(z), block.free.axes, self.first_point) for z in (ONE, -ONE)]
                high, low = (
                    evaluate_on(block.inverse, block.free.axes, {**self.first_point, unknown.variable: end})
                    for end in ends
                )
                spread[start : start + count] = np.nan_to_num(np.abs(high - low).ravel() / 2, nan=1, posinf=1)
            start += count
        return spread

    @cached_property
    def start_spread(self) -> Array:
        """How widely each coordinate's starts are scattered: like its prior, but less if that is vague."""
        widest = 2 * np.maximum(1, np.abs(self.start) * ~self.coordinates.bounded)
        return np.asarray(np.clip(self.prior_spread, 1e-12, widest))

    def dispersed(self, random: np.random.Generator) -> Iterator[Array]:
        """Endless random starts, scattered about `start`."""
        while True:
            yield self.start + self.start_spread * random.standard_normal(len(self.start))
