"""What a forecast gives to the simulator: the series to record, and the parameters of the future steps."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from modelspec.equations.point import Point, draw_point
from modelspec.graph.algebra import total, without_names
from modelspec.graph.nodes import Array, Integers, Node, cells, shape
from modelspec.likelihoods.simulator import Run
from modelspec.model.cells import split_key
from modelspec.model.parts import Model, Unknown

_MOST_APART = 20  # an output with more cells than this is given as its total


class ForecastSeries:
    """The series that a forecast reports. `nodes` are their graphs, and `names` name each of their cells."""

    def __init__(self, model: Model) -> None:
        strip = without_names()
        graphs = {name: strip(node) for name, node in _series(model)}
        self.nodes = list(graphs.values())
        self.names: list[str] = []
        for name, node in graphs.items():
            labels = [model.dimension(axis).labels for axis in node.axes if axis != model.clock.axis]
            for cell in map(",".join, itertools.product(*labels)):
                self.names.append(f"{name}[{cell}]" if cell else name)


def _series(model: Model) -> Iterator[tuple[str, Node]]:
    """The name and graph of each series: the states, then the outputs.

    Numbers of individuals are totalled. What does not add up is given cell by cell, or left out.
    """
    clock = model.clock
    for state in model.visible_states:
        is_trait = model.counts and state.name not in model.counts and any(axis.name == "age" for axis in state.axes)
        if not is_trait:
            yield state.name, total(state.variable, () if model.states_are_logs else state.axes)
    for name, output in model.outputs.items():
        node = clock.stepwise(output.node)
        classes = [axis for axis in node.axes if axis != clock.axis]
        yield name, total(node, classes) if cells(classes) > _MOST_APART else node


class FutureParameters:
    """Extends each draw of the fitted parameters to a longer model.

    New random effects are drawn from their distribution. Any other parameter that has a value for each year or step
    takes those of fitted ones, chosen at random; parameters on the same axis share the choice.
    """

    def __init__(self, fitted: Model, model: Model) -> None:
        self.fitted = fitted
        self.model = model
        fitted_names = [name for unknown in fitted.unknowns for name in unknown.names]
        self._position = {name: i for i, name in enumerate(fitted_names)}
        # For each element of each unknown: its position among the fitted elements, or -1 if it is new.
        self._own = {u: np.array([self._position.get(name, -1) for name in u.names]) for u in model.unknowns}
        self._donors = {u: list(self._donors_for(u)) for u in model.unknowns if not u.random_effect}

    def _donors_for(self, unknown: Unknown) -> Iterator[tuple[int, int, Integers]]:
        """For each new element: its place, that of its time, and the fitted elements that differ only in time."""
        dimensions = self.model.parameters[unknown.parameter].dimensions
        timed = next((i for i, dimension in enumerate(dimensions) if dimension.name in ("year", "time")), None)
        if timed is None:
            return
        past = self.fitted.dimensions[dimensions[timed].name].labels
        for i in np.flatnonzero(self._own[unknown] < 0):
            labels = split_key(unknown.names[i])[1]
            names = (f"{unknown.parameter}[{','.join([*labels[:timed], then, *labels[timed + 1 :]])}]" for then in past)
            donors = [self._position[name] for name in names if name in self._position]
            if donors:
                yield int(i), dimensions[timed].position(labels[timed]), np.array(donors)

    @property
    def notes(self) -> list[str]:
        resampled = [unknown for unknown, donors in self._donors.items() if donors]
        unfitted = [u for u, own in self._own.items() if (own < 0).all() and not u.random_effect and u not in resampled]
        return [f"Future values of `{u.parameter}` are fitted ones, drawn at random." for u in resampled] + [
            f"`{u.parameter}` was not fitted, so it is drawn from its prior." for u in unfitted
        ]

    def extend(self, past: Run, random: np.random.Generator) -> Point:
        """A point of the longer model: the values of `past`, with new ones drawn for the future."""
        # The NaN at the end is what position -1 reads: an element that is left to be drawn.
        elements = np.concatenate([*(past.point[u.variable].ravel() for u in self.fitted.unknowns), [np.nan]])
        chosen = random.random(self.model.clock.steps)
        kept: Mapping[Unknown, Array] = {unknown: elements[own] for unknown, own in self._own.items()}
        for unknown, new in self._donors.items():
            for i, time, donors in new:
                kept[unknown][i] = elements[donors[int(chosen[time] * len(donors))]]
        return draw_point(self.model, random, lambda unknown: kept[unknown].reshape(shape(unknown.variable.axes)))
