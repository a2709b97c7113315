"""How a figure tells several variants apart."""

from __future__ import annotations

from typing import NamedTuple

from modelspec.report import panels
from modelspec.spec.grid import Variant


class VariantStyle(NamedTuple):
    """Marker and line differ as well as colour, so that a figure can be printed in grey."""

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


def variant_label(variant: Variant, letters: int) -> str:
    """Its number, with its name or else its levels if they fit into so many letters."""
    words = variant.name or ", ".join(variant.levels.values())
    if len(variant.levels) == 1 and not variant.name:
        words = f"{next(iter(variant.levels))} {words}"
    label = f"{variant.number}: {words}"
    if variant.name or (words and len(label) <= letters):
        return panels.literal(label, letters)
    return f"variant {variant.number}"
