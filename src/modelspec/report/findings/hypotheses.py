"""Which of a grid's hypotheses the data support, and which variant leads."""

from __future__ import annotations

from collections.abc import Iterator

from modelspec.errors import OriginNote
from modelspec.report.context import ReportContext
from modelspec.report.findings.statements import Statement, share
from modelspec.report.naming import level_words, variant_words
from modelspec.report.tables.columns import criterion_name
from modelspec.results.ranking import RankingRow
from modelspec.results.record import FitRecord

_RIVAL = 2.0  # variants within this of the best have much the same support (Burnham & Anderson 2002)
_CLEAR = 0.9  # the summed weight above which a level is called supported
_LEANING = 0.7
_MOST_LEVELS = 3


def named(fit: RankingRow | FitRecord, noun: str = "variant") -> str:
    return f"{noun} {fit.variant}" + (f" ({fit.name})" if fit.name else "")


def of_hypotheses(context: ReportContext) -> Iterator[Statement]:
    """The factors that the data decide, and those that they leave open."""
    labels = context.loaded.document.labels
    supported = []
    leanings: list[str] = []
    open_questions: list[str] = []
    for factor in dict.fromkeys(row["factor"] for row in context.support):
        leader, *others = sorted(
            (row for row in context.support if row["factor"] == factor), key=lambda r: -r["weight"]
        )
        # A level can gather weight merely by having more variants, so its best must also lead the other levels' best.
        if leader["weight"] >= _CLEAR and min(row["best_delta"] for row in others) > _RIVAL:
            supported.append(f"{level_words(labels, factor, leader['level'])} ({share(leader['weight'])})")
        else:
            rivals = [leader, *others][:_MOST_LEVELS]
            shares = (f"{level_words(labels, factor, row['level'])} ({share(row['weight'])})" for row in rivals)
            leans = leader["weight"] >= _LEANING and min(row["best_delta"] for row in others) > _RIVAL
            first, *rest = shares
            (leanings if leans else open_questions).append(
                first + (", over " if leans else ", or ") + ", or ".join(rest)
            )
    explained = ", each with its share of the weight of evidence"
    for text, items in (
        ("Of the hypotheses compared, the data support these", supported),
        ("The data favour one hypothesis here, but do not rule out its rivals", leanings),
        ("The data do not decide between these", open_questions),
    ):
        if items:
            yield Statement(f"{text}{explained}:", items)
            explained = ""


def of_leader(context: ReportContext) -> Iterator[Statement]:
    """Which variant leads, and how clearly."""
    results = context.ranked
    if not results:
        return
    count = len(results.ranking)
    ranked = [row for row in results.ranking if row.ranked]
    if len(ranked) < 2:
        which = f"only {named(ranked[0])}" if ranked else "none"
        yield Statement(f"Of {count:,} variants, {which} could be ranked.")
        return
    best, *others = ranked
    rivals = [row for row in others if row.delta is not None and row.delta <= _RIVAL]
    text = f"Of {len(ranked):,} variants ranked by {criterion_name(results.criterion)}, {named(best)} has the most"
    text += f" support, with {share(best.weight or 0)} of the weight."
    if rivals:
        who = f"{named(rivals[0])} is" if len(rivals) == 1 else f"{len(rivals):,} others are"
        text += f" It is no clear winner: {who} within {_RIVAL:g} of it."
    else:
        text += f" The next, {named(others[0])}, is {others[0].delta:,.1f} behind."
    if not best.ok and (sound := next((row for row in rivals if row.ok), None)):
        text += f" Unlike it, {named(sound)} passed its checks, and is only {sound.delta:.1f} behind."
    if (whole := len(context.loaded.document.grid.variants)) > count:
        text += f" The grid's other {whole - count:,} were not fitted."
    yield Statement(f"{text} The estimates given are from {context.variant} alone.")


def of_origin(context: ReportContext) -> list[Statement]:
    """Which variant made the simulated data; if it is in the ranking, with how it has fared."""
    document = context.loaded.document
    tables = {} if context.failed else context.model.tables
    origins = {context.loaded.library.made_by(name, table.entry) for name, table in tables.items()}
    for place, row in enumerate(context.ranked.ranking if context.ranked else [], 1):
        if (document.name, row.variant) in origins:
            levels = variant_words(document.labels, row.record.levels)
            fate = "ranks first" if row.ranked else "could not be ranked"
            if place > 1 and row.ranked:
                fate = f"ranks number {place:,}, and is {row.delta:,.1f} behind the best"
            return [Statement(f"The data were simulated from {named(row)} ({levels}). It {fate}.")]
    return [Statement(note) for note in context.simulated if isinstance(note, OriginNote)]
