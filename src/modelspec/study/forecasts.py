"""Projecting a fit past its data, as it is and under named changes, with the same random numbers for each.

The model is rebuilt on a longer clock. A change applies from the first step after the data. Sums and means
over years, and standardised covariates, keep the values that they had in the fit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec.errors import Code, Place, fault, listing, suggest
from modelspec.graph.algebra import where
from modelspec.graph.nodes import Array, Constant, Node, constant
from modelspec.inference.paths import Replay, Run
from modelspec.model.cells import split_key
from modelspec.model.parts import Model, Unknown
from modelspec.model.point import draw_point, point_of
from modelspec.model.scope import Options, Scope
from modelspec.spec.schema import ScenarioSpec
from modelspec.spec.tree import Text, from_python
from modelspec.spec.validation import validate
from modelspec.study.plain import plain
from modelspec.study.results import StoredFit
from modelspec.study.simulation import outputs_of, states_of

if TYPE_CHECKING:
    import pandas as pd

BASELINE = "baseline"
DRAWS = 400


@dataclass
class Forecast:
    """Each state and output is summed over its axes. Intervals hold the central 95% of the draws."""

    _rows: list[dict[str, Any]] = field(repr=False)
    _risks: list[dict[str, Any]] = field(repr=False)
    draws: int
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scenario, quantity and future step."""
        import pandas as pd

        return pd.DataFrame(self._rows)

    @property
    def risks(self) -> pd.DataFrame:
        """For each scenario and threshold, the chance of being below it at some step, and at the last."""
        import pandas as pd

        return pd.DataFrame(self._risks)

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"draws": self.draws, "forecast": self._rows, "risks": self._risks, "notes": self.notes}))


def scenario_from(changes: Mapping[str, Any]) -> ScenarioSpec:
    """From `{"set": ..., "add": ...}`, or from the changes alone."""
    whole = changes if changes.keys() <= {"set", "add", "title"} else {"set": changes}
    return validate(ScenarioSpec, from_python(whole, "<scenario>"), Place("<scenario>"))


class _Amendment:
    def __init__(self, scenario: ScenarioSpec, fitted: Model) -> None:
        self.scenario, self.steps = scenario, fitted.clock.steps
        self.applied: set[str] = set()
        self.carried: set[str] = set()

    def __call__(self, scope: Scope, name: str, node: Node) -> Node:
        clock = scope.clock
        future = constant(np.arange(clock.steps) >= self.steps, [clock.axis])
        if isinstance(node, Constant) and clock.varies(node):
            node = self._carried_forward(scope, node)
        if name in scope.states and name in self.scenario.add:
            self.applied.add(name)
            return node + where(future, clock.stepwise(scope.node(self.scenario.add[Text(name)])), 0)
        if name not in scope.states and name in self.scenario.changes:
            self.applied.add(name)
            return where(
                future,
                clock.stepwise(scope.node(self.scenario.changes[Text(name)], {name: node})),
                clock.stepwise(node),
            )
        return node

    def _carried_forward(self, scope: Scope, column: Constant) -> Node:
        """A future that the table does not give repeats its last year."""
        clock, axis, values = scope.clock, column.axes[0], column.values.copy()
        if axis not in (clock.axis, clock.dimensions.get("year", clock.time).axis):
            return column
        first = self.steps if axis == clock.axis else int(clock.lookups[axis].values[self.steps - 1])
        period = min(round(1 / (clock.years_per_step or 1)), self.steps) if axis == clock.axis and clock.calendar else 1
        for i in range(max(min(first, self.steps - 1), period), axis.size):
            values[i] = np.where(np.isnan(values[i]), values[i - period], values[i])
        if not np.array_equal(values, column.values, equal_nan=True):
            self.carried.add(column.name)
        return constant(values, column.axes, column.name)


def _projected(
    fit: StoredFit, steps: int, scenario: ScenarioSpec, watched: Sequence[str], notes: dict[str, None]
) -> Model:
    fitted, amendment = fit.model, _Amendment(scenario, fit.model)
    fitted.clock.require_dates("a forecast")
    time = fitted.spec.time.model_copy(update={"end": Text(fitted.clock.later(steps))})
    spec = fitted.spec.model_copy(
        update={"time": time, "observe": {}, "outputs": [*fitted.spec.outputs, *map(Text, watched)]}
    )
    model = fit.subject.model(
        fit.variant, Options(amend=amendment, fitted_steps=fitted.clock.steps), spec, strict=False
    )
    for name in {*scenario.changes, *scenario.add} - amendment.applied:
        known = (
            list(model.rates)
            + list(model.parameters)
            + [f"{t}.{c}" for t, table in model.tables.items() for c in table.columns]
        )
        hint = suggest(name, [state.name for state in model.visible_states] if name in scenario.add else known, "names")
        hint = "Change the whole array, with `where(axis == label, ..., ...)`." if split_key(name)[1] else hint
        raise fault(
            Code.UNKNOWN_NAME,
            f"the scenario changes `{name}`, which the projection does not use",
            name.place,
            hint,
        )
    if amendment.carried:
        notes[f"Where the tables end, the last year of {listing(sorted(amendment.carried))} is repeated."] = None
    return model


