"""What peels say: how far each estimate was later revised, and how well each peel forecast its next step.

Mohn's rho is the mean, over the peels, of (peel - whole) / whole at each peel's last step. MASE is the mean absolute
error of the forecasts, over that of the naive forecast that nothing changes: below 1, the model does better.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from modelspec.equations.point import point_of
from modelspec.equations.recapture.distribution import ObservedHistories
from modelspec.equations.state_scale import StateScale, state_scale
from modelspec.formula.distributions import Multinomial
from modelspec.graph.algebra import exp
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, Mask, Node, cells
from modelspec.likelihoods.forward.network import has_discrete_quantities
from modelspec.likelihoods.simulator import Run, Simulator
from modelspec.model.parts import Model, Observation, output_axes
from modelspec.results.prediction import Prediction, on_the_scale_of_errors
from modelspec.results.strict_json import number
from modelspec.workflows.validate.held_out import HeldOut
from modelspec.workflows.validate.splits import steps_of

_MOST_CELLS = 50  # of one quantity at one step, that are followed one by one
_RUNS = 1000
_MOST_CELLS_IN_RUNS = 2_000_000
_FEWEST_RUNS = 200

Row = dict[str, Any]


class PointEstimates:
    """A fit's estimate of any graph of its model: the value at the optimum, or else the posterior mean."""

    def __init__(self, prediction: Prediction) -> None:
        self.model = prediction.model
        self._prediction = prediction

    @cached_property
    def _runs(self) -> list[Run]:
        if self._prediction.best and not has_discrete_quantities(self.model):
            return [self._prediction.best]
        size = sum(cells(variable.axes) for variable in self.model.variables)
        return list(self._prediction.runs(min(max(_MOST_CELLS_IN_RUNS // (size + 1), _FEWEST_RUNS), _RUNS)))

    @cached_property
    def _with_held_moved(self) -> list[Run]:
        """Two runs that differ in the parameters which nothing estimates; none if there are none."""
        estimate = self._prediction.estimate
        if not estimate.held:
            return []
        simulator = Simulator(self.model, noise=False)
        return [
            simulator.run(point_of(self.model, each)) for each in (estimate.point, estimate.point_with_held_moved())
        ]

    def of(self, node: Node, axes: Axes) -> Array:
        """The estimate, on `axes`. It is NaN where it depends on a parameter that nothing estimates."""
        with np.errstate(all="ignore"):
            values = sum(run.value(node, axes) for run in self._runs) / len(self._runs)
            moved = [run.value(node, axes) for run in self._with_held_moved]
        return np.where(moved[0] != moved[1], np.nan, values) if moved else np.asarray(values)


def followed_series(estimates: PointEstimates, held_out: HeldOut | None = None) -> dict[str, Array]:
    """By name, a value for each step of every output; and of the states, if they are listed or no output varies.

    One with other axes is followed as its total and, if its cells are few, as `name[label]` for each of them.
    """
    model = estimates.model
    clock = model.clock
    followed: dict[str, tuple[Node, Axes]]
    followed = {name: (each.node, output_axes(model, each)) for name, each in model.outputs.items()}
    varies = any(clock.varies(node) for node, _ in followed.values())
    for state in model.visible_states:
        if state.name in model.spec.outputs or not varies:
            followed[state.name] = (state.variable, state.variable.axes)
        if state_scale(model) is StateScale.LOG and not varies:  # a share of a log would depend on the units
            followed[f"exp({state.name})"] = (exp(state.variable), state.variable.axes)
    found = {}
    for name, (node, own) in followed.items():
        others = tuple(axis for axis in own if axis not in clock.axes)
        axes = (clock.axis, *others)
        values = estimates.of(clock.stepwise(node), axes)
        if held_out:
            values = np.where(held_out.uses_held_out(clock.stepwise(node), axes), np.nan, values)
        by_cell = values.reshape(clock.steps, -1)
        found[name] = by_cell.sum(axis=1)
        if 1 < cells(others) <= _MOST_CELLS:
            labels = itertools.product(*(model.dimension(axis).labels for axis in others))
            found |= {f"{name}[{','.join(cell)}]": column for cell, column in zip(labels, by_cell.T)}
    return found


def mohns_rho(whole: Mapping[str, Array], peels: Sequence[Mapping[str, float | None]], steps: Sequence[int]) -> Row:
    """By name. Each of `peels` has its estimates at the one of `steps` that is its last. A gap leaves rho undefined."""
    found = {}
    for name, series in whole.items():
        own = np.array([number(peel.get(name)) for peel in peels])
        with np.errstate(all="ignore"):
            found[name] = float(np.mean((own - series[list(steps)]) / series[list(steps)]))
    return found


def forecasts(estimates: PointEstimates, held_out: HeldOut) -> Iterator[Row]:
    """Each scored value beside its forecast and the naive one; lognormal data as logs.

    A value whose forecast would use a held-out one is left out. So are capture histories, for which "no change" is
    no forecast: their predictive density scores them.
    """
    model = estimates.model
    for observation, scored in zip(model.observations, held_out.scored):
        if not scored.any() or isinstance(observation, ObservedHistories):
            continue
        axes = observation.axes
        observed, mean = on_the_scale_of_errors(observation)
        values = evaluate_on(observed, axes)
        predicted = estimates.of(mean, axes)
        naive = _last_values(model, observation, values)
        # A composition is forecast as shares, which are only scaled by the size of its sample.
        distribution = observation.distribution
        is_blind = ~held_out.uses_held_out(distribution.shares if isinstance(distribution, Multinomial) else mean, axes)
        for cell in map(tuple, np.argwhere((scored > 0) & is_blind & np.isfinite(predicted))):
            yield {
                "observation": observation.name,
                "at": model.describe(dict(zip(axes, cell))),
                "observed": float(values[cell]),
                "forecast": float(predicted[cell]),
                "naive": float(naive[cell]),
                "weight": float(scored[cell]),
            }


def _last_values(model: Model, observation: Observation, values: Array) -> Array:
    """For each cell, the last value fitted in its series; for one with none, the mean of the last step fitted."""
    counted: Mask = observation.counted
    if not counted.any():
        return np.full(values.shape, np.nan)
    steps = np.where(counted, steps_of(model, observation), -1)
    in_time = tuple(i for i, axis in enumerate(observation.axes) if axis in model.clock.axes)
    is_last = counted & (steps == steps.max(axis=in_time, keepdims=True))
    last = np.where(is_last, values, 0).sum(axis=in_time, keepdims=True)
    has_own = is_last.any(axis=in_time, keepdims=True)
    return np.broadcast_to(np.where(has_own, last, values[steps == steps.max()].mean()), values.shape)


def forecast_skill(rows: Sequence[Row]) -> dict[str, Row]:
    """By observation, over the forecasts of all the peels: their number, mean absolute error, and MASE."""
    by_observation: dict[str, list[Row]] = {}
    for row in (row for row in rows if row["naive"] is not None):
        by_observation.setdefault(row["observation"], []).append(row)
    found = {}
    for name, alike in by_observation.items():
        errors = [[abs(row[guess] - row["observed"]) for guess in ("forecast", "naive")] for row in alike]
        own, naive = np.average(errors, axis=0, weights=[row["weight"] for row in alike]).tolist()
        found[name] = {"n": len(alike), "mae": own, "naive_mae": naive, "mase": own / naive if naive else math.nan}
    return found
