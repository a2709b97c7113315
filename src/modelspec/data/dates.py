"""Dates and months as people write them.

A date is (year, month, day), with 0 for a part that is not given. The order of `03/04/2005` is
decided for a column as a whole: it is the one order under which every cell is a date.
"""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence

from modelspec.data.cells import BadCell, Order, add_key, quoted
from modelspec.data.numbers import label_key, to_ascii
from modelspec.errors import Code

Date = tuple[int, int, int]
NO_DATE: Date = (-1, -1, -1)

# Not from `calendar`, whose names follow the locale.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: month for month, name in enumerate(_NAMES.split(), 1) for n in (3, 9)} | {"sept": 9}
_ORDERS: tuple[Order, ...] = ("dmy", "mdy", "ymd")
_TIME = re.compile(
    r"(?:t|,? (?:at )?)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[., ]*")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b(?: of\b)?")
_SHAPE = re.compile(r"[a-z0-9][a-z0-9 ,./-]*")
_PART = re.compile(r"[a-z]+|[0-9]+")


def month_number(text: str) -> int | None:
    """1 to 12 for a month's number, English name or abbreviation."""
    key = label_key(text)
    if re.fullmatch("[1-9]|1[0-2]", key):
        return int(key)
    return _MONTHS.get(key.removesuffix("."))


def is_date(text: str) -> bool:
    parts = _parts(text)
    return any(_date(parts, order) for order in _ORDERS)


def has_short_year(text: str) -> bool:
    """Whether the century of this date has to be assumed."""
    return all(len(part) < 4 for part in _parts(text) if part.isdigit())


def parse_dates(texts: Sequence[str], order: Order | None) -> list[Date]:
    """The distinct texts of a column as dates. An empty text gives `NO_DATE`."""
    readings: dict[Order, list[Date]] = {o: [] for o in ([order] if order else _likely_orders(texts))}
    decided_by = ""
    for text in texts:
        parts = _parts(text)
        dates = {o: date for o in readings if (date := _date(parts, o) if text else NO_DATE)}
        if not dates:
            raise _not_a_date(text, order, decided_by)
        if len(dates) < len(readings):
            readings = {o: readings[o] for o in dates}
            decided_by = text
        for o, date in dates.items():
            readings[o].append(date)
    for text, *candidates in zip(texts, *readings.values()):
        if len(set(candidates)) > 1:
            spelt = " or ".join(f"{y}-{m:02}-{d:02}" for y, m, d in dict.fromkeys(candidates))
            hint = add_key(*(f"dates: {o}" for o in readings))
            raise BadCell(text, Code.AMBIGUOUS, f"could be {spelt}", hint)
    return next(iter(readings.values()))


def _likely_orders(texts: Sequence[str]) -> Sequence[Order]:
    """A year of two digits comes first in `05-03-21`, a shortened ISO date, but hardly in other forms."""
    return _ORDERS if any(re.match(r"\d\d-\d\d-\d\d\b", text) for text in texts) else _ORDERS[:2]


def _parts(text: str) -> list[str]:
    """The words and numbers of a date, without its weekday and time. Empty if it cannot be one."""
    if len(text) > 60:
        return []
    text = _TIME.sub("", " ".join(to_ascii(text).lower().split()))
    if year := re.fullmatch(r"([0-9]{4})[.,]0+", text):
        return [year[1]]
    if compact := re.fullmatch(r"([12][0-9]{3})([0-9]{2})([0-9]{2})", text):
        return list(compact.groups())
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text))
    if not _SHAPE.fullmatch(text) or re.fullmatch(r"\d+[.,]\d+", text):  # 1982.5 is no May
        return []
    return _PART.findall(text)


def _date(parts: Sequence[str], order: Order) -> Date | None:
    """The year, month and day that `parts` give in this order, with 0 for what is absent; None if they are no date."""
    roles = dict(zip(_roles(parts, order), parts))
    year = roles.get("y", "")
    month = roles.get("m")
    day = roles.get("d")
    if not year.isdigit() or len(year) not in (2, 4):
        return None
    y = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)
    if month is None:
        return y, 0, 0
    m = month_number(month) if month.isalpha() or len(month) <= 2 else None
    if m is None:
        return None
    if day is None:
        return y, m, 0
    days = calendar.monthrange(y or 2000, m)[1]
    return (y, m, int(day)) if day.isdigit() and len(day) <= 2 and 1 <= int(day) <= days else None


def _roles(parts: Sequence[str], order: Order) -> str:
    """Which of `parts` is the year, the month and the day. `order` counts only where they do not show it."""
    if not 1 <= len(parts) <= 3:
        return ""
    if parts[0].isdigit() and len(parts[0]) == 4:
        return "ymd"
    if len(parts) == 1:
        return ""
    if len(parts) == 2:
        return "my" if parts[0].isalpha() or len(parts[1]) == 4 else ""
    if parts[0].isalpha():
        return "mdy"
    if parts[1].isalpha():
        return "ymd" if order == "ymd" and len(parts[2]) < 4 else "dmy"
    return order


def _not_a_date(text: str, order: Order | None, decided_by: str) -> BadCell:
    """The complaint about a cell that cannot be read as a date."""
    problem, hint = "is not a date", "Write dates as 2005-03-21, 2005-03 or 2005."
    if is_date(text) and order:
        problem = f"is not a date in the order {order}"
        hint = "Correct the cell or `dates`."
    elif is_date(text) and decided_by:
        problem = f"has its parts in another order than {quoted(decided_by)} above it"
    elif is_date(text):
        hint = "Does the year come first? " + add_key("dates: ymd")
    elif re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        hint = "If it is a spreadsheet's count of days, format the column as dates and save the file again."
    return BadCell(text, Code.NOT_A_DATE, problem, hint)
