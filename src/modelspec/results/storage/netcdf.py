"""One variant's fit as a NetCDF file, in ArviZ's layout.

Groups: `posterior` and `sample_stats` (chain, draw), `observed_data`, `pointwise` (each criterion's
terms), `states` (paths of the latent states), and `at_mode` (see `_write_at_mode`). With `--store-pointwise`,
also `log_likelihood` and `posterior_predictive`.
The root's attribute `summary` is the JSON of `fit`.
A NetCDF file is HDF5 with dimension scales. h5py writes it several times as fast as h5netcdf does.
"""

from __future__ import annotations

import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from modelspec.errors import Code, Place, fault
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import Array, Axes, shape
from modelspec.inference.estimate import Estimate, TermDraws
from modelspec.model.parts import Model, Observation
from modelspec.results.frames import coordinate, dimension_name
from modelspec.results.ranking import NOT_INTEGRATED
from modelspec.results.record import PARAMETER_COLUMNS, FitRecord
from modelspec.results.strict_json import number, to_json

_AT_MODE = ("best_path", "standard_errors")
_DRAWS = ("chain", "draw")
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError)  # what reading a damaged file raises
_UNLABELLED = "This is a netCDF dimension but not a netCDF variable."  # the format's mark for an axis with no labels


def _put(group: Any, name: str, dimensions: Sequence[str], values: Array) -> Any:
    """Adds a variable to a group, with any of its dimensions that the group lacks."""
    variable = group.create_dataset(name, data=values)
    for i, (dimension, size) in enumerate(zip(dimensions, values.shape)):
        if dimension not in group:
            group.create_dataset(dimension, (size,), "f4").make_scale(f"{_UNLABELLED}{size:10}")
        variable.dims[i].attach_scale(group[dimension])
    return variable


def _coordinate(group: Any, name: str, values: np.ndarray) -> str:
    """Adds a dimension with its labels, unless the group has it, and returns its name."""
    import h5py

    if name not in group:
        kind = h5py.string_dtype() if values.dtype == object else values.dtype
        group.create_dataset(name, data=values, dtype=kind).make_scale(name)
    return name


def _group(root: Any, name: str) -> Any:
    return root.create_group(name, track_order=True)


def _axes(group: Any, model: Model, axes: Axes) -> list[str]:
    """Adds a model's axes as dimensions, and returns their names, which must be those of nothing else."""
    names = [dimension_name(model, axis) for axis in axes]
    names = [f"{name}_axis" if name in (*_DRAWS, "path", "census", *model.parameters) else name for name in names]
    return [_coordinate(group, name, coordinate(model.dimension(axis))) for name, axis in zip(names, axes)]


def _by_draw(root: Any, name: str, draws: Array) -> Any:
    """A new group with the dimensions `chain` and `draw`, as long as the first two of `draws`."""
    group = _group(root, name)
    for dimension, size in zip(_DRAWS, draws.shape):
        _coordinate(group, dimension, np.arange(size))
    return group


def _write_posterior(root: Any, model: Model, estimate: Estimate) -> None:
    group = _by_draw(root, "posterior", estimate.draws)
    column = {name: i for i, name in enumerate(estimate.names)}
    for parameter in dict.fromkeys(unknown.parameter for unknown in model.unknowns):
        unknowns = [unknown for unknown in model.unknowns if unknown.parameter == parameter]
        names = [name for unknown in unknowns for name in unknown.names if name in column]
        values = estimate.draws[..., [column[name] for name in names]]
        axes = tuple(dimension.axis for dimension in model.parameters[parameter].dimensions)
        if len(unknowns) == 1 and not unknowns[0].symmetric and len(names) == np.prod(shape(axes)):
            values = values.reshape(*values.shape[:2], *shape(axes))
            dimensions = _axes(group, model, axes)
        else:  # only some cells are estimated, so they are listed
            labels = np.array([name[len(parameter) + 1 : -1] for name in names], dtype=object)
            dimensions = [_coordinate(group, f"{parameter}_cell", labels)]
        variable = _put(
            group, f"{parameter}_value" if parameter in _DRAWS else parameter, [*_DRAWS, *dimensions], values
        )
        variable.attrs["elements"] = json.dumps(names)


