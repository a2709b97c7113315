"""Histories from a table: a text column `ch`, or a column for each occasion."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import chain

import numpy as np

from modelspec import limits
from modelspec.data.cells import StoredCell, is_missing, quoted
from modelspec.data.clock import Clock
from modelspec.data.histories.occasions import doubt_absent_columns, occasion_columns, span, steps_covered, whole_counts
from modelspec.data.histories.records import CH, FREQ, NEVER, NOT_LOOKED_FOR, NOT_SEEN, RELEASE, Histories
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table
from modelspec.errors import Code, Doubt, Place, SpecError, fault, how_many, listing
from modelspec.graph.nodes import Integers

_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(.*)""")  # two ways to keep a spreadsheet from making a number of it
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+|[0-9][.,][0-9]+[eE][0-9]+")
_SPREADSHEET_DIGITS = 15
_LIKE_FREQ = ("frequency", "frequencies", "freqs", "count", "counts", "n", "number", "eff", "effectif")
_AS_TEXT_HINT = (
    "Read the column from its source again, as text: format it as Text in a spreadsheet, "
    'use `colClasses = "character"` in R, or `dtype=str` in pandas.'
)


class _Codes:
    """Numbers the codes of a table as they are met."""

    def __init__(self) -> None:
        self.labels: list[str] = []
        self._numbers = {".": NOT_LOOKED_FOR, "0": NOT_SEEN, "false": NOT_SEEN}

    def __call__(self, text: str) -> int:
        key = label_key(text)
        if key not in self._numbers:
            self.labels.append(text)
            self._numbers[key] = len(self.labels)
        return self._numbers[key]

    @property
    def name_classes(self) -> bool:
        return any(label_key(label) not in ("1", "true") for label in self.labels)


def read_histories(table: Table, clock: Clock, animal: str, labels: Collection[str]) -> Histories:
    """The histories in a table whose rows are the cells of the axis `animal`. `labels` may be among its codes."""
    limits.enforce(len(table) * clock.steps, limits.ARRAY_CELLS, "cells in one array", Place(table.file))
    numbering = _Codes()
    codes = np.full((len(table), clock.steps), NOT_LOOKED_FOR)
    if text_header := table.find(CH):
        occasions = dict.fromkeys(range(steps_covered(clock)), text_header)
        codes[:, : len(occasions)] = _from_text(table, text_header, clock, numbering)
    else:
        occasions = _require_occasions(table, clock)
        for step, header in occasions.items():
            cells, texts = table.labels(header, keep=labels)
            codes[:, step] = np.array([*map(numbering, texts), NOT_LOOKED_FOR])[cells]
    if not numbering.name_classes:
        codes = np.minimum(codes, 1)
    freq_header = table.find(FREQ)
    freq = whole_counts(table, freq_header, table.numbers(freq_header)) if freq_header else np.ones(len(table), int)
    headers = tuple(dict.fromkeys([*occasions.values(), *filter(None, [freq_header])]))
    classes = tuple(numbering.labels) if numbering.name_classes else ()
    found = Histories(table, codes, classes, np.abs(freq), freq < 0, occasions, headers)
    _require_captures(found)
    _doubt_gaps(found)
    if not freq_header:
        _doubt_rows_as_animals(table, animal)
    return found


def _require_occasions(table: Table, clock: Clock) -> dict[int, str]:
    """The columns of the occasions, of which there must be some."""
    if table.find(RELEASE) and table.find(NEVER):
        cause = f"this table has the columns `{RELEASE}` and `{NEVER}`, so it is an m-array"
        raise fault(Code.UNREADABLE_TABLE, cause, Place(table.file), "Write `marray` in place of `histories`.")
    occasions = occasion_columns(table, clock)
    if not occasions:
        cause = f"this table has no column `{CH}`, and none named by a time from {span(clock)}"
        hint = f"Its columns are {listing(map(quoted, table.columns), 8)}. Rename those that hold the histories."
        raise fault(Code.UNKNOWN_COLUMN, cause, Place(table.file), hint, names=[CH])
    doubt_absent_columns(table, clock, occasions, 0)
    return occasions


def _from_text(table: Table, header: str, clock: Clock, numbering: _Codes) -> Integers:
    """The codes of a column of texts, each with a character for each occasion, or with spaces between occasions."""
    column = table.column_at(table.columns.index(header))
    length = steps_covered(clock)
    histories = [_occasions_in(text) for text in column.texts]
    wrong = np.array([len(each) != length or _was_a_number(text) for each, text in zip(histories, column.texts)])
    if wrong.any():
        rows = np.flatnonzero(wrong[column.codes])
        raise _wrong_length(table, column.cell(rows[0]), rows, clock, {len(each) for each in histories})
    in_turn = list(chain.from_iterable(histories))
    numbers = {code: numbering(code) for code in dict.fromkeys(in_turn)}
    codes = np.fromiter(map(numbers.__getitem__, in_turn), dtype=np.int64).reshape(len(histories), length)
    _doubt_rounding(table, histories)
    return np.asarray(codes[column.codes])


