"""Equilibria are found and checked whatever the time step and the units."""

import math

import numpy as np
import pytest
from pytest import approx
from support import ROOT, load

import modelspec

SLOW_LOGISTIC = ROOT / "tests" / "faults" / "slow-logistic.yaml"


def analyze(folder, states, rest=""):
    return load(folder, f"modelspec: 1\nengine: matrix\n{rest}\nstates: {states}").analyze()


def one_state(folder, initial, following, rest=""):
    return analyze(folder, f"{{n: {{initial: {initial}, next: '{following}'}}}}", rest)


@pytest.mark.parametrize("K", [1e-9, 1, 1000, 1e12])
@pytest.mark.parametrize("r", [1e-7, 0.0011, 0.5])
def test_a_logistic_settles_at_its_capacity(r, K):
    found = modelspec.load(SLOW_LOGISTIC).analyze(set={"r": r, "K": K})
    assert found["equilibrium_total"] == approx(K, rel=1e-6, abs=0)
    assert found["return_time"] == approx(-1 / math.log1p(-r), rel=1e-5)
    assert found["density_dependence"] == approx(r, rel=1e-5)
    first_step_is_negative = r * (10 / K - 1) > 1
    assert any("overshoot" in warning for warning in found.warnings) == first_step_is_negative


def test_a_crash_to_zero_by_underflow_is_not_extinction(tmp_path):
    found = one_state(tmp_path, 10, "n * exp(0.5 * (1 - n / 1e-9))")
    assert found["equilibrium_total"] == approx(1e-9, rel=1e-9, abs=0)


@pytest.mark.parametrize("r", [1e-6, 1e-3, 0.05])
@pytest.mark.parametrize(("initial", "expected"), [(99.9, 0), (100.1, 1000), (3000, 1000)])
def test_the_side_of_a_threshold_decides(tmp_path, r, initial, expected):
    found = one_state(tmp_path, initial, "n * exp(r * (n / 100 - 1) * (1 - n / 1000) / 3)", f"parameters: {{r: {r}}}")
    assert found["equilibrium_total"] == approx(expected, rel=1e-7, abs=0)
    assert found["return_rate"] < 1


@pytest.mark.parametrize("speed", [1e-4, 0.3])
@pytest.mark.parametrize("predators", [1e-9, 1e-20])
def test_prey_and_predators_on_very_different_scales(tmp_path, speed, predators):
    states = f"""
  prey: {{initial: 1e12, next: prey + h * prey * (1 - prey / 1e12 - hunters / 1e-9)}}
  hunters: {{initial: {predators}, next: hunters + h * hunters * (prey / 1e12 - 0.4)}}"""
    found = analyze(tmp_path, states, f"parameters: {{h: {speed}}}").by_class("equilibrium")
    assert [float(found.prey), float(found.hunters)] == approx([0.4e12, 0.6e-9], rel=1e-8, abs=0)


def test_classes_of_one_state_on_very_different_scales(tmp_path):
    rest = "axes: {kind: [a, b, c]}\nparameters: {'K[kind]': [1e-9, 1e12, 5], 'r[kind]': [1e-4, 0.5, -1e-3]}"
    found = analyze(tmp_path, "{'n[kind]': {initial: K / 100, next: n + r * n - abs(r) * n^2 / K}}", rest)
    assert found.by_class("equilibrium").n.to_numpy() == approx([1e-9, 1e12, 0], rel=1e-8, abs=0)


@pytest.mark.parametrize("r", [2.3, 3.2])
def test_an_equilibrium_that_is_circled_is_unstable(tmp_path, r):
    found = one_state(tmp_path, 10, "n * exp(r * (1 - n / 1000))", f"parameters: {{r: {r}}}")
    assert [found["equilibrium_total"], found["return_rate"]] == approx([1000, r - 1])
    assert math.isnan(found["return_time"])


def test_the_centre_of_a_slow_limit_cycle(tmp_path):
    states = """
  prey: {initial: 1, next: prey + 0.002 * prey * (1 - prey / 5 - hunters / (1 + prey))}
  hunters: {initial: 1, next: hunters + 0.002 * hunters * (prey / (1 + prey) - 0.5)}"""
    found = analyze(tmp_path, states)
    assert found["equilibrium_total"] == approx(1 + 1.6)
    assert found["return_rate"] > 1


def test_a_conserved_total_is_kept(tmp_path):
    states = """
  S: {initial: 999, next: S - 2e-7 * S * I + 1e-4 * I}
  I: {initial: 1, next: I + 2e-7 * S * I - 1e-4 * I}"""
    found = analyze(tmp_path, states).by_class("equilibrium")
    assert [float(found.S), float(found.I)] == approx([500, 500], rel=1e-5)


