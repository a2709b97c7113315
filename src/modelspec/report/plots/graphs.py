"""Diagrams with arrows: the life-cycle graph, and the food web with its covariates."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.path import Path

from modelspec.graph.algebra import ZERO, add_up
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, cells, depends_on
from modelspec.model.parts import Model, Quantity
from modelspec.report import panels
from modelspec.report.context import IntervalBand, ReportContext
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.kernels import bins_of
from modelspec.report.plots.plot import Plot
from modelspec.results.strict_json import number

_MOST_STAGES = 20
_MOST_SPECIES = 24
_MOST_NUMBERS = 30
_BEHIND_TEXT = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}


def life_cycle_plots(context: ReportContext) -> Iterator[Plot]:
    """The life-cycle graph, for a model with transitions among a few discrete classes."""
    model = context.model
    continuous = any(model.dimension(axis).edges is not None for state in model.visible_states for axis in state.axes)
    if model.flows and not continuous and sum(cells(state.axes) for state in model.visible_states) <= _MOST_STAGES:
        caption = "Arrows give what one individual contributes in a step, in the mean environment"
        caption += ", and at low density if density matters. Survival is drawn above the classes, reproduction below."
        yield Plot("life-cycle", "The life cycle", caption, partial(_life_cycle, context))


def web_plots(context: ReportContext) -> Iterator[Plot]:
    """The food web and the covariates' effects, for an autoregressive model that has them."""
    model = context.model
    about_dashes = " A dashed arrow's 95% interval includes zero." if context.fit else ""
    web = _coefficients(model, "interactions")
    if web and len(web.dimensions[0]) <= _MOST_SPECIES:
        caption = (
            "An arrow runs from a species to one whose growth it changes; its width is the coefficient." + about_dashes
        )
        yield Plot("food-web", "The food web", caption, partial(_food_web, context, web))
    effects = _coefficients(model, "covariates")
    if effects and max(map(len, effects.dimensions)) <= 2 * _MOST_SPECIES:
        caption = (
            "The change in population growth for one unit of each covariate, which is one sd if it is standardized."
        )
        caption += " An empty cell is not in the model."
        caption += " A star marks a 95% interval that excludes zero." if context.fit else ""
        yield Plot("covariates", "Effects of the covariates", caption, partial(_covariates, context, effects))


def _canvas(height: float) -> tuple[PanelGrid, Axes]:
    """A figure of one panel without axes, whose units are inches from its centre."""
    grid = PanelGrid(height=height, left=0.1, right=0.1, below=0.05, keyed=True)
    panel = grid.panels[0]
    panel.set(xlim=(-grid.panel_width / 2, grid.panel_width / 2), ylim=(-height / 2, height / 2))
    panel.set_axis_off()
    return grid, panel


def _arrow(panel: Axes, points: Array, colour: str, width: float = 1.1, dashed: bool = False) -> None:
    """Draws an arrow along the Bézier curve of two to four control points."""
    segment = {2: Path.LINETO, 3: Path.CURVE3, 4: Path.CURVE4}[len(points)]
    codes = [Path.MOVETO] + [segment] * (len(points) - 1)
    line = FancyArrowPatch(path=Path(points, codes), arrowstyle="-", color=colour, linewidth=width)
    line.set_linestyle((0, (3, 2)) if dashed else "solid")
    heading = (points[-1] - points[-2]) / np.linalg.norm(points[-1] - points[-2])
    size = 0.07 + 0.018 * width
    across = np.array([-heading[1], heading[0]])
    base = points[-1] - 0.7 * size * heading
    panel.add_artist(line)
    panel.fill(*np.transpose([base + size * heading, base + across * size / 2.4, base - across * size / 2.4]), colour)


def _wrapped(label: str, letters: int) -> str:
    """A label on up to three lines of `letters` letters."""
    lines = textwrap.wrap(label.replace("_", " ").replace(",", ", "), letters, max_lines=3, placeholder="…")
    return "\n".join(map(literal, lines))


def _arrivals(context: ReportContext) -> Array:
    """What arrives in each class from outside, in the mean environment with nobody there."""
    model = context.model
    arriving = {}
    empty = dict.fromkeys(model.variables, ZERO)
    for state in model.states:
        flows = [flow for flow in model.flows if flow.origin is None and flow.arrives and flow.into == state.name]
        mean = context.analyzer.timeframe.mean(add_up(flow.delivered for flow in flows), empty)
        arriving[state.name] = evaluate_on(mean, state.axes, context.point)
    return context.analyzer.layout.join(arriving)


