"""Life expectancy and age at maturity are given only where the model says what they mean."""

import pytest
from pytest import approx
from support import ROOT, load

import modelspec

FAULTS = ROOT / "tests" / "faults"
UNSPLIT = (FAULTS / "unsplit-matrix.yaml").read_text()
FLOWERING = (FAULTS / "age-at-flowering.yaml").read_text()


@pytest.mark.parametrize(
    "text",
    [
        UNSPLIT,
        UNSPLIT.replace("[[0.5,0,0.08],[0.25,0.7,0],[0,0.15,0.9]]", "[[0.9,0.15,0],[0,0.7,0.25],[0.08,0,0.5]]"),
        UNSPLIT.replace("0.08]", "0]") + "\n  B: {from: n, rate: 0.08 * (stage == adult), to: {stage: juv}}",
        FLOWERING.replace("kind: reproduction, ", "").replace("0.01 *", "1e-7 *"),
        "modelspec: 1\nengine: matrix\nstates: {n: {initial: 1, next: 0.7 * n + 0.2 * n}}",
    ],
    ids=["matrix", "reversed", "no kind", "ipm", "formula"],
)
def test_births_are_not_counted_as_survival(tmp_path, text):
    found = load(tmp_path, text).analyze().to_dict()
    assert found["life_expectancy"] is found["R0"] is None
    assert "kind: reproduction" in found["undefined"]["life_expectancy"]
    assert "life_expectancy" not in found["by_class"]


@pytest.mark.parametrize("births", ["", "\n  B: {from: n, kind: reproduction, matrix: [[0,0,0.08],[0,0,0],[0,0,0]]}"])
def test_survival_alone_has_a_life_expectancy(tmp_path, births):
    found = load(tmp_path, UNSPLIT.replace("0.08]", "0]") + births).analyze()
    assert found["life_expectancy"] == approx(2 + 0.5 / 0.3 + 0.5 * 0.5 / 0.1)


def test_a_cohort_that_may_shrink_has_a_life_expectancy(tmp_path):
    text = FLOWERING.partition("  seed:")[0].replace("surv * (1 - flower)", "0.8")
    assert load(tmp_path, text).analyze()["life_expectancy"] == approx(5)


def test_a_chance_of_flowering_that_is_never_zero_marks_no_age():
    found = modelspec.load(FAULTS / "age-at-flowering.yaml").analyze().to_dict()
    assert found["age_at_maturity"] is None
    assert "no class marks maturity" in found["undefined"]["age_at_maturity"]
    assert "age_at_maturity" not in found["by_class"]


@pytest.mark.parametrize(
    ("mature", "age"),
    [("age >= 4", 4), ("1", 1), ("invlogit(2 * (age - 4))", None), ("(age > 1) * invlogit(3 * (age - 4))", None)],
)
def test_maturity_by_age(tmp_path, mature, age):
    text = f"""
        modelspec: 1
        engine: age
        axes: {{age: {{from: 1, to: 8}}}}
        states:
          N[age]: {{initial: 1, next: 0.7 * N, newborn: "sum(N * ({mature}), age)"}}
    """
    assert load(tmp_path, text).analyze().to_dict()["age_at_maturity"] == (age and approx(age))
