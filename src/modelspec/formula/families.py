"""The table of distributions of one number. To add one, add an entry here.

Each is written once, as graphs: the same definitions give priors, growth kernels, likelihoods and
draws. A quantile is a function of a standard normal score z, so z = 0 gives the median and a normal
draw of z gives a draw. Arguments are in R's order, and densities keep their constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from modelspec.formula import densities, tails
from modelspec.formula.densities import normal_log_density
from modelspec.formula.logarithms import lgamma, log_normal_cdf, normal_score
from modelspec.graph.algebra import (
    ONE,
    ZERO,
    add_up,
    apply,
    equal,
    exp,
    less,
    log,
    recurrence,
    sqrt,
    take,
    total,
    where,
)
from modelspec.graph.nodes import Node, constant

__all__ = ["FAMILIES", "RANGES", "Bounds", "Family", "normal_log_density"]

Graph = Callable[..., Node]
Bounds = tuple[Node | None, Node | None]
_HIGH_SCORE = 5  # above it, the normal CDF has fewer than ten digits of its tail


@dataclass(frozen=True)
class Family:
    """A family of distributions. `arguments` maps each argument's name to its range: a key of `RANGES`, or "any".

    It needs a `cdf` or a `tail`, or it has no density. A `tail` (see `tails`) keeps its digits on both sides, and a
    `change` (see `densities`) keeps those of a truncation far into a tail. `size_biased` gives the arguments under
    which the density is proportional to x f(x), or for counts to (x + 1) f(x + 1): that makes truncated means exact.
    """

    arguments: dict[str, str]
    log_density: Graph
    cdf: Graph | None
    quantile: Graph
    mean: Graph
    support: Callable[..., Bounds] = lambda *args: (None, None)
    discrete: bool = False
    open_at_zero: bool = False  # a value of exactly 0 has no density, nor has one at the top of the support
    tail: Callable[..., tails.Tail] | None = None
    change: Graph | None = None
    size_biased: Callable[..., tuple[Node, ...]] | None = None
    draw: Graph | None = None  # where `quantile` is costly: a draw from a normal score, which need not rise with it


RANGES: dict[str, Callable[[Node], Node]] = {
    "positive": lambda x: less(0, x),
    "zero or more": lambda x: apply("less_equal", 0, x),
    "from 0 to 1": densities.is_chance,
}


def _phi(z: Node) -> Node:
    return apply("normal_cdf", z)


def _level(z: Node) -> Node:
    """The normal CDF; less 1 where it would round to 1, as the quantiles of the gamma and of counts allow."""
    tail = apply("maximum", _phi(where(less(_HIGH_SCORE, z), -z, z)), 1e-280)
    return where(less(_HIGH_SCORE, z), -tail, tail)


def _positive(*args: Node) -> Bounds:
    return ZERO, None


def _normal_cdf(x: Node, mean: Node, sd: Node) -> Node:
    # With no spread, a mean on a bin's edge gives 0 / 0; bins are [lo, hi), so it counts as above.
    return _phi(where(equal(x, mean) * equal(sd, 0), -math.inf, (x - mean) / sd))


def _lognormal_cdf(x: Node, mean: Node, sd: Node) -> Node:
    inside = less(0, x)
    return where(inside, _phi((log(where(inside, x, 1)) - mean) / sd), 0)


def _half_normal_quantile(z: Node, sd: Node) -> Node:
    above = normal_score(log_normal_cdf(-z) - math.log(2))
    scaled = _phi(z) * math.sqrt(math.pi / 2)  # near zero the density is all but flat
    return sd * where(less(z, -3.7), scaled * (1 + scaled**2 / 6), above)


def _student_quantile(z: Node, df: Node, mean: Node, sd: Node) -> Node:
    """A Student variable maps onto beta(df/2, df/2). At a large df, Fisher's expansion about the normal is used."""
    side = where(less(0, z), -1, 1)
    half = apply("beta_quantile", _phi(side * z), df / 2, df / 2)
    by_beta = side * sqrt(df) * (half - 0.5) / sqrt(half * (1 - half))
    nearly_normal = z * (1 + (z**2 + 1) / (4 * df) + (5 * z**4 + 16 * z**2 + 3) / (96 * df**2))
    return mean + sd * where(less(1e4 * (1 + z**2), df), nearly_normal, by_beta)


def _beta_quantile(z: Node, a: Node, b: Node) -> Node:
    high = less(_HIGH_SCORE, z)
    x = apply("beta_quantile", _phi(where(high, -z, z)), where(high, b, a), where(high, a, b))
    return where(high, 1 - x, x)


