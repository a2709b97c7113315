"""Priors against posteriors, and the chains' traces."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from modelspec.formula.distributions import Dirichlet, Univariate
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CORE, Array, Axis, constant
from modelspec.inference.estimate import Estimate
from modelspec.inference.methods import METHODS
from modelspec.inference.sampling import evenly
from modelspec.model.parts import Model, Unknown
from modelspec.report import panels
from modelspec.report.context import ReportContext
from modelspec.report.naming import Names
from modelspec.report.panels import PanelGrid, folded, literal
from modelspec.report.plots.plot import Plot, capped

_MOST_DENSITIES = 12
_MOST_TRACES = 6
_MOST_CHAINS = 4
_TRACE_POINTS = 300


def plots(context: ReportContext) -> Iterator[Plot]:
    """The figures of a Bayesian fit: priors against posteriors, and for a sampler its traces."""
    if not context.fit or not context.fit.estimate.names:
        return
    method = METHODS[context.fit.estimate.method]
    if not method.uses_priors:
        return
    estimate = context.fit.estimate
    count = len(context.fit.estimate.names)
    caption = "Where a posterior looks like its prior, the data have said little. Both are on one scale."
    caption += " A prior that is improper, or that depends on other parameters, has no line."
    caption += capped(count, _MOST_DENSITIES, "estimates", "Taking each parameter in turn,")
    yield Plot(
        "posteriors", "Priors and posteriors", caption, partial(_densities, context.model, estimate, context.names)
    )
    if not method.optimises:
        caption = "Chains that have converged overlap, and show no trend."
        caption += capped(count, _MOST_TRACES, "estimates", "By R-hat, the worst")
        caption += capped(len(estimate.draws), _MOST_CHAINS, "chains")
        yield Plot("traces", "Traces of the chains", caption, partial(_traces, estimate, context.names))


def prior_density(unknown: Unknown, element: int, x: Array) -> Array | None:
    """The prior density of one element at `x`; None if it is improper, or depends on other parameters."""
    prior = unknown.prior
    axes = unknown.variable.axes
    if not all(node.constant for node in prior.nodes):
        return None
    if isinstance(prior, Dirichlet):  # one share is beta distributed
        from scipy.special import betaln

        shares = evaluate_on(prior.concentration, axes)
        a = shares.flat[element]
        b = (shares.sum(axis=axes.index(prior.along), keepdims=True) - shares).flat[element]
        return np.where((x > 0) & (x < 1), x ** (a - 1) * (1 - x) ** (b - 1) / np.exp(betaln(a, b)), 0)
    if not isinstance(prior, Univariate) or not prior.proper:
        return None
    grid = Axis(CORE, "<grid>", len(x))
    log_density = evaluate_on(prior.log_density(constant(x, [grid])), (*axes, grid))
    return np.asarray(np.exp(log_density.reshape(-1, len(x))[element]))


def _in_turn(model: Model, estimate: Estimate) -> list[tuple[Unknown, int]]:
    """The elements to draw, chosen so that every parameter has one before any has two."""
    reported = set(estimate.names)
    by_parameter = dict[str, list[tuple[Unknown, int]]]()
    for unknown in model.unknowns:
        own = [(unknown, i) for i, name in enumerate(unknown.names) if name in reported]
        by_parameter.setdefault(unknown.parameter, []).extend(own)
    turns = (element for turn in itertools.zip_longest(*by_parameter.values()) for element in turn if element)
    chosen = list(itertools.islice(turns, _MOST_DENSITIES))
    return sorted(chosen, key=lambda element: estimate.names.index(element[0].names[element[1]]))


def _densities(model: Model, estimate: Estimate, names: Names) -> Figure:
    """Draws a histogram of each element's draws, with its prior as a line."""
    elements = _in_turn(model, estimate)
    long_names = max(len(names.of(unknown.names[i])) for unknown, i in elements) > 28
    grid = PanelGrid(len(elements), 3 if long_names else 4, 0.9, left=0.3, below=0.5, gap=0.35, keyed=True)
    for panel, (unknown, i) in zip(grid.panels, elements):
        draws = estimate.flat_draws[:, estimate.names.index(unknown.names[i])]
        ends = np.quantile(draws, [0.002, 0.998])
        logged = panels.spans_decades(ends, 100)
        to_scale, from_scale = (np.log, np.exp) if logged else (np.positive, np.positive)
        low, high = to_scale(ends)
        counts, edges = np.histogram(to_scale(draws), 28, (low, high))
        densities = counts / len(draws) / np.diff(edges)
        panel.fill_between(from_scale(edges), np.append(densities, 0), step="post", color=panels.MID, linewidth=0)
        x = from_scale(np.linspace(1.4 * edges[0] - 0.4 * edges[-1], 1.4 * edges[-1] - 0.4 * edges[0], 120))
        top = densities.max()
        density = prior_density(unknown, i, x)
        if density is not None:
            density = density * x if logged else density
            panel.plot(x, density, color=panels.ORANGE, linewidth=1.3, zorder=3)
            top = np.clip(np.nan_to_num(density).max(), top, 3 * top)
        if logged:
            panels.log_scale(panel, "x", x)
        panel.set(xlim=(x[0], x[-1]), ylim=(0, 1.1 * top), yticks=[])
        panel.spines["left"].set_visible(False)
        grid.label(panel, folded(names.of(unknown.names[i]), grid.letters))
    grid.key({"posterior density": panels.swatch(panels.MID), "prior density": panels.stroke(panels.ORANGE)})
    return grid.figure


def _traces(estimate: Estimate, names: Names) -> Figure:
    """Draws the chains of the elements with the worst R-hat."""
    rhat = estimate.table["rhat"]
    worst = np.argsort(-np.nan_to_num(rhat, nan=np.inf), kind="stable")[:_MOST_TRACES]
    grid = PanelGrid(len(worst), 2, 1.0, keyed=True)
    steps = evenly(estimate.draws.shape[1], _TRACE_POINTS)
    colours = (panels.BLUE, panels.ORANGE, panels.GREEN, panels.PINK)[: len(estimate.draws)]
    for panel, column in zip(grid.panels, worst):
        for chain, colour in zip(estimate.draws, colours):
            panel.plot(steps + 1, chain[steps, column], color=colour, linewidth=0.5, alpha=0.8)
        shown = estimate.draws[: len(colours), steps, column]
        if panels.spans_decades(shown, 100):
            panels.log_scale(panel, "y", shown)
        name = literal(names.of(estimate.names[column]), grid.letters)
        grid.label(panel, name, f"draw; R-hat {rhat[column]:.3f}")
    grid.key({f"chain {i}": panels.stroke(colour) for i, colour in enumerate(colours, 1)})
    return grid.figure
