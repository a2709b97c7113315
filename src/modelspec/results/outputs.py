"""A fit's outputs at its draws: at all of them where that is quick, and otherwise at as many as can be afforded."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from modelspec.equations.point import point_of
from modelspec.graph.algebra import Rewrite
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import STEPS, Array, Axes, Axis, Node, cells, depends_on, in_order, variable
from modelspec.inference.estimate import Estimate
from modelspec.inference.sampling import evenly
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model, output_axes

FEWEST_DRAWS = 200
_MOST_RUNS = 4000
_MOST_KEPT = 10_000_000  # numbers, over all the draws of one output
_MOST_WORK = 200_000_000  # operations on a cell, over all the draws of one output
_AT_ONCE = 1_000_000  # cells in one array


def output_draws(
    model: Model, estimate: Estimate, names: Iterable[str], runs: Callable[[int], Iterable[Run]]
) -> dict[str, tuple[Axes, Array]]:
    """For each output: its axes, and its values with the draws first. `runs(n)` gives up to n runs of the model."""
    quantities = {name: model.outputs[name] for name in names}
    axes = {name: output_axes(model, quantity) for name, quantity in quantities.items()}
    states = [state.variable for state in model.states]
    of_states = {name: each.node for name, each in quantities.items() if depends_on(each.node, states)}
    values = _from_runs(model, of_states, axes, runs) if of_states else {}
    for name in quantities.keys() - of_states.keys():
        values[name] = _from_parameters(model, estimate, quantities[name].node, axes[name])
    return {name: (axes[name], values[name]) for name in quantities}


def _affordable(nodes: Iterable[Node], kept: int) -> int:
    """How many draws of these graphs can be worked out, if so many cells of each draw are `kept`."""
    work = sum(cells(node.axes) for node in in_order(nodes) if not node.constant)
    return max(min(_MOST_WORK // max(work, 1), _MOST_KEPT // kept), FEWEST_DRAWS)


def _from_runs(
    model: Model, nodes: Mapping[str, Node], axes: Mapping[str, Axes], runs: Callable[[int], Iterable[Run]]
) -> dict[str, Array]:
    """The draws of outputs that use the states, from one run of the model for each draw.

    Their number depends on the model and not on which outputs are asked for, so every table has the same figures.
    """
    every = [quantity.node for quantity in model.outputs.values()]
    kept = sum(cells(quantity.axes) for quantity in model.outputs.values())
    count = min(_affordable([*every, *(state.predicted for state in model.states)], kept), _MOST_RUNS)
    draws: dict[str, list[Array]] = {name: [] for name in nodes}
    for run in runs(count):
        for name, node in nodes.items():
            draws[name].append(run.value(node, axes[name]))
    return {name: np.array(values) for name, values in draws.items()}


def _from_parameters(model: Model, estimate: Estimate, node: Node, axes: Axes) -> Array:
    """The draws of an output that uses no state, worked out for many at once."""
    draws = estimate.flat_draws[evenly(len(estimate.flat_draws), _affordable([node], cells(axes)))]
    largest = max(cells(each.axes) for each in in_order([node]))
    # Each cell of each parameter, as the number of its column in `draws`.
    columns = point_of(model, {name: i for i, name in enumerate(estimate.names)})
    parts = []
    for part in np.array_split(draws, min(len(draws) * largest // _AT_ONCE + 1, len(draws))):
        draw = Axis(STEPS - 1, "<draws>", len(part))
        batched = {each: variable(each.name, [draw, *each.axes]) for each in columns}
        known = {batched[each]: part[:, numbers.astype(np.int64)] for each, numbers in columns.items()}
        parts.append(evaluate_on(Rewrite(batched)(node), [draw, *axes], known))
    return np.concatenate(parts)
