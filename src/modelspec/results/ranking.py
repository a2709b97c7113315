"""Ranking fits by one criterion, and what the ranking says about each factor."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import TYPE_CHECKING, Any

from modelspec.errors import Code, fault, listing, suggest
from modelspec.inference.estimate import CRITERIA

if TYPE_CHECKING:
    from modelspec.workflows.fit.fitting import Summary

Row = dict[str, Any]
_NUMBERS = ("k", "loglik", "logpost", *CRITERIA)
_OWN = ("variant", "name", "method", "status", *_NUMBERS, "delta", "weight", "n", "r_squared")
_ABSENT = ("without", "none", "no", "off", "false", "absent", "constant")
_OTHER_CELLS = "not ranked: it observes other cells than the rest"
_ALIASES = {"loo": "looic", "evidence": "log_evidence"}


def criterion_named(by: str) -> str:
    name = _ALIASES.get(by.lower(), by.lower())
    if name not in CRITERIA:
        raise fault(Code.OPTION, f"unknown criterion `{by}`", hint=suggest(name, CRITERIA, "criteria"))
    return name


def criterion_for(method: str, by: str | None) -> str:
    from modelspec.inference.methods import METHODS  # listing a grid needs none of them

    offered = METHODS.get(method, METHODS["laplace"]).criteria
    name = criterion_named(by) if by else offered[0]
    if name not in offered:
        raise fault(Code.OPTION, f"`{method}` does not give `{name}`", hint=f"Rank by one of: {listing(offered)}.")
    return name


def score(summary: Mapping[str, Any], criterion: str) -> float:
    """On the deviance scale; infinite if there is none."""
    value = summary.get(criterion)
    return math.inf if value is None else -2 * value if criterion == "log_evidence" else value


def factor_column(factor: str) -> str:
    return f"{factor}_level" if factor in _OWN else factor


def brief(summary: Summary) -> Summary:
    """What a ranking needs, without the bulk."""
    kept = {key: value for key, value in summary.items() if key not in ("parameters", "diagnostics", "notes")}
    return kept | {flag: bool(summary["diagnostics"].get(flag)) for flag in ("dic_doubtful", "improper_posterior")}


def rank(summaries: Iterable[Summary], criterion: str) -> list[Row]:
    """Best first. A variant without the criterion comes last, and its status says why."""
    summaries = sorted(summaries, key=lambda summary: summary["variant"])
    usual = _commonest(summary["data_fingerprint"] for summary in summaries)
    alike = [summary for summary in summaries if summary["data_fingerprint"] == usual]
    usual_left_out = _commonest(summary.get("left_out_fingerprint") for summary in alike)  # older fits have none
    standings = [_standing(summary, criterion, usual, usual_left_out) for summary in summaries]
    best = min((value for value, _ in standings), default=math.inf)
    all_support = sum(math.exp((best - value) / 2) for value, _ in standings if value < math.inf)
    rows = []
    for (value, status), summary in sorted(zip(standings, summaries), key=lambda pair: pair[0][0]):
        ranked = value < math.inf
        rows.append(
            {
                "variant": summary["variant"],
                "name": summary["name"],
                **{factor_column(factor): level for factor, level in summary["levels"].items()},
                "method": summary["method"],
                "status": status,
                **{key: summary[key] for key in _NUMBERS},
                "delta": value - best if ranked else None,
                "weight": math.exp((best - value) / 2) / all_support if ranked else None,
                "n": summary["n"],
                "r_squared": summary["r_squared"],
            }
        )
    return rows


def _commonest(fingerprints: Iterable[str | None]) -> str | None:
    counts = Counter(filter(None, fingerprints))
    return max(counts, key=counts.__getitem__, default=None)


def _standing(
    summary: Summary, criterion: str, usual_data: str | None, usual_left_out: str | None
) -> tuple[float, str]:
    """A fit's score and its status, beside fits of `usual_data` that leave out the cells `usual_left_out`."""
    value, status, data = score(summary, criterion), summary["status"], summary["data_fingerprint"]
    if data not in (None, usual_data) or summary.get("left_out_fingerprint") not in (None, usual_left_out):
        return math.inf, _OTHER_CELLS
    if value == math.inf and data:
        return value, f"not ranked: it has no {criterion}" + (f"; {status}" if status != "ok" else "")
    return value, status


def factor_support(rows: Sequence[Row], factors: Mapping[str, Sequence[str]]) -> list[Row]:
    """For each level: the summed weight of its variants, and the best delta among them."""
    found = []
    for factor, levels in factors.items():
        for level in levels:
            own = [row for row in rows if row[factor_column(factor)] == level and row["weight"] is not None]
            if own:
                summary = {
                    "variants": len(own),
                    "weight": sum(r["weight"] for r in own),
                    "best_delta": min(r["delta"] for r in own),
                }
                found.append({"factor": factor, "level": str(level), **summary})
    return found


def unranked_levels(rows: Sequence[Row], factors: Iterable[str]) -> list[str]:
    """As `factor=level`, those that were tried and have no weight at all, though others have."""
    tried = {(f"{f}={row[factor_column(f)]}", row["weight"] is not None) for f in factors for row in rows}
    ranked = {level for level, has_weight in tried if has_weight}
    return sorted({level for level, _ in tried} - ranked) if ranked else []


def partition(rows: Sequence[Row], factors: Mapping[str, Sequence[str]]) -> list[Row]:
    """Hierarchical partitioning of r-squared (Chevan & Sutherland 1991), over factors that switch a term on or off.

    A term's independent share is its gain in r-squared, averaged over all orders of adding the terms; its
    joint share is its gain when alone, less that. Other factors stay at the first levels that give a full set.
    """
    terms = [factor for factor in factors if _is_switch({row[factor_column(factor)] for row in rows})]
    others = [factor for factor in factors if factor not in terms]
    sets: dict[tuple[str, ...], dict[frozenset[str], float]] = {}
    for row in sorted(rows, key=lambda row: row["variant"]):
        if row["r_squared"] is not None and row["status"] != _OTHER_CELLS:
            present = frozenset(term for term in terms if not _is_absent(row[factor_column(term)]))
            sets.setdefault(tuple(row[factor_column(f)] for f in others), {})[present] = row["r_squared"]
    for levels, r_squared in sets.items():
        if len(r_squared) == 2 ** len(terms):
            held = ", ".join(f"{factor}={level}" for factor, level in zip(others, levels))
            return [_shares(term, terms, r_squared) | {"held": held} for term in terms]
    return []


def _is_absent(level: str) -> bool:
    return level.lower() in _ABSENT


def _is_switch(levels: set[str]) -> bool:
    return sorted(map(_is_absent, levels)) == [False, True]


def _shares(term: str, terms: Sequence[str], r_squared: Mapping[frozenset[str], float]) -> Row:
    def gain(before: Iterable[str]) -> float:
        return r_squared[frozenset([*before, term])] - r_squared[frozenset(before)]

    rest = [other for other in terms if other != term]
    independent = fmean(fmean(map(gain, itertools.combinations(rest, size))) for size in range(len(terms)))
    return {
        "factor": term,
        "independent": independent,
        "joint": gain([]) - independent,
        "alone": gain([]),
        "without_any": r_squared[frozenset()],
        "with_all": r_squared[frozenset(terms)],
    }
