"""A fit and a ranking as a notebook shows them. Nothing is drawn or compiled."""

from __future__ import annotations

from modelspec.report import conclusion, tables
from modelspec.report.context import ReportContext
from modelspec.results.display import card

_VARIANTS, _PARAMETERS = 15, 40


def of_fit(context: ReportContext) -> str:
    record = context.fit.record if context.fit else None
    return card(
        f"{context.loaded.document.name}, {context.variant}",
        *([tables.parameters(record, _PARAMETERS), tables.criteria(record)] if record else []),
        lines=conclusion.of_fit(context) + context.other_notes,
        warnings=context.simulated + conclusion.warnings(context),
    )


def of_results(context: ReportContext) -> str:
    if not context.ranked:
        return of_fit(context)
    return card(
        context.loaded.document.name,
        tables.ranking(context.ranked, _VARIANTS),
        tables.support(context),
        lines=filter(None, conclusion.of_ranking(context)),
        warnings=context.simulated + conclusion.warnings(context),
    )
