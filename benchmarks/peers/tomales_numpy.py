"""A bootstrap particle filter in NumPy, for variant 124 of `tomales-oyster-noisy` at the priors' medians.

The clock covers one whole filter, spin-up included; kernels that depend on data alone are made before.
Sites are independent, so each is filtered apart, which also keeps its particles in the cache. A step is one
BLAS product for all particles, into buffers made once, with noise from NumPy's fastest generator.
Logarithms are taken only where oysters were counted.
"""

import common  # isort: skip

import numpy as np
import tomales

# At the medians slopes and curvatures are 0, so these hold at every site and in every year.
RECRUITS, ADULT_MORTALITY, JUVENILE_MORTALITY = 0.02, 0.2, 0.2
BACKGROUND, PROCESS_SD = np.exp(-7), 0.0005


def systematic_resample(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(weights)
    points = (random.random() + np.arange(len(weights))) * (cumulative[-1] / len(weights))
    return np.searchsorted(cumulative, points).clip(max=len(weights) - 1)


def filter_site(site, survey, kernels, particles, random) -> float:
    adult = kernels.adult[site]
    survival = np.exp(-adult * ADULT_MORTALITY - (1 - adult) * JUVENILE_MORTALITY)
    kernel = survival[:, None] * kernels.growth[site]
    settlers = RECRUITS * kernels.recruit_sizes[site]
    start = np.zeros(tomales.BINS)
    for _ in range(tomales.SPIN_UP):
        start = start @ kernel + settlers

    samples = dict(zip(survey.years, zip(survey.quadrats[:, site], survey.counts[:, site])))
    n = np.tile(start, (particles, 1))
    grown, noise = np.empty_like(n), np.empty_like(n)
    loglik = 0.0
    for year in range(tomales.YEARS):
        np.matmul(n, kernel, out=grown)
        grown += settlers
        random.standard_normal(out=noise)
        noise *= PROCESS_SD
        grown += noise
        np.maximum(grown, 0, out=n)
        if year not in samples:
            continue
        quadrats, counts = samples[year]
        seen = np.flatnonzero(counts)
        expected = quadrats * (n.sum(1) + tomales.BINS * BACKGROUND)
        log_weights = np.log(n[:, seen] + BACKGROUND) @ counts[seen] - expected
        largest = log_weights.max()
        weights = np.exp(log_weights - largest)
        loglik += largest + np.log(weights.mean())
        n = n[systematic_resample(weights, random)]
    return loglik


def particle_filter(arguments) -> dict:
    survey = tomales.read_survey(arguments.shared)
    kernels = tomales.read_kernels(arguments.shared, tomales.VARIANTS[124].growth)
    random = np.random.Generator(np.random.SFC64(arguments.seed))

    def loglik():
        sites = range(len(tomales.SITES))
        return survey.constant + sum(filter_site(s, survey, kernels, arguments.particles, random) for s in sites)

    logliks = np.array([loglik() for _ in range(arguments.runs)])
    return {
        "cpu_seconds": common.seconds_per_call(loglik),
        "loglik_mean": logliks.mean(),
        "loglik_sd": logliks.std(ddof=1),
        "particles": arguments.particles,
        "runs": arguments.runs,
    }


if __name__ == "__main__":
    common.run(
        __doc__,
        {"filter": particle_filter},
        particles=(100, "particles at each site"),
        runs=(20, "filters behind the mean and sd"),
    )
