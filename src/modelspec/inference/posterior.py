"""A model as fitting methods see it. Each operation is compiled when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from modelspec.formula.distributions import Covariance, Univariate
from modelspec.graph.algebra import ONE, without_names
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Array, Mask, Node, cells, variables_in
from modelspec.inference.estimate import Elements
from modelspec.inference.idle import idle_among, places_to_probe
from modelspec.likelihoods.coordinates import Coordinates
from modelspec.likelihoods.density import Density
from modelspec.likelihoods.deterministic.low_rank import PRECISIONS
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian, is_linear_gaussian
from modelspec.likelihoods.observed import LikelihoodGraph, masked_density, quick_deterministic
from modelspec.likelihoods.simulator import Run, Simulator
from modelspec.model.parts import Model, Unknown
from modelspec.model.point import Point, point_of, starting_point
from modelspec.spec.document import base_name


def is_proper(unknown: Unknown) -> bool:
    prior = unknown.prior
    if isinstance(prior, Univariate):
        return prior.proper
    return not isinstance(prior, Covariance)


class Posterior:
    """A model's likelihood and priors, as functions of its unconstrained coordinates."""

    def __init__(self, model: Model) -> None:
        self.model, self.coordinates = model, Coordinates(model)
        self._densities: dict[bool, Density] = {}
        self._precisions = iter(PRECISIONS)
        self._idle: Mask | None = None

    @cached_property
    def linear_gaussian(self) -> bool:
        return is_linear_gaussian(self.model)

    @property
    def exact(self) -> bool:
        """Whether the likelihood, with any latent states integrated out, can be computed exactly."""
        return not self.model.latent or self.linear_gaussian

    @cached_property
    def likelihood(self) -> LikelihoodGraph:
        """The exact likelihood; or, where there is none, that of the noise-free path."""
        if self.linear_gaussian:
            return LinearGaussian(self.model, self.coordinates.bind).likelihood()
        return quick_deterministic(self.model, self.coordinates.bind, next(self._precisions, None))

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self.model, noise=False)

    @property
    def bytes(self) -> int:
        return sum(
            density.program.workspace.nbytes + density.forward.words.nbytes for density in self._densities.values()
        )

    def shortfall(self, position: Array, with_prior: bool) -> float:
        """What the likelihood that is in use lacks of the exact log-likelihood."""
        if not self.likelihood.approximate:
            return 0.0
        density = self.density(with_prior)
        density.value(position)
        exact = self._loglik_along(self.simulator.run(self.coordinates.point(position)))
        return exact - float(density.read(self.likelihood.total))

    def _loglik_along(self, run: Run) -> float:
        known = run.known
        return float(sum(evaluate(terms, known).sum() for terms in self._observed_densities))

    @cached_property
    def _observed_densities(self) -> list[Node]:
        return [masked_density(observation, without_names()) for observation in self.model.observations]

    def refine(self) -> None:
        """Replaces an approximate likelihood by a finer one, and at last by the exact one."""
        self._densities = {}
        del self.likelihood

    def density(self, with_prior: bool = True) -> Density:
        if with_prior not in self._densities:
            likelihood, coordinates = self.likelihood, self.coordinates
            node = likelihood.total + self.log_prior if with_prior else likelihood.total
            extras = [likelihood.total, *likelihood.pointwise]
            self._densities[with_prior] = Density(node, coordinates.variables, likelihood.loops, extras)
        return self._densities[with_prior]

    @property
    def log_prior(self) -> Node:
        """With the Jacobian. An idle coordinate with no proper prior is tethered, or it would drift away."""
        held = self.held(with_prior=True)
        return self.coordinates.tethered_log_prior(held, self.start) if held.any() else self.coordinates.log_prior

    @cached_property
    def improper(self) -> Mask:
        """The coordinates that have no proper prior."""
        return self.coordinates.marked([not is_proper(unknown) for unknown in self.model.unknowns])

    @property
    def idle(self) -> Mask:
        """The coordinates on which the likelihood does not depend, not even through the prior of another."""
        if self._idle is None:
            in_priors = variables_in(*(node for unknown in self.model.unknowns for node in unknown.prior.nodes))
            candidates = self.coordinates.marked([unknown.variable not in in_priors for unknown in self.model.unknowns])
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
        """The number of coordinates that the data are used to estimate."""
        return int((~self.idle).sum())

    def _probe(self, position: Array) -> float:
        """The log-likelihood; or, where that is not exact, its value along one fixed draw of the process noise."""
        if not self.exact:
            run = self._noisy_replay.run(self.coordinates.point(position), np.random.default_rng(0))
            return self._loglik_along(run)
        density = next(iter(self._densities.values()), None) or self.density(with_prior=False)
        density.value(position)
        return float(density.read(self.likelihood.total))

    @cached_property
    def _noisy_replay(self) -> Simulator:
        return Simulator(self.model, noise=True)

    def pointwise(self, density: Density, out: Array | None = None) -> Array:
        """The log-likelihood's terms at the position that `density` last saw."""
        return density.read_together(self.likelihood.pointwise, out)

    @cached_property
    def first_point(self) -> Point:
        return starting_point(self.model)

    @cached_property
    def start(self) -> Array:
        return self.coordinates.of(self.first_point)

    def position_of(self, elements: Elements) -> Array:
        """The nearest thing here to a point of a related model, such as a neighbour in a grid.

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
        return dict(zip(self.coordinates.names, map(float, self.coordinates.elements(position[None])[0])))

    @cached_property
    def prior_spread(self) -> Array:
        """Each coordinate's prior sd, roughly; without a proper prior, 1."""
        spread = np.ones(self.coordinates.size)
        start = 0
        for unknown, block in zip(self.model.unknowns, self.coordinates.blocks):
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
        """The priors' spread, but not that of a vague one."""
        widest = 2 * np.maximum(1, np.abs(self.start) * ~self.coordinates.bounded)
        return np.asarray(np.clip(self.prior_spread, 1e-12, widest))

    def dispersed(self, random: np.random.Generator) -> Iterator[Array]:
        """Starts scattered about the first."""
        while True:
            yield self.start + self.start_spread * random.standard_normal(len(self.start))
