"""Gather the rows below a header into columns, and set aside those that are not data.

Empty rows and columns go in silence. Anything else that is left out (comments, repeated headers,
totals, footers, row numbers, cells under no name) gets a note, and a row that is too long is an error.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from modelspec import limits
from modelspec.data.cells import Content, Row, Sheet, TextColumn, encode, quoted, trim
from modelspec.data.delimited import delimiter_hint
from modelspec.data.header import filled, is_word
from modelspec.data.numbers import is_spreadsheet_error, label_key
from modelspec.data.summaries import is_statistic, is_summary, may_name_a_statistic
from modelspec.errors import Code, Place, fault, how_many

ROW_NAMES = "row_names"
_CHUNK_ROWS = 500  # few enough that the garbage collector seldom sees them
_FOOTER_ROWS = 30
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?\b.{0,30}|.{1,30} total|sum:?|summe:?|gesamt:?", re.IGNORECASE)


@dataclass
class _Body:
    """The rows below a header, column by column. `kept` marks those that are still taken for data."""

    sheet: Sheet
    headers: list[str]
    columns: list[TextColumn]
    lines: NDArray[np.int64]
    lengths: NDArray[np.int64]  # cells in each row, not counting blanks that trail beyond the header
    kept: NDArray[np.bool_]

    def cells(self, row: int) -> list[str]:
        return [column.cell(row) for column in self.columns]

    def note(self, rows: NDArray[np.bool_], text: str) -> None:
        self.sheet.note_all(self.lines[rows & self.kept].tolist(), text)

    def drop(self, rows: NDArray[np.bool_], text: str) -> None:
        self.note(rows, text)
        self.kept &= ~rows


def read_body(sheet: Sheet, header: Row, sample: list[Row]) -> Content:
    """The table whose remaining rows are `sheet.rows`. `sample` is the first few of them."""
    headers = [sheet.clean(cell) for cell in header[1]]
    limits.enforce(len(headers), limits.TABLE_COLUMNS, "columns in one table", Place(sheet.file, header[0]))
    if _header_omits_row_names(sheet, len(headers), sample):
        headers.insert(0, "")
    if sheet.delimiter is None:  # the rows of a workbook end at their last value, so none is ragged
        rows = list(sheet.rows)
        width = max((len(cells) for _, cells in rows), default=0)
        limits.enforce(width, limits.TABLE_COLUMNS, "columns in one table", Place(sheet.file))
        headers += [""] * (width - len(headers))
        sheet.rows = iter(rows)
    body = _gather(sheet, headers)
    count = np.zeros(len(body.lines), dtype=np.int64)
    for column in body.columns:
        count += column.where(bool)
    body.kept = (count > 0) | (body.lengths > len(headers))
    _drop_comments(body, count)
    _drop_repeated_headers(body)
    _drop_footer(body)
    _check_lengths(body)
    _note_doubtful_rows(body)
    return _named_columns(body, header[0])


def _header_omits_row_names(sheet: Sheet, width: int, sample: list[Row]) -> bool:
    """R's write.table gives row names no header. They are quoted, or they count from 1."""
    if sheet.delimiter is None or not sample or any(len(cells) != width + 1 for _, cells in sample):
        return False
    names = [trim(cells[0]) for _, cells in sample]
    if len(set(names)) < len(names) or not any(trim(cells[-1]) for _, cells in sample):
        return False
    return sample[0][0] in sheet.quoted_lines or _are_row_numbers(names)


def _are_row_numbers(names: Sequence[str]) -> bool:
    """Whether `names` only number the rows, from 0 or 1."""
    return bool(names) and names[0] in ("0", "1") and all(n == str(i) for i, n in enumerate(names, int(names[0])))


