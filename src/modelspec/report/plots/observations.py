"""The data beside what the fit expects of them."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from modelspec.analysis.findings import joined
from modelspec.data.dimensions import Dimension
from modelspec.formula.distributions import Multinomial
from modelspec.graph.algebra import is_operation, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axis, cells
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Observation
from modelspec.report import panels
from modelspec.report.context import IntervalBand, ReportContext
from modelspec.report.naming import capitalised
from modelspec.report.panels import PanelGrid, folded, literal
from modelspec.report.plots.plot import MOST_PANELS, Plot, capped, is_long
from modelspec.results.run_values import drawn, expected, is_plain_poisson

_MOST_OBSERVATIONS = 6
_MOST_APART = 50
_MOST_POINTS = 5_000
_MOST_COLUMNS = 8
_MOST_TIMES = 14
_MOST_TIMES_ALONE = 32
_MOST_BARS = 34
_BARS = "#c4cbd3"


class Survey:
    """One observed quantity and its fitted values, laid out as (group, time, class).

    A class is a size or an age; a group is a cell of all the other axes. An axis that it lacks has one cell.
    Where groups are many, as the sites of an occupancy survey are, they are `summed` as classes would be.
    """

    def __init__(self, context: ReportContext, observation: Observation) -> None:
        self.context = context
        self.observation = observation
        model = context.model
        dimensions = [model.dimension(axis) for axis in observation.axes]
        records = {table.entry.rows for table in model.tables.values()}
        self.of_records = any(dimension.name in records for dimension in dimensions)
        self.time = next((d for d in dimensions if d.axis in model.clock.axes), None)
        self.composition = isinstance(observation.distribution, Multinomial)
        others = [] if self.of_records else [d for d in dimensions if d is not self.time]
        values = evaluate_on(observation.observed, observation.axes)
        if is_operation(without_names()(observation.observed), "log") or (values[observation.counted] < 0).any():
            others = []  # logs do not add up, so each cell has its own panel
        if isinstance(observation.distribution, Multinomial):
            self.classes: Dimension | None = model.dimension(observation.distribution.along)
        else:
            self.classes = next((d for d in reversed(others) if is_long(d)), None)
        is_pooled = self.classes is None and cells(d.axis for d in others) > _MOST_APART
        self.summed = [self.classes] if self.classes else others if is_pooled else []
        last = [d.axis for d in (self.time, *self.summed) if d is not None]
        self._grouping: list[Axis] = [axis for axis in observation.axes if axis not in last]
        self._order = [observation.axes.index(axis) for axis in (*self._grouping, *last)]
        self._expected = expected(observation)
        self.counted = self._arranged(observation.counted).astype(bool)
        self.observed = self.laid_out(values)
        self.sampled = np.asarray(self.counted.any(axis=2))
        self.groups = np.flatnonzero(self.sampled.any(axis=1))

    def _arranged(self, values: np.ndarray) -> Array:
        times = len(self.time) if self.time else 1
        classes = cells(dimension.axis for dimension in self.summed)
        return values.transpose(self._order).reshape(-1, times, classes)

    def laid_out(self, values: Array) -> Array:
        """Values on the observation's axes as (group, time, class), with zero in the cells that are not counted."""
        return np.where(self.counted, self._arranged(values), 0.0)

    @property
    def name(self) -> str:
        """What was observed, in words."""
        return self.context.names.of(self.observation.name)

    @property
    def group_names(self) -> list[str]:
        return self.context.cell_names(self._grouping)

    def _mean(self, run: Run) -> Array:
        return self.laid_out(run.value(self._expected, self.observation.axes))

    def centre(self, ahead: bool = False) -> Array:
        """The fitted means; or, if `ahead`, those predicted from the smoothed states of the step before."""
        return self.context.centre(lambda run: self._mean(run.expected() if ahead else run))

    @cached_property
    def _totals_by_run(self) -> Array:
        return np.array([self._mean(run).sum(axis=2) for run in self.context.runs])

    def totals(self) -> IntervalBand:
        """The fitted mean, summed over classes, on (group, time)."""
        best = self.context.best
        return IntervalBand.of(self._totals_by_run, self._mean(best).sum(axis=2) if best else None)

    def replicated(self) -> IntervalBand:
        """The interval in which the total of a new observation would fall, on (group, time)."""
        random = np.random.default_rng(0)
        if is_plain_poisson(self.observation.distribution):
            # A sum of Poisson counts is Poisson, which spares drawing every cell.
            means = np.nan_to_num(self._totals_by_run).clip(0, 1e15)
            return IntervalBand.of(random.poisson(means.repeat(5, axis=0)).astype(float))
        new = (self.laid_out(drawn(run, self.observation, random)) for run in self.context.runs)
        return IntervalBand.of(np.array([each.sum(axis=2) for each in new]))


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figures of a fit against its data: by class, through time, and observed against fitted."""
    if not context.fit:
        return
    observations = [each for each in context.model.observations if each.counted.any()]
    surveys = [Survey(context, each) for each in observations[:_MOST_OBSERVATIONS]]
    for survey in surveys:
        if survey.of_records:  # a row for each individual or plot has no order to draw along
            continue
        if survey.classes:
            yield _distributions_plot(survey, context.names.axis(survey.classes))
        if survey.time and not survey.composition:
            yield _series_plot(survey, context.names.axis(survey.time))
    if surveys:
        caption = "A point for each observed value; on the line, the fit is exact."
        if any(map(_is_binary, surveys)):
            caption += " Outcomes of 0 or 1 are averaged in up to ten groups of similar fitted value."
        if context.model.latent:
            caption += " On the right, each value is predicted from the fitted state of the step before. That is the"
            caption += " harder test, but it is no forecast: fitted states have seen all the data, later ones too."
        if any(survey.counted.sum() > _MOST_POINTS for survey in surveys):
            caption += f" At most {_MOST_POINTS:,} evenly spaced values of each are shown."
        caption += capped(len(observations), _MOST_OBSERVATIONS, "observations")
        yield Plot("fitted", "Observed against fitted", caption, partial(_observed_against_fitted, surveys))


def _series_plot(survey: Survey, time: Dimension) -> Plot:
    names = survey.context.names
    over = [names.of(dimension.name) for dimension in survey.summed]
    summed = f", summed over {joined(over, 'and')}" if over else ""
    caption = f"{capitalised(names.in_prose(survey.observation.name))}{summed}, at the times of observation."
    caption += " Few points should lie outside the pale band."
    caption += capped(len(survey.groups), MOST_PANELS, "groups")
    return Plot("series", f"{survey.name} through time", caption, partial(_series, survey, time))


def _series(survey: Survey, time: Dimension) -> Figure:
    """Draws the observed and fitted totals through time, with a panel for each group."""
    groups = survey.groups[:MOST_PANELS]
    names = survey.group_names
    columns = 2 if len(groups) <= 4 or len(time) > 60 else 3
    height = 2.2 if len(groups) <= 2 else 1.5
    grid = PanelGrid(len(groups), columns, height, keyed=True)
    fitted = survey.totals()
    new = survey.replicated()
    observed = survey.observed.sum(axis=2)
    what = folded(survey.name, grid.upright)
    for panel, group in zip(grid.panels, groups):
        seen = survey.sampled[group]
        where_seen = operator.itemgetter((group, seen))
        x = grid.along(panel, time)[seen]
        panels.ribbon(panel, x, new.map(where_seen), panels.PALE)
        panels.curve(panel, x, fitted.map(where_seen))
        panel.plot(x, where_seen(observed), "o", color=panels.INK, markersize=3 if len(x) < 60 else 1.8)
        panels.fit_y_axis(panel, np.concatenate([where_seen(observed), where_seen(fitted.centre)]), new.map(where_seen))
        grid.label(panel, literal(names[group], grid.letters), y=what)
    grid.key(
        {
            "observed": panels.dot(panels.INK),
            "fitted": panels.stroke(panels.BLUE),
            "95% interval of the mean": panels.swatch(panels.MID),
            "95% interval of a new observation": panels.swatch(panels.PALE),
        }
    )
    return grid.figure


def _distributions_plot(survey: Survey, classes: Dimension) -> Plot:
    """The plot of distributions over sizes or ages. It chooses which groups and times fit on the figure."""
    times = np.flatnonzero(survey.sampled.any(axis=0))
    alone = len(survey.groups) == 1
    most = _MOST_TIMES_ALONE if alone else _MOST_TIMES
    caption = f"{capitalised(survey.context.names.in_prose(survey.observation.name))} by {classes.name}."
    caption += " Each distribution is scaled to its own height"
    caption += ", and its observed total stands beside it."
    width = _classes_in_a_bar(classes)
    if width > 1:
        caption += f" Each bar joins {width} classes."
    caption += capped(len(survey.groups), _MOST_COLUMNS, "groups") + capped(len(times), most, "times", "Evenly spaced,")
    times = times[evenly(len(times), most)]
    if alone:  # its times run on from one column to the next
        rows = max(4, math.ceil(len(times) / 4))
        columns = [(survey.groups[0], times[first : first + rows]) for first in range(0, len(times), rows)]
    else:
        columns = [(group, times) for group in survey.groups[:_MOST_COLUMNS]]
    title = f"{classes.name} distributions, observed and fitted"
    return Plot("distributions", title, caption, partial(_distributions, survey, classes, columns))


def _classes_in_a_bar(classes: Dimension) -> int:
    return math.ceil(len(classes) / _MOST_BARS)


def _distributions(survey: Survey, classes: Dimension, columns: list[tuple[int, np.ndarray]]) -> Figure:
    """Draws distributions in columns. Each column is a group with its times, the earliest on top."""
    labels = [literal(label) for label in survey.time.labels] if survey.time else [""]
    rows = len(columns[0][1])
    left = panels.margin_for(labels)
    alone = len(survey.groups) == 1
    width = panels.WIDTH if len(columns) > 2 else panels.NARROW
    height = max(0.52 * rows, 2.0)
    gap = left if alone else 0.25
    grid = PanelGrid(len(columns), _MOST_COLUMNS, height, left=left, gap=gap, width=width, keyed=True)
    fitted = survey.centre()
    names = survey.group_names
    for panel, (group, times) in zip(grid.panels, columns):
        x = grid.along(panel, classes)
        pairs = [(survey.observed[group, t], fitted[group, t]) if survey.sampled[group, t] else None for t in times]
        _stack(panel, x, _classes_in_a_bar(classes), pairs)
        named = times if alone or panel is grid.panels[0] else times[:0]
        panel.set_yticks(0.3 - np.arange(len(named)), [labels[time] for time in named])
        panel.set_ylim(0.95 - rows, 1)
        grid.label(panel, literal(names[group], grid.letters - 2))
    grid.key({"observed": panels.swatch(_BARS), "fitted": panels.stroke(panels.BLUE)})
    return grid.figure


def _stack(panel: Axes, x: Array, joined: int, pairs: list[tuple[Array, Array] | None]) -> None:
    """Draws observed bars and a fitted line for each pair, one unit beneath the last.

    Each bar sums `joined` classes. One panel is far quicker to draw than many.
    """
    starts = np.arange(0, len(x), joined)
    half = (x[1] - x[0]) / 2 if len(x) > 1 else 0.5
    edges = np.append(x[starts] - half, x[-1] + half)
    bars = []
    lines = []
    for row, pair in enumerate(pairs):
        if pair is None:
            panel.text(edges.mean(), 0.3 - row, "not sampled", ha="center", fontsize=7, color=panels.GREY)
            continue
        observed, fitted = (np.add.reduceat(each, starts) for each in pair)
        scale = 0.85 / (max(np.abs(observed).max(), np.abs(fitted).max()) or 1)
        bars.append(np.column_stack([edges.repeat(2), np.pad(observed.repeat(2), 1) * scale - row]))
        lines.append(np.column_stack([(edges[1:] + edges[:-1]) / 2, fitted * scale - row]))
        total = f"{observed.sum():,.0f}" if observed.sum() >= 100 else f"{observed.sum():.3g}"
        panel.text(edges[-1], 0.6 - row, total, ha="right", fontsize=7, color=panels.INK)
    panel.add_collection(PolyCollection(bars, facecolors=_BARS, edgecolors=_BARS, linewidths=0.4))
    panel.add_collection(LineCollection(lines, colors=panels.BLUE, linewidths=1.1))
    panel.set_xlim(edges[0], edges[-1])
    panel.spines["left"].set_visible(False)
    panel.tick_params(axis="y", length=0)


def _is_binary(survey: Survey) -> bool:
    return survey.observation.distribution.discrete and set(survey.observed[survey.counted].tolist()) <= {0, 1}


def _alike(values: Array) -> list[np.ndarray]:
    """The positions of the values, in up to ten groups of similar ones. Equal values stay together."""
    order = np.argsort(values, kind="stable")
    ranked = values[order].round(12)
    starts = np.unique(np.searchsorted(ranked, ranked[np.linspace(0, len(order), 10, endpoint=False).astype(int)]))
    return np.split(order, starts[1:])


def _observed_against_fitted(surveys: list[Survey]) -> Figure:
    """Draws observed against fitted values; with process noise, also against those from the previous fitted state."""
    kinds = ("fitted", "from the previous fitted state") if surveys[0].context.model.latent else ("fitted",)
    count = len(surveys) * len(kinds)
    columns = 2 if len(kinds) == 2 else 3
    alone = count == 1
    grid = PanelGrid(
        count,
        columns,
        2.6 if count < 3 else 2.1,
        width=panels.NARROW if alone else panels.WIDTH,
        right=1.85 if alone else 0.25,
    )
    for panel, (survey, kind) in zip(grid.panels, itertools.product(surveys, kinds)):
        fitted = survey.centre(ahead=kind != "fitted")[survey.counted]
        observed = survey.observed[survey.counted]
        if _is_binary(survey):
            tenths = _alike(fitted)
            given = survey.observation.weights
            weights = np.ones(len(fitted)) if given is None else survey.laid_out(given)[survey.counted]
            means = (
                [np.average(each[tenth], weights=weights[tenth]) for tenth in tenths] for each in (fitted, observed)
            )
            fitted, observed = map(np.array, means)
        shown = evenly(len(fitted), _MOST_POINTS)
        _scatter(panel, fitted[shown], observed[shown])
        grid.label(panel, folded(survey.name, grid.letters), kind, "observed")
    return grid.figure


def _scatter(panel: Axes, fitted: Array, observed: Array) -> None:
    both = np.concatenate([fitted, observed])
    many = len(fitted) > 400
    ends = [np.nanmin(fitted), np.nanmax(fitted)]
    panel.plot(ends, ends, color=panels.GREY, linewidth=0.8)
    style = {"markersize": 2.5, "alpha": 0.4} if many else {"markersize": 4, "alpha": 0.75}
    panel.plot(fitted, observed, "o", color=panels.BLUE, markeredgewidth=0, rasterized=len(fitted) > 1_000)[0].set(
        **style
    )
    if panels.spans_decades(both):
        panels.log_scale(panel, "x", both)
        panels.log_scale(panel, "y", both)
