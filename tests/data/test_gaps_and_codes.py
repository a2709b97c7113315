"""Gaps and codes in data are never read as numbers in silence, and no hint leads to a biased fit.

All the data here, and those in tests/faults, are invented.
"""

import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from building import build, refusal
from scipy import optimize, stats
from support import ROOT, command, load

import modelspec
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.data.codes import gap_codes
from modelspec.data.tables import read_table

FAULTS = ROOT / "tests" / "faults"


def edited(folder, name, *pairs):
    """A spec of tests/faults with some text replaced, beside a copy of its table."""
    shutil.copy(FAULTS / f"{name}.csv", folder)
    text = (FAULTS / f"{name}.yaml").read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return load(folder, text)


def doubts(spec):
    return [warning for warning in spec.check().warnings if not warning.startswith("Unused")]


def rows(header, records):
    return header + "\n" + "".join(",".join(map(str, record)) + "\n" for record in records)


@pytest.mark.parametrize("name", ["check", "loglik", "fit", "sweep"])
def test_a_warning_reaches_the_screen_once_and_the_json(tmp_path, name):
    options = ["--out", tmp_path / "out", "--jobs", 1] if name in ("fit", "sweep") else []
    outcome = command(name, FAULTS / "partial-total.yaml", "--json", *options)
    (warning,) = outcome.json["warnings"]
    assert "skips gaps" in warning
    assert [line for line in outcome.err.splitlines() if warning in line] == [f"warning: {warning}"]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "specs").glob("*.yaml")), ids=lambda path: path.stem)
def test_the_bundled_data_raise_no_doubt(path):
    loaded = LoadedSpec.open(path)
    assert loaded.model(loaded.variant(1)).warnings == ()


class TestUncalculatedFormulas:
    @pytest.mark.parametrize(("file", "line"), [("uncalculated-zeros.xlsx", 2), ("uncalculated-text.xlsx", 4)])
    def test_they_are_refused(self, file, line):
        spec = modelspec.load(FAULTS / "uncalculated.yaml", data={"c": FAULTS / file})
        fault = refusal(spec.check)
        assert (fault.code.value, fault.place.line) == ("E403", line)
        assert f"=B{line}+C{line}" in fault.cause and "recalculate" in fault.hint

    def rewritten(self, folder, file, *pairs):
        with zipfile.ZipFile(FAULTS / file) as source, zipfile.ZipFile(folder / file, "w") as copy:
            for name in source.namelist():
                content = source.read(name).decode()
                for old, new in pairs:
                    content = re.sub(old, new, content)
                copy.writestr(name, content)
        return read_table(folder / file)

    def test_a_saved_empty_text_is_a_missing_value(self, tmp_path):
        table = self.rewritten(
            tmp_path, "uncalculated-text.xlsx", ("</f>", "</f><v></v>"), ("fullCalcOnLoad", "iterate")
        )
        np.testing.assert_array_equal(table.numbers("count"), [15, 18, np.nan, np.nan])

    def test_a_zero_among_calculated_results_is_a_zero(self, tmp_path):
        pairs = ("C2</f><v>0", "C2</f><v>15"), ("fullCalcOnLoad", "iterate")
        table = self.rewritten(tmp_path, "uncalculated-zeros.xlsx", *pairs)
        assert (table.numbers("count").tolist(), table.notes) == ([15, 0, 0, 0], [])

    @pytest.mark.parametrize("change", [("fullCalcOnLoad", "iterate"), ("C2</f><v>0", "C2</f><v>15")])
    def test_zeros_that_may_be_results_get_a_warning(self, tmp_path, change):
        (note,) = self.rewritten(tmp_path, "uncalculated-zeros.xlsx", change).notes
        assert "may never have been calculated" in note

    def test_shared_formulas_and_cells_with_no_address(self, tmp_path):
        pairs = ("<f>[^<]*</f>", '<f t="shared" si="0"/>'), (' r="[A-D][0-9]"', "")
        table = self.rewritten(tmp_path, "uncalculated-zeros.xlsx", *pairs)
        assert table.numbers("b").tolist() == [5, 6, 7, 8]
        assert refusal(table.numbers, "count").code.value == "E403"

    def test_an_array_formula_fills_its_whole_range(self, tmp_path):
        array = '<c r="C2"><f t="array" ref="C2:D5">A2:B5*2</f><v>0</v>'
        pairs = ("<f>[^<]*</f>", ""), ('<c r="C2"><v>5</v>', array), ("<v>[678]</v>", "<v>0</v>")
        table = self.rewritten(tmp_path, "uncalculated-zeros.xlsx", *pairs)
        assert refusal(table.numbers, "count").code.value == "E403"


