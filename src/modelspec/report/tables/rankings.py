"""The tables of a sweep: the ranking, the support for each level, and the shares of r-squared."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Number
from typing import TYPE_CHECKING

from modelspec.notices import Notice
from modelspec.report.display import DisplayTable, TableColumn, TableRow
from modelspec.report.tables.columns import R_SQUARED, WEIGHT, criterion_name
from modelspec.results.ranking import RankingRow, factor_column

if TYPE_CHECKING:
    from modelspec.results.storage.stored import StoredResults


def ranking(results: StoredResults, most: int) -> tuple[DisplayTable, list[str]]:
    """The best `most` variants, and the numbered remarks that their short statuses refer to.

    A factor, the method and the way of integrating have a column only if the variants differ in it.
    """
    rows = [row.to_dict() for row in results.ranking]
    statuses, remarks = short_statuses(results.ranking[:most])
    for row, status in zip(rows, statuses):
        row["status"] = status
    traits = [TableColumn(factor_column(factor), factor) for factor in results.factors]
    traits += [TableColumn("method"), TableColumn("integrated_by", "integrated by")]
    varying = [column for column in traits if len({row[column.key] for row in rows} - {None}) > 1]
    columns = [
        TableColumn("variant"),
        TableColumn("name"),
        TableColumn(results.criterion, criterion_name(results.criterion), ".1f"),
        TableColumn("delta", "Δ", ".1f"),
        WEIGHT,
        TableColumn("status", "checks"),
        *varying,
        TableColumn("k"),
        TableColumn("loglik", "log-lik.", ".1f"),
        R_SQUARED,
    ]
    return DisplayTable(rows, columns, most), remarks


def short_statuses(rows: Sequence[RankingRow]) -> tuple[list[str], list[str]]:
    """Each row's status in a word or two, such as `doubtful [1]`; and the remarks that give them in full.

    Statuses that differ only in their figures share a remark, which quotes the first as an example.
    """
    numbers: dict[Hashable, int] = {}
    in_full: dict[int, list[str]] = {}
    statuses = []
    for row in rows:
        if row.ok:
            statuses.append(row.standing.value)
            continue
        number = numbers.setdefault((row.standing, _without_figures(row.problems)), len(numbers) + 1)
        in_full.setdefault(number, []).append(row.status)
        statuses.append(f"{row.standing.value} [{number}]")
    remarks = []
    for number, texts in in_full.items():
        opening = "for example, " if len(set(texts)) > 1 else ""
        remarks.append(f"[{number}] {opening}{texts[0]}")
    return statuses, remarks


def _without_figures(value: object) -> Hashable:
    """Notices, or one of their fields, as a key in which every number is alike."""
    if isinstance(value, Notice):
        return value.kind, _without_figures([value.fields[name] for name in sorted(value.fields)])
    if isinstance(value, list | tuple):
        return tuple(map(_without_figures, value))
    return None if isinstance(value, Number) else str(value)


def support(levels: Sequence[TableRow]) -> DisplayTable:
    """The summed weight of each level of each factor, and the best Δ among its variants."""
    columns = [TableColumn("factor"), TableColumn("level"), TableColumn("variants"), WEIGHT]
    return DisplayTable(levels, [*columns, TableColumn("best_delta", "best Δ", ".1f")])


def partition(results: StoredResults) -> DisplayTable:
    """Each with/without factor's share of r-squared."""
    shares = [TableColumn(key, format=".3f") for key in ("independent", "joint", "alone")]
    from_zero = TableColumn("independent_from_zero", "independent, from a null of 0", ".3f")
    return DisplayTable(results.partition(), [TableColumn("factor"), *shares, from_zero])
