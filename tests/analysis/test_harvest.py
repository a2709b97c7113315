"""The harvest analysis, against equilibria worked out by hand."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from support import load

import modelspec

SURPLUS = """
    modelspec: 1
    engine: matrix
    parameters: {r: 0.4, K: 1000, U: 0.1, A: 200, start: 900}
    rates:
      catch: U * B
    states:
      B:
        initial: start
        next: B + r * B * (1 - B / K) * %s - catch
    harvest: {rate: U, yield: catch, stock: B}
"""


def curve(found, *columns):
    return np.array([[row[column] for row in found["harvest"]] for column in columns], dtype=float)


def test_schaefer_model_has_its_textbook_reference_points(tmp_path):
    found = load(tmp_path, SURPLUS % "1").analyze().to_dict()
    r, K = 0.4, 1000
    assert found["unfished_stock"] == pytest.approx(K)
    assert found["msy"] == pytest.approx(r * K / 4)
    assert (found["msy_rate"], found["msy_stock"]) == pytest.approx((r / 2, K / 2), rel=1e-5)
    assert found["collapse_rate"] == pytest.approx(r, rel=1e-4)
    assert found["msy_threshold"] is None
    rate, catch, threshold = curve(found, "rate", "yield", "threshold_stock")
    np.testing.assert_allclose(catch, rate * K * np.maximum(1 - rate / r, 0), atol=1e-4)
    assert np.isnan(threshold).all()
    [last] = [row for row in found["harvest"] if row["rate"] == pytest.approx(r, rel=1e-4)]
    assert (last["yield"], last["stock"]) == (0, 0)


@pytest.mark.parametrize("start", [900, 100])
def test_an_allee_effect_makes_a_threshold_that_rises_to_meet_the_stock(tmp_path, start):
    """The equilibria are the roots of r (1 - B/K) (B - A) / K = U, wherever the model starts."""
    found = load(tmp_path, SURPLUS % "(B - A) / K").analyze(set={"start": start}).to_dict()
    r, K, A = 0.4, 1000, 200
    collapse = r * (K - A) ** 2 / (4 * K**2)

    def roots(rate):
        return (K + A) / 2 + np.multiply.outer([1, -1], (K - A) / 2 * np.sqrt(1 - rate / collapse))

    assert found["collapse_rate"] == pytest.approx(collapse, rel=1e-4)
    rate, stock, threshold = curve(found, "rate", "stock", "threshold_stock")
    before = rate < 0.99 * collapse
    np.testing.assert_allclose([stock[before], threshold[before]], roots(rate[before]), rtol=1e-7)
    assert not stock[rate > collapse].any()
    best = minimize_scalar(lambda u: -u * roots(u)[0], bounds=(0, collapse), options={"xatol": 1e-12})
    assert (found["msy"], found["msy_rate"]) == pytest.approx((-best.fun, best.x), rel=1e-5)
    assert found["msy_threshold"] == pytest.approx(roots(best.x)[1], rel=1e-4)


def test_an_equilibrium_that_is_circled_is_still_followed(tmp_path):
    found = load(tmp_path, SURPLUS % "1").analyze(set={"r": 2.3}).to_dict()
    rate, stock, stable = curve(found, "rate", "stock", "stable")
    np.testing.assert_allclose(stock, 1000 * (1 - rate / 2.3))
    clear = np.abs(rate - 0.3) > 1e-6
    np.testing.assert_array_equal(stable[clear], 2.3 - rate[clear] < 2)
    assert found["collapse_rate"] is None
    assert any("Yield still rises" in warning for warning in found["warnings"])


def per_recruit(F):
    """Yield and spawners from one recruit of the catch-at-age example, followed for 300 years."""
    age = np.minimum(np.arange(1, 301), 8)
    weight, mature = 5 * (1 - np.exp(-0.3 * age)) ** 3, 1 / (1 + np.exp(-2 * (age - 3)))
    fishing = F * mature  # at the priors' medians, selectivity is the maturity curve
    Z = 0.25 + fishing
    alive = np.exp(-np.concatenate([[0], np.cumsum(Z[:-1])]))
    return alive @ (fishing / Z * (1 - np.exp(-Z)) * weight), alive @ (mature * weight)


def test_beverton_holt_stock_agrees_with_the_per_recruit_method():
    found = modelspec.load("catch-at-age").analyze().to_dict()
    h, R0, unfished = 0.7, 1000, per_recruit(0)[1]

    def recruits(F):
        return R0 * (4 * h - (1 - h) * unfished / per_recruit(F)[1]) / (5 * h - 1)

    best = minimize_scalar(lambda F: -recruits(F) * per_recruit(F)[0], bounds=(0, 1), options={"xatol": 1e-10})
    assert found["unfished_stock"] == pytest.approx(R0 * unfished)
    assert (found["msy"], found["msy_rate"]) == pytest.approx((-best.fun, best.x), rel=1e-5)
    assert found["collapse_rate"] == pytest.approx(brentq(recruits, 0.1, 3), rel=1e-4)
    rate, *ours = curve(found, "rate", "yield_per_recruit", "spawners_per_recruit")
    np.testing.assert_allclose(np.transpose(ours), [per_recruit(F) for F in rate], rtol=1e-7, atol=1e-12)


SEXES = """
    modelspec: 1
    engine: age
    axes:
      age: {from: 1, to: %d, plus_group: true}
    parameters: {U: 0.1, s: 0.7, a: 2, b: 100}
    rates:
      spawners: sum(females, age)
      born: a * spawners^2 / (1 + (spawners / b)^2) / b
      catch: U * sum(females + males, age)
    states:
      females[age]: {initial: 50, newborn: born, next: females * s * (1 - U)}
      males[age]: {initial: 50, newborn: born, next: males * s * (1 - U)}
    harvest: {rate: U, yield: catch, stock: spawners}
