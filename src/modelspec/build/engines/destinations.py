"""Where a transition sends individuals: each entry of its `to`, or its `matrix`, as a move along one axis."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modelspec.build.engines.mesh import arrivals, shares, times_bin_width
from modelspec.build.parameters import assemble, square
from modelspec.build.scope import Scope
from modelspec.data.cells import ReadOptions
from modelspec.data.dimensions import Dimension, is_twin, refuse_twins
from modelspec.data.matrices import read_matrix
from modelspec.data.numbers import label_key
from modelspec.data.sheets import open_sheet
from modelspec.errors import Code, SpecError, fault
from modelspec.formula.distributions import Univariate
from modelspec.formula.functions import OVER_AXES
from modelspec.formula.syntax import Call, Name, Pick, parse
from modelspec.graph.algebra import ONE, ZERO, equal, fill, identity, less, total, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Axis, Constant, Named, Node, constant, in_order
from modelspec.model.cells import Cells
from modelspec.model.parts import Weights
from modelspec.spec.tree import Text, Tree, is_number

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


@dataclass(frozen=True)
class Move:
    """Where one axis goes: `factor` spreads it over the axis's twin, or `positions` sends it to one cell."""

    dimension: Dimension
    factor: Node = ONE
    positions: Constant | None = None
    distribution: Univariate | None = None
    weights: Weights | None = None

    @property
    def axis(self) -> Axis:
        return self.dimension.axis

    @property
    def needs(self) -> set[Axis]:
        return {*self.factor.axes, *(self.positions.axes if self.positions else ())}


def move_to(scope: Scope, transition: Text, dimension: Dimension, written: Tree, can_stay: bool) -> Move:
    """The move for one entry of `to`: a label, a formula, weights, a distribution, a density, or shares by label.

    Individuals `can_stay` if they come from a state that has this axis.
    """
    if isinstance(written, dict) and dimension.edges is not None and list(written) == ["density"]:
        return _by_density(scope, transition, dimension, written["density"])
    if not isinstance(written, Text):
        return _by_label(scope, transition, dimension, written)
    is_bare_word = written.isidentifier() and not scope.defines(written)
    if dimension.values is None and (is_bare_word or dimension.find(written) is not None):
        return Move(dimension, positions=constant(dimension.position(written)))
    # Here the name of a labelled axis counts its labels from 1, so that `stage + 1` is the next stage.
    value = scope.value(written, {dimension.name: dimension.node})
    if isinstance(value, Node):
        destination = scope.clock.stepwise(value)
        if dimension.axis.twin in destination.axes or _mentions_twin(scope, written):
            return _by_weights(Weights(dimension, destination, can_stay))
        return (_to_known_cell if destination.constant else _to_changing_cell)(dimension, destination, written)
    if not isinstance(value, Univariate):
        hint = "Use a distribution of one number."
        raise fault(Code.DISTRIBUTION, f"`{value.name}` cannot be a destination", hint=hint)
    distribution = value.map(scope.clock.stepwise)
    hint = "A distribution gives the shares of all destinations already. For weights, write a formula such as `dnorm`."
    refuse_twins(distribution.axes, f"the distribution of `{transition}`", hint)
    return Move(dimension, shares(distribution, dimension), distribution=distribution)


def _mentions_twin(scope: Scope, formula: Text) -> bool:
    """Whether a formula is about pairs of cells, even if in this variant it happens to be the same for them all."""
    pending = [parse(formula).tree]
    while pending:
        part = pending.pop()
        if isinstance(part, Call) and part.function == "other":
            return True
        if isinstance(part, Name) and any(is_twin(d.axis) for d in scope.declared_dimensions(part.text)):
            return True
        if not (isinstance(part, Pick) or (isinstance(part, Call) and part.function in OVER_AXES)):
            pending += part.parts  # a pick or a sum may take the second axis away again
    return False


def _by_weights(weights: Weights) -> Move:
    """`to: {site: exp(-abs(km - other(km)) / reach)}`: each source's weights, scaled to sum to 1."""
    dimension = weights.dimension
    destinations = [dimension.axis.twin]
    node = fill(weights.node, destinations)
    if dimension.edges is not None:
        node = times_bin_width(node, dimension)
    sums = total(node, destinations)
    if sums.constant and evaluate(sums).all():
        return Move(dimension, node / sums, weights=weights)
    stranded = equal(sums, 0)
    staying = identity(dimension.axis) if weights.can_stay else ZERO
    return Move(dimension, where(stranded, staying, node / where(stranded, 1, sums)), weights=weights)


def _by_density(scope: Scope, transition: Text, dimension: Dimension, formula: Text) -> Move:
    """`to: {size: {density: FORMULA}}`, a formula in `size` and `size_next`. It is used as written."""
    density = scope.clock.stepwise(scope.node(formula, {f"{dimension.name}_next": arrivals(dimension)}))
    _refuse_negative(density, f"the density that `{transition}` spreads over `{dimension.name}`")
    return Move(dimension, times_bin_width(density, dimension))