def _life_cycle(context: ReportContext) -> Figure:
    """Draws the classes in a row, with arrows for survival above them and for reproduction below."""
    bins = bins_of(context, None)
    kept = np.flatnonzero(bins.of_class >= 0)
    count = len(bins.labels)
    projection = context.analyzer.projection(context.point)
    survival = projection.survival.matrix[np.ix_(kept, kept)]
    inputs = _arrivals(context)[kept]
    births = projection.reproduction.matrix[np.ix_(kept, kept)] if projection.reproduction else 0 * survival
    grid, panel = _canvas(3.4)
    spacing = min(grid.panel_width / count, 2.0)
    x = (np.arange(count) - (count - 1) / 2) * spacing
    radius = min(0.31 * spacing, 0.42)
    numbered = np.count_nonzero(survival) + np.count_nonzero(births) <= _MOST_NUMBERS

    def write(at: Array, value: float, colour: str) -> None:
        text = f"{value:,.0f}" if 1_000 <= value < 1e7 else f"{value:.3g}"
        panel.text(at[0], at[1], text, ha="center", va="center", fontsize=7.5, color=colour, bbox=_BEHIND_TEXT)

    for matrix, side, colour in ((survival, 1, panels.BLUE), (births, -1, panels.ORANGE)):
        longest = max(3, np.abs(np.subtract(*np.nonzero(matrix))).max(initial=0))
        for to, origin in np.argwhere(matrix != 0):
            points = _route(x[origin], x[to], radius, spacing, side, longest)
            _arrow(panel, points, colour)
            middle = [0.5, 0.5] if len(points) == 2 else [0.125, 0.375, 0.375, 0.125]
            if numbered:
                write(middle @ points + [0, 0.13 if len(points) == 2 else 0], matrix[to, origin], colour)
    for i in np.flatnonzero(inputs > 0):
        _arrow(panel, np.array([[x[i], -radius - 0.6], [x[i], -radius - 0.04]]), panels.GREEN)
        write(np.array([x[i], -radius - 0.7]), inputs[i], panels.GREEN)
    for centre, label in zip(x, bins.labels):
        panel.add_artist(Circle((centre, 0), radius, facecolor=panels.PALE, edgecolor=panels.BLUE, linewidth=0.8))
        panel.text(centre, 0, _wrapped(label, max(4, int(radius * 29))), ha="center", va="center", fontsize=7.5)
    kinds = (("survival and growth", panels.BLUE, survival), ("reproduction", panels.ORANGE, births))
    kinds_drawn = [*kinds, ("arrivals from outside, in all", panels.GREEN, inputs)]
    grid.key(
        {name: panels.stroke(colour) for name, colour, values in kinds_drawn if values.any() or colour == panels.BLUE}
    )
    return grid.figure


def _route(start: float, end: float, radius: float, spacing: float, side: int, longest: int) -> Array:
    """The control points of an arrow between two classes.

    It runs straight on to the next class, loops for staying, and otherwise arches above (`side` 1) or below (-1).
    """
    reach = round((end - start) / spacing)
    rim = radius + 0.03
    if reach == 1 and side > 0:
        return np.array([[start + radius, 0], [end - rim, 0]])
    if reach == 0:
        loop = np.array([[-0.35, 0.94], [-1.1, 2.2], [1.1, 2.2], [0.35, 1.0]])
        return np.asarray(loop * [radius, side * radius] + [start, 0])
    lean = np.sign(reach) * 0.5 * radius
    top = side * (radius + 1.6 * abs(reach) / longest)
    foot = side * 0.87 * radius
    inset = (end - start) * 0.12
    # Arches land further round the rim the further they come, so that their heads stay apart.
    angle = 0.15 + 1.2 * abs(reach) / longest
    landing = [end - np.sign(reach) * rim * np.cos(angle), side * rim * np.sin(angle)]
    return np.array([[start + lean, foot], [start + lean + inset, top], [landing[0] - inset, top], landing])


def _coefficients(model: Model, name: str) -> Quantity | None:
    """The `interactions` or `covariates` of `mar`, if the spec has them and they do not depend on the state."""
    if not (model.spec.mar and getattr(model.spec.mar, name)):
        return None
    quantity = model.parameters.get(f"mar.{name}") or model.parameters.get(name)
    return quantity if quantity and not depends_on(quantity.node, model.variables) else None


