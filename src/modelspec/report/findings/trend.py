"""How the fitted population, and the spec's outputs, changed over the period that was observed.

The rate of change is that between the first and the last period: (last / first)^(1 / periods). Its interval is over
joint draws of the parameters and the states. On a calendar of months, weeks or days, a period is a whole year, so that
seasons are not taken for a trend. Nor is a change called growth or decline if the years between do not bear it out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from modelspec.analysis.findings import joined
from modelspec.equations.abundance import abundances, logarithms
from modelspec.equations.state_scale import StateScale, state_scale
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Integers, Mask, Node, cells, depends_on
from modelspec.likelihoods.simulator import Run
from modelspec.model.parts import Model, State
from modelspec.report.context import IntervalBand, ReportContext
from modelspec.report.findings.statements import Estimated, Statement, change_words, percent, rough, signed_interval
from modelspec.report.naming import capitalised

_MOST_SERIES = 8
_MOST_OUTPUTS = 4
_FEWEST_PERIODS = 5  # in which to tell a trend from fluctuation
_STEADY = 0.6  # the least correlation of log abundance with time, for a change to be called a trend
_SWING = 1.25  # a peak or a trough is named if it passes both ends by this factor


@dataclass(frozen=True)
class Periods:
    """The periods from the first observation to the last: each one's steps and name, and the time from end to end."""

    steps: list[Integers]
    names: list[str]
    span: float
    unit: str
    seen: Mask  # by step, whether anything was observed

    def means(self, values: Array) -> Array:
        """Values with time as their first axis, averaged within each period."""
        return np.array([values[steps].mean(axis=0) for steps in self.steps])

    def at(self, i: int) -> str:
        unseen = "" if self.seen[self.steps[i]].any() else " (when nothing was observed)"
        return f"{'at time' if self.unit == 'step' else 'in'} {self.names[i]}{unseen}"


def observed_periods(model: Model) -> Periods | None:
    """The periods that the data on the states cover; None if no data bear on them, or fewer than two periods."""
    clock = model.clock
    seen = np.zeros(clock.steps, dtype=bool)
    for observation in model.observations:
        if any(depends_on(node, model.variables) for node in observation.distribution.nodes):
            is_stepwise = clock.axis in observation.axes
            counted = np.moveaxis(observation.counted, observation.axes.index(clock.axis), 0) if is_stepwise else None
            seen |= True if counted is None else counted.reshape(clock.steps, -1).any(axis=1)
    if not clock.dated or seen.sum() < 2:
        return None
    first, last = np.flatnonzero(seen)[[0, -1]]
    if clock.calendar and (years := _whole_years(model, seen)):
        return years
    steps = range(first, last + 1)
    span = (last - first) * (clock.every if clock.unit else 1)
    return Periods(
        [np.array([i]) for i in steps], [clock.time.label(i) for i in steps], span, clock.unit or "step", seen
    )


def _whole_years(model: Model, seen: Mask) -> Periods | None:
    """The whole calendar years from the first step that was `seen` to the last, if there are two or more."""
    clock = model.clock
    dimension = clock.dimensions["year"]
    year = evaluate_on(clock.lookups[dimension.axis], [clock.axis]).astype(int)
    is_whole = np.bincount(year) >= int(1 / (clock.years_per_step or 1))
    whole = [i for i in range(year[seen][0], year[seen][-1] + 1) if is_whole[i]]
    if len(whole) < 2:
        return None
    steps = [np.flatnonzero(year == i) for i in whole]
    return Periods(steps, list(map(dimension.label, whole)), whole[-1] - whole[0], "year", seen)


def _cell(band: IntervalBand, i: int | tuple[()] = ()) -> Estimated:
    return Estimated(float(band.centre[i]), float(band.lower[i]), float(band.upper[i]))


