"""Finding the columns of a table that are named by the steps of the clock, and reading the counts beside them."""

from __future__ import annotations

import re

import numpy as np

from modelspec.data.cells import quoted
from modelspec.data.clock import Clock
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table
from modelspec.errors import Code, Doubt, Place, fault, listing, located
from modelspec.graph.nodes import Array, Integers

# R puts an X before a header that starts with a digit, and turns its hyphens into points.
_TIME = re.compile(r"x?(-?[0-9]{1,9}|[0-9]{4}(?:[-./][0-9]{1,2}){1,2})")
_MOST_ANIMALS = 1e12


def steps_covered(clock: Clock) -> int:
    """How many steps the histories can cover: in a forecast, only those that were fitted."""
    clock.require_dates("a table of capture histories")
    return clock.fitted_steps or clock.steps


def span(clock: Clock) -> str:
    """`1981 to 1987`."""
    return f"{clock.time.label(0)} to {clock.time.label(steps_covered(clock) - 1)}"


def step_named(text: str, clock: Clock, what: str, place: Place) -> int | None:
    """The step that a text names; None if it is no time. `what` says where it stands, for a time that is no step."""
    as_number = label_key(text.strip().casefold().removeprefix("x"))
    match = _TIME.fullmatch(text.strip().casefold() if clock.calendar else as_number)
    if match is None:
        return None
    with located(place):
        steps = clock.steps_called(re.sub("[./]", "-", match[1]))
    if len(steps) != 1 or steps[0] >= steps_covered(clock):
        cause = f"{what} {quoted(text)} is not one step of the clock, which runs from {span(clock)}"
        raise fault(Code.UNKNOWN_DATA_LABEL, cause, place, "Correct it, or change `time` so that it covers the study.")
    return steps[0]


def occasion_columns(table: Table, clock: Clock) -> dict[int, str]:
    """For each step that names a column, its header."""
    found: dict[int, str] = {}
    for header in table.columns:
        step = step_named(header, clock, "the column", Place(table.file))
        if step in found:
            cause = f"the columns {quoted(found[step])} and {quoted(header)} are both for {clock.time.label(step)}"
            raise fault(Code.AMBIGUOUS, cause, Place(table.file), "Give each step one column.")
        if step is not None:
            found[step] = header
    return dict(sorted(found.items()))


def doubt_absent_columns(table: Table, clock: Clock, occasions: dict[int, str], start: int) -> None:
    """Warns of the steps from `start` on that have no column, as a misspelt header would have none."""
    absent = [clock.time.label(step) for step in range(start, steps_covered(clock)) if step not in occasions]
    if absent:
        warning = (
            f"{table.file} has no column for {listing(absent, 6)}, so no animal is taken to have been looked for then. "
            "To say so, add an empty column; otherwise check the headers."
        )
        table.notes.append(Doubt(warning))


def whole_counts(table: Table, header: str, values: Array) -> Integers:
    """`values`, which are those of a column, checked to be numbers of animals."""
    for row in np.flatnonzero(np.isnan(values))[:1]:
        cause = f"this row has no count in column {quoted(header)}"
        raise fault(Code.MISSING_VALUE, cause, table.place(row), "Fill it in, with 0 if there were none.")
    for row in np.flatnonzero((values != np.round(values)) | (np.abs(values) > _MOST_ANIMALS))[:1]:
        cause = f"`{values[row]:g}` in column {quoted(header)} is not a number of animals"
        raise fault(Code.IMPOSSIBLE_VALUE, cause, table.place(row), "Give a whole number.")
    return values.astype(np.int64)
