"""Ranking fits by one criterion, and what the ranking says about each factor."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import fmean
from typing import TYPE_CHECKING, Any, TypedDict

from modelspec.errors import Code, fault, listing, suggest
from modelspec.inference.estimate import CRITERIA
from modelspec.notices import Kind, Notice, notice
from modelspec.results import wording

if TYPE_CHECKING:
    from modelspec.model.parts import Model
    from modelspec.results.record import FitRecord

NOT_INTEGRATED = "none"  # the `integrated_by` of a fit that counts its random effects as parameters
CV = "cv"  # the criterion that refits give, and no method by itself
_COLUMNS = (
    *("variant", "name", "method", "status", "k", "loglik", "logpost", *CRITERIA),
    *("delta", "weight", "n", "r_squared", "integrated_by"),
)
_ABSENT = ("without", "none", "no", "off", "false", "absent", "constant")  # levels that switch a term off
_ALIASES = {"loo": "looic", "evidence": "log_evidence"}


class Standing(StrEnum):
    """How a fit stands in a ranking, in a word or two."""

    OK = "ok"
    SCREENED_OUT = "screened out"
    DOUBTFUL = "doubtful"
    NOT_RANKED = "not ranked"
    FAILED = "failed"


@dataclass(frozen=True)
class RankingRow:
    """One fit's place in a ranking.

    `delta` is its distance from the best, on the deviance scale, and `weight` its Akaike weight. It has neither if it
    failed, or if `exclusion` says why it could not be ranked.
    """

    record: FitRecord
    delta: float | None = None
    weight: float | None = None
    exclusion: Notice | None = None

    @property
    def variant(self) -> int:
        return self.record.variant

    @property
    def name(self) -> str | None:
        return self.record.name

    @property
    def ranked(self) -> bool:
        return self.delta is not None

    @property
    def failed(self) -> bool:
        return self.record.failed

    @property
    def ok(self) -> bool:
        """Whether it is ranked, and passed its checks."""
        return self.standing is Standing.OK

    @property
    def standing(self) -> Standing:
        if self.failed:
            return Standing.FAILED
        if self.exclusion:
            return Standing.NOT_RANKED
        if self.record.screened_out:
            return Standing.SCREENED_OUT
        return Standing.DOUBTFUL if self.record.problems else Standing.OK

    @property
    def problems(self) -> tuple[Notice, ...]:
        """The notices that its status puts into words."""
        reason = self.record.failure or self.exclusion
        return (reason,) if reason else self.record.problems

    @property
    def status(self) -> str:
        return wording.not_ranked(self.exclusion) if self.exclusion else self.record.status

    def to_dict(self) -> dict[str, Any]:
        """A row of ranking.csv."""
        record = self.record
        return {
            "variant": record.variant,
            "name": record.name,
            **{factor_column(factor): level for factor, level in record.levels.items()},
            "method": record.method,
            "status": self.status,
            "k": record.k,
            "loglik": record.loglik,
            "logpost": record.logpost,
            **{name: record.criteria.get(name) for name in CRITERIA},
            "delta": self.delta,
            "weight": self.weight,
            "n": record.n,
            "r_squared": record.r_squared,
            "integrated_by": record.integrated_by,
        }


class LevelSupport(TypedDict):
    """The support for one level of a factor: how many ranked variants have it, their weight, and their best delta."""

    factor: str
    level: str
    variants: int
    weight: float
    best_delta: float


class TermShare(TypedDict):
    """One term's part in r-squared. `held` names the levels at which the other factors were kept.

    `independent` is measured against the fit with no term, and `independent_from_zero` against an r-squared of 0.
    """

    factor: str
    independent: float
    independent_from_zero: float
    joint: float
    alone: float
    without_any: float
    with_all: float
    held: str


def criterion_named(by: str) -> str:
    """The criterion that a user's `--by` means."""
    name = _ALIASES.get(by.lower(), by.lower())
    if name not in CRITERIA:
        raise fault(Code.OPTION, f"unknown criterion `{by}`", hint=suggest(name, CRITERIA, "criteria"))
    return name


