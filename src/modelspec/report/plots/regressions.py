"""Fitted rates over the data that they were fitted to, such as survival by size over each individual's fate.

The covariate is the column, of those that an observation's mean uses, with the most values. If the mean follows from it
alone, or from it within a few groups, the fitted curve is drawn. Otherwise data and fit are both averaged within bins
of it, which keeps whatever else differs between small and large.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modelspec.data.tables import name_for
from modelspec.formula.distributions import Univariate
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Integers, Node, depends_on, in_order
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Observation
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, folded
from modelspec.report.plots.plot import MOST_PANELS, Plot, capped
from modelspec.results.run_values import expected

_FEWEST_VALUES = 4  # of a covariate, for it to be a scale
_MOST_GROUPS = 9
_MOST_POINTS = 2_000
_CURVE_POINTS = 80
_BINS = 10


@dataclass(frozen=True)
class Regression:
    """One panel: some of an observation's counted cells, in the order of a covariate.

    `exact` says whether the fitted mean is a function of that covariate.
    """

    observation: Observation
    covariate: str
    group: str
    cells: Integers
    x: Array
    exact: bool


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure `rates-over-data`, if some data are regressions on a covariate."""
    observations = context.model.observations if context.fit else ()
    found = [each for observation in observations for each in _regressions(context, observation)]
    if found:
        caption = "Lines are the fitted means, with their 95% intervals. Grey points are the data, and black points the"
        caption += f" data's means in up to {_BINS} bins of equal size."
        if not all(each.exact for each in found):
            caption += " A line with marks joins the mean of the fitted values in each of those bins, as the rate also"
            caption += " depends on other things, such as age or year."
        caption += capped(len(found), MOST_PANELS, "panels")
        yield Plot(
            "rates-over-data", "Fitted rates over their data", caption, partial(_draw, context, found[:MOST_PANELS])
        )


def _counted(observation: Observation, values: Array) -> Array:
    return np.asarray(values[observation.counted])


def _values(observation: Observation, node: Node) -> Array:
    return _counted(observation, evaluate_on(node, observation.axes))


def _mean(observation: Observation, run: Run) -> Array:
    return _counted(observation, run.value(expected(observation), observation.axes))


def _regressions(context: ReportContext, observation: Observation) -> list[Regression]:
    """The panels of one observation; none if its mean uses a state, or no covariate."""
    model = context.model
    if not isinstance(observation.distribution, Univariate) or depends_on(expected(observation), model.variables):
        return []
    used = set(in_order([expected(observation)]))
    covariates = {
        f"{name}.{key}": _values(observation, column.node)
        for name, table in model.tables.items()
        for key, column in table.columns.items()
        if column.node in used and set(column.node.axes) <= set(observation.axes)
    }
    distinct = {name: len(np.unique(x)) for name, x in covariates.items() if np.isfinite(x).all()}
    if max(distinct.values(), default=0) < _FEWEST_VALUES:
        return []
    covariate = max(distinct, key=distinct.__getitem__)
    x = covariates[covariate]
    order = np.argsort(x, kind="stable")
    fitted = _mean(observation, context.runs[0])
    for labels in _groupings(context, observation):
        groups = {label: order[labels[order] == label] for label in dict.fromkeys(labels.tolist())}
        if len(groups) <= _MOST_GROUPS and all(_is_a_curve(x[cells], fitted[cells]) for cells in groups.values()):
            return [Regression(observation, covariate, name, cells, x[cells], True) for name, cells in groups.items()]
    return [Regression(observation, covariate, "", order, x[order], False)]


def _groupings(context: ReportContext, observation: Observation) -> Iterator[np.ndarray]:
    """Ways to group the counted cells, as a name for each: not at all, by an axis, or by a column of their records."""
    yield np.full(int(observation.counted.sum()), "")
    records = {str(table.entry.rows): table for table in context.model.tables.values() if table.entry.rows}
    for axis, positions in zip(observation.axes, np.nonzero(observation.counted) if observation.axes else ()):
        if table := records.get(context.model.dimension(axis).name):
            for header in table.table.columns:
                what = context.names.of(f"{table.name}.{name_for(header)}").removeprefix(f"{table.name}.")
                cells = table.table.column_at(table.table.columns.index(header))
                if len(cells.texts) <= 4 * _MOST_GROUPS:
                    yield np.array([f"{what} {cells.cell(row)}" for row in positions.tolist()])
        elif axis.size <= _MOST_GROUPS:
            yield np.array(context.cell_names([axis]))[positions]


def _is_a_curve(x: Array, y: Array) -> bool:
    """Whether y, in the order of x, has one value at each x and turns at most twice."""
    steps = np.diff(y)
    moves = np.abs(steps) > 1e-9 * np.abs(y).max()
    turns = int(np.count_nonzero(np.diff(np.sign(steps[moves]))))
    return len(np.unique(x)) >= _FEWEST_VALUES and not moves[np.diff(x) == 0].any() and turns <= 2


def _draw(context: ReportContext, regressions: list[Regression]) -> Figure:
    count = len(regressions)
    width = panels.WIDTH if count > 1 else panels.NARROW
    height = 2.3 if count <= 3 else 1.6
    grid = PanelGrid(count, 2 if count == 4 else 3, height, width=width, keyed=True)
    for panel, each in zip(grid.panels, regressions):
        _panel(context, panel, each)
        what = context.names.of(each.observation.name)
        covariate = context.names.of(each.covariate)
        if context.model.tables[each.covariate.partition(".")[0]].entry.standardize:
            covariate += ", standardized"
        title = folded(each.group or what, grid.letters)
        grid.label(
            panel, title, panels.literal(covariate, grid.letters), folded(what, grid.upright) if each.group else ""
        )
    key = {"observed": panels.dot(panels.GREY), "mean of a bin": panels.dot(panels.INK)}
    grid.key(key | {"fitted": panels.stroke(panels.BLUE), "95% interval": panels.swatch(panels.MID)})
    return grid.figure


def _panel(context: ReportContext, panel: Axes, regression: Regression) -> None:
    observation = regression.observation
    x = regression.x
    observed = _values(observation, observation.observed)[regression.cells]
    weights = (
        np.ones(len(x)) if observation.weights is None else _counted(observation, observation.weights)[regression.cells]
    )
    starts = np.unique(np.searchsorted(x, x[np.linspace(0, len(x), _BINS, endpoint=False).astype(int)]))

    def binned(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values * weights, starts) / np.add.reduceat(weights, starts))

    def fitted(run: Run) -> Array:
        return _mean(observation, run)[regression.cells]

    shown = evenly(len(x), _MOST_POINTS)
    style = {"markersize": 2.5, "markeredgewidth": 0, "alpha": 0.35 if len(x) > 100 else 0.9}
    panel.plot(x[shown], observed[shown], "o", color=panels.GREY, zorder=0.5, rasterized=len(shown) > 500)[0].set(
        **style
    )
    if regression.exact:
        at = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], _CURVE_POINTS)).clip(max=len(x) - 1))
        panels.curve(panel, x[at], context.band(lambda run: fitted(run)[at]))
    else:
        panels.curve(panel, binned(x), context.band(lambda run: binned(fitted(run))), marker="D")
    if len(x) >= 3 * _BINS:
        panel.plot(binned(x), binned(observed), "o", color=panels.INK, markersize=3.5)
