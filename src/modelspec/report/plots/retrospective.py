"""The retrospective figure: each peel's estimates, over those from all the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.plot import MOST_PANELS, Plot, capped
from modelspec.results.record import RETROSPECTIVE

_STEPS_FOR_A_PEEL = 3  # shown, so that the ends are not lost in a long series
_FEWEST_STEPS = 20


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure, for a fit that has peels."""
    found = context.stored and context.stored.record.diagnostics.get(RETROSPECTIVE)
    if found and found["series"]:
        names = [name for name in found["series"] if "[" not in name]
        caption = (
            "Each blue line is a fit without the last steps of the data, and ends at a dot. If the dots all lie on one "
            "side of the black line, the latest estimate tends to be revised in the same direction."
        )
        caption += capped(len(names), MOST_PANELS, "outputs")
        draw = partial(_peels, context, found, names[:MOST_PANELS])
        yield Plot("retrospective", "How later data revised the estimates", caption, draw)


def _peels(context: ReportContext, found: Mapping[str, Any], names: list[str]) -> Figure:
    grid = PanelGrid(len(names), 2, 2.2, keyed=True)
    shortest = min(found["times"].index(peel["last_step"]) for peel in found["peels"])
    first = max(shortest - max(_FEWEST_STEPS, _STEPS_FOR_A_PEEL * len(found["peels"])), 0)
    for panel, name in zip(grid.panels, names):
        times = grid.along(panel, context.model.clock.time)
        for peel in (peel for peel in found["peels"] if name in peel["series"]):
            values = np.array(peel["series"][name], dtype=float)
            own = times[first : len(values)]
            panel.plot(own, values[first:], "-o", color=panels.BLUE, linewidth=1, markersize=4, markevery=[-1])
        panel.plot(times[first:], np.array(found["series"][name], dtype=float)[first:], color=panels.INK, linewidth=1.6)
        margin = 0.02 * (times[-1] - times[first])
        panel.set_xlim(times[first] - margin, times[-1] + margin)
        rho = found["mohns_rho"][name]
        ending = "" if rho is None else f": rho {rho:.2f}".replace("-", "−")
        grid.label(panel, literal(context.loaded.document.labels.of(name), grid.letters - len(ending)) + ending)
    grid.key({"all the data": panels.stroke(panels.INK), "without the last steps": panels.stroke(panels.BLUE)})
    return grid.figure
