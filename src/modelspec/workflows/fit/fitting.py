"""Fitting one variant, and the record of that fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observed_cells import left_out_fingerprint
from modelspec.errors import ComputationError
from modelspec.inference import methods
from modelspec.inference.estimate import CRITERIA, Estimate, Settings
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.posterior import Posterior
from modelspec.model.observed_density import fingerprint
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results.notes import as_notice
from modelspec.results.prediction import Prediction
from modelspec.results.record import FitRecord, ParameterRow
from modelspec.results.sign_evidence import sign_evidence
from modelspec.results.strict_json import json_ready
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.pooling import fit_imputations

# Under `auto`, one method fits each variant first, and the other takes over where that is doubtful.
SCREENER = "laplace"
SAMPLER = "nuts"


@dataclass(frozen=True)
class Job:
    """How to fit: a method's name or `auto`, and its settings.

    With `refit`, `auto` samples a model for which that is quick, or whose Laplace fit is doubtful.
    Without `allow_mle`, it chooses a Bayesian method even if no prior is proper.
    """

    method: str
    settings: Settings
    refit: bool = True
    allow_mle: bool = True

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

    def run(method: str, fitted: Posterior) -> Estimate:
        if not model.imputed:
            return methods.METHODS[method].run(fitted, settings, modes if fitted is posterior else None)
        return fit_imputations(lambda options: loaded.model(variant, options, strict=False), method, settings)

    goes_on = job.is_automatic and job.refit
    try:
        estimate = run(method, posterior)
    except ComputationError:
        # A diffuse start that no data inform is beyond any method.
        if not (goes_on and methods.METHODS[method].optimises) or posterior.joint is posterior or model.diffuse:
            raise
        instead = methods.without_approximation(posterior, notice(Kind.COULD_NOT_START, method=method))
        estimate, why = run(instead.method, instead.posterior), instead.reason
    if goes_on and (second := methods.second_try(estimate, posterior, settings.imputations if model.imputed else 1)):
        at_mode = estimate
        estimate, why = run(second.method, second.posterior), second.reason
        methods.keep_criteria_of_mode(estimate, at_mode)
    if why:
        estimate.notes.insert(0, notice(Kind.METHOD_CHOSEN, method=estimate.method, reason=why))
    prediction = Prediction(model, estimate, likelihood=posterior.likelihood)
    return _record(model, variant, estimate, prediction.r_squared()), estimate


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
