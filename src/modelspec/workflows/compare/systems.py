"""One table of the quantities that all engines share, with time in years."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.findings import Findings, LambdaAt, UndefinedWarning
from modelspec.equations.point import Point, starting_point
from modelspec.errors import ModelspecError
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results import wording
from modelspec.results.intervals import FAILURES, at_draws, gaps_in, intervals_of, warnings_of_unestimated
from modelspec.results.notes import from_released, notes_on_simulated_data
from modelspec.results.points import fitted_point
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import number
from modelspec.workflows.compare.members import Analysed, Failed, Fitted, Member, Unfitted, in_brief, told_apart
from modelspec.workflows.compare.result import Comparison, Row
from modelspec.workflows.compare.variances import OBSERVATION, PROCESS, Variances

# Each quantity, with the power of time in its unit.
_TIME_POWERS = {
    "return_time": 1,
    "generation_time": 1,
    "elasticity_survival": 0,
    "elasticity_reproduction": 0,
    "density_dependence": -1,
    PROCESS: -1,
    OBSERVATION: 0,
}
QUANTITIES = ("growth_rate", *_TIME_POWERS, "variance_ratio")
DRAWS = 200
_OF_INTERVAL = ("estimate", "lower", "upper", "share_defined")
_NO_STEADY_STATE = "growth depends on the state, which does not settle"
_AT_EQUILIBRIUM = "the model is analysed about its equilibrium, where there is no net growth"
_UNREGULATED = "nothing regulates the population, so it has no equilibrium"


def compare_systems(
    members: Sequence[Member], draws: int | None = None, progress: Callable[[str, float], None] | None = None
) -> Comparison:
    """A row for each member, with intervals from `draws` of each fit. One that fails is a row that says why."""
    rows = []
    warnings = []
    for i, (label, member) in enumerate(zip(told_apart([member.label for member in members]), members)):
        if progress:
            progress(f"analysing {label}", i / len(members))
        blank = dict.fromkeys(["variant", "engine", "basis", "status", "time_unit", "years_per_step", "lambda"])
        row: Row = (
            {"system": label} | blank | dict.fromkeys([*QUANTITIES, "growth_at"]) | {"failed": False, "intervals": {}}
        )
        try:
            row |= _row(member, draws or DRAWS)
        except FAILURES as error:
            row |= _failure(in_brief(error))
        warnings += [f"{label}: {text}" for text in row.pop("warnings", ())]
        rows.append(row)
    intervals = [{"system": r["system"], "quantity": q} | own for r in rows for q, own in r["intervals"].items()]
    undefined = [
        {"system": r["system"], "quantity": q, "reason": why} for r in rows for q, why in r["undefined"].items()
    ]
    table = [{key: value for key, value in row.items() if key not in ("intervals", "undefined")} for row in rows]
    tables = {"systems": table, "intervals": intervals, "undefined": undefined}
    return Comparison("systems", tables, notes=[wording.words(note) for note in _notes(rows)], warnings=warnings)


def _notes(rows: Sequence[Row]) -> list[Notice]:
    """What a reader must know before comparing one row with another."""
    notes = []
    if guessed := [row["system"] for row in rows if row["basis"] == "priors"]:
        notes.append(notice(Kind.AT_PRIOR_MEDIANS, systems=guessed))
    if unitless := [row["system"] for row in rows if row["time_unit"] == "step"]:
        notes.append(notice(Kind.TIME_IN_STEPS, systems=unitless))
    step_lengths = {row["years_per_step"] for row in rows if _is_finite(row["elasticity_survival"])}
    if len(step_lengths - {None}) > 1:
        notes.append(notice(Kind.STEPS_DIFFER))
    return notes


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def _failure(reason: str) -> Row:
    return {
        "status": wording.failed(notice(Kind.TEXT, text=reason)),
        "failed": True,
        "undefined": dict.fromkeys(QUANTITIES, "the model could not be analysed"),
    }


def _row(member: Member, draws: int) -> Row:
    if isinstance(member, Unfitted):
        system = _System(member.loaded.model(member.variant, strict=False))
        unvalued = any(np.isnan(unknown.start).any() for unknown in system.model.unknowns)
        basis = "priors" if unvalued else "values"
        return {"variant": member.variant.number, "basis": basis} | system.row(starting_point(system.model), warn=True)
    if isinstance(member, Fitted):
        return _fitted_row(member.best, draws)
    if isinstance(member, Analysed):
        return _analysed_row(member.analysis)
    assert isinstance(member, Failed)
    return _failure(member.reason)


def _fitted_row(fit: StoredFit, draws: int) -> Row:
    estimate = fit.estimate
    mean_paths = {name: each.mean(axis=0) for name, each in estimate.paths.items()}
    system = _System(fit.model, Variances(fit.model, mean_paths))
    row = system.row(fitted_point(fit.model, estimate.point), warn=True)
    row |= {"variant": fit.variant.number, "basis": estimate.method, "status": wording.status(estimate.problems)}
    if estimate.problems:
        row["warnings"].append(wording.words(notice(Kind.UNTRUSTED_ROW, problems=estimate.problems)))
    samples = at_draws(fit.model, estimate, draws, system.row) if estimate.names else []
    intervals = intervals_of({name: row[name] for name in QUANTITIES if _is_finite(row[name])}, samples)
    row["intervals"] = {name: {key: each[key] for key in _OF_INTERVAL} for name, each in intervals.items()}
    row["warnings"] += gaps_in(intervals, QUANTITIES)
    row["warnings"] += warnings_of_unestimated(fit.model, estimate, system.quantities)
    return row


def _analysed_row(analysis: dict[str, Any]) -> Row:
    measures = {name: number(x) for name, x in analysis.items() if x is None or isinstance(x, int | float)}
    found = Findings(measures, dict(analysis.get("undefined") or {}), facts=analysis)
    found.mark_undefined("the sweep kept only an analysis; compare the spec itself", PROCESS, OBSERVATION)
    years = analysis.get("years_per_step")
    described = {"variant": analysis["variant"], "engine": analysis.get("engine"), "basis": "values"}
    simulated = analysis.get("simulated_notes")
    if simulated is None:
        simulated = notes_on_simulated_data(from_released(analysis.get("notes", ())))
    return described | _on_common_scale(found, years) | {"warnings": simulated}


class _System:
    """One model, whose row can be worked out at any point."""

    def __init__(self, model: Model, variances: Variances | None = None) -> None:
        self.model = model
        self.variances = variances or Variances(model)
        # A harvest analysis is slow, and adds nothing to this table.
        self.analyzer = Analyzer(replace(model, spec=model.spec.model_copy(update={"harvest": None})))

    def quantities(self, point: Point) -> dict[str, float]:
        row = self.row(point)
        return {name: row[name] for name in QUANTITIES}

    def row(self, point: Point, warn: bool = False) -> Row:
        """The row at `point`. With `warn`, it also looks for a trend in the rates."""
        found = self.analyzer.analyse(point, detail=0)
        if warn:
            self.analyzer.warn_of_time(point, found)
        try:
            self.variances.find(point, found)
        except ModelspecError as error:
            found.mark_undefined(in_brief(error), PROCESS, OBSERVATION)
        row = {"engine": self.model.spec.engine} | _on_common_scale(found, self.model.clock.years_per_step)
        # Undefined measures have their own table.
        doubts = [text for text in found.warnings if not isinstance(text, UndefinedWarning)]
        return row | {"warnings": [*notes_on_simulated_data(self.model.notes), *doubts]}


def _on_common_scale(found: Findings, years_per_step: float | None) -> Row:
    """An analysis's quantities with time in years, and why any is undefined.

    A model whose steps have no stated length stays in steps, and its row says so.
    """
    years = years_per_step or 1.0
    measures = found.measures
    values = {name: measures.get(name, math.nan) * years**power for name, power in _TIME_POWERS.items()}
    reasons = {"return_time": _UNREGULATED} | found.undefined
    if measures.get("equilibrium_total") == 0:
        values["return_time"] = math.nan
        reasons["return_time"] = "the population dies out"

    headline = "seasonal_lambda" if "seasonal_lambda" in measures else "lambda"
    at = str(found.facts.get("lambda_at", ""))
    per_step = measures.get(headline, math.nan)
    reasons["growth_rate"] = reasons.get(headline, "lambda is undefined")
    with np.errstate(over="ignore"):
        if "drift" in measures:  # a random walk on the log scale grows by its mean step
            at = LambdaAt.ANY_DENSITY.as_fact()
            per_step = measures["growth_rate"]
            reasons["growth_rate"] = found.undefined.get("growth_rate", "it is not finite")
            reasons["return_time"] = _UNREGULATED
        elif LambdaAt.of_fact(at) is LambdaAt.EQUILIBRIUM:
            at = ""
            per_step = math.nan
            settles = math.isfinite(measures.get("return_rate", math.nan))
            reasons["growth_rate"] = _AT_EQUILIBRIUM if settles else _NO_STEADY_STATE
        values["growth_rate"] = float(np.power(per_step, 1 / years))

    values["variance_ratio"] = values[PROCESS] / values[OBSERVATION] if values[OBSERVATION] else math.nan
    reasons["variance_ratio"] = reasons.get(PROCESS) or reasons.get(OBSERVATION) or "observations are exact"
    undefined = {name: reasons.get(name, "it is not finite") for name in QUANTITIES if not math.isfinite(values[name])}
    clock = {"time_unit": "year" if years_per_step else "step", "years_per_step": years_per_step}
    shown = {name: math.nan if name in undefined else float(values[name]) for name in QUANTITIES}
    return {"status": "ok", **clock, "lambda": per_step, **shown, "growth_at": at or None, "undefined": undefined}
