"""The tables that the screen, notebooks and pages share."""

from dataclasses import replace

import pytest
from support import load

import modelspec
from modelspec.notices import Kind, notice
from modelspec.report import screens
from modelspec.report.display import DisplayTable, TableColumn
from modelspec.report.tables.rankings import short_statuses
from modelspec.results.ranking import RankingRow
from modelspec.results.record import FitRecord, ParameterRow

SITES = 30
SPEC = f"""
    modelspec: 1
    axes:
      site: {{from: 1, to: {SITES}}}
    data:
      d: d.csv
    parameters:
      effect[site]: normal(0, spread)
      spread: lognormal(0, 0.1)
      level: normal(0, 10)
    observe:
      d.y: normal(level + effect, 1)
"""


def test_one_table_gives_the_same_cells_as_text_and_as_html():
    rows = [{"name": "<a>", "x": 1.26, "sign": ">", "empty": None}, {"name": "b", "x": None}, {"name": "c", "x": 3.0}]
    columns = [TableColumn("name"), TableColumn("x", "size", ".1f", mark="sign"), TableColumn("empty")]
    table = DisplayTable(rows, columns, most=2)
    assert table.lines() == [
        "name     x",
        "----  ----",
        "<a>   >1.3",
        "b        -",
        "... and 1 more; --json has them all.",
    ]
    html = table.__html__()
    assert "&lt;a&gt;" in html and "<span>&gt;</span>1.3<" in html and "1 more rows" in html
    assert ">size<" in html and "empty" not in html


def test_statuses_that_differ_only_in_their_figures_share_a_remark():
    def doubtful(rhat, name):
        problem = notice(Kind.CHAINS_NOT_CONVERGED, rhat=rhat, high_rhat=[name], ess=900.0, low_ess=[])
        return RankingRow(FitRecord(1, None, {}, "nuts", problems=(problem,)), 0.0, 1.0)

    sound = RankingRow(FitRecord(1, None, {}, "nuts"), 0.0, 1.0)
    failed = RankingRow(FitRecord(1, None, {}, "nuts", failure=notice(Kind.WORKER_DIED)))
    rows = [doubtful(1.2, "a"), sound, doubtful(1.5, "b"), doubtful(1.7, "a"), failed]
    statuses, remarks = short_statuses(rows)
    assert statuses == ["doubtful [1]", "ok", "doubtful [2]", "doubtful [1]", "failed [3]"]
    assert remarks == [f"[1] for example, {rows[0].status}", f"[2] {rows[2].status}", f"[3] {failed.status}"]


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    data = "site,y\n" + "".join(f"{site},{site % 5}\n" for site in range(1, SITES + 1))
    return load(tmp_path_factory.mktemp("screens"), SPEC, d=data)


@pytest.fixture(scope="module")
def fit(spec):
    return spec.fit(method="laplace", starts=1, draws=50, jobs=1)


def screen_of(fit, monkeypatch, **changes):
    monkeypatch.setattr(fit._stored, "record", replace(fit.record, **changes))
    return list(screens.of_fit(fit._stored, {}))


def test_many_random_effects_do_not_bury_the_other_parameters(fit, monkeypatch):
    effects = {f"effect[{site}]": ParameterRow(estimate=site - 10.0) for site in range(1, SITES + 1)}
    lines = screen_of(fit, monkeypatch, parameters=effects | {"level": ParameterRow(2.0)})
    assert [line.split() for line in lines if line.startswith(("effect", "level"))] == [
        ["level", "2"],
        ["effect", "30", "-9", "20"],
    ]
    few = dict(list(effects.items())[:3])
    assert sum(line.startswith("effect[") for line in screen_of(fit, monkeypatch, parameters=few)) == 3


def test_the_page_lists_every_random_effect_after_the_rest(fit, tmp_path):
    page = fit.report(tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.count(">effect<wbr>[") == SITES
    assert page.index(">level</td>") < page.index(">effect<wbr>[")


@pytest.mark.parametrize(
    ("integrated_by", "words"),
    [("laplace", "out by the Laplace"), ("none", "not integrated out"), ("other", "out by"), ("exact", ""), (None, "")],
)
def test_a_fit_says_how_it_was_integrated_unless_exactly(fit, monkeypatch, integrated_by, words):
    for shown in ("\n".join(screen_of(fit, monkeypatch, integrated_by=integrated_by, notes=())), fit._repr_html_()):
        assert words in shown
        assert ("integrated out" in shown) == bool(words)


@pytest.mark.slow
def test_the_results_of_workflows_show_tables_in_a_notebook(spec):
    turtles = modelspec.load("loggerhead")
    assert ">0.945<" in turtles.analyze()._repr_html_()  # Crouse, Crowder & Caswell (1987)
    assert ">median<" in turtles.simulate(steps=3)._repr_html_()
    assert ">item<" in modelspec.compare(turtles, spec, way="specs")._repr_html_()
    seals = modelspec.load("harbor-seal")
    assert "from 20 draws" in seals.fit(starts=1, jobs=1).forecast(2, draws=20)._repr_html_()
    assert "The best value is" in spec.profile("level", [1, 2, 3], starts=1)._repr_html_()
