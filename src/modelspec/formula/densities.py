"""The log densities of the families, written so that large counts and shapes cancel on paper. See `logarithms`.

A `..._change(x, y, ...)` is the log density at x less that at y. It keeps its digits far into a tail, where both
are huge, and so serves truncations.
"""

from __future__ import annotations

from modelspec.formula.logarithms import (
    IMPOSSIBLE,
    LOG_ROOT_TWO_PI,
    complement,
    expm1,
    gamma_fall,
    gamma_peak,
    is_moderate,
    lgamma,
    log1p,
    log_chance,
    log_complement,
    log_quotient,
    stirling_remainder,
    times_log,
)
from modelspec.graph.algebra import apply, exp, less, log, where
from modelspec.graph.nodes import Node


def is_chance(p: Node) -> Node:
    return apply("less_equal", 0, p) * apply("less_equal", p, 1)


def short_of_infinity(x: Node) -> Node:
    """A size or a df, held where its family has long reached its limit, so that infinity gives that limit too."""
    return apply("minimum", x, 1e100)


def normal_log_density(x: Node, mean: Node, sd: Node) -> Node:
    return -0.5 * ((x - mean) / sd) ** 2 - (log(sd) + LOG_ROOT_TWO_PI)


def normal_change(x: Node, y: Node, mean: Node, sd: Node) -> Node:
    return -(x - y) / sd * ((x - mean) / sd + (y - mean) / sd) / 2


def lognormal_log_density(x: Node, mean: Node, sd: Node) -> Node:
    return normal_log_density(log(x), mean, sd) - log(x)


def lognormal_change(x: Node, y: Node, mean: Node, sd: Node) -> Node:
    return -log_quotient(x, y) * (1 + ((log(x) - mean) / sd + (log(y) - mean) / sd) / (2 * sd))


def student_log_density(x: Node, df: Node, mean: Node, sd: Node) -> Node:
    df = short_of_infinity(df)
    remainders = stirling_remainder((df + 1) / 2) - stirling_remainder(df / 2)
    scale = df / 2 * log1p(1 / df) + remainders - (0.5 + LOG_ROOT_TWO_PI) - log(sd)
    return scale - (df + 1) / 2 * log1p(((x - mean) / sd) ** 2 / df)


def student_spread_change(x: Node, y: Node, df: Node, mean: Node, sd: Node) -> Node:
    """The change in log(df + t^2) from y to x."""
    t = (x - mean) / sd
    u = (y - mean) / sd
    return log_quotient(df + t**2, df + u**2, (x - y) / sd * (t + u))


def student_change(x: Node, y: Node, df: Node, mean: Node, sd: Node) -> Node:
    df = short_of_infinity(df)
    return -(df + 1) / 2 * student_spread_change(x, y, df, mean, sd)


def gamma_log_density(x: Node, shape: Node, rate: Node) -> Node:
    if is_moderate(shape):
        return (shape - 1) * log(x) - rate * x + (shape * log(rate) - lgamma(shape))
    return gamma_peak(shape) - gamma_fall(shape, rate * x - shape, log(x) + log(rate / shape)) - log(x)


def gamma_change(x: Node, y: Node, shape: Node, rate: Node) -> Node:
    return (shape - 1) * log_quotient(x, y) - rate * (x - y)


def inverse_gamma_log_density(x: Node, shape: Node, scale: Node) -> Node:
    if is_moderate(shape):
        return -(shape + 1) * log(x) - scale / x + (shape * log(scale) - lgamma(shape))
    return gamma_peak(shape) - gamma_fall(shape, scale / x - shape, log(scale / shape) - log(x)) - log(x)


def inverse_gamma_change(x: Node, y: Node, shape: Node, scale: Node) -> Node:
    return -(shape + 1) * log_quotient(x, y) + scale * (x - y) / (x * y)


def weibull_log_density(x: Node, shape: Node, scale: Node) -> Node:
    distance = log(x) - log(scale)
    return (shape - 1) * distance - exp(shape * distance) + log(shape / scale)


def weibull_change(x: Node, y: Node, shape: Node, scale: Node) -> Node:
    distance = log_quotient(x, y)
    return (shape - 1) * distance - times_log(expm1(shape * distance), exp(shape * (log(y) - log(scale))))


def _log_beta_kernel(p: Node, a: Node, b: Node) -> Node:
    """log(p^a (1 - p)^b / B(a, b))."""
    n = a + b
    excess = b * p - a * complement(p)
    falls = gamma_fall(a, excess, log_chance(p) + log(n / a)) + gamma_fall(b, -excess, log_complement(p) + log(n / b))
    return (gamma_peak(a) + gamma_peak(b) - gamma_peak(n)) - falls


