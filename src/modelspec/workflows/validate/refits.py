"""One fit without some of the data, and its score. This is the task that a sweep's worker does for a fold or a peel."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.scope import BuildOptions
from modelspec.errors import ModelspecError, SpecError
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.methods import METHODS
from modelspec.inference.optimisation.gaussian import named
from modelspec.inference.optimisation.modes import SAME_MODE, Modes, Search
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.forward.network import has_discrete_quantities
from modelspec.likelihoods.table import choose_likelihood
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, has_kind, notice
from modelspec.results.prediction import Prediction
from modelspec.results.record import FitRecord
from modelspec.results.strict_json import json_ready, number
from modelspec.spec.grid import Variant
from modelspec.spec.schema import Spec
from modelspec.workflows.fit.fitting import Effort, Job, fit_variant
from modelspec.workflows.validate.held_out import HeldOut
from modelspec.workflows.validate.retrospective import PointEstimates, followed_series, forecasts
from modelspec.workflows.validate.scoring import Predictor, Score, averaged
from modelspec.workflows.validate.splits import Holdout, Peels, Split, Splits

SCORE = "held_out"  # the key of a refit's diagnostics under which its score is
_STARTS_OF_A_PEEL = 1  # its data are nearly the whole fit's, whose search has been wide
_STARTS_OF_A_FOLD = 3
_UNUSED_DRAWS = 20  # for a peel of which everything is read at its estimate
_NEGLIGIBLE_ERROR = 0.3  # in log-likelihood


@dataclass(frozen=True)
class RefitTask:
    """The fit of one variant to split number `index` of set number `scheme` of `holdout`.

    `whole` is the record of the fit to all the data.
    """

    variant: Variant
    holdout: Holdout
    scheme: int
    index: int
    whole: FitRecord
    effort: Effort | None = None


@dataclass
class _TrainingSpec(LoadedSpec):
    """A spec whose models see only the training data of one split. `built` keeps those of its imputations."""

    splits: Splits | None = None
    split: Split | None = None
    built: dict[tuple[int, ...] | None, HeldOut] = field(default_factory=dict)

    def model(
        self, variant: Variant, options: BuildOptions | None = None, spec: Spec | None = None, strict: bool = True
    ) -> Model:
        assert self.splits and self.split
        whole = LoadedSpec(self.document, self.library, self.settings)
        imputation = options.imputation if options else None
        held_out = HeldOut(whole, variant, self.splits, self.split, options)
        if leak := held_out.leak():
            raise leak
        self.built[imputation] = held_out
        return held_out.training


def _has_negligible_error(record: FitRecord) -> bool:
    """Whether a fit's approximate likelihood passed its check with so much to spare that its peels need none."""
    error = [number(record.diagnostics.get(key)) for key in ("approximation_error", "approximation_error_se")]
    return record.ok and abs(error[0]) + error[1] < _NEGLIGIBLE_ERROR


def _job_of_peel(job: Job, whole: FitRecord, model: Model) -> Job:
    """A peel is fitted by the whole fit's method, or Mohn's rho might set a posterior mean against a mode."""
    settings = job.settings
    if not (METHODS[whole.method].uses_priors or has_discrete_quantities(model) or model.imputed):
        settings = replace(settings, draws=_UNUSED_DRAWS)
    return replace(job, method=whole.method, settings=settings, trusts_approximation=_has_negligible_error(whole))


def _unidentified(record: FitRecord) -> list[str]:
    """The parameters that a fit could not tell apart."""
    return [name for each in record.problems if each.kind is Kind.NOT_IDENTIFIED for name in each.fields["names"]]


class Refitter:
    """Does the refits of one spec. It keeps the splits of the last variant, for its next fold."""

    def __init__(self, loaded: LoadedSpec, job: Job) -> None:
        self._loaded = loaded
        self._job = job
        self._kept: dict[tuple[int, Holdout], list[Splits]] = {}

    def _splits(self, task: RefitTask) -> Splits:
        key = (task.variant.number, task.holdout)
        if key not in self._kept:
            self._kept = {key: task.holdout.splits(self._loaded.model(task.variant, strict=False))}
        return self._kept[key][task.scheme]

    def refit(self, task: RefitTask) -> FitRecord:
        """The record of the fit, with the problems of its score among its own, and the score under `SCORE`."""
        quiet = replace(self._job.settings, progress=lambda stage, done: None)
        job = replace(self._job, settings=quiet, effort=task.effort or self._job.effort, is_reported=False)
        try:
            return _SplitFit(self._loaded, job, task, self._splits(task)).record()
        except ModelspecError as error:  # one refit's failure leaves the others worth having
            message = f"{error.faults[0].cause}. {error.faults[0].hint}" if isinstance(error, SpecError) else str(error)
            return FitRecord.of_failure(task.variant, job.method, notice(Kind.ERROR, message=message))


