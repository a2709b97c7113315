"""The projection and its elasticities as maps, and the stable structure.

A kernel on several axes is collapsed onto one. Those who start in bin j are spread over the other axes as
in the stable distribution w, which keeps lambda; the elasticity of (i, j) sums v K w / lambda over them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.figure import Figure

from modelspec.data.dimensions import Dimension
from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array, Integers, cells
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.plot import Plot, is_long

_MOST_CLASSES = 60
_MOST_BINS = 600
_MOST_WRITTEN = 10
_COOL = (panels.MID, panels.BLUE, "#062c4a")
_WARM = ("#f5b183", panels.ORANGE, "#5c2400")


@dataclass(frozen=True)
class Bins:
    """The rows and columns of a map, into which the model's classes are gathered.

    `of_class` gives the bin of each class of the flat state, or -1 for a class that is left out.
    """

    of_class: Integers
    labels: list[str]
    dimension: Dimension | None = None

    def total(self, values: Array) -> Array:
        """The sum, in each bin, of a value for each class."""
        kept = self.of_class >= 0
        return np.bincount(self.of_class[kept], values[kept], len(self.labels)).astype(float)


def plots(context: ReportContext) -> Iterator[Plot]:
    """The maps of the projection and the stable structure, for a model that has a matrix or a kernel."""
    model = context.model
    if not model.flows or not model.has_kernel:
        return
    axes = [model.dimension(axis) for state in model.visible_states for axis in state.axes]
    dimension = next((d for d in axes if d.edges is not None), None)
    classes = sum(cells(state.axes) for state in model.visible_states)
    if dimension is None and classes > _MOST_CLASSES:
        dimension = max(axes, key=len, default=None)
    if classes < 2 or (dimension and len(dimension) > _MOST_BINS):
        return
    where = "In the mean environment, and at low density if density matters."
    if context.findings.facts.get("frequency_dependent"):
        where += " Rates are those at the stable structure."
    if dimension and any(state.axes != (dimension.axis,) for state in model.visible_states):
        where += f" Only {context.names.of(dimension.name)} is shown: other axes are weighed by the stable distribution"
        where += ", and states without it are left out." if len(model.visible_states) > 1 else "."
    caption = f"What one individual contributes to each class a step later. {where} Colours are on a square-root scale."
    reproduces = any(flow.reproduction for flow in model.flows)
    if reproduces:
        caption += " An elasticity is the share of the growth rate that is owed to that move."
    title = "The kernel" if dimension and dimension.edges is not None else "The projection matrix"
    if reproduces:
        title += " and its elasticities"
    yield Plot("kernel", title, caption, partial(_maps, context, dimension))
    if reproduces:
        caption = "The shares that the population tends to, and each class's worth to future growth."
        caption += " The average individual is worth 1."
        caption += " The point is all that outgrow the axis." if dimension and dimension.eviction == "overflow" else ""
        title = "Stable distribution and reproductive value"
        yield Plot("stable", title, f"{caption} {where}", partial(_stable, context, dimension))


def bins_of(context: ReportContext, dimension: Dimension | None) -> Bins:
    """A bin for each cell of `dimension`; without one, for each class.

    Of populations that never meet, only the fastest-growing is kept, since its lambda is the one reported.
    """
    layout = context.analyzer.layout
    leading = context.findings.facts.get("lambda_of")
    kept = layout.visible.copy()
    if leading is not None:
        kept &= np.isin(np.arange(layout.size), context.analyzer.groups[leading])
    if dimension:
        shown = context.names.axis(dimension)
        return Bins(np.where(kept, layout.positions_on(dimension.axis), -1), shown.labels, shown)
    return Bins(np.where(kept, kept.cumsum() - 1, -1), [context.class_names[i] for i in np.flatnonzero(kept)])


def collapsed(context: ReportContext, bins: Bins) -> dict[str, Array]:
    """The matrices of survival and of any reproduction and elasticity. Rows are to, columns are from."""
    found = context.findings
    rate = found.measures["lambda"]
    value = found.by_class["reproductive_value"]
    stable = np.nan_to_num(found.by_class["stable_distribution"])
    projection = context.analyzer.projection(context.point)
    columns = []
    for j, share in enumerate(bins.total(stable)):
        # A bin that the stable distribution leaves empty is filled evenly.
        start = (bins.of_class == j) * (stable if share > 1e-14 else 1.0)
        start /= start.sum() or 1
        survivors = projection.survival.apply(start)
        born = projection.reproduction.apply(start) if projection.reproduction else 0 * start
        columns.append([bins.total(each) for each in (survivors, born, value * (survivors + born) * share / rate)])
    survival, reproduction, elasticity = np.transpose(columns, (1, 2, 0))
    maps = {"survival and growth": survival}
    if projection.reproduction:
        maps["reproduction"] = reproduction
        if np.isfinite(elasticity).all():
            maps["elasticity"] = elasticity
    return maps


def _of_group(context: ReportContext) -> str:
    """Words for a title that name the population drawn, if there are several."""
    leading = context.findings.facts.get("lambda_of")
    return f" ({leading}, with the highest λ)" if leading else ""


def _maps(context: ReportContext, dimension: Dimension | None) -> Figure:
    """Draws the projection and its elasticities side by side."""
    bins = bins_of(context, dimension)
    maps = collapsed(context, bins)
    continuous = bool(dimension and dimension.edges is not None)
    if "reproduction" in maps and not continuous:
        maps = {"projection matrix": maps.pop("survival and growth") + maps.pop("reproduction")} | maps
    left = 0.6 if continuous else panels.margin_for(literal(label, 22) for label in bins.labels) + 0.2
    width, right = (panels.WIDTH, 0.8) if len(maps) > 1 else (panels.NARROW, 1.6)
    height = 2.1 if len(maps) == 3 else 3
    grid = PanelGrid(
        len(maps),
        3,
        height,
        left=left,
        below=0.55 if continuous else 1.2,
        gap=1.25 if continuous else 0.7,
        right=right,
        width=width,
    )
    for panel, (name, matrix) in zip(grid.panels, maps.items()):
        _map(grid, panel, matrix, bins, _WARM if name == "elasticity" else _COOL, continuous)
        grid.label(panel, literal(name + _of_group(context), grid.letters + 6))
        if not continuous and panel is not grid.panels[0]:  # its rows are those of the first
            panel.set(yticks=[], ylabel="")
    return grid.figure


def _map(grid: PanelGrid, panel: Axes, matrix: Array, bins: Bins, colours: tuple[str, ...], continuous: bool) -> None:
    """Draws one matrix in colours, with its colour bar."""
    # What gathers in the end bins of a continuous axis would drown the rest.
    top = (matrix[1:-1, 1:-1].max(initial=0) if continuous else 0) or matrix.max() or 1
    norm = PowerNorm(0.5, 0, top)
    shades = LinearSegmentedColormap.from_list("", ["white", *colours])
    if continuous and bins.dimension and bins.dimension.edges is not None:
        edges = bins.dimension.edges
        name = panels.titled(bins.dimension)
        ends = edges[0], edges[0] + (edges[1] - edges[0]) * len(matrix)
        image = panel.imshow(matrix, shades, norm, aspect="auto", origin="lower", extent=(*ends, *ends))
        grid.label(panel, x=f"{name} now", y=f"{name} a step later")
    else:
        image = panel.imshow(matrix, shades, norm, aspect="auto", interpolation="none")
        every = 1 + len(matrix) // 22
        panel.set_yticks(range(0, len(matrix), every), [literal(label, 22) for label in bins.labels[::every]])
        grid.name_ticks(panel, bins.labels)
        grid.label(panel, x="from", y="to")
        for i, j in np.argwhere(matrix > 0) if len(matrix) <= _MOST_WRITTEN else ():
            text = f"{matrix[i, j]:.3g}" if matrix[i, j] >= 1 else f"{matrix[i, j]:.2g}"
            text = text if matrix[i, j] >= 0.001 else f"{matrix[i, j]:.0e}".replace("e-0", "e−")
            colour = "white" if matrix[i, j] > 0.4 * top else panels.INK
            panel.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)
    bar = grid.figure.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.tick_params(labelsize=7, length=2)
    panels.number_ticks(bar.ax.yaxis, 4)


def _stable(context: ReportContext, dimension: Dimension | None) -> Figure:
    """Draws the stable distribution and the reproductive value."""
    bins = bins_of(context, dimension)
    by_class = context.findings.by_class
    stable = by_class["stable_distribution"]
    value = by_class["reproductive_value"]
    if not np.isfinite(value[bins.of_class >= 0]).all():
        raise ComputationError("the population has no long-run growth, and so no stable structure")
    shares = bins.total(stable)
    weights = np.maximum(stable, 1e-300)
    worth = bins.total(value * weights) / bins.total(weights)
    grid = PanelGrid(2, 2, 2.0, below=0.55 if dimension and is_long(dimension) else 0.9, left=1.1)
    for panel, values, title, unit in zip(
        grid.panels, (shares, worth), ("stable distribution", "reproductive value"), ("share", "relative value")
    ):
        if dimension and is_long(dimension):
            x = grid.along(panel, context.names.axis(dimension))
            regular = len(values) - (dimension.eviction == "overflow")
            panel.plot(x[:regular], values[:regular], color=panels.BLUE, linewidth=1.3)
            panel.plot(x[regular:], values[regular:], "o", color=panels.BLUE, markersize=3)
        else:
            panel.bar(range(len(values)), values, color=panels.BLUE, width=0.7)
            grid.name_ticks(panel, bins.labels)
        grid.label(panel, literal(title + _of_group(context), grid.letters), y=unit)
    return grid.figure
