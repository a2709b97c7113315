"""The particle filter's draws of counts and gammas, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from modelspec.compiler.program import Program
from modelspec.formula.distributions import Multinomial, Univariate
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import apply
from modelspec.graph.draws import in_bulk, multinomial_counts
from modelspec.graph.nodes import DISCRETE, PARTICLES, Axis, constant, variable
from modelspec.likelihoods.particles.draws import ParticleDraws

DRAWS = 100_003  # not a whole number of blocks
PARTICLE = Axis(PARTICLES, "<particles>", DRAWS)
SEED = variable("seed")


def computed(node, inputs):
    program = Program([node], list(inputs), [])
    for each, values in inputs.items():
        program.value(each)[...] = values
    program.runner()()
    return program.value(node).copy()


def quantiles(operation, *arrays):
    inputs = {variable(f"x{i}", [PARTICLE]): np.resize(values, DRAWS) for i, values in enumerate(arrays)}
    return computed(in_bulk(PARTICLE)(apply(operation, *inputs)), inputs)


def drawn(distribution, axes=()):
    return computed(ParticleDraws(PARTICLE, ()).of(distribution, axes, SEED), {SEED: 1})


def family(name, *args, **more):
    return Univariate(name, tuple(map(constant, args)), **more)


def levels(random):
    """Half are uniform, and half have normal scores that are spread evenly, far into both tails."""
    return np.where(random.random(DRAWS) < 0.5, random.random(DRAWS), stats.norm.cdf(random.uniform(-5, 5, DRAWS)))


def assert_are_quantiles(counts, level, distribution):
    """To nine digits, which is all that the chance of a count keeps among a million trials."""
    assert (distribution.cdf(counts) >= level - 1e-9).all()
    assert (distribution.cdf(counts - 1) <= level + 1e-9).all()


def assert_follow(counts, cdf):
    """Kolmogorov's test, which is conservative for counts, at one in ten thousand."""
    values, times = np.unique(counts, return_counts=True)
    assert np.abs(np.cumsum(times) / len(counts) - cdf(values)).max() < 2.23 / np.sqrt(len(counts))


@pytest.mark.parametrize("low, high", [(1e-3, 1e5), (8, 40)])
def test_poisson_counts_are_exact_quantiles(low, high):
    random = np.random.default_rng(1)
    level, mean = levels(random), stats.loguniform(low, high).rvs(DRAWS, random)
    assert_are_quantiles(quantiles("poisson_quantile", level, mean), level, stats.poisson(mean))


@pytest.mark.parametrize("low, high", [(1, 1e6), (30, 400)])
def test_binomial_counts_are_exact_quantiles(low, high):
    random = np.random.default_rng(2)
    level, trials = levels(random), np.floor(stats.loguniform(low, high).rvs(DRAWS, random))
    chance = random.beta(0.5, 0.5, DRAWS)
    assert_are_quantiles(quantiles("binomial_quantile", level, trials, chance), level, stats.binom(trials, chance))


def test_counts_at_and_past_the_ends_of_their_arguments():
    found = quantiles("poisson_quantile", [0.7], [0, -1, np.nan, np.inf, 3])
    np.testing.assert_array_equal(found[:5], [0, np.nan, np.nan, np.nan, 4])
    trials, chance = [0, 9, 9, 9, 9, 2.5, -1, np.nan, 9, 9], [0.9, 0, 1, 1.1, -0.1, 0.5, 0.5, 0.5, np.nan, 0.5]
    np.testing.assert_array_equal(
        quantiles("binomial_quantile", [0.7], trials, chance)[:10], [0, 0, 9, *[np.nan] * 6, 5]
    )


@pytest.mark.parametrize("mean", [0.1, 3, 12, 10_000])
def test_draws_of_counts_follow_their_distributions(mean):
    assert_follow(drawn(family("poisson", mean)), stats.poisson(mean).cdf)
    trials = np.ceil(1.3 * mean)
    assert_follow(drawn(family("binomial", trials, mean / trials)), stats.binom(trials, mean / trials).cdf)
    for size in (0.3, 5):
        assert_follow(drawn(family("negative_binomial", mean, size)), stats.nbinom(size, size / (size + mean)).cdf)


@pytest.mark.parametrize("shape", [0.05, 0.9, 1, 7, 1e4, 1e12])
def test_draws_of_gammas_follow_theirs(shape):
    reference = stats.gamma(shape, scale=0.5) if shape < 1e9 else stats.norm(shape / 2, shape**0.5 / 2)
    assert_follow(drawn(family("gamma", shape, 2)), reference.cdf)


def test_shifted_truncated_and_inflated_counts_follow_theirs():
    counts = stats.nbinom(2, 2 / 6)
    assert_follow(drawn(family("negative_binomial", 4, 2, shift=constant(3))), lambda k: counts.cdf(k - 3))
    positive = family("negative_binomial", 4, 2, lower=constant(1))
    assert_follow(drawn(positive), lambda k: (counts.cdf(k) - counts.pmf(0)) / counts.sf(0))
    inflated = ZeroInflated.of(constant(0.3), family("negative_binomial", 4, 2))
    assert_follow(drawn(inflated), lambda k: 0.3 + 0.7 * counts.cdf(k))


@pytest.mark.parametrize("trials", [1, 7, 30, 5_000])
def test_multinomial_draws_follow_theirs(trials):
    shares = np.array([0.2, 0, 0.05, 0.45, 0.3, 0])
    classes = Axis(DISCRETE, "class", len(shares))
    level = variable("level", [PARTICLE])
    placed = multinomial_counts(level, constant(trials), constant(shares, [classes]), (), (classes,))
    by_routine = computed(placed, {level: np.random.default_rng(3).random(DRAWS)})
    by_binomials = drawn(
        Multinomial("multinomial", (constant(trials), constant(shares, [classes])), classes), [classes]
    )
    for counts in (by_routine, by_binomials):
        assert (counts.sum(axis=0) == trials).all()
        for some in ([0], [1], [2], [3], [4], [5], [0, 3], [2, 4]):
            assert_follow(counts[some].sum(axis=0), stats.binom(trials, shares[some].sum()).cdf)
