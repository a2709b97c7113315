"""Whole specs at the edges of their densities: limits, far tails, truncations, and terms that are off at zero."""

import numpy as np
import pandas as pd
import pytest
from building import refusal
from scipy import optimize, special, stats
from state_space import model_of
from support import ROOT

import modelspec
from modelspec.build.engines.mesh import shares
from modelspec.compiler import source
from modelspec.compiler.kernels import RUN, Kernel
from modelspec.equations.point import starting_point
from modelspec.formula.distributions import Univariate
from modelspec.graph.algebra import without_names
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import constant
from modelspec.graph.operations import OPERATIONS
from modelspec.likelihoods.density import GraphDensity
from modelspec.likelihoods.deterministic.likelihood import DeterministicLikelihood

FAULTS = ROOT / "tests" / "faults"  # the data there are invented


def column(name, header="y"):
    return pd.read_csv(FAULTS / f"{name}.csv")[header].to_numpy()


def sample(distribution, table, **values):
    written = {
        "modelspec": 1,
        "data": {"d": {"file": "d.csv", "rows": "row"}},
        "parameters": dict.fromkeys(values, "flat()"),
        "values": values,
        "observe": {"d.y": distribution},
    }
    return modelspec.load(written, data={"d": pd.DataFrame(table)})


def test_a_negative_binomial_fit_reaches_the_poisson_limit():
    y = column("poisson-limit")
    fit = modelspec.load(FAULTS / "poisson-limit.yaml").fit(variant=2)
    assert fit.loglik == pytest.approx(stats.poisson(y.mean()).logpmf(y).sum(), abs=1e-4)


def test_a_dose_of_zero():
    x, y = column("zero-dose", "x")[2:], column("zero-dose")[2:]
    best = optimize.least_squares(lambda p: 10 * special.expit(p[1] * (np.log(x) - p[0])) - y, [1, 1]).x
    estimates = modelspec.load(FAULTS / "zero-dose.yaml").fit().parameters.estimate
    np.testing.assert_allclose(estimates[["a", "b"]], best, rtol=1e-4)


def test_a_truncation_far_into_the_tail():
    y, rate = column("far-tail"), 195
    exact = np.sum(np.log(rate**2 * y / (1 + 0.3 * rate)) - rate * (y - 0.3))
    assert modelspec.load(FAULTS / "far-tail.yaml").loglik().loglik == pytest.approx(exact, rel=1e-12)


def test_the_fitted_value_of_counts_without_zeros_is_their_mean():
    fit = modelspec.load(FAULTS / "no-zeros.yaml").fit()
    np.testing.assert_allclose(fit.fitted()["fitted"], column("no-zeros").mean(), rtol=1e-4)


def test_an_observed_count_is_neither_scaled_nor_shifted_by_an_estimate():
    assert "not scaled" in refusal(lambda: modelspec.load(FAULTS / "scaled-count.yaml").loglik()).cause
    assert "not scaled" in refusal(lambda: sample("poisson(m) / 2", {"y": [1, 2]}, m=1).loglik()).cause
    assert "an estimate" in refusal(lambda: sample("m + poisson(2)", {"y": [1, 2]}, m=1).loglik()).cause
    found = sample("5 - poisson(m)", {"y": [1, 2]}, m=1).loglik().loglik
    assert found == pytest.approx(stats.poisson(1).logpmf([4, 3]).sum())


@pytest.mark.parametrize(
    "mean",
    [
        "invlogit(b * (log(d.x) - a))",
        "1 / (1 + exp(-b * (log(d.x) - a)))",
        "a / (1 + (d.x / a)^-b)",
        "1 / (1 + (a / d.x)^b)",
        "d.x^b / (a^b + d.x^b)",
        "exp(a + b * log(d.x))",
        "normal_cdf(log(d.x), a, b)",
        "1 - exp(-(d.x / a)^b)",
        "a * exp(-b / d.x)",
        "a / (1 + b / d.x)",
        "sqrt(a * d.x) + (b * d.x)^0.3",
        "tanh(b * log(a * d.x))",
        "where(d.x > 0, a * log(b * d.x), a)",
        "max(b * log(d.x), -a)",
        "dlnorm(d.x, a, b) + dgamma(d.x, a, b)",
    ],
)
def test_the_gradient_where_a_term_is_off_at_zero(mean):
    model = model_of(sample(f"normal({mean}, 1)", {"x": [0, 0.5, 3], "y": [0.2, 0.3, 1]}, a=1.3, b=0.6))
    likelihood, position = DeterministicLikelihood(model).graph(without_names()), np.array([1.3, 0.6])
    density = GraphDensity(likelihood, list(starting_point(model)))
    differences = [(density.value(position + h) - density.value(position - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(density.value_and_gradient(position)[1], differences, rtol=1e-6, atol=1e-8)


def test_a_function_with_no_derivative_is_an_error():
    kernel = Kernel((("bessel", (("operand", 0),)),), ("statement", 0), (RUN,), RUN, wanted=(0,))
    with pytest.raises(NotImplementedError, match="bessel"):
        source.source(kernel)


def test_every_operation_has_a_derivative():
    own_rules = {"where", "minimum", "maximum", "chain"}
    assert set(OPERATIONS) <= {*source.SLOPES, *source.STEP_FUNCTIONS, *source._ARITHMETIC, *own_rules}


@pytest.mark.parametrize(
    ("name", "args", "lower", "theirs"),
    [
        ("gamma", (3, 8), None, stats.gamma(3, scale=1 / 8)),
        ("gamma", (3, 8), 6, stats.gamma(3, scale=1 / 8)),
        ("normal", (2, 1), 1, stats.norm(2, 1)),
        ("weibull", (2, 1.5), None, stats.weibull_min(2, scale=1.5)),
        ("exponential", (9,), None, stats.expon(scale=1 / 9)),
        ("half_normal", (1,), None, stats.halfnorm()),
        ("student_t", (80, 1, 0.5), None, stats.t(80, 1, 0.5)),
        ("inverse_gamma", (40, 30), None, stats.invgamma(40, scale=30)),
        ("poisson", (0.1,), None, stats.poisson(0.1)),
        ("negative_binomial", (0.1, 20), None, stats.nbinom(20, 20 / 20.1)),
        ("binomial", (30, 0.01), None, stats.binom(30, 0.01)),
    ],
)
def test_a_growth_kernel_keeps_its_upper_tail(name, args, lower, theirs):
    written = {
        "modelspec": 1,
        "engine": "ipm",
        "time": {"from": 1, "to": 2},
        "axes": {"size": {"from": 0, "to": 20, "bins": 20, "integration": "cdf", "eviction": "lose"}},
        "states": {"n[size]": {"initial": 1, "next": "n"}},
    }
    size = model_of(modelspec.load(written)).dimensions["size"]
    ours = Univariate(name, tuple(map(constant, args)), lower=lower and constant(lower))
    above = theirs.sf(np.maximum(np.arange(21), lower or 0) - 0.5 * ours.discrete)
    expected = -np.diff(above) / (theirs.sf(lower) if lower else 1)
    np.testing.assert_allclose(evaluate(shares(ours, size)), expected, rtol=1e-8, atol=1e-149)


def test_an_empty_population_with_no_spread_stays_on_its_bound():
    noise = Univariate("normal", (constant(0), constant(0)), lower=constant(0))
    assert evaluate(noise.quantile(constant(0.7))) == 0
