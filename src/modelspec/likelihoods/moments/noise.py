"""What the filter needs of a state's noise, or of its random initial value: its first two moments, and its shape.

Any noise with a known mean and covariance can be described so. One that ties cells together gives `shared`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from modelspec.formula.demographic import Demographic
from modelspec.formula.distributions import (
    Dirichlet,
    DirichletMultinomial,
    Distribution,
    Multinomial,
    Multivariate,
    MultivariateNormal,
    Univariate,
)
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import ONE, ZERO, apply, exp, rename, total
from modelspec.graph.nodes import BASIS, Axis, Node, constant, depends_on
from modelspec.likelihoods.moments.marginals import CellShape
from modelspec.likelihoods.moments.normals import Normal
from modelspec.likelihoods.moments.quadrature import FINE, GridDistribution
from modelspec.likelihoods.moments.scales import is_count
from modelspec.likelihoods.moments.shapes import Beta, Count, Gamma, Student
from modelspec.model.parts import Model, State

# Given a vector, as an array for each state: the product of a covariance with it, for the cells of one state.
Product = Callable[[Mapping[State, Node]], Node]

_VARIANCES: dict[str, Callable[..., Node]] = {
    "normal": lambda mean, sd: sd**2,
    "lognormal": lambda mean, sd: (exp(sd**2) - 1) * exp(2 * mean + sd**2),
    "student_t": lambda df, mean, sd: sd**2 * _inflation(df),
    "uniform": lambda lo, hi: (hi - lo) ** 2 / 12,
    "beta": lambda a, b: a * b / ((a + b) ** 2 * (a + b + 1)),
    "gamma": lambda shape, rate: shape / rate**2,
    "exponential": lambda rate: 1 / rate**2,
    "poisson": lambda mean: mean,
    "negative_binomial": lambda mean, size: mean + mean**2 / size,
    "bernoulli": lambda p: p * (1 - p),
    "binomial": lambda n, p: n * p * (1 - p),
    "beta_binomial": lambda n, mean, size: n * mean * (1 - mean) * (1 + (n - 1) / (1 + size)),
    "discrete_uniform": lambda lo, hi: ((hi - lo + 1) ** 2 - 1) / 12,
}


class Unsuited(Exception):
    """The filter cannot be built for a model. The message says why, in words for a user."""


@dataclass(frozen=True)
class NoiseMoments:
    """The mean and the covariance of a draw; for a lognormal, of its log.

    The covariance is diag(`variance`) plus what `shared` multiplies by.
    Moments that are not `by_formula` come from a quadrature, whose second derivatives would be slow to compile.
    """

    mean: Node
    variance: Node
    marginal: CellShape
    shared: Product | None = None
    by_formula: bool = True

    @property
    def of_log(self) -> bool:
        return isinstance(self.marginal, Normal) and self.marginal.of_log

    @property
    def is_positive(self) -> bool:
        """Whether its mean cannot be negative."""
        return isinstance(self.marginal, Count) or (isinstance(self.marginal, Gamma) and self.marginal.lower is ZERO)

    def map(self, change: Callable[[Node], Node]) -> NoiseMoments:
        shared = self.shared
        changed: Product | None = (lambda vector: change(shared(vector))) if shared else None
        marginal = _changed(self.marginal, change)
        return NoiseMoments(change(self.mean), change(self.variance), marginal, changed, self.by_formula)


def _changed(marginal: CellShape, change: Callable[[Node], Node]) -> CellShape:
    nodes = {name: change(value) for name, value in vars(marginal).items() if isinstance(value, Node)}
    return replace(marginal, **nodes)  # type: ignore[arg-type]


def noise_of(model: Model, state: State, random: Distribution) -> NoiseMoments:
    """The moments of `random`, from which `state` is drawn."""
    if isinstance(random, Demographic):
        return NoiseMoments(random.mean(), ZERO, Count(), partial(_of_fates, random))
    if isinstance(random, Multivariate):
        return _of_vector(state, random)
    if not isinstance(random, Univariate) or not random.proper:
        raise Unsuited(f"`{state.name}` follows `{random.name}`, which has no mean and variance")
    if gaussian := random.gaussian():
        of_log, mean, sd = gaussian
        return NoiseMoments(mean, sd**2, Normal(of_log=of_log))
    if isinstance(random, ZeroInflated):  # the variance within its two parts, and that between them
        extra = random.args[0]
        counts = noise_of(model, state, random.inflated)
        variance = random.scale**2 * (1 - extra) * (counts.variance + extra * counts.mean**2)
        return NoiseMoments(random.mean(), variance, _shape(model, random), by_formula=counts.by_formula)
    if random.name in _VARIANCES and not random.truncated:
        return NoiseMoments(
            random.mean(), random.scale**2 * _VARIANCES[random.name](*random.args), _shape(model, random)
        )
    return NoiseMoments(random.mean(), _variance_by_quadrature(random), _shape(model, random), by_formula=False)


def _of_fates(random: Demographic, vector: Mapping[State, Node]) -> Node:
    return random.covariance_times({state.name: cells for state, cells in vector.items()})


def _inflation(df: Node) -> Node:
    """A Student's t has df / (df - 2) times the square of its scale as its variance. Near 2, that is held finite."""
    held = apply("maximum", df, 2.5)
    return held / (held - 2)


