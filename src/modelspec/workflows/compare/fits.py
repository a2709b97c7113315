"""Fits to the same data: their ranking, how sure its differences are, and estimates averaged over the models.

A criterion is a sum of n terms, so a difference between two models has the standard error sqrt(n var(d)), where d holds
the differences between their terms (Vehtari, Gelman & Gabry 2017). An averaged estimate has the unconditional variance
sum of w (sd^2 + (estimate - average)^2), over the models that have the parameter (Burnham & Anderson 2004).
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.build.observed_cells import SAME_ROWS_HINT, observe_same_cells
from modelspec.errors import Code, SpecError, fault, listing
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array
from modelspec.inference.estimate import CRITERIA
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.results import ranking
from modelspec.results.notes import simulated_among
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import number
from modelspec.workflows.compare.members import Fitted, told_apart
from modelspec.workflows.compare.result import Comparison, Row
from modelspec.workflows.fit.fitting import Summary

_PREFERRED = ("aicc", "aic", "looic", "waic", "dic", "bic", "log_evidence")
_OF_DEVIANCE = ("aic", "aicc", "bic")  # their penalties are fixed numbers, so only the deviance's terms vary
_NEGLIGIBLE, _DRAWS = 1e-4, 2_000
_LEFT_OUT = "left_out_fingerprint"
_SYSTEMS = "`--as systems` compares what the models say of their populations."


@dataclass(frozen=True)
class _Candidate:
    label: str
    member: Fitted
    summary: Summary

    @cached_property
    def model(self) -> Model:
        loaded = self.member.loaded
        return loaded.model(loaded.variant(self.summary["variant"]), strict=False)


def compare_fits(members: Sequence[Fitted], by: str | None = None) -> Comparison:
    if obstacle := obstacle_to(members):
        raise obstacle
    candidates, criterion = _candidates(members), _criterion(members, by)
    # Numbered afresh, because variants of different specs share numbers.
    # Their cells have been found alike; the fingerprint of those left out holds only within one grid.
    renumbered = [each.summary | {"variant": i, _LEFT_OUT: None} for i, each in enumerate(candidates)]
    rows = ranking.rank(renumbered, criterion)
    differences, averages = _Differences(criterion), _Averages()
    table = []
    for row in rows:
        candidate = candidates[row["variant"]]
        row |= {"variant": candidate.summary["variant"], "se_delta": None}
        if row["delta"] is not None:
            fit = candidate.member.open(row["variant"])
            row["se_delta"] = differences.standard_error(candidate, fit)
            averages.add(fit, row["delta"], row["weight"])
        table.append({"model": candidate.label} | {key: value for key, value in row.items() if key != "model"})
    factors = _factors(members)
    blank = dict.fromkeys(map(ranking.factor_column, factors))
    support = ranking.factor_support([blank | row for row in rows], factors)
    tables = {"ranking": table, "factor_support": support, "averaged": averages.rows()}
    warnings = [*dict.fromkeys(text for member in members for text in member.warnings), *_doubts(table)]
    warnings += simulated_among(members[0].best.summary["notes"])
    return Comparison("fits", tables, {"criterion": criterion}, differences.notes(), warnings)


def _candidates(members: Sequence[Fitted]) -> list[_Candidate]:
    """A fit that is given twice counts once."""
    found: dict[Hashable, tuple[Fitted, Summary]] = {}
    for member in members:
        for summary in member.summaries:
            found.setdefault((member.folder or id(summary), summary["variant"]), (member, summary))
    labels = [
        f"{member.label}:{summary['name'] or summary['variant']}" if summary["levels"] else member.label
        for member, summary in found.values()
    ]
    return [_Candidate(label, *pair) for label, pair in zip(told_apart(labels), found.values())]


def obstacle_to(members: Sequence[Fitted]) -> SpecError | None:
    """Why their criteria cannot be compared, if they cannot."""
    fitted = [each for each in _candidates(members) if each.summary["data_fingerprint"]]
    if not fitted:
        return fault(Code.NOT_COMPARABLE, "every one of these fits failed", hint="Each ranking.csv says why.")
    first = fitted[0]
    for other in fitted[1:]:
        pair, (a, b) = f"`{first.label}` and `{other.label}`", (first.summary, other.summary)
        if a["n"] != b["n"]:
            cause = f"{pair} were fitted to different data: {a['n']:,} and {b['n']:,} observed values"
            hint = f"Criteria compare only fits to the same values. {SAME_ROWS_HINT} "
        elif a["data_fingerprint"] != b["data_fingerprint"]:
            cause = f"{pair} were fitted to different data, or to the same data on different scales"
            hint = (
                "`log(y): normal(...)` gives a density to other numbers than `y: lognormal(...)`; observe both alike. "
            )
        elif sorted(a.get("discrete", ())) != sorted(b.get("discrete", ())) and _mixed(a, b):
            cause = f"{pair} are on different scales: one gives the data probabilities, and the other densities"
            hint = "Use discrete distributions in both, or continuous ones; `--pick` keeps some of a sweep. "
        else:
            continue
        return fault(Code.NOT_COMPARABLE, cause, hint=hint + _SYSTEMS)
    return _on_other_cells(fitted)


def _on_other_cells(fitted: Sequence[_Candidate]) -> SpecError | None:
    """The fault, if fits to equal values are not of the same cells.

    Building a model is slow, so variants of one sweep that record leaving out the same cells are built only once.
    """
    kinds: dict[Hashable, _Candidate] = {}
    for each in fitted:
        kinds.setdefault((id(each.member), each.summary.get(_LEFT_OUT) or each.summary["variant"]), each)
    first, *others = kinds.values()
    for other in others:
        if not observe_same_cells(first.model, other.model):
            cause = (
                f"`{first.label}` and `{other.label}` were fitted to different data: equal values, but of other rows"
            )
            hint = f"Criteria compare only fits to the same cells. {SAME_ROWS_HINT} {_SYSTEMS}"
            return fault(Code.NOT_COMPARABLE, cause, hint=hint)
    return None


def _mixed(a: Summary, b: Summary) -> bool:
    """One spec may split in two what the other observes whole, which matters only if the kinds differ."""
    return len({*a.get("discrete", ()), *b.get("discrete", ())}) > 1


def _criterion(members: Sequence[Fitted], by: str | None) -> str:
    fitted = [member for member in members if any(summary["data_fingerprint"] for summary in member.summaries)]
    offered = [{c for c in CRITERIA if any(s.get(c) is not None for s in member.summaries)} for member in fitted]
    shared = [name for name in _PREFERRED if all(name in each for each in offered)]
    wanted = by and ranking.criterion_named(by)
    if not shared:
        methods = listing(f"`{member.label}` by {member.summaries[0]['method']}" for member in fitted)
        raise fault(Code.NOT_COMPARABLE, f"these fits share no criterion: {methods}", hint="Refit them by one method.")
    if wanted and wanted not in shared:
        lacking = next(member for member, each in zip(fitted, offered) if wanted not in each)
        cause = f"`{lacking.label}` was fitted by {lacking.summaries[0]['method']}, and has no {wanted}"
        raise fault(Code.NOT_COMPARABLE, cause, hint=f"Compare by one of: {listing(shared)}.")
    return wanted or next((member.criterion for member in fitted if member.criterion in shared), None) or shared[0]


def _factors(members: Sequence[Fitted]) -> dict[str, list[str]]:
    factors: dict[str, dict[str, None]] = {}
    for member in members:
        for factor, levels in member.loaded.document.grid.factors.items():
            factors.setdefault(factor, {}).update(dict.fromkeys(map(str, levels)))
    return {factor: list(levels) for factor, levels in factors.items()}


def _doubts(rows: Sequence[Row]) -> list[str]:
    doubtful = [row for row in rows if row["status"] != "ok" and (row["weight"] or 0) > 0.01]
    found = [f"`{row['model']}` has {row['weight']:.0%} of the weight, but {row['status']}." for row in doubtful[:5]]
    if unranked := [row["model"] for row in rows if row["weight"] is None]:
        found.append(f"Left out of the weights: {listing(unranked, 5)}. The status of each says why.")
    return found


class _Differences:
    """Standard errors of differences from the first fit that it is shown."""

    def __init__(self, criterion: str) -> None:
        self.key = "deviance" if criterion in _OF_DEVIANCE else criterion
        self.best: tuple[Hashable, Array | None] | None = None
        self.layouts: dict[Hashable, tuple[bool, bytes]] = {}
        self.gaps: dict[str, list[str]] = {}

    def standard_error(self, candidate: _Candidate, fit: StoredFit) -> float | None:
        terms, layout = fit.estimate.pointwise.get(self.key), self._layout(fit)
        if self.best is None:
            self.best = (layout, terms)
            return None if terms is None else 0.0
        best_layout, best = self.best
        if terms is None or best is None:
            why = f"{self.key} is not a sum of terms here"
        elif layout != best_layout or len(terms) != len(best):
            why = "the terms do not pair with the best fit's, being by time step in only one, or in another order"
        elif len(terms) < 2:
            why = "there is only one term"
        else:
            # A time step with no data has a term of zero in both, and is no part of the sample.
            paired = (terms - best)[(terms != 0) | (best != 0)]
            return math.sqrt(len(paired) * paired.var(ddof=1)) if len(paired) > 1 else None
        self.gaps.setdefault(why, []).append(candidate.label)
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

    def notes(self) -> list[str]:
        return [f"No standard error for {listing(labels, 5)}: {why}." for why, labels in self.gaps.items()]


@dataclass(frozen=True)
class _Share:
    """One model's part in one parameter's average."""

    delta: float
    weight: float
    estimate: float
    sd: float
    draws: Array | None


class _Averages:
    """Fits are added best first. Draws are kept only where they can matter, so a large grid needs little memory."""

    def __init__(self) -> None:
        self.shares: dict[str, list[_Share]] = {}

    def add(self, fit: StoredFit, delta: float, weight: float) -> None:
        draws = fit.estimate.flat_draws
        for i, (name, own) in enumerate(fit.summary["parameters"].items()):
            shares = self.shares.setdefault(name, [])
            relative = math.exp((shares[0].delta - delta) / 2) if shares else 1.0
            count = max(20, round(_DRAWS * relative))
            kept = draws[evenly(len(draws), count), i] if relative > _NEGLIGIBLE else None
            shares.append(_Share(delta, weight, number(own["estimate"]), number(own["sd"]), kept))

    def rows(self) -> list[Row]:
        return [{"parameter": name} | _averaged(shares) for name, shares in self.shares.items()]


def _averaged(shares: Sequence[_Share]) -> Row:
    weights = np.exp([(shares[0].delta - share.delta) / 2 for share in shares])
    estimates, sds = np.array([(share.estimate, share.sd) for share in shares]).T
    # A hopeless model's missing sd should not cost the rest theirs.
    counted = np.isfinite(sds) | (weights > _NEGLIGIBLE)
    average = float(np.average(estimates, weights=weights))
    sd = math.sqrt(np.average((sds**2 + (estimates - average) ** 2)[counted], weights=weights[counted]))
    lower = upper = math.nan
    mixed = [(s.draws, weight) for s, weight in zip(shares, weights) if s.draws is not None and len(s.draws)]
    if mixed and math.isfinite(sd):
        pooled = np.concatenate([draws for draws, _ in mixed])
        each = np.concatenate([np.full(len(draws), weight / len(draws)) for draws, weight in mixed])
        lower, upper = map(float, np.quantile(pooled, [0.025, 0.975], weights=each, method="inverted_cdf"))
    support = {"weight": sum(share.weight for share in shares), "models": len(shares)}
    return {"estimate": average, "sd": sd, "lower": lower, "upper": upper} | support
