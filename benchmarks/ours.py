"""modelspec's side of each benchmark that is measured inside one process. Kernels are compiled before timing."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "peers"))

import common  # first, since it holds BLAS to one thread
import numpy as np

import modelspec
from modelspec.inference.posterior import Posterior


def spec_of(arguments, name):
    return modelspec.load(arguments.shared / "specs" / f"{name}.yaml")


def posterior_of(spec, variant=1):
    return Posterior.of(spec._loaded.model(spec._loaded.variant(variant)))


def gradient_of(posterior):
    density = posterior.density()
    value, gradient = density.value_and_gradient(posterior.start)
    seconds = common.seconds_per_call(lambda: density.value_and_gradient(posterior.start))
    return {"cpu_seconds": seconds, "logpost": value, "gradient_norm": float(np.linalg.norm(gradient))}


def tomales_gradient(arguments):
    spec = spec_of(arguments, "tomales-oyster")
    found = {variant: gradient_of(posterior_of(spec, variant)) for variant in (1, 124, 216)}
    return {key: {variant: each[key] for variant, each in found.items()} for key in found[1]}


def apalachicola_gradient(arguments):
    return gradient_of(posterior_of(spec_of(arguments, "apalachicola-oyster")))


def tomales_filter(arguments):
    posterior = posterior_of(spec_of(arguments, "tomales-oyster-noisy"), 124)
    runs, random = posterior.noisy.filter(100), np.random.default_rng(arguments.seed)
    logliks = runs.replicates(posterior.start, random, 20).sum(axis=1)
    seconds = common.seconds_per_call(lambda: runs.terms(posterior.start, runs.seeds(random)))
    return {"cpu_seconds": seconds, "loglik_mean": logliks.mean(), "loglik_sd": logliks.std(ddof=1)}


def seal_mle(arguments):
    """As for the peer: one climb from the cold start, with standard errors, and the model already in memory."""
    from modelspec.inference.estimate import Settings
    from modelspec.inference.optimisation.methods import mle

    loaded = spec_of(arguments, "harbor-seal")._loaded
    cold = loaded.document.spec(loaded.variant()).model_copy(update={"values": {}})

    def fit():
        return mle(Posterior.of(loaded.model(loaded.variant(), spec=cold)), Settings(starts=1))

    return {"cpu_seconds": common.seconds_per_call(fit), "loglik": fit().loglik}


def oyster_analysis(arguments):
    spec = spec_of(arguments, "pacific-oyster")
    return {
        "cpu_seconds": common.seconds_per_call(lambda: spec.analyze(2), batches=3),
        "lambda": spec.analyze(2)["lambda"],
    }


if __name__ == "__main__":
    cases = (tomales_gradient, apalachicola_gradient, tomales_filter, seal_mle, oyster_analysis)
    common.run(__doc__, {case.__name__: case for case in cases})
