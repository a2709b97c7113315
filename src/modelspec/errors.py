"""The two ways a command fails, and how each is shown.

A `SpecError` is a fault in the spec, the data or the call (exit status 2). It holds one or more
`Fault`s, each with a stable code, a place, a cause and a hint. A `ComputationError` means that valid
input could not be computed (exit status 1). docs/reference/errors.md explains every code.
"""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum


class Code(Enum):
    """Stable error codes. A code keeps its number for good; new ones are added at the end of a group."""

    UNREADABLE_FILE = "E101"
    YAML_SYNTAX = "E102"
    REPEATED_KEY = "E103"
    UNKNOWN_KEY = "E104"
    WRONG_VALUE = "E105"
    FORMAT_VERSION = "E106"
    EXTENDS_CYCLE = "E107"
    SPLIT_AT_COMMA = "E108"
    PAST_LIMIT = "E109"
    GRID = "E110"

    FORMULA_SYNTAX = "E201"
    UNKNOWN_FUNCTION = "E202"
    WRONG_ARGUMENTS = "E203"
    UNKNOWN_NAME = "E204"
    CYCLE = "E205"
    UNKNOWN_AXIS = "E206"
    UNKNOWN_LABEL = "E207"
    WRONG_AXES = "E208"
    NAME_TAKEN = "E209"
    DISTRIBUTION = "E210"
    NOT_FINITE = "E211"

    AXIS = "E301"
    TIME = "E302"
    PARAMETER = "E303"
    STATE = "E304"
    TRANSITION = "E305"
    RATE_OUT_OF_RANGE = "E306"
    MAR = "E307"
    VARIABILITY = "E308"
    OBSERVATION = "E309"
    DIFFERENT_CELLS = "E310"

    UNREADABLE_TABLE = "E401"
    UNKNOWN_COLUMN = "E402"
    NOT_A_NUMBER = "E403"
    UNKNOWN_DATA_LABEL = "E404"
    REPEATED_ROW = "E405"
    AMBIGUOUS = "E406"
    MISSING_VALUE = "E407"
    IMPOSSIBLE_VALUE = "E408"
    MATRIX_FILE = "E409"
    UNINFORMATIVE_COLUMN = "E410"
    NOT_A_DATE = "E411"

    OPTION = "E501"
    METHOD = "E502"
    FOLDER_IN_USE = "E503"
    UNREADABLE_RESULTS = "E504"
    NOT_COMPARABLE = "E505"
    SCHEDULER = "E506"
    DOWNLOAD = "E507"
    NO_REAL_DATA = "E508"


@dataclass(frozen=True)
class Place:
    """Where something is written. `line` counts from 1; `column` is an offset into `text`."""

    file: str
    line: int | None = None
    text: str = ""
    column: int = 0
    width: int = 0

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with the input: its code, its cause, where it is, and what to do about it.

    `names` and `value` are for code that acts on a fault, so that it need not read `cause`: what could not be found or
    was out of range, and the number that was. Only the faults that something acts on have them.
    """

    code: Code
    cause: str
    place: Place | None = None
    hint: str = ""
    names: tuple[str, ...] = field(default=(), compare=False)
    value: float | None = field(default=None, compare=False)

    def __str__(self) -> str:
        where = f"{self.place}: " if self.place else ""
        lines = [f"{where}{self.code.value} {self.cause}"]
        if self.place and self.place.text.strip():
            lines += _excerpt(self.place)
        if self.hint:
            lines.append(self.hint)
        return printable("\n".join(lines))


def _excerpt(place: Place) -> list[str]:
    indent = len(place.text) - len(place.text.lstrip())
    start = max(min(indent, place.column) if place.width else indent, place.column - 60)
    text = place.text[start : start + 160].rstrip()
    shown = ["    " + text]
    if (place.width or place.column) and place.column >= start:
        before = place.column - start
        shown.append("    " + " " * before + "^" * max(1, min(place.width, len(text) - before)))
    return shown


class Doubt(str):
    """A note that is a warning: what it tells of may be a mistake. It travels among the other notes."""

    __slots__ = ()


class SimulatedNote(str):
    """A note that a table is not real data, which every result made from that table repeats."""

    __slots__ = ()


class OriginNote(SimulatedNote):
    """A note of which variant made a simulated table."""

    __slots__ = ()


def printable(text: str) -> str:
    """Replace control characters, so that a user's text cannot drive the terminal."""
    return "".join(c if c == "\n" or c.isprintable() else " " if c.isspace() else "?" for c in text)


