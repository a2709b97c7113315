"""MARK's `.inp` files, as a table with the columns `ch`, `freq` and `group`, and then any covariates.

A record is a history, a frequency for each group, the covariates, and a semicolon. Comments lie between `/*` and `*/`.
The file does not say where the frequencies end, so that is worked out from the numbers, unless the spec says.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from modelspec import limits
from modelspec.data.cells import Content, ReadOptions, StoredCell, add_key, column_of, is_missing, quoted
from modelspec.data.histories.records import CH, FREQ
from modelspec.data.numbers import label_key, to_ascii
from modelspec.data.tables import Table
from modelspec.errors import Code, Doubt, Place, SpecError, fault, how_many, listing
from modelspec.graph.nodes import Array
from modelspec.text import read_text

GROUP = "group"
_TOKEN = re.compile(r"/\*.*?\*/|/\*|\*/|[;\n]|(?:(?!/\*|\*/)[^\s;])+", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?")
_END_OF_FILE = "\x1a"  # which DOS editors wrote


class _Record(NamedTuple):
    """The words before one semicolon, and the line on which they start."""

    line: int
    history: str
    numbers: list[str]


def is_inp(source: object) -> bool:
    return isinstance(source, Path) and source.suffix.lower() == ".inp"


def read_inp(path: Path, options: ReadOptions, place: Place | None) -> Table:
    text, notes = read_text(path, limits.TABLE_BYTES, options.encoding, place)
    content = parse_inp(text, str(path), options.covariates, notes)
    return Table(str(path), content, notes, ReadOptions(missing=options.missing, histories=True))


def parse_inp(text: str, file: str, covariates: Sequence[str] | None, notes: list[str]) -> Content:
    """A row for each group that has some animals with a record's history. `covariates` names the last columns."""
    records = list(_records(text, file))
    numbers = _numbers(records, file)
    if covariates is None:
        groups = _count_groups(records, numbers, file, notes)
        covariates = [f"cov{i + 1}" for i in range(numbers.shape[1] - groups)]
    groups = numbers.shape[1] - len(covariates)
    headers = [CH, FREQ, GROUP, *map(str, covariates)]
    if groups < 1 or len(set(map(label_key, headers))) < len(headers):
        cause = f"a record has {how_many(numbers.shape[1], 'number')}, and `covariates` is {listing(covariates)}"
        hint = f"Name each column after the frequencies once, and none of them `{CH}`, `{FREQ}` or `{GROUP}`."
        raise fault(Code.WRONG_VALUE, cause, Place(file, records[0].line), hint)
    frequencies = numbers[:, :groups]
    for row, group in np.argwhere(frequencies != np.round(frequencies))[:1]:
        cause = f"the frequency {quoted(records[row].numbers[group])} is not a whole number"
        hint = "Is it a covariate? " + add_key("covariates: [NAME, ...]")
        raise fault(Code.IMPOSSIBLE_VALUE, cause, Place(file, records[row].line), hint)
    rows, in_group = np.nonzero(frequencies)
    if not len(rows):
        raise fault(Code.UNINFORMATIVE_COLUMN, "every frequency is 0", Place(file), "Give the numbers of animals.")
    kept = [records[row] for row in rows]
    columns: list[Array] = [frequencies[rows, in_group], (in_group + 1).astype(float), *numbers[rows, groups:].T]
    texts = [[record.history for record in kept], *map(_as_cells, columns)]
    return Content(headers, list(map(column_of, texts)), np.array([record.line for record in kept]))


def _as_cells(values: Array) -> list[str]:
    return ["" if x != x else StoredCell(repr(x).removesuffix(".0")) for x in values.tolist()]


