"""How a table is laid out: as lines of text for the screen, and as HTML for notebooks and pages.

What each table holds is defined in `report.tables`. Every text that goes into HTML is escaped here.
"""

from __future__ import annotations

import html
import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

from modelspec.errors import printable

TableRow = Mapping[str, object]

SCREEN_WIDTH = 100
_NARROWEST = 8  # a column of text is wrapped to no fewer letters than this
_LEAST_FOR_MEANINGS = 18
_LONG_CELL = 20  # on a page, only a text of more letters than this is wrapped
_MAY_WRAP = ' class="long"'
_NOTEBOOK_ROWS = 30
_WARNING_STYLE = "border-left:4px solid #d55e00;padding-left:.6em"


@dataclass(frozen=True)
class TableColumn:
    """One column of a table.

    The screen heads it with `key`, its name in JSON and CSV files, and HTML with `heading` if it has one.
    `format` is for its numbers, unless a `screen_format` saves room there. `mark` is the key of a sign, such as `>`,
    that stands before the number.
    """

    key: str
    heading: str = ""
    format: str = ""
    screen_format: str = ""
    mark: str = ""


@dataclass(frozen=True)
class DisplayTable:
    """Rows under columns; by default, under a column for every key. Only the first `most` rows are shown.

    A column that is empty in every row is left out, and one that holds numbers is aligned right.
    """

    rows: Sequence[TableRow]
    columns: Sequence[TableColumn] = ()
    most: int | None = None

    def __bool__(self) -> bool:
        return bool(self.rows)

    @property
    def _shown(self) -> Sequence[TableRow]:
        return self.rows[: self.most]

    @property
    def _left_out(self) -> int:
        return len(self.rows) - len(self._shown)

    def _filled_columns(self) -> list[TableColumn]:
        rows = self._shown
        columns = self.columns or columns_for(rows)
        return [column for column in columns if not all(_is_blank(row.get(column.key)) for row in rows)]

    def _holds_numbers(self, column: TableColumn) -> bool:
        return any(_is_number(row.get(column.key)) for row in self._shown)

    @property
    def width(self) -> int:
        """How many letters wide it is as text, unwrapped."""
        return sum(self._width_of(column) + 2 for column in self._filled_columns()) - 2

    def _width_of(self, column: TableColumn) -> int:
        return max(map(len, [column.key, *(_text_cell(row, column) for row in self._shown)]))

    def lines(self, width: int | None = None, only: str | None = None) -> list[str]:
        """The table as text. To keep within a `width`, its widest columns of text are wrapped, or `only` one."""
        columns = self._filled_columns()
        widths = list(map(self._width_of, columns))
        numeric = list(map(self._holds_numbers, columns))
        flexible = [i for i, column in enumerate(columns) if not numeric[i] and only in (None, column.key)]
        for _ in range(sum(widths) + 2 * len(widths) - 2 - width if width else 0):
            of_text = (i for i in flexible if widths[i] > _NARROWEST)
            if (widest := max(of_text, key=widths.__getitem__, default=None)) is not None:
                widths[widest] -= 1
        rows = [[column.key for column in columns], ["-" * each for each in widths]] if columns else []
        rows += [[_text_cell(row, column) for column in columns] for row in self._shown]
        lines = [line for row in rows for line in _text_row(row, widths, numeric)]
        if self._left_out:
            lines.append(f"... and {self._left_out:,} more; --json has them all.")
        return lines

    def lines_with_meanings(self) -> list[str]:
        """The table as text, with its column `meaning` wrapped to fit the screen, or left out if it has no room."""
        return self.lines(SCREEN_WIDTH, only="meaning") if self._has_room_for_meanings else self._bare.lines()

    @property
    def shows_meanings(self) -> bool:
        """Whether `lines_with_meanings` has a column of them."""
        return self._has_room_for_meanings and any(row.get("meaning") for row in self.rows)

    @property
    def _bare(self) -> DisplayTable:
        return replace(self, columns=[column for column in self._filled_columns() if column.key != "meaning"])

    @property
    def _has_room_for_meanings(self) -> bool:
        return SCREEN_WIDTH - self._bare.width - 2 >= _LEAST_FOR_MEANINGS

    def __html__(self) -> str:
        if not self._shown:
            return ""
        columns = [(column, "right" if self._holds_numbers(column) else "left") for column in self._filled_columns()]
        head = "".join(
            f'<th style="text-align:{side}">{escaped(column.heading or column.key)}</th>' for column, side in columns
        )
        body = ""
        for row in self._shown:
            cells = "".join(_html_cell(row, column, side) for column, side in columns)
            body += f"<tr>{cells}</tr>\n"
        rest = f"<p>… and {self._left_out:,} more rows.</p>" if self._left_out else ""
        return f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>{rest}"


