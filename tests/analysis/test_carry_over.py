"""A random series in time is the same process however short the clock that it is written on."""

import itertools
import math

import numpy as np
import pytest
from building import build, refusal
from pytest import approx
from support import ROOT, load

import modelspec
from modelspec.analysis.growth.stochastic import OwnYears
from modelspec.equations.point import starting_point

AR1 = "rates: {g: {link: log, intercept: 0, time: ar1, time_sd: 0.1, rho: 0.8}}"
WALK = "rates: {g: {link: log, intercept: 0, time: random_walk, time_sd: 0.1}}"
RUNNING_SUM = "parameters: {'e[year]': 'normal(0, 0.1)'}\nrates: {g: 'exp(cumsum(e, year))'}"
YEARS = "{from: 1, to: 3, step: year}"
RUNS = 600


def spec(rates, time, state="n"):
    dynamics = f"states: {{'{state}': {{initial: 100}}}}\ntransitions: {{live: {{from: n, rate: g}}}}"
    return f"engine: matrix\ntime: {time}\n{rates}\n{dynamics}"


def log_rates(model, steps, runs=RUNS):
    """By run, step and class."""
    environment, random = OwnYears(model, starting_point(model)), np.random.default_rng(1)
    ones = np.ones(environment.step.layout.size)
    return np.log([[step(ones) for step in itertools.islice(environment(random), steps)] for _ in range(runs)])


def assert_shocks(shocks, sd):
    """At every step, the joins of the passes included, the shocks have this sd."""
    assert shocks.std(axis=0) == approx(sd, rel=4.5 / math.sqrt(2 * len(shocks)))


@pytest.mark.parametrize("time", [YEARS, "{from: 1, to: 1}", "{from: 2001-01, to: 2001-02, step: month}"])
@pytest.mark.parametrize("rho", ["0.8", "'uniform(0.7, 0.9)'"])
def test_an_ar1_carries_on(tmp_path, time, rho):
    series = log_rates(build(tmp_path, spec(AR1.replace("0.8", rho), time)), 5)[..., 0]
    assert_shocks(series[:, 1:] - 0.8 * series[:, :-1], 0.1)
    assert_shocks(series, 0.1 / 0.6)


@pytest.mark.parametrize("rates", [WALK, RUNNING_SUM])
def test_a_random_walk_carries_on(tmp_path, rates):
    assert_shocks(np.diff(log_rates(build(tmp_path, spec(rates, YEARS)), 8)[..., 0]), 0.1)


def test_each_site_carries_on_its_own_series(tmp_path):
    rates = "axes: {site: [a, b]}\n" + AR1.replace("g:", "'g[site]':").replace("0.1", "[0.1, 0.3]")
    series = log_rates(build(tmp_path, spec(rates, YEARS, "n[site]")), 5)
    assert_shocks((series[:, 1:] - 0.8 * series[:, :-1]) / [0.1, 0.3], 1)


@pytest.mark.parametrize(("first", "last", "months"), [("2001-01", "2002-12", 12), ("2001-07", "2002-09", 6)])
def test_a_yearly_series_on_a_monthly_clock_changes_each_january(tmp_path, first, last, months):
    text = spec(AR1.replace("rho", "per: year, rho"), f"{{from: {first}, to: {last}, step: month}}")
    series = log_rates(build(tmp_path, text), months + 36, runs=300)[..., 0]
    assert list(np.flatnonzero(np.abs(np.diff(series[0])) > 1e-12) + 1) == [months, months + 12, months + 24]
    assert_shocks(series[:, months::12] - 0.8 * series[:, months - 1 : -1 : 12], 0.1)


def test_a_random_walk_has_no_stochastic_growth_rate(tmp_path):
    found = load(tmp_path, "modelspec: 1\n" + spec(WALK, YEARS)).analyze(stochastic="years").to_dict()
    assert found["log_stochastic_growth_rate"] is None
    assert "random walk" in found["undefined"]["log_stochastic_growth_rate"]


def test_a_random_walk_needs_two_periods(tmp_path):
    model = build(tmp_path, spec(WALK, "{from: 1, to: 1}"))
    assert "only one period" in refusal(OwnYears, model, starting_point(model)).cause


@pytest.mark.slow
def test_the_risk_of_an_autocorrelated_decline():
    """0.074 is the share of independently simulated AR(1) series whose sum falls below log(0.1) in 30 steps."""
    found = modelspec.load(ROOT / "tests" / "faults" / "autocorrelated-risk.yaml").analyze(
        stochastic="years", threshold=10, horizon=30, steps=20_000
    )
    assert found["quasi_extinction_risk"] == approx(0.074, abs=4 * math.sqrt(0.074 * 0.926 / 5_000))
    assert found["log_stochastic_growth_rate_se"] == approx(0.06 / 0.2 / math.sqrt(20_000), rel=0.4)
