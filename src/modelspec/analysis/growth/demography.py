"""Growth rate and life history of a projection K = U + F, survival plus reproduction (Caswell 2001).

With right and left eigenvectors w and v, d(lambda)/dK[i, j] = v[i] w[j] / <v, w>. R0 is the dominant
eigenvalue of F (I - U)^-1. Transient bounds are those of K / lambda over all starts that sum to 1
(Stott, Townley & Hodgson 2011).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.maps.operators import LARGE, NilpotentMap, Operator, Spectrum, accumulate, spectrum
from modelspec.errors import listing
from modelspec.graph.nodes import Array, Integers, Mask
from modelspec.model.parts import Model

TRANSIENTS = (
    "reactivity",
    "first_step_attenuation",
    "inertia_upper",
    "inertia_lower",
    "max_amplification",
    "max_attenuation",
)
_MOST_TRANSIENT_STEPS = 2_000
_ORTHOGONAL = 1e-14
_LAGGED = "the dynamics use `lag` of a state, whose earlier values are not classes of individuals"


class Births(Enum):
    """What is known of births hidden among survival, in a model that declares no reproduction."""

    NONE = auto()  # each state has one rate of survival, and then only moves
    IF_CYCLIC = auto()  # a way back to an earlier class may be shrinkage, or may be birth
    NETTED = auto()  # a formula gives the net change


def births_in(model: Model) -> Births:
    """What the way that a model is written says of births among its survival."""
    if model.has_cohorts:
        return Births.NONE
    if not model.flows:
        return Births.NETTED
    origins = [flow.origin for flow in model.flows if flow.origin and flow.arrives]
    has_matrix = any(transition.matrix is not None for transition in model.spec.transitions.values())
    is_one_fate_each = len(set(origins)) == len(origins) and all(
        flow.origin in (None, flow.into) for flow in model.flows
    )
    return Births.NONE if is_one_fate_each and not has_matrix else Births.IF_CYCLIC


@dataclass(frozen=True)
class Projection:
    """A projection matrix, `kernel`, as the sum of `survival` and `reproduction`. `labels` name its classes.

    `reproduction` is None if there is none, for the reason `why_no_reproduction`.
    """

    kernel: Operator
    survival: Operator
    reproduction: Operator | None
    labels: Sequence[str]
    why_no_reproduction: str = "no transition has `kind: reproduction`"
    births: Births = Births.IF_CYCLIC
    remembered: Mask | None = None  # the classes that only hold a state's earlier values, for `lag`

    @property
    def has_lags(self) -> bool:
        return self.remembered is not None and bool(self.remembered.any())

    def within(self, classes: Integers) -> Projection:
        """The projection among `classes` alone."""
        if len(classes) == self.kernel.size:
            return self
        reproduction = self.reproduction and self.reproduction.within(classes)
        labels = [self.labels[i] for i in classes]
        kernel = self.kernel.within(classes)
        survival = self.survival.within(classes)
        remembered = None if self.remembered is None else self.remembered[classes]
        return replace(
            self, kernel=kernel, survival=survival, reproduction=reproduction, labels=labels, remembered=remembered
        )

    @cached_property
    def ageing(self) -> NilpotentMap | None:
        """Survival as a map that ends, if the model has a greatest age and is too large to write out; or else None."""
        return None if self.kernel.small else NilpotentMap.of(self.survival)

    @cached_property
    def any_births(self) -> Array:
        """The offspring of one individual of each class."""
        everyone = np.ones(self.kernel.size)
        return self.reproduction.apply(everyone) if self.reproduction else 0 * everyone

    @cached_property
    def fertility(self) -> Array:
        """The number of offspring of each class."""
        everyone = np.ones(self.kernel.size)
        return self.reproduction.apply_transposed(everyone) if self.reproduction else 0 * everyone

    def spectrum(self, left: bool = False, second: bool = False, dense: bool | None = None) -> Spectrum:
        """The kernel's leading eigenvalues, with its right eigenvector or its `left` one.

        With a greatest age, all growth passes through births. Iterating from them takes half the products, and avoids
        U's many zero eigenvalues, which rounding would scatter.
        """
        kernel = self.kernel.T if left else self.kernel
        if self.ageing is None:
            return spectrum(kernel, second=second, dense=dense)
        start = self.fertility if left else self.any_births
        return spectrum(kernel, start, second, dense) if start.any() else Spectrum(0.0, 0.0, start)

    def renewal(self, rate: float) -> Spectrum:
        """The spectrum of F' (rate I - U')^-1, where there is a greatest age.

        Its radius is R0 at a rate of 1, and 1 at lambda. Newborns are much alike, so iteration needs only a few
        generations.
        """
        ageing = self.ageing
        reproduction = self.reproduction
        assert ageing and reproduction
        generation = Operator(self.kernel.size, lambda x: reproduction.apply_transposed(ageing.discounted(x, rate)))
        return spectrum(generation, self.fertility, second=False)

    def reproductive_values(self, rate: float) -> Spectrum:
        """The left spectrum, given lambda. With a greatest age, a class is worth its discounted future offspring."""
        if self.ageing and rate > 0:
            offspring = self.renewal(rate)
            if offspring.converged and math.isclose(offspring.radius, 1, rel_tol=1e-10):
                worth = self.ageing.discounted(offspring.vector, rate)
                return Spectrum(rate, 0.0, worth / worth.max())
        return self.spectrum(left=True)


@dataclass(frozen=True)
class Growth:
    """Long-run growth: its `rate`, lambda, with the `stable` distribution and each class's reproductive `value`.

    The stable distribution sums to 1, and its mean reproductive value is 1. Either is NaN if undefined.
    """

    rate: float
    stable: Array
    value: Array

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.value).all())


def growth(projection: Projection, found: Findings) -> Growth:
    """The long-run growth of `projection`. It adds lambda and the damping ratio to `found`."""
    right = projection.spectrum(second=True)
    left = projection.reproductive_values(right.radius)
    agree = math.isclose(right.radius, left.radius, rel_tol=1e-7)
    if not agree and projection.kernel.size <= LARGE:  # iteration can be misled where K is far from symmetric
        right = projection.spectrum(dense=True)
        left = projection.spectrum(left=True, dense=True)
    elif not (agree and right.converged and left.converged):
        found.warnings.append(
            "The iteration for lambda did not converge, so it and all that follows from it are rough."
        )
    rates = _normalised(right, left)
    if projection.has_lags and (present := 1 - rates.stable[projection.remembered].sum()) > 0:
        rates = replace(rates, stable=rates.stable / present, value=rates.value * present)
    if rates.defined and not projection.kernel.small:  # the error of v K w is the product of the vectors' errors
        polished = float(rates.value @ projection.kernel.apply(rates.stable))
        rates = replace(rates, rate=polished) if math.isclose(polished, rates.rate, rel_tol=1e-6) else rates
    found.measures["lambda"] = rates.rate
    if right.second > 1e-10 * rates.rate:
        found.measures["damping_ratio"] = rates.rate / right.second
    else:
        found.mark_undefined("there is no second eigenvalue above zero", "damping_ratio")
    return rates


def _normalised(right: Spectrum, left: Spectrum) -> Growth:
    undefined = np.full(len(right.vector), np.nan)
    if not right.radius:
        return Growth(0.0, undefined, undefined)
    stable, value = (np.maximum(each.vector, 0) for each in (right, left))
    stable /= stable.sum()
    # The vectors are orthogonal if lambda is a repeated root, as in a chain of classes that all survive alike.
    overlap = float(value @ stable)
    return Growth(right.radius, stable, value / overlap if overlap > _ORTHOGONAL else undefined)


def lifetime(projection: Projection, rates: Growth, found: Findings, whole: bool) -> None:
    """Adds R0 and generation time; and if `whole`, life expectancy and age at maturity too."""
    if projection.has_lags:
        found.mark_undefined(_LAGGED, "R0", "generation_time", "life_expectancy", "age_at_maturity")
        return
    reproduction = projection.reproduction
    ageing = projection.ageing
    if reproduction is None:
        found.mark_undefined(projection.why_no_reproduction, "R0", "generation_time", "age_at_maturity")
        if _may_hide_births(projection):
            advice = "give them a transition of their own"
            reason = f"{projection.why_no_reproduction}, so births cannot be told from survival; {advice}"
            found.mark_undefined(reason, "life_expectancy")
            return
    immortal = [] if ageing else _immortal(projection)
    if immortal:
        reason = f"nobody dies in the long run in {listing(immortal, 5)}"
        if reproduction:
            found.mark_undefined(reason, "R0", "generation_time", "life_expectancy", "age_at_maturity", warn=True)
        else:
            found.mark_undefined(reason, "life_expectancy")
        return
    newborn = _newborn(projection, rates)
    if reproduction:
        _net_reproduction(projection, reproduction, rates, found)
    if ageing or whole:
        each_step = np.ones(projection.kernel.size)
        expectancy = ageing.discounted(each_step, 1.0) if ageing else accumulate(projection.survival.T, each_step)
        found.by_class["life_expectancy"] = expectancy
        found.measures["life_expectancy"] = float(expectancy @ newborn / newborn.sum())
    if whole and reproduction:
        _maturity(projection, newborn, found)


def _may_hide_births(projection: Projection) -> bool:
    """Whether some of what counts as survival may be births, in a model that declares none."""
    survival = projection.survival
    if projection.births is Births.NETTED or survival.apply_transposed(np.ones(survival.size)).max() > 1 + 1e-9:
        return True
    if projection.births is Births.NONE or projection.ageing:
        return False
    if not survival.small:
        return True
    reaches = _reachable(survival.matrix > 0)
    return bool((reaches & reaches.T).sum() > survival.size)


def _reachable(links: Mask) -> Mask:
    """Whether each class (row) can be reached from each other (column), in any number of steps or none."""
    reaches = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reaches = reaches @ reaches.astype(float) > 0
    return reaches


def _immortal(projection: Projection) -> list[str]:
    """The classes that keep their members for ever."""
    survival = projection.survival
    if survival.apply_transposed(np.ones(survival.size)).max() < 1 - 1e-9:
        return []
    lasting = spectrum(survival, second=False)
    if lasting.radius < 1 - 1e-9:
        return []
    return [projection.labels[i] for i in np.flatnonzero(lasting.vector > 1e-6).tolist()]


def _newborn(projection: Projection, rates: Growth) -> Array:
    """The classes that a cohort starts in: as births in the stable population, or else as any births, or else the
    first.
    """
    if projection.reproduction and rates.rate:
        births = projection.reproduction.apply(rates.stable)
        if births.sum() > 0:
            return births
    return projection.any_births if projection.any_births.any() else np.eye(1, projection.kernel.size)[0]


def _net_reproduction(projection: Projection, reproduction: Operator, rates: Growth, found: Findings) -> None:
    """Adds R0 and the generation time, log R0 / log lambda."""
    r0 = _next_generation(projection, reproduction)
    found.measures["R0"] = r0
    if r0 <= 0 or rates.rate <= 0:
        found.mark_undefined("no newborn ever reproduces", "generation_time")
    elif abs(math.log(rates.rate)) < 1e-7:  # the limit of log R0 / log lambda
        found.measures["generation_time"] = rates.rate / float(rates.value @ reproduction.apply(rates.stable))
    else:
        found.measures["generation_time"] = math.log(r0) / math.log(rates.rate)


def _next_generation(projection: Projection, reproduction: Operator) -> float:
    """R0: the dominant eigenvalue of F (I - U)^-1, the map from one generation's newborns to the next's."""
    survival = projection.survival
    if not projection.any_births.any():
        return 0.0
    if projection.ageing:
        return projection.renewal(1.0).radius
    if survival.small:
        generations = Operator.of(reproduction.matrix @ accumulate(survival, np.eye(survival.size)))
    else:
        generations = Operator(survival.size, lambda newborn: reproduction.apply(accumulate(survival, newborn)))
    return spectrum(generations, projection.any_births, second=False, dense=survival.size <= 30).radius


def _maturity(projection: Projection, newborn: Array, found: Findings) -> None:
    """Adds the mean age at first entering a class that reproduces, of those who do. The first class counts as 1."""
    mature = projection.fertility > 0
    survival = projection.survival
    waiting = Operator(survival.size, lambda x: np.where(mature, 0, survival.apply_transposed(x)))
    chance = accumulate(waiting, mature.astype(float))
    weighted = accumulate(waiting, chance)
    least = 1e-14 if survival.small else 1e-9  # below this, a chance is rounding error
    ages = np.divide(weighted, chance, out=np.full(survival.size, np.nan), where=chance > least)
    if not chance @ newborn > least * newborn.sum():
        found.by_class["age_at_maturity"] = ages
        found.mark_undefined("no newborn can reach a class that reproduces", "age_at_maturity", warn=True)
        return
    # A smooth chance of breeding, such as a logistic in size, is never 0, so classes that hardly breed seem mature.
    on_entering = accumulate(waiting, projection.fertility) @ newborn / (chance @ newborn)
    share = float(on_entering / _fertility_of_parents(projection, newborn))
    born_mature = newborn[mature].sum() > 0.5 * newborn.sum()
    gradual = f"on first reaching a class that reproduces, fertility is only {100 * share:.2g}% of a typical parent's"
    if share < (0.2 if born_mature else 0.02):
        found.mark_undefined(
            f"no class marks maturity: {gradual}. Give breeders a class of their own", "age_at_maturity"
        )
        return
    if share < (0.5 if born_mature else 0.1):
        found.warnings.append(f"Most may first breed later than the age at maturity: {gradual}.")
    found.by_class["age_at_maturity"] = ages
    found.measures["age_at_maturity"] = float(weighted @ newborn / (chance @ newborn))


def _fertility_of_parents(projection: Projection, newborn: Array) -> float:
    """The mean fertility of the parent, at the time of birth, over all the offspring of a cohort."""
    fertility = projection.fertility

    def over_a_life(gains: Array) -> float:
        ageing = projection.ageing
        return float((ageing.discounted(gains, 1.0) if ageing else accumulate(projection.survival.T, gains)) @ newborn)

    return over_a_life(fertility**2) / over_a_life(fertility)


def transients(projection: Projection, rates: Growth, found: Findings) -> None:
    """Adds the bounds on short-term growth and decline.

    The sizes reached from each single class, relative to stable growth, tend to its reproductive value.
    """
    if projection.has_lags:
        found.mark_undefined(_LAGGED, *TRANSIENTS)
        return
    if not rates.defined:
        found.mark_undefined("the population has no long-run growth to compare with", *TRANSIENTS)
        return
    back = projection.kernel.T
    sizes = np.ones(projection.kernel.size)
    limit = rates.value
    tolerance = (1e-7 if back.small else 1e-4) * (limit + 1e-4 * limit.max())
    highest = []
    lowest = []
    for _ in range(_MOST_TRANSIENT_STEPS):
        sizes = back.apply(sizes) / rates.rate
        highest.append(sizes.max())
        lowest.append(sizes.min())
        if (np.abs(sizes - limit) <= tolerance).all():
            break
    most = max(*highest, limit.max())
    least = min(*lowest, limit.min())
    bounds = (highest[0], lowest[0], limit.max(), limit.min(), most, least)
    found.measures |= dict(zip(TRANSIENTS, map(float, bounds)))
    # A bound that is only approached in the long run has no step.
    found.facts["max_amplification_step"] = highest.index(most) + 1 if most in highest else None
    found.facts["max_attenuation_step"] = lowest.index(least) + 1 if least in lowest else None


def life_cycle(projection: Projection, found: Findings) -> None:
    """Warns of a life cycle that is reducible or periodic."""
    links = projection.kernel.matrix > 0
    stays = np.eye(len(links), dtype=bool)
    reducible = not _reachable(links).all()
    periodic = _is_periodic(projection.kernel.matrix, found.measures["lambda"])
    found.facts |= {"reducible": reducible, "periodic": periodic}
    if reducible:
        entered = (links & ~stays).sum(axis=1).tolist()
        unreached = [label for label, reached in zip(projection.labels, entered) if not reached]
        why = f"nothing reaches {listing(unreached, 5)}" if unreached else "some classes cannot lead to some others"
        found.warnings.append(f"The life cycle is reducible: {why}. Long-run growth may depend on the starting state.")
    if periodic:
        found.warnings.append(
            "The life cycle is periodic: the population cycles for ever about the stable distribution."
        )


def _is_periodic(kernel: Array, rate: float) -> bool:
    """Whether an eigenvalue other than lambda has its modulus."""
    values = np.linalg.eigvals(kernel)
    return bool(((np.abs(values) > rate * (1 - 1e-8)) & (np.abs(values - rate) > 1e-2 * rate)).any())
