"""`compare`, in its three ways. Expected values are least squares and eigenvalues computed here."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import command, write

import modelspec
from modelspec import SpecError
from modelspec.errors import Code

X = np.arange(12.0)
Y = np.array([3, 5, 2, 6, 4, 7, 3, 5, 8, 4, 7, 6.0])
LINE = """
    modelspec: 1
    data:
      d: {file: d.csv, rows: record}
    parameters:
      a: flat()
      sd: positive()
      $slope:
        with: {b: flat()}
        without: {b: 0}
    observe:
      d.y: normal(a + b * d.x, sd)
    grid:
      factors:
        slope: [with, without]
"""
STAGES = """
    modelspec: 1
    engine: matrix
    time: {step: year}
    axes:
      stage: [young, adult]
    priors:
      vague: beta(1, 1)
    parameters:
      s: vague
      f: 1.5
    values: {s: 0.4}
    rates:
      stay: invlogit(0.2 + s)
    states:
      n[stage]: {initial: 1}
    transitions:
      survive:
        from: n
        matrix: [[0, 0], [s, stay]]
      breed: {from: n, kind: reproduction, rate: {adult: f, else: 0}, to: {stage: young}}
"""
SERIES = """
    modelspec: 1
    engine: mar
    time: {from: 2001-01, to: 2001-12, step: month}
    data: {d: series.csv}
    parameters: {u: 0.02, b: 0}
    states:
      x:
        initial: 1.5
        noise: normal(predicted, 0.1)
    mar: {growth: u, density: b}
    observe:
      d.y: normal(1 + 2 * x, 0.6)
"""


def least_squares(degree):
    """The coefficients (intercept last), their standard errors at the maximum, and each observation's deviance."""
    design = np.vander(X, degree + 1)
    coefficients = np.linalg.lstsq(design, Y)[0]
    sd = np.std(Y - design @ coefficients)
    errors = sd * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    return coefficients, errors, -2 * stats.norm.logpdf(Y, design @ coefficients, sd)