class TestPartialTotals:
    def test_the_warning_names_the_totals_and_a_remedy_that_works(self, tmp_path):
        (warning,) = doubts(modelspec.load(FAULTS / "partial-total.yaml"))
        assert "at year 2005; year 2006:" in warning
        remedy = re.search(r"as in `(.*?)`", warning)[1]
        mended = edited(tmp_path, "partial-total", ("sum(n, site)", remedy))
        assert doubts(mended) == []
        totals, sites, years = np.array([198, 204, 196, 202, 98, 101]), np.array([2, 2, 2, 2, 1, 1]), np.arange(6)
        # At the maximum, the expected and the observed totals have one mean year.
        growth = optimize.brentq(lambda g: np.average(years, weights=sites * g**years) - totals @ years / 999, 0.5, 2)
        assert mended.fit(jobs=1)["parameters"]["g"]["estimate"] == pytest.approx(growth, rel=1e-5)

    def warnings(self, folder, observe, rates=""):
        table = rows(
            "year,site,count,effort,visited,whole,never",
            [(1, "a", 5, 1, 1, 5, 5), (1, "b", 7, 2, 1, 7, ""), (2, "a", 6, 1, 1, 6, 6), (2, "b", "", "", 0, 3, "")],
        )
        text = f"""
            engine: matrix
            time: {{from: 1, to: 2, step: year}}
            axes: {{site: [a, b]}}
            data: {{d: d.csv, e: e.csv}}
            parameters: {{g: positive()}}
            states:
              n[site]: {{initial: 5, next: "g * n {rates}"}}
              m: {{initial: 5, next: g * m}}
            observe:
              {observe}
        """
        return build(folder, text, d=table, e="year,sites\n1,2\n2,1\n").warnings

    @pytest.mark.parametrize(
        ("observe", "rates"),
        [
            ("sum(d.count, site): poisson(m)", ""),
            ("log(sum(d.count, site)): normal(log(sum(n, site)), 1)", ""),
            ("mean(d.count, site): normal(mean(n, site), 1)", ""),
            ("sum(d.never, site): poisson(sum(n, site))", ""),
            ("sum(d.whole, site): poisson(sum(d.effort * n, site))", ""),
            ("sum(d.whole, site): poisson(m * sum(d.effort, site))", ""),
            ("d.whole: poisson(n)", "- 0.1 * sum(d.effort, site)"),
        ],
    )
    def test_other_totals_with_gaps(self, tmp_path, observe, rates):
        (warning,) = self.warnings(tmp_path, observe, rates)
        assert "year 2" in warning and "skips gaps" in warning

    @pytest.mark.parametrize(
        "observe",
        [
            "d.count: poisson(n)",
            "mean(d.count, site): normal(m, 1)",
            "sum(d.never, site): poisson(m)",
            "sum(d.count, site): poisson(sum(d.effort * n, site))",
            "sum(d.count, site): poisson(sum(d.visited * n, site))",
            "sum(d.count, site): poisson(m * sum(d.effort, site))",
            "sum(d.count, site): poisson(m * e.sites)",
            "sum(d.count, site) / sum(d.effort, site): normal(m, 1)",
            "d.count - mean(d.count, year): normal(n, 1)",
            "sum(d.count, site): {as: 'poisson(sum(n, site))', when: year < 2}",
        ],
    )
    def test_gaps_that_the_model_allows_for(self, tmp_path, observe):
        assert self.warnings(tmp_path, observe) == ()

    def test_standardising_is_no_total(self, tmp_path):
        table = rows("year,site,y", [(y, s, y * y) for y in (1, 2, 3) for s in "ab" if (y, s) != (2, "b")])
        text = """
            time: {from: 1, to: 3, step: year}
            axes: {site: [a, b]}
            data: {d: d.csv}
            observe:
              standardize(d.y, year): normal(standardize(log(d.y), year), 1)
        """
        assert build(tmp_path, text, d=table).warnings == ()

    def test_a_year_that_lacks_a_month(self, tmp_path):
        table = rows("year,month,y", [(y, m, 3) for y in (2001, 2002) for m in range(1, 13) if (y, m) != (2002, 5)])
        text = """
            engine: matrix
            time: {from: 2001-01, to: 2002-12, step: month}
            data: {d: d.csv}
            states: {n: {initial: 3, next: n}}
            observe:
              sum(d.y, month): poisson(sum(%s, month))
        """
        (warning,) = build(tmp_path, text % "n", d=table).warnings
        assert "at year 2002:" in warning and "`sum(n + 0 * d.y, month)`" in warning
        assert build(tmp_path, text % "n + 0 * d.y").warnings == ()


