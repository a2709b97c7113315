"""Warnings of times and places that a tally observes as zeros, though they may not have been sampled."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from modelspec.build.observations import sources
from modelspec.build.probing import arbitrary_values, at_cells, evaluate_with, reach, somewhere
from modelspec.data.binding import BoundTable
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Axes, Constant, Mask, constant, in_order, shape
from modelspec.model.parts import Model, Observation

_SELDOM_NONE = 8  # where a place usually has this many rows, having none is hardly chance


def in_observation(model: Model, found: Observation) -> list[str]:
    tallies = [(table, column) for table, column in sources(model.tables, found.datum) if table.entry.tally]
    return [warning for table, tally in tallies for warning in _unsampled(model, found, table, tally)]


def _unsampled(model: Model, found: Observation, table: BoundTable, tally: Constant) -> Iterator[str]:
    """Times, and places at a time, that have no rows and are observed as zeros."""
    for axes, empty in _without_rows(model, table):
        if any(_tells_effort(column, found) for column in _covariates(model, found, axes)):
            continue
        empty = empty & somewhere(found.used, found.datum.axes, axes)
        in_tally = evaluate_on(constant(empty, axes), tally.axes) > 0
        if (found.used & reach(tally, in_tally, [found.datum], found.datum.axes)).any():
            labels = {axis.name: model.dimensions[axis.name].label(i) for axis, i in zip(axes, np.argwhere(empty)[0])}
            tests = [f"{name} != {_as_written(label)}" for name, label in labels.items()]
            at = at_cells(model, empty, axes)
            yield (
                f"{table.table.file} has no rows{at}, so `{tally.name}` is observed as 0 there. "
                f"If nobody sampled then, leave that out, as `when: {' or '.join(tests)}` does. Or multiply the "
                "mean by a column of an effort table, which lists what was sampled, with or without a catch."
            )


def _without_rows(model: Model, table: BoundTable) -> Iterator[tuple[Axes, Mask]]:
    """The times with no rows; then, for each axis that may be of places, those that lack rows against the odds."""
    times = tuple(axis for axis in table.axes if axis in model.clock.axes)
    sampled = table.rows_by(times) > 0
    if times and not sampled.all():
        yield times, ~sampled
    for dimension in (indexer.dimension for indexer in table.indexers):
        is_last = dimension.axis == table.axes[-1]  # then it may be of the classes that are counted
        if dimension.axis in times or dimension.edges is not None or (is_last and dimension.values is not None):
            continue
        axes = (*times, dimension.axis)
        rows = table.rows_by(axes)
        by_place = rows.reshape(-1, len(dimension)).T
        usual = np.array([np.median(each[each > 0]) if each.any() else 0 for each in by_place])
        expected = (usual >= _SELDOM_NONE) | ((usual == 0) & (not is_last))
        if (empty := (rows == 0) & expected & sampled[..., None]).any():
            yield axes, empty


def _covariates(model: Model, found: Observation, axes: Axes) -> list[Constant]:
    """The columns that an observation uses and that vary along all of `axes`."""
    columns = sources(model.tables, found.when, *found.distribution.nodes)
    wanted = set(model.clock.stepwise(constant(0, axes)).axes)
    return [c for table, c in columns if not table.entry.tally and wanted <= set(model.clock.stepwise(c).axes)]


def _tells_effort(column: Constant, found: Observation) -> bool:
    """Whether `column` says what was sampled: `when` tests it, or nothing is expected where it is 0."""
    if column in in_order([found.when]):
        return True
    nodes = [node for node in found.distribution.nodes if column in in_order([node])]
    known = {**arbitrary_values(nodes), column: np.zeros(shape(column.axes))}
    return any(not np.nan_to_num(evaluate_with(node, known), neginf=0).any() for node in nodes)


def _as_written(label: str) -> str:
    return label if label.replace("-", "").isdigit() or label.isidentifier() else f'"{label}"'
