"""`zero_inflated`, `beta_binomial`, `dirichlet_multinomial` and `discrete_uniform`, against SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
from building import build, refusal
from scipy import stats

from modelspec.formula.distributions import DirichletMultinomial, Univariate
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import apply
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axis, constant

VALUES = np.arange(-6, 61)
CLASSES = Axis(1000, "class", 3)


def along(values):
    return constant(values, [Axis(50, "case", len(values))])


def family(name, *args, **parts):
    return Univariate(name, tuple(map(constant, args)), **{key: constant(x) for key, x in parts.items()})


def inflated(p, counts):
    return ZeroInflated.of(constant(p), counts)


def with_zeros(p, chances):
    return p * (VALUES == 0) + (1 - p) * chances


def between(lo, hi, chances):
    kept = chances * (lo <= VALUES) * (hi >= VALUES)
    return kept / kept.sum()


POISSON = stats.poisson.pmf(VALUES, 4.5)
BETA_BINOMIAL = stats.betabinom.pmf(VALUES, 20, 1.2, 2.8)
UNIFORM = stats.randint.pmf(VALUES, -3, 8)
CASES = {
    "beta-binomial": (family("beta_binomial", 20, 0.3, 4), BETA_BINOMIAL),
    "U-shaped": (family("beta_binomial", 7, 0.5, 0.2), stats.betabinom.pmf(VALUES, 7, 0.1, 0.1)),
    "truncated beta-binomial": (family("beta_binomial", 20, 0.3, 4, lower=2, upper=9), between(2, 9, BETA_BINOMIAL)),
    "uniform": (family("discrete_uniform", -3, 7), UNIFORM),
    "truncated uniform": (family("discrete_uniform", -3, 7, lower=1), between(1, 7, UNIFORM)),
    "inflated Poisson": (inflated(0.3, family("poisson", 4.5)), with_zeros(0.3, POISSON)),
    "never inflated": (inflated(0, family("poisson", 4.5)), POISSON),
    "always zero": (inflated(1, family("poisson", 4.5)), with_zeros(1, POISSON)),
    "hurdle": (inflated(0.7, family("poisson", 4.5, lower=1)), with_zeros(0.7, between(1, 99, POISSON))),
    "shifted": (inflated(0.2, family("poisson", 4.5, shift=1)), with_zeros(0.2, stats.poisson.pmf(VALUES - 1, 4.5))),
    "inflated beta-binomial": (inflated(0.4, family("beta_binomial", 20, 0.3, 4)), with_zeros(0.4, BETA_BINOMIAL)),
}


@pytest.mark.parametrize("case", CASES)
def test_density_tails_mean_and_draws(case):
    distribution, chances = CASES[case]
    np.testing.assert_allclose(np.exp(evaluate(distribution.log_density(along(VALUES)))), chances, rtol=1e-10)
    np.testing.assert_allclose(evaluate(distribution.cdf(along(VALUES))), chances.cumsum(), atol=1e-11)
    assert evaluate(distribution.mean()) == pytest.approx(chances @ VALUES, rel=1e-10)
    draws = evaluate(distribution.quantile(along(np.random.default_rng(0).standard_normal(10_000))))
    # By Kolmogorov's bound, a gap this wide has a chance under 1 in 1,000.
    assert np.abs((draws[:, None] <= VALUES).mean(axis=0) - chances.cumsum()).max() < 0.02


@pytest.mark.parametrize("size", [1e-12, 0.3, 1e6, 1e15])
@pytest.mark.parametrize(("x", "n", "mean"), [(0, 9, 0.3), (4, 9, 1e-12), (9, 9, 0.3), (3e11 + 7, 1e12, 0.3)])
def test_the_beta_binomial_keeps_its_digits(x, n, mean, size):
    found = evaluate(family("beta_binomial", n, mean, size).log_density(constant(x)))
    with mpmath.workdps(60):
        x, n, mean, size = map(mpmath.mpf, (x, n, mean, size))
        a, b = mean * size, (1 - mean) * size
        expected = mpmath.log(mpmath.binomial(n, x) * mpmath.beta(x + a, n - x + b) / mpmath.beta(a, b))
    assert found == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize(("logit", "mean", "x"), [(-800, 900, 0), (50, 3, 2), (50, 3, 0), (0, 1e-12, 0)])
def test_zero_inflation_keeps_its_digits(logit, mean, x):
    distribution = ZeroInflated.of(apply("invlogit", constant(logit)), family("poisson", mean))
    with mpmath.workdps(60):
        p = 1 / (1 + mpmath.exp(-logit))
        expected = mpmath.log(p * (x == 0) + (1 - p) * mpmath.exp(-mean) * mpmath.mpf(mean) ** x / mpmath.factorial(x))
    assert evaluate(distribution.log_density(constant(x))) == pytest.approx(float(expected), rel=1e-9, abs=0)


def composition(shares, size):
    args = (constant(12), constant(shares, [CLASSES]))
    return DirichletMultinomial("dirichlet_multinomial", args, CLASSES, constant(size))


def test_the_dirichlet_multinomial():
    counts = [7, 0, 5]
    shares = np.array([0.5, 0.2, 0.3])
    reference = stats.dirichlet_multinomial(3 * shares, 12)

    def log_density(shares, size):
        return evaluate(composition(shares, size).log_density(constant(counts, [CLASSES])))

    assert log_density(10 * shares, 3) == pytest.approx(reference.logpmf(counts), rel=1e-11)
    assert log_density(shares, 1e15) == pytest.approx(stats.multinomial.logpmf(counts, 12, shares), rel=1e-11)
    assert log_density([0.5, 0, 0.5], 4) == pytest.approx(stats.betabinom.logpmf(7, 12, 2, 2), rel=1e-11)
    scores = constant(np.random.default_rng(0).standard_normal((20_000, 3)), [Axis(50, "draw", 20_000), CLASSES])
    draws = evaluate(composition(shares, 3).quantile(scores))
    assert (draws.sum(axis=1) == 12).all()
    np.testing.assert_allclose(draws.mean(axis=0), reference.mean(), atol=0.1)  # four standard errors
    np.testing.assert_allclose(np.cov(draws.T), reference.cov(), atol=0.45)


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("0.5 * poisson(2)", "zero_inflated(p, poisson(mu))"),
        ("zero_inflated(0.5, normal(0, 1))", "needs a distribution of counts"),
        ("zero_inflated(1.5, poisson(2))", "must be from 0 to 1"),
        ("zero_inflated(0.5, poisson(2) - 1)", "counts of zero or more"),
        ("zero_inflated(0.5, binomial(2, 0.5))", "is 3 at row 2"),
        ("truncate(zero_inflated(0.5, poisson(2)), 0, 9)", "Truncate the counts inside it"),
        ("discrete_uniform(0, 3.5)", "must be whole numbers"),
        ("discrete_uniform(1, 5)", "is 0 at row 1"),
        ("dirichlet_multinomial(3, 1, row)", "varies by row"),
    ],
)
def test_what_cannot_be_is_refused(tmp_path, written, words):
    spec = f"data: {{d: {{file: d.csv, rows: row}}}}\nobserve:\n  d.y: {written}"
    fault = refusal(build, tmp_path, spec, d="y\n0\n3\n")
    assert words in fault.cause + fault.hint
