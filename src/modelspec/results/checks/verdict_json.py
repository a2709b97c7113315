"""Verdicts as the JSON of a fit holds them, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from modelspec.results.checks import wording
from modelspec.results.checks.verdicts import Basis, Change, FitCheck, FitVerdict, Obstacle, Remedy

_PLAIN = ("n", "value", "expected", "p_value", "where")


def encoded(verdicts: Sequence[FitVerdict] | None) -> list[dict[str, Any]] | None:
    """Each verdict's codes and fields, with its `finding` and its `advice` in words."""
    return None if verdicts is None else [_encoded(verdict) for verdict in verdicts]


def _encoded(verdict: FitVerdict) -> dict[str, Any]:
    return {
        "series": verdict.series,
        "check": verdict.check.value,
        "outcome": verdict.outcome.value,
        **{name: getattr(verdict, name) for name in _PLAIN},
        "basis": verdict.basis and verdict.basis.value,
        "obstacle": verdict.obstacle and verdict.obstacle.value,
        "remedies": [{"change": each.change.value, "names": list(each.names)} for each in verdict.remedies],
        "finding": wording.finding(verdict),
        "advice": wording.advice(verdict),
    }


def decoded(stored: Sequence[Mapping[str, Any]] | None) -> tuple[FitVerdict, ...] | None:
    """The inverse of `encoded`. None if the fit has no verdicts, or has codes that only a later release knows."""
    try:
        return None if stored is None else tuple(map(_decoded, stored))
    except (KeyError, ValueError):
        return None


def _decoded(stored: Mapping[str, Any]) -> FitVerdict:
    return FitVerdict(
        series=stored["series"],
        check=FitCheck(stored["check"]),
        basis=stored["basis"] and Basis(stored["basis"]),
        obstacle=stored["obstacle"] and Obstacle(stored["obstacle"]),
        remedies=tuple(Remedy(Change(each["change"]), tuple(each["names"])) for each in stored["remedies"]),
        **{name: stored[name] for name in _PLAIN},
    )
