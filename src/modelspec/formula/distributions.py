"""A distribution as a formula gives it: a family with its arguments, perhaps truncated, scaled and shifted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from modelspec.formula.densities import negative_binomial_log_density, poisson_log_density, polya_log_factor
from modelspec.formula.families import FAMILIES, Bounds, Family, beta_binomial_draw
from modelspec.formula.logarithms import (
    IMPOSSIBLE,
    LOG_ROOT_TWO_PI,
    gamma_fall,
    gamma_peak,
    is_moderate,
    lgamma,
    times_log,
)
from modelspec.formula.truncation import Truncated, outer_tail
from modelspec.graph.algebra import (
    ONE,
    ZERO,
    apply,
    cholesky,
    diagonal,
    equal,
    exp,
    identity,
    less,
    log,
    recurrence,
    rename,
    solve_lower,
    total,
    where,
)
from modelspec.graph.nodes import Axes, Axis, Node, constant, union


@dataclass(frozen=True)
class Distribution(ABC):
    """A named distribution with its arguments. Its methods build graphs, and compute nothing."""

    name: str
    args: tuple[Node, ...]

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.args

    @property
    def axes(self) -> Axes:
        """The axes of a draw."""
        return union(*(node.axes for node in self.nodes))

    @property
    def discrete(self) -> bool:
        return False

    def map(self, change: Callable[[Node], Node]) -> Self:
        return replace(self, args=tuple(map(change, self.args)))

    @abstractmethod
    def log_density(self, x: Node) -> Node: ...

    @abstractmethod
    def quantile(self, z: Node) -> Node:
        """The value whose standard normal score is z: a draw, if z is one."""

    @abstractmethod
    def mean(self) -> Node: ...


@dataclass(frozen=True)
class Univariate(Distribution):
    """shift + scale * X, where X is of the family `name`, truncated to [lower, upper]."""

    shift: Node = ZERO
    scale: Node = ONE
    lower: Node | None = None
    upper: Node | None = None

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (*self.args, self.shift, self.scale, *filter(None, (self.lower, self.upper)))

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def proper(self) -> bool:
        return bool(self.family.cdf or self.family.tail)

    @property
    def truncated(self) -> bool:
        return bool(self.lower or self.upper)

    @property
    def quantile_rises(self) -> bool:
        """Whether `quantile` is the inverse of the CDF. If not, it only turns a normal draw into a draw of this."""
        return self.truncated or not self.family.draw

    @property
    def base(self) -> Univariate:
        """The distribution of X."""
        return replace(self, shift=ZERO, scale=ONE)

    def map(self, change: Callable[[Node], Node]) -> Self:
        return replace(
            self,
            args=tuple(map(change, self.args)),
            shift=change(self.shift),
            scale=change(self.scale),
            lower=self.lower and change(self.lower),
            upper=self.upper and change(self.upper),
        )

    def base_support(self) -> Bounds:
        lo, hi = self.family.support(*self.args)
        if self.lower:
            lo = apply("maximum", lo, self.lower) if lo else self.lower
        if self.upper:
            hi = apply("minimum", hi, self.upper) if hi else self.upper
        return lo, hi

    @property
    def _truncation(self) -> Truncated:
        return Truncated(self.name, self.args, self.lower, self.upper)

    def base_log_density(self, x: Node) -> Node:
        """The log density of X, for an x that is known to lie in its support."""
        if self.truncated and self.proper:
            return self._truncation.log_density(x)
        return self.family.log_density(x, *self.args)

    def log_density(self, x: Node) -> Node:
        x = (x - self.shift) / self.scale
        value = self.base_log_density(x)
        if not self.discrete:
            value = value - log(apply("absolute", self.scale))
        lo, hi = self.family.support(*self.args)
        beyond = "less_equal" if self.family.open_at_zero else "less"
        outside = [lo and apply(beyond, x, lo), hi and apply(beyond, hi, x)]
        outside += [self.lower and less(x, self.lower), self.upper and less(self.upper, x)]
        if self.discrete and not self.shift.constant:  # a count added to a state
            outside.append(less(1e-9, apply("absolute", x - apply("floor", x + 0.5))))
        for test in filter(None, outside):
            value = where(test, IMPOSSIBLE, value)
        return value

    def tail(self, x: Node) -> tuple[Node, Node]:
        """The tail at x that keeps its digits: whether that is the upper one, and its probability."""
        x = (x - self.shift) / self.scale
        if self.truncated:
            upper, mass = self._truncation.tail(x)
        else:
            upper, log_mass, _ = outer_tail(self.family, x, self.args)
            mass = exp(log_mass)
        return where(less(self.scale, 0), 1 - upper, upper), mass

    def cdf(self, x: Node) -> Node:
        if self.family.cdf and not self.truncated:
            p = self.family.cdf((x - self.shift) / self.scale, *self.args)
            return where(less(self.scale, 0), 1 - p, p)
        upper, mass = self.tail(x)
        return where(upper, 1 - mass, mass)

    def quantile(self, z: Node) -> Node:
        if self.truncated and not self.proper:
            lo, hi = self.base_support()
            if lo and hi:
                x = lo + (hi - lo) * apply("invlogit", z)
            else:
                x = lo + apply("exp", z) if lo else (hi or ZERO) - apply("exp", -z)
            return self.shift + self.scale * x
        if self.truncated:
            return self.shift + self.scale * self._truncation.quantile(z)
        draw = self.family.draw or self.family.quantile
        return self.shift + self.scale * draw(z, *self.args)

    def mean(self) -> Node:
        if self.truncated and not self.proper:
            return self.quantile(ZERO)
        return self.shift + self.scale * (self._truncation.mean() if self.truncated else self.family.mean(*self.args))

    def gaussian(self) -> tuple[bool, Node, Node] | None:
        """(Whether on the log scale, mean, sd), if this is normal or lognormal; otherwise None."""
        if self.truncated or self.name not in ("normal", "lognormal"):
            return None
        mean, sd = self.args
        if self.name == "normal":
            return False, self.shift + self.scale * mean, sd * apply("absolute", self.scale)
        return (True, mean + log(self.scale), sd) if self.shift is ZERO else None


@dataclass(frozen=True)
class Multivariate(Distribution):
    """A distribution of a vector along `axis`. Where that is None, its use decides it."""

    axis: Axis | None = None

    @property
    def along(self) -> Axis:
        assert self.axis
        return self.axis

    @property
    def axes(self) -> Axes:
        twin = self.axis and self.axis.twin
        return union((axis for axis in super().axes if axis != twin), filter(None, [self.axis]))


@dataclass(frozen=True)
class MultivariateNormal(Multivariate):
    """mvnormal(mean, cov). A `cov` that lacks the twin of the axis holds variances."""

    def covariance(self, present: Node = ONE) -> Node:
        """The matrix, with the rows and columns of absent values replaced by those of the identity."""
        axis = self.along
        cov = self.args[1]
        matrix = cov if axis.twin in cov.axes else where(identity(axis), cov, 0)
        return where(present * rename(present, {axis: axis.twin}), matrix, identity(axis))

    def log_terms(self, x: Node, present: Node = ONE) -> Node:
        """The log density of each value given those before it; 0 for absent values."""
        factor = cholesky(self.covariance(present), self.along)
        scores = solve_lower(factor, where(present, x - self.args[0], 0), self.along)
        return where(present, -0.5 * scores**2 - log(diagonal(factor, self.along)) - LOG_ROOT_TWO_PI, 0)

    def log_density(self, x: Node) -> Node:
        return total(self.log_terms(x), [self.along])

    def quantile(self, z: Node) -> Node:
        axis = self.along
        return self.args[0] + total(cholesky(self.covariance(), axis) * rename(z, {axis: axis.twin}), [axis.twin])

    def mean(self) -> Node:
        return self.args[0]


@dataclass(frozen=True)
class Dirichlet(Multivariate):
    """The arguments are one concentration for each cell, or one array of them."""

    @property
    def concentration(self) -> Node:
        result = self.args[-1]
        for i, arg in enumerate(self.args[:-1]):
            result = where(constant(np.arange(self.along.size) == i, [self.along]), arg, result)
        return result

    def log_density_from_logs(self, log_x: Node, x: Node | None = None) -> Node:
        a = self.concentration
        over = [self.along]
        n = total(a, over)
        if is_moderate(n):
            return total((a - 1) * log_x, over) + (lgamma(n) - total(lgamma(a), over))
        falls = gamma_fall(a, n * (x or exp(log_x)) - a, log_x + log(n / a))
        return (total(gamma_peak(a), over) - gamma_peak(n)) - total(falls + log_x, over)

    def log_density(self, x: Node) -> Node:
        """Shares are rescaled to sum to 1: rounded up, they would make the density grow without limit."""
        shares = x / total(x, [self.along])
        return self.log_density_from_logs(log(shares), shares)

    def quantile(self, z: Node) -> Node:
        draws = apply("gamma_quantile", apply("normal_cdf", z), self.concentration)
        return draws / total(draws, [self.along])

    def mean(self) -> Node:
        return self.concentration / total(self.concentration, [self.along])


@dataclass(frozen=True)
class Multinomial(Multivariate):
    """multinomial(n, p). The shares p need not sum to 1, and the observed values are rescaled to sum to n."""

    @property
    def discrete(self) -> bool:
        return True

    @property
    def shares(self) -> Node:
        return self.args[-1] / total(self.args[-1], [self.along])

    def _counts_and_total(self, x: Node) -> tuple[Node, Node]:
        """The observed values, rescaled to sum to n if that is given, and their sum."""
        observed = total(x, [self.along])
        return (x * self.args[0] / observed, self.args[0]) if len(self.args) == 2 else (x, observed)

    def _draw_class(self, z: Node, left: Node, chance: Node, share_left: Node) -> Node:
        """How many of those `left` fall in the next class. It and the later classes have `share_left` between them."""
        return apply("binomial_quantile", apply("normal_cdf", z), left, chance)

    def log_density(self, x: Node) -> Node:
        over = [self.along]
        x, n = self._counts_and_total(x)
        if is_moderate(n):
            return total(times_log(x, log(self.shares)), over) + (lgamma(n + 1) - total(lgamma(x + 1), over))
        # Independent Poisson counts, given their sum.
        return total(poisson_log_density(x, n * self.shares), over) - poisson_log_density(n, n)

    def quantile(self, z: Node) -> Node:
        """Each count is binomial, given those before it."""
        axis = self.along
        shares = self.shares
        before = recurrence(1, shares, axis) - shares
        remaining = apply("maximum", 1 - before, shares)
        chance = apply("minimum", where(equal(shares, 0), 0, shares / remaining), 1)
        left = apply("floor", self.args[0] + 0.5)
        counts: Node = ZERO
        for i in range(axis.size):
            cell = constant(np.arange(axis.size) == i, [axis])
            p, score, share_left = (total(where(cell, x, 0), [axis]) for x in (chance, z, remaining))
            drawn = left if i == axis.size - 1 else self._draw_class(score, left, p, share_left)
            left = left - drawn
            counts = where(cell, drawn, counts)
        return counts

    def mean(self) -> Node:
        return self.args[0] * self.shares


@dataclass(frozen=True)
class DirichletMultinomial(Multinomial):
    """A multinomial whose shares are themselves drawn, from a Dirichlet with concentrations p * `size`."""

    size: Node = ONE

    @property
    def nodes(self) -> tuple[Node, ...]:
        return (*self.args, self.size)

    def map(self, change: Callable[[Node], Node]) -> Self:
        return replace(self, args=tuple(map(change, self.args)), size=change(self.size))

    def log_density(self, x: Node) -> Node:
        x, n = self._counts_and_total(x)
        classes = total(polya_log_factor(x, n, self.shares, self.size), [self.along])
        return classes - negative_binomial_log_density(n, n, self.size)

    def _draw_class(self, z: Node, left: Node, chance: Node, share_left: Node) -> Node:
        return beta_binomial_draw(z, left, chance, apply("maximum", self.size * share_left, 1e-100))


@dataclass(frozen=True)
class Covariance(Multivariate):
    """A covariance matrix, with no density. If `equal`, it has one variance and one covariance."""

    equal: bool = False

    def log_density(self, x: Node) -> Node:
        return ZERO

    def quantile(self, z: Node) -> Node:
        return self.mean()

    def mean(self) -> Node:
        return identity(self.along)
