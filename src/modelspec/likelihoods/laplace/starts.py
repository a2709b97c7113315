"""Where the search for the hidden quantities' mode begins."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from modelspec.equations.point import Point, initial_values
from modelspec.formula.distributions import Distribution
from modelspec.graph.algebra import without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.jacobians import NO_COLUMN
from modelspec.graph.nodes import Array, Variable, constant
from modelspec.likelihoods.guides import find_guides
from modelspec.likelihoods.laplace.centred import CentredDensity
from modelspec.likelihoods.laplace.scales import coordinate
from modelspec.likelihoods.laplace.states import HiddenState
from modelspec.likelihoods.simulator import Simulator


def hidden_starts(joint: CentredDensity, point: Point) -> Iterator[Array]:
    """Ever rougher guesses at the mode: the states as observed; their path without noise; and zeros."""
    model = joint.model
    effects = {block.free: evaluate_on(block.inverse, block.free.axes, point) for block in joint.effects.values()}
    if joint.states and joint.states.hidden:
        for paths in (_observed_paths, lambda *_: Simulator(model, noise=False).run(point).paths):
            found = paths(joint, point)
            states = {each.coordinates: _coordinates(joint, each, found, point) for each in joint.states.hidden}
            yield _by_column(joint, effects | states)
    else:
        yield _by_column(joint, effects)
    yield np.zeros(joint.size)


def _observed_paths(joint: CentredDensity, point: Point) -> dict[str, Array]:
    """Each state as it was observed, with straight lines across the gaps. What is never observed stays as it began."""
    model = joint.model
    steps, first_census = model.clock.steps, int(model.clock.census == "end")
    paths = {name: np.array([first] * (steps + 1), dtype=float) for name, first in initial_values(model, point).items()}
    guides, _ = find_guides(model, without_names(), approximate=True)
    for state in model.states:
        if not (guide := guides.get(state.name)):
            continue
        observed, target = (evaluate_on(node, state.variable.axes, point) for node in (guide.observed, guide.target))
        for cell in np.ndindex(observed.shape[1:]):
            series = (slice(None), *cell)
            if (times := np.flatnonzero((observed[series] != 0) & np.isfinite(target[series]))).size:
                line = np.interp(np.arange(steps + 1), times + first_census, target[series][times])
                paths[state.name][series] = np.exp(line) if guide.on_log else line
    return paths


def _coordinates(joint: CentredDensity, hidden: HiddenState, paths: Mapping[str, Array], point: Point) -> Array:
    model, state = joint.model, hidden.state
    axes = state.variable.axes
    known = {**point, **{each.variable: paths[each.name][:-1] for each in model.states}}
    rows = np.zeros(paths[state.name].shape)
    if isinstance(state.initial, Distribution):
        rows[0] = evaluate_on(coordinate(state.initial, state.variable), axes, known)[0]
    if state.noise:
        rows[1:] = evaluate_on(coordinate(state.noise, constant(paths[state.name][1:], axes)), axes, known)
    return rows


def _by_column(joint: CentredDensity, values: Mapping[Variable, Array]) -> Array:
    start = np.zeros(joint.size)
    for each, columns in joint.columns.items():
        start[columns[columns != NO_COLUMN]] = values[each][columns != NO_COLUMN]
    return np.where(np.isfinite(start), start, 0.0)