def _gather(sheet: Sheet, headers: list[str]) -> _Body:
    """Reads the rows in chunks, so that each column holds each of its distinct texts only once."""
    width = len(headers)
    seen: list[dict[str, int]] = [{} for _ in headers]
    codes = [[np.zeros(0, dtype=np.int32)] for _ in headers]
    lines = [np.zeros(0, dtype=np.int64)]
    lengths = [np.zeros(0, dtype=np.int64)]
    count = 0
    rows = (row for row in sheet.rows if row[1])
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        count += len(chunk)
        limits.enforce(count * width, limits.ARRAY_CELLS, "cells in one table", Place(sheet.file))
        lines.append(np.array([line for line, _ in chunk]))
        lengths.append(np.array([width if len(c) == width else _length(c, width) for _, c in chunk]))
        padded = (c if len(c) == width else [*c[:width], *[""] * (width - len(c))] for _, c in chunk)
        for cells, known, parts in zip(zip(*padded), seen, codes):
            parts.append(encode(cells, known))
    columns = [TextColumn(np.concatenate(c), list(known)).cleaned(sheet.clean) for c, known in zip(codes, seen)]
    return _Body(sheet, headers, columns, np.concatenate(lines), np.concatenate(lengths), np.ones(count, bool))


def _length(cells: Sequence[str], width: int) -> int:
    length = len(cells)
    while length > width and not trim(cells[length - 1]):
        length -= 1
    return length


def _drop_comments(body: _Body, count: NDArray[np.int64]) -> None:
    first = body.columns[0]
    marked = first.where(lambda text: text.startswith("#") and not is_spreadsheet_error(text))
    if marked.any():
        alone = (count == 1) & (len(body.headers) > 1)
        spaced = first.where(lambda text: text.startswith(("# ", "## ")))
        body.drop(marked & (alone | spaced), "skipped a comment")
        body.note(marked, "read a row that starts with `#` as data; a comment starts with `#` and a space")


def _drop_repeated_headers(body: _Body) -> None:
    """Drops rows that repeat the header, as when files are joined, and refuses one in another order."""
    named = [(name, column) for name, column in zip(body.headers, body.columns) if name]
    names = {name.casefold() for name, _ in named}
    if not any(map(is_word, names)):
        return
    all_names = body.kept.copy()
    in_place = body.kept.copy()
    for name, column in named:
        all_names &= column.where(lambda text: text.casefold() in names)
        if not all_names.any():
            return
        in_place &= column.cleaned(str.casefold).where(name.casefold().__eq__)
    body.drop(in_place, "skipped a repeat of the header")
    for row in np.flatnonzero(all_names & ~in_place).tolist():
        if {column.cell(row).casefold() for _, column in named} == names:
            cause = "the header is repeated here with its columns in another order"
            place = Place(body.sheet.file, int(body.lines[row]))
            raise fault(Code.UNREADABLE_TABLE, cause, place, "Give all rows one order, under one header.")


def _drop_footer(body: _Body) -> None:
    """Drops the last rows, for as long as they look like notes or totals."""
    rows = np.flatnonzero(body.kept)
    dropped = []
    for end in range(len(rows) - 1, max(len(rows) - 1 - _FOOTER_ROWS, 0), -1):
        if not (kind := _footer_kind(body, int(rows[end]), rows[:end])):
            break
        dropped.append((int(rows[end]), kind))
    for row, kind in reversed(dropped):
        body.kept[row] = False
        body.sheet.note(int(body.lines[row]), f"skipped {quoted(filled(body.cells(row))[0])} as {kind}.")


