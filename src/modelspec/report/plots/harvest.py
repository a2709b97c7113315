"""The yield curve."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array
from modelspec.report import panels as s
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.plot import Plot


def plots(case: ReportContext) -> Iterator[Plot]:
    if case.model.spec.harvest:
        caption = "Where yield and stock settle under a constant harvest rate, in the mean environment."
        caption += " Where there is a threshold, a stock that falls below it does not recover."
        yield Plot("yield", "The yield curve", caption, partial(_curves, case))


def _curves(case: ReportContext) -> Figure:
    found, names, clock = case.findings, case.model.spec.harvest, case.model.clock
    if not (names and found.tables.get("harvest")):
        raise ComputationError(found.undefined.get("msy", "there is no equilibrium"))

    def column(name: str) -> Array:
        return np.array([row.get(name) for row in found.tables["harvest"]], dtype=float)

    sheet, rate, step = PanelGrid(2, 2, 2.4, keyed=True), column("rate"), clock.unit if clock.every == 1 else None
    key = {"equilibrium": s.stroke(s.BLUE), "maximum sustainable yield": s.dot(s.ORANGE)}
    threshold = column("threshold_stock")
    # A stock that meets its threshold collapses at a jump; without one it fades, and its line is unbroken.
    before_jump = (column("stock") > 0) | np.isnan(threshold).all()
    for panel, name, best, label in zip(
        sheet.panels,
        ("yield", "stock"),
        ("msy", "msy_stock"),
        (f"{literal(names.catch, 20)} per {step or 'step'}", literal(names.stock, 30)),
    ):
        for part in (before_jump, ~before_jump):
            panel.plot(rate[part], column(name)[part], color=s.BLUE, linewidth=1.5, clip_on=False)
        panel.plot(found.measures["msy_rate"], found.measures[best], "o", color=s.ORANGE, markersize=5)
        if math.isfinite(collapse := found.measures.get("collapse_rate", math.nan)):
            key["collapse"] = panel.axvline(collapse, color=s.GREY, linestyle=":", linewidth=1)
        sheet.label(panel, name, f"harvest rate {literal(names.rate, 20)}, per {step or 'step'}", label)
        panel.set_ylim(bottom=0)
    if np.isfinite(threshold).any():
        key["threshold"] = sheet.panels[1].plot(rate, threshold, color=s.PINK, linestyle="--")[0]
    sheet.key(key)
    return sheet.figure
