"""The analysis of one model, at any number of points. What `lambda` means depends on the kind of model:

- linear: the dominant eigenvalue of its kernel, inputs from outside left aside;
- density-dependent: that at low density, the intrinsic rate of increase;
- frequency-dependent: growth at the stable structure;
- autoregressive, or age-structured with an equilibrium: that of the map about the equilibrium.

Where rates vary in time, the model analysed is the mean of its one-step maps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from modelspec.analysis import variation
from modelspec.analysis.equilibria import regulation, stability
from modelspec.analysis.equilibria.cycle import MOST_FOR_NEWTON, Cycle, Equilibrium
from modelspec.analysis.equilibria.harvest import Harvest
from modelspec.analysis.findings import Findings, LambdaAt
from modelspec.analysis.growth import demography, frequency
from modelspec.analysis.growth.demography import Projection
from modelspec.analysis.growth.drift import add_drift, drift
from modelspec.analysis.growth.frequency import Scaling
from modelspec.analysis.growth.mesh import check_mesh
from modelspec.analysis.growth.orbits import FrequencyOrbit, NoGrowthRate, Regime
from modelspec.analysis.growth.populations import Populations
from modelspec.analysis.maps.step import ALL, REPRODUCTION, SURVIVAL, Step
from modelspec.analysis.maps.timeframe import MEAN, Seasons, Timeframe
from modelspec.equations.point import Point, initial_values, starting_point
from modelspec.equations.trajectory import independent_axes
from modelspec.errors import Code, ModelspecError, fault
from modelspec.graph.algebra import ZERO, without_names
from modelspec.graph.nodes import Array, Integers, cells
from modelspec.model.parts import Model

_MOST_GROUPS = 100
_MOST_REFINED = 10_000_000  # cells in the kernels of all steps, on a finer mesh
_STEPS_REFINED = 5  # beyond that, kernels are made for only this many steps
NOT_COUNTS = "the state of an autoregressive model is not a count of individuals"
NO_EQUILIBRIUM = "the step scales with the population, so nothing regulates it and it has no equilibrium"
_FROM_GROWTH = ("damping_ratio", "R0", "generation_time", "elasticity_survival", "elasticity_reproduction")
_NOBODY = 1e-100  # a density at which ratios, such as that of the sexes, are still defined


class Analyzer:
    """Analyses one model at any number of points, compiling its step only once.

    `refined` gives the same model with its bins multiplied by a factor. `at` chooses the `Timeframe`, which may be
    narrowed to `only` some of its steps. The model's structure, such as the period of its cycle, is judged at the first
    point analysed.
    """

    def __init__(
        self, model: Model, refined: Callable[[int], Model] | None = None, at: str = MEAN, only: range | None = None
    ) -> None:
        if not model.states:
            cause = "this spec has no states, so there are no dynamics to analyse"
            raise fault(Code.METHOD, cause, hint="It can be fitted.")
        self.model = model
        self.refined = refined
        self.timeframe = Timeframe(model, at)
        if only:
            self.timeframe = self.timeframe.narrowed(only)
        self.step = Step(model, timeframe=self.timeframe)
        self.layout = self.step.layout
        self._first_point: Point | None = None
        self._known: Point = {}  # the values for which `cycle` and `harvest` may be specialised
        self._regime: Regime | None = None  # that of the last analysis

    @property
    def at_low_density(self) -> bool:
        """Whether the last analysis measured growth at low density, and so left crowding out."""
        return bool(self._regime and self._regime.low_density)

    def _visit(self, point: Point) -> None:
        """Notes the point to be analysed, and drops what was compiled for other values.

        Steps that are alike at the first point are computed once, until a point comes at which they may differ.
        """
        if self._first_point is None:
            self._first_point = {each: np.array(values) for each, values in point.items()}
            self._known = self._first_point if self.step.varying else {}
        elif not all(np.array_equal(values, point[each]) for each, values in self._known.items()):
            self._known = {}
            vars(self).pop("cycle", None)
            vars(self).pop("harvest", None)

    @property
    def _typical_point(self) -> Point:
        return starting_point(self.model) if self._first_point is None else self._first_point

    @cached_property
    def seasons(self) -> Seasons:
        return self.timeframe.seasons(self._typical_point)

    @cached_property
    def cycle(self) -> Cycle:
        return Cycle(self.model, timeframe=self.timeframe, seasons=self.seasons, known=self._known)

    @cached_property
    def harvest(self) -> Harvest:
        return Harvest(self.timeframe, self._typical_point, self._known)

    @cached_property
    def open(self) -> bool:
        """Whether anything arrives when nobody is there."""
        emptied = without_names(dict.fromkeys(self.model.variables, ZERO))
        return any(emptied(state.predicted) is not ZERO for state in self.model.states)

    @cached_property
    def groups(self) -> dict[str, Integers]:
        """The classes of each population that meets no other."""
        axes = () if self.model.states_are_logs else independent_axes(self.model, observed=False)
        axes = tuple(axis for axis in axes if self.model.dimension(axis).edges is None)
        if not axes or cells(axes) > _MOST_GROUPS:
            return {"": np.arange(self.layout.size)}
        flat = np.ravel_multi_index([self.layout.positions_on(axis) for axis in axes], [axis.size for axis in axes])
        labels = itertools.product(*(self.model.dimension(axis).labels for axis in axes))
        return {",".join(label): np.flatnonzero(flat == i) for i, label in enumerate(labels)}

    def _initial(self, point: Point) -> Array:
        """The model's `initial` states, as a flat vector."""
        return self.layout.join(initial_values(self.model, point))

    def scaling(self, point: Point) -> Scaling | None:
        """How the step scales with its state, if it is not linear and does so at every size or when rare."""
        self._visit(point)
        if self.step.linear or self.model.states_are_logs:
            return None
        may_when_rare = not self.model.has_cohorts and self._depends_on_frequency_when_rare
        initial = self._initial(point)
        self.step.set(point, initial)
        found = frequency.at_every_size(self.step, initial)
        if found and found.linear and self.timeframe.mean_inputs and self.seasons.period > 1:
            return None  # the month is held at the first, and crowding may act in another
        return found or (frequency.when_rare(self.step, initial) if may_when_rare else None)

    @cached_property
    def _depends_on_frequency_when_rare(self) -> bool:
        self.step.set(self._typical_point)
        return frequency.when_rare(self.step, self._initial(self._typical_point)) is not None

    def _regime_at(self, point: Point, scaling: Scaling | None) -> Regime:
        """Where the growth of a projection is measured. The step is left at `point`."""
        if scaling is None:
            return Regime(self.groups, self._empty(point), low_density=not self.step.linear)
        self.step.set(point, scaling.start)
        if scaling.linear:
            return Regime(self.groups, scaling.start)
        populations = {label: classes[scaling.classes[classes]] for label, classes in self.groups.items()}
        return Regime(populations, scaling.start, scaling, scaling.when_rare)

    def _empty(self, point: Point) -> float:
        """The density of an empty habitat: zero, unless some rate is undefined or jumps there."""
        step = self.step
        everyone = np.ones(self.layout.size)
        if step.linear:
            step.set(point)
            return 0.0
        product = step.apply if step.is_projection else step.apply_transposed
        step.set(point, _NOBODY)
        nearly = product(everyone)
        step.set(point)
        if np.allclose(product(everyone), nearly, rtol=1e-9, atol=1e-30):
            return 0.0
        step.set(point, _NOBODY)
        return _NOBODY

    def projection(self, point: Point, density: Array | float | None = None) -> Projection:
        """The mean projection at `density`; by default, where lambda is. It must be used before the next is made."""
        step = self.step
        if density is None:
            regime = self._regime_at(point, self.scaling(point))
            density = self._steady_orbit(regime).states[0] if regime.scaling else regime.density
        step.set(point, density)
        reproduction = step.operator(REPRODUCTION) if step.reproduces else None
        births = demography.births_in(self.model)
        operators = (step.operator(ALL), step.operator(SURVIVAL), reproduction)
        return Projection(*operators, self.layout.labels, births=births, remembered=~self.layout.visible)

    def _steady_orbit(self, regime: Regime) -> FrequencyOrbit:
        return FrequencyOrbit(self.step, regime, Seasons.none(self.timeframe.steps))

    def growth_rate(self, point: Point) -> float:
        """Lambda alone."""
        if not self.step.linear:
            found = Findings()
            needs_equilibrium = self.model.states_are_logs or self.model.has_cohorts
            self._growth_and_equilibrium(point, found, detail=0, wanted=needs_equilibrium)
            return found.measures["lambda"]
        projection = self.projection(point)
        return max(projection.within(classes).spectrum().radius for classes in self.groups.values())

    def analyse(self, point: Point, detail: int = 1) -> Findings:
        """Every measure that applies to this model, at `point`.

        Detail 0 gives the measures alone; 1 adds tables and checks; 2 leaves nothing out for a large model.
        """
        found = Findings(facts={"classes": int(self.layout.visible.sum()), "at": self.timeframe.at})
        self._growth_and_equilibrium(point, found, detail)
        if self.seasons.period > 1:
            self._over_cycle(point, found, detail)
        if self.model.spec.harvest:
            self.harvest.analyse(point, found, curve=detail > 0)
        if detail and self.step.varying:
            found.facts["environment"] = str(self.timeframe)
            variation.warn_of_cycle(found)
            self.warn_of_time(point, found)
        return found

    def warn_of_time(self, point: Point, found: Findings) -> None:
        """Adds to the last analysis the warnings of a trend, and of a clock that is too short."""
        found.warnings += self.timeframe.warnings()
        variation.warn_of_trend(self.step, self._regime, self.timeframe, self.seasons, point, found)

    def _growth_and_equilibrium(self, point: Point, found: Findings, detail: int, wanted: bool = True) -> None:
        """Adds the equilibrium, if it is `wanted`, then density dependence, lambda and all that follows from lambda."""
        scaling = self.scaling(point)
        unregulated = scaling is not None and not scaling.when_rare
        # With nobody there a sex ratio is 0/0, which `open` cannot tell from an arrival.
        is_open = any(flow.origin is None for flow in self.model.flows) if unregulated else self.open
        found.facts["open"] = is_open
        equilibrium = None
        if unregulated and not is_open:
            found.mark_undefined(NO_EQUILIBRIUM, "equilibrium_total", "return_rate", "return_time")
        elif wanted and (is_open or not self.step.linear):
            equilibrium = self._equilibrium(point, found, detail)
        if self.model.states_are_logs:
            self._autoregressive(point, equilibrium, found)
            return
        thriving = equilibrium if equilibrium and equilibrium.mean[self.layout.counted].any() else None
        if self.step.linear or unregulated:
            found.measures["density_dependence"] = 0.0
        elif thriving and self.seasons.period > 1 and not self.timeframe.mean_inputs:
            found.measures["density_dependence"] = variation.density_dependence(self.step, self.cycle, thriving, point)
        elif wanted:
            regulation.density_dependence(self.cycle, thriving, found)
        try:
            self._demography(point, scaling, thriving, found, detail)
        except NoGrowthRate as reason:
            found.mark_undefined(str(reason), "lambda", warn=True)
            found.mark_undefined(str(reason), *_FROM_GROWTH)

    def _over_cycle(self, point: Point, found: Findings, detail: int) -> None:
        """Adds `seasonal_lambda`, the growth per step over a whole cycle of the rates, where it has a meaning."""
        found.facts["cycle_steps"] = self.seasons.period
        about_equilibrium = self.model.has_cohorts and found.measures.get("equilibrium_total", 0) > 0
        if self.timeframe.mean_inputs:
            if self.step.linear:
                self.cycle.set(point)
                found.measures["seasonal_lambda"] = self.cycle.equilibrium_at(np.zeros(self.layout.size)).return_rate
        elif self._regime and (self.step.linear or not (about_equilibrium or self.model.states_are_logs)):
            if math.isnan(found.measures["lambda"]) and not self._regime.scaling:
                found.mark_undefined(found.undefined["lambda"], "seasonal_lambda")
            else:
                variation.growth_over_cycle(self.step, self._regime, self.seasons, point, found, detail)

    def _equilibrium(self, point: Point, found: Findings, detail: int) -> Equilibrium | None:
        """The equilibrium, or None if there is none. `found` gets its measures, or the reason."""
        cycle = self.cycle
        cycle.set(point)
        solved = None
        if self.step.linear and not cycle.seasonal:
            radius = self.growth_rate(point)
            if not radius < 1 - 1e-9:
                regulation.describe(cycle, None, found)
                return None
            solved = cycle.linear_equilibrium(self.step.operator(), radius)
        closed = not self.open and not self.model.states_are_logs
        equilibrium = regulation.find(cycle, self._initial(point), closed, found, solved)
        if equilibrium and self.layout.size <= MOST_FOR_NEWTON and (detail or self.model.states_are_logs):
            stability.long_run_effects(cycle, equilibrium, found)
        return equilibrium

    def _autoregressive(self, point: Point, equilibrium: Equilibrium | None, found: Findings) -> None:
        """Adds the measures of a model whose states are logs: drift, interactions and stationary variance."""
        of_counts = ("R0", "generation_time", "elasticity_survival", "elasticity_reproduction", "equilibrium_total")
        found.mark_undefined(NOT_COUNTS, *of_counts)
        self._regime = None
        if equilibrium is None and not self.step.linear:
            lacking = ("lambda", "damping_ratio", "density_dependence", *stability.MEASURES)
            found.mark_undefined(found.undefined["return_rate"], *lacking)
            return
        self._regime = Regime(self.groups, 0.0 if equilibrium is None else equilibrium.mean)
        kernel = self.projection(point, self._regime.density).kernel
        added = drift(self.timeframe, point) if self.step.linear else None
        if added is not None:
            add_drift(self.model, added, found)
        demography.growth(Projection(kernel, kernel, None, self.layout.labels), found)
        caveat = "if there is one: it is the factor by which departures change"
        found.facts["lambda_at"] = LambdaAt.EQUILIBRIUM.as_fact(caveat)
        if kernel.small:
            self._interactions(kernel.matrix, found)
        if equilibrium is None and self.open:
            found.mark_undefined("the state has no stationary distribution", *stability.MEASURES)
        else:
            self.cycle.set(point)
            centre = equilibrium or self.cycle.equilibrium_at(np.zeros(kernel.size))
            stability.stationary(self.cycle, point, centre, found, kernel.matrix)

    def _interactions(self, jacobian: Array, found: Findings) -> None:
        """Adds the matrix of interactions, and the density dependence that it implies.

        Density dependence is 1 less a series' effect on itself, summed over its lags and averaged over series.
        """
        visible = self.layout.visible
        axes = self.model.states[0].axes
        found.facts["class_labels"] = list(itertools.compress(self.layout.labels, visible))
        found.matrices["interactions"] = jacobian[np.ix_(visible, visible)]
        series = self.layout.positions_on(axes[0]) if axes else np.zeros(len(jacobian))
        on_itself = (jacobian * (series[:, None] == series))[visible].sum(axis=1)
        found.measures["density_dependence"] = 1 - float(on_itself.mean())

    def _demography(
        self, point: Point, scaling: Scaling | None, equilibrium: Equilibrium | None, found: Findings, detail: int
    ) -> None:
        """Adds lambda, life history and elasticities, and checks the mesh. `equilibrium` is one above zero."""
        if self.model.has_cohorts and not self.step.linear and not scaling:
            self._of_cohorts(point, equilibrium, found, detail)
            return
        self._regime = regime = self._regime_at(point, scaling)
        lambda_at = LambdaAt.LOW_DENSITY if regime.low_density else LambdaAt.ANY_DENSITY
        found.facts["lambda_at"] = lambda_at.as_fact()
        populations = Populations(self.step, regime, detail, self._has_life_cycle_graph)
        if regime.scaling:
            orbit = self._steady_orbit(regime)
            rates = populations.at_stable_structure(orbit, self.projection(point, orbit.states[0]), point, found)
        else:
            rates = populations.under_fixed_rates(self.projection(point, regime.density), point, found)
        if detail and self.step.is_projection and rates.defined:
            check_mesh(self.step, rates, lambda factor: self._on_finer_mesh(point, rates.rate, factor), found)

    def _of_cohorts(self, point: Point, equilibrium: Equilibrium | None, found: Findings, detail: int) -> None:
        """The demography of a nonlinear age-structured model, from a Leslie matrix."""
        counted = self.layout.counted
        regime = Regime({"": counted}, regulation.nearly_empty(self.cycle, equilibrium), low_density=True)
        sparse = self.projection(point, regime.density).within(counted)
        leslie = regulation.leslie(sparse, equilibrium.mean[counted] if equilibrium else None)
        self._regime = self._with_moving_traits(regime) if leslie.reproduction else None
        lambda_at = LambdaAt.EQUILIBRIUM if equilibrium else LambdaAt.LOW_DENSITY
        caveat = "" if leslie.reproduction else f"and is for survival alone: {leslie.why_no_reproduction}"
        found.facts["lambda_at"] = lambda_at.as_fact(caveat)
        # At an equilibrium, which has been checked by its residual, the matrix is scaled to give no growth.
        populations = Populations(self.step, regime, detail, has_life_cycle_graph=False)
        populations.lead({"": populations.describe(counted, leslie, check=equilibrium is None)}, found)

    def _with_moving_traits(self, sparse: Regime) -> Regime:
        """The same regime for other rates than the mean, under which traits such as length take other values too."""
        start = np.asarray(sparse.density)
        counted = self.layout.is_counted
        if counted.all() or self.step.advance(np.where(counted, 0, start))[counted].any():  # some come from outside
            return sparse
        return replace(sparse, scaling=Scaling(start, counted, when_rare=True))

    @property
    def _has_life_cycle_graph(self) -> bool:
        """Whether to warn of a life cycle that is reducible or periodic.

        It is no surprise that some bins are out of reach, or that an open population's young come from outside.
        """
        return not self.layout.continuous and not (self.open and self.step.linear) and not self.model.has_cohorts

    def _on_finer_mesh(self, point: Point, rate: float, factor: int) -> float | None:
        """Lambda with `factor` times the bins, or None if the model cannot be built so.

        `rate` is lambda on its own mesh. With a kernel for each of many steps, the change is measured on a few of them.
        """
        steps = self.timeframe.steps
        at = self.timeframe.at
        try:
            finer = self.refined(factor) if self.refined else None
            if not (finer and {unknown.variable for unknown in finer.unknowns} <= point.keys()):
                return None
            values = {unknown.variable: point[unknown.variable] for unknown in finer.unknowns}
            if (
                len(steps) <= _STEPS_REFINED
                or self.timeframe.mean_inputs
                or self.step.cost * factor**2 <= _MOST_REFINED
            ):
                return Analyzer(finer, at=at).growth_rate(values)
            few = steps[:: math.ceil(len(steps) / _STEPS_REFINED) | 1]  # an odd stride does not keep to one season
            coarse = Analyzer(self.model, at=at, only=few).growth_rate(point)
            return rate * Analyzer(finer, at=at, only=few).growth_rate(values) / coarse if coarse else None
        except ModelspecError:  # something in the spec is written bin by bin
            return None
