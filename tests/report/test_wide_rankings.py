"""A ranking of 216 variants with long names fits a terminal of 100 columns, and a page 1,200 pixels wide."""

import itertools
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest
from support import load

from modelspec.notices import Kind, notice
from modelspec.report import screens
from modelspec.report.context import ReportContext
from modelspec.report.page import Report
from modelspec.results.ranking import rank
from modelspec.results.storage.stored import StoredResults

FACTORS = {
    f"a_factor_with_a_very_long_name_{i}": [f"a_level_whose_name_goes_on_and_on_{j}" for j in range(count)]
    for i, count in enumerate([2, 3, 3, 3, 2, 2])
}
NAME = "the_simplest_model_of_them_all_with_nothing_that_varies_anywhere"
PROBLEMS = [Kind.NOT_IDENTIFIED, Kind.AT_BOUND, Kind.MISPLACED_INTERVALS]


@pytest.fixture(scope="module", params=["names", "labels"])
def wide(request, tmp_path_factory):
    """One real fit, ranked with 215 copies whose criteria, methods and problems differ."""
    folder = tmp_path_factory.mktemp("wide")
    labels = {f"{f}={x}": f"{x} of {f}, in many words".replace("_", " ") for f in FACTORS for x in FACTORS[f]}
    spec = f"""
        modelspec: 1
        data: {{d: {{file: d.csv, rows: plot}}}}
        parameters: {{level: flat()}}
        observe: {{d.y: "normal(level, 1)"}}
        grid: {json.dumps({"factors": FACTORS, "names": {NAME: {f: x[0] for f, x in FACTORS.items()}}})}
        labels: {json.dumps(labels if request.param == "labels" else {})}
    """
    loaded = load(folder, spec, d="y\n1\n2\n4\n")
    first = loaded.fit(method="mle", starts=1, jobs=1, out=folder / "results").record
    records = [first]
    for variant, kind in zip(loaded._loaded.variants()[1:], itertools.cycle(PROBLEMS)):
        number = variant.number
        shutil.copy(folder / "results" / "variant-1.nc", folder / "results" / f"variant-{number}.nc")
        changes = {"criteria": dict.fromkeys(first.criteria, 1e5 + number), "method": "laplace", "name": None}
        problems = (notice(kind, names=[f"level[{number}]", "x" * (number % 7)]),)
        records.append(replace(first, variant=number, levels=variant.levels, problems=problems, **changes))
    results = StoredResults(folder / "results")
    return StoredResults(results.folder, rank(records, results.criterion))


def test_the_screen_fits_100_columns_and_gives_equal_notes_once(wide):
    lines = list(screens.of_ranking(wide, 216, None))
    assert max(map(len, lines)) <= 100
    assert sum(bool(re.match(r" +\d+ .* (ok|doubtful)", line)) for line in lines) == 216
    assert sum(bool(re.match(r"\[\d+\]", line)) for line in lines) == len(PROBLEMS)


MEASURE = """<script>
addEventListener("load", () => {
  const boxes = [document.documentElement, ...document.querySelectorAll("#ranking .table")];
  const rows = document.querySelector("#ranking table").tBodies[0].rows.length;
  const spare = boxes.map(box => box.scrollWidth - box.clientWidth);
  document.title = JSON.stringify({width: innerWidth, rows, spare});
});
</script>"""


@pytest.mark.slow
def test_the_page_fits_1200_pixels(wide, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("no Chromium is on the PATH")
    page = tmp_path / "page.html"
    Report.write(ReportContext.of_fit(wide.fit(), wide), page)
    page.write_text(page.read_text(encoding="utf-8") + MEASURE, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--window-size=1200,900"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}"] + ["--no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    ran = subprocess.run([browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, check=True, timeout=300)
    seen = json.loads(re.search(r"<title>(.*?)</title>", ran.stdout.decode())[1])
    assert seen["width"] <= 1200 and seen["rows"] == 216 and not any(seen["spare"])
