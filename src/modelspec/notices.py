"""What a computation has to say about its own result, as a code with fields.

Code makes notices and branches on their `kind`. Their words are in `results.wording`, and nowhere else.
A kind's value is stored in results folders, so it must never change.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Any


class Kind(StrEnum):
    """The things that a notice can say."""

    # Problems of an optimum.
    OPTIMISER_NOT_CONVERGED = auto()
    NOT_A_MAXIMUM = auto()
    NOT_IDENTIFIED = auto()
    AT_BOUND = auto()
    RIVAL_MODE = auto()
    HEAVY_WEIGHTS = auto()
    UNEVEN_WEIGHTS = auto()
    MISPLACED_INTERVALS = auto()
    MISJUDGED_EVIDENCE = auto()

    # Problems of chains.
    CHAINS_NOT_CONVERGED = auto()
    CHAINS_IN_DIFFERENT_MODES = auto()
    OTHER_MODES_FOUND = auto()
    UNSTEADY_SDS = auto()
    MANY_DIVERGENCES = auto()

    # Other problems.
    FILTER_COLLAPSED = auto()
    ROUGH_CRITERIA = auto()
    TROUBLED_IMPUTATIONS = auto()

    # Notes on a fit.
    STARTS_DISAGREE = auto()
    RUNS_AWAY = auto()
    PROFILED = auto()
    NOT_PROFILED = auto()
    IDLE = auto()
    HELD = auto()
    ARBITRARY = auto()
    FEW_DIVERGENCES = auto()
    CRITERIA_FROM_GAUSSIAN = auto()
    CRITERIA_FROM_MODE = auto()
    NO_CRITERIA = auto()
    DOUBTFUL_LOO = auto()
    DOUBTFUL_DIC = auto()
    THIN_PARTICLES = auto()
    POOLED = auto()
    OF_ONE_IMPUTATION = auto()

    # Notes on one value of a likelihood.
    ROUGH_FILTER = auto()
    SOME_FILTERS_COLLAPSED = auto()
    COVARIATES_AT_MEANS = auto()
    NO_PARTICLES_NEEDED = auto()

    # Why `auto` chose a method.
    METHOD_CHOSEN = auto()
    BY_LIKELIHOOD = auto()
    DISCRETE_NOISE = auto()
    FLOORED_NOISE = auto()
    NONLINEAR_STATES = auto()
    SAMPLING_IS_CHEAP = auto()
    TRIED_FIRST = auto()

    # Words alone, as results folders of earlier releases hold them.
    TEXT = auto()


@dataclass(frozen=True)
class Notice:
    """A problem or a note. Its fields are numbers, text, other notices, or lists of those."""

    kind: Kind
    fields: Mapping[str, Any]


def notice(kind: Kind, **fields: Any) -> Notice:
    return Notice(kind, fields)


def has_kind(notices: Iterable[Notice], *kinds: Kind) -> bool:
    return any(each.kind in kinds for each in notices)
