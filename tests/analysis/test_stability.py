"""The stability measures of Ives et al. 2003 and long-run effects, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import modelspec

B, NOISE = np.array([[0.6, -0.3], [0.2, 0.7]]), np.array([[0.09, 0.02], [0.02, 0.04]])
GROWTH, EFFECTS = np.array([0.5, 0.1]), np.array([0.3, 0.0])
RAIN = np.random.default_rng(1).normal(1, 1, 200)
WEATHER = pd.DataFrame({"time": range(1, 201), "rain": RAIN})


def pair(b=B, **sections):
    return {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": 1, "to": 200},
        "axes": {"species": ["prey", "predator"]},
        "data": {"d": "d.csv"},
        "parameters": {"Q[species]": NOISE.tolist()},
        "states": {"x[species]": {"initial": 0, "noise": "mvnormal(predicted, Q)"}},
        "mar": {
            "growth": GROWTH.tolist(),
            "density": (np.diag(b) - 1).tolist(),
            "interactions": {"prey": {"predator": b[0, 1]}, "predator": {"prey": b[1, 0]}},
            "covariates": {"prey": {"d.rain": EFFECTS[0]}},
        },
    } | sections


def one(mar, **sections):
    states = {"x": {"initial": 0, "noise": "normal(predicted, 0.2)"}}
    return pair(axes={}, parameters={}, states=states, mar=mar) | sections


def analyze(spec):
    return modelspec.load(spec, data={"d": WEATHER}).analyze()


def assert_measures_of_the_pair(found):
    variance = np.linalg.solve(np.eye(4) - np.kron(B, B), NOISE.ravel()).reshape(2, 2)
    expected = {
        "return_rate": np.abs(np.linalg.eigvals(B)).max(),
        "variance_return_rate": np.abs(np.linalg.eigvals(np.kron(B, B))).max(),
        "interaction_share": np.linalg.det(B),  # to the power 2 / p
        "stationary_reactivity": -np.trace(NOISE) / np.trace(variance),
        "worst_reactivity": np.linalg.eigvalsh(B.T @ B).max() - 1,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(found.matrix("stationary_covariance"), variance)
    np.testing.assert_allclose(found.by_class("stationary_sd")["x"], np.sqrt(np.diag(variance)))


def test_two_species_with_correlated_noise():
    found, inverse = analyze(pair()), np.linalg.inv(np.eye(2) - B)
    assert_measures_of_the_pair(found)
    np.testing.assert_allclose(found.by_class("equilibrium")["x"], inverse @ (GROWTH + EFFECTS * RAIN.mean()))
    np.testing.assert_allclose(found.by_class("long_run_effect[d.rain]")["x"], inverse @ EFFECTS)


def test_a_seasonal_intercept_leaves_the_measures_as_they_are():
    spec = pair(time={"from": "2000-01", "to": "2004-12", "step": "month"}, data={})
    spec["mar"] |= {"growth": "sin(2 * pi * month / 12)", "covariates": {}}
    assert_measures_of_the_pair(modelspec.load(spec).analyze())


def test_two_lags_have_the_variance_of_yule_and_walker():
    first, second = 0.5, -0.3
    found = analyze(one({"growth": 1, "lags": 2, "density": [first - 1, second], "covariates": {"d.rain": 0.4}}))
    amplification = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
    assert found.by_class("stationary_sd")["x"] == pytest.approx(0.2 * np.sqrt(amplification))
    assert found["interaction_share"] == pytest.approx(1 - 1 / amplification)
    assert found["return_rate"] == pytest.approx(np.sqrt(-second))  # the roots are complex
    assert found.by_class("long_run_effect[d.rain]")["x"] == pytest.approx(0.4 / (1 - first - second))


def test_ricker_dynamics_are_measured_at_their_equilibrium():
    found = analyze(one({"form": "ricker", "growth": 0.3, "density": -0.01, "covariates": {"d.rain": 0.1}}))
    r = 0.3 + 0.1 * RAIN.mean()
    assert found.by_class("equilibrium")["x"] == pytest.approx(np.log(r / 0.01))
    assert found["return_rate"] == pytest.approx(1 - r)
    assert found.by_class("long_run_effect[d.rain]")["x"] == pytest.approx(0.1 / r)


@pytest.mark.parametrize("b", [np.eye(2), 2 * B])
def test_without_a_stationary_distribution_the_measures_are_undefined_with_a_reason(b):
    found = analyze(pair(b)).to_dict()
    assert found["lambda"] == pytest.approx(np.abs(np.linalg.eigvals(b)).max())
    assert found["interaction_share"] is None
    assert found["undefined"]["interaction_share"]


def test_intervals_from_a_fit_are_those_of_the_regression():
    """With no observation error and a known noise, the coefficients are exactly normal about least squares."""
    x = [0.0]
    for rain, error in zip(RAIN, np.random.default_rng(2).normal(0, 0.2, 200)):
        x.append(0.6 * x[-1] + 0.3 * rain + error)
    design = np.transpose([x[:-1], RAIN])
    (b, c), covariance = np.linalg.lstsq(design, x[1:])[0], 0.04 * np.linalg.inv(design.T @ design)
    slope = np.array([c / (1 - b) ** 2, 1 / (1 - b)])
    expected = {
        "return_rate": (b, np.sqrt(covariance[0, 0])),
        "interaction_share": (b**2, 2 * b * np.sqrt(covariance[0, 0])),
        "long_run_effect[d.rain,x]": (c / (1 - b), np.sqrt(slope @ covariance @ slope)),
    }
    spec = one({"density": "flat()", "covariates": {"d.rain": "flat()"}}, observe={"d.y": "normal(x, 0)"})
    spec["time"] |= {"census": "end"}
    found = modelspec.load(spec, data={"d": WEATHER.assign(y=x[1:])}).fit(method="mle").analyze().intervals
    for name, (estimate, sd) in expected.items():
        assert found.loc[name, "estimate"] == pytest.approx(estimate, abs=1e-6)
        assert found.loc[name, "sd"] == pytest.approx(sd, rel=0.15)  # from 400 draws
        ends = tuple(found.loc[name, ["lower", "upper"]])
        assert ends == pytest.approx(stats.norm.interval(0.95, estimate, sd), abs=0.6 * sd)
