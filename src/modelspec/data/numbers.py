"""Numbers as people write them, and the key under which labels match.

Most spellings have one reading: `1,5` and `1.234,5` need a decimal comma, `0.25` and `1,234.5` a
decimal point. Only the likes of `1,234` and `1.234` have two. They take the mark that the rest of
their column shows, then the one that the rest of the file shows, and are otherwise an error.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from modelspec.data.cells import BadCell, Mark, ReadOptions, StoredCell, add_key, is_missing, quoted
from modelspec.data.codes import RECALCULATE, hint_for_text
from modelspec.errors import Code

_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u00ad", "")
    | {"\u2019": "'"}
)
_TRUTH = dict.fromkeys(["true", "yes", "wahr", "vrai", "verdadero"], 1.0) | dict.fromkeys(
    ["false", "no", "falsch", "faux", "falso"], 0.0
)


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    # The last form is the Indian one, 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_SPELLINGS: dict[Mark, re.Pattern[str]] = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NUMERIC_LABEL = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?0*\d{1,3})?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV|[A-Z/0_]+[!?]|#+)|Err:\d+")
_INFINITE = "Correct the cell. If it is the log of a count of 0, observe the counts: leaving it out would bias a fit."


def label_key(text: str) -> str:
    """The same for any two spellings of a label: `E1 ` and `e1`, or `2004.0` and `2004`."""
    key = " ".join(unicodedata.normalize("NFKC", to_ascii(text).casefold()).casefold().split())
    if not _NUMERIC_LABEL.fullmatch(key) or ("," in key and _TWO_READINGS.fullmatch(key)):
        return key
    number = Decimal(key.replace(",", "."))
    digits = format(number, "f") if number else "0"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def to_ascii(text: str) -> str:
    """`text` with its typographic minus signs, spaces and digits made ASCII."""
    return text if text.isascii() else re.sub("[\uff0b-\uff19]", _narrow, text.translate(_SIGNS))


def _narrow(wide: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", wide[0])


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    text = to_ascii(text)
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def is_value(text: str) -> bool:
    """Whether a column of numbers could hold `text`."""
    return is_number(text) or is_missing(text) or text.lower() in _TRUTH


def is_spreadsheet_error(text: str) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(text))


def marks_shown(texts: Iterable[str]) -> dict[Mark, str]:
    """Each decimal mark that some text needs, with the first such text."""
    shown: dict[Mark, str] = {}
    for text in texts:
        if ("," in text or ("." in text and "." not in shown)) and not isinstance(text, StoredCell):
            fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(to_ascii(text))]
            if len(fitting) == 1:
                shown.setdefault(fitting[0], text)
    return shown


def parse_numbers(
    texts: Sequence[str], options: ReadOptions, delimiter: str | None, elsewhere: Callable[[], set[Mark]]
) -> NDArray[np.float64]:
    """The distinct texts of a column as numbers. `elsewhere` gives the marks that the whole file shows."""
    absent = {label_key(text) for text in options.missing}
    if absent:
        texts = ["" if label_key(text) in absent else text for text in texts]
    mark = options.decimal or _decimal_mark(texts, delimiter, elsewhere)
    return np.array([_number(text, mark) for text in texts], dtype=np.float64)


def _decimal_mark(texts: Sequence[str], delimiter: str | None, elsewhere: Callable[[], set[Mark]]) -> Mark:
    """A column's decimal mark: the one that its numbers show, or else the one used `elsewhere` in the file."""
    shown = marks_shown(texts)
    if len(shown) == 2:
        first, second = shown.values()
        problem = f"has another decimal mark than {quoted(first)} above it"
        raise BadCell(second, Code.NOT_A_NUMBER, problem, "Write all the numbers with the same mark.")
    if shown:
        return next(iter(shown))
    doubtful = [t for t in texts if not isinstance(t, StoredCell) and _TWO_READINGS.fullmatch(to_ascii(t))]
    if not doubtful:
        return "."
    marks = elsewhere()
    with_comma = [text for text in doubtful if "," in text]
    # In a file of commas, a quoted `1,2` elsewhere may be a list, and is too little to make 1.234 a thousand.
    if len(marks) == 1 and (with_comma or delimiter != "," or marks == {"."}):
        return next(iter(marks))
    if not (marks or with_comma or delimiter == ";" or _look_grouped(texts, doubtful)):
        return "."
    text = (with_comma or doubtful)[0]
    problem = f"could be {re.sub('[.,]', '', text)} or {text.replace(',', '.')}"
    raise BadCell(text, Code.AMBIGUOUS, problem, add_key("decimal: '.'", "decimal: ','"))


def _look_grouped(texts: Sequence[str], doubtful: Sequence[str]) -> bool:
    """Whatever wrote `12.500` for twelve and a half would have written `987.000`, and not `987`."""
    return any(t.endswith("0") for t in doubtful) and any(re.fullmatch(r"-?[1-9]\d\d?", t) for t in texts)


def _number(text: str, mark: Mark) -> float:
    """The number in a cell, or NaN if it is missing."""
    spelt = to_ascii(text)
    if isinstance(text, StoredCell):
        value = float(text)
    elif _SPELLINGS[mark].fullmatch(spelt):
        value = float(spelt.translate(_TO_PYTHON[mark]))
    elif is_missing(text):
        return math.nan
    elif text.lower() in _TRUTH:
        return _TRUTH[text.lower()]
    else:
        raise _not_a_number(text, mark)
    if math.isinf(value):
        raise BadCell(text, Code.NOT_A_NUMBER, "is not a finite number", _INFINITE)
    return value


def _not_a_number(text: str, mark: Mark) -> BadCell:
    """The complaint about a cell that cannot be read as a number."""
    problem = "is not a number"
    hint = hint_for_text(to_ascii(text))
    if is_number(text):
        problem = f"is not a number when the decimal mark is `{mark}`"
        hint = "Correct the cell or `decimal`."
    elif is_spreadsheet_error(text):
        problem = "is a spreadsheet's error value"
        if text.upper() not in ("#N/A", "#NV"):
            hint = "Mend the formula behind it. Write NA only where what it needs was not recorded."
    elif text.startswith("="):
        problem = "is a formula with no saved result"
        hint = RECALCULATE
    elif text.endswith("%") and is_number(text[:-1].strip()):
        problem, hint = "is a percentage", "Write it without the sign, as a proportion or as a percentage."
    elif to_ascii(text).lower().lstrip("+-") in ("inf", "infinity", "∞"):
        problem = "is not a finite number"
        hint = _INFINITE
    return BadCell(text, Code.NOT_A_NUMBER, problem, hint)
