"""The states one step ahead, as particles, for any model whose likelihood can draw one path given all the data.

This is a conditional particle filter (Andrieu, Doucet & Holenstein 2010), in NumPy: the drawn path is particle 0, and
the others are simulated and resampled around it. That path and the data together are a draw from the model, so nothing
tells particle 0 from the rest. The data of a census are therefore *exactly* a draw from the equal mixture over its
particles, however few those are. Few particles cost a check some of its power, and never raise a false alarm.

Where a census sees many cells of one population, its weights would all fall on particle 0. So each particle is then
*anchored*: it is one step from the drawn path. Cells that the noise moves separately can then be weighed separately.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.equations.observed_density import masked_density
from modelspec.equations.trajectory import floored, independent_axes, looks_across_time, observed_nodes
from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import Multivariate, Univariate
from modelspec.graph.algebra import Rewrite, add_up, apply, total, without_names
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import (
    PARTICLES,
    Array,
    Axes,
    Axis,
    Integers,
    Literal,
    Node,
    Variable,
    cells,
    dependents,
    in_order,
    shape,
    union,
    variable,
)
from modelspec.graph.structure import mixed_axes
from modelspec.likelihoods.censuses import observed_censuses, sees_states
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model, Observation, State

_MOST_PARTICLES, _FEW_PARTICLES = 400, 16
_MOST_CDFS = 40_000  # values of a CDF, which is what the particles are for
_MOST_WORK = 1e7  # cells of arithmetic
_COUNT_WORK = 200  # in drawing one count
_MOST_FILTERED_CELLS = 12  # that one census sees of one population
_MOST_FILTERED_STEPS = 500


@dataclass(frozen=True)
class PredictedStates:
    """Equally likely values of the states at each census, before its data are seen.

    `values` are by the states' variables, with `particle` as a last axis. Along the axes `apart`, each cell's particles
    can be weighed by its own data alone. If they are `anchored`, they are one step from a drawn path.
    """

    values: Mapping[Variable, Array]
    particle: Axis
    apart: Axes
    anchored: bool


def predicted_states(run: Run, random: np.random.Generator) -> PredictedStates | None:
    """The particles around `run`, whose states were drawn given all the data; None if no filter applies."""
    model = run.model
    observations = [each for each in model.observations if sees_states(model, each) and each.counted.any()]
    is_weighted = any(each.weights is not None for each in observations)
    if not observations or is_weighted or looks_across_time(model) or not any(state.noise for state in model.states):
        return None
    return _filtered(run, observations, random) or _anchored(run, observations, random)


def _anchored(run: Run, observations: Sequence[Observation], random: np.random.Generator) -> PredictedStates:
    model = run.model
    work = sum(_work_of_noise(state) for state in model.states) + _work_of(observed_nodes(model), model)
    particle = _particle_axis(observations, work)
    leaving, scores = _steps(model, particle, random)
    known = {**run.point, **scores, **{state.variable: run.paths[state.name][:-1] for state in model.states}}
    generations = _copies(run, particle)
    for state, node in zip(model.states, leaving):
        generations[state][1:, ..., 1:] = evaluate_on(node, [*state.variable.axes, particle], known)[..., 1:]
    return PredictedStates(_at_censuses(model, generations), particle, _separate_axes(model), anchored=True)


def _filtered(run: Run, observations: Sequence[Observation], random: np.random.Generator) -> PredictedStates | None:
    """None if the filter would be too slow, or would rest on particle 0 where anchored particles would not."""
    model = run.model
    clock = model.clock
    apart = independent_axes(model)
    seen_at_once = sum(each.counted.reshape(clock.steps, -1).sum(axis=1) for each in observations)
    is_crowded = np.max(seen_at_once) > _MOST_FILTERED_CELLS * cells(apart) and _separate_axes(model) != apart
    nodes = [*observed_nodes(model), *(node for state in model.states for node in state.step_nodes)]
    particle = _particle_axis(observations, sum(map(_work_of_noise, model.states)) + _work_of(nodes, model))
    if is_crowded or clock.steps > _MOST_FILTERED_STEPS or particle.size < _FEW_PARTICLES:
        return None

    leaving, scores = _steps(model, particle, random)
    densities = [masked_density(each, without_names()) for each in observations]
    log_weight = add_up(total(each, set(each.axes) - {clock.axis, *apart}) for each in densities)
    step = _StepByStep(model, leaving, {**run.point, **scores}, particle)
    weigh = _StepByStep(model, [log_weight], run.point, particle)
    if not (step.applies and weigh.applies):
        return None

    lag = int(clock.census == "start")
    is_seen = observed_censuses(model, observations)
    generations = _copies(run, particle)
    parents = [generations[state][0] for state in model.states]
    for t in range(int(np.flatnonzero(is_seen)[-1]) + 1 - lag):
        drawn = step.at(t, parents, [state.axes for state in model.states])
        for state, values in zip(model.states, drawn):
            generations[state][t + 1, ..., 1:] = values[..., 1:]
        parents = [generations[state][t + 1] for state in model.states]
        if is_seen[t + lag]:
            ancestors = _ancestors(weigh.at(t + lag, parents, [apart])[0], random)
            parents = [_inherited(each, state, apart, ancestors) for state, each in zip(model.states, parents)]
    return PredictedStates(_at_censuses(model, generations), particle, apart, anchored=False)


class _StepByStep:
    """Graphs of the states, to be evaluated for all particles at one step. All else in them is computed once."""

    def __init__(self, model: Model, roots: Sequence[Node], known: Values, particle: Axis) -> None:
        self._time = model.clock.axis
        self._particle = particle
        moving = dependents(roots, model.variables)
        below = in_order(roots, lambda node: node not in moving)
        fixed = [node for node in below if node not in moving and not isinstance(node, Literal)]
        now = {node: variable(f"<now {i}>", set(node.axes) - {self._time}) for i, node in enumerate(fixed)}
        self._fixed = [(now[node], self._time in node.axes, evaluate(node, known)) for node in fixed]
        self._states = [variable(f"<particles of {s.name}>", [*s.axes, particle]) for s in model.states]
        self._roots = list(map(Rewrite(now | dict(zip(model.variables, self._states))), roots))

    @property
    def applies(self) -> bool:
        """Whether one step can be had alone. It cannot if the cells that are read of a state change with time."""
        return all(self._time not in node.axes for node in in_order(self._roots))

    def at(self, t: int, states: Sequence[Array], axes: Sequence[Axes]) -> list[Array]:
        """Each graph at step `t`, on its `axes` and then the particles."""
        known = {node: values[t] if is_timed else values for node, is_timed, values in self._fixed}
        known |= zip(self._states, states)
        return [evaluate_on(root, [*own, self._particle], known) for root, own in zip(self._roots, axes)]


def _steps(model: Model, particle: Axis, random: np.random.Generator) -> tuple[list[Node], dict[Variable, Array]]:
    """Each state as it leaves a step in each particle, and the normal scores that decide its noise."""
    bind = without_names()
    leaving = []
    scores: dict[Variable, Array] = {}

    def score(name: str, axes: Axes) -> Node:
        own = variable(f"<score of {name}>", [model.clock.axis, *axes, particle])
        if own not in scores:
            scores[own] = random.standard_normal(shape(own.axes))
        return own

    for state in model.states:
        noise = state.noise and state.noise.map(bind)
        if isinstance(noise, Demographic):
            value = noise.draw(lambda name, axes: apply("normal_cdf", score(f"fate, {name}", axes)))
        else:
            value = noise.quantile(score(state.name, state.axes)) if noise else bind(state.predicted)
        leaving.append(floored(state, value, bind))
    return leaving, scores


def _copies(run: Run, particle: Axis) -> dict[State, Array]:
    """The drawn path of each state, once for each particle."""
    return {state: np.repeat(run.paths[state.name][..., None], particle.size, axis=-1) for state in run.model.states}


def _at_censuses(model: Model, generations: Mapping[State, Array]) -> dict[Variable, Array]:
    seen = slice(1, None) if model.clock.census == "end" else slice(-1)
    return {state.variable: values[seen] for state, values in generations.items()}


def _ancestors(log_weights: Array, random: np.random.Generator) -> Integers:
    """For each population, independent draws of particles by their weights. Particle 0 keeps its own line."""
    count = log_weights.shape[-1]
    rows = np.nan_to_num(log_weights.reshape(-1, count), nan=-1e300, neginf=-1e300, posinf=1e300)
    cumulative = np.exp(rows - rows.max(axis=1, keepdims=True)).cumsum(axis=1)
    offsets = np.arange(len(rows))[:, None]  # so that one search serves all the populations
    found = np.searchsorted((cumulative / cumulative[:, -1:] + offsets).ravel(), random.random(rows.shape) + offsets)
    ancestors: Integers = np.clip(found - count * offsets, 0, count - 1)
    ancestors[:, 0] = 0
    return ancestors


def _inherited(values: Array, state: State, apart: Axes, ancestors: Integers) -> Array:
    picks = ancestors.reshape(*(axis.size if axis in apart else 1 for axis in state.axes), -1)
    return np.take_along_axis(values, picks, axis=-1)


def _separate_axes(model: Model) -> Axes:
    """The axes of the states along which neither one step's noise nor any observation joins cells."""
    distributions = [*(s.noise for s in model.states if s.noise), *(each.distribution for each in model.observations)]
    if not all(isinstance(each, Univariate | Multivariate) for each in distributions):
        return independent_axes(model)
    shared = set.intersection(*(set(state.axes) for state in model.states if state.noise))
    for observation in model.observations:
        shared &= set(observation.axes) if sees_states(model, observation) else shared
    joined = {each.along for each in distributions if isinstance(each, Multivariate)}
    return union(shared - mixed_axes(observed_nodes(model), model.variables) - joined)


def _work_of(roots: Sequence[Node], model: Model) -> int:
    """The cells of arithmetic that one particle adds to these graphs, over all steps."""
    return sum(cells(union(*(arg.axes for arg in (node, *node.args)))) for node in dependents(roots, model.variables))


def _work_of_noise(state: State) -> int:
    if isinstance(state.noise, Demographic):
        return state.variable.axes[0].size * state.noise.work * _COUNT_WORK
    return cells(state.variable.axes) * (_COUNT_WORK if state.noise and state.noise.discrete else 5)


def _particle_axis(observations: Sequence[Observation], work: int) -> Axis:
    """As many particles as are cheap, given the `work` in each."""
    wanted = _MOST_CDFS // sum(int(each.counted.sum()) for each in observations)
    count = min(max(wanted, _FEW_PARTICLES), _MOST_PARTICLES, int(_MOST_WORK / work))
    return Axis(PARTICLES, "<particles>", max(count, 2))
