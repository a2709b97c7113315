"""Randomised quantile residuals (Dunn & Smyth 1996). If the model is true, they are independent standard normals.

A residual is the normal score of a value's CDF; for a count, of a uniform draw within the CDF's step there.

States are predicted from earlier data: exactly by a smoother that can, and otherwise by `likelihoods.one_step`.
Random effects are held at one draw given the data (Waagepetersen 2006). Their estimates would not do, since those
are pulled towards the data; one draw and the data are together a draw from the model.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from modelspec.equations.observed_density import fingerprint
from modelspec.equations.point import point_of
from modelspec.equations.recapture.distribution import Recapture
from modelspec.errors import SpecError
from modelspec.formula.conditionals import Conditionals, conditionals
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Integers, Mask, constant, depends_on, shape
from modelspec.inference.methods import METHODS
from modelspec.likelihoods.censuses import sees_states
from modelspec.likelihoods.one_step import PredictedStates, predicted_states
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model, Observation, Unknown
from modelspec.results.checks.chances import Chances, chances_of, one_by_one
from modelspec.results.checks.histories import pooled_recaptures
from modelspec.results.checks.timing import positions_of, time_axis_of
from modelspec.results.checks.verdicts import Basis, Obstacle
from modelspec.results.prediction import Prediction

LARGEST = 7.0  # a residual is cut back to this, so that an impossible value has one
_CERTAIN = 1 - 1e-9
_MOST_REPEATED = 1e6  # values
_normal_score = np.vectorize(NormalDist().inv_cdf, otypes=[float])


@dataclass(frozen=True)
class Residuals:
    """The residuals of one series: an entry of `observe`, or a random effect by time.

    Each of `scores` belongs to one of the `cells`, which are numbered through `axes`. A cell whose weight counts
    individuals has one for each. For counts, `zero` is the chance of each being 0, and `is_zero` whether it is.
    """

    name: str
    distribution: Distribution
    axes: Axes
    basis: Basis
    cells: Integers
    scores: Array
    zero: Array | None = None
    is_zero: Mask | None = None


def residuals_of(prediction: Prediction) -> dict[str, Residuals | Obstacle]:
    """The residuals of each observation, or why it has none; and then of each random effect that varies by time."""
    model = prediction.model
    # The data seed the draws. So they are the same for all variants, and no one lucky stream serves every data set.
    random = np.random.default_rng(int(fingerprint(model), 16))
    with np.errstate(all="ignore"):
        run = _drawn_run(prediction, random)
        observed = [each for each in model.observations if each.counted.any()]
        found: dict[str, Residuals | Obstacle] = dict.fromkeys((each.name for each in observed), Obstacle.NO_CDF)
        exact = _exact(prediction, run)
        predicted = None if exact else predicted_states(run, random)
        found |= _of_observations(run, [each for each in observed if each.name not in exact], predicted, random)
        return found | exact | {each.name: each for each in _of_effects(run, random)}


def _drawn_run(prediction: Prediction, random: np.random.Generator) -> Run:
    """Parameters at or near their estimates, with one draw of all that is hidden given them and the data."""
    model = prediction.model
    estimate = prediction.estimate
    effects = {name for unknown in model.unknowns if unknown.random_effect for name in unknown.names}
    if effects or estimate.paths or not METHODS[estimate.method].optimises:
        allowed = estimate.path_draws.astype(int) if estimate.paths else np.arange(len(estimate.flat_draws))
        parameters = [i for i, name in enumerate(estimate.names) if name not in effects]
        return prediction.run(_most_central(estimate.flat_draws[allowed][:, parameters]), random)
    point = point_of(model, estimate.point)
    assert prediction.smoother
    return Run(model, point, prediction.smoother.path(point, random))


def _most_central(draws: Array) -> int:
    """The row that is nearest to the middle of all. Distance is in ranks, which a long tail does not distort."""
    ranks = draws.argsort(axis=0).argsort(axis=0)[:, np.ptp(draws, axis=0) > 0]
    return int(((ranks - (len(draws) - 1) / 2) ** 2).sum(axis=1).argmin())


def _exact(prediction: Prediction, run: Run) -> dict[str, Residuals]:
    """The residuals that the smoother has in closed form. A fit that kept its paths has compiled no smoother."""
    if prediction.estimate.paths or not prediction.smoother:
        return {}
    innovations = prediction.smoother.innovations(run.point)
    found = {}
    for each in run.model.observations:
        if each.name in innovations:
            cells = np.flatnonzero(each.counted & np.isfinite(innovations[each.name]))
            scores = innovations[each.name].ravel()[cells].clip(-LARGEST, LARGEST)
            found[each.name] = Residuals(each.name, each.distribution, each.axes, Basis.ONE_STEP_AHEAD, cells, scores)
    return found


def _of_observations(
    run: Run, observations: list[Observation], predicted: PredictedStates | None, random: np.random.Generator
) -> Mapping[str, Residuals | Obstacle]:
    model = run.model
    found: dict[str, Residuals | Obstacle] = {}
    chosen: dict[str, Mask] = {}
    chances: dict[str, Chances] = {}
    groups = {}
    for observation in observations:
        name = observation.name
        if isinstance(observation.distribution, Recapture):
            found[name] = _of_histories(run, observation, observation.distribution, random)
            continue
        if not (each := _conditionals_of(observation)):
            continue
        own = predicted if sees_states(model, observation) else None
        chosen[name] = observation.counted & (evaluate_on(each.free, observation.axes) > 0)
        try:
            chances[name] = chances_of(each, observation.axes, chosen[name], run.known, own)
        except SpecError:  # only a limit on size can refuse a model that has been fitted
            found[name] = Obstacle.TOO_LARGE
            continue
        if own:
            groups[name] = positions_of(np.flatnonzero(chosen[name]), observation.axes, [model.clock.axis, *own.apart])
    if groups:
        chances |= one_by_one({name: chances[name] for name in groups}, list(groups.values()))
    return found | {
        each.name: _randomised(each, _basis(model, each, predicted), chosen[each.name], chances[each.name], random)
        for each in observations
        if each.name in chances
    }


def _of_histories(
    run: Run, observation: Observation, distribution: Recapture, random: np.random.Generator
) -> Residuals | Obstacle:
    steps, chances = pooled_recaptures(run, observation, distribution)
    if not np.isfinite(chances.below + chances.above).all():
        return Obstacle.UNDEFINED
    rows = np.flatnonzero(chances.at[:, 0] < _CERTAIN)
    scores = _scores(chances, rows, random)
    return Residuals(observation.name, distribution, (distribution.along,), Basis.RECAPTURES, steps[rows], scores)


def _conditionals_of(observation: Observation) -> Conditionals | None:
    axes = observation.axes
    values = np.where(observation.counted, evaluate_on(observation.observed, axes), 1)
    return conditionals(observation.distribution, constant(values, axes), constant(observation.counted, axes))


def _basis(model: Model, observation: Observation, predicted: PredictedStates | None) -> Basis:
    of_states = sees_states(model, observation)
    if predicted and of_states:
        return Basis.ONE_STEP_FROM_DRAW if predicted.anchored else Basis.ONE_STEP_AHEAD
    effects = [unknown.variable for unknown in model.unknowns if unknown.random_effect]
    of_effects = any(depends_on(node, effects) for node in observation.distribution.nodes)
    return Basis.GIVEN_DRAW if of_effects or (of_states and (model.latent or effects)) else Basis.FITTED


def _randomised(
    observation: Observation, basis: Basis, chosen: Mask, chances: Chances, random: np.random.Generator
) -> Residuals | Obstacle:
    """The residuals of the `chosen` cells. One that could have had no other value says nothing, and is left out."""
    if not np.isfinite(chances.below + chances.above).all():
        return Obstacle.UNDEFINED
    repeats = _repeats(observation, chosen) * (chances.at[:, 0] < _CERTAIN)
    if repeats.sum() > max(_MOST_REPEATED, len(repeats)):
        return Obstacle.TOO_LARGE
    rows = np.repeat(np.arange(len(repeats)), repeats.astype(np.int64))
    cells = np.flatnonzero(chosen)[rows]
    zeros = (chances.zero[rows, 0], chances.is_zero[rows]) if observation.distribution.discrete else (None, None)
    scores = _scores(chances, rows, random)
    return Residuals(observation.name, observation.distribution, observation.axes, basis, cells, scores, *zeros)


def _repeats(observation: Observation, chosen: Mask) -> Array:
    """How many values each cell stands for.

    Whole weights that differ are taken for frequencies. Any others only stress some data, which then count once.
    """
    weights = np.ones(int(chosen.sum())) if observation.weights is None else observation.weights[chosen]
    are_frequencies = weights.size and np.ptp(weights) > 0 and (weights == np.round(weights)).all()
    return weights if are_frequencies else np.ones(len(weights))


def _scores(chances: Chances, rows: Integers, random: np.random.Generator) -> Array:
    """Normal scores for these `rows`, each from its smaller tail, which keeps its digits."""
    share = random.random(len(rows))
    lower = chances.below[rows, 0] + share * chances.at[rows, 0]
    upper = chances.above[rows, 0] + (1 - share) * chances.at[rows, 0]
    size = -_normal_score(np.minimum(lower, upper).clip(1e-300, 0.5))
    return np.asarray(np.where(lower < upper, -1, 1) * np.minimum(size, LARGEST))


def _of_effects(run: Run, random: np.random.Generator) -> Iterator[Residuals]:
    """The residuals of random effects by time, which would hide a trend or autocorrelation from those of the data."""
    model = run.model
    effects = [each for each in model.continuous_unknowns if each.random_effect and isinstance(each.prior, Univariate)]
    for name in dict.fromkeys(each.parameter for each in effects):
        written = model.parameters[name].written
        if not (written and time_axis_of(model, written.axes)):
            continue
        numbers = {cell: i for i, cell in enumerate(written.names(name, np.ones(shape(written.axes), dtype=bool)))}
        parts = [each for each in effects if each.parameter == name]
        cells = np.array([numbers[cell] for each in parts for cell in each.names])
        scores = np.concatenate([_scores_of_effect(each, run, random) for each in parts])
        is_defined = np.isfinite(scores)
        yield Residuals(name, parts[-1].prior, written.axes, Basis.EFFECT, cells[is_defined], scores[is_defined])


def _scores_of_effect(effect: Unknown, run: Run, random: np.random.Generator) -> Array:
    assert isinstance(effect.prior, Univariate)
    axes = effect.variable.axes
    every = np.ones(shape(axes), dtype=bool)
    chances = chances_of(Conditionals(effect.prior, effect.variable), axes, every, run.point)
    return _scores(chances, np.arange(every.size), random)