class TestUnsampledTimes:
    def test_the_warning_names_the_year_and_a_remedy_that_works(self, tmp_path):
        (year,) = set(range(2001, 2007)) - set(pd.read_csv(FAULTS / "unsampled-year.csv").year)
        (warning,) = doubts(modelspec.load(FAULTS / "unsampled-year.yaml"))
        assert f"no rows at year {year}," in warning
        when = re.search(r"`(when: .*?)`", warning)[1]
        mended = edited(tmp_path, "unsampled-year", ("poisson(n)", f"{{as: poisson(n), {when}}}"))
        assert (doubts(mended), mended.check().observations) == ([], 10)

    def warnings(self, folder, mean, absent, extra=()):
        cells = [(year, site) for year in (1, 2, 3) for site in "ab"]
        fish = [(*cell, 0.2) for cell in cells if cell not in absent for _ in range(10)]
        text = f"""
            time: {{from: 1, to: 3, step: year}}
            axes: {{site: [a, b], size: {{from: 0, to: 1, bins: 2}}}}
            data: {{d: {{file: d.csv, tally: count}}, e: e.csv}}
            parameters: {{m: positive()}}
            observe:
              d.count: poisson({mean})
        """
        effort = rows("year,site,hauls,heat", [(*cell, 2, 11) for cell in cells])
        return build(folder, text, d=rows("year,site,size", [*fish, *extra]), e=effort).warnings

    def test_a_place_that_was_missed_once(self, tmp_path):
        (warning,) = self.warnings(tmp_path, "m", [(2, "b")])
        assert "`when: year != 2 or site != b`" in warning

    def test_only_effort_shows_that_a_time_was_sampled(self, tmp_path):
        absent = [(2, "a"), (2, "b")]
        assert len(self.warnings(tmp_path, "m * exp(0.1 * e.heat)", absent)) == 1
        assert self.warnings(tmp_path, "m * e.hauls", absent) == ()
        assert self.warnings(tmp_path, "exp(m + log(e.hauls))", absent) == ()
        assert self.warnings(tmp_path, "m", absent, extra=[(2, "a", ""), (2, "b", "")]) == ()

    def test_a_code_among_the_sizes(self, tmp_path):
        (warning,) = self.warnings(tmp_path, "m", [], extra=[(1, "a", -99)])
        assert "missing: ['-99']" in warning


class TestCodesForGaps:
    def test_the_warning_names_the_line_and_a_remedy_that_works(self, tmp_path):
        (warning,) = doubts(modelspec.load(FAULTS / "minus-999.yaml"))
        assert "minus-999.csv:11: -999 in column `temp`" in warning and "`env`" in warning
        key = re.search(r"`(missing: .*?)`", warning)[1]
        assert doubts(edited(tmp_path, "minus-999", ("fill: mean", f"fill: mean, {key}"))) == []

    @pytest.mark.parametrize("code", [-9, -99, -99.9, -999.9, -9999, 99, 999, 9999, -1, -888, -32768, 9.97e36, -3.4e38])
    def test_usual_codes(self, code):
        assert gap_codes(np.array([11.6, 13.5, code, 10.7, np.nan, 12.0, code])) == [code]

    def test_codes_among_values_of_a_wide_range(self):
        assert gap_codes(np.array([0, 40_000, -999, 12, -9999.0])) == [-9999, -999]

    @pytest.mark.parametrize(
        "values",
        [[-1, 0, 1], [-1, 1], [3, 250, 999, 1400], [-9, -4, 2, 15], [97, 99, 100], [-999, -1500, -20], [0, 99]],
    )
    def test_real_values(self, values):
        assert gap_codes(np.array(values, dtype=float)) == []

    def test_an_impossible_code_is_not_met_with_another_distribution(self, tmp_path):
        text = "data: {d: {file: d.csv, rows: r}}\nobserve: {d.y: poisson(3)}"
        assert "missing: ['-999']" in refusal(build, tmp_path, text, d="y\n3\n-999\n4\n").hint

    def test_filled_values_that_count_as_observed(self, tmp_path):
        text = "data: {d: {file: d.csv, rows: r, fill: mean}}\nobserve: {d.y: poisson(d.x)}"
        assert build(tmp_path, text, d="x,y\n1,3\nNA,2\n3,4\n").warnings == ()
        assert "count as observed" in build(tmp_path, text, d="x,y\n1,3\n2,NA\n3,5\n").warnings[0]