def _rate_of_change(context: ReportContext, periods: Periods, logs: Callable[[Run], Array]) -> IntervalBand:
    """The factor of change in one unit of time, given the log of abundance in each period."""

    def log_factor(run: Run) -> Array:
        values = logs(run)
        return np.asarray((values[-1] - values[0]) / periods.span)

    return context.band(log_factor).map(np.exp)


def _is_steady(logs: Array) -> bool:
    """Whether a series moves from its first value to its last along a line that stands out from its ups and downs."""
    if len(logs) < _FEWEST_PERIODS or not np.isfinite(logs).all() or not np.ptp(logs):
        return True
    correlation = np.corrcoef(np.arange(len(logs)), logs)[0, 1]
    return bool(correlation * np.sign(logs[-1] - logs[0]) >= _STEADY)


def _trend_words(factor: Estimated, periods: Periods, logs: Array) -> str:
    """A population's change. `logs` are its fitted log abundances, which tell a trend from two chance ends."""
    per = f"a {periods.unit}"
    net = f"{percent(factor.value - 1, '+')} {per}"
    net += f" (95% interval {signed_interval(factor)})" if factor.has_interval else ""
    if not _is_steady(logs):
        return f"fluctuated with no steady trend; from first to last, the net change was {net}"
    if factor.has_interval and not factor.excludes(1):
        return f"showed no clear change: {net}"
    return change_words(factor, "grew", "declined", per)


def _course(band: IntervalBand, periods: Periods) -> str:
    """A quantity's first and last values, and any marked peak or trough between."""
    values = band.centre
    words = f"from {rough(values[0])} {periods.at(0)} to {rough(values[-1])} {periods.at(-1)}"
    if (last := _cell(band, -1)).has_interval:
        words += f" (95% interval {rough(last.lower)} to {rough(last.upper)})"
    swings = _swings(values, periods)
    return f"{words}, with {' and '.join(swings)}" if swings else words


def _swings(values: Array, periods: Periods) -> list[str]:
    """Words for a peak and for a trough that go well beyond both ends."""
    ends = values[[0, -1]]
    swings = []
    if ends.min() > 0 and values.max() > _SWING * ends.max():
        swings.append(f"a peak of {rough(values.max())} {periods.at(int(values.argmax()))}")
    if ends.min() > 0 and values.min() < ends.min() / _SWING:
        swings.append(f"a low of {rough(values.min())} {periods.at(int(values.argmin()))}")
    return swings


def _by_step(run: Run, node: Node) -> Array:
    """A quantity in one run, on (step, cell)."""
    clock = run.model.clock
    node = clock.stepwise(node)
    axes = (clock.axis, *(axis for axis in node.axes if axis != clock.axis))
    return run.value(node, axes).reshape(clock.steps, -1)


def _of_logs(context: ReportContext, periods: Periods, state: State, between: str) -> Statement:
    """The trend of each population whose log abundance is a cell of `state`."""

    def logs(run: Run) -> Array:
        return periods.means(_by_step(run, state.variable))

    band = _rate_of_change(context, periods, logs)
    fitted = context.centre(logs).T[:_MOST_SERIES]
    trends = [_trend_words(_cell(band, i), periods, own) for i, own in enumerate(fitted)]
    if not state.axes:
        return Statement(f"{between}, the population {trends[0]}.")
    items = [f"{name} {trend}" for name, trend in zip(context.cell_names(state.axes), trends)]
    some = f", of the first {_MOST_SERIES} of {cells(state.axes):,} series" if cells(state.axes) > len(items) else ""
    return Statement(f"{between}{some}:", items)


def _of_each_series(context: ReportContext, periods: Periods, state: State) -> Statement:
    """The course of each cell of a state, on its own scale."""
    band = context.band(lambda run: periods.means(_by_step(run, state.variable)))
    names = context.cell_names(state.axes)[:_MOST_SERIES]
    items = [
        f"{name}: {_course(band.map(partial(np.take, indices=i, axis=1)), periods)}" for i, name in enumerate(names)
    ]
    some = f", in the first {_MOST_SERIES} of {cells(state.axes):,} series" if cells(state.axes) > len(items) else ""
    return Statement(f"{capitalised(context.names.in_prose(state.name))} went as follows{some}:", items)


