"""Growth rate and life history of a projection K = U + F, survival plus reproduction (Caswell 2001).

With right and left eigenvectors w and v, d(lambda)/dK[i, j] = v[i] w[j] / <v, w>. R0 is the dominant
eigenvalue of F (I - U)^-1. Transient bounds are those of K / lambda over all starts that sum to 1
(Stott, Townley & Hodgson 2011).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.operators import Operator, accumulate, short_series, spectrum
from modelspec.errors import listing
from modelspec.graph.nodes import Array

TRANSIENTS = (
    "reactivity",
    "first_step_attenuation",
    "inertia_upper",
    "inertia_lower",
    "max_amplification",
    "max_attenuation",
)


@dataclass(frozen=True)
class Projection:
    """`reproduction` is None if nothing is marked as such."""

    kernel: Operator
    survival: Operator
    reproduction: Operator | None
    labels: Sequence[str]


@dataclass(frozen=True)
class Growth:
    """The stable distribution sums to 1, and its mean reproductive value is 1."""

    rate: float
    stable: Array
    value: Array


def growth(projection: Projection, found: Findings) -> Growth:
    right, left = spectrum(projection.kernel), spectrum(projection.kernel.T, second=False)
    rate, stable, value = right.radius, *(np.maximum(each.vector, 0) for each in (right, left))
    stable /= stable.sum()
    overlap = float(value @ stable)
    value = value / overlap if overlap > 1e-200 and rate > 0 else np.full(len(value), np.nan)
    found.measures["lambda"] = rate
    if right.second > 1e-10 * rate:
        found.measures["damping_ratio"] = rate / right.second
    else:
        found.lacks("there is no second eigenvalue above zero", "damping_ratio")
    if not (right.converged and left.converged):
        found.warnings.append(
            "The iteration for lambda did not converge, so it and all that follows from it are rough."
        )
    return Growth(rate, stable, value)


def _endless(projection: Projection) -> str:
    """Why lifetimes are not finite, if they are not."""
    survival = projection.survival
    if not survival.small and short_series(survival, np.ones(survival.size)) is not None:
        return ""
    lasting = spectrum(survival, second=False)
    if lasting.radius < 1 - 1e-9:
        return ""
    classes = listing((projection.labels[i] for i in np.flatnonzero(lasting.vector > 1e-6)), 5)
    return f"nobody dies in the long run in {classes}"


def lifetime(projection: Projection, rates: Growth, found: Findings, whole: bool) -> None:
    """R0 and generation time; if `whole`, life expectancy and age at maturity too."""
    survival, reproduction = projection.survival, projection.reproduction
    if reproduction is None:
        found.lacks("no transition has `kind: reproduction`", "R0", "generation_time", "age_at_maturity")
    if endless := _endless(projection):
        found.lacks(
            endless,
            *["R0", "generation_time"] * bool(reproduction),
            "life_expectancy",
            warn=bool(reproduction),
        )
        found.lacks(endless, "age_at_maturity")
        return
    births = reproduction.apply(rates.stable) if reproduction else np.zeros(survival.size)
    if reproduction:
        _net_reproduction(projection, reproduction, rates, births, found)
    if whole:
        found.by_class["life_expectancy"] = expectancy = accumulate(survival.T, np.ones(survival.size))
        newborn = births if births.sum() > 0 else _any_births(projection)
        found.measures["life_expectancy"] = float(expectancy @ newborn / newborn.sum())
        if reproduction:
            _maturity(projection, reproduction, newborn, found)


def _any_births(projection: Projection) -> Array:
    births = projection.reproduction.apply(np.ones(projection.kernel.size)) if projection.reproduction else np.zeros(1)
    return births if births.sum() > 0 else np.eye(1, projection.kernel.size)[0]


def _net_reproduction(
    projection: Projection, reproduction: Operator, rates: Growth, births: Array, found: Findings
) -> None:
    def next_generation(newborn: Array) -> Array:
        return reproduction.apply(accumulate(projection.survival, newborn))

    generations = Operator(reproduction.size, next_generation, next_generation)
    start = _any_births(projection)
    r0 = found.measures["R0"] = spectrum(generations, start, second=False).radius
    if r0 <= 0 or rates.rate <= 0:
        found.lacks("no newborn ever reproduces", "generation_time")
    elif abs(math.log(rates.rate)) < 1e-7:  # the limit of log R0 / log lambda
        found.measures["generation_time"] = rates.rate / float(rates.value @ births)
    else:
        found.measures["generation_time"] = math.log(r0) / math.log(rates.rate)


def _maturity(projection: Projection, reproduction: Operator, newborn: Array, found: Findings) -> None:
    """The mean age at first entering a class that reproduces, of those who do, counting the first class as 1."""
    mature, back = reproduction.T.apply(np.ones(reproduction.size)) > 0, projection.survival.T

    def immature(x: Array) -> Array:
        return np.where(mature, 0, back.apply(x))

    waiting = Operator(back.size, immature, immature)
    chance = accumulate(waiting, mature.astype(float))
    weighted = accumulate(waiting, chance)
    found.by_class["age_at_maturity"] = np.divide(
        weighted, chance, out=np.full(back.size, np.nan), where=chance > 1e-300
    )
    if chance @ newborn > 1e-300:
        found.measures["age_at_maturity"] = float(weighted @ newborn / (chance @ newborn))
    else:
        found.lacks("no newborn can reach a class that reproduces", "age_at_maturity", warn=True)


def transients(projection: Projection, rates: Growth, found: Findings) -> None:
    if not np.isfinite(rates.value).all():
        found.lacks("the population has no long-run growth to compare with", *TRANSIENTS)
        return
    back, sizes = projection.kernel.T, np.ones(projection.kernel.size)
    highest, lowest = [], []
    while (len(highest) < 2_000 and not np.allclose(sizes, rates.value, rtol=1e-6, atol=1e-9)) or not highest:
        sizes = back.apply(sizes) / rates.rate
        highest.append(sizes.max())
        lowest.append(sizes.min())
    bounds = (highest[0], lowest[0], rates.value.max(), rates.value.min(), max(highest), min(lowest))
    found.measures |= dict(zip(TRANSIENTS, map(float, bounds)))
    found.facts |= {
        "max_amplification_step": int(np.argmax(highest)) + 1,
        "max_attenuation_step": int(np.argmin(lowest)) + 1,
    }


def life_cycle(projection: Projection, found: Findings) -> None:
    """Warns of a life cycle that is reducible or periodic."""
    links = projection.kernel.matrix > 0
    reaches = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reaches = reaches @ reaches.astype(float) > 0
    found.facts["reducible"] = reducible = not reaches.all()
    found.facts["periodic"] = not reducible and found.measures["damping_ratio"] < 1 + 1e-8
    if reducible:
        entered = (links & ~np.eye(len(links), dtype=bool)).any(axis=1)
        unreached = [label for label, reached in zip(projection.labels, entered) if not reached]
        why = f"nothing reaches {listing(unreached, 5)}" if unreached else "some classes cannot lead to some others"
        found.warnings.append(f"The life cycle is reducible: {why}. Long-run growth may depend on the starting state.")
    if found.facts["periodic"]:
        found.warnings.append(
            "The life cycle is periodic: the population cycles for ever about the stable distribution."
        )
