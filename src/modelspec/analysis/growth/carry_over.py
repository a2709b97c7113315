"""Random series that carry on from one pass through a model's clock to the next.

An AR(1), a random walk and a running sum are each a recurrence along time, y[t] = a[t] y[t - 1] + e[t]. As written,
each starts afresh at the clock's first step. In a later pass it starts from where the pass before ended instead:
y[0] = a[0] y[last] + e, where e is a new shock.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from modelspec.data.clock import Clock
from modelspec.errors import Code, fault, listing
from modelspec.graph.evaluate import Values, evaluate, evaluate_on
from modelspec.graph.nodes import Array, Axis, Named, Node, Routine, dependents, in_order
from modelspec.graph.operations import ROUTINES
from modelspec.model.parts import PARAMETER, Model, Unknown
from modelspec.spec.document import base_name
from modelspec.spec.schema import FormSpec

_INNOVATION = ".innovation"


@dataclass(frozen=True)
class _Recurrence:
    """A recurrence along `axis`, which is the last of its own.

    A variability form has no ordinary shock at its first step, so one is drawn with sd `shock_sd`.
    """

    node: Routine
    axis: Axis
    shock_sd: Node | None
    is_sum: bool


class CarryOver:
    """Continues a model's random series from one pass through its clock to the next.

    The series among `leaves` that depend on the `redrawn` unknowns. A pass takes the clock's first `steps`.
    """

    def __init__(self, model: Model, leaves: Iterable[Node], redrawn: Collection[Unknown]) -> None:
        self.model = model
        self.steps = _whole_years(model.clock)
        self.warnings: list[str] = []
        self._series: list[_Recurrence] = []
        roots = list(leaves)
        moved = dependents(roots, [unknown.variable for unknown in redrawn])
        for node in in_order(roots):
            if isinstance(node, Routine) and node.name == "recurrence" and node in moved:
                self._include(node)
        self._require_room_for_walks()
        joint = [u.parameter for u in redrawn if u.joint_along in self._timeline]
        if joint:
            self._warn_of_restart(f"The correlation in time of {listing(joint)}")

    @property
    def wanders(self) -> bool:
        """Whether some series is a random walk."""
        return any(series.is_sum for series in self._series)

    @property
    def _timeline(self) -> set[Axis]:
        return {each.axis for name, each in self.model.clock.dimensions.items() if name in ("time", "year")}

    def _warn_of_restart(self, what: str) -> None:
        self.warnings.append(
            f"{what} starts afresh every {self.steps:,} steps, with the clock. Let `time` run past the horizon."
        )

    def _include(self, node: Routine) -> None:
        """Adds a recurrence to the series, if it runs along time; or warns that it cannot be continued."""
        factor, term = node.args
        names = [each.name for each in in_order([node]) if isinstance(each, Named) and each.role == PARAMETER]
        # A routine calls the axis that it runs along by a name of its own, so that axis goes in and does not come out.
        timed = {axis for name in names for axis in self.model.parameters[name].axes} & self._timeline
        along = [axis for axis in sorted(timed) if axis not in node.axes and axis.size == node.axes[-1].size]
        if not along:
            return
        forms = [name.removesuffix(_INNOVATION) for name in names if name.endswith(_INNOVATION)]
        is_nested = any(isinstance(each, Routine) for each in in_order([term]))
        is_sum = factor.constant and bool((evaluate(factor) == 1).all())
        if forms and not is_nested:
            self._series.append(_Recurrence(node, along[0], self.model.parameters[f"{forms[0]}.time_sd"].node, is_sum))
        elif is_sum:
            self._series.append(_Recurrence(node, along[0], None, is_sum))
        else:
            self._warn_of_restart("A running product of random rates")

    def _require_room_for_walks(self) -> None:
        """Refuses a random walk on a clock of one period: it is 0 there, and so has no shocks to draw."""
        drawn = {unknown.parameter for unknown in self.model.unknowns}
        for key, rate in self.model.spec.rates.items():
            name = base_name(key)
            is_walk = isinstance(rate, FormSpec) and rate.time == "random_walk" and name in self.model.rates
            if is_walk and name + _INNOVATION not in drawn and name + _INNOVATION not in self.model.settings_used:
                hint = "Give `time` a `from` and a `to` that span two or more."
                cause = f"the random walk of `{name}` has only one period, in which it is 0"
                raise fault(Code.TIME, cause, key.place, hint)

    def continued(self, before: Mapping[Node, Array], known: Values, random: np.random.Generator) -> dict[Node, Array]:
        """The series through one pass, given the draws in `known` and the series `before`, if there was a pass."""
        values: dict[Node, Array] = {}
        for series in self._series:
            node = series.node
            given = {**known, **values}
            factor, term = (np.array(evaluate_on(arg, node.axes, given)) for arg in node.args)
            if node in before:
                last = before[node][..., self._last_period(series.axis)]
                if self._resumes_a_year(series.axis):
                    term[..., 0] = last
                else:
                    if series.shock_sd is not None:
                        sd = evaluate_on(series.shock_sd, node.axes[:-1], given)
                        term[..., 0] = sd * random.standard_normal(sd.shape)
                    term[..., 0] += factor[..., 0] * last
            values[node] = ROUTINES["recurrence"](factor, term)
        return values

    def _last_period(self, axis: Axis) -> int:
        """The position on `axis` of a pass's last step."""
        clock = self.model.clock
        return self.steps - 1 if axis == clock.axis else int(clock.lookups[axis].values[self.steps - 1])

    def _resumes_a_year(self, axis: Axis) -> bool:
        """Whether a yearly series meets the next pass in the middle of a year, which then keeps its value."""
        clock = self.model.clock
        if axis == clock.axis:
            return False
        months = clock.lookups[clock.dimensions["month"].axis].values
        return bool(0 < months[self.steps - 1] < 11 or months[0] > 0) and self._last_period(axis) > 0


def _whole_years(clock: Clock) -> int:
    """The steps in as many whole years as the clock has, so that the seasons too carry on; or else all its steps."""
    if not (clock.calendar and clock.years_per_step):
        return clock.steps
    years = int((clock.steps + 0.5) * clock.years_per_step)
    return min(round(years / clock.years_per_step), clock.steps) or clock.steps