def _negative_binomial_quantile(z: Node, mean: Node, size: Node) -> Node:
    """Past this size the variance is the Poisson's to seven digits, and a larger one would round the mean away."""
    size = apply("minimum", size, 1e7 * apply("maximum", mean, 1e-7))
    return apply("negative_binomial_quantile", _level(z), size, size / (size + mean))


def beta_binomial_draw(z: Node, n: Node, mean: Node, size: Node) -> Node:
    """A binomial count whose chance is a beta draw. At z = 0, both are at their medians.

    The two need independent levels. The leading binary digits of z's level decide the beta, and the rest the count.
    """
    size = apply("minimum", size, 1e7 * apply("maximum", n, 1))  # past this, the variance is the binomial's
    varies = less(0, mean) * less(mean, 1)
    inner_mean = where(varies, mean, 0.5)
    chance = where(varies, _beta_quantile(z, inner_mean * size, (1 - inner_mean) * size), mean)
    magnified = _phi(z) * 2**24 + 0.5
    return apply("binomial_quantile", magnified - apply("floor", magnified), n, chance)


def _beta_binomial_quantile(z: Node, n: Node, mean: Node, size: Node) -> Node:
    """The number of values whose CDF is below the level; in the upper half, judged by the upper tail."""
    successes, chances = tails.beta_binomial_chances(n, mean, size)
    (axis,) = successes.axes
    backwards = {axis: constant(range(axis.size)[::-1], [axis])}
    up_to = recurrence(1, chances, axis)
    from_on = take(recurrence(1, take(chances, backwards), axis), backwards)
    by_lower_tail = total(less(up_to, _phi(z)), [axis])
    by_upper_tail = total(less(_phi(-z), from_on), [axis]) - 1
    return where(less(0, z), by_upper_tail, by_lower_tail)


def _discrete_uniform_quantile(z: Node, lo: Node, hi: Node) -> Node:
    first, last = densities.whole_ends(lo, hi)
    return apply("minimum", first + apply("floor", _phi(z) * (last - first + 1)), last)


def _unit_exponential(z: Node) -> Node:
    return -log_normal_cdf(-z)


