"""Find a table's header below any titles and comments.

The header is the first row that is not a preamble. A row is a preamble if it is far narrower than
the rows below it, or if a better header follows: a row of words, as wide as the table, above numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, islice
from statistics import median_high

from modelspec import limits
from modelspec.data.cells import ReadOptions, Row, Sheet, add_key, quoted, trim
from modelspec.data.dates import is_date
from modelspec.data.numbers import is_number, is_spreadsheet_error, is_value
from modelspec.errors import Code, Place, fault, how_many

_SAMPLE_ROWS = 100


def is_word(text: str) -> bool:
    """Whether `text` could be a name, being no number, date or missing value."""
    return not (is_value(text) or is_date(text) or is_spreadsheet_error(text))


def filled(cells: Sequence[str]) -> list[str]:
    return [text for text in map(trim, cells) if text]


def take_header(sheet: Sheet, options: ReadOptions, place: Place | None) -> tuple[Row, list[Row]]:
    """The header and the first rows below it. `sheet.rows` is left at the line after the header."""
    comments, sample = _start(sheet, skip_comments=options.header is None)
    if comments and sample and _is_commented_header(comments[-1], sample[0]):
        line, cells = comments.pop()
        sample.insert(0, (line, [trim(cells[0]).removeprefix("# "), *cells[1:]]))
    if not sample or (options.header and sample[0][0] != options.header):
        what = f"line {options.header}, which `header` names, is empty" if options.header else "it is empty"
        raise fault(Code.UNREADABLE_TABLE, f"cannot read a table from `{sheet.file}`: {what}", place)
    index = 0
    while not options.header and _is_preamble(sample[index], sample[index + 1 :], options.histories):
        index += 1
    header = sample[index]
    below = sample[index + 1 :]
    if not (options.header or options.histories) and not any(map(is_word, filled(header[1]))):
        cause = f"the first row starts with {quoted(filled(header[1])[0])} and holds no column names"
        hint = "Put a row of names above it. Are these the names? " + add_key(f"header: {header[0]}")
        raise fault(Code.UNREADABLE_TABLE, cause, Place(sheet.file, header[0]), hint)
    if above := comments + sample[:index]:
        skipped = how_many(len(above), "line")
        first = quoted(filled(above[0][1])[0])
        sheet.note(header[0], f"took this line as the header and skipped {skipped} above it, from {first}.")
    sheet.rows = chain(below, sheet.rows)
    return header, below


def _start(sheet: Sheet, skip_comments: bool) -> tuple[list[Row], list[Row]]:
    """The comments that open the file, and the first rows after them that are not empty."""
    rows = (row for row in sheet.rows if any(map(trim, row[1])))
    comments: list[Row] = []
    sample: list[Row] = []
    for row in rows:
        if not (skip_comments and trim(row[1][0]).startswith("#")):
            sample = [row, *islice(rows, _SAMPLE_ROWS)]
            break
        comments.append(row)
    for line, cells in sample:
        limits.enforce(len(cells), limits.TABLE_COLUMNS, "columns in one table", Place(sheet.file, line))
    return comments, sample


def _is_commented_header(comment: Row, following: Row) -> bool:
    """NumPy writes `# year,count`, and a first column may be called `#` or `# of fish`."""
    if len(comment[1]) != len(following[1]) or _is_heading(following):
        return False
    # A header with years in it, `site,2004`, is no heading either, but a comment above it has gaps.
    return len(filled(comment[1])) >= len(filled(following[1])) and _is_heading(comment)


def _is_heading(row: Row) -> bool:
    return all(map(is_word, filled(row[1])))


def _is_preamble(row: Row, below: list[Row], may_name_times: bool) -> bool:
    """Whether a row is a title or a comment, and not the header, judging by the rows below it."""
    if not below:
        return False
    cells = filled(row[1])
    widths = [len(filled(other[1])) for other in below]
    usual = median_high(widths[len(widths) // 2 :])
    if len(cells) + 1 < usual and 2 * len(cells) <= usual:
        return True
    if cells[0].startswith("# ") or (cells[0].endswith(":") and len(cells) <= 2 and is_word(cells[0])):
        return any(map(_is_heading, below))
    if may_name_times and len(cells) >= usual and sum(not is_word(cell) for cell in cells) > 1:
        return False
    index = next(i for i, width in enumerate(widths) if width >= usual)
    rival = below[index]
    if not _is_heading(rival):
        return False
    over_numbers = any(_lies_over_numbers(rival, other) for other in below[index + 1 : index + 20])
    if widths[index] > len(cells):
        return over_numbers or (len(cells) == 1 and bool(trim(row[1][0])))
    # As wide as its rival: a title with a comma in it, or else a header above a row of units.
    set_apart = rival[0] > row[0] + 1
    is_prose = len(cells[0].split()) > 1 and not any(len(cell.split()) > 1 for cell in filled(rival[1]))
    if over_numbers:
        return set_apart or not _is_heading(row) or (is_prose and not _is_units(rival))
    return set_apart and is_prose and len(cells) == 1


def _lies_over_numbers(heading: Row, row: Row) -> bool:
    pairs = zip(map(trim, heading[1]), map(trim, row[1]))
    return any(name and (is_number(cell) or is_date(cell)) for name, cell in pairs)


def _is_units(row: Row) -> bool:
    return all(len(cell) <= 3 or cell[0] in "([" for cell in filled(row[1]))
