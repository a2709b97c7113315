"""`analyze` on matrix models: published values, closed forms, and the life cycles that trip other tools."""

import math

import numpy as np
import pytest
from pytest import approx
from support import DATA, command, load, needs_shared, write

import modelspec


def spec_text(survival, births=None, extra="", initial=1):
    """Each matrix is a list of rows, or YAML that stands for one."""
    size = len(survival) if isinstance(survival, list) else None
    text = f"""
modelspec: 1
engine: matrix
axes:
  stage: {list("abcdefgh"[:size]) if size else "STAGES"}
states:
  n[stage]: {{initial: {initial}}}
transitions:
  survive: {{from: n, matrix: {survival}}}
"""
    return text + (f"  breed: {{from: n, kind: reproduction, matrix: {births}}}\n" if births else "") + extra


def matrices(folder, survival, births=None, extra="", initial=1):
    return load(folder, spec_text(survival, births, extra, initial))


def published(name):
    return np.genfromtxt(DATA / "matrices" / f"{name}.csv", delimiter=",", skip_header=1)[:, 1:]


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def test_loggerhead():
    found = command("analyze", "loggerhead", "--json").json
    assert found["lambda"] == approx(0.945031, abs=1e-6)
    assert found["damping_ratio"] == approx(1.217837, abs=1e-6)
    assert found["R0"] == approx(0.366058, abs=1e-6)
    assert found["generation_time"] == approx(17.7751, abs=1e-4)
    assert found["warnings"] == []


def test_the_screen_names_each_measure_and_class():
    shown = command("analyze", "loggerhead").out
    assert [line.split()[1] for line in shown.splitlines() if line.startswith("  lambda")] == ["0.945031"]
    assert all(word in shown for word in ("Life history", "hatchling", "eggs[mature]"))
    assert max(map(len, shown.splitlines())) <= 100


@needs_shared
def test_teasel(tmp_path):
    whole = published("teasel")
    births = whole * (np.arange(6) == 5)
    found = matrices(tmp_path, (whole - births).tolist(), births.tolist()).analyze()
    assert found["lambda"] == approx(2.334006, abs=1e-6)
    assert found["damping_ratio"] == approx(1.315315, abs=1e-6)
    assert found["R0"] == approx(14.379, abs=1e-3)
    assert found["generation_time"] == approx(3.145131, abs=1e-6)
    elasticity = found.matrix("elasticity")
    assert elasticity.loc["f", "e"] == elasticity.to_numpy().max() == approx(0.292837, abs=1e-6)


@needs_shared
def test_tortoise_transients(tmp_path):
    found = matrices(tmp_path, published("tortoise_med_high").tolist()).analyze()
    expected = {
        "lambda": 0.958059,
        "reactivity": 3.580154,
        "first_step_attenuation": 0.747344,
        "inertia_upper": 5.123709,
        "inertia_lower": 0.195497,
        "max_amplification": 6.829891,
        "max_amplification_step": 5,
    }
    assert {name: found[name] for name in expected} == approx(expected, abs=1e-6)


@needs_shared
def test_rage_example_from_files(tmp_path):
    files = [DATA / "matrices" / f"rage_mpm1_{part}.csv" for part in "UF"]
    found = load(tmp_path, spec_text(*files).replace("STAGES", "[seed, small, medium, large, dormant]")).analyze()
    assert [found["lambda"], found["R0"], found["generation_time"]] == approx([1.121037, 1.852091, 5.394253], abs=1e-6)
    assert float(found.by_class("life_expectancy")["n"].sel(stage="small")) == approx(2.509116, abs=1e-6)


