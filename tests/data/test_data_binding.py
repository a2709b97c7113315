"""Laying tables on a model's axes, and deciding which cells are observed."""

import tracemalloc

import numpy as np
import pytest
from building import array, build, loaded, refusal, value
from numpy.testing import assert_allclose
from support import command

from modelspec.graph.evaluate import evaluate_on

NAN = np.nan
SITES = "time: {from: 2000, to: 2002, step: year}\naxes:\n  site: [E1, W2]\n  size: {from: 0, to: 0.6, bins: 3}\n"


def column(folder, entry, table, formula="d.y", context=SITES):
    return value(folder, formula, f"{context}\ndata:\n  d: {{file: d.csv, {entry}}}", d=table)


def test_site_spellings_are_matched(tmp_path):
    assert column(tmp_path, "", "SITE,y\nw2 ,2\n e1,1\n").tolist() == [1, 2]


def test_a_site_that_the_spec_lacks_lists_the_labels(tmp_path):
    fault = refusal(column, tmp_path, "", "site,y\nE1,1\nW9,2\n")
    assert (fault.code.value, fault.place.line) == ("E404", 3)
    assert "E1, W2" in fault.hint


def test_two_rows_for_one_cell_are_both_named(tmp_path):
    fault = refusal(column, tmp_path, "", "year,site,y\n2000,E1,1\n2000,W2,1\n2000.0,e1,2\n")
    assert fault.cause == "lines 2 and 4 are both for year 2000, site E1"


def test_rows_outside_the_time_range_are_left_out_with_a_note(tmp_path):
    spec = SITES + "data: {d: d.csv}\nrates: {y: d.y}\noutputs: y"
    model = build(tmp_path, spec, d="Year,y\n1999,9\n2001,1\n2003,9\n")
    assert_allclose(array(model, "y"), [NAN, 1, NAN])
    assert any("left out 2 rows outside the time range" in note for note in model.notes)


def test_tally_counts_rows_in_bins_closed_on_the_left(tmp_path):
    table = "site,mm\nE1,0\nE1,0.2\nE1,0.39\nE1,0.4\nW2,\n"
    assert column(tmp_path, "tally: y, axes: {size: mm}", table).tolist() == [[1, 2, 1], [0, 0, 0]]


def test_wide_has_a_column_for_each_label(tmp_path):
    table = "year,w2_se,E1_se\n2000,2,1\n2002,4,\n"
    assert_allclose(column(tmp_path, 'wide: {y: "{site}_se"}', table), [[1, 2], [NAN, NAN], [NAN, 4]])


def test_records_index_nothing_and_can_pick(tmp_path):
    table, context = "year,site,size,sex\n2001,W2,0.5,F\n2001,e1,0.1,M\n", SITES + "parameters:\n  p[site]: [10, 20]"
    formula = "(p + size + year)[site=d.site, size=d.size, year=d.year] + 100 * (d.sex == F)"
    assert_allclose(column(tmp_path, "rows: record", table, formula, context), [2121.5, 2011.1])


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("fill: mean", [2, 4, 4, 6, 4]),
        ("fill: draw", [2, 4, 4, 6, 4]),
        ("fill: interpolate", [2, 10 / 3, 14 / 3, 6, 6]),
        ("standardize: true", np.array([-1, NAN, NAN, 1, NAN]) / np.sqrt(2)),
    ],
)
def test_gaps_and_standardising(tmp_path, entry, expected):
    assert_allclose(column(tmp_path, entry, "time,y\n1,2\n4,6\n", context="time: {from: 1, to: 5}"), expected)


@pytest.mark.parametrize(
    ("time", "table", "step"),
    [
        ("from: 2000, to: 2002, step: year", "date,y\n2001-06-30,7\n", 1),
        ("from: 2000-11, to: 2001-03, step: month", "Year,Month,y\n2001,February,7\n", 3),
        ("from: 2000-11, to: 2001-03, step: month", "month,y\n2001-01,7\n", 2),
        ("from: 2000-01-03, to: 2000-01-31, step: week", "date,y\n16 Jan 2000,7\n", 1),
        ("from: 2000-02-27, to: 2000-03-02, step: day", "year,month,day,y\n2000,3,1,7\n", 3),
        ("from: 1, to: 5, step: week", "week,y\n5,7\n", 4),
    ],
)
def test_rows_find_their_step(tmp_path, time, table, step):
    assert np.flatnonzero(column(tmp_path, "", table, context=f"time: {{{time}}}") == 7).tolist() == [step]


