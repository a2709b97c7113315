"""`mle` and `laplace` against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import command, write

import modelspec

X = np.linspace(-2, 2, 25)
Y = 1.5 - 0.8 * X + np.random.default_rng(3).normal(0, 0.6, 25)
DESIGN = np.c_[np.ones(25), X]


def regression(scale=1.0, mean="a + b * plots.x", **parameters):
    spec = {
        "modelspec": 1,
        "data": {"plots": {"file": "plots.csv", "rows": "plot"}},
        "parameters": parameters,
        "observe": {"plots.y": f"normal({mean}, sd)"},
    }
    return modelspec.load(spec, data={"plots": pd.DataFrame({"x": X, "y": Y * scale})})


@pytest.mark.parametrize("scale", [1, 1e3, 1e-4])
def test_least_squares_in_any_units(scale):
    fit = regression(scale, a="flat()", b="flat()", sd="positive()").fit()
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, Y * scale)
    sd = math.sqrt(squares / 25)
    errors = sd * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    loglik = stats.norm.logpdf(Y * scale, DESIGN @ best, sd).sum()
    table = fit.parameters
    assert (fit.method, fit.status, fit.k, fit.n) == ("mle", "ok", 3, 25)
    np.testing.assert_allclose(table.estimate, [*best, sd], rtol=1e-4)
    np.testing.assert_allclose(table.sd, [*errors, sd / math.sqrt(50)], rtol=1e-3)
    np.testing.assert_allclose(table.upper, [*(best + 1.96 * errors), sd * math.exp(1.96 / math.sqrt(50))], rtol=1e-3)
    assert fit["aic"] == pytest.approx(6 - 2 * loglik, abs=1e-6)
    assert fit["aicc"] == pytest.approx(6 - 2 * loglik + 24 / 21, abs=1e-6)
    assert fit["bic"] == pytest.approx(3 * math.log(25) - 2 * loglik, abs=1e-6)
    assert fit["dic"] is None and fit["logpost"] is None


def test_laplace_is_exact_for_a_gaussian_posterior():
    fit = regression(a="normal(0, 2)", b="normal(1, 0.5)", sd=0.6).fit(method="laplace", draws=20_000)
    prior_mean, prior = np.array([0, 1.0]), np.diag([4, 0.25])
    covariance = np.linalg.inv(np.linalg.inv(prior) + DESIGN.T @ DESIGN / 0.36)
    mean = covariance @ (np.linalg.solve(prior, prior_mean) + DESIGN.T @ Y / 0.36)
    leverage, error = np.diag(DESIGN @ covariance @ DESIGN.T) / 0.36, Y - DESIGN @ mean
    loglik = stats.norm.logpdf(error, 0, 0.6).sum()
    assert fit.status == "ok" and fit["diagnostics"]["pareto_k"] < 0.5
    np.testing.assert_allclose(fit.parameters[["estimate", "sd"]].T, [mean, np.sqrt(np.diag(covariance))], rtol=1e-4)
    assert fit.logpost == pytest.approx(loglik + stats.multivariate_normal.logpdf(mean, prior_mean, prior), abs=1e-6)
    marginal = stats.multivariate_normal(DESIGN @ prior_mean, DESIGN @ prior @ DESIGN.T + 0.36 * np.eye(25))
    assert fit["log_evidence"] == pytest.approx(marginal.logpdf(Y), abs=1e-5)
    # Each tolerance is about four Monte Carlo errors.
    assert fit["dic"] == pytest.approx(-2 * loglik + 2 * leverage.sum(), abs=0.13)
    penalty = leverage**2 / 2 + leverage * error**2 / 0.36
    waic = -2 * (stats.norm.logpdf(error, 0, 0.6 * np.sqrt(1 + leverage)) - penalty).sum()
    loo = -2 * stats.norm.logpdf(error / (1 - leverage), 0, 0.6 / np.sqrt(1 - leverage)).sum()
    assert (fit["waic"], fit["looic"]) == pytest.approx((waic, loo), abs=0.2)


def test_logpost_is_on_the_unconstrained_scale():
    """With its Jacobian, a beta, gamma or Dirichlet density peaks at its mean."""
    spec = {
        "modelspec": 1,
        "axes": {"fate": ["stay", "grow", "die"]},
        "data": {"counts": "counts.csv", "totals": "totals.csv"},
        "parameters": {"p": "beta(2, 3)", "rate": "1 + gamma(2, 1)", "shares[fate]": "dirichlet(1, 2, 3)"},
        "observe": {
            "totals.alive": "binomial(20, p)",
            "totals.eggs": "poisson(rate - 1)",
            "counts.n": "multinomial(shares)",
        },
    }
    tables = {
        "counts": pd.DataFrame({"fate": ["stay", "grow", "die"], "n": [50, 30, 20]}),
        "totals": pd.DataFrame({"alive": [13], "eggs": [40]}),
    }
    fit = modelspec.load(spec, data=tables).fit(method="laplace")
    p, rate, shares = 15 / 25, 42 / 2, np.array([51, 32, 23]) / 106
    np.testing.assert_allclose(fit.parameters.estimate, [p, 1 + rate, *shares], rtol=1e-4)
    loglik = (
        stats.binom.logpmf(13, 20, p)
        + stats.poisson.logpmf(40, rate)
        + stats.multinomial.logpmf([50, 30, 20], 100, shares)
    )
    prior = stats.beta.logpdf(p, 2, 3) + stats.gamma.logpdf(rate, 2) + stats.dirichlet.logpdf(shares, [1, 2, 3])
    assert fit.k == 4
    assert fit.logpost == pytest.approx(loglik + prior + np.log([p, 1 - p, rate, *shares]).sum(), abs=1e-6)
    reach = 1.96 / math.sqrt(25 * p * (1 - p))
    assert tuple(fit.parameters.loc["p", ["lower", "upper"]]) == pytest.approx(
        special.expit(special.logit(p) + np.array([-reach, reach])), rel=1e-3
    )


def test_a_posterior_that_is_far_from_gaussian_says_so():
    fit = regression(mean="a * b", a="normal(0.5, 3)", b="normal(0.5, 3)", sd=0.6).fit(method="laplace")
    assert fit["diagnostics"]["pareto_k"] > 0.7 and "Pareto k" in fit.status and "Gaussian" in fit.status


def test_two_modes_of_like_height_are_both_reported():
    fit = regression(mean="a^2", a="normal(0.2, 2)", sd=0.6).fit(method="laplace", starts=20)
    gap = 2 * 0.2 * math.sqrt(Y.mean()) / 4
    assert fit["diagnostics"]["other_modes_below_by"][0] == pytest.approx(gap, rel=0.02)
    assert "another mode" in fit.status and any("starts disagree" in note for note in fit.notes)


def test_parameters_that_only_add_are_named_and_the_rest_keep_their_errors():
    fit = regression(mean="a + c + b * plots.x", a="flat()", b="flat()", c="flat()", sd=0.6).fit()
    assert "not identified" in fit.status and fit.status.endswith("a, c")
    assert fit["parameters"]["a"]["sd"] is None
    assert fit["parameters"]["b"]["sd"] == pytest.approx(0.6 / math.sqrt(X @ X), rel=1e-3)


def test_a_parameter_at_its_bound_is_named():
    fit = regression(a="flat()", b="positive()", sd=0.6).fit()
    assert fit.status == "at its bound, or not identified: b"
    assert fit.loglik == pytest.approx(stats.norm.logpdf(Y, Y.mean(), 0.6).sum(), abs=1e-3)


def test_set_fixes_a_parameter_in_a_fit_and_the_json_has_its_fixed_keys(tmp_path):
    spec = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters: {a: flat(), b: flat(), sd: 0.6}
    observe:
      plots.y: normal(a + b * plots.x, sd)
    """
    pd.DataFrame({"x": X, "y": Y}).to_csv(tmp_path / "plots.csv", index=False)
    found = command("fit", write(tmp_path, "spec.yaml", spec), "--set", "b=0", "--json").json
    assert {"method", "status", "k", "n", "loglik", "logpost", "aic", "aicc", "dic", "waic", "looic"} < found.keys()
    assert found["k"] == 1 and {"estimate", "sd", "lower", "upper", "rhat", "ess"} == found["parameters"]["a"].keys()
    assert found["parameters"]["a"]["estimate"] == pytest.approx(Y.mean(), abs=1e-4)
