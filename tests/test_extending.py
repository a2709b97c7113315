"""The kinds of addition in docs/architecture.md, each made as it says there."""

import math

import numpy as np
import pandas as pd
import pytest
from added_likelihood import GammaPoissonLikelihood
from scipy import optimize, stats

import modelspec
from modelspec.build import engines, variability
from modelspec.build.builder import Dynamics
from modelspec.equations.point import starting_point
from modelspec.formula.families import FAMILIES, Family
from modelspec.formula.functions import logit
from modelspec.graph.algebra import apply, log
from modelspec.graph.evaluate import evaluate
from modelspec.inference.estimate import Estimate
from modelspec.inference.methods import METHODS, Method
from modelspec.likelihoods import table
from modelspec.likelihoods.simulator import Simulator

Y = np.array([0.3, 1.9, -0.7, 2.4, 1.1, 5.0])


def sample(distribution, **parameters):
    spec = {
        "modelspec": 1,
        "data": {"plots": {"file": "plots.csv", "rows": "plot"}},
        "parameters": parameters,
        "observe": {"plots.y": distribution},
    }
    return modelspec.load(spec, data={"plots": pd.DataFrame({"y": Y})})


def model_of(**sections):
    loaded = modelspec.load({"modelspec": 1, "engine": "matrix", "time": {"from": 1, "to": 4}, **sections})._loaded
    return loaded.model(loaded.variant())


def test_a_distribution(monkeypatch):
    logistic = Family(
        {"location": "any", "scale": "positive"},
        log_density=lambda x, m, s: (m - x) / s - log(s) - 2 * apply("softplus", (m - x) / s),
        cdf=lambda x, m, s: apply("invlogit", (x - m) / s),
        quantile=lambda z, m, s: m + s * logit(apply("normal_cdf", z)),
        mean=lambda m, s: m,
    )
    monkeypatch.setitem(FAMILIES, "logistic", logistic)
    fit = sample("logistic(m, s)", m="flat()", s="positive()").fit()
    np.testing.assert_allclose(fit.parameters.estimate, stats.logistic.fit(Y), rtol=1e-3)


def test_a_variability_form(monkeypatch):
    def fading(form):
        return form.parameter("intercept") + form.parameter("trend") / (1 + form.scope.clock.t)

    monkeypatch.setitem(variability.TIME, "fading", fading)
    form = {"link": "log", "time": "fading", "intercept": 0.5, "trend": 2}
    rate = model_of(rates={"r": form}, outputs=["r"]).rates["r"]
    np.testing.assert_allclose(evaluate(rate.node), np.exp(0.5 + 2 / np.arange(1, 5)))


def test_an_engine(monkeypatch):
    def increments(scope, faults):
        """Here a state's `next` is what is added to it."""
        return Dynamics(
            {name: scope.states[name] + scope.node(state.next) for name, state in scope.spec.states.items()}
        )

    monkeypatch.setitem(engines.ENGINES, "increments", engines.Engine(increments))
    model = model_of(engine="increments", states={"n": {"initial": 8, "next": "n / 2"}})
    np.testing.assert_allclose(Simulator(model).run(starting_point(model)).paths["n"], 8 * 1.5 ** np.arange(5))


def test_a_fitting_method(monkeypatch):
    def quadrature(posterior, settings, modes):
        positions = np.linspace(-8, 8, 801)[:, None]
        weights = np.exp([posterior.density().value(position) for position in positions])
        values, names = posterior.coordinates.elements(positions), posterior.coordinates.names
        draws = settings.random().choice(values, 500, p=weights / weights.sum())
        return Estimate("quadrature", 1, names, {"estimate": weights @ values / weights.sum()}, draws[None], math.nan)

    def obstacle(posterior):
        return "" if posterior.has_gradient and posterior.coordinates.size == 1 else "it has more than one parameter"

    monkeypatch.setitem(METHODS, "quadrature", Method(quadrature, obstacle, ("dic",)))
    fit = sample("normal(m, 1)", m="normal(0, 1)").fit(method="quadrature")
    assert fit.parameters.estimate["m"] == pytest.approx(Y.sum() / 7)


COUNTS = np.array([3, 14, 6, 0, 9, 21, 4, 7, 12, 2, 17, 5])
GAMMA_POISSON = {
    "modelspec": 1,
    "engine": "matrix",
    "time": {"from": 2001, "to": 2012, "step": "year", "census": "end"},
    "data": {"survey": "survey.csv"},
    "parameters": {"level": "positive()", "shape": {"$spread": {"estimated": "positive()", "fixed": 30}}},
    "states": {"n": {"initial": 1, "next": "level", "noise": "gamma(shape, shape / predicted)"}},
    "observe": {"survey.count": "poisson(n)"},
    "grid": {"factors": {"spread": ["estimated", "fixed"]}},
}


def test_a_likelihood(monkeypatch, tmp_path):
    def loglik(shape):
        return stats.nbinom.logpmf(COUNTS, shape, shape / (shape + COUNTS.mean())).sum()

    monkeypatch.setattr(table, "LIKELIHOODS", [*table.LIKELIHOODS, GammaPoissonLikelihood])
    spec = modelspec.load(GAMMA_POISSON, data={"survey": pd.DataFrame({"year": range(2001, 2013), "count": COUNTS})})
    shape = optimize.minimize_scalar(lambda each: -loglik(each), bounds=(0.1, 50)).x

    fit = spec.fit(jobs=1)
    assert (fit.method, fit.integrated_by, fit.status) == ("mle", "exact", "ok")
    assert fit.loglik == pytest.approx(loglik(shape), abs=1e-6)
    smoothed = (shape + COUNTS) / (shape / COUNTS.mean() + 1)
    np.testing.assert_allclose(fit.states().estimate, smoothed, rtol=1e-3)

    results = spec.sweep(out=tmp_path / "results", jobs=1)
    np.testing.assert_allclose(results.ranking.loglik, [loglik(shape), loglik(30)], atol=1e-6)
    assert f"{loglik(shape):.2f}" in (tmp_path / "results" / "report.html").read_text().replace("−", "-")

    profile = spec.profile("shape", [1, 2, 4])
    np.testing.assert_allclose(profile.table.loglik, [loglik(each) for each in (1, 2, 4)], atol=1e-6)

    future = fit.forecast(3).table
    np.testing.assert_allclose(future["mean"], COUNTS.mean(), rtol=0.2)
