"""The log predictive density of held-out values: at an estimate, or averaged over a posterior.

With f and g the unnormalised posteriors with and without those values, it is log E[f(θ) / g(θ)] over draws from g.
Where many values are held out, a few draws would decide that mean. But for any affine map T it is also

    log E[f(Tθ) |T| / g(θ)]

and the T that carries g's mode and curvature onto f's makes the ratio nearly constant, and exactly so if both are
Gaussian. T only makes the mean more precise: what is estimated is the same, and the draws know nothing of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.estimate import Elements, Settings
from modelspec.inference.optimisation.optimise import bfgs, polish
from modelspec.inference.particle_counts import PILOT_PARTICLES, filter_for_sd
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.density import Density
from modelspec.likelihoods.particles.filtering import ParticleFilter
from modelspec.likelihoods.protocol import ApproximationError
from modelspec.notices import Kind, Notice, notice

DRAWS = 1000
_FILTERED_DRAWS = 400
_FEWEST_EFFECTIVE = 30  # draws, with which the log of their mean has an sd of about 0.2
_DRAWS_FOR_BOUNDS = 10
_FILTER_SD = 0.4
_ROUGH_FILTER_SD = 1.0
_PILOT_RUNS = 40
_SCORING = 32  # tells these random numbers from a fit's


@dataclass(frozen=True)
class Score:
    """A log predictive density, its Monte Carlo standard error, and any reasons not to trust it."""

    elpd: float
    mcse: float = 0.0
    problems: Sequence[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class _Mean:
    """The log of a mean of ratios, and how many of them count in it."""

    log: float
    effective: float
    count: int

    @classmethod
    def of(cls, log_ratios: Array) -> _Mean:
        """Ratios that are undefined, because the training data rule out their draws, are left out."""
        log_ratios = log_ratios[log_ratios < math.inf]
        if not np.isfinite(log_ratios).any():
            return cls(-math.inf, 0.0, len(log_ratios))
        ratios = np.exp(log_ratios - log_ratios.max())
        return cls(float(log_ratios.max() + np.log(ratios.mean())), ratios.sum() ** 2 / (ratios @ ratios), len(ratios))

    @property
    def se(self) -> float:
        return math.sqrt(max(1 / self.effective - 1 / self.count, 0)) if self.effective else math.nan

    def score(self, offset: float = 0.0, problems: Sequence[Notice] = ()) -> Score:
        found = list(problems)
        if not self.effective:
            found.append(notice(Kind.HELD_OUT_IMPOSSIBLE))
        elif self.effective < min(_FEWEST_EFFECTIVE, self.count / 2):
            found.append(notice(Kind.ROUGH_SCORE, effective=float(self.effective), draws=self.count))
        return Score(self.log + offset, self.se, found)


class Predictor:
    """Scores what `scoring` observes and `training` does not. Both have one kind of likelihood."""

    def __init__(self, training: Posterior, scoring: Posterior, settings: Settings) -> None:
        self._training = training
        self._scoring = scoring
        self._settings = settings
        self._random = settings.random(_SCORING)

    def score(self, draws: Sequence[Elements], is_exact_sampler: bool, checks: bool) -> Score:
        """Averaged over `draws` of the training posterior, of which there may be just one, an estimate.

        If it `checks` an approximate likelihood, the error is taken off a sampler's score, as it has none of its own.
        """
        if not self._training.has_gradient:
            return self._by_particles(self._positions(draws, _FILTERED_DRAWS))
        positions = self._positions(draws, DRAWS)
        with_prior = len(positions) > 1
        for position in positions[evenly(len(positions), _DRAWS_FOR_BOUNDS)]:
            self._scoring.raise_bounds(position, with_prior)
            self._training.raise_bounds(position, with_prior)
        mean = self._mean_ratio(positions, with_prior)
        error = self._error(np.median(positions, axis=0), with_prior) if checks and mean.effective else None
        if error and is_exact_sampler and error.is_well_measured:
            return mean.score(offset=error.loglik)
        if error and error.could_change_ranking:
            fields = error.fields(self._scoring.likelihood.integrated_by)
            return mean.score(problems=[notice(Kind.APPROXIMATE_SCORE, **fields)])
        return mean.score()

    def _positions(self, draws: Sequence[Elements], most: int) -> Array:
        chosen = evenly(len(draws), most if self._training.coordinates.size else 1)
        return np.array([self._training.position_of(draws[i]) for i in chosen])

    def _mean_ratio(self, positions: Array, with_prior: bool) -> _Mean:
        """The more precise of the plain mean and the mapped one.

        A mean of ratios errs by missing large ones. So the plain one stands if it is clearly the higher, as when
        another mode explains the held-out values.
        """
        training = self._training.density(with_prior)
        scoring = self._scoring.density(with_prior)
        below = _at_each(training, positions)
        with np.errstate(invalid="ignore"):
            plain = _Mean.of(_at_each(scoring, positions) - below)
            if not with_prior:
                return plain
            mapped = _mapped(training, scoring, positions[np.isfinite(below)])
            if mapped is None:
                return plain
            moved, log_volume = mapped
            steadier = _Mean.of(_at_each(scoring, moved) + log_volume - below[np.isfinite(below)])
        is_too_low = plain.log - steadier.log > 4 * math.hypot(plain.se, steadier.se) + 1e-6
        return plain if is_too_low or steadier.effective <= plain.effective else steadier

    def _error(self, position: Array, with_prior: bool) -> ApproximationError | None:
        """What the ratio of the two approximate likelihoods lacks; None if they are exact."""
        no_directions = np.zeros((len(position), 0))
        above, below = (
            each.smooth.error(each.density(with_prior), position, no_directions, self._random)
            for each in (self._scoring, self._training)
        )
        if above is None or below is None:
            return None
        return ApproximationError(above.loglik - below.loglik, math.hypot(above.se, below.se), np.zeros(0))

    def _by_particles(self, positions: Array) -> Score:
        """From two filters that share their random numbers.

        If their logs a and b are normal, exp(a - b) is too high by the factor exp(cov(b, b - a)), which is measured.
        """
        random = self._random
        centre = np.median(positions, axis=0)

        def loglik(runs: ParticleFilter) -> float:
            return float(runs.terms(centre, runs.seeds(random)).sum())

        pilot = self._scoring.noisy.filter(PILOT_PARTICLES)
        scoring = filter_for_sd(self._scoring, pilot, loglik, _FILTER_SD, self._settings.particles or 0)
        training = self._training.noisy.filter(scoring.particles)

        def both(position: Array) -> list[float]:
            seeds = scoring.seeds(random)
            return [float(runs.terms(position, seeds[: runs.populations]).sum()) for runs in (scoring, training)]

        with np.errstate(invalid="ignore"):
            above, below = np.transpose([both(centre) for _ in range(_PILOT_RUNS)])
            bias = float(np.nan_to_num(np.cov(below, below - above)[0, 1]))
            sd = float(np.nan_to_num(np.std(above - below), nan=math.inf))
            repeated = np.resize(positions, (_FILTERED_DRAWS, positions.shape[1]))
            above, below = np.transpose([both(position) for position in repeated])
            mean = _Mean.of(above - below)
        rough = [notice(Kind.ROUGH_CRITERIA, particles=scoring.particles, sd=sd)] if sd > _ROUGH_FILTER_SD else []
        return mean.score(-bias, rough)


def _at_each(density: Density, positions: Array) -> Array:
    density.restart()
    return np.array([density.value(position) for position in positions])


def _mapped(source: Density, target: Density, positions: Array) -> tuple[Array, float] | None:
    """`positions`, under the map from one density's Gaussian to the other's, and the log of its determinant."""
    if len(positions) < 2:
        return None
    start = np.median(positions, axis=0)
    guess = np.diag(positions.var(axis=0) + 1e-12)
    modes = []
    roots = []
    for density in (source, target):
        rough = bfgs(density, start, guess)
        if rough.value == -math.inf:
            return None
        optimum, information = polish(density, rough)
        try:
            roots.append(np.linalg.cholesky(information))
        except np.linalg.LinAlgError:
            return None
        modes.append(optimum.position)
        start = optimum.position
    scores = (positions - modes[0]) @ roots[0]
    log_volume = np.log(np.diag(roots[0])).sum() - np.log(np.diag(roots[1])).sum()
    return modes[1] + np.linalg.solve(roots[1].T, scores.T).T, float(log_volume)


def averaged(scores: Sequence[Score]) -> Score:
    """The score of an equal mixture of predictions, such as those of several imputations."""
    logs = np.array([each.elpd for each in scores])
    mean = _Mean.of(logs)
    mcse = math.hypot(mean.se, math.hypot(*(each.mcse for each in scores)) / len(scores))
    return Score(mean.log, mcse, next((each.problems for each in scores if each.problems), []))
