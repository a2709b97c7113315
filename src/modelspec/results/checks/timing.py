"""Residuals as series in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Axis, Integers, Take, in_order, shape
from modelspec.model.parts import Model

if TYPE_CHECKING:
    from modelspec.results.checks.residuals import Residuals

_MOST_EARLY_ENDS = 4


@dataclass(frozen=True)
class Timeline:
    """Residuals sorted by `lines`, and within each by `times`, which are positions on the axis `time`.

    A line is one cell of the axes `across`, such as a site and a size, followed through time.
    """

    time: Axis
    across: Axes
    lines: Integers
    times: Integers
    scores: Array

    @property
    def early_ends(self) -> int:
        """How many lines end before the last time."""
        is_last = np.diff(self.lines, append=-1) != 0
        return int((self.times[is_last] < self.times.max(initial=0)).sum())

    @classmethod
    def summed(cls, time: Axis, times: Integers, scores: Array) -> Timeline:
        """One line, of the sum of the `scores` at each of their `times`, scaled back to a standard normal."""
        distinct, which, counts = np.unique(times, return_inverse=True, return_counts=True)
        return cls(time, (), np.zeros_like(distinct), distinct, np.bincount(which, scores) / np.sqrt(counts))


def time_axis_of(model: Model, axes: Axes) -> Axis | None:
    """The one of `axes` along which time passes: the steps, or else the years. Months and seasons only recur."""
    year = model.clock.dimensions.get("year")
    return next((axis for axis in (model.clock.axis, year and year.axis) if axis in axes), None)


def positions_of(cells: Integers, axes: Axes, kept: Sequence[Axis]) -> Integers:
    """For `cells` that are numbered through `axes`, their numbers through only the axes that are `kept`."""
    numbers = np.zeros(len(cells), dtype=np.int64)
    for axis in kept:
        numbers = numbers * axis.size + np.unravel_index(cells, shape(axes))[axes.index(axis)]
    return numbers


def timeline_of(model: Model, residuals: Residuals) -> Timeline | None:
    """None if the residuals are not in time.

    Records that each name their time, and cells that stand for many individuals, make no lines of their own. Those of
    one time are then summed. So are lines that end at many different times, as the lives of individuals do: one that
    ends because of its last value always seems to fall.
    """
    cells = residuals.cells
    time = time_axis_of(model, residuals.axes)
    if time and len(np.unique(cells)) == len(cells):
        across = tuple(axis for axis in residuals.axes if axis != time)
        lines = positions_of(cells, residuals.axes, across)
        times = positions_of(cells, residuals.axes, [time])
        order = np.lexsort((times, lines))
        timeline = Timeline(time, across, lines[order], times[order], residuals.scores[order])
        if timeline.early_ends <= _MOST_EARLY_ENDS:
            return timeline
    found = (time, positions_of(cells, residuals.axes, [time])) if time else _times_of_records(model, residuals)
    return Timeline.summed(*found, residuals.scores) if found else None


def _times_of_records(model: Model, residuals: Residuals) -> tuple[Axis, Integers] | None:
    """The time axis, and each residual's place on it, if the distribution looks something up by its record's time."""
    for node in in_order(residuals.distribution.nodes):
        for axis, positions in node.index if isinstance(node, Take) else ():
            if time_axis_of(model, (axis,)) and positions.axes and set(positions.axes) <= set(residuals.axes):
                return axis, evaluate_on(positions, residuals.axes).ravel()[residuals.cells].astype(np.int64)
    return None
