"""Measuring the moment filter's error with a particle filter, whose likelihood is unbiased.

The filter is run until the error is known well enough, or a fixed amount of work is spent. Then the error is measured
on either side of the estimate, along one parameter at a time. Its slope there, per standard error, is how many standard
errors that estimate would move without it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from modelspec.graph.nodes import Array, variables_in
from modelspec.likelihoods.density import LikelihoodDensity
from modelspec.likelihoods.particles.filtering import ParticleFilter
from modelspec.likelihoods.protocol import ApproximationError, NoisyLikelihood

_WANTED_SE = 0.05
_RUNS = 8  # in one batch; fewer would not show their own spread
_FEWEST_PARTICLES, _USUAL_PARTICLES, _MOST_PARTICLES = 200, 1_000, 30_000
# Work is in the units of `NoisyLikelihood.work_per_particle`, of which a second does some twenty million.
_RUN_WORK = 8e6  # in one run, which bounds the memory
_CHEAP_WORK = 2e7  # up to here, the filter is run until it has `_WANTED_SE`
_MOST_WORK = 4e8  # and up to here, until it has `_NEEDED_SE`
_NEEDED_SE = 0.42
_HOPELESS_SE = 10.0
_SHIFT_WORK = 6e7
_REACH = 2.0  # in standard errors, either side of the estimate
_CERTAINTY = 3.0  # a shift counts only by what it exceeds this many of its own standard errors
_STEADY_ERROR_PER_DATUM = 0.005


def measured_error(
    particles: NoisyLikelihood, density: LikelihoodDensity, position: Array, root: Array, random: np.random.Generator
) -> ApproximationError:
    """The error of `density` at `position`. The columns of `root` are the parameters' directions of uncertainty."""
    density.value(position)
    approximate = density.loglik
    runs = _Runs(particles, position, random)
    while runs.are_worth_extending:
        runs.extend()
    error = runs.loglik - approximate
    if not (math.isfinite(error) and runs.se < _HOPELESS_SE):
        return ApproximationError(math.nan, math.inf, np.zeros(len(position)), exact_by="pmcmc")

    def error_at(place: Array) -> tuple[float, float]:
        if density.value(place) == -math.inf:
            return math.nan, math.inf
        loglik, se = _pooled(_batch(runs.filter, place, random, _RUNS // 2))
        return loglik - density.loglik, max(se, runs.se * math.sqrt(runs.count / (_RUNS // 2)))

    affordable = max(int(_SHIFT_WORK / (_RUNS * runs.run_work)), 1)
    shifts = np.zeros(len(position))
    for i in _noise_first(particles)[:affordable]:
        shifts[i] = _shift(error_at, position, root, i)
    # An error that is slight for each datum comes of many small ones, and the parameters do little to their sum.
    is_steady = abs(error) < 1 + _STEADY_ERROR_PER_DATUM * particles.model.n
    return ApproximationError(error, runs.se, shifts, is_steady, exact_by="pmcmc")


class _Runs:
    """Runs of a particle filter at one position. `loglik` and `se` are from all that have its present particles."""

    def __init__(self, particles: NoisyLikelihood, position: Array, random: np.random.Generator) -> None:
        self._likelihood = particles
        self._position = position
        self._random = random
        self._most = int(np.clip(_RUN_WORK / particles.work_per_particle, _FEWEST_PARTICLES, _MOST_PARTICLES))
        self.work = 0
        self._restart(min(_USUAL_PARTICLES, self._most))

    def _restart(self, particles: int) -> None:
        self.filter = self._likelihood.filter(particles)
        self.run_work = particles * self._likelihood.work_per_particle
        self._batches: list[Array] = []
        self._add_batch()

    def _add_batch(self) -> None:
        self._batches.append(_batch(self.filter, self._position, self._random, _RUNS))
        self.count = _RUNS * len(self._batches)
        self.work += _RUNS * self.run_work
        self.loglik, self.se = _pooled(np.concatenate(self._batches))

    @property
    def are_worth_extending(self) -> bool:
        if self.se > _HOPELESS_SE and self.count > _RUNS:
            return False
        return self.se > _WANTED_SE and self.work < (_MOST_WORK if self.se > _NEEDED_SE else _CHEAP_WORK)

    def extend(self) -> None:
        """More particles are worth more than more runs, as long as there is room for them."""
        more = min(4 * self.filter.particles, self._most)
        if more >= 2 * self.filter.particles:
            self._restart(more)
        else:
            self._add_batch()


def _batch(runs: ParticleFilter, position: Array, random: np.random.Generator, count: int) -> Array:
    """The independent parts of the log-likelihood, with a row for each of some runs."""
    rows = []
    for _ in range(count):
        runs.terms(position, runs.seeds(random))
        rows.append(runs.parts())
    return np.array(rows)


def _pooled(rows: Array) -> tuple[float, float]:
    """The log-likelihood from independent parts, each averaged over its runs; and its standard error.

    The error is that of a mean of lognormals, which grows quickly once a few runs carry all the weight.
    """
    if not np.isfinite(rows).all():
        return math.nan, math.inf
    means = np.logaddexp.reduce(rows, axis=0) - math.log(len(rows))
    variances = np.expm1(np.minimum(rows.var(axis=0, ddof=1), 100)) / len(rows)
    return float(means.sum()), math.sqrt(variances.sum())


def _noise_first(particles: NoisyLikelihood) -> list[int]:
    """The coordinates, led by those that only the noise uses. An approximation to the noise moves those most."""
    states = particles.model.states
    in_noise = variables_in(*(node for state in states if state.noise for node in state.noise.nodes))
    only_there = set(in_noise) - set(variables_in(*(state.predicted for state in states)))
    coordinates = particles.coordinates
    leads = coordinates.marked([unknown.variable in only_there for unknown in coordinates.unknowns])
    return [int(i) for i in np.argsort(~leads, kind="stable")]


def _shift(error_at: Callable[[Array], tuple[float, float]], position: Array, root: Array, i: int) -> float:
    """How far the estimate of coordinate `i` would move at least, in its standard errors."""
    sd = float(np.linalg.norm(root[i]))
    if not sd > 0:
        return 0.0
    step = _REACH * root @ root[i] / sd
    ahead, ahead_se = error_at(position + step)
    behind, behind_se = error_at(position - step)
    excess = abs(ahead - behind) - _CERTAINTY * math.hypot(ahead_se, behind_se)
    return math.copysign(excess, ahead - behind) / (2 * _REACH) if excess > 0 else 0.0
