"""Growth in a varying environment. With one class, the stochastic growth rate is the mean log rate."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import command, load


def one_class(folder, definitions, time="{from: 2001, to: 2004, step: year}", **tables):
    text = f"""
modelspec: 1
engine: matrix
time: {time}
{definitions}
states:
  n: {{initial: 100}}
transitions:
  live: {{from: n, rate: r, kind: reproduction}}
"""
    return load(folder, text, **tables)


def assert_growth(found, mean, sd):
    error = sd / math.sqrt(found["stochastic_steps"])
    assert found["log_stochastic_growth_rate"] == approx(mean, abs=4 * error)
    assert found["log_stochastic_growth_rate_se"] == approx(error, rel=0.4)  # 50 batches estimate it to 10%


@pytest.mark.parametrize(
    "definitions",
    [
        "parameters: {'r[year]': [0.5, 1.1, 1.4, 0.9]}",
        "data: {weather: weather.csv}\nrates: {r: weather.rain / 100}",
        "parameters: {'r[year]': 'lognormal(0, 1)'}\nvalues: {r: [0.5, 1.1, 1.4, 0.9]}",
    ],
)
def test_own_years_are_drawn_with_equal_weight(tmp_path, definitions):
    spec = one_class(tmp_path, definitions, weather="year,rain\n2001,50\n2002,110\n2003,140\n2004,90\n")
    found, logs = spec.analyze(stochastic="years", steps=20_000), np.log([0.5, 1.1, 1.4, 0.9])
    assert found["lambda"] == approx(0.975)
    assert_growth(found, logs.mean(), logs.std())


@pytest.mark.parametrize(
    ("definitions", "sd"),
    [
        ("rates:\n  r: {link: log, intercept: -0.1, time: random, time_sd: 0.3}", 0.3),
        ("rates:\n  r: {link: log, intercept: -0.1, time: ar1, time_sd: 0.3, rho: 0.5}", 0.3 / (1 - 0.5)),
        ("parameters: {'r[year]': 'lognormal(-0.1, 0.3)'}", 0.3),
    ],
)
def test_random_effects_are_drawn_anew(tmp_path, definitions, sd):
    spec = one_class(tmp_path, definitions, "{from: 1, to: 100, step: year}")
    assert_growth(spec.analyze(stochastic="years", steps=10_000), -0.1, sd)


def test_months_keep_their_order_and_part_years_are_left_out(tmp_path):
    rates = "parameters:\n  r[season]: {winter: 0.5, summer: 1.6, else: 1}"
    found = one_class(tmp_path, rates, "{from: 2001-02, to: 2002-12, step: month}").analyze(
        stochastic="years", steps=600
    )
    assert found["seasonal_lambda"] == approx(0.8**0.25)
    assert found["log_stochastic_growth_rate"] == approx(math.log(0.8) / 4)


def test_quasi_extinction_is_the_first_passage_of_a_random_walk(tmp_path):
    spec = one_class(tmp_path, "parameters: {'r[year]': [0.5, 2]}", "{from: 1, to: 2, step: year}")
    risks = spec.analyze(threshold=30, horizon=10, steps=100).table("quasi_extinction")
    steps = np.arange(1, 11)
    # Two net halvings cross it. By reflection, P(min <= -2) = P(end <= -2) + P(end <= -3).
    expected = sum(stats.binom.cdf(np.floor((steps - depth) / 2), steps, 0.5) for depth in (2, 3))
    assert risks["risk"].to_numpy() == approx(expected, abs=4 * math.sqrt(0.25 / 5_000))
    assert risks["risk"][0] == 0


def test_the_same_seed_gives_the_same_rate(tmp_path):
    one_class(tmp_path, "parameters: {'r[year]': [0.5, 1.1, 1.4, 0.9]}")
    options = ("analyze", tmp_path / "spec.yaml", "--stochastic", "years", "--steps", 500, "--threshold", 1e-3)
    first, again, other = (command(*options, "--horizon", 3, "--seed", seed).out for seed in (1, 1, 2))
    assert first == again != other
    assert "log_stochastic_growth_rate_se" in first


def test_a_negative_rate_in_some_year_is_not_passed_over(tmp_path):
    one_class(tmp_path, "parameters: {'r[year]': 'normal(1, 1)'}")
    outcome = command("analyze", tmp_path / "spec.yaml", "--stochastic", "years")
    assert outcome.status == 1
    assert "negative" in outcome.err
