"""The table of likelihoods, and the choice among them. To add one, add an entry."""

from __future__ import annotations

from collections.abc import Iterator

from modelspec.errors import Code, ModelspecError, fault, suggest
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood
from modelspec.likelihoods.forward.likelihood import ForwardLikelihood, require_summable
from modelspec.likelihoods.kalman.likelihood import KalmanLikelihood
from modelspec.likelihoods.laplace.likelihood import LaplaceLikelihood
from modelspec.likelihoods.moments.likelihood import MomentLikelihood
from modelspec.likelihoods.particles.likelihood import AdaptedLikelihood, ParticleLikelihood
from modelspec.likelihoods.protocol import Accuracy, Likelihood, NoisyLikelihood, Smoother
from modelspec.model.parts import Model

# Exact likelihoods are preferred to approximate ones, and those to noisy ones; among equals, the earlier.
LIKELIHOODS: list[type[Likelihood]] = [
    DeterministicLikelihood,
    KalmanLikelihood,
    ForwardLikelihood,
    LaplaceLikelihood,
    MomentLikelihood,
    AdaptedLikelihood,
    ParticleLikelihood,
]

# What `--integrate` takes besides the `integrated_by` of a likelihood.
AUTO = "auto"
NONE = "none"  # random effects are not integrated out, and states are only by a likelihood that is not approximate


def has_effects(model: Model) -> bool:
    """Whether the model has continuous random effects."""
    return any(unknown.random_effect for unknown in model.continuous_unknowns)


def _obstacle(kind: type[Likelihood], model: Model) -> str:
    if model.discrete_effects and not kind.sums_discrete:
        return f"`{model.discrete_effects[0].parameter}` is discrete, and has to be summed out"
    return kind.obstacle(model)


def integrated_by(likelihood: Likelihood) -> str:
    """How it integrates out what is hidden, as results report it."""
    leaves_effects = has_effects(likelihood.model) and not likelihood.integrates_effects
    return NONE if leaves_effects else likelihood.integrated_by


def check_integrate(integrate: str) -> None:
    names = dict.fromkeys(
        [AUTO, *(each.integrated_by for each in _in_order() if each.accuracy != Accuracy.EXACT), NONE]
    )
    if integrate not in names:
        raise fault(Code.OPTION, f"cannot integrate by `{integrate}`", hint=suggest(integrate, names, "choices"))


def _in_order() -> list[type[Likelihood]]:
    return sorted(LIKELIHOODS, key=lambda kind: list(Accuracy).index(kind.accuracy))


def applicable_likelihoods(model: Model, integrate: str = AUTO) -> Iterator[Likelihood]:
    """Those that apply and that `integrate` allows, best first. One that leaves out random effects comes last."""
    check_integrate(integrate)
    require_summable(model)
    kinds = _in_order()
    if integrate == NONE:
        kinds = [kind for kind in kinds if kind.accuracy != Accuracy.APPROXIMATE]
    elif integrate != AUTO and (model.latent or has_effects(model)):
        kinds = [kind for kind in kinds if kind.integrated_by == integrate]
    elif has_effects(model):
        kinds.sort(key=lambda kind: not kind.integrates_effects)
    return (kind(model) for kind in kinds if not _obstacle(kind, model))


def choose_likelihood(model: Model, integrate: str = AUTO) -> Likelihood:
    """The best that applies. If none does, and none was named, the last: it says why not when it is used."""
    if likelihood := next(applicable_likelihoods(model, integrate), None):
        return likelihood
    if integrate in (AUTO, NONE):
        return _in_order()[-1](model)
    raise cannot_integrate(model, integrate)


def cannot_integrate(model: Model, integrate: str) -> ModelspecError:
    """The error for a choice that does not apply. It says which do."""
    obstacle = _obstacle([kind for kind in _in_order() if kind.integrated_by == integrate][-1], model)
    others = dict.fromkeys(each.integrated_by for each in applicable_likelihoods(model))
    choices = [f"`--integrate {AUTO if name == Likelihood.integrated_by else name}`" for name in others]
    hint = f"Use {' or '.join(choices)}." if choices else "No other choice applies either."
    return fault(Code.METHOD, f"`--integrate {integrate}` does not apply to this model: {obstacle}", hint=hint)


def smoother_of(model: Model) -> Smoother | None:
    """The states given the data and all the parameters, random effects included; None if only a fit can draw them."""
    kinds = (kind for kind in _in_order() if not kind.integrates_effects and not _obstacle(kind, model))
    return next(filter(None, (kind(model).smoother() for kind in kinds)), None)


def filter_obstacle(model: Model) -> str:
    """Why no particle filter applies; or nothing, if one does."""
    obstacles = [_obstacle(kind, model) for kind in LIKELIHOODS if issubclass(kind, NoisyLikelihood)]
    return obstacles[-1] if all(obstacles) else ""


def noisy_likelihood(model: Model) -> NoisyLikelihood:
    """The best particle filter that applies, even if there is an exact likelihood."""
    kinds = [kind for kind in LIKELIHOODS if issubclass(kind, NoisyLikelihood)]
    for kind in kinds:
        if not _obstacle(kind, model):
            return kind(model)
    raise cannot_integrate(model, kinds[-1].integrated_by)
