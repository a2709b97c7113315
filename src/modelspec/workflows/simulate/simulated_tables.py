"""Putting simulated observations back into the tables that the real ones came from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from modelspec import limits
from modelspec.build.observations import sources
from modelspec.data.binding import BoundTable, Column
from modelspec.data.indexing import Indexer
from modelspec.errors import SpecError
from modelspec.formula.functions import logit
from modelspec.graph.algebra import is_operation, rebuild, substitute, without_names
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    Apply,
    Array,
    Bindings,
    Constant,
    Integers,
    Mask,
    Node,
    Take,
    cells,
    constant,
    in_order,
    shape,
)
from modelspec.graph.structure import presence
from modelspec.model.parts import Model, Observation
from modelspec.results.frames import coordinate

Columns = dict[str, list[object]]
_EXTREME = 1e150  # beyond this, a square overflows

# How to undo an operation for its first or its second argument, given its result and its other argument.
_UNDO: dict[str, tuple[Callable[..., Array], ...]] = {
    "log": (np.exp,),
    "log1p": (np.expm1,),
    "exp": (np.log,),
    "sqrt": (np.square,),
    "negate": (np.negative,),
    "power": (lambda result, exponent: result ** (1 / exponent),),
    "add": (np.subtract, np.subtract),
    "subtract": (np.add, lambda result, first: first - result),
    "multiply": (np.divide, np.divide),
    "divide": (np.multiply, lambda result, first: first / result),
}


@dataclass(frozen=True)
class Recovery:
    """How to get a column of data back from an observed quantity, such as `count` from `log(count + 1)`.

    `steps` are the operations that lead from the quantity down to the column, each with the argument followed.
    """

    observation: Observation
    steps: list[tuple[Node, int]]
    column: Constant

    @property
    def others(self) -> list[Node]:
        """The arguments that must be known."""
        return [arg for node, i in self.steps if not _is_logit(node) for j, arg in enumerate(node.args) if j != i]

    @property
    def positions(self) -> Integers:
        """For each cell of the observation, the flat cell of the column that it gives."""
        own = self.column.axes
        numbering = constant(np.arange(cells(own)).reshape(shape(own)), own)
        views = [node for node, _ in self.steps if isinstance(node, Take)]
        return evaluate_on(_through(views, numbering), self.observation.axes).astype(int)

    @property
    def reached(self) -> Mask:
        """The cells of the observation that would have a value if no column had gaps. A `lead` has none at the end."""
        observed = without_names()(self.observation.observed)
        columns = [node for node in in_order([observed]) if isinstance(node, Constant) and "." in node.name]
        whole = substitute(observed, {column: constant(1.0, column.axes) for column in columns})
        return evaluate_on(presence(whole), self.observation.axes) > 0

    def values(self, observed: Array, simulated: Bindings) -> tuple[Array, int]:
        """The column that gives `observed`, with the columns of `simulated` replaced; and how many values it cannot."""
        axes = self.observation.axes
        planned = self.observation.planned
        views: list[Take] = []

        def as_seen(inner: Node) -> Array:
            return evaluate_on(substitute(_through(views, inner), simulated), axes)

        undone = observed
        with np.errstate(all="ignore"):
            for node, i in self.steps:
                if isinstance(node, Take):
                    views.append(node)
                elif _is_logit(node):
                    undone = 1 / (1 + np.exp(-undone))
                elif isinstance(node, Apply):
                    undone = _UNDO[node.operation][i](undone, *map(as_seen, node.args[:i] + node.args[i + 1 :]))
        own = self.column.axes
        positions = self.positions

        def column_at(kept: Mask) -> Array:
            column = np.full(cells(own), np.nan)
            column[positions[kept]] = undone[kept]
            return column.reshape(shape(own))

        # No number has a negative square root, and none that a file can hold has a log of -1000.
        again = substitute(self.observation.observed, {**simulated, self.column: constant(column_at(planned), own)})
        usable = (undone == 0) | ((np.abs(undone) > 1 / _EXTREME) & (np.abs(undone) < _EXTREME))
        kept = planned & usable & np.isclose(evaluate_on(again, axes), observed, rtol=1e-6, atol=1e-9)
        return column_at(kept), int((planned & ~kept).sum())


def _through(views: list[Take], inner: Node) -> Node:
    """`inner`, read by each of some look-ups, the last first."""
    for view in reversed(views):
        inner = rebuild(view, [inner])
    return inner


def _is_logit(node: Node) -> bool:
    first = node.args[0]
    return is_operation(node, "subtract") and is_operation(first, "log") and node is logit(first.args[0])


def recovery_of(model: Model, observation: Observation) -> Recovery | None:
    """The way to the first column of an observed quantity, if each operation on the way can be undone."""
    node = without_names()(observation.observed)
    steps = []
    while not isinstance(node, Constant):
        followed = next((i for i, arg in enumerate(node.args) if sources(model.tables, arg)), len(node.args))
        if isinstance(node, Apply):
            undoable_arguments = len(_UNDO.get(node.operation, ()))
        else:
            undoable_arguments = 1 if isinstance(node, Take) else 0
        if followed >= undoable_arguments:
            return None
        steps.append((node, followed))
        node = node.args[0].args[0] if _is_logit(node) else node.args[followed]
    found = Recovery(observation, steps, node)
    tables = [table for table, _ in sources(model.tables, node)]
    as_written = tables and not (tables[0].entry.standardize or tables[0].entry.lag)
    return found if as_written and node not in in_order(found.others) else None


def simulated_tables(
    model: Model, observations: Mapping[str, Array], notes: list[str], followed: Mapping[Constant, Array] | None = None
) -> dict[str, Columns]:
    """The tables that give `observations`, by name, and hold the columns that were `followed` through time.

    What they cannot hold is added to `notes`.
    """
    given = [observation for observation in model.observations if observation.name in observations]
    pending = list(filter(None, (recovery_of(model, observation) for observation in given)))
    simulated = dict(followed or {})
    lost = [observation.name for observation in given]
    found: list[str] = []
    # In `later - earlier`, the earlier column may be simulated too, and must then come first.
    while ready := _ready(pending):
        for each in ready:
            known = {column: constant(values, column.axes) for column, values in simulated.items()}
            values, unwritten = each.values(observations[each.observation.name], known)
            found += _remarks(each, unwritten)
            simulated[each.column] = np.where(np.isnan(values), simulated.get(each.column, np.nan), values)
            lost.remove(each.observation.name)
        pending = [each for each in pending if all(each is not done for done in ready)]
    found += [f"No column can be recovered from `{name}`, so it is in observations.csv alone." for name in lost]
    by_table: dict[str, dict[str, Array]] = {}
    for column, values in simulated.items():
        table, _, name = column.name.partition(".")
        by_table.setdefault(table, {})[name] = values
        if model.tables[table].entry.tally and (np.abs(values - np.abs(values).round()) > 1e-6).any():
            found.append(f"`{column.name}` counts rows, so its simulated values were rounded to counts.")
    notes += [note for note in found if note not in notes]
    of_series = {column.name.partition(".")[0] for column in followed or ()}
    return {name: _table(model.tables[name], columns, name in of_series) for name, columns in by_table.items()}


def _ready(pending: list[Recovery]) -> list[Recovery]:
    """Those that need no column which has yet to be simulated."""
    awaited = {each.column for each in pending}
    return [each for each in pending if awaited.isdisjoint(in_order(each.others))]


def _remarks(recovery: Recovery, unwritten: int) -> Iterator[str]:
    """Notes on where a recovered column falls short of the simulation."""
    name = recovery.observation.name
    column = recovery.column
    if unwritten:
        yield f"No usable `{column.name}` gives {unwritten} of the simulated `{name}`, so they are left empty."
    if recovery.observation.weights is not None:
        yield f"`{name}` has `weights`, and each cell was drawn once, so a fit to it would be too sure of itself."
    if column in in_order(recovery.observation.distribution.nodes):
        yield f"The distribution of `{name}` uses `{column.name}` too, and took it as given, not as simulated."


def _index_columns(indexer: Indexer, positions: Integers) -> Columns:
    """The columns that name `positions` on one axis."""
    labels = coordinate(indexer.dimension)[positions].tolist()
    if len(indexer.columns) > 1:  # year, month and perhaps day
        return {header: [int(label.split("-")[i]) for label in labels] for i, header in enumerate(indexer.columns)}
    return dict.fromkeys(indexer.columns, labels)


def _rows_for(table: BoundTable, flat: Integers) -> Columns:
    """The columns that name the table's cells `flat`, with a row for each."""
    positions = np.unravel_index(flat, shape(table.axes)) if table.axes else ()
    return {header: x for pair in zip(table.indexers, positions) for header, x in _index_columns(*pair).items()}


