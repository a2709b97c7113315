"""`analyze`: one variant's analysis at its `values` or over a fit's draws, with whatever else is asked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.analysis import stochastic
from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.findings import Findings
from modelspec.analysis.layout import Layout
from modelspec.analysis.perturbation import life_table_response
from modelspec.analysis.solving import solve
from modelspec.errors import Code, ComputationError, ModelspecError, fault, listing, suggest
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array
from modelspec.inference.sampling import evenly, highest_density
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import Model
from modelspec.model.point import Point, initial_values, point_of, starting_point
from modelspec.spec.grid import Variant
from modelspec.study import frames
from modelspec.study.plain import plain
from modelspec.study.results import StoredFit
from modelspec.study.subject import Subject

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ALWAYS = ("lambda", "damping_ratio", "R0", "generation_time")
_MOST_IN_JSON = 60  # classes, for a matrix to be written out


@dataclass(frozen=True)
class Request:
    """What is asked beyond the usual. See docs/analysis.md."""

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


@dataclass
class Analysis:
    """`analysis["lambda"]` reads any key of `to_dict`."""

    _model: Model = field(repr=False)
    _variant: Variant = field(repr=False)
    _found: Findings = field(repr=False)
    _spread: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)

    @property
    def measures(self) -> dict[str, float]:
        """Every single number, such as `lambda`; NaN where undefined."""
        return dict.fromkeys(_ALWAYS, math.nan) | self._found.measures

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(self._found.warnings))

    @property
    def intervals(self) -> pd.DataFrame:
        """With a fit: each measure's posterior mean, sd and 95% highest-density interval."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._spread, orient="index")

    def table(self, name: str) -> pd.DataFrame:
        """One of `transitions`, `parameters`, `groups`, `eviction`, `harvest` and `quasi_extinction`."""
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

    def __getitem__(self, key: str) -> Any:
        return self.measures[key] if key in self.measures else self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        model, found, layout = self._model, self._found, Layout(self._model)
        shown = {s.name: [model.dimension(axis).name for axis in s.axes] for s in model.visible_states}
        result: dict[str, Any] = {
            "spec": model.spec.name,
            "variant": self._variant.number,
            **self.measures,
            **found.facts,
        }
        result |= {
            "step": model.clock.unit,
            "states": shown,
            "intervals": self._spread or None,
            **found.tables,
        }
        result["axes"] = {name: frames.coordinate(model.dimensions[name]) for names in shown.values() for name in names}
        result["by_class"] = {
            name: {s: part for s, part in layout.split(v).items() if s in shown} for name, v in found.by_class.items()
        }
        result["matrices"] = {name: matrix for name, matrix in found.matrices.items() if len(matrix) <= _MOST_IN_JSON}
        return dict(
            plain(result | {"undefined": found.undefined, "warnings": self.warnings, "notes": list(model.notes)})
        )


def analyzer_of(subject: Subject, variant: Variant, model: Model | None = None) -> Analyzer:
    def refined(factor: int) -> Model:
        spec = subject.document.spec(variant)
        axes = {
            name: axis.model_copy(update={"bins": axis.bins and axis.bins * factor}) for name, axis in spec.axes.items()
        }
        return subject.model(variant, spec=spec.model_copy(update={"axes": axes, "observe": {}}), strict=False)

    return Analyzer(model or subject.model(variant), refined)


def fitted_point(model: Model, elements: dict[str, float]) -> Point:
    point = point_of(model, elements)
    if lacking := [name for u in model.unknowns for name, x in zip(u.names, point[u.variable].ravel()) if np.isnan(x)]:
        raise fault(
            Code.NOT_COMPARABLE,
            f"the fit has no estimate of {listing(lacking, 5)}",
            hint="It is a fit of another model; check `--variant`.",
        )
    return point


def analyze(subject: Subject, variant: Variant, request: Request, fit: StoredFit | None = None) -> Analysis:
    solved = None
    if request.solve:
        solved = _solved(subject, variant, request, fit)
        subject = subject.changed(settings={request.solve: solved})
    analyzer = analyzer_of(subject, variant)
    model = analyzer.model
    point = fitted_point(model, fit.estimate.point) if fit else starting_point(model)
    found = analyzer.analyse(point, detail=2 if request.full else 1)
    if solved is not None:
        found.facts["solved"] = {"parameter": request.solve, "value": solved, "for": request.target}
    if request.against:
        _ltre(subject, analyzer, point, request.against, found)
    if request.stochastic or request.threshold is not None:
        _stochastic(subject, model, point, request, found)
    return Analysis(model, variant, found, _over_draws(analyzer, fit, request, found) if fit else {})


