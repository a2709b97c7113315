"""What peels and folds have found, as sentences that each lead to a table: for the screen, notebooks and the page."""

from __future__ import annotations

import textwrap

from modelspec.report.display import DisplayTable
from modelspec.report.tables import validation as tables
from modelspec.results.record import CROSS_VALIDATION, RETROSPECTIVE
from modelspec.results.storage.stored import StoredFit

_WIDTH = 100
_PEELS = "Each peel is a fit without the last steps of the data. elpd scores its forecast of the next step."
_REVISIONS = (
    "Mohn's rho says how the latest estimate stood, on average, to what all the data now say of that step. Beyond "
    "about 0.2 either way, look for a rate that changes in time and that the model holds constant."
)
_SKILL = "MASE is the error of those forecasts, over that of assuming no change. Below 1, the model does better."


def validation_sections(fit: StoredFit) -> list[tuple[str, DisplayTable]]:
    """Each table with the sentence that leads to it; none for a fit without peels or folds."""
    labels = fit.loaded.document.labels
    sections = []
    if of_peels := fit.record.diagnostics.get(RETROSPECTIVE):
        sections.append((_PEELS, tables.peels(of_peels)))
        sections.append((_REVISIONS, tables.revisions(of_peels, labels)))
        sections.append((_SKILL, tables.skill(of_peels, labels)))
    if of_folds := fit.record.diagnostics.get(CROSS_VALIDATION):
        sections.append((_of_folds(of_folds), tables.folds(of_folds)))
    return [(sentence, table) for sentence, table in sections if table]


def _of_folds(found: tables.Found) -> str:
    count = len(found["folds"])
    if found["elpd"] is None:
        unscored = sum(fold["elpd"] is None for fold in found["folds"])
        return f"Cross-validation has no total, as {unscored:,} of its {count:,} folds could not be scored."
    error = "" if found["se"] is None else f" (se {found['se']:.2f})"
    return (
        f"Each fold was predicted by a fit without it. Their log predictive densities sum to elpd {found['elpd']:.2f}"
        f"{error}, so cv is {found['cv']:.2f}. Among models with the same folds, the lowest cv predicts best."
    )


def validation_title(fit: StoredFit) -> str:
    return f"{fit.loaded.document.name}, {fit.variant}, fitted by {fit.record.method}"


def validation_lines(fit: StoredFit) -> list[str]:
    """The screen of `modelspec validate`."""
    lines = textwrap.wrap(validation_title(fit), _WIDTH)
    for sentence, table in validation_sections(fit):
        lines += ["", *textwrap.wrap(sentence, _WIDTH), "", *table.lines()]
    return lines
