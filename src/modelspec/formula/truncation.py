"""A family confined to an interval: its density, tails, quantiles and mean, wherever the interval lies.

The interval's probability is made of the outer tails at its two ends, in logs. Two cases need more. If the whole
interval is in one tail, the log density and the log probability may both be huge, so each is taken relative to the
density at the nearer end. If the interval is so narrow that the two tails cancel, its probability is an integral.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modelspec.formula.densities import student_spread_change
from modelspec.formula.families import FAMILIES, Family
from modelspec.formula.logarithms import IMPOSSIBLE, expm1, is_moderate, log1p, normal_score
from modelspec.formula.tails import Tail
from modelspec.graph.algebra import ONE, ZERO, apply, equal, exp, less, log, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Array, Axis, Node, constant, union

_NARROW = 1e-4  # an interval that holds less than this share of the tail beside it


def _is_zero(x: Node | None) -> bool:
    return x is not None and x.constant and not evaluate(x).any()


def _tail_at_zero(log_chance_of_zero: Node) -> Tail:
    """Leaving out zeros is the commonest truncation of counts, and needs no special function."""
    upper = less(-0.7, log_chance_of_zero)
    log_mass = where(upper, log(-expm1(log_chance_of_zero)), log_chance_of_zero)
    return Tail(upper, log_mass, log_mass - log_chance_of_zero)


def outer_tail(family: Family, x: Node, args: tuple[Node, ...]) -> Tail:
    """The outer tail at any x, also outside the support, where it is empty."""
    x = apply("floor", x) if family.discrete else x
    lo, hi = family.support(*args)
    if family.discrete and lo is ZERO and _is_zero(x):
        tail = _tail_at_zero(family.log_density(ZERO, *args))
    elif family.tail:
        tail = family.tail(x, *args)
    else:
        assert family.cdf
        below = family.cdf(x, *args)
        log_mass = log(where(less(0.5, below), 1 - below, below))
        tail = Tail(less(0.5, below), log_mass, log_mass - family.log_density(x, *args))
    before = apply("less" if family.discrete else "less_equal", x, lo) if lo else equal(x, -np.inf)
    after = apply("less_equal", hi or np.inf, x)
    outside = before + after
    if outside.constant and not evaluate(outside).any():
        return tail
    return Tail(where(outside, after, tail.upper), *(where(outside, IMPOSSIBLE, part) for part in tail[1:]))


def _at_least(x: Node, bound: Node | None) -> Node:
    return apply("maximum", x, bound) if bound else x


def _at_most(x: Node, bound: Node | None) -> Node:
    return apply("minimum", x, bound) if bound else x


@dataclass(frozen=True)
class Truncated:
    """The family `name` with these arguments, between `lower` and `upper`, both included. None is an open end."""

    name: str
    args: tuple[Node, ...]
    lower: Node | None
    upper: Node | None

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @cached_property
    def _bounds(self) -> tuple[Node | None, Node | None]:
        """The least and the greatest value that can occur."""
        lo, hi = self.family.support(*self.args)
        lower = self.lower
        upper = self.upper
        if self.family.discrete:
            lower = lower and -apply("floor", -lower)
            upper = upper and apply("floor", upper)
        return _at_least(lower, lo) if lower else lo, _at_most(upper, hi) if upper else hi

    @cached_property
    def _cuts(self) -> tuple[Node | None, Node | None]:
        """The points at which the tails are cut off. What is kept is above the first, up to the second."""
        lo, hi = self._bounds
        first = self.lower and lo and (lo - 1 if self.family.discrete else lo)
        return first, self.upper and hi

    @cached_property
    def _tails(self) -> tuple[Tail, Tail]:
        first, last = (
            outer_tail(self.family, cut, self.args) if cut else Tail(side, IMPOSSIBLE, IMPOSSIBLE)
            for cut, side in zip(self._cuts, (ZERO, ONE))
        )
        return first, last

    def _change(self, x: Node, y: Node) -> Node:
        """The log density at x less that at y."""
        if self.family.change:
            return self.family.change(x, y, *self.args)
        return self.family.log_density(x, *self.args) - self.family.log_density(y, *self.args)

    def _points(self, count: int) -> Axis:
        axes = union(*(node.axes for node in (*self.args, self.lower or ZERO, self.upper or ZERO)))
        return Axis(max((axis.order for axis in axes), default=0) + 0.0625, "<quadrature>", count)

    def _weighted(self, values: Node, weights: Array, points: Axis) -> Node:
        return total(values * constant(weights / weights.sum(), [points]), [points])

    @cached_property
    def _mass(self) -> tuple[Node, Node, Node, Node]:
        """The interval's log probability; whether it is better taken relative to an end; that end; and it, so taken."""
        first, last = self._tails
        lo, hi = self._cuts
        central = log1p(-(exp(first.log_mass) + exp(last.log_mass)))
        if not (lo and hi):
            tail, end, one_sided = (first, lo, first.upper) if lo else (last, hi, 1 - last.upper)
            assert end
            return where(one_sided, tail.log_mass, central), one_sided, end, tail.log_ratio
        one_sided = equal(first.upper, last.upper)
        end = where(first.upper, lo, hi)
        other_end = where(first.upper, hi, lo)
        near = Tail(*(where(first.upper, *pair) for pair in zip(first, last)))
        far = Tail(*(where(first.upper, *pair) for pair in zip(last, first)))
        beyond = self._change(other_end, end) + (far.log_ratio - near.log_ratio)
        kept = where(equal(far.log_mass, IMPOSSIBLE), 1, -expm1(beyond))
        log_mass = where(one_sided, near.log_mass + log(kept), central)
        relative = near.log_ratio + log(kept)
        if self.family.discrete:
            return log_mass, one_sided, end, relative
        narrow = less(where(one_sided, kept, 1 - (exp(first.log_mass) + exp(last.log_mass))), _NARROW)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        points = self._points(len(nodes))
        densities = exp(self._change(lo + (hi - lo) * constant((nodes + 1) / 2, [points]), end))
        integral = log((hi - lo) * self._weighted(densities, weights, points))
        log_mass = where(narrow, integral + self.family.log_density(end, *self.args), log_mass)
        return log_mass, one_sided + narrow, end, where(narrow, integral, relative)

    def log_density(self, x: Node) -> Node:
        """For an x that is known to lie in the interval."""
        log_mass, from_end, end, relative = self._mass
        direct = self.family.log_density(x, *self.args) - log_mass
        only_zeros_cut = self.family.discrete and _is_zero(self._cuts[0]) and not self.upper
        if only_zeros_cut or is_moderate(log_mass) or not self.family.change:
            return direct
        return where(from_end, self._change(x, end) - relative, direct)

    def tail(self, x: Node) -> tuple[Node, Node]:
        """Whether it is the upper tail that is given; and that tail, P(X > x) or P(X <= x)."""
        first, last = self._tails
        lo, hi = self._cuts
        log_mass = self._mass[0]
        tail = outer_tail(self.family, _at_most(_at_least(x, lo), hi), self.args)
        cut_off = where(tail.upper, exp(last.log_mass - log_mass), exp(first.log_mass - log_mass))
        return tail.upper, _at_most(_at_least(exp(tail.log_mass - log_mass) - cut_off, ZERO), ONE)

    def quantile(self, z: Node) -> Node:
        """The value whose standard normal score is z, found from whichever tail keeps its digits."""
        first, last = self._tails
        log_mass = self._mass[0]
        under = exp(first.log_mass - log_mass) + apply("normal_cdf", z)
        over = exp(last.log_mass - log_mass) + apply("normal_cdf", -z)
        upper = where(first.upper, 1, last.upper * less(over, under))
        score = where(upper, 1, -1) * normal_score(log_mass + log(where(upper, over, under)))
        lo, hi = self._bounds
        return _at_most(_at_least(self.family.quantile(score, *self.args), lo), hi)

    def mean(self) -> Node:
        """The mean within the bounds: in closed form where there is one, and otherwise by quadrature."""
        lo, hi = self._bounds
        if self.name == "half_normal":
            return Truncated("normal", (ZERO, *self.args), lo, hi).mean()
        if self.name == "exponential":
            return replace(self, name="gamma", args=(ONE, *self.args)).mean()
        if self.name == "bernoulli":
            return replace(self, name="binomial", args=(ONE, *self.args)).mean()
        if self.name == "discrete_uniform":
            return self.family.mean(lo, hi)
        if self.name == "weibull":
            value = self._weibull_mean()
        elif self.name in ("normal", "student_t"):
            value = self._symmetric_mean()
        elif self.name == "inverse_gamma":  # without an upper bound, a shape up to 1 has no mean
            heavy = self._mean_by_quadrature() if hi else constant(np.inf)
            value = where(less(1, self.args[0]), self._mean_by_size_bias(), heavy)
        else:
            value = self._mean_by_size_bias() if self.family.size_biased else self._mean_by_quadrature()
        return _at_most(_at_least(value, lo), hi)

    def _inner_point(self) -> Node:
        """A value in the interval whose density is not far below the greatest."""
        lo, hi = self._bounds
        if self.family.discrete:
            return _at_most(_at_least(apply("floor", _at_least(self.family.mean(*self.args), ONE)), lo), hi)
        centre = exp(self.args[0]) if self.name == "lognormal" else self.family.mean(*self.args)
        top = _at_most(constant(1 - 1e-15 if self.name == "beta" else 1e300), hi)
        return _at_most(_at_least(_at_least(centre, constant(1e-300)), lo), top)

    def _mean_by_size_bias(self) -> Node:
        """x f(x) is a multiple of another density g. With both truncated, that multiple is the mean: x f(x) / g(x)."""
        assert self.family.size_biased
        x = self._inner_point()
        step = int(self.family.discrete)
        lower, upper = (bound and bound - step for bound in (self.lower, self.upper))
        biased = Truncated(self.name, self.family.size_biased(*self.args), lower, upper)
        value = x * exp(self.log_density(x) - biased.log_density(x - step))
        return where(x * self.family.mean(*self.args), value, 0) if step else value

    def _weibull_mean(self) -> Node:
        """(X / scale)^shape is exponential, so the size bias makes it a gamma of shape 1 + 1 / shape."""
        shape, scale = self.args
        lower, upper = (bound and (_at_least(bound, ZERO) / scale) ** shape for bound in (self.lower, self.upper))
        plain, biased = (Truncated("gamma", (a, ONE), lower, upper) for a in (ONE, 1 + 1 / shape))
        y = plain._inner_point()
        return scale * exp(log(y) / shape + plain.log_density(y) - biased.log_density(y))

    def _symmetric_mean(self) -> Node:
        """(x - mean) f(x) is the slope of -spread(x) f(x), so the mean comes from that product at the two ends."""
        *df, mean, sd = self.args
        lo = self.lower
        hi = self.upper
        from_below = less(mean - lo, hi - mean) if lo and hi else ONE if lo else ZERO
        near = where(from_below, lo or ZERO, hi or ZERO)
        far = where(from_below, hi or ZERO, lo or ZERO)
        if df:
            spread = df[0] * sd**2 + (near - mean) ** 2
            power = where(equal(df[0], 1), 1e-100, df[0] - 1)
            if lo and hi:
                spread = -spread * expm1(-power / 2 * student_spread_change(far, near, *self.args)) / power
            else:
                spread = where(less(1, df[0]), spread / power, np.inf)
        else:
            spread = -(sd**2) * expm1(self._change(far, near)) if lo and hi else sd**2
        return mean + where(sd, where(from_below, 1, -1) * spread * exp(self.log_density(near)), 0)

    def _mean_by_quadrature(self) -> Node:
        scores = np.linspace(-8, 8, 161)
        points = self._points(len(scores))
        return self._weighted(self.quantile(constant(scores, [points])), np.exp(-(scores**2) / 2), points)
