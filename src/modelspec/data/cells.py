"""What the parts of the table reader share: its options, rows as a file has them, and columns of text."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelspec.errors import Code, listing

Mark = Literal[".", ","]
Order = Literal["dmy", "mdy", "ymd"]

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "null", "<na>"})
_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060"
_PADDING = re.compile(rf"[\s{_INVISIBLE}]*")
_GUARDED = re.compile(r"'+\s*[=+@-]")


@dataclass(frozen=True)
class ReadOptions:
    """The keys of a table's entry under `data` that settle what its file leaves open."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Mark | None = None
    dates: Order | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    histories: bool = False  # it holds capture histories, so times may name its columns, and `ch` is text
    covariates: tuple[str, ...] | None = None


class StoredCell(str):
    """A number that its source held as a number, so that its point is beyond doubt a decimal point."""

    __slots__ = ()


Row = tuple[int, Sequence[str]]  # the line on which it starts, and its cells


@dataclass
class Sheet:
    """The rows of a file, before anything is known of its header. They can be walked once."""

    file: str
    rows: Iterator[Row]
    notes: list[str]
    delimiter: str | None = None  # None in a workbook
    quoted_lines: frozenset[int] = field(default_factory=frozenset)  # early lines that open with a quote

    def note(self, line: int, text: str) -> None:
        self.notes.append(f"{self.file}:{line}: {text}")

    def note_all(self, lines: Sequence[int], text: str) -> None:
        """One note for something that was found on each of `lines`, if there are any."""
        if lines:
            word = "lines" if len(lines) > 2 else "line"
            others = f" (also on {word} {listing(lines[1:], 6)})" if len(lines) > 1 else ""
            self.note(lines[0], f"{text}{others}.")

    def clean(self, cell: str) -> str:
        """Trim a cell, and take off the apostrophe that keeps a spreadsheet from running it."""
        cell = trim(cell)
        if cell.startswith("'") and self.delimiter is not None and _GUARDED.match(cell):
            return trim(cell[1:])
        return cell


class TextColumn(NamedTuple):
    """Each distinct text is held, and later parsed, once. Row i holds `texts[codes[i]]`."""

    codes: NDArray[np.int32]
    texts: list[str]

    def cell(self, row: int) -> str:
        return self.texts[int(self.codes[row])]

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """The rows whose text passes `test`."""
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def take(self, rows: NDArray[np.bool_]) -> TextColumn:
        """Only these rows, with only their texts, in order of first appearance."""
        used, first, codes = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        order = np.argsort(first)
        return TextColumn(np.argsort(order).astype(np.int32)[codes], [self.texts[i] for i in used[order].tolist()])

    def cleaned(self, clean: Callable[[str], str]) -> TextColumn:
        """A copy with `clean` applied to every text, merging those that become the same."""
        texts = list(map(clean, self.texts))
        if texts == self.texts:
            return self
        merged = column_of(texts)
        return TextColumn(merged.codes[self.codes], merged.texts)


class Content(NamedTuple):
    """A table's headers and columns, and the line of each row."""

    headers: list[str]
    columns: list[TextColumn]
    lines: NDArray[np.int64]


class BadCell(Exception):
    """A text that cannot be parsed. The table, which knows its line and column, makes it a fault."""

    def __init__(self, text: str, code: Code, problem: str, hint: str = "") -> None:
        super().__init__(text, code, problem, hint)
        self.text = text
        self.code = code
        self.problem = problem
        self.hint = hint


def encode(cells: Sequence[str], seen: dict[str, int]) -> NDArray[np.int32]:
    """The code of each cell in `seen`, to which new texts are added."""
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.int32)


def column_of(cells: Sequence[str]) -> TextColumn:
    seen: dict[str, int] = {}
    return TextColumn(encode(cells, seen), list(seen))


def trim(text: str) -> str:
    """A cell's text without the spaces and invisible characters at its ends."""
    if isinstance(text, StoredCell):
        return text
    text = text.strip()
    if text.isascii():
        return text
    start = _PADDING.match(text)
    end = _PADDING.match(text[::-1])
    assert start and end
    return text[start.end() : len(text) - end.end()]


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def cell_text(value: object) -> str:
    """A value of a workbook or a DataFrame, as the text that a clean file would hold."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return "" if value != value else StoredCell(str(value).removesuffix(".0"))
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def quoted(text: str) -> str:
    """A user's text as a message shows it."""
    text = " ".join(text.split())
    return f"`{text}`" if len(text) <= 60 else f"`{text[:57]}...`"


def add_key(*settings: str) -> str:
    """A hint to add one of `settings` to the spec."""
    return f"Add {' or '.join(f'`{s}`' for s in settings)} to this table's entry under `data`."
