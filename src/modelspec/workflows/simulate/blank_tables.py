"""Empty tables for data that do not exist yet, so that a survey can be simulated before it is made."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from modelspec.build.declarations import declare_quantities
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.build.scope import BuildOptions, Scope
from modelspec.data.binding import PLACEHOLDER, spelt_out
from modelspec.errors import Code, Faults, fault
from modelspec.formula.syntax import parse
from modelspec.graph.nodes import Axis
from modelspec.spec.document import is_file
from modelspec.spec.schema import Spec, TableSpec
from modelspec.spec.tree import Text, words_in

if TYPE_CHECKING:
    import pandas as pd


def blank_tables(loaded: LoadedSpec, spec: Spec) -> dict[str, pd.DataFrame]:
    """A header with no rows for each table whose file is absent, and which `observe` names in its keys."""
    sources = {name: loaded.library.source(name, entry) for name, entry in spec.data.items()}
    absent = [name for name, source in sources.items() if isinstance(source, Path) and not is_file(source)]
    absent = [name for name in absent if name not in loaded.library.replaced and name in words_in(list(spec.observe))]
    if not absent:
        return {}
    import pandas as pd

    scope = Scope(spec, loaded.library, BuildOptions())
    declare_quantities(scope, Faults())  # its faults are reported when the model is built
    return {str(name): pd.DataFrame(columns=_headers(scope, name, spec.data[name])) for name in absent}


def _headers(scope: Scope, table: Text, entry: TableSpec) -> list[str]:
    """The columns that an absent table needs: one for each axis, and then those that are observed."""
    axes: set[Axis] = set()
    columns: set[str] = set()
    for key, observation in scope.spec.observe.items():
        observed = _columns_in(key, table)
        if len(observed) > 1 or (observed and _columns_in(observation.distribution, table)):
            cause = f"`{entry.file}` does not exist, and simulating `{key}` needs other columns of it"
            hint = "Write the file with those columns filled in, and the observed column empty."
            raise fault(Code.UNREADABLE_FILE, cause, entry.file.place, hint)
        if observed:
            axes.update(scope.distribution(observation.distribution).axes)
            columns |= observed
    axes -= {axis.twin for axis in axes}
    if scope.clock.axis in axes:
        axes -= scope.clock.lookups.keys()
    headers: list[str] = []
    for column in sorted(columns):
        pattern = entry.wide.get(Text(column), Text(column))
        across = {name: scope.dimension(name) for name in PLACEHOLDER.findall(pattern)}
        axes -= {dimension.axis for dimension in across.values()}
        headers += spelt_out(pattern, across)
    index = [entry.axes.get(Text(axis.name), axis.name) for axis in sorted(axes)]
    return list(map(str, index if entry.tally else index + headers))


def _columns_in(formula: Text, table: str) -> set[str]:
    """The columns of `table` that `formula` names."""
    names = (name.text for name in parse(formula).names())
    return {name.removeprefix(f"{table}.") for name in names if name.startswith(f"{table}.")}
