"""Read a square projection matrix, whose rows are the stages moved to and columns those moved from.

The file may name its columns, its rows, both or neither. Names that are the axis's labels give the
order; names that are all different (V1, V2, ...) leave it to position; a mixture is an error.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from modelspec import limits
from modelspec.data.cells import BadCell, ReadOptions, Row, Sheet, column_of, quoted
from modelspec.data.header import filled, is_word
from modelspec.data.numbers import is_number, label_key, parse_numbers
from modelspec.data.sheets import open_sheet
from modelspec.errors import Code, Place, SpecError, fault, how_many, listing

_NO_OPTIONS = ReadOptions()
_SPARE_ROWS = 1_000  # read beyond those that the matrix needs


def read_matrix(
    path: Path,
    labels: Sequence[str],
    options: ReadOptions = _NO_OPTIONS,
    place: Place | None = None,
    notes: list[str] | None = None,
) -> NDArray[np.float64]:
    """The matrix, with rows and columns in the order of `labels`. What was assumed is added to `notes`."""
    size = len(labels)
    limits.enforce(size * size, limits.ARRAY_CELLS, "cells in one matrix", place)
    sheet = open_sheet(path, options, place)
    header, rows = _split_header(sheet, _block(sheet, labels), labels)
    row_names, rows = _split_row_names(sheet, header, rows, labels)
    column_names = header and _column_names(sheet, header, size)
    values = _values(sheet, rows, row_names or labels, column_names or labels, options)
    to = _order(row_names, labels, Place(sheet.file, rows[0][0]), "rows")
    source = _order(column_names, labels, Place(sheet.file, header and header[0]), "columns")
    if notes is not None:
        notes += sheet.notes
    # Names on one side alone order both, since a projection matrix lists its stages in one order.
    by_position = list(range(size))
    return values[np.ix_(to or source or by_position, source or to or by_position)]


def _block(sheet: Sheet, labels: Sequence[str]) -> list[Row]:
    """The rows, without comments, titles, footers, and empty rows and columns."""
    size = len(labels)
    cleaned = ((line, _uncommented(list(map(sheet.clean, cells)), labels)) for line, cells in sheet.rows)
    wanted = (row for row in cleaned if any(row[1]))
    rows: list[Row] = list(islice(wanted, size + _SPARE_ROWS))
    while len(rows) > size and _is_remark(rows[0], size, is_spare=len(rows) > size + 1):
        _note_skipped(sheet, rows.pop(0))
    while len(rows) > size and _is_remark(rows[-1], size, is_spare=len(rows) > size + 1):
        _note_skipped(sheet, rows.pop())
    used = {i for _, cells in rows for i, cell in enumerate(cells) if cell}
    if len(used) < size:  # then an empty column is part of the matrix, and is reported as such
        return rows
    return [(line, [cell for i, cell in enumerate(cells) if i in used]) for line, cells in rows]


def _note_skipped(sheet: Sheet, row: Row) -> None:
    sheet.note(row[0], f"skipped {quoted(filled(row[1])[0])}, which is not a row of the matrix.")


def _uncommented(cells: list[str], labels: Sequence[str]) -> list[str]:
    """No cells for a comment, unless it lists the labels, as the header that NumPy writes does."""
    if not cells or not (cells[0] == "#" or cells[0].startswith("# ")):
        return cells
    names = filled([cells[0][1:], *cells[1:]])
    return names if sorted(map(label_key, names)) == sorted(map(label_key, labels)) else []


def _is_remark(row: Row, size: int, is_spare: bool) -> bool:
    """A word with numbers after it is a named row with gaps, unless there are rows to spare."""
    cells = filled(row[1])
    narrow = len(cells) < size or (len(cells) <= size and len(cells[0].split()) > 2)
    return narrow and is_word(cells[0]) and (is_spare or " " in cells[0] or not any(map(is_number, cells)))


def _split_header(sheet: Sheet, rows: list[Row], labels: Sequence[str]) -> tuple[Row | None, list[Row]]:
    """The row of column names, if there is one, and the rows of the matrix."""
    size = len(labels)
    if not rows:
        raise _wrong_shape("the file is empty", size, Place(sheet.file))
    cells = rows[0][1]
    names = cells[-size:]
    no_numbers = any(map(is_word, names)) and not any(map(is_number, names))
    if no_numbers or (len(rows) == size + 1 and (_are_names(names, labels) or not cells[0])):
        header = rows[0]
        rows = rows[1:]
    else:
        header = None
    if len(rows) != size:
        line = rows[min(size, len(rows) - 1)][0] if rows else None
        count = how_many(len(rows), "row") if len(rows) < size + _SPARE_ROWS - 1 else "too many rows"
        raise _wrong_shape(f"the matrix has {count}", size, Place(sheet.file, line))
    return header, rows


def _are_names(texts: Sequence[str], labels: Sequence[str]) -> bool:
    """Numbers are names only if they are the labels, or count from 0 or 1. Otherwise they are rates."""
    keys = [label_key(text) for text in texts]
    counts = ([str(i + start) for i in range(len(labels))] for start in (0, 1))
    return any(map(is_word, texts)) or keys in counts or sorted(keys) == sorted(map(label_key, labels))


def _split_row_names(
    sheet: Sheet, header: Row | None, rows: list[Row], labels: Sequence[str]
) -> tuple[list[str] | None, list[Row]]:
    """The rows' names, if they have any, and the rows without them."""
    size = len(labels)
    first = [cells[0] for _, cells in rows]
    wide = any(len(cells) > size for _, cells in rows)
    has_corner = header is not None and len(header[1]) > size and not header[1][0]
    named = all(map(is_word, first)) or (wide and (has_corner or _are_names(first, labels)))
    if named:
        rows = [(line, cells[1:]) for line, cells in rows]
    for number, (line, cells) in enumerate(rows, 1):
        if len(cells) > size or all(len(other) < size for _, other in rows):
            cause = f"row {number} of the matrix has {how_many(len(cells), 'column')}"
            raise _wrong_shape(cause, size, Place(sheet.file, line))
    return first if named else None, [(line, [*cells, *[""] * (size - len(cells))]) for line, cells in rows]


