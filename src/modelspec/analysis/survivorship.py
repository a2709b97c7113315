"""Survivorship and life expectancy of marked animals, for a model that has no other states.

With U the mean of the one-step maps, and s an animal's shares of the classes when it is marked, the chance that it is
alive k steps later is the sum of U^k s. Its life expectancy is the sum of those chances from k = 0: 1 / (1 - survival),
if there is one class. Results are means over the marked animals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from modelspec.analysis.findings import Findings
from modelspec.analysis.maps.layout import Layout
from modelspec.analysis.maps.timeframe import MEAN, Timeframe
from modelspec.data.numbering import numbered
from modelspec.equations.point import Point
from modelspec.equations.recapture.classes import class_axis, first_shares, flattened, one_step
from modelspec.equations.recapture.sharing import at_cells, distinctions
from modelspec.errors import Code, fault
from modelspec.graph.algebra import ZERO, total
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import CELLS, Array, Axis, Integers, Node, constant, variable
from modelspec.model.parts import Marked, Model, State

_NO_BIRTHS = "marked animals only survive and move, so they are no population"
_OF_POPULATIONS = ("lambda", "damping_ratio", "R0", "generation_time")
_MOST_STEPS = 200  # of survivorship
_LEAST_SHOWN = 0.01  # survivorship ends with the first value below this
_MOST_GROUPS = 20


class SurvivalAnalyzer:
    """Analyses the marked states of a model at any number of points.

    Its `model` has, in place of each, a state on the classes alone, by which results are laid out.
    """

    def __init__(self, model: Model, at: str = MEAN) -> None:
        time = model.clock.axis
        moving = replace(model, states=tuple(each.state for each in model.marked))
        # Histories say nothing of what happens after the last occasion, or before the first.
        steps = range(model.clock.steps)
        usable = (steps[:-1] if model.clock.census == "start" else steps[1:]) or steps
        self.timeframe = Timeframe(moving, at, usable)
        self._animals = [_Animals(model, marked, self.timeframe) for marked in model.marked]
        states = (
            State(each.state.name, variable(each.state.name, [time, *each.class_axes]), ZERO, ZERO)
            for each in model.marked
        )
        self.model = replace(model, states=tuple(states))
        self.layout = Layout(self.model)

    def analyse(self, point: Point, detail: int = 1) -> Findings:
        found = Findings(facts={"classes": self.layout.size, "at": self.timeframe.at})
        found.mark_undefined(_NO_BIRTHS, *_OF_POPULATIONS)
        lives = [_Lives(animals, point) for animals in self._animals]
        weights = np.concatenate([each.weights for each in lives])
        if not weights.any():
            raise fault(Code.MISSING_VALUE, "no animal has all its covariates", hint="Give their table a `fill`.")

        def mean(values: list[Array]) -> Array:
            return np.asarray(np.average(np.concatenate(values)[weights > 0], axis=0, weights=weights[weights > 0]))

        survivorship = mean([each.survivorship(_MOST_STEPS if detail else 1) for each in lives])
        found.measures["survival"] = float(survivorship[1])
        found.measures["life_expectancy"] = float(mean([each.expectancy for each in lives]))
        if np.isinf(found.measures["life_expectancy"]):
            found.mark_undefined("some animals never die", "life_expectancy", warn=True)
        found.by_class["life_expectancy"] = np.concatenate([each.mean_by_class for each in lives])
        if not detail:
            return found
        shown = survivorship[: int((survivorship >= _LEAST_SHOWN).sum()) + 1]
        found.tables["survivorship"] = [{"steps": k, "survivorship": float(x)} for k, x in enumerate(shown)]
        groups = [row for each in lives for row in each.groups()]
        if 1 < len(groups) <= _MOST_GROUPS:
            found.tables["marked_groups"] = groups
        if any(each.varies for each in self._animals):
            found.facts["environment"] = str(self.timeframe)
        if lacking := sum(int(each.animals.counts[each.weights == 0].sum()) for each in lives):
            found.warnings.append(f"Animals that lack a covariate at some step are left out: {lacking:,} of them.")
        return found


class _Animals:
    """The animals of one marked state, in groups that have the same rates and start: one row of each, and its count."""

    def __init__(self, model: Model, marked: Marked, timeframe: Timeframe) -> None:
        self.marked = marked
        self.classes = class_axis(marked)
        time = model.clock.axis
        histories = marked.table.histories
        moves = one_step(marked)
        self.varies = time in moves.axes
        start = flattened(first_shares(marked), marked, self.classes)
        by_step = [each for each in distinctions(moves, time, marked.animal) if len(each) > 1]
        shape = histories.codes.shape
        at_first = (np.arange(shape[0]), histories.first)
        starts = [np.broadcast_to(each, shape)[at_first] for each in distinctions(start, time, marked.animal)]
        telling = [np.zeros(shape[0], dtype=np.int64), *(column for each in by_step for column in each.T), *starts]
        self.group_of, self.rows = numbered(telling)
        self.counts = np.bincount(self.group_of, histories.counts)
        self.axis = Axis(CELLS + 6, "<groups>", len(self.rows))
        own = {marked.animal: constant(self.rows, [self.axis])}
        self.start = at_cells(start, {**own, time: constant(histories.first[self.rows], [self.axis])})
        self.moves = self._mean(at_cells(moves, own), timeframe)

    @staticmethod
    def _mean(moves: Node, timeframe: Timeframe) -> Node:
        if timeframe.mean_inputs:
            return timeframe.mean(moves, {})
        steps = Axis(CELLS + 7, "<steps>", len(timeframe.steps))
        return total(at_cells(moves, {timeframe.clock.axis: constant(timeframe.steps, [steps])}), [steps]) / steps.size

    def name(self, group: int, headers: list[str]) -> str:
        """A group in words: the values of these columns, and the class in which it is first seen."""
        histories = self.marked.table.histories
        row = self.rows[group]
        words = [f"{header} {histories.table.text(header)[row]}" for header in headers]
        if named := self.marked.named_axis:
            words.append(f"{named.name} {histories.labels[histories.codes[row, histories.first[row]] - 1]}")
        return ", ".join(words) or self.marked.state.name

    def telling_headers(self) -> list[str]:
        """The covariates that differ between groups and not within them."""
        table = self.marked.table
        columns: dict[str, Integers] = {h: table.table.labels(h)[0] for h in table.histories.covariates}
        return [h for h, x in columns.items() if np.ptp(x) and (x == x[self.rows][self.group_of]).all()]


class _Lives:
    """What becomes of each group of some animals, at one point. A group that lacks some data has no weight."""

    def __init__(self, animals: _Animals, point: Point) -> None:
        self.animals = animals
        classes = animals.classes
        moves = evaluate_on(animals.moves, [animals.axis, classes, classes.twin], point)[:, :-1, :-1]
        start = evaluate_on(animals.start, [animals.axis, classes], point)[:, :-1]
        is_known = np.isfinite(moves.sum(axis=(1, 2)) + start.sum(axis=1))
        self.weights = np.where(is_known, animals.counts, 0)
        self._moves = np.where(is_known[:, None, None], moves, 0)
        self._start = np.where(is_known[:, None], start, 0)
        self._by_class = _expected_steps(self._moves)
        self.expectancy = (self._start * np.where(self._start > 0, self._by_class, 0)).sum(axis=1)

    @property
    def mean_by_class(self) -> Array:
        counted = self.weights > 0
        if not counted.any():
            return np.full(self._start.shape[1], np.nan)
        return np.asarray(np.average(self._by_class[counted], axis=0, weights=self.weights[counted]))

    def survivorship(self, steps: int) -> Array:
        """For each group, the chance of being alive from 0 to `steps` steps after marking."""
        alive = [self._start.sum(axis=1)]
        shares = self._start
        for _ in range(steps):
            shares = np.einsum("gc,gcd->gd", shares, self._moves)
            alive.append(shares.sum(axis=1))
        return np.transpose(alive)

    def groups(self) -> list[dict[str, object]]:
        """A row for each group; or only for one more than are ever shown."""
        headers = self.animals.telling_headers()
        survival = self.survivorship(1)[:, 1]
        return [
            {
                "group": self.animals.name(i, headers),
                "animals": int(self.weights[i]),
                "survival": float(survival[i]),
                "life_expectancy": float(self.expectancy[i]),
            }
            for i in np.flatnonzero(self.weights)[: _MOST_GROUPS + 1]
        ]


def _expected_steps(moves: Array) -> Array:
    """For each group and class, the sum over k of the rows of U^k: infinite where an animal may never die."""
    steps = np.ones(moves.shape[:2])
    power = moves
    for _ in range(40):  # each pass doubles the number of terms
        if not power.max(initial=0) > 1e-17:
            break
        steps = steps + np.einsum("gcd,gd->gc", power, steps)
        power = np.minimum(power @ power, 1)
    return np.where(power.sum(axis=2) > 1e-9, np.inf, steps)
