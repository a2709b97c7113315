"""What a ranking says of each factor."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.naming import level_words
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.plot import Plot, capped
from modelspec.results.ranking import LevelSupport
from modelspec.spec.labels import Labels

_MOST_LEVELS = 48


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure of each level's weight, if variants were ranked."""
    if rows := context.support:
        caption = (
            "The summed weight of the variants that hold each hypothesis. Within a group, the weights sum to 1."
            + capped(len(rows), _MOST_LEVELS, "levels")
        )
        yield Plot(
            "support",
            "Support for each hypothesis",
            caption,
            partial(_bars, rows[:_MOST_LEVELS], context.loaded.document.labels),
        )


def _bars(rows: list[LevelSupport], words: Labels) -> Figure:
    """Draws a bar for each level, with a gap between factors."""
    factors = list(dict.fromkeys(row["factor"] for row in rows))
    y = np.arange(len(rows)) + 0.6 * np.array([factors.index(row["factor"]) for row in rows])
    labels = [literal(level_words(words, row["factor"], row["level"]), 70) for row in rows]
    grid = PanelGrid(height=0.2 * (y[-1] + 1.4), left=panels.margin_for(labels), right=0.6)
    weights = [r["weight"] for r in rows]
    panel = grid.panels[0]
    panel.bar_label(panel.barh(y, weights, 0.75, color=panels.BLUE), fmt="%.2f", padding=3, fontsize=panels.SMALL)
    panel.set_yticks(y, labels)
    panel.set(xlim=(0, 1), ylim=(y[-1] + 0.7, -0.7))
    grid.label(panel, x="weight")
    return grid.figure
