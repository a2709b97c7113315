"""The page, the index and the notebook displays, on a sweep whose labels are all hostile."""

import base64
import csv
import json
import math
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from support import command, load, write

import modelspec
from modelspec.report import gallery
from modelspec.report.index import write_index

LABELS = ["<script>alert(1)</script>", "=1+1", "a$x$", "../x", r"b$\nope{$"]
YEARS = 12
SPEC = f"""
    modelspec: 1
    name: "../<b>name</b>"
    title: "</title><script>alert(2)</script>"
    notes: ["<img src=x onerror=alert(3)>"]
    time: {{from: 2001, to: {2000 + YEARS}, step: year}}
    axes:
      site: {json.dumps(LABELS)}
    data:
      survey: survey-simulated.csv
    parameters:
      level[site]: flat()
      slope:
        $trend: {{without: 0, with: flat()}}
      wave:
        $shape: {{"=2+2": 0, "<script>": flat()}}
    observe:
      survey.y: normal(level + slope * t + wave * cos(pi * t), 1)
    grid:
      factors:
        trend: [without, with]
        shape: ["=2+2", "<script>"]
      names:
        "../y": {{trend: with, shape: "=2+2"}}
"""
T = np.arange(YEARS)
Y = 0.8 * T[:, None] + np.arange(len(LABELS)) + np.sin(np.outer(T + 1, [1, 2, 4, 5, 7]))


