"""What is read off one run of a model: its states, its outputs, and its observations as expected or drawn anew."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from modelspec.errors import Code, fault
from modelspec.formula.distributions import Distribution, Multinomial, Univariate
from modelspec.formula.removals import Removals
from modelspec.graph.algebra import total
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Node, constant, shape
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Observation, output_axes

Recorded = Mapping[str, tuple[Axes, Array]]  # by name, a quantity's axes and its values


def states_of(run: Run) -> Recorded:
    known = run.known
    return {state.name: (state.variable.axes, known[state.variable]) for state in run.model.visible_states}


def outputs_of(run: Run) -> Recorded:
    axes = {name: output_axes(run.model, quantity) for name, quantity in run.model.outputs.items()}
    return {name: (axes[name], run.value(each.node, axes[name])) for name, each in run.model.outputs.items()}


def drawn(run: Run, observation: Observation, random: np.random.Generator) -> Array:
    """New values of an observation, in the cells where it is made."""
    distribution = observation.distribution
    axes = observation.axes
    if isinstance(distribution, Multinomial) and len(distribution.args) == 1:
        size = total(observation.observed, [distribution.along])
        if (observation.planned & np.isnan(evaluate_on(size, axes))).any():
            cause = f"with no data, nothing says how many individuals a sample of `{observation.name}` holds"
            raise fault(Code.OBSERVATION, cause, observation.place, "Write `multinomial(n, p)`.")
        distribution = replace(distribution, args=(size, *distribution.args))
    draw = distribution.draw if isinstance(distribution, Removals) else distribution.quantile
    values = run.value(draw(constant(random.standard_normal(shape(axes)), axes)), axes)
    return np.where(observation.planned, values, np.nan)


def replicated(run: Run, observation: Observation, random: np.random.Generator) -> Array:
    """New values to set beside the observed ones: so a composition is on the scale that it is given in."""
    distribution = observation.distribution
    if is_plain_poisson(distribution):
        means = np.where(observation.counted, run.value(distribution.mean(), observation.axes), 0)
        if (np.abs(means) < 1e15).all():
            return np.asarray(random.poisson(means.clip(0)), dtype=float)  # quantiles are slow
    new = drawn(run, observation, random)
    if not isinstance(distribution, Multinomial):
        return new
    along = observation.axes.index(distribution.along)
    observed = evaluate_on(observation.observed, observation.axes)
    with np.errstate(all="ignore"):
        return np.asarray(new * (observed.sum(axis=along, keepdims=True) / new.sum(axis=along, keepdims=True)))


def expected(observation: Observation) -> Node:
    """An observation's mean; for a composition, on the scale that it is given in."""
    distribution: Distribution = observation.distribution
    if isinstance(distribution, Multinomial):
        return distribution.shares * total(observation.observed, [distribution.along])
    return distribution.mean()


def is_plain_poisson(distribution: Distribution) -> bool:
    """Whether it is a Poisson that is neither shifted, scaled nor truncated."""
    return distribution == Univariate("poisson", distribution.args)