def _over_draws(analyzer: Analyzer, fit: StoredFit, request: Request, found: Findings) -> dict[str, dict[str, float]]:
    estimate, model = fit.estimate, analyzer.model
    if estimate.problems:
        found.warnings.append(f"The fit behind these intervals is not to be trusted: {estimate.status}.")
    usual = 60 if model.spec.harvest else 200 if analyzer.layout.size > 500 or not analyzer.step.linear else 400
    rows = []
    for draw in estimate.flat_draws[evenly(len(estimate.flat_draws), request.draws or usual)]:
        try:
            each = analyzer.analyse(fitted_point(model, dict(zip(estimate.names, draw))), detail=0)
        except ComputationError:
            each = Findings()
        rows.append(each.measures | _small_vectors(analyzer.layout, each))
    centre, spread = found.measures | _small_vectors(analyzer.layout, found), {}
    for name in centre:
        values = np.array([row.get(name, np.nan) for row in rows])
        if len(finite := values[np.isfinite(values)]) > 1:
            lower, upper = highest_density(finite)
            spread[name] = {
                "estimate": centre[name],
                "mean": finite.mean(),
                "sd": finite.std(ddof=1),
                "lower": lower,
                "upper": upper,
            }
            spread[name]["share_defined"] = len(finite) / len(values)
    partial = [name for name in found.measures if name in spread and spread[name]["share_defined"] < 0.975]
    if partial:
        least = min(spread[name]["share_defined"] for name in partial)
        found.warnings.append(
            f"Intervals for {listing(partial, 6)} leave out up to {1 - least:.0%} of the draws, in which they are undefined."
        )
    found.facts |= {"fit_method": estimate.method, "fit_draws": len(rows)}
    return dict(plain(spread))


def _small_vectors(layout: Layout, found: Findings) -> dict[str, float]:
    """Those that deserve an interval for each class."""
    names = [name for name in found.by_class if name.startswith(("long_run", "equilibrium", "stationary"))]
    shown = np.flatnonzero(layout.visible) if layout.visible.sum() <= 20 else []
    return {
        f"{name}[{layout.labels[i]}]".replace("][", ","): float(found.by_class[name][i])
        for name in names
        for i in shown
    }


def _solved(subject: Subject, variant: Variant, request: Request, fit: StoredFit | None) -> float:
    assert request.solve
    measure, _, wanted = (part.strip() for part in request.target.partition("="))
    try:
        goal = float(wanted)
    except ValueError:
        raise fault(
            Code.OPTION,
            f"cannot read the target `{request.target}`",
            hint="Write, for instance, `--for lambda=1`.",
        ) from None
    model, (name, labels) = subject.model(variant), split_key(request.solve)
    if name not in model.parameters:
        raise fault(
            Code.OPTION,
            f"{variant} has no parameter `{name}`",
            hint=suggest(name, model.parameters, "parameters"),
        )
    quantity = model.parameters[name]
    cells = Cells.empty(quantity.dimensions)
    if (chosen := cells.at(labels)).sum() != 1:
        raise fault(
            Code.OPTION,
            f"`{name}` is an array",
            hint=f"Solve for one cell, such as `{cells.names(name, chosen)[0]}`.",
        )

    def point_in(model: Model) -> Point:
        return fitted_point(model, fit.estimate.point) if fit else starting_point(model)

    def gap(value: float) -> float:
        try:
            trial = Analyzer(subject.changed(settings={request.solve or "": value}).model(variant))
            point = point_in(trial.model)
            found = (
                {"lambda": trial.growth_rate(point)} if measure == "lambda" else trial.analyse(point, detail=0).measures
            )
        except ModelspecError:
            return math.nan
        if measure not in found:
            raise fault(
                Code.OPTION,
                f"this model has no measure `{measure}`",
                hint=suggest(measure, found, "measures"),
            )
        return found[measure] - goal

    start = float(evaluate_on(quantity.node, cells.axes, point_in(model))[chosen][0])
    return solve(gap, start, f"`{request.solve}` gives {measure} = {goal:g}")


def _ltre(subject: Subject, analyzer: Analyzer, point: Point, against: Variant, found: Findings) -> None:
    other = analyzer_of(subject, against)
    response = life_table_response(
        other.projection(starting_point(other.model)), Analyzer(analyzer.model).projection(point)
    )
    found.facts["ltre"] = {"reference": against.number, **response.measures}
    found.by_class["ltre_contribution"] = response.by_class["contribution"]
    found.matrices |= {f"ltre_{name}": matrix for name, matrix in response.matrices.items()}


def _stochastic(subject: Subject, model: Model, point: Point, request: Request, found: Findings) -> None:
    environment: stochastic.Environment
    if request.stochastic == "variants":
        analyzers = [analyzer_of(subject, variant) for variant in request.among]
        if len(analyzers) < 2 or len({tuple(analyzer.layout.labels) for analyzer in analyzers}) > 1:
            raise fault(
                Code.OPTION,
                "`--stochastic variants` needs two or more variants with the same classes",
                hint="Add a grid.",
            )
        environment = stochastic.among(
            [analyzer.projection(starting_point(analyzer.model)).kernel for analyzer in analyzers]
        )
    elif request.stochastic in ("years", None):
        environment = stochastic.OwnYears(model, point)
    else:
        raise fault(
            Code.OPTION,
            f"`--stochastic` cannot be `{request.stochastic}`",
            hint="Give `years` or `variants`.",
        )
    start: Array = Layout(model).join(initial_values(model, point))
    random = np.random.default_rng(request.seed)
    stochastic.stochastic_growth(environment, start if start.all() else start + 1, request.steps, random, found)
    if request.threshold is not None:
        stochastic.quasi_extinction(environment, start, request.threshold, request.horizon, 5_000, random, found)
    if (
        model.latent
        or any(flow.origin is None for flow in model.flows)
        or found.facts.get("lambda_at") != "any density"
    ):
        found.warnings.append(
            "Stochastic growth leaves out process noise, inputs from outside and density dependence; `forecast` has them."
        )