class Page(HTMLParser):
    """A page as a browser would take it apart."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.tables, self._cell = [], "", [], False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._cell = True

    def handle_endtag(self, tag):
        self._cell = self._cell and tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.tables[-1][-1][-1] += data

    def all(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]

    def column(self, heading):
        """Of the first table that has it."""
        head, *rows = next(table for table in self.tables if heading in table[0])
        return [row[head.index(heading)] for row in rows]


def read(file):
    return Page(file.read_text(encoding="utf-8"))


def aic(trend, wave):
    """By least squares, with a known sd of 1."""
    columns = [np.tile(np.eye(len(LABELS)), (YEARS, 1))]
    columns += [np.repeat(x, len(LABELS))[:, None] for x, used in ((T, trend), (np.cos(np.pi * T), wave)) if used]
    design = np.hstack(columns)
    squares = np.linalg.lstsq(design, Y.ravel())[1][0]
    return squares + Y.size * math.log(2 * math.pi) + 2 * design.shape[1]


AIC = {1: aic(0, 0), 2: aic(1, 0), 3: aic(0, 1), 4: aic(1, 1)}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "project"
    folder.mkdir()
    with (folder / "survey-simulated.csv").open("w", newline="") as stream:
        rows = [(2001 + t, label, Y[t, i]) for t in T for i, label in enumerate(LABELS)]
        csv.writer(stream).writerows([("year", "site", "y"), *rows])
    return load(folder, SPEC).sweep(method="mle", by="aic", starts=1, jobs=1, out=folder / "results")


@pytest.fixture(scope="module")
def page(swept):
    return read(swept.folder / "report.html")


def test_the_page_opens_with_the_conclusion(page):
    weights = {variant: math.exp((min(AIC.values()) - value) / 2) for variant, value in AIC.items()}
    assert min(AIC, key=AIC.get) == 2 and AIC[4] - AIC[2] < 2
    opening = page.text[: page.text.index("Ranking")]
    assert f"variant 2 (../y) has the most support, with {1 / sum(weights.values()):.0%} of the weight" in opening
    assert "no clear winner: variant 4 is within 2" in opening
    supported, undecided = opening.split("the data support these")[1].split("do not decide between")
    assert "Trend: with (over 99%)" in supported and "shape: <script>" in undecided
    assert opening.index("What was found") < opening.index("How far to trust it")
    assert "rest on simulated data" in opening
    assert "Do not trust" not in page.text and "could not be made" not in page.text


def test_the_ranking_and_the_partition_are_shown(page):
    assert page.column("factor")[0] == "trend" and float(page.column("independent")[0]) > 0.5
    order = sorted(AIC, key=AIC.get)
    assert page.column("variant") == list(map(str, order))
    assert page.column("AIC") == [f"{AIC[variant]:.1f}" for variant in order]


def test_the_page_needs_nothing_else(page, swept):
    addresses = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert len(page.all("img")) == 5
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"url\(|@import", page.text)
    assert str(swept.folder.parent) not in page.text


def test_labels_stay_text_in_the_page(page):
    assert len(page.all("script")) == 1 and not page.all("b")
    assert not any(key.startswith("on") for _, attributes in page.tags for key in attributes)
    assert page.column("parameter")[: len(LABELS)] == [f"level[{label}]" for label in LABELS]
    assert set(page.column("shape")) == {"=2+2", "<script>"}
    assert "<img src=x onerror=alert(3)>" in page.text


def test_labels_stay_text_in_the_figures(page):
    drawings = [ElementTree.fromstring(base64.b64decode(img["src"].partition(",")[2])) for img in page.all("img")]
    texts = {element.text for drawing in drawings for element in drawing.iter("{http://www.w3.org/2000/svg}text")}
    assert texts >= {*LABELS, "shape: <script>", "SIMULATED DATA"}
    assert not any(element.tag.endswith("script") for drawing in drawings for element in drawing.iter())


def test_labels_stay_text_in_csv_files(swept):
    cells = set()
    for file in swept.folder.glob("*.csv"):
        with file.open(encoding="utf-8", newline="") as stream:
            cells |= {cell for row in csv.reader(stream) for cell in row}
    assert cells >= {"'=1+1", "'=2+2", "<script>", "a$x$", "../x", "../y"}
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_figures_are_saved_and_no_label_becomes_a_path(swept, kind, start):
    project = swept.folder.parent
    before = set(project.parent.rglob("*"))
    files = swept.save_figures(project / kind, kind)
    assert [file.name for file in files] == [
        f"{name}.{kind}" for name in ("support", "across-variants", "series", "fitted", "residuals")
    ]
    assert set(project.parent.rglob("*")) - before == {project / kind, *files}
    assert all(file.read_bytes().startswith(start) for file in files)
    assert [path.name for path in project.parent.iterdir()] == ["project"]


def test_the_command_reports_another_variant(swept, tmp_path):
    file = tmp_path / "new" / "page.html"
    found = command("report", swept.folder, "--variant", 4, "--out", file, "--json").json
    assert (found["report"], found["variant"], found["simulated"], found["problems"]) == (str(file), 4, True, [])
    assert read(file).column("parameter")[-2:] == ["slope", "wave"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--format", "svg"], "needs `--figures`"),
        (["--figures", "FOLDER/f", "--format", "gif"], "png, svg, pdf"),
        (["--out", "FOLDER/ranking.csv"], "ends in .html"),
        (["--set", "slope=1"], "cannot change a fit"),
        (["--variant", "9"], "variant"),
    ],
)
def test_bad_options_are_refused(swept, options, words):
    ran = command("report", swept.folder, *(option.replace("FOLDER", str(swept.folder)) for option in options))
    assert ran.status == 2 and words in ran.err


def test_a_folder_without_results_is_refused(tmp_path):
    ran = command("report", tmp_path)
    assert ran.status == 2 and "E504" in ran.err


def test_a_figure_that_cannot_be_drawn_becomes_a_line(swept, tmp_path, monkeypatch):
    def broken(context):
        raise ZeroDivisionError("<b>nothing to see</b>")

    monkeypatch.setitem(gallery.KINDS, "data", (broken,))
    page = read(swept.report(tmp_path / "page.html"))
    assert "could not be made: ZeroDivisionError: <b>nothing to see</b>." in page.text
    assert len(page.all("img")) == 3 and page.column("parameter")


def test_doubtful_and_failed_fits_are_warned_of(swept, tmp_path):
    import h5py

    folder = shutil.copytree(swept.folder, tmp_path / "results")
    for number, changes in ((2, {"status": "it stalled"}), (1, {"status": "failed: out of time", "aic": None})):
        with h5py.File(folder / f"variant-{number}.nc", "r+") as root:
            summary = json.loads(root.attrs["summary"]) | changes
            del summary["codes"]  # as in a released file, which has only the words
            root.attrs["summary"] = json.dumps(summary | ({"data_fingerprint": None} if number == 1 else {}))
    results = modelspec.open_results(folder)
    page = read(results.report())
    assert "Do not trust this fit: it stalled." in page.text
    assert "1 of 4 variants could not be ranked" in page.text
    assert page.column("checks") == ["doubtful [1]", "ok", "ok", "failed [2]"]
    assert "DOUBTFUL FIT · SIMULATED DATA" in [text.get_text() for text in results.plot("fitted").texts]
    assert "There is no fit of variant 1. It failed: out of time." in read(results.report(variant=1)).text


def test_notebooks_show_tables_and_warnings(swept):
    ranking, fit = Page(swept._repr_html_()), Page(swept.fit()._repr_html_())
    assert ranking.column("variant") == list(map(str, sorted(AIC, key=AIC.get)))
    assert fit.column("parameter")[0] == f"level[{LABELS[0]}]"
    for shown in (ranking, fit):
        assert "SIMULATED" in shown.text and not shown.all("script") and not shown.all("img")
    assert swept.plot("support")._repr_png_().startswith(b"\x89PNG")


def test_the_index_links_reports_and_shows_failures(swept, tmp_path):
    about = {"entry": "a #b", "title": "<script>", "source": None, "data": None, "error": None, "seconds": 1.0}
    published = {"quantity": "slope", "variant": 2, "published": 0.75, "ours": 0.8, "lower": 0.7, "upper": 0.9}
    published |= {"published_lower": None, "published_upper": None, "source": "Table 1"}
    sweep = {"criterion": "aic", "variants": 4, "ok": 4, "leader": swept.to_dict()["ranking"][0]}
    sweep |= {"leader_ok": True, "simulated": True}
    records = [
        about | {"run": "main", "folder": "a #b/main", "notes": swept.fit().notes, "published": [published]} | sweep,
        about | {"run": "matrix", "folder": "a #b/matrix", "analyses": [{"variant": 1, "lambda": 0.945}]},
        about | {"run": "broken", "folder": "a #b/broken", "error": "E204 unknown name `<b>`"},
    ]
    (tmp_path / "a #b" / "main").mkdir(parents=True)
    write(tmp_path / "a #b" / "main", "report.html", "")
    page = read(write_index(records, tmp_path / "index.html"))
    assert [a["href"] for a in page.all("a")] == ["#system-1", "./a%20%23b/main/report.html"]
    assert (page.column("published"), page.column("our 95% interval")) == (["0.75"], ["0.7 to 0.9"])
    assert page.column("λ") == ["0.945"]
    assert "1 failed" in page.text and "unknown name `<b>`" in page.text and "rests on simulated data" in page.text
    assert len(page.all("script")) == 1 and not page.all("b")


CLICKS = """<script>
const table = document.querySelector("#ranking table"), orders = [];
for (const name of ["AIC", "AIC", "log-lik.", "variant", "name", "name"]) {
  [...table.querySelectorAll("th button")].find(button => button.textContent === name).click();
  orders.push([...table.tBodies[0].rows].map(row => Number(row.cells[0].textContent)));
}
addEventListener("load", () => {
  document.title = JSON.stringify({orders, drawn: [...document.images].map(image => image.naturalWidth > 0)});
});
</script>"""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def test_a_browser_sorts_the_ranking(swept, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("no Chromium is on the PATH")
    copy = tmp_path / "clicked.html"
    copy.write_text((swept.folder / "report.html").read_text(encoding="utf-8") + CLICKS, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", *QUIET, f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    ran = subprocess.run([browser, *flags, "--dump-dom", copy.as_uri()], capture_output=True, check=True, timeout=300)
    seen = json.loads(re.search(r"<title>(.*?)</title>", ran.stdout.decode())[1])
    by_aic = sorted(AIC, key=AIC.get)
    # More terms never lower the likelihood, and only variant 2 has a name: blanks come last either way.
    assert seen["orders"] == [by_aic, by_aic[::-1], [1, 3, 2, 4], [1, 2, 3, 4], [2, 1, 3, 4], [2, 1, 3, 4]]
    assert seen["drawn"] == [True] * 5
