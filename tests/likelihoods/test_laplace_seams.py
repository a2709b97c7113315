"""Laplace's approximation where it meets the rest: each engine, family and form, and the commands. Invented data."""

import numpy as np
import pandas as pd
import pytest
from building import build
from dense_laplace import dense_laplace, slopes
from laplace_cases import CASES, csv
from scipy import stats
from scipy.special import expit
from support import command, load

import modelspec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.equations.point import starting_point
from modelspec.likelihoods.table import choose_likelihood

GROUPS = """
    modelspec: 1
    axes: {{group: {{from: 0, to: {last}}}}}
    data: {{d: {{file: d.csv, rows: row}}}}
    parameters:
      mu: {mu}
      sd: {sd}
      b[group]: normal(0, sd)
    observe:
      d.y: {family}
"""
TREND = """
    modelspec: 1
    engine: mar
    time: {from: 1, to: 20}
    data: {d: d.csv}
    parameters: {r: flat(), sd: positive()}
    observe: {d.y: poisson(exp(x))}
    states:
      x: {initial: flat(), next: x + r, noise: "normal(predicted, sd)"}
"""
STEADY_GROWTH = csv(time=np.arange(1, 21), y=np.round(20 * np.exp(0.05 * np.arange(20))))


def grouped(folder, y, family, mu="flat()", sd="positive()"):
    """A model with a random intercept for each row of `y`."""
    text = GROUPS.format(last=len(y) - 1, mu=mu, sd=sd, family=family)
    return load(folder, text, d=csv(group=np.indices(y.shape)[0].ravel(), y=y.ravel()))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_it_equals_a_dense_approximation_and_has_its_gradient(case, tmp_path):
    spec, tables, joint_density, start = case(np.random.default_rng(1))
    model = build(tmp_path, spec, **tables)
    likelihood = choose_likelihood(model, "laplace")
    density, position = likelihood.density(), likelihood.coordinates.of(starting_point(model))
    value, gradient = density.value_and_gradient(position)
    assert value == pytest.approx(dense_laplace(joint_density, start), abs=1e-6)
    assert np.array(gradient) == pytest.approx(slopes(density.value, position, 1e-5), rel=1e-5, abs=1e-5)


def test_a_population_that_nothing_observes_is_not_differentiated():
    loaded = LoadedSpec.open("mixed-model-ipm")
    density = choose_likelihood(loaded.model(loaded.variant(1))).density()
    assert not density.derivatives.jacobians.loops


def test_effects_with_no_variance_are_a_result_at_its_bound(tmp_path):
    y = np.tile([3, 5, 7, 5], (6, 1))
    fit = grouped(tmp_path, y, "poisson(exp(mu + b[group=d.group]))").fit(jobs=1)
    assert fit["diagnostics"]["at_bound"] == ["sd"]
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, 5).sum(), abs=1e-4)
    assert fit.parameters.loc["mu", "estimate"] == pytest.approx(np.log(5), abs=1e-4)
    assert fit.parameters.loc["sd", "lower"] == 0


def test_process_noise_with_no_variance_is_a_result_at_its_bound(tmp_path):
    fit = load(tmp_path, TREND, d=STEADY_GROWTH).fit(jobs=1)
    assert fit["diagnostics"]["at_bound"] == ["sd"]
    assert fit.parameters.loc["r", "estimate"] == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize("sd", [0.3, 0.07, 11])
def test_a_diffuse_state_that_nothing_observes_is_named(tmp_path, sd):
    ghost = f'      ghost: {{initial: flat(), next: 0.9 * ghost, noise: "normal(predicted, {sd})"}}\n'
    with pytest.raises(modelspec.ComputationError, match="no maximum in the state `ghost`"):
        load(tmp_path, TREND + ghost, d=STEADY_GROWTH).loglik()


def test_a_floor_is_told_what_applies(tmp_path):
    load(tmp_path, TREND.replace("initial: flat()", "initial: 3, floor: 0"), d=STEADY_GROWTH)
    outcome = command("loglik", tmp_path / "spec.yaml", "--integrate", "laplace")
    assert outcome.status == 2
    assert "`floor` of `x`" in outcome.err
    assert "`--integrate particles`" in outcome.err


