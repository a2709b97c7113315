"""modelspec's side of each benchmark that is measured inside one process. Kernels are compiled before timing."""

import sys
import time
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "peers"))

import common  # first, since it holds BLAS to one thread
import numpy as np

import modelspec
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood


def spec_of(arguments, name):
    return modelspec.load(arguments.shared / "specs" / f"{name}.yaml")


def posterior_of(spec, variant=1):
    return Posterior.of(spec._loaded.model(spec._loaded.variant(variant)))


def gradient_of(posterior):
    density = posterior.density()
    value, gradient = density.value_and_gradient(posterior.start)
    seconds = common.seconds_per_call(lambda: density.value_and_gradient(posterior.start))
    return {"cpu_seconds": seconds, "logpost": value, "gradient_norm": float(np.linalg.norm(gradient))}


def tomales_gradient(arguments, exact=False):
    """As a fit computes it, with the growth kernel cut to a low rank; or else with the whole kernel."""
    spec = spec_of(arguments, "tomales-oyster")
    found = {}
    for variant in (1, 124, 216):
        posterior = posterior_of(spec, variant)
        found[variant] = gradient_of(Posterior(DeterministicLikelihood(posterior.model)) if exact else posterior)
    return {key: {variant: each[key] for variant, each in found.items()} for key in found[1]}


def tomales_exact_gradient(arguments):
    return tomales_gradient(arguments, exact=True)


def warm_nuts(arguments, name):
    """As for the peers: the warm-up and the draws of four chains, with the model compiled already."""
    from draws import summarise

    from modelspec.inference.estimate import Settings
    from modelspec.inference.nuts.sampler import Target, sample

    posterior = posterior_of(spec_of(arguments, name)).joint
    target = Target.of(posterior)
    settings = Settings(seed=(arguments.seed,), jobs=1, warmup=arguments.warmup, draws=arguments.draws)
    sample(posterior, target, replace(settings, warmup=50, draws=50))
    began = common.cpu_seconds()
    sampler, diagnosis, _ = sample(posterior, target, settings)
    seconds = common.cpu_seconds() - began
    draws = dict(zip(diagnosis.names, np.moveaxis(diagnosis.draws, -1, 0)))
    return {"gradients_per_draw": sampler.stat("n_steps").mean(), **summarise(draws, None, seconds)}


def shrimp_nuts(arguments):
    return warm_nuts(arguments, "brown-shrimp")


def estuary_nuts(arguments):
    return warm_nuts(arguments, "estuary-food-web")


def apalachicola_gradient(arguments):
    return gradient_of(posterior_of(spec_of(arguments, "apalachicola-oyster")))


def tomales_filter(arguments):
    """The bootstrap filter, as the peer's is."""
    from modelspec.likelihoods.particles.likelihood import ParticleLikelihood

    posterior = posterior_of(spec_of(arguments, "tomales-oyster-noisy"), 124)
    runs, random = ParticleLikelihood(posterior.model).filter(100), np.random.default_rng(arguments.seed)
    logliks = runs.replicates(posterior.start, random, 20).sum(axis=1)
    seconds = common.seconds_per_call(lambda: runs.terms(posterior.start, runs.seeds(random)))
    return {"cpu_seconds": seconds, "loglik_mean": logliks.mean(), "loglik_sd": logliks.std(ddof=1)}


def seal_mle(arguments):
    """As for the peer: one search from the cold start, with standard errors, and the model already in memory."""
    from modelspec.inference.estimate import Settings
    from modelspec.inference.optimisation.methods import mle

    loaded = spec_of(arguments, "harbor-seal")._loaded
    cold = loaded.document.spec(loaded.variant()).model_copy(update={"values": {}})

    def fit():
        return mle(Posterior.of(loaded.model(loaded.variant(), spec=cold)), Settings(starts=1))

    return {"cpu_seconds": common.seconds_per_call(fit), "loglik": fit().loglik}


def marginal_mle(arguments, name):
    """Set-up is from the spec in memory to a density with its gradient. The fit is the search and all the errors."""
    from modelspec.inference.estimate import Settings
    from modelspec.inference.optimisation.gaussian import gaussian_at
    from modelspec.inference.optimisation.modes import confirmed_modes

    spec = modelspec.load(arguments.shared / "targets" / f"{name}.yaml")

    def fit():
        began = time.process_time()
        posterior = posterior_of(spec)
        density = posterior.density(with_prior=False)
        assert density.both_ways
        set_up = time.process_time()
        gaussian = gaussian_at(posterior, confirmed_modes(posterior, False, Settings(starts=1), None), False)
        no_draws = (np.zeros((0, density.size)), np.zeros(0, dtype=int), False, np.random.default_rng(1))
        posterior.smooth.hidden_estimates(density, gaussian.mode, gaussian.root, *no_draws)
        fitted = time.process_time()
        spec.fit(method="mle", starts=1, jobs=1)
        return gaussian.optimum.value, gaussian.sd[0], set_up - began, fitted - set_up, time.process_time() - fitted

    fit()
    keys = ("loglik", "first_se", "set_up_seconds", "fit_seconds", "checked_seconds")
    return dict(zip(keys, np.median([fit() for _ in range(9)], axis=0)))


def cod_mle(arguments):
    return marginal_mle(arguments, "cod")


def theta_logistic_mle(arguments):
    return marginal_mle(arguments, "theta-logistic")


def oyster_analysis(arguments):
    spec = spec_of(arguments, "pacific-oyster")
    return {
        "cpu_seconds": common.seconds_per_call(lambda: spec.analyze(2), batches=3),
        "lambda": spec.analyze(2)["lambda"],
    }


if __name__ == "__main__":
    cases = (tomales_gradient, apalachicola_gradient, tomales_filter, seal_mle, oyster_analysis)
    cases += (cod_mle, theta_logistic_mle, tomales_exact_gradient, shrimp_nuts, estuary_nuts)
    common.run(__doc__, {case.__name__: case for case in cases}, **common.SAMPLING)
