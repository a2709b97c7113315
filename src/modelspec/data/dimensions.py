"""An axis as the user sees it: its labels, its values, and for a continuous one its bins."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from modelspec import limits
from modelspec.data.numbers import label_key
from modelspec.errors import Code, fault, listing, located, suggest
from modelspec.formula.syntax import NAME
from modelspec.graph.nodes import CONTINUOUS, DISCRETE, Array, Axis, Constant, Integers, Mask, constant
from modelspec.spec.schema import AxisSpec
from modelspec.spec.tree import Text, is_number, place_of

AXIS_VALUES = "<axis>"


@dataclass(frozen=True, eq=False)
class Dimension:
    """An axis with its labels.

    `values` are what its name means in a formula; they are None where the labels are text.
    """

    name: str
    axis: Axis
    values: Array | None = None
    given_labels: Sequence[str] = ()
    edges: Array | None = None
    unit: str = ""
    plus_group: bool = False
    integration: str = "cdf"
    eviction: str = "edge"
    respell: Callable[[str], str] = field(default=str, repr=False)  # other spellings of a label, such as `Mar`
    from_column: bool = False  # its labels are the values of a column, such as tags

    def __len__(self) -> int:
        return self.axis.size

    @cached_property
    def twin(self) -> Dimension:
        """The same labels on the second copy of the axis, which a spec writes as `other(name)`."""
        return replace(self, axis=self.axis.twin)

    @cached_property
    def labels(self) -> list[str]:
        return list(self.given_labels or map(self.label, range(len(self))))

    def label(self, position: int) -> str:
        if self.given_labels or self.values is None:
            return self.given_labels[position]
        if self.edges is not None and position == len(self.edges) - 1:  # the overflow class
            return f">{self.edges[-1]:.10g}"
        return f"{self.values[position]:.10g}"

    @cached_property
    def node(self) -> Constant:
        """Its values; or, for text labels, the positions counted from 1."""
        values = np.arange(1, len(self) + 1) if self.values is None else self.values
        return constant(values, [self.axis], AXIS_VALUES)

    @cached_property
    def _by_key(self) -> dict[str, int]:
        """The labels that are not found by their values."""
        if not self.given_labels:
            return {label_key(self.label(len(self) - 1)): len(self) - 1}
        return {label_key(label): i for i, label in enumerate(self.given_labels)}

    @cached_property
    def _order(self) -> Integers:
        return np.argsort(self.node.values, kind="stable")

    def find(self, label: str) -> int | None:
        """The position of a label, whatever its letter case and stray spaces. A plus group may be written `5+`."""
        if self.plus_group and label.rstrip().endswith("+") and self.find(label.rstrip()[:-1]) == len(self) - 1:
            return len(self) - 1
        if self.values is not None and not self.given_labels and is_number(key := label_key(self.respell(label))):
            position = int(self.positions(np.array(float(key))))
            return position if position >= 0 else None
        return self._by_key.get(label_key(self.respell(label)))

    def position(self, label: str) -> int:
        found = self.find(label)
        if found is None:
            cause = f"`{label}` is not a label of `{self.name}`"
            raise fault(Code.UNKNOWN_LABEL, cause, place_of(label), self.hint(label))
        return found

    def hint(self, label: str) -> str:
        """What to suggest for a label that is not on this axis."""
        if self.edges is not None:
            return f"`{self.name}` runs from {self.edges[0]:g} to {self.edges[-1]:g}."
        if self.values is not None and len(self) > 12:
            return f"`{self.name}` runs from {self.label(0)} to {self.label(len(self) - 1)}."
        near = suggest(label, self.labels, "labels")
        return near if near.startswith("The") else f"{near} The labels are: {listing(self.labels)}."

    def positions(self, values: Array) -> Integers:
        """The cell that holds each value, or -1. Bins are [lo, hi)."""
        if self.edges is not None:
            nudge = 1e-9 * (self.edges[1] - self.edges[0])  # so that 0.3 falls in [0.3, 0.4)
            found = np.searchsorted(self.edges, values + nudge, side="right") - 1
            return np.where((found < len(self)) & ~np.isnan(values), found, -1)
        known = self.node.values
        order = self._order
        slack = 1e-9 * np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        nearest = order[np.searchsorted(known, values - slack, sorter=order).clip(0, len(self) - 1)]
        return np.where(np.abs(known[nearest] - values) <= slack, nearest, -1)

    def select(self, key: str) -> Mask:
        """The cells that a key of a mapping stands for: a label, or a range such as `1..4` or `5..`."""
        cells = np.arange(len(self))
        if ".." not in key or label_key(key) in self._by_key:
            return np.asarray(cells == self.position(key))
        first, last = (Text(part.strip(), place_of(key)) for part in key.split("..", 1))
        if self.values is not None and all(is_number(part) or not part for part in (first, last)):
            chosen = (self.values >= float(first or "-inf")) & (self.values <= float(last or "inf"))
        else:
            start = self.position(first) if first else 0
            end = self.position(last) if last else len(self)
            chosen = (cells >= start) & (cells <= end)
        if not chosen.any():
            cause = f"the range `{key}` holds no label of `{self.name}`"
            raise fault(Code.UNKNOWN_LABEL, cause, place_of(key), self.hint(key))
        return chosen


def is_twin(axis: Axis) -> bool:
    """Whether this is the second copy of an axis."""
    return axis.name.endswith("'")


def spelling(axis: Axis) -> str:
    """How a spec names an axis: `site`, or `other(site)` for its second copy."""
    return f"other({axis.name[:-1]})" if is_twin(axis) else axis.name


def refuse_twins(axes: Iterable[Axis], what: str, hint: str = "") -> None:
    """Refuses the second copy of an axis among `axes`, which are those of `what`."""
    for axis in filter(is_twin, axes):
        usual = (
            "`other` belongs in the covariance of `mvnormal`, under `to`, "
            f"or within a sum, as in `sum(..., {spelling(axis)})`."
        )
        raise fault(Code.WRONG_AXES, f"{what} varies by {spelling(axis)}", hint=hint or usual)


def check_name(name: Text, what: str) -> None:
    """Refuses a name that a formula could not use."""
    if not re.fullmatch(NAME, name) or name in ("and", "or", "not"):
        hint = "A name has letters, digits and `_`, does not start with a digit, and is not `and`, `or` or `not`."
        raise fault(Code.FORMULA_SYNTAX, f"`{name}` cannot be the name of {what}", name.place, hint)


def declare(name: Text, spec: AxisSpec, rank: int) -> Dimension:
    """The dimension that an entry of `axes` describes. `rank` is its place among them."""
    check_name(name, "an axis")
    with located(name.place):
        only_continuous = spec.model_fields_set & {"integration", "eviction"}
        if only_continuous and spec.bins is None:
            raise fault(Code.AXIS, f"`{min(only_continuous)}` needs a continuous axis", hint="Add `bins`.")
        if spec.labels is not None:
            return _labelled(name, spec, spec.labels, rank)
        if spec.start is None or spec.end is None:
            raise fault(Code.AXIS, f"the axis `{name}` needs `from` and `to`", hint="Or list its labels: [a, b, c].")
        if spec.end < spec.start or (spec.bins and spec.end == spec.start):
            raise fault(Code.AXIS, f"the axis `{name}` does not end after it starts", hint="Make `to` the larger.")
        limits.enforce(spec.bins or spec.end - spec.start + 1, limits.AXIS_LENGTH, "cells on one axis")
        if spec.bins:
            return _continuous(name, spec, spec.start, spec.end, spec.bins, rank)
        if spec.start % 1 or spec.end % 1 or max(abs(spec.start), abs(spec.end)) > 1e9:
            raise fault(Code.AXIS, f"the axis `{name}` counts whole numbers", hint="Add `bins` to make it continuous.")
        values = np.arange(spec.start, spec.end + 1)
        axis = Axis(DISCRETE + rank, str(name), len(values))
        return Dimension(axis.name, axis, values, unit=str(spec.unit or ""), plus_group=spec.plus_group)


def _labelled(name: str, spec: AxisSpec, labels: list[Text], rank: int) -> Dimension:
    """The dimension of an axis that lists its labels."""
    if not labels or spec.model_fields_set & {"start", "end", "bins"}:
        raise fault(Code.AXIS, f"the axis `{name}` needs either some labels, or `from` and `to`", hint="Give one.")
    seen: set[str] = set()
    for label in labels:
        if not label.strip() or (is_number(label) and not np.isfinite(float(label))):
            raise fault(Code.AXIS, f"`{label}` cannot be a label", label.place, "Give a word or a finite number.")
        if label_key(label) in seen:
            hint = "Labels are matched whatever their letter case, so they must differ by more."
            raise fault(Code.AXIS, f"the label `{label}` is repeated", label.place, hint)
        seen.add(label_key(label))
    values = np.array([float(label) for label in labels]) if all(map(is_number, labels)) else None
    axis = Axis(DISCRETE + rank, str(name), len(labels))
    unit = str(spec.unit or "")
    texts = list(map(str, labels))
    return Dimension(
        axis.name, axis, values, texts, unit=unit, plus_group=spec.plus_group, from_column=bool(spec.column)
    )


def _continuous(name: str, spec: AxisSpec, start: float, end: float, bins: int, rank: int) -> Dimension:
    """The dimension of an axis that is cut into equal bins."""
    if spec.plus_group:
        raise fault(Code.AXIS, "a continuous axis has no plus group", hint="Write `eviction: overflow`.")
    if not 1e-12 * max(abs(start), abs(end)) < (end - start) / bins < 1e300:
        raise fault(Code.AXIS, f"the bins of `{name}` are too narrow or too wide to compute with", hint="Rescale it.")
    edges = np.linspace(start, end, bins + 1)
    values = edges[:-1] + np.diff(edges) / 2
    if spec.eviction == "overflow":
        values = np.append(values, values[-1])
    axis = Axis(CONTINUOUS + rank, str(name), len(values))
    unit = str(spec.unit or "")
    return Dimension(
        axis.name, axis, values, edges=edges, unit=unit, integration=spec.integration, eviction=spec.eviction
    )
