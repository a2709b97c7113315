"""A finding, and the way in which findings write numbers and their intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from modelspec.report.display import typeset
from modelspec.results.record import ParameterRow
from modelspec.results.strict_json import number


@dataclass(frozen=True)
class Statement:
    """A sentence or two, perhaps leading into a list."""

    text: str
    items: Sequence[str] = ()

    def __str__(self) -> str:
        return f"{self.text} {'; '.join(self.items)}." if self.items else self.text


class Estimated(NamedTuple):
    """A number with its 95% interval. An end that is unknown is NaN."""

    value: float
    lower: float = math.nan
    upper: float = math.nan

    @classmethod
    def of_row(cls, row: ParameterRow) -> Estimated:
        return cls(number(row.estimate), number(row.lower), number(row.upper))

    @property
    def has_interval(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper) and self.lower < self.upper

    def excludes(self, value: float) -> bool:
        return self.has_interval and not self.lower <= value <= self.upper

    def __str__(self) -> str:
        interval = f" (95% interval {rough(self.lower)} to {rough(self.upper)})" if self.has_interval else ""
        return rough(self.value) + interval


def rough(value: float) -> str:
    """A number to three digits."""
    if 1e6 <= abs(value) < 1e12:
        unit, word = (1e6, "million") if abs(value) < 999.5e6 else (1e9, "billion")
        return f"{rough(value / unit)} {word}"
    return typeset(float(f"{value:.3g}"), ",.0f" if 1000 <= abs(value) < 1e6 else "")


def share(weight: float) -> str:
    """A weight as a percentage that claims neither all nor nothing."""
    return "over 99%" if weight >= 0.995 else "under 1%" if weight < 0.005 else f"{weight:.0%}"


def percent(change: float, sign: str = "") -> str:
    """A proportional change, such as 0.047, as `4.7%`."""
    return typeset(100 * change, f"{sign},.{2 if abs(change) < 0.001 else 1}f") + "%"


def signed_interval(factor: Estimated) -> str:
    """The interval of a factor of change, as `−1.2% to +3.0%`."""
    return f"{percent(factor.lower - 1, '+')} to {percent(factor.upper - 1, '+')}"


def change_words(factor: Estimated, up: str, down: str, per: str) -> str:
    """A factor of change, such as 1.047, as `grew by 4.7% a year (95% interval 3.9% to 5.5%)`.

    If its interval holds 1, the interval has signs, and the caller must say that the direction is unsure.
    """
    words = f"{up if factor.value > 1 else down} by {percent(abs(factor.value - 1))} {per}"
    if not factor.has_interval:
        return words
    if not factor.excludes(1):
        return f"{words} (95% interval for the change: {signed_interval(factor)})"
    least, most = sorted(abs(end - 1) for end in (factor.lower, factor.upper))
    return f"{words} (95% interval {percent(least)} to {percent(most)})"
