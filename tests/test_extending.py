"""The four kinds of addition in docs/architecture.md, each made as it says there."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelspec
from modelspec.build import engines, variability
from modelspec.build.builder import Dynamics
from modelspec.formula.families import FAMILIES, Family
from modelspec.formula.functions import logit
from modelspec.graph.algebra import apply, log
from modelspec.graph.evaluate import evaluate
from modelspec.inference.estimate import Estimate
from modelspec.inference.methods import METHODS, Method
from modelspec.likelihoods.simulator import Simulator
from modelspec.model.point import starting_point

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
