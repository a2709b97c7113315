"""The steps that an analysis describes, as `--at` chooses them, and the cycle that the rates follow over them."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.analysis.maps import patterns
from modelspec.analysis.maps.averaging import PHASES, REPEATS, Averaging, DistinctSteps, named_series, rate_series
from modelspec.data.clock import Clock
from modelspec.data.dimensions import AXIS_VALUES
from modelspec.equations.mean_environment import MeanEnvironment
from modelspec.errors import Code, fault
from modelspec.graph.evaluate import Values, evaluate_on
from modelspec.graph.nodes import Array, Axis, Bindings, Constant, Integers, Node, constant, in_order
from modelspec.graph.structure import presence
from modelspec.model.parts import Model

MEAN, LAST, MEAN_INPUTS = "mean", "last", "mean-inputs"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_LONGEST_CALENDAR = 1_500  # steps; four years of days, or 28 of weeks, after which the calendar repeats


@dataclass(frozen=True)
class Seasons:
    """The cycle of the rates. Its map at phase k is the mean over the clock's steps `members[order[k]]`.

    `labels` name each phase's season. Rates with no cycle have one phase, which holds every step.
    """

    members: Sequence[Integers]
    order: Integers
    labels: Sequence[str]
    axis: Axis

    @classmethod
    def of(cls, members: Sequence[Integers], order: Integers, labels: Sequence[str]) -> Seasons:
        return cls(members, order, labels, Axis(PHASES, "<cycle>", len(order)))

    @classmethod
    def none(cls, steps: range) -> Seasons:
        """No cycle: one phase, which is the mean over all of `steps`."""
        return cls.of([np.array(steps)], np.zeros(1, dtype=np.int64), [""])

    @classmethod
    def in_turn(cls, steps: range) -> Seasons:
        """A cycle of these very steps."""
        return cls.of(list(np.array(steps)[:, None]), np.arange(len(steps)), [""] * len(steps))

    @property
    def period(self) -> int:
        return len(self.order)


class Timeframe:
    """The steps whose one-step maps are averaged. With `mean_inputs`, parameters and data are averaged instead."""

    def __init__(self, model: Model, at: str = MEAN, usable: range | None = None) -> None:
        self.model = model
        self.clock = model.clock
        self.at = at
        self.mean_inputs = at == MEAN_INPUTS
        self.dynamics = [state.predicted for state in model.states]
        self.steps = self._chosen(usable or range(self.clock.steps - self._last_lacks_data()))

    def _last_lacks_data(self) -> bool:
        """Whether the dynamics lack data in the last step. Nothing follows that step, so it alone may."""
        last = self.clock.steps - 1
        present = [self.clock.at_step(presence(node), last) for node in self.dynamics]
        return last > 0 and not all(evaluate_on(node, node.axes).all() for node in present)

    def _chosen(self, usable: range) -> range:
        """Those of the `usable` steps that `at` asks for."""
        if self.at in (MEAN, MEAN_INPUTS):
            return usable
        if self.at == LAST:
            return usable[-1:]
        if steps := [step for step in self.clock.steps_called(self.at) if step in usable]:
            return range(steps[0], steps[-1] + 1)
        hint = f"Give `{MEAN}`, `{LAST}` or `{MEAN_INPUTS}`"
        hint += f", or a time from {self.span(usable)}." if self.clock.dated else "; this spec's `time` has no dates."
        raise fault(Code.OPTION, f"`--at` cannot be `{self.at}`", hint=hint)

    def narrowed(self, steps: range) -> Timeframe:
        """A copy that covers only `steps`."""
        other = copy.copy(self)
        other.steps = steps
        return other

    def span(self, steps: range) -> str:
        """`steps` in words: `2001 to 2010`, or the label of a lone step."""
        return " to ".join(dict.fromkeys(self.clock.time.label(step) for step in (steps[0], steps[-1])))

    def __str__(self) -> str:
        if self.mean_inputs:
            return "parameters and data that vary in time are held at their means, and the clock at its first step"
        if len(self.steps) == 1:
            prefix = "step " if self.clock.unit is None else ""
            return f"rates are those of {prefix}{self.span(self.steps)}"
        over = self.span(self.steps) if self.clock.dated else "a year"
        return f"rates vary in time, so the measures are for the mean of the one-step maps over {over}"

    def warnings(self) -> list[str]:
        """Warnings that the clock is too short to show how the rates vary."""
        if self.at != MEAN:
            return []
        has_no_span = self.clock.steps == 1 and not self.clock.dated
        if has_no_span and any(counts_steps(self.clock, node) for node in in_order(self.dynamics)):
            return ["Rates depend on time, but `time` has no `from` and `to`, so only step 0 is analysed. Add them."]
        if self._reads_calendar(self.dynamics) and not self._whole_years():
            return [
                "Rates depend on the month, but `time` covers less than a year, so there is no yearly cycle and "
                "the other months are left out. Make it a year or longer."
            ]
        return []

    def distinct(self, roots: Sequence[Node], states: Sequence[Node], known: Values) -> DistinctSteps:
        """The steps, sorted into kinds in which `roots` have the same rates."""
        return DistinctSteps.among(self.steps, rate_series(self.clock, roots, states, known))

    def mean(self, node: Node, states: Bindings) -> Node:
        """The mean of any graph over these steps. `states` says what stands for each state."""
        if self.mean_inputs:
            return MeanEnvironment(self.clock, states)(node)
        distinct = self.distinct([node], list(states), {})
        weights = constant(distinct.shares(self.steps), [distinct.axis])
        return Averaging(self.clock, states, distinct, weights, distinct.axis)(node)

    def by_phase(self, seasons: Seasons, roots: Sequence[Node], states: Bindings, known: Values) -> Averaging:
        """What rewrites `roots` as their means at each phase of the cycle. It holds only for the values `known`."""
        distinct = self.distinct(roots, list(states), known)
        shares = [distinct.shares(steps) for steps in seasons.members]
        if seasons.period == 1:
            return Averaging(self.clock, states, distinct, constant(shares[0], [distinct.axis]), distinct.axis)
        used = [np.flatnonzero(each) for each in shares]
        repeats = Axis(REPEATS, "<repeat>", max(map(len, used)))
        kinds = np.array([np.resize(each, repeats.size) for each in used])[seasons.order]
        weights = np.array([np.pad(s[each], (0, repeats.size - len(each))) for s, each in zip(shares, used)])
        axes = [seasons.axis, repeats]
        arranged = constant(kinds, axes) if repeats.size > 1 else constant(kinds[:, 0], axes[:1])
        return Averaging(self.clock, states, distinct, constant(weights[seasons.order], axes), repeats, arranged)

    def _rates(self, roots: Sequence[Node], point: Values) -> Array:
        """The rates in `roots` that change, each scaled from 0 to 1, with a row for each step."""
        return patterns.varying(rate_series(self.clock, roots, self.model.variables, point)[self.steps])

    def seasons(self, point: Values, roots: Sequence[Node] | None = None) -> Seasons:
        """The cycle in `roots`, which are by default the dynamics.

        In order of preference, it is a period at which every rate repeats exactly; the year, if rates follow the
        calendar; a period at which some rate repeats exactly; or one that recurs beneath noise.
        """
        roots = roots or self.dynamics
        if self.mean_inputs and self.clock.unit == "month" and self._reads_calendar(roots):
            return Seasons([], np.arange(12), _MONTHS, self.clock.dimensions["month"].axis)
        if self.mean_inputs or len(self.steps) == 1:
            return Seasons.none(self.steps)
        rates = self._rates(roots, point)
        periods = patterns.exact_periods(rates)
        all_repeat = bool(periods) and None not in periods
        if not all_repeat:  # a rate that repeats may be multiplied by one that does not
            periods += patterns.exact_periods(patterns.varying(named_series(self.clock, roots, point)[self.steps]))
        common = math.lcm(*filter(None, periods))
        if self._whole_years() and self._reads_calendar(roots) and self.clock.unit == "month":
            common = math.lcm(common, 12)
        repeats = 1 < common <= len(self.steps)
        if all_repeat and repeats:
            return self._repeating(common)
        if self._whole_years() and (self._reads_calendar(roots) or patterns.has_seasons(self._monthly(rates))):
            if self.clock.unit != "month":
                short = [period for period in periods if period and period < self._steps_per_year / 2]
                return self._by_calendar(rates, math.lcm(*short))
            return self._repeating(math.lcm(common, 12) if math.lcm(common, 12) <= len(self.steps) // 2 else 12)
        period = common if repeats else min(filter(None, periods), default=None)
        if period is None and rates.size:
            period = patterns.noisy_period(rates)
        return self._repeating(period) if period else Seasons.none(self.steps)

    def _reads_calendar(self, roots: Sequence[Node]) -> bool:
        """Whether anything in `roots` is written by month or by season."""
        axes = within_year(self.clock)
        return any(not axes.isdisjoint(node.axes) for node in in_order(roots, lambda n: not self.clock.varies(n)))

    @property
    def _steps_per_year(self) -> float:
        return 1 / (self.clock.years_per_step or 1)

    def _whole_years(self) -> int:
        """How many years of a calendar the steps cover."""
        spare = 0 if self.clock.unit == "month" else 1  # a year of days or weeks may be a part of a step short
        return int((len(self.steps) + spare + 1e-6) / self._steps_per_year) if self.clock.calendar else 0

    def _months(self) -> Integers:
        """The month of each step, counted from a January."""
        return np.asarray(self.clock.dates[self.steps].astype("M8[M]"), dtype=np.int64)

    def _monthly(self, rates: Array) -> Array:
        """The mean of `rates` in each successive month."""
        _, starts, counts = np.unique(self._months(), return_index=True, return_counts=True)
        return np.add.reduceat(rates, starts) / counts[:, None]

    def _repeating(self, period: int) -> Seasons:
        """The cycle in which every `period`-th step belongs to the same phase."""
        years = period / self._steps_per_year
        if self.clock.calendar and (period == 12 if self.clock.unit == "month" else years > 0.98):
            labels = [_MONTHS[month % 12] for month in self._months()[:period]]
        else:
            labels = [self.clock.time.label(step) for step in self.steps[:period]]
        return Seasons.of([np.array(self.steps[phase::period]) for phase in range(period)], np.arange(period), labels)

    def _by_calendar(self, rates: Array, short_period: int) -> Seasons:
        """The cycle of a clock of weeks or days.

        Weeks and days fit no year, so the cycle is the clock's own whole years.

        Like dates share their mean map, if they are also at the same phase of any cycle with a `short_period`.
        """
        dates = self.clock.dates[self.steps]
        months = self._months()
        times_of_year = months % 12
        if np.abs(np.diff(rates, axis=0)[np.diff(months) == 0]).max(initial=0) > 1e-9:  # they change within months
            days_in_step = round(365.25 / self._steps_per_year)
            since = dates.astype("M8[M]" if days_in_step == 1 else "M8[Y]")
            times_of_year = times_of_year + 12 * ((dates - since).astype(np.int64) // days_in_step)
        phases = np.arange(len(dates)) % short_period
        kinds = np.unique(times_of_year * short_period + phases, return_inverse=True)[1]
        years = min(self._whole_years(), int(_LONGEST_CALENDAR / self._steps_per_year))
        period = min(round(years * self._steps_per_year), len(dates))
        period -= period % short_period if period > short_period else 0
        members = [self.steps.start + np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        return Seasons.of(members, kinds[:period], [_MONTHS[month % 12] for month in months[:period]])

    def ends_of_trend(self, point: Values, seasons: Seasons) -> tuple[range, range] | None:
        """If the rates have a trend: the first and the last step or, where they cycle too, the first and last round."""
        if self.at != MEAN or len(self.steps) == 1:
            return None
        rates = self._rates(self.dynamics, point)
        if not rates.size or None not in patterns.exact_periods(rates):
            return None
        by_calendar = self.clock.unit in ("week", "day") and self._whole_years() and seasons.labels[0] in _MONTHS
        one_round = self._steps_per_year if by_calendar else seasons.period
        # Rates that change only yearly would seem to have more independent values than they do.
        by_year = one_round == 1 and self._whole_years() >= 4
        if not patterns.has_trend(rates, round(self._steps_per_year if by_year else one_round, 9)):
            return None
        return self.steps[: round(one_round)], self.steps[-round(one_round) :]


def counts_steps(clock: Clock, node: Node) -> bool:
    """Whether `node` is the time itself, as in a formula for a trend."""
    return isinstance(node, Constant) and node.name == AXIS_VALUES and clock.axis in node.axes


def within_year(clock: Clock) -> set[Axis]:
    """The axes `month` and `season`, if the clock has them."""
    return {clock.dimensions[name].axis for name in ("month", "season") if name in clock.dimensions}
