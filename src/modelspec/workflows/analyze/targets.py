"""`analyze --solve`: the value of one parameter that brings a measure to a target."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from modelspec.analysis.analyzer import Analyzer
from modelspec.analysis.solving import solve
from modelspec.build.checks import check_model
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.equations.point import Point
from modelspec.errors import Code, ModelspecError, SpecError, fault, suggest
from modelspec.model.parts import Model
from modelspec.results.points import one_cell
from modelspec.spec.grid import Variant

# The point to analyse a model at, given the values of any elements that a fit would lack.
PointIn = Callable[[Model, Mapping[str, float]], Point]
# The analyzer and the point at which the parameter has a given value.
Trial = Callable[[float], tuple[Analyzer, Point]]


def value_that_meets(target: str, key: str, loaded: LoadedSpec, variant: Variant, point_in: PointIn, at: str) -> float:
    """The value of `key`, a parameter or one cell of it, that meets `target`, which is `measure=value`."""
    measure, goal = _read_target(target)
    model = loaded.model(variant)
    element, start = one_cell(model, variant, key, point_in(model, {}))
    quick = _with_one_program(loaded, variant, element, start, point_in, at)
    trial = quick or _rebuilding(loaded, variant, key, point_in, at)

    def measured(value: float) -> dict[str, float]:
        analyzer, point = trial(value)
        if measure == "lambda":
            return {measure: analyzer.growth_rate(point)}
        return analyzer.analyse(point, detail=0).measures

    def gap(value: float) -> float:
        try:
            return measured(value).get(measure, math.nan) - goal
        except ModelspecError:
            return math.nan

    known = measured(start)
    if measure not in known:
        raise fault(Code.OPTION, f"`--solve` cannot aim at `{measure}`", hint=suggest(measure, known, "measures"))
    return solve(gap, start, f"`{key}` gives {measure} = {goal:g}")


def _read_target(target: str) -> tuple[str, float]:
    measure, _, wanted = target.partition("=")
    try:
        goal = float(wanted)
    except ValueError:
        goal = math.nan
    if not math.isfinite(goal):
        raise fault(Code.OPTION, f"cannot read the target `{target}`", hint="Write, for instance, `--for lambda=1`.")
    return measure.strip(), goal


def _with_one_program(
    loaded: LoadedSpec, variant: Variant, element: str, start: float, point_in: PointIn, at: str
) -> Trial | None:
    """Trials that share one compiled model; or None if the value is needed to build it.

    Given a prior, the element becomes an input of the compiled model, so that no trial builds anything.
    """
    try:
        model = loaded.changed(settings={element: f"normal({start!r}, 1)"}).model(variant)
    except SpecError:  # it must be known beforehand, as in `to: {age: age + delay}`
        return None
    analyzer = Analyzer(model, at=at)

    def trial(value: float) -> tuple[Analyzer, Point]:
        given = (replace(u, start=np.full_like(u.start, value)) if u.names == (element,) else u for u in model.unknowns)
        changed = replace(model, unknowns=tuple(given))
        check_model(changed)
        return analyzer, point_in(changed, {element: value})

    return trial


def _rebuilding(loaded: LoadedSpec, variant: Variant, key: str, point_in: PointIn, at: str) -> Trial:
    """Trials that each build the model anew."""

    def trial(value: float) -> tuple[Analyzer, Point]:
        model = loaded.changed(settings={key: value}).model(variant)
        return Analyzer(model, at=at), point_in(model, {})

    return trial
