"""Grids of panels in one style, without pyplot.

Panels are placed by arithmetic, in inches: a layout engine would draw each figure twice.
"""

from __future__ import annotations

import io
import math
import re
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from modelspec.data.dimensions import Dimension
from modelspec.errors import printable
from modelspec.graph.nodes import Array
from modelspec.report.context import IntervalBand
from modelspec.report.naming import capitalised
from modelspec.results.frames import coordinate

# Okabe and Ito's colours, which readers with any common kind of colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
INK, GREY, PALE, MID = "#1f2933", "#7b8794", "#dcebf5", "#9cc7e2"
SMALL = 8
NORMAL = 9
WIDTH = 9.6
NARROW = 6.4
_HEADER = 0.42
_TITLE = 0.28
_RIGHT = 0.25
_LETTER = 0.068  # the usual width of a small letter, in inches


def literal(text: object, most: int = 60) -> str:
    """A user's text on one line, cut to length, and with nothing in it that matplotlib would read as mathematics."""
    line = " ".join(printable(str(text)).split())
    if len(line) > most:
        line = f"{line[: most // 2]}…{line[len(line) - (most - 1) // 2 :]}"
    return line.replace("$", r"\$")


def folded(text: str, letters: int) -> str:
    """As `literal`, but on two lines of so many letters if it needs them."""
    first, *rest = textwrap.wrap(text, max(letters, 4), break_on_hyphens=False) or [""]
    return "\n".join(literal(line, letters) for line in filter(None, [first, " ".join(rest)]))


def margin_for(labels: Iterable[str]) -> float:
    """The inches that the longest of `labels` needs beside a panel."""
    return 0.3 + _LETTER * max(map(len, labels), default=0)


def titled(dimension: Dimension) -> str:
    """An axis's name and unit, as a label."""
    return literal(f"{dimension.name} ({dimension.unit})" if dimension.unit else dimension.name)


class _Numbers(Formatter):
    """Tick labels that give each number in full, with no offset or power of ten set apart."""

    def __init__(self, evenly_spaced: bool = True) -> None:
        self.evenly_spaced = evenly_spaced

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._written(x, largest=abs(x))

    def format_ticks(self, values: list[float]) -> list[str]:
        if not self.evenly_spaced:
            return [self(value) for value in values]
        largest = max(map(abs, values), default=0)
        return [self._written(value if abs(value) > 1e-10 * largest else 0, largest) for value in values]

    @staticmethod
    def _written(x: float, largest: float) -> str:
        if x and not 1e-3 <= largest < 1e6:
            return re.sub(r"\.?0*e\+?(-?)0*", r"e\1", f"{x:.5e}").replace("-", "−")
        return format(x + 0.0, ",.8g" if largest >= 1e4 else ".8g").replace("-", "−")


class _InView(MaxNLocator):
    """A tick locator that makes only the ticks that are drawn.

    matplotlib would make one more beyond each end, and ticks are its chief cost.
    """

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        low, high = sorted((vmin, vmax))
        slack = 1e-9 * abs(vmax - vmin)
        return [tick for tick in super().tick_values(vmin, vmax) if low - slack <= tick <= high + slack]


def number_ticks(axis: Axis, most: int = 5, whole: bool = False) -> None:
    """Gives an axis up to about `most` ticks, at round numbers; if `whole`, at integers."""
    axis.set_major_locator(_InView(most, steps=[1, 2, 5, 10], integer=whole))
    axis.set_major_formatter(_Numbers())


def log_scale(panel: Axes, which: str, values: Array) -> None:
    """Makes the `x` or the `y` axis logarithmic, with ticks that suit the span of `values`."""
    set_scale = panel.set_xscale if which == "x" else panel.set_yscale
    set_scale("log")
    axis = panel.xaxis if which == "x" else panel.yaxis
    decades = np.log10(np.nanmax(values) / np.nanmin(values))
    axis.set_major_locator(LogLocator(subs=(1, 3)) if decades < 2.2 else LogLocator(numticks=5))
    axis.set_major_formatter(_Numbers(evenly_spaced=False))
    axis.set_minor_locator(NullLocator())
    axis.set_minor_formatter(NullFormatter())


