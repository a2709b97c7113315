"""Fitting one variant, and the record of that fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from functools import partial

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observed_cells import left_out_fingerprint
from modelspec.equations.observed_density import fingerprint
from modelspec.errors import ComputationError
from modelspec.inference import methods
from modelspec.inference.estimate import CRITERIA, Estimate, Settings
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.posterior import Posterior
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results.checks.judging import check_fit
from modelspec.results.notes import as_notice
from modelspec.results.prediction import Prediction
from modelspec.results.record import FitRecord, ParameterRow
from modelspec.results.sign_evidence import sign_evidence
from modelspec.results.strict_json import json_ready
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.pointwise import add_pointwise
from modelspec.workflows.fit.pooling import fit_imputations

SCREENER = "laplace"  # the method that a sweep can run without its checks

# A sweep's costly contenders start with fewer draws than a lone fit does. They go on until the same checks pass.
_SPARING_WARMUP, _SPARING_DRAWS, _SPARING_MAX_DRAWS = 200, 400, 3200


class Effort(IntEnum):
    """How far `auto` goes with one variant. Each does more than the one before."""

    SCREEN = auto()  # the method that suits the model, but without its checks if that is the `SCREENER`
    CHECK = auto()  # with its checks
    MEND = auto()  # and then a sampler, if it fails them
    FULL = auto()  # or if sampling is quick


@dataclass(frozen=True)
class Job:
    """How to fit: a method's name or `auto`, and its settings.

    Without `allow_mle`, `auto` chooses a Bayesian method even if no prior is proper. A fit that is only a means to
    an end, and so not `is_reported`, gets no checks of its residuals and no pointwise draws.
    """

    method: str
    settings: Settings
    effort: Effort = Effort.FULL
    allow_mle: bool = True
    is_reported: bool = True
    trusts_approximation: bool = False  # because a fit to much the same data found its error negligible

    @property
    def is_automatic(self) -> bool:
        return self.method == "auto"

    @property
    def may_start_from_modes(self) -> bool:
        """Whether a search for modes could serve this job. Particle MCMC has no gradient to search by."""
        return self.is_automatic or methods.METHODS[self.method].uses_gradient

    def for_variant(self, variant: Variant) -> Settings:
        """The settings, with a seed of the variant's own."""
        return replace(self.settings, seed=(*self.settings.seed, variant.number))

    def resolve(self, posterior: Posterior) -> tuple[str, Notice | None]:
        """The method for `posterior` and, if `auto` chose it, why. One that cannot apply raises."""
        method, why = methods.choose(posterior, self.allow_mle) if self.is_automatic else (self.method, None)
        methods.require(method, posterior)
        return method, why


def fit_variant(
    loaded: LoadedSpec, variant: Variant, posterior: Posterior, job: Job, modes: Modes | None = None
) -> tuple[FitRecord, Estimate]:
    """Fits one variant, from `modes` if a search has found some already."""
    model = posterior.model
    settings = job.for_variant(variant)
    method, why = job.resolve(posterior)

    fits = settings.imputations if model.imputed else 1
    build = partial(loaded.model, variant, strict=False)

    def run(name: str, fitted: Posterior) -> Estimate:
        chosen = methods.SCREENING if job.effort is Effort.SCREEN and name == SCREENER else methods.METHODS[name]
        chosen = replace(chosen, checks_approximation=False) if job.trusts_approximation else chosen
        is_sparing = job.effort is Effort.MEND and not (
            chosen.optimises or methods.is_quick_to_sample(fitted, fits, settings.integrate)
        )
        own = _sparing(settings) if is_sparing else settings
        if not model.imputed:
            return chosen.run(fitted, own, modes if fitted is posterior else None)
        return fit_imputations(build, chosen, own)

    goes_on = job.is_automatic and job.effort >= Effort.MEND
    fitted = posterior
    try:
        first = run(method, fitted)
    except ComputationError:
        # An approximate likelihood may fail where a sampler would not, unless the cause is a diffuse start.
        was_approximate = methods.METHODS[method].optimises and posterior.joint is not posterior
        if not (goes_on and was_approximate) or model.diffuse:
            raise
        instead = methods.without_approximation(posterior, notice(Kind.COULD_NOT_START, method=method))
        fitted = instead.posterior
        why = instead.reason
        first = run(instead.method, fitted)
    estimate = first
    while goes_on and (estimate.problems or job.effort is Effort.FULL):
        second = methods.second_try(estimate, fitted, fits, settings.integrate)
        if second is None:
            break
        fitted = second.posterior
        why = second.reason
        estimate = run(second.method, fitted)
        if job.effort is Effort.MEND:
            _measure_dic_from_mode(estimate, first)
        methods.keep_criteria_of_mode(estimate, first)
    if job.effort is Effort.SCREEN and method == SCREENER and model.imputed:
        estimate.problems = [notice(Kind.SCREENED_OUT)]  # once, not as a trouble of each imputation
    if why:
        estimate.notes.insert(0, notice(Kind.METHOD_CHOSEN, method=estimate.method, reason=why))
    prediction = Prediction(model, estimate, likelihood=posterior.likelihood)
    if settings.store_pointwise and job.is_reported:
        add_pointwise(prediction, posterior, build, settings)
    record = _record(model, variant, estimate, prediction.r_squared())
    return replace(record, checks=check_fit(prediction) if job.is_reported else None), estimate


