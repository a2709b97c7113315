"""Randomly generated specs: the kernels against plain NumPy, and the gradients against finite differences.

Each random formula is drawn as a pair: its text, and a NumPy function that means the same. Arrays are laid
out as (site, size).
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import modelspec
from modelspec.inference.posterior import Posterior

SITES, STEPS = 3, 5
RAIN = np.array([0.3, -1.1, 0.8, 0.1, -0.4])
PARAMETERS = {"a": 0.4, "b": 0.7, "c": np.array([[0.2], [0.5], [0.35]])}

LEAVES = {
    "a": lambda v: v["a"],
    "b": lambda v: v["b"],
    "c": lambda v: v["c"],
    "c[south]": lambda v: v["c"][1, 0],
    "(size / 10)": lambda v: v["size"] / 10,
    "env.rain": lambda v: v["rain"],
    "(t / 4)": lambda v: v["t"] / 4,
    "0.6": lambda v: 0.6,
    "(n / 20)": lambda v: v["n"] / 20,
}
UNARY = {
    "exp(-abs({}))": lambda x: np.exp(-np.abs(x)),
    "log(1 + ({})^2)": lambda x: np.log(1 + x**2),
    "sqrt(2 + sin({}))": lambda x: np.sqrt(2 + np.sin(x)),
    "invlogit({})": special.expit,
    "pnorm({})": special.ndtr,
    "mean({} + 0 * size, size)": lambda x: x.mean(axis=1, keepdims=True),
    "sum({} + 0 * c, site) / 3": lambda x: x.sum(axis=0, keepdims=True) / 3,
    "cumsum({}, size) / 9": lambda x: x.cumsum(axis=1) / 9,
    "survivorship(invlogit({}), size)": lambda x: np.c_[np.ones(SITES), special.expit(x)[:, :-1]].cumprod(axis=1),
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / (1.5 + cos({})))": lambda x, y: x / (1.5 + np.cos(y)),
    "(1.1 + invlogit({}))^({})": lambda x, y: (1.1 + special.expit(x)) ** y,
    "max({}, {} + 0.0137)": lambda x, y: np.maximum(x, y + 0.0137),
    "where(size > 4.1, {}, {})": None,
}


def combined(template, function, *parts):
    def value(v):
        arguments = [np.broadcast_to(part(v), v["n"].shape) for _, part in parts]
        return function(*arguments) if function else np.where(v["size"] > 4.1, *arguments)

    return template.format(*(text for text, _ in parts)), value


def extended(inner):
    unary = st.tuples(st.sampled_from(list(UNARY.items())), inner)
    binary = st.tuples(st.sampled_from(list(BINARY.items())), inner, inner)
    return st.one_of(binary, unary, binary).map(lambda drawn: combined(*drawn[0], *drawn[1:]))


formulas = extended(st.recursive(st.sampled_from(list(LEAVES.items())), extended, max_leaves=3))
cases = st.fixed_dictionaries(
    {
        "survival": formulas,
        "growth": formulas,
        "seen": formulas,
        "bins": st.sampled_from([9, 24]),
        "census": st.sampled_from(["start", "end"]),
        "spin_up": st.sampled_from([0, 3]),
        "eviction": st.sampled_from(["edge", "lose", "truncate"]),
        "seed": st.integers(0, 1000),
    }
)


def spec_of(case):
    return {
        "modelspec": 1,
        "engine": "ipm",
        "time": {
            "from": 2001,
            "to": 2000 + STEPS,
            "step": "year",
            "census": case["census"],
            "spin_up": case["spin_up"],
        },
        "axes": {
            "site": ["north", "south", "west"],
            "size": {"from": 0, "to": 10, "bins": case["bins"], "eviction": case["eviction"]},
        },
        "data": {"env": "env.csv", "survey": "survey.csv"},
        "parameters": {"a": "normal(0, 1)", "b": "gamma(3, 2)", "c[site]": "beta(2, 3)"},
        "values": {"a": 0.4, "b": 0.7, "c": [0.2, 0.5, 0.35]},
        "states": {"n[site, size]": {"initial": "1 + c * size"}},
        "transitions": {
            "grow": {
                "from": "n",
                "rate": f"invlogit({case['survival'][0]})",
                "to": {"size": f"normal(size + invlogit({case['growth'][0]}), 0.5 + b)"},
            },
            "settle": {"into": "n", "rate": "5 * exp(a)", "to": {"size": "lognormal(0.5, 0.4)"}},
        },
        "observe": {"survey.y": f"normal(log(1 + n) + invlogit({case['seen'][0]}), b)"},
    }


def plain_loglik(case, y):
    edges = np.linspace(0, 10, case["bins"] + 1)
    size = (edges[1:] + edges[:-1])[None, :] / 2

    def shares(cdf):
        if case["eviction"] == "edge":
            cdf[..., 0], cdf[..., -1] = 0, 1
        return np.diff(cdf) / (cdf[..., -1:] - cdf[..., :1] if case["eviction"] == "truncate" else 1)

    def value(name, n, t, rain):
        return np.broadcast_to(
            special.expit(case[name][1]({**PARAMETERS, "size": size, "n": n, "t": t, "rain": rain})), n.shape
        )

    def step(n, t, rain):
        kernel = shares(stats.norm.cdf(edges, (size + value("growth", n, t, rain))[..., None], 0.5 + PARAMETERS["b"]))
        settlers = 5 * np.exp(PARAMETERS["a"]) * shares(stats.lognorm.cdf(edges, 0.4, scale=np.exp(0.5)))
        return np.einsum("si,sij->sj", n * value("survival", n, t, rain), kernel) + settlers

    n, loglik = 1 + PARAMETERS["c"] * size, 0.0
    for _ in range(case["spin_up"]):
        n = step(n, 0, RAIN.mean())
    for t in range(STEPS):
        entering, n = n, step(n, t, RAIN[t])
        seen = n if case["census"] == "end" else entering
        loglik += np.nansum(stats.norm.logpdf(y[t], np.log1p(seen) + value("seen", seen, t, RAIN[t]), PARAMETERS["b"]))
    return loglik


def check(case):
    random = np.random.default_rng(case["seed"])
    y = np.where(
        random.random((STEPS, SITES, case["bins"])) < 0.3, np.nan, random.normal(2, 1, (STEPS, SITES, case["bins"]))
    )
    years, sizes = range(2001, 2001 + STEPS), (np.arange(case["bins"]) + 0.5) * 10 / case["bins"]
    cells = pd.MultiIndex.from_product([years, ["north", "south", "west"], sizes], names=["year", "site", "size"])
    tables = {"env": pd.DataFrame({"year": years, "rain": RAIN}), "survey": pd.DataFrame({"y": y.ravel()}, cells)}
    loaded = modelspec.load(spec_of(case), data=tables)._loaded
    posterior = Posterior.of(loaded.model(loaded.variant()))
    density, start = posterior.density(), posterior.start
    _, gradient = density.value_and_gradient(start)
    assert density.loglik == pytest.approx(plain_loglik(case, y), rel=1e-10)
    differences = [(density.value(start + h) - density.value(start - h)) / 2e-6 for h in 1e-6 * np.eye(len(start))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


def seeded(count):
    # Shrinking would compile hundreds of specs.
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@seeded(4)
@given(cases)
def test_a_few_random_specs(case):
    check(case)


@pytest.mark.slow
@seeded(25)
@given(cases)
def test_more_random_specs(case):
    check(case)
