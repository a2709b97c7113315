"""Whether two models observe the same cells of their data, as they must if their criteria are to be compared.

Equal values are not enough: two models that each leave out another survivor observe the same zeros and ones, but of
different animals. So each value is paired with whatever says, in both models, which cell it is: its time, its labels,
or its record. The order of rows, columns and labels plays no part.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.build.observations import sources
from modelspec.data.numbers import label_key
from modelspec.data.tables import Table
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axis, Integers, Mask, Node
from modelspec.model.parts import Model, Observation

SAME_ROWS_HINT = (
    "Where covariates have different gaps, keep in every model the rows that have them all, "
    "as `when: d.x == d.x and d.z == d.z` does."
)
_Names = dict[Axis, Sequence[object]]  # for some axes, what each of their cells is called


def left_out_fingerprint(model: Model) -> str:
    """A hash of the cells that hold a value which does not count. It tells apart the variants of one grid."""
    used: dict[Node, Mask] = {}
    for each in model.observations:  # two observations may share out one column between them
        used[each.datum] = each.used | used.get(each.datum, False)
    masks = (np.isfinite(evaluate(datum)) & ~mask for datum, mask in used.items())
    positions = sorted(np.flatnonzero(mask).astype("<i8").tobytes() for mask in masks if mask.any())
    return hashlib.sha256(b"|".join(positions)).hexdigest()[:16]


def observe_same_cells(first: Model, second: Model) -> bool:
    """For two models that observe the same values: whether nothing shows them to be of different cells."""
    names: tuple[_Names, _Names] = ({}, {})
    for one in _observed_axes(first):
        for other in _observed_axes(second):
            is_free = one.axis not in names[0] and other.axis not in names[1]
            if is_free and (shared := _shared_names(one, other)):
                names[0][one.axis], names[1][other.axis] = shared
    return Counter(_named_values(first, names[0])) == Counter(_named_values(second, names[1]))


@dataclass(frozen=True)
class _ObservedAxis:
    """An axis of some observed data. `positions` has an entry for each value that counts and lies on it."""

    model: Model
    axis: Axis
    positions: Integers

    @property
    def records(self) -> Table | None:
        """The table whose rows are the cells of this axis, if there is one."""
        return next((each.table for each in self.model.tables.values() if each.entry.rows == self.axis.name), None)

    @property
    def labels(self) -> list[str]:
        return [label_key(label) for label in self.model.dimension(self.axis).labels]

    @property
    def is_whole(self) -> bool:
        return len(np.unique(self.positions)) == self.axis.size


def _positions(model: Model, observation: Observation) -> dict[Axis, Integers]:
    """Where each value that counts lies. The times of a lagged table are not its file's, and so are left out."""
    axes = observation.datum.axes
    is_lagged = any(table.entry.lag for table, _ in sources(model.tables, observation.datum))
    positions = zip(axes, np.nonzero(observation.used) if axes else ())
    return {axis: each for axis, each in positions if not (is_lagged and axis in model.clock.axes)}


def _observed_axes(model: Model) -> list[_ObservedAxis]:
    found: dict[Axis, list[Integers]] = {}
    for observation in model.observations:
        for axis, positions in _positions(model, observation).items():
            found.setdefault(axis, []).append(positions)
    return [_ObservedAxis(model, axis, np.concatenate(parts)) for axis, parts in found.items()]


def _shared_names(one: _ObservedAxis, other: _ObservedAxis) -> tuple[Sequence[object], Sequence[object]] | None:
    """Names for the cells of two axes that mean the same in both; or None if they are not one axis."""
    if len(one.positions) != len(other.positions):  # as when one model observes each site under a key of its own
        return None
    if one.records and other.records:
        return _record_names(one.records, other.records, one.is_whole and other.is_whole)
    if one.records or other.records or one.axis.name != other.axis.name:
        return None
    is_relabelled = one.axis not in one.model.clock.axes and set(one.labels).isdisjoint(other.labels)
    return None if is_relabelled else (one.labels, other.labels)


def _record_names(one: Table, other: Table, all_count: bool) -> tuple[Sequence[object], Sequence[object]] | None:
    """Rows are known by their order if the tables agree row by row, and otherwise by the columns that they share."""
    columns = _columns(one), _columns(other)
    pairs = [(cells, columns[1][name]) for name, cells in columns[0].items() if name in columns[1]]
    if pairs and all(a == b for a, b in pairs):
        return range(len(one)), range(len(other))
    # A covariate may have been transformed in one file, so a column must be the same, or else name the rows.
    telling = [(a, b) for a, b in pairs if _are_tags(a, b) or (not all_count and sorted(a) == sorted(b))]
    if not telling:
        return None
    return list(zip(*(a for a, _ in telling))), list(zip(*(b for _, b in telling)))


def _columns(table: Table) -> dict[str, list[str]]:
    """Each column's cells, in a spelling that does not depend on the file. A repeated header names no column."""
    repeats = Counter(table.columns)
    found = {}
    for header in (header for header in table.columns if repeats[header] == 1):
        codes, texts = table.labels(header)
        keys = [*map(label_key, texts), ""]
        found[label_key(header)] = [keys[code] for code in codes.tolist()]
    return found


def _are_tags(one: list[str], other: list[str]) -> bool:
    """Whether two columns name their rows, mostly alike: no cell is repeated, empty or a fraction."""
    if any(len(set(cells)) < len(cells) or any(not cell or "." in cell for cell in cells) for cells in (one, other)):
        return False
    return 2 * len(set(one) & set(other)) > min(len(one), len(other))


def _named_values(model: Model, names: _Names) -> Iterator[tuple[object, ...]]:
    """Each value that counts, with the names of its cell, in the order of `names`."""
    for observation in model.observations:
        values = evaluate(observation.datum)[observation.used].astype(np.float32).tolist()
        positions = _positions(model, observation)
        called = [
            [labels[i] for i in positions[axis].tolist()] if axis in positions else [None] * len(values)
            for axis, labels in names.items()
        ]
        yield from zip(values, *called)