def coefficient_band(context: ReportContext, quantity: Quantity) -> IntervalBand:
    """A matrix of coefficients with their intervals, on (response, source), averaged over time."""
    own = [dimension.axis for dimension in quantity.dimensions]
    axes = (*own, *(axis for axis in quantity.axes if axis not in own))

    def table(values: Array) -> Array:
        return np.asarray(values.reshape(cells(own[:-1]), own[-1].size, -1).mean(axis=2))

    centre = table(evaluate_on(quantity.node, axes, context.point))
    if not context.fit:
        return IntervalBand(centre, centre, centre)
    band = IntervalBand.of(np.array([table(run.value(quantity.node, axes)) for run in context.runs]), centre)
    # A coefficient that is itself estimated gets the interval that the table of estimates gives it.
    for i, labels in enumerate(itertools.product(*(dimension.labels for dimension in quantity.dimensions))):
        row = context.fit.record.parameters.get(f"{quantity.node.name}[{','.join(labels)}]")
        if row and len(axes) == len(own):
            band.lower.flat[i] = number(row.lower)
            band.upper.flat[i] = number(row.upper)
    return band


def _food_web(context: ReportContext, web: Quantity) -> Figure:
    """Draws the species on an ellipse, with an arrow for each interaction."""
    band = coefficient_band(context, web)
    labels = context.names.axis(web.dimensions[0]).labels
    grid, panel = _canvas(4.8 if len(labels) > 3 else 3.2)
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(labels)) + 0.5) / len(labels)
    reach = 1.9 if len(labels) > 3 else 1.1
    radius = min(0.44, 4.4 / len(labels))
    places = np.column_stack([3.2 * np.cos(angles), reach * np.sin(angles)])
    links = np.argwhere(band.centre != 0)
    for response, source in links:
        effect = band.centre[response, source]
        start = places[source]
        end = places[response]
        chord = (end - start) / np.linalg.norm(end - start)
        bend = (start + end) / 2 + 0.3 * np.array([chord[1], -chord[0]])
        first, last = (p + (radius + 0.05) * (bend - p) / np.linalg.norm(bend - p) for p in (start, end))
        colour = panels.BLUE if effect > 0 else panels.ORANGE
        unsure = not band.lower[response, source] * band.upper[response, source] > 0
        width = 0.5 + 3.5 * abs(effect) / np.abs(band.centre).max()
        _arrow(panel, np.array([first, bend, last]), colour, width, dashed=unsure)
        if len(links) <= _MOST_NUMBERS and (not unsure or len(links) <= 8):
            x, y = 0.09 * first + 0.42 * bend + 0.49 * last
            panel.text(x, y, f"{effect:+.2g}", ha="center", va="center", fontsize=7.5, color=colour, bbox=_BEHIND_TEXT)
    for (x, y), label in zip(places, labels):
        panel.add_artist(
            Circle((x, y), radius, facecolor=panels.PALE, edgecolor=panels.GREY, linewidth=0.8, zorder=2.5)
        )
        panel.text(x, y, _wrapped(label, 11), ha="center", va="center", fontsize=panels.SMALL)
    key = {"raises growth": panels.stroke(panels.BLUE), "lowers growth": panels.stroke(panels.ORANGE)}
    grid.key(key | ({"sign uncertain": panels.stroke(panels.GREY, linestyle="--")} if context.fit else {}))
    return grid.figure


def _covariates(context: ReportContext, effects: Quantity) -> Figure:
    """Draws the covariates' effects as a coloured table."""
    band = coefficient_band(context, effects).map(np.transpose)
    covariates = [literal(label, 46) for label in context.names.axis(effects.dimensions[-1]).labels]
    responses = (
        context.names.axis(effects.dimensions[0]).labels
        if len(effects.dimensions) > 1
        else [context.names.of(context.model.states[0].name)]
    )
    left = panels.margin_for(covariates)
    width = panels.WIDTH if len(responses) > 3 else panels.NARROW
    right = max(0.25, width - left - 1.3 * len(responses))
    grid = PanelGrid(height=0.23 * len(covariates) + 0.1, left=left, right=right, below=0.6, width=width)
    panel = grid.panels[0]
    top = np.abs(band.centre).max() or 1
    excludes_zero = (band.lower * band.upper > 0) & (band.lower < band.upper)  # a fixed number has no interval
    shown = np.where(band.centre == 0, np.nan, band.centre)
    panel.imshow(shown, "RdBu", vmin=-1.8 * top, vmax=1.8 * top, aspect="auto", interpolation="none")
    for i, j in np.argwhere(band.centre != 0) if len(responses) <= 14 else ():
        star = "*" if excludes_zero[i, j] else ""
        panel.text(j, i, f"{shown[i, j]:+.2g}{star}", ha="center", va="center", size=7.5, weight=700 if star else 400)
    panel.set_yticks(range(len(covariates)), covariates)
    if len(responses) <= 8:
        panel.set_xticks(range(len(responses)), [_wrapped(label, 12) for label in responses])
    else:
        grid.name_ticks(panel, responses)
    return grid.figure