def columns_for(rows: Sequence[TableRow], *special: TableColumn) -> list[TableColumn]:
    """A column for every key of the rows: the one among `special`, if it is there."""
    by_key = {column.key: column for column in special}
    keys = dict.fromkeys(key for row in rows for key in row)
    return [by_key.get(key) or TableColumn(key) for key in keys]


def screen_text(value: object, digits: int = 4) -> str:
    """A value on one line, as the screen shows it; a dash for one that is undefined."""
    if _is_undefined(value):
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return " ".join(str(value).split())


def typeset(value: object, number_format: str = "") -> str:
    """A value as a page shows it: by default to four digits, with a true minus sign; a dash if it is undefined."""
    if _is_undefined(value):
        return "–"
    if not _is_number(value) or (isinstance(value, int) and not number_format):
        return str(value)
    usual_format = ",.0f" if 1e4 <= abs(value) < 1e7 else ".4g"
    text = format(value, number_format or usual_format)
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def escaped(text: object) -> str:
    """Any text as HTML. A dollar gets an element of its own, so that a notebook does not take `$x$` for mathematics."""
    return html.escape(printable(str(text))).replace("$", "<span>$</span>")


def prose(text: str) -> str:
    """A message as HTML, with what it quotes in backticks set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped(text))


def card(title: str, *tables: DisplayTable, lines: Iterable[str] = (), warnings: Iterable[str] = ()) -> str:
    """The HTML that a result shows in a notebook: a title, warnings, lines of text, and then tables."""
    parts = [f"<p><strong>{escaped(title)}</strong></p>"]
    parts += [f'<p style="{_WARNING_STYLE}">{prose(warning)}</p>' for warning in warnings]
    parts += [f"<p>{prose(line)}</p>" for line in lines]
    parts += [replace(table, most=table.most or _NOTEBOOK_ROWS).__html__() for table in tables]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
    """Prose as lines that fit the screen, after the indents of the `first` line and the `rest`."""
    return textwrap.wrap(text, SCREEN_WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def _text_row(cells: Sequence[str], widths: Sequence[int], numeric: Sequence[bool]) -> list[str]:
    """One row as text, on as many lines as its longest cell needs."""
    parts = [[cell] if len(cell) <= width else textwrap.wrap(cell, width) for cell, width in zip(cells, widths)]
    return [
        "  ".join(text.rjust(n) if right else text.ljust(n) for text, n, right in zip(line, widths, numeric)).rstrip()
        for line in itertools.zip_longest(*parts, fillvalue="")
    ]


def _text_cell(row: TableRow, column: TableColumn) -> str:
    value = row.get(column.key)
    number_format = column.screen_format or column.format
    formatted = number_format and _is_number(value) and not _is_undefined(value)
    return _mark(row, column) + (format(value, number_format) if formatted else screen_text(value))


def _html_cell(row: TableRow, column: TableColumn, side: str) -> str:
    value = row.get(column.key)
    text = escaped(typeset(value, column.format))
    if side == "left":
        # A long name may break before a bracket or after a comma.
        text = "" if _is_blank(value) else re.sub(r"(?=\[)|(?<=,)", "<wbr>", text)
    if mark := _mark(row, column):
        text = f"<span>{escaped(mark)}</span>{text}"
    sort_key = f' data-value="{float(value):.12g}"' if _is_number(value) and math.isfinite(value) else ""
    is_long = side == "left" and len(str(value)) > _LONG_CELL
    return f'<td style="text-align:{side}"{sort_key}{_MAY_WRAP if is_long else ""}>{text}</td>'


def _mark(row: TableRow, column: TableColumn) -> str:
    return str(row.get(column.mark, "")) if column.mark else ""


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_undefined(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _is_blank(value: object) -> bool:
    return value == "" or _is_undefined(value)
