"""Parameters: which cells are fixed and which are estimated, with their priors and starting values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from modelspec import limits
from modelspec.build.scope import Scope
from modelspec.data.dimensions import Dimension, spelling
from modelspec.errors import Code, Faults, fault, how_many, listing, located
from modelspec.formula.distributions import (
    Covariance,
    Dirichlet,
    DirichletMultinomial,
    Distribution,
    Multinomial,
    Multivariate,
    Univariate,
)
from modelspec.graph.algebra import ZERO, identity, named, rename, take, where
from modelspec.graph.evaluate import evaluate_on
from modelspec.graph.nodes import (
    CELLS,
    Array,
    Axes,
    Axis,
    Constant,
    Mask,
    Node,
    constant,
    run,
    variable,
    variables_in,
)
from modelspec.model.cells import CELL_MASK, UNSET, Cells, split_key
from modelspec.model.lagged_states import state_and_lag
from modelspec.model.parts import PARAMETER, Quantity, Unknown
from modelspec.spec.tree import Text, Tree, is_number, place_of


def define_parameter(scope: Scope, name: Text, written: Cells, sparse: bool = False) -> Node:
    """Adds a parameter to the scope, and returns it. If it is `sparse`, cells that are left out are zero."""
    apply_settings(scope, name, written)
    if not sparse:
        written.require_all(name, name.place)
    node = named(PARAMETER, str(name), assemble(scope, name, written, estimate=True))
    return scope.add_parameter(name, Quantity(node, written.dimensions, name.place, written))


def read_array(scope: Scope, name: Text, dimensions: Iterable[Dimension], value: Tree) -> Node:
    """The array that a formula gives, or formulas by label, with no distribution among them."""
    if isinstance(value, Text):
        return scope.node(value)
    with located(name.place):
        written = Cells.read(tuple(dimensions), value)
        written.require_all(name, name.place)
        return assemble(scope, name, written, estimate=False)


def assemble(scope: Scope, name: str, cells: Cells, estimate: bool) -> Node:
    """One array from its cells' formulas. If `estimate`, a distribution among them is a prior."""
    numbers = np.array([float(text) if is_number(text) else np.inf for text in cells.texts] + [0.0])
    is_numeric = np.isfinite(numbers)[cells.choice]
    node: Node | None = (
        constant(np.where(is_numeric, numbers[cells.choice], 0), cells.axes, name) if is_numeric.any() else None
    )
    formulas = replace(cells, choice=np.where(is_numeric, UNSET, cells.choice)).in_use()
    faults = Faults()
    if node is None and len(formulas) > 1 and not scope.clock.axes.isdisjoint(cells.axes):
        node = ZERO  # `MeanEnvironment` averages over time term by term, and so needs 0 beneath each formula
    for text, mask in formulas:
        with faults.gather(text.place):
            value = scope.value(text) if estimate else scope.node(text)
            if isinstance(value, Distribution):
                value = _estimated(scope, name, cells, mask, value, text)
            chosen = constant(mask, cells.axes, CELL_MASK)
            node = value if node is None else where(*scope.clock.align([chosen, value, node]))
    faults.raise_any()
    assert node is not None
    return node


def apply_settings(scope: Scope, name: str, cells: Cells) -> None:
    """Fix the cells that `--set` names. Of a whole array or row, those are the estimated cells, if it has any."""
    for key, text in scope.settings.get(name, []):
        with located(key.place):
            labels = split_key(key)[1]
            mask = cells.at(labels)
            if len(labels) < len(cells.dimensions):
                estimated = mask & estimated_cells(scope, cells)
                mask = estimated if estimated.any() else mask & (cells.choice != UNSET)
        if mask.any():
            cells.assign(mask, text)
            scope.settings_used.append(key)


def estimated_cells(scope: Scope, cells: Cells) -> Mask:
    """The cells that are given a prior."""
    estimated = np.zeros(cells.choice.shape, dtype=bool)
    for text, mask in cells.in_use():
        if not is_number(text) and scope.is_distribution(text):
            estimated |= mask
    return estimated


