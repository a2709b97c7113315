"""Histories from an m-array, whose rows count the animals of one release by when they were next caught.

Each cell that holds some animals becomes a history, which ends at that recapture.
"""

from __future__ import annotations

import numpy as np

from modelspec import limits
from modelspec.data.cells import quoted
from modelspec.data.clock import Clock
from modelspec.data.histories.occasions import doubt_absent_columns, occasion_columns, span, step_named, whole_counts
from modelspec.data.histories.records import CH, NEVER, NOT_LOOKED_FOR, NOT_SEEN, RELEASE, Histories
from modelspec.data.tables import Table
from modelspec.errors import Code, Doubt, Place, fault, listing
from modelspec.graph.nodes import Integers, Mask


def read_marray(table: Table, clock: Clock) -> Histories:
    """The histories in a table with the columns `release` and `never`, and one for each time of first recapture."""
    release_header = _require(table, RELEASE, "the time at which each row's animals were let go")
    never_header = _require(table, NEVER, "how many of each row's animals were not caught again")
    occasions = occasion_columns(table, clock)
    if not occasions:
        cause = f"this m-array has no column named by a time from {span(clock)}"
        raise fault(Code.UNKNOWN_COLUMN, cause, Place(table.file), "Name each column by its time of first recapture.")
    released = _release_steps(table, release_header, clock)
    doubt_absent_columns(table, clock, occasions, int(released.min()) + 1)

    never = clock.steps  # the last column of `counts`
    counts = np.zeros((len(table), never + 1), dtype=np.int64)
    counts[:, never] = _counts(table, never_header, np.ones(len(table), dtype=bool))
    looked = np.zeros(clock.steps, dtype=bool)
    for step, header in occasions.items():
        looked[step] = bool(table.labels(header)[1]) and set(table.labels(header)[1]) != {"."}
        if looked[step]:
            counts[:, step] = _counts(table, header, released < step)
    rows, caught = np.nonzero(counts)
    if not len(rows):
        raise fault(Code.UNINFORMATIVE_COLUMN, "this m-array holds no animals", Place(table.file), "Fill it in.")
    limits.enforce(len(rows) * clock.steps, limits.ARRAY_CELLS, "cells in one array", Place(table.file))

    steps = np.arange(clock.steps)
    is_capture = (steps == released[rows, None]) | (steps == caught[:, None])
    codes = np.where(is_capture, 1, np.where(looked, NOT_SEEN, NOT_LOOKED_FOR))
    headers = (release_header, *occasions.values(), never_header)
    _doubt_repeats(table, released, [header for header in table.columns if header not in headers])
    return Histories(table.at_rows(rows), codes, (), counts[rows, caught], caught < never, occasions, headers)


def _require(table: Table, name: str, meaning: str) -> str:
    header = table.find(name)
    if header is None:
        hint = f"Add it, with {meaning}. The columns are {listing(map(quoted, table.columns), 8)}."
        hint = "It holds histories: write `histories` in place of `marray`." if table.find(CH) else hint
        raise fault(Code.UNKNOWN_COLUMN, f"this m-array has no column `{name}`", Place(table.file), hint, names=[name])
    return header


def _release_steps(table: Table, header: str, clock: Clock) -> Integers:
    steps = []
    for row, text in enumerate(table.text(header)):
        step = step_named(text, clock, "the release", table.place(row))
        if step is None:
            cause = f"{quoted(text)} in column `{header}` is not a time" if text else f"this row has no `{header}`"
            raise fault(Code.UNKNOWN_DATA_LABEL, cause, table.place(row), f"Give one from {span(clock)}.")
        steps.append(step)
    return np.array(steps)


def _counts(table: Table, header: str, possible: Mask) -> Integers:
    """A column's numbers of animals. Where a recapture is not `possible` yet, a cell may be empty."""
    values = table.numbers(header)
    counts = whole_counts(table, header, np.where(possible, values, np.nan_to_num(values)))
    for row in np.flatnonzero(counts < 0)[:1]:
        cause = f"`{counts[row]}` in column {quoted(header)} is not a number of animals"
        raise fault(Code.IMPOSSIBLE_VALUE, cause, table.place(row), "An m-array counts only animals that were let go.")
    for row in np.flatnonzero((counts > 0) & ~possible)[:1]:
        cause = f"column {quoted(header)} counts {counts[row]:,} as caught again, at or before their release"
        hint = "Each column is named by the time of first recapture, which is later. Check the row and the headers."
        raise fault(Code.IMPOSSIBLE_VALUE, cause, table.place(row), hint)
    return counts


def _doubt_repeats(table: Table, released: Integers, covariates: list[str]) -> None:
    """Warns of two rows that nothing tells apart."""
    columns = [table.column_at(table.columns.index(header)).codes.tolist() for header in covariates]
    earlier: dict[tuple[int, ...], int] = {}
    for row, key in enumerate(zip(released.tolist(), *columns)):
        if earlier.setdefault(key, row) != row:
            warning = (
                f"{table.place(row)}: line {table.place(earlier[key]).line} has the same release, and both count. "
                "If they are two groups, add a column that says which."
            )
            table.notes.append(Doubt(warning))
            return