def refusal(*items, **options):
    with pytest.raises(SpecError) as caught:
        modelspec.compare(*items, **options)
    return caught.value.faults[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    pd.DataFrame({"x": X, "y": Y}).to_csv(folder / "d.csv", index=False)
    pd.DataFrame({"time": [f"2001-{m:02}" for m in range(1, 13)], "y": Y}).to_csv(folder / "series.csv", index=False)
    for name, text in {"line": LINE, "stages": STAGES, "series": SERIES}.items():
        write(folder, f"{name}.yaml", text)
    return folder


def changed(folder, name, text, *pairs):
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return write(folder, f"{name}.yaml", text)


@pytest.fixture(scope="module")
def swept(folder):
    return modelspec.load(folder / "line.yaml").sweep(method="mle", by="aic", jobs=1)


class TestFits:
    def test_weights_errors_and_averages(self, swept):
        (line, line_se, line_terms), (level, level_se, level_terms) = least_squares(1), least_squares(0)
        delta = (level_terms.sum() + 4) - (line_terms.sum() + 6)
        weights = np.array([1, math.exp(-delta / 2)]) / (1 + math.exp(-delta / 2))
        found = command("compare", swept.folder, "--json").json
        best, other = found["ranking"]
        assert (found["way"], found["criterion"], best["slope"]) == ("fits", "aic", "with")
        assert other["delta"] == pytest.approx(delta, abs=1e-4)
        assert other["se_delta"] == pytest.approx(math.sqrt(12) * np.std(level_terms - line_terms, ddof=1), rel=1e-3)
        assert [row["weight"] for row in found["factor_support"]] == pytest.approx(weights, abs=1e-4)

        averaged = {row["parameter"]: row for row in found["averaged"]}
        intercepts, errors = np.array([line[1], level[0]]), np.array([line_se[1], level_se[0]])
        mean = weights @ intercepts
        assert averaged["a"]["estimate"] == pytest.approx(mean, rel=1e-3)
        assert averaged["a"]["sd"] == pytest.approx(math.sqrt(weights @ (errors**2 + (intercepts - mean) ** 2)), 1e-2)
        for end, share in (("lower", 0.025), ("upper", 0.975)):
            assert weights @ stats.norm.cdf(averaged["a"][end], intercepts, errors) == pytest.approx(share, abs=0.015)
        assert (averaged["b"]["estimate"], averaged["b"]["weight"]) == pytest.approx((line[0], weights[0]), abs=1e-3)

    def test_separate_fits_rank_as_a_sweep_does_and_count_once(self, swept):
        expected = list(swept.ranking["weight"])
        assert list(modelspec.compare(swept.fit(2), swept.fit(1), by="aic").table()["weight"]) == expected
        assert list(modelspec.compare(f"{swept.folder}:2", swept).table()["weight"]) == expected

    def test_on_screen_and_as_csv(self, swept, tmp_path):
        outcome = command("compare", swept.folder, "--by", "bic", "--csv", tmp_path / "ranking.csv")
        assert "ranked by bic" in outcome.out
        assert list(pd.read_csv(tmp_path / "ranking.csv")["variant"]) == [1, 2]

    def test_terms_in_another_order_are_not_paired(self, folder, swept):
        backwards = pd.DataFrame({"x": X[::-1], "y": Y[::-1]})
        other = modelspec.load(folder / "line.yaml").fit(2, method="mle", data={"d": backwards}, jobs=1)
        comparison = modelspec.compare(swept.fit(1), other)
        assert comparison["ranking"][1]["se_delta"] is None
        assert "do not pair" in comparison.notes[0]

    @pytest.mark.slow
    def test_terms_by_step_do_not_pair_with_terms_by_observation(self, folder, swept):
        latent = modelspec.load(changed(folder, "drift", SERIES, ("u: 0.02", "u: flat()"))).fit(method="mle", jobs=1)
        comparison = modelspec.compare(swept.fit(1), latent)
        assert comparison["ranking"][1]["delta"] > 0
        assert comparison["ranking"][1]["se_delta"] is None

    def test_other_data_are_refused(self, folder, swept):
        fewer = modelspec.load(folder / "line.yaml").fit(method="mle", data={"d": pd.DataFrame({"x": X, "y": Y})[:10]})
        found = refusal(swept, fewer)
        assert found.code is Code.NOT_COMPARABLE
        assert "12 and 10 observed values" in found.cause

    @pytest.mark.parametrize(
        ("observation", "reason"),
        [("log(d.y): normal(a + b * d.x, sd)", "different scales"), ("d.y: poisson(sd)", "probabilities")],
    )
    def test_other_scales_are_refused(self, folder, swept, observation, reason):
        spec = changed(folder, "scaled", LINE, ("d.y: normal(a + b * d.x, sd)", observation))
        assert reason in refusal(swept, modelspec.load(spec).fit(method="mle", jobs=1)).cause

    def test_bad_calls(self, folder, swept):
        assert "has no waic" in refusal(swept, by="waic").cause
        assert "Did you mean `aicc`?" in refusal(swept, by="aiccc").hint
        assert "is not a fit" in refusal(swept, folder / "line.yaml", way="fits").cause
        assert refusal(swept, way="everything").code is Code.OPTION
        assert refusal(swept, set={"a": 1}).code is Code.OPTION
        assert refusal(swept, pick={"slop": "with"}).code is Code.OPTION
        assert refusal(3).code is Code.OPTION
        assert command("compare", folder / "absent.yaml", swept.folder).status == 2


class TestSpecs:
    def test_two_variants(self, folder):
        found = command("compare", f"{folder}/line.yaml:1", f"{folder}/line.yaml:2", "--json").json
        assert found["differences"] == [{"section": "Priors", "item": "b", "line:1": "~ flat()", "line:2": "0"}]

    def test_rewriting_is_no_difference(self, folder):
        pairs = [("invlogit(0.2 + s)", "1 / (1 + exp(-s - 1/5))"), ("s: vague", "s: beta(1,1)"), ("1.5", "3 / 2")]
        other = changed(folder, "other", STAGES, *pairs, ("{adult: f, else: 0}", "[0, f]"))
        comparison = modelspec.compare(folder / "stages.yaml", other)
        assert comparison["same"]
        assert set(comparison.table("rewritten")["item"]) == {"f", "stay"}
        assert "No differences" in command("compare", folder / "stages.yaml", other).out

    @pytest.mark.parametrize(
        ("old", "new", "item"),
        [
            ("step: year", "step: month", "time"),
            ("beta(1, 1)", "beta(2, 1)", "s"),
            ("0.2 + s", "0.2 - s", "stay"),
            ("[s, stay]", "[s / 2, stay]", "survive.matrix[adult, young]"),
            ("kind: reproduction, ", "", "breed[stage']"),
            ("s: 0.4", "s: 0.5", "value of s"),
        ],
    )
    def test_each_change_is_one_difference(self, folder, old, new, item):
        other = changed(folder, "other", STAGES, (old, new))
        assert list(modelspec.compare(folder / "stages.yaml", other).table()["item"]) == [item]

    def test_a_step_that_one_spec_names_is_seen_through(self, folder):
        other = changed(folder, "other", STAGES, ("stay: invlogit(0.2 + s)", "eta: s + 0.2\n      stay: plogis(eta)"))
        assert list(modelspec.compare(folder / "stages.yaml", other).table()["item"]) == ["eta"]

    def test_observation_models_and_data(self, folder):
        other = changed(folder, "other", SERIES, ("normal(1 + 2 * x, 0.6)", "poisson(exp(x))"))
        (row,) = modelspec.compare(folder / "series.yaml", other)["differences"]
        assert (row["section"], row["other"]) == ("Observations", "~ poisson(exp(x))")
        doubled = modelspec.load(folder / "line.yaml", data={"d": pd.DataFrame({"x": X, "y": 2 * Y})})
        assert "observed data" in set(modelspec.compare(folder / "line.yaml", doubled).table()["item"])


def reasons(comparison, system):
    return {row["quantity"]: row["reason"] for row in comparison["undefined"] if row["system"] == system}


class TestSystems:
    def test_a_matrix_by_the_year_and_by_the_month(self, folder):
        stay = 1 / (1 + math.exp(-0.6))
        rate, r0 = max(np.linalg.eigvals([[0, 1.5], [0.4, stay]])), 1.5 * 0.4 / (1 - stay)
        generation = math.log(r0) / math.log(rate)
        monthly = changed(folder, "monthly", STAGES, ("step: year", "step: month"))
        comparison = modelspec.compare(folder / "stages.yaml", monthly, way="systems")
        table = comparison.table()
        assert list(table["growth_rate"]) == pytest.approx([rate, rate**12])
        assert list(table["generation_time"]) == pytest.approx([generation, generation / 12])
        assert list(table["elasticity_reproduction"]) == pytest.approx([(rate - stay) / (2 * rate - stay)] * 2)
        assert "no equilibrium" in reasons(comparison, "stages")["return_time"]
        for row in comparison["systems"]:
            assert {key for key, value in row.items() if value is None} == set(reasons(comparison, row["system"]))

    def test_a_random_walk_grows_by_its_drift(self, folder):
        (row,) = modelspec.compare(folder / "series.yaml")["systems"]
        assert row["growth_rate"] == pytest.approx(math.exp(12 * 0.02))
        assert row["process_variance"] == pytest.approx(12 * 0.1**2)
        assert row["observation_variance"] == pytest.approx((0.6 / 2) ** 2)
        assert row["variance_ratio"] == pytest.approx(0.12 / 0.09)

    def test_a_return_rate_is_not_a_growth_rate(self, folder):
        comparison = modelspec.compare(folder / "series.yaml", set={"b": -0.25})
        (row,) = comparison["systems"]
        assert (row["growth_rate"], row["lambda"]) == (None, None)
        assert "equilibrium" in reasons(comparison, "series")["growth_rate"]
        assert row["return_time"] == pytest.approx(-1 / math.log(0.75) / 12)
        assert row["density_dependence"] == pytest.approx(0.25 * 12)

    @pytest.mark.parametrize(
        ("observed", "variance"),
        [
            ("lognormal(x, 0.3)", 0.09),
            ("poisson(exp(x))", math.exp(-1.5)),
            ("negative_binomial(exp(x), 4)", math.exp(-1.5) + 1 / 4),
            ("gamma(8, 8 / exp(x))", 1 / 8),
        ],
    )
    def test_observation_variance_is_that_of_log_abundance(self, folder, observed, variance):
        spec = changed(folder, "other", SERIES, ("normal(1 + 2 * x, 0.6)", observed))
        (row,) = modelspec.compare(spec, set={"u": 0})["systems"]
        assert row["observation_variance"] == pytest.approx(variance, rel=1e-4)

    @pytest.mark.slow
    def test_intervals_come_from_a_fit(self, folder):
        fit = modelspec.load(changed(folder, "drift", SERIES, ("u: 0.02", "u: flat()"))).fit(method="mle", jobs=1)
        u = fit["parameters"]["u"]
        comparison = modelspec.compare(fit, folder / "stages.yaml", draws=1000)
        growth = comparison.table("intervals").set_index("quantity").loc["growth_rate"]
        annual = stats.lognorm(12 * u["sd"], scale=math.exp(12 * u["estimate"]))
        assert growth["estimate"] == pytest.approx(annual.median())
        assert annual.cdf(growth["upper"]) - annual.cdf(growth["lower"]) == pytest.approx(0.95, abs=0.02)

    def test_in_a_folder_a_failure_is_a_row(self, tmp_path):
        write(tmp_path, "a.yaml", STAGES.replace("time: {step: year}", ""))
        write(tmp_path, "b.yaml", STAGES.replace("0.2 + s", "0.2 + missing"))
        write(tmp_path, "c.yaml", "[")
        outcome = command("compare", tmp_path, "--json")
        assert [row["status"][:6] for row in outcome.json["systems"]] == ["ok", "failed", "failed"]
        assert "Time is in steps, not years, for a" in outcome.err
        assert "unknown name `missing`" in command("compare", tmp_path).out

    def test_the_output_of_a_catalogue_sweep(self, tmp_path):
        (tmp_path / "catalogue" / "toy").mkdir(parents=True)
        spec = write(tmp_path / "catalogue" / "toy", "toy.yaml", STAGES.replace("step: year", "step: week, every: 2"))
        write(spec.parent, "entry.yaml", "title: Toy\nruns: [{spec: toy.yaml, method: analyze}]")
        modelspec.sweep_catalogue(tmp_path / "out", tmp_path / "catalogue")
        table = modelspec.compare(spec, tmp_path / "out", tmp_path / "catalogue").table()
        assert list(table["years_per_step"]) == pytest.approx([14 / 365.25] * 3)
        assert list(table["generation_time"]) == pytest.approx([table["generation_time"][0]] * 3)

    def test_a_damaged_or_empty_folder(self, tmp_path):
        assert refusal(tmp_path).code is Code.UNREADABLE_RESULTS
        (tmp_path / "index.json").write_text(json.dumps({"not": "records"}))
        assert refusal(tmp_path).code is Code.UNREADABLE_RESULTS
