"""How a table is laid out: as lines of text for the screen, and as HTML for notebooks and pages.

What each table holds is defined in `report.tables`. Every text that goes into HTML is escaped here.
"""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

from modelspec.errors import printable

TableRow = Mapping[str, object]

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

    def lines(self) -> list[str]:
        """The table as text."""
        columns = [self._text_column(column) for column in self._filled_columns()]
        lines = ["  ".join(cells).rstrip() for cells in zip(*columns)]
        if self._left_out:
            lines.append(f"... and {self._left_out:,} more; --json has them all.")
        return lines

    def _text_column(self, column: TableColumn) -> list[str]:
        """A column's heading, rule and cells, all of one width."""
        cells = [_text_cell(row, column) for row in self._shown]
        width = max(map(len, [column.key, *cells]))
        justify = str.rjust if self._holds_numbers(column) else str.ljust
        return [justify(text, width) for text in (column.key, "-" * width, *cells)]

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
    return f'<td style="text-align:{side}"{sort_key}>{text}</td>'


def _mark(row: TableRow, column: TableColumn) -> str:
    return str(row.get(column.mark, "")) if column.mark else ""


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_undefined(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _is_blank(value: object) -> bool:
    return value == "" or _is_undefined(value)
