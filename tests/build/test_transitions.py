"""What transitions mean: each kind of source and destination, against the matrix written out by hand."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import load

import modelspec

HEAD = "modelspec: 1\nengine: matrix\n"


def spec(folder, axes, states, transitions, extra="", **tables):
    return load(folder, f"{HEAD}axes: {axes}\nstates: {states}\ntransitions: {transitions}\n{extra}", **tables)


def kernel(*arguments, **tables):
    return spec(*arguments, **tables).analyze().matrix("kernel").to_numpy()


def one_move(folder, axis, destination, extra=""):
    transitions = f"{{move: {{from: n, rate: 0.5, to: {{x: {destination}}}}}}}"
    return spec(folder, f"{{x: {axis}}}", "{'n[x]': {initial: 1}}", transitions, extra)


@pytest.mark.parametrize(
    ("axis", "destination", "expected"),
    [
        ("{from: 1, to: 3}", "x + 1", [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
        ("{from: 1, to: 3, plus_group: true}", "x + 1", [[0, 0, 0], [1, 0, 0], [0, 1, 1]]),
        ("{from: 1, to: 3, plus_group: true}", "x - 1", [[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
        ("[a, b, c]", "x + 1", [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
        ("[a, b, c]", "b", [[0, 0, 0], [1, 1, 1], [0, 0, 0]]),
        ("[a, b, c]", "{a: 0.7, c: 0.3}", [[0.7] * 3, [0] * 3, [0.3] * 3]),
        ("{from: 1, to: 3}", "x + bernoulli(0.2)", [[0.8, 0, 0], [0.2, 0.8, 0], [0, 0.2, 0.8]]),
        ("{from: 1, to: 3, plus_group: true}", "x + bernoulli(0.2)", [[0.8, 0, 0], [0.2, 0.8, 0], [0, 0.2, 1]]),
        ("{from: 0, to: 3, bins: 3}", "x + 1.2", [[0, 0, 0], [1, 0, 0], [0, 1, 1]]),
        ("{from: 0, to: 3, bins: 3, eviction: lose}", "x + 1.2", [[0, 0, 0], [1, 0, 0], [0, 1, 0]]),
    ],
)
def test_destinations(tmp_path, axis, destination, expected):
    found = one_move(tmp_path, axis, destination).analyze().matrix("kernel").to_numpy()
    assert found == approx(0.5 * np.array(expected))


def test_a_continuous_distribution_is_rounded_to_the_nearest_label(tmp_path):
    found = one_move(tmp_path, "[1, 2, 4]", "'normal(x, 1)'").analyze().matrix("kernel").to_numpy()
    assert found == approx(0.5 * np.diff(stats.norm.cdf(np.c_[[0.5, 1.5, 3, 5]], [1, 2, 4]), axis=0))


@pytest.mark.parametrize(
    ("axis", "destination", "code"),
    [
        ("[a, b]", "c", "E207"),
        ("{from: 1, to: 3}", "x + 0.5", "E207"),
        ("{from: 1, to: 3}", "7", "E207"),
        ("[a, b]", "{a: -0.1, b: 1}", "E306"),
        ("{from: 0, to: 3, bins: 3}", "{density: x_next - 1}", "E306"),
        ("{from: 0, to: 3, bins: 3}", "flat()", "E210"),
        ("{from: 0, to: 3, bins: 3, integration: midpoint}", "poisson(2)", "E210"),
    ],
)
def test_bad_destinations(tmp_path, axis, destination, code):
    with pytest.raises(modelspec.SpecError) as raised:
        one_move(tmp_path, axis, destination).check()
    assert raised.value.codes == [code]


def test_faults_in_a_rate_and_a_destination_are_reported_together(tmp_path):
    with pytest.raises(modelspec.SpecError) as raised:
        spec(tmp_path, "{x: [a, b]}", "{'n[x]': {initial: 1}}", "{move: {from: n, rate: s, to: {x: c}}}").check()
    assert sorted(raised.value.codes) == ["E204", "E207"]


def test_shares_over_one_are_noted(tmp_path):
    assert "sum to 1.3" in str(one_move(tmp_path, "[a, b]", "{a: 0.7, b: 0.6}").check())


def test_a_parameter_of_a_destination_is_part_of_the_model(tmp_path):
    moved = one_move(tmp_path, "{from: 1, to: 3}", "x + jump", "parameters: {jump: 1}")
    assert moved.check().warnings == []
    assert moved.analyze(set={"jump": 2}).matrix("kernel").to_numpy() == approx(0.5 * np.eye(3, k=-2))


def test_a_mixture_of_jumps(tmp_path):
    axes, extra = "{x: {from: 1, to: 3}, jump: [0, 2]}", "parameters: {'share[jump]': [0.6, 0.3]}"
    mixed = spec(tmp_path, axes, "{'n[x]': {initial: 1}}", "{go: {from: n, rate: share, to: {x: x + jump}}}", extra)
    assert mixed.analyze().matrix("kernel").to_numpy() == approx(0.6 * np.eye(3) + 0.3 * np.eye(3, k=-2))
    assert "summed over" not in str(mixed.check())
    stray = spec(tmp_path, axes, "{'n[x]': {initial: 1}}", "{go: {from: n, rate: share}}", extra)
    assert "summed over" in str(stray.check())


@pytest.mark.parametrize("intermediate", [False, True])
def test_a_chain_of_transitions_between_two_states(tmp_path, intermediate):
    transitions = f"""
  live: {{from: n, rate: [0.5, 0.8], to: {{x: big}}, intermediate: {intermediate}}}
  seed: {{from: live, into: bank, rate: [0, 10], kind: reproduction}}
  wait: {{from: bank, rate: 0.3}}
  sprout: {{from: bank, into: n, rate: 0.2, to: {{x: small}}}}"""
    found = kernel(tmp_path, "{x: [small, big]}", "{'n[x]': {initial: 1}, bank: {initial: 0}}", transitions)
    survivors = [0, 0, 0] if intermediate else [0.5, 0.8, 0]
    assert found == approx(np.array([[0, 0, 0.2], survivors, [5, 8, 0.3]]))


@pytest.mark.parametrize("written", ["moves.csv", "{west: {east: 0.1, west: 0.7}, east: {east: 0.9, west: 0.3}}"])
def test_a_matrix_finds_its_axis_by_its_labels(tmp_path, written):
    transitions = f"""
  live: {{from: n, matrix: [[0.2, 2], [0.4, 0.5]], intermediate: true}}
  move: {{from: live, matrix: {written}}}"""
    moves = ",east,west\neast,0.9,0.3\nwest,0.1,0.7\n"
    axes, states = "{site: [east, west], stage: [a, b]}", "{'n[site, stage]': {initial: 1}}"
    found = kernel(tmp_path, axes, states, transitions, moves=moves)
    assert found == approx(np.kron([[0.9, 0.3], [0.1, 0.7]], [[0.2, 2], [0.4, 0.5]]))


def test_sites_that_never_meet_are_analysed_apart(tmp_path):
    transitions = "{live: {from: n, rate: s}, breed: {from: n, rate: 0.4, kind: reproduction}}"
    extra = "parameters: {'s[site]': [0.5, 0.8]}"
    found = spec(tmp_path, "{site: [east, west]}", "{'n[site]': {initial: 1}}", transitions, extra).analyze()
    assert [found["lambda"], found["lambda_of"]] == [approx(1.2), "west"]
    assert found.table("groups")["R0"].tolist() == approx([0.4 / 0.5, 0.4 / 0.2])


def test_an_open_population_settles_at_its_input_over_its_losses(tmp_path):
    transitions = "{live: {from: n, rate: 0.6, to: {age: age + 1}}, settle: {rate: 100, to: {age: 1}}}"
    found = spec(
        tmp_path, "{age: {from: 1, to: 3, plus_group: true}}", "{'n[age]': {initial: 0}}", transitions
    ).analyze()
    assert found.by_class("equilibrium")["n"].to_numpy() == approx([100, 60, 36 / 0.4])
    assert [found["lambda"], found["return_time"]] == approx([0.6, -1 / np.log(0.6)])


def test_an_open_population_that_grows_has_no_equilibrium(tmp_path):
    found = spec(tmp_path, "{}", "{n: {initial: 0}}", "{live: {from: n, rate: 1.1}, settle: {rate: 5}}").analyze()
    assert np.isnan(found["equilibrium_total"])
    assert any("does not settle" in warning for warning in found.warnings)


def test_beverton_holt_recruitment(tmp_path):
    transitions = "{live: {from: n, rate: 0.6}, breed: {from: n, rate: f / (1 + n / 50), kind: reproduction}}"
    regulated = spec(tmp_path, "{}", "{n: {initial: 5}}", transitions, "parameters: {f: 2}")
    found, slope = regulated.analyze(), 0.6 + 2 / 5**2
    assert [found["lambda"], found["R0"], found["lambda_at"]] == [approx(2.6), approx(5), "low density"]
    assert [found["equilibrium_total"], found["return_rate"], found["density_dependence"]] == approx(
        [200, slope, 1 - slope]
    )
    assert regulated.analyze(set={"f": 0.3})["equilibrium_total"] == 0
    assert regulated.analyze(solve="f", target="equilibrium_total=450")["solved"]["value"] == approx(4)


def test_the_unstable_equilibrium_of_a_ricker_cycle(tmp_path):
    transitions = "{breed: {from: n, rate: exp(2.3 * (1 - n / 80)), kind: reproduction}}"
    found = spec(tmp_path, "{}", "{n: {initial: 5}}", transitions).analyze()
    assert [found["equilibrium_total"], found["return_rate"]] == approx([80, 1.3])
    assert any("unstable" in warning for warning in found.warnings)
