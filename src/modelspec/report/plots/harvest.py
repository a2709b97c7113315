"""The yield curve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, folded, literal
from modelspec.report.plots.plot import Plot


def plots(context: ReportContext) -> Iterator[Plot]:
    """The yield curve, for a spec with a `harvest` section."""
    if context.model.spec.harvest:
        caption = "The equilibrium yield and stock under a constant harvest rate, in the mean environment."
        caption += " Where there is a threshold, a stock that falls below it does not recover."
        yield Plot("yield", "The yield curve", caption, partial(_curves, context))


def _curves(context: ReportContext) -> Figure:
    """Draws the equilibrium yield and stock against the harvest rate."""
    found = context.findings
    names = context.model.spec.harvest
    clock = context.model.clock
    if not (names and found.tables.get("harvest")):
        raise ComputationError(found.undefined.get("msy", "there is no equilibrium"))

    def column(name: str) -> Array:
        return np.array([row.get(name) for row in found.tables["harvest"]], dtype=float)

    grid = PanelGrid(2, 2, 2.4, keyed=True)
    rate = column("rate")
    step = clock.unit if clock.every == 1 else None
    words = context.names
    harvested = words.labelled(names.rate) or f"harvest rate {names.rate}, per {step or 'step'}"
    key = {"equilibrium": panels.stroke(panels.BLUE), "maximum sustainable yield": panels.dot(panels.ORANGE)}
    threshold = column("threshold_stock")
    # A stock that meets its threshold collapses at a jump; without one it fades, and its line is unbroken.
    before_jump = (column("stock") > 0) | np.isnan(threshold).all()
    for panel, name, best, label in zip(
        grid.panels,
        ("yield", "stock"),
        ("msy", "msy_stock"),
        (words.labelled(names.catch) or f"{names.catch} per {step or 'step'}", words.of(names.stock)),
    ):
        for part in (before_jump, ~before_jump):
            panel.plot(rate[part], column(name)[part], color=panels.BLUE, linewidth=1.5, clip_on=False)
        panel.plot(found.measures["msy_rate"], found.measures[best], "o", color=panels.ORANGE, markersize=5)
        collapse = found.measures.get("collapse_rate", math.nan)
        if math.isfinite(collapse):
            key["collapse"] = panel.axvline(collapse, color=panels.GREY, linestyle=":", linewidth=1)
        grid.label(panel, name, literal(harvested, grid.letters), folded(label, grid.upright))
        panel.set_ylim(bottom=0)
    if np.isfinite(threshold).any():
        key["threshold"] = grid.panels[1].plot(rate, threshold, color=panels.PINK, linestyle="--")[0]
    grid.key(key)
    return grid.figure
