"""The unbounded scale on which a state is hidden: the log for a lognormal, the logit between two bounds, and so on."""

from __future__ import annotations

from dataclasses import dataclass

from modelspec.formula.distributions import Distribution, MultivariateNormal, Univariate
from modelspec.formula.families import normal_log_density
from modelspec.formula.functions import logit
from modelspec.graph.algebra import ZERO, apply, exp, log, sqrt
from modelspec.graph.nodes import Node


@dataclass(frozen=True)
class Scaled:
    """A state's `value` as a graph of its unbounded coordinate, and that coordinate's `log_density` in each cell."""

    value: Node
    log_density: Node


def independent_if_possible(distribution: Distribution) -> Distribution:
    """An `mvnormal` that is given only variances, as the normal distributions of its cells."""
    if isinstance(distribution, MultivariateNormal) and distribution.along.twin not in distribution.args[1].axes:
        mean, variance = distribution.args
        return Univariate("normal", (mean, sqrt(variance)))
    return distribution


def scaled(distribution: Distribution, z: Node) -> Scaled:
    """A draw from `distribution`, written in its coordinate `z`."""
    if isinstance(distribution, MultivariateNormal):
        return Scaled(z, distribution.log_terms(z))
    assert isinstance(distribution, Univariate)
    if gaussian := distribution.gaussian():
        on_log, mean, sd = gaussian
        return Scaled(exp(z) if on_log else z, normal_log_density(z, mean, sd))
    low, high = _ends(distribution)
    if low and high:
        value = low + (high - low) * apply("invlogit", z)
        log_slope = log(apply("absolute", high - low)) - apply("softplus", z) - apply("softplus", -z)
    elif end := low or high:
        value = end + _direction(distribution) * exp(z)
        log_slope = z
    else:
        value = z
        log_slope = ZERO
    if not distribution.proper:  # a diffuse start is flat in its coordinate
        return Scaled(value, ZERO)
    base = distribution.base_log_density((value - distribution.shift) / distribution.scale)
    return Scaled(value, base - log(apply("absolute", distribution.scale)) + log_slope)


def coordinate(distribution: Distribution, value: Node) -> Node:
    """The inverse of `scaled`: the coordinate at which the state has `value`."""
    if not isinstance(distribution, Univariate):
        return value
    if gaussian := distribution.gaussian():
        return log(value) if gaussian[0] else value
    low, high = _ends(distribution)
    if low and high:
        return logit((value - low) / (high - low))
    end = low or high
    return log((value - end) * _direction(distribution)) if end else value


def _ends(distribution: Univariate) -> tuple[Node | None, Node | None]:
    """Where shifting and scaling take the ends of its support."""
    low, high = distribution.base_support()
    return (
        low and distribution.shift + distribution.scale * low,
        high and distribution.shift + distribution.scale * high,
    )


def _direction(distribution: Univariate) -> Node:
    """1 if it lies above its one end, and -1 if below. A scale that varies is a prediction, and so is positive."""
    sign = apply("sign", distribution.scale if distribution.scale.constant else 1)
    return sign if distribution.base_support()[0] else -sign
