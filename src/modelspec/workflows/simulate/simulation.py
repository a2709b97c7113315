"""Simulating states, outputs and observations, and writing them out as data that a spec can read."""

from __future__ import annotations

import copy
import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from modelspec import limits
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.scope import BuildOptions
from modelspec.build.trial import check_run, suspect_datum
from modelspec.data.clock import Clock
from modelspec.data.library import SIMULATION_RECORD
from modelspec.data.writing import is_device_name, write_atomically, write_csv
from modelspec.equations.abundance import abundances
from modelspec.equations.point import Point, draw_point, require_drawable_start, starting_point
from modelspec.equations.recapture.distribution import ObservedHistories
from modelspec.errors import Code, ComputationError, fault, listing
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Node, cells, constant
from modelspec.likelihoods.simulator import Run, Simulator
from modelspec.model.parts import Model, Observation, first_cell
from modelspec.results import frames
from modelspec.results.collapse import Collapses
from modelspec.results.run_values import Recorded, drawn, outputs_of, states_of
from modelspec.results.storage.folder import writable_folder
from modelspec.results.strict_json import to_json
from modelspec.spec.grid import Variant
from modelspec.spec.schema import Spec
from modelspec.spec.tree import Text
from modelspec.workflows import notebook
from modelspec.workflows.simulate.blank_tables import blank_tables
from modelspec.workflows.simulate.following import Followed, Follower
from modelspec.workflows.simulate.simulated_histories import SimulatedHistories
from modelspec.workflows.simulate.simulated_tables import simulated_tables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass
class Simulation:
    """Simulated states, outputs and observations. With several replicates, each has a `draw` dimension."""

    _model: Model = field(repr=False)
    _parts: dict[str, list[Recorded]] = field(repr=False)
    _points: list[dict[str, float]] = field(repr=False)
    seed: int
    notes: list[str]
    _histories: dict[str, SimulatedHistories] = field(default_factory=dict, repr=False)  # of the first replicate
    _followed: Followed | None = field(default=None, repr=False)  # likewise

    @classmethod
    def of(cls, runs: Iterable[Run], random: np.random.Generator, seed: int, tolerant: bool) -> Simulation:
        """Records `runs`, and draws observations of each.

        If `tolerant`, as for draws from a prior, a path that is not finite is only counted.
        """
        parts: dict[str, list[Recorded]] = {"states": [], "outputs": [], "observations": []}
        points: list[dict[str, float]] = []
        broken = []
        first_histories: dict[str, SimulatedHistories] = {}
        first_followed = None
        follower_of = cache(Follower)
        for run in runs:
            model = run.model
            followed = follower_of(model).draw(run, random)
            first_followed = first_followed or followed
            parts["states"].append(states_of(run))
            parts["outputs"].append(outputs_of(run))
            observations, histories = _drawn_data(run, random, followed, every_animal=not points)
            parts["observations"].append(observations)
            first_histories = first_histories or histories
            points.append(
                {name: float(x) for u in model.unknowns for name, x in zip(u.names, run.point[u.variable].ravel())}
            )
            breakdown = _breakdown(model, parts["states"][-1], parts["observations"][-1], followed, tolerant)
            if breakdown:
                broken.append(breakdown)
        notes = [*model.notes, *(note for each in first_histories.values() for note in each.remarks())]
        notes += follower_of(model).notes if first_followed else ()
        if broken:
            notes.append(f"{len(broken)} of {len(points)} draws broke down; in the first, {broken[0]}.")
        return cls(model, parts, points, seed, notes, first_histories, first_followed)

    def _repr_html_(self) -> str | None:
        return notebook.html_of(self)

    def _ranges(self) -> list[dict[str, str | float]]:
        """A row for each quantity, with its least, median and greatest value."""
        rows: list[dict[str, str | float]] = []
        for part, draws in self._parts.items():
            for name, (axes, _) in draws[0].items():
                values = np.array([draw[name][1] for draw in draws])
                finite = values[np.isfinite(values)]
                rows.append({"in": part, "name": name, "axes": listing(axis.name for axis in axes)})
                if finite.size:
                    rows[-1] |= zip(("least", "median", "most"), np.quantile(finite, [0, 0.5, 1]).tolist())
        return rows

    def _dataset(self, part: str) -> xr.Dataset:
        import xarray as xr

        draws = self._parts[part]
        several = len(self._points) > 1
        arrays = {
            name: frames.data_array(self._model, axes, np.array([d[name][1] for d in draws]), ["draw"])
            if several
            else frames.data_array(self._model, axes, values)
            for name, (axes, values) in draws[0].items()
        }
        return xr.Dataset(arrays, attrs={"simulated": "yes", "seed": self.seed})

    @property
    def states(self) -> xr.Dataset:
        return self._dataset("states")

    @property
    def outputs(self) -> xr.Dataset:
        return self._dataset("outputs")

    @property
    def observations(self) -> xr.Dataset:
        return self._dataset("observations")

    @property
    def parameters(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._points, index=pd.RangeIndex(1, len(self._points) + 1, name="draw"))

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The data tables with the first replicate's observations in place of the real ones."""
        import pandas as pd

        first = self._parts["observations"][0]
        followed = self._followed or Followed({}, {}, {})
        done = {*self._histories, *followed.values}
        observations = {name: values for name, (_, values) in first.items() if name not in done}
        tables = simulated_tables(self._model, observations, self.notes, followed.columns)
        tables |= {each.table.name: each.columns() for each in self._histories.values()}
        return {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def _frame(self, part: str) -> pd.DataFrame:
        """The states, the outputs or the observations of every replicate, as one long table."""
        blocks = []
        for draw, recorded in enumerate(self._parts[part], 1):
            for axes in dict.fromkeys(axes for axes, _ in recorded.values()):
                columns = {name: values for name, (own, values) in recorded.items() if own == axes}
                present = np.any([~np.isnan(values) for values in columns.values()], axis=0)
                blocks.append(frames.table(self._model, axes, columns, present if part == "observations" else None))
                if len(self._points) > 1:
                    blocks[-1].insert(0, "draw", draw)
        return frames.stacked(blocks, list(self._parts[part][0]))

    def save(self, out: str | Path, overwrite: bool = False) -> list[Path]:
        """Writes the CSV files. Files that are not this very simulation's are kept, unless `overwrite`."""
        files = {part: self._frame(part) for part in self._parts}
        if len(self._points) > 1:
            files["parameters"] = self.parameters.reset_index()
        for name, frame in self.tables.items():
            files[_free_name(name, files)] = frame
        content = "".join(frame.to_csv(lineterminator="\n") for frame in files.values())
        identity = hashlib.sha256(content.encode()).hexdigest()
        folder = writable_folder(Path(out))
        names = [f"{name}.csv" for name in files]
        taken = [name for name in (*names, "manifest.json") if (folder / name).exists()]
        if taken and not overwrite and _recorded_identity(folder) != identity:
            hint = "Choose another folder, or add --overwrite."
            raise fault(Code.FOLDER_IN_USE, f"{folder} holds another run's files ({listing(taken)})", hint=hint)
        record: dict[str, object] = {"simulated": True, "spec": self._model.spec.name, "seed": self.seed}
        record |= {"files": names, "identity": identity, "parameters": self._points[0]}
        write_atomically(folder / SIMULATION_RECORD, to_json(record, 1).encode())
        for name, frame in zip(names, files.values()):
            write_csv(folder / name, frames.columns_of(frame))
        return [folder / name for name in names]


def _free_name(table: str, taken: Iterable[str]) -> str:
    """A name for a table's file that every system allows. Windows and macOS do not tell capitals from small letters."""
    lowered = {name.casefold() for name in taken}
    while table.casefold() in lowered or is_device_name(table):
        table += "-table"
    return table


def _drawn_data(
    run: Run, random: np.random.Generator, followed: Followed | None, every_animal: bool
) -> tuple[Recorded, dict[str, SimulatedHistories]]:
    """New values of each observation; and for those that are capture histories, the animals behind them."""
    observations = {}
    histories = {}
    for each in run.model.observations:
        if followed and each.name in followed.values:
            observations[each.name] = (each.axes, followed.values[each.name])
            continue
        if isinstance(each, ObservedHistories):
            histories[each.name] = SimulatedHistories.of(run, each, random, every_animal)
        values = histories[each.name].seen if each.name in histories else drawn(run, each, random)
        observations[each.name] = (each.axes, values)
    return observations, histories


def _breakdown(
    model: Model, states: Recorded, observations: Recorded, followed: Followed | None, tolerant: bool
) -> str | None:
    """Where one run is not finite, if anywhere. Unless `tolerant`, that is an error."""
    planned = {observation.name: observation.planned for observation in model.observations}
    planned.update(followed.made if followed else {})
    for name, (axes, values) in (*states.items(), *observations.items()):
        bad = ~np.isfinite(values) & planned.get(name, True)
        if not bad.any():
            continue
        cell = first_cell(bad, axes)
        cause = f"`{name}` is not finite at {model.describe(cell)}"
        if tolerant:
            return cause
        suspect, place = suspect_datum(model, [state.predicted for state in model.states], cell)
        if suspect:
            raise fault(Code.IMPOSSIBLE_VALUE, cause, place, suspect)
        raise ComputationError(f"the simulation broke down: {cause}. Check the values of the parameters and the data.")
    return None


def _recorded_identity(folder: Path) -> Any:
    """The hash of the simulation that was saved in `folder`, or None."""
    try:
        return json.loads((folder / SIMULATION_RECORD).read_bytes())["identity"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def simulate(
    loaded: LoadedSpec, variant: Variant, steps: int | None, prior: bool, replicates: int, seed: int
) -> Simulation:
    """Runs `variant` forwards `replicates` times: at its `values`, or at draws from its `prior`."""
    model = _model(loaded, variant, steps)
    require_drawable_start(model)
    limits.enforce(replicates, limits.REPLICATES, "replicates")
    recorded = [state.variable.axes for state in model.states] + [each.axes for each in model.observations]
    recorded += [quantity.axes for quantity in model.outputs.values()]
    limits.enforce(replicates * sum(map(cells, recorded)), limits.SIMULATED_VALUES, "simulated values")
    random = np.random.default_rng(seed)
    start = starting_point(model)
    if prior:
        draw_point(model, np.random.default_rng(0), lambda unknown: None)  # refuses a prior with no density at once
    simulator = Simulator(model)
    collapses = Collapses(model, abundances(model))
    stopping = cache(lambda: Simulator(model, stopped=collapses.amounts))

    def run() -> Run:
        point = draw_point(model, random, lambda unknown: None) if prior else _with_effects(model, start, random)
        same_numbers = copy.deepcopy(random)
        found = simulator.run(point, random)
        if not prior:
            check_run(model, found.known)
        if collapses.found_in(found):
            found = stopping().run(point, same_numbers)
        collapses.watch_signs(found)
        return found

    simulation = Simulation.of((run() for _ in range(replicates)), random, seed, tolerant=prior)
    simulation.notes += collapses.notes(replicates)
    return simulation


def _model(loaded: LoadedSpec, variant: Variant, steps: int | None) -> Model:
    """The model to simulate: on a clock of `steps` steps, if given, and with empty tables for absent data."""
    written = loaded.document.spec(variant)
    spec = _with_steps(written, steps) if steps else written
    if spec.states and not spec.observe and spec.time.start is None and spec.time.end is None:
        cause = "a simulation needs `from` and `to` under `time`"
        raise fault(Code.TIME, cause, loaded.document.place, "Add them, or give `--steps N`.")
    blank = blank_tables(loaded, spec)
    model = loaded.changed(blank).model(variant, _options(written, steps), spec=spec)
    notes = [
        f"`{spec.data[Text(name)].file}` does not exist, so every cell of `{name}` is simulated." for name in blank
    ]
    if steps and written.time.start is not None and written.time.end is not None:
        added = constant(np.arange(steps) >= Clock(written.time).steps, [model.clock.axis])
        model = replace(model, observations=tuple(_continued(each, added) for each in model.observations))
    return replace(model, notes=(*model.notes, *notes))


def _options(written: Spec, steps: int | None) -> BuildOptions:
    """On a longer clock, capture histories still cover only the steps of their study."""
    has_histories = any(entry.histories or entry.marray for entry in written.data.values())
    study = Clock(written.time).steps if steps and has_histories else None
    return BuildOptions(fitted_steps=study if steps and study and study < steps else None)


def _with_steps(spec: Spec, steps: int) -> Spec:
    """`spec` with a clock of `steps` steps."""
    limits.enforce(steps, limits.TIME_STEPS, "time steps")
    first = spec.time.start or Text("1" if spec.time.step in (None, "year") else "2001")
    shortest = spec.time.model_copy(update={"start": first, "end": first})
    clock = Clock(shortest)
    return spec.model_copy(update={"time": shortest.model_copy(update={"end": Text(clock.later(steps - clock.steps))})})


def _continued(observation: Observation, added: Node) -> Observation:
    """`observation`, planned also wherever it is possible in the steps that were `added` to the clock."""
    if added.axes[0] not in observation.axes:
        return observation
    more = observation.possible & (evaluate_on(added, observation.axes) > 0)
    return replace(observation, planned=observation.planned | more)


def _with_effects(model: Model, start: Point, random: np.random.Generator) -> Point:
    """`start`, with those random effects drawn that `values` does not give."""
    return draw_point(model, random, lambda unknown: unknown.start if unknown.drawn_anew else start[unknown.variable])
