"""What an analysis has found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from modelspec.graph.nodes import Array


class LambdaAt(StrEnum):
    """The state of the population at which lambda is measured.

    The fact `lambda_at` is one of these values, which are fixed since they are saved with a sweep's results. A comma
    and a caveat may follow it.
    """

    ANY_DENSITY = "any density"
    LOW_DENSITY = "low density"
    STABLE_STRUCTURE = "the stable structure"
    EQUILIBRIUM = "the equilibrium"

    def as_fact(self, caveat: str = "") -> str:
        """The value of `lambda_at`."""
        return f"{self.value}, {caveat}" if caveat else self.value

    @classmethod
    def of_fact(cls, fact: str) -> LambdaAt | None:
        """The inverse of `as_fact`, without the caveat; None if there is no such fact."""
        value, _, _ = fact.partition(",")
        return next((each for each in cls if each == value), None)


class UndefinedWarning(str):
    """A warning that some measures are undefined, which repeats what `Findings.undefined` says."""

    __slots__ = ()


@dataclass
class Findings:
    """The results of an analysis, which each part of it adds to.

    `measures` are single numbers, NaN if undefined; `undefined` then says why. `by_class` are flat state vectors.
    `facts` are all else that goes into the JSON, such as the density at which lambda was measured.
    """

    measures: dict[str, float] = field(default_factory=dict)
    undefined: dict[str, str] = field(default_factory=dict)
    by_class: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    matrices: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def include(self, other: Findings) -> None:
        """Takes over all of `other` that does not depend on how classes are numbered."""
        self.measures |= other.measures
        self.undefined |= other.undefined
        self.matrices |= other.matrices
        self.facts |= other.facts
        self.warnings += other.warnings

    def mark_undefined(self, reason: str, *names: str, warn: bool = False) -> None:
        """Records that the measures `names` are undefined, and why. With `warn`, that is a warning too."""
        self.measures |= dict.fromkeys(names, math.nan)
        self.undefined |= dict.fromkeys(names, reason)
        if warn:
            measures = joined([name.replace("_", " ") for name in names], "and")
            verb = "are" if len(names) > 1 else "is"
            sentence = f"{measures[0].upper()}{measures[1:]} {verb} undefined: {reason}."
            self.warnings.append(UndefinedWarning(sentence))


def joined(items: Sequence[str], word: str) -> str:
    """`items` in a sentence, with `word` before the last: `a, b and c`."""
    *others, last = items
    return f"{', '.join(others)} {word} {last}" if others else last