def to_bytes(record: FitRecord, model: Model | None = None, estimate: Estimate | None = None) -> bytes:
    """The file of a fit. That of a failure holds only its record."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as root:
        root.attrs["summary"] = to_json(record.to_dict())
        if model and estimate:
            _write_posterior(root, model, estimate)
            if estimate.sample_stats:
                _write_sample_stats(root, estimate)
            _write_observed_data(root, model, estimate)
            if estimate.term_draws:
                _write_log_likelihood(root, model, estimate, estimate.term_draws)
            _write_pointwise(root, estimate)
            if estimate.paths:
                _write_states(root, model, estimate)
            if estimate.standard_errors:
                _write_at_mode(root, estimate)
    return buffer.getvalue()


def with_record(content: bytes, record: FitRecord) -> bytes:
    """The file of a fit, with another record of it."""
    import h5py

    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as root:
        root.attrs["summary"] = to_json(record.to_dict())
    return buffer.getvalue()


def _write_sample_stats(root: Any, estimate: Estimate) -> None:
    group = _by_draw(root, "sample_stats", estimate.draws)
    for name, values in estimate.sample_stats.items():
        if name == "diverging":  # NetCDF has no booleans, and this is how xarray marks them
            _put(group, name, _DRAWS, values.astype(np.int8)).attrs["dtype"] = "bool"
        else:
            _put(group, name, _DRAWS, values)


def _write_observed_data(root: Any, model: Model, estimate: Estimate) -> None:
    """The data, and any new data drawn like them. ArviZ cannot plot those around gaps, which are then left out."""
    group = _group(root, "observed_data")
    predictive = estimate.replicates and _by_draw(root, "posterior_predictive", estimate.replicates[0])
    for i, observation in enumerate(model.observations):
        values = np.where(observation.counted, evaluate_on(observation.observed, observation.axes), np.nan)
        dimensions = _axes(group, model, observation.axes)
        name = re.sub(r"[^\w.]+", "_", observation.name).strip("_.")
        if name in group or name in _DRAWS or not name:
            name = f"{name}_{i + 1}"
        if predictive:
            _put_cells(group, name, model, observation, values[observation.counted])
            _put_cells(predictive, name, model, observation, estimate.replicates[i])
        else:
            _put(group, name, dimensions, values).attrs["formula"] = observation.name


def _put_cells(group: Any, name: str, model: Model, observation: Observation, values: Array) -> None:
    """Adds values whose last dimension is the cells that count: on the observation's axes, unless it has gaps."""
    if observation.counted.all():
        dimensions = _axes(group, model, observation.axes)
        values = values.reshape((*values.shape[:-1], *observation.counted.shape))
    else:
        cells = [
            model.describe(dict(zip(observation.axes, cell))) for cell in np.argwhere(observation.counted).tolist()
        ]
        dimensions = [_coordinate(group, f"{name}_cell", np.array(cells, dtype=object))]
    dimensions = [*_DRAWS, *dimensions][2 + len(dimensions) - values.ndim :]
    _put(group, name, dimensions, values).attrs["formula"] = observation.name


def _write_log_likelihood(root: Any, model: Model, estimate: Estimate, terms: TermDraws) -> None:
    """One variable, so that ArviZ need not be told which. It lies as the data do, if it has a term for each value."""
    group = _by_draw(root, "log_likelihood", estimate.draws)
    first, *others = model.observations
    if not (others or terms.meaning) and first.weights is None and len(terms.labels) == first.counted.sum():
        name = next(name for name, each in root["observed_data"].items() if "formula" in each.attrs)
        _put_cells(group, name, model, first, terms.values)
        return
    variable = _put(group, "terms", [*_DRAWS, _coordinate(group, "term", np.arange(len(terms.labels)))], terms.values)
    variable.attrs.update({"coordinates": "label", "meaning": terms.meaning or "densities, by observation"})
    _put(group, "label", ["term"], np.array(terms.labels, dtype=object))


def _write_pointwise(root: Any, estimate: Estimate) -> None:
    group = _group(root, "pointwise")
    _coordinate(group, "criterion", np.array(list(estimate.pointwise), dtype=object))
    if estimate.pointwise:
        _put(group, "terms", ["criterion", "term"], np.array(list(estimate.pointwise.values())))


