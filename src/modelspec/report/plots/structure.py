"""The stable distribution, reproductive value and elasticities along each axis, with a spec's variants together.

Each is summed over the other axes. So reproductive value here is a plain sum over classes, whereas the figure `stable`
weighs them by the stable distribution; the two can peak in different places.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from modelspec.data.dimensions import Dimension
from modelspec.errors import ComputationError
from modelspec.graph.nodes import Array
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.panels import PanelGrid, literal
from modelspec.report.plots.kernels import bins_of
from modelspec.report.plots.plot import Plot, capped, is_long
from modelspec.report.plots.variants import STYLES, variant_labels

_MOST_VARIANTS = len(STYLES)
_MOST_AXES = 3
_QUANTITIES = {
    "stable_distribution": "stable distribution",
    "reproductive_value": "reproductive value",
    "elasticity_survival": "elasticity to survival",
    "elasticity_reproduction": "elasticity to reproduction",
}


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figure `structure`, for a model that reproduces and has several axes, or other variants to draw."""
    model = context.model
    if not model.has_kernel or not any(flow.reproduction for flow in model.flows):
        return
    axes = dict.fromkeys(axis for state in model.visible_states for axis in state.axes)
    dimensions = [model.dimension(axis) for axis in axes if axis.size > 1]
    # A report of a fit describes that fit alone: another variant's `values` would not be its estimates.
    others = [each for each in context.scenarios if each is not context]
    if not dimensions or (len(dimensions) == 1 and not others):
        return
    caption = "Each is summed over the other axes, and reproductive values are then scaled to sum to 1."
    caption += (
        " That counts every class alike, even an empty one; for the worth of a typical individual, see the figure"
    )
    caption += " of the stable distribution. An elasticity belongs to the class that a move starts from."
    if any(dimension.eviction == "overflow" for dimension in dimensions):
        caption += " Those that outgrow the top of the axis are not drawn; if over 1%, their share is written."
    caption += capped(len(others) + 1, _MOST_VARIANTS, "variants", "With this one, the first")
    caption += capped(len(dimensions), _MOST_AXES, "axes")
    title = "Structure and elasticities of each variant" if others else "Structure and elasticities"
    draw = partial(_draw, context, others[: _MOST_VARIANTS - 1], dimensions[:_MOST_AXES])
    yield Plot("structure", title, caption, draw, "scenarios" if others else None)


def totals_along(context: ReportContext, dimension: Dimension) -> dict[str, Array]:
    """Each quantity that the model has, summed over all axes but one."""
    bins = bins_of(context, context.model.dimensions[dimension.name])
    by_class = context.findings.by_class
    totals = {name: bins.total(by_class[name]) for name in _QUANTITIES if name in by_class}
    if "reproductive_value" in totals:
        totals["reproductive_value"] /= totals["reproductive_value"].sum()
    return {name: values for name, values in totals.items() if np.isfinite(values).all()}


def _draw(shown: ReportContext, others: list[ReportContext], dimensions: list[Dimension]) -> Figure:
    contexts = [shown, *others]
    contexts.sort(key=lambda context: context.variant.number)
    totals = [[totals_along(context, dimension) for context in contexts] for dimension in dimensions]
    if not any(of_variant for by_variant in totals for of_variant in by_variant):
        raise ComputationError("the population has no long-run growth, and so no stable structure")
    grid = PanelGrid(len(_QUANTITIES) * len(dimensions), max(2, len(dimensions)), 1.35, below=0.6, keyed=True)
    unused = iter(grid.panels)
    for name, title in _QUANTITIES.items():
        for dimension, by_variant in zip(dimensions, totals):
            panel = next(unused)
            _curves(grid, panel, shown.names.axis(dimension), [of_variant.get(name) for of_variant in by_variant])
            grid.label(panel, literal(f"{title}, by {shown.names.of(dimension.name)}", grid.letters))
    labels = variant_labels([each.variant for each in contexts], 135 - 14 * len(contexts), shown.names.labels)
    if len(contexts) <= 4:
        labels = [f"{label}, λ {each.findings.measures['lambda']:.3f}" for label, each in zip(labels, contexts)]
    grid.key({label: panels.stroke(style.colour, linestyle=style.line) for label, style in zip(labels, STYLES)})
    return grid.figure


def _curves(grid: PanelGrid, panel: Axes, dimension: Dimension, by_variant: list[Array | None]) -> None:
    """Draws a curve for each variant, and writes its share in the overflow class where that is over 1%."""
    x = grid.along(panel, dimension)
    regular = len(x) - (dimension.eviction == "overflow")
    written = 0
    for values, style in zip(by_variant, STYLES):
        if values is None:
            continue
        marker = "" if is_long(dimension) and regular > 30 else style.marker
        panel.plot(
            x[:regular], values[:regular], color=style.colour, linestyle=style.line, linewidth=1.2, marker=marker, ms=3
        )
        if (beyond := values[regular:].sum()) > 0.01:
            place = (0.5, 0.97 - 0.11 * written)
            text = f"{beyond:.1%} above the top"
            panel.text(
                *place, text, transform=panel.transAxes, va="top", ha="center", size=panels.SMALL, c=style.colour
            )
            written += 1
    panel.set_ylim(bottom=0)
