"""Telling numbers, which add in a plus group, from traits, which are averaged."""

import pytest
from building import build, path, refusal
from pytest import approx
from support import ROOT

import modelspec

NUMBERS = "N[age]: {initial: 100, next: N * 0.7, newborn: 100}"
WEIGHT = "W[age]: {initial: 1, next: W * growth, newborn: 1}"


def spec(*states, growth="[2, 1.5, 1.2, 1]", rest=""):
    head = "engine: age\ntime: {from: 1, to: 90}\naxes: {age: {from: 1, to: 4, plus_group: true}}\n"
    return head + f"parameters: {{'growth[age]': {growth}}}\n{rest}\nstates:\n  " + "\n  ".join(states)


def test_a_weight_that_multiplies_is_averaged():
    states = modelspec.load(ROOT / "tests" / "faults" / "plus-group-weight.yaml").simulate().states
    assert float(states.W[-1, -1]) == approx(3.6, abs=1e-3)
    assert float(states.N[-1, -1]) == approx(100 * 0.7**3 / 0.3, rel=1e-4)


@pytest.mark.parametrize(
    "numbers", [NUMBERS, NUMBERS.replace("N * 0.7", "N * 0.7 - 1"), NUMBERS.replace("0.7", "0.7 * exp(-0.01 / W)")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_whatever_the_order_and_the_form_of_the_numbers(tmp_path, numbers, order):
    model = build(tmp_path, spec(*[numbers, WEIGHT][::order]))
    assert model.counts == ("N",)
    assert path(model, "W")[-1] == approx([1, 2, 3, 3.6])


def test_growth_that_is_estimated_is_read_at_its_start(tmp_path):
    assert build(tmp_path, spec(WEIGHT, NUMBERS, growth="'lognormal(0.2, 0.1)'")).counts == ("N",)


def test_two_sexes_are_both_numbers(tmp_path):
    model = build(tmp_path, spec(NUMBERS, NUMBERS.replace("N", "M").replace("0.7", "0.5")))
    assert path(model, "M")[-1, -1] == approx(25)


@pytest.mark.parametrize(
    "text",
    [
        spec(WEIGHT, NUMBERS, growth="'lognormal(0, 0.1)'"),
        spec(WEIGHT, NUMBERS, growth=0.95, rest="rates: {biomass: 'sum(N * 2 * W, age)'}\noutputs: [biomass]"),
        spec(WEIGHT.replace("W * growth", "W * growth + 1"), NUMBERS.replace("0.7", "0.7 + 5"), growth=0.5),
    ],
    ids=["no change at the start", "a trait that shrinks", "numbers that are stocked"],
)
def test_a_guess_that_could_be_wrong_is_not_made(tmp_path, text):
    fault = refusal(build, tmp_path, text)
    assert "plus_group" in fault.hint and "W" in fault.cause
    assert build(tmp_path, text.replace("newborn: 1}", "newborn: 1, plus_group: N}")).counts == ("N",)
