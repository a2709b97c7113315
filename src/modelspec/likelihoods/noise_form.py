"""The joint density of the data and the latent states, with the states written in terms of standard normal noise.

A state is guided where it is observed (see `guides`), and elsewhere non-centred: its prediction plus scaled noise.
The exception is a gap in a series with Ricker-like dynamics. There each step would take the exponential of the
last one's noise, which no step size can follow, so the coordinate is the state itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from modelspec.equations.observed_density import observed_terms, summed
from modelspec.equations.trajectory import Bind, Trajectory, trajectory
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.families import normal_log_density
from modelspec.graph.algebra import ONE, ZERO, add_up, apply, exp, is_operation, less, take, total, where, without_names
from modelspec.graph.nodes import Node, Variable, constant, depends_on, in_order, variable
from modelspec.likelihoods.guides import Guide, find_guides, gaussian_of
from modelspec.model.parts import Model, State


@dataclass(frozen=True)
class Joint:
    """The joint log density as a graph of `noises`, with the states' `path`. `guided` names those that have a guide."""

    log_density: Node
    noises: tuple[Variable, ...]
    path: Trajectory
    guided: tuple[str, ...]


def has_smooth_noise(model: Model) -> bool:
    """Whether the states are differentiable functions of their noise."""
    drawn = [d for state in model.states for d in (state.initial, state.noise) if isinstance(d, Distribution)]
    return not any(distribution.discrete for distribution in drawn)


def joint(model: Model, bind: Bind) -> Joint:
    """The joint density of a model's data and states. `bind` writes its parameters in their coordinates."""
    clock = model.clock
    guides, remaining = find_guides(model, bind, approximate=True)
    noises: list[Variable] = []
    weights: list[Node] = [rest for guide in guides.values() if guide.exact for rest in guide.rest]

    def draw(e: Variable, distribution: Distribution, guide: Guide | None) -> Node:
        noises.append(e)
        is_diffuse = isinstance(distribution, Univariate) and not distribution.proper
        weights.append(ZERO if is_diffuse else normal_log_density(e, ZERO, ONE))
        if guide is None:
            return distribution.quantile(e)
        value, weight = guide.draw(distribution, e)
        weights.append(weight)
        return value

    def initial(state: State, distribution: Distribution) -> Node:
        guide = guides.get(state.name)
        first = guide.map(lambda node: take(node, {clock.axis: 0})) if guide and guide.guides_initial else None
        return draw(variable(f"<initial noise of {state.name}>", state.axes), distribution, first)

    def noise(state: State, distribution: Distribution) -> Node:
        e = variable(f"<noise of {state.name}>", state.variable.axes)
        guide = guides.get(state.name)
        guide = guide and guide.for_steps(clock)
        value = draw(e, distribution, guide)
        if guide and _is_explosive(model, state):
            value, weight = _with_centred_gaps(model, guide, distribution, e, value)
            weights.append(weight)
        return value

    path = trajectory(model, bind, initial, noise)
    density = add_up(total(weight, weight.axes) for weight in weights) + summed(observed_terms(remaining, path.seen))
    return Joint(density, tuple(noises), path, tuple(guides))


def _is_explosive(model: Model, state: State) -> bool:
    """Whether this state's mean, on the scale of its noise, grows exponentially in a state, as in a Ricker model."""
    on_log = [each.variable for each in model.states if (gaussian := gaussian_of(each.noise)) and gaussian[0]]
    gaussian = gaussian_of(state.noise)
    assert gaussian
    outside_logs = in_order([without_names()(gaussian[1])], lambda node: is_operation(node, "log", "log1p"))
    return any(
        node in on_log or (is_operation(node, "exp") and depends_on(node, model.variables)) for node in outside_logs
    )


def _with_centred_gaps(model: Model, guide: Guide, noise: Distribution, e: Node, drawn: Node) -> tuple[Node, Node]:
    """The state as `drawn`, but as its series' mean plus e in the gaps; and the change in the log density."""
    time = model.clock.axis
    gaussian = gaussian_of(noise)
    assert gaussian
    on_log, mean, sd = gaussian
    count = total(guide.observed, [time])
    before_a_census = constant(np.arange(time.size) + (model.clock.census == "start") < time.size, [time])
    gap = (1 - guide.observed) * less(0, count) * before_a_census
    z = total(where(guide.observed, guide.target, 0), [time]) / apply("maximum", count, 1) + e
    change = normal_log_density(z, mean, sd) - normal_log_density(e, ZERO, ONE)
    return where(gap, exp(z) if on_log else z, drawn), where(gap, change, 0)
