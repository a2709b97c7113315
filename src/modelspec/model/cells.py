"""Values written cell by cell: mappings by label, nested by axis, with ranges and `else`; and lists."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from modelspec import limits
from modelspec.data.dimensions import Dimension
from modelspec.errors import Code, Faults, Place, fault, how_many, listing
from modelspec.graph.nodes import Axes, Integers, Mask, cells
from modelspec.spec.tree import Text, Tree, place_of

UNSET = -1
CELL_MASK = "<cells>"


def split_key(key: str) -> tuple[Text, list[Text]]:
    """`settlement[stage, season]` as its name and what stands in the brackets."""
    if isinstance(key, Text) and key.isidentifier():
        return key, []
    place = getattr(key, "place", None)
    (name, bracket, rest) = key.rstrip().partition("[")
    if "]" in name or (bracket and not rest.endswith("]")):
        raise fault(Code.FORMULA_SYNTAX, f"cannot read the name `{key}`", place, "Write `name` or `name[axis, ...]`.")
    inside = [part.strip() for part in rest[:-1].split(",")] if bracket else []
    return Text(name.strip(), place), [Text(part, _within(place, key, part, len(name))) for part in inside]


def _within(place: Place | None, key: str, part: str, start: int) -> Place | None:
    if place is None or not place.text.startswith(key, place.column):
        return place
    return replace(place, column=place.column + key.index(part, start), width=len(part))


@dataclass
class Cells:
    """The formulas of an array, cell by cell.

    `choice` holds, for each cell in the order of `dimensions`, the number of its formula in `texts`.
    """

    dimensions: tuple[Dimension, ...]
    choice: Integers
    texts: list[Text] = field(default_factory=list)

    @classmethod
    def empty(cls, dimensions: Sequence[Dimension]) -> Cells:
        limits.enforce(cells(d.axis for d in dimensions), limits.ARRAY_CELLS // 10, "cells written by label")
        return cls(tuple(dimensions), np.full([len(d) for d in dimensions], UNSET, dtype=np.int64))

    @classmethod
    def read(cls, dimensions: Sequence[Dimension], value: Tree) -> Cells:
        found = cls.empty(dimensions)
        found.write(value)
        return found

    @property
    def axes(self) -> Axes:
        return tuple(dimension.axis for dimension in self.dimensions)

    def assign(self, cells: Any, text: Text) -> None:
        """Gives a formula to the cells that a mask or an index chooses."""
        # Only the last few are searched for an equal formula, which keeps a long list linear.
        start = max(0, len(self.texts) - 32)
        if text not in self.texts[start:]:
            self.texts.append(text)
        self.choice[cells] = self.texts.index(text, start)

    def write(self, value: Tree, chosen: tuple[Integers, ...] = ()) -> None:
        """Write `value` into the cells that have the `chosen` positions on the first dimensions."""
        if isinstance(value, Text):
            self.assign(np.ix_(*chosen) if chosen else ..., value)
        elif value is None:
            raise fault(Code.WRONG_VALUE, "a value is empty", hint="Give a number, a formula or a distribution.")
        elif len(chosen) == len(self.dimensions):
            hint = "Name the axes after the name, as in `rate[site]`, one for each level of nesting."
            hint = "A form with a `link` belongs under `rates`." if "link" in value else hint
            raise fault(Code.WRONG_AXES, "values by label need an axis to lie on", place_of(value), hint)
        elif isinstance(value, list):
            self._write_list(value, chosen)
        else:
            self._write_mapping(value, chosen)

    def _write_list(self, values: list[Tree], chosen: tuple[Integers, ...]) -> None:
        dimension = self.dimensions[len(chosen)]
        if len(values) != len(dimension):
            given = how_many(len(values), "value")
            wanted = how_many(len(dimension), "label")
            cause = f"this list has {given}, and `{dimension.name}` has {wanted}"
            raise fault(Code.WRONG_AXES, cause, place_of(values), "Give one value for each label.")
        for i, value in enumerate(values):
            self.write(value, (*chosen, np.array([i])))

    def _write_mapping(self, values: dict[Text, Tree], chosen: tuple[Integers, ...]) -> None:
        dimension = self.dimensions[len(chosen)]
        faults = Faults()
        given = np.zeros(len(dimension), dtype=bool)
        for key in sorted(values, key=lambda key: key == "else"):
            with faults.gather(key.place):
                mask = ~given if key == "else" else dimension.select(key)
                if (mask & given).any():
                    label = dimension.label(int(np.argmax(mask & given)))
                    raise fault(Code.REPEATED_KEY, f"`{label}` is given a value twice", hint="Narrow one range.")
                given |= mask
                self.write(values[key], (*chosen, np.flatnonzero(mask)))
        faults.raise_any()

    def require_all(self, name: str, place: Place | None) -> None:
        """Refuses an array with cells that have no formula."""
        if (unset := self.choice == UNSET).any():
            first = zip(*np.unravel_index(np.flatnonzero(unset)[:5], unset.shape or 1))
            shown = [f"{name}[{','.join(d.label(i) for d, i in zip(self.dimensions, cell))}]" for cell in first]
            more = f", and {unset.sum() - len(shown):,} more" if unset.sum() > len(shown) else ""
            cause = f"`{name}` has no value for {listing(shown)}{more}"
            raise fault(Code.PARAMETER, cause, place, "Add them, or an `else`.")

    def at(self, labels: Sequence[Text]) -> Mask:
        """The cells that `name[label, ...]` stands for; later dimensions may be left out."""
        if len(labels) > len(self.dimensions):
            axes = "1 axis" if len(self.dimensions) == 1 else f"{len(self.dimensions)} axes"
            cause = f"this gives {how_many(len(labels), 'label')} for {axes}"
            hint = f"The axes are: {listing(d.name for d in self.dimensions) or 'none'}."
            raise fault(Code.WRONG_AXES, cause, place_of(list(labels)), hint)
        mask = np.zeros(self.choice.shape, dtype=bool)
        mask[np.ix_(*self.positions(labels)) if labels else ...] = True
        return mask

    def positions(self, labels: Sequence[Text]) -> tuple[Integers, ...]:
        """On each of the first dimensions, those of `label`, or of `axis=label`."""
        bare = [Text(label.removeprefix(f"{d.name}="), label.place) for d, label in zip(self.dimensions, labels)]
        return tuple(np.flatnonzero(dimension.select(label)) for dimension, label in zip(self.dimensions, bare))

    def names(self, name: str, mask: Mask) -> list[str]:
        """The names of the cells of `mask`, such as `survival[female,2]`."""
        if not self.dimensions:
            return [name]
        labels = [map(dimension.label, at.tolist()) for dimension, at in zip(self.dimensions, np.nonzero(mask))]
        return [f"{name}[{','.join(cell)}]" for cell in zip(*labels)]

    def in_use(self) -> list[tuple[Text, Mask]]:
        """Each formula that some cell has, with those cells."""
        used = np.flatnonzero(np.bincount(self.choice.ravel() - UNSET)[1:])
        limits.enforce(len(used) * self.choice.size, limits.ARRAY_CELLS, "formulas times cells in one array")
        return [(self.texts[i], self.choice == i) for i in used]
