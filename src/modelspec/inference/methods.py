"""The table of fitting methods, what each applies to, and how `auto` chooses. To add one, add an entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from modelspec.errors import Code, fault, listing, suggest
from modelspec.inference.criteria import psis
from modelspec.inference.discrete import add_discrete_effects, raise_bounds_for_draws
from modelspec.inference.estimate import Estimate, Settings
from modelspec.inference.hidden import add_hidden_quantities, check_approximation
from modelspec.inference.nuts.sampler import nuts
from modelspec.inference.optimisation.methods import laplace, mle
from modelspec.inference.optimisation.modes import Modes
from modelspec.inference.optimisation.screening import screen
from modelspec.inference.particle_mcmc.sampler import pmcmc
from modelspec.inference.posterior import Posterior, is_proper
from modelspec.inference.short_cuts import leave_out_idle, likelihood_holds_at_draws
from modelspec.inference.smc.sampler import smc
from modelspec.inference.work import is_cheap_to_sample
from modelspec.likelihoods.noise_form import has_smooth_noise
from modelspec.likelihoods.protocol import Accuracy
from modelspec.likelihoods.table import AUTO, NONE, filter_obstacle
from modelspec.model.parts import Model
from modelspec.notices import Kind, Notice, has_kind, notice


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
    uses_gradient: bool = True
    checks_approximation: bool = True

    def run(self, posterior: Posterior, settings: Settings, modes: Modes | None = None) -> Estimate:
        """The whole fit: the method's own work, the checks on its likelihood, and what that integrates out."""
        if self.optimises or (self.uses_gradient and _samples_marginal(posterior, settings.integrate)):
            estimate = self._checked_fit(posterior, settings, modes)
            if self.checks_approximation:
                check_approximation(estimate, posterior, self.uses_priors, settings)
            if len(estimate.positions):
                add_hidden_quantities(estimate, posterior, self.uses_priors, settings)
        else:
            estimate = self._checked_fit(posterior.joint, settings, modes if posterior.joint is posterior else None)
        add_discrete_effects(estimate, posterior, self.optimises, settings)
        if settings.integrate == NONE:
            estimate.integrated_by = NONE
        return estimate

    def _checked_fit(self, posterior: Posterior, settings: Settings, modes: Modes | None) -> Estimate:
        """Fits, and fits again for as long as a shortcut that was taken proves wrong where the fit has ended up."""
        while True:
            estimate = self.fit(posterior, settings, modes)
            if not posterior.confirm_idle(posterior.position_of(estimate.point)):
                modes = None
            elif not likelihood_holds_at_draws(posterior, estimate, self.uses_priors):
                posterior.refine()
            elif raise_bounds_for_draws(posterior, estimate, self.uses_priors):
                modes = None
            else:
                leave_out_idle(estimate, posterior, self.uses_priors)
                return estimate


def _samples_marginal(posterior: Posterior, integrate: str) -> bool:
    """Whether a sampler with gradients leaves hidden quantities to the likelihood, or else samples them too.

    It leaves them to an approximation if it is told to, or has no way round it. From a diffuse start, the states'
    noise would make a very poor set of coordinates.
    """
    if not posterior.has_gradient:
        return False
    model = posterior.model
    if integrate != AUTO or model.diffuse or posterior.likelihood.accuracy != Accuracy.APPROXIMATE:
        return True
    can_sample_states = has_smooth_noise(model) and not _has_floored_noise(model)
    return not (posterior.likelihood.integrates_effects or can_sample_states)


def _has_floored_noise(model: Model) -> bool:
    return any(state.floor and state.noise for state in model.states)


def _needs_gradient(posterior: Posterior) -> str:
    return "" if posterior.has_gradient else f"{posterior.likelihood.merit}, and that has no gradient"


def _mle_obstacle(posterior: Posterior) -> str:
    effects = dict.fromkeys(unknown.parameter for unknown in posterior.coordinates.unknowns if unknown.random_effect)
    return f"its random effects ({listing(effects)}) are not integrated out" if effects else _needs_gradient(posterior)


def _nuts_obstacle(posterior: Posterior) -> str:
    if not (posterior.model.continuous_unknowns or posterior.model.latent):
        return "it has nothing to estimate"
    is_smooth = posterior.has_gradient or has_smooth_noise(posterior.model)
    return "" if is_smooth else "its process noise is discrete, so it has no gradient"


def _pmcmc_obstacle(posterior: Posterior) -> str:
    if posterior.model.latent and not posterior.model.unknowns:
        return "it has no parameters to estimate"
    return filter_obstacle(posterior.model)


