"""Codes among numbers: those that may stand for a gap, such as -999, and what to do about words, such as `dead`.

Only a value that was not recorded may be called missing. A death, or a reading below a limit, is a result, and a fit
that leaves such results out is biased.
"""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from modelspec.data.cells import add_key

RECALCULATE = (
    "Open the file in a spreadsheet, recalculate it (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it; "
    "or write values in place of formulas."
)


# No measurement is likely to be one of these.
_RARE_CODES = [
    *(sign * float(digit * count) for sign in (1, -1) for digit in "987" for count in range(3, 10)),
    *(
        sign * float(f"{'9' * count}.{tail}")
        for sign in (1, -1)
        for count in range(3, 7)
        for tail in ("9", "99", "999")
    ),
    *(-99, -99.9, -99.99, -99.999, -9.99, -9.999, -998, -9998, -32767, -32768, 32767, 65535, -2147483648),
]
_COMMON_CODES = [-1, -9, -9.9, -88, -77, 99, 99.9, 99.99]
_FILL_VALUE = 1e20  # grids and NetCDF files mark gaps by numbers of this size or more

_GAP = re.compile(
    r"[.?*_]+|#n/?a|#nv|m|mv|nr|n\.?\s?a\.?|miss(?:ing)?|unk(?:nown)?|no\s?(?:data|record|survey|sample)"
    r"|(?:not |un)(?:measured|recorded|sampled|surveyed|counted|available)"
)
_GAP_OR_ZERO = re.compile(r"-+|—|none|nil|n[./]?d\.?")
_BOUND = re.compile(
    r"[<>≤≥].*|[\d.,]+\s*\+|[\d.,]+\s*(?:-|to)\s*[\d.,]+|b?dl|b?lo[dq]|tr(?:ace)?|tntc|(?:below|above|over|under)\b.*"
)
_ANNOTATED = re.compile(r"(?:~|≈|ca?\.?|about|[$€£])?\s*[+-]?\.?\d.*")


def gap_codes(values: NDArray[np.float64]) -> list[float]:
    """The usual codes for a gap that `values` hold, and that lie far from the rest of them."""
    distinct = np.unique(values[~np.isnan(values)])
    is_rare = np.isin(distinct, _RARE_CODES) | (np.abs(distinct) >= _FILL_VALUE)
    is_common = np.isin(distinct, _COMMON_CODES)
    rest = distinct[~is_rare]
    found = [code for code in distinct[is_rare].tolist() if _stands_apart(code, rest, spans=1)]
    for code in distinct[is_common].tolist():
        others = rest[rest != code]
        if len(others) > 2 and _stands_apart(code, others, spans=2):
            found.append(code)
    return found


def _stands_apart(code: float, rest: NDArray[np.float64], spans: int) -> bool:
    """Whether `code` is far below values that are hardly negative, or else `spans` times their range outside it."""
    if not rest.size:
        return code < 0
    lowest = float(rest.min())
    highest = float(rest.max())
    if code <= -9 and code < 5 * spans * lowest:
        return True
    distance = max(lowest - code, code - highest)
    return distance > max(spans * (highest - lowest), abs(code) / 2) and max(highest, -lowest) < _FILL_VALUE / 1e6


def hint_for_text(text: str) -> str:
    """What to do about a cell that should be a number, in a way that biases no fit."""
    key = text.casefold()[:100]
    if _GAP.fullmatch(key):
        return "Does it mean that no value was recorded? " + _as_missing(text)
    if _GAP_OR_ZERO.fullmatch(key):
        return "If it means that none was found, write 0. Does it mean that nobody looked? " + _as_missing(text)
    if _BOUND.fullmatch(key):
        return (
            "A bound is a result: leaving it out, or writing the bound in its place, would bias a fit. Move it to a "
            "column of its own, say `below`, which holds 1 in such rows and is empty in the rest; and observe that "
            "too, with the chance of such a value, as in `d.below: bernoulli(pnorm(5, mean, sd))`."
        )
    if _ANNOTATED.fullmatch(key):
        return "Write the number alone, in the unit of the rest of the column. Remarks belong in another column."
    return (
        "Correct the cell. If it tells what happened, as a death does, leaving it out would bias a fit: write the "
        "number that it means, or move it to a column of 0 and 1 and observe that too, as in "
        "`d.alive: bernoulli(survival)`. Write NA only for a value that was not recorded."
    )


def _as_missing(text: str) -> str:
    return add_key(f"missing: ['{text}']")
