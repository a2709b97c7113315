"""The one reader for all tables: delimited text, xlsx workbooks and DataFrames.

Reading finds the header and the rows, and keeps the cells as text. A column becomes numbers, labels
or dates only when it is asked for as such, so that a column of remarks never stops a model.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from modelspec.data.body import read_body
from modelspec.data.cells import BadCell, Content, Mark, ReadOptions, TextColumn, add_key, is_missing, quoted
from modelspec.data.dates import has_short_year, parse_dates
from modelspec.data.header import is_word, take_header
from modelspec.data.numbers import is_value, label_key, marks_shown, parse_numbers
from modelspec.data.sheets import open_sheet
from modelspec.errors import Code, Place, SpecError, fault, listing, suggest

if TYPE_CHECKING:
    import pandas

__all__ = ["ReadOptions", "Table", "read_table"]

_NO_OPTIONS = ReadOptions()


def read_table(
    source: Path | pandas.DataFrame,
    options: ReadOptions = _NO_OPTIONS,
    *,
    name: str = "table",
    place: Place | None = None,
) -> Table:
    """Read a file or a DataFrame. `place` is where the spec names it; `name` stands in for a file's name."""
    if isinstance(source, str | os.PathLike):
        sheet = open_sheet(Path(source), options, place)
        content = read_body(sheet, *take_header(sheet, options, place))
        return Table(sheet.file, content, sheet.notes, options, sheet.delimiter)
    from modelspec.data.frames import read_frame  # pandas is slow to import

    file = f"<DataFrame {name}>"
    return Table(file, *read_frame(source, file, place), options)


