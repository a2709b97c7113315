"""Labels, caveats and commands on the screens of single commands. All data here are invented."""

import re
import shlex

import pytest
from support import command, load, write

STAGES = """
    modelspec: 1
    engine: matrix
    axes: {stage: [young, reproductively_active]}
    parameters: {births: 2}
    states:
      n[stage]: {initial: 1}
    transitions:
      live: {from: n, matrix: [[0, 0], [0.5, 0.5]]}
      breed: {from: n, kind: reproduction, rate: {young: 0, else: births}, to: {stage: young}}
    grid:
      factors: {food: [rich, poor]}
    labels:
      stage=reproductively_active: breeders
      food=poor: a lean year
"""
UNIDENTIFIED = """
    modelspec: 1
    engine: mar
    time: {from: 2001, to: 2006, step: year}
    data: {d: d.csv}
    parameters: {a: flat(), b: flat()}
    states:
      x: {initial: 0}
    mar: {growth: a + b}
    observe:
      d.log_y: normal(x, 0.1)
    labels:
      a: growth by births
"""


def test_analyze_and_grid_give_the_words_for_levels(tmp_path):
    spec = write(tmp_path, "stages.yaml", STAGES)
    assert "stage = reproductively_active: breeders" in command("analyze", spec).out
    assert "food = poor: a lean year" in command("grid", spec).out


@pytest.mark.parametrize("arguments", ["analyze spec.yaml --fit fit", "forecast fit --steps 2", "compare fit"])
def test_what_builds_on_a_doubtful_fit_gives_the_command_that_mends_it(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "d.csv", "year,log_y\n" + "".join(f"{2001 + t},{t / 10}\n" for t in range(6)))
    write(tmp_path, "spec.yaml", UNIDENTIFIED)
    command("fit", "spec.yaml", "--method", "mle", "--starts", 1, "--out", "fit")
    ran = command(*arguments.split())
    (line,) = re.findall(r"^    (modelspec .*)$", ran.err, re.MULTILINE)
    assert command(*shlex.split(line)[1:]).status == 0
    assert "growth by births" in ran.out or not arguments.startswith("compare")


def test_a_verdict_says_that_it_rests_on_a_draw_and_its_advice_needs_no_clock(tmp_path):
    spec = """
        modelspec: 1
        axes: {herd: d.herd}
        data:
          d: {file: d.csv, rows: record}
        parameters: {a: flat(), sd: positive(), "u[herd]": "normal(0, sd)"}
        observe:
          d.y: poisson(exp(a + u[herd=d.herd]))
    """
    rows = "".join(f"h{i % 3},{(2 + 40 * (i % 2)) * 3 ** (i % 3)}\n" for i in range(24))
    fit = load(tmp_path, spec, d=f"herd,y\n{rows}").fit(method="mle", starts=1, jobs=1)
    (verdict,) = (each for each in fit["checks"] if each["check"] == "overdispersion")
    assert "one random draw" in verdict["finding"]
    assert "for each record" in verdict["advice"] and "time:" not in verdict["advice"]
