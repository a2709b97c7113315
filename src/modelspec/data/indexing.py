"""Finding which cell each row of a table belongs to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.data.clock import Clock, shifted
from modelspec.data.dimensions import Dimension
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table
from modelspec.errors import Code, Faults, fault, how_many, located, suggest
from modelspec.graph.nodes import Integers
from modelspec.spec.schema import TableSpec
from modelspec.spec.tree import is_number

BLANK = -1
OUTSIDE = -2
_MOST_REPEATED = 0.05  # of the rows of a census sheet


@dataclass(frozen=True)
class Indexer:
    """The position of each row on one dimension, or BLANK, or OUTSIDE; and the columns that gave it."""

    dimension: Dimension
    columns: tuple[str, ...]
    positions: Integers


def require_column(table: Table, name: str) -> str:
    header = table.find(name)
    if header is None:
        hint = suggest(name, table.columns, "columns")
        cause = f"{table.file} has no column `{name}`"
        raise fault(Code.UNKNOWN_COLUMN, cause, getattr(name, "place", None), hint, names=[name])
    return header


def indexers(table: Table, entry: TableSpec, dimensions: Mapping[str, Dimension], clock: Clock) -> list[Indexer]:
    """One for each axis that has a column, outermost first."""
    for axis in entry.axes:
        if axis not in dimensions:
            raise fault(Code.UNKNOWN_AXIS, f"unknown axis `{axis}`", axis.place, suggest(axis, dimensions, "axes"))
    mapped = {str(axis): require_column(table, column) for axis, column in entry.axes.items()}

    def column(name: str) -> str | None:
        header = mapped.get(name) or table.find(name)
        return header if name in mapped or header not in mapped.values() else None

    columns = {name: header for name in dimensions if (header := column(name))}
    aliases = [name for name in ("date", "day", clock.unit or "date") if name not in dimensions]
    times = {name: header for name in (*clock.dimensions, *aliases) if (header := column(name))}
    found = _time_indexers(table, times, clock, entry.lag)
    if entry.lag and [indexer.dimension.name for indexer in found] not in (["time"], ["year"]):
        hint = "Give it a column `time`, `date` or `year`; or `year` and `month` for monthly steps."
        raise fault(Code.WRONG_VALUE, f"`lag` needs one series of times in {table.file}", hint=hint)
    faults = Faults()
    timed = list(found)
    for name, dimension in sorted(dimensions.items(), key=lambda item: not item[1].from_column):
        if name not in columns or dimension.axis in clock.axes:
            continue
        tags = [each for each in found if each.dimension.from_column and each.dimension.name in mapped]
        if name not in mapped and not entry.tally and _is_measured(table, columns[name], timed, tags):
            continue
        with faults.gather():
            positions = positions_on(table, columns[name], dimension, pooled=entry.tally is not None)
            found.append(Indexer(dimension, (columns[name],), positions))
    faults.raise_any()
    return sorted(found, key=lambda indexer: indexer.dimension.axis)


def _is_measured(table: Table, column: str, timed: list[Indexer], tags: list[Indexer]) -> bool:
    """Whether a column that is named like an axis holds measurements, as `size` or `stage` does in a census sheet.

    There, tags and times tell the rows apart already, and the column changes in the life of an individual.
    A few repeated rows are then a mistake, which is reported as such.
    """
    if not (timed and tags):
        return False
    rows = np.stack([each.positions for each in (*tags, *timed)], axis=1)
    codes = table.labels(column)[0]
    placed = (rows >= 0).all(axis=1)
    if len(np.unique(rows[placed], axis=0)) < (1 - _MOST_REPEATED) * placed.sum():
        return False
    individuals = rows[placed, : len(tags)]
    return len(np.unique(np.column_stack([individuals, codes[placed]]), axis=0)) > len(np.unique(individuals, axis=0))


def _time_indexers(table: Table, columns: Mapping[str, str], clock: Clock, lag: int) -> list[Indexer]:
    """How the rows are placed in time: by a column of dates or steps, or by year, month and season."""
    if not clock.calendar:
        names = ("time", "year", clock.unit or "", "date" if clock.unit == "year" else "")
        header = next((columns[name] for name in names if name in columns), None)
        return [_numbered_steps(table, header, clock, lag)] if header else []
    if header := columns.get("time") or columns.get("date"):
        return [_dated_steps(table, (header,), table.dates(header), clock, lag)]
    parts = ("year", "month") if clock.unit == "month" else ("year", "month", "day")
    if all(part in columns for part in parts):
        headers = tuple(columns[part] for part in parts)
        return [_dated_steps(table, headers, _joined_dates(table, clock, *headers), clock, lag)]
    header = columns.get(clock.unit or "")
    if header and "year" not in columns and any(map(_has_a_year, table.labels(header)[1])):
        return [_dated_steps(table, (header,), table.dates(header), clock, lag)]
    found = [_numbered_steps(table, columns["year"], clock, lag, "year")] if "year" in columns else []
    if name := next((name for name in ("month", "season") if name in columns), None):
        dimension = clock.dimensions[name]
        found.append(Indexer(dimension, (columns[name],), positions_on(table, columns[name], dimension)))
    return found


def _joined_dates(table: Table, clock: Clock, year: str, month: str, day: str | None = None) -> Integers:
    """Dates from a column for each part. A part that is missing is -1."""
    years = _whole(table, year)
    months = positions_on(table, month, clock.dimensions["month"]) + 1
    days = _whole(table, day) if day else np.ones_like(years)
    dates = np.stack([years, months, days], axis=1)
    dates[dates <= 0] = -1
    start = ((years - 1970) * 12 + months - 1).astype("M8[M]")
    length = (shifted(start, 1).astype("M8[D]") - start.astype("M8[D]")).astype(int)
    for row in np.flatnonzero((dates > 0).all(axis=1) & (days > length))[:1]:
        cause = f"`{days[row]}` in column `{day}` is not a day of {start[row]}, which has {length[row]}"
        raise fault(Code.NOT_A_DATE, cause, table.place(row), "Give the day of the month.")
    return dates


def _whole(table: Table, column: str) -> Integers:
    values = table.numbers(column)
    for row in np.flatnonzero((values % 1 > 0) | (np.abs(values) > 1e9))[:1]:
        cause = f"`{values[row]:g}` in column `{column}` should be a whole number"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), "Each row belongs to one step.")
    return np.nan_to_num(values, nan=np.iinfo(np.int32).min).astype(np.int64)


def _has_a_year(text: str) -> bool:
    """`2001-03`, as against `3` or `March`."""
    return len(text) > 5 and text[0].isdigit()


def _is_more_than_a_year(text: str) -> bool:
    """`2001-03` or `1/3/2001`, as against `2001.0` or `-50`."""
    return "-" in text[1:] or sum(map(text.count, "-/. ")) > 1


def _numbered_steps(table: Table, column: str, clock: Clock, lag: int, name: str = "time") -> Indexer:
    """Places rows by a column of years or of numbered steps."""
    dimension = clock.dimensions[name]
    with located(table.place(0) if len(table) else None):
        clock.require_dates(f"a table with the column `{column}`")
    texts = table.labels(column)[1]
    if dimension.name == "year" and any(map(_is_more_than_a_year, texts)):
        values = table.dates(column)[:, 0]
        blank = values < 0
    else:
        values = _whole(table, column)
        blank = np.isnan(table.numbers(column))
    known = dimension.node.values
    applies = values + lag * (1 if clock.calendar else clock.every)
    positions = dimension.positions(applies.astype(float))
    outside = (applies < known[0]) | (applies > known[-1])
    for row in np.flatnonzero((positions < 0) & ~outside & ~blank)[:1]:
        cause = f"`{values[row]}` in column `{column}` falls between two steps"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), "Check `from` and `every` under `time`.")
    return Indexer(dimension, (column,), np.where(blank, BLANK, np.where(outside, OUTSIDE, positions)))


def _dated_steps(table: Table, columns: tuple[str, ...], dates: Integers, clock: Clock, lag: int) -> Indexer:
    """Places rows in the steps that hold their dates."""
    with located(table.place(0) if len(table) else None):
        clock.require_dates(f"a table with the column `{columns[0]}`")
    needed = 1 if clock.unit == "month" else 2
    for row in np.flatnonzero(dates[:, needed] == 0)[:1]:
        cause = f"the date in column `{columns[0]}` does not say which {clock.unit} it is"
        hint = "Give whole dates; or, for coarser data, columns named `year` and `month`."
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), hint)
    steps = clock.steps_of(dates) + lag
    positions = np.where((steps < 0) | (steps >= clock.steps), OUTSIDE, steps)
    return Indexer(clock.time, columns, np.where((dates < 0).any(axis=1), BLANK, positions))


def positions_on(table: Table, column: str, dimension: Dimension, pooled: bool = False) -> Integers:
    """Each row's position. If `pooled`, values past the ends go where the model sends them."""
    return (_labelled if dimension.edges is None else _binned)(table, column, dimension, pooled)


