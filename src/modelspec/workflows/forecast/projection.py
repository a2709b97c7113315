"""One future of a model on a longer clock, from one draw of a fit's parameters and states."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from modelspec.compiler.program import Program
from modelspec.graph.algebra import Rewrite, fill, total, where, without_names
from modelspec.graph.nodes import Array, Carry, Integers, Loop, Node, cells, shape, variable
from modelspec.likelihoods.simulator import Paths, Run
from modelspec.model.abundance import stopped_at_zero
from modelspec.model.cells import split_key
from modelspec.model.parts import Model, Unknown
from modelspec.model.point import Point, draw_point
from modelspec.model.trajectory import floored

_MOST_APART = 20  # an output with more cells than this is given as its total


class Projector:
    """Follows given states for as many steps as they cover, and draws the rest. `stopped` states cannot pass zero."""

    def __init__(self, model: Model, stopped: Collection[str] = ()) -> None:
        self.model, bind, axis = model, without_names(), model.clock.axis
        self._first = {s.name: variable(f"<first {s.name}>", s.axes) for s in model.states}
        self._later = {s.name: variable(f"<later {s.name}>", s.variable.axes) for s in model.states}
        self._scores = {s.name: variable(f"<score of {s.name}>", s.variable.axes) for s in model.states if s.noise}
        self._is_given = variable("<has later>", [axis])
        free = {}
        for s in model.states:
            drawn = s.noise.map(bind).quantile(self._scores[s.name]) if s.noise else bind(s.predicted)
            free[s.name] = floored(s, drawn, bind)
        if stopped:
            free = stopped_at_zero(model, stopped, free)
        self._leaving = {name: where(self._is_given, self._later[name], node) for name, node in free.items()}
        seen = Rewrite({s.variable: self._leaving[s.name] for s in model.states} if model.clock.census == "end" else {})
        self._series = {name: fill(seen(bind(node)), [axis]) for name, node in _series(model)}
        carries = tuple(Carry(s.variable, self._first[s.name], self._leaving[s.name]) for s in model.states)
        inputs = [*self._first.values(), *self._later.values(), *self._scores.values(), self._is_given]
        self.program = Program(
            [*self._leaving.values(), *model.variables, *self._series.values()],
            [*(unknown.variable for unknown in model.unknowns), *inputs],
            [Loop(axis, carries)] if carries else [],
        )
        self._run = self.program.runner()

    @property
    def names(self) -> list[str]:
        """Of the series, in the order of `series`."""
        names = []
        for name, node in self._series.items():
            labels = [self.model.dimension(axis).labels for axis in node.axes[1:]]
            every = (",".join(each[i] for each, i in zip(labels, cell)) for cell in np.ndindex(shape(node.axes[1:])))
            names += [f"{name}[{cell}]" if cell else name for cell in every]
        return names

    def run(self, point: Point, past: Paths, random: np.random.Generator) -> None:
        value = self.program.value
        for unknown, values in point.items():
            value(unknown)[...] = values
        for score in self._scores.values():
            value(score)[...] = random.standard_normal(shape(score.axes))
        for name, path in past.items():
            value(self._first[name])[...], value(self._later[name])[: len(path) - 1] = path[0], path[1:]
            value(self._is_given)[...] = np.arange(self.model.clock.steps) < len(path) - 1
        self._run()

    def paths(self) -> Paths:
        """The states of the last run."""
        value = self.program.value
        return {name: np.concatenate([[value(self._first[name])], value(x)]) for name, x in self._leaving.items()}

    def series(self, first: int) -> Array:
        """Of the last run: a row for each step from `first` on, and a column for each of `names`."""
        steps = self.model.clock.steps - first
        return np.hstack([self.program.value(node)[first:].reshape(steps, -1) for node in self._series.values()])


def _series(model: Model) -> Iterator[tuple[str, Node]]:
    """Numbers of individuals are totalled. What does not add up is given cell by cell, or left out."""
    clock = model.clock
    for state in model.visible_states:
        is_trait = model.counts and state.name not in model.counts and any(axis.name == "age" for axis in state.axes)
        if not is_trait:
            yield state.name, total(state.variable, () if model.spec.engine == "mar" else state.axes)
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
        self.fitted, self.model = fitted, model
        self._position = {name: i for i, name in enumerate(name for u in fitted.unknowns for name in u.names)}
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
            if donors := [self._position[name] for name in names if name in self._position]:
                yield int(i), dimensions[timed].position(labels[timed]), np.array(donors)

    @property
    def notes(self) -> list[str]:
        resampled = [unknown for unknown, donors in self._donors.items() if donors]
        unfitted = [u for u, own in self._own.items() if (own < 0).all() and not u.random_effect and u not in resampled]
        return [f"Future values of `{u.parameter}` are fitted ones, drawn at random." for u in resampled] + [
            f"`{u.parameter}` was not fitted, so it is drawn from its prior." for u in unfitted
        ]

    def extend(self, past: Run, random: np.random.Generator) -> Point:
        # The NaN at the end is what position -1 reads: an element that is left to be drawn.
        elements = np.concatenate([*(past.point[u.variable].ravel() for u in self.fitted.unknowns), [np.nan]])
        chosen = random.random(self.model.clock.steps)
        kept: Mapping[Unknown, Array] = {unknown: elements[own] for unknown, own in self._own.items()}
        for unknown, new in self._donors.items():
            for i, time, donors in new:
                kept[unknown][i] = elements[donors[int(chosen[time] * len(donors))]]
        return draw_point(self.model, random, lambda unknown: kept[unknown].reshape(shape(unknown.variable.axes)))
