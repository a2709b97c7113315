"""Whether an IPM's mesh serves it: how much is evicted, and whether the bins are too wide."""

from __future__ import annotations

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.step import Step
from modelspec.graph.algebra import ONE, apply, less, total
from modelspec.graph.nodes import Array, Node, constant
from modelspec.model.parts import Flow, Spread

# Shares that are worth a warning. Mass that is lost matters more than mass that is put back.
_LOST, _PUT_BACK = 0.001, 0.01
_FATES = {
    "lose": "lost",
    "edge": "kept in the end bin",
    "truncate": "spread over the mesh",
    "overflow": "kept in the end bin",
}


def _share(step: Step, spread: Spread, part: Node, among: Array) -> float:
    """The mean of `part` over those who make a transition, when the population is `among`."""
    weighted = spread.moving * part
    axes = [axis for axis in weighted.axes if axis not in step.model.clock.axes]
    some, everyone = (step.evaluate(total(node, axes), among)[1] for node in (weighted, spread.moving))
    return float(some / everyone) if everyone > 0 else 0.0


def _spreads(step: Step) -> list[tuple[Flow, Spread]]:
    return [(flow, spread) for flow in step.model.flows for spread in flow.spreads]


def eviction(step: Step, stable: Array, value: Array, found: Findings) -> None:
    rows = found.tables.setdefault("eviction", [])
    for flow, spread in _spreads(step):
        dimension = spread.dimension
        assert dimension.edges is not None
        below, through = (spread.distribution.cdf(constant(edge)) for edge in dimension.edges[[0, -1]])
        for side, edge, part in (
            ("below", dimension.edges[0], below),
            ("above", dimension.edges[-1], 1 - through),
        ):
            # A few large individuals can matter more than their numbers say, so value counts as well.
            share, by_value = (_share(step, spread, part, among) for among in (stable, stable * np.nan_to_num(value)))
            rows.append(
                {
                    "transition": flow.name,
                    "axis": dimension.name,
                    "side": side,
                    "share": share,
                    "share_by_value": by_value,
                }
            )
            intended = dimension.eviction == "overflow" and side == "above"
            if max(share, by_value / 3) > (_LOST if dimension.eviction == "lose" else _PUT_BACK) and not intended:
                worst = float(np.nanmax(step.evaluate(part, stable)[1]))
                found.warnings.append(
                    f"Eviction: `{flow.name}` sends {100 * share:.2g}% of its mass {side} {dimension.name} {edge:g} "
                    f"({100 * by_value:.2g}% by reproductive value; up to {100 * worst:.0f}% from one class), where it is "
                    f"{_FATES[dimension.eviction]}. Widen `{dimension.name}`."
                )


def narrowly_spread(step: Step, stable: Array) -> bool:
    """Whether a good part of some transition has an sd below the width of a bin."""
    for _, spread in _spreads(step):
        assert spread.dimension.edges is not None
        sd = apply("absolute", spread.distribution.quantile(ONE) - spread.distribution.quantile(-ONE)) / 2
        if _share(step, spread, less(sd, constant(np.diff(spread.dimension.edges)[0])), stable) > 0.05:
            return True
    return False
