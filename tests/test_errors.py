"""Every error code: the invalid spec or the call that raises it, its form, and its entry in docs/reference/errors.md.

In tests/invalid, a comment such as `# E204` marks each fault on the line where it must be reported, and
`# E404 at file.csv:3` one in a table. Nothing else may be reported.
"""

import json
import re
import sys
from pathlib import Path

import pytest
from building import loaded
from support import ROOT, command, write

import modelspec
from modelspec.errors import Code

INVALID = sorted((Path(__file__).parent / "invalid").glob("*.yaml"))


def expected(spec):
    found = []
    for number, line in enumerate(spec.read_text().splitlines(), 1):
        codes, _, elsewhere = line.partition("# ")[2].partition(" at ")
        found += [(code, elsewhere or f"{spec.name}:{number}") for code in codes.split()]
    return sorted(found)


@pytest.mark.parametrize("spec", INVALID, ids=lambda spec: spec.stem)
def test_invalid_spec(spec):
    with pytest.raises(modelspec.SpecError) as raised:
        modelspec.load(spec).check()
    faults = raised.value.faults
    assert sorted((fault.code.value, Path(str(fault.place)).name) for fault in faults) == expected(spec), raised.value
    for fault in faults:
        assert fault.hint
        assert "^" in str(fault) or fault.place.file != str(spec)


VALID = "engine: matrix\ntime: {from: 1, to: 2}\nparameters: {s: 0.5}\nstates:\n  n: {initial: 1, next: s * n}\n"
FITTABLE = "parameters: {m: flat()}\ndata: {d: d.csv}\nobserve:\n  d.y: normal(m, 1)\n"
CALLS = [
    ("E501", "check SPEC --variant 2"),
    ("E501", "check SPEC --set survival=1"),
    ("E501", "check SPEC --set s"),
    ("E501", "check SPEC --data survey=d.csv"),
    ("E501", "check SPEC --pick form=linear"),
    ("E502", "fit SPEC --out new"),
    ("E503", "simulate fittable.yaml --out used"),
    ("E504", "report used"),
    ("E505", "analyze other.yaml --against 2"),
    ("E506", "sweep fittable.yaml --out new --scheduler tcp://127.0.0.1:1"),
    ("E507", "fetch harbor-seal"),  # which has nothing to download, but needs a folder in the cache
    ("E508", "check harbor-seal --real"),
]


@pytest.mark.parametrize(("code", "call"), CALLS)
def test_invalid_call(tmp_path, monkeypatch, code, call):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "distributed", None)  # so that nothing is connected to
    monkeypatch.setattr("modelspec.workflows.fetch.cache.cache_folder", lambda: tmp_path / "other.yaml")  # a file
    loaded(tmp_path, VALID, d="y\n1\n")
    write(tmp_path, "fittable.yaml", "modelspec: 1\n" + FITTABLE)
    write(tmp_path, "other.yaml", OTHER)
    (tmp_path / "used").mkdir()
    write(tmp_path / "used", "observations.csv", "somebody's work\n")
    outcome = command(*call.replace("SPEC", "spec.yaml").split(), "--json")
    assert outcome.status == 2
    assert [(error["code"], bool(error["hint"])) for error in json.loads(outcome.out)["errors"]] == [(code, True)]
    assert (tmp_path / "used" / "observations.csv").read_text() == "somebody's work\n"


OTHER = """
    modelspec: 1
    engine: matrix
    axes: {stage: [young, adult]}
    states:
      $structure:
        none:
          n: {initial: 1}
        stages:
          n[stage]: {initial: 1}
    transitions:
      live: {from: n, rate: 0.5}
    grid: {factors: {structure: [none, stages]}}
"""


def test_the_page_the_codes_and_the_cases_agree():
    codes = [code.value for code in Code]
    assert re.findall(r"(?m)^\| (E\d+) \|", (ROOT / "docs" / "reference" / "errors.md").read_text()) == codes
    assert {code for spec in INVALID for code, _ in expected(spec)} | {code for code, _ in CALLS} == set(codes)


def test_an_error_as_a_user_sees_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded(tmp_path, "parameters: {survival: 0.5, fecundity: 2}\nrates:\n  rate: surival * fecundity\n")
    outcome = command("check", "spec.yaml")
    assert (outcome.status, outcome.out) == (2, "")
    assert outcome.err.splitlines() == [
        "spec.yaml:4: E204 unknown name `surival`",
        "    rate: surival * fecundity",
        "          ^^^^^^^",
        "Did you mean `survival`?",
    ]


def test_a_fault_names_the_variants_that_have_it(tmp_path):
    loaded(tmp_path, "rates:\n  a: {$f: {x: 1, y: b}}\ngrid: {factors: {f: [x, y], g: [1, 2]}}")
    assert "unknown name `b` (in variants 2, 4)" in command("check", tmp_path / "spec.yaml").err


def test_control_characters_do_not_reach_the_terminal(tmp_path):
    loaded(tmp_path, 'rates:\n  "a\\e[2J": 1')
    outcome = command("check", tmp_path / "spec.yaml")
    assert outcome.status == 2 and "\x1b" not in outcome.err


def test_what_no_variant_uses_is_warned_of(tmp_path):
    spec = """
        data: {d: d.csv, spare: d.csv}
        parameters: {a: flat(), b: flat(), idle: 1}
        rates:
          mean: {$f: {x: a, y: b}}
          forgotten: 2 * idle
        observe:
          d.y: normal(mean, 1)
        grid: {factors: {f: [x, y], g: [1, 2]}}
    """
    loaded(tmp_path, spec, d="y,remark\n1,wet\n")
    assert command("check", tmp_path / "spec.yaml", "--json").json["warnings"] == [
        "The parameter `idle` is unused.",
        "The rate `forgotten` is unused.",
        "The table `spare` is unused.",
        f"Unused columns of {tmp_path / 'd.csv'}: remark.",
        "The factor `g` is unused, so its variants are all alike.",
    ]


def test_survival_over_one_is_warned_of(tmp_path):
    spec = "engine: matrix\naxes: {stage: [a, b]}\nstates:\n  n[stage]: {initial: 1}\ntransitions:\n"
    loaded(tmp_path, spec + "  live: {from: n, matrix: [[0.5, 0], [0.7, 0.9]]}")
    (warning,) = command("check", tmp_path / "spec.yaml", "--json").json["warnings"]
    assert "(`live`) sums to 1.2 at stage a" in warning
