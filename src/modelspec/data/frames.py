"""Turn a pandas DataFrame into columns of text, as if it had been saved to a clean file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from modelspec import limits
from modelspec.data.cells import Content, TextColumn, cell_text, column_of, trim
from modelspec.errors import Code, Place, fault


def read_frame(frame: Any, file: str, place: Place | None) -> tuple[Content, list[str]]:
    """The content, in which the line of a row is its position from 1, and notes."""
    if not isinstance(frame, pd.DataFrame):
        cause = f"a table is a file or a pandas DataFrame, not a {type(frame).__name__}"
        raise fault(Code.UNREADABLE_TABLE, cause, place, "Give its path, or `pandas.DataFrame(...)` of it.")
    limits.enforce(frame.shape[1], limits.TABLE_COLUMNS, "columns in one table", place)
    limits.enforce(frame.size, limits.ARRAY_CELLS, "cells in one table", place)
    headers = [_header(name) for name in frame.columns]
    # After set_index(drop=False) a level is a column as well.
    levels = [i for i, n in enumerate(frame.index.names) if n is not None and _header(n) not in headers]
    headers = [_header(frame.index.names[i]) for i in levels] + headers
    columns = [_column(frame.index.get_level_values(i)) for i in levels]
    columns += [_column(values) for _, values in frame.items()]
    kept = np.zeros(len(frame), dtype=bool)
    for column in columns:
        kept |= column.where(bool)
    notes = []
    if not kept.all():
        columns = [column.take(kept) for column in columns]
        notes.append(f"{file}: left out the rows that hold no value ({(~kept).sum():,} of {len(kept):,}).")
    if not levels and not pd.api.types.is_integer_dtype(frame.index) and len(frame):
        notes.append(f"{file}: its index has no name, so it is not a column. `rename_axis` gives it one.")
    return Content(headers, columns, np.flatnonzero(kept) + 1), notes


def _header(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return " ".join(filter(None, (trim(cell_text(part)) for part in parts)))


def _column(values: Any) -> TextColumn:
    cells = values.to_numpy() if values.dtype == np.float32 else values.tolist()  # float32 0.1 stays 0.1
    return column_of(["" if absent else cell_text(v) for v, absent in zip(cells, values.isna())]).cleaned(trim)
