"""The table of distributions of one number. To add one, add an entry here.

Each is written once, as graphs: the same definitions give priors, growth kernels, likelihoods and
draws. A quantile is a function of a standard normal score z, so z = 0 gives the median and a normal
draw of z gives a draw. Arguments are in R's order, and densities keep their constants.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from modelspec.graph.algebra import ONE, ZERO, apply, equal, exp, less, log, sqrt, where
from modelspec.graph.nodes import Node, Operand, literal

Graph = Callable[..., Node]
Bounds = tuple[Node | None, Node | None]
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
IMPOSSIBLE = literal(-math.inf)


@dataclass(frozen=True)
class Family:
    """`arguments` maps each argument's name to its range: one of the keys of `RANGES`, or "any"."""

    arguments: dict[str, str]
    log_density: Graph
    cdf: Graph | None
    quantile: Graph
    mean: Graph
    support: Callable[..., Bounds] = lambda *args: (None, None)
    discrete: bool = False
    open_at_zero: bool = False  # a value of exactly 0 has no density
    tail: Graph | None = None  # 1 - cdf, for a family in which it can be had without loss of digits


RANGES: dict[str, Callable[[Node], Node]] = {
    "positive": lambda x: less(0, x),
    "zero or more": lambda x: apply("less_equal", 0, x),
    "from 0 to 1": lambda x: apply("less_equal", 0, x) * apply("less_equal", x, 1),
}


def lgamma(x: Operand) -> Node:
    return apply("lgamma", x)


def times_log(count: Node, logarithm: Node) -> Node:
    """count * log(p), which is 0 for a count of 0 even where p is 0."""
    return where(count, count * logarithm, 0)


def _phi(z: Node) -> Node:
    return apply("normal_cdf", z)


def _log_complement(p: Node) -> Node:
    return apply("log1p", -p)


def _clipped(x: Node) -> Node:
    return apply("minimum", apply("maximum", x, 0), 1)


def _above_zero(x: Node, cdf: Callable[[Node], Node]) -> Node:
    inside = less(0, x)
    return where(inside, cdf(where(inside, x, 1)), 0)


def _count_cdf(x: Node, cdf: Callable[[Node], Node]) -> Node:
    return where(less(x, 0), 0, cdf(apply("floor", apply("maximum", x, 0))))


def _positive(*args: Node) -> Bounds:
    return ZERO, None


def normal_log_density(x: Node, mean: Node, sd: Node) -> Node:
    return -0.5 * ((x - mean) / sd) ** 2 - (log(sd) + LOG_ROOT_TWO_PI)


def _normal_cdf(x: Node, mean: Node, sd: Node) -> Node:
    # With no spread, a mean on a bin's edge gives 0 / 0; bins are [lo, hi), so it counts as above.
    return _phi(where(equal(x, mean) * equal(sd, 0), -math.inf, (x - mean) / sd))


def _student_log_density(x: Node, df: Node, mean: Node, sd: Node) -> Node:
    scale = lgamma((df + 1) / 2) - lgamma(df / 2) - 0.5 * log(df * math.pi) - log(sd)
    return scale - (df + 1) / 2 * apply("log1p", ((x - mean) / sd) ** 2 / df)


def _student_cdf(x: Node, df: Node, mean: Node, sd: Node) -> Node:
    t = (x - mean) / sd
    half = 0.5 + t / (2 * sqrt(t**2 + df))  # a Student variable maps onto beta(df/2, df/2)
    return apply("beta_cdf", half, df / 2, df / 2)


def _student_quantile(z: Node, df: Node, mean: Node, sd: Node) -> Node:
    half = apply("beta_quantile", _phi(z), df / 2, df / 2)
    return mean + sd * sqrt(df) * (half - 0.5) / sqrt(half * (1 - half))


def _binomial_log_density(x: Node, n: Node, p: Node) -> Node:
    ways = lgamma(n + 1) - lgamma(x + 1) - lgamma(apply("maximum", n - x + 1, 0))
    value = ways + times_log(x, log(p)) + times_log(n - x, _log_complement(p))
    return where(RANGES["from 0 to 1"](p), value, IMPOSSIBLE)