def criterion_for(method: str, by: str | None) -> str:
    """The criterion that ranks fits by `method`: the one asked for, or else the method's first."""
    from modelspec.inference.methods import METHODS  # listing a grid needs none of them

    offered = METHODS.get(method, METHODS["laplace"]).criteria  # `auto` screens by `laplace`
    name = criterion_named(by) if by else offered[0]
    if name not in (*offered, CV):  # any method can be cross-validated
        raise fault(Code.OPTION, f"`{method}` does not give `{name}`", hint=f"Rank by one of: {listing(offered)}.")
    return name


def score(record: FitRecord, criterion: str) -> float:
    """A fit's criterion on the deviance scale, where lower is better; infinite if it has none."""
    value = record.criteria.get(criterion)
    if value is None:
        return math.inf
    return -2 * value if criterion == "log_evidence" else value


def factor_column(factor: str) -> str:
    """The name of a factor's column in a ranking, which must not be that of another column."""
    return f"{factor}_level" if factor in _COLUMNS else factor


def integrates(record: FitRecord) -> bool:
    """Whether a fit is known to leave random effects, if it has any, out of `k`."""
    return record.integrated_by not in (None, NOT_INTEGRATED)


def counts_random_effects(record: FitRecord, model_of: Callable[[int], Model]) -> bool:
    """Whether a fit took random effects for parameters, so that it cannot stand beside one that `integrates`.

    A released fit does not say, so its model is built, from its variant's number: it did if that has any.
    """
    if record.failed or record.integrated_by is not None:
        return record.integrated_by == NOT_INTEGRATED
    return any(unknown.random_effect for unknown in model_of(record.variant).unknowns)


def rank(records: Iterable[FitRecord], criterion: str, unintegrated: Collection[int] = ()) -> list[RankingRow]:
    """The fits of one grid, best first. Those that cannot be ranked come last, and say why.

    `unintegrated` are the variants that count random effects in `k`, when others do not.
    """
    records = sorted(records, key=lambda record: record.variant)
    usual_data = _commonest(record.data_fingerprint for record in records)
    of_usual_data = [record for record in records if record.data_fingerprint == usual_data]
    usual_left_out = _commonest(record.left_out_fingerprint for record in of_usual_data)
    usual_folds = _commonest(record.folds_fingerprint for record in of_usual_data)

    def exclusion(record: FitRecord) -> Notice | None:
        same_data = record.data_fingerprint in (None, usual_data)
        same_cells = record.left_out_fingerprint in (None, usual_left_out)  # older fits do not record these
        if not (same_data and same_cells):
            return notice(Kind.OTHER_CELLS)
        if criterion == CV and record.folds_fingerprint not in (None, usual_folds):
            return notice(Kind.OTHER_FOLDS)
        if record.variant in unintegrated:
            return notice(Kind.COUNTS_RANDOM_EFFECTS)
        return None

    return weighted([RankingRow(record, exclusion=exclusion(record)) for record in records], criterion)


def weighted(rows: Sequence[RankingRow], criterion: str) -> list[RankingRow]:
    """`rows` with their deltas and weights, best first. Ties keep their order."""
    scores = [math.inf if row.exclusion else score(row.record, criterion) for row in rows]
    best = min(scores, default=math.inf)
    total = sum(math.exp((best - value) / 2) for value in scores if value < math.inf)
    found = []
    for value, row in sorted(zip(scores, rows), key=lambda pair: pair[0]):
        if value < math.inf:
            found.append(RankingRow(row.record, value - best, math.exp((best - value) / 2) / total))
        elif row.failed or row.exclusion:
            found.append(row)
        else:
            lacking = notice(Kind.LACKS_CRITERION, criterion=criterion, problems=row.record.problems)
            found.append(RankingRow(row.record, exclusion=lacking))
    return found