class TestWordsAmongNumbers:
    def hint(self, folder, text):
        (folder / "d.csv").write_text(f"tag,y\na,4\nb,{text}\nc,6\n", encoding="utf-8")
        fault = refusal(read_table(folder / "d.csv").numbers, "y")
        assert (fault.code.value, fault.place.line) == ("E403", 3)
        return fault.hint

    @pytest.mark.parametrize("text", ["dead", "eaten", "<5", "> 100", "≤0.1", "50+", "5-10", "BDL", "trace", "-Inf"])
    def test_a_result_is_never_to_be_called_missing(self, tmp_path, text):
        hint = self.hint(tmp_path, text)
        assert "missing" not in hint and "bias" in hint

    @pytest.mark.parametrize("text", ["12*", "3 mm", "~40", "#DIV/0!"])
    def test_nor_is_a_number_with_a_remark(self, tmp_path, text):
        assert "missing" not in self.hint(tmp_path, text)

    @pytest.mark.parametrize("text", ["?", ".", "not measured", "#N/A", "-"])
    def test_a_sign_for_a_gap_may_be(self, tmp_path, text):
        assert f"missing: ['{text}']" in self.hint(tmp_path, text)

    def test_the_hint_for_a_bound_gives_the_censored_likelihood(self, tmp_path):
        observation = re.search(r"as in `(.*?)`", self.hint(tmp_path, "<5"))[1]
        text = f"""
            modelspec: 1
            data: {{d: {{file: d.csv, rows: r}}}}
            parameters: {{mean: 6, sd: 2}}
            observe:
              d.y: normal(mean, sd)
              {observation}
        """
        found = load(tmp_path, text, d="y,below\n7,\n,1\n9,\n").loglik()
        assert found.loglik == pytest.approx(stats.norm.logpdf([7, 9], 6, 2).sum() + stats.norm.logcdf(5, 6, 2))


class TestSummaryRows:
    def test_mean_and_sd_are_no_animals(self):
        checked = modelspec.load(FAULTS / "summary-rows.yaml").check()
        assert checked.observations == 4
        assert [re.search("`(.*)`", note)[1] for note in checked.notes] == ["Mean", "SD"]

    @pytest.mark.parametrize(
        ("last", "kept"),
        [
            ("Average (mm),18.8,21", 4),
            ("Std. Dev.,8.5,9.8", 4),
            ("SD,8.54,9.76", 4),
            ("n,4,4\nMin,10,11\nMax,30,34\nSum,75,84", 4),
            ("Mean,19,21\nCV,0.5,0.5\nTotal,75,84", 4),
            ("Mean length,18.75,21", 4),
            ("Max,30,31\nMean,21,23", 5),
            ("SD,12,14\nSE,4,7", 6),
            ("N,4,9", 5),
        ],
    )
    def test_a_name_that_may_be_a_tag_is_judged_by_its_numbers(self, tmp_path, last, kept):
        (tmp_path / "d.csv").write_text(f"tag,a,b\nA1,10,11\nA2,20,22\nA3,30,34\nA4,15,17\n{last}\n")
        assert len(read_table(tmp_path / "d.csv")) == kept

    @pytest.mark.parametrize(
        ("last", "kept"), [("18.75,21,Mean\n8.54,9.76,SD", 4), ("75,84,Total", 4), ("12,14,average", 5), ("9,9,Max", 5)]
    )
    def test_the_names_need_not_come_first(self, tmp_path, last, kept):
        (tmp_path / "d.csv").write_text(f"a,b,tag\n10,11,A1\n20,22,A2\n30,34,A3\n15,17,A4\n{last}\n")
        assert len(read_table(tmp_path / "d.csv")) == kept

    @pytest.mark.parametrize("last", ["5%", "<5", "dead"])
    def test_a_last_value_that_is_no_number_is_no_summary(self, tmp_path, last):
        (tmp_path / "d.csv").write_text(f"a,b\n10,11\n20,22\n30,34\n{last},4\n")
        assert refusal(read_table(tmp_path / "d.csv").numbers, "a").place.line == 5

    def test_a_grade_that_the_model_uses_is_no_summary(self, tmp_path):
        text = "data: {d: {file: d.csv, rows: r}}\nobserve: {d.y: poisson(3 + (d.state == good))}"
        assert build(tmp_path, text, d="y,state\n2,good\n4,average\n3,good\n5,poor\n").warnings == ()

    def test_summaries_further_up_get_a_warning(self, tmp_path):
        text = "data: {d: {file: d.csv, rows: r}}\nobserve: {d.y: poisson(3)}"
        (warning,) = build(tmp_path, text, d="tag,y\nA,2\nB,4\nMean,3\nC,5\nD,7\n").warnings
        assert "d.csv:4: the row `Mean`" in warning


