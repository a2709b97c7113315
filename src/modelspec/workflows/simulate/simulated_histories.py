"""Simulating capture histories, and putting them back into a table like the one that the real ones came from.

Each animal keeps its first capture, its covariates, and the occasions on which it was not looked for. An m-array keeps
its numbers released.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from modelspec import limits
from modelspec.data.histories.bound import BoundHistories
from modelspec.data.histories.records import CH, FREQ, NEVER, NOT_LOOKED_FOR, NOT_SEEN, RELEASE
from modelspec.data.numbering import numbered
from modelspec.equations.recapture.distribution import ObservedHistories
from modelspec.graph.nodes import Array, Integers, in_order
from modelspec.likelihoods.simulator import Run
from modelspec.workflows.simulate.simulated_tables import Columns, as_given


@dataclass(frozen=True)
class SimulatedHistories:
    """New animals: for each, the row of `table` that it stands for, and its `codes`."""

    observation: ObservedHistories
    table: BoundHistories
    rows: Integers
    codes: Integers

    @classmethod
    def of(cls, run: Run, found: ObservedHistories, random: np.random.Generator, every: bool) -> SimulatedHistories:
        """Draws one animal for each row; or `every` animal that the row counts."""
        distribution = found.distribution
        table = run.model.marked_state(distribution.coding.state).table
        counts = table.histories.counts if every else table.histories.counts.clip(max=1)
        limits.enforce(counts.sum() * run.model.clock.steps, limits.SIMULATED_VALUES, "simulated values")
        rows = np.repeat(np.arange(len(counts)), counts)
        codes = distribution.draw(rows, run.known, random)
        codes[(distribution.recorded & ~found.planned).T[rows]] = NOT_LOOKED_FOR
        return cls(found, table, rows, codes)

    @property
    def seen(self) -> Array:
        """`TABLE.seen`, by step and row, for the first animal of each row."""
        rows, first = np.unique(self.rows, return_index=True)
        seen = np.full(self.observation.counted.shape, np.nan)
        seen[:, rows] = np.where(self.codes[first] == NOT_LOOKED_FOR, np.nan, self.codes[first] > NOT_SEEN).T
        return seen

    def remarks(self) -> Iterator[str]:
        """Notes on where the simulation falls short of the study."""
        histories = self.table.histories
        name = self.observation.name
        if not self.table.entry.marray and (histories.lost & histories.followed.any(axis=1)).any():
            yield f"In the simulated `{name}`, every animal that is caught again is let go."
        if any(getattr(node, "name", "") == name for node in in_order(self.observation.distribution.nodes)):
            yield f"The rates of `{name}` use `{name}` too, and took it as given, not as simulated."

    def columns(self) -> Columns:
        """The table, in a form that `--data` accepts."""
        return self._marray() if self.table.entry.marray else self._histories()

    def _covariates(self, rows: Integers) -> Columns:
        return {header: as_given(self.table, header, rows) for header in self.table.histories.covariates}

    def _histories(self) -> Columns:
        """A row for each animal. If the table has `freq`, those of one row that have one history share it."""
        histories = self.table.histories
        numbers, first = numbered([self.rows, *(self.codes.T + 1)])
        rows = self.rows[first]
        labels = self.observation.distribution.coding.labels
        texts = np.array(["0", *labels, "."], dtype=object)[self.codes[first]]
        columns: Columns
        if histories.table.find(CH) and all(len(text) == 1 for text in set(texts.flat)):
            columns = {CH: list(map("".join, texts[:, list(histories.occasions)]))}
        else:
            time = self.table.time
            columns = {time.label(step): texts[:, step].tolist() for step in histories.occasions}
        if histories.table.find(FREQ):
            never_released = histories.lost & ~histories.followed.any(axis=1)
            columns[FREQ] = (np.bincount(numbers) * np.where(never_released[rows], -1, 1)).tolist()
        return columns | self._covariates(rows)

    def _marray(self) -> Columns:
        """A row for each release that held some animals."""
        histories = self.table.histories
        lines = np.array([histories.table.place(row).line for row in range(len(histories.table))])
        release_of, rows = numbered([lines])
        steps = self.codes.shape[1]
        caught = (self.codes > NOT_SEEN) & (np.arange(steps) > histories.first[self.rows, None])
        counts = np.zeros((len(rows), steps + 1), dtype=np.int64)
        np.add.at(counts, (release_of[self.rows], np.where(caught.any(axis=1), caught.argmax(axis=1), steps)), 1)
        time = self.table.time
        columns = self._covariates(rows)
        columns[RELEASE] = [time.label(step) for step in histories.first[rows]]
        for step in histories.occasions:
            was_looked_for = (histories.codes[:, step] == NOT_SEEN).any() or counts[:, step].any()
            columns[time.label(step)] = counts[:, step].tolist() if was_looked_for else [None] * len(rows)
        columns[NEVER] = counts[:, steps].tolist()
        return columns
