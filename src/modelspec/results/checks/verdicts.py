"""What a check of fit finds, as codes with fields. Their words are in `wording`, and nowhere else.

The codes are stored in results folders, so their values must never change.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum, auto

LEVEL = 0.01  # the chance that one check fails a model which is true


class FitCheck(StrEnum):
    """The faults that residuals are tested for."""

    OVERDISPERSION = auto()
    EXCESS_ZEROS = auto()
    AUTOCORRELATION = auto()
    TREND = auto()


class Outcome(StrEnum):
    """How a check came out."""

    PASSED = auto()
    FAILED = auto()
    NOT_CHECKED = auto()


class Basis(StrEnum):
    """What each value is set against, to give its residual."""

    FITTED = auto()  # its distribution at the fit, where nothing is hidden
    ONE_STEP_AHEAD = auto()  # its prediction from all earlier data
    ONE_STEP_FROM_DRAW = auto()  # its prediction from a draw of the states one step before
    GIVEN_DRAW = auto()  # its distribution given one draw of all that is hidden
    RECAPTURES = auto()  # it is the number seen among like animals, and is set against their histories until then
    EFFECT = auto()  # it is a drawn random effect, and is set against its own distribution


class Obstacle(StrEnum):
    """Why a check could not be made."""

    TOO_FEW_VALUES = auto()
    TOO_FEW_TIMES = auto()
    NOT_IN_TIME = auto()
    FOLLOWED_CLOSELY = auto()
    NOT_COUNTS = auto()
    NO_ZEROS_POSSIBLE = auto()
    BINARY = auto()
    NO_CDF = auto()
    UNDEFINED = auto()
    TOO_LARGE = auto()


class Change(StrEnum):
    """The changes to a spec that a failed check can call for."""

    NEGATIVE_BINOMIAL = auto()
    BETA_BINOMIAL = auto()
    DIRICHLET_MULTINOMIAL = auto()
    ESTIMATE_SPREAD = auto()
    LOOSEN_SPREAD = auto()
    RANDOM_EFFECT = auto()
    EFFECT_BY_RECORD = auto()
    UNLIKE_ANIMALS = auto()
    ZERO_INFLATED = auto()
    VARY_ZEROS = auto()
    POOL_CLASSES = auto()
    PROCESS_NOISE = auto()
    CORRELATED_RATE = auto()
    CORRELATED_EFFECT = auto()
    FEEDBACK = auto()
    TRENDING_RATE = auto()
    WANDERING_RATE = auto()
    SEPARATE_TRENDS = auto()
    TREND_BESIDE_EFFECT = auto()
    COVARIATE = auto()


@dataclass(frozen=True)
class Remedy:
    """A change to the spec, and the `names` of the states, rates, axes or arguments that it could be made to."""

    change: Change
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class FitVerdict:
    """One check of one series, which is an entry of `observe` or a random effect by time.

    `value` is what was found among `n` residuals, and `expected` is what a true model gives: their mean square, the
    number of zeros, their correlation from one time to the next, or their change from the first time to the last.
    If the fault is in some cells and not in all alike, `where` names the worst. `remedies` are best first.
    """

    series: str
    check: FitCheck
    basis: Basis | None = None
    n: int = 0
    value: float | None = None
    expected: float | None = None
    p_value: float | None = None
    where: str | None = None
    obstacle: Obstacle | None = None
    remedies: tuple[Remedy, ...] = ()

    @property
    def outcome(self) -> Outcome:
        if self.p_value is None:
            return Outcome.NOT_CHECKED
        return Outcome.FAILED if self.p_value < LEVEL else Outcome.PASSED

    @property
    def failed(self) -> bool:
        return self.outcome is Outcome.FAILED

    @property
    def rests_on_a_draw(self) -> bool:
        """Whether its residuals are those of one random draw of the hidden quantities."""
        return self.basis in (Basis.GIVEN_DRAW, Basis.ONE_STEP_FROM_DRAW, Basis.EFFECT)


def failures(verdicts: Iterable[FitVerdict] | None, *checks: FitCheck) -> tuple[FitVerdict, ...]:
    """Those that failed: of these `checks`, if any are named."""
    return tuple(each for each in verdicts or () if each.failed and (not checks or each.check in checks))
