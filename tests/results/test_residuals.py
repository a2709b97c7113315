"""Quantile residuals, against SciPy's distributions and against filters worked out by plain algebra."""

import numpy as np
import pytest
from check_cases import at_values, spec_of
from scipy import stats

from modelspec.graph.operations import ROUTINES
from modelspec.results.checks.residuals import residuals_of
from modelspec.results.checks.verdicts import Basis

RANDOM = np.random.default_rng(3)


def residuals(folder, body, **columns):
    years, sites = columns["y"].shape
    return residuals_of(at_values(spec_of(folder, body, years, sites, **columns)))["d.y"]


def assert_within_steps(scores, below, up_to):
    """Each level lies in the CDF's step at its value, and uniformly so."""
    shares = (stats.norm.cdf(scores) - below) / (up_to - below)
    assert shares.min() > -1e-6
    assert shares.max() < 1 + 1e-6
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


POISSON = stats.poisson(2.5)
COUNTS = {
    "poisson(2.5)": POISSON.cdf,
    "3 + poisson(2.5)": stats.poisson(2.5, loc=3).cdf,
    "negative_binomial(4, 2)": stats.nbinom(2, 2 / 6).cdf,
    "binomial(6, 0.7)": stats.binom(6, 0.7).cdf,
    "beta_binomial(6, 0.25, 4)": stats.betabinom(6, 1, 3).cdf,
    "truncate(poisson(2.5), 1, 5)": lambda k: np.clip(
        (POISSON.cdf(k) - POISSON.cdf(0)) / (POISSON.cdf(5) - POISSON.cdf(0)), 0, 1
    ),
    "zero_inflated(0.3, poisson(2.5))": lambda k: 0.3 * (k >= 0) + 0.7 * POISSON.cdf(k),
}


@pytest.mark.parametrize("family", COUNTS)
def test_a_count_falls_in_its_step_of_the_cdf(tmp_path, family):
    cdf = COUNTS[family]
    y = np.searchsorted(cdf(np.arange(80)), RANDOM.random((40, 3))).astype(float)
    y[::5, 1] = np.nan
    found = residuals(tmp_path, f"observe: {{d.y: '{family}'}}", y=y)
    seen = y[~np.isnan(y)]
    assert_within_steps(found.scores, cdf(seen - 1), cdf(seen))
    assert found.zero == pytest.approx(cdf(np.zeros(len(seen))))


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("gamma(3, 2)", stats.gamma(3, scale=0.5)),
        ("5 - gamma(3, 2)", None),
        ("student_t(4, 1, 2)", stats.t(4, 1, 2)),
        ("truncate(normal(1, 2), 0, inf)", stats.truncnorm(-0.5, np.inf, 1, 2)),
    ],
)
def test_a_continuous_value_has_the_score_of_its_cdf(tmp_path, family, reference):
    y = RANDOM.uniform(0.2, 4.5, (6, 2))
    levels = reference.cdf(y) if reference else stats.gamma(3, scale=0.5).sf(5 - y)
    found = residuals(tmp_path, f"observe: {{d.y: '{family}'}}", y=y)
    assert found.scores == pytest.approx(stats.norm.ppf(levels).ravel(), abs=1e-7)


@pytest.mark.parametrize("scale", [1, 0.05])
@pytest.mark.parametrize("size", [None, 5])
def test_a_composition_is_taken_class_by_class(tmp_path, size, scale):
    shares = np.arange(1, 5) / 10
    y = RANDOM.multinomial(20, shares, 40)
    family = f"dirichlet_multinomial(20, site, {size})" if size else "multinomial(20, site)"
    found = residuals(tmp_path, f"observe: {{d.y: '{family}'}}", y=y * scale)
    left = (20 - y.cumsum(axis=1) + y)[:, :3]
    rest = 1 - shares.cumsum()[:3]
    own = shares[:3]
    each = stats.betabinom(left, size * own, size * rest) if size else stats.binom(left, own / (own + rest))
    assert_within_steps(found.scores, each.cdf(y[:, :3] - 1).ravel(), each.cdf(y[:, :3]).ravel())


def test_shares_are_betas_of_what_is_left(tmp_path):
    y = RANDOM.dirichlet([2, 4, 6], 5)
    found = residuals(tmp_path, "observe: {d.y: dirichlet(2 * site)}", y=y)
    levels = np.column_stack([stats.beta.cdf(y[:, 0], 2, 10), stats.beta.cdf(y[:, 1] / (1 - y[:, 0]), 4, 6)])
    assert found.scores == pytest.approx(stats.norm.ppf(levels).ravel(), abs=1e-7)