def spans_decades(values: Array, ratio: float = 30) -> bool:
    """Whether `values` are better seen on a log scale."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > ratio * finite.min())


def fit_y_axis(panel: Axes, main: Array, band: IntervalBand) -> None:
    """Scales the y axis to `main`. A band that goes very far beyond is cut, so that it does not flatten the rest."""
    main = main[np.isfinite(main)]
    ends = np.concatenate([band.lower, band.upper])
    if not main.size or not np.isfinite(ends).any():
        return
    low = main.min()
    high = main.max()
    logged = spans_decades(main)
    if logged:
        reach = low / 10, high * 10
    else:
        slack = 2 * max(high - low, abs(high), abs(low))
        reach = low - slack, high + slack
    shown = np.concatenate([main, ends[~np.isnan(ends)].clip(*reach)])
    if logged:
        log_scale(panel, "y", shown)
        panel.set_ylim(shown.min() / 1.2, shown.max() * 1.2)
    elif margin := 0.05 * np.ptp(shown):
        panel.set_ylim(shown.min() - margin, shown.max() + margin)


class _Figure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """The picture that a notebook shows."""
        return encoded(self, "png", dpi=100)


class PanelGrid:
    """A figure of `count` panels, in rows of up to `columns`.

    Sizes are in inches: `height` is one panel's, `left` and `below` are kept for its labels, and `gap` lies between
    columns. `keyed` leaves room for a legend.
    """

    def __init__(
        self,
        count: int = 1,
        columns: int = 3,
        height: float = 1.7,
        *,
        left: float = 0.85,
        below: float = 0.55,
        gap: float | None = None,
        right: float = _RIGHT,
        width: float = WIDTH,
        keyed: bool = False,
    ) -> None:
        rows = math.ceil(count / columns)
        columns = math.ceil(count / rows)
        gap = left if gap is None else gap
        header = _HEADER + (0.26 if keyed else 0)
        row_height = _TITLE + height + below
        self.width = width
        self.height = header + rows * row_height
        self.panel_width = (width - left - right - gap * (columns - 1)) / columns
        self.upright = int((height + 0.2) / _LETTER)  # how many letters fit in a label beside a panel
        self._below = below
        self._ticks = max(3, round(self.panel_width * 2.1))
        self.figure: Figure = _Figure(figsize=(width, self.height), facecolor="white")
        self.figure.set_layout_engine("none")
        self.panels = [
            self._panel(left + column * (self.panel_width + gap), (rows - 1 - row) * row_height + below, height)
            for row, column in (divmod(i, columns) for i in range(count))
        ]

    def _panel(self, x: float, y: float, height: float) -> Axes:
        panel = self.figure.add_axes(
            (x / self.width, y / self.height, self.panel_width / self.width, height / self.height)
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(GREY)
        panel.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK, length=3)
        panel.xaxis.set_label_coords(0.5, (0.3 - self._below) / height)
        number_ticks(panel.xaxis, self._ticks)
        number_ticks(panel.yaxis, max(5, int(height * 2.5)))
        return panel

    def label(self, panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
        """Sets a panel's title and axis labels. A user's text must have been through `literal`."""
        panel.set_title(title, loc="left", fontsize=NORMAL, color=INK, y=1, pad=5)
        if x:
            panel.set_xlabel(x, fontsize=SMALL, color=INK)
        if y:
            panel.set_ylabel(y, fontsize=SMALL, color=INK)

    @property
    def letters(self) -> int:
        """How many letters fit in a panel's title."""
        return int((self.panel_width + 0.3) / (_LETTER * NORMAL / SMALL))

    def key(self, entries: Mapping[str, Artist]) -> None:
        """Adds a legend under the figure's title, where `keyed` left room."""
        self.figure.legend(
            list(entries.values()),
            list(entries),
            loc="upper left",
            bbox_to_anchor=(0.006, 1 - 0.33 / self.height),
            ncols=len(entries),
            frameon=False,
            fontsize=SMALL,
            borderaxespad=0,
        )

    def along(self, panel: Axes, dimension: Dimension) -> Array:
        """Lays `dimension` along the foot of a panel, and gives the position of each of its cells."""
        panel.set_xlabel(titled(dimension), fontsize=SMALL, color=INK)
        values = dimension.values
        if values is not None and not dimension.given_labels:
            number_ticks(panel.xaxis, self._ticks, whole=dimension.edges is None)
            return coordinate(dimension).astype(float)
        if values is not None and dimension.axis.name == "time" and np.ptp(values) > 4:  # dates, as decimal years
            number_ticks(panel.xaxis, self._ticks, whole=True)
            return values
        self.name_ticks(panel, dimension.labels)
        return np.arange(len(dimension), dtype=float)

    def name_ticks(self, panel: Axes, labels: Sequence[str]) -> None:
        """Names positions 0, 1, ... along the foot; as many as fit."""
        names = [literal(label, 24 if self._below >= 0.8 else 12) for label in labels]
        every = math.ceil(len(names) * _LETTER * (max(map(len, names)) + 0.5) / self.panel_width)
        if every > 1 and len(names) <= 6 * self.panel_width:
            panel.set_xticks(
                range(len(names)), names, rotation=40 if self._below >= 1 else 30, ha="right", rotation_mode="anchor"
            )
            panel.set_xlabel("")
        else:
            panel.set_xticks(range(0, len(names), every), names[::every])


