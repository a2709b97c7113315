"""Fitting one variant, and the record of that fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.observed_cells import left_out_fingerprint
from modelspec.inference import methods
from modelspec.inference.estimate import CRITERIA, Estimate, Settings
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.posterior import Posterior
from modelspec.model.observed_density import fingerprint
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results import wording
from modelspec.results.prediction import Prediction
from modelspec.results.sign_evidence import sign_evidence
from modelspec.results.strict_json import json_ready
from modelspec.spec.grid import Variant
from modelspec.workflows.fit.pooling import fit_imputations

Summary = dict[str, Any]
_COLUMNS = ("estimate", "sd", "lower", "upper", "rhat", "ess")


@dataclass(frozen=True)
class Job:
    """How to fit. With `refit`, `auto` samples a model for which that is quick, or whose Laplace fit is doubtful."""

    method: str
    settings: Settings
    refit: bool = True
    allow_mle: bool = True

    def for_variant(self, variant: Variant) -> Settings:
        return replace(self.settings, seed=(*self.settings.seed, variant.number))

    def resolve(self, posterior: Posterior) -> tuple[str, Notice | None]:
        method, why = methods.choose(posterior, self.allow_mle) if self.method == "auto" else (self.method, None)
        methods.require(method, posterior)
        return method, why


def fit_variant(
    loaded: LoadedSpec, variant: Variant, posterior: Posterior, job: Job, modes: Modes | None = None
) -> tuple[Summary, Estimate]:
    model, settings = posterior.model, job.for_variant(variant)
    method, why = job.resolve(posterior)

    def run(method: str) -> Estimate:
        if not model.imputed:
            return methods.METHODS[method].run(posterior, settings, modes)
        return fit_imputations(lambda options: loaded.model(variant, options, strict=False), method, settings)

    estimate = run(method)
    fits = settings.imputations if model.imputed else 1
    if job.method == "auto" and job.refit and (reason := methods.reason_to_sample(estimate, posterior, fits)):
        why, at_mode = reason, estimate
        estimate = run("nuts")
        methods.keep_criteria_of_mode(estimate, at_mode)
    if why:
        estimate.notes.insert(0, notice(Kind.METHOD_CHOSEN, method=estimate.method, reason=why))
    prediction = Prediction(model, estimate, likelihood=posterior.likelihood)
    return _summary(model, variant, estimate, prediction.r_squared()), estimate


def _identity(variant: Variant) -> Summary:
    return {"variant": variant.number, "name": variant.name, "levels": dict(variant.levels)}


def _summary(model: Model, variant: Variant, estimate: Estimate, r_squared: float) -> Summary:
    """The JSON of `fit`."""
    signs, blank = sign_evidence(model, estimate), dict.fromkeys(_COLUMNS)
    parameters = {
        name: blank | {column: values[i] for column, values in estimate.table.items()} | signs.get(name, {})
        for i, name in enumerate(estimate.names)
    }
    summary = {
        **_identity(variant),
        "method": estimate.method,
        "status": wording.status(estimate.problems),
        "k": estimate.k,
        "n": model.n,
        "loglik": estimate.loglik,
        "logpost": estimate.logpost,
        **dict.fromkeys(CRITERIA),
        **estimate.criteria,
        "r_squared": r_squared,
        "parameters": parameters,
        "diagnostics": estimate.details,
        "notes": [*model.notes, *map(wording.words, estimate.notes)],
        "warnings": list(model.warnings),
        "data_fingerprint": fingerprint(model),
        "left_out_fingerprint": left_out_fingerprint(model),
        "discrete": [observation.distribution.discrete for observation in model.observations],
    }
    return dict(json_ready(summary))


def failure(variant: Variant, method: str, reason: str, transient: bool = False) -> Summary:
    """The record of a variant that could not be fitted. A `transient` failure is tried again on resuming."""
    blank = dict.fromkeys(["k", "n", "loglik", "logpost", *CRITERIA, "r_squared", "data_fingerprint"])
    status = "failed: " + " ".join(reason.split())
    return _identity(variant) | {
        "method": method,
        "status": status,
        **blank,
        "parameters": {},
        "diagnostics": {},
        "notes": [],
        "warnings": [],
        "transient": transient,
    }


def has_failed(summary: Summary) -> bool:
    return bool(summary["status"].startswith("failed: "))
