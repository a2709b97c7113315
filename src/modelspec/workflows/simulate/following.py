"""Simulating data that depend on their own past, as in `lead(census.size): normal(a + b * census.size, sd)`.

Each individual starts from its first record, and each later value is drawn from the simulated ones before it. A gap in
the real records stays a gap, after which the individual starts from its real record again.

A spec does not say which column means death. It is taken to be one of 0s and 1s, after one value of which no individual
has any record. A simulated individual's records then end in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from modelspec.graph.algebra import Rewrite
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Constant, Mask, Node, Take, constant, in_order, shape
from modelspec.graph.structure import presence
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model
from modelspec.workflows.simulate.simulated_tables import Recovery, recovery_of

Columns = Mapping[Constant, Array]
_FEWEST_ENDINGS = 3  # fewer could be chance


@dataclass(frozen=True)
class Followed:
    """One simulation: the `values` of the observations that were followed, the cells where they were `made`, and the
    `columns` that give them.
    """

    values: Mapping[str, Array]
    made: Mapping[str, Mask]
    columns: Columns


@dataclass(frozen=True)
class _Ending:
    """A `value` of a column that is an individual's last record. `blanks` are the columns that are then missing."""

    column: Constant
    value: float
    blanks: frozenset[Constant]

    def gone(self, column: Constant, values: Array) -> Mask:
        """The cells of `column` that cannot have a record, if the column that ends records has these `values`."""
        ends = values == self.value
        by_now = np.logical_or.accumulate(ends, axis=0)
        return by_now if column in self.blanks else _a_step_later(by_now)


def _a_step_later(marked: Mask) -> Mask:
    return np.concatenate([np.zeros_like(marked[:1]), marked[:-1]])


class Follower:
    """Draws the observations of a model step by step, if some look at other steps of the columns that are observed."""

    def __init__(self, model: Model) -> None:
        time = model.clock.axis
        found = filter(None, (recovery_of(model, each) for each in model.observations))
        timed = [each for each in found if time in each.column.axes and each.observation.counted.any()]
        columns = {each.column for each in timed}
        self._recoveries = timed if any(_looks_back(model, each, columns) for each in timed) else []
        self._columns = list(dict.fromkeys(each.column for each in self._recoveries))
        self._ending = next(filter(None, map(self._ending_in, self._columns)), None)

    @property
    def notes(self) -> list[str]:
        if not self._recoveries:
            return []
        note = "Each series was simulated step by step, from its first real record and from any after a gap."
        if self._ending:
            note += f" Records end where `{self._ending.column.name}` is {self._ending.value:g}, as the real ones do."
        return [note]

    def _ending_in(self, column: Constant) -> _Ending | None:
        alike = [each for each in self._columns if each.axes == column.axes]
        if not np.isin(column.values[~np.isnan(column.values)], (0, 1)).all():
            return None
        for value in (0.0, 1.0):
            ends = column.values == value
            after = _a_step_later(np.logical_or.accumulate(ends, axis=0))
            if ends[:-1].sum() >= _FEWEST_ENDINGS and all(np.isnan(each.values[after]).all() for each in alike):
                return _Ending(column, value, frozenset(each for each in alike if np.isnan(each.values[ends]).all()))
        return None

    def _gone(self, column: Constant, columns: Columns) -> Mask:
        ending = self._ending
        if not ending or ending.column.axes != column.axes:
            return np.zeros(column.values.shape, dtype=bool)
        return ending.gone(column, columns[ending.column])

    def draw(self, run: Run, random: np.random.Generator) -> Followed | None:
        """Redraws everything from the same random numbers until nothing changes. Each round settles one more step.

        It is None if there is nothing to follow, or if values depend on each other in a circle.
        """
        if not self._recoveries:
            return None
        scores = [random.standard_normal(shape(each.observation.axes)) for each in self._recoveries]
        columns: Columns = {column: column.values for column in self._columns}
        for _ in range((run.model.clock.steps + 1) * (len(scores) + 1)):
            followed = self._redrawn(run, scores, columns)
            if all(np.array_equal(columns[each], followed.columns[each], equal_nan=True) for each in columns):
                return followed
            columns = followed.columns
        return None

    def _redrawn(self, run: Run, scores: list[Array], columns: Columns) -> Followed:
        real = {column: column.values for column in self._columns}
        given: dict[Node, Node] = {column: constant(values, column.axes) for column, values in columns.items()}
        rewrite = Rewrite(given)
        values, made = {}, {}
        redrawn = {column: np.where(self._gone(column, columns), np.nan, column.values) for column in columns}
        for recovery in self._recoveries:
            np.put(redrawn[recovery.column], recovery.positions[recovery.observation.planned], np.nan)
        for recovery, own_scores in zip(self._recoveries, scores):
            observation, column = recovery.observation, recovery.column
            axes = observation.axes
            distribution = observation.distribution.map(rewrite)
            when = rewrite(observation.when)
            # An individual that outlives its real self goes on being recorded.
            is_due = observation.planned | self._gone(column, real).ravel()[recovery.positions]
            is_due &= ~self._gone(column, columns).ravel()[recovery.positions] & recovery.reached
            is_due &= np.nan_to_num(evaluate_on(when, axes)) != 0
            for node in (*distribution.nodes, *map(rewrite, recovery.others)):
                present = presence(node)
                is_due &= evaluate_on(present, axes) > 0 if set(present.axes) <= set(axes) else True
            drawn = np.where(is_due, run.value(distribution.quantile(constant(own_scores, axes)), axes), np.nan)
            values[observation.name], made[observation.name] = drawn, is_due
            others = {key: node for key, node in given.items() if key is not column}
            found, _ = replace(recovery, observation=replace(observation, planned=is_due)).values(drawn, others)
            redrawn[column] = np.where(np.isnan(found), redrawn[column], found)
        return Followed(values, made, redrawn)


def _looks_back(model: Model, recovery: Recovery, columns: set[Constant]) -> bool:
    """Whether an observation's distribution uses some of `columns` at another step than the one that it gives."""
    observation = recovery.observation
    used = in_order(observation.distribution.nodes)

    def shifts(node: Node) -> bool:
        by_step = dict(node.index).get(model.clock.axis) if isinstance(node, Take) else None
        return bool(by_step and model.clock.axis in by_step.axes and not columns.isdisjoint(in_order([node])))

    return not columns.isdisjoint(used) and any(map(shifts, [*used, *in_order([observation.observed])]))
