"""Equilibrium yield and stock against a constant harvest rate, for any spec with a `harvest` section.

The upper equilibrium is followed from no harvest upwards. It ends either by fading to nothing, or, under
depensation, by meeting an unstable equilibrium: the threshold below which the stock cannot recover.
Values per recruit come from the same model with recruitment held at its unfished level.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from modelspec.analysis.equilibria.continuation import reach_equilibrium
from modelspec.analysis.equilibria.cycle import Cycle
from modelspec.analysis.equilibria.fixed_points import inverse_of
from modelspec.analysis.findings import Findings
from modelspec.analysis.maps.operators import spectrum
from modelspec.analysis.maps.timeframe import Timeframe
from modelspec.equations.point import Point, initial_values
from modelspec.errors import listing
from modelspec.graph.algebra import substitute, where
from modelspec.graph.evaluate import Values
from modelspec.graph.nodes import Array, Named, Node, in_order, variable
from modelspec.model.parts import NEWBORN, Model

MEASURES = ("unfished_stock", "msy", "msy_rate", "msy_stock", "collapse_rate", "msy_threshold")
_GONE = 1e-7  # of the unfished stock
_FADED = 0.01  # of the same, just short of a collapse that no threshold brings on
_POINTS = 40  # on the curve, up to the collapse
_PERIODS = 3_000


@dataclass(frozen=True)
class _FishedEquilibrium:
    """An equilibrium under harvest. `inverse` is (I - J)^-1 there, which makes its neighbours quick to find."""

    state: Array
    catch: float
    stock: float
    inverse: Array | None


class Harvest:
    """The harvest analysis of one model. Its cycle is that at `point`; for `known_values`, see `Cycle`."""

    def __init__(self, timeframe: Timeframe, point: Point, known_values: Values) -> None:
        model = timeframe.model
        assert model.spec.harvest
        self.model = model
        self.spec = model.spec.harvest
        clock = model.clock
        known: dict[str, Node] = {name: each.node for name, each in {**model.parameters, **model.rates}.items()}
        known |= {state.name: state.variable for state in model.states}
        self._rate = variable("<harvest rate>")
        self._recruits_are_fixed = variable("<recruits are fixed>")
        self._flattened = [axis.name for axis in known[self.spec.rate].axes if axis not in clock.axes]
        replaced: dict[Node, Node] = {known[name]: known[name] for name in model.spec.scaling if name in known}
        replaced[known[self.spec.rate]] = self._rate

        births = [known[self.spec.recruits]] if self.spec.recruits else _newborn(model)
        watched = [known[self.spec.catch], known[self.spec.stock], *births]
        # The cycle is that which is left once the harvest rate is one number.
        seasons = timeframe.seasons(point, [substitute(node, replaced) for node in (*timeframe.dynamics, *watched)])
        phases = {seasons.axis} if seasons.period > 1 else set()
        self._recruits = [variable(f"<recruits {i}>", set(b.axes) - clock.axes | phases) for i, b in enumerate(births)]
        for born, held in zip(births, self._recruits):
            replaced[born] = where(self._recruits_are_fixed, *clock.align([held, substitute(born, replaced)]))
        inputs = [self._rate, self._recruits_are_fixed, *self._recruits]
        self.cycle = Cycle(model, replaced, watched, inputs, timeframe, seasons, known_values)
        self._branch: dict[float, _FishedEquilibrium] = {}  # the upper equilibria found so far, by rate

    def analyse(self, point: Point, found: Findings, curve: bool) -> None:
        """Adds the unfished stock, MSY and the collapse rate; and with `curve`, the table of yield against rate."""
        self.cycle.set({**point, self._rate: np.array(0.0), self._recruits_are_fixed: np.array(0.0)})
        if self._flattened:
            found.warnings.append(
                f"The harvest analysis gives `{self.spec.rate}` one value for every {listing(self._flattened)}. "
                "To keep a pattern, name the single number that scales it."
            )
        if not self._find_unfished(self.cycle.layout.join(initial_values(self.model, point))):
            found.mark_undefined("even without harvest the stock has no equilibrium above zero", *MEASURES, warn=True)
            return
        found.measures["unfished_stock"] = self._branch[0.0].stock
        collapse = self._find_collapse_rate()
        found.measures["collapse_rate"] = collapse
        if math.isnan(collapse):
            found.mark_undefined(f"the stock persists at every rate up to {self.spec.most:g}", "collapse_rate")
        rates = [float(rate) for rate in np.linspace(0, max(self._branch), _POINTS + 1 if curve else 9)]
        rates = [rate for rate in rates if self._upper_equilibrium(rate, patiently=True)]
        best = self._msy_rate()
        found.measures |= {"msy": self._branch[best].catch, "msy_rate": best, "msy_stock": self._branch[best].stock}
        if best == self.spec.most:
            found.warnings.append(f"Yield still rises at the highest rate examined, {best:g}, so MSY is given there.")
        if curve:
            thresholds = self._thresholds(sorted({*rates, best}))
            found.measures["msy_threshold"] = thresholds.get(best, math.nan)
            if best not in thresholds:
                found.mark_undefined("at that rate even the smallest stock recovers", "msy_threshold")
            found.tables["harvest"] = self._curve(rates, thresholds, collapse)

    def _fish_at(self, rate: float) -> None:
        self.cycle.set({self._rate: np.array(rate)})

    def _watched(self, state: Array) -> list[Array]:
        """Yield, stock and recruits, through the period that starts from `state`."""
        self.cycle.advance(state)
        return [self.cycle.program.value(node) for node in self.cycle.watched]

    def _totals(self, state: Array) -> list[float]:
        """Yield, stock and recruits, each summed over its classes and averaged over the period."""
        cycle = self.cycle
        values = self._watched(state)
        return [float(x.sum()) / (cycle.period if cycle.axis in n.axes else 1) for n, x in zip(cycle.watched, values)]

    def _stock(self, state: Array) -> float:
        return self._totals(state)[1]

    def _find_unfished(self, initial: Array) -> bool:
        """Finds the unfished equilibrium, and says whether there is one.

        The initial stock may lie below a threshold, so larger ones are tried.
        """
        cycle = self.cycle
        self._branch = {}
        initial = initial if self._stock(initial) > 0 else initial + 1
        for factor in 4.0 ** np.array([0, 1, 2, 3, 4, 6, 8, 11]):
            state = reach_equilibrium(cycle, factor * initial).state
            if fished := self._if_upper(state, 0.0):
                self._branch[0.0] = fished
                return True
        return False

    def _if_upper(self, state: Array | None, least: float) -> _FishedEquilibrium | None:
        """The equilibrium at `state`, if it is an upper one and its stock is above `least`.

        It is an upper one unless some departure from it grows without changing sign. One that is circled rather than
        approached therefore counts.
        """
        cycle = self.cycle
        if state is None or not self._stock(state) > least:
            return None
        catch, stock = self._totals(state)[:2]
        if not cycle.small:
            transposed = cycle.transposed(state)
            leading = spectrum(transposed, second=False)
            growing = np.allclose(transposed.apply(leading.vector), leading.radius * leading.vector, atol=1e-6)
            return None if growing and leading.radius > 1 else _FishedEquilibrium(state, catch, stock, None)
        scales = cycle.scales(state)
        rescale = scales / scales[:, None]
        system = np.eye(len(state)) - cycle.jacobian(state) * rescale
        inverse = inverse_of(system)
        if inverse is None or np.linalg.slogdet(system)[0] < 0:
            return None
        return _FishedEquilibrium(state, catch, stock, inverse / rescale)

    def _upper_equilibrium(self, rate: float, patiently: bool) -> _FishedEquilibrium | None:
        """The upper equilibrium at `rate`, from the nearest one below. `patiently` also lets the stock run there."""
        if rate not in self._branch:
            cycle = self.cycle
            near = self._branch[max(known for known in self._branch if known < rate)]
            self._fish_at(rate)
            for periods in (0, 40, 1_000) if patiently else (0,):
                start = cycle.iterate(near.state, periods, 1e-6)[0] if periods else near.state
                candidate = cycle.newton(start, near.inverse)
                fished = self._if_upper(candidate, _GONE * self._branch[0.0].stock)
                if fished:
                    self._branch[rate] = fished
                    break
        return self._branch.get(rate)

    def _find_collapse_rate(self) -> float:
        """The rate at which the upper equilibrium ends, or NaN. Once it is lost, the rate is bisected."""
        most = self.spec.most
        rate = 0.0
        lost = math.inf
        while rate < most:
            closed_in = lost - rate < 1e-5 * max(rate, 1e-3)
            trial = min(lost if closed_in else (rate + lost) / 2, rate + most / 16, most)
            if self._upper_equilibrium(trial, patiently=closed_in):
                rate = trial
                lost = math.inf if closed_in else lost
            elif closed_in:
                return (rate + lost) / 2
            else:
                lost = trial
        return math.nan

    def _msy_rate(self) -> float:
        """The harvest rate with the greatest yield at equilibrium."""
        from scipy.optimize import minimize_scalar

        def shortfall(rate: float) -> float:
            fished = self._upper_equilibrium(float(rate), patiently=True)
            return -fished.catch if fished else 0.0

        rates = sorted(self._branch)
        best = min(rates, key=shortfall)
        gap = rates[-1] / 8
        if best < self.spec.most or shortfall(best * (1 - 1e-6)) < shortfall(best):
            bounds = max(best - gap, 0), min(best + gap, rates[-1])
            minimize_scalar(shortfall, bounds=bounds, options={"xatol": 1e-6 * gap})
        return min(self._branch, key=shortfall)

    def _curve(self, rates: Sequence[float], thresholds: dict[float, float], collapse: float) -> list[dict[str, Any]]:
        """A row for each rate, and a few more past a collapse."""
        rows: list[dict[str, Any]] = []
        for rate in rates:
            self._fish_at(rate)
            fished = self._branch[rate]
            row = {"rate": rate, "yield": fished.catch, "stock": fished.stock}
            row["stable"] = self.cycle.equilibrium_at(fished.state).stable
            rows.append(row | {"threshold_stock": thresholds.get(rate, math.nan)})
        if 0 < rates[-1] < self.spec.most:
            gone = {"yield": 0.0, "stock": 0.0, "stable": None, "threshold_stock": math.nan}
            if not thresholds and rows[-1]["stock"] < _FADED * rows[0]["stock"]:
                # What is left shows only how near the bisection came, so the other end of its bracket is given.
                rows[-1] = {"rate": 2 * collapse - rates[-1]} | gone
            beyond = np.linspace(rates[-1], min(1.5 * rates[-1], self.spec.most), 9)[1:]
            rows += [{"rate": float(rate)} | gone for rate in beyond]
        if self._recruits:
            rows = [row | each for row, each in zip(rows, self._per_recruit([row["rate"] for row in rows]))]
        return rows

    def _per_recruit(self, rates: Sequence[float]) -> list[dict[str, float]]:
        """Yield and spawners per recruit at each of `rates`, with recruitment fixed at its unfished level."""
        cycle = self.cycle
        state = self._branch[0.0].state
        rows = []
        self._fish_at(0.0)
        unfished = [born.copy() for born in self._watched(state)[2:]]
        for held, node, born in zip(self._recruits, cycle.watched[2:], unfished):
            own = node.axes if cycle.seasonal else [axis for axis in node.axes if axis != cycle.axis]
            cycle.set({held: born.reshape([axis.size if axis in own else 1 for axis in held.axes])})
        cycle.set({self._recruits_are_fixed: np.array(1.0)})
        for rate in rates:
            self._fish_at(rate)
            equilibrium = cycle.newton(cycle.iterate(state, 200)[0])
            catch, stock, *recruits = [math.nan] * 3 if equilibrium is None else self._totals(equilibrium)
            count = sum(recruits) or math.nan
            rows.append({"yield_per_recruit": catch / count, "spawners_per_recruit": stock / count})
        return rows

    def _thresholds(self, rates: Sequence[float]) -> dict[float, float]:
        """The threshold stock at each rate that has one. It is followed downwards, as harvest only raises it."""
        found = {}
        state = None
        for rate in reversed(rates):
            self._fish_at(rate)
            upper = self._branch[rate]
            state = None if state is None else self.cycle.newton(state)
            if not self._lies_below(upper, state):
                state = self._threshold(upper)
            if state is not None:
                found[rate] = self._stock(state)
            elif rate < 0.99 * rates[-1]:  # next to a collapse, the two equilibria may be too close to tell apart
                break
        return found

    def _lies_below(self, upper: _FishedEquilibrium, state: Array | None) -> bool:
        """Whether the stock at `state` is clearly between nothing and that of `upper`."""
        return state is not None and 1e-8 * upper.stock < self._stock(state) < (1 - 1e-4) * upper.stock

    def _threshold(self, upper: _FishedEquilibrium) -> Array | None:
        """The unstable equilibrium between extinction and `upper`, if a small stock dies out.

        A start on the edge of recovery passes close by it, and that start is found by bisection.
        """
        extinct, _ = self.cycle.iterate(np.zeros(len(upper.state)), 200)
        if not np.isfinite(extinct).all():  # the rates are undefined with no stock at all
            extinct, _ = self.cycle.iterate(1e-30 * upper.state, 200)
        low = math.log(1e-7)
        high = 0.0
        if self._fate(upper, extinct, math.exp(low))[0]:
            return None
        for i in range(24):
            middle = (low + high) / 2
            recovers, lingering = self._fate(upper, extinct, math.exp(middle))
            low, high = (low, middle) if recovers else (middle, high)
            if i % 4 == 3 and i > 4:  # now and then, try whether Newton's method can finish from here
                state = self.cycle.newton(lingering)
                if self._lies_below(upper, state):
                    return state
        return None

    def _fate(self, upper: _FishedEquilibrium, extinct: Array, share: float) -> tuple[bool, Array]:
        """Whether this share of the upper equilibrium recovers, and the state at which it changes most slowly."""
        cycle = self.cycle
        state = extinct + share * (upper.state - extinct)
        lingering = state
        slowest = math.inf
        stocks = []
        with np.errstate(all="ignore"):
            for _ in range(_PERIODS // 4):
                before = state
                for _ in range(4):
                    state = cycle.advance(state)
                stocks.append(self._stock(state) / upper.stock)
                if not 1e-4 * share < stocks[-1] < 0.98:
                    return stocks[-1] >= 0.98, lingering
                change = float(np.linalg.norm((state - before) / cycle.scales(state)))
                if change < slowest:
                    lingering = state
                    slowest = change
        return stocks[-1] > stocks[len(stocks) // 2] or stocks[-1] > share, lingering


def _newborn(model: Model) -> list[Node]:
    """What the age engine adds at the first age, to each state that counts individuals."""
    nodes = in_order(state.predicted for state in model.states)
    return [node for node in nodes if isinstance(node, Named) and node.role == NEWBORN]