def _future_values(
    unknown: Unknown, model: Model, fitted: Model, values: Array, pick: Array, notes: dict[str, None]
) -> Array:
    """Random effects are left to be drawn. Other yearly parameters take the values of fitted years, drawn with equal weight."""
    values, dimensions = values.copy().ravel(), model.parameters[unknown.parameter].dimensions
    timed = [i for i, dimension in enumerate(dimensions) if dimension.name in ("year", "time")]
    if unknown.random_effect or not timed or not np.isnan(values).any():
        return values.reshape(unknown.start.shape)
    notes[f"Future values of `{unknown.parameter}` are those of fitted years, drawn at random."] = None
    dimension, position = dimensions[timed[0]], {name: i for i, name in enumerate(unknown.names)}
    past = fitted.dimensions[dimension.name].labels
    for i in np.flatnonzero(np.isnan(values)):
        labels = split_key(unknown.names[i])[1]
        labels[timed[0]] = Text(past[int(pick[dimension.position(labels[timed[0]])] * len(past))])
        values[i] = values[position.get(f"{unknown.parameter}[{','.join(labels)}]", i)]
    return values.reshape(unknown.start.shape)


def _totals(run: Run, first: int) -> dict[str, Array]:
    clock, found = run.model.clock, {}
    for name, (axes, values) in {**states_of(run), **outputs_of(run)}.items():
        by_step = run.value(
            clock.stepwise(constant(values, axes)), (clock.axis, *(a for a in axes if a not in clock.axes))
        )[first:]
        apart = run.model.spec.engine == "mar" and by_step.ndim == 2  # log abundances do not add up
        if apart:
            found |= {f"{name}[{label}]": by_step[:, i] for i, label in enumerate(run.model.dimension(axes[-1]).labels)}
        else:
            found[name] = by_step.reshape(len(by_step), -1).sum(axis=1)
    return found


def forecast(
    fit: StoredFit,
    steps: int,
    scenarios: Mapping[str, ScenarioSpec],
    below: Mapping[str, float],
    draws: int | None,
    seed: int,
) -> Forecast:
    fitted, first = fit.model, fit.model.clock.steps
    notes = dict.fromkeys(note for note in fitted.notes if "SIMULATED" in note)
    if fit.estimate.problems:
        notes[f"The fit behind this forecast is not to be trusted: {fit.estimate.status}."] = None
    pasts = list(fit.prediction.runs(draws or DRAWS))
    pasts = [pasts[i % len(pasts)] for i in range(draws or DRAWS)]
    result = Forecast([], [], len(pasts), [])
    for name, scenario in ({BASELINE: ScenarioSpec.model_construct()} | dict(scenarios)).items():
        model = _projected(fit, steps, scenario, [split_key(quantity)[0] for quantity in below], notes)
        replay, totals = Replay(model), []
        for i, past in enumerate(pasts):
            random = np.random.default_rng([seed, i])
            known = point_of(
                model,
                {n: x for u in fitted.unknowns for n, x in zip(u.names, past.point[u.variable].ravel())},
            )
            pick = random.random(model.clock.steps)
            kept = {u: _future_values(u, model, fitted, known[u.variable], pick, notes) for u in model.unknowns}
            totals.append(_totals(replay.run(draw_point(model, random, kept.get), random, past.paths), first))
        _summarise(
            result,
            name,
            model,
            {key: np.array([each[key] for each in totals]) for key in totals[0]},
            below,
            notes,
        )
    result.notes = list(notes)
    return result


def _summarise(
    result: Forecast,
    scenario: str,
    model: Model,
    totals: dict[str, Array],
    below: Mapping[str, float],
    notes: dict[str, None],
) -> None:
    for quantity, values in totals.items():
        if broken := int((~np.isfinite(values)).any(axis=1).sum()):
            notes[f"Under `{scenario}`, `{quantity}` is not finite in {broken} of {len(values)} draws."] = None
        with np.errstate(all="ignore"):
            columns = zip(
                model.clock.time.labels[-values.shape[1] :],
                values.mean(axis=0),
                *np.quantile(values, [0.5, 0.025, 0.975], axis=0),
            )
        result._rows += [
            {"scenario": scenario, "quantity": quantity} | dict(zip(("time", "mean", "median", "lower", "upper"), row))
            for row in columns
        ]
    for quantity, threshold in below.items():
        if quantity not in totals:
            raise fault(
                Code.OPTION,
                f"there is no series `{quantity}` to set a threshold on",
                hint=suggest(quantity, totals, "series"),
            )
        under = totals[quantity] < threshold
        result._risks.append(
            {
                "scenario": scenario,
                "quantity": quantity,
                "threshold": threshold,
                "ever_below": under.any(axis=1).mean(),
                "below_at_end": under[:, -1].mean(),
            }
        )
