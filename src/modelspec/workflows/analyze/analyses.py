"""`analyze`: one variant's analysis at its `values` or over a fit's draws, with whatever else is asked."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec import limits
from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.findings import Findings
from modelspec.analysis.growth import stochastic
from modelspec.analysis.growth.extinction import RandomStep, demographic_extinction
from modelspec.analysis.growth.perturbation import life_table_response
from modelspec.analysis.maps.layout import Layout
from modelspec.analysis.maps.operators import Map
from modelspec.analysis.maps.timeframe import MEAN, MEAN_INPUTS
from modelspec.analysis.survivorship import SurvivalAnalyzer
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.dimensions import Dimension
from modelspec.equations.point import Point, initial_values, starting_point
from modelspec.errors import Code, SpecError, fault, suggest
from modelspec.graph.nodes import Array
from modelspec.model.parts import Model
from modelspec.results import frames, wording
from modelspec.results.intervals import at_draws, gaps_in, intervals_of, warnings_of_unestimated
from modelspec.results.notes import notes_on_simulated_data
from modelspec.results.points import fitted_point
from modelspec.results.strict_json import json_ready
from modelspec.spec.grid import Variant
from modelspec.workflows import notebook
from modelspec.workflows.analyze.targets import PointIn, value_that_meets

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from modelspec.results.storage.stored import StoredFit

_ALWAYS = ("lambda", "damping_ratio", "R0", "generation_time")
_HEADLINES = ("seasonal_lambda", "growth_rate")  # where a model has one, it is the growth, and lambda is not
_ADDITIVE = (
    "equilibrium",
    "stable_distribution",
    "elasticity_survival",
    "elasticity_reproduction",
    "ltre_contribution",
)
_MOST_IN_JSON = 60  # classes, for a matrix to be written out


@dataclass(frozen=True)
class Request:
    """What is asked beyond the usual. See docs/reference/analysis.md."""

    solve: str | None = None
    target: str = "lambda=1"
    against: Variant | None = None
    stochastic: str | None = None
    among: Sequence[Variant] = ()
    steps: int = 100_000
    threshold: float | None = None
    horizon: int = 50
    full: bool = False
    draws: int | None = None
    seed: int = 1
    at: str = MEAN


@dataclass
class Analysis:
    """The results of `analyze` for one variant. `analysis["lambda"]` reads any key of `to_dict`."""

    _model: Model = field(repr=False)
    _variant: Variant = field(repr=False)
    _found: Findings = field(repr=False)
    _intervals: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)

    @property
    def measures(self) -> dict[str, float]:
        """Every single number, such as `lambda`; NaN where undefined."""
        found = self._found.measures
        return {name: found[name] for name in _HEADLINES if name in found} | dict.fromkeys(_ALWAYS, math.nan) | found

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys([*self._model.warnings, *self._found.warnings]))

    @property
    def intervals(self) -> pd.DataFrame:
        """With a fit: each measure's posterior mean, sd and 95% highest-density interval."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._intervals, orient="index")

    def table(self, name: str) -> pd.DataFrame:
        """One of `transitions`, `parameters`, `groups`, `seasons`, or another in docs/reference/analysis.md."""
        import pandas as pd

        return pd.DataFrame(self._found.tables[self._known(name, self._found.tables)])

    def by_class(self, name: str) -> xr.Dataset:
        """A value for each class of each state, such as `stable_distribution` or `elasticity_survival`."""
        import xarray as xr

        parts = Layout(self._model).split(self._found.by_class[self._known(name, self._found.by_class)])
        return xr.Dataset(
            {s.name: frames.data_array(self._model, s.axes, parts[s.name]) for s in self._model.visible_states}
        )

    def matrix(self, name: str) -> pd.DataFrame:
        """For a small model: `kernel`, `sensitivity`, `elasticity` and others. Rows are to, columns are from."""
        import pandas as pd

        labels = self._found.facts["class_labels"]
        return pd.DataFrame(self._found.matrices[self._known(name, self._found.matrices)], index=labels, columns=labels)

    @staticmethod
    def _known(name: str, among: dict[str, Any]) -> str:
        if name not in among:
            raise fault(Code.OPTION, f"this analysis has no `{name}`", hint=suggest(name, among))
        return name

    def __repr__(self) -> str:
        names = [name for name in (*_HEADLINES, *_ALWAYS) if name in self.measures]
        measures = ", ".join(f"{name} {self.measures[name]:.6g}" for name in names)
        return f"<Analysis of {self._model.spec.name}, {self._variant}: {measures}>"

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)

    def __getitem__(self, key: str) -> Any:
        return self.measures[key] if key in self.measures else self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        model = self._model
        found = self._found
        layout = Layout(self._model)
        shown = {s.name: [model.dimension(axis).name for axis in s.axes] for s in model.visible_states}
        by_class = {
            name: {state: part for state, part in layout.split(values).items() if state in shown}
            for name, values in found.by_class.items()
        }
        result = {
            "spec": model.spec.name,
            "variant": self._variant.number,
            "levels": dict(self._variant.levels),
            **self.measures,
            **found.facts,
            "engine": model.spec.engine,
            "step": model.clock.unit,
            "every": model.clock.every,
            "years_per_step": model.clock.years_per_step,
            "states": shown,
            "intervals": self._intervals or None,
            **found.tables,
            "axes": {axis: frames.coordinate(model.dimensions[axis]) for axes in shown.values() for axis in axes},
            "by_class": by_class,
            "by_axis": {
                axis: _along(layout, found, model.dimensions[axis]) for axes in shown.values() for axis in axes
            },
            "matrices": {name: matrix for name, matrix in found.matrices.items() if len(matrix) <= _MOST_IN_JSON},
            "undefined": found.undefined,
            "warnings": self.warnings,
            "notes": list(model.notes),
            "simulated_notes": notes_on_simulated_data(model.notes),
        }
        return dict(json_ready(result))


