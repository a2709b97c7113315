"""Warnings about a table that reads without fault, but may not mean what it seems to."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from modelspec.data.cells import quoted
from modelspec.data.codes import gap_codes
from modelspec.data.numbers import label_key
from modelspec.data.summaries import is_unmistakable
from modelspec.data.tables import Table
from modelspec.errors import Doubt, listing
from modelspec.graph.nodes import Integers, Mask

_STRAY = ".,;:?"
_TOTALS = ("total", "totals", "subtotal", "sub-total", "grand total")


def of_gap_codes(table: Table, entry_name: str, header: str, in_use: Mask) -> Iterator[Doubt]:
    """A warning for each number in a column that looks like a code for a gap, in the rows that are `in_use`."""
    values = table.numbers(header)
    for code in gap_codes(values):
        rows = np.flatnonzero((values == code) & in_use)
        if rows.size:
            spelt = repr(code).removesuffix(".0")
            yield Doubt(
                f"{table.place(rows[0])}: {spelt} in column {quoted(header)}{_also_on(table, rows)} is used as a "
                f"number, but looks like a code for a gap. If it is one, add `missing: ['{spelt}']` to the entry "
                f"`{entry_name}` under `data`; or, if other columns hold that number in earnest, write NA in its place."
            )


def of_summary_rows(table: Table, passing_over: Collection[str] = ()) -> Iterator[tuple[str, Doubt]]:
    """Where each row is an individual: each column that names some rows like totals or statistics, with a warning."""
    for position, header in enumerate(table.columns):
        if header in passing_over:
            continue
        column = table.column_at(position)
        rows = np.flatnonzero(column.where(_names_a_summary))
        if 0 < 2 * rows.size < len(table):
            warning = (
                f"{table.place(rows[0])}: the row {quoted(column.cell(rows[0]))}{_also_on(table, rows)} counts as one "
                "more individual. If it summarises other rows, delete it."
            )
            yield header, Doubt(warning)


def of_stray_punctuation(table: Table, header: str) -> Iterator[Doubt]:
    """A warning if two labels of a column differ only by a mark at the end, as `male.` and `male` do."""
    codes, texts = table.labels(header)
    marked = [(code, text) for code, text in enumerate(texts) if text.endswith(tuple(_STRAY))]
    plain = {label_key(text): text for text in texts} if marked else {}
    for code, text in marked:
        if twin := plain.get(label_key(text.rstrip(_STRAY))):
            place = table.place(int(np.argmax(codes == code)))
            yield Doubt(f"{place}: {quoted(text)} and {quoted(twin)} in column `{header}` are taken as two labels.")
            return


def _names_a_summary(text: str) -> bool:
    return text[:1].isalpha() and (is_unmistakable(text) or text.casefold().rstrip(":") in _TOTALS)


def _also_on(table: Table, rows: Integers) -> str:
    """The lines of all but the first of `rows`, in brackets."""
    lines = [table.place(row).line for row in rows[1:].tolist()]
    noun = "lines" if len(lines) > 1 else "line"
    return f" (also on {noun} {listing(lines, 6)})" if lines else ""
