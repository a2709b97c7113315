"""The Kalman filter, its gradient and the smoother under a vague or an empty start, against algebra in 100 digits."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from state_space import model_of
from support import ROOT

import modelspec
from modelspec.equations.point import starting_point
from modelspec.graph.algebra import without_names
from modelspec.likelihoods.density import GraphDensity
from modelspec.likelihoods.kalman.linear_gaussian import LinearGaussian
from modelspec.likelihoods.kalman.smoothing import KalmanSmoother

FAULTS = ROOT / "tests" / "faults"  # the data there are invented
GAP = np.nan
Y = np.array([[5.1, GAP], [GAP, GAP], [4.9, 9.0], [GAP, 9.3], [4.7, GAP], [4.8, 8.8]])
VALUES = {"sd0": 1.0, "keep": 0.9, "load": 0.7, "q": 0.05, "r": 0.03, "start": 2.0}


def trend(census, **values):
    """A level with a damped slope, and a bias that only the second series sees. All three start vague."""
    written = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": len(Y), "census": census},
        "data": {"d": "d.csv"},
        "parameters": dict.fromkeys(VALUES, "flat()"),
        "values": VALUES | values,
        "states": {
            "level": {"initial": "normal(start, sd0)", "next": "level + slope", "noise": "normal(predicted, q)"},
            "slope": {"initial": "normal(0, sd0 / 3)", "next": "keep * slope", "noise": "normal(predicted, 0.02)"},
            "bias": {"initial": "normal(0, 2 * sd0)", "next": "bias"},
        },
        "observe": {"d.a": "normal(level, r)", "d.b": "normal(load * level + bias - slope, 0.1)"},
    }
    table = pd.DataFrame({"time": range(1, len(Y) + 1), "a": Y[:, 0], "b": Y[:, 1]})
    return model_of(modelspec.load(written, data={"d": table}))


def exact(census, sd0, keep, load, q, r, start):
    """The log-likelihood, and each state's mean and sd given the data, from the joint normal distribution."""
    a = np.array([[1, 1, 0], [0, keep, 0], [0, 0, 1]], dtype=object)
    means, roots = [np.array([start, 0, 0], dtype=object)], [np.zeros((3, 3 + 2 * len(Y)), dtype=object)]
    roots[0][:, :3] = np.diag([sd0, sd0 / 3, 2 * sd0])
    for t in range(len(Y)):
        means.append(a @ means[-1])
        roots.append(a @ roots[-1])
        roots[-1][0, 3 + 2 * t], roots[-1][1, 4 + 2 * t] = q, mp.mpf(0.02)
    h, seen, lag = np.array([[1, 0, 0], [load, -1, 1]], dtype=object), np.argwhere(Y == Y), int(census == "end")
    loadings = mp.matrix([list(h[j] @ roots[t + lag]) for t, j in seen])
    errors = mp.matrix([Y[t, j] - h[j] @ means[t + lag] for t, j in seen])
    covariance = loadings * loadings.T + mp.diag([[r, mp.mpf(0.1)][j] ** 2 for _, j in seen])
    inverse = covariance**-1
    loglik = -((errors.T * inverse * errors)[0] + mp.log(mp.det(2 * mp.pi * covariance))) / 2

    def moments():
        root = mp.matrix(np.concatenate(roots).tolist())
        crossed = root * loadings.T
        mean = mp.matrix(list(np.concatenate(means))) + crossed * inverse * errors
        variance = np.diag(np.array((root * root.T - crossed * inverse * crossed.T).tolist(), dtype=float))
        return np.array(mean.tolist(), dtype=float).reshape(-1, 3), np.sqrt(np.abs(variance)).reshape(-1, 3)

    return loglik, moments


@pytest.mark.parametrize("census", ["start", "end"])
@pytest.mark.parametrize(("sd0", "r"), [(1, 0.03), (20, 0.03), (1e3, 0.03), (1e7, 0.03), (1e15, 0.03), (1e9, 0)])
def test_the_filter_its_gradient_and_the_smoother(census, sd0, r):
    model, values = trend(census, sd0=sd0, r=r), VALUES | {"sd0": sd0, "r": r}
    point, names = starting_point(model), [unknown.names[0] for unknown in model.unknowns]
    likelihood = LinearGaussian(model, without_names()).likelihood()
    position = np.array([values[name] for name in names])
    value, gradient = GraphDensity(likelihood, list(point)).value_and_gradient(position)
    with mp.workdps(100):
        given, step = {name: mp.mpf(each) for name, each in values.items()}, mp.mpf(10) ** -25
        loglik, moments = exact(census, **given)
        slopes = [(exact(census, **given | {name: given[name] * (1 + step)})[0] - loglik) / step for name in names]
        mean, sd = moments()
    assert value == pytest.approx(float(loglik), abs=1e-8)
    np.testing.assert_allclose(gradient * position, np.array(slopes, dtype=float), rtol=1e-7, atol=1e-7)

    smoother, states = KalmanSmoother(model), ["level", "slope", "bias"]
    np.testing.assert_allclose(np.transpose([smoother.mean_path(point)[name] for name in states]), mean, atol=1e-8)
    marginals, at_census = smoother.marginals(point), slice(1, None) if census == "end" else slice(-1)
    found = np.transpose([marginals[name].sd for name in states])
    np.testing.assert_allclose(found, sd[at_census], rtol=1e-6, atol=1e-8)
    if sd0 == 1e15:
        random, count = np.random.default_rng(1), 400
        paths = [smoother.path(point, random) for _ in range(count)]
        scores = (np.array([[path[name] for name in states] for path in paths]).transpose(0, 2, 1) - mean) / sd
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=4 / np.sqrt(count))
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=4 / np.sqrt(count))


def test_a_local_linear_trend_with_a_vague_start():
    assert modelspec.load(FAULTS / "vague-start.yaml").loglik().loglik == pytest.approx(-25.657832, abs=1e-6)


def test_a_lognormal_state_may_start_empty():
    spec, y = modelspec.load(FAULTS / "empty-start.yaml"), np.array([2.1, 2.4, 3.0, 2.2, 2.8])
    assert spec.loglik().loglik == pytest.approx(stats.lognorm(np.hypot(0.2, 0.1), scale=2).logpdf(y).sum())
    path = KalmanSmoother(model_of(spec)).mean_path({})["n"]
    np.testing.assert_allclose(path, [0, *(2**0.2 * y**0.8), 2])
