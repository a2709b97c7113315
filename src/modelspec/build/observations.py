"""The `observe` section: which cells count, and whether each observed value is possible at all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from modelspec import limits
from modelspec.build.demographic_noise import demographic_states
from modelspec.build.distribution_calls import require_whole_counts
from modelspec.build.parameters import require_whole
from modelspec.build.scope import Scope
from modelspec.build.weights import CellWeights
from modelspec.data.binding import BoundTable
from modelspec.data.cells import add_key
from modelspec.data.clock import Clock
from modelspec.data.codes import gap_codes
from modelspec.data.dimensions import refuse_twins
from modelspec.errors import Code, Doubt, Faults, Place, fault, how_many, listing
from modelspec.formula.distributions import Covariance, Dirichlet, Distribution, Multinomial, Multivariate, Univariate
from modelspec.formula.removals import Removals
from modelspec.graph.algebra import ONE, apply, equal, is_operation, less, take, total, where, without_names
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import (
    Axes,
    Axis,
    Constant,
    Integers,
    Mask,
    Node,
    Take,
    cells,
    constant,
    depends_on,
    in_order,
    shape,
    union,
)
from modelspec.graph.structure import presence
from modelspec.model.parts import Observation, first_cell, first_cell_at
from modelspec.spec.schema import ObservationSpec
from modelspec.spec.tree import Text, place_of


def observation(scope: Scope, key: Text, spec: ObservationSpec) -> Observation:
    """One entry of `observe`: its data, its distribution, and the cells that count."""
    faults = Faults()
    with faults.gather():
        datum = data_alone(scope, key)
    with faults.gather():
        distribution = scope.distribution(spec.distribution)
    with faults.gather():
        when = ONE if spec.when is None else data_alone(scope, spec.when)
    with faults.gather():
        times = ONE if spec.weights is None else data_alone(scope, spec.weights)
    faults.raise_any()
    require_whole_counts(distribution, scope.states.values(), spec.distribution.place or key.place)
    usable = where(presence(datum), 1 - _zeros(scope, datum), 0) if spec.zeros else presence(datum)
    observed, present, when, times, *aligned = scope.clock.align([datum, usable, when, times, *distribution.nodes])
    distribution = _checked(distribution.map(dict(zip(distribution.nodes, aligned)).__getitem__), observed, key)
    if type(distribution) is Multinomial and _is_of_hidden_count(scope, distribution):
        distribution = Removals.of(distribution, observed)
    axes = union(observed.axes, when.axes, distribution.axes)
    limits.enforce(cells(axes), limits.ARRAY_CELLS, "cells in one array")
    refuse_twins(axes, f"the observation `{key}`")
    _require_axes(scope, key, spec, datum, axes)

    due = evaluate_on(where(presence(when), when, 0), axes) != 0
    possible = due & _known(distribution, axes)
    counted = possible & (evaluate_on(present, axes) > 0)
    weights = cell_weights(scope, spec, times, axes, counted, distribution)
    possible = possible & weights.counting
    counted = counted & weights.counting
    if isinstance(distribution, Multinomial | Dirichlet):
        counted = _whole_compositions(counted, observed, axes, distribution.along)
    uses = _uses(scope.clock, datum, axes, counted)
    found = Observation(
        str(key), observed, distribution, axes, counted, counted, key.place, possible, datum, uses > 0, when
    )
    found = replace(found, weights=weights.where_counted(counted))
    _require_possible_values(scope, found)
    _account_for_each_value(scope, found, uses, usable, spec)
    _doubt_steps_of_records(scope, found)
    # A column with no values yet is one that a simulation is to fill.
    return found if counted.any() or evaluate(presence(datum)).any() else replace(found, planned=possible)


def cell_weights(
    scope: Scope, spec: ObservationSpec, times: Node, axes: Axes, observed: Mask, distribution: Distribution
) -> CellWeights:
    """How many `times` each cell counts, checked in the cells that are `observed`."""
    place = place_of(spec.weights)
    if extra := [axis.name for axis in times.axes if axis not in axes]:
        cause = f"the weights vary by {listing(extra)}, and the observed data do not"
        raise fault(Code.WRONG_AXES, cause, place, "Give one weight for each observed value.")
    weights = CellWeights.of(times, axes)
    if wrong := weights.wrong(observed, distribution):
        cell = first_cell(wrong[0], axes)
        cause = f"the weight `{spec.weights}` is {weights.values[tuple(cell.values())]:g}{_at(scope, cell)}"
        raise fault(Code.OBSERVATION, cause, source_place(scope.tables, scope.clock, times, cell) or place, wrong[1])
    return weights


def _at(scope: Scope, cell: Mapping[Axis, int]) -> str:
    """` at year 2004, site E1`; nothing for a cell with no axes."""
    labels = ", ".join(f"{axis.name} {scope.dimensions[axis.name].label(i)}" for axis, i in cell.items())
    return f" at {labels}" if labels else ""


def _zeros(scope: Scope, datum: Node) -> Constant:
    """Where the quantity is zero; or, if it is a logarithm, where the number behind it is."""
    zero = evaluate(datum) == 0
    columns = [column for _, column in sources(scope.tables, datum)]
    if _is_logarithm(without_names()(datum)):
        zero = np.isinf(evaluate(datum))
        if len(columns) == 1 and columns[0].axes == datum.axes:  # as in log(y + 1)
            zero = zero | (columns[0].values == 0)
    return constant(zero, datum.axes)


def _is_logarithm(node: Node) -> bool:
    """Whether `node` is a log of data, perhaps shifted and scaled."""
    linear = ("add", "subtract", "multiply", "divide", "negate")
    terms = in_order([node], lambda term: not (isinstance(term, Take) or is_operation(term, *linear)))
    return any(is_operation(term, "log", "log1p") and term.axes for term in terms)


def data_alone(scope: Scope, text: Text) -> Node:
    """What a formula means, which may use no parameter or state."""
    node = scope.node(text)
    if not node.constant:
        hint = "Write `table.column: distribution`, with the model's quantities inside the distribution."
        raise fault(Code.OBSERVATION, f"`{text}` should be a formula of data alone", text.place, hint)
    return node


def _checked(distribution: Distribution, observed: Node, key: Text) -> Distribution:
    """A distribution, checked for use as a likelihood, and given its axis if it is of a vector."""
    if isinstance(distribution, Covariance) or (isinstance(distribution, Univariate) and not distribution.proper):
        cause = f"`{distribution.name}` has no density, so `{key}` cannot follow it"
        raise fault(Code.DISTRIBUTION, cause, hint="Use one that has, such as `normal(mean, sd)`.")
    if isinstance(distribution, Multivariate):
        if not observed.axes:
            cause = f"`{distribution.name}` needs `{key}` to lie on an axis"
            raise fault(Code.WRONG_AXES, cause, hint="Give the table a column for that axis.")
        distribution = replace(distribution, axis=distribution.axis or observed.axes[-1])
        require_whole(distribution)
    return distribution


def _is_of_hidden_count(scope: Scope, sample: Multinomial) -> bool:
    """Whether its n is a number of individuals that is not known, and so is no effective sample size."""
    counts = [unknown.variable for unknown in scope.unknowns if unknown.prior.discrete]
    counts += [scope.states[name] for name in demographic_states(scope) if name in scope.states]
    return any(depends_on(n, counts) for n in sample.args[:-1])


def _require_axes(scope: Scope, key: Text, spec: ObservationSpec, datum: Node, axes: Axes) -> None:
    """Refuses a distribution that varies along an axis on which its data do not."""
    clock = scope.clock
    if extra := [axis.name for axis in axes if axis not in datum.axes and axis not in clock.axes]:
        cause = f"the distribution varies by {listing(extra)}, and the data `{key}` do not"
        hint = (
            _matching_hint(scope, datum, axes)
            or f"Sum over it, as in `sum(..., {extra[0]})`; pick one label; or give the table a column `{extra[0]}`."
        )
        raise fault(Code.WRONG_AXES, cause, key.place, hint)
    if clock.axis in axes:
        clock.require_dates(f"observing `{key}` through time")
    if not spec.when and not clock.axes.intersection(axes).issubset(datum.axes):
        hint = "Say which step they were taken at, such as `when: month == 8`, beside `as`."
        if clock.axes.isdisjoint(datum.axes):
            hint = (
                "If they were all taken at one step, say which, such as `when: t == 0`, beside `as`. "
                "Otherwise give the table a column of times, and no `rows`; replicates then need an axis of their own."
            )
        cause = f"the data `{key}` are coarser than the time step"
        raise fault(Code.OBSERVATION, cause, key.place, _matching_hint(scope, datum, axes) or hint)


def _record_tables(scope: Scope, datum: Node) -> list[BoundTable]:
    """The tables with `rows` whose records are cells of `datum`."""
    tables = dict.fromkeys(table for table, _ in sources(scope.tables, datum))
    return [table for table in tables if table.entry.rows and table.axes[0] in datum.axes]


def _matching_hint(scope: Scope, datum: Node, axes: Axes) -> str:
    """For records that have columns for the axes which their distribution varies by, how to use those."""
    lacking = tuple(axis for axis in axes if axis not in datum.axes)
    for table in _record_tables(scope, datum):
        if matching := table.matching_hint(lacking):
            return f"With `rows`, no column of `{table.name}` indexes it, so {matching}."
    return ""


def _doubt_steps_of_records(scope: Scope, found: Observation) -> None:
    """Warns if records of several times are all set against one step."""
    clock = scope.clock
    for table in _record_tables(scope, found.datum) if clock.axis in found.axes else ():
        header = table.column_for(clock.axis)
        if header is None:
            continue
        rows = evaluate_on(total(constant(found.counted, found.axes), set(found.axes) - set(table.axes)), table.axes)
        times = set(table.table.labels(header)[0][rows > 0].tolist())
        steps = set(np.nonzero(found.counted)[found.axes.index(clock.axis)].tolist())
        if len(times) > len(steps) == 1:
            remedy = table.matching_hint((clock.axis,)) or "take out `rows`, so that the column indexes the table"
            warning = (
                f"Every value of `{found.name}` is set against {clock.time.name} {clock.time.label(steps.pop())}, "
                f"though the column `{header}` differs among them. If it says when they were taken, {remedy}."
            )
            scope.notes.append(Doubt(warning))


def _known(distribution: Distribution, axes: Axes) -> Mask:
    """Where the data that the distribution uses are present."""
    known = np.ones([axis.size for axis in axes], dtype=bool)
    for node in distribution.nodes:
        present = presence(node)
        known &= evaluate_on(equal(total(1 - present, set(present.axes) - set(axes)), 0), axes) > 0
    return known


def _whole_compositions(counted: Mask, observed: Node, axes: Axes, along: Axis) -> Mask:
    """A composition counts if all its classes are present and it holds something."""
    values = np.where(counted, evaluate_on(observed, axes), 0)
    i = axes.index(along)
    return counted & counted.all(axis=i, keepdims=True) & values.any(axis=i, keepdims=True)


def _require_possible_values(scope: Scope, found: Observation) -> None:
    """Refuses data that the distribution cannot give, whatever its parameters."""
    values = evaluate_on(found.observed, found.axes)
    for wrong, problem, hint in _impossible(found):
        bad = found.counted & (evaluate_on(wrong, found.axes) != 0)
        if bad.any():
            cell = first_cell(bad, found.axes)
            more = int(bad.sum()) - 1
            others = f" ({more:,} more {_are(more)} too)" if more else ""
            cause = f"`{found.name}` is {values[tuple(cell.values())]:g}{_at(scope, cell)}, {problem}{others}"
            place = source_place(scope.tables, scope.clock, found.observed, cell)
            hint = _gap_code_hint(scope, found, cell) or hint
            raise fault(Code.IMPOSSIBLE_VALUE, cause, place or found.place, hint)


def _gap_code_hint(scope: Scope, found: Observation, cell: Mapping[Axis, int]) -> str:
    """A hint for an impossible value that looks like a code for a gap; otherwise empty."""
    here = on_every_clock_axis(scope.clock, cell)
    for _, column in sources(scope.tables, found.observed):
        coded = np.isin(column.values, [-1, *gap_codes(column.values)])
        if (own := first_cell_at(coded, column.axes, here)) is not None:
            code = f"{column.values[tuple(own.values())]:.10g}"
            return f"Correct the value. Is {code} a code for a gap? " + add_key(f"missing: ['{code}']")
    return ""


def _impossible(found: Observation) -> Iterator[tuple[Node, str, str]]:
    """Each way in which a value can be impossible: the cells where it is, the problem, and a hint."""
    distribution = found.distribution
    y = found.observed
    zeros = (
        "If the zeros are real, use a distribution that allows them, such as `poisson`: leaving them out would bias "
        "the fit upwards. Only if 0 means that nothing was measured, add `zeros: missing`."
    )
    finite = constant(np.isfinite(evaluate(y)), y.axes)
    yield 1 - finite, "which is not a finite number", "Check the data behind it. " + zeros
    which = f"which `{distribution.name}` cannot give"
    if not isinstance(distribution, Univariate):
        if distribution.name != "mvnormal":
            yield less(y, 0), which, "Correct the value."
        if isinstance(distribution, Dirichlet):
            yield equal(y, 0), which, "Pool the rare classes, or observe counts with `multinomial`."
            off = apply("absolute", total(y, [distribution.along]) - 1)
            yield less(0.02, off), "where the shares do not sum to 1", "Divide them by their sum."
        return
    if not (distribution.shift.constant and distribution.scale.constant):
        return
    x = (y - distribution.shift) / distribution.scale
    lo, hi = distribution.base_support()
    if distribution.family.open_at_zero:
        yield equal(x, 0), which, zeros
    if distribution.name == "beta":
        yield equal(x, 1), which, "Shares must lie strictly between 0 and 1. For counts, use `binomial`."
    for outside in (lo and less(x, lo), hi and less(hi, x)):
        if outside and outside.constant:
            yield outside, which, "Correct the value, or choose another distribution."
    if distribution.discrete:
        whole = np.isclose(evaluate(x), np.round(evaluate(x)), rtol=1e-9, atol=1e-9)
        yield constant(~whole, x.axes), which, "It gives whole numbers. Observe the counts, or use `lognormal`."


def _uses(clock: Clock, datum: Node, axes: Axes, counted: Mask) -> Integers:
    """How many of the `counted` cells, which lie on `axes`, hold each cell of `datum`."""
    numbering = constant(np.arange(cells(datum.axes)).reshape(shape(datum.axes)), datum.axes)
    numbered = clock.align([numbering, constant(0, axes)])[0]
    uses = np.bincount(evaluate_on(numbered, axes)[counted].astype(int), minlength=cells(datum.axes))
    return uses.reshape(shape(datum.axes))


def _account_for_each_value(
    scope: Scope, found: Observation, uses: Integers, usable: Node, spec: ObservationSpec
) -> None:
    """Refuses a value that is used more than once, and notes any that are not used."""
    datum = found.datum
    if uses.max() > 1:
        cause = f"`when` holds at {uses.max()} steps for a single value of `{found.name}`"
        raise fault(Code.OBSERVATION, cause, (spec.when or Text("")).place, "Let it pick one step for each value.")
    values = evaluate(datum).ravel()
    present = evaluate_on(presence(datum), datum.axes).ravel() > 0
    kept = evaluate_on(usable, datum.axes).ravel() > 0
    tallied = any(table.entry.tally for table, _ in sources(scope.tables, datum))
    if zeros := int((present & ~kept).sum()):
        scope.notes.append(f"{how_many(zeros, 'zero')} of `{found.name}` {_are(zeros)} treated as missing.")
    if idle := int((kept & ~found.used.ravel() & ~(tallied & (values == 0))).sum()):
        reason = "`when` does not hold, or " if spec.when else ""
        reason += "the weight is 0 or missing, or " if spec.weights else ""
        reason += f"data that {'its' if idle == 1 else 'their'} distribution needs are missing"
        scope.notes.append(f"{how_many(idle, 'value')} of `{found.name}` {_are(idle)} left out: {reason}.")
    if any(column.name in table.filled for table, column in sources(scope.tables, datum)):
        warning = (
            f"`{found.name}` comes from a table with `fill`, so filled values count as observed. "
            "List the file twice under `data`: with `fill` for the covariates, and without it for what is observed."
        )
        scope.notes.append(Doubt(warning))


def _are(count: int) -> str:
    return "is" if count == 1 else "are"


def sources(tables: Mapping[str, BoundTable], *nodes: Node) -> list[tuple[BoundTable, Constant]]:
    """The columns that `nodes` use."""
    columns = [node for node in in_order(nodes) if isinstance(node, Constant) and "." in node.name]
    return [(tables[name], node) for node in columns if (name := node.name.partition(".")[0]) in tables]


def on_every_clock_axis(clock: Clock, cell: Mapping[Axis, int]) -> dict[Axis, int]:
    """`cell`, with its year, month and season too."""
    if clock.axis not in cell:
        return dict(cell)
    looked_up = {axis: take(positions, {clock.axis: cell[clock.axis]}) for axis, positions in clock.lookups.items()}
    return {**{axis: int(evaluate(position)) for axis, position in looked_up.items()}, **cell}


def source_place(tables: Mapping[str, BoundTable], clock: Clock, node: Node, cell: Mapping[Axis, int]) -> Place | None:
    """The row of the first table behind one cell of `node`."""
    cell = on_every_clock_axis(clock, cell)
    while node.args:
        if isinstance(node, Take):  # as in `lead(x)`, whose value comes from another row
            picked = {axis: take(positions, cell) for axis, positions in node.index}
            cell |= {axis: int(evaluate(position)) for axis, position in picked.items() if not position.axes}
        node = next((arg for arg in node.args if sources(tables, arg)), ONE)
    return next((table.place(cell) for table, _ in sources(tables, node)), None)