def beta_log_density(x: Node, a: Node, b: Node) -> Node:
    if is_moderate(a + b):
        return (a - 1) * log_chance(x) + (b - 1) * log_complement(x) + (lgamma(a + b) - lgamma(a) - lgamma(b))
    return _log_beta_kernel(x, a, b) - (log_chance(x) + log_complement(x))


def beta_change(x: Node, y: Node, a: Node, b: Node) -> Node:
    return (a - 1) * log_quotient(x, y) + (b - 1) * log_quotient(1 - x, 1 - y, y - x)


def poisson_log_density(x: Node, mean: Node) -> Node:
    if is_moderate(x):
        value = times_log(x, log(mean)) - mean - lgamma(x + 1)
    else:
        value = where(x, (gamma_peak(x) - log(x)) - gamma_fall(x, mean - x, log(mean) - log(x)), -mean)
    return where(less(mean, 0), IMPOSSIBLE, value)


def poisson_change(x: Node, y: Node, mean: Node) -> Node:
    """For counts, the change is that under a mean near y, tilted to the true mean."""
    near = y + 0.5
    return poisson_log_density(x, near) - poisson_log_density(y, near) + times_log(x - y, log(mean / near))


def negative_binomial_log_density(x: Node, mean: Node, size: Node) -> Node:
    size = short_of_infinity(size)
    remainders = stirling_remainder(x + size) - stirling_remainder(size)
    if is_moderate(x):
        ways = (x + size - 0.5) * log1p(x / size) + remainders - (x + lgamma(x + 1))
        value = where(x, ways + x * log(mean), 0) - (x + size) * log1p(mean / size)
    else:
        excess = (mean - x) / (1 + mean / size)
        log_ratio = log((x + size) / (mean + size))
        falls = gamma_fall(x, excess, log(mean) - log(x) + log_ratio) + gamma_fall(size, -excess, log_ratio)
        peak = (gamma_peak(x) - log(x)) + (remainders - 0.5 * log1p(x / size))
        value = where(x, peak - falls, -size * log1p(mean / size))
    return where(less(mean, 0), IMPOSSIBLE, value)


def negative_binomial_change(x: Node, y: Node, mean: Node, size: Node) -> Node:
    near = y + 0.5
    change = negative_binomial_log_density(x, near, size) - negative_binomial_log_density(y, near, size)
    size = short_of_infinity(size)
    tilt = log_quotient(1 + size / near, 1 + size / mean, size * (mean - near) / (mean * near))
    return change + times_log(x - y, tilt)


def bernoulli_log_density(x: Node, p: Node) -> Node:
    return where(is_chance(p), where(x, log_chance(p), log_complement(p)), IMPOSSIBLE)


def binomial_log_density(x: Node, n: Node, p: Node) -> Node:
    rest = n - x
    one_way = times_log(x, log_chance(p)) + times_log(rest, log_complement(p))
    if is_moderate(n):
        value = (lgamma(n + 1) - lgamma(x + 1) - lgamma(apply("maximum", rest + 1, 0))) + one_way
    else:
        value = where(x * rest, _log_beta_kernel(p, x, rest) + log(n / (x * rest)), one_way)
    return where(is_chance(p), value, IMPOSSIBLE)


def polya_log_factor(x: Node, n: Node, share: Node, size: Node) -> Node:
    """One class's part in a beta-binomial or a Dirichlet-multinomial, of `n` in all.

    Those are independent negative binomial counts given their sum, so they keep their digits as that family does.
    """
    size = short_of_infinity(size)
    return where(share, negative_binomial_log_density(x, n * share, size * share), where(x, IMPOSSIBLE, 0))


def beta_binomial_log_density(x: Node, n: Node, mean: Node, size: Node) -> Node:
    rest = apply("maximum", n - x, 0)
    classes = polya_log_factor(x, n, mean, size) + polya_log_factor(rest, n, complement(mean), size)
    return where(is_chance(mean), classes - negative_binomial_log_density(n, n, size), IMPOSSIBLE)


def whole_ends(lo: Node, hi: Node) -> tuple[Node, Node]:
    """The first and the last whole number from `lo` to `hi`."""
    return -apply("floor", -lo), apply("floor", hi)


def discrete_uniform_log_density(x: Node, lo: Node, hi: Node) -> Node:
    first, last = whole_ends(lo, hi)
    return where(less(last, first), IMPOSSIBLE, -log(last - first + 1))


def binomial_change(x: Node, y: Node, n: Node, p: Node) -> Node:
    near = (y + 0.5) / (n + 1)
    tilt = (log_chance(p) - log(near)) - (log_complement(p) - log1p(-near))
    return binomial_log_density(x, n, near) - binomial_log_density(y, n, near) + times_log(x - y, tilt)