def _records(text: str, file: str) -> Iterator[_Record]:
    line = start = 1
    words: list[str] = []
    for match in _TOKEN.finditer(re.sub("\r\n?", "\n", text).rstrip().removesuffix(_END_OF_FILE)):
        token = match[0]
        if token in ("/*", "*/"):
            cause = "this comment is never closed" if token == "/*" else "`*/` closes no comment"
            raise _unreadable(file, line, cause, "A comment lies between `/*` and `*/`.")
        if token.startswith("/*") and "/*" in token[2:-1]:
            raise _unreadable(file, line, "this comment is still open where the next begins", "Close it with `*/`.")
        if token == "\n" or token.startswith("/*"):
            line += token.count("\n")
        elif token != ";":
            start = start if words else line
            words.append(token)
        elif words:
            yield _Record(start, words[0], words[1:])
            words = []
    if words:
        raise _unreadable(file, start, "this record does not end with `;`", "Add it. Was the file cut short?")


def _numbers(records: list[_Record], file: str) -> Array:
    """The numbers after each history, of which every record must have as many. A gap is NaN."""
    if not records:
        raise _unreadable(file, None, "it holds no histories", "A record is a history, its frequency and `;`.")
    usual = Counter(len(record.numbers) for record in records).most_common(1)[0][0]
    limits.enforce(usual, limits.TABLE_COLUMNS, "columns in one table", Place(file))
    values: dict[str, float] = {}
    for record in records:
        count = len(record.numbers)
        if count != usual or not count:
            others = f", and most have {usual}" if count != usual else ""
            cause = f"this record has {how_many(count, 'value')} after its history{others}"
            hint = "A record is a history, a frequency for each group, any covariates, and `;`. Is a `;` missing?"
            raise _unreadable(file, record.line, cause, hint)
        for word in record.numbers:
            if word not in values:
                values[word] = _number(word, record, file)
    return np.array([[values[word] for word in record.numbers] for record in records])


def _number(word: str, record: _Record, file: str) -> float:
    if word == "." or is_missing(word):
        return np.nan
    if not _NUMBER.fullmatch(to_ascii(word)) or len(word) > 50:
        hint = "Write decimals with a point, and remarks between `/*` and `*/`. Only histories can be read."
        raise fault(Code.NOT_A_NUMBER, f"{quoted(word)} is not a number", Place(file, record.line), hint)
    return float(to_ascii(word))


def _count_groups(records: list[_Record], numbers: Array, file: str, notes: list[str]) -> int:
    """How many of the columns are frequencies. A guess is a warning, and what cannot be guessed is an error.

    Where there are covariates, each record is one animal: it has a single 1 or -1 among its frequencies.
    """
    width: int = numbers.shape[1]
    whole = int(np.cumprod((numbers == np.round(numbers)).all(axis=0)).sum())
    animals = np.cumsum(np.abs(numbers[:, :whole]), axis=1)
    in_one_group = np.cumsum(numbers[:, :whole] != 0, axis=1) == 1
    if width == 1 or (whole == width and in_one_group[:, -1].all()):
        return width
    settle = add_key("covariates: [NAME, ...]", "covariates: []")
    single_animals = np.flatnonzero((animals == 1).all(axis=0)) + 1
    is_summary = len({(record.history, bool((row < 0).any())) for record, row in zip(records, numbers)}) == len(records)
    if len(single_animals):
        groups = int(single_animals[-1])
        is_certain = groups == whole
    elif whole == width and is_summary:
        groups = width
        is_certain = not in_one_group.all(axis=0).any()
    elif whole <= 1:
        groups = 1
        is_certain = True
    elif whole == width and not in_one_group.all(axis=0).any():
        groups = width
        is_certain = False
    else:
        cause = f"it cannot be told which of the {width} numbers after a history are frequencies, and which covariates"
        raise fault(Code.AMBIGUOUS, cause, Place(file, records[0].line), settle)
    if groups < width or not is_certain:
        names = listing([f"`cov{i + 1}`" for i in range(width - groups)], 4)
        rest = f"the covariates {names}" if names else "no covariates"
        reading = f"{file}: read as {how_many(groups, 'group')}, and {rest}."
        notes.append(reading if is_certain else Doubt(f"{reading} The file does not say, so this is a guess. {settle}"))
    return groups


def _unreadable(file: str, line: int | None, cause: str, hint: str) -> SpecError:
    return fault(Code.UNREADABLE_TABLE, cause, Place(file, line), hint)
