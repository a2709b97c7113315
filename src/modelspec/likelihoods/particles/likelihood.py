"""The particle filters as likelihoods."""

from __future__ import annotations

import math
from functools import cached_property
from typing import ClassVar

import numpy as np

from modelspec.equations.point import Point
from modelspec.equations.trajectory import looks_across_time
from modelspec.errors import Code, ComputationError, fault
from modelspec.graph.algebra import without_names
from modelspec.graph.nodes import cells
from modelspec.likelihoods.density import end_to_end
from modelspec.likelihoods.particles.adapted import AdaptedFilterGraph, costs_of_adapting
from modelspec.likelihoods.particles.filtering import ParticleFilter, log_mean
from modelspec.likelihoods.particles.generations import FilterGraph
from modelspec.likelihoods.protocol import Evaluation, NoisyLikelihood
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice

PARTICLES, FILTERS = 1_000, 10
_ROUGH = 0.6  # a standard error that deserves a note
_HOPELESS = 5.0  # an sd of one population's runs at which their mean is too low by an unknown amount

_MARKED_HINT = (
    "If the rates of marked animals use a state, give that state continuous noise, such as `lognormal`; "
    "or let the rates use its counts, as data."
)


class ParticleLikelihood(NoisyLikelihood):
    """For any latent states that can be simulated, if each observation sees only one step."""

    integrated_by = "particles"
    merit = "only a particle filter gives its likelihood"
    name: ClassVar[str] = "particle filter"
    _kind: ClassVar[type[FilterGraph]] = FilterGraph

    @classmethod
    def obstacle(cls, model: Model) -> str:
        if not model.latent:
            return "it has no latent states to filter"
        if model.diffuse:
            return "no particles can be drawn from its diffuse start"
        return "an observation spans several steps, so it cannot be filtered" if looks_across_time(model) else ""

    @property
    def work_per_particle(self) -> int:
        return super().work_per_particle + _work_of_fates(self.model)

    def filter(self, particles: int, paths: bool = False) -> ParticleFilter:
        coordinates = self.coordinates
        return ParticleFilter(
            self.model, coordinates.bind, coordinates.variables, particles, coordinates.log_prior, paths, self._kind
        )

    def evaluate(self, point: Point, random: np.random.Generator, particles: int | None = None) -> Evaluation:
        """The log of the mean of several filters. Populations are averaged apart, which is also unbiased."""
        if obstacle := self.obstacle(self.model):
            raise fault(
                Code.METHOD,
                f"no likelihood applies to this model: {obstacle}",
                hint=_MARKED_HINT if self.model.marked else "Keep the running total in a state.",
            )
        particles = particles or PARTICLES
        runs = ParticleFilter(self.model, without_names(), list(point), particles, kind=self._kind)
        terms, parts = [], []
        for _ in range(FILTERS):
            terms.append(runs.terms(end_to_end(point), runs.seeds(random)))
            parts.append(runs.parts())
        totals = np.sum(terms, axis=1)
        if not np.isfinite(totals).any():
            raise runs.collapse(terms[0])
        spread = max(float(np.std(part[np.isfinite(part)])) for part in np.transpose(parts))
        if spread > _HOPELESS:
            raise _too_thin(runs, spread)
        means, errors = zip(*map(log_mean, np.transpose(parts)))
        loglik = math.fsum(means)
        se = math.hypot(*errors)
        notes = []
        if collapsed := int((~np.isfinite(totals)).sum()):
            cause = str(runs.collapse(terms[int(np.argmin(totals))]))
            notes.append(notice(Kind.SOME_FILTERS_COLLAPSED, count=collapsed, total=FILTERS, cause=cause))
        elif se > _ROUGH:
            step, effective = runs.thinnest_step()
            notes.append(notice(Kind.ROUGH_FILTER, place=runs.when(step), effective=effective))
        return Evaluation(loglik, f"mean of {FILTERS} {self.name}s of {particles:,} particles", se, notes)


def _work_of_fates(model: Model) -> int:
    """That of demographic noise, which is drawn once for all the states that have it."""
    noise = model.demographic_noise
    return noise.work * model.clock.steps if noise else 0


def _too_thin(runs: ParticleFilter, spread: float) -> ComputationError:
    step, effective = runs.thinnest_step()
    return ComputationError(
        f"the particle filter collapsed at {runs.when(step)}, where it rests on {effective:.1f} of its "
        f"{runs.particles:,} particles. Its runs differ by about {spread:.0f} log units, so their mean would be far "
        "too low. Use many more `--particles`, or `values` nearer to a fit; or else `--integrate laplace` for smooth "
        "noise, and `--integrate moments` for any other."
    )


class AdaptedLikelihood(ParticleLikelihood):
    """The particle filter that draws each cell given its own observations, and so needs far fewer particles."""

    name = "adapted particle filter"
    _kind = AdaptedFilterGraph

    @classmethod
    def obstacle(cls, model: Model) -> str:
        if obstacle := super().obstacle(model):
            return obstacle
        return "" if costs_of_adapting(model) else "it has no counts of single cells whose noise is cell by cell"

    @cached_property
    def work_per_particle(self) -> int:
        costs = costs_of_adapting(self.model)
        of_cells = sum(costs.get(state, 1) * cells(state.variable.axes) for state in self.model.states)
        return of_cells + _work_of_fates(self.model)
