"""Whether an IPM's mesh serves it: how much is evicted, and whether the bins are too wide."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.growth.demography import Growth
from modelspec.analysis.maps.step import Step
from modelspec.build.engines.mesh import below
from modelspec.graph.algebra import ONE, apply, less
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Array, Node, constant, union
from modelspec.model.parts import Spread

# Lambda with the bins multiplied by a factor, or None if the model cannot be built so.
Finer = Callable[[int], float | None]

# Shares that are worth a warning. Mass that is lost matters more than mass that is put back.
_LOST, _PUT_BACK = 0.001, 0.01
_FATES = {
    "lose": "lost",
    "edge": "kept in the end bin",
    "truncate": "spread over the mesh",
    "overflow": "kept in the end bin",
}
_COARSE = 0.005  # a relative change in lambda on a finer mesh
_ALWAYS_REFINED = 600  # classes


@dataclass(frozen=True)
class _Movers:
    """Those who make one transition in the stable population, by number and weighed by reproductive value."""

    transition: str
    spread: Spread
    numbers: Node
    by_value: Node

    def means(self, part: Node) -> tuple[float, float]:
        """The mean of `part` among them: by number, and by reproductive value."""
        return _mean(part, self.numbers), _mean(part, self.by_value)


def _mean(part: Node, weights: Node) -> float:
    axes = union(part.axes, weights.axes)
    values = evaluate_on(part, axes)
    numbers = evaluate_on(weights, axes)
    return float(np.average(values, weights=numbers)) if numbers.sum() > 0 else 0.0


def check_mesh(step: Step, rates: Growth, finer: Finer, found: Findings) -> None:
    """Adds the table `eviction`, and warns if much leaves the mesh or if finer bins change lambda."""
    continuous = step.layout.continuous
    if not continuous or not step.model.flows:
        return
    movers = _movers(step, rates)
    if movers:
        found.tables["eviction"] = [row for each in movers for row in _eviction(step, each, found)]
    narrow = [each.transition for each in movers if _is_narrow(step, each)]
    if step.layout.size > _ALWAYS_REFINED and not narrow and min(map(len, continuous)) >= 100:
        return
    factor = 4 if 4 * step.layout.size <= _ALWAYS_REFINED else 2
    rate = finer(factor)
    if rate is not None:
        found.facts["lambda_on_finer_mesh"] = rate
        if abs(rate - rates.rate) > _COARSE * rate:
            found.warnings.append(
                f"The mesh is too coarse: lambda is {rates.rate:.4g}, and {rate:.4g} with {factor} times the bins. "
                "Use more `bins`."
            )
    elif narrow:
        found.warnings.append(
            f"The mesh may be too coarse: `{narrow[0]}` spreads over less than one bin. Use more `bins`."
        )


def _movers(step: Step, rates: Growth) -> list[_Movers]:
    """Those who make each transition that spreads individuals over a mesh."""
    spreads = [(flow.name, spread) for flow in step.model.flows for spread in flow.spreads]

    def moving(population: Array) -> list[Node]:
        step.apply(population)
        return [step.current(spread.moving) * step.weights_of_steps for _, spread in spreads]

    # A few large individuals can matter more than their numbers say, so value counts as well.
    both = zip(spreads, moving(rates.stable), moving(rates.stable * rates.value))
    return [_Movers(name, spread, numbers, by_value) for (name, spread), numbers, by_value in both]


def _eviction(step: Step, movers: _Movers, found: Findings) -> Iterator[dict[str, object]]:
    """A row for each end of the mesh, with the share that is sent past it. A large share gets a warning."""
    dimension = movers.spread.dimension
    assert dimension.edges is not None
    for side, edge in (("below", dimension.edges[0]), ("above", dimension.edges[-1])):
        under = step.current(below(movers.spread.distribution, constant(edge)))
        part = under if side == "below" else 1 - under
        share, by_value = movers.means(part)
        where = {"transition": movers.transition, "axis": dimension.name, "side": side}
        yield {**where, "share": share, "share_by_value": by_value}
        intended = dimension.eviction == "overflow" and side == "above"
        if max(share, by_value / 3) > (_LOST if dimension.eviction == "lose" else _PUT_BACK) and not intended:
            found.warnings.append(
                f"Eviction: `{movers.transition}` sends {_percent(share)} of its mass {side} {dimension.name} "
                f"{edge:g} ({_percent(by_value)} by reproductive value; up to {_percent(evaluate(part).max())} from "
                f"one class), where it is {_FATES[dimension.eviction]}. Widen `{dimension.name}`."
            )


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _is_narrow(step: Step, movers: _Movers) -> bool:
    """Whether a transition's sd is too small for the bins."""
    distribution = movers.spread.distribution
    dimension = movers.spread.dimension
    assert dimension.edges is not None
    sd = step.current(apply("absolute", distribution.quantile(ONE) - distribution.quantile(-ONE)) / 2)
    in_bins = sd / constant(np.diff(dimension.edges)[0])
    if dimension.integration == "cdf":  # it keeps all the mass, and misplaces it by half a bin at most
        return min(movers.means(in_bins)) < 1
    # The midpoint rule makes or loses mass: for a normal, up to 2 exp(-2 pi^2 sd^2) of it.
    return max(movers.means(less(in_bins, 0.8))) > 0.005