"""


@pytest.mark.parametrize("ages", [3, pytest.param(160, marks=pytest.mark.slow)])
def test_depensatory_recruitment_of_two_sexes(tmp_path, ages):
    """With x = spawners / b and p = 1 / (1 - s (1 - U)) spawners from a female, 2 p x = 1 + x^2.

    At 160 ages the model is too large for its Jacobian to be formed.
    """
    found = load(tmp_path, SEXES % ages).analyze().to_dict()
    rate, stock, threshold, ypr, spr = curve(
        found, "rate", "stock", "threshold_stock", "yield_per_recruit", "spawners_per_recruit"
    )
    p, inside = 1 / (1 - 0.7 * (1 - rate)), rate < 0.99
    np.testing.assert_allclose(stock[inside], 100 * (p + np.sqrt(p**2 - 1))[inside], rtol=1e-6)
    np.testing.assert_allclose(threshold[inside], 100 * (p - np.sqrt(p**2 - 1))[inside], rtol=1e-6)
    np.testing.assert_allclose([ypr, spr], [rate * p, p / 2], rtol=1e-6, atol=1e-12)


STAGES = """
    modelspec: 1
    engine: matrix
    axes:
      stage: [young, adult]
    parameters: {U: 0, f: 2, c: 0.01}
    rates:
      adults: N[adult]
      born: f * adults / (1 + c * adults)
      catch: U * adults
    states:
      N[stage]: {initial: 10}
    transitions:
      mature: {from: N, rate: 0.25 * (stage == young), to: {stage: adult}}
      survive: {from: N, rate: 0.8 * (1 - U) * (stage == adult)}
      breed: {rate: born, into: N, to: {stage: young}, kind: reproduction}
    harvest: {rate: U, yield: catch, stock: adults, recruits: born}
"""


def test_a_stage_matrix_with_crowded_births(tmp_path):
    """Adults hold steady where 0.25 f / (1 + c A) = 1 - 0.8 (1 - U)."""
    found = load(tmp_path, STAGES).analyze().to_dict()
    rate, stock, spr = curve(found, "rate", "stock", "spawners_per_recruit")
    loss = 0.2 + 0.8 * rate
    np.testing.assert_allclose(stock, np.maximum(0.5 / loss - 1, 0) / 0.01, atol=1e-4)
    np.testing.assert_allclose(spr, 0.25 / loss)
    assert found["collapse_rate"] == pytest.approx(0.375, rel=1e-4)
    assert found["msy_rate"] == pytest.approx((np.sqrt(0.1) - 0.2) / 0.8, rel=1e-4)


def test_a_stock_that_dies_out_unfished_has_no_reference_points(tmp_path):
    found = load(tmp_path, STAGES).analyze(set={"f": 0.5}).to_dict()
    assert found["msy"] is None
    assert any("no equilibrium above zero" in warning for warning in found["warnings"])


@pytest.mark.slow
def test_a_seasonal_fishery_is_averaged_over_its_yearly_cycle(tmp_path):
    spec = """
        modelspec: 1
        engine: age
        time: {from: 2000-01, to: 2001-12, step: month}
        axes:
          age: {from: 1, to: 4}
        parameters: {U: 0.1}
        rates:
          taken: U * (month <= 6)
          stock: sum(N, age)
          catch: taken * stock
        states:
          N[age]: {initial: 1, newborn: 120 * (month == 4), next: N * (1 - taken)}
        harvest: {rate: U, yield: catch, stock: stock}
    """
    rate, catch, ypr = curve(load(tmp_path, spec).analyze().to_dict(), "rate", "yield", "yield_per_recruit")
    caught = 1 - (1 - rate) ** 2  # April's recruits are fished in May and June
    np.testing.assert_allclose([catch, ypr], [120 * caught / 12, caught], atol=1e-9)
