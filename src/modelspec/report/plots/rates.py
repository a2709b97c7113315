"""Rates: along a gradient, through time, and by size or age."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modelspec.data.dimensions import Dimension
from modelspec.equations.point import point_of
from modelspec.graph.algebra import substitute
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CORE, Array, Axis, Node, cells, constant, depends_on
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model
from modelspec.report import panels
from modelspec.report.context import IntervalBand, ReportContext
from modelspec.report.panels import PanelGrid, folded, literal
from modelspec.report.plots.plot import Plot, capped, is_long
from modelspec.report.plots.variants import STYLES
from modelspec.spec.document import base_name
from modelspec.spec.schema import FormSpec

_MOST_RATES = 9
_MOST_LINES = 7
_FEW_LINES = 5  # of an ordered axis, such as age
_GRADIENT = Axis(CORE, "<gradient>", 50)


@dataclass(frozen=True)
class RateCurve:
    """A rate along one axis. `covariate`, with its name, places the cells of that axis on a gradient."""

    name: str
    node: Node
    dimension: Dimension
    covariate: tuple[str, Node] | None = None


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figures of rates across sites, through time, and by size or age."""
    model = context.model
    forms = {base_name(key): rate for key, rate in model.spec.rates.items() if isinstance(rate, FormSpec)}
    forms = {name: form for name, form in forms.items() if name in model.rates and name not in model.unused}
    in_space = [_in_space(model, name, form) for name, form in forms.items()]
    in_time = [_in_time(model, name) for name in dict.fromkeys([*forms, *_estimated_by_time(context)])]
    intervals = ", with 95% intervals" if context.fit else ", at the spec's `values`"
    for name, title, candidates in (
        ("gradient", "Rates from site to site", in_space),
        ("rates-in-time", "Rates through time", in_time),
    ):
        curves = [each for each in candidates if each and (context.fit or not depends_on(each.node, model.variables))]
        if curves:
            caption = f"Each rate is averaged over its other axes{intervals}."
            if any(each.covariate for each in curves):
                title = "Rates along the gradient"
                caption += " Points are the fitted rates at the sites."
            caption += capped(len(curves), _MOST_RATES, "rates")
            yield Plot(name, title, caption, partial(_averages, context, curves[:_MOST_RATES]))
    if by_class := list(_by_class(model)):
        caption = f"At {'the estimates' if context.fit else 'the `values` of the spec'}, averaged over time."
        caption += " Bands are 95% intervals, for estimated rates with a few lines." if context.fit else ""
        caption += " Rates that depend on the state are left out." + capped(len(by_class), _MOST_RATES, "rates")
        title = "Rates by " + " and ".join(dict.fromkeys(context.names.of(each.dimension.name) for each in by_class))
        yield Plot("rates-by-class", title, caption, partial(_curves, context, by_class[:_MOST_RATES]))


def _estimated_by_time(context: ReportContext) -> Iterator[str]:
    """The parameters and rates that a fit has estimated, and that vary only in time. Outputs have their own figure."""
    model = context.model
    for name, quantity in {**model.parameters, **model.rates}.items() if context.fit else ():
        node = quantity.node
        is_own = "." not in name and name not in model.outputs and name not in model.unused
        is_by_time = node.axes and set(node.axes) <= model.clock.axes
        if is_own and is_by_time and depends_on(node, context.point) and not depends_on(node, model.variables):
            yield name


def _in_time(model: Model, name: str) -> RateCurve | None:
    """A rate along the time axis, if it varies in time."""
    node = (model.rates.get(name) or model.parameters[name]).node
    times = [axis for axis in node.axes if axis in model.clock.axes]
    return RateCurve(name, node, model.dimension(times[0])) if times else None


def _in_space(model: Model, name: str, form: FormSpec) -> RateCurve | None:
    """A rate along its gradient or across its sites, if it has either.

    One that is constant in space is drawn too, if the spec names a gradient for it.
    """
    node = model.rates[name].node
    along = _named(model, form.along or "")
    if along is not None and len(along.axes) == 1 and not model.clock.varies(along):
        return RateCurve(name, node, model.dimension(along.axes[0]), (str(form.along), along))
    sites = [axis for axis in node.axes if axis not in model.clock.axes] if form.space != "constant" else []
    named = [axis for axis in sites if axis.name == (form.along or "site")]
    return RateCurve(name, node, model.dimension((named or sites)[0])) if sites else None


def _named(model: Model, text: str) -> Node | None:
    """The known numbers that a name stands for: a column, an axis, a fixed parameter or a rate."""
    table, _, column = text.strip().partition(".")
    if table in model.tables and column in model.tables[table].columns:
        return model.tables[table].columns[column].node
    if text in model.dimensions:
        return model.dimensions[text].node if model.dimensions[text].values is not None else None
    quantity = {**model.parameters, **model.rates}.get(text)
    return quantity.node if quantity and quantity.node.constant else None


def _averages(context: ReportContext, curves: list[RateCurve]) -> Figure:
    """Draws each rate along its axis, averaged over the others."""
    grid = PanelGrid(len(curves), 3, 2.0, width=panels.WIDTH if len(curves) > 1 else panels.NARROW)
    for panel, curve in zip(grid.panels, curves):
        dimension = context.names.axis(curve.dimension)
        band = _averaged(context, curve.node, curve.dimension.axis)
        if curve.covariate:
            label, covariate = curve.covariate
            _gradient(context, panel, curve, covariate, band)
            grid.label(panel, x=literal(context.names.of(label), grid.letters))
        elif dimension.values is None:
            _points(panel, grid.along(panel, dimension), band)
        else:
            panels.curve(panel, grid.along(panel, dimension), _where_estimated(context, curve, band))
        if band.lower.min() >= 0:
            panel.set_ylim(0, 1.04 * panel.get_ylim()[1])
        grid.label(panel, folded(context.names.of(curve.name), grid.letters))
    return grid.figure


