"""A fit and a ranking as a notebook shows them. Nothing is drawn or compiled."""

from __future__ import annotations

from modelspec.report import conclusion, tables
from modelspec.report.context import ReportContext
from modelspec.results.display import card

_VARIANTS, _PARAMETERS = 15, 40


def of_fit(case: ReportContext) -> str:
    summary = case.fit.summary if case.fit else None
    return card(
        f"{case.loaded.document.name}, {case.variant}",
        *([tables.parameters(summary, _PARAMETERS), tables.criteria(summary)] if summary else []),
        lines=conclusion.of_fit(case) + case.other_notes,
        warnings=case.simulated + conclusion.warnings(case),
    )


def of_results(case: ReportContext) -> str:
    if not case.ranked:
        return of_fit(case)
    return card(
        case.loaded.document.name,
        tables.ranking(case.ranked, _VARIANTS),
        tables.support(case),
        lines=filter(None, conclusion.of_ranking(case)),
        warnings=case.simulated + conclusion.warnings(case),
    )
