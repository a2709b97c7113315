"""Split delimited text into rows, finding the delimiter if nothing states it.

Of the delimiters that split the first lines evenly, the best is the one that leaves most cells that
are numbers. That tells `2004;1,5` from `2004,1.5,wet; cold`, which counting characters cannot.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from modelspec.data.cells import Row, Sheet, add_key, quoted, trim
from modelspec.data.dates import is_date
from modelspec.data.numbers import is_number, is_value
from modelspec.errors import Code, Place, fault

_CANDIDATES = "\t;|,"  # a tie goes to the earlier, which is the less likely inside a cell
_ONE_COLUMN = "\0"  # no text holds it
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DECLARATION = re.compile(r'"?sep=([^"\n])"?[,;\t ]*(?:\n|$)', re.IGNORECASE)
_QUOTED_THEN_SPACE = re.compile(r'"[^"]*" +["\w-]')
_SAMPLE_LINES = 200
_BLOCK = 1 << 20


class _Score(NamedTuple):
    """How well a delimiter splits the first lines. Scores compare field by field, and the higher is better."""

    numbers: int
    tight_rows: int  # in which no space follows the delimiter, as one would in prose
    even_rows: int  # that have the commonest number of cells


def read_delimited(
    text: str, file: str, notes: list[str], delimiter: str | None, header: int | None, place: Place | None
) -> Sheet:
    """The rows of `text`, from line `header` on if that is given."""
    declared = _DECLARATION.match(text)
    skipped = max(1 if declared else 0, min((header or 1) - 1, len(text)))
    start = list(islice(_lines(text), skipped, skipped + _SAMPLE_LINES))
    stated = delimiter if delimiter is not None else declared and declared[1]
    delimiter = _find_delimiter(start) if stated is None else _checked(stated, place)
    in_quotes = frozenset(n for n, line in enumerate(start, skipped + 1) if line.startswith('"'))
    sheet = Sheet(file, iter(()), notes, delimiter, in_quotes)
    sheet.rows = _rows(sheet, islice(_lines(text), skipped, None), delimiter, skipped)
    return sheet


def _checked(delimiter: str, place: Place | None) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\r\n':
        hint = "Give one character, such as ';', or one of the words tab and space."
        raise fault(Code.WRONG_VALUE, f"{quoted(delimiter)} cannot be a delimiter", place, hint)
    return character


def _lines(text: str) -> Iterator[str]:
    """The lines, split a block at a time, so that they are never all in memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _rows(sheet: Sheet, lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    """Each row's line number and cells. A quoted cell may span lines."""
    read = skipped
    ended = False

    def counted() -> Iterator[str]:
        nonlocal read, ended
        for line in lines:
            read += 1
            yield line
        ended = True

    line = skipped + 1
    swallowing = []
    hint = 'Close the quote, or take it out. Inside quotes, a quote is written twice: "5"" mesh".'
    try:
        for cells in _split(counted(), delimiter):
            if ended:  # the reader asks past the last line for a row only from inside a quote
                cause = "a quote opens here and is never closed"
                raise fault(Code.UNREADABLE_TABLE, cause, Place(sheet.file, line), hint)
            if read > line and any("\n" in cell and delimiter in cell for cell in cells):
                swallowing.append(line)
            yield line, cells
            line = read + 1
    except csv.Error:
        cause = f"a cell is over {csv.field_size_limit():,} characters long, perhaps from an unclosed quote"
        raise fault(Code.UNREADABLE_TABLE, cause, Place(sheet.file, line), hint) from None
    sheet.note_all(swallowing, "a quoted cell runs over several lines; check that it hides no rows")


def _find_delimiter(start: list[str]) -> str:
    """The delimiter that best splits the first lines of a file."""
    filled = [line[:20_000] for line in start if trim(line)]
    lines = [line for line in filled if not line.startswith("#")] or filled
    if 2 * sum(bool(_QUOTED_THEN_SPACE.match(line)) for line in lines) > len(lines):
        return " "  # the default of R's write.table
    scores = {d: score for d in _CANDIDATES if (score := _score(lines, d))}
    most = max((score.even_rows for score in scores.values()), default=0)
    best = max((d for d in scores if scores[d].even_rows >= 0.6 * most), key=scores.__getitem__, default=None)
    if (best is None or 2 * sum(best in line for line in lines) < len(lines)) and _is_spaced(lines):
        return " "
    if best is None:  # one column, perhaps with empty ones beside it
        padding = (d for d in _CANDIDATES if all(d in (line[0], line[-1]) for line in lines[-3:]))
        return next(padding, _ONE_COLUMN)
    return _ONE_COLUMN if best == "," and _commas_are_in_cells(lines) else best


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    """Each line is split alone, so that one stray quote spoils one row."""
    rows = chain.from_iterable(_split([line], delimiter) for line in lines)
    return [[trim(cell) for cell in row] for row in rows]


def _score(lines: list[str], delimiter: str) -> _Score | None:
    rows = _sample([line for line in lines if delimiter in line], delimiter)
    if not any(sum(map(bool, row)) > 1 for row in rows):
        return None
    numbers = sum(is_number(cell) for row in rows if len(row) > 1 for cell in row)
    tight = sum(delimiter in line.replace(delimiter + " ", "") for line in lines)
    return _Score(numbers, tight, max(Counter(map(len, rows)).values()))


def _commas_are_in_cells(lines: list[str]) -> bool:
    """Whether this is one column, whose commas are those of `1,5`, `March 3, 2005` or a title."""
    split = [line for line in lines if "," in line and not _is_one_value(line)]
    if not split:
        return "," not in lines[0]
    if all("," in line for line in lines):  # then the first is a header, as over `2000, 1, 13`
        return False
    return 2 * len(split) < len(lines) and all("," not in line.replace(", ", "") for line in split)


def _is_one_value(line: str) -> bool:
    return is_number(trim(line)) or (" " in trim(line) and is_date(line))


def _is_spaced(lines: list[str]) -> bool:
    """Whether runs of spaces part the columns, and not the words of one column's cells."""
    rows = _sample(lines, " ")
    widths = Counter(map(len, rows[len(rows) // 2 :]))
    width = max(widths, key=widths.__getitem__, default=0)
    body = [(line, row) for line, row in list(zip(lines, rows))[1:] if len(row) == width]
    if width < 2 or not body or all(is_date(line) and not is_number(row[-2]) for line, row in body):
        return False
    if len(rows[0]) == 1 and all(_is_one_value(line) for line, _ in body):
        return False
    # In `Site 1`, `Site 2`, the first word is part of a label.
    one_prefix = width == 2 and len(body) > 1 and len({row[0] for _, row in body}) == 1
    return not one_prefix and 2 * sum(any(map(is_value, row)) for _, row in body) > len(body)


def delimiter_hint(delimiter: str | None) -> str:
    """What to do about a row with too many cells."""
    quote = "Put quotes round any cell that holds the delimiter, such as a number with a decimal comma. "
    other = "Is the delimiter or the header line wrong? " + add_key("delimiter", "header")
    return quote + other if delimiter else "Name the column, or clear the cell."