def _along(layout: Layout, found: Findings, dimension: Dimension) -> dict[str, Array]:
    """Totals by the labels of one axis, of what can be added. Shares within separate groups cannot."""
    positions = layout.positions_on(dimension.axis)
    inside = (positions >= 0) & layout.visible
    if layout.model.counts:
        inside &= layout.is_counted
    return {
        name: np.bincount(positions[inside], values[inside], len(dimension)).astype(float)
        for name, values in found.by_class.items()
        if name in _ADDITIVE and (name == "equilibrium" or "groups" not in found.tables)
    }


def analyzer_of(loaded: LoadedSpec, variant: Variant, model: Model | None = None, at: str = MEAN) -> Analyzer:
    """The analyzer of a variant, which can rebuild it with more bins to check its mesh."""

    def refined(factor: int) -> Model:
        spec = loaded.document.spec(variant)
        axes = {
            name: axis.model_copy(update={"bins": axis.bins and axis.bins * factor}) for name, axis in spec.axes.items()
        }
        return loaded.model(variant, spec=spec.model_copy(update={"axes": axes, "observe": {}}), strict=False)

    return Analyzer(model or loaded.model(variant), refined, at)


def analyze(loaded: LoadedSpec, variant: Variant, request: Request, fit: StoredFit | None = None) -> Analysis:
    """The analysis of `variant`: at a fit's estimate and with intervals from its draws, or else at its `values`."""
    _check(request, fit)

    def point_in(model: Model, given: Mapping[str, float]) -> Point:
        return fitted_point(model, {**fit.estimate.point, **given}) if fit else starting_point(model)

    model = None if request.solve else loaded.model(variant)
    if _has_only_marked_states(loaded, variant):
        return _of_marked_animals(model, variant, request, fit, point_in)
    solved = None
    if request.solve:
        solved = value_that_meets(request.target, request.solve, loaded, variant, point_in, request.at)
        loaded = loaded.changed(settings={request.solve: solved})
    analyzer = analyzer_of(loaded, variant, model, request.at)
    point = point_in(analyzer.model, {})
    found = analyzer.analyse(point, detail=2 if request.full else 1)
    if not analyzer.step.linear or request.threshold is not None:
        found.warnings += arbitrary_starts(analyzer.model, point)
    if solved is not None:
        found.facts["solved"] = {"parameter": request.solve, "value": solved, "for": request.target}
        aimed_at = request.target.partition("=")[0].strip()
        better = _headline_besides_lambda(found)
        if aimed_at == "lambda" and better:
            found.warnings.append(
                f"`--solve` aimed at lambda, which is not this population's growth. Use `--for {better}=1` for that."
            )
    if request.against:
        _life_table_response(loaded, analyzer, point, request.against, found)
    if request.stochastic or request.threshold is not None:
        _stochastic(loaded, analyzer, point, request, fit is not None, found)
    intervals = _over_draws(analyzer, fit, request, found) if fit else {}
    return Analysis(analyzer.model, variant, found, intervals)


