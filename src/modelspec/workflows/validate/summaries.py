"""A whole fit's record, with what its peels and folds have found added to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modelspec.errors import listing
from modelspec.notices import Kind, Notice, has_kind, notice
from modelspec.results.record import CROSS_VALIDATION, RETROSPECTIVE, FitRecord
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import json_ready, number
from modelspec.workflows.validate.refits import SCORE
from modelspec.workflows.validate.retrospective import PointEstimates, Row, followed_series, forecast_skill, mohns_rho
from modelspec.workflows.validate.splits import Peels, Splits

_MOST_TOLD = 3  # different troubles that are spelt out in a status


def with_refits(record: FitRecord, whole: StoredFit, splits: Splits, refits: Sequence[FitRecord]) -> FitRecord:
    """`record`, with the findings of one set of refits, and with their troubles among its problems."""
    record = replace(
        record,
        problems=(*record.problems, *_troubles(splits, refits)),
        notes=(*record.notes, *_notes(splits, refits)),
        transient=record.transient or any(each.transient for each in refits),
    )
    if isinstance(splits, Peels):
        found = _of_peels(whole, splits, refits)
        return replace(record, diagnostics={**record.diagnostics, RETROSPECTIVE: json_ready(found)})
    found = json_ready(_of_folds(splits, refits))
    return replace(
        record,
        criteria={**record.criteria, "cv": found["cv"]},
        diagnostics={**record.diagnostics, CROSS_VALIDATION: found},
        folds_fingerprint=splits.fingerprint(),
    )


def _score(refit: FitRecord) -> Row:
    """What a refit found of the held-out values; nothing if it failed."""
    return dict(refit.diagnostics.get(SCORE, {}))


def _problems(refit: FitRecord) -> list[Notice]:
    """Why a refit is not to be trusted. That it was only screened is said once, of the whole fit."""
    if refit.failure:
        return [notice(Kind.REFIT_HAS_FAILED, failure=refit.failure)]
    return [problem for problem in refit.problems if problem.kind is not Kind.SCREENED_OUT]


def _troubles(splits: Splits, refits: Sequence[FitRecord]) -> list[Notice]:
    """The first few troubles, each with the refits that have it, those with no score first; and the rest by name."""
    troubled = [(label, refit) for label, refit in zip(splits.labels, refits) if _problems(refit)]
    troubled.sort(key=lambda each: _score(each[1]).get("elpd") is not None)
    alike: list[tuple[list[Notice], list[str]]] = []
    rest = []
    for label, refit in troubled:
        labels = next((labels for problems, labels in alike if problems == _problems(refit)), None)
        if labels is not None:
            labels.append(label)
        elif len(alike) < _MOST_TOLD:
            alike.append((_problems(refit), [label]))
        else:
            rest.append(label)
    found = [notice(Kind.TROUBLED_REFIT, refit=splits.called(*labels), problems=problems) for problems, labels in alike]
    if rest:
        found.append(notice(Kind.MORE_TROUBLED_REFITS, noun=splits.noun, count=len(rest), labels=listing(rest, 6)))
    return found


def _notes(splits: Splits, refits: Sequence[FitRecord]) -> list[Notice]:
    """What a reader would not expect of how the data were split, or of how the refits went."""
    found = []
    for observation, needed in zip(splits.model.observations, splits.needed):
        if count := int((needed & observation.counted).sum()):
            found.append(notice(Kind.NEVER_HELD_OUT, observation=observation.name, count=count))
    if names := splits.always_fitted():
        found.append(notice(Kind.ALWAYS_FITTED, noun=splits.noun, observations=names))
    if dropped := max(_score(refit).get("dropped", 0) for refit in refits):
        found.append(notice(Kind.DEPENDENT_VALUES_DROPPED, noun=splits.noun, count=dropped))
    climbed = [label for label, each in zip(splits.labels, refits) if has_kind(each.notes, Kind.CLIMBED_FROM_WHOLE_FIT)]
    if climbed:
        found.append(notice(Kind.CLIMBED_FROM_WHOLE_FIT, refits=splits.called(*climbed)))
    return found


def _row(refit: FitRecord) -> Row:
    """What a fold and a peel both report."""
    score = _score(refit)
    return {
        "method": refit.method,
        "status": refit.status,
        "ok": refit.ok,
        "k": refit.k,
        "n": refit.n,
        "loglik": refit.loglik,
        "n_predicted": score.get("n"),
        "elpd": score.get("elpd"),
        "mcse": score.get("mcse"),
        "parameters": {name: row.estimate for name, row in refit.parameters.items()},
    }


def _of_folds(splits: Splits, refits: Sequence[FitRecord]) -> Row:
    """The sum is undefined unless every fold was scored. Its standard error takes the folds to be independent."""
    rows = [{"fold": label, **_row(refit)} for label, refit in zip(splits.labels, refits)]
    scores = np.array([number(row["elpd"]) for row in rows])
    return {
        "elpd": scores.sum(),
        "se": math.sqrt(len(scores) * scores.var(ddof=1)) if len(scores) > 1 else None,
        "cv": -2 * scores.sum(),
        "mcse": math.hypot(*(number(row["mcse"]) for row in rows)),
        "folds": rows,
    }


def _of_peels(fit: StoredFit, peels: Peels, refits: Sequence[FitRecord]) -> Row:
    time = peels.model.clock.time
    whole = followed_series(PointEstimates(fit.prediction))
    steps = [peels.last_step(index) for index in range(len(peels))]
    rows: list[dict[str, Any]] = []
    for peel, (step, refit) in enumerate(zip(steps, refits), 1):
        series = _score(refit).get("series", {})
        at_end = {name: values[-1] for name, values in series.items()}
        row = {"peel": peel, "last_step": time.label(step), **_row(refit), "estimates": at_end}
        rows.append(row | {"series": series, "forecasts": _score(refit).get("forecasts", [])})
    skill = forecast_skill([forecast for row in rows for forecast in row["forecasts"]])
    return {
        "mohns_rho": mohns_rho(whole, [row["estimates"] for row in rows], steps),
        "mase": {name: own["mase"] for name, own in skill.items()},
        "forecast_skill": skill,
        "forecast_elpd": sum(number(row["elpd"]) for row in rows),
        "times": list(time.labels),
        "series": whole,
        "peels": rows,
    }
