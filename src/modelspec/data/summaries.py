"""Telling a row that summarises the rows above it, such as `Mean` or `SD`, from one more record.

`Mean` is no animal's tag. But `SD` may be a site and `Max` a wolf, so such a row is a summary only if its numbers are
that statistic of the rows above, or if it follows a summary.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from modelspec.data.numbers import label_key

_Statistic = Callable[[Any], Sequence[Any]]  # the values that it may have, under its several definitions
_UNMISTAKABLE = (
    r"(?:(?:overall|grand) )?(?:means?|averages?|avg|medians?)|mittelwert|moyenne|promedio|variance"
    r"|st(?:d|andard)? ?(?:dev(?:iation)?|err(?:or)?)"
)
_STATISTICS: dict[str, _Statistic] = {
    r"means?|averages?|avg|media|all|overall": lambda x: [x.mean(), x.sum()],
    r"medians?": lambda x: [np.median(x)],
    r"s ?d|std|st(?:d|andard)? ?dev(?:iation)?": lambda x: [x.std(ddof=1), x.std()],
    r"s ?e ?m?|st(?:d|andard)? ?err(?:or)?": lambda x: [x.std(ddof=1) / np.sqrt(len(x))],
    r"var|variance": lambda x: [x.var(ddof=1), x.var()],
    r"c ?v": lambda x: [scale * x.std(ddof=1) / x.mean() for scale in (1, 100)],
    r"min(?:imum)?": lambda x: [x.min()],
    r"max(?:imum)?": lambda x: [x.max()],
    r"range": lambda x: [np.ptp(x)],
    r"n|count|sample size": lambda x: [len(x)],
    r"sum|totals?": lambda x: [x.sum()],
    r"(?:95 ?% )?ci|[0-9]{1,2} ?%|q[13]|iqr": lambda x: [],
}


def _words(label: str) -> str:
    """`std dev` for `Std. Dev. (mm):`."""
    return " ".join(re.sub(r"\([^()]*\)|[._:=]", " ", label[:60].casefold()).split())


def is_unmistakable(label: str) -> bool:
    """Whether `label` names a statistic, and could hardly name anything else."""
    return re.fullmatch(_UNMISTAKABLE, _words(label)) is not None


def is_statistic(label: str) -> bool:
    """Whether the whole of `label` is the name of a statistic. `5%` alone is more likely a value than a quantile."""
    is_named = any(re.fullmatch(name, _words(label)) for name in _STATISTICS)
    return is_unmistakable(label) or (is_named and not label.endswith("%"))


def _statistic(label: str) -> _Statistic | None:
    """The statistic that `label` opens with, as `Mean length` does."""
    words = _words(label)
    return next((each for name, each in _STATISTICS.items() if re.fullmatch(rf"(?:{name})(?: \D+)?", words)), None)


def may_name_a_statistic(label: str) -> bool:
    return is_unmistakable(label) or _statistic(label) is not None


def is_summary(label: str, cells: Sequence[str], columns_above: Sequence[Sequence[str]]) -> bool:
    """Whether the row of `cells`, whose first word is `label`, summarises the columns above it."""
    if label in columns_above[cells.index(label)]:
        return False
    # After a number, `average` may be a grade or a remark.
    if is_unmistakable(label) and not any(cells[: cells.index(label)]):
        return len(columns_above[0]) > 2
    statistic = _statistic(label)
    evidence = 0
    for cell, above in zip(cells, columns_above):
        if statistic is None or (shown := _number(cell)) is None:
            continue
        values = np.array([float(number) for number in map(_number, above) if number is not None])
        if len(values) < 2:
            continue
        decimals = -int(shown.as_tuple().exponent)
        rounding = 0.5 * 10.0**-decimals + 1e-9 * abs(float(shown))
        with np.errstate(all="ignore"):
            if not any(abs(float(shown) - exact) <= rounding for exact in statistic(values)):
                return False
        evidence += 2 if decimals else int(shown > 1)  # one small whole number may agree by chance
    return evidence >= 2


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(label_key(text))
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number.adjusted()) < 300 else None