def _has_only_marked_states(loaded: LoadedSpec, variant: Variant) -> bool:
    states = loaded.document.spec(variant).states.values()
    return bool(states) and all(state.marked for state in states)


def _of_marked_animals(
    model: Model | None, variant: Variant, request: Request, fit: StoredFit | None, point_in: PointIn
) -> Analysis:
    """Survivorship and life expectancy, which are all that marked animals can tell."""
    if model is None or request.against or request.stochastic or request.threshold is not None:
        cause = "this spec's only states are marked, so there is no population whose growth could be analysed"
        hint = "Without that option, it gives survivorship. Or add a state of numbers, with its reproduction."
        raise fault(Code.METHOD, cause, hint=hint)
    analyzer = SurvivalAnalyzer(model, request.at)
    found = analyzer.analyse(point_in(model, {}))
    return Analysis(analyzer.model, variant, found, _over_draws(analyzer, fit, request, found) if fit else {})


def arbitrary_starts(model: Model, point: Point) -> list[str]:
    """A warning for each state with a diffuse start, since the value that it is analysed from means nothing."""
    if not model.diffuse:
        return []
    starts = initial_values(model, point)
    return [
        f"`{state.name}` has a diffuse start, so the analysis starts it at {np.mean(starts[state.name]):g}, which is "
        "arbitrary. If nothing pulls it back, the results depend on that. Give its `initial` a number."
        for state in model.states
        if state.diffuse
    ]


def _headline_besides_lambda(found: Findings) -> str | None:
    """The measure that gives the population's growth, if lambda differs from it."""
    measures = found.measures
    return next((name for name in _HEADLINES if abs(measures.get(name, math.nan) - measures["lambda"]) > 1e-6), None)


def _check(request: Request, fit: StoredFit | None) -> None:
    """Refuses options that make no sense, alone or together."""
    if request.stochastic not in ("years", "variants", None):
        raise fault(Code.OPTION, f"`--stochastic` cannot be `{request.stochastic}`", hint="Give `years` or `variants`.")
    if request.threshold is not None and not 0 < request.threshold < math.inf:
        raise fault(Code.OPTION, f"the threshold cannot be {request.threshold}", hint="Give a number above zero.")
    if request.target != Request.target and not request.solve:
        raise fault(Code.OPTION, "`--for` needs a parameter to solve for", hint="Add `--solve PARAMETER`.")
    draws_years = request.stochastic == "years" or (request.threshold is not None and not request.stochastic)
    if draws_years:
        _require_all_years(request)
    limits.enforce(request.horizon, limits.TIME_STEPS, "steps to the horizon")
    if fit and (request.against or request.stochastic == "variants"):
        cause = "`--fit` gives the values of one variant, and this analysis needs several"
        raise fault(Code.OPTION, cause, hint="Leave out `--fit`, and put the estimates in `values`.")


def _require_all_years(request: Request) -> None:
    if request.at not in (MEAN, MEAN_INPUTS):
        cause = f"`--at {request.at}` fixes the rates at one time, and this analysis draws from all the years"
        raise fault(Code.OPTION, cause, hint="Leave out `--at`.")


