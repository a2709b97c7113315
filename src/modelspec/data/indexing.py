"""Finding which cell each row of a table belongs to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.data.clock import Clock
from modelspec.data.dimensions import Dimension
from modelspec.data.tables import Table
from modelspec.errors import Code, Faults, fault, located, suggest
from modelspec.graph.nodes import Integers
from modelspec.spec.schema import TableSpec
from modelspec.spec.tree import Text

BLANK, OUTSIDE = -1, -2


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
        raise fault(Code.UNKNOWN_COLUMN, f"{table.file} has no column `{name}`", getattr(name, "place", None), hint)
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
    for name, dimension in dimensions.items():
        if name in columns and dimension.axis not in clock.axes:
            with faults.gather():
                positions = positions_on(table, columns[name], dimension, pooled=entry.tally is not None)
                found.append(Indexer(dimension, (columns[name],), positions))
    faults.raise_any()
    return sorted(found, key=lambda indexer: indexer.dimension.axis)


def _time_indexers(table: Table, columns: Mapping[str, str], clock: Clock, lag: int) -> list[Indexer]:
    if not clock.calendar:
        names = ("time", "year", clock.unit or "", "date" if clock.unit == "year" else "")
        header = next((columns[name] for name in names if name in columns), None)
        return [_numbered_steps(table, header, clock, lag)] if header else []
    if header := columns.get("time") or columns.get("date"):
        return [_dated_steps(table, (header,), table.dates(header), clock, lag)]
    parts = ("year", "month") if clock.unit == "month" else ("year", "month", "day")
    if all(part in columns for part in parts):
        dates = np.ones((len(table), 3), dtype=np.int64)
        for i, part in enumerate(parts):
            month = clock.dimensions["month"]
            values = positions_on(table, columns[part], month) + 1 if part == "month" else _whole(table, columns[part])
            dates[:, i] = np.where(values > 0, values, -1)
        return [_dated_steps(table, tuple(columns[part] for part in parts), dates, clock, lag)]
    header = columns.get(clock.unit or "")
    if header and "year" not in columns and any(len(x) > 5 and x[0].isdigit() for x in table.labels(header)[1]):
        return [_dated_steps(table, (header,), table.dates(header), clock, lag)]
    found = [_numbered_steps(table, columns["year"], clock, lag, "year")] if "year" in columns else []
    for name in [name for name in ("month", "season") if name in columns][:1]:
        dimension = clock.dimensions[name]
        found.append(Indexer(dimension, (columns[name],), positions_on(table, columns[name], dimension)))
    return found


def _whole(table: Table, column: str) -> Integers:
    values = table.numbers(column)
    for row in np.flatnonzero((values % 1 > 0) | (np.abs(values) > 1e9))[:1]:
        cause = f"`{values[row]:g}` in column `{column}` should be a whole number"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), "Each row belongs to one step.")
    return np.nan_to_num(values, nan=np.iinfo(np.int32).min).astype(np.int64)


def _numbered_steps(table: Table, column: str, clock: Clock, lag: int, name: str = "time") -> Indexer:
    dimension = clock.dimensions[name]
    with located(table.place(0) if len(table) else None):
        clock.require_dates(f"a table with the column `{column}`")
    texts = table.labels(column)[1]
    if dimension.name == "year" and any(sum(map(text.count, "-/. ")) > 1 or "-" in text[1:] for text in texts):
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
    """Each row's position. If `pooled`, values past the ends go where the model sends them, with a note."""
    if dimension.edges is None and not (pooled and dimension.plus_group and dimension.values is not None):
        return _labelled(table, column, dimension)
    values = table.numbers(column)
    positions = dimension.positions(values)
    beyond = (positions < 0) & ~np.isnan(values)
    above = values > dimension.node.values[-1]
    strays = beyond if not pooled else beyond & ~above & (dimension.edges is None)
    for row in np.flatnonzero(strays)[:1]:
        cause = f"`{values[row]:g}` in column `{column}` is not on the axis `{dimension.name}`"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), dimension.hint(""))
    kept = dimension.plus_group or dimension.eviction in ("edge", "overflow")
    if beyond.any() and dimension.edges is not None:
        fate = "counted in its end bins" if kept else "left out"
        first = table.place(int(np.argmax(beyond)))
        table.notes.append(
            f"{first}: {beyond.sum()} values of `{column}` lie beyond `{dimension.name}`, and are {fate}."
        )
    return np.where(beyond, np.where(above, len(dimension) - 1, 0) if kept else OUTSIDE, positions)


def _labelled(table: Table, column: str, dimension: Dimension) -> Integers:
    codes, texts = table.labels(column, keep=dimension.given_labels)
    found = [dimension.find(Text(text)) for text in texts]
    faults = Faults()
    for code in [code for code, position in enumerate(found) if position is None][:5]:
        cause = f"`{texts[code]}` in column `{column}` is not a label of `{dimension.name}`"
        place = table.place(int(np.argmax(codes == code)))
        faults.add(Code.UNKNOWN_DATA_LABEL, cause, place, dimension.hint(texts[code]))
    faults.raise_any()
    return np.array([*found, BLANK], dtype=np.int64)[codes]
