"""The tables of peels and of folds. Each takes what a fit's diagnostics hold of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from modelspec.report.display import DisplayTable, TableColumn
from modelspec.spec.labels import Labels

Found = Mapping[str, Any]

_MOST_ROWS = 30
_LONGEST_NAME = 56
_ELPD = TableColumn("elpd", "log predictive density", ".2f")


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 3]}..."


def _standing(row: Found) -> str:
    """How a refit stands, in a word or two. The whole status has the reasons."""
    if row["loglik"] is None and row["k"] is None:
        return "failed"
    if row["elpd"] is None:
        return "not scored"
    return "ok" if row["ok"] else "doubtful"


def peels(found: Found) -> DisplayTable:
    """A row for each peel."""
    rows = [{**row, "status": _standing(row)} for row in found["peels"]]
    columns = [TableColumn("peel"), TableColumn("last_step", "data until"), TableColumn("n", "values fitted")]
    columns += [TableColumn("loglik", "log-likelihood", ".3f"), _ELPD, TableColumn("status")]
    return DisplayTable(rows, columns, _MOST_ROWS)


def revisions(found: Found, labels: Labels) -> DisplayTable:
    """Mohn's rho of each output. Of one with several cells, only the total is shown."""
    totals = {name: rho for name, rho in found["mohns_rho"].items() if "[" not in name}
    rows = [
        {"output": _shortened(labels.of(name)), "mohns_rho": rho, "reading": _revision_in_words(rho)}
        for name, rho in totals.items()
    ]
    columns = [TableColumn("output"), TableColumn("mohns_rho", "Mohn's rho", ".4f"), TableColumn("reading")]
    return DisplayTable(rows, columns, _MOST_ROWS)


def _revision_in_words(rho: float | None) -> str:
    if rho is None:
        return "not known for every peel"
    if abs(rho) < 0.005:
        return "hardly revised"
    return f"at first {abs(rho):.0%} too {'high' if rho > 0 else 'low'}"


def skill(found: Found, labels: Labels) -> DisplayTable:
    """How each observation's forecasts did beside the naive one."""
    rows = [
        {"observation": _shortened(labels.of(name)), **own, "reading": _skill_in_words(own["mase"])}
        for name, own in found["forecast_skill"].items()
    ]
    columns = [TableColumn("observation"), TableColumn("n", "forecasts"), TableColumn("mase", "MASE", ".2f")]
    return DisplayTable(rows, [*columns, TableColumn("reading")], _MOST_ROWS)


def _skill_in_words(mase: float | None) -> str:
    if mase is None:
        return "the data did not change"
    return "better than no change" if mase < 1 else "no better than no change"


def folds(found: Found) -> DisplayTable:
    """A row for each fold."""
    rows = [{**row, "fold": _shortened(row["fold"]), "status": _standing(row)} for row in found["folds"]]
    columns = [TableColumn("fold"), TableColumn("n_predicted", "values predicted"), _ELPD, TableColumn("status")]
    return DisplayTable(rows, columns, _MOST_ROWS)
