"""Refusing a label for something that does not exist, which would otherwise be ignored in silence."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

from modelspec.data.tables import name_for
from modelspec.errors import Code, Faults, fault, suggest
from modelspec.model.cells import Cells, split_key
from modelspec.model.parts import Model
from modelspec.spec.document import Layer
from modelspec.spec.labels import Labels, split_level
from modelspec.spec.tree import Text, Tree, scalars

if TYPE_CHECKING:
    from modelspec.build.loaded_spec import LoadedSpec

_SECTIONS = ("axes", "data", "priors", "parameters", "rates", "states", "transitions", "scenarios")
_OF_THE_CLOCK = ("time", "year", "month", "season", "week", "day")
_NEW_AXES = ("rows", "histories", "marray")  # the keys by which a table makes an axis


class LabelChecks:
    """The checks of a spec's labels. A spec may leave unused the labels of one that it extends."""

    def __init__(self, loaded: LoadedSpec, quantities: Collection[str], suffixes: Collection[str]) -> None:
        self._loaded = loaded
        self._layers = loaded.document.layers
        self._quantities = quantities
        self._suffixes = suffixes
        self._texts = {"".join(text.split()) for layer in self._layers for text in scalars(layer.tree)}
        self._tables = loaded.declared("data")
        self._axes = [*loaded.declared("axes"), *_OF_THE_CLOCK, *self._axes_of_tables()]
        self._levels = self._levels_of_factors()
        self._observed = {"".join(key.split()) for layer in self._layers for key in _observed(layer.tree)}
        self._names = [*loaded.declared(*_SECTIONS), *quantities, *self._axes, *self._levels, *self._variant_names()]
        self._left_for_the_model: list[Text] = []
        faults = Faults()
        for i, layer in enumerate(self._layers):
            for key in layer.labels:
                with faults.gather(key.place):
                    if not self._is_known(key) and not _redeclared(key, self._layers[i + 1 :]):
                        self._left_for_the_model.append(key)
        self.faults = faults.found

    def _axes_of_tables(self) -> Iterator[Text]:
        for layer in self._layers:
            texts = list(scalars(layer.tree.get(Text("data"))))
            yield from (value for key, value in itertools.pairwise(texts) if key in _NEW_AXES)

    def _grid_entries(self, key: str) -> Iterator[tuple[Text, Tree]]:
        for layer in self._layers:
            entries = (layer.tree.get(Text("grid")) or {}).get(key)
            yield from entries.items() if isinstance(entries, dict) else ()

    def _levels_of_factors(self) -> dict[str, list[Text]]:
        found: dict[str, list[Text]] = {}
        for factor, levels in self._grid_entries("factors"):
            found.setdefault(factor, []).extend(scalars(levels))
        return found

    def _variant_names(self) -> list[Text]:
        return [name for name, _ in self._grid_entries("names")]

    def _is_known(self, key: Text) -> bool:
        """Whether the spec's text shows that a key exists. If only a model can tell, False; if it cannot, raises."""
        if key in self._names or "".join(key.split()) in self._observed:
            return True
        if level := split_level(key):
            return self._is_level_of_a_factor(key, *level)
        name = key.partition("[")[0].strip()
        head, _, rest = name.partition(".")
        if head in self._tables and rest:
            return name == key and any(re.search(rf"\b{re.escape(name)}\b", text) for text in self._texts)
        if head in self._quantities and rest in self._suffixes:
            return name == key
        if name in self._names:
            return False
        choices = [f"{head}.{suffix}" for suffix in self._suffixes] if head in self._quantities else self._names
        raise _for_nothing(key, suggest(name, choices, "names"))

    def _is_level_of_a_factor(self, key: Text, of: Text, level: Text) -> bool:
        levels = self._levels.get(of, [])
        if Labels([{Text(f"{of}={each}"): Text("known") for each in levels}]).get_level(of, level):
            return True
        if of in self._axes:
            return False
        if levels:
            raise _for_nothing(key, suggest(level, levels, "levels"))
        raise _for_nothing(key, suggest(of, [*self._levels, *self._axes], "factors and axes"))

    def check_against(self, model: Model) -> None:
        """Refuses the labels of columns, cells and places on an axis that a model lacks.

        Tables that stand in for the spec's own may have other columns and other labels, so they excuse all these.
        """
        faults = Faults()
        for key in () if self._loaded.library.replaced else self._left_for_the_model:
            with faults.gather(key.place):
                if level := split_level(key):
                    _check_place_on_axis(model, key, *level)
                elif "[" in key:
                    _check_cell(model, key, self._texts)
                else:
                    _check_column(model, key)
        faults.raise_any()


def _for_nothing(key: Text, hint: str) -> Exception:
    return fault(Code.UNKNOWN_NAME, f"there is a label for `{key}`, which the spec does not have", key.place, hint)


def _observed(tree: Mapping[Text, Tree]) -> Iterator[Text]:
    """Every text under `observe`, in any choice; the observed formulas are among them."""
    for key, value in tree.items():
        if key == "observe":
            yield from scalars(value)
        elif key.startswith("$") and isinstance(value, dict):
            yield from (text for option in value.values() if isinstance(option, dict) for text in _observed(option))


def _redeclared(key: Text, later: Collection[Layer]) -> bool:
    """Whether a later spec has its own axes or data, or its own version of what a key names."""
    head = re.split(r"[=.\[]", key)[0].strip()
    for layer in later:
        declared = {text.partition("[")[0] for section in _SECTIONS for text in scalars(layer.tree.get(Text(section)))}
        if head in declared or {"axes", "data", "time"} & layer.tree.keys():
            return True
    return False


def _check_place_on_axis(model: Model, key: Text, axis: Text, label: Text) -> None:
    dimension = model.dimensions.get(axis)
    if dimension is None:
        return
    position = dimension.find(label)
    if position is None:
        raise _for_nothing(key, dimension.hint(label))
    if not Labels([{key: Text("known")}]).get_level(axis, dimension.label(position)):
        raise _for_nothing(key, f"Did you mean `{axis}={dimension.label(position)}`?")


def _check_cell(model: Model, key: Text, texts: Collection[str]) -> None:
    """`texts` are all that the spec holds, which show whether another variant gives the parameter so many axes."""
    name, labels = split_key(key)
    dimensions = model.parameters[name].dimensions if name in model.parameters else ()
    declared = any(text.startswith(f"{name}[") and text.count(",") + 1 == len(labels) for text in texts)
    is_of_cells = not all(label in model.dimensions for label in labels)
    if is_of_cells and len(labels) != len(dimensions) and (declared or "." in name):
        return
    if not is_of_cells or len(labels) != len(dimensions):
        raise _for_nothing(key, f"Write `{name}` alone; or `axis=label` for one place on an axis.")
    positions = Cells.empty(dimensions).positions(labels)
    cell = ",".join(dimension.label(int(at[0])) for dimension, at in zip(dimensions, positions))
    if "".join(cell.split()) != "".join(",".join(labels).split()):
        raise _for_nothing(key, f"Did you mean `{name}[{cell}]`?")


def _check_column(model: Model, key: Text) -> None:
    name, _, column = key.partition(".")
    bound = model.tables.get(name)
    if bound is None:
        return
    columns = [*bound.columns, *map(name_for, bound.table.columns)]
    if column not in columns:
        raise _for_nothing(key, suggest(key, [f"{name}.{each}" for each in columns], "columns"))
