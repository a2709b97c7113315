"""The analysis of one model, at any number of points. What `lambda` means depends on the kind of model:

- linear: the dominant eigenvalue of its kernel, inputs from outside left aside;
- density-dependent: that at low density, the intrinsic rate of increase;
- autoregressive, or age-structured with an equilibrium: that of the map about the equilibrium.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from modelspec.analysis import demography, mesh, perturbation, stability
from modelspec.analysis.demography import Growth, Projection
from modelspec.analysis.equilibrium import MOST_FOR_NEWTON, Cycle, Equilibrium, is_seasonal
from modelspec.analysis.findings import Findings
from modelspec.analysis.harvest import Harvest
from modelspec.analysis.operators import Operator, spectrum
from modelspec.analysis.step import ALL, REPRODUCTION, SURVIVAL, Step
from modelspec.errors import Code, ModelspecError, fault
from modelspec.graph.algebra import ZERO, plain
from modelspec.graph.nodes import Array, Integers, cells
from modelspec.model.forms.trajectory import independent_axes
from modelspec.model.parts import Model
from modelspec.model.point import Point, initial_values

_THOROUGH = 2_000  # up to this many classes, everything is computed unasked
_COARSE = 0.005  # a relative change in lambda on a finer mesh
_MOST_GROUPS = 100
NOT_COUNTS = "the state of an autoregressive model is not a count of individuals"


class Analyzer:
    """`refined` gives the same model with its bins multiplied by a factor."""

    def __init__(self, model: Model, refined: Callable[[int], Model] | None = None) -> None:
        if not model.states:
            raise fault(
                Code.METHOD,
                "this spec has no states, so there are no dynamics to analyse",
                hint="It can be fitted.",
            )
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
        step = self.step
        step.set(point, density)
        if (
            not step.linear
            and not np.any(density)
            and not np.isfinite(step.apply_transposed(np.ones(self.layout.size))).all()
        ):
            step.set(point, 1e-12)  # some rate, such as a sex ratio, is undefined with nobody there
        reproduction = step.operator(REPRODUCTION) if step.reproduces else None
        return Projection(step.operator(ALL), step.operator(SURVIVAL), reproduction, self.layout.labels)

    def growth_rate(self, point: Point) -> float:
        if self.step.linear or self.engine not in ("mar", "age"):
            return spectrum(
                self.projection(point).kernel, second=False, dense=None if len(self.groups) == 1 else False
            ).radius
        return self.analyse(point, detail=0).measures["lambda"]

    def analyse(self, point: Point, detail: int = 1) -> Findings:
        """Detail 0 gives the measures alone; 1 adds tables and checks; 2 leaves nothing out for a large model."""
        found = Findings(facts={"classes": int(self.layout.visible.sum())})
        equilibrium = self._equilibrium(point, found, detail) if self.open or not self.step.linear else None
        if self.engine == "mar":
            self._autoregressive(point, equilibrium, found)
        else:
            self._demography(point, equilibrium, found, detail)
        if self.model.spec.harvest:
            self.harvest.analyse(point, found, curve=detail > 0)
        if detail and self.step.varying:
            self._mention_environment(point, found)
        return found

    def _equilibrium(self, point: Point, found: Findings, detail: int) -> Equilibrium | None:
        cycle, equilibrium = self.cycle, None
        cycle.set(point)
        start = self.layout.join(initial_values(self.model, point))
        if self.step.linear and not cycle.seasonal:
            kernel = self.projection(point).kernel
            radius = spectrum(kernel, second=False).radius
            equilibrium = cycle.linear_equilibrium(kernel, radius) if radius < 1 - 1e-9 else None
        else:
            equilibrium = cycle.settle(start if start.any() or self.open else start + 1)
        if equilibrium is None:
            found.lacks(
                "the state does not settle; it grows, drifts or cycles",
                "equilibrium_total",
                "return_rate",
                "return_time",
                warn=True,
            )
            return None
        if (
            self.engine != "mar"
            and not self.open
            and np.abs(equilibrium.mean).sum() < 1e-8 * max(np.abs(start).sum(), 1)
        ):
            equilibrium = replace(equilibrium, state=0 * start, mean=0 * start)
        found.by_class["equilibrium"] = equilibrium.mean
        found.measures |= {
            "equilibrium_total": float(equilibrium.mean[self._counted].sum()),
            "return_rate": equilibrium.return_rate,
        }
        if equilibrium.stable:
            found.measures["return_time"] = -1 / np.log(equilibrium.return_rate) if equilibrium.return_rate > 0 else 0.0
        else:
            found.lacks(
                "the equilibrium is unstable, so the population cycles about it or leaves it",
                "return_time",
                warn=True,
            )
        if self.layout.size <= MOST_FOR_NEWTON and (detail or self.engine == "mar"):
            stability.long_run_effects(cycle, equilibrium, found)
        return equilibrium

    @cached_property
    def _counted(self) -> Integers:
        """The classes that are numbers of individuals."""
        names = self.model.counts or [state.name for state in self.model.visible_states]
        return np.concatenate([np.arange(self.layout.size)[self.layout.slices[name]] for name in names])

    def _autoregressive(self, point: Point, equilibrium: Equilibrium | None, found: Findings) -> None:
        found.lacks(
            NOT_COUNTS,
            "R0",
            "generation_time",
            "elasticity_survival",
            "elasticity_reproduction",
            "equilibrium_total",
        )
        if equilibrium is None and not self.step.linear:
            found.lacks(
                found.undefined["return_rate"],
                "lambda",
                "damping_ratio",
                "density_dependence",
                *stability.MEASURES,
            )
            return
        kernel = self.projection(point, 0.0 if equilibrium is None else equilibrium.mean).kernel
        demography.growth(Projection(kernel, kernel, None, self.layout.labels), found)
        found.facts["lambda_at"] = "the equilibrium: it is the rate at which departures shrink"
        if kernel.small:
            visible = self.layout.visible
            found.facts["class_labels"] = list(itertools.compress(self.layout.labels, visible))
            found.matrices["interactions"] = kernel.matrix[np.ix_(visible, visible)]
            own = (
                self.layout.positions_on(self.model.states[0].axes[0])
                if self.model.states[0].axes
                else np.zeros(kernel.size)
            )
            found.measures["density_dependence"] = 1 - float(
                (kernel.matrix * (own[:, None] == own))[visible].sum(axis=1).mean()
            )
        if equilibrium is None and self.open:
            found.lacks("the state has no stationary distribution", *stability.MEASURES)
        else:
            self.cycle.set(point)
            stability.stationary(self.cycle, point, equilibrium or self.cycle.described(np.zeros(kernel.size)), found)

    def _demography(self, point: Point, equilibrium: Equilibrium | None, found: Findings, detail: int) -> None:
        step, thriving = self.step, equilibrium is not None and bool(equilibrium.mean[self._counted].any())
        found.measures["density_dependence"] = 0.0
        if not step.linear:
            self._density_dependence(point, equilibrium if thriving else None, found)
        leslie = self.engine == "age" and not step.linear
        projection = self._leslie(point, equilibrium if thriving else None) if leslie else self.projection(point)
        found.facts["lambda_at"] = (
            "any density" if step.linear else "the equilibrium" if leslie and thriving else "low density"
        )
        groups = {"": self._counted} if leslie else self.groups
        results = {
            label: self._of_group(projection if leslie else _within(projection, classes), detail)
            for label, classes in groups.items()
        }
        leading = max(results, key=lambda label: results[label][0].rate)
        rates, own = results[leading]
        for part in ("measures", "undefined", "matrices", "facts"):
            getattr(found, part).update(getattr(own, part))
        found.warnings += own.warnings
        for name in own.by_class:
            found.by_class[name] = np.full(self.layout.size, np.nan)
            for label, (_, each) in results.items():
                found.by_class[name][groups[label]] = each.by_class.get(name, np.nan)
        if len(groups) > 1:
            found.tables["groups"] = [{"group": label, **each.measures} for label, (_, each) in results.items()]
            found.facts["lambda_of"] = leading
        if detail and step.matrix_free and np.isfinite(rates.value).all():
            stable, value = np.zeros((2, self.layout.size))
            stable[groups[leading]], value[groups[leading]] = rates.stable, rates.value
            perturbation.by_transition_and_parameter(step, point, Growth(rates.rate, stable, value), found)
            self._check_mesh(point, rates.rate, found)

    def _of_group(self, projection: Projection, detail: int) -> tuple[Growth, Findings]:
        found = Findings()
        rates, whole = demography.growth(projection, found), detail > 1 or projection.kernel.size <= _THOROUGH
        found.by_class |= {"stable_distribution": rates.stable, "reproductive_value": rates.value}
        demography.lifetime(projection, rates, found, whole)
        if rates.rate > 0:
            perturbation.by_class(projection, rates, found)
        if detail and whole:
            demography.transients(projection, rates, found)
        if detail and projection.kernel.small and rates.rate > 0:
            found.matrices |= perturbation.matrices(projection.kernel.matrix, rates)
            found.facts["class_labels"] = list(projection.labels)
        continuous = any(self.model.dimension(axis).edges is not None for s in self.model.states for axis in s.axes)
        # In an open population it is no surprise that some classes are reached only from outside.
        if (
            detail
            and projection.kernel.small
            and not continuous
            and not (self.open and self.step.linear)
            and self.engine != "age"
        ):
            demography.life_cycle(projection, found)
        return rates, found

    def _leslie(self, point: Point, equilibrium: Equilibrium | None) -> Projection:
        """Who gives rise to whom is read at low density. Each class's intake is then scaled to hold it steady."""
        self.cycle.set(point)
        counted = self._counted
        state = equilibrium.mean.copy() if equilibrium else self.cycle.iterate(np.zeros(self.layout.size), 200)[0]
        numbers = state[counted].copy()
        state[counted] = 1e-9 * (numbers if equilibrium else 1)
        sparse = _within(self.projection(point, np.nan_to_num(state)), counted)
        assert sparse.reproduction
        survival, births = np.maximum(sparse.survival.matrix, 0), np.maximum(sparse.reproduction.matrix, 0)
        if equilibrium:
            intake = (survival + births) @ numbers
            scale = np.divide(numbers, intake, out=np.zeros(len(numbers)), where=intake > 0)[:, None]
            survival, births = survival * scale, births * scale
        return Projection(Operator.of(survival + births), Operator.of(survival), Operator.of(births), sparse.labels)

    def _density_dependence(self, point: Point, equilibrium: Equilibrium | None, found: Findings) -> None:
        """Minus the elasticity of per-capita growth in one step to the whole population's size, at the equilibrium."""
        if equilibrium is None:
            found.lacks("there is no equilibrium above zero", "density_dependence")
            return
        cycle, counted, numbers = self.cycle, self._counted, np.zeros(self.layout.size)
        numbers[counted] = equilibrium.state[counted]
        cycle.set(point)
        from_outside = (
            np.nan_to_num(cycle.advance(equilibrium.state - numbers)[counted].sum()) if self.engine != "age" else 0.0
        )
        response = (
            cycle.transposed(equilibrium.state).apply(np.isin(np.arange(len(numbers)), counted).astype(float)) @ numbers
        )
        found.measures["density_dependence"] = float(1 - (response + from_outside) / numbers.sum()) / cycle.period

    def _check_mesh(self, point: Point, rate: float, found: Findings) -> None:
        if not any(flow.spreads for flow in self.model.flows):
            return
        stable = np.nan_to_num(found.by_class["stable_distribution"])
        mesh.eviction(self.step, stable, found.by_class["reproductive_value"], found)
        size = self.layout.size
        if not self.refined or (size > 600 and not mesh.narrowly_spread(self.step, stable)):
            return
        factor = 4 if size <= 150 else 2
        try:
            finer = Analyzer(self.refined(factor)).growth_rate(point)
        except (ModelspecError, KeyError, ValueError):  # something in the spec is written bin by bin
            if mesh.narrowly_spread(self.step, stable):
                found.warnings.append(
                    "The mesh may be too coarse: some transition spreads over less than one bin. Use more `bins`."
                )
            return
        found.facts["lambda_on_finer_mesh"] = finer
        if abs(finer - rate) > _COARSE * finer:
            found.warnings.append(
                f"The mesh is too coarse: lambda is {rate:.4g}, and {finer:.4g} with {factor} times the bins. Use more `bins`."
            )

    def _mention_environment(self, point: Point, found: Findings) -> None:
        found.facts["environment"] = "rates that vary in time are held at their means"
        if is_seasonal(self.model) and self.step.linear:
            self.cycle.set(point)
            found.measures["seasonal_lambda"] = seasonal = self.cycle.described(np.zeros(self.layout.size)).return_rate
            if abs(seasonal - found.measures["lambda"]) > 1e-6 * seasonal + 1e-4 * (seasonal < 0.05):
                found.warnings.append(
                    f"Rates vary with the season. Lambda is for their means; over the yearly cycle, growth per step is {seasonal:.6g}."
                )


def _within(projection: Projection, classes: Integers) -> Projection:
    reproduction = projection.reproduction and projection.reproduction.within(classes)
    labels = [projection.labels[i] for i in classes]
    return Projection(projection.kernel.within(classes), projection.survival.within(classes), reproduction, labels)
