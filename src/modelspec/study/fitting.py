"""Fitting one variant, and the record of that fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modelspec.inference import methods
from modelspec.inference.estimate import CRITERIA, Estimate, Settings
from modelspec.inference.modes import Modes
from modelspec.inference.posterior import Posterior
from modelspec.inference.sampling import highest_density
from modelspec.model.forms.likelihood import fingerprint
from modelspec.model.parts import Model
from modelspec.model.scope import Options
from modelspec.spec.grid import Variant
from modelspec.study.evidence import sign_evidence
from modelspec.study.plain import plain
from modelspec.study.prediction import Prediction
from modelspec.study.subject import Subject

Summary = dict[str, Any]
_COLUMNS = ("estimate", "sd", "lower", "upper", "rhat", "ess")


@dataclass(frozen=True)
class Job:
    """How to fit. With `refit`, `auto` samples a model whose Laplace approximation is doubtful."""

    method: str
    settings: Settings
    refit: bool = True
    allow_mle: bool = True

    def for_variant(self, variant: Variant) -> Settings:
        return replace(self.settings, seed=(*self.settings.seed, variant.number))

    def resolve(self, posterior: Posterior) -> tuple[str, str]:
        method, why = methods.choose(posterior, self.allow_mle) if self.method == "auto" else (self.method, "")
        methods.require(method, posterior)
        return method, why


def fit_variant(
    subject: Subject, variant: Variant, posterior: Posterior, job: Job, modes: Modes | None = None
) -> tuple[Summary, Estimate]:
    model, settings = posterior.model, job.for_variant(variant)
    method, why = job.resolve(posterior)

    def run(method: str) -> Estimate:
        if not model.imputed:
            return methods.METHODS[method].run(posterior, settings, modes)
        return _over_imputations(lambda options: subject.model(variant, options, strict=False), method, settings)

    estimate = run(method)
    if job.method == "auto" and job.refit and methods.is_doubtful(estimate):
        why, estimate = (
            f"`laplace` was tried first, but {estimate.status.partition(', so criteria')[0]}",
            run("nuts"),
        )
    if why:
        estimate.notes.insert(0, f"Method `{estimate.method}` was chosen because {why}.")
    estimate.details["r_squared"] = Prediction(
        model, estimate, replay=None if model.latent else posterior.replay
    ).r_squared()
    return summarise(model, variant, estimate), estimate


def _over_imputations(build: Callable[[Options], Model], method: str, settings: Settings) -> Estimate:
    """Each completed data set is fitted and diagnosed apart, with no feedback from the response; then pooled."""
    fits = []
    for i in range(settings.imputations):

        def progress(stage: str, done: float, i: int = i) -> None:
            settings.progress(f"imputation {i + 1} of {settings.imputations}: {stage}", done)

        posterior = Posterior(build(Options(imputation=(*settings.seed[:-1], i))))
        fits.append(
            methods.METHODS[method].run(posterior, replace(settings, seed=(*settings.seed, i), progress=progress), None)
        )
    return pooled(fits)


def pooled(fits: Sequence[Estimate]) -> Estimate:
    first, length = fits[0], min(fit.draws.shape[1] for fit in fits)
    draws = np.concatenate([fit.draws[:, :length] for fit in fits])
    columns = {name: np.array([fit.table[name] for fit in fits]) for name in first.table}
    between = columns["estimate"].var(axis=0, ddof=1) if len(fits) > 1 else 0 * first.table["sd"]
    sd = np.sqrt((columns["sd"] ** 2).mean(axis=0) + (1 + 1 / len(fits)) * between)  # Rubin's rule
    lower, upper = np.where(np.isnan(sd), np.nan, highest_density(draws.reshape(len(draws) * length, -1)))
    table = {"estimate": columns["estimate"].mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    if "rhat" in columns:  # chains of different data sets are not meant to agree, so the worst within one is given
        table |= {
            "rhat": columns["rhat"].max(axis=0),
            "ess": columns["ess"].min(axis=0),
            "ess_tail": columns["ess_tail"].min(axis=0),
        }
        table["mcse"] = np.sqrt((between + (columns["mcse"] ** 2).mean(axis=0)) / len(fits))

    def mean(of: Callable[[Estimate], Any]) -> Any:
        return np.mean([of(fit) for fit in fits], axis=0)

    estimate = Estimate(
        first.method, first.k, first.names, table, draws, mean(lambda f: f.loglik), mean(lambda f: f.logpost)
    )
    estimate.criteria = {n: mean(lambda f, n=n: f.criteria.get(n, math.nan)) for n in first.criteria}  # type: ignore[misc]
    estimate.pointwise = {
        n: mean(lambda f, n=n: f.pointwise[n]) for n in first.pointwise if all(n in f.pointwise for f in fits)
    }  # type: ignore[misc]
    estimate.sample_stats = {
        name: np.concatenate([f.sample_stats[name][:, :length] for f in fits]) for name in first.sample_stats
    }
    failed = [(i, fit) for i, fit in enumerate(fits, 1) if fit.problems]
    estimate.problems = [
        f"in {len(failed)} of {len(fits)} imputations (as in number {i}): {fit.status}" for i, fit in failed[:1]
    ]
    estimate.notes = [
        f"Pooled over {len(fits)} imputations of the covariates; R-hat and ESS are the worst within one, and criteria their mean."
    ]
    estimate.details = first.details | {"imputations": len(fits), "chains": len(draws), "draws": length}
    estimate.details["imputation_status"] = [fit.status for fit in fits]
    _pool_paths(estimate, fits, length)
    return estimate


def _pool_paths(estimate: Estimate, fits: Sequence[Estimate], length: int) -> None:
    picks = []
    for i, fit in enumerate(fits):
        chain, draw = np.divmod(fit.path_draws.astype(int), fit.draws.shape[1])
        usable = np.flatnonzero(draw < length)[:: len(fits)]
        picks.append((fit, usable, (i * len(fit.draws) + chain[usable]) * length + draw[usable]))
    estimate.paths = {
        name: np.concatenate([fit.paths[name][usable] for fit, usable, _ in picks]) for name in fits[0].paths
    }
    estimate.path_draws = np.concatenate([numbers for _, _, numbers in picks])


def _identity(variant: Variant) -> Summary:
    return {"variant": variant.number, "name": variant.name, "levels": dict(variant.levels)}


def summarise(model: Model, variant: Variant, estimate: Estimate) -> Summary:
    """The JSON of `fit`."""
    signs, blank = sign_evidence(model, estimate), dict.fromkeys(_COLUMNS)
    parameters = {
        name: blank | {column: values[i] for column, values in estimate.table.items()} | signs.get(name, {})
        for i, name in enumerate(estimate.names)
    }
    summary = _identity(variant) | {
        "method": estimate.method,
        "status": estimate.status,
        "k": estimate.k,
        "n": model.n,
    }
    summary |= {"loglik": estimate.loglik, "logpost": estimate.logpost} | dict.fromkeys(CRITERIA) | estimate.criteria
    summary |= {
        "r_squared": estimate.details.pop("r_squared", None),
        "parameters": parameters,
        "diagnostics": estimate.details,
    }
    summary |= {"notes": [*model.notes, *estimate.notes], "data_fingerprint": fingerprint(model)}
    summary["discrete"] = [observation.distribution.discrete for observation in model.observations]
    return dict(plain(summary))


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
        "transient": transient,
    }


def has_failed(summary: Summary) -> bool:
    return bool(summary["status"].startswith("failed: "))