_OF_APPROXIMATION = (Kind.LARGE_APPROXIMATION_ERROR, Kind.UNCHECKED_APPROXIMATION, Kind.SHIFTED_ESTIMATES)
_OF_SEVERAL_MODES = (Kind.RIVAL_MODE, Kind.CHAINS_IN_DIFFERENT_MODES, Kind.OTHER_MODES_FOUND)
_OF_MAXIMUM, _OF_DRAWS = ("aicc", "aic", "bic"), ("dic", "waic", "looic")
METHODS = {
    "mle": Method(mle, _mle_obstacle, _OF_MAXIMUM, optimises=True, uses_priors=False),
    "laplace": Method(laplace, _needs_gradient, (*_OF_DRAWS, *_OF_MAXIMUM, "log_evidence"), optimises=True),
    "nuts": Method(nuts, _nuts_obstacle, _OF_DRAWS),
    "smc": Method(smc, _nuts_obstacle, (*_OF_DRAWS, "log_evidence")),
    "pmcmc": Method(pmcmc, _pmcmc_obstacle, _OF_DRAWS, uses_gradient=False),
}
# What a sweep does under `auto` in place of `laplace`, until it knows which variants are worth checking.
SCREENING = replace(METHODS["laplace"], fit=screen, checks_approximation=False)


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
    model, likelihood = posterior.model, posterior.likelihood
    if posterior.has_gradient:
        has_priors = not allow_mle or any(map(is_proper, posterior.coordinates.unknowns))
        # With priors, states that an approximation would only come near are sampled instead, where NUTS can.
        can_sample_states = model.latent and not model.diffuse and likelihood.integrates_effects
        if not (has_priors and can_sample_states and not posterior.joint.has_gradient):
            reason = notice(Kind.BY_LIKELIHOOD, merit=likelihood.merit, has_priors=has_priors)
            return "laplace" if has_priors else "mle", reason
    return _sampler_of_states(model)


def _sampler_of_states(model: Model) -> tuple[str, Notice]:
    if not has_smooth_noise(model):
        return "pmcmc", notice(Kind.DISCRETE_NOISE)
    if _has_floored_noise(model) and not filter_obstacle(model):
        return "pmcmc", notice(Kind.FLOORED_NOISE)
    return "nuts", notice(Kind.NONLINEAR_STATES)


@dataclass(frozen=True)
class SecondTry:
    """The method that `auto` goes on to, the posterior that it gives that, and why."""

    method: str
    posterior: Posterior
    reason: Notice


def without_approximation(posterior: Posterior, reason: Notice) -> SecondTry:
    """The way to fit a model whose approximate likelihood has failed."""
    joint = posterior.joint
    return SecondTry("nuts" if joint.has_gradient else _sampler_of_states(posterior.model)[0], joint, reason)


def second_try(estimate: Estimate, posterior: Posterior, fits: int, integrate: str = AUTO) -> SecondTry | None:
    """What `auto` goes on to from this fit, if anything. It would have to run that `fits` times."""
    if not estimate.names:
        return None
    failed = notice(Kind.TRIED_FIRST, method=estimate.method, problems=estimate.problems)
    if not METHODS[estimate.method].optimises:
        can_temper = estimate.method == "nuts" and needs_tempering(estimate.problems)
        return SecondTry("smc", posterior, failed) if can_temper else None
    if has_kind(estimate.problems, *_OF_APPROXIMATION):
        return without_approximation(posterior, failed)
    if not METHODS[estimate.method].uses_priors or estimate.details["improper_posterior"]:
        return None
    if estimate.problems:
        # Chains start in every rival mode, and often pass between them. Where tempering is costly, that is tried first.
        tempers = needs_tempering(estimate.problems) and is_quick_to_sample(posterior, fits, integrate)
        return SecondTry("smc" if tempers else "nuts", posterior, failed)
    if not estimate.details["exactly_gaussian"] and is_quick_to_sample(posterior, fits, integrate):
        return SecondTry("nuts", posterior, notice(Kind.SAMPLING_IS_CHEAP))
    return None


def needs_tempering(problems: Sequence[Notice]) -> bool:
    """Whether a fit's starts or chains found several modes, between which no chain would pass."""
    of_imputations = [each.fields["problems"] for each in problems if each.kind is Kind.TROUBLED_IMPUTATIONS]
    return has_kind(problems, *_OF_SEVERAL_MODES) or any(map(needs_tempering, of_imputations))


def is_quick_to_sample(posterior: Posterior, fits: int, integrate: str = AUTO) -> bool:
    """Whether so many runs of NUTS take only seconds."""
    sampled = posterior if _samples_marginal(posterior, integrate) else posterior.joint
    return sampled.has_gradient and is_cheap_to_sample(sampled.density(), fits)


def keep_criteria_of_mode(sampled: Estimate, at_mode: Estimate) -> None:
    """Gives a sampled fit the criteria of a Laplace fit that it lacks, so that it compares with `mle` too.

    They mean nothing if the posterior is so far from Gaussian that its mode does not stand for it.
    """
    is_sound = at_mode.details.get("pareto_k", math.inf) <= at_mode.details.get("pareto_k_threshold", psis.DOUBTFUL)
    if is_sound and not has_kind(at_mode.problems, *_OF_APPROXIMATION):
        sampled.criteria |= {name: at_mode.criteria[name] for name in _OF_MAXIMUM}
        sampled.pointwise |= {name: terms for name, terms in at_mode.pointwise.items() if name == "deviance"}
        sampled.notes.append(notice(Kind.CRITERIA_FROM_MODE))
