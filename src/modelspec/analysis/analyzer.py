"""The analysis of one model, at any number of points. What `lambda` means depends on the kind of model:

- linear: the dominant eigenvalue of its kernel, inputs from outside left aside;
- density-dependent: that at low density, the intrinsic rate of increase;
- autoregressive, or age-structured with an equilibrium: that of the map about the equilibrium.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from modelspec.analysis import demography, perturbation, regulation, stability
from modelspec.analysis.demography import Growth, Projection
from modelspec.analysis.equilibrium import MOST_FOR_NEWTON, Cycle, Equilibrium, is_seasonal
from modelspec.analysis.findings import Findings
from modelspec.analysis.harvest import Harvest
from modelspec.analysis.mesh import check_mesh
from modelspec.analysis.operators import LARGE
from modelspec.analysis.step import ALL, REPRODUCTION, SURVIVAL, Step
from modelspec.errors import Code, ModelspecError, fault
from modelspec.graph.algebra import ZERO, plain
from modelspec.graph.nodes import Array, Integers, cells
from modelspec.model.forms.trajectory import independent_axes
from modelspec.model.parts import Model
from modelspec.model.point import Point, initial_values

_MOST_GROUPS = 100
NOT_COUNTS = "the state of an autoregressive model is not a count of individuals"


class Analyzer:
    """`refined` gives the same model with its bins multiplied by a factor."""

    def __init__(self, model: Model, refined: Callable[[int], Model] | None = None) -> None:
        if not model.states:
            cause = "this spec has no states, so there are no dynamics to analyse"
            raise fault(Code.METHOD, cause, hint="It can be fitted.")
        self.model, self.refined, self.step = model, refined, Step(model)
        self.layout, self.engine = self.step.layout, model.spec.engine

    @cached_property
    def cycle(self) -> Cycle:
        return Cycle(self.model)

    @cached_property
    def harvest(self) -> Harvest:
        return Harvest(self.model)

    @cached_property
    def open(self) -> bool:
        """Whether anything arrives when nobody is there."""
        emptied = plain(dict.fromkeys(self.model.variables, ZERO))
        return any(emptied(state.predicted) is not ZERO for state in self.model.states)

    @cached_property
    def groups(self) -> dict[str, Integers]:
        """The classes of each population that meets no other."""
        axes = independent_axes(self.model, observed=False) if self.engine != "mar" else ()
        axes = tuple(axis for axis in axes if self.model.dimension(axis).edges is None)
        if not axes or cells(axes) > _MOST_GROUPS:
            return {"": np.arange(self.layout.size)}
        flat = np.ravel_multi_index([self.layout.positions_on(axis) for axis in axes], [axis.size for axis in axes])
        labels = itertools.product(*(self.model.dimension(axis).labels for axis in axes))
        return {",".join(label): np.flatnonzero(flat == i) for i, label in enumerate(labels)}

    def projection(self, point: Point, density: Array | float = 0.0) -> Projection:
        """It must be used before this is called again."""
        step = self.step
        step.set(point, density)
        empty = not step.linear and not np.any(density)
        product = step.apply if step.is_projection else step.apply_transposed
        if empty and not np.isfinite(product(np.ones(self.layout.size))).all():
            step.set(point, 1e-12)  # some rate, such as a sex ratio, is undefined with nobody there
        reproduction = step.operator(REPRODUCTION) if step.reproduces else None
        return Projection(step.operator(ALL), step.operator(SURVIVAL), reproduction, self.layout.labels)

    def growth_rate(self, point: Point) -> float:
        """Lambda alone."""
        if not self.step.linear and self.engine in ("mar", "age"):
            return self.analyse(point, detail=0).measures["lambda"]
        projection = self.projection(point)
        return max(projection.within(classes).spectrum().radius for classes in self.groups.values())

    def analyse(self, point: Point, detail: int = 1) -> Findings:
        """Detail 0 gives the measures alone; 1 adds tables and checks; 2 leaves nothing out for a large model."""
        found = Findings(facts={"classes": int(self.layout.visible.sum())})
        equilibrium = self._equilibrium(point, found, detail) if self.open or not self.step.linear else None
        if self.engine == "mar":
            self._autoregressive(point, equilibrium, found)
        else:
            thriving = equilibrium and equilibrium.mean[self.layout.counted].any()
            self._demography(point, equilibrium if thriving else None, found, detail)
        if self.model.spec.harvest:
            self.harvest.analyse(point, found, curve=detail > 0)
        if detail and self.step.varying:
            self._mention_environment(point, found)
        return found

    def _equilibrium(self, point: Point, found: Findings, detail: int) -> Equilibrium | None:
        cycle = self.cycle
        cycle.set(point)
        if self.step.linear and not cycle.seasonal:
            radius = self.growth_rate(point)
            equilibrium = cycle.linear_equilibrium(self.step.operator(), radius) if radius < 1 - 1e-9 else None
        else:
            start = self.layout.join(initial_values(self.model, point))
            equilibrium = regulation.settled(cycle, start, closed=not self.open and self.engine != "mar")
        regulation.describe(cycle, equilibrium, found)
        if equilibrium and self.layout.size <= MOST_FOR_NEWTON and (detail or self.engine == "mar"):
            stability.long_run_effects(cycle, equilibrium, found)
        return equilibrium

    def _autoregressive(self, point: Point, equilibrium: Equilibrium | None, found: Findings) -> None:
        of_counts = ("R0", "generation_time", "elasticity_survival", "elasticity_reproduction", "equilibrium_total")
        found.lacks(NOT_COUNTS, *of_counts)
        if equilibrium is None and not self.step.linear:
            lacking = ("lambda", "damping_ratio", "density_dependence", *stability.MEASURES)
            found.lacks(found.undefined["return_rate"], *lacking)
            return
        kernel = self.projection(point, 0.0 if equilibrium is None else equilibrium.mean).kernel
        demography.growth(Projection(kernel, kernel, None, self.layout.labels), found)
        found.facts["lambda_at"] = "the equilibrium, if there is one: it is the factor by which departures change"
        if kernel.small:
            self._interactions(kernel.matrix, found)
        if equilibrium is None and self.open:
            found.lacks("the state has no stationary distribution", *stability.MEASURES)
        else:
            self.cycle.set(point)
            centre = equilibrium or self.cycle.described(np.zeros(kernel.size))
            stability.stationary(self.cycle, point, centre, found, kernel.matrix)

    def _interactions(self, jacobian: Array, found: Findings) -> None:
        """Density dependence is 1 less a series' effect on itself, summed over its lags and averaged over series."""
        visible, axes = self.layout.visible, self.model.states[0].axes
        found.facts["class_labels"] = list(itertools.compress(self.layout.labels, visible))
        found.matrices["interactions"] = jacobian[np.ix_(visible, visible)]
        series = self.layout.positions_on(axes[0]) if axes else np.zeros(len(jacobian))
        on_itself = (jacobian * (series[:, None] == series))[visible].sum(axis=1)
        found.measures["density_dependence"] = 1 - float(on_itself.mean())

    def _demography(self, point: Point, equilibrium: Equilibrium | None, found: Findings, detail: int) -> None:
        """`equilibrium` is one above zero."""
        if self.step.linear:
            found.measures["density_dependence"], found.facts["lambda_at"] = 0.0, "any density"
        else:
            regulation.density_dependence(self.cycle, equilibrium, found)
            found.facts["lambda_at"] = "the equilibrium" if self.engine == "age" and equilibrium else "low density"
        if self.engine == "age" and not self.step.linear:
            counted = self.layout.counted
            sparse = self.projection(point, regulation.nearly_empty(self.cycle, equilibrium)).within(counted)
            leslie = regulation.leslie(sparse, equilibrium.mean[counted] if equilibrium else None)
            populations = {"": (counted, leslie)}
            if not leslie.reproduction:
                found.facts["lambda_at"] += f", and is for survival alone: {leslie.why_barren}"
        else:
            whole = self.projection(point)
            populations = {label: (classes, whole.within(classes)) for label, classes in self.groups.items()}
        rates = self._of_populations(populations, found, detail)
        if detail and self.step.is_projection and rates.defined:
            perturbation.by_transition_and_parameter(self.step, point, rates, found)
            check_mesh(self.step, rates, lambda factor: self._on_finer_mesh(point, factor), found)

    def _of_populations(
        self, populations: dict[str, tuple[Integers, Projection]], found: Findings, detail: int
    ) -> Growth:
        """The measures are those of the population that grows fastest. Values by class are each population's own."""
        results = {label: self._of_population(projection, detail) for label, (_, projection) in populations.items()}
        leading = max(results, key=lambda label: results[label][0].rate)
        rates, own = results[leading]
        found.include(own)
        for name in own.by_class:
            found.by_class[name] = np.full(self.layout.size, np.nan)
            for label, (_, each) in results.items():
                found.by_class[name][populations[label][0]] = each.by_class.get(name, np.nan)
        if len(results) > 1:
            found.tables["groups"] = [{"group": label, **each.measures} for label, (_, each) in results.items()]
            found.facts["lambda_of"] = leading
        stable, value = np.zeros((2, self.layout.size))
        stable[populations[leading][0]], value[populations[leading][0]] = rates.stable, rates.value
        return Growth(rates.rate, stable, value)

    def _of_population(self, projection: Projection, detail: int) -> tuple[Growth, Findings]:
        found = Findings()
        rates = demography.growth(projection, found)
        whole = detail > 1 or projection.kernel.size <= LARGE
        found.by_class |= {"stable_distribution": rates.stable, "reproductive_value": rates.value}
        demography.lifetime(projection, rates, found, whole)
        perturbation.by_class(projection, rates, found)
        if detail and whole:
            demography.transients(projection, rates, found)
        if detail and projection.kernel.small:
            found.matrices |= perturbation.matrices(projection.kernel.matrix, rates)
            found.facts["class_labels"] = list(projection.labels)
            if self._has_life_cycle_graph:
                demography.life_cycle(projection, found)
        return rates, found

    @property
    def _has_life_cycle_graph(self) -> bool:
        """It is no surprise that some bins are out of reach, or that an open population's young come from outside."""
        return not self.layout.continuous and not (self.open and self.step.linear) and self.engine != "age"

    def _on_finer_mesh(self, point: Point, factor: int) -> float | None:
        try:
            finer = self.refined(factor) if self.refined else None
            if finer and {unknown.variable for unknown in finer.unknowns} <= point.keys():
                return Analyzer(finer).growth_rate({u.variable: point[u.variable] for u in finer.unknowns})
        except ModelspecError:  # something in the spec is written bin by bin
            pass
        return None

    def _mention_environment(self, point: Point, found: Findings) -> None:
        found.facts["environment"] = "rates that vary in time are held at their means"
        if is_seasonal(self.model) and self.step.linear:
            self.cycle.set(point)
            found.measures["seasonal_lambda"] = seasonal = self.cycle.described(np.zeros(self.layout.size)).return_rate
            if abs(seasonal - found.measures["lambda"]) > 1e-6 * seasonal + 1e-4 * (seasonal < 0.05):
                found.warnings.append(
                    "Rates vary with the season. Lambda is for their means; "
                    f"over the yearly cycle, growth per step is {seasonal:.6g}."
                )
