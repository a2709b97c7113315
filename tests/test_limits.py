"""Past a stated limit, commands refuse before they allocate; just inside one, they finish."""

import re
import tracemalloc

import pytest
from building import array, build, loaded, refusal
from support import ROOT, command

import modelspec
from modelspec import limits

WIDE = "axes:\n" + "".join(f"  {name}: {{from: 1, to: 1000}}\n" for name in "abc")
STATE = "engine: matrix\nstates:\n  n: {initial: 1, next: n}\n"
ALIASES = "notes:\n  - &a0 [x, x, x, x]\n" + "".join(f"  - &a{i + 1} [{f'*a{i}, ' * 9}x]\n" for i in range(12))


def grid(factors):
    return "grid:\n  factors:\n" + "".join(f"    f{i}: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]\n" for i in range(factors))


PAST = {
    "file": "#" * limits.SPEC_BYTES,
    "nesting": "notes: " + "[" * 5000 + "]" * 5000,
    "aliases": ALIASES,
    "formula length": "rates:\n  a: " + "1 + " * 3000 + "1",
    "formula depth": "rates:\n  a: " + "(" * 2000 + "1" + ")" * 2000,
    "signs": "rates:\n  a: " + "-" * 2000 + "1",
    "levels in a formula": f"rates:\n  a: {'$f ' * 3000}\ngrid: {{factors: {{f: [{'x' * 100_000}]}}}}",
    "axis": "axes:\n  size: {from: 0, to: 1, bins: 1e10}",
    "declared array": WIDE + "parameters:\n  p[a, b, c]: 0",
    "inferred array": WIDE + "rates:\n  p: a * b * c",
    "state through time": WIDE + "time: {from: 1, to: 1000}\n" + STATE.replace("n: {", "n[a, b]: {"),
    "covariance": "axes:\n  k: {from: 1, to: 20000}\nparameters:\n  Q[k]: covariance()",
    "parameters": "axes:\n  k: {from: 1, to: 200000}\nparameters:\n  p[k]: flat()",
    "steps": "time: {from: 1, to: 999999999}\n" + STATE,
    "days": "time: {from: 0001-01-01, to: 9999-12-31, step: day}\n" + STATE,
    "spin-up": "time: {from: 1, to: 2, spin_up: 1e9}\n" + STATE,
    "lags": "engine: mar\nstates:\n  x: {initial: 0}\nmar: {lags: 1e9, density: 0}",
    "variants": grid(30),
}


@pytest.mark.parametrize("name", PAST)
def test_past_a_limit_nothing_large_is_allocated(tmp_path, name):
    (tmp_path / "spec.yaml").write_text("modelspec: 1\n" + PAST[name])
    modelspec.load({"modelspec": 1}).check()  # so that imports are not counted
    tracemalloc.start()
    try:
        fault = refusal(lambda: modelspec.load(tmp_path / "spec.yaml").check())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fault.code.value == "E109" and fault.place
    assert peak < 30e6


@pytest.mark.parametrize("call", ["show", "analyze", "loglik", "simulate --out a", "fit --out b", "sweep --out c"])
def test_every_command_refuses(tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    loaded(tmp_path, PAST["state through time"])
    outcome = command(*call.split(), "spec.yaml")
    assert outcome.status == 2 and "E109" in outcome.err


@pytest.mark.parametrize("option", ["--steps 99999999", "--replicates 999999999"])
def test_a_simulation_has_limits(tmp_path, option):
    loaded(tmp_path, "time: {from: 1, to: 2}\n" + STATE)
    assert "E109" in command("simulate", tmp_path / "spec.yaml", "--out", tmp_path / "out", *option.split()).err


def test_a_spec_written_in_python_has_limits():
    assert refusal(modelspec.load, {"modelspec": 1, "axes": {"a": range(10**12)}}).code.value == "E109"


def test_the_largest_grid_is_numbered_without_being_listed(tmp_path):
    opened = loaded(tmp_path, "rates:\n  r: $f0 + 10 * $f5\noutputs: r\n" + grid(6) + "  exclude: [{f5: 0}]")
    assert len(opened.variants()) == 900_000
    assert array(opened.model(opened.variant(900_000)), "r") == 99
    assert opened.variant(None, {"f0": 3, "f5": 2}).number == 100_004


@pytest.mark.slow
def test_of_the_largest_grid_a_sample_is_checked(tmp_path):
    loaded(tmp_path, "rates:\n  r: 1 / ($f0 + $f5 - 17)\n" + grid(6))
    assert "E211" in command("check", tmp_path / "spec.yaml").err
    loaded(tmp_path, grid(6))
    assert "Only 2,000 variants" in command("check", tmp_path / "spec.yaml").err


@pytest.mark.slow
def test_the_longest_axis_and_clock(tmp_path):
    model = build(
        tmp_path, "axes:\n  a: {from: 1, to: 5e6}\nrates:\n  p[a]: {1..3: 1, else: 0}\n  r: sum(p, a)\noutputs: r"
    )
    assert array(model, "r") == 3
    loaded(tmp_path, "time: {from: 1, to: 1000000}\n" + STATE)
    assert command("check", tmp_path / "spec.yaml").status == 0


def test_a_long_chain_of_rates_needs_no_recursion(tmp_path):
    chain = "".join(f"  r{i}: r{i + 1} + 1\n" for i in range(1200))
    assert array(build(tmp_path, f"rates:\n{chain}  r1200: 0\noutputs: r0"), "r0") == 1200


def test_the_page_states_every_limit():
    stated = dict(
        re.findall(r"(?m)^\| `(\w+)` \| ([\d,]+) \|", (ROOT / "docs" / "reference" / "limits.md").read_text())
    )
    assert stated == {name: f"{limit:,}" for name, limit in vars(limits).items() if name.isupper()}
