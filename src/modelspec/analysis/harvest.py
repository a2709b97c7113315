"""Equilibrium yield and stock against a constant harvest rate, for any spec with a `harvest` section.

The stable equilibrium is followed upwards from no harvest. It ends either by fading to nothing, or, under
depensation, by meeting an unstable equilibrium: the threshold below which the stock cannot recover.
Values per recruit come from the same model with recruitment held at its unfished level.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from modelspec.analysis.equilibrium import Cycle, Equilibrium
from modelspec.analysis.findings import Findings
from modelspec.graph.algebra import substitute, where
from modelspec.graph.nodes import Array, Named, Node, in_order, variable
from modelspec.model.parts import NEWBORN, Model
from modelspec.model.point import Point, initial_values

MEASURES = ("unfished_stock", "msy", "msy_rate", "msy_stock", "collapse_rate")
_GONE = 1e-7  # of the unfished stock
_POINTS = 40


class Harvest:
    def __init__(self, model: Model) -> None:
        assert model.spec.harvest
        self.model, self.spec = model, model.spec.harvest
        known = {**model.parameters, **model.rates}
        self._rate, self._holding = variable("<harvest rate>"), variable("<holding recruits>")
        newborn = [n for n in in_order(s.predicted for s in model.states) if isinstance(n, Named) and n.role == NEWBORN]
        recruits = known[self.spec.recruits].node if self.spec.recruits else next(iter(newborn), None)
        replaced: dict[Node, Node] = {known[self.spec.rate].node: self._rate}
        watched: list[Node] = [known[name].node for name in (self.spec.catch, self.spec.stock)]
        self._recruits = variable("<recruits>", set(recruits.axes) - model.clock.axes if recruits else ())
        if recruits:
            replaced[recruits] = where(self._holding, self._recruits, substitute(recruits, replaced))
            watched.append(recruits)
        self.cycle = Cycle(model, replaced, watched, [self._rate, self._holding, self._recruits])

    def _watched(self, state: Array) -> list[Array]:
        """Yield, stock and recruits, each as its mean over the period."""
        self.cycle.advance(state)
        values = [(self.cycle.program.value(node), self.cycle.axis in node.axes) for node in self.cycle.watched]
        return [value.mean(axis=0) if cycling else value.copy() for value, cycling in values]

    def _totals(self, state: Array) -> list[float]:
        return [float(value.sum()) for value in self._watched(state)]

    def _at(self, rate: float, near: Array) -> Equilibrium | None:
        """The upper equilibrium at `rate`, from that at a nearby rate."""
        cycle = self.cycle
        cycle.set({self._rate: np.array(rate)})
        for periods in (0, 40, 1_000):
            state = cycle.newton(cycle.iterate(near, periods, 1e-6)[0] if periods else near)
            if state is not None and self._totals(state)[1] > _GONE * self.unfished:
                equilibrium = cycle.described(state)
                # An equilibrium that is circled, not approached, is still the upper one.
                if equilibrium.stable or np.linalg.slogdet(np.eye(len(state)) - cycle.jacobian(state))[0] > 0:
                    return equilibrium
        return None

    def analyse(self, point: Point, found: Findings, curve: bool) -> None:
        cycle = self.cycle
        cycle.set({**point, self._rate: np.array(0.0), self._holding: np.array(0.0)})
        start = cycle.layout.join(initial_values(self.model, point))
        virgin = cycle.settle(start if start.any() else start + 1)
        self.unfished = self._totals(virgin.state)[1] if virgin else 0.0
        if virgin is None or not self.unfished > 1e-9 * self._totals(start)[1]:
            found.lacks("even without harvest the stock has no equilibrium above zero", *MEASURES, warn=True)
            return
        found.measures["unfished_stock"] = self.unfished
        collapse, branch = self._follow(virgin)
        if math.isnan(collapse):
            found.lacks(f"the stock persists at every rate up to {self.spec.most:g}", "collapse_rate")
        else:
            found.measures["collapse_rate"] = collapse
        top = max(branch)
        for rate in np.linspace(0, top, _POINTS + 1 if curve else 9)[1:-1]:
            if equilibrium := self._at(rate, _nearest(branch, rate)):
                branch[float(rate)] = equilibrium
        self._maximum(branch, found)
        if curve:
            rates = [rate for rate in map(float, np.linspace(0, top, _POINTS + 1)) if rate in branch]
            beyond = np.linspace(top, min(1.5 * top, self.spec.most), 9)[1:] if top < self.spec.most else []
            found.tables["harvest"] = self._curve(
                {rate: branch[rate] for rate in rates} | dict.fromkeys(map(float, beyond)), virgin
            )

    def _follow(self, virgin: Equilibrium) -> tuple[float, dict[float, Equilibrium]]:
        """Steps upwards, halving the step whenever the equilibrium is lost."""
        branch, rate, step, ceiling = {0.0: virgin}, 0.0, self.spec.most / 32, math.inf
        while rate < self.spec.most and ceiling - rate > 1e-5 * max(rate, 1e-3):
            trial = min(rate + step, (rate + ceiling) / 2, self.spec.most)
            if equilibrium := self._at(trial, branch[rate].state):
                rate, branch[trial] = trial, equilibrium
            else:
                ceiling = trial
        return (rate + ceiling) / 2 if ceiling < math.inf else math.nan, branch

    def _maximum(self, branch: dict[float, Equilibrium], found: Findings) -> None:
        from scipy.optimize import minimize_scalar

        def harvested(rate: float) -> list[float]:
            equilibrium = self._at(rate, _nearest(branch, rate))
            return self._totals(equilibrium.state) if equilibrium else [0.0, 0.0]

        rates = sorted(branch)
        best = int(np.argmax([harvested(rate)[0] for rate in rates]))
        bounds = rates[max(best - 1, 0)], rates[min(best + 1, len(rates) - 1)]
        rate = float(minimize_scalar(lambda rate: -harvested(rate)[0], bounds=bounds, options={"xatol": 1e-8}).x)
        found.measures |= {"msy": harvested(rate)[0], "msy_rate": rate, "msy_stock": harvested(rate)[1]}
        if rate > 0.999 * self.spec.most:
            found.warnings.append(
                f"Yield still rises at the highest rate examined, {self.spec.most:g}, so MSY is given there."
            )

    def _curve(self, branch: dict[float, Equilibrium | None], virgin: Equilibrium) -> list[dict[str, Any]]:
        rows, threshold = [], None
        for rate, equilibrium in branch.items():
            self.cycle.set({self._rate: np.array(rate)})
            catch, stock = self._totals(equilibrium.state)[:2] if equilibrium else (0.0, 0.0)
            threshold = self._threshold(equilibrium, threshold) if equilibrium else None
            row = {
                "rate": rate,
                "yield": catch,
                "stock": stock,
                "stable": equilibrium.stable if equilibrium else None,
            }
            rows.append(row | {"threshold_stock": math.nan if threshold is None else self._totals(threshold)[1]})
        if len(self.cycle.watched) > 2:
            self.cycle.set({self._rate: np.array(0.0)})
            recruits, state = self._watched(virgin.state)[2], virgin.state
            self.cycle.set({self._holding: np.array(1.0), self._recruits: recruits})
            for row in rows:
                self.cycle.set({self._rate: np.array(row["rate"])})
                settled = self.cycle.newton(self.cycle.iterate(state, 40, 1e-6)[0])
                catch, stock = self._totals(settled)[:2] if settled is not None else (math.nan, math.nan)
                row |= {
                    "yield_per_recruit": catch / recruits.sum(),
                    "spawners_per_recruit": stock / recruits.sum(),
                }
        return rows

    def _threshold(self, upper: Equilibrium, earlier: Array | None) -> Array | None:
        """The unstable equilibrium between extinction and `upper`, if a small stock dies out."""
        cycle, stock = self.cycle, self._totals(upper.state)[1]
        extinct, _ = cycle.iterate(np.zeros(len(upper.state)), 200)
        if not np.isfinite(extinct).all():  # the rates are undefined with no stock at all
            extinct, _ = cycle.iterate(1e-30 * upper.state, 200)

        def recovers(share: float) -> tuple[bool, Array]:
            state = extinct + share * (upper.state - extinct)
            lingering, least = state, math.inf
            for _ in range(3_000):
                state, before = cycle.advance(state), state
                now = self._totals(state)[1]
                change = float(np.linalg.norm((state - before) / cycle.scales(state)))
                if change < least and 1e-9 * stock < now < 0.98 * stock:
                    lingering, least = state, change
                if not 1e-12 * stock < now < 0.98 * stock:
                    break
            return now > share * stock, lingering

        def between(state: Array | None) -> bool:
            return state is not None and 1e-8 * stock < self._totals(state)[1] < (1 - 1e-4) * stock

        if earlier is not None and between(followed := cycle.newton(earlier)):
            return followed
        low, high = math.log(1e-7), 0.0
        if recovers(math.exp(low))[0]:
            return None
        for _ in range(24):  # a start on the edge of recovery passes close by the threshold
            survived, lingering = recovers(math.exp(middle := (low + high) / 2))
            low, high = (low, middle) if survived else (middle, high)
        return polished if between(polished := cycle.newton(lingering)) else None


def _nearest(branch: dict[float, Equilibrium], rate: float) -> Array:
    return branch[max(known for known in branch if known <= rate)].state
