"""Updating the states by the observations that see several cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from modelspec.graph.algebra import ZERO, Rewrite, add_up, apply, rename, substitute, total, without_names
from modelspec.graph.nodes import BASIS, Node, constant
from modelspec.likelihoods.censuses import Census
from modelspec.likelihoods.moments.covariances import MatrixLoadings
from modelspec.likelihoods.moments.evidence import Evidence
from modelspec.likelihoods.moments.marginals import Tilt, unchanged
from modelspec.likelihoods.moments.normals import given_normal
from modelspec.likelihoods.moments.prediction import Dense, EndToEnd
from modelspec.likelihoods.moments.readings import Reading, held_variable
from modelspec.likelihoods.moments.scales import Scales
from modelspec.likelihoods.moments.update import SharedGaussian, with_observations


def with_readings(
    readings: Sequence[Reading], dense: Dense, scales: Scales, belief: Sequence[Node], census: Census
) -> tuple[list[Node], Node]:
    """The belief given the `readings`, and the log predictive density of their observations.

    The readings are replaced by their tangents at the means. They are then cells whose factors are the states.
    """
    mean, covariance = belief
    states = list(dense.stand_ins)
    means = dense.unstacked(mean)
    natural: dict[Node, Node] = {state.variable: scales.natural(state, each) for state, each in zip(states, means)}
    held = {held_variable(each): value for each, value in natural.items()}
    at_means = Rewrite(natural | held | dict(zip(dense.stand_ins.values(), means)))
    as_carried = without_names({state.variable: scales.natural(state, x) for state, x in dense.stand_ins.items()})
    kept = [*natural, *held, *(reading.stand_in for reading in readings)]

    def tilt(reading: Reading) -> Tilt:
        if reading.normal:
            return partial(given_normal, guide=reading.normal.map(census), then=unchanged)
        log_density = at_means(census(reading.log_density, kept))
        evidence = Evidence(lambda z: substitute(log_density, {reading.stand_in: z}), census(reading.seen))
        return partial(reading.marginal.tilted, evidence=evidence)

    outer = {census.time, *dense.apart}
    series = EndToEnd("<readings>", BASIS, [tuple(a for a in each.node.axes if a not in outer) for each in readings])
    nodes = [as_carried(census(reading.node, kept)) for reading in readings]
    slopes = rename(series.stacked([dense.slopes(node) for node in nodes]), {dense.axis.twin: dense.axis})
    loadings = MatrixLoadings(series.axis, dense.factors, at_means(slopes))
    expected = at_means(series.stacked([dense.expected(node, covariance) for node in nodes]))
    update = with_observations(
        SharedGaussian(expected, ZERO, loadings, covariance), series.together(list(map(tilt, readings)))
    )

    mean = mean + dense.factors.times(update.shared, loadings.transposed_times(update.pull))
    # A straight-line update can take a small count below zero.
    bounded = [scales.is_positive(state.variable) and not scales.on_log(state) for state in states]
    if any(bounded):
        mean = apply("maximum", mean, dense.stacked([constant(0 if each else -np.inf) for each in bounded]))
    rests = [at_means(census(reading.rest, kept)) for reading in readings]
    return [mean, update.shared], update.log_mass + add_up(total(rest, set(rest.axes) - outer) for rest in rests)
