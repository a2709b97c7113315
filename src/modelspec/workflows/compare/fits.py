"""Fits to the same data: their ranking, how sure its differences are, and estimates averaged over the models.

A criterion is a sum of n terms, so a difference between two models has the standard error sqrt(n var(d)), where d holds
the differences between their terms (Vehtari, Gelman & Gabry 2017). An averaged estimate has the unconditional variance
sum of w (sd^2 + (estimate - average)^2), over the models that have the parameter (Burnham & Anderson 2004).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from modelspec.build.observed_cells import SAME_ROWS_HINT, observe_same_cells
from modelspec.errors import Code, SpecError, fault, listing
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array
from modelspec.inference.intervals import of_mixed_draws
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, notice
from modelspec.results import ranking
from modelspec.results.checks.weights import too_sure
from modelspec.results.notes import notes_on_simulated_data
from modelspec.results.record import CROSS_VALIDATION, FitRecord
from modelspec.results.storage.stored import StoredFit, model_of
from modelspec.results.strict_json import number
from modelspec.results.wording import words
from modelspec.workflows.compare.members import Fitted, told_apart
from modelspec.workflows.compare.result import Comparison, Row

_PREFERRED = ("aicc", "aic", "looic", "waic", "dic", "bic", "log_evidence", ranking.CV)
_OF_DEVIANCE = ("aic", "aicc", "bic")  # their penalties are fixed numbers, so only the deviance's terms vary
_NEGLIGIBLE = 1e-4  # a weight, relative to the best model's
_DRAWS = 2_000  # of the best model, for an averaged interval
_SYSTEMS = "`--as systems` compares what the models say of their populations."


@dataclass(frozen=True)
class _Candidate:
    """One fit among those compared, with the label of its row."""

    label: str
    member: Fitted
    record: FitRecord

    @cached_property
    def model(self) -> Model:
        return model_of(self.member.loaded, self.record.variant)


def compare_fits(members: Sequence[Fitted], by: str | None = None) -> Comparison:
    """Ranks all the fits of `members` together, and averages their estimates."""
    if obstacle := obstacle_to(members):
        raise obstacle
    criterion = _criterion(members, by)
    candidates = _candidates(members)
    if criterion == ranking.CV:
        _require_same_folds(candidates)
    rows = ranking.weighted([ranking.RankingRow(each.record) for each in candidates], criterion)
    # Variants of different specs share numbers, so a row is matched to its candidate by the record itself.
    candidate_of = {id(each.record): each for each in candidates}
    labelled = [(candidate_of[id(row.record)], row) for row in rows]
    differences = _Differences(criterion)
    averages = _Averages()
    table = []
    for candidate, row in labelled:
        error = None
        if row.delta is not None and row.weight is not None:
            fit = candidate.member.open(row.variant)
            error = differences.standard_error(candidate, fit)
            averages.add(fit, row.delta, row.weight)
        columns = {key: value for key, value in row.to_dict().items() if key != "model"}
        table.append({"model": candidate.label, **columns, "se_delta": error})
    support = [dict(level) for level in ranking.factor_support(rows, _factors(members))]
    tables = {"ranking": table, "factor_support": support, "averaged": averages.rows()}
    warnings = list(dict.fromkeys(text for member in members for text in member.warnings))
    warnings += map(words, _doubts(labelled))
    warnings += notes_on_simulated_data(members[0].best.record.worded_notes)
    notes = [words(note) for note in differences.notes()]
    return Comparison("fits", tables, {"criterion": criterion}, notes, warnings)


def _candidates(members: Sequence[Fitted]) -> list[_Candidate]:
    """Every fit of every member. A fit that is given twice counts once."""
    found: dict[Hashable, tuple[Fitted, FitRecord]] = {}
    for member in members:
        for record in member.records:
            found.setdefault((member.folder or id(record), record.variant), (member, record))
    labels = [
        f"{member.label}:{record.name or record.variant}" if record.levels else member.label
        for member, record in found.values()
    ]
    return [_Candidate(label, *pair) for label, pair in zip(told_apart(labels), found.values())]


def obstacle_to(members: Sequence[Fitted]) -> SpecError | None:
    """Why their criteria cannot be compared, if they cannot."""
    fitted = [each for each in _candidates(members) if not each.record.failed]
    if not fitted:
        return fault(Code.NOT_COMPARABLE, "every one of these fits failed", hint="Each ranking.csv says why.")
    return _on_other_values(fitted) or _on_other_cells(fitted) or _with_random_effects_unalike(fitted)


def _on_other_values(fitted: Sequence[_Candidate]) -> SpecError | None:
    """The fault, if the fits are not all to the same values, on the same scale."""
    first, *others = fitted
    for other in others:
        pair = f"`{first.label}` and `{other.label}`"
        if first.record.n != other.record.n:
            cause = f"{pair} were fitted to different data: {first.record.n:,} and {other.record.n:,} observed values"
            hint = f"Criteria compare only fits to the same values. {SAME_ROWS_HINT} "
        elif first.record.data_fingerprint != other.record.data_fingerprint:
            cause = f"{pair} were fitted to different data, or to the same data on different scales"
            hint = (
                "`log(y): normal(...)` gives a density to other numbers than `y: lognormal(...)`; observe both alike. "
            )
        elif _mix_probabilities_and_densities(first.record, other.record):
            cause = f"{pair} are on different scales: one gives the data probabilities, and the other densities"
            hint = "Use discrete distributions in both, or continuous ones; `--pick` keeps some of a sweep. "
        else:
            continue
        return fault(Code.NOT_COMPARABLE, cause, hint=hint + _SYSTEMS)
    return None


def _on_other_cells(fitted: Sequence[_Candidate]) -> SpecError | None:
    """The fault, if fits to equal values are not of the same cells.

    Building a model is slow, so variants of one sweep that record leaving out the same cells are built only once.
    """
    kinds: dict[Hashable, _Candidate] = {}
    for each in fitted:
        kinds.setdefault((id(each.member), each.record.left_out_fingerprint or each.record.variant), each)
    first, *others = kinds.values()
    for other in others:
        if not observe_same_cells(first.model, other.model):
            cause = (
                f"`{first.label}` and `{other.label}` were fitted to different data: equal values, but of other rows"
            )
            hint = f"Criteria compare only fits to the same cells. {SAME_ROWS_HINT} {_SYSTEMS}"
            return fault(Code.NOT_COMPARABLE, cause, hint=hint)
    return None


def _with_random_effects_unalike(fitted: Sequence[_Candidate]) -> SpecError | None:
    """The fault, if one fit counts random effects in `k`, and another integrates out whatever it has."""
    integrated = next((each for each in fitted if ranking.integrates(each.record)), None)
    if integrated is None:
        return None
    for each in fitted:
        if ranking.counts_random_effects(each.record, partial(model_of, each.member.loaded)):
            how = "with `--integrate none`" if each.record.integrated_by else "by an earlier release"
            cause = (
                f"`{each.label}` was fitted {how}, which counts random effects in `k`, "
                f"and `{integrated.label}` in a way that integrates them out"
            )
            hint = f"Fit `{each.label}` again, or fit the others with `--integrate none`. {_SYSTEMS}"
            return fault(Code.NOT_COMPARABLE, cause, hint=hint)
    return None


def _require_same_folds(candidates: Sequence[_Candidate]) -> None:
    """Refuses to rank by `cv` fits that were not asked to predict the same values."""
    first, *others = (each for each in candidates if each.record.folds_fingerprint)
    for other in others:
        if other.record.folds_fingerprint != first.record.folds_fingerprint:
            cause = f"`{first.label}` and `{other.label}` were cross-validated on different folds"
            hint = "Give both the same `--folds` and `--seed`; or compare them `--by` another criterion."
            raise fault(Code.NOT_COMPARABLE, cause, hint=hint)


def _mix_probabilities_and_densities(one: FitRecord, other: FitRecord) -> bool:
    """Whether two fits differ in which observations are discrete.

    One spec may split in two what the other observes whole, which matters only if both kinds occur.
    """
    kinds = sorted(one.discrete or ())
    other_kinds = sorted(other.discrete or ())
    return kinds != other_kinds and len({*kinds, *other_kinds}) > 1


def _criterion(members: Sequence[Fitted], by: str | None) -> str:
    """The criterion to rank by: the one asked for, or a member's own, or the first that all of them have."""
    fitted = [member for member in members if not all(record.failed for record in member.records)]
    offered = [_criteria_of(member) for member in fitted]
    shared = [name for name in _PREFERRED if all(name in each for each in offered)]
    wanted = by and ranking.criterion_named(by)
    if not shared:
        methods = listing(f"`{member.label}` by {member.records[0].method}" for member in fitted)
        raise fault(Code.NOT_COMPARABLE, f"these fits share no criterion: {methods}", hint="Refit them by one method.")
    if wanted and wanted not in shared:
        lacking = next(member for member, each in zip(fitted, offered) if wanted not in each)
        cause = f"`{lacking.label}` was fitted by {lacking.records[0].method}, and has no {wanted}"
        remedy = "Run it with `--folds` that all can be scored, or compare" if wanted == ranking.CV else "Compare"
        raise fault(Code.NOT_COMPARABLE, cause, hint=f"{remedy} by one of: {listing(shared)}.")
    return wanted or next((member.criterion for member in fitted if member.criterion in shared), None) or shared[0]


