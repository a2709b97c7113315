"""Read one sheet of an xlsx workbook as rows of text.

The archive is checked before openpyxl sees it: for its unpacked size, and for what openpyxl would
pass over in silence, which is merged cells and formulas that were saved without their results.
"""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, repeat
from typing import Any

import openpyxl

from modelspec import limits
from modelspec.data.cells import Row, Sheet, add_key, cell_text, quoted
from modelspec.data.numbers import is_number, label_key
from modelspec.errors import Code, Place, SpecError, fault, listing, suggest

_FEATURES = {
    "entities": re.compile(rb"<!ENTITY"),
    "merged": re.compile(rb"[<:]mergeCell "),
    "uncalculated": re.compile(rb"</(?:\w+:)?f>\s*(?:<v ?/>|<v></v>)?\s*</(?:\w+:)?c>"),
}


def read_workbook(data: bytes, file: str, wanted: str | int | None, place: Place | None) -> Sheet:
    with _damage_reported(file, place):
        features = _inspect(data, file, place)
        book = _open(data, results=True)
        page, notes = _choose(book, wanted, file, place)
        found = features.get(page._worksheet_path, set())
        formulas = _open(data, results=False)[page.title] if "uncalculated" in found else None
        name = f"{file}[{page.title}]" if len(book.worksheets) > 1 else file
        # Read to the end here, where openpyxl's errors and warnings are caught.
        rows = list(_rows(page, formulas, Place(name)))
    if "merged" in found:
        notes.append(f"{name}: of merged cells, only the first holds the value; the others are empty.")
    return Sheet(name, iter(rows), notes)


@contextmanager
def _damage_reported(file: str, place: Place | None) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles and extensions, which are not read
            yield
    except (SpecError, MemoryError):
        raise
    except Exception as error:  # a damaged archive makes zipfile and openpyxl raise almost anything
        cause = f"`{file}` is damaged, or is not an xlsx workbook"
        raise fault(Code.UNREADABLE_TABLE, cause, place, "Save it again as xlsx or CSV.") from error


def _inspect(data: bytes, file: str, place: Place | None) -> dict[str, set[str]]:
    """The `_FEATURES` of each part of the archive, which is refused if it unpacks past the limit."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        # zipfile stops at the declared size, so a part that lies about it fails its checksum below.
        size = sum(part.file_size for part in parts)
        limits.enforce(size, limits.TABLE_BYTES, f"unpacked bytes in `{file}`", place)
        if any(part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for part in parts):
            raise zipfile.BadZipFile("xlsx has no other compression, and zipfile does not bound the others")
        features = {part.filename: _features(archive, part) for part in parts}
    if any("entities" in found for name, found in features.items() if name.endswith((".xml", ".rels"))):
        raise zipfile.BadZipFile("XML entities can expand without bound, and no spreadsheet writes them")
    return features


def _features(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> set[str]:
    found: set[str] = set()
    window = b""
    with archive.open(part) as stream:
        while block := stream.read(1 << 20):
            window = window[-100:] + block
            found |= {name for name, pattern in _FEATURES.items() if pattern.search(window)}
    return found


def _open(data: bytes, results: bool) -> Any:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs declare a smaller range than they fill
    return book


def _choose(book: Any, wanted: str | int | None, file: str, place: Place | None) -> tuple[Any, list[str]]:
    pages = book.worksheets
    if wanted is None:
        filled = [p for p in pages if p.sheet_state == "visible" and next(_rows(p, None, Place(file)), None)]
        if len(filled) < 2:
            return (filled or pages)[0], []
        chosen = next((page for page in filled if _has_numbers(page, file)), filled[0])
        others = listing(quoted(page.title) for page in filled if page is not chosen)
        note = f"{file}: read the sheet {quoted(chosen.title)}, not {others}. Is that the wrong one? "
        return chosen, [note + add_key("sheet: NAME")]
    named = [page for page in pages if page.title == str(wanted)]
    named += [page for page in pages if label_key(page.title) == label_key(str(wanted))]
    if named:
        return named[0], []
    if isinstance(wanted, int) and 1 <= wanted <= len(pages):
        return pages[wanted - 1], []
    hint = suggest(str(wanted), [page.title for page in pages], "sheets")
    raise fault(Code.UNREADABLE_TABLE, f"`{file}` has no sheet {quoted(str(wanted))}", place, hint)


def _has_numbers(page: Any, file: str) -> bool:
    """A sheet of notes often comes before the data."""
    return any(is_number(cell) for _, cells in islice(_rows(page, None, Place(file)), 100) for cell in cells)


def _rows(page: Any, formulas: Any, place: Place) -> Iterator[Row]:
    """The rows that hold anything. `formulas` is the same sheet with formulas in place of results."""
    written = repeat(()) if formulas is None else formulas.iter_rows()
    count = 0
    for line, (row, as_written) in enumerate(zip(page.iter_rows(), written), 1):
        count += len(row)
        limits.enforce(line, limits.SHEET_ROWS, "rows in one sheet", place)
        limits.enforce(count, limits.ARRAY_CELLS, "cells in one table", place)
        cells = [cell_text(cell.value) for cell in row]
        for i, cell in enumerate(as_written):
            if cell.data_type == "f" and row[i].value is None and row[i].data_type == "n":
                cells[i] = cell.value if isinstance(cell.value, str) else "=..."
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells
