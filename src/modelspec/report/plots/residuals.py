"""Each series' quantile residuals: against the normal that they should follow, and through time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modelspec.graph.nodes import Array
from modelspec.inference.optimisation.gaussian import Z95
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.plots.plot import Plot, capped
from modelspec.results.checks import wording
from modelspec.results.checks.residuals import LARGEST, Residuals, residuals_of
from modelspec.results.checks.timing import Timeline, timeline_of
from modelspec.results.checks.verdicts import FitCheck, FitVerdict, failures

_MOST_SERIES = 6
_MOST_POINTS = 1500
_TAIL = 50  # however many residuals there are, so many at each end are all drawn


def plots(context: ReportContext) -> Iterator[Plot]:
    """One figure, with a row for each series. Those that failed a check come first."""
    if not (context.fit and context.fit.record.checks):
        return
    failed = failures(context.fit.record.checks)
    series = [each for each in residuals_of(context.fit.prediction).values() if isinstance(each, Residuals)]
    series = [each for each in series if len(each.scores) > 1]
    if not series:
        return
    series.sort(key=lambda each: all(verdict.series != each.name for verdict in failed))
    shown = series[:_MOST_SERIES]
    bases = "; or ".join(dict.fromkeys(wording.BASES[each.basis] for each in shown))
    caption = (
        f"Each value is set against {bases}. If the model is true, these quantile residuals are independent standard "
        "normals. On the left they then follow the line; a steeper run means overdispersion. On the right they scatter "
        f"evenly through time, with 95% in the band. None is drawn beyond {LARGEST:g}."
    )
    caption += capped(len(series), _MOST_SERIES, "series")
    yield Plot("residuals", "What the model leaves unexplained", caption, partial(_draw, context, shown, failed))


def _draw(context: ReportContext, series: Sequence[Residuals], failed: Sequence[FitVerdict]) -> Figure:
    model = context.model
    grid = panels.PanelGrid(2 * len(series), columns=2)
    labels = context.loaded.document.labels
    for residuals, left, right in zip(series, grid.panels[::2], grid.panels[1::2]):
        own = [verdict for verdict in failed if verdict.series == residuals.name]
        name = panels.literal(labels.of(residuals.name), grid.letters // 2 if own else grid.letters)
        of_shape = failures(own, FitCheck.OVERDISPERSION, FitCheck.EXCESS_ZEROS)
        _against_normal(left, residuals.scores, panels.ORANGE if of_shape else panels.BLUE)
        grid.label(left, _title(name, of_shape), "normal quantile", "residual")
        if timeline := timeline_of(model, residuals):
            of_time = failures(own, FitCheck.AUTOCORRELATION, FitCheck.TREND)
            _through_time(grid, right, model, timeline, panels.ORANGE if of_time else panels.BLUE)
            grid.label(right, _title(name, of_time), y="residual")
        else:
            right.set_axis_off()
    return grid.figure


def _title(name: str, failed: Sequence[FitVerdict]) -> str:
    return f"{name}: {', '.join(wording.NAMES[each.check] for each in failed)}" if failed else name


def _against_normal(panel: Axes, scores: Array, colour: str) -> None:
    count = len(scores)
    ranks = np.arange(count)
    ranks = np.unique(np.concatenate([ranks[:_TAIL], evenly(count, _MOST_POINTS // 5), ranks[-_TAIL:]]))
    expected = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks])
    panel.plot(expected[[0, -1]], expected[[0, -1]], color=panels.GREY, linewidth=1)
    panel.plot(expected, np.sort(scores)[ranks], "o", color=colour, markersize=2.5)


def _through_time(grid: panels.PanelGrid, panel: Axes, model: Model, timeline: Timeline, colour: str) -> None:
    """The residuals as points, and their mean at each time as a line."""
    x = grid.along(panel, model.dimension(timeline.time))
    shown = evenly(len(timeline.scores), _MOST_POINTS)
    times, which, counts = np.unique(timeline.times, return_inverse=True, return_counts=True)
    panel.axhspan(-Z95, Z95, color=panels.PALE, linewidth=0)
    panel.axhline(0, color=panels.GREY, linewidth=0.8)
    panel.plot(x[timeline.times[shown]], timeline.scores[shown], "o", color=colour, markersize=2.5, alpha=0.7, mew=0)
    panel.plot(x[times], np.bincount(which, timeline.scores) / counts, color=panels.INK, linewidth=0.9)
