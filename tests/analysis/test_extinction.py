"""The risk of quasi-extinction under demographic noise, against generating functions and exact Markov chains."""

import numpy as np
import pytest
from scipy import special, stats
from support import load

from modelspec.errors import ComputationError, SpecError

RUNS = 5_000
SIZES = np.arange(120)


def assert_risks(analysis, exact):
    rows = analysis["quasi_extinction"]
    exact = np.array(exact)
    errors = np.sqrt(exact * (1 - exact) / RUNS)
    assert 0.01 < exact[-1] < 0.99
    assert (np.abs([row["risk"] for row in rows] - exact) <= 4 * errors + 1 / RUNS).all()
    assert analysis["quasi_extinction_risk"] == rows[-1]["risk"]
    assert rows[-1]["se"] == pytest.approx(errors[-1], rel=0.25)


def transition(survival, young):
    """From each number (rows) to the next, with binomial survivors and a Poisson number of `young` in all."""
    survivors = stats.binom.pmf(SIZES, SIZES[:, None], survival)
    born = stats.poisson.pmf(SIZES, np.asarray(young)[:, None])
    return np.array([np.convolve(*pair)[: len(SIZES)] for pair in zip(survivors, born)])


def first_passage(start, transitions, threshold):
    chances = start
    fallen = []
    for each in transitions:
        chances = chances @ each
        fallen.append(chances[:threshold].sum())
        chances[:threshold] = 0
    return np.cumsum(fallen)


def one_class(head="", initial=4, survival="0.5", young="0.5", more=""):
    return f"""
modelspec: 1
engine: matrix
{head}
states:
  N: {{initial: "{initial}", noise: demographic}}
{more}
transitions:
  live: {{from: N, rate: "{survival}"}}
  breed: {{from: N, rate: "{young}", kind: reproduction}}
"""


def test_a_branching_process_of_several_types(tmp_path):
    """The chance by each step is the offspring's generating function, applied that often to 0."""
    spec = load(
        tmp_path,
        """
        modelspec: 1
        engine: matrix
        axes: {stage: [yearling, juvenile, mature, old]}
        states:
          n[stage]: {initial: {yearling: 0, juvenile: 2, mature: 2, old: 1}, noise: demographic}
        transitions:
          live: {from: n, matrix: [[0, 0, 0, 0], [0.8, 0.7, 0, 0], [0, 0.15, 0.85, 0], [0, 0, 0.05, 0.9]]}
          breed: {from: n, kind: reproduction, rate: {juvenile: 0.02, mature: 0.4, else: 0}, to: {stage: yearling}}
        """,
    )
    survival = np.array([[0, 0, 0, 0], [0.8, 0.7, 0, 0], [0, 0.15, 0.85, 0], [0, 0, 0.05, 0.9]])
    gone = np.zeros(4)
    exact = []
    for _ in range(100):
        gone = (1 - (1 - gone) @ survival) * np.exp(np.array([0, 0.02, 0.4, 0]) * (gone[0] - 1))
        exact.append(np.prod(gone ** np.array([0, 2, 2, 1])))
    found = spec.analyze(threshold=1, horizon=100)
    assert_risks(found, exact)
    assert found["quasi_extinction_over"] == "demographic noise and constant conditions"
    assert spec.analyze(threshold=1, horizon=100)["quasi_extinction"] == found["quasi_extinction"]
    assert spec.analyze(threshold=1, horizon=100, seed=2)["quasi_extinction"] != found["quasi_extinction"]


def test_runs_that_explode_are_safe(tmp_path):
    gone = [0.0]
    for _ in range(700):
        gone.append((0.8 + 0.2 * gone[-1]) * np.exp(2.5 * (gone[-1] - 1)))
    spec = load(tmp_path, one_class(initial=1, survival="0.2", young="2.5"))
    assert_risks(spec.analyze(threshold=1, horizon=700), gone[1:])


def test_years_crowding_a_random_start_and_a_state_that_is_not_counted(tmp_path):
    text = one_class(
        head="time: {from: 1, to: 3}\ndata: {d: d.csv}",
        initial="poisson(9)",
        young="d.rain * food / (100 + 5 * N)",
        more="  food: {initial: 100, next: food}",
    )
    found = load(tmp_path, text, d="time,rain\n1,0.1\n2,0.8\n3,1.5\n").analyze(threshold=3, horizon=20, steps=100)
    step = np.mean([transition(0.5, rain * SIZES / (1 + 0.05 * SIZES)) for rain in (0.1, 0.8, 1.5)], axis=0)
    assert_risks(found, first_passage(stats.poisson.pmf(SIZES, 9), [step] * 20, 3))
    assert found["quasi_extinction_of"] == ["N"]


