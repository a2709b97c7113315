"""`forecast`: a fit projected past its data, as it is and under scenarios, with the same random numbers for each."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec import limits
from modelspec.build.trial import check_run
from modelspec.equations.abundance import abundances
from modelspec.equations.point import Point
from modelspec.errors import Code, Doubt, Place, SpecError, fault, suggest
from modelspec.graph.nodes import Array
from modelspec.inference.intervals import equal_tailed
from modelspec.likelihoods.simulator import Paths, Run, Simulator
from modelspec.results import wording
from modelspec.results.collapse import Collapses
from modelspec.results.notes import notes_on_simulated_data
from modelspec.results.storage.stored import StoredFit
from modelspec.results.strict_json import json_ready
from modelspec.spec.schema import ScenarioSpec
from modelspec.spec.tree import Text
from modelspec.workflows import notebook
from modelspec.workflows.forecast.projection import ForecastSeries, FutureParameters
from modelspec.workflows.forecast.scenarios import UNCHANGED, Horizon

if TYPE_CHECKING:
    import pandas as pd

BASELINE = "baseline"
DRAWS = 400
_CHECKED = 20  # the draws in which harvest rates and numbers are checked


@dataclass(frozen=True)
class Forecast:
    """The results of `forecast`: projected series, and risks of falling low. Intervals hold the central 95% of the
    draws.
    """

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

    @property
    def warnings(self) -> list[str]:
        """Those of the notes that may point to a mistake."""
        return [str(note) for note in self.notes if isinstance(note, Doubt)]

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)

    def to_dict(self) -> dict[str, Any]:
        results = {"draws": self.draws, "forecast": self._rows, "risks": self._risks}
        return dict(json_ready(results | {"notes": self.notes, "warnings": self.warnings}))


def forecast(
    fit: StoredFit,
    steps: int,
    scenarios: Mapping[str, ScenarioSpec],
    below: Mapping[str, float],
    draws: int | None,
    seed: int,
) -> Forecast:
    """The fit projected for `steps` steps, as it is and under each of `scenarios`.

    `below` gives thresholds for series, or for formulas, which then become series.
    """
    fitted = fit.model
    draws = draws or DRAWS
    if not np.isfinite(list(below.values())).all():
        raise fault(Code.OPTION, "a threshold must be a finite number", hint="Write it like 0.5 or 1e-3.")
    recorded = {*fitted.outputs, *(state.name for state in fitted.states)}
    watched = [Text(formula, Place("--below")) for formula in below if formula not in recorded]
    if not (recorded or watched):
        raise fault(Code.METHOD, "this spec has no states and no outputs to project", hint="List some `outputs`.")
    horizon = Horizon(fit.loaded, fit.variant, fitted, steps, watched)
    unchanged = _ScenarioDraws(horizon, BASELINE, UNCHANGED, seed)
    futures = {BASELINE: unchanged} | {
        name: _ScenarioDraws(horizon, name, each, seed) for name, each in scenarios.items()
    }
    for quantity in below.keys() - set(unchanged.names):
        cause = f"`{quantity}` is not a single series, so it can have no threshold"
        hint = f"Pick a cell or a total, as in `sum({quantity}, AXIS)`. {suggest(quantity, unchanged.names, 'series')}"
        raise fault(Code.OPTION, cause, hint=hint)
    limits.enforce(draws * steps * len(unchanged.names) * len(futures), limits.ARRAY_CELLS, "projected values")

    # With the census at the start, no observation sees what the last fitted step makes. It is drawn afresh, once.
    known = fitted.clock.steps + (1 if fitted.clock.census == "end" else 0)
    for past in itertools.islice(itertools.cycle(fit.prediction.runs(draws)), draws):
        paths = unchanged.draw(past, {name: path[:known] for name, path in past.paths.items()})
        start = {name: path[: fitted.clock.steps + 1] for name, path in paths.items()}
        for each in futures.values():
            if each is not unchanged:
                each.draw(past, start)

    notes = notes_on_simulated_data(fitted.notes)
    if fit.estimate.problems:
        notes.append(f"The fit behind this forecast is not to be trusted: {wording.status(fit.estimate.problems)}.")
    notes += [note for each in futures.values() for note in each.notes()]
    rows = [row for each in futures.values() for row in each.rows()]
    risks = [each.risk(quantity, threshold) for quantity, threshold in below.items() for each in futures.values()]
    return Forecast(rows, risks, draws, list(dict.fromkeys(notes)))


class _ScenarioDraws:
    """The futures drawn so far under one scenario, and their summaries."""

    def __init__(self, horizon: Horizon, name: str, scenario: ScenarioSpec, seed: int) -> None:
        self.name = name
        self.seed = seed
        self.first = horizon.fitted.clock.steps
        self.model = horizon.under(name, scenario)
        self.parameters = FutureParameters(horizon.fitted, self.model)
        self.series = ForecastSeries(self.model)
        self.names = self.series.names
        self.simulator = Simulator(self.model, continues=True, recorded=self.series.nodes)
        self.collapses = Collapses(self.model, abundances(horizon.fitted), horizon.fitted.clock.steps)
        self._draws: list[Array] = []
        self._faults: list[SpecError] = []

    @cached_property
    def _stopping(self) -> Simulator:
        """The simulator for draws in which an abundance would fall below zero."""
        return Simulator(self.model, stopped=self.collapses.amounts, continues=True, recorded=self.series.nodes)

    def draw(self, past: Run, start: Paths) -> Paths:
        """Adds one future that follows on from the states `start`, and returns its states."""
        point = self.parameters.extend(past, np.random.default_rng([self.seed, len(self._draws), 1]))
        simulator = self.simulator
        run = self._run(simulator, point, start)
        collapsed = self.collapses.found_in(run)
        if collapsed:
            simulator = self._stopping
            run = self._run(simulator, point, self.collapses.possible_part(start))
        self.collapses.watch_signs(run)
        future = [values[self.first :] for values in simulator.last_recorded()]
        self._draws.append(np.hstack([values.reshape(len(values), -1) for values in future]))
        if len(self._draws) <= _CHECKED:
            try:
                check_run(self.model, run.known, self.first, collapsed)
            except SpecError as error:
                self._faults.append(error)
        return run.paths

    def _run(self, simulator: Simulator, point: Point, start: Paths) -> Run:
        """The next draw's run. Its random numbers are the same in every scenario, and if it is run again."""
        return simulator.run(point, np.random.default_rng([self.seed, len(self._draws), 2]), along=start)

    def _of(self, quantity: str) -> Array:
        """The draws of one series, with a row for each draw and a column for each step."""
        column = self.names.index(quantity)
        return np.array([draw[:, column] for draw in self._draws])

    def notes(self) -> list[str]:
        """What the forecast assumed under this scenario, and what went wrong in its draws.

        A fault that shows in every draw is the scenario's own, and is raised.
        """
        notes = [*self.model.notes, *self.parameters.notes]
        checked = min(_CHECKED, len(self._draws))
        if self._faults:
            found = self._faults[0].faults[0]
            if len(self._faults) == checked:
                raise SpecError(replace(found, cause=f"under `{self.name}`, {found.cause}"))
            notes.append(
                f"Under `{self.name}`, {len(self._faults)} of {checked} draws that were checked are impossible. "
                f"In one, {found.cause}."
            )
        notes += [type(note)(f"Under `{self.name}`, {note}") for note in self.collapses.notes(len(self._draws))]
        for quantity in self.names:
            broken = int(np.isnan(self._of(quantity)).any(axis=1).sum())
            if broken:
                notes.append(
                    f"Under `{self.name}`, `{quantity}` becomes undefined in {broken} of {len(self._draws)} draws. "
                    "They are left out of its summary, and count as below any threshold."
                )
        return notes

    def rows(self) -> list[dict[str, Any]]:
        times = self.model.clock.time.labels[self.first :]
        return [
            {"scenario": self.name, "quantity": quantity, "time": time} | _summary(values)
            for quantity in self.names
            for time, values in zip(times, self._of(quantity).T)
        ]

    def risk(self, quantity: str, threshold: float) -> dict[str, Any]:
        """The chances that a series is ever below `threshold`, and that it ends there. An undefined value counts as
        below.
        """
        under = ~(self._of(quantity) >= threshold)
        chances = {"ever_below": float(under.any(axis=1).mean()), "below_at_end": float(under[:, -1].mean())}
        return {"scenario": self.name, "quantity": quantity, "threshold": threshold} | chances


def _summary(draws: Array) -> dict[str, float]:
    """The mean, median and central 95% of those draws that are defined."""
    defined = draws if np.isnan(draws).all() else draws[~np.isnan(draws)]
    with np.errstate(all="ignore"):
        values = (defined.mean(), np.quantile(defined, 0.5), *equal_tailed(defined))
    return dict(zip(("mean", "median", "lower", "upper"), map(float, values)))
