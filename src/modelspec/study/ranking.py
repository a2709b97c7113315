"""Ranking fits by one criterion, and what the ranking says about each factor."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from modelspec.errors import Code, fault, listing, suggest
from modelspec.inference.estimate import CRITERIA
from modelspec.inference.methods import METHODS
from modelspec.study.fitting import Summary

Row = dict[str, Any]
_NUMBERS = ("k", "loglik", "logpost", *CRITERIA)
_OWN = ("variant", "name", "method", "status", *_NUMBERS, "delta", "weight", "n", "r_squared")
_ABSENT = ("without", "none", "no", "off", "false", "absent", "constant")
_ALIASES = {"loo": "looic", "evidence": "log_evidence"}


def criterion_for(method: str, by: str | None) -> str:
    offered = METHODS[method].criteria if method in METHODS else METHODS["laplace"].criteria
    name = _ALIASES.get(by.lower(), by.lower()) if by else offered[0]
    if name not in CRITERIA:
        raise fault(Code.OPTION, f"unknown criterion `{by}`", hint=suggest(name, CRITERIA, "criteria"))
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
    return {key: value for key, value in summary.items() if key not in ("parameters", "diagnostics", "notes")}


def rank(summaries: Iterable[Summary], criterion: str) -> list[Row]:
    """Best first. A variant without the criterion comes last, and its status says why."""
    summaries = sorted(summaries, key=lambda summary: summary["variant"])
    usual = Counter(s["data_fingerprint"] for s in summaries if s["data_fingerprint"]).most_common(1)
    rows, scores = [], []
    for summary in summaries:
        status, value = summary["status"], score(summary, criterion)
        if summary["data_fingerprint"] not in (None, *(each for each, _ in usual)):
            status, value = "not ranked: it observes other cells than the rest", math.inf
        elif value == math.inf and summary["data_fingerprint"]:
            status = f"not ranked: it has no {criterion}" + (f"; {status}" if status != "ok" else "")
        row = {"variant": summary["variant"], "name": summary["name"]} | {
            factor_column(f): x for f, x in summary["levels"].items()
        }
        rows.append(row | {"method": summary["method"], "status": status} | {key: summary[key] for key in _NUMBERS})
        scores.append(value)
    best = min(scores, default=math.inf)
    support = [math.exp((best - value) / 2) if value < math.inf else 0.0 for value in scores]
    everything = sum(support)
    for row, summary, value, own in zip(rows, summaries, scores, support):
        row |= (
            {"delta": value - best, "weight": own / everything} if value < math.inf else {"delta": None, "weight": None}
        )
        row |= {"n": summary["n"], "r_squared": summary["r_squared"]}
    return [row for _, row in sorted(zip(scores, rows), key=lambda pair: pair[0])]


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


def partition(rows: Sequence[Row], factors: Mapping[str, Sequence[str]]) -> list[Row]:
    """Hierarchical partitioning of r-squared (Chevan & Sutherland 1991) over the factors that add a term or leave it out.

    A term's independent share is its gain in r-squared, averaged over all orders of adding the terms; its
    joint share is its gain when alone, less that. Other factors stay at the first levels that give a full set.
    """
    switches = {
        f: levels
        for f, levels in factors.items()
        if len(levels) == 2 and sum(x.lower() in _ABSENT for x in levels) == 1
    }
    others = [factor for factor in factors if factor not in switches]
    sets: dict[tuple[str, ...], dict[frozenset[str], float]] = {}
    for row in sorted(rows, key=lambda row: row["variant"]):
        if row["r_squared"] is not None:
            terms = frozenset(f for f in switches if row[factor_column(f)].lower() not in _ABSENT)
            sets.setdefault(tuple(row[factor_column(f)] for f in others), {})[terms] = row["r_squared"]
    held, fits = next(((held, fits) for held, fits in sets.items() if len(fits) == 2 ** len(switches)), ((), {}))
    found, count = [], len(switches)
    for factor in switches if fits else ():
        rest = [other for other in switches if other != factor]
        subsets = [frozenset(each) for size in range(count) for each in itertools.combinations(rest, size)]
        independent = sum((fits[s | {factor}] - fits[s]) / count / math.comb(count - 1, len(s)) for s in subsets)
        alone = fits[frozenset([factor])] - fits[frozenset()]
        row = {"factor": factor, "independent": independent, "joint": alone - independent, "alone": alone}
        found.append(
            row
            | {
                "without_any": fits[frozenset()],
                "with_all": fits[frozenset(switches)],
                "held": listing(f"{f}={x}" for f, x in zip(others, held)),
            }
        )
    return found