def _footer_kind(body: _Body, row: int, above: NDArray[np.int64]) -> str | None:
    """What the last row is, if it is not data. It is data if its first filled cell also occurs above it."""
    cells = body.cells(row)
    column, text = next(((c, text) for c, text in zip(body.columns, cells) if text), (body.columns[0], ""))
    if not is_word(text):
        return "a summary row" if _ends_summaries(body, row, above) else None
    if (column.codes[above] == column.codes[row]).any():
        return None
    among_numbers = not any(is_word(column.cell(r)) for r in above[: min(20, len(above) // 2 + 1)].tolist())
    if _TOTAL.fullmatch(text) and (among_numbers or _is_plain_total(text)):
        return "a row of totals"
    if (among_numbers and is_statistic(text)) or _ends_summaries(body, row, above):
        return "a summary row"
    width = len(filled(body.headers))
    if text.startswith("=") and (width == 1 or len(filled(cells)) > 1):  # a formula without a result, in a row of data
        return None
    is_prose = len(text.split()) > 2 or ":" in text
    is_narrow = len(filled(cells)) == 1 < width or (
        body.sheet.delimiter is not None and body.lengths[row] != len(body.headers) and is_prose
    )
    recent = body.lines[[*above[-5:], row]]
    set_apart = bool((np.diff(recent) > 1).any())
    if is_narrow and (among_numbers or is_prose or set_apart):
        return "a footer"
    return "a footer" if is_prose and among_numbers and (set_apart or width == 1 or ":" in text) else None


def _ends_summaries(body: _Body, last: int, above: NDArray[np.int64]) -> bool:
    """Whether the table ends in rows named like statistics, of which at least one does summarise the rows above."""
    labels: dict[int, str] = {}
    for row in [last, *reversed(above[1:][-_FOOTER_ROWS:].tolist())]:
        label = next(filter(is_word, filled(body.cells(row))), "")
        if not may_name_a_statistic(label) or label in labels.values():
            break
        labels[row] = label
    if not labels:
        return False
    records = above[above < min(labels)].tolist()
    columns = [[column.cell(row) for row in records] for column in body.columns]
    return any(is_summary(label, body.cells(row), columns) for row, label in labels.items())


def _is_plain_total(text: str) -> bool:
    """Whether a label can only mean a total. `Total nitrogen` does not, and `Sum` may be short for summer."""
    return text.lower().rstrip(":s") in ("total", "grand total")


def _check_lengths(body: _Body) -> None:
    """Refuses a row that is longer than the header, and notes those that are shorter."""
    width = len(body.headers)
    too_long = np.flatnonzero(body.kept & (body.lengths > width))
    if len(too_long):
        row = too_long[0]
        cause = f"this row has {how_many(body.lengths[row], 'cell')}, but the header has {width}"
        place = Place(body.sheet.file, int(body.lines[row]))
        raise fault(Code.UNREADABLE_TABLE, cause, place, delimiter_hint(body.sheet.delimiter))
    if body.sheet.delimiter is not None:
        named = max(i for i, name in enumerate(body.headers, 1) if name)
        body.note(body.lengths < named, "a row is shorter than the header; its last cells count as missing")


def _note_doubtful_rows(body: _Body) -> None:
    """Notes rows that were kept but may be totals, and blank lines that may be missing values."""
    rows = np.flatnonzero(body.kept)
    named = [column for name, column in zip(body.headers, body.columns) if name]
    for column in named[:3]:
        totals = column.where(lambda text: not text[-1:].isdigit() and _TOTAL.fullmatch(text))
        body.note(totals, "a row that may hold totals was read as data")
    if len(rows) > 2 and np.flatnonzero(~named[0].where(bool)[rows]).tolist() == [len(rows) - 1]:
        text = "only this last row has no first cell. It was read as data; delete it if it holds totals."
        body.sheet.note(int(body.lines[rows[-1]]), text)
    if len(named) == 1:
        gaps = body.lines[rows[:-1]][np.diff(body.lines[rows]) > 1] + 1
        body.sheet.note_all(gaps.tolist(), "a line with no value is no row; write NA for a missing value")


def _named_columns(body: _Body, header_line: int) -> Content:
    """The kept rows of the columns that have names. A first column with no name may hold the rows' names."""
    lines = body.lines[body.kept]
    content = Content([], [], lines)
    leading = True
    for position, (name, whole) in enumerate(zip(body.headers, body.columns), 1):
        column = whole if body.kept.all() else whole.take(body.kept)
        if not name and not any(column.texts):
            continue
        if name:
            content.headers.append(name)
            content.columns.append(column)
        elif not leading:
            line = int(lines[column.where(bool).argmax()])
            body.sheet.note(line, f"left out column {position}, which holds values but has no name.")
        elif len(column.texts) == len(lines) and _are_row_numbers([label_key(text) for text in column.texts]):
            body.sheet.note(header_line, "left out the first column, which only numbers the rows.")
        else:
            body.sheet.note(header_line, f"the first column has no name, so it is called `{ROW_NAMES}`.")
            content.headers.append(ROW_NAMES)
            content.columns.append(column)
        leading = False
    return content