def _by_label(scope: Scope, transition: Text, dimension: Dimension, written: Tree) -> Move:
    """`to: {stage: {small: 0.7, large: 0.3}}`; labels that are left out get none."""
    cells = Cells.read(square(dimension)[1:], written)
    share = scope.clock.stepwise(assemble(scope, transition, cells, estimate=False))
    _refuse_negative(share, f"a share that `{transition}` sends along `{dimension.name}`")
    if share.constant and (most := evaluate(total(share, cells.axes)).max()) > 1 + 1e-6:
        scope.notes.append(f"The shares that `{transition}` sends along `{dimension.name}` sum to {most:.4g}, over 1.")
    return Move(dimension, share)


def _refuse_negative(node: Node, what: str) -> None:
    if node.constant and (lowest := evaluate(node).min()) < 0:
        raise fault(Code.RATE_OUT_OF_RANGE, f"{what} falls to {lowest:.4g}", hint="It must be zero or more.")


def _to_changing_cell(dimension: Dimension, destination: Node, text: Text) -> Move:
    """A move to the label that a formula gives, where that is estimated or depends on a state."""
    if dimension.edges is not None:
        cause = f"a destination on `{dimension.name}` that is estimated, or depends on a state, needs some spread"
        raise fault(Code.TRANSITION, cause, hint=f"Write `normal({text}, sd)`.")
    arrival = arrivals(dimension)
    last = constant(dimension.node.values.max())
    beyond = less(last, destination) * equal(arrival, last) if dimension.plus_group else ZERO
    return Move(dimension, equal(destination, arrival) + beyond)


def _to_known_cell(dimension: Dimension, destination: Node, text: Text) -> Move:
    """A move to the cell that a formula of data and fixed numbers gives."""
    known = dimension.node.values
    wanted = evaluate(destination)
    positions = dimension.positions(wanted)
    above = wanted > known.max()
    below = wanted < known.min()
    outside = positions < 0
    # A formula may pass an end of the axis. A plain number that does so is a mistake.
    strays = outside & (~(above | below) | (is_number(text) and not dimension.plus_group))
    if strays.any():
        stray = f"{np.extract(strays, wanted)[0]:g}"
        cause = f"the destination `{stray}` is not on `{dimension.name}`"
        raise fault(Code.UNKNOWN_LABEL, cause, hint=dimension.hint(stray))
    keeps_both_ends = dimension.edges is not None and dimension.eviction != "lose"
    lost = outside & ~(keeps_both_ends | (above & dimension.plus_group))
    top = len(dimension) - 1 if keeps_both_ends else known.argmax()
    positions = np.where(outside, np.where(above, top, 0), positions)
    kept: Node = constant(~lost, destination.axes) if lost.any() else ONE
    if any(isinstance(node, Named) for node in in_order([destination])):
        kept = kept * equal(destination, destination)  # 1, but it keeps the formula's parameters in the model
    return Move(dimension, kept, constant(positions, destination.axes))


def move_by_matrix(scope: Scope, transition: Text, shared: Sequence[Dimension], written: Tree) -> Move:
    """A matrix lies on the one of the `shared` axes whose labels it has, or else on the last of its size."""
    if not shared:
        cause = f"the `matrix` of `{transition}` needs an axis that both its states have"
        raise fault(Code.TRANSITION, cause, hint="Between states on different axes, use `rate` and `to`.")
    if isinstance(written, Text) and not written.lower().endswith(_TABLE_SUFFIXES):
        cause = "`matrix` should be a list of rows, or a file's name"
        raise fault(Code.TRANSITION, cause, hint="Files end in .csv or .xlsx.")
    fitting = _fitting(scope, shared, written) if len(shared) > 1 else shared
    dimension = (fitting or shared)[-1]
    if len(fitting) > 1:
        scope.notes.append(
            f"The matrix of `{transition}` fits several axes, and is taken to be on `{dimension.name}`. "
            "To choose, label its rows."
        )
    columns, rows = square(dimension)
    if isinstance(written, Text):
        values, notes = scope.library.matrix(written, dimension.labels)
        scope.notes += notes
        return Move(dimension, constant(values, [rows.axis, columns.axis]))
    cells = Cells.read([rows, columns], written)
    return Move(dimension, scope.clock.stepwise(assemble(scope, transition, cells, estimate=False)))


def _fitting(scope: Scope, shared: Sequence[Dimension], written: Tree) -> Sequence[Dimension]:
    """Those of the `shared` axes that a matrix could lie on, by its labels or its size."""
    if isinstance(written, dict):
        labels = [label for label in written if label != "else" and ".." not in label]
        return [each for each in shared if all(each.find(label) is not None for label in labels)]
    if not isinstance(written, Text):
        return [each for each in shared if isinstance(written, list) and len(written) == len(each)]
    path = scope.library.path(written)
    question = ("axes of a matrix", path, tuple((each.name, tuple(each.labels)) for each in shared))
    names = scope.library.remembered(question, lambda: [each.name for each in _fitting_file(shared, path, written)])
    return [each for each in shared if each.name in names]


def _fitting_file(shared: Sequence[Dimension], path: Path, written: Text) -> Sequence[Dimension]:
    """Those of the `shared` axes that the matrix in a file could lie on."""
    readable = []
    for dimension in shared:
        with suppress(SpecError):
            read_matrix(path, dimension.labels)
            readable.append(dimension)
    sheet = open_sheet(path, ReadOptions(), written.place)
    words = {label_key(sheet.clean(cell)) for _, cells in sheet.rows for cell in cells}
    named = [each for each in shared if each.values is None and not words.isdisjoint(map(label_key, each.labels))]
    return named or readable