def _table(table: BoundTable, columns: Mapping[str, Array], drops_emptied: bool) -> Columns:
    """The table with its simulated `columns` in place, and a new row for each simulated cell that had none.

    If it `drops_emptied` rows, it has none where the real columns had a value and the simulated ones have none.
    """
    if table.entry.tally:
        counts = np.nan_to_num(next(iter(columns.values()))).round().clip(0).ravel()
        hint = "A table with `tally` has a row for each individual. Simulate fewer."
        limits.enforce(counts.sum(), limits.SIMULATED_VALUES, "simulated rows", table.entry.file.place, hint)
        return _rows_for(table, np.repeat(np.arange(counts.size), counts.astype(int)))
    by_header = {
        header: values
        for name, values in columns.items()
        for header, values in _by_header(table, table.columns[name], values).items()
    }
    rows = np.flatnonzero(table.cell_of_row >= 0)
    simulated = np.any([~np.isnan(values) for values in by_header.values()], axis=0)
    if drops_emptied:
        real = [_by_header(table, table.columns[name], table.columns[name].node.values) for name in columns]
        recorded = np.any([~np.isnan(values) for each in real for values in each.values()], axis=0)
        rows = rows[(simulated | ~recorded)[table.cell_of_row[rows]]]
    new = np.setdiff1d(np.flatnonzero(simulated), table.cell_of_row)
    index = _rows_for(table, new)
    flat = np.concatenate([table.cell_of_row[rows], new])
    return {
        header: _tidy(by_header[header][flat])
        if header in by_header
        else as_given(table, header, rows) + index.get(header, [None] * len(new))
        for header in table.table.columns
    }


