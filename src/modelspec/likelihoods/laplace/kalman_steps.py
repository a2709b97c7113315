"""The Kalman filter written out as a loop of plain arithmetic, so that it can be differentiated in random effects.

Effects that only shift a linear Gaussian model's means need none of this: Laplace's approximation over them and the
states together is then the same as over the filter's likelihood, and is sparse. But effects in its slopes or variances
make the two differ, and an observation without error has no density for the joint form to use.
"""

from __future__ import annotations

import numpy as np

from modelspec.equations.observed_density import Terms
from modelspec.equations.trajectory import Bind
from modelspec.formula.logarithms import LOG_ROOT_TWO_PI
from modelspec.graph.algebra import log, rename, take, total, where, without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axis, Carry, Loop, Node, constant, depends_on, variable
from modelspec.graph.structure import NotLinear
from modelspec.likelihoods.kalman.linear_gaussian import Draw, LinearGaussian
from modelspec.model.parts import Model


def needs_filter(model: Model) -> bool:
    effects = [unknown.variable for unknown in model.unknowns if unknown.random_effect]
    if not (effects and model.latent):
        return False
    try:
        system = LinearGaussian(model, without_names())
    except NotLinear:
        return False
    variance = system.marginal.variance
    if variance.constant and not evaluate(where(system.present, variance, 1)).all():
        return True
    shape_of_model = (system.first.root, system.step.slopes, system.step.root, system.marginal.h, variance)
    return any(depends_on(node, effects) for node in shape_of_model)


def filtered_terms(model: Model, bind: Bind) -> tuple[list[Terms], tuple[Loop, ...]]:
    """The log-likelihood's terms given the effects, and their loops. Each pass of the last takes in one series."""
    system = LinearGaussian(model, bind)
    time, series, state = system.time, system.series.axis, system.states.axis
    passes = Axis(time.order, "<updates>", time.size * series.size)
    census, which = np.divmod(np.arange(passes.size), series.size)
    step = census - (model.clock.census == "start")
    predicts = constant((which == 0) & (step >= 0), [passes])

    def of_step(node: Node) -> Node:
        return take(node, {time: constant(np.maximum(step, 0), [passes])})

    def of_series(node: Node) -> Node:
        return take(node, {time: constant(census, [passes]), series: constant(which, [passes])})

    def transposed(vector: Node) -> Node:
        return rename(vector, {state: state.twin})

    def covariance_of(draw: Draw) -> Node:
        return total(draw.root * transposed(draw.root), [system.scores])

    last_mean = variable("<filtered mean>", [passes, *system.apart, state])
    last_covariance = variable("<filtered covariance>", [*last_mean.axes, state.twin])
    inner = Axis(state.order + 0.5, "<inner state>", state.size)
    slopes = rename(of_step(system.step.slopes), {state.twin: inner})
    moved = total(slopes * rename(last_covariance, {state: inner}), [inner])
    spread = total(rename(moved, {state.twin: inner}) * transposed(slopes), [inner])
    following = total(slopes * rename(last_mean, {state: inner}), [inner]) + of_step(system.step.mean)
    mean = where(predicts, following, last_mean)
    covariance = where(predicts, spread + of_step(covariance_of(system.step)), last_covariance)

    present = of_series(system.present)
    h = where(present, of_series(system.measured.h), 0)
    with_data = total(covariance * transposed(h), [state.twin])
    variance = where(present, total(h * with_data, [state]) + of_series(system.measured.variance), 1)
    error = where(present, of_series(system.measured.y) - total(h * mean, [state]), 0)
    carries = (
        Carry(last_mean, system.first.mean, mean + with_data * (error / variance)),
        Carry(last_covariance, covariance_of(system.first), covariance - with_data * transposed(with_data) / variance),
    )
    by_pass = where(present, -0.5 * (log(variance) + error**2 / variance) - LOG_ROOT_TWO_PI, 0)
    name = ", ".join(observation.name for observation in system.observations)
    terms = [Terms(name, by_pass, {time: constant(census, [passes])}), Terms(name, system.measured.jacobian)]
    return [*terms, *system.stateless_terms], (*system.loops, Loop(passes, carries))
