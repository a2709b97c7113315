"""Which discrete items meet in each term of the joint density, and what follows from that alone.

Items are numbered end to end, quantity after quantity. A chained item has a value at each *census*: census 0 is its
initial value, and census t + 1 its value after step t.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from modelspec.equations.observed_density import Terms, observed_terms
from modelspec.graph.nodes import Axes, Integers, Mask, cells, shape
from modelspec.likelihoods.forward.dependence import Dependence, cell_numbers, links
from modelspec.likelihoods.forward.network import Conditional, Discrete, Network, Role
from modelspec.likelihoods.forward.refusals import CannotSum

NONE = -1  # in place of an item, a census or a group


@dataclass(frozen=True)
class Reach:
    """What an array of terms on `axes` uses: pairs of one of its `rows` (a flat cell) and one of the `items`.

    `censuses` gives, for each row, the census at which it reads chained items.
    """

    axes: Axes
    rows: Integers
    items: Integers
    censuses: Integers

    def per_row(self, values: Integers) -> Integers:
        """For each row, the greatest of `values`, which has one for each item; `NONE` if it uses no item."""
        found = np.full(cells(self.axes), NONE)
        np.maximum.at(found, self.rows, values[self.items])
        return found


class Structure:
    """The reach of each conditional and of each observation, and the independent `groups` of items."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._number_items()
        columns = {quantity.variable: self._columns_of_cells(quantity) for quantity in network.quantities}
        dependence = Dependence(columns, len(self._item_of_column), network.loops)

        self.observed: list[Terms] = observed_terms(network.model.observations, network.path.seen)
        self.of_observed: list[Reach] = []
        seen_columns = [np.zeros(0, dtype=np.int64)]
        for terms in self.observed:
            entries = dependence.of([terms.node], terms.node.axes).tocoo()
            read = self._a_step_later(entries.col) if network.model.clock.census == "end" else entries.col
            self.of_observed.append(self._reach(terms.name, terms.node.axes, entries.row, read))
            seen_columns.append(read)

        self.of_conditionals: dict[Conditional, Reach] = {}
        self._drawn_columns: dict[Conditional, Integers] = {}
        children, parents = [], []
        for conditional in network.conditionals:
            quantity = conditional.of
            is_step = conditional.role is Role.STEP
            axes = (network.time, *quantity.axes) if is_step else quantity.axes
            own_rows = np.arange(cells(axes))
            own = self._first_column[quantity] + own_rows
            drawn = self._drawn_columns[conditional] = self._a_step_later(own) if is_step else own
            entries = dependence.of(conditional.nodes, axes).tocoo()
            rows = np.concatenate([own_rows, entries.row])
            self.of_conditionals[conditional] = self._reach(quantity.name, axes, rows, np.append(own, entries.col))
            children.append(drawn[entries.row])
            parents.append(entries.col)

        self._is_informed = self._ancestors(*map(np.concatenate, (seen_columns, children, parents)))
        self.groups = self.components(network.quantities)

    def _number_items(self) -> None:
        """A dependence has a column for each item of an effect, and for each chained item at each census."""
        self.items: dict[Discrete, Integers] = {}
        self._first_column: dict[Discrete, int] = {}
        items, censuses, strides = [], [], []
        self.item_count = column_count = 0
        for quantity in self.network.quantities:
            copies = self.network.time.size + 1 if quantity.chained else 1
            self.items[quantity] = self.item_count + np.arange(quantity.items)
            self._first_column[quantity] = column_count
            items.append(np.tile(self.items[quantity], copies))
            censuses.append(np.repeat(np.arange(copies) if quantity.chained else NONE, quantity.items))
            strides.append(np.full(copies * quantity.items, quantity.items if quantity.chained else 0))
            self.item_count += quantity.items
            column_count += copies * quantity.items
        self._item_of_column = np.concatenate(items)
        self._census_of_column = np.concatenate(censuses)
        self._columns_in_a_step = np.concatenate(strides)

    def _columns_of_cells(self, quantity: Discrete) -> Integers:
        axes = quantity.variable.axes
        numbers = cell_numbers(tuple(axis for axis in axes if axis != quantity.along), axes)
        return self._first_column[quantity] + numbers.reshape(shape(axes))

    def _a_step_later(self, columns: Integers) -> Integers:
        return np.asarray(columns + self._columns_in_a_step[columns])

    def _reach(self, name: str, axes: Axes, rows: Integers, columns: Integers) -> Reach:
        read_at = self._census_of_column[columns]
        censuses = np.full(cells(axes), NONE)
        np.maximum.at(censuses, rows, read_at)
        if ((read_at != NONE) & (read_at != censuses[rows])).any():
            hint = "Keep what must be remembered in a state."
            raise CannotSum(f"one value of `{name}` uses discrete states of several steps", hint)
        return Reach(axes, rows, self._item_of_column[columns], censuses)

    def _ancestors(self, seen: Integers, children: Integers, parents: Integers) -> Mask:
        """The columns that are `seen`, with their parents, and so on back."""
        data = len(self._item_of_column)  # an extra column, whose parents are those that are seen
        edges = links(np.append(children, np.full(len(seen), data)), np.append(parents, seen), (data + 1, data + 1))
        found = np.zeros(data + 1, dtype=bool)
        found[breadth_first_order(edges, data, return_predecessors=False)] = True
        return found[:-1]

    def informed(self, conditional: Conditional) -> Mask:
        """For each row of a conditional, whether any datum depends on what it draws."""
        return self._is_informed[self._drawn_columns[conditional]]

    def informed_items(self, quantity: Discrete) -> Mask:
        """The same for each item of a quantity: a row for each census if it is chained, and otherwise one row."""
        own = np.isin(self._item_of_column, self.items[quantity])
        return self._is_informed[own].reshape(-1, quantity.items)

    def components(self, quantities: Sequence[Discrete]) -> Integers:
        """A label for each item. Items of `quantities` share one if a series of terms joins them to each other."""
        is_chosen = np.zeros(self.item_count, dtype=bool)
        for quantity in quantities:
            is_chosen[self.items[quantity]] = True
        chosen_numbers = np.where(is_chosen, np.arange(self.item_count), NONE)
        edges = csr_array((self.item_count, self.item_count), dtype=bool)
        for reach in (*self.of_observed, *self.of_conditionals.values()):
            kept = is_chosen[reach.items]
            last_in_row = reach.per_row(chosen_numbers)[reach.rows[kept]]
            edges = edges + links(reach.items[kept], last_in_row, edges.shape)
        return np.asarray(connected_components(edges, directed=False)[1], dtype=np.int64)