def _by_header(table: BoundTable, column: Column, values: Array) -> dict[str, Array]:
    """A column's values under each header that it has in the file. A wide column has several."""
    laid_out = evaluate_on(
        constant(values, column.node.axes), [*table.axes, *(dimension.axis for dimension in column.across)]
    )
    return dict(zip(column.headers, laid_out.reshape(cells(table.axes), -1).T))


def as_given(table: BoundTable, header: str, rows: Integers) -> list[object]:
    """A column that was not simulated: as numbers if that loses nothing, or else as text."""
    texts = np.array(table.table.text(header), dtype=object)[rows]
    numeric: list[str] = []
    for indexer in table.indexers:
        if indexer.dimension.values is not None and not indexer.dimension.given_labels:
            numeric += indexer.columns
    if header in table.labels_used and header not in numeric:  # `007` and `yes` are labels here
        return list(texts)
    try:
        numbers = table.table.numbers(header)[rows]
    except SpecError:
        return list(texts)
    if any(text[:1].isalpha() or re.match("0[0-9]", text) for text in texts[~np.isnan(numbers)]):
        return list(texts)
    return _tidy(numbers)


def _tidy(numbers: Array) -> list[object]:
    """`numbers`, with the whole ones as integers."""
    return [int(x) if x % 1 == 0 and abs(x) < 1e15 else x for x in numbers.tolist()]
