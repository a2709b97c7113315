"""Convergence diagnostics, intervals and criteria, against ArviZ and closed forms."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal, stats

from modelspec.inference.criteria import filtered as filtered_criteria
from modelspec.inference.criteria import formulas as criteria
from modelspec.inference.criteria import psis
from modelspec.inference.diagnostics import Diagnosis
from modelspec.inference.intervals import highest_density
from modelspec.inference.nuts.metric import Bend, Metric
from modelspec.inference.sampling import sample_until_converged
from modelspec.results.wording import status, words

AXES = {"chain_axis": 0, "draw_axis": 1}


def autoregressive(random, correlation, shape):
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], random.standard_normal(shape), axis=1)


@pytest.mark.parametrize("length", [1000, 333])
def test_rhat_ess_and_mcse_are_those_of_arviz(length):
    random, shape = np.random.default_rng(1), (4, length)
    columns = [
        *(autoregressive(random, correlation, shape) for correlation in (-0.5, 0, 0.6, 0.95)),
        np.exp(3 * autoregressive(random, 0.3, shape)),
        np.repeat(random.standard_normal(shape), 3, axis=1)[:, :length],  # the ties that Metropolis leaves
        random.standard_normal(shape) * [[1], [1], [1], [3]],
        random.normal([[0], [0], [0], [1]], 1, shape),
    ]
    draws = np.stack(columns, axis=-1)
    found = Diagnosis.of(list("abcdefgh"), draws)
    assert found.rhat == pytest.approx(array_stats.rhat(draws, **AXES), rel=1e-4)
    assert found.bulk == pytest.approx(array_stats.ess(draws, method="bulk", **AXES), rel=0.01)
    assert found.tail == pytest.approx(array_stats.ess(draws, method="tail", prob=0.05, **AXES), rel=0.01)
    assert found.mcse == pytest.approx(array_stats.mcse(draws, **AXES), rel=0.01)


def test_chains_in_different_modes_are_named_and_not_extended_for_ever():
    draws = np.random.default_rng(2).standard_normal((4, 8000, 2))
    draws[3, :, 1] += 9
    diagnosis = sample_until_converged(["alpha", "beta"], lambda count: draws[:, :count], 500, 8000)
    assert status(diagnosis.problems) == "not converged: the chains sit in different modes of beta"
    assert diagnosis.draws.shape[1] == 1000


def test_slow_chains_are_extended_until_they_converge():
    draws = autoregressive(np.random.default_rng(3), 0.9, (4, 16_000, 1))
    diagnosis = sample_until_converged(["a"], lambda count: draws[:, :count], 250, 16_000)
    assert diagnosis.converged
    assert 1900 < diagnosis.draws.shape[1] < 16_000  # 400 effective draws take 400 (1 + 0.9) / (1 - 0.9) in all


def test_a_chain_that_never_moves_has_not_converged():
    (problem,) = map(words, Diagnosis.of(["a"], np.ones((4, 1000, 1))).problems)
    assert "ESS down to 0 (a)" in problem


def test_the_highest_density_interval_is_that_of_arviz():
    draws = np.random.default_rng(4).gamma([1, 3, 30], size=(4001, 3))
    assert np.transpose(highest_density(draws)) == pytest.approx(array_stats.hdi(draws, 0.95, axis=0))


def test_pareto_smoothing_is_that_of_arviz():
    """The tail is 3 sqrt(draws) long. That is whole here, since ArviZ rounds it down and we round it up."""
    log_weights = np.random.default_rng(5).standard_normal((4, 2500)) * [[0.3], [1], [2], [4]]
    weights, k = psis.smooth(log_weights)
    theirs, their_k = array_stats.psislw(-log_weights, r_eff=1)  # it takes log-likelihoods
    assert k == pytest.approx(their_k, abs=1e-6)
    assert weights == pytest.approx(np.exp(theirs), rel=1e-6)


@pytest.fixture(scope="module")
def normal_mean():
    """Twelve values of sd 1 and a flat prior on their mean: the data, and their log densities at exact draws."""
    y, draws = np.random.default_rng(6).standard_normal(12), 20_000
    means = y.mean() + stats.norm.ppf((np.arange(draws) + 0.5) / draws) / np.sqrt(len(y))
    return y, stats.norm.logpdf(y, means[:, None]), stats.norm.logpdf(y, y.mean())


def test_dic_waic_and_loo_match_their_closed_forms(normal_mean):
    y, terms, at_mean = normal_mean
    n, errors, found = len(y), y - y.mean(), criteria.from_draws(terms, at_mean).criteria
    p_waic = (errors**2 / n + 1 / (2 * n**2)).sum()
    lppd = stats.norm.logpdf(errors, 0, np.sqrt(1 + 1 / n)).sum()
    left_out = stats.norm.logpdf(errors * n / (n - 1), 0, np.sqrt(1 + 1 / (n - 1))).sum()
    assert (found["p_dic"], found["dic"]) == pytest.approx((1, -2 * at_mean.sum() + 2), abs=0.002)
    assert (found["p_waic"], found["waic"]) == pytest.approx((p_waic, -2 * (lppd - p_waic)), abs=0.002)
    assert found["looic"] == pytest.approx(-2 * left_out, abs=0.005)


def test_loo_is_that_of_arviz(normal_mean):
    _, terms, at_mean = normal_mean
    log_weights, _ = array_stats.psislw(terms.T.copy(), r_eff=1)
    theirs = -2 * np.log(np.exp(log_weights + terms.T).sum(axis=1))
    assert criteria.from_draws(terms, at_mean).pointwise["looic"] == pytest.approx(theirs, abs=1e-3)


def test_a_filters_noise_is_taken_out_of_the_criteria(normal_mean):
    y, terms, at_mean = normal_mean
    variance = np.full(len(y), 0.1)
    runs = terms + np.random.default_rng(7).normal(-variance / 2, np.sqrt(variance), (2, *terms.shape))
    exact = criteria.from_draws(terms, at_mean)
    merged, noises = filtered_criteria._merged(runs.swapaxes(0, 1))
    corrected = criteria.from_draws(merged, at_mean, None, noises.mean(axis=0))
    assert corrected.criteria == pytest.approx(exact.criteria, abs=0.1)  # uncorrected, each is out by over 1


def test_a_bend_is_undone_with_the_gradient_and_jacobian_of_its_density():
    bend = Bend(np.array([0, 1, -0.5, 2]), np.array([0, -1, 0.5, 30]))
    u = np.random.default_rng(8).standard_normal((5, 4))
    v, slopes = bend.bent(u, -u)

    def log_density(v):
        u, _, log_jacobian = bend.unbent(v, slopes)
        return log_jacobian - (u**2).sum(axis=1) / 2

    assert np.array(bend.unbent(v, slopes)[:2]) == pytest.approx(np.array([u, -u]))
    differences = [(log_density(v + step) - log_density(v - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert np.transpose(differences) == pytest.approx(slopes, abs=1e-6)


def test_the_metric_of_a_gaussian_is_its_covariance_after_a_few_draws():
    random = np.random.default_rng(9)
    root = (np.eye(5) + 0.3 * random.standard_normal((5, 5))) * 10.0 ** np.arange(-2, 3)[:, None]
    covariance, draws = root @ root.T, random.standard_normal((20, 5)) @ root.T
    gradients = -np.linalg.solve(covariance, draws.T).T
    metric = Metric.linear(np.ones(5), 5).learnt(draws, gradients, np.zeros(5, dtype=bool), correlated=True)
    whitened = np.linalg.solve(metric.root, root)
    assert whitened @ whitened.T == pytest.approx(np.eye(5), abs=1e-3)


def test_chains_that_seldom_move_are_not_said_to_be_in_different_modes():
    steps = np.random.default_rng(10).normal([[[0]], [[9]]], 1, (2, 50, 1))
    (problem,) = map(words, Diagnosis.of(["a"], np.repeat(steps, 30, axis=1)).problems)
    assert problem.startswith("not converged: R-hat")


def test_a_stuck_chain_does_not_hide_the_modes_of_the_others():
    draws = np.random.default_rng(11).standard_normal((5, 400, 2))
    draws[3, :, 1] += 9
    draws[4] = 0.5
    assert Diagnosis.of(["alpha", "beta"], draws).in_different_modes == ["beta"]