def binary_pairs():
    random = np.random.default_rng(1)
    return random.binomial(1, expit(random.normal(-0.5, 2.5, (100, 1))), (100, 2))


def loglik_of_pairs(y, mu, sd):
    """By the trapezoid rule. `mu` and `sd` may be arrays."""
    z = np.linspace(-7, 7, 281)
    p = expit(np.asarray(mu)[..., None] + np.asarray(sd)[..., None] * z)
    chances = [np.trapezoid(p**k * (1 - p) ** (2 - k) * stats.norm.pdf(z), z) for k in range(3)]
    return sum(count * np.log(chance) for count, chance in zip(np.bincount(y.sum(axis=1)), chances))


BINARY = "bernoulli(plogis(mu + b[group=d.group]))"


def test_the_check_measures_the_error_in_binary_pairs(tmp_path):
    y = binary_pairs()
    fit = grouped(tmp_path, y, BINARY).fit(method="mle", jobs=1)
    exact = loglik_of_pairs(y, *fit.parameters.loc[["mu", "sd"], "estimate"])
    found = fit["diagnostics"]
    assert not fit.record.ok
    assert exact - fit.loglik > 2
    assert found["approximation_error"] == pytest.approx(exact - fit.loglik, abs=4 * found["approximation_error_se"])


@pytest.mark.slow
def test_auto_moves_on_from_binary_pairs_to_the_right_posterior(tmp_path):
    y = binary_pairs()
    fit = grouped(tmp_path, y, BINARY, "normal(0, 2)", "half_normal(3)").fit(jobs=1)
    mu, sd = np.meshgrid(np.linspace(-3, 2, 50), np.linspace(0.3, 9, 80))
    weights = np.exp(loglik_of_pairs(y, mu, sd) - mu**2 / 8 - sd**2 / 18)
    assert (fit.method, fit.status) == ("nuts", "ok")
    for name, values in {"mu": mu, "sd": sd}.items():
        row = fit.parameters.loc[name]
        assert row["estimate"] == pytest.approx(
            np.average(values, weights=weights), abs=4 * row["sd"] / row["ess"] ** 0.5
        )


GRID = """
    modelspec: 1
    time: {from: 1, to: 12}
    axes: {site: [a, b, c, d]}
    data: {d: d.csv}
    parameters: {sd: positive()}
    rates:
      size: {link: identity, intercept: flat(), time: $years, time_sd: positive(), space: $sites, space_sd: positive()}
    observe:
      d.y: normal(size, sd)
    grid:
      factors: {years: [constant, random], sites: [constant, random]}
"""


def crossed_loglik(y, estimates):
    years = estimates.get("size.time_sd", 0) ** 2 * np.kron(np.eye(12), np.ones((4, 4)))
    sites = estimates.get("size.space_sd", 0) ** 2 * np.kron(np.ones((12, 12)), np.eye(4))
    covariance = years + sites + estimates["sd"] ** 2 * np.eye(48)
    return stats.multivariate_normal.logpdf(y.ravel() - estimates["size.intercept"], cov=covariance)


@pytest.mark.slow
def test_a_grid_with_and_without_effects_is_ranked_by_marginal_likelihoods(tmp_path):
    random = np.random.default_rng(1)
    y = random.normal(5 + random.normal(0, 1, (12, 1)) + np.array([-1, 0, 0.3, 1]), 0.5)
    spec = load(tmp_path, GRID, d=csv(time=np.repeat(np.arange(1, 13), 4), site=list("abcd") * 12, y=y.ravel()))
    results = spec.sweep(out=tmp_path / "one", jobs=1)
    for variant, k in enumerate([2, 3, 3, 4], 1):
        fit = results.fit(variant)
        assert (fit.k, fit.status) == (k, "ok")
        assert fit.loglik == pytest.approx(crossed_loglik(y, fit.parameters["estimate"]), abs=1e-6)
    assert results.fit().variant == 4

    columns = ["variant", "k", "loglik", "aicc", "weight"]
    for again in (spec.sweep(out=tmp_path / "two", jobs=2), spec.sweep(out=tmp_path / "one", jobs=1)):
        pd.testing.assert_frame_equal(again.ranking.reset_index()[columns], results.ranking.reset_index()[columns])
    assert command("compare", tmp_path / "one").status == 0
    assert "size.time_effect" in results.report().read_text(encoding="utf-8")
