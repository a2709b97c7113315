"""How a figure tells several variants apart."""

from __future__ import annotations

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


def variant_label(variant: Variant, letters: int, labels: Labels) -> str:
    """Its number, with its name or else its levels if they fit into so many letters."""
    levels = [labels.of_level(*level) for level in variant.levels.items()]
    words = variant.name or ", ".join(levels)
    if len(levels) == 1 and not variant.name and levels == list(variant.levels.values()):
        words = f"{labels.of(next(iter(variant.levels)))} {words}"
    label = f"{variant.number}: {words}"
    if variant.name or (words and len(label) <= letters):
        return panels.literal(label, letters)
    return f"variant {variant.number}"
