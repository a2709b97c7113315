"""What capture histories say of survival, in a model that has no population to follow."""

from __future__ import annotations

import math
from collections.abc import Iterator

from modelspec.analysis.survivorship import SurvivalAnalyzer
from modelspec.equations.point import Point
from modelspec.report.context import ReportContext
from modelspec.report.findings.growth import step_name
from modelspec.report.findings.statements import Estimated, Statement
from modelspec.results.intervals import at_draws, intervals_of, warnings_of_unestimated

_DRAWS = 400


def of_marked(context: ReportContext) -> Iterator[Statement]:
    """Mean survival and life expectancy after marking, unless they follow from what the fit could not estimate."""
    model = context.model
    if not (context.fit and model.marked) or model.states:
        return
    analyzer = SurvivalAnalyzer(model)
    estimate = context.fit.estimate

    def measured(point: Point) -> dict[str, float]:
        return analyzer.analyse(point, 0).measures

    if warnings_of_unestimated(model, estimate, measured):
        return
    measures = measured(context.point)
    intervals = intervals_of(measures, at_draws(model, estimate, _DRAWS, measured))

    def estimated(name: str) -> Estimated:
        return Estimated(measures[name], *(intervals.get(name, {}).get(end, math.nan) for end in ("lower", "upper")))

    step = step_name(model)
    animals = sum(int(each.table.histories.counts.sum()) for each in model.marked)
    what = "releases" if any(each.table.entry.marray for each in model.marked) else "marked animals"
    yield Statement(f"From {animals:,} {what}, mean survival over the {step} after marking is {estimated('survival')}.")
    text = "That is apparent survival: an animal that leaves for good counts as dead."
    if math.isfinite(measures["life_expectancy"]):
        text += f" It gives a life expectancy, in {step}s from marking, of {estimated('life_expectancy')}."
    yield Statement(text)
