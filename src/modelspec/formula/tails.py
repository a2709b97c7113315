"""The outer tail of each family at a point: the lower tail below the median, and the upper one above it.

The other tail is near 1, and has no digits to keep. Each function here may assume that its point is strictly inside
the family's support; for counts, that it is a whole number with some probability above it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from modelspec.errors import Code, fault
from modelspec.formula import densities
from modelspec.formula.logarithms import (
    LOG_ROOT_TWO_PI,
    complement,
    expm1,
    log1p,
    log_chance,
    log_complement,
    log_mills,
    log_normal_tail,
)
from modelspec.graph.algebra import apply, equal, exp, less, log, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import BASIS, Axis, Node, constant, literal

_MOST_TRIALS = 10_000


class Tail(NamedTuple):
    """P(X > x) where `upper` holds, and elsewhere P(X <= x).

    `log_mass` is its log, and `log_ratio` is that less the log density at x, which stays small in the farthest tail.
    """

    upper: Node
    log_mass: Node
    log_ratio: Node


def _from_ratio(ratio: Node, log_factor: Node, log_density: Node) -> Tail:
    """From one of the signed ratios of `graph.special`, which `log_factor` makes a ratio to the density."""
    log_ratio = log(apply("absolute", ratio)) + log_factor
    return Tail(less(ratio, 0), log_ratio + log_density, log_ratio)


def normal(x: Node, mean: Node, sd: Node) -> Tail:
    upper = less(mean, x)
    z = where(upper, x - mean, mean - x) / sd
    z = where(equal(x, mean) * equal(sd, 0), math.inf, z)  # with no spread, a mean on a bound or an edge is above it
    return Tail(upper, log_normal_tail(z), log_mills(z) + log(sd))


def lognormal(x: Node, mean: Node, sd: Node) -> Tail:
    tail = normal(log(x), mean, sd)
    return tail._replace(log_ratio=tail.log_ratio + log(x))


def half_normal(x: Node, sd: Node) -> Tail:
    log_density = -0.5 * (x / sd) ** 2 - (log(sd / 2) + LOG_ROOT_TWO_PI)
    return _from_ratio(apply("gamma_tail_ratio", (x / sd) ** 2 / 2, 0.5), log(x / 2), log_density)


def student(x: Node, df: Node, mean: Node, sd: Node) -> Tail:
    """Its two tails together are the lower tail of beta(df/2, 1/2), at the odds df / t^2."""
    df = densities.short_of_infinity(df)
    upper = less(mean, x)
    t = where(upper, x - mean, mean - x) / sd
    log_density = densities.student_log_density(x, df, mean, sd)
    # At the centre the odds are infinite. Just beside it, the tail is 1/2 less t times the density.
    central = less(t, 1e-100)
    ratio = apply("beta_tail_ratio", df / t**2, df / 2, 0.5)
    log_ratio = log(apply("absolute", ratio) * t * sd / 2)
    within = where(central, t * sd * exp(log_density), exp(log_ratio + log_density))
    inner = where(central, 1, less(ratio, 0))
    log_mass = where(inner, log(0.5 - within), log_ratio + log_density)
    return Tail(upper, log_mass, where(inner, log_mass - log_density, log_ratio))


def uniform(x: Node, lo: Node, hi: Node) -> Tail:
    upper = less(hi - x, x - lo)
    log_ratio = log(where(upper, hi - x, x - lo))
    return Tail(upper, log_ratio - log(hi - lo), log_ratio)


def beta(x: Node, a: Node, b: Node) -> Tail:
    ratio = apply("beta_tail_ratio", x / (1 - x), a, b)
    return _from_ratio(ratio, log(x) + log1p(-x), densities.beta_log_density(x, a, b))


def gamma(x: Node, shape: Node, rate: Node) -> Tail:
    return _from_ratio(apply("gamma_tail_ratio", rate * x, shape), log(x), densities.gamma_log_density(x, shape, rate))


def inverse_gamma(x: Node, shape: Node, scale: Node) -> Tail:
    ratio = -apply("gamma_tail_ratio", scale / x, shape)
    return _from_ratio(ratio, log(x), densities.inverse_gamma_log_density(x, shape, scale))


def weibull(x: Node, shape: Node, scale: Node) -> Tail:
    log_hazard = shape * (log(x) - log(scale))
    hazard = exp(log_hazard)  # cumulative
    upper = less(0.7, hazard)
    shortfall = where(less(hazard, 1e-10), -hazard / 2, log(-expm1(-hazard) / hazard))
    log_ratio = log(x / shape) + where(upper, -log_hazard, shortfall + hazard)
    return Tail(upper, where(upper, -hazard, log_hazard + shortfall), log_ratio)


def exponential(x: Node, rate: Node) -> Tail:
    return weibull(x, literal(1), 1 / rate)


def poisson(k: Node, mean: Node) -> Tail:
    """P(X > k) is the CDF of gamma(k + 1, 1) at the mean."""
    return _from_ratio(-apply("gamma_tail_ratio", mean, k + 1), log(mean), densities.poisson_log_density(k, mean))


def negative_binomial(k: Node, mean: Node, size: Node) -> Tail:
    """P(X > k) is the CDF of beta(k + 1, size) at the odds mean / size."""
    log_density = densities.negative_binomial_log_density(k, mean, size)
    size = densities.short_of_infinity(size)
    ratio = -apply("beta_tail_ratio", mean / size, k + 1, size)
    return _from_ratio(ratio, log(mean) + log((k + size) / (mean + size)), log_density)


def bernoulli(k: Node, p: Node) -> Tail:
    upper = less(p, 0.5)
    log_mass = where(upper, log_chance(p), log_complement(p))
    return Tail(upper, log_mass, log_mass - log_complement(p))


def discrete_uniform(k: Node, lo: Node, hi: Node) -> Tail:
    first, last = densities.whole_ends(lo, hi)
    upper = less(last - k, k - first + 1)
    log_ratio = log(where(upper, last - k, k - first + 1))
    return Tail(upper, log_ratio - log(last - first + 1), log_ratio)


def beta_binomial(k: Node, n: Node, mean: Node, size: Node) -> Tail:
    """It has no closed form, so the chances of all its values are added up."""
    successes, chances = beta_binomial_chances(n, mean, size)
    below = total(where(less(k, successes), 0, chances), successes.axes)
    above = total(where(less(k, successes), chances, 0), successes.axes)
    upper = less(above, below)
    log_mass = log(where(upper, above, below))
    return Tail(upper, log_mass, log_mass - densities.beta_binomial_log_density(k, n, mean, size))


def beta_binomial_chances(n: Node, mean: Node, size: Node) -> tuple[Node, Node]:
    """Every number of successes, along a new axis, and the chance of each."""
    most = np.nan_to_num(evaluate(n)).max() if n.constant else math.inf
    if most > _MOST_TRIALS:
        cause = f"to be truncated or spread over classes, `beta_binomial` needs a known n of at most {_MOST_TRIALS:,}"
        raise fault(Code.DISTRIBUTION, cause, hint="Use it whole, or use `binomial` with a random effect.")
    axis = Axis(BASIS + 70, "<successes>", int(most) + 1)
    successes = constant(np.arange(axis.size), [axis])
    return successes, where(less(n, successes), 0, exp(densities.beta_binomial_log_density(successes, n, mean, size)))


def binomial(k: Node, n: Node, p: Node) -> Tail:
    """P(X > k) is the CDF of beta(k + 1, n - k) at p."""
    ratio = -apply("beta_tail_ratio", p / complement(p), k + 1, n - k)
    return _from_ratio(ratio, log_chance(p) + log(n - k), densities.binomial_log_density(k, n, p))