@pytest.mark.parametrize(
    ("time", "table"),
    [
        ("from: 2000, to: 2001, step: year", "year,y\n1999,1\n2000,2\n2001,3\n"),
        ("from: 10, to: 15, every: 5", "time,y\n5,1\n10,2\n15,3\n"),
        ("from: 2000-01, to: 2000-02, step: month", "year,month,y\n1999,12,1\n2000,1,2\n2000,2,3\n"),
        ("from: 2000-12, to: 2001-01, step: month", "year,y\n1999,1\n2000,2\n2001,3\n"),
    ],
)
def test_a_lagged_table_reaches_before_the_first_step(tmp_path, time, table):
    assert column(tmp_path, "lag: 1", table, context=f"time: {{{time}}}").tolist() == [1, 2]


def test_whole_numbers_after_commas_and_spaces_are_not_dates(tmp_path):
    table = "year, age, y\n" + "".join(f"2000, {age}, {age + 10}\n" for age in range(1, 5))
    context = "time: {from: 2000, to: 2000, step: year}\naxes: {age: {from: 1, to: 4}}"
    assert column(tmp_path, "", table, context=context).tolist() == [[11, 12, 13, 14]]


def series(observe, time="from: 2000, to: 2004, step: year", state="{initial: 5, next: n}"):
    return f"engine: matrix\ntime: {{{time}}}\ndata: {{d: d.csv}}\nstates:\n  n: {state}\nobserve:\n  {observe}"


def counted(model):
    (found,) = model.observations
    return dict(zip(np.flatnonzero(found.counted).tolist(), evaluate_on(found.observed, found.axes)[found.counted]))


def test_years_without_rows_are_as_empty_rows(tmp_path):
    spec = series("d.y: poisson(n)")
    (some,) = build(tmp_path, spec, d="year,y\n2000,5\n2001,6\n2004,7\n").observations
    model = build(tmp_path, spec, d="year,y\n2000,5\n2001,6\n2002,\n2003,NA\n2004,7\n")
    assert counted(model) == {0: 5, 1: 6, 4: 7}
    assert some.observed is model.observations[0].observed


def test_a_cell_counts_only_if_the_data_of_its_distribution_are_present(tmp_path):
    model = build(tmp_path, series("d.y: poisson(n * d.effort)"), d="year,y,effort\n2000,5,1\n2001,6,\n2002,,1\n")
    assert counted(model) == {0: 5}
    assert any("1 value of `d.y` is left out" in note for note in model.notes)


def test_coarse_data_need_a_when(tmp_path):
    time, table = "from: 2000, to: 2001, step: month", "year,y\n2000,5\n2001,6\n"
    assert refusal(build, tmp_path, series("d.y: poisson(n)", time), d=table).code.value == "E309"
    assert counted(build(tmp_path, series("d.y: {as: poisson(n), when: month == Aug}", time), d=table)) == {7: 5, 19: 6}
    twice = series("d.y: {as: poisson(n), when: season == summer}", time)
    assert "3 steps" in refusal(build, tmp_path, twice, d=table).cause


ZEROS = "year,y\n2000,5\n2001,0\n2002,1\n"


def test_a_zero_under_a_lognormal_names_the_row_and_the_choices(tmp_path):
    fault = refusal(build, tmp_path, series("d.y: lognormal(log(n), 1)"), d=ZEROS)
    assert (fault.code.value, fault.place.line) == ("E408", 3)
    assert "zeros: missing" in fault.hint and "poisson" in fault.hint


@pytest.mark.parametrize("key", ["d.y", "log(d.y)", "log10(d.y)", "log(d.y / 5)", "log(d.y + 1)", "2 * log(d.y) - 1"])
def test_zeros_are_those_of_the_data_on_any_scale(tmp_path, key):
    model = build(tmp_path, series(f"{key}:\n    as: normal(n, 1)\n    zeros: missing"), d=ZEROS)
    assert list(counted(model)) == [0, 2]


def test_a_covariate_missing_in_one_year(tmp_path):
    spec = series("d.y: poisson(n)", state="{initial: 5, next: n * d.rain}")
    fault = refusal(build, tmp_path, spec, d="year,y,rain\n2000,5,1\n2001,5,1\n2002,5,\n2003,5,1\n")
    assert (fault.code.value, fault.place.line) == ("E407", 4)
    assert "`d.rain` is missing at year 2002" in fault.cause and "fill" in fault.hint


