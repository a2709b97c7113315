"""How many particles a posterior's filter needs."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.particles.filtering import ParticleFilter

PILOT_PARTICLES, _PILOT_RUNS = 128, 30
_FEWEST_PARTICLES, _MOST_PARTICLES = 32, 16_384
MOST_WORK = 4e6  # particles x cells x steps in one filter


def filter_for_sd(
    posterior: Posterior, pilot: ParticleFilter, noisy: Callable[[ParticleFilter], float], sd: float, fewest: float = 0
) -> ParticleFilter:
    """A filter with enough particles for `noisy` to have about this sd, as a variance falls like 1 / particles."""
    most = min(max(MOST_WORK / posterior.noisy.work_per_particle, PILOT_PARTICLES), _MOST_PARTICLES)
    for _ in range(3):
        values = np.array([noisy(pilot) for _ in range(_PILOT_RUNS)])
        tried = pilot.particles
        variance = float(values.var(ddof=1)) if np.isfinite(values).all() else math.inf
        wanted = min(max(min(tried * variance / sd**2, 8 * tried), fewest, _FEWEST_PARTICLES), most)
        particles = 16 * math.ceil(wanted / 16)
        if particles != tried:
            pilot = posterior.noisy.filter(particles)
        if particles < 2 * tried:
            break
    return pilot
