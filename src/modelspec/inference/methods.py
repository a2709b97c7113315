"""The table of fitting methods, what each applies to, and how `auto` chooses. To add one, add an entry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from modelspec.errors import Code, fault, listing, suggest
from modelspec.inference.criteria import psis
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.nuts.sampler import nuts
from modelspec.inference.optimisation.methods import laplace, mle
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.particle_mcmc.sampler import pmcmc
from modelspec.inference.posterior import Posterior, is_proper
from modelspec.inference.short_cuts import leave_out_idle, likelihood_holds_at_draws
from modelspec.inference.work import is_cheap_to_sample
from modelspec.likelihoods.noise_form import has_smooth_noise
from modelspec.model.trajectory import looks_across_time
from modelspec.notices import Kind, Notice, notice


@dataclass(frozen=True)
class Method:
    """A way of fitting. `obstacle` says why it cannot apply to a posterior, or nothing if it can.

    One that `optimises` finds a maximum, and gives its best estimates there; the others sample.
    """

    fit: Callable[[Posterior, Settings, Modes | None], Estimate]
    obstacle: Callable[[Posterior], str]
    criteria: tuple[str, ...]
    optimises: bool = False
    uses_priors: bool = True

    def run(self, posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
        """Fits, and fits again for as long as a short cut that was taken proves wrong where the fit has ended up."""
        while True:
            estimate = self.fit(posterior, settings, modes)
            if not posterior.confirm_idle(posterior.position_of(estimate.point)):
                modes = None
            elif not likelihood_holds_at_draws(posterior, estimate, self.uses_priors):
                posterior.refine()
            else:
                leave_out_idle(estimate, posterior, self.uses_priors)
                return estimate


def _needs_gradient(posterior: Posterior) -> str:
    return (
        "" if posterior.has_gradient else "its latent states are not linear and Gaussian, so it has no exact likelihood"
    )


def _mle_obstacle(posterior: Posterior) -> str:
    effects = dict.fromkeys(unknown.parameter for unknown in posterior.model.unknowns if unknown.random_effect)
    return f"it has random effects ({listing(effects)})" if effects else _needs_gradient(posterior)


def _nuts_obstacle(posterior: Posterior) -> str:
    if not (posterior.coordinates.size or posterior.model.latent):
        return "it has nothing to estimate"
    is_smooth = posterior.has_gradient or has_smooth_noise(posterior.model)
    return "" if is_smooth else "its process noise is discrete, so it has no gradient"


def _pmcmc_obstacle(posterior: Posterior) -> str:
    if not (posterior.model.latent and posterior.coordinates.size):
        return "it has no parameters to estimate" if posterior.model.latent else "it has no latent states to filter"
    return "an observation spans several steps" if looks_across_time(posterior.model) else ""


_OF_MAXIMUM, _OF_DRAWS = ("aicc", "aic", "bic"), ("dic", "waic", "looic")
METHODS = {
    "mle": Method(mle, _mle_obstacle, _OF_MAXIMUM, optimises=True, uses_priors=False),
    "laplace": Method(laplace, _needs_gradient, (*_OF_DRAWS, *_OF_MAXIMUM, "log_evidence"), optimises=True),
    "nuts": Method(nuts, _nuts_obstacle, _OF_DRAWS),
    "pmcmc": Method(pmcmc, _pmcmc_obstacle, _OF_DRAWS),
}


def check_name(method: str) -> None:
    if method != "auto" and method not in METHODS:
        raise fault(Code.OPTION, f"unknown method `{method}`", hint=suggest(method, ["auto", *METHODS], "methods"))


def require(method: str, posterior: Posterior) -> Method:
    check_name(method)
    if not posterior.model.n:
        hint = "Add an `observe` section, and check that its data fall within `time`."
        raise fault(Code.METHOD, "there are no observations to fit", hint=hint)
    if obstacle := METHODS[method].obstacle(posterior):
        others = [f"`{name}`" for name, other in METHODS.items() if not other.obstacle(posterior)]
        hint = (
            f"Use {' or '.join(others)}." if others else "No method applies; `modelspec loglik` gives its likelihood."
        )
        raise fault(Code.METHOD, f"`{method}` cannot fit this model: {obstacle}", hint=hint)
    return METHODS[method]


def choose(posterior: Posterior, allow_mle: bool = True) -> tuple[str, Notice]:
    """The method that suits a model, and why."""
    model = posterior.model
    if posterior.has_gradient:
        has_priors = not allow_mle or any(map(is_proper, model.unknowns))
        reason = notice(Kind.BY_LIKELIHOOD, merit=posterior.likelihood.merit, has_priors=has_priors)
        return "laplace" if has_priors else "mle", reason
    if not has_smooth_noise(model):
        return "pmcmc", notice(Kind.DISCRETE_NOISE)
    if any(state.floor and state.noise for state in model.states) and not _pmcmc_obstacle(posterior):
        return "pmcmc", notice(Kind.FLOORED_NOISE)
    return "nuts", notice(Kind.NONLINEAR_STATES)


def reason_to_sample(estimate: Estimate, posterior: Posterior, fits: int) -> Notice | None:
    """Why `auto` goes on from this fit to `nuts`, which it would have to run `fits` times; or None."""
    details = estimate.details
    if estimate.method != "laplace" or not estimate.names or details["improper_posterior"]:
        return None
    if estimate.problems:
        return notice(Kind.TRIED_FIRST, method=estimate.method, problems=estimate.problems)
    if not details["exactly_gaussian"] and is_cheap_to_sample(posterior.density(), fits):
        return notice(Kind.SAMPLING_IS_CHEAP)
    return None


def keep_criteria_of_mode(sampled: Estimate, at_mode: Estimate) -> None:
    """Gives a sampled fit the criteria of a Laplace fit that it lacks, so that it compares with `mle` too.

    They mean nothing if the posterior is so far from Gaussian that its mode does not stand for it.
    """
    if at_mode.details["pareto_k"] <= psis.DOUBTFUL:
        sampled.criteria |= {name: at_mode.criteria[name] for name in _OF_MAXIMUM}
        sampled.pointwise["deviance"] = at_mode.pointwise["deviance"]
        sampled.notes.append(notice(Kind.CRITERIA_FROM_MODE))
