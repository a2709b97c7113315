"""The words by which a reader knows a spec's quantities: its `labels`, and failing those its names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from modelspec.spec.labels import Labels

if TYPE_CHECKING:
    from modelspec.data.dimensions import Dimension
    from modelspec.model.parts import Model

# The coefficients that a variability form or `mar` adds to a rate.
_PARTS = {
    "intercept": "intercept",
    "slope": "slope",
    "curvature": "curvature",
    "centre": "position of the peak or dip",
    "site_effect": "site effect",
    "space_sd": "sd among sites",
    "range": "range of the correlation",
    "trend": "trend",
    "shift": "shift",
    "time_sd": "sd over time",
    "time_effect": "time effect",
    "innovation": "innovation",
    "rho": "autocorrelation",
    "change": "change",
}
_BETWEEN_SERIES = ("interactions", "covariates")  # the coefficients of `mar` that lie on (response, source)


def capitalised(text: str) -> str:
    """Words at the start of a sentence. A word such as `pH`, or a lone letter, keeps its case."""
    first = text.partition(" ")[0].rstrip(",:")
    is_a_word = (len(first) > 1 or text.startswith("a ")) and first.replace("-", "").isalpha() and first.islower()
    return text[0].upper() + text[1:] if is_a_word else text


def level_words(labels: Labels, factor: str, level: str) -> str:
    """One level of a factor, as a statement that can stand alone."""
    return labels.get_level(factor, level) or f"{labels.of(factor)}: {level}"


def variant_words(labels: Labels, levels: Mapping[str, str], factors: Iterable[str] | None = None) -> str:
    """A variant's levels; of `factors` alone, if they are given."""
    return "; ".join(level_words(labels, factor, levels[factor]) for factor in (levels if factors is None else factors))


def key_to_levels(labels: Labels, levels: Mapping[str, Iterable[object]]) -> list[str]:
    """Lines to go under a table, with the words for each of these levels of factors or axes that has some."""
    named = ((of, str(level)) for of, each in levels.items() for level in each)
    lines = [f"  {of} = {level}: {words}" for of, level in named if (words := labels.get_level(of, level))]
    return ["", *lines] if lines else []


class Names:
    """The words for the quantities, cells and axes of one model."""

    def __init__(self, labels: Labels, model: Model) -> None:
        self.labels = labels
        self._model = model

    def of(self, name: str) -> str:
        """The words for a name, for a part of a rate such as `recruits.slope`, or for a cell such as `phi[1982]`."""
        return self.labelled(name) or str(name)

    def in_prose(self, name: str) -> str:
        """As `of`, but a name that has no words is set as code."""
        return self.labelled(name) or f"`{name}`"

    def explained(self, text: str) -> str:
        """A message, with the words for each name that it quotes in backticks."""

        def with_words(name: re.Match[str]) -> str:
            words = self.labelled(name[1])
            return f"{name[0]} ({words})" if words else name[0]

        return re.sub(r"`([^`]+)`", with_words, text)

    def labelled(self, name: str) -> str | None:
        """The words for a name, if the spec labels it or any part of it."""
        if own := self.labels.get(name):
            return own
        head, bracket, cell = name.removesuffix("]").partition("[")
        if bracket and head in self._model.parameters:
            return self._of_cell(head, cell)
        rate, _, part = name.rpartition(".")
        if part in _PARTS and (words := self.labels.get(rate)):
            return f"{words}, {_PARTS[part]}"
        return None

    def places(self, name: str) -> list[str]:
        """The words for where a cell such as `rate[north,2]` lies on each axis of its parameter."""
        head, _, cell = name.removesuffix("]").partition("[")
        dimensions = self._model.parameters[head].dimensions if head in self._model.parameters else ()
        labels = cell.split(",", len(dimensions) - 1) if cell else []
        if len(labels) != len(dimensions):
            return labels
        return [self.place(dimension, label) for dimension, label in zip(dimensions, labels)]

    def place(self, dimension: Dimension, label: str) -> str:
        """The words for one label of an axis. A bare number, unless it is a year, gets the axis's name."""
        if words := self._label_words(dimension, label):
            return words
        is_bare = dimension.values is not None and dimension.name not in ("year", "time")
        return f"{self.of(dimension.name)} {label}" if is_bare else label

    def of_any_label(self, label: str) -> str | None:
        """The words for a label, if the states have just one axis and the spec gives it some."""
        axes = {self._model.dimension(axis).name for state in self._model.visible_states for axis in state.axes}
        return self.labels.get_level(axes.pop(), label) if len(axes) == 1 else None

    def is_between_series(self, parameter: str) -> bool:
        """Whether a parameter holds the effects of species or covariates on each species' growth."""
        name = parameter.removeprefix("mar.")
        is_users_own = parameter == name and f"mar.{name}" in self._model.parameters
        return bool(self._model.spec.mar) and name in _BETWEEN_SERIES and not is_users_own

    def _label_words(self, dimension: Dimension, label: str) -> str | None:
        is_a_name = dimension.name == "covariate"  # its labels are the names of columns and rates
        return self.labels.get_level(dimension.name, label) or (self.labels.get(label) if is_a_name else None)

    def _of_cell(self, parameter: str, cell: str) -> str | None:
        places = self.places(f"{parameter}[{cell}]")
        words = self.labelled(parameter)
        dimensions = self._model.parameters[parameter].dimensions
        if not words and not any(map(self._label_words, dimensions, cell.split(","))):
            return None
        if not words and self.is_between_series(parameter):
            return f"effect of {places[-1]}" + (f" on {places[0]}" if len(places) > 1 else "")
        return f"{words or parameter} ({', '.join(places)})"

    def axis(self, dimension: Dimension) -> Dimension:
        """An axis as it is shown: with the words for its name, and for its labels if it is no scale."""
        words = [self._label_words(dimension, label) for label in dimension.labels] if len(dimension) <= 100 else []
        is_scale = dimension.edges is not None or dimension.axis in self._model.clock.axes
        labels = dimension.given_labels
        if any(words) and not is_scale and (labels or all(words)):
            labels = [each or label for each, label in zip(words, dimension.labels)]
        return replace(dimension, name=self.of(dimension.name), given_labels=labels)