def _criteria_of(member: Fitted) -> set[str]:
    """The criteria that at least one of its fits has."""
    return {name for record in member.records for name, value in record.criteria.items() if value is not None}


def _factors(members: Sequence[Fitted]) -> dict[str, list[str]]:
    """Every factor of any member, with all its levels."""
    factors: dict[str, dict[str, None]] = {}
    for member in members:
        for factor, levels in member.loaded.document.grid.factors.items():
            factors.setdefault(factor, {}).update(dict.fromkeys(map(str, levels)))
    return {factor: list(levels) for factor, levels in factors.items()}


def _doubts(labelled: Sequence[tuple[_Candidate, ranking.RankingRow]]) -> list[Notice]:
    """Warnings of doubtful fits that carry weight, and of fits that have none."""
    doubtful = [
        notice(Kind.DOUBTFUL_WEIGHT, model=candidate.label, weight=row.weight, problems=row.problems)
        for candidate, row in labelled
        if not row.ok and (row.weight or 0) > 0.01
    ]
    found = doubtful[:5]
    if unranked := [candidate.label for candidate, row in labelled if not row.ranked]:
        found.append(notice(Kind.LEFT_OUT_OF_WEIGHTS, models=unranked))
    return found + too_sure([row for _, row in labelled])


class _Differences:
    """Standard errors of the differences in a criterion from the best fit, which must be shown to it first."""

    def __init__(self, criterion: str) -> None:
        self.quantity = "deviance" if criterion in _OF_DEVIANCE else criterion
        self.best: tuple[Hashable, Array | None] | None = None
        self.layouts: dict[Hashable, tuple[bool, bytes]] = {}
        self.lacking: dict[Kind, list[str]] = {}  # the fits with no standard error, by the reason

    def standard_error(self, candidate: _Candidate, fit: StoredFit) -> float | None:
        terms = fit.estimate.pointwise.get(self.quantity)
        layout: Hashable = self._layout(fit)
        if self.quantity == ranking.CV:  # its terms are the folds, which pair by their labels
            folds = sorted(fit.record.diagnostics[CROSS_VALIDATION]["folds"], key=lambda fold: fold["fold"])
            terms = np.array([-2 * fold["elpd"] for fold in folds])
            layout = tuple(fold["fold"] for fold in folds)
        if self.best is None:
            self.best = (layout, terms)
            return None if terms is None else 0.0
        best_layout, best = self.best
        if terms is None or best is None:
            why = Kind.NO_SE_WITHOUT_TERMS
        elif layout != best_layout or len(terms) != len(best):
            why = Kind.NO_SE_OF_UNPAIRED_TERMS
        elif len(terms) < 2:
            why = Kind.NO_SE_OF_ONE_TERM
        else:
            # A time step with no data has a term of zero in both, and is no part of the sample.
            paired = (terms - best)[(terms != 0) | (best != 0)]
            return math.sqrt(len(paired) * paired.var(ddof=1)) if len(paired) > 1 else None
        self.lacking.setdefault(why, []).append(candidate.label)
        return None

    def _layout(self, fit: StoredFit) -> tuple[bool, bytes]:
        """Whether the terms are by time step, and the observed values in their order.

        Building a model is slow, so variants that are written alike in these respects share the answer.
        """
        spec = fit.loaded.document.spec(fit.variant)
        states = [(state.initial, state.noise) for state in spec.states.values()]
        key = (id(fit.loaded), repr([states, list(spec.observe), spec.data]))
        if key not in self.layouts:
            values = [evaluate_on(each.observed, each.axes)[each.counted] for each in fit.model.observations]
            self.layouts[key] = (fit.model.latent, np.concatenate(values).astype(np.float32).tobytes())
        return self.layouts[key]

    def notes(self) -> list[Notice]:
        """Why some fits have no standard error."""
        notes = []
        for why, labels in self.lacking.items():
            fields = {"quantity": self.quantity} if why is Kind.NO_SE_WITHOUT_TERMS else {}
            notes.append(notice(why, models=labels, **fields))
        return notes


