"""The one clock of a model, and the coarser axes (year, season, month) that each of its steps falls in.

A quantity on `year`, `month` or `season` stays on that axis, which is cheaper, until it meets one on
`time`; then it is looked up at each step. With yearly steps, `year` and `time` are the same axis.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.data.dates import month_number
from modelspec.data.dimensions import AXIS_VALUES, Dimension
from modelspec.errors import Code, fault, located
from modelspec.graph.algebra import take, where
from modelspec.graph.nodes import STEPS, Array, Axis, Constant, Integers, Mask, Node, constant
from modelspec.graph.structure import MISSING, total_present
from modelspec.spec.schema import TimeSpec
from modelspec.spec.tree import Text, place_of

CALENDAR_AXES = ("year", "season", "month")
SEASONS = ("winter", "spring", "summer", "autumn")
_PER_YEAR = {"year": 1.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}
_DATE = re.compile(r"([0-9]{4})(?:-([0-9]{1,2}))?(?:-([0-9]{1,2}))?")
_WHOLE = re.compile(r"-?[0-9]{1,9}")


class Clock:
    """A model's time steps, and the years, seasons and months that they fall in.

    Without `from` and `to`, a clock is not `dated`: it runs for one nominal year, for analysis only.

    In a forecast, only the first `fitted_steps` count towards sums and means over the years.
    """

    def __init__(self, spec: TimeSpec, fitted_steps: int | None = None) -> None:
        self.fitted_steps = fitted_steps
        self.unit = spec.step
        self.every = spec.every
        self.census = spec.census
        self.spin_up = spec.spin_up
        self.place = place_of([spec.start, spec.end])
        # Whether `time` has a first and a last step, be they dates or numbers.
        self.dated = spec.start is not None and spec.end is not None
        self.lookups: dict[Axis, Constant] = {}
        with located(self.place):
            if not self.dated and (spec.start, spec.end) != (None, None):
                raise fault(Code.TIME, "`time` needs both `from` and `to`, or neither", hint="Add the other.")
            if self.every > 1 and self.unit in ("year", "month") and self._is_written_as_dates(spec):
                raise fault(Code.TIME, "`every` is for numbered, weekly and daily steps", hint="Leave out `step`.")
            limits.enforce(self.spin_up, limits.TIME_STEPS, "steps of spin-up")
            # Whether its steps are months, weeks or days of the calendar, and so fall in months and seasons.
            self.calendar = self.unit not in (None, "year") and self._is_written_as_dates(spec)
            self.dimensions = self._calendar(spec) if self.calendar else self._numbered(spec)
        self.time = self.dimensions["time"]
        self.axis, self.steps = self.time.axis, len(self.time)
        self.t = constant(np.arange(self.steps), [self.axis], AXIS_VALUES)
        self.axes = {dimension.axis for dimension in self.dimensions.values()}

    @staticmethod
    def _is_written_as_dates(spec: TimeSpec) -> bool:
        return spec.step == "year" or spec.start is None or _DATE.fullmatch(spec.start) is not None

    @property
    def years_per_step(self) -> float | None:
        return self.every / _PER_YEAR[self.unit] if self.unit else None

    def _count(self, span: int, per_step: int) -> int:
        if span < 0:
            raise fault(Code.TIME, "`time` ends before it starts", hint="Make `to` the later.")
        limits.enforce(span // per_step + 1, limits.TIME_STEPS, "time steps")
        return span // per_step + 1

    def _numbered(self, spec: TimeSpec) -> dict[str, Dimension]:
        """The one axis of a clock whose steps are years or plain numbers."""
        for end in (spec.start, spec.end):
            if end is not None and not _WHOLE.fullmatch(end):
                hint = "For dates, set `step` to month, week or day."
                raise fault(Code.TIME, f"`{end}` should be a whole number", end.place, hint)
        first = int(spec.start or 0)
        last = int(spec.end or 0)
        values = first + self.every * np.arange(self._count(last - first, self.every), dtype=float)
        axis = Axis(STEPS, "year" if self.unit == "year" else "time", len(values))
        return dict.fromkeys(["time", axis.name], Dimension(axis.name, axis, values))

    def _calendar(self, spec: TimeSpec) -> dict[str, Dimension]:
        """The axes of a clock of months, weeks or days. It also fills `lookups`, from each step to the coarser axes."""
        first = _day(spec.start or Text("2001"))
        last = _day(spec.end or Text("2001"), last=True)
        if self.unit == "month":
            start = first.astype("M8[M]")
            moments = shifted(start, np.arange(self._count(int((last.astype("M8[M]") - start).astype(int)), 1)))
        else:
            moments = shifted(
                first, self._stride * np.arange(self._count(int((last - first).astype(int)), self._stride))
            )
        self._moments = moments
        years, months = np.divmod(moments.astype("M8[M]").astype(int) + 1970 * 12, 12)
        span = np.arange(years[0], years[-1] + 1, dtype=float)
        time = Dimension("time", Axis(STEPS, "time", len(moments)), _in_years(moments), moments.astype(str).tolist())
        # STEPS is where axes of time sort among the others.
        year = Dimension("year", Axis(STEPS + 1, "year", len(span)), span)
        season = Dimension("season", Axis(STEPS + 2, "season", 4), None, SEASONS, respell=_season)
        month = Dimension("month", Axis(STEPS + 3, "month", 12), np.arange(1.0, 13), respell=_month)
        for dimension, positions in (
            (year, years - years[0]),
            (month, months),
            (season, (months + 1) // 3 % 4),
        ):
            self.lookups[dimension.axis] = constant(positions, [time.axis])
        self._season_of_month = {season.axis: constant(np.arange(1, 13) // 3 % 4, [month.axis])}
        return {d.name: d for d in (time, year, season, month)}

    def require_dates(self, purpose: str) -> None:
        if not self.dated:
            hint = "Add them, such as `time: {from: 2000, to: 2020, step: year}`."
            raise fault(Code.TIME, f"{purpose} needs `from` and `to` under `time`", hint=hint)

    def varies(self, node: Node) -> bool:
        return not self.axes.isdisjoint(node.axes)

    def stepwise(self, node: Node) -> Node:
        """`node` looked up at each step, if it varies in time."""
        return take(node, self.lookups) if self.lookups and self.varies(node) else node

    def at_step(self, node: Node, step: int) -> Node:
        return take(self.stepwise(node), {self.axis: step})

    def align(self, nodes: Sequence[Node]) -> Sequence[Node]:
        """`nodes` on the coarsest clock axes that serve them all."""
        if self.lookups:
            if any(self.axis in node.axes for node in nodes):
                return [self.stepwise(node) for node in nodes]
            if any(self.dimensions["month"].axis in node.axes for node in nodes):
                return [take(node, self._season_of_month) for node in nodes]
        return nodes

    def fitted(self, axis: Axis) -> Mask:
        """The cells of `axis` that the fitted period touches."""
        cells = np.arange(axis.size)
        last = (self.fitted_steps or self.steps) - 1
        if axis.name not in ("time", "year") or axis not in self.axes:
            return cells >= 0
        return np.asarray(cells <= (last if axis == self.axis else self.lookups[axis].values[last]))

    def reduce(self, node: Node, over: Sequence[Axis], mean: bool) -> Node:
        """A sum or mean that skips missing data. A series summed over `month` gives a value for each year."""
        if self.fitted_steps and any(axis.name in ("time", "year") for axis in self.axes.intersection(over)):
            for axis in self.axes.intersection(node.axes):
                node = where(constant(self.fitted(axis), [axis]), node, MISSING)
        if not (self.lookups and self.varies(node)) or self.axes.isdisjoint(over):
            return total_present(node, over, mean=mean)
        year, season, month = (self.dimensions[name].axis for name in CALENDAR_AXES)
        if self.axis not in over and self.axis not in node.axes:
            if month in over or (season in over and month in node.axes):  # all twelve months are reduced
                node = take(node, self._season_of_month)
                over = [month if axis == season else axis for axis in over]
            return total_present(node, set(over), mean=mean)
        # Reducing over years keeps the months apart; over months or seasons, the years.
        groups = []
        if self.axes.intersection(over) == {year}:
            groups = [month]
        elif self.axis not in over and year not in over:
            groups = [year]
        others = [axis for axis in over if axis not in self.axes]
        into = {axis: self.lookups[axis] for axis in groups}
        return total_present(self.stepwise(node), [self.axis, *others], into, mean)

    def by_month(self, node: Node) -> Node:
        """`node` averaged over the years, month by month."""
        if self.axis in node.axes or self.dimensions["year"].axis in node.axes:
            return self.reduce(self.stepwise(node), [self.dimensions["year"].axis], mean=True)
        return take(node, self._season_of_month)

    def steps_of(self, dates: Integers) -> Integers:
        """The step that holds each (year, month, day), counted from the first even if outside the range."""
        months = ((dates[:, 0] - 1970) * 12 + np.maximum(dates[:, 1], 1) - 1).astype("M8[M]")
        if self.unit == "month":
            return np.asarray((months - self._moments[0]).astype(np.int64))
        days = shifted(months.astype("M8[D]"), np.maximum(dates[:, 2], 1) - 1)
        return np.asarray((days - self._moments[0]).astype(np.int64) // self._stride)

    def from_on(self, moment: Text) -> Constant:
        """1 from `moment` on, and 0 before."""
        with located(moment.place):
            self.require_dates("a change in time")
            if self.calendar:
                after = self._moments >= _day(moment).astype(self._moments.dtype)
            elif _WHOLE.fullmatch(moment):
                after = self.time.node.values >= int(moment)
            else:
                raise fault(Code.TIME, f"`{moment}` should be a whole number", hint=self.time.hint(moment))
            if after.all() or not after.any():
                raise fault(
                    Code.TIME,
                    f"`{moment}` does not fall after the first step and by the last",
                    hint=self.time.hint(moment),
                )
        return constant(after, [self.axis], AXIS_VALUES)

    def time_of(self, moment: str) -> float | None:
        """What `time` is at the step that holds a date, which may lie outside the range; None if it is not a date."""
        if not (self.calendar and "-" in moment and _DATE.fullmatch(moment)):
            return None
        step = (_day(Text(moment)).astype(self._moments.dtype) - self._moments[0]).astype(int) // self._stride
        return float(_in_years(shifted(self._moments[0], step * self._stride)))

    @property
    def dates(self) -> Any:
        """On a calendar, the month or the day at which each step starts."""
        return self._moments

    def steps_called(self, label: str) -> list[int]:
        """The step with this label. On a calendar: the steps that start in a year or a month, or that hold a day."""
        if not self.dated:
            return []
        if not self.calendar:
            position = self.time.find(label) if _WHOLE.fullmatch(label) else None
            return [] if position is None else [position]
        if not (match := _DATE.fullmatch(label)):
            return []
        first, last = (_day(Text(label), last=end).astype(self._moments.dtype) for end in (False, True))
        if match[3]:
            first = shifted(first, 1 - self._stride)
        return [int(step) for step in np.flatnonzero((self._moments >= first) & (self._moments <= last))]

    @property
    def _stride(self) -> int:
        """The months or the days in a step."""
        return self.every * (7 if self.unit == "week" else 1)

    def later(self, steps: int) -> str:
        """The `to` of a clock that runs `steps` longer."""
        if not self.calendar:
            return str(int(self.time.node.values[-1]) + steps * self.every)
        return str(shifted(self._moments[-1], steps * self._stride))


def shifted(moments: Any, count: int | Integers) -> Any:
    """Years, months or days, `count` of their own unit later."""
    return moments + np.asarray(count).astype(f"m8[{np.datetime_data(moments.dtype)[0]}]")


def _in_years(moments: Any) -> Array:
    """Months or days as years with a fraction."""
    years = moments.astype("M8[Y]")
    per_year = 12 if moments.dtype == "M8[M]" else 365.25
    return np.asarray(years.astype(int) + 1970 + (moments - years).astype(int) / per_year)


def _day(text: Text, last: bool = False) -> np.datetime64:
    """The first, or the last, day of a year, a month or a date."""
    match = _DATE.fullmatch(text)
    year, month, day = match.groups() if match else ("", "", "")
    try:
        date = np.datetime64(datetime.date(int(year), int(month or 1), int(day or 1)))
    except ValueError:
        raise fault(Code.TIME, f"`{text}` is not a date", text.place, "Write 1982, 1982-03 or 1982-03-15.") from None
    if last and not day:
        following = shifted(date.astype("M8[M]" if month else "M8[Y]"), 1)
        return np.datetime64(shifted(following.astype("M8[D]"), -1))
    return date


def _month(label: str) -> str:
    return str(month_number(label) or label)


def _season(label: str) -> str:
    return "autumn" if label.strip().casefold() == "fall" else label