class Table:
    """Columns of trimmed text under their headers. `dates` may add to `notes`."""

    def __init__(
        self,
        file: str,
        content: Content,
        notes: list[str],
        options: ReadOptions,
        delimiter: str | None = None,
    ) -> None:
        self.file = file
        self.columns = list(content.headers)
        self.notes = notes
        self._content = content
        self._options = options
        self._delimiter = delimiter
        self._absent = {label_key(text) for text in options.missing}
        self._numbers: dict[str, NDArray[np.float64]] = {}

    def __len__(self) -> int:
        return len(self._content.lines)

    def __repr__(self) -> str:
        return f"<Table {self.file}: {len(self):,} rows of {listing(self.columns)}>"

    def renamed(self, headers: Sequence[str]) -> Table:
        """The same cells, under a new name for each column."""
        content = self._content._replace(headers=list(map(str, headers)))
        return Table(self.file, content, self.notes, self._options, self._delimiter)

    def at_rows(self, rows: NDArray[np.int64]) -> Table:
        """A table of these rows, which may repeat. Each keeps its line."""
        columns = [TextColumn(column.codes[rows], column.texts) for column in self._content.columns]
        kept = [column.take(np.ones(len(rows), dtype=bool)) for column in columns]
        content = Content(self._content.headers, kept, self._content.lines[rows])
        return Table(self.file, content, self.notes, self._options, self._delimiter)

    def without(self, rows: Mapping[str, NDArray[np.bool_]]) -> Table:
        """The same table, with gaps for the numbers in these rows of these columns."""
        blanked = self.renamed(self.columns)
        blanked._numbers = {header: np.where(gaps, np.nan, self.numbers(header)) for header, gaps in rows.items()}
        return blanked

    def place(self, row: int) -> Place:
        """The file and line of a row, counted from 0."""
        return Place(self.file, int(self._content.lines[row]))

    def find(self, name: str) -> str | None:
        """The header that is `name`: exactly, or but for case and spaces, or but for punctuation too."""
        for key, headers in zip((name, label_key(name), _name_key(name)), self._headers_by_key):
            matches = headers.get(key, [])
            if len(matches) > 1:
                cause = f"{quoted(name)} could be any of the columns {listing(map(quoted, matches))}"
                raise fault(Code.AMBIGUOUS, cause, Place(self.file), "Give these columns different names.")
            if matches:
                return matches[0]
        return None

    def column_at(self, position: int) -> TextColumn:
        """The cells under one of `columns`, even if its header is repeated."""
        return self._content.columns[position]

    def text(self, column: str) -> list[str]:
        """The trimmed cells."""
        codes, texts = self._column(column)
        plain = list(map(str, texts))
        return [plain[code] for code in codes.tolist()]

    def numbers(self, column: str) -> NDArray[np.float64]:
        """A read-only array, with NaN for a missing value."""
        if column not in self._numbers:
            cells = self._column(column)
            with self._located(column, cells):
                values = self._as_numbers(cells)
            values.flags.writeable = False
            self._numbers[column] = values
        return self._numbers[column]

    def holds_numbers(self, column: str) -> bool:
        """Whether there is such a column, and it can be read as numbers."""
        try:
            self.numbers(column)
        except SpecError:
            return False
        return True

    def labels(self, column: str, keep: Collection[str] = ()) -> tuple[NDArray[np.int64], list[str]]:
        """A code for each row, -1 if it is missing, and the distinct texts in order of first appearance.

        A text that matches one in `keep` is a label even if, like `NA`, it spells a missing value.
        """
        codes, texts = self._column(column)
        missing = [self._is_missing(text) for text in texts]
        if keep and any(missing):
            kept = {label_key(text) for text in keep} - {""}
            missing = [absent and label_key(text) not in kept for text, absent in zip(texts, missing)]
        present = ~np.array(missing, dtype=bool)
        renumbered = np.where(present, np.cumsum(present) - 1, -1)
        return renumbered[codes], [str(text) for text, absent in zip(texts, missing) if not absent]

    def dates(self, column: str) -> NDArray[np.int64]:
        """Year, month and day for each row: 0 for a part that is not given, and all -1 if missing."""
        cells = self._column(column)
        with self._located(column, cells):
            dates = self._as_dates(cells)
        if short := next((t for t in cells.texts if not self._is_missing(t) and has_short_year(t)), None):
            row = _first_row(cells, short)
            note = f"{self.place(row)}: {quoted(short)} has no century; its year was read as {dates[row, 0]}."
            if note not in self.notes:
                self.notes.append(note)
        return dates

    @cached_property
    def digest(self) -> str:
        """A sha256 of what the cells mean, which does not depend on how the file spells them."""
        digest = hashlib.sha256(ascii((len(self), [label_key(name) for name in self.columns])).encode())
        for header, cells in zip(self.columns, self._content.columns):
            # As a number, a long history would lose its last occasions.
            is_history = self._options.histories and label_key(header) == "ch"
            meaning = cells.codes.astype("<i4").tobytes() + ascii(cells.texts).encode() if is_history else None
            digest.update(hashlib.sha256(meaning or self._meaning(cells)).digest())
        return digest.hexdigest()

    def _meaning(self, cells: TextColumn) -> bytes:
        """Bytes that are equal for two columns if they hold the same numbers, dates or labels, however spelt."""
        with suppress(BadCell):
            return b"numbers" + (self._as_numbers(cells) + 0.0).astype("<f8").tobytes()  # -0 + 0 is 0
        with suppress(BadCell):
            return b"dates" + self._as_dates(cells).astype("<i8").tobytes()
        # Beside empty cells, NA may be a label, so it is not made one of them.
        blank = "" in cells.texts
        codes, keys = cells.cleaned(lambda t: "" if not blank and self._is_missing(t) else label_key(t))
        return b"labels" + codes.astype("<i4").tobytes() + ascii(keys).encode()

    def _as_numbers(self, cells: TextColumn) -> NDArray[np.float64]:
        return parse_numbers(cells.texts, self._options, self._delimiter, lambda: self._marks)[cells.codes]

    def _as_dates(self, cells: TextColumn) -> NDArray[np.int64]:
        dates = parse_dates(["" if self._is_missing(t) else t for t in cells.texts], self._options.dates)
        return np.array(dates, dtype=np.int64).reshape(-1, 3)[cells.codes]

    def _is_missing(self, text: str) -> bool:
        return is_missing(text) or (bool(self._absent) and label_key(text) in self._absent)

    @cached_property
    def _marks(self) -> set[Mark]:
        """The decimal marks that the columns of numbers show."""
        columns = (cells.texts for cells in self._content.columns)
        numeric = (texts for texts in columns if all(is_value(t) or self._is_missing(t) for t in texts))
        return {mark for texts in numeric for mark in marks_shown(texts)}

    @cached_property
    def _headers_by_key(self) -> list[dict[str, list[str]]]:
        indexes: list[dict[str, list[str]]] = [{}, {}, {}]
        for header in self._content.headers:
            for index, key in zip(indexes, (header, label_key(header), _name_key(header))):
                index.setdefault(key, []).append(header)
        return indexes

    def _column(self, name: str) -> TextColumn:
        header = self.find(name)
        if header is None:
            hint = suggest(name, self.columns, "columns")
            raise fault(Code.UNKNOWN_COLUMN, f"there is no column {quoted(name)}", Place(self.file), hint, names=[name])
        return self._content.columns[self._content.headers.index(header)]

    @contextmanager
    def _located(self, column: str, cells: TextColumn) -> Iterator[None]:
        """A context that turns a bad cell into a fault, with its column and line."""
        try:
            yield
        except BadCell as bad:
            cause = f"{quoted(bad.text)} in column {quoted(self.find(column) or column)} {bad.problem}"
            row = _first_row(cells, bad.text)
            hint = bad.hint
            if row == 0 and self._opens_with_words():
                hint = "If this row gives units, delete it. Is it the header? "
                hint += add_key(f"header: {self.place(0).line}")
            raise fault(bad.code, cause, self.place(row), hint) from None

    def _opens_with_words(self) -> bool:
        """Whether the first row is a second line of the header, by the look of it."""
        first = [cells.cell(0) for cells in self._content.columns if cells.cell(0)]
        return len(first) > 1 and all(map(is_word, first))


def _first_row(cells: TextColumn, text: str) -> int:
    return int(np.argmax(cells.codes == cells.texts.index(text)))


def name_for(header: str) -> str:
    """The name by which a formula finds a column."""
    return header if header.isidentifier() else _name_key(header)


def _name_key(text: str) -> str:
    """The same for `Length (mm)`, `length.mm` and `length_mm`. The sign of `lag -1` is not punctuation."""
    key = label_key(text)
    return "_".join(re.findall(r"(?:(?<![^\W_])-(?=\d)|[<>+])|[^\W_]+", key)) or key
