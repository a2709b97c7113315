"""Numbering the distinct rows of a table of whole numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from modelspec.graph.nodes import Integers

_LARGEST_KEY = 2**62


def numbered(columns: Sequence[Integers]) -> tuple[Integers, Integers]:
    """A number for each row of some columns of whole numbers from 0, equal where rows are; and each one's first row."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    bound = 1
    for column in columns:
        size = int(column.max(initial=0)) + 1
        if bound * size > _LARGEST_KEY:
            distinct, key = np.unique(key, return_inverse=True)
            bound = len(distinct)
        key = key * size + column
        bound *= size
    if bound <= 4 * len(key):  # a table of all the keys is then quicker than sorting
        first = np.full(bound, len(key))
        np.minimum.at(first, key, np.arange(len(key)))
        is_used = first < len(key)
        return (np.cumsum(is_used) - 1)[key], first[is_used]
    _, first, numbers = np.unique(key, return_index=True, return_inverse=True)
    return numbers, first