def test_a_poisson_mean_of_zero_names_the_time_and_the_cell(tmp_path):
    spec = SITES + "engine: matrix\ndata: {d: d.csv}\nstates:\n  n[site]: {initial: [1, 0], next: n}\n"
    loaded(tmp_path, spec + "observe:\n  d.y: poisson(n)", d="year,site,y\n2000,W2,0\n2001,W2,3\n2001,E1,3\n")
    message = "`d.y` is 3 at year 2001, site W2, which is impossible under `poisson` with mean 0"
    assert message in command("check", tmp_path / "spec.yaml").err
    assert message in command("loglik", tmp_path / "spec.yaml").err


def test_the_notes_of_a_matrix_file_are_passed_on(tmp_path):
    spec = (
        "engine: matrix\naxes: {k: [a, b]}\nstates:\n  n[k]: {initial: 1}\ntransitions:\n  A: {from: n, matrix: A.csv}"
    )
    model = build(tmp_path, spec, A="Rates of the year 1990\n0,0.5\n0.5,0\n")
    assert any("A.csv:1: skipped `Rates of the year 1990`" in note for note in model.notes)


def peak_bytes(folder, entry, observe, rows):
    years, sizes = 2000 + np.arange(rows) % 3, np.arange(rows) % 599 / 1000
    table = "year,site,size\n" + "".join(f"{year},E1,{size}\n" for year, size in zip(years.tolist(), sizes.tolist()))
    opened = loaded(folder, f"{SITES}data:\n  d: {{file: d.csv, {entry}}}\nobserve:\n  {observe}", d=table)
    tracemalloc.start()
    try:
        return opened.model(opened.variant()), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "observe"), [("tally: y", "d.y: poisson(1)"), ("rows: r", "d.size: normal(0, 1)")])
def test_memory_is_proportional_to_the_rows(tmp_path, entry, observe):
    model, peak = peak_bytes(tmp_path, entry, observe, 60_000)
    assert (sum(counted(model).values()) if "tally" in entry else model.n) == 60_000
    assert peak < 300 * 60_000


def test_a_plus_group_may_be_written_with_its_plus(tmp_path):
    context = "axes: {age: {from: 1, to: 3, plus_group: true}}"
    assert column(tmp_path, "", "age,y\n3+,7\n1,5\n2,6\n", context=context).tolist() == [5, 6, 7]
    assert refusal(column, tmp_path, "", "age,y\n2+,7\n", context=context).code.value == "E404"


def test_a_tally_counts_a_plus_group_written_with_its_plus(tmp_path):
    context = "axes: {age: {from: 1, to: 3, plus_group: true}}\ndata: {d: {file: d.csv, tally: n}}"
    assert value(tmp_path, "d.n", context, d="age\n1\n3+\n3\n7\n").tolist() == [1, 0, 3]


def test_a_day_that_its_month_lacks_is_refused(tmp_path):
    context = "time: {from: 2001-02-27, to: 2001-03-03, step: day}\ndata: {d: d.csv}"
    fault = refusal(value, tmp_path, "d.x", context, d="year,month,day,x\n2001,2,28,1\n2001,2,30,2\n")
    assert (fault.code.value, fault.place.line) == ("E411", 3)


def test_monthly_gaps_under_weekly_steps_lie_between_the_months_beside_them(tmp_path):
    context = "time: {from: 2001, to: 2002, step: week}\ndata: {d: {file: d.csv, fill: interpolate}}"
    table = "year,month,x\n2001,1,1\n2001,11,11\n2002,2,14\n2002,12,24\n"
    assert value(tmp_path, "d.x", context, d=table).ravel().tolist() == list(range(1, 25))


def test_a_variant_has_the_notes_of_its_own_matrix_alone(tmp_path):
    spec = """
        engine: matrix
        axes: {stage: [a, b]}
        states:
          n[stage]: {initial: 1}
        transitions:
          all: {from: n, matrix: $file.csv, kind: reproduction}
        grid: {factors: {file: [titled, bare]}}
    """
    opened = loaded(tmp_path, spec, titled="The first year\n0,1\n0.5,0\n", bare="0,1\n0.5,0\n")
    assert [len(opened.model(variant).notes) for variant in opened.variants()] == [1, 0]
