"""Finding the equilibrium that a population reaches, whatever the length of a step and the units of each class.

The model is first run for a while, which is enough if it is quick. The rest of the way is followed in leaps of h
periods, by the implicit Euler method (pseudo-transient continuation):

    (I / h - A) d = f(x) - x,    where A is the Jacobian of f, less I.

A short leap follows the population, and so leads to the equilibrium that it would reach. A long one is a step of
Newton's method. Leaps lengthen while f is nearly linear over them, so slow rates cost hardly more than quick ones.
Each class is measured against its own size.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from modelspec.analysis.equilibria.cycle import MOST_FOR_NEWTON, Cycle
from modelspec.analysis.equilibria.fixed_points import shifted_solve
from modelspec.graph.nodes import Array, Mask

RESIDUAL = 1e-9  # the most that a class may change in a period, relative to its size, at an equilibrium
_ROUNDING = 2e-15
_UNDERFLOW = 1e-280
_PERIODS = 3_000  # run before the first leap
_MOST_LEAPS = 400
_LONGEST_LEAP = 1e11
_LONGEST_TIME = 5e12  # beyond this many periods, a steady drift is lost in rounding
_RANGE = 1e40  # a class that has grown or shrunk by this factor has exploded or gone
_BENDING = 0.1  # the most that a leap may be wrong by, relative to each class's size


class Failure(Enum):
    """Why no equilibrium was found."""

    GROWS = "the state does not settle; it grows without limit"
    FALLS = "the state does not settle; it falls below zero, as when more is removed than can be replaced"
    WANDERS = "the state does not settle; it grows, drifts or cycles"
    UNDEFINED = "the state does not settle; on the way, some rate stops being a number"


@dataclass(frozen=True)
class EquilibriumSearch:
    """An equilibrium `state`, or else the `failure` to find one.

    It is `overshot` if the model's own steps from the start leap past it and never return.
    """

    state: Array | None
    failure: Failure | None = None
    overshot: bool = False


def reach_equilibrium(cycle: Cycle, start: Array) -> EquilibriumSearch:
    """The equilibrium that a population reaches from `start`, or circles."""
    with np.errstate(all="ignore"):
        near, _ = cycle.iterate(start, _PERIODS)
        found = _follow(cycle, near, start)
        if found.failure is Failure.WANDERS:  # it may circle an equilibrium that repels in every direction
            centre = cycle.newton(near)
            if centre is not None and _is_isolated(cycle, centre):
                return EquilibriumSearch(centre)
        elif _may_have_overshot(cycle, found, start):
            gentle = _follow(cycle, start, start)
            if gentle.state is not None:
                return EquilibriumSearch(
                    gentle.state, overshot=found.state is None or not _alike(gentle.state, found.state)
                )
            if found.state is None:
                return gentle
        return found


def residual(cycle: Cycle, state: Array) -> float:
    """The greatest change of any class in one period, relative to its size."""
    with np.errstate(all="ignore"):
        return _StateAndChange(cycle, state, np.zeros(len(state))).residual


def _has_jacobian(cycle: Cycle) -> bool:
    """Whether to write the Jacobian out. Iteration suits a smooth kernel, but is slow along a long chain of ages."""
    return cycle.small or (cycle.layout.size <= MOST_FOR_NEWTON and not cycle.layout.continuous)


def _alike(one: Array, other: Array) -> bool:
    return bool(np.allclose(one, other, rtol=1e-6, atol=0))


def _is_isolated(cycle: Cycle, state: Array) -> bool:
    """Whether `state` is an equilibrium that something moves about, and not a place where a drift looks small."""
    return residual(cycle, state) <= RESIDUAL and cycle.equilibrium_at(state).return_rate > 1 + 1e-9


def _may_have_overshot(cycle: Cycle, found: EquilibriumSearch, start: Array) -> bool:
    """Whether the run broke down, turned negative, or crashed to a zero from which a few individuals would recover."""
    if found.state is None:
        return True
    if ((found.state < 0) & (start > 0)).any():
        return not cycle.model.states_are_logs
    lost = (found.state == 0) & (start > 0)
    if not lost.any():
        return False
    rare = np.where(lost, start / _RANGE, found.state)
    return not cycle.equilibrium_at(rare).stable


class _StateAndChange:
    """A state, with what one period does to it. Classes that have shrunk to `negligible` count as gone."""

    def __init__(self, cycle: Cycle, state: Array, negligible: Array) -> None:
        self.cycle = cycle
        self.state = state
        following = cycle.advance(state)
        self.change = following - state
        self.sizes = _sizes(cycle, state, following)
        self.moving: Mask = ~(self.sizes < _UNDERFLOW)
        self.gone: Mask = ~self.moving | ((np.abs(state) <= negligible) & (np.abs(following) <= np.abs(state)))
        self.residual = self.relative(self.change)

    def relative(self, vector: Array) -> float:
        """The greatest element of `vector`, with each class that is left measured against its size."""
        left = ~self.gone
        return float(np.abs(vector[left] / self.sizes[left]).max(initial=0))

    @cached_property
    def _slopes(self) -> Array:
        """The matrix A, the Jacobian less I, among the classes that move and in units of their sizes."""
        sizes = self.sizes[self.moving]
        jacobian = self.cycle.jacobian(self.state)[np.ix_(self.moving, self.moving)]
        return np.asarray(jacobian * sizes / sizes[:, None] - np.eye(len(sizes)))

    @cached_property
    def longest_leap(self) -> float:
        """The most periods that a leap from here may cover.

        A longer leap would be drawn to an equilibrium that the population is leaving, such as a threshold.
        """
        if self.residual <= RESIDUAL / 10 or not self.cycle.small or not np.isfinite(self._slopes).all():
            return _LONGEST_LEAP
        roots = np.linalg.eigvals(self._slopes)
        growth = roots.real[np.abs(roots.imag) <= 1e-6 * np.abs(roots)].max(initial=0)
        return 0.5 / max(float(growth), 0.5 / _LONGEST_LEAP)

    def solve(self, periods: float, change: Array) -> Array:
        """(I / h - A)^-1 `change`, for a leap of h `periods`."""
        sizes = self.sizes[self.moving]
        slopes = self._slopes if _has_jacobian(self.cycle) else self._along
        step = np.zeros(len(change))
        step[self.moving] = sizes * shifted_solve(slopes, 1 / periods, change[self.moving] / sizes)
        return step

    def _along(self, direction: Array) -> Array:
        """A times a direction, by central differences, for a model too large to have A written out."""
        sizes = self.sizes[self.moving]
        length = 1e-5 / (np.abs(direction).max() or 1.0)
        nudge = np.zeros(len(self.state))
        nudge[self.moving] = length * direction * sizes
        difference = self.cycle.advance(self.state + nudge) - self.cycle.advance(self.state - nudge)
        return np.asarray(difference[self.moving] / (2 * length * sizes) - direction)


def _sizes(cycle: Cycle, state: Array, following: Array) -> Array:
    """What each class is measured against: itself, or the terms that make it if they are larger and cancel."""
    uneven = 1 + 1e-6 * np.sin(1.0 + np.arange(len(state)))
    terms = np.abs(cycle.advance(state * uneven) - following) / 1e-6
    sizes = np.fmax(np.maximum(np.abs(state), np.abs(following)), terms)
    layout = cycle.layout
    if cycle.model.states_are_logs:  # logs have no units, and 0 is no special value
        return np.maximum(sizes, 1.0)
    meshes = {dimension.axis for dimension in layout.continuous}
    for each in layout.states:
        # The far tails of a mesh hold next to nobody, and are known only relative to the whole.
        along = tuple(i for i, axis in enumerate(each.axes) if axis in meshes)
        if along:
            own = layout.split(sizes)[each.name]
            np.maximum(own, 1e-3 * own.max(axis=along, keepdims=True), out=own)
    return np.asarray(sizes)


def _follow(cycle: Cycle, state: Array, start: Array) -> EquilibriumSearch:
    """Where leaps lead from `state`, which lies on the way from `start`."""
    first = np.fmax(np.abs(start), np.abs(cycle.advance(start)))
    highest = np.fmax(np.abs(start), np.abs(state))
    limit = _RANGE * max(float(first.max()), 1.0)
    here = _StateAndChange(cycle, state, highest / _RANGE)
    periods = 0.3 / max(here.residual, 1e-8)
    elapsed = 0.0
    for _ in range(_MOST_LEAPS if _has_jacobian(cycle) else _MOST_LEAPS // 3):
        if np.isnan(here.change).any() and not np.isinf(here.state).any():
            return EquilibriumSearch(None, Failure.UNDEFINED)
        if not np.abs(here.state).max() < limit:
            return EquilibriumSearch(None, Failure.FALLS if here.state.min() <= -limit else Failure.GROWS)
        if here.residual <= _ROUNDING:
            return EquilibriumSearch(np.where(here.gone, 0, here.state))
        if elapsed > _LONGEST_TIME:
            break
        periods = min(periods, here.longest_leap)
        there, error = _leap(here, periods, highest / _RANGE)
        if there is None:
            periods /= 4
            continue
        # Rounding may keep the residual from falling further. It is then enough that a long leap goes nowhere.
        is_long = periods * here.residual >= 1e-7 or periods == _LONGEST_LEAP
        if there.residual <= 1e-13 and is_long and here.relative(there.state - here.state) <= 1e-6:
            return EquilibriumSearch(np.where(there.gone, 0, there.state))
        here = there
        highest = np.maximum(highest, np.abs(here.state))
        elapsed += periods
        periods *= 30 if error < 1e-3 * _BENDING else 2
    return _at_the_end(here, highest, start)


def _leap(here: _StateAndChange, periods: float, negligible: Array) -> tuple[_StateAndChange | None, float]:
    """Where a leap lands, or None if it is too long to trust; and its relative error."""
    step = here.solve(periods, here.change)
    state = here.state + step
    if not here.relative(step) <= 1.5:
        return None, np.inf
    crossed = (here.state >= 0) & (state < 0)
    if crossed.any():
        # A class may pass zero only if the model itself would take it further from there.
        stopped = np.where(crossed, 0, state)
        barred = crossed & ~(here.cycle.advance(stopped) < 0)
        if here.relative(np.where(barred, state, 0)) > 1e-3:
            return None, np.inf
        state = np.where(barred, 1e-3 * here.state, state)
    there = _StateAndChange(here.cycle, state, negligible)
    if not np.isfinite(there.change).all():
        return None, np.inf
    correction = here.solve(periods, there.change - (state - here.state) / periods)
    # A class that is passing zero has no size to speak of, so it keeps the one that it had.
    error = there.relative(np.where(crossed, 0, correction))
    error = max(error, here.relative(correction))
    return (there if error <= _BENDING else None), error


def _at_the_end(here: _StateAndChange, highest: Array, start: Array) -> EquilibriumSearch:
    """The verdict when time has run out. With no growth at low density, a population fades ever more slowly."""
    faded = (np.abs(here.state) < 1e-6 * highest) & (here.state * here.change < 0)
    last = _StateAndChange(here.cycle, np.where(faded | here.gone, 0, here.state), np.zeros(len(highest)))
    if last.residual <= _ROUNDING:
        return EquilibriumSearch(last.state)
    if last.residual <= RESIDUAL and last.relative(last.solve(_LONGEST_LEAP, last.change)) <= 1e-7:
        return EquilibriumSearch(last.state)
    is_falling = ((here.state < 0) & (start > 0) & (here.change < 0)).any() and not here.cycle.model.states_are_logs
    return EquilibriumSearch(None, Failure.FALLS if is_falling else Failure.WANDERS)
