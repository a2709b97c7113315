"""Read one sheet of an xlsx workbook as rows of text.

The archive is checked before openpyxl sees it: for its unpacked size, and for what openpyxl would
pass over in silence, which is merged cells and formulas that were saved without their results.
"""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import openpyxl

from modelspec import limits
from modelspec.data.cells import Row, Sheet, add_key, cell_text, quoted
from modelspec.data.codes import RECALCULATE
from modelspec.data.numbers import is_number, label_key
from modelspec.data.uncalculated import CellFormula, formulas_in, uncalculated
from modelspec.errors import Code, Doubt, Place, SpecError, fault, how_many, listing, suggest

_FEATURES = {
    "entities": re.compile(rb"<!ENTITY"),
    "merged": re.compile(rb"[<:]mergeCell "),
    "formulas": re.compile(rb"<(?:\w+:)?f[ />]"),
    "awaits calculation": re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)"),
}


def read_workbook(data: bytes, file: str, wanted: str | int | None, place: Place | None) -> Sheet:
    """The rows of the sheet that is `wanted`, by name or number."""
    with _damage_reported(file, place):
        features = _inspect(data, file, place)
        book = _open(data)
        page, notes = _choose(book, wanted, file, place)
        found = features.get(page._worksheet_path, set())
        name = f"{file}[{page.title}]" if len(book.worksheets) > 1 else file
        formulas = _formulas(data, page._worksheet_path) if "formulas" in found else []
        awaits_calculation = any("awaits calculation" in each for each in features.values())
        without_results = uncalculated(formulas, awaits_calculation)
        # Read to the end here, where openpyxl's errors and warnings are caught.
        rows = list(_rows(page, Place(name), without_results))
    notes += _doubtful_zeros(formulas, without_results, awaits_calculation, name)
    if "merged" in found:
        notes.append(f"{name}: of merged cells, only the first holds the value; the others are empty.")
    return Sheet(name, iter(rows), notes)


@contextmanager
def _damage_reported(file: str, place: Place | None) -> Iterator[None]:
    """A context that turns any failure to read a workbook into one fault."""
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


def _formulas(data: bytes, path: str) -> list[CellFormula]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(path) as sheet:
        return formulas_in(sheet)


def _doubtful_zeros(
    formulas: list[CellFormula], refused: list[CellFormula], awaits_calculation: bool, name: str
) -> list[Doubt]:
    """A warning of zeros that may be no results, though they are read as such.

    LibreOffice keeps a writer's zeros and drops its mark; and a writer may be given the results of only some formulas.
    """
    zeros = sorted({each for each in formulas if each.result == "0"}.difference(refused))
    if not zeros or not (awaits_calculation or len(zeros) == len(formulas) > 2):
        return []
    return [
        Doubt(
            f"{name}:{zeros[0].line}: 0 is the saved result of {how_many(len(zeros), 'formula')}, such as "
            f"{quoted(zeros[0].text)}, but the workbook may never have been calculated. {RECALCULATE}"
        )
    ]


def _open(data: bytes) -> Any:
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs declare a smaller range than they fill
    return book


def _choose(book: Any, wanted: str | int | None, file: str, place: Place | None) -> tuple[Any, list[str]]:
    pages = book.worksheets
    if wanted is None:
        filled = [p for p in pages if p.sheet_state == "visible" and next(_rows(p, Place(file)), None)]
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
    return any(is_number(cell) for _, cells in islice(_rows(page, Place(file)), 100) for cell in cells)


def _rows(page: Any, place: Place, without_results: Sequence[CellFormula] = ()) -> Iterator[Row]:
    """The rows that hold anything. A formula without a result stands for itself, so that it is no number."""
    formulas: dict[int, list[CellFormula]] = {}
    for formula in without_results:
        formulas.setdefault(formula.line, []).append(formula)
    count = 0
    for line, row in enumerate(page.iter_rows(), 1):
        count += len(row)
        limits.enforce(line, limits.SHEET_ROWS, "rows in one sheet", place)
        limits.enforce(count, limits.ARRAY_CELLS, "cells in one table", place)
        cells = [cell_text(cell.value) for cell in row]
        for formula in formulas.get(line, ()):
            cells[formula.column - 1] = formula.text
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells
