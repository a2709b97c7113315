"""The words of every verdict."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from modelspec.errors import listing
from modelspec.results.checks.verdicts import (
    LEVEL,
    Basis,
    Change,
    FitCheck,
    FitVerdict,
    Obstacle,
    Outcome,
    Remedy,
    failures,
)

NAMES = {
    FitCheck.OVERDISPERSION: "overdispersion",
    FitCheck.EXCESS_ZEROS: "excess zeros",
    FitCheck.AUTOCORRELATION: "autocorrelation",
    FitCheck.TREND: "trend",
}

# Each completes "Each value is set against ...".
BASES = {
    Basis.FITTED: "its fitted distribution",
    Basis.ONE_STEP_AHEAD: "its prediction from earlier data",
    Basis.ONE_STEP_FROM_DRAW: "its prediction from one draw of the states a step before",
    Basis.GIVEN_DRAW: "its distribution given one draw of the hidden quantities",
    Basis.RECAPTURES: "its prediction from the histories until then, as the number seen in a pool of like animals",
    Basis.EFFECT: "the distribution of this random effect",
}

OBSTACLES = {
    Obstacle.TOO_FEW_VALUES: "it has too few values",
    Obstacle.TOO_FEW_TIMES: "it was observed at too few times",
    Obstacle.NOT_IN_TIME: "it is not observed through time",
    Obstacle.FOLLOWED_CLOSELY: "the fit follows it so closely that any pattern left is far within its error",
    Obstacle.NOT_COUNTS: "it is not a count",
    Obstacle.NO_ZEROS_POSSIBLE: "its distribution has no zeros",
    Obstacle.BINARY: "a value that is 0 or 1 has no spread apart from its mean",
    Obstacle.NO_CDF: "its distribution gives no quantile residuals",
    Obstacle.UNDEFINED: "its residuals are undefined at this fit",
    Obstacle.TOO_LARGE: "its residuals are too costly to work out",
}

_OF_A_DRAW = "rests on one random draw of the hidden quantities, and another draw can give another verdict"

# Each is a command, given the names that it could apply to, joined by "or".
_CHANGES: dict[Change, Callable[[str], str]] = {
    Change.NEGATIVE_BINOMIAL: lambda _: "replace `poisson(mean)` with `negative_binomial(mean, size)`",
    Change.BETA_BINOMIAL: lambda _: "replace `binomial(n, p)` with `beta_binomial(n, p, size)`",
    Change.DIRICHLET_MULTINOMIAL: lambda _: "replace `multinomial` with `dirichlet_multinomial(n, p, size)`",
    Change.ESTIMATE_SPREAD: lambda argument: f"estimate its {argument}, which is fixed",
    Change.LOOSEN_SPREAD: lambda argument: f"widen the prior of its {argument}",
    Change.RANDOM_EFFECT: lambda _: "add a random effect, such as `time: random` or `space: random` in a rate",
    Change.EFFECT_BY_RECORD: lambda _: "add a random effect with a value for each record",
    Change.UNLIKE_ANIMALS: lambda _: (
        "let survival or detection differ by occasion, for newly marked animals, or for those that were just caught"
    ),
    Change.ZERO_INFLATED: lambda _: "wrap its distribution in `zero_inflated(p, ...)`",
    Change.VARY_ZEROS: lambda _: "let the `p` of `zero_inflated` vary, or widen its prior",
    Change.POOL_CLASSES: lambda _: "pool its rarest classes",
    Change.PROCESS_NOISE: lambda states: f"give {states} process `noise`",
    Change.CORRELATED_RATE: lambda rates: f"give {rates or 'a rate'} `time: ar1` or `time: random_walk`",
    Change.CORRELATED_EFFECT: lambda _: "replace these independent effects with `time: ar1` or `time: random_walk`",
    Change.FEEDBACK: lambda _: "allow for more observation error, or for density dependence that overshoots",
    Change.TRENDING_RATE: lambda rates: f"give {rates or 'a rate'} `time: trend`",
    Change.WANDERING_RATE: lambda rates: f"give {rates} `time: random_walk` or `time: step`",
    Change.SEPARATE_TRENDS: lambda axes: f"let a rate change through time separately for each {axes}",
    Change.TREND_BESIDE_EFFECT: lambda _: "add a term in `t` beside these effects",
    Change.COVARIATE: lambda _: "add a covariate that changes with time",
}


def _chance(p: float | None) -> str:
    return "p < 0.0001" if (p or 0) < 1e-4 else f"p = {p:.2g}"


def measure(verdict: FitVerdict) -> str:
    """What a check measured, as a clause; or why it could not be made."""
    value = verdict.value
    if verdict.obstacle or value is None:
        return OBSTACLES[verdict.obstacle or Obstacle.UNDEFINED]
    place = f" at {verdict.where}" if verdict.where else ""
    return {
        FitCheck.OVERDISPERSION: f"its residuals vary {value:.2f} times as much as the model allows",
        FitCheck.EXCESS_ZEROS: f"{value:,.0f} of its {verdict.n:,} values are 0, and the model expects "
        f"{verdict.expected or 0:,.1f}",
        FitCheck.AUTOCORRELATION: f"its residuals have a correlation of {value:.2f} from one time to the next",
        FitCheck.TREND: f"its residuals{place} {'rise' if value > 0 else 'fall'} by {abs(value):.2f} "
        "standard deviations from first to last",
    }[verdict.check]


def finding(verdict: FitVerdict) -> str:
    """A verdict as one sentence; with a second, if it rests on a random draw."""
    series = f"`{verdict.series}`"
    name = NAMES[verdict.check]
    if verdict.outcome is Outcome.NOT_CHECKED:
        return f"{series} was not checked for {name}, as {measure(verdict)}."
    shows = "shows" if verdict.failed else "shows no clear"
    caveat = f" That {_OF_A_DRAW}." if verdict.rests_on_a_draw else ""
    return f"{series} {shows} {name}: {measure(verdict)} ({_chance(verdict.p_value)}).{caveat}"


def _command(remedy: Remedy) -> str:
    names = [f"`{name}`" for name in remedy.names]
    return _CHANGES[remedy.change](listing(names, 3) if len(names) > 3 else " or ".join(names))


def advice(verdict: FitVerdict) -> str:
    """What to change in the spec, as one sentence; nothing unless the check failed."""
    commands = "; or ".join(map(_command, verdict.remedies))
    return commands and f"{commands[0].upper()}{commands[1:]}."


def words(verdict: FitVerdict) -> str:
    """A verdict, and what to do about it."""
    return f"{finding(verdict)} {advice(verdict)}".rstrip()


def summary(verdicts: Sequence[FitVerdict] | None) -> str:
    """How many checks of a fit failed, as one sentence. `verdicts` is None for a fit that was saved without any."""
    if verdicts is None:
        return "This fit was saved without checks of its residuals. Fit it again to get them."
    made = sum(each.outcome is not Outcome.NOT_CHECKED for each in verdicts)
    if not made:
        return "No check of the residuals could be made."
    failed = len(failures(verdicts))
    found = f"fail {failed} of {made}" if failed else f"pass {made} of {made}"
    return f"The residuals {found} checks of fit, each at the {LEVEL:.0%} level."


def about_draws(verdicts: Sequence[FitVerdict] | None) -> list[str]:
    """A sentence on the series whose verdicts rest on a random draw, if there are any."""
    made = (each for each in verdicts or () if each.outcome is not Outcome.NOT_CHECKED)
    series = dict.fromkeys(f"`{each.series}`" for each in made if each.rests_on_a_draw)
    return [f"Each check of {listing(series, 4)} {_OF_A_DRAW}."] if series else []


def omitted(verdicts: Sequence[FitVerdict]) -> str:
    """One sentence for checks that the same obstacle prevented."""
    series = dict.fromkeys(f"`{each.series}`" for each in verdicts)
    checks = " or ".join(dict.fromkeys(NAMES[each.check] for each in verdicts))
    subject = f"{listing(series, 4)} was" if len(series) == 1 else f"Each of {listing(series, 4)} was"
    return f"{subject} not checked for {checks}, as {measure(verdicts[0])}."
