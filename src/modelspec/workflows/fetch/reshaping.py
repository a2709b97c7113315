"""Making a spec's table from an original, by its recipe. Cells stay text unless the recipe computes with them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from modelspec.data.numbers import label_key
from modelspec.data.tables import ReadOptions, Table, read_table
from modelspec.errors import Code, fault, listing, suggest
from modelspec.spec.tree import Text
from modelspec.workflows.fetch.declaration import ColumnRecipe, OriginalFile, TableRecipe

Columns = dict[str, list[str]]


def reshape(path: Path, original: OriginalFile, recipe: TableRecipe) -> Columns:
    """The columns of the table that `recipe` describes. A missing value is an empty cell."""
    table = _read(path, original)
    kept = _rows_kept(table, recipe)
    stacked = max(len(column.sources) for column in recipe.columns.values())

    def down_the_rows(sources: Sequence[list[str]]) -> list[str]:
        """A kept row gives one row for each stacked column, in which the other columns repeat."""
        return [sources[i % len(sources)][row] for row in kept for i in range(stacked)]

    columns = {
        str(name): down_the_rows([_converted(table, source, column) for source in column.sources])
        for name, column in recipe.columns.items()
    }
    counted = {
        str(name): [down_the_rows([_cells(table, source)]) for source in sources]
        for name, sources in recipe.count_distinct.items()
    }
    return _with_counts(columns, counted) if counted else columns


def _read(path: Path, original: OriginalFile) -> Table:
    table = read_table(path, ReadOptions(header=original.header, dates=original.dates), place=original.url.place)
    if not original.columns:
        return table
    if len(original.columns) != len(table.columns):
        cause = f"{path.name} has {len(table.columns)} columns, and `columns` names {len(original.columns)}"
        raise fault(Code.UNKNOWN_COLUMN, cause, original.columns[0].place, f"Its own are: {listing(table.columns)}.")
    return table.renamed(original.columns)


def _rows_kept(table: Table, recipe: TableRecipe) -> list[int]:
    kept = list(range(len(table)))
    for column, values in recipe.keep.items():
        cells = _cells(table, column)
        wanted = set(map(label_key, values))
        kept = [row for row in kept if label_key(cells[row]) in wanted]
        if not kept:
            cause = f"no row of {Path(table.file).name} is left with {listing(values)} in `{column}`"
            raise fault(Code.UNKNOWN_DATA_LABEL, cause, column.place, suggest(listing(values), cells, "values"))
    return kept


def _header(table: Table, column: Text) -> str:
    """The table's own spelling of a column. A fault is the recipe's, since the file has passed its hash."""
    header = table.find(column)
    if header is None:
        cause = f"{Path(table.file).name} has no column `{column}`"
        raise fault(Code.UNKNOWN_COLUMN, cause, column.place, suggest(column, table.columns, "columns"))
    return header


def _cells(table: Table, column: Text) -> list[str]:
    codes, labels = table.labels(_header(table, column))
    return [labels[code] if code >= 0 else "" for code in codes.tolist()]


def _converted(table: Table, column: Text, recipe: ColumnRecipe) -> list[str]:
    if recipe.times is not None or recipe.plus is not None:
        factor = 1 if recipe.times is None else recipe.times
        values = table.numbers(_header(table, column)) * factor + (recipe.plus or 0)
        # Fifteen digits drop the binary rounding of the product, so that 2.8 × 10 is written 28.
        return ["" if math.isnan(value) else f"{value:.15g}" for value in values.tolist()]
    if recipe.kind == "date":
        return [_iso_date(*parts) for parts in table.dates(_header(table, column)).tolist()]
    cells = _cells(table, column)
    if recipe.kind == "text":
        return cells
    return [cell.upper() if recipe.kind == "upper" else cell.lower() for cell in cells]


def _iso_date(year: int, month: int, day: int) -> str:
    """2005-10-03, or as much of it as is known."""
    return "-".join(f"{part:02d}" for part in (year, month, day) if part > 0)


def _with_counts(columns: Columns, counted: dict[str, list[list[str]]]) -> Columns:
    """One row for each combination of `columns`, with the number of distinct combinations of each of `counted`."""
    rows_by_group: dict[tuple[str, ...], list[int]] = {}
    for row, cells in enumerate(zip(*columns.values())):
        rows_by_group.setdefault(tuple(map(label_key, cells)), []).append(row)
    groups = [rows_by_group[key] for key in sorted(rows_by_group)]
    result = {name: [cells[rows[0]] for rows in groups] for name, cells in columns.items()}
    for name, sources in counted.items():
        units = [tuple(map(label_key, cells)) for cells in zip(*sources)]
        result[name] = [str(len({units[row] for row in rows if any(units[row])})) for rows in groups]
    return result
