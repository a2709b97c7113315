"""What `--store-pointwise` adds to a fit: the log-likelihood's terms and new data, at each draw."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from modelspec import limits
from modelspec.build.scope import BuildOptions
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.pointwise import term_draws
from modelspec.inference.posterior import Posterior
from modelspec.model.parts import Model
from modelspec.notices import Kind, notice
from modelspec.results.prediction import Prediction
from modelspec.results.run_values import replicated
from modelspec.workflows.fit.pooling import imputed_posterior


def add_pointwise(
    prediction: Prediction, posterior: Posterior, build: Callable[[BuildOptions], Model], settings: Settings
) -> None:
    """Gives the estimate of `prediction` its `term_draws` and `replicates`; or a note, if they are too many to hold."""
    estimate = prediction.estimate
    model = posterior.model
    values = len(estimate.flat_draws) * max(model.n, sum(int(each.counted.sum()) for each in model.observations))
    if values > limits.POINTWISE_VALUES:
        estimate.notes.append(notice(Kind.NO_POINTWISE, values=values, limit=limits.POINTWISE_VALUES))
        return
    posteriors = [posterior]
    if model.imputed:
        posteriors = [imputed_posterior(build, settings, i) for i in range(settings.imputations)]
    estimate.term_draws = term_draws(posteriors, estimate, settings)
    if not posterior.has_gradient:
        estimate.notes.append(notice(Kind.NOISY_POINTWISE))
    _add_replicates(estimate, prediction, posteriors, settings.random(32))


def _add_replicates(
    estimate: Estimate, prediction: Prediction, posteriors: list[Posterior], random: np.random.Generator
) -> None:
    """New data for every draw; or, if only some draws have states, for those."""
    total = len(estimate.flat_draws)
    numbers = estimate.path_draws.astype(int) if estimate.paths else np.arange(total)
    # Each imputation has covariates of its own, and so its own states and observations.
    by_imputation = [prediction]
    if prediction.model.imputed:
        by_imputation = [Prediction(each.model, estimate, likelihood=each.likelihood) for each in posteriors]
    rows = []
    for i, number in enumerate(numbers):
        own = by_imputation[number * len(by_imputation) // total]
        run = own.run(i, random)
        rows.append([replicated(run, each, random)[each.counted] for each in own.model.observations])
    leading = estimate.draws.shape[:2] if len(numbers) == total else (1, len(numbers))
    estimate.replicates = [np.reshape(column, (*leading, len(column[0]))) for column in zip(*rows)]