def _binomial_cdf(x: Node, n: Node, p: Node) -> Node:
    def cdf(k: Node) -> Node:
        return where(less(k, n), apply("beta_cdf", 1 - p, apply("maximum", n - k, 1e-9), k + 1), 1)

    return _count_cdf(x, cdf)


def _negative_binomial_log_density(x: Node, mean: Node, size: Node) -> Node:
    ways = lgamma(x + size) - lgamma(size) - lgamma(x + 1)
    value = ways - size * apply("log1p", mean / size) + times_log(x, log(mean / (mean + size)))
    return where(less(mean, 0), IMPOSSIBLE, value)


def _unit_exponential(z: Node) -> Node:
    return -log(_phi(-z))


FAMILIES: dict[str, Family] = {
    "normal": Family(
        {"mean": "any", "sd": "zero or more"},
        log_density=normal_log_density,
        cdf=_normal_cdf,
        quantile=lambda z, mean, sd: mean + sd * z,
        mean=lambda mean, sd: mean,
        tail=lambda x, mean, sd: _phi((mean - x) / sd),
    ),
    "lognormal": Family(
        {"meanlog": "any", "sdlog": "zero or more"},
        log_density=lambda x, mean, sd: normal_log_density(log(x), mean, sd) - log(x),
        cdf=lambda x, mean, sd: _above_zero(x, lambda x: _phi((log(x) - mean) / sd)),
        quantile=lambda z, mean, sd: exp(mean + sd * z),
        mean=lambda mean, sd: exp(mean + sd**2 / 2),
        tail=lambda x, mean, sd: _phi((mean - log(apply("maximum", x, 1e-300))) / sd),
        support=_positive,
        open_at_zero=True,
    ),
    "half_normal": Family(
        {"sd": "positive"},
        log_density=lambda x, sd: normal_log_density(x, ZERO, sd) + math.log(2),
        cdf=lambda x, sd: _above_zero(x, lambda x: 2 * _phi(x / sd) - 1),
        quantile=lambda z, sd: -sd * apply("normal_quantile", _phi(-z) / 2),
        mean=lambda sd: sd * math.sqrt(2 / math.pi),
        tail=lambda x, sd: 2 * _phi(-apply("maximum", x, 0) / sd),
        support=_positive,
    ),
    "student_t": Family(
        {"df": "positive", "mean": "any", "sd": "positive"},
        log_density=_student_log_density,
        cdf=_student_cdf,
        quantile=_student_quantile,
        mean=lambda df, mean, sd: mean,
    ),
    "uniform": Family(
        {"min": "any", "max": "any"},
        log_density=lambda x, lo, hi: -log(hi - lo),
        cdf=lambda x, lo, hi: _clipped((x - lo) / (hi - lo)),
        quantile=lambda z, lo, hi: lo + (hi - lo) * _phi(z),
        mean=lambda lo, hi: (lo + hi) / 2,
        support=lambda lo, hi: (lo, hi),
    ),
    "beta": Family(
        {"a": "positive", "b": "positive"},
        log_density=lambda x, a, b: (
            (a - 1) * log(x) + (b - 1) * _log_complement(x) + (lgamma(a + b) - lgamma(a) - lgamma(b))
        ),
        cdf=lambda x, a, b: apply("beta_cdf", _clipped(x), a, b),
        quantile=lambda z, a, b: apply("beta_quantile", _phi(z), a, b),
        mean=lambda a, b: a / (a + b),
        support=lambda a, b: (ZERO, ONE),
        open_at_zero=True,
    ),
    "gamma": Family(
        {"shape": "positive", "rate": "positive"},
        log_density=lambda x, shape, rate: (shape - 1) * log(x) - rate * x + (shape * log(rate) - lgamma(shape)),
        cdf=lambda x, shape, rate: _above_zero(x, lambda x: apply("gamma_cdf", rate * x, shape)),
        quantile=lambda z, shape, rate: apply("gamma_quantile", _phi(z), shape) / rate,
        mean=lambda shape, rate: shape / rate,
        support=_positive,
        open_at_zero=True,
    ),
    "inverse_gamma": Family(
        {"shape": "positive", "scale": "positive"},
        log_density=lambda x, shape, scale: -(shape + 1) * log(x) - scale / x + (shape * log(scale) - lgamma(shape)),
        cdf=lambda x, shape, scale: _above_zero(x, lambda x: 1 - apply("gamma_cdf", scale / x, shape)),
        quantile=lambda z, shape, scale: scale / apply("gamma_quantile", _phi(-z), shape),
        mean=lambda shape, scale: where(less(1, shape), scale / (shape - 1), math.inf),
        support=_positive,
        open_at_zero=True,
    ),
    "exponential": Family(
        {"rate": "positive"},
        log_density=lambda x, rate: log(rate) - rate * x,
        cdf=lambda x, rate: _above_zero(x, lambda x: 1 - exp(-rate * x)),
        quantile=lambda z, rate: _unit_exponential(z) / rate,
        mean=lambda rate: 1 / rate,
        tail=lambda x, rate: exp(-rate * apply("maximum", x, 0)),
        support=_positive,
    ),
    "weibull": Family(
        {"shape": "positive", "scale": "positive"},
        log_density=lambda x, shape, scale: (
            (shape - 1) * (log(x) - log(scale)) - exp(shape * (log(x) - log(scale))) + log(shape / scale)
        ),
        cdf=lambda x, shape, scale: _above_zero(x, lambda x: 1 - exp(-((x / scale) ** shape))),
        quantile=lambda z, shape, scale: scale * _unit_exponential(z) ** (1 / shape),
        mean=lambda shape, scale: scale * exp(lgamma(1 + 1 / shape)),
        support=_positive,
        open_at_zero=True,
    ),
    "poisson": Family(
        {"mean": "zero or more"},
        log_density=lambda x, mean: where(less(mean, 0), IMPOSSIBLE, times_log(x, log(mean)) - mean - lgamma(x + 1)),
        cdf=lambda x, mean: _count_cdf(x, lambda k: 1 - apply("gamma_cdf", mean, k + 1)),
        quantile=lambda z, mean: apply("poisson_quantile", _phi(z), mean),
        mean=lambda mean: mean,
        support=_positive,
        discrete=True,
    ),
    "negative_binomial": Family(
        {"mean": "zero or more", "size": "positive"},
        log_density=_negative_binomial_log_density,
        cdf=lambda x, mean, size: _count_cdf(x, lambda k: apply("beta_cdf", size / (size + mean), size, k + 1)),
        quantile=lambda z, mean, size: apply("negative_binomial_quantile", _phi(z), size, size / (size + mean)),
        mean=lambda mean, size: mean,
        support=_positive,
        discrete=True,
    ),
    "bernoulli": Family(
        {"p": "from 0 to 1"},
        log_density=lambda x, p: where(RANGES["from 0 to 1"](p), where(x, log(p), _log_complement(p)), IMPOSSIBLE),
        cdf=lambda x, p: _count_cdf(x, lambda k: where(k, 1, 1 - p)),
        quantile=lambda z, p: less(1 - p, _phi(z)),
        mean=lambda p: p,
        support=lambda p: (ZERO, ONE),
        discrete=True,
    ),
    "binomial": Family(
        {"n": "zero or more", "p": "from 0 to 1"},
        log_density=_binomial_log_density,
        cdf=_binomial_cdf,
        quantile=lambda z, n, p: apply("binomial_quantile", _phi(z), n, p),
        mean=lambda n, p: n * p,
        support=lambda n, p: (ZERO, n),
        discrete=True,
    ),
    # These two have no density: they only say where a parameter may lie.
    "flat": Family({}, log_density=lambda x: ZERO, cdf=None, quantile=lambda z: z, mean=lambda: ZERO),
    "positive": Family({}, log_density=lambda x: ZERO, cdf=None, quantile=exp, mean=lambda: ONE, support=_positive),
}
