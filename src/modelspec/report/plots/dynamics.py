"""The fitted states and outputs through time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from modelspec.analysis.findings import joined
from modelspec.graph.nodes import Array, Axes, Node, cells
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.findings.trend import observed_periods
from modelspec.report.panels import PanelGrid, folded
from modelspec.report.plots.plot import MOST_PANELS, Plot, capped, is_long

_MOST_APART = 50  # more sites or plots than this are summed, as a few of them would show little
_TITLES = {"states": "The population through time", "outputs": "Other quantities through time"}


@dataclass(frozen=True)
class Series:
    """A quantity with a panel for each cell of `apart`, summed over `summed`."""

    name: str
    node: Node
    apart: Axes
    summed: Axes

    @classmethod
    def of(cls, model: Model, name: str, node: Node) -> Series:
        node = model.clock.stepwise(node)
        others = [axis for axis in node.axes if axis != model.clock.axis]
        summed = tuple(axis for axis in others if is_long(model.dimension(axis)) or axis.size > _MOST_APART)
        return cls(name, node, tuple(axis for axis in others if axis not in summed), summed)

    def values(self, run: Run) -> Array:
        """The quantity in one run, on (panel, time)."""
        time = run.model.clock.axis
        laid_out = run.value(self.node, (*self.apart, time, *self.summed))
        return np.asarray(laid_out.reshape(cells(self.apart), time.size, -1).sum(axis=2))


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figures of the fitted states and outputs, if the model runs over dated steps."""
    if not context.fit or not context.model.clock.dated or context.model.clock.steps < 2:
        return
    model = context.model
    # Numbers of individuals can be added up over sizes or ages; lengths and rates cannot.
    counts = model.counts or [state.name for state in model.states if not model.states_are_logs]
    states = [Series.of(model, state.name, state.variable) for state in context.model.visible_states]
    outputs = [Series.of(model, name, q.node) for name, q in model.outputs.items() if model.clock.varies(q.node)]
    for name, offered, addable in (("states", states, counts), ("outputs", outputs, [])):
        if shown := [series for series in offered if not series.summed or series.name in addable]:
            caption = "As fitted to all the data, with 95% intervals."
            if name == "states" and not observed_periods(model):
                caption = "A projection from the spec's initial numbers, at the fitted rates, with 95% intervals."
            summed = dict.fromkeys(context.names.of(model.dimension(a).name) for each in shown for a in each.summed)
            caption += f" Numbers are summed over {joined(list(summed), 'and')}." if summed else ""
            caption += capped(sum(cells(series.apart) for series in shown), MOST_PANELS, "series")
            if left_out := [context.names.in_prose(series.name) for series in offered if series not in shown]:
                caption += f" Left out, since a sum over its classes may mean nothing: {', '.join(left_out)}."
            yield Plot(name, _TITLES[name], caption, partial(_draw, context, shown))


def _draw(context: ReportContext, shown: list[Series]) -> Figure:
    model = context.model
    count = min(sum(cells(series.apart) for series in shown), MOST_PANELS)
    columns = 2 if count in (2, 4) or model.clock.steps > 60 else 3
    height = 2.2 if count <= 2 else 1.4
    grid = PanelGrid(count, columns, height)
    unused = iter(grid.panels)
    for series in shown:
        band = context.band(series.values)
        what = context.names.of(series.name)
        for (i, cell), panel in zip(enumerate(context.cell_names(series.apart)), unused):
            own = band.map(partial(np.take, indices=i, axis=0))
            panels.curve(panel, grid.along(panel, context.names.axis(model.clock.time)), own)
            panels.fit_y_axis(panel, own.centre, own)
            grid.label(panel, folded(cell or what, grid.letters), y=folded(what, grid.upright) if cell else "")
    return grid.figure