def _over_draws(
    analyzer: Analyzer | SurvivalAnalyzer, fit: StoredFit, request: Request, found: Findings
) -> dict[str, dict[str, float]]:
    """Each measure's mean, sd and 95% highest-density interval over some of a fit's draws."""
    estimate = fit.estimate
    model = analyzer.model
    layout = analyzer.layout
    if estimate.problems:
        found.warnings.append(
            f"The fit behind these intervals is not to be trusted: {wording.status(estimate.problems)}."
        )
    costly = layout.size > 50 or (isinstance(analyzer, Analyzer) and not analyzer.step.linear)
    usual = 200 if costly else 400
    if model.spec.harvest:
        usual = 60

    def measures(each: Findings) -> dict[str, float]:
        return each.measures | _small_vectors(layout, each)

    samples = at_draws(model, estimate, request.draws or usual, lambda point: measures(analyzer.analyse(point, 0)))
    intervals = intervals_of(measures(found), samples)
    found.warnings += gaps_in(intervals, found.measures)
    found.warnings += warnings_of_unestimated(model, estimate, lambda point: analyzer.analyse(point, 0).measures)
    found.facts |= {"fit_method": estimate.method, "fit_draws": len(samples)}
    return dict(json_ready(intervals))


def _small_vectors(layout: Layout, found: Findings) -> dict[str, float]:
    """The values by class that get an interval each, such as `equilibrium[adult]`, if there are few classes."""
    names = [name for name in found.by_class if name.startswith(("long_run", "equilibrium", "stationary"))]
    shown: list[int] = np.flatnonzero(layout.visible).tolist() if layout.visible.sum() <= 20 else []
    return {
        f"{name}[{layout.labels[i]}]".replace("][", ","): float(found.by_class[name][i])
        for name in names
        for i in shown
    }


def _require_projection(analyzer: Analyzer, what: str) -> None:
    if analyzer.model.states_are_logs or (analyzer.model.has_cohorts and not analyzer.step.linear):
        cause = f"{what} needs a projection of numbers, and this model's lambda is that about an equilibrium"
        raise fault(Code.METHOD, cause, hint="Use `forecast`, or `compare`.")


def _life_table_response(
    loaded: LoadedSpec, analyzer: Analyzer, point: Point, against: Variant, found: Findings
) -> None:
    """Adds a life table response experiment (LTRE): what each rate contributes to lambda's change from `against`."""
    _require_projection(analyzer, "an LTRE")
    other = Analyzer(loaded.model(against, strict=False), at=analyzer.timeframe.at)
    response = life_table_response(other.projection(starting_point(other.model)), analyzer.projection(point))
    if found.facts.get("frequency_dependent"):
        found.warnings.append(
            "The LTRE compares the two kernels at their stable structures, so a change in a rate that depends on "
            "frequency, such as mating, counts as a contribution of its own."
        )
    found.facts["ltre"] = {"reference": against.number, **response.measures}
    found.by_class["ltre_contribution"] = response.by_class["contribution"]
    found.matrices |= {f"ltre_{name}": matrix for name, matrix in response.matrices.items()}


def _stochastic(
    loaded: LoadedSpec, analyzer: Analyzer, point: Point, request: Request, fitted: bool, found: Findings
) -> None:
    """Adds the stochastic growth rate and, given a threshold, the risk of quasi-extinction."""
    model = analyzer.model
    threshold = request.threshold
    has_own_risk = threshold is not None and model.demographic_noise is not None
    if has_own_risk and not _demographic_risk(loaded, model, point, request, fitted, found):
        return
    try:
        environment = _environment(loaded, analyzer, point, request, fitted, found)
    except SpecError as error:
        if not has_own_risk:
            raise
        found.mark_undefined(error.faults[0].cause, "log_stochastic_growth_rate")
        return
    start = analyzer.layout.join(initial_values(model, point))
    random = np.random.default_rng(request.seed)
    stochastic.stochastic_growth(environment, start if start.all() else start + 1, request.steps, random, found)
    if threshold is not None and not has_own_risk:
        stochastic.quasi_extinction(environment, start, threshold, request.horizon, random, found)
    if model.latent or found.facts["open"] or analyzer.at_low_density:
        fuller = "the risk of quasi-extinction" if has_own_risk else "`forecast`"
        found.warnings.append(
            "Stochastic growth leaves out process noise, inputs from outside and density dependence; "
            f"{fuller} has them."
        )