class _SplitFit:
    """One refit in progress."""

    def __init__(self, loaded: LoadedSpec, job: Job, task: RefitTask, splits: Splits) -> None:
        self.job = _job_of_peel(job, task.whole, splits.model) if isinstance(splits, Peels) else job
        self.task = task
        self.splits = splits
        self.settings = job.for_variant(task.variant)
        self.spec = _TrainingSpec(loaded.document, loaded.library, loaded.settings, splits, splits.split(task.index))
        self.posterior = Posterior.of(self.spec.model(task.variant), self.settings.integrate)
        self.posterior.wants_intervals = False
        self.held_out = self.spec.built.pop(None)
        self.notes: list[Notice] = []

    def record(self) -> FitRecord:
        held_out = self.held_out
        record, estimate = fit_variant(self.spec, self.task.variant, self.posterior, self.job, self._modes())
        problems = self._gaps(record, estimate)
        found: dict[str, Any] = {"n": held_out.scoring.n - held_out.training.n, "dropped": held_out.dropped}
        if not has_kind(problems, Kind.LEFT_WITHOUT_DATA, Kind.NEEDS_HELD_OUT_SUMMARY):
            score = self._score(estimate)
            problems += score.problems
            found |= {"elpd": score.elpd, "mcse": score.mcse}
        if isinstance(self.splits, Peels):
            found |= self._of_peel(estimate, self.splits.last_step(self.task.index))
        return replace(
            record,
            problems=(*problems, *record.problems),
            notes=tuple(self.notes),
            diagnostics={SCORE: json_ready(found)},
        )

    def _modes(self) -> Modes | None:
        """The modes of the training data, from starts that know nothing of what is held out.

        The whole fit has seen those values, and on a ridge or among equal modes it would carry them in. So the climb
        from it counts only if it ends higher, which shows that the search had failed.
        """
        posterior = self.posterior
        method = METHODS[self.job.resolve(posterior)[0]]
        samples_hidden = not method.optimises and (posterior.model.latent or posterior.joint is not posterior)
        if posterior.model.imputed or samples_hidden:
            return None
        usual = _STARTS_OF_A_PEEL if isinstance(self.splits, Peels) else _STARTS_OF_A_FOLD
        settings = replace(self.settings, starts=self.settings.starts or usual)
        modes = Search(posterior, method.uses_priors).from_own_starts(settings, restart=False)
        whole = {name: number(row.estimate) for name, row in self.task.whole.parameters.items()}
        rival = Search(posterior, method.uses_priors)
        rival.optimise(posterior.position_of(whole))
        if rival.modes.log_density < modes.log_density + SAME_MODE:
            return modes
        self.notes.append(
            notice(Kind.CLIMBED_FROM_WHOLE_FIT, refits=self.splits.called(self.splits.labels[self.task.index]))
        )
        return Search(posterior, method.uses_priors, modes).from_neighbours([whole])

    def _gaps(self, record: FitRecord, estimate: Estimate) -> list[Notice]:
        """What the predictions need and the training data do not give."""
        found = []
        if self.held_out.unpredictable:
            found.append(notice(Kind.NEEDS_HELD_OUT_SUMMARY, count=self.held_out.unpredictable))
        lacking = []
        if idle := estimate.details["idle"]:
            scoring = Posterior(choose_likelihood(self.held_out.scoring, self.settings.integrate))
            needed = named(scoring.coordinates.labels, ~scoring.idle & ~scoring.effects)
            lacking = [name for name in idle if name in needed]
        if from_prior := [name for name in lacking if name not in estimate.held]:
            found.append(notice(Kind.SCORED_FROM_PRIOR, names=from_prior))
        tangled = [name for name in _unidentified(record) if name not in _unidentified(self.task.whole)]
        if unknown := [name for name in lacking if name in estimate.held] + tangled:
            found.append(notice(Kind.LEFT_WITHOUT_DATA, names=unknown))
        return found

    def _score(self, estimate: Estimate) -> Score:
        """Each imputation predicts from its own share of the draws."""
        method = METHODS[estimate.method]
        imputations = list(self.spec.built.values()) or [self.held_out]
        checks = not isinstance(self.splits, Peels) and not has_kind(estimate.problems, Kind.SCREENED_OUT)
        scores = []
        for held_out, share in zip(imputations, np.array_split(estimate.flat_draws, len(imputations))):
            draws = [dict(zip(estimate.names, draw)) for draw in share] if method.uses_priors else [estimate.point]
            predictor = Predictor(*self._posteriors(held_out, self.settings), self.settings)
            scores.append(predictor.score(draws, not method.optimises, checks))
        return averaged(scores)

    def _posteriors(self, held_out: HeldOut, settings: Settings) -> tuple[Posterior, Posterior]:
        """Those of the training data and of the scoring data, by one likelihood and without shortcuts."""
        scoring = Posterior(choose_likelihood(held_out.scoring, settings.integrate))
        kind = type(scoring.likelihood)
        if held_out is self.held_out and type(self.posterior.likelihood) is kind:
            return self.posterior, scoring
        return Posterior(kind(held_out.training)), scoring

    def _of_peel(self, estimate: Estimate, last_step: int) -> dict[str, Any]:
        """The estimates as far as the peel's last step, and its forecasts."""
        posterior = self.posterior
        estimates = PointEstimates(Prediction(posterior.model, estimate, self.settings.seed[0], posterior.likelihood))
        series = {name: values[: last_step + 1] for name, values in followed_series(estimates, self.held_out).items()}
        return {"series": series, "forecasts": list(forecasts(estimates, self.held_out))}