def ribbon(panel: Axes, x: Array, band: IntervalBand, colour: str = MID) -> None:
    """Shades an interval along `x`; for a lone point, as a bar."""
    if len(x) > 1:
        panel.fill_between(x, band.lower, band.upper, color=colour, linewidth=0)
    else:
        panel.vlines(x, band.lower, band.upper, color=colour, linewidth=6)


def curve(panel: Axes, x: Array, band: IntervalBand, marker: str = "") -> None:
    """Draws an estimate as a line, over its interval."""
    ribbon(panel, x, band)
    panel.plot(
        x,
        band.centre,
        color=BLUE,
        linewidth=1.3,
        marker="_" if len(x) == 1 else marker,
        markersize=6 if len(x) == 1 else 3,
    )


def stroke(colour: str, **style: Any) -> Line2D:
    """A legend's symbol for a line."""
    return Line2D([], [], color=colour, **style)


def dot(colour: str) -> Line2D:
    """A legend's symbol for points."""
    return stroke(colour, marker="o", markersize=3.5, linestyle="none")


def swatch(colour: str) -> Patch:
    """A legend's symbol for a shaded area."""
    return Patch(color=colour, linewidth=0)


def place_labels(figure: Figure) -> None:
    """Sets each y label just clear of its ticks, by counting letters. matplotlib would measure them, slowly."""
    for panel in figure.axes:
        low, high = sorted(panel.get_ylim())
        ticks = [tick for tick in panel.yaxis.get_majorticklocs() if low <= tick <= high] if panel.get_ylabel() else []
        room = panel.get_position().x0 * figure.get_figwidth()
        inches = min(margin_for(panel.yaxis.get_major_formatter().format_ticks(ticks)) - 0.14, room - 0.16)
        panel.yaxis.set_label_coords(-inches / figure.get_figwidth() / panel.get_position().width, 0.5)


def add_heading(figure: Figure, title: str, stamps: Sequence[str]) -> None:
    """Writes a figure's title, and warnings such as SIMULATED DATA, which it must carry when it leaves its page."""
    top = 1 - 0.12 / figure.get_figheight()
    figure.text(
        0.012,
        top,
        literal(capitalised(title), int((figure.get_figwidth() - 1.2 * len(stamps)) * 9.5)),
        va="top",
        fontsize=11,
        fontweight="bold",
        color=INK,
    )
    if stamps:
        figure.text(0.988, top, " · ".join(stamps), va="top", ha="right", fontsize=SMALL, weight="bold", color=ORANGE)


def own_settings() -> AbstractContextManager[None]:
    """A context in which a user's matplotlibrc cannot change what we rely on, such as keeping labels from TeX."""
    settings: dict[Any, Any] = {"text.usetex": False, "text.parse_math": True, "pdf.fonttype": 42}
    return matplotlib.rc_context(
        settings | {"svg.fonttype": "none", "svg.hashsalt": "modelspec", "svg.image_inline": True}
    )


def encoded(figure: Figure, kind: str, dpi: int = 150) -> bytes:
    """A figure as the bytes of a `png`, `svg` or `pdf` file. They hold no date, so they are the same each time."""
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
    with own_settings(), warnings.catch_warnings():
        if kind == "svg":  # the reader's own fonts draw the letters
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated.get(kind))
    return buffer.getvalue()
