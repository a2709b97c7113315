"""The joint density of the data and the latent states, with the states written as standard normal noise."""

from __future__ import annotations

from dataclasses import dataclass

from modelspec.formula.distributions import Distribution
from modelspec.formula.families import normal_log_density
from modelspec.graph.algebra import ONE, ZERO, add_up, take, total
from modelspec.graph.nodes import Node, Variable, variable
from modelspec.model.forms.guides import Guide, find_guides
from modelspec.model.forms.likelihood import observed_terms, summed
from modelspec.model.forms.trajectory import Bind, Trajectory, trajectory
from modelspec.model.parts import Model, State


@dataclass(frozen=True)
class Joint:
    log_density: Node
    noises: tuple[Variable, ...]
    path: Trajectory
    guided: tuple[str, ...]


def has_smooth_noise(model: Model) -> bool:
    """Whether the states are differentiable functions of their noise."""
    drawn = [d for state in model.states for d in (state.initial, state.noise) if isinstance(d, Distribution)]
    return not any(distribution.discrete for distribution in drawn)


def joint(model: Model, bind: Bind) -> Joint:
    clock = model.clock
    guides, remaining = find_guides(model, bind, approximate=True)
    noises: list[Variable] = []
    weights: list[Node] = [rest for guide in guides.values() if guide.exact for rest in guide.rest]

    def draw(e: Variable, distribution: Distribution, guide: Guide | None) -> Node:
        noises.append(e)
        weights.append(normal_log_density(e, ZERO, ONE))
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
        guide = guides.get(state.name)
        guide = guide and guide.for_steps(clock)
        return draw(variable(f"<noise of {state.name}>", state.variable.axes), distribution, guide)

    path = trajectory(model, bind, initial, noise)
    density = add_up(total(weight, weight.axes) for weight in weights) + summed(observed_terms(remaining, path.seen))
    return Joint(density, tuple(noises), path, tuple(guides))
