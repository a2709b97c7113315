"""The words of what the checks on a fit find: its problems, which make its status, and its notes."""

from __future__ import annotations

from collections.abc import Sequence

from modelspec.errors import listing

# Problems.

NOT_CONVERGED = "the optimiser did not converge"
NOT_A_MAXIMUM = "the optimum is not a maximum"


def not_identified(names: Sequence[str]) -> str:
    return f"not identified, as the data cannot separate or do not inform them: {listing(names)}"


def at_bound(names: Sequence[str]) -> str:
    return f"at its bound, or not identified: {listing(names)}"


def rival_mode(gap: float) -> str:
    return f"another mode is only {gap:.2g} log units lower"


def heavy_weights(pareto_k: float) -> str:
    return f"the Laplace approximation is doubtful (Pareto k {pareto_k:.2f}), as the posterior is far from Gaussian"


def uneven_weights(effective: float, draws: int) -> str:
    return f"the Laplace approximation is doubtful, as only {effective:.0f} of the {draws:,} draws of its check count"


def misplaced_intervals(names: Sequence[str]) -> str:
    return f"the Laplace approximation is doubtful, as the posterior has another sd or interval for {listing(names, 6)}"


def misjudged_evidence(error: float) -> str:
    return f"the Laplace approximation is doubtful, as its log evidence is off by about {abs(error):.1f}"


def unsteady_sds(names: Sequence[str]) -> str:
    return f"not converged: a few far draws decide the sd of {listing(names, 6)}, so rely on the interval"


# Notes.

CRITERIA_FROM_GAUSSIAN = "The importance weights are unusable, so DIC, WAIC and LOO are from the Gaussian itself."
CRITERIA_FROM_MODE = "AIC, AICc and BIC are from the log-likelihood at the posterior mode."


def idle(names: Sequence[str]) -> str:
    return f"The likelihood does not depend on {listing(names, 12)}, which `k` leaves out."


def held(names: Sequence[str]) -> str:
    return (
        f"Nothing estimates {listing(names, 12)}: the values shown are the starting ones, and whatever is worked out "
        "from them is arbitrary. Fix them, or give them priors and use a Bayesian method."
    )


def arbitrary(measures: Sequence[str], held: Sequence[str]) -> str:
    return f"Do not trust {listing(measures, 6)}: the fit could not estimate {listing(held, 6)}, on which they depend."


def runs_away(name: str, end: float) -> str:
    return (
        f"The fit gets no worse as `{name}` goes to {end:g}, so its estimate is only where the search stopped. "
        "Report its interval, or give it a proper prior."
    )


def profiled(names: Sequence[str]) -> str:
    return (
        f"The interval of {listing(names, 12)} is from the profile likelihood, as a standard error does not describe "
        "it. An end that is missing is infinite."
    )


def not_profiled(names: Sequence[str]) -> str:
    return f"The interval of {listing(names, 6)} was too costly to check; `modelspec profile` does that."


# Why `auto` sampled a model that `laplace` applies to.

SAMPLING_IS_CHEAP = "this model takes only seconds to sample, which is surer than `laplace`"


def laplace_failed(status: str) -> str:
    return f"`laplace` was tried first, but {status}"