def _environment(
    loaded: LoadedSpec, analyzer: Analyzer, point: Point, request: Request, fitted: bool, found: Findings
) -> stochastic.Environment:
    """The varying environment in which the population is projected. What it is goes into `found`."""
    density = _size_for_structure(analyzer, point)
    if density is None:
        _require_projection(analyzer, "stochastic growth")
    environment: stochastic.Environment
    if request.stochastic == "variants":
        environment = _among_variants(loaded, request.among, request.at)
        found.facts["stochastic_over"] = _in_words(request.among)
    else:
        environment = stochastic.OwnYears(analyzer.model, point, fitted, density)
        found.facts["stochastic_over"] = str(environment)
    return environment


def _in_words(variants: Sequence[Variant]) -> str:
    return f"{len(variants):,} variants, drawn with equal weight"


def _demographic_risk(
    loaded: LoadedSpec, model: Model, point: Point, request: Request, fitted: bool, found: Findings
) -> bool:
    """Adds the risk of quasi-extinction under demographic noise. Returns whether stochastic growth is wanted too."""
    assert request.threshold is not None
    _require_all_years(request)
    own = RandomStep(model, point, fitted)
    steps = [own]
    over = str(own.years) if own.years else "constant conditions"
    if request.stochastic == "variants":
        steps = [RandomStep(each, starting_point(each)) for each in _models_alike(loaded, request.among)]
        over = _in_words(request.among) + (", each with its own years" if any(s.years for s in steps) else "")
    random = np.random.default_rng([request.seed, 1])
    demographic_extinction(own, steps, request.threshold, request.horizon, random, found)
    found.facts["quasi_extinction_over"] = f"demographic noise and {over}"
    if fitted:
        found.warnings.append(
            "The risk of quasi-extinction is from `initial`, with the parameters at their estimates. "
            "`forecast --below` starts where the data end, and allows for doubt in the parameters."
        )
    return bool(request.stochastic or own.years)


def _size_for_structure(analyzer: Analyzer, point: Point) -> Array | None:
    """If rates depend on the population's structure, a state of the size at which they depend on nothing else."""
    scaling = analyzer.scaling(point)
    return scaling.start if scaling and scaling.classes.all() else None


def _one_step(analyzer: Analyzer) -> Map:
    """The map by which a population is projected in one variant."""
    point = starting_point(analyzer.model)
    density = _size_for_structure(analyzer, point)
    if density is None:
        kernel = analyzer.projection(point).kernel
        return kernel.matrix.__matmul__ if kernel.small else kernel.apply
    analyzer.step.set(point, density)
    return partial(analyzer.step.advance_at_size, size=density.sum())


def _among_variants(loaded: LoadedSpec, variants: Sequence[Variant], at: str) -> stochastic.Environment:
    """The environment in which each step is that of one of `variants`."""
    return stochastic.among([_one_step(Analyzer(model, at=at)) for model in _models_alike(loaded, variants)])


def _models_alike(loaded: LoadedSpec, variants: Sequence[Variant]) -> list[Model]:
    """The models of `variants`, which must have the same classes if a population is to pass from one to another."""
    models = [loaded.model(variant, strict=False) for variant in variants]
    if len(models) < 2 or len({tuple(Layout(model).labels) for model in models}) > 1:
        cause = "`--stochastic variants` needs two or more variants with the same classes"
        raise fault(Code.OPTION, cause, hint="Add a grid, with a level for each year.")
    return models