class TestReplicates:
    AS_RECORDS = ("{d: replicates.csv}", "{d: {file: replicates.csv, rows: record}}")

    def test_the_hints_lead_to_each_counts_own_year(self, tmp_path):
        first = refusal(modelspec.load(FAULTS / "replicates.yaml").check)
        second = refusal(edited(tmp_path, "replicates", self.AS_RECORDS).check)
        assert "`rows: record`" in first.hint and "t == 0" not in second.hint
        (when,) = {re.search("`(when: .*?)`", fault.hint)[1] for fault in (first, second)}
        mended = edited(tmp_path, "replicates", self.AS_RECORDS, ("poisson(n)", f"{{as: poisson(n), {when}}}"))
        assert (mended.loglik().loglik, doubts(mended)) == (pytest.approx(-37.591836, abs=1e-6), [])

    @pytest.mark.slow
    def test_the_hint_holds_for_a_latent_state(self, tmp_path):
        state = '{initial: "normal(20, 3)", next: n, noise: "normal(predicted, 2)"}'
        observed = '{as: "normal(n, 4)", when: year == d.year}'
        changes = ("{initial: 20, next: g * n}", state), ("poisson(n)", observed)
        table = pd.read_csv(FAULTS / "replicates.csv")
        steps = table.year.to_numpy() - 2001
        covariance = 9 + 4 * np.minimum.outer(steps, steps) + 16 * np.eye(12)
        exact = stats.multivariate_normal.logpdf(table["count"], np.full(12, 20), covariance)
        assert edited(tmp_path, "replicates", self.AS_RECORDS, *changes).loglik().loglik == pytest.approx(exact)

    def test_an_axis_of_replicates_gives_the_same(self, tmp_path):
        spec = edited(tmp_path, "replicates", ("data:", "axes: {replicate: [1, 2, 3]}\ndata:"))
        table = pd.read_csv(FAULTS / "replicates.csv").assign(replicate=[1, 2, 3] * 4)
        table.to_csv(tmp_path / "replicates.csv", index=False)
        assert spec.loglik().loglik == pytest.approx(-37.591836, abs=1e-6)

    def test_setting_them_all_against_one_year_gets_a_warning(self, tmp_path):
        spec = edited(tmp_path, "replicates", self.AS_RECORDS, ("poisson(n)", "{as: poisson(n), when: t == 0}"))
        (warning,) = doubts(spec)
        assert "against year 2001" in warning and "`when: year == d.year`" in warning

    def test_a_tally_that_ignores_the_counts_gets_a_warning(self, tmp_path):
        spec = edited(tmp_path, "replicates", ("{d: replicates.csv}", "{d: {file: replicates.csv, tally: count}}"))
        assert "ignores its column" in doubts(spec)[0]

    def test_replicates_at_sites_by_month(self, tmp_path):
        text = """
            modelspec: 1
            engine: matrix
            time: {from: 2001-01, to: 2001-03, step: month}
            axes: {site: [a, b]}
            data: {d: {file: d.csv, rows: record}}
            states: {"n[site]": {initial: [2, 5], next: 2 * n}}
            observe:
              d.y: %s
        """
        table = "year,month,Site,y\n2001,1,b,4\n2001,1,b,6\n2001,3,a,9\n"
        when, pick = re.findall(
            "`(when: .*?|n\\[.*?)`", refusal(load(tmp_path, text % "poisson(n)", d=table).check).hint
        )
        found = load(tmp_path, text % f"{{as: 'poisson({pick})', {when}}}").loglik()
        assert found.loglik == pytest.approx(stats.poisson.logpmf([4, 6, 9], [5, 5, 8]).sum())