def _commonest(fingerprints: Iterable[str | None]) -> str | None:
    counts = Counter(filter(None, fingerprints))
    return max(counts, key=counts.__getitem__, default=None)


def factor_support(rows: Sequence[RankingRow], factors: Mapping[str, Sequence[str]]) -> list[LevelSupport]:
    """The support for each level that some ranked variant has."""
    found = []
    for factor, levels in factors.items():
        for level in levels:
            own = [row for row in rows if row.record.levels.get(factor) == level]
            weights = [row.weight for row in own if row.weight is not None]
            deltas = [row.delta for row in own if row.delta is not None]
            if weights:
                support = LevelSupport(
                    factor=factor, level=str(level), variants=len(weights), weight=sum(weights), best_delta=min(deltas)
                )
                found.append(support)
    return found


def unranked_levels(rows: Sequence[RankingRow], factors: Collection[str]) -> list[str]:
    """The levels, as `factor=level`, that were tried and have no weight at all, though others have."""

    def levels_of(some: Iterable[RankingRow]) -> set[str]:
        return {f"{factor}={row.record.levels[factor]}" for row in some for factor in factors}

    ranked = levels_of(row for row in rows if row.ranked)
    return sorted(levels_of(rows) - ranked) if ranked else []


def partition(rows: Sequence[RankingRow], factors: Mapping[str, Sequence[str]]) -> list[TermShare]:
    """Hierarchical partitioning of r-squared (Chevan & Sutherland 1991), over factors that switch a term on or off.

    A term's independent share is its gain in r-squared, averaged over all orders of adding the terms; its
    joint share is its gain when alone, less that. Other factors stay at the first levels that give a full set.
    """
    terms = [factor for factor in factors if _is_switch({row.record.levels[factor] for row in rows})]
    others = [factor for factor in factors if factor not in terms]
    # For each choice of the other factors' levels, the r-squared of each set of terms.
    by_other_levels: dict[tuple[str, ...], dict[frozenset[str], float]] = {}
    for row in sorted(rows, key=lambda row: row.variant):
        record = row.record
        if record.r_squared is None or (row.exclusion and row.exclusion.kind is Kind.OTHER_CELLS):
            continue
        present = frozenset(term for term in terms if not _is_absent(record.levels[term]))
        other_levels = tuple(record.levels[factor] for factor in others)
        by_other_levels.setdefault(other_levels, {})[present] = record.r_squared
    for other_levels, r_squared in by_other_levels.items():
        if len(r_squared) == 2 ** len(terms):
            held = ", ".join(f"{factor}={level}" for factor, level in zip(others, other_levels))
            return [_share(term, terms, r_squared, held) for term in terms]
    return []


def _is_absent(level: str) -> bool:
    return level.lower() in _ABSENT


def _is_switch(levels: set[str]) -> bool:
    """Whether there are two levels, of which one leaves a term out."""
    return sorted(map(_is_absent, levels)) == [False, True]


def _share(term: str, terms: Sequence[str], r_squared: Mapping[frozenset[str], float], held: str) -> TermShare:
    def gain(before: Sequence[str]) -> float:
        return r_squared[frozenset([*before, term])] - r_squared[frozenset(before)]

    rest = [other for other in terms if other != term]
    gain_by_size = [fmean(map(gain, itertools.combinations(rest, size))) for size in range(len(terms))]
    independent = fmean(gain_by_size)
    return TermShare(
        factor=term,
        independent=independent,
        # The null enters only the gain of the term that is added first, which each is in one order out of so many.
        independent_from_zero=independent + r_squared[frozenset()] / len(terms),
        joint=gain([]) - independent,
        alone=gain([]),
        without_any=r_squared[frozenset()],
        with_all=r_squared[frozenset(terms)],
        held=held,
    )