def _estimated(scope: Scope, name: str, cells: Cells, mask: Mask, prior: Distribution, text: Text) -> Node:
    """Registers the cells of `mask` as unknown, and returns them as an array on the parameter's axes."""
    count = int(mask.sum())
    limits.enforce(count**2 if isinstance(prior, Covariance) else count, limits.PARAMETERS, "estimated parameters")
    prior = _checked(scope, name, cells, mask, prior)
    if isinstance(prior, Covariance):
        return _covariance(scope, name, cells, prior, text)
    # The variable lists the chosen cells along an axis of its own; or the chosen vectors, with their parts on a second.
    order = list(range(len(cells.axes)))
    outer = cells.axes
    outer_mask = mask
    joint_along = prior.along if isinstance(prior, Multivariate) else None
    if isinstance(prior, Multivariate):
        along = cells.axes.index(prior.along)
        order.append(order.pop(along))
        outer = tuple(axis for axis in cells.axes if axis != prior.along)
        outer_mask = np.asarray(mask.any(axis=along))
    own = Axis(CELLS, f"<cells of {name}>", int(outer_mask.sum()))
    inward, outward = _look_ups(own, outer, outer_mask)
    if isinstance(prior, Multivariate):
        part = Axis(CELLS + 1, f"<parts of {name}>", prior.along.size)
        inward |= {prior.along: run(part), prior.along.twin: run(part.twin)}
        outward[part] = run(prior.along)
        prior = replace(prior, axis=part)
    unknown = variable(f"{name}#{int(np.argmax(mask))}", outward)
    # For each cell of the variable, its place among the chosen cells in the parameter's own order.
    places = (np.cumsum(mask).reshape(mask.shape) - 1).transpose(order)[mask.transpose(order)]
    start = _start(scope, name, cells.dimensions)[mask][places].reshape([axis.size for axis in unknown.axes])
    random_effect = _is_random_effect(prior)
    prior = prior.map(lambda node: take(node, inward))
    cell_names = cells.names(name, mask)
    names = tuple(cell_names[place] for place in places.tolist())
    scope.unknowns.append(
        Unknown(name, unknown, prior, str(text), names, start, random_effect, text.place, joint_along)
    )
    return take(unknown, outward)


def _require_continuous_parents(scope: Scope, name: str, prior: Distribution) -> None:
    """Discrete parameters are summed out first, which cannot be done if a continuous one is drawn from them."""
    used = variables_in(*prior.nodes)
    for parent in (unknown for unknown in scope.unknowns if unknown.prior.discrete and unknown.variable in used):
        cause = f"the prior of `{name}`, which is continuous, uses the discrete parameter `{parent.parameter}`"
        hint = f"Take it out of the prior, and combine the two in a rate, as in `{name} + shift * {parent.parameter}`."
        raise fault(Code.PARAMETER, cause, hint=hint)


def _is_random_effect(prior: Distribution) -> bool:
    """Whether a prior is discrete, or uses an estimated parameter. One with no density is only a bound."""
    if prior.discrete:
        return True
    has_density = not isinstance(prior, Univariate) or prior.proper
    return has_density and not all(node.constant for node in prior.nodes)


def _look_ups(own: Axis, axes: Axes, chosen: Mask) -> tuple[dict[Axis, Constant], dict[Axis, Constant]]:
    """Indices that read an array on `axes` along `own`, which lists its `chosen` cells; and the way back."""
    if not axes:
        return {}, {}
    if len(axes) == 1 and chosen.all():
        return {axes[0]: run(own)}, {own: run(axes[0])}
    inward = {axis: constant(positions, [own]) for axis, positions in zip(axes, np.nonzero(chosen))}
    numbering = np.maximum(np.cumsum(chosen).reshape(chosen.shape) - 1, 0)
    return inward, {own: constant(numbering, axes)}


def _checked(scope: Scope, name: str, cells: Cells, mask: Mask, prior: Distribution) -> Distribution:
    """`prior`, checked for use on the cells of `mask`, and given its axis if it is of a vector."""
    if isinstance(prior, Multinomial) and len(prior.args) < 2:
        hint = "Write `multinomial(1, p)` for one class among several."
        raise fault(Code.WRONG_ARGUMENTS, f"nothing says how many individuals `{name}` holds", hint=hint)
    if not prior.discrete:
        _require_continuous_parents(scope, name, prior)
    if any(state_and_lag(each)[0] in scope.states.values() for each in variables_in(*prior.nodes)):
        raise fault(Code.PARAMETER, f"the prior of `{name}` depends on a state", hint="Use `noise` on a state.")
    if isinstance(prior, Multivariate):
        prior = _on_its_axis(name, cells, mask, prior)
    if scope.clock.axis in cells.axes:
        prior = prior.map(scope.clock.stepwise)
    if extra := [spelling(axis) for axis in prior.axes if axis not in cells.axes]:
        hint = f"Write `{name}[{', '.join([*map(spelling, cells.axes), *extra])}]`."
        cause = f"the prior of `{name}` varies by {listing(extra)}, and `{name}` does not"
        raise fault(Code.WRONG_AXES, cause, hint=hint)
    if isinstance(prior, Univariate) and prior.scale.constant and not evaluate_on(prior.scale, prior.axes).all():
        raise fault(Code.DISTRIBUTION, f"the prior of `{name}` is scaled by 0", hint="Fix the parameter at a number.")
    return prior


