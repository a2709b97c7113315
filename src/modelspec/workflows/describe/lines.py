"""The lines of a model's description: sentences, equations, and equations that hold in some cells of an array."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from modelspec.data.dimensions import Dimension, is_twin
from modelspec.errors import SpecError
from modelspec.formula.latex import latex, words
from modelspec.formula.syntax import NAME, parse
from modelspec.graph.nodes import Integers, Mask
from modelspec.model.cells import Cells
from modelspec.spec.tree import Text, Tree

EQUALS, DRAWN, PROSE = "=", "~", ":"


@dataclass(frozen=True)
class Line:
    """`left = right` or `left ~ right`, in the formula language; or `left: right`, in words.

    `cells` says where on its axes the line holds, and `remark` adds anything else.
    """

    left: str
    relation: str
    right: str
    cells: str = ""
    remark: str = ""

    @property
    def item(self) -> str:
        """What the line is about, such as `survival[adult]`. It pairs the line with one of another model."""
        return _unquoted(self.left) + (f" for {self.cells}" if self.cells else "")

    @property
    def statement(self) -> str:
        """What the line says of its item."""
        sign = "~ " if self.relation == DRAWN else ""
        return sign + _unquoted(self.right) + (f" ({self.remark})" if self.remark else "")

    @property
    def text(self) -> str:
        sign = ": " if self.relation == PROSE else f" {self.relation} "
        return _unquoted(self.left) + sign + _unquoted(self.right) + (f"   {self._aside}" if self._aside else "")

    @property
    def latex(self) -> str:
        if self.relation == PROSE:
            return words(self.text)
        sign = r"\sim" if self.relation == DRAWN else "="
        return f"{_typeset(self.left)} {sign} {_typeset(self.right)}" + (
            rf" \quad {words(self._aside)}" if self._aside else ""
        )

    @property
    def _aside(self) -> str:
        """The words after the equation: the cells where it holds, and the remark."""
        return " ".join(filter(None, [self.cells and f"for {self.cells}", self.remark and f"({self.remark})"]))


def _unquoted(formula: str) -> str:
    """A formula on one line, without the backticks that quote names."""
    return " ".join(formula.replace("`", "").split())


def _typeset(formula: str) -> str:
    """A formula as LaTeX; as words, if it cannot be parsed."""
    try:
        return latex(parse(str(formula)).tree)
    except (SpecError, RecursionError):  # written out, a formula can pass a limit that its parts kept
        return words(_unquoted(formula))


def quoted(text: str) -> str:
    """Any text as one name of the formula language."""
    return text if re.fullmatch(NAME, text) else f"`{text.replace('`', '') or ' '}`"


def primed(axis: str) -> str:
    """The name, such as `size'`, of the second of an array's two copies of an axis."""
    return quoted(f"{axis}'")


def indexed(name: str, indices: Sequence[str]) -> str:
    return f"{name}[{', '.join(indices)}]" if indices else name


def written_lines(name: str, dimensions: Sequence[Dimension], value: Tree, after: Sequence[str] = ()) -> list[Line]:
    """The equations of one formula, or of formulas by label. `after` holds further indices, such as the time."""
    if isinstance(value, str):
        return [Line(indexed(name, [*_axis_names(dimensions), *after]), EQUALS, value)]
    return cell_lines(name, Cells.read(dimensions, value), after=after)


def cell_lines(
    name: str, cells: Cells, priors: Sequence[str] = (), axes: Sequence[str] = (), after: Sequence[str] = ()
) -> list[Line]:
    """One line for each block of cells that share a formula, however the spec happened to list them."""
    axes = axes or _axis_names(cells.dimensions)
    masks: dict[Text, Mask] = {}
    for text, mask in cells.in_use():
        masks[text] = masks.get(text, mask) | mask
    blocks = [(block, text) for text, mask in masks.items() for block in _blocks(mask)]
    lines = []
    for block, text in sorted(blocks, key=lambda pair: [positions[0] for positions in pair[0]]):
        indices = []
        conditions = []
        for axis, dimension, positions in zip(axes, cells.dimensions, block):
            # The covariates are listed nowhere else, so they are named even if a line holds for all of them.
            named = len(positions) < len(dimension) or dimension.name == "covariate"
            single = named and len(positions) == 1
            indices.append(quoted(dimension.labels[positions[0]]) if single else axis)
            if named and not single:
                conditions.append(f"{_unquoted(axis)} {_labels(dimension, positions)}")
        relation = DRAWN if text in priors else EQUALS
        lines.append(Line(indexed(name, [*indices, *after]), relation, text, "; ".join(conditions)))
    return lines


def _axis_names(dimensions: Sequence[Dimension]) -> list[str]:
    """The indices of an array. Of two copies of an axis the second is primed, as is a lone `other(axis)`."""
    names = [dimension.name for dimension in dimensions]
    indices = []
    for i, dimension in enumerate(dimensions):
        name = dimension.name
        lone_twin = is_twin(dimension.axis) and names.count(name) == 1
        indices.append(primed(name) if lone_twin or name in names[:i] else name)
    return indices


def _blocks(mask: Mask) -> Iterator[tuple[Integers, ...]]:
    """Splits the chosen cells into blocks, each given by its positions on every axis."""
    if mask.ndim == 0:
        yield ()
        return
    alike: dict[bytes, list[int]] = {}
    for i, row in enumerate(mask):
        if row.any():
            alike.setdefault(row.tobytes(), []).append(i)
    for rows in alike.values():
        for rest in _blocks(mask[rows[0]]):
            yield (np.array(rows), *rest)


def _labels(dimension: Dimension, positions: Integers) -> str:
    """The labels at `positions`, with runs of numbers shortened to `first..last`."""
    labels = dimension.labels
    if dimension.values is None or (dimension.given_labels and len(positions) <= 8):
        return ", ".join(labels[i] for i in positions)
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return ", ".join(labels[run[0]] + (f"..{labels[run[-1]]}" if len(run) > 1 else "") for run in runs)