def _binned(table: Table, column: str, dimension: Dimension, pooled: bool) -> Integers:
    """Each row's bin on a continuous axis. If rows are `pooled`, values beyond the ends follow its `eviction`."""
    values = table.numbers(column)
    positions = dimension.positions(values)
    beyond = (positions < 0) & ~np.isnan(values)
    if not beyond.any():
        return positions
    first = int(beyond.argmax())
    count = int(beyond.sum())
    if not pooled:
        cause = f"`{values[first]:g}` in column `{column}` is not on the axis `{dimension.name}`"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(first), dimension.hint(""))
    kept = dimension.eviction in ("edge", "overflow")
    lie, are = ("lies", "is") if count == 1 else ("lie", "are")
    fate = f"{lie} beyond `{dimension.name}`, and {are} {'counted in its end bins' if kept else 'left out'}"
    table.notes.append(f"{table.place(first)}: {how_many(count, 'value')} of `{column}` {fate}.")
    nearer_end = np.where(values > dimension.node.values[-1], len(dimension) - 1, 0)
    return np.where(beyond, nearer_end if kept else OUTSIDE, positions)


def _labelled(table: Table, column: str, dimension: Dimension, pooled: bool) -> Integers:
    """Each row's position on an axis of labels."""
    codes, texts = table.labels(column, keep=dimension.given_labels)
    last = len(dimension) - 1
    found = [last if pooled and _joins_plus_group(text, dimension) else dimension.find(text) for text in texts]
    faults = Faults()
    for code in [code for code, position in enumerate(found) if position is None][:5]:
        cause = f"`{texts[code]}` in column `{column}` is not a label of `{dimension.name}`"
        place = table.place(int(np.argmax(codes == code)))
        faults.add(Code.UNKNOWN_DATA_LABEL, cause, place, dimension.hint(texts[code]))
    faults.raise_any()
    return np.array([*found, BLANK], dtype=np.int64)[codes]


def _joins_plus_group(label: str, dimension: Dimension) -> bool:
    if not dimension.plus_group or dimension.values is None:
        return False
    number = label_key(label.removesuffix("+"))
    return is_number(number) and bool(float(number) > dimension.values[-1])