@dataclass(frozen=True)
class _Share:
    """One model's part in one parameter's average."""

    delta: float
    weight: float
    estimate: float
    sd: float
    draws: Array | None


class _Averages:
    """Each parameter's estimate, averaged over the models that have it.

    Fits are added best first. Draws are kept only where they can matter, so a large grid needs little memory.
    """

    def __init__(self) -> None:
        self.shares: dict[str, list[_Share]] = {}

    def add(self, fit: StoredFit, delta: float, weight: float) -> None:
        draws = fit.estimate.flat_draws
        for i, (name, own) in enumerate(fit.record.parameters.items()):
            shares = self.shares.setdefault(name, [])
            relative = math.exp((shares[0].delta - delta) / 2) if shares else 1.0
            count = max(20, round(_DRAWS * relative))
            kept = draws[evenly(len(draws), count), i] if relative > _NEGLIGIBLE else None
            shares.append(_Share(delta, weight, number(own.estimate), number(own.sd), kept))

    def rows(self) -> list[Row]:
        return [{"parameter": name} | _averaged(shares) for name, shares in self.shares.items()]


def _averaged(shares: Sequence[_Share]) -> Row:
    """One parameter's row: its average, its unconditional sd, and the interval of the models' mixed draws."""
    weights = np.exp([(shares[0].delta - share.delta) / 2 for share in shares])
    estimates, sds = np.array([(share.estimate, share.sd) for share in shares]).T
    # A hopeless model's missing sd should not cost the rest theirs.
    counted = np.isfinite(sds) | (weights > _NEGLIGIBLE)
    average = float(np.average(estimates, weights=weights))
    sd = math.sqrt(np.average((sds**2 + (estimates - average) ** 2)[counted], weights=weights[counted]))
    lower = upper = math.nan
    mixed = [(s.draws, weight) for s, weight in zip(shares, weights) if s.draws is not None and len(s.draws)]
    if mixed and math.isfinite(sd):
        lower, upper = of_mixed_draws([draws for draws, _ in mixed], [weight for _, weight in mixed])
    support = {"weight": sum(share.weight for share in shares), "models": len(shares)}
    return {"estimate": average, "sd": sd, "lower": lower, "upper": upper} | support