def test_each_run_draws_its_own_random_effects(tmp_path):
    head = "time: {from: 1, to: 6}\nparameters: {sd: positive(), 'e[time]': 'normal(0, sd)'}\nvalues: {sd: 1.5}"
    spec = load(tmp_path, one_class(head, initial=8, survival="1 / (1 + exp(-e))", young="0.7 / (1 + 0.03 * N)"))
    scores, weights = np.polynomial.hermite_e.hermegauss(30)
    each = [transition(special.expit(1.5 * z), 0.7 * SIZES / (1 + 0.03 * SIZES)) for z in scores]
    found = spec.analyze(threshold=2, horizon=10, steps=100)
    assert_risks(found, first_passage(np.eye(120)[8], [np.average(each, axis=0, weights=weights)] * 10, 2))
    assert np.isfinite(found["log_stochastic_growth_rate"])


def test_seasons_keep_their_order_after_a_spin_up(tmp_path):
    head = "time: {from: 2001-01, to: 2002-12, step: month, spin_up: 3}"
    spec = load(tmp_path, one_class(head, initial=16, survival="0.8", young="4 * (month == 7) / (1 + 0.1 * N)"))
    steps = [transition(0.8, 4 * (t % 12 == 6) * SIZES / (1 + 0.1 * SIZES)) for t in range(30)]
    start = 0.808 * np.eye(120)[8] + 0.192 * np.eye(120)[9]  # 16 * 0.8^3, rounded at random
    assert_risks(spec.analyze(threshold=1, horizon=30, steps=100), first_passage(start, steps, 1))


def test_a_variant_for_each_step(tmp_path):
    head = "parameters: {f: {$weather: {dry: 0.05, wet: 0.9}}}\ngrid: {factors: {weather: [dry, wet]}}"
    found = load(tmp_path, one_class(head, young="f")).analyze(stochastic="variants", threshold=1, horizon=8, steps=100)
    step = (transition(0.5, 0.05 * SIZES) + transition(0.5, 0.9 * SIZES)) / 2
    assert_risks(found, first_passage(np.eye(120)[4], [step] * 8, 1))


def test_cohorts_that_have_no_stochastic_growth_rate(tmp_path):
    spec = load(
        tmp_path,
        """
        modelspec: 1
        engine: age
        axes: {age: {from: 1, to: 3, plus_group: true}}
        states:
          N[age]:
            initial: 2
            next: 0.5 * N
            newborn: 0.8 * sum(N, age) / (1 + 0.05 * sum(N, age))
            plus_group: sum
            noise: demographic
        """,
    )
    found = spec.analyze(threshold=1, horizon=25, stochastic="years")
    step = transition(0.5, 0.8 * SIZES / (1 + 0.05 * SIZES))
    assert_risks(found, first_passage(np.eye(120)[6], [step] * 25, 1))
    assert "log_stochastic_growth_rate" in found["undefined"]


def test_sizes_at_sites_whose_growth_varies_by_year(tmp_path):
    """Neither size nor site bears on survival or births, so the total is a chain of its own."""
    spec = load(
        tmp_path,
        """
        modelspec: 1
        engine: ipm
        time: {from: 1, to: 2}
        data: {d: d.csv}
        axes: {site: [x, y], size: {from: -10, to: 10, bins: 10}}
        states:
          N[site, size]: {initial: abs(size) < 2, noise: demographic}
        transitions:
          live: {from: N, rate: 0.4 + 0.3 * d.rain, to: {size: "normal(d.rain + 0.3 * size, 1.5)"}}
          breed: {from: N, rate: 0.4, to: {size: "normal(0, 1.5)"}, kind: reproduction}
        """,
        d="time,rain\n1,0\n2,1\n",
    )
    step = (transition(0.4, 0.4 * SIZES) + transition(0.7, 0.4 * SIZES)) / 2
    assert_risks(spec.analyze(threshold=1, horizon=8, steps=100), first_passage(np.eye(120)[4], [step] * 8, 1))


@pytest.mark.slow
def test_at_the_estimates_of_a_fit(tmp_path):
    head = "time: {from: 1, to: 5}\ndata: {d: d.csv}\nparameters: {f: positive()}\nobserve: {d.y: poisson(f)}"
    spec = load(tmp_path, one_class(head, young="f"), d="time,y\n1,0\n2,1\n3,0\n4,0\n5,1\n")
    found = spec.analyze(fit=spec.fit(method="mle"), threshold=1, horizon=8, draws=10)
    assert_risks(found, first_passage(np.eye(120)[4], [transition(0.5, 0.4 * SIZES)] * 8, 1))
    assert any("at their estimates" in warning for warning in found.warnings)


def test_impossible_chances_and_a_fixed_time_are_refused(tmp_path):
    spec = load(tmp_path, one_class("time: {from: 1, to: 2}", survival="0.5 + 0.05 * N"))
    with pytest.raises(ComputationError, match="add up to more than 1"):
        spec.analyze(threshold=1)
    with pytest.raises(SpecError, match="fixes the rates at one time"):
        spec.analyze(threshold=1, at=2)
