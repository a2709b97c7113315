"""`show`: a variant written out as equations, and its generated code."""

import ast
import subprocess
import sys

import pytest
from matplotlib.mathtext import MathTextParser
from support import SHARED, command, load, needs_shared, write

import modelspec

STAGES = """
    modelspec: 1
    engine: matrix
    time: {from: 2001, to: 2006, step: year}
    axes:
      stage: [young, adult]
      jump: [0, 1]
    parameters:
      idle: normal(0, 1)
      eggs[stage]: {young: 0, adult: "gamma(2, 1)"}
      share[jump]: dirichlet(1, 1)
    rates:
      survival:
        link: logit
        intercept: normal(0, 1)
        time: $time
        trend: 0.1
        shift: normal(0, 2)
        at: 2004
        time_sd: 0.3
        rho: 0.5
    states:
      n[stage]:
        initial: 10
        noise: lognormal(log(predicted), 0.1)
    transitions:
      grow: {from: n, rate: survival * share, to: {stage: stage + jump}}
      breed: {from: grow, kind: reproduction, rate: eggs + 1, to: {stage: young}}
    grid:
      factors:
        time: [constant, yearly, trend, step, random, ar1]
"""
WEB = """
    modelspec: 1
    engine: mar
    time: {from: 1, to: 5}
    axes:
      species: [hare, lynx, "50% $x_1"]
    states:
      x[species]: {initial: 0}
    mar:
      form: ricker
      growth: normal(0, 1)
      lags: {hare: 2, else: 1}
      density: -0.1
      interactions:
        lynx: {hare: 0.2}
"""


def lines(spec, **options):
    return [line.text for _, section in spec.show(**options).sections for line in section]


@pytest.mark.parametrize(
    ("level", "equation"),
    [
        ("constant", "survival = invlogit(survival.intercept)"),
        ("yearly", "survival = invlogit(survival.intercept[year])"),
        ("trend", "survival = invlogit(survival.intercept + survival.trend * t)"),
        ("step", "survival = invlogit(survival.intercept + survival.shift * (time >= 2004))"),
        ("random", "survival.time_effect[year] ~ normal(0, survival.time_sd)"),
        ("ar1", "survival = invlogit(survival.intercept + survival.deviation[time])"),
    ],
)
def test_a_variability_form_is_written_out(tmp_path, level, equation):
    assert equation in lines(load(tmp_path, STAGES), pick={"time": level})


def test_transitions_are_written_out(tmp_path):
    assert lines(load(tmp_path, STAGES))[-7:] == [
        "n[stage, 0] = 10",
        "grow[stage'] = sum(n * survival * share * P(stage'), stage, jump)",
        "grow.stage' = stage + jump",
        "breed[stage'] = sum(grow * (eggs + 1) * P(stage'), stage)   (reproduction)",
        "breed.stage' = young",
        "n.predicted[stage] = grow + breed",
        "n[stage, t + 1] ~ lognormal(log(n.predicted), 0.1)",
    ]


def test_only_what_the_variant_uses_is_shown_and_settings_count(tmp_path):
    spec = load(tmp_path, STAGES)
    assert {"eggs[adult] ~ gamma(2, 1)", "eggs[young] = 0"} <= set(lines(spec))
    assert not [line for line in lines(spec) if "idle" in line or "shift" in line]
    assert {"eggs[adult] = 3", "survival = 0.5"} <= set(lines(spec, set={"eggs": 3, "survival": 0.5}))


def test_mar_is_written_out(tmp_path):
    shown = lines(load(tmp_path, WEB))
    assert shown[-1] == (
        "x[species, t + 1] = x[species, t] + growth + sum(density * exp(x[species, t + 1 - lag]), lag)"
        " + sum(interactions * x[species', t], species')"
    )
    assert [line for line in shown if line.startswith(("density", "interactions"))] == [
        "density[hare, lag] = -0.1",
        "density[species, 1] = -0.1   for species lynx, 50% $x_1",
        "interactions[lynx, hare] = 0.2",
    ]


def test_each_series_may_list_its_own_lags(tmp_path):
    shown = lines(load(tmp_path, WEB.replace("density: -0.1", "density: {hare: [-0.1, flat()], lynx: [-0.3]}")))
    expected = {"density[hare, 1] = -0.1", "density[hare, 2] ~ flat()", "density[lynx, 1] = -0.3"}
    assert {line for line in shown if line.startswith("density")} == expected


def test_a_lone_covariate_is_named(tmp_path):
    shown = lines(load(tmp_path, WEB + "      covariates: {hare: {t: 0.5}}"))
    assert "covariates[hare, t] = 0.5" in shown


def test_the_command_and_the_notebook(tmp_path):
    path = write(tmp_path, "web.yaml", WEB)
    assert "growth[species] ~ normal(0, 1)" in command("show", path).out
    latex = command("show", path, "--latex").out
    assert latex.startswith(r"\begin{align*}")
    assert r"50\%\ \$x\_1" in latex
    assert modelspec.load(path)._repr_latex_() == latex.rstrip()
    found = command("show", path, "--json").json
    assert [section["title"] for section in found["sections"]] == [
        "Structure",
        "Priors",
        "Fixed parameters",
        "Dynamics",
    ]
    assert command("show", path, "--variant", 2).status == 2


def test_a_faulty_spec_shows_only_its_name_in_a_notebook(tmp_path):
    assert load(tmp_path, WEB.replace("0.2", "unknown"))._repr_latex_() is None


def test_the_code_is_python_with_headings(tmp_path):
    code = load(tmp_path, STAGES).show().code
    assert ast.parse(code).body
    assert "Once: `survival`" in code
    assert "At each step: the next `n`, over stage" in code


def test_printing_the_code_compiles_nothing(tmp_path):
    program = "import sys, modelspec; assert modelspec.load(sys.argv[1]).show().code; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", program, write(tmp_path, "web.yaml", WEB)], check=True)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SHARED.glob("specs/*.yaml")), ids=lambda path: path.stem)
def test_every_target_spec_can_be_typeset_and_listed(path):
    description, parser = modelspec.load(path).show(), MathTextParser("path")
    equations = [line for _, section in description.sections for line in section if line.relation != ":"]
    assert all(parser.parse(f"${line.latex}$").width > 0 for line in equations[-8:])
    assert ast.parse(description.code).body


def test_dispersal_by_weights_and_correlated_effects_are_written_out(tmp_path):
    spec = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 3}
    axes:
      site: {from: 1, to: 3}
    rates:
      apart[site, other(site)]: abs(site - other(site))
      survival: {link: logit, intercept: 0, space: correlated, along: site, space_sd: 0.5, range: 2}
    states:
      N[site]: {initial: 10}
    transitions:
      move: {from: N, rate: survival, to: {site: exp(-apart)}}
    """
    shown = command("show", write(tmp_path, "spec.yaml", spec)).out
    assert "apart[site, site'] = abs(site - other(site))" in shown
    assert "survival.site_effect[site])" in shown and "survival.site_effect[site] ~ mvnormal(" in shown
    assert "move.P[site'] = exp(-apart) / sum(exp(-apart), site')" in shown
