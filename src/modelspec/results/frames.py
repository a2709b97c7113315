"""Arrays on a model's axes, as labelled tables and as xarray objects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from modelspec.data.dimensions import Dimension
from modelspec.graph.nodes import Array, Axes, Axis, Mask
from modelspec.model.parts import Model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def coordinate(dimension: Dimension) -> np.ndarray:
    """An axis's labels, as text or as numbers. An overflow class stands half a bin above the top."""
    if dimension.given_labels or dimension.values is None:
        return np.array(dimension.labels, dtype=object)
    values = dimension.values.copy()
    if dimension.edges is None:
        return values.astype(np.int64)
    if dimension.eviction == "overflow":
        values[-1] += dimension.edges[1] - dimension.edges[0]
    return values


def dimension_name(model: Model, axis: Axis) -> str:
    """An axis's name in a table. Its second copy, as in a matrix, ends in `_2`."""
    return model.dimension(axis).name + ("_2" if axis.name.endswith("'") else "")


def data_array(model: Model, axes: Axes, values: Array, lead: Sequence[str] = ()) -> xr.DataArray:
    """`values` with their labels and units. `lead` names any dimensions that come before `axes`."""
    import xarray as xr

    names = [dimension_name(model, axis) for axis in axes]
    units = [{"units": unit} if (unit := model.dimension(axis).unit) else {} for axis in axes]
    coords = {name: (name, coordinate(model.dimension(axis)), unit) for name, axis, unit in zip(names, axes, units)}
    return xr.DataArray(values, dims=[*lead, *names], coords=coords)


def table(model: Model, axes: Axes, columns: Mapping[str, Array], where: Mask | None = None) -> pd.DataFrame:
    """A row for each cell, or for each cell of `where`, with a column for each axis."""
    import pandas as pd

    where = np.ones([axis.size for axis in axes], dtype=bool) if where is None else where
    positions = np.nonzero(where) if axes else ()
    index = {dimension_name(model, axis): coordinate(model.dimension(axis))[p] for axis, p in zip(axes, positions)}
    if "time" in index and model.clock.calendar:
        clock = model.clock
        steps = positions[axes.index(clock.axis)]
        dates = {"time": index["time"]}
        for part in (clock.dimensions[name] for name in ("year", "month") if name not in index):
            dates[part.name] = coordinate(part)[clock.lookups[part.axis].values.astype(int)[steps]]
        index = dates | index
    values = {
        f"{name}_value" if name in index else name: np.broadcast_to(column, where.shape)[where]
        for name, column in columns.items()
    }
    return pd.DataFrame(index | values)


def stacked(tables: Sequence[pd.DataFrame], last: Sequence[str]) -> pd.DataFrame:
    """Tables on different axes, one under another; an axis that a row lacks is left empty."""
    import pandas as pd

    if not tables:
        return pd.DataFrame(columns=list(last))
    integers = {name for each in tables for name, kind in each.dtypes.items() if kind.kind == "i"}
    whole = integers - set.intersection(*map(set, tables))  # gaps would turn these into floats
    joined = pd.concat([each.astype(dict.fromkeys(whole & set(each), "Int64")) for each in tables], ignore_index=True)
    return joined[[name for name in joined if name not in last] + [name for name in last if name in joined]]


def columns_of(frame: pd.DataFrame) -> dict[str, list[object]]:
    """A table as `write_csv` takes it: a list for each column, with None in the gaps."""
    return {str(name): frame[name].astype(object).where(frame[name].notna(), None).tolist() for name in frame}
