"""The variants of a grid that is only analysed, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from matplotlib.figure import Figure

from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.findings.growth import growth_measure, step_name
from modelspec.report.naming import variant_words
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.plot import Plot

_OTHERWISE = {"msy": "maximum sustainable yield", "equilibrium_total": "population at equilibrium"}


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure `scenarios`: each variant's growth; or, where that has no meaning, its yield or its equilibrium."""
    scenarios = context.scenarios
    rates = {
        i: each.findings.measures[name] for i, each in enumerate(scenarios) if (name := growth_measure(each.findings))
    }
    if rates:
        caption = "At the values in the spec. To the right of the dotted line, the population grows."
        what = f"growth rate, per {step_name(context.model)}"
        yield Plot("scenarios", "Growth in each scenario", caption, partial(_draw, context, rates, what, 1))
        return
    for measure, what in _OTHERWISE.items():
        found = {i: each.findings.measures.get(measure, math.nan) for i, each in enumerate(scenarios)}
        if values := {i: value for i, value in found.items() if math.isfinite(value)}:
            title = f"The {what} in each scenario"
            yield Plot("scenarios", title, "At the values in the spec.", partial(_draw, context, values, what, 0))
            return


def _draw(context: ReportContext, values: dict[int, float], what: str, origin: float) -> Figure:
    """Draws a line from `origin` to each scenario's value."""
    labels = context.loaded.document.labels
    variants = [context.scenarios[i].variant for i in values]
    names = [literal(f"{each.number}: {each.name or variant_words(labels, each.levels)}", 70) for each in variants]
    grid = PanelGrid(height=0.26 * len(names) + 0.3, left=panels.margin_for(names), right=0.5)
    panel = grid.panels[0]
    rows = range(len(names))
    panel.axvline(origin, color=panels.GREY, linestyle=":", linewidth=1)
    panel.hlines(rows, origin, list(values.values()), color=panels.MID, linewidth=2)
    panel.plot(list(values.values()), rows, "o", color=panels.BLUE)
    for row, value in enumerate(values.values()):
        side, offset = ("left", 7) if value >= origin else ("right", -7)
        panel.annotate(
            f"{value:.4g}",
            (value, row),
            (offset, 0),
            textcoords="offset points",
            ha=side,
            va="center",
            size=panels.SMALL,
        )
    panel.set_yticks(rows, names)
    panel.set_ylim(len(names) - 0.4, -0.6)
    panel.margins(x=0.12)
    grid.label(panel, x=what)
    return grid.figure