def whitened(y, covariance):
    seen = ~np.isnan(y.ravel())
    return np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(seen, seen)]), y.ravel()[seen])


def series(years, first_sd=0.0, errors=0.25):
    """x' = 0.8 x + N(0, 0.5), seen at three sites with gaps; and the data's covariance."""
    t = np.arange(years)
    root = np.tril(0.8 ** np.abs(t[:, None] - t)) * [first_sd, *[0.5] * (years - 1)]
    covariance = np.kron(root @ root.T, np.ones((3, 3))) + np.kron(
        np.eye(years), errors * np.eye(3) if np.isscalar(errors) else errors
    )
    y = (np.repeat(root[:, 1:] @ RANDOM.normal(size=years - 1), 3) + RANDOM.normal(0, 0.5, 3 * years)).reshape(years, 3)
    y[3] = y[5, 0] = np.nan
    return y, covariance


CORRELATED = 0.15 * np.eye(3) + 0.1
COVARIANCE = "rates:\n  R[site, other(site)]: 0.1 + 0.15 * (site == other(site))\n"


def test_a_normal_vector_is_whitened_around_its_gaps(tmp_path):
    y, _ = series(8)
    found = residuals(tmp_path, COVARIANCE + "observe: {d.y: 'mvnormal(0, R)'}", y=y)
    assert found.scores == pytest.approx(whitened(y, np.kron(np.eye(8), CORRELATED)))


@pytest.mark.parametrize(("first_sd", "correlated"), [(0.7, False), (0.7, True), (1e4, False)])
def test_the_kalman_filter_gives_exact_innovations(tmp_path, first_sd, correlated):
    y, covariance = series(8, first_sd, CORRELATED if correlated else 0.25)
    body = f"states: {{x: {{initial: 'normal(0, {first_sd})', next: 0.8 * x, noise: 'normal(predicted, 0.5)'}}}}\n"
    body += COVARIANCE + "observe: {d.y: 'mvnormal(x, R)'}" if correlated else "observe: {d.y: 'normal(x, 0.5)'}"
    found = residuals(tmp_path, body, y=y)
    assert found.basis is Basis.ONE_STEP_AHEAD
    assert found.scores == pytest.approx(whitened(y, covariance), abs=1e-5)


def test_the_particles_give_the_same_innovations_where_no_closed_form_is_seen(tmp_path):
    """A floor that is never reached hides from the package that the model is linear."""
    y, covariance = series(30)
    body = "states: {x: {initial: 0, next: 0.8 * x, noise: 'normal(predicted, 0.5)', floor: -100}}\n"
    found = residuals(tmp_path, body + "observe: {d.y: 'normal(x, 0.5)'}", y=y)
    assert found.basis is Basis.ONE_STEP_AHEAD
    assert np.std(found.scores - whitened(y, covariance)) < 0.1  # 400 particles give an error of about 0.05


def test_whole_weights_count_individuals(tmp_path):
    y = np.tile(np.arange(8.0), (2, 1))
    weights = np.round(500 * POISSON.pmf(y))
    found = residuals(tmp_path, "observe: {d.y: {as: poisson(2.5), weights: d.w}}", y=y, w=weights)
    assert len(found.scores) == weights.sum()
    assert stats.kstest(found.scores, "norm").pvalue > 0.05


def test_individuals_are_spread_over_classes_as_a_multinomial():
    """The filter draws demographic noise by NumPy, with this twin of a compiled routine."""
    individuals = np.array([30.0, 10.0])
    shares = np.array([[0.5, 0.3, 0.2], [0.0, 0.1, 0.9]])
    copies = 20_000
    level = np.random.default_rng(7).random((copies, 1))
    counts = ROUTINES["multinomial_counts"](level, np.tile(individuals, (copies, 1)), shares[None])
    mean = individuals @ shares
    assert (counts.sum(axis=1) == 40).all()
    assert counts.mean(axis=0) == pytest.approx(mean, abs=0.1)
    assert np.cov(counts.T) == pytest.approx(np.diag(mean) - shares.T * individuals @ shares, abs=0.4)


def test_random_effects_by_time_have_residuals_of_their_own(tmp_path):
    body = "parameters:\n  s: positive()\n  u[time]: normal(1, s)\nvalues: {s: 2, u: [3, 1, -2, 0]}\n"
    spec = spec_of(tmp_path, body + "observe: {d.y: poisson(exp(u))}", 4, 2, y=np.ones((4, 2)))
    found = residuals_of(at_values(spec))
    assert found["d.y"].basis is Basis.GIVEN_DRAW
    assert found["u"].scores == pytest.approx([1, 0, -1.5, -0.5])
