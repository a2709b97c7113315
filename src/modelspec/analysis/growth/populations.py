"""The growth and life history of each of a model's populations, and the measures of the one that grows fastest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.analysis.findings import Findings, LambdaAt
from modelspec.analysis.growth import demography, perturbation
from modelspec.analysis.growth.demography import Growth, Projection
from modelspec.analysis.growth.orbits import FrequencyOrbit, NoGrowthRate, Regime, check_by_projection, fastest
from modelspec.analysis.maps.operators import LARGE
from modelspec.analysis.maps.step import Step
from modelspec.equations.point import Point
from modelspec.graph.nodes import Array, Integers

Described = tuple[Growth, Findings]
_NOT_PROJECTED = (
    "a population that is projected with the model's own step does not grow as the leading eigenvalue says. "
    "Some rate may be negative, or have no limit at low density; `simulate` shows the population's course"
)


@dataclass(frozen=True)
class Populations:
    """Describes the populations of a `regime`, such as sites, which never meet.

    `detail` is as in `Analyzer.analyse`.
    """

    step: Step
    regime: Regime
    detail: int
    has_life_cycle_graph: bool

    def under_fixed_rates(self, whole: Projection, point: Point, found: Findings) -> Growth:
        """The demography of a linear model, or of any other at low density."""
        populations = self.regime.populations.items()
        rates = self.lead({label: self.describe(each, whole.within(each)) for label, each in populations}, found)
        if self.detail and self.step.is_projection and rates.defined:
            perturbation.by_transition_and_parameter(self.step, point, rates, found)
        return rates

    def at_stable_structure(self, orbit: FrequencyOrbit, whole: Projection, point: Point, found: Findings) -> Growth:
        """The demography of a frequency-dependent model. `whole` has the rates of the stable structure."""
        found.facts["frequency_dependent"] = True
        if not self.regime.low_density:
            found.facts["lambda_at"] = LambdaAt.STABLE_STRUCTURE.as_fact()
        leader = orbit.leader
        results = {}
        for label, classes in self.regime.populations.items():
            orbit.lead_with(label)
            own = Findings()
            rates = orbit.growth(own)
            self._life_history(whole.within(classes), rates, own)
            if self.detail:
                own.mark_undefined("they assume rates that are the same at every structure", *demography.TRANSIENTS)
            results[label] = rates, own
        orbit.lead_with(leader)
        rates = self.lead(results, found)
        if self.detail and orbit.values:
            if orbit.has_kink():
                found.warnings.append(
                    "The stable structure lies on a kink in the rates, as where min(males, females) is a tie. "
                    "A rise and a fall in a rate then have different effects, and the sensitivities are rough."
                )
            orbit.enter(0)
            if orbit.moves_every_class:
                at_size = Growth(rates.rate, orbit.states[0], orbit.values[0])
                perturbation.by_transition_and_parameter(self.step, point, at_size, found)
        return rates

    def lead(self, results: dict[str, Described], found: Findings) -> Growth:
        """The growth of the fastest population, whose measures go into `found`. Values by class are each population's
        own.
        """
        populations = self.regime.populations
        size = self.step.layout.size
        leading = fastest({label: rates.rate for label, (rates, _) in results.items()})
        rates, own = results[leading]
        found.include(own)
        for name in own.by_class:
            found.by_class[name] = np.full(size, np.nan)
            for label, (_, each) in results.items():
                found.by_class[name][populations[label]] = each.by_class.get(name, np.nan)
        if len(results) > 1:
            found.tables["groups"] = [{"group": label, **each.measures} for label, (_, each) in results.items()]
            found.facts["lambda_of"] = leading
        stable, value = np.zeros((2, size))
        stable[populations[leading]] = rates.stable
        value[populations[leading]] = rates.value
        return Growth(rates.rate, stable, value)

    def describe(self, classes: Integers, projection: Projection, check: bool = True) -> Described:
        """One population's demography. With `check`, its growth must be borne out by the model's own step."""
        found = Findings()
        rates = demography.growth(projection, found)

        def holds(vector: Array) -> bool:
            structure = np.zeros(self.step.layout.size)
            structure[classes] = vector
            return check_by_projection(self.step, self.regime, rates.rate, structure, classes)

        # A kernel with some negative cells may have a leading vector that is not quite the stable distribution.
        if check and rates.rate and not (holds(rates.stable) or holds(projection.spectrum().vector)):
            raise NoGrowthRate(_NOT_PROJECTED)
        self._life_history(projection, rates, found)
        if self.detail and self._is_affordable(projection):
            demography.transients(projection, rates, found)
        if self.detail and projection.kernel.small and self.has_life_cycle_graph:
            demography.life_cycle(projection, found)
        return rates, found

    def _is_affordable(self, projection: Projection) -> bool:
        """Whether to find the measures that are slow for a large model."""
        return self.detail > 1 or projection.kernel.size <= LARGE

    def _life_history(self, projection: Projection, rates: Growth, found: Findings) -> None:
        """Adds all that follows from one population's growth: its lifetime measures, elasticities and matrices."""
        found.by_class |= {"stable_distribution": rates.stable, "reproductive_value": rates.value}
        demography.lifetime(projection, rates, found, self._is_affordable(projection))
        perturbation.by_class(projection, rates, found)
        if self.detail and projection.kernel.small:
            found.matrices |= perturbation.matrices(projection.kernel.matrix, rates)
            found.facts["class_labels"] = list(projection.labels)
