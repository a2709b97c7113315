"""How a figure tells several variants apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from modelspec.report import panels
from modelspec.spec.grid import Variant
from modelspec.spec.labels import Labels


class VariantStyle(NamedTuple):
    """How one of several series is drawn. Marker and line differ too, so that it can be printed in grey."""

    colour: str
    marker: str
    line: str


STYLES = (
    VariantStyle(panels.BLUE, "o", "-"),
    VariantStyle(panels.ORANGE, "s", "--"),
    VariantStyle(panels.GREEN, "^", "-."),
    VariantStyle(panels.PINK, "D", ":"),
    VariantStyle(panels.INK, "v", "-"),
    VariantStyle("#e69f00", "P", "--"),
    VariantStyle("#56b4e9", "X", "-."),
    VariantStyle(panels.GREY, "p", ":"),
)


def variant_labels(variants: Sequence[Variant], letters: int, labels: Labels) -> list[str]:
    """Each one's number, with its name or else its levels if those of all fit into so many letters in all."""
    full = [f"{variant.number}: {_words(variant, labels)}" for variant in variants]
    if sum(map(len, full)) <= letters and all(variant.levels for variant in variants):
        return [panels.literal(label, letters) for label in full]
    each = letters // len(variants)
    return [panels.literal(text, each) if v.name else f"variant {v.number}" for v, text in zip(variants, full)]


def _words(variant: Variant, labels: Labels) -> str:
    levels = [labels.of_level(*level) for level in variant.levels.items()]
    if len(levels) == 1 and not variant.name and levels == list(variant.levels.values()):
        return f"{labels.of(next(iter(variant.levels)))} {levels[0]}"
    return variant.name or ", ".join(levels)