def _sparing(settings: Settings) -> Settings:
    """The settings for a costly sampler in a sweep, wherever the user has given none."""
    settings = replace(settings, warmup=settings.warmup or _SPARING_WARMUP)
    if settings.draws:
        return settings
    most = settings.max_draws or _SPARING_MAX_DRAWS
    return replace(settings, draws=min(_SPARING_DRAWS, most), max_draws=most)


def _measure_dic_from_mode(sampled: Estimate, at_mode: Estimate) -> None:
    """Takes DIC's penalty from the deviance at the mode, as screening does, if that is lower than at the mean.

    The mean of a curved posterior lies off its ridge. The penalty from there can be negative, and a variant would
    win a sweep merely by being sampled.
    """
    of_mean = sampled.pointwise.get("deviance")
    of_mode = at_mode.pointwise.get("deviance")
    is_same_likelihood = at_mode.method == SCREENER and sampled.integrated_by == at_mode.integrated_by
    if not is_same_likelihood or of_mean is None or of_mode is None or of_mean.shape != of_mode.shape:
        return
    excess = float((of_mean - of_mode).sum())
    if excess > 0:
        sampled.criteria["dic"] += excess
        sampled.criteria["p_dic"] += excess
        sampled.pointwise["dic"] = sampled.pointwise["dic"] + of_mean - of_mode
        sampled.details["dic_doubtful"] = False
        sampled.notes = [note for note in sampled.notes if note.kind is not Kind.DOUBTFUL_DIC]
        sampled.notes.append(notice(Kind.DIC_FROM_MODE, excess=excess))


def _record(model: Model, variant: Variant, estimate: Estimate, r_squared: float) -> FitRecord:
    """The record of a fit. Its numbers are as JSON holds them, so that it is the same when it is opened again."""
    of_model = [as_notice(note) for note in model.notes]
    return FitRecord(
        variant=variant.number,
        name=json_ready(variant.name),
        levels=json_ready(variant.levels),
        method=estimate.method,
        integrated_by=estimate.integrated_by,
        problems=tuple(estimate.problems),
        notes=(*of_model, *estimate.notes),
        warnings=tuple(map(str, model.warnings)),
        k=int(estimate.k),
        n=int(model.n),
        loglik=json_ready(estimate.loglik),
        logpost=json_ready(estimate.logpost),
        criteria=dict.fromkeys(CRITERIA) | json_ready(estimate.criteria),
        r_squared=json_ready(r_squared),
        parameters=_parameter_rows(model, estimate),
        diagnostics=json_ready(estimate.details),
        data_fingerprint=fingerprint(model),
        left_out_fingerprint=left_out_fingerprint(model),
        discrete=tuple(bool(observation.distribution.discrete) for observation in model.observations),
    )


def _parameter_rows(model: Model, estimate: Estimate) -> dict[str, ParameterRow]:
    signs = sign_evidence(model, estimate)
    rows = {}
    for i, name in enumerate(estimate.names):
        columns = {column: json_ready(values[i]) for column, values in estimate.table.items()}
        rows[str(name)] = replace(ParameterRow.from_dict(columns), sign=signs.get(name))
    return rows