def _column_names(sheet: Sheet, header: Row, size: int) -> Sequence[str]:
    line, cells = header
    if len(cells) not in (size, size + 1):
        raise _wrong_shape(f"the header names {how_many(len(filled(cells)), 'column')}", size, Place(sheet.file, line))
    return cells[-size:]


def _values(
    sheet: Sheet, rows: list[Row], to: Sequence[str], source: Sequence[str], options: ReadOptions
) -> NDArray[np.float64]:
    """The cells of the matrix as numbers. None may be empty."""
    cells = [cell for _, row in rows for cell in row]
    codes, texts = column_of(cells)

    def at(index: int, code: Code, problem: str, hint: str) -> SpecError:
        i, j = divmod(index, len(rows))
        cause = f"row {i + 1} ({quoted(to[i])}), column {j + 1} ({quoted(source[j])}) of the matrix {problem}"
        return fault(code, cause, Place(sheet.file, rows[i][0]), hint)

    try:
        values = parse_numbers(texts, options, sheet.delimiter, set)[codes]
    except BadCell as bad:
        code, hint = (bad.code, bad.hint) if bad.code is Code.AMBIGUOUS else (Code.MATRIX_FILE, "Write a number.")
        raise at(cells.index(bad.text), code, f"holds {quoted(bad.text)}, which {bad.problem}", hint) from None
    if np.isnan(values).any():
        index = int(np.isnan(values).argmax())
        problem = f"holds {quoted(cells[index])}, a missing value" if cells[index] else "is empty"
        raise at(index, Code.MATRIX_FILE, problem, "Write 0 where there is no transition.")
    return values.reshape(len(rows), len(rows))


def _order(names: Sequence[str] | None, labels: Sequence[str], place: Place, what: str) -> list[int] | None:
    """The position of each label among `names`, or None if they say nothing of the order."""
    if names is None:
        return None
    wanted = [label_key(label) for label in labels]
    keys = [label_key(name) for name in names]
    for spell in (str, _as_r_name):
        spelt = list(map(spell, keys))
        known = list(map(spell, wanted))
        if sorted(spelt) == sorted(known) and len(set(known)) == len(known):
            return [spelt.index(key) for key in known]
    counted = any(keys == [str(i + start) for i in range(len(keys))] for start in (0, 1))
    if counted or not set(keys) & set(wanted):  # R numbers rows from 1 and pandas from 0, whatever the ages
        return None
    cause = f"the {what} of the matrix are {listing(names)}, which only partly match {listing(labels)}"
    raise fault(Code.MATRIX_FILE, cause, place, "Give the file and the axis the same labels, each once.")


def _as_r_name(key: str) -> str:
    """R's read.csv makes `2YO` into `X2YO`, and `small juv` into `small.juv`."""
    return re.sub(r"[\W_]", ".", "x" + key if key[:1].isdigit() else key)


def _wrong_shape(cause: str, size: int, place: Place) -> SpecError:
    rows, numbers, labels = (how_many(size, noun) for noun in ("row", "number", "label"))
    hint = f"The file needs {rows} of {numbers}, with or without a header and row names."
    return fault(Code.MATRIX_FILE, f"{cause}, but the axis has {labels}", place, hint)
