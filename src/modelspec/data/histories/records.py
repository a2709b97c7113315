"""Capture histories as arrays, whatever the file that they came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modelspec.data.numbering import numbered
from modelspec.data.tables import Table
from modelspec.errors import Place
from modelspec.graph.nodes import Integers, Mask

NOT_LOOKED_FOR = -1
NOT_SEEN = 0
CH, FREQ, RELEASE, NEVER = "ch", "freq", "release", "never"  # the columns with a meaning of their own


@dataclass(frozen=True, eq=False)
class Histories:
    """A history for each row of `table`, whose other columns are covariates.

    `codes` has a row for each history and a column for each step. A code above `NOT_SEEN` is a capture. If the
    histories name classes, it counts from 1 among `labels`.

    `counts` are the animals with each history, and those that are `lost` were not released after their last capture.
    `occasions` are the steps that the file covers, each with its header if it has a column to itself. `headers` are all
    the columns that the histories were read from.
    """

    table: Table
    codes: Integers
    labels: tuple[str, ...]
    counts: Integers
    lost: Mask
    occasions: Mapping[int, str]
    headers: tuple[str, ...]

    @cached_property
    def first(self) -> Integers:
        """The step of each history's first capture."""
        return np.asarray((self.codes > NOT_SEEN).argmax(axis=1))

    @cached_property
    def followed(self) -> Mask:
        """The cells of `codes` from just after the first capture until the animal is lost, if it is."""
        steps = np.arange(self.codes.shape[1])
        last_capture = np.where(self.codes > NOT_SEEN, steps, 0).max(axis=1)
        end = np.where(self.lost, last_capture, steps[-1])
        return np.asarray((steps > self.first[:, None]) & (steps <= end[:, None]) & (self.counts > 0)[:, None])

    @cached_property
    def releases(self) -> Mask:
        """The captures before the last occasion after which the animal was let go."""
        released = np.zeros(self.codes.shape, dtype=bool)
        last = max(self.occasions)
        released[:, :last] = (self.codes[:, :last] > NOT_SEEN) & self.followed[:, 1 : last + 1]
        return released

    @property
    def covariates(self) -> list[str]:
        return [header for header in self.table.columns if header not in self.headers]

    @cached_property
    def order(self) -> Integers:
        """The rows, sorted so that those with one history are together, and within them those with like covariates."""
        columns = [self.table.column_at(self.table.columns.index(header)) for header in self.covariates]
        columns.sort(key=lambda column: len(column.texts), reverse=True)
        history = numbered([self.lost.astype(np.int64), *(self.codes.T + 1)])[0]
        return np.lexsort(np.vstack([*(column.codes for column in columns), history]))

    def place_of_code(self, code: int) -> Place:
        """The first line that has a code."""
        return self.table.place(int((self.codes == code).any(axis=1).argmax()))