def _on_its_axis(name: str, cells: Cells, mask: Mask, prior: Multivariate) -> Multivariate:
    """The prior of a vector, along the axis of its covariance matrix, or else the parameter's last."""
    if prior.axis and prior.axis not in cells.axes:
        cause = f"the prior of `{name}` is correlated across {prior.axis.name}, and `{name}` lacks that axis"
        hint = f"Write `{name}[{', '.join([*map(spelling, cells.axes), prior.axis.name])}]`."
        raise fault(Code.WRONG_AXES, cause, hint=hint)
    along = cells.axes.index(prior.axis) if prior.axis else -1
    if not cells.dimensions or (mask.any(axis=along) != mask.all(axis=along)).any():
        which = f"the axis `{prior.axis.name}`" if prior.axis else "an array's last axis"
        hint = f"Write `{name}[axis]`, and give or fix all the cells along that axis together."
        raise fault(Code.WRONG_AXES, f"`{prior.name}` covers the whole of {which}", hint=hint)
    prior = replace(prior, axis=cells.axes[along])
    require_whole(prior)
    return prior


def require_whole(vector: Multivariate) -> None:
    """Checks a distribution against the axis that its use has given it."""
    size = vector.along.size
    if isinstance(vector, Dirichlet) and (len(vector.args) not in (1, size) or size < 2):
        cause = f"`dirichlet` has {how_many(len(vector.args), 'concentration')} for {how_many(size, 'cell')}"
        raise fault(Code.WRONG_ARGUMENTS, cause, hint=f"Give one for each `{vector.along.name}`, of two or more.")
    if isinstance(vector, DirichletMultinomial) and vector.along in vector.size.axes:
        cause = f"the size of `{vector.name}` varies by {vector.along.name}"
        raise fault(Code.WRONG_AXES, cause, hint="Give one size for the whole composition.")
    if vector.name == "mvnormal":
        limits.enforce(size**2, limits.ARRAY_CELLS, "cells in one array")


def _covariance(scope: Scope, name: str, cells: Cells, prior: Covariance, text: Text) -> Node:
    """Registers a whole covariance matrix as unknown, and returns it on the parameter's axis and its twin."""
    if len(cells.dimensions) != 1:
        raise fault(Code.WRONG_AXES, "a covariance matrix lies on one axis", hint=f"Write `{name}[axis]`.")
    (dimension,) = cells.dimensions
    axis = prior.along
    part = Axis(CELLS + 1, f"<parts of {name}>", axis.size)
    unknown = variable(f"{name}#0", [part, part.twin])
    names = [f"{name}[{row},{column}]" for row in dimension.labels for column in dimension.labels]
    start = _covariance_start(scope, name, dimension)
    scope.unknowns.append(
        Unknown(name, unknown, replace(prior, axis=part), str(text), tuple(names), start, False, text.place)
    )
    return rename(unknown, {part: axis, part.twin: axis.twin})


def square(dimension: Dimension) -> tuple[Dimension, Dimension]:
    """The two dimensions of a square matrix on an axis: that axis, and its twin."""
    return dimension, dimension.twin


def is_matrix(dimensions: Sequence[Dimension], value: Tree) -> bool:
    """Whether `name[axis]` is given rows of values, which makes it a covariance matrix on that axis."""
    rows = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    return len(dimensions) == 1 and bool(rows) and all(isinstance(row, list | dict) for row in rows)


def _covariance_start(scope: Scope, name: str, dimension: Dimension) -> Array:
    """What `values` says of a covariance matrix. One triangle is enough."""
    given = scope.spec.values.get(Text(name))
    if isinstance(given, dict) and given.keys() == {"variance", "covariance"}:
        matrix = where(identity(dimension.axis), scope.node(given["variance"]), scope.node(given["covariance"]))
        if not matrix.constant or matrix.axes != identity(dimension.axis).axes:
            raise fault(Code.PARAMETER, f"the values of `{name}` should be numbers", place_of(given), "Give two.")
        return np.array(evaluate_on(matrix, matrix.axes))
    start = _start(scope, name, square(dimension))
    return np.where(np.isnan(start), start.T, start)


def _start(scope: Scope, name: str, dimensions: Sequence[Dimension]) -> Array:
    """What `values` says of a parameter, cell by cell."""
    cells = Cells.empty(dimensions)
    axis_names = [dimension.name for dimension in dimensions]
    for key, value in scope.values.get(name, []):
        labels = split_key(key)[1]
        with located(key.place):
            if labels and labels not in (axis_names, list(map(spelling, cells.axes))):
                cells.at(labels)
                cells.write(value, cells.positions(labels))
            else:
                cells.write(value)
    start = np.array([float(text) if is_number(text) else np.nan for text in cells.texts] + [np.nan])[cells.choice]
    for text, mask in replace(cells, choice=np.where(np.isnan(start), cells.choice, UNSET)).in_use():
        node = scope.node(text)
        if not node.constant or not set(node.axes) <= set(cells.axes):
            cause = f"the value of `{name}` should be a number"
            raise fault(Code.PARAMETER, cause, text.place, "It may use data and fixed parameters on its own axes.")
        start = np.where(mask, evaluate_on(node, cells.axes), start)
    return np.asarray(start)
