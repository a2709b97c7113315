"""Tables and notes as HTML, for notebooks and for reports. Every text is escaped here."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from modelspec.errors import printable

_NOTEBOOK_ROWS = 30
_WARNING = "border-left:4px solid #d55e00;padding-left:.6em"


def escaped(text: object) -> str:
    """A dollar gets an element of its own, so that a notebook does not take `$x$` for mathematics."""
    return html.escape(printable(str(text))).replace("$", "<span>$</span>")


def prose(text: str) -> str:
    """A message, with what it quotes in backticks set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped(text))


def figure(value: Any, form: str = "") -> str:
    """A number to four digits, unless `form` says otherwise; a dash for one that is undefined."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if not _is_number(value) or (isinstance(value, int) and not form):
        return str(value)
    text = format(value, form or (",.0f" if 1e4 <= abs(value) < 1e7 else ".4g"))
    return re.sub(r"e\+?(-?)0*", r"e\1", text).replace("-", "−")


def _is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_blank(value: Any) -> bool:
    return value is None or value == "" or (isinstance(value, float) and math.isnan(value))


@dataclass(frozen=True)
class DisplayTable:
    """`headings` are by key, and by default every key. A column that is empty in every row is left out."""

    rows: Sequence[Mapping[str, Any]]
    headings: Mapping[str, str] = field(default_factory=dict)
    forms: Mapping[str, str] = field(default_factory=dict)
    most: int | None = None

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __html__(self) -> str:
        shown = self.rows[: self.most]
        headings = self.headings or {key: key for row in shown for key in row}
        keys = [key for key in headings if not all(_is_blank(row.get(key)) for row in shown)]
        sides = {key: "right" if any(_is_number(row.get(key)) for row in shown) else "left" for key in keys}
        head = "".join(f'<th style="text-align:{sides[key]}">{escaped(headings[key])}</th>' for key in keys)
        body = "\n".join(f"<tr>{''.join(self._cell(row, key, sides[key]) for key in keys)}</tr>" for row in shown)
        rest = f"<p>… and {len(self.rows) - len(shown):,} more rows.</p>" if len(shown) < len(self.rows) else ""
        return f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>{rest}" if shown else ""

    def _cell(self, row: Mapping[str, Any], key: str, side: str) -> str:
        value = row.get(key)
        exact = f' data-value="{float(value):.12g}"' if _is_number(value) and math.isfinite(value) else ""  # to sort by
        text = "" if side == "left" and _is_blank(value) else escaped(figure(value, self.forms.get(key, "")))
        if side == "left":  # where a long name may break
            text = re.sub(r"(?=\[)|(?<=,)", "<wbr>", text)
        return f'<td style="text-align:{side}"{exact}>{text}</td>'


def card(
    title: str,
    *tables: DisplayTable | Sequence[Mapping[str, Any]],
    lines: Iterable[str] = (),
    warnings: Iterable[str] = (),
) -> str:
    """What an object shows in a notebook: its `_repr_html_`."""
    parts = [f"<p><strong>{escaped(title)}</strong></p>"]
    parts += [f'<p style="{_WARNING}">{prose(warning)}</p>' for warning in warnings]
    parts += [f"<p>{prose(line)}</p>" for line in lines]
    for table in (each if isinstance(each, DisplayTable) else DisplayTable(each) for each in tables):
        parts.append(DisplayTable(table.rows, table.headings, table.forms, table.most or _NOTEBOOK_ROWS).__html__())
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