def _write_states(root: Any, model: Model, estimate: Estimate) -> None:
    group = _group(root, "states")
    _coordinate(group, "path", estimate.path_draws.astype(np.int64))
    for i, state in enumerate(model.states):
        dimensions = (
            [f"hidden_{i}_{j}" for j in range(len(state.axes))] if state.hidden else _axes(group, model, state.axes)
        )
        name = f"hidden_{i}" if state.hidden or state.name in ("path", "census") else state.name
        _put(group, name, ["path", "census", *dimensions], estimate.paths[state.name]).attrs["state"] = state.name


def _write_at_mode(root: Any, estimate: Estimate) -> None:
    """The states at their mode, and the standard errors of states and outputs. Attributes say which each array is."""
    group = _group(root, "at_mode")
    arrays = [(field, name, values) for field in _AT_MODE for name, values in getattr(estimate, field).items()]
    for i, (field, name, values) in enumerate(arrays):
        dimensions = [f"axis_{i}_{j}" for j in range(values.ndim)]
        _put(group, f"{field}_{i}", dimensions, values).attrs.update({"field": field, "of": name})


def _unreadable(path: Path, error: Exception) -> Exception:
    hint = "Run the command that made this folder again; it redoes what is damaged."
    return fault(
        Code.UNREADABLE_RESULTS,
        f"this result file is truncated or damaged ({type(error).__name__})",
        Place(str(path)),
        hint,
    )


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def read_record(path: Path) -> FitRecord:
    """The record in a file, without reading its draws."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as root:
            return _record(root)
    except _DAMAGE as error:
        raise _unreadable(path, error) from None


def read(content: bytes) -> tuple[FitRecord, Estimate | None]:
    """The record in the bytes of a file, and the estimate with its draws, unless the fit failed."""
    import h5py

    try:
        with h5py.File(io.BytesIO(content)) as root:
            record = _record(root)
            return record, None if record.failed else _estimate(root, record)
    except _DAMAGE as error:
        raise _unreadable(Path("<memory>"), error) from None


def _record(root: Any) -> FitRecord:
    return FitRecord.from_dict(json.loads(_text(root.attrs["summary"])))


def _estimate(root: Any, record: FitRecord) -> Estimate:
    names = list(record.parameters)
    rows = record.parameters.values()
    estimate = Estimate(
        method=record.method,
        k=record.k or 0,
        names=names,
        table={key: np.array([number(getattr(row, key)) for row in rows]) for key in PARAMETER_COLUMNS},
        draws=_read_draws(root["posterior"], names),
        loglik=number(record.loglik),
        logpost=number(record.logpost),
        criteria={name: number(value) for name, value in record.criteria.items()},
        problems=list(record.problems),
        details=dict(record.diagnostics),
        integrated_by=record.integrated_by or NOT_INTEGRATED,  # no release that left it out integrated random effects
    )
    for name, values in root.get("sample_stats", {}).items():
        if name not in _DRAWS:
            estimate.sample_stats[name] = values[...]
    if "terms" in root["pointwise"]:
        criteria = map(_text, root["pointwise/criterion"][...])
        estimate.pointwise = dict(zip(criteria, root["pointwise/terms"][...]))
    if "states" in root:
        for variable in root["states"].values():
            if "state" in variable.attrs:
                estimate.paths[_text(variable.attrs["state"])] = variable[...]
        estimate.path_draws = root["states/path"][...]
    for variable in root.get("at_mode", {}).values():
        if (field := _text(variable.attrs.get("field", ""))) in _AT_MODE:
            getattr(estimate, field)[_text(variable.attrs["of"])] = variable[...]
    return estimate


def _read_draws(posterior: Any, names: Sequence[str]) -> Array:
    """The draws as (chain, draw, name). Each variable lists the names of its cells in its attribute `elements`."""
    size = (len(posterior["chain"]), len(posterior["draw"]))
    draws = np.empty((*size, len(names)))
    column = {name: i for i, name in enumerate(names)}
    for variable in posterior.values():
        if "elements" in variable.attrs:
            columns = [column[name] for name in json.loads(_text(variable.attrs["elements"]))]
            draws[..., columns] = variable[...].reshape(*size, -1)
    return draws
