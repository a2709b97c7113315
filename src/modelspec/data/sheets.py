"""Open a table's file as rows of text. Its content, not its name, tells a workbook from delimited text."""

from __future__ import annotations

import re
from pathlib import Path

from modelspec import limits
from modelspec.data.cells import ReadOptions, Sheet
from modelspec.data.delimited import read_delimited
from modelspec.errors import Code, Place, fault
from modelspec.text import decode, read_bytes

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or one with a password",
    b"\x1f\x8b": "compressed, or an R data file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
    b"<?xml": "XML",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
}


def open_sheet(path: Path, options: ReadOptions, place: Place | None) -> Sheet:
    """The rows of the file, from the line `options.header` on if that is given."""
    first = options.header
    if first is not None and first < 1:
        raise fault(Code.WRONG_VALUE, f"`header` is {first}, but lines count from 1", place)
    data = read_bytes(path, limits.TABLE_BYTES, place)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        from modelspec.data.workbook import read_workbook  # openpyxl is slow to import

        sheet = read_workbook(data, str(path), options.sheet, place)
        sheet.rows = (row for row in sheet.rows if row[0] >= (first or 1))
        return sheet
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise fault(Code.UNREADABLE_TABLE, f"`{path}` is {kind}", place, "Save it as CSV or xlsx.")
    text, notes = decode(data, path, options.encoding, place)
    if text.startswith("```"):  # pasted from Markdown
        text = re.sub(r"(?m)^```.*", "", text)
    if options.sheet is not None:
        notes.append(f"{path}: `sheet` has no effect, because this is a text file.")
    return read_delimited(text, str(path), notes, options.delimiter, first, place)