def _occasions_in(text: str) -> Sequence[str]:
    if text.isalnum():
        return text
    if guarded := _KEPT_AS_TEXT.fullmatch(text):
        text = guarded[1] or guarded[2] or ""
    words = text.split()
    return words if len(words) > 1 else text


def _was_a_number(text: str) -> bool:
    """Whether a history has been through a number that did not keep its digits where they were."""
    return not text.isalnum() and (isinstance(text, StoredCell) or bool(_SCIENTIFIC.fullmatch(text)))


def _wrong_length(table: Table, text: str, rows: Integers, clock: Clock, lengths: set[int]) -> SpecError:
    """The error for the first of the `rows` whose histories do not fit the clock. `lengths` are those of them all."""
    place = table.place(rows[0])
    if is_missing(text):
        return fault(Code.MISSING_VALUE, "this row has no history", place, "Fill it in, or remove the row.")
    if _was_a_number(text):
        cause = f"the history {quoted(text)} has been turned into a number, which loses some of its occasions"
        return fault(Code.IMPOSSIBLE_VALUE, cause, place, _AS_TEXT_HINT)
    length = len(_occasions_in(text))
    steps = steps_covered(clock)
    cause = f"the history {quoted(text)} has {how_many(length, 'occasion')}, and {span(clock)} has {steps}"
    if len(rows) > 1:
        cause += f" ({len(rows):,} histories do not fit)"
    hint = "Give a code for each step, with `.` where the animal was not looked for."
    if len(lengths) == 1:
        hint = "Occasions are the steps of the clock: check `time`. Put `.` at any step when nobody looked."
    lacks_zeros = not any(each.startswith("0") for each in table.labels(CH)[1])
    if length < steps and text.isdigit() and lacks_zeros:
        hint = f"No history starts with 0: has a spreadsheet dropped the leading zeros? {_AS_TEXT_HINT} {hint}"
    return fault(Code.IMPOSSIBLE_VALUE, cause, place, hint)


def _doubt_rounding(table: Table, histories: list[Sequence[str]]) -> None:
    """Warns of long histories that all look like numbers which a spreadsheet has rounded."""
    tails = {code for each in histories for code in each[_SPREADSHEET_DIGITS:]}
    if tails == {"0"} and all(each[0] != "0" and "".join(each).isdigit() for each in histories):
        warning = (
            f"{table.file}: no history has a capture after its occasion {_SPREADSHEET_DIGITS}. A spreadsheet keeps "
            f"only that many digits of a number. If one has had this file, the rest are lost. {_AS_TEXT_HINT}"
        )
        table.notes.append(Doubt(warning))


def _require_captures(found: Histories) -> None:
    """Refuses a history in which the animal is never seen, and so was never marked."""
    rows = np.flatnonzero(~(found.codes > NOT_SEEN).any(axis=1) & (found.counts > 0))
    if len(rows):
        others = f" (nor do {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        hint = "A history starts when the animal is marked, which counts as a capture. Correct the row, or remove it."
        raise fault(Code.IMPOSSIBLE_VALUE, f"this history has no capture{others}", found.table.place(rows[0]), hint)


def _doubt_gaps(found: Histories) -> None:
    """Warns if gaps seem to stand for animals that were not seen."""
    covered = found.codes[:, list(found.occasions)]
    if (covered == NOT_LOOKED_FOR).any() and not (covered == NOT_SEEN).any():
        warning = (
            f"{found.table.file} has gaps and no 0. A gap means that the animal was not looked for, so it seems that "
            "every one that was looked for was seen. Write 0 where it was not."
        )
        found.table.notes.append(Doubt(warning))


def _doubt_rows_as_animals(table: Table, animal: str) -> None:
    """Warns of signs that a row is not one animal: a column that may count them, or a tag that is repeated."""
    for header in table.columns:
        if label_key(header) in _LIKE_FREQ:
            warning = (
                f"Each row of {table.file} is taken as one animal. "
                f"If the column `{header}` counts the animals with that history, call it `{FREQ}`."
            )
            table.notes.append(Doubt(warning))
    if tag_header := table.find(animal):
        tags, texts = table.labels(tag_header)
        repeated = np.flatnonzero(np.bincount(tags[tags >= 0], minlength=1) > 1)
        for tag in repeated[:1]:
            first, second = (table.place(row) for row in np.flatnonzero(tags == tag)[:2])
            warning = (
                f"{second}: `{tag_header}` {quoted(texts[tag])} is on line {first.line} too. "
                "Each row is taken as another animal; if they are one, merge them."
            )
            table.notes.append(Doubt(warning))