def _of_total(context: ReportContext, periods: Periods, states: list[State], between: str, who: str) -> list[Statement]:
    """The trend of the sum of these states over all their classes. `who` is its name, if a rate of change suits it."""
    names = context.names

    def total(run: Run) -> Array:
        return periods.means(sum(_by_step(run, state.variable).sum(axis=1) for state in states) + np.zeros(1))

    axes = dict.fromkeys(names.of(context.model.dimension(axis).name) for state in states for axis in state.axes)
    what = " plus ".join(names.in_prose(state.name) for state in states)
    what += f", summed over {joined(list(axes), 'and')}," if axes else ""
    band = context.band(total)
    course = f"{capitalised(what)} went {_course(band, periods)}."
    factor = _cell(_rate_of_change(context, periods, lambda run: np.log(total(run))))
    if not who or not 0 < factor.value < np.inf:
        return [Statement(course)]
    logs = np.log(band.centre)
    uneven = (
        " That is the net change, with ups and downs between."
        if _swings(band.centre, periods) and _is_steady(logs)
        else ""
    )
    return [Statement(f"{between}, {who} {_trend_words(factor, periods, logs)}.{uneven}"), Statement(course)]


def _of_states(context: ReportContext, periods: Periods) -> Iterator[Statement]:
    model = context.model
    states = context.model.visible_states
    between = f"Between {'times ' if periods.unit == 'step' else ''}{periods.names[0]} and {periods.names[-1]}"
    between += ", in yearly means" if len(periods.steps[0]) > 1 else ""
    counted = model.counts or abundances(model)
    numbers = [state for state in states if state.name in counted]
    if numbers and not model.states_are_logs:
        # Without flows between them, states may be different things, such as a predator and its prey.
        together = [numbers] if model.flows or len(numbers) == 1 else [[state] for state in numbers[:_MOST_SERIES]]
        for each in together:
            who = "the population" if len(together) == 1 else context.names.in_prose(each[0].name)
            yield from _of_total(context, periods, each, between, who)
    elif model.states_are_logs and state_scale(model) is not StateScale.LOG:
        for state in states:
            if state.axes:
                yield _of_each_series(context, periods, state)
            else:
                yield from _of_total(context, periods, [state], between, "")
    elif len(states) == 1 and states[0].name in logarithms(model):
        yield _of_logs(context, periods, states[0], between)
    elif len(states) == 1 and states[0].noise and states[0].noise.discrete:
        yield from _of_total(
            context, periods, states, between, f"the total of {context.names.in_prose(states[0].name)}"
        )
    else:
        for state in (state for state in states if not state.axes):
            yield from _of_total(context, periods, [state], between, "")


def _of_outputs(context: ReportContext, periods: Periods) -> Iterator[Statement]:
    """The course of the first few outputs that have one value in each step."""
    model = context.model
    series = {name: each.node for name, each in model.outputs.items() if set(each.node.axes) <= model.clock.axes}
    items = []
    for name, node in [(name, node) for name, node in series.items() if model.clock.varies(node)][:_MOST_OUTPUTS]:
        band = context.band(lambda run: periods.means(_by_step(run, node)[:, 0]))  # noqa: B023  (it is called at once)
        if np.isfinite(band.centre).all():
            items.append(f"{context.names.in_prose(name)}: {_course(band, periods)}")
    if items:
        yield Statement("Over the same period:", items)


def of_trend(context: ReportContext) -> list[Statement]:
    """What the fit says of change through time, if the data bear on the states."""
    periods = observed_periods(context.model) if context.fit and context.model.visible_states else None
    return [*_of_states(context, periods), *_of_outputs(context, periods)] if periods else []
