"""A figure that has not been drawn yet, and what several kinds share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from modelspec.data.dimensions import Dimension

MOST_PANELS = 12


@dataclass(frozen=True)
class Plot:
    """A figure that can be drawn, with its title and caption.

    `name` becomes a file's name, so it is never made from a user's text.
    """

    name: str
    title: str
    caption: str
    draw: Callable[[], Figure]
    section: str | None = None  # of the page, if it is not that of its kind


def is_long(dimension: Dimension) -> bool:
    """Whether an axis is a scale to draw along, such as size or age, and not a few groups to draw apart."""
    ordered = dimension.values is not None and not dimension.given_labels
    return dimension.edges is not None or (ordered and len(dimension) > 6)


def capped(count: int, most: int, what: str, which: str = "The first") -> str:
    """A sentence for a caption that says only `most` of `count` things are shown; empty if all are."""
    return f" {which} {most} of {count:,} {what} are shown." if count > most else ""