class ModelspecError(Exception):
    """Any error that modelspec raises on purpose."""


class SpecError(ModelspecError):
    """One or more faults in the spec, the data or the call."""

    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = tuple(dict.fromkeys(faults))

    @property
    def codes(self) -> list[str]:
        return [fault.code.value for fault in self.faults]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.faults))


class ComputationError(ModelspecError):
    """Valid input that could not be computed, such as a likelihood that is nowhere finite."""


def fault(code: Code, cause: str, place: Place | None = None, hint: str = "", names: Iterable[str] = ()) -> SpecError:
    """An error of one fault, to be raised."""
    return SpecError(Fault(code, cause, place, hint, tuple(names)))


class located:
    """A context that gives `place` to faults that were raised without one."""

    def __init__(self, place: Place | None) -> None:
        self.place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, SpecError) and not all(each.place for each in error.faults):
            raise SpecError(*_placed(error, self.place)) from None


def _placed(error: SpecError, place: Place | None) -> list[Fault]:
    return [each if each.place else replace(each, place=place) for each in error.faults]


MOST_FAULTS = 100  # more would only bury the first, and each hint costs a search


class Faults:
    """Gathers faults, so that one pass reports all that it can find.

    A `SpecError` with no faults says that something cannot go on because of a fault reported elsewhere.
    """

    def __init__(self) -> None:
        self.found: list[Fault] = []
        self.failed = False

    def gather(self, place: Place | None = None) -> _Gathering:
        """A context whose faults are kept, and not raised. Those without a place get `place`."""
        return _Gathering(self, place)

    def keep(self, faults: Iterable[Fault]) -> None:
        self.found += faults
        self.failed = True
        if len(self.found) >= MOST_FAULTS:
            self.found = list(dict.fromkeys(self.found))
        if len(self.found) >= MOST_FAULTS:
            self.raise_any()

    def add(self, code: Code, cause: str, place: Place | None = None, hint: str = "") -> None:
        self.found.append(Fault(code, cause, place, hint))

    def raise_any(self) -> None:
        if self.found or self.failed:
            in_order = sorted(self.found, key=lambda f: (f.place.file, f.place.line or 0) if f.place else ("", 0))
            raise SpecError(*in_order[:MOST_FAULTS])


class _Gathering:
    """The context that `Faults.gather` gives."""

    # Building a variant enters hundreds of these, and a `contextmanager` takes several times as long.

    def __init__(self, faults: Faults, place: Place | None) -> None:
        self.faults = faults
        self.place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if isinstance(error, SpecError):
            self.faults.keep(_placed(error, self.place))
        return isinstance(error, SpecError)


def how_many(count: int, noun: str) -> str:
    """`1 value`, `2,800 values`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(items: Iterable[object], most: int = 12) -> str:
    shown = [str(item) for item in items]
    more = f", and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def nearest(word: str, choices: Iterable[object]) -> str | None:
    """The choice that `word` is probably a misspelling of."""
    by_case = {str(choice).casefold(): str(choice) for choice in itertools.islice(choices, 2_000)}
    near = difflib.get_close_matches(word.casefold()[:200], by_case, n=1, cutoff=0.6)
    return by_case[near[0]] if near else None


def suggest(word: str, choices: Iterable[object], what: str = "choices") -> str:
    """A hint that names the nearest of `choices`, or lists them if none is near."""
    choices = list(dict.fromkeys(choices))
    if near := nearest(word, choices):
        return f"Did you mean `{near}`?"
    return f"The {what} are: {listing(choices)}." if choices else f"There are no {what}."
