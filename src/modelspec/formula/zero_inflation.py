"""`zero_inflated(p, D)`: 0 with chance p, and otherwise a draw from the count distribution D."""

from __future__ import annotations

from dataclasses import dataclass

from modelspec.formula.densities import is_chance
from modelspec.formula.distributions import Univariate
from modelspec.formula.families import FAMILIES, Bounds, Family
from modelspec.formula.logarithms import (
    IMPOSSIBLE,
    complement,
    expm1,
    log1p,
    log_chance,
    log_complement,
    log_normal_cdf,
    normal_score,
)
from modelspec.formula.tails import Tail
from modelspec.graph.algebra import ZERO, apply, equal, less, log, where
from modelspec.graph.nodes import Node


@dataclass(frozen=True)
class ZeroInflated(Univariate):
    """Counts with extra zeros. Its arguments are p, those of the family `counts`, and then D's `modifiers`."""

    counts: str = ""
    modifiers: tuple[str, ...] = ()  # those of `shift`, `lower` and `upper` that D has

    @classmethod
    def of(cls, chance: Node, counts: Univariate) -> ZeroInflated:
        parts = {"shift": counts.shift, "lower": counts.lower, "upper": counts.upper}
        given = {name: node for name, node in parts.items() if node and not (name == "shift" and node is ZERO)}
        return cls("zero_inflated", (chance, *counts.args, *given.values()), counts=counts.name, modifiers=tuple(given))

    @property
    def family(self) -> Family:
        inflated = FAMILIES[self.counts]
        return Family(
            {"chance of an extra zero": "from 0 to 1", **inflated.arguments},
            log_density=self._log_density,
            cdf=None,
            quantile=self._quantile,
            mean=lambda p, *rest: complement(p) * self._inflated(rest).mean(),
            support=self._support,
            discrete=True,
            tail=self._tail,
        )

    @property
    def quantile_rises(self) -> bool:
        return self.inflated.quantile_rises

    @property
    def inflated(self) -> Univariate:
        """D, the distribution of the counts that are not extra zeros."""
        return self._inflated(self.args[1:])

    def _inflated(self, rest: tuple[Node, ...]) -> Univariate:
        """D, from the arguments that follow p."""
        count = len(rest) - len(self.modifiers)
        return Univariate(self.counts, rest[:count], **dict(zip(self.modifiers, rest[count:])))

    def _support(self, p: Node, *rest: Node) -> Bounds:
        counts = self._inflated(rest)
        most = counts.base_support()[1]
        return ZERO, most and most + counts.shift

    def _log_density(self, x: Node, p: Node, *rest: Node) -> Node:
        """A zero has chance p + (1 - p) D(0). Near 1 that is taken from its complement, and elsewhere in logs."""
        of_counts = self._inflated(rest).log_density(x)
        drawn = log_complement(p) + of_counts
        not_zero = -complement(p) * expm1(of_counts)
        of_zero = where(less(not_zero, 0.5), log1p(-not_zero), _log_of_sum(log_chance(p), drawn))
        return where(is_chance(p), where(x, drawn, of_zero), IMPOSSIBLE)

    def _quantile(self, z: Node, p: Node, *rest: Node) -> Node:
        """The lowest levels, up to p, are the extra zeros. The rest are stretched over D, by their upper tail."""
        log_tail = log_normal_cdf(-z) - log_complement(p)
        is_drawn = less(log_tail, -1e-15)
        return where(is_drawn, self._inflated(rest).quantile(normal_score(where(is_drawn, log_tail, -1))), 0)

    def _tail(self, k: Node, p: Node, *rest: Node) -> Tail:
        is_upper, mass = self._inflated(rest).tail(k)
        above = complement(p) * where(is_upper, mass, 1 - mass)
        below = p + complement(p) * where(is_upper, 1 - mass, mass)
        upper = less(above, below)
        log_mass = log(where(upper, above, below))
        return Tail(upper, log_mass, log_mass - self._log_density(k, p, *rest))


def _log_of_sum(a: Node, b: Node) -> Node:
    """log(exp(a) + exp(b)), where either or both may be minus infinity."""
    larger = where(less(a, b), b, a)
    smaller = where(less(a, b), a, b)
    return larger + where(equal(smaller, IMPOSSIBLE), 0, apply("softplus", smaller - larger))
