"""Saying why a likelihood is not finite: which observation, at which time and in which cell."""

from __future__ import annotations

import numpy as np

from modelspec.errors import Code, ComputationError, ModelspecError, Place, fault
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import plain
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Axis, Node
from modelspec.inference.paths import Replay
from modelspec.model.build import state_nodes
from modelspec.model.forms.likelihood import masked_density
from modelspec.model.observations import on_every_clock_axis, source_place, sources
from modelspec.model.parts import Model, Observation, first_cell
from modelspec.model.point import Point


def no_finite_likelihood(model: Model, point: Point) -> ModelspecError:
    """The error to raise. It follows the path without noise."""
    known = Replay(model, noise=False).run(point).known
    faulty = []
    for observation in model.observations:
        node = masked_density(observation, plain())
        bad = observation.counted & ~np.isfinite(evaluate_on(node, observation.axes, known))
        if bad.any():
            cell = first_cell(bad, observation.axes)
            faulty.append((cell.get(model.clock.axis, -1), observation, cell))
    if not faulty:
        return ComputationError(
            "the likelihood or its gradient is not finite at the starting values, though each observation is "
            "possible without noise. Check that every sd is above zero, and give better `values`."
        )
    _, observation, cell = min(faulty, key=lambda each: each[0])

    def at(node: Node) -> str:
        values = evaluate_on(node, observation.axes, known)
        return f"{values[tuple(cell.values())]:.4g}"

    given = observation.distribution
    arguments = (
        ", ".join(f"{n} {at(a)}" for n, a in zip(given.family.arguments, given.args))
        if isinstance(given, Univariate)
        else ""
    )
    cause = (
        f"`{observation.name}` is {at(observation.observed)} at {model.describe(cell)}, which is impossible under "
        f"`{given.name}`{f' with {arguments}' if arguments else ''}"
    )
    suspect, place = _suspect_datum(model, observation, cell)
    place = place or source_place(model.tables, model.clock, observation.observed, cell) or observation.place
    hint = suspect or "Give `values` under which it is possible, or add a small background rate to the mean."
    return fault(Code.IMPOSSIBLE_VALUE, cause, place, hint)


def _suspect_datum(model: Model, observation: Observation, cell: dict[Axis, int]) -> tuple[str, Place | None]:
    """An input, such as effort, that is mostly positive but is not at this time."""
    here = on_every_clock_axis(model.clock, cell)
    nodes = [
        *observation.distribution.nodes,
        *(node for state in model.states for node in state_nodes(state)),
    ]
    for table, column in sources(model.tables, *nodes):
        if column.axes and all(axis in here for axis in column.axes) and np.mean(column.values <= 0) < 0.25:
            own = {axis: here[axis] for axis in column.axes}
            if (value := column.values[tuple(own.values())]) <= 0:
                return f"`{column.name}` is {value:g} at {model.describe(own)}; is that right?", table.place(
                    own
                )
    return "", None
