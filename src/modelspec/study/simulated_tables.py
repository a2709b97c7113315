"""Putting simulated observations back into the tables that the real ones came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from modelspec.data.binding import BoundTable, Column
from modelspec.data.indexing import Indexer
from modelspec.errors import SpecError
from modelspec.graph.algebra import plain, rebuild
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Apply, Array, Constant, Integers, Node, Take, cells, constant, shape
from modelspec.model.observations import sources
from modelspec.model.parts import Model, Observation
from modelspec.study.frames import coordinate

Columns = dict[str, list[object]]

# How to undo an operation for its first argument, given its result and its second argument.
_UNDO: dict[str, Callable[..., Array]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "sqrt": np.square,
    "add": np.subtract,
    "subtract": np.add,
    "multiply": np.divide,
    "divide": np.multiply,
}


def simulated_tables(model: Model, observations: Mapping[str, Array], notes: list[str]) -> dict[str, Columns]:
    recovered: dict[str, dict[str, Array]] = {}
    for observation in model.observations:
        found = _recovered(model, observation, observations[observation.name])
        if found is None:
            note = f"No column can be recovered from `{observation.name}`, so it is in observations.csv alone."
            notes += [note] * (note not in notes)
            continue
        table, _, column = found[0].name.partition(".")
        earlier = recovered.setdefault(table, {}).get(column, found[1])
        recovered[table][column] = np.where(np.isnan(found[1]), earlier, found[1])
    return {name: _table(model.tables[name], columns) for name, columns in recovered.items()}


def _recovered(model: Model, observation: Observation, values: Array) -> tuple[Constant, Array] | None:
    """The observed column, and its simulated values on its own axes."""
    node, looked_up = plain()(observation.observed), list[Take]()

    def as_seen(inner: Node) -> Array:
        for view in reversed(looked_up):
            inner = rebuild(view, [inner])
        return evaluate_on(inner, observation.axes)

    while not isinstance(node, Constant):
        if isinstance(node, Take):
            looked_up.append(node)
        elif isinstance(node, Apply) and node.operation in _UNDO:
            values = _UNDO[node.operation](values, *map(as_seen, node.args[1:]))
        else:
            return None
        node = node.args[0]
    table = next((table for table, _ in sources(model.tables, node)), None)
    if table is None or table.entry.standardize:
        return None
    positions = as_seen(constant(np.arange(cells(node.axes)).reshape(shape(node.axes)), node.axes)).astype(int)
    column = np.full(cells(node.axes), np.nan)
    column[positions[observation.planned]] = values[observation.planned]
    return node, column.reshape(shape(node.axes))


def _index_columns(indexer: Indexer, positions: Integers) -> Columns:
    labels = coordinate(indexer.dimension)[positions].tolist()
    if len(indexer.columns) > 1:  # year, month and perhaps day
        return {header: [int(label.split("-")[i]) for label in labels] for i, header in enumerate(indexer.columns)}
    return dict.fromkeys(indexer.columns, labels)


def _rows_for(table: BoundTable, flat: Integers) -> Columns:
    positions = np.unravel_index(flat, shape(table.axes)) if table.axes else ()
    return {
        header: cells
        for indexer, p in zip(table.indexers, positions)
        for header, cells in _index_columns(indexer, p).items()
    }


def _table(table: BoundTable, columns: Mapping[str, Array]) -> Columns:
    if table.entry.tally:
        (counts,) = columns.values()
        return _rows_for(table, np.repeat(np.arange(counts.size), np.nan_to_num(counts).round().astype(int).ravel()))
    by_header = {
        header: values
        for name, values in columns.items()
        for header, values in _by_header(table, table.columns[name], values).items()
    }
    rows = np.flatnonzero(table.cell_of_row >= 0)
    simulated = np.any([~np.isnan(values) for values in by_header.values()], axis=0)
    new = np.setdiff1d(np.flatnonzero(simulated), table.cell_of_row)
    index, flat = _rows_for(table, new), np.concatenate([table.cell_of_row[rows], new])
    return {
        header: by_header[header][flat].tolist()
        if header in by_header
        else _as_given(table, header, rows) + index.get(header, [None] * len(new))
        for header in table.table.columns
    }


def _by_header(table: BoundTable, column: Column, values: Array) -> dict[str, Array]:
    laid_out = evaluate_on(
        constant(values, column.node.axes), [*table.axes, *(dimension.axis for dimension in column.across)]
    )
    return dict(zip(column.headers, laid_out.reshape(cells(table.axes), -1).T))


def _as_given(table: BoundTable, header: str, rows: Integers) -> list[object]:
    texts = np.array(table.table.text(header), dtype=object)[rows]
    if any(header in indexer.columns and indexer.dimension.values is None for indexer in table.indexers):
        return list(texts)
    try:
        numbers = table.table.numbers(header)[rows]
    except SpecError:
        return list(texts)
    return [int(x) if x % 1 == 0 and abs(x) < 1e15 else x for x in numbers.tolist()]
