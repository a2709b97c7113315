"""The Kalman filter, its gradient and the smoother, against statsmodels, closed forms and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother as TheirSmoother

import modelspec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.equations.point import starting_point
from modelspec.inference.estimate import Estimate
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.kalman.linear_gaussian import is_linear_gaussian
from modelspec.likelihoods.kalman.smoothing import KalmanSmoother
from modelspec.results.prediction import Prediction

STEPS = 16
B = np.array([[0.6, 0.2], [-0.3, 0.5]])
SECOND_LAG = -0.2  # of the first species only
GROWTH, EFFECT = np.array([0.3, -0.1]), 0.4
Q, R = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0.1, -0.04], [-0.04, 0.15]])
Y = np.random.default_rng(1).normal(size=(STEPS, 2))
RAIN = np.random.default_rng(2).normal(size=STEPS)

GAPS = {
    "none": np.zeros((STEPS, 2), dtype=bool),
    "scattered": np.random.default_rng(3).random((STEPS, 2)) < 0.4,
    "both ends": np.repeat(np.isin(np.arange(STEPS), [0, 1, 7, 14, 15])[:, None], 2, axis=1),
    "alternating": np.indices((STEPS, 2)).sum(axis=0) % 2 == 0,
    "a whole series": np.tile([False, True], (STEPS, 1)),
}


def table(y):
    return pd.DataFrame({"time": range(1, STEPS + 1), "a": y[:, 0], "b": y[:, 1], "rain": RAIN})


def spec(census="end", **sections):
    """Two species with a second lag, a covariate, and correlated noise and errors."""
    return {
        "modelspec": 1,
        "engine": "mar",
        "time": {"from": 1, "to": STEPS, "census": census},
        "axes": {"species": ["a", "b"]},
        "data": {"d": {"file": "d.csv", "wide": {"y": "{species}"}}},
        "parameters": {"Q[species]": "covariance()", "R[species]": "covariance()", "first_sd": "positive()"},
        "values": {
            "Q": Q.tolist(),
            "R": R.tolist(),
            "first_sd": 0.7,
            "growth": GROWTH.tolist(),
            "density": {"a": {1: B[0, 0] - 1, 2: SECOND_LAG}, "b": {1: B[1, 1] - 1}},
            "interactions": {"a": {"b": B[0, 1]}, "b": {"a": B[1, 0]}},
            "covariates": EFFECT,
        },
        "states": {"x[species]": {"initial": "normal(1, first_sd)", "noise": "mvnormal(predicted, Q)"}},
        "mar": {
            "growth": "flat()",
            "lags": {"a": 2, "b": 1},
            "density": "flat()",
            "interactions": {"else": "flat()"},
            "covariates": {"b": {"d.rain": "flat()"}},
        },
        "observe": {"d.y": "mvnormal(x, R)"},
    } | sections


def model_of(written, data):
    loaded = LoadedSpec.open(written).changed({"d": data})
    return loaded.model(loaded.variant(None, None))


def statsmodels_smoother(y, census):
    """The same model by hand. The state is (a, b, the previous a)."""
    a = np.array([[*B[0], SECOND_LAG], [*B[1], 0], [1, 0, 0]])
    c = np.array([np.full(STEPS, GROWTH[0]), GROWTH[1] + EFFECT * RAIN, np.zeros(STEPS)])
    q, mean, covariance = np.pad(Q, (0, 1)), np.ones(3), 0.49 * np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    if census == "end":
        mean, covariance, c = a @ mean + c[:, 0], a @ covariance @ a.T + q, np.roll(c, -1, axis=1)
    smoother = TheirSmoother(2, 3, design=np.eye(2, 3), obs_cov=R, transition=a, selection=np.eye(3), state_cov=q)
    smoother.bind(np.ascontiguousarray(y))
    smoother["state_intercept"] = c
    smoother.initialize_known(mean, covariance)
    return smoother.smooth()


@pytest.mark.parametrize("census", ["start", "end"])
@pytest.mark.parametrize("gaps", GAPS)
def test_any_pattern_of_gaps_agrees_with_statsmodels(gaps, census):
    y = np.where(GAPS[gaps], np.nan, Y)
    expected, model = statsmodels_smoother(y, census), model_of(spec(census), table(y))
    assert modelspec.load(spec(census), data={"d": table(y)}).loglik().loglik == pytest.approx(expected.llf, abs=1e-9)

    smoother, point = KalmanSmoother(model), starting_point(model)
    smoothed = smoother.marginals(point)["x"]
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state[:2].T, atol=1e-9)
    np.testing.assert_allclose(smoothed.sd**2, np.diagonal(expected.smoothed_state_cov)[:, :2], atol=1e-9)

    variances = np.diagonal(expected.predicted_state_cov)[:STEPS, :2] + np.diag(R)
    residuals = (y - expected.predicted_state[:2, :STEPS].T) / np.sqrt(variances)
    np.testing.assert_allclose(smoother.residuals(point)["d.y"], residuals, atol=1e-9)


@pytest.mark.parametrize("census", ["start", "end"])
def test_state_draws_have_the_smoothed_moments(census):
    y = np.where(GAPS["scattered"], np.nan, Y)
    expected, model = statsmodels_smoother(y, census), model_of(spec(census), table(y))
    smoother, point, random, count = KalmanSmoother(model), starting_point(model), np.random.default_rng(1), 1000
    paths = np.array([smoother.path(point, random)["x"] for _ in range(count)])
    seen = paths[:, 1:] if census == "end" else paths[:, :-1]
    sd = np.sqrt(np.diagonal(expected.smoothed_state_cov)[:, :2])
    scores = (seen - expected.smoothed_state[:2].T) / sd
    with_next = np.diagonal(expected.smoothed_state_autocov)[:-1, :2] / (sd[1:] * sd[:-1])
    error = 4 / np.sqrt(count)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=error)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=error)
    np.testing.assert_allclose((scores[:, 1:] * scores[:, :-1]).mean(axis=0), with_next, atol=1.4 * error)
    unseen = paths.mean(axis=0) - smoother.mean_path(point)["x"]
    np.testing.assert_allclose(unseen[[0, -1]], 0, atol=error)


@pytest.mark.parametrize(("first_sd", "error"), [(200, 1e-3), (1e4, 0.2)])
def test_a_vague_initial_state_gives_the_limiting_moments(first_sd, error):
    """They differ from their limit by about 1 / sd^2. At the larger sd, rounding forces a summary of 200 draws."""

    def states(sd):
        written = spec("start")
        model = model_of(written | {"values": written["values"] | {"first_sd": sd}}, table(Y))
        point = starting_point(model)
        names = [name for unknown in model.unknowns for name in unknown.names]
        values = np.concatenate([point[unknown.variable].ravel() for unknown in model.unknowns])
        estimate = Estimate("mle", len(names), names, {"estimate": values}, np.tile(values, (1, 200, 1)), 0)
        return Prediction(model, estimate).states()

    usual, vague = states(50), states(first_sd)
    np.testing.assert_allclose(vague["estimate"], usual["estimate"], atol=1e-3)
    np.testing.assert_allclose(vague["sd"], usual["sd"], rtol=error)


def positive_table():
    """Abundances, and an effort that is missing wherever the first series is."""
    y = np.exp(np.where(GAPS["scattered"], np.nan, Y))
    return table(y).assign(effort=np.where(np.isnan(y[:, 0]), np.nan, 1 + RAIN**2))


SCALES = {"q[species]": "positive()", "r": "positive()", "k": "positive()"}
STRUCTURES = {
    "lags and correlations, census at the end": spec("end"),
    "lags and correlations, census at the start": spec("start"),
    "equal covariances": spec(
        parameters={"Q[species]": "covariance(equal)", "R[species]": "covariance(equal)", "first_sd": "positive()"},
        values={},
    ),
    "independent populations on the log scale": spec(
        parameters=SCALES | {"s": "uniform(0, 1)"},
        values={},
        mar=None,
        states={
            "N[species]": {"initial": "lognormal(0, k)", "next": "k * N^s", "noise": "lognormal(log(predicted), q)"}
        },
        observe={"d.y": "lognormal(log(N), r)"},
    ),
    "everything varies in time": spec(
        parameters=SCALES,
        values={},
        mar={"density": "flat()", "interactions": {"else": "flat()"}, "change": {"at": 9, "by": "flat()"}},
        states={"x[species]": {"initial": "k", "noise": "normal(predicted, q * exp(d.rain / 4))"}},
        observe={
            "d.a": "normal(k * d.effort * sum(x, species), r * d.effort)",
            "d.b": "lognormal(x[b] + k, r)",
            "d.rain": "normal(k, r)",
        },
    ),
    "no observation error": spec(
        parameters=SCALES | {"r": 0},
        values={},
        states={"x[species]": {"initial": "k", "noise": "normal(predicted, q)"}},
        observe={"d.y": "normal(x, r)"},
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_gradient_agrees_with_finite_differences(name):
    written = {key: value for key, value in STRUCTURES[name].items() if value is not None}
    posterior = Posterior.of(model_of(written, positive_table()))
    assert posterior.has_gradient
    density = posterior.density(with_prior=False)
    position = posterior.start + np.random.default_rng(1).uniform(-0.3, 0.3, density.size)
    value, gradient = density.value_and_gradient(position)
    nudges = 1e-5 * np.eye(density.size)
    differences = [(density.value(position + nudge) - density.value(position - nudge)) / 2e-5 for nudge in nudges]
    assert np.isfinite(value)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)


def random_walks(noise, initial, observe):
    written = spec(parameters={}, values={}, mar={}, observe=observe)
    return written | {"states": {"x[species]": {"initial": initial} | ({"noise": noise} if noise else {})}}


def test_independent_populations_have_the_joint_normal_density_and_means():
    y = np.where(GAPS["scattered"], np.nan, Y)
    written = random_walks("normal(predicted, 0.5)", "normal(1, 2)", {"d.y": "normal(x, 0.3)"})
    model, steps = model_of(written, table(y)), np.arange(1, STEPS + 1)
    smoothed = KalmanSmoother(model).marginals({})["x"]
    states, expected = 4 + 0.25 * np.minimum.outer(steps, steps), 0
    for series, means in zip(y.T, smoothed.mean.T):
        seen = ~np.isnan(series)
        covariance = (states + 0.09 * np.eye(STEPS))[np.ix_(seen, seen)]
        expected += stats.multivariate_normal.logpdf(series[seen] - 1, cov=covariance)
        np.testing.assert_allclose(means, 1 + states[:, seen] @ np.linalg.solve(covariance, series[seen] - 1))
    assert modelspec.load(written, data={"d": table(y)}).loglik().loglik == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("sd", [0.3, 0.7, 1.9])
def test_seeing_a_known_state_again_without_error_adds_nothing(sd):
    written = random_walks(None, f"normal(0, {sd})", {"d.y": "normal(0.37 * x, 0)"})
    found = modelspec.load(written, data={"d": table(np.full((STEPS, 2), 0.2))}).loglik()
    assert found.loglik == pytest.approx(2 * stats.norm.logpdf(0.2, 0, 0.37 * sd))


def test_a_lag_counts_even_if_its_coefficient_is_zero_at_most_values():
    def loglik(second_lag):
        written = random_walks("normal(predicted, 0.5)", 0, {"d.y": "normal(x, 0.3)"})
        written |= {"parameters": {"b": "flat()"}, "values": {"b": -0.4}}
        written["mar"] = {"growth": "b", "lags": 2, "density": {"else": [-0.5, second_lag]}}
        return modelspec.load(written, data={"d": table(Y)}).loglik().loglik

    assert loglik("min(b, 0)") == pytest.approx(loglik(-0.4))


@pytest.mark.parametrize(
    ("noise", "observed"),
    [
        ("student_t(4, predicted, 1)", "normal(x, 1)"),
        ("normal(predicted, exp(x))", "normal(x, 1)"),
        ("normal(predicted, 1)", "normal(exp(x), 1)"),
        ("normal(predicted, 1)", "normal(x, exp(x))"),
        ("normal(predicted, 1)", "mvnormal(x, exp(x))"),
        ("truncate(normal(predicted, 1), -9, 9)", "normal(x, 1)"),
    ],
)
def test_other_models_are_not_taken_for_linear_and_gaussian(noise, observed):
    assert not is_linear_gaussian(model_of(random_walks(noise, 0, {"d.y": observed}), table(Y)))


@pytest.mark.parametrize("following", [{"a": "2 * n^0.5", "b": "n^0.3"}, "where(site == a, 2 * n^0.5, n^0.3)"])
def test_a_log_linear_model_may_be_written_label_by_label(following):
    y = np.array([[1.0, 2.0], [3.0, 1.5]])
    state = {"initial": "lognormal(1, 0.5)", "next": following, "noise": "lognormal(log(predicted), 0.3)"}
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": 2},
        "axes": {"site": ["a", "b"]},
        "data": {"survey": "survey.csv"},
        "states": {"n[site]": state},
        "observe": {"survey.y": "lognormal(log(n), 0.2)"},
    }
    survey = pd.DataFrame({"time": [1, 2, 1, 2], "site": list("aabb"), "y": y.ravel()})
    exact = -np.log(y).sum()
    for seen, shift, slope in zip(np.log(y), [np.log(2), 0], [0.5, 0.3]):
        covariance = 0.25 * np.outer([1, slope], [1, slope]) + np.diag([0.04, 0.13])
        exact += stats.multivariate_normal.logpdf(seen, [1, shift + slope], covariance)
    assert modelspec.load(spec, data={"survey": survey}).loglik().loglik == pytest.approx(exact, rel=1e-10)