def _variance_by_quadrature(random: Univariate) -> Node:
    if random.discrete:  # summed over all its likely values, or over every few if they are many
        low, high = (random.base.quantile(constant(score)) for score in (-6, 6))
        stride = 1 + apply("floor", (high - low) / FINE.size)
        counts = low + stride * constant(np.arange(FINE.size), [FINE])
        return random.scale**2 * GridDistribution.of(random.base.log_density(counts)).covariance(counts, counts)
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    points = Axis(BASIS + 50, "<scores>", len(scores))
    squares = (random.quantile(constant(scores, [points])) - random.mean()) ** 2
    return total(squares * constant(weights / weights.sum(), [points]), [points])


def _shape(model: Model, random: Univariate) -> CellShape:
    """The shape that has its support. A bound that depends on the states is passed over."""
    lower, upper = (b if b and not depends_on(b, model.variables) else None for b in random.base_support())
    if is_count(random):
        return Count(lower=lower if random.lower and lower else ZERO, upper=upper)
    if random.name == "student_t" and not random.truncated and not depends_on(random.args[0], model.variables):
        return Student(df=random.args[0], inflation=_inflation(random.args[0]))
    if not lower or random.shift is not ZERO or random.discrete:
        return Normal()
    if upper and not depends_on(random.scale, model.variables):
        return Beta(lower=lower * random.scale, upper=upper * random.scale)
    return Gamma(lower=lower if random.scale is ONE else ZERO)


def _of_vector(state: State, random: Multivariate) -> NoiseMoments:
    axis = random.along
    mean = random.mean()
    if isinstance(random, MultivariateNormal):
        matrix = random.args[1]
        if axis.twin not in matrix.axes:
            return NoiseMoments(mean, matrix, Normal())
        return NoiseMoments(
            mean, ZERO, Normal(), lambda v: total(matrix * rename(v[state], {axis: axis.twin}), [axis.twin])
        )
    if isinstance(random, DirichletMultinomial):
        n = random.args[0]
        return _of_shares(state, axis, mean, random.shares, n * (1 + (n - 1) / (1 + random.size)), Count())
    if isinstance(random, Multinomial):
        return _of_shares(state, axis, mean, random.shares, random.args[0], Count())
    if isinstance(random, Dirichlet):
        size = 1 / (1 + total(random.concentration, [axis]))
        return _of_shares(state, axis, mean, mean, size, Beta(lower=ZERO, upper=ONE))
    raise Unsuited(f"`{state.name}` follows `{random.name}`, whose covariance has no formula here")


def _of_shares(state: State, axis: Axis, mean: Node, shares: Node, size: Node, marginal: CellShape) -> NoiseMoments:
    """A covariance of size (diag(p) - p p'). All of it is `shared`, so that each part is a covariance."""

    def product(vector: Mapping[State, Node]) -> Node:
        return size * shares * (vector[state] - total(shares * vector[state], [axis]))

    return NoiseMoments(mean, ZERO, marginal, product)
