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
    RUNS_DISAGREE = auto()
    MODES_STILL_APPEARING = auto()

    # Problems of an approximate likelihood.
    LARGE_APPROXIMATION_ERROR = auto()
    UNCHECKED_APPROXIMATION = auto()
    SHIFTED_ESTIMATES = auto()

    # Other problems.
    COUNT_UNBOUNDED = auto()
    FILTER_COLLAPSED = auto()
    ROUGH_CRITERIA = auto()
    TROUBLED_IMPUTATIONS = auto()
    SCREENED_OUT = auto()

    # Notes on the data.
    SIMULATED_TABLE = auto()
    ORIGIN_OF_TABLE = auto()

    # Notes on a fit.
    STARTS_DISAGREE = auto()
    SEVERAL_MODES = auto()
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
    APPROXIMATION_ERROR = auto()
    CORRECTED_CRITERIA = auto()
    DOUBTFUL_LOO = auto()
    DOUBTFUL_DIC = auto()
    DIC_FROM_MODE = auto()
    THIN_PARTICLES = auto()
    POOLED = auto()
    OF_ONE_IMPUTATION = auto()
    NO_POINTWISE = auto()
    NOISY_POINTWISE = auto()

    # Notes on one value of a likelihood.
    ROUGH_FILTER = auto()
    SOME_FILTERS_COLLAPSED = auto()
    COVARIATES_AT_MEANS = auto()
    NO_PARTICLES_NEEDED = auto()
    EFFECTS_AT_VALUES = auto()
    ROUGH_APPROXIMATION = auto()
    APPROXIMATION_PASSED_OVER = auto()

    # Why `auto` chose a method.
    METHOD_CHOSEN = auto()
    BY_LIKELIHOOD = auto()
    DISCRETE_NOISE = auto()
    FLOORED_NOISE = auto()
    NONLINEAR_STATES = auto()
    SAMPLING_IS_CHEAP = auto()
    TRIED_FIRST = auto()
    COULD_NOT_START = auto()

    # Why a variant has no fit, or no place in a ranking.
    ERROR = auto()
    OUT_OF_TIME = auto()
    WORKER_DIED = auto()
    WORKERS_KEPT_DYING = auto()
    OTHER_CELLS = auto()
    LACKS_CRITERION = auto()
    COUNTS_RANDOM_EFFECTS = auto()

    # What a sweep says as it goes, and of its ranking.
    NO_PROPER_PRIORS = auto()
    METHOD_FOR_EACH = auto()
    REFITS_PLANNED = auto()
    RESUMING = auto()
    NO_LOCKS = auto()
    DAMAGED_FILE = auto()
    STEPWISE_ENDED = auto()
    TOO_FEW_REFITS = auto()
    REFITTED = auto()
    REFIT_FAILED = auto()
    REFIT_LACKS_CRITERION = auto()
    UNFINISHED = auto()
    PROBABILITIES_AND_DENSITIES = auto()
    STEPWISE_WEIGHTS = auto()
    UNRANKED_LEVELS = auto()
    DOUBTFUL_DIC_OF_VARIANTS = auto()
    OVERDISPERSED_LEADER = auto()

    # Problems of folds and peels, and notes on them.
    TROUBLED_REFIT = auto()
    MORE_TROUBLED_REFITS = auto()
    REFIT_HAS_FAILED = auto()
    LEFT_WITHOUT_DATA = auto()
    SCORED_FROM_PRIOR = auto()
    NEEDS_HELD_OUT_SUMMARY = auto()
    HELD_OUT_IMPOSSIBLE = auto()
    ROUGH_SCORE = auto()
    APPROXIMATE_SCORE = auto()
    OTHER_FOLDS = auto()
    NEVER_HELD_OUT = auto()
    ALWAYS_FITTED = auto()
    DEPENDENT_VALUES_DROPPED = auto()
    CLIMBED_FROM_WHOLE_FIT = auto()

    # What a comparison says.
    NOT_COMPARED = auto()
    TRY_AS_SYSTEMS = auto()
    TRY_AS_SPECS = auto()
    DOUBTFUL_WEIGHT = auto()
    LEFT_OUT_OF_WEIGHTS = auto()
    NO_SE_WITHOUT_TERMS = auto()
    NO_SE_OF_UNPAIRED_TERMS = auto()
    NO_SE_OF_ONE_TERM = auto()
    AT_PRIOR_MEDIANS = auto()
    TIME_IN_STEPS = auto()
    STEPS_DIFFER = auto()
    UNTRUSTED_ROW = auto()
    PARTLY_UNDEFINED = auto()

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
