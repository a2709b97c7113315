"""A fit and its report, by a route that loads each dependency. `.ci/package` runs it, after a sweep."""

import math
from pathlib import Path

import openpyxl
import pooch  # noqa: F401  (only `fetch` imports it)
import rich.progress  # noqa: F401  (only a terminal does)

import modelspec

book = openpyxl.Workbook()
for row in [("y",), (3,), (5,), (4,), (8,)]:
    book.active.append(row)
book.save("invented.xlsx")

spec = {
    "modelspec": 1,
    "data": {"plots": {"file": "invented.xlsx", "rows": "plot"}},
    "parameters": {"mean": "positive()"},
    "observe": {"plots.y": "poisson(mean)"},
}
fit = modelspec.load(spec).fit(method="mle", out="fit")
assert math.isclose(fit.parameters.estimate["mean"], 5, rel_tol=1e-5)
assert fit.draws["posterior"]["mean"].dims == ("chain", "draw")
for report in (Path("fit/report.html"), Path("results/report.html")):
    assert "could not be made" not in report.read_text(encoding="utf-8")
