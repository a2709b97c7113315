"""One run of sequential Monte Carlo, which measures the posterior's mass in the region of one mode.

Particles are drawn from the reference q, and carried through the densities q^(1 - t) p^t. From each temperature t to
the next, t', they are weighted by (p / q)^(t' - t). A few are resampled, and each of those starts a short chain of
NUTS, all of whose draws are the next particles (waste-free SMC; Dau & Chopin 2022). The product of the mean weights
estimates the mass. It is unbiased if the temperatures are fixed beforehand, so a pilot run chooses them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.graph.nodes import Array
from modelspec.inference.nuts.metric import Metric
from modelspec.inference.sampling import Tick
from modelspec.inference.smc.regions import ConfinedChain, Region
from modelspec.inference.smc.tempered import Reference, TemperedDensity
from modelspec.likelihoods.density import Density

_EFFECTIVE_SHARE = 0.5  # of the particles, after each of a pilot's steps
_MOST_PILOT_STEPS = 100
_FEWEST_STEPS = 4


@dataclass(frozen=True)
class Population:
    """The particles of a run: so many `chains`, each of this `length`."""

    chains: int
    length: int


@dataclass(frozen=True)
class TemperedRun:
    """A run's estimate of the log of the mass, the temperatures that it took, and one draw of the posterior."""

    log_mass: float
    temperatures: Sequence[float]
    draw: Array | None


@dataclass(frozen=True)
class Tempering:
    """All that a run needs: the posterior's `density`, one mode's region and reference, and how NUTS moves there."""

    density: Density
    region: Region
    reference: Reference
    metric: Metric
    step: float

    def run(
        self, population: Population, temperatures: Sequence[float] | None, random: np.random.Generator, tick: Tick
    ) -> TemperedRun:
        """Without `temperatures` it is a pilot, and chooses its own. `tick` is told of its end as one unit."""
        density = self.density.copy()
        tempered = TemperedDensity(density, self.reference)
        chain = ConfinedChain(tempered, self.reference.centre, self.metric, int(random.integers(2**62)), 0, self.region)
        chain.use(self.metric, self.step)
        assert isinstance(chain.density, TemperedDensity)

        particles = self.reference.draw(population.chains * population.length, random)
        taken = [0.0]
        log_mass = 0.0
        while True:
            log_ratios = self._log_ratios(density, particles)
            if not np.isfinite(log_ratios).any():
                tick(1)
                return TemperedRun(-math.inf, [*taken, 1.0], None)
            taken.append(temperatures[len(taken)] if temperatures else _next_temperature(taken, log_ratios))
            log_weights = (taken[-1] - taken[-2]) * log_ratios
            log_total = float(np.logaddexp.reduce(log_weights))
            log_mass += log_total - math.log(len(particles))
            starts = random.choice(particles, population.chains, p=np.exp(log_weights - log_total))
            if taken[-1] == 1:
                tick(1)
                return TemperedRun(log_mass, taken, starts[0])
            chain.density.set_temperature(taken[-1])
            moved = [starts]
            for start in starts:
                chain.restart_at(start)
                moved.append(chain.run(lambda units: tick(0), population.length - 1).draws)
            particles = np.concatenate(moved)

    def _log_ratios(self, density: Density, particles: Array) -> Array:
        """log (p / q), where p is zero outside the region."""
        log_posterior = np.array([density.value(particle) for particle in particles])
        return np.where(self.region.contains(particles), log_posterior - self.reference.log_density(particles), -np.inf)


def _next_temperature(taken: Sequence[float], log_ratios: Array) -> float:
    """The highest at which enough of the particles still count."""
    finite = log_ratios[np.isfinite(log_ratios)]
    rise = 1 - taken[-1]

    def effective_share(rise: float) -> float:
        weights = np.exp(rise * (finite - finite.max()))
        return float(weights.mean() ** 2 / (weights**2).mean())

    if len(taken) == _MOST_PILOT_STEPS or effective_share(rise) >= _EFFECTIVE_SHARE:
        return 1.0
    while effective_share(rise) < _EFFECTIVE_SHARE:
        rise *= 0.9
    return taken[-1] + rise


def finer(temperatures: Sequence[float]) -> list[float]:
    """A pilot's temperatures with more between them, since a pilot's few particles miss the largest weights."""
    steps = len(temperatures) - 1
    places = np.linspace(0, steps, max(2 * steps, _FEWEST_STEPS) + 1)
    return [float(each) for each in np.interp(places, np.arange(steps + 1), temperatures)]
