"""One exact value and gradient of the Tomales log posterior in TMB, at the priors' medians. See tmb/tomales.cpp."""

import common  # isort: skip

import numpy as np
import tomales


def job_of(variant: tomales.Variant, survey: tomales.Survey, kernels: tomales.Kernels) -> dict:
    blocks = tomales.priors(variant)
    lengths = []
    for rate in ("recruits", "adult", "juvenile"):
        intercepts = len(blocks[f"{rate}.intercept"][0])
        lengths += [intercepts, sum(name.startswith(rate) for name in blocks) - 1]
    shape = (len(tomales.SITES), tomales.BINS)
    quadrats = np.zeros((tomales.YEARS, shape[0]))
    quadrats[survey.years] = survey.quadrats
    counts = np.zeros((tomales.YEARS, *shape))
    counts[survey.years] = survey.counts
    return {
        "distance": kernels.distance,
        "growth": kernels.growth.T,
        "recruit_sizes": np.broadcast_to(kernels.recruit_sizes, shape).T,
        "adult": np.broadcast_to(kernels.adult, shape).T,
        "quadrats": quadrats.T,
        "counts": counts.T,
        "constant": survey.constant,
        "median": np.concatenate([mean for mean, _ in blocks.values()]),
        "sd": [sd for mean, sd in blocks.values() for _ in mean],
        "lengths": lengths,
        "spin_up": tomales.SPIN_UP,
    }


def gradient(arguments) -> dict:
    survey = tomales.read_survey(arguments.shared)
    result = {"cpu_seconds": {}, "logpost": {}, "gradient_norm": {}}
    for number in (1, 124, 216):
        variant = tomales.VARIANTS[number]
        job = job_of(variant, survey, tomales.read_kernels(arguments.shared, variant.growth))
        for key, value in common.run_r("tmb/gradient.R", "tmb/tomales.cpp", job, arguments.build).items():
            result[key][number] = value
    return result


if __name__ == "__main__":
    common.run(__doc__, {"gradient": gradient})