@pytest.mark.parametrize("following", ["n / (1 + n)", "0.9999 * n / (1 + n)", "0.5 * n / (1 + n)"])
def test_a_population_that_fades_settles_at_zero(tmp_path, following):
    assert one_state(tmp_path, 10, following)["equilibrium_total"] == 0


@pytest.mark.parametrize(
    ("following", "reason"),
    [
        ("n + n / (1 + n)", "does not settle"),
        ("n + exp(-n / 10)", "does not settle"),
        ("1.0001 * n + n / (1 + n)", "grows without limit"),
        ("n + 0.4 * n * (1 - n / 1000) - 101", "falls below zero"),
        ("n + 0.0004 * n * (1 - n / 1000) - 0.101", "falls below zero"),
        ("0.5 * n - 10", "`n` is -20"),
        ("0.5 * n - 10 + 1 / (1 + n^2)", "cannot be below zero"),
    ],
)
def test_without_an_equilibrium_the_reason_is_given(tmp_path, following, reason):
    found = one_state(tmp_path, 10, following).to_dict()
    assert found["equilibrium_total"] is None
    assert reason in found["undefined"]["equilibrium_total"]


def test_a_log_may_settle_below_zero(tmp_path):
    found = one_state(tmp_path, 1, "n + 0.3 - exp(n)")
    assert found["equilibrium_total"] == approx(math.log(0.3))


@pytest.mark.parametrize("bins", [40, 320])
def test_a_slow_ipm(tmp_path, bins):
    """Nothing depends on size, so the total is that of one class. The finer mesh is too large for a Jacobian."""
    text = f"""
        modelspec: 1
        engine: ipm
        axes: {{size: {{from: 0, to: 10, bins: {bins}}}}}
        states: {{"n[size]": {{initial: 1}}}}
        transitions:
          stay: {{from: n, rate: 0.998}}
          grow: {{from: n, rate: 0.001, to: {{size: "normal(2 + 0.7 * size, 0.5)"}}}}
          breed: {{from: n, kind: reproduction, rate: births, to: {{size: "normal(2, 1)"}}}}
        rates: {{births: "0.002 / (1 + sum(n, size) / 1e9)"}}
    """
    assert load(tmp_path, text).analyze()["equilibrium_total"] == approx(1e9, rel=1e-7)


@pytest.mark.parametrize("K", [1e-9, 1e12])
def test_a_slow_stock_has_the_yield_of_schaefer(tmp_path, K):
    rest = "parameters: {U: 0}\nrates: {catch: U * n}\nharvest: {rate: U, yield: catch, stock: n}"
    found = one_state(tmp_path, 10, f"n + 0.0011 * n * (1 - n / {K}) - catch", rest)
    measures = [found["unfished_stock"], found["msy"], found["msy_rate"]]
    assert measures == approx(np.array([K, 0.0011 * K / 4, 0.00055]), rel=1e-4, abs=0)


def test_a_stock_that_is_overdrawn_in_one_season_has_no_equilibrium(tmp_path):
    found = one_state(tmp_path, 10, "0.5 * n + 10 - 30 * (month == 6)", "time: {step: month}").to_dict()
    assert "cannot be below zero" in found["undefined"]["equilibrium_total"]


def test_the_stationary_variance_is_that_of_the_mean_variance_of_the_noise(tmp_path):
    text = """
        modelspec: 1
        engine: mar
        time: {from: 1, to: 3, step: year}
        parameters: {"sd[year]": [0.1, 0.5, 0.2]}
        mar: {growth: 1, density: -0.5}
        states: {x: {initial: 0, noise: "normal(predicted, sd)"}}
    """
    assert float(load(tmp_path, text).analyze().by_class("stationary_sd").x) == approx(math.sqrt(0.1 / 0.75))


@pytest.mark.slow
def test_a_long_chain_of_daily_ages(tmp_path):
    text = """
        modelspec: 1
        engine: age
        axes: {age: {from: 1, to: 400, plus_group: true}}
        states:
          N[age]: {initial: 1, next: 0.9995 * N, newborn: "0.001 * N[400] / (1 + N[400] / 1e9)"}
    """
    reaching = 0.9995**399
    adults = (0.001 * reaching / 0.0005 - 1) * 1e9
    assert load(tmp_path, text).analyze()["equilibrium_total"] == approx(adults / reaching, rel=1e-8)


@pytest.mark.parametrize("K", [1e-9, 0.01])
def test_a_start_so_crowded_that_nobody_is_born(tmp_path, K):
    found = one_state(tmp_path, 10, f"0.5 * n + n * exp(-n / {K})")
    assert found["equilibrium_total"] == approx(K * math.log(2), rel=1e-9, abs=0)
    assert found["lambda"] == approx(1.5)
