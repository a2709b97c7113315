"""What was found, in the order in which a reader wants it: the population first, and the models after."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from modelspec.report.context import ReportContext
from modelspec.report.findings import effects, growth, hypotheses, marked, trend
from modelspec.report.findings.statements import Statement

Part = Callable[[ReportContext], Iterable[Statement]]


def findings(context: ReportContext, on_error: Callable[[Exception], None], brief: bool = False) -> list[Statement]:
    """The findings. A part that cannot be made goes to `on_error`, since it must not fail the fit that it describes.

    If `brief`, the long run is analysed only for a small model with no fitted trend, as that takes time.
    """

    def attempt(part: Part) -> list[Statement]:
        try:
            with np.errstate(all="ignore"):
                return list(part(context))
        except Exception as error:
            on_error(error)
            return []

    found = attempt(trend.of_trend)
    if not (brief and (found or growth.is_large(context.model))):
        found += attempt(growth.of_long_run)
    supported = attempt(hypotheses.of_hypotheses)
    estimates = attempt(effects.of_effects) or attempt(effects.of_vital_rates)
    if found:
        return [*found, *supported, *estimates]
    return [*attempt(marked.of_marked), *(estimates or attempt(effects.of_first_parameters)), *supported]
