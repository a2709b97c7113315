"""Warnings of totals that lack some of their terms.

A sum skips gaps in the data. So a total with a gap is too small beside a total of the model, which has none; and beside
the other totals of its own series, it is a decline that never happened.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from modelspec.build.observations import sources
from modelspec.build.probing import arbitrary_values, at_cells, reach
from modelspec.errors import listing
from modelspec.graph.algebra import ZERO, equal, is_operation, less, total
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Axis, Mask, Node, Sum, in_order
from modelspec.graph.structure import presence
from modelspec.model.parts import Model, Observation


def in_observation(model: Model, found: Observation) -> list[str]:
    return list(_partial_totals(model, found)) if found.contents.has_gaps else []


def in_dynamics(model: Model, nodes: Sequence[Node]) -> list[str]:
    """For totals of data, such as a catch over all fleets, of which only some are whole."""
    totals = [each for each in _sums_with_gaps(nodes) if each.constant and not _is_average(model, each, nodes)]
    return [warning for each in totals for warning in _uneven(model, each, _uneven_cells(each))]


def _partial_totals(model: Model, found: Observation) -> Iterator[str]:
    """A warning for each sum in an observation that skips gaps which the other side does not."""
    data = [found.observed]
    modelled = list(found.distribution.nodes)
    for own, opposite in ((data, modelled), (modelled, data)):
        for summed in _sums_with_gaps(own):
            matching = _sums_like(model, summed, opposite)
            if any(_is_zero_at_gaps(model, other, summed) for other in matching):
                continue
            if own is data:  # a total of the data is set against a total of the model's own quantities
                matching = [other for other in matching if not other.constant]
            elif summed.constant:  # a total of covariates is no counterpart of the data's
                matching = []
            if matching:
                partial = _partial_cells(summed)
            elif _is_average(model, summed, own) or _is_scaled_to_match(model, summed, opposite):
                continue
            else:
                partial = _uneven_cells(summed)
            affected = found.counted & reach(summed, partial, own, found.axes)
            if affected.any() and (own is data or matching):
                yield _mismatch(model, found, summed, affected, in_data=own is data)
            elif affected.any():
                yield from _uneven(model, summed, partial)


def _mismatch(model: Model, found: Observation, summed: Sum, affected: Mask, in_data: bool) -> str:
    """The words of that warning."""
    column = _column_with_gaps(model, summed)
    over = listing(axis.name for axis in summed.over)
    if summed.into:  # the steps of each year, or of each month
        over = "month" if summed.into[0][0].name == "year" else "year"
    skips, other = ("data's", "model's") if in_data else ("model's", "data's")
    remedy = f"sum({'n' if in_data else 'd.count'} + 0 * {column}, {over})"
    at = at_cells(model, affected, found.axes)
    return (
        f"`{found.name}` is set against a different total{at}: the {skips} sum skips "
        f"gaps in `{column}`, and the {other} does not. Observe each cell by itself, with no sum; or give the "
        f"{other} sum the same gaps, as in `{remedy}`. If a gap means that there were none, write 0 there."
    )


def _uneven(model: Model, summed: Sum, partial: Mask) -> Iterator[str]:
    if partial.any():
        yield (
            f"A sum skips gaps in `{_column_with_gaps(model, summed)}`, so it has fewer terms"
            f"{at_cells(model, partial, summed.axes)} than elsewhere. Supply the values, with 0 where there were none; "
            "or, for a covariate, give its table `fill`."
        )


def _column_with_gaps(model: Model, summed: Sum) -> str:
    columns = (column for _, column in sources(model.tables, summed) if np.isnan(column.values).any())
    return next((column.name for column in columns), "data")


def _sums_like(model: Model, summed: Sum, roots: Sequence[Node]) -> list[Sum]:
    """The other sums within `roots` that run over an axis of `summed`. The clock's axes count as one."""

    def directions(node: Sum) -> set[Axis]:
        return {model.clock.axis if axis in model.clock.axes else axis for axis in node.over}

    sums = (node for node in in_order(roots) if isinstance(node, Sum) and node is not summed)
    return [node for node in sums if directions(node) & directions(summed) and not _counts_terms(node, summed)]


def _is_zero_at_gaps(model: Model, other: Sum, summed: Sum) -> bool:
    """Whether the terms of `other` are zero wherever `summed` skips one, in the totals that it has at all."""
    present = _mask_of(summed)
    terms, present, size = model.clock.align([other.args[0], present, _term_count(summed)])
    clash = (1 - present) * less(0, size) * (1 - equal(terms, 0))
    return not (evaluate(clash, arbitrary_values([terms])) > 0).any()


def _is_average(model: Model, summed: Sum, roots: Sequence[Node]) -> bool:
    """Whether it is one side of a ratio whose other side has the same gaps, as in a mean or a catch per effort."""
    for ratio in (node for node in in_order(roots) if is_operation(node, "divide")):
        for side, other_side in (ratio.args, ratio.args[::-1]):
            if summed in in_order([side]):
                others = (node for node in in_order([other_side]) if isinstance(node, Sum) and node is not summed)
                if any(each.over == summed.over and _is_zero_at_gaps(model, each, summed) for each in others):
                    return True
    return False


def _is_scaled_to_match(model: Model, summed: Sum, roots: Sequence[Node]) -> bool:
    """Whether a column in `roots` goes with the number of terms, as a count of the sites that were visited does."""
    sizes = evaluate(_term_count(summed))
    for _, column in sources(model.tables, *roots):
        if column.axes == summed.axes:
            per_term = column.values[sizes > 0] / sizes[sizes > 0]
            if np.allclose(per_term, per_term[:1], rtol=0.02, atol=0):
                return True
    return False


def _sums_with_gaps(roots: Sequence[Node]) -> list[Sum]:
    """The sums that skip missing terms, which `total_present` writes as sum(where(present, terms, 0))."""
    sums = (node for node in in_order(roots) if isinstance(node, Sum) and is_operation(node.args[0], "where"))
    return [node for node in sums if node.args[0].args[2] is ZERO and _mask_of(node) is presence(node.args[0].args[1])]


def _mask_of(summed: Sum) -> Node:
    return summed.args[0].args[0]


def _term_count(summed: Sum) -> Node:
    return total(_mask_of(summed), summed.over, dict(summed.into))


def _counts_terms(node: Sum, summed: Sum) -> bool:
    return node.args[0] is _mask_of(summed)


def _partial_cells(summed: Sum) -> Mask:
    """The totals that lack some of their terms, but not all."""
    lacking = total(1 - _mask_of(summed), summed.over, dict(summed.into))
    return (evaluate_on(lacking, summed.axes) > 0) & (evaluate_on(_term_count(summed), summed.axes) > 0)


def _uneven_cells(summed: Sum) -> Mask:
    """The partial totals that have fewer terms than another has. If all lack as many, they are still alike."""
    sizes = evaluate_on(_term_count(summed), summed.axes)
    return np.asarray(_partial_cells(summed) & (sizes < sizes.max()))
