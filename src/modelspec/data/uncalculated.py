"""Finding the formulas of a worksheet that were saved without their results.

A program that writes formulas cannot calculate them. openpyxl and R's openxlsx then store no result. XlsxWriter stores
0, and marks the workbook to be calculated when it is opened; so under that mark, a column whose formulas all give 0
has not been calculated.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from modelspec import limits


class CellFormula(NamedTuple):
    """A cell that a formula fills. Its line and column count from 1, and `result` is None if none was saved."""

    line: int
    column: int
    text: str
    result: str | None

    @property
    def is_placeholder(self) -> bool:
        """Whether its result is one that a program stores when it knows none."""
        return self.result in (None, "", "0")


def formulas_in(sheet: IO[bytes]) -> list[CellFormula]:
    """The cells of a worksheet's XML that formulas fill."""
    found = []
    arrays: list[tuple[range, range, str]] = []  # an array formula is written only in the first cell that it fills
    for line, column, cell in _cells(sheet):
        if (formula := cell.find("{*}f")) is not None:
            text = "=" + (formula.text or "...")
            found.append(CellFormula(line, column, text, _result(cell)))
            arrays = [each for each in arrays if line in each[0]]
            if formula.get("t") == "array" and ":" in formula.get("ref", ""):
                left, top, right, bottom = range_boundaries(formula.get("ref"))
                arrays.append((range(top, bottom + 1), range(left, right + 1), text))
        else:
            covering = (text for lines, columns, text in arrays if line in lines and column in columns)
            found += [CellFormula(line, column, text, _result(cell)) for text in covering]
    return found


def uncalculated(formulas: list[CellFormula], awaits_calculation: bool) -> list[CellFormula]:
    """Those without a true result. `awaits_calculation` is the workbook's mark to calculate it on opening."""
    calculated = {each.column for each in formulas if not each.is_placeholder}
    return [each for each in formulas if each.result is None or (awaits_calculation and each.column not in calculated)]


def _result(cell: ElementTree.Element) -> str | None:
    """An empty result is a true one only if it is text, as that of `=IF(A2>0, A2, "")` may be."""
    if cell.find("{*}is") is not None:
        return cell.findtext("{*}is/{*}t", "")
    value = cell.findtext("{*}v")
    return value if value or cell.get("t") == "str" else None


def _cells(sheet: IO[bytes]) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell with its line and column. A row or a cell that states no place follows the one before."""
    line = count = 0
    for _, row in ElementTree.iterparse(sheet):
        if row.tag.rpartition("}")[2] != "row":
            continue
        line = int(float(row.get("r", line + 1)))
        count += len(row)
        limits.enforce(count, limits.ARRAY_CELLS, "cells in one table")
        column = 0
        for cell in row.iterfind("{*}c"):
            column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
            yield line, column, cell
        row.clear()