@needs_shared
def test_hudsonia_stochastic_growth_and_ltre(tmp_path):
    text = spec_text(f"'{DATA}/matrices/hudsonia_A$when.csv'", extra="grid: {factors: {when: [85, 86, 87, 88]}}")
    spec = load(tmp_path, text.replace("STAGES", "[seed, seedlings, tiny, small, medium, large]"))
    found = spec.analyze(4, against=1, stochastic="variants")
    assert found["stochastic_steps"] == 100_000
    assert 0 < found["log_stochastic_growth_rate_se"] < 3e-4
    assert found["log_stochastic_growth_rate"] == approx(-0.0366, abs=3 * found["log_stochastic_growth_rate_se"] + 5e-5)
    assert found["ltre"]["sum_of_contributions"] == approx(0.0602493, abs=1e-7)
    assert found["ltre"]["difference"] == approx(radius(published("hudsonia_A88")) - radius(published("hudsonia_A85")))


def test_formulas_in_a_matrix_and_their_sensitivities(tmp_path):
    values = {"s": 0.5, "g": 0.3, "adult": 0.8, "f": 1.5}

    def growth(s, g, adult, f):
        return radius([[s * (1 - g), f * adult], [s * g, adult]])

    spec = matrices(
        tmp_path, [["s * (1 - g)", 0], ["s * g", "adult"]], [[0, "f * adult"], [0, 0]], f"parameters: {values}"
    )
    found = spec.analyze()
    assert found["lambda"] == approx(growth(**values))
    assert found["R0"] == approx(0.15 / 0.65 * 1.2 / 0.2)
    assert found["life_expectancy"] == approx((1 + 0.15 / 0.2) / 0.65)
    assert found["age_at_maturity"] == approx(1 + 1 / 0.65)
    table = found.table("parameters").set_index("parameter")
    for name, value in values.items():
        slope = (growth(**values | {name: value + 1e-6}) - growth(**values | {name: value - 1e-6})) / 2e-6
        assert table.loc[name, "sensitivity"] == approx(slope, rel=1e-6)
        assert table.loc[name, "elasticity"] == approx(slope * value / found["lambda"], rel=1e-6)
    assert found.table("transitions")["elasticity"].tolist() == approx(
        [found["elasticity_survival"], found["elasticity_reproduction"]]
    )
    # R0 is proportional to f, and lambda is 1 where R0 is.
    assert spec.analyze(solve="f")["solved"]["value"] == approx(1.5 / found["R0"], rel=1e-9)
    assert spec.analyze(solve="f", target="R0=2")["solved"]["value"] == approx(3 / found["R0"], rel=1e-9)


def test_generation_time_at_a_lambda_of_one_is_the_mean_age_of_parents(tmp_path):
    found = matrices(tmp_path, [[0, 0], [0.5, 0]], [[0.25, 1.5], [0, 0]]).analyze()
    assert [found["lambda"], found["generation_time"]] == approx([1, 0.25 + 2 * 0.75])


def test_a_periodic_life_cycle(tmp_path):
    found = matrices(tmp_path, [[0, 0, 2], [0.3, 0, 0], [0, 0.6, 0]]).analyze()
    assert found["lambda"] == approx(0.711379, abs=1e-6)
    assert found["periodic"] and not found["reducible"]
    assert any("periodic" in warning for warning in found.warnings)


def test_a_stage_from_which_nobody_dies(tmp_path):
    found = matrices(tmp_path, [[0.2, 0], [0.5, 1]], [[0, 2], [0, 0]]).analyze().to_dict()
    assert found["lambda"] == approx(radius([[0.2, 2], [0.5, 1]]))
    assert found["R0"] is found["life_expectancy"] is None
    assert found["undefined"]["R0"] == "nobody dies in the long run in b"
    assert found["elasticity_survival"] + found["elasticity_reproduction"] == approx(1)


def test_a_stage_that_nothing_reaches(tmp_path):
    found = matrices(tmp_path, [[0.2, 0, 0], [0.5, 0.6, 0], [0, 0, 0.4]], [[0, 0, 2], [0, 0, 0], [0, 0, 0]]).analyze()
    assert found["reducible"] and not found["periodic"]
    assert any("nothing reaches c" in warning for warning in found.warnings)
    assert math.isnan(found["age_at_maturity"])
    assert [found["lambda"], found["R0"]] == approx([0.6, 0])


def test_a_repeated_root_has_no_sensitivities(tmp_path):
    found = matrices(tmp_path, [[0.5, 0], [0.3, 0.5]]).analyze().to_dict()
    assert found["lambda"] == approx(0.5)
    assert "repeated root" in found["undefined"]["elasticity_survival"]


def test_survival_over_one_is_a_warning(tmp_path):
    outcome = command("analyze", write(tmp_path, "s.yaml", spec_text([[0.2, 0.3], [0.5, 0.9]])))
    assert outcome.status == 0
    assert all(words in outcome.err for words in ("`survive`", "1.2", "stage b"))


def test_a_negative_rate_is_an_error(tmp_path):
    outcome = command("analyze", write(tmp_path, "s.yaml", spec_text([[0.2, 0], [-0.5, 0.9]])))
    assert outcome.status == 2
    assert all(words in outcome.err for words in ("E306", "`survive`", "stage a", "to stage b"))


def test_an_empty_cell_in_a_matrix_file(tmp_path):
    write(tmp_path, "m.csv", ",young,old\nyoung,0.2,1\nold,,0.9\n")
    outcome = command("analyze", write(tmp_path, "s.yaml", spec_text("m.csv").replace("STAGES", "[young, old]")))
    assert outcome.status == 2
    assert all(words in outcome.err for words in ("m.csv:3", "old", "young"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--solve", "egs"], "Did you mean `eggs`"),
        (["--solve", "eggs"], "is an array"),
        (["--solve", "eggs[mature]", "--for", "lambda"], "cannot read the target"),
        (["--solve", "eggs[mature]", "--for", "lamda=1"], "Did you mean `lambda`"),
        (["--for", "R0=1"], "needs a parameter"),
        (["--stochastic", "weekly"], "`years` or `variants`"),
        (["--stochastic", "years"], "varies in time"),
        (["--stochastic", "variants"], "two or more variants"),
        (["--threshold", "-1"], "above zero"),
    ],
)
def test_bad_options(options, cause):
    outcome = command("analyze", "loggerhead", *options)
    assert outcome.status == 2
    assert cause in outcome.err


def test_solving_for_one_cell():
    spec = modelspec.load("loggerhead")
    eggs = spec.analyze(solve="eggs[mature]")["solved"]["value"]
    kernel = spec.analyze().matrix("kernel").to_numpy().copy()
    kernel[0, 6] = eggs
    assert radius(kernel) == approx(1, abs=1e-10)


def test_a_target_that_only_a_negative_rate_would_meet():
    outcome = command("analyze", "loggerhead", "--solve", "eggs[remigrant]", "--for", "lambda=0.9")
    assert outcome.status == 1
    assert "no value of `eggs[remigrant]`" in outcome.err


def test_a_fit_gives_lambda_the_interval_of_its_parameter(tmp_path):
    text = """
        modelspec: 1
        engine: matrix
        data:
          marked: {file: marked.csv, rows: bird}
        parameters:
          s: beta(1, 1)
          f: 0.5
        states:
          n: {initial: 1}
        transitions:
          live: {from: n, rate: s}
          breed: {from: n, rate: f, kind: reproduction}
        observe:
          marked.lived: bernoulli(s)
        """
    spec = load(tmp_path, text, marked="lived\n" + "1\n" * 240 + "0\n" * 160)
    spec.fit(method="mle", jobs=1, out=tmp_path / "fit")
    options = ("analyze", tmp_path / "spec.yaml", "--fit", tmp_path / "fit")
    found, sd = command(*options, "--json").json, math.sqrt(0.6 * 0.4 / 400)
    assert found["lambda"] == approx(1.1, abs=1e-5)
    interval = found["intervals"]["lambda"]
    assert interval["sd"] == approx(sd, rel=4 / math.sqrt(2 * found["fit_draws"]))
    assert [interval["lower"], interval["upper"]] == approx([1.1 - 1.96 * sd, 1.1 + 1.96 * sd], abs=0.75 * sd)
    assert "Intervals are 95%" in command(*options, "--draws", 10).out
    assert command(*options, "--solve", "f", "--draws", 10, "--json").json["solved"]["value"] == approx(0.4, abs=1e-5)