FAMILIES: dict[str, Family] = {
    "normal": Family(
        {"mean": "any", "sd": "zero or more"},
        log_density=normal_log_density,
        cdf=_normal_cdf,
        quantile=lambda z, mean, sd: mean + sd * z,
        mean=lambda mean, sd: mean,
        tail=tails.normal,
        change=densities.normal_change,
    ),
    "lognormal": Family(
        {"meanlog": "any", "sdlog": "zero or more"},
        log_density=densities.lognormal_log_density,
        cdf=_lognormal_cdf,
        quantile=lambda z, mean, sd: exp(mean + sd * z),
        mean=lambda mean, sd: exp(mean + sd**2 / 2),
        support=_positive,
        open_at_zero=True,
        tail=tails.lognormal,
        change=densities.lognormal_change,
        size_biased=lambda mean, sd: (mean + sd**2, sd),
    ),
    "half_normal": Family(
        {"sd": "positive"},
        log_density=lambda x, sd: normal_log_density(x, ZERO, sd) + math.log(2),
        cdf=None,
        quantile=_half_normal_quantile,
        mean=lambda sd: sd * math.sqrt(2 / math.pi),
        support=_positive,
        tail=tails.half_normal,
        change=lambda x, y, sd: densities.normal_change(x, y, ZERO, sd),
    ),
    "student_t": Family(
        {"df": "positive", "mean": "any", "sd": "positive"},
        log_density=densities.student_log_density,
        cdf=None,
        quantile=_student_quantile,
        mean=lambda df, mean, sd: mean,
        tail=tails.student,
        change=densities.student_change,
    ),
    "uniform": Family(
        {"min": "any", "max": "any"},
        log_density=lambda x, lo, hi: -log(hi - lo),
        cdf=lambda x, lo, hi: apply("minimum", apply("maximum", (x - lo) / (hi - lo), 0), 1),
        quantile=lambda z, lo, hi: lo + (hi - lo) * _phi(z),
        mean=lambda lo, hi: (lo + hi) / 2,
        support=lambda lo, hi: (lo, hi),
        tail=tails.uniform,
    ),
    "beta": Family(
        {"a": "positive", "b": "positive"},
        log_density=densities.beta_log_density,
        cdf=None,
        quantile=_beta_quantile,
        mean=lambda a, b: a / (a + b),
        support=lambda a, b: (ZERO, ONE),
        open_at_zero=True,
        tail=tails.beta,
        change=densities.beta_change,
        size_biased=lambda a, b: (a + 1, b),
    ),
    "gamma": Family(
        {"shape": "positive", "rate": "positive"},
        log_density=densities.gamma_log_density,
        cdf=None,
        quantile=lambda z, shape, rate: apply("gamma_quantile", _level(z), shape) / rate,
        mean=lambda shape, rate: shape / rate,
        support=_positive,
        open_at_zero=True,
        tail=tails.gamma,
        change=densities.gamma_change,
        size_biased=lambda shape, rate: (shape + 1, rate),
    ),
    "inverse_gamma": Family(
        {"shape": "positive", "scale": "positive"},
        log_density=densities.inverse_gamma_log_density,
        cdf=None,
        quantile=lambda z, shape, scale: scale / apply("gamma_quantile", _level(-z), shape),
        mean=lambda shape, scale: where(less(1, shape), scale / (shape - 1), math.inf),
        support=_positive,
        open_at_zero=True,
        tail=tails.inverse_gamma,
        change=densities.inverse_gamma_change,
        size_biased=lambda shape, scale: (shape - 1, scale),
    ),
    "exponential": Family(
        {"rate": "positive"},
        log_density=lambda x, rate: log(rate) - rate * x,
        cdf=None,
        quantile=lambda z, rate: _unit_exponential(z) / rate,
        mean=lambda rate: 1 / rate,
        support=_positive,
        tail=tails.exponential,
        change=lambda x, y, rate: rate * (y - x),
    ),
    "weibull": Family(
        {"shape": "positive", "scale": "positive"},
        log_density=densities.weibull_log_density,
        cdf=None,
        quantile=lambda z, shape, scale: scale * _unit_exponential(z) ** (1 / shape),
        mean=lambda shape, scale: scale * exp(lgamma(1 + 1 / shape)),
        support=_positive,
        open_at_zero=True,
        tail=tails.weibull,
        change=densities.weibull_change,
    ),
    "poisson": Family(
        {"mean": "zero or more"},
        log_density=densities.poisson_log_density,
        cdf=None,
        quantile=lambda z, mean: apply("poisson_quantile", _level(z), mean),
        mean=lambda mean: mean,
        support=_positive,
        discrete=True,
        tail=tails.poisson,
        change=densities.poisson_change,
        size_biased=lambda mean: (mean,),
    ),
    "negative_binomial": Family(
        {"mean": "zero or more", "size": "positive"},
        log_density=densities.negative_binomial_log_density,
        cdf=None,
        quantile=_negative_binomial_quantile,
        mean=lambda mean, size: mean,
        support=_positive,
        discrete=True,
        tail=tails.negative_binomial,
        change=densities.negative_binomial_change,
        size_biased=lambda mean, size: (mean + mean / size, size + 1),
    ),
    "bernoulli": Family(
        {"p": "from 0 to 1"},
        log_density=densities.bernoulli_log_density,
        cdf=None,
        quantile=lambda z, p: less(1 - p, _phi(z)),
        mean=lambda p: p,
        support=lambda p: (ZERO, ONE),
        discrete=True,
        tail=tails.bernoulli,
    ),
    "binomial": Family(
        {"n": "zero or more", "p": "from 0 to 1"},
        log_density=densities.binomial_log_density,
        cdf=None,
        quantile=lambda z, n, p: apply("binomial_quantile", _level(z), n, p),
        mean=lambda n, p: n * p,
        support=lambda n, p: (ZERO, n),
        discrete=True,
        tail=tails.binomial,
        change=densities.binomial_change,
        size_biased=lambda n, p: (n - 1, p),
    ),
    "beta_binomial": Family(
        {"n": "zero or more", "mean": "from 0 to 1", "size": "positive"},
        log_density=densities.beta_binomial_log_density,
        cdf=None,
        quantile=_beta_binomial_quantile,
        mean=lambda n, mean, size: n * mean,
        support=lambda n, mean, size: (ZERO, n),
        discrete=True,
        tail=tails.beta_binomial,
        size_biased=lambda n, mean, size: (n - 1, (mean * size + 1) / (size + 1), size + 1),
        draw=beta_binomial_draw,
    ),
    "discrete_uniform": Family(
        {"lo": "any", "hi": "any"},
        log_density=densities.discrete_uniform_log_density,
        cdf=None,
        quantile=_discrete_uniform_quantile,
        mean=lambda lo, hi: add_up(densities.whole_ends(lo, hi)) / 2,
        support=densities.whole_ends,
        discrete=True,
        tail=tails.discrete_uniform,
    ),
    # These two have no density: they only say where a parameter may lie.
    "flat": Family({}, log_density=lambda x: ZERO, cdf=None, quantile=lambda z: z, mean=lambda: ZERO),
    "positive": Family({}, log_density=lambda x: ZERO, cdf=None, quantile=exp, mean=lambda: ONE, support=_positive),
}
