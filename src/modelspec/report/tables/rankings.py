"""The tables of a sweep: the ranking, the support for each level, and the shares of r-squared."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Number
from typing import TYPE_CHECKING

from modelspec.notices import Kind, Notice
from modelspec.report.display import SCREEN_WIDTH, DisplayTable, TableColumn, TableRow
from modelspec.report.naming import variant_words
from modelspec.report.tables.columns import R_SQUARED, WEIGHT, criterion_name
from modelspec.results.ranking import RankingRow, factor_column
from modelspec.results.wording import words
from modelspec.spec.labels import Labels

if TYPE_CHECKING:
    from modelspec.results.storage.stored import StoredResults

_Keyed = list[list[tuple[Hashable, str]]]  # for each row, its remarks, each after the key that equal ones share

_FEW_REMARKS = 4
_FEW_FACTORS = 2  # with more, a variant is described by how it differs from the best
_DESCRIPTION = "hypotheses"


def ranking(results: StoredResults, most: int, brief: bool = False) -> tuple[DisplayTable, list[str]]:
    """The best `most` variants, and the numbered remarks that their short statuses refer to.

    A factor, the method and the way of integrating are shown only if the variants differ in it. Factors have a column
    each if those fit the screen and no level has a label. Otherwise one column describes each variant in words, and
    if `brief`, the least needed columns make room for it.
    """
    labels = results.loaded.document.labels
    rows = [row.to_dict() for row in results.ranking]
    statuses, remarks = short_statuses(results.ranking[:most])
    for row, status in zip(rows, statuses):
        row["status"] = status

    def varies(key: str) -> bool:
        return len({row[key] for row in rows} - {None}) > 1

    factors = [factor for factor in results.factors if varies(factor_column(factor))]
    ways = [each for each in (TableColumn("method"), TableColumn("integrated_by", "integrated by")) if varies(each.key)]
    scores = [
        TableColumn("variant"),
        TableColumn("name"),
        TableColumn(results.criterion, criterion_name(results.criterion), ".1f"),
        TableColumn("delta", "Δ", ".1f"),
        WEIGHT,
        TableColumn("status", "checks"),
    ]
    size = TableColumn("k")
    fit = [TableColumn("loglik", "log-lik.", ".1f"), R_SQUARED]
    by_factor = [TableColumn(factor_column(factor), labels.of(factor)) for factor in factors]
    table = DisplayTable(rows, [*scores, *by_factor, *ways, size, *fit], most)
    is_labelled = any(labels.get_level(factor, level) for factor in factors for level in results.factors[factor])
    if table.width <= SCREEN_WIDTH and not is_labelled:
        return table, remarks
    for row, description in zip(rows, _descriptions(results.ranking[:most], factors, labels)):
        row[_DESCRIPTION] = description
    described = TableColumn(_DESCRIPTION)
    columns = [*scores, size, described] if brief else [*scores, described, *ways, size, *fit]
    return DisplayTable(rows, columns, most), remarks


def _descriptions(rows: Sequence[RankingRow], factors: Sequence[str], labels: Labels) -> list[str]:
    """Each variant's hypotheses in words. If they are many, those after the first give only what differs from it."""
    best = rows[0].record.levels
    found = []
    for row in rows:
        levels = row.record.levels
        differing = [factor for factor in factors if levels[factor] != best[factor]]
        if len(factors) <= _FEW_FACTORS or len(differing) in (0, len(factors)):
            found.append(variant_words(labels, levels, factors))
        else:
            found.append(f"as {rows[0].variant}, but {variant_words(labels, levels, differing)}")
    return found


def short_statuses(rows: Sequence[RankingRow]) -> tuple[list[str], list[str]]:
    """Each row's status in a word or two, such as `doubtful [1]`; and the remarks that give them in full.

    Statuses that differ only in their figures share a remark, which quotes the first as an example. If that leaves
    more than a few, there is one remark for each kind of problem, and a status may refer to several.
    """
    whole: _Keyed = [[] if row.ok else [((row.standing, _without_figures(row.problems)), row.status)] for row in rows]
    by_kind: _Keyed = [[(_kind_of(problem), words(problem)) for problem in row.problems] for row in rows]
    keyed = whole if len({key for each in whole for key, _ in each}) <= _FEW_REMARKS else by_kind
    texts: dict[Hashable, Counter[str]] = {}
    statuses = []
    for row, own in zip(rows, keyed):
        for key, text in own:
            texts.setdefault(key, Counter())[text] += 1
        numbers = sorted({list(texts).index(key) + 1 for key, _ in own})
        statuses.append(row.standing.value + (f" [{','.join(map(str, numbers))}]" if numbers else ""))
    remarks = [
        f"[{number}] {'for example, ' if len(own) > 1 else ''}{next(iter(own))}"
        for number, own in enumerate(texts.values(), 1)
    ]
    return statuses, remarks


def _kind_of(problem: Notice) -> Hashable:
    """A problem's kind. One that is known only by its words, as an error is, goes by how they start."""
    if problem.kind in (Kind.TEXT, Kind.ERROR):
        return tuple(str(_without_figures(words(problem))).split()[:4])
    return problem.kind


def _without_figures(value: object) -> Hashable:
    """Notices, or one of their fields, as a key in which every number is alike."""
    if isinstance(value, Notice):
        return value.kind, _without_figures([value.fields[name] for name in sorted(value.fields)])
    if isinstance(value, list | tuple):
        return tuple(map(_without_figures, value))
    return None if isinstance(value, Number) else re.sub(r"\d[\d.,]*", "0", str(value))


def support(levels: Sequence[TableRow], labels: Labels | None = None) -> DisplayTable:
    """The summed weight of each level of each factor, and the best Δ among its variants."""
    known = labels or Labels()
    rows = [{**row, "meaning": known.get_level(str(row["factor"]), str(row["level"]))} for row in levels]
    columns = [TableColumn("factor"), TableColumn("level"), TableColumn("variants"), WEIGHT]
    return DisplayTable(rows, [*columns, TableColumn("best_delta", "best Δ", ".1f"), TableColumn("meaning")])


def partition(results: StoredResults) -> DisplayTable:
    """Each with/without factor's share of r-squared."""
    shares = [TableColumn(key, format=".3f") for key in ("independent", "joint", "alone")]
    from_zero = TableColumn("independent_from_zero", "independent, from a null of 0", ".3f")
    rows = [{**row, "factor": results.loaded.document.labels.of(row["factor"])} for row in results.partition()]
    return DisplayTable(rows, [TableColumn("factor"), *shares, from_zero])
