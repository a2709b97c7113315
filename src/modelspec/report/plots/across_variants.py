"""Each parameter's estimate and interval in the leading variants of a sweep, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modelspec.graph.nodes import Array
from modelspec.inference.methods import METHODS
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.naming import Names
from modelspec.report.panels import PanelGrid, folded, literal
from modelspec.report.plots.plot import Plot, capped
from modelspec.report.plots.variants import STYLES, variant_labels
from modelspec.results.storage.stored import StoredFit, StoredResults
from modelspec.spec.tree import is_number

_MOST_PANELS = 12
_CELLS_IN_A_PANEL = 5
_WHOLE = "all"  # the tick of a parameter that some variants do not split into cells


@dataclass(frozen=True)
class _CellGroup:
    """Cells of one parameter that differ only in their last label. `names` are as in the fits' tables."""

    title: str
    names: list[str]

    @property
    def ticks(self) -> list[str]:
        return [_split(name)[1] for name in self.names]


def _split(name: str) -> tuple[str, str]:
    """A panel's title and a tick: `b[north, ·]` and `2` for `b[north,2]`; `b` and `2` for `b[2]`."""
    parameter, _, labels = name.removesuffix("]").partition("[")
    leading, _, last = labels.rpartition(",")
    return f"{parameter}[{leading}, ·]" if leading else parameter, last or _WHOLE


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure `across-variants`, for a sweep in which several variants were ranked."""
    results = context.ranked
    ranked = [row.variant for row in results.ranking if row.ranked] if results else []
    if not results or len(ranked) < 2:
        return
    caption = "The estimate, or for a sampler the median, with its 95% interval. Variants stand in order of rank;"
    caption += " a hollow mark is a fit that failed its checks. Parameters are matched by name, which need not mean"
    caption += f" the same in every variant. Taking each in turn, at most {_MOST_PANELS} panels are shown."
    caption += " An interval that goes far beyond the rest is cut at the edge."
    caption += capped(len(ranked), len(STYLES), "variants", "The best")
    title = "Each parameter across the variants"
    yield Plot("across-variants", title, caption, partial(_draw, results, ranked[: len(STYLES)]))


def _chosen_panels(fits: list[StoredFit]) -> list[_CellGroup]:
    """Every parameter gets one panel before any gets two, and those that more variants share come first."""
    cells: dict[str, dict[str, None]] = {}
    holders: dict[str, set[int]] = {}
    for i, fit in enumerate(fits):
        for name in fit.record.parameters:
            parameter = name.partition("[")[0]
            cells.setdefault(parameter, {})[name] = None
            holders.setdefault(parameter, set()).add(i)
    by_parameter = []
    for parameter in sorted(cells, key=lambda parameter: -len(holders[parameter])):
        by_title: dict[str, list[str]] = {}
        for name in sorted(cells[parameter], key=lambda name: (name != parameter, name.count(","))):
            by_title.setdefault(_split(name)[0], []).append(name)
        by_parameter.append(
            [
                _CellGroup(title, names[start : start + _CELLS_IN_A_PANEL])
                for title, names in by_title.items()
                for start in range(0, len(names), _CELLS_IN_A_PANEL)
            ]
        )
    in_turn = [panel for turn in itertools.zip_longest(*by_parameter) for panel in turn if panel]
    return [panel for own in by_parameter for panel in own if panel in in_turn[:_MOST_PANELS]]


def _interval(fit: StoredFit, name: str) -> list[float]:
    """The centre, and the lower and upper ends; NaN for what the fit lacks."""
    row = fit.record.parameters.get(name)
    if row is None or (row.lower is None and row.upper is None and name in fit.estimate.held):
        return [np.nan] * 3
    centre, lower, upper = (np.nan if value is None else value for value in (row.estimate, row.lower, row.upper))
    if not METHODS[fit.record.method].optimises:
        # The mean of a skewed posterior can lie outside its highest-density interval.
        centre = np.median(fit.estimate.flat_draws[:, list(fit.estimate.names).index(name)])
    return [centre, lower, upper]


def _draw(results: StoredResults, numbers: list[int]) -> Figure:
    fits = [results.fit(number) for number in numbers]
    chosen = _chosen_panels(fits)
    grid = PanelGrid(max(len(chosen), 1), 3, 1.45, left=0.65, below=0.9, keyed=True)
    for axes, panel in zip(grid.panels, chosen):
        _intervals(axes, panel, fits)
        title, ticks = _in_words(panel, fits)
        grid.name_ticks(axes, ticks)
        if panel.ticks == [_WHOLE]:
            axes.set_xticks([])
        grid.label(axes, folded(title, grid.letters))
    labels = variant_labels([fit.variant for fit in fits], 135 - 6 * len(fits), results.loaded.document.labels)
    marks = [panels.stroke(style.colour, marker=style.marker, markersize=4, linestyle="none") for style in STYLES]
    grid.key(dict(zip(labels, marks)))
    return grid.figure


def _in_words(panel: _CellGroup, fits: list[StoredFit]) -> tuple[str, list[str]]:
    """A panel's title and ticks, in the spec's words if it has any for them."""
    title = panel.title
    ticks = panel.ticks
    for i, name in enumerate(panel.names):
        fit = next(fit for fit in fits if name in fit.record.parameters)
        names = Names(fit.loaded.document.labels, fit.model)
        if names.labelled(name):
            *leading, last = names.places(name) or [_WHOLE]
            title = names.of(name.partition("[")[0]) + (f" ({', '.join(leading)})" if leading else "")
            ticks[i] = ticks[i] if is_number(ticks[i]) and last.endswith(f" {ticks[i]}") else literal(last, 20)
    return title, ticks


def _intervals(axes: Axes, panel: _CellGroup, fits: list[StoredFit]) -> None:
    """Draws one panel: at each cell's tick, a mark and an interval for each fit that has the cell."""
    values = np.array([[_interval(fit, name) for name in panel.names] for fit in fits])  # fit, cell, centre and ends
    offsets = 0.8 * ((np.arange(len(fits)) + 0.5) / len(fits) - 0.5)
    for fit, own, offset, style in zip(fits, values, offsets, STYLES):
        x = np.arange(len(panel.names)) + offset
        face = style.colour if fit.record.ok else "white"
        axes.vlines(x, own[:, 1], own[:, 2], color=style.colour, linewidth=1)
        axes.plot(x, own[:, 0], style.marker, color=style.colour, markerfacecolor=face, markersize=4.5, mew=0.9)
    axes.set_xlim(-0.5, len(panel.names) - 0.5)
    centres, lower, upper = values.reshape(-1, 3).T
    _scale(axes, centres[np.isfinite(centres)], np.concatenate([lower, upper]))


def _scale(axes: Axes, centres: Array, ends: Array) -> None:
    """Makes the y axis logarithmic if the values span decades. An interval that would flatten the rest is cut."""
    if not centres.size:
        return
    ends = ends[np.isfinite(ends)]
    if panels.spans_decades(np.append(centres, ends.max(initial=centres.max()))):
        shown = np.concatenate([centres, ends.clip(centres.min() / 100, centres.max() * 100)])
        panels.log_scale(axes, "y", shown)
        axes.set_ylim(shown.min() / 1.3, shown.max() * 1.3)
    elif ends.size:
        reach = 10 * max(np.ptp(centres), np.median(np.abs(ends - np.median(centres))))
        shown = np.concatenate([centres, ends.clip(centres.min() - reach, centres.max() + reach)])
        if margin := 0.05 * np.ptp(shown):
            axes.set_ylim(shown.min() - margin, shown.max() + margin)