def _where_estimated(context: ReportContext, curve: RateCurve, band: IntervalBand) -> IntervalBand:
    """A band without the cells that only hold a starting value, such as survival after the last census."""
    if not context.fit or not context.fit.estimate.held or depends_on(curve.node, context.model.variables):
        return band
    estimate = context.fit.estimate
    axes = (curve.dimension.axis, *(axis for axis in curve.node.axes if axis != curve.dimension.axis))
    points = (context.point, point_of(context.model, estimate.point_with_held_moved()))
    before, after = (evaluate_on(curve.node, axes, point).reshape(axes[0].size, -1) for point in points)
    is_arbitrary = (before != after).any(axis=1)
    return band.map(lambda values: np.where(is_arbitrary, np.nan, values))


def _points(panel: Axes, x: Array, band: IntervalBand) -> None:
    panel.vlines(x, band.lower, band.upper, color=panels.MID, linewidth=3)
    panel.plot(x, band.centre, "o", color=panels.BLUE, markersize=4)


def _gradient(context: ReportContext, panel: Axes, curve: RateCurve, covariate: Node, at_sites: IntervalBand) -> None:
    """Draws a rate at each site against the covariate; and between them too, if nothing else tells them apart."""
    x = evaluate_on(covariate, covariate.axes)
    between = np.linspace(np.nanmin(x), np.nanmax(x), _GRADIENT.size)
    smooth = substitute(curve.node, {covariate: constant(between, [_GRADIENT])})
    if curve.dimension.axis not in smooth.axes:
        panels.curve(panel, between, _averaged(context, smooth, _GRADIENT))
    _points(panel, x, at_sites)


def _averaged(context: ReportContext, node: Node, axis: Axis) -> IntervalBand:
    """A quantity along `axis`, averaged over its other axes; with a fit, with its interval."""
    axes = (axis, *(other for other in node.axes if other != axis))

    def mean(values: Array) -> Array:
        return np.asarray(values.reshape(axis.size, -1).mean(axis=1))

    if context.fit:
        return context.band(lambda run: mean(run.value(node, axes)))
    values = mean(evaluate_on(node, axes, context.point))
    return IntervalBand(values, values, values)


def _by_class(model: Model) -> Iterator[RateCurve]:
    """The rates that vary with size or age, and not with the state."""
    structure = {axis for state in model.visible_states for axis in state.axes}
    for name, quantity in model.rates.items():
        node = quantity.node
        long = [axis for axis in node.axes if axis in structure and is_long(model.dimension(axis))]
        if long and name not in model.unused and not depends_on(node, model.variables):
            yield RateCurve(name, node, model.dimension(long[-1]))


def _by_cell(context: ReportContext, curve: RateCurve, others: list[Axis]) -> IntervalBand:
    """A rate on (cell of `others`, class), averaged over time; if it was estimated, with its interval."""
    axis = curve.dimension.axis
    axes = (*others, axis, *(other for other in curve.node.axes if other in context.model.clock.axes))

    def mean(values: Array) -> Array:
        return np.asarray(values.reshape(cells(others), axis.size, -1).mean(axis=2))

    if context.fit and not curve.node.constant:
        return context.band(lambda run: mean(run.value(curve.node, axes)))
    values = mean(evaluate_on(curve.node, axes, context.point))
    return IntervalBand(values, values, values)


def _curves(context: ReportContext, curves: list[RateCurve]) -> Figure:
    """Draws each rate by size or age, with a line for each of a few cells of its other axes."""
    model = context.model
    grid = PanelGrid(len(curves), 2 if len(curves) == 4 else 3, 1.7, keyed=True)
    keyed: list[list[Axis]] = []
    for panel, curve in zip(grid.panels, curves):
        x = grid.along(panel, context.names.axis(curve.dimension))
        others = [other for other in curve.node.axes if other != curve.dimension.axis and other not in model.clock.axes]
        band = _by_cell(context, curve, others)
        shown = evenly(cells(others), _MOST_LINES if cells(others) <= _MOST_LINES else _FEW_LINES)
        for i, style in zip(shown, STYLES):
            if (band.lower[i] < band.upper[i]).any() and len(shown) <= _FEW_LINES:
                panel.fill_between(
                    x,
                    band.lower[i],
                    band.upper[i],
                    color=style.colour,
                    alpha=0.25 if len(shown) <= 3 else 0.1,
                    linewidth=0,
                )
            panel.plot(x, band.centre[i], color=style.colour, linestyle=style.line, linewidth=1.3)
        if panels.spans_decades(band.centre[shown], 1e4) and band.centre.max() > 1:
            panels.log_scale(panel, "y", band.centre[shown])
        grid.label(panel, folded(context.names.of(curve.name), grid.letters))
        if others and others not in keyed:  # the first key stands at the top; any other, in its own panel
            names = context.cell_names(others)
            labels = [literal(names[i], 110 // len(shown) - 4) for i in shown]
            if keyed:
                panel.legend(panel.lines, labels, fontsize=7, frameon=False)
            else:
                grid.key(dict(zip(labels, panel.lines)))
            keyed.append(others)
    return grid.figure
