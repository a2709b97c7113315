"""A table of capture histories, bound to a model's axes. It has one column more than its file: `seen`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from modelspec.data.binding import BoundTable, Column
from modelspec.data.clock import Clock
from modelspec.data.dimensions import Dimension
from modelspec.data.histories.columns import read_histories
from modelspec.data.histories.marray import read_marray
from modelspec.data.histories.records import NOT_LOOKED_FOR, NOT_SEEN, Histories
from modelspec.data.tables import Table
from modelspec.errors import Code, fault
from modelspec.graph.nodes import constant
from modelspec.spec.schema import TableSpec

SEEN = "seen"


def histories_in(table: Table, entry: TableSpec, dimensions: Mapping[str, Dimension], clock: Clock) -> Histories:
    """The histories of a table whose entry has `histories` or `marray`."""
    if sum(name is not None for name in (entry.rows, entry.histories, entry.marray)) > 1:
        cause = "a table takes only one of `rows`, `histories` and `marray`"
        raise fault(Code.WRONG_VALUE, cause, hint="Each of them puts the rows on a new axis.")
    if entry.marray:
        return read_marray(table, clock)
    labels = [label for dimension in dimensions.values() for label in dimension.given_labels]
    return read_histories(table, clock, str(entry.histories), labels)


class BoundHistories(BoundTable):
    """A table of records, each of which is a history. `time` is the axis of its occasions."""

    def __init__(
        self,
        name: str,
        entry: TableSpec,
        histories: Histories,
        dimensions: Mapping[str, Dimension],
        clock: Clock,
        imputation: tuple[int, ...] | None,
    ) -> None:
        as_records = entry.model_copy(update={"rows": entry.record_axis})
        super().__init__(name, as_records, histories.table, dimensions, clock, imputation, histories.headers)
        self.time = clock.time
        self.histories = histories

    @property
    def names(self) -> list[str]:
        return [SEEN, *super().names]

    def _read(self, name: str) -> Column:
        """`seen` is 1 at a capture, in whatever class, and missing where the animal was not looked for."""
        if name != SEEN:
            return super()._read(name)
        codes = self.histories.codes
        seen = np.where(codes == NOT_LOOKED_FOR, np.nan, codes > NOT_SEEN)
        return Column(constant(seen, [*self.axes, self._clock.axis], f"{self.name}.{SEEN}"), ())
