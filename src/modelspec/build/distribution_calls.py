"""Reading a call such as `normal(0, sd)` as a distribution, and checking its arguments."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from modelspec.build.reader import FormulaReader
from modelspec.data.dimensions import is_twin, refuse_twins, spelling
from modelspec.errors import Code, Place, fault, listing, located
from modelspec.formula.distributions import (
    Covariance,
    Dirichlet,
    DirichletMultinomial,
    Distribution,
    Multinomial,
    MultivariateNormal,
    Univariate,
)
from modelspec.formula.families import FAMILIES, RANGES
from modelspec.formula.syntax import Call, Expression
from modelspec.formula.zero_inflation import ZeroInflated
from modelspec.graph.algebra import ONE, ZERO, apply, equal, less
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Node, constant, variables_in
from modelspec.model.lagged_states import state_and_lag


def distribution(reader: FormulaReader, tree: Call) -> Distribution:
    """The distribution that a call of one of `DISTRIBUTIONS` describes."""
    read = _READERS.get(tree.function, _univariate)
    return read(reader, tree)


def _univariate(reader: FormulaReader, tree: Call) -> Distribution:
    name = tree.function
    family = FAMILIES[name]
    reader.check_arguments(tree, list(family.arguments))
    args = reader.nodes(tree.arguments)
    for arg, part, (role, allowed) in zip(args, tree.arguments, family.arguments.items()):
        if allowed in RANGES:
            _require(reader, RANGES[allowed](arg), f"the {role} of `{name}` must be {allowed}", part)
    if name == "uniform":
        _require(reader, less(*args), "`uniform` must end above where it starts", tree)
    if name == "discrete_uniform":
        _require(reader, apply("less_equal", *args), "`discrete_uniform` cannot end below where it starts", tree)
        for arg, part in zip(args, tree.arguments):
            _require(reader, _is_whole(arg), "the ends of `discrete_uniform` must be whole numbers", part)
    return Univariate(name, tuple(args))


def _is_whole(x: Node) -> Node:
    return equal(x, apply("floor", x))


def _zero_inflated(reader: FormulaReader, tree: Call) -> Distribution:
    reader.check_arguments(tree, ("p", "distribution"))
    chance_part, counts_part = tree.arguments
    (chance,) = reader.nodes([chance_part])
    _require(reader, RANGES["from 0 to 1"](chance), "the p of `zero_inflated` must be from 0 to 1", chance_part)
    counts = reader.value(counts_part)
    is_count = isinstance(counts, Univariate) and counts.discrete and counts.scale is ONE and counts.shift.constant
    if not isinstance(counts, Univariate) or isinstance(counts, ZeroInflated) or not is_count:
        hint = "Write, for instance, zero_inflated(p, poisson(mean)). It may be truncated, or shifted by a number."
        raise reader.error(Code.DISTRIBUTION, "`zero_inflated` needs a distribution of counts", counts_part, hint)
    least = (counts.base_support()[0] or ZERO) + counts.shift
    _require(reader, apply("less_equal", 0, least), "`zero_inflated` needs counts of zero or more", counts_part)
    _require(reader, _is_whole(counts.shift), "counts can be shifted only by a whole number", counts_part)
    return reader.aligned(ZeroInflated.of(chance, counts))


def _covariance(reader: FormulaReader, tree: Call) -> Distribution:
    if [reader.text(argument) for argument in tree.arguments] not in ([], ["equal"]):
        hint = "Write covariance() or covariance(equal)."
        raise reader.error(Code.WRONG_ARGUMENTS, "unknown kind of covariance", tree, hint)
    return Covariance(tree.function, (), equal=bool(tree.arguments))


def _dirichlet(reader: FormulaReader, tree: Call) -> Distribution:
    reader.check_arguments(tree, ("concentration",), repeats=True)
    args = reader.nodes(tree.arguments)
    for arg, part in zip(args, tree.arguments):
        _require(reader, less(0, arg), "the concentrations of `dirichlet` must be positive", part)
    return Dirichlet(tree.function, tuple(args))


def _mvnormal(reader: FormulaReader, tree: Call) -> Distribution:
    reader.check_arguments(tree, ("mean", "cov"))
    args = reader.nodes(tree.arguments)
    mean, cov = args
    square = [axis for axis in cov.axes if axis.twin in cov.axes]
    with located(reader.formula.at(tree.arguments[0])):
        refuse_twins(mean.axes, "the mean of `mvnormal`")
    if len(square) > 1:
        cause = f"this covariance is across {listing(axis.name for axis in square)}, and `mvnormal` takes one axis"
        hint = "Add up two random effects, each correlated along one of them."
        raise reader.error(Code.WRONG_AXES, cause, tree.arguments[1], hint)
    for axis in set(filter(is_twin, cov.axes)) - {axis.twin for axis in square}:
        cause = f"this covariance varies by {spelling(axis)}, but not by that axis itself, so it is not symmetric"
        hint = "Use both alike, as in `sd^2 * rho^abs(age - other(age))`."
        raise reader.error(Code.WRONG_AXES, cause, tree.arguments[1], hint)
    return MultivariateNormal(tree.function, tuple(args), square[0] if square else None)


def _multinomial(reader: FormulaReader, tree: Call) -> Distribution:
    reader.check_arguments(tree, ("n", "p", "axis"), fewest=1)
    along = reader.dimension(tree.arguments[2]).axis if len(tree.arguments) == 3 else None
    return Multinomial(tree.function, tuple(reader.nodes(tree.arguments[:2])), along)


def _dirichlet_multinomial(reader: FormulaReader, tree: Call) -> Distribution:
    """As for `multinomial`, n may be left out, and the axis may be named last."""
    reader.check_arguments(tree, ("n", "p", "size", "axis"), fewest=2)
    along = reader.dimension(tree.arguments[3]).axis if len(tree.arguments) == 4 else None
    *args, size = reader.nodes(tree.arguments[:3])
    _require(reader, less(0, size), f"the size of `{tree.function}` must be positive", tree.arguments[len(args)])
    return DirichletMultinomial(tree.function, tuple(args), along, size)


def _truncated(reader: FormulaReader, tree: Call) -> Distribution:
    """`truncate(distribution, lo, hi)`. The bounds are kept on the scale of the unshifted distribution."""
    reader.check_arguments(tree, ("distribution", "lo", "hi"))
    dist = reader.value(tree.arguments[0])
    if not isinstance(dist, Univariate) or dist.truncated:
        hint = "Write, for instance, truncate(normal(0, 1), 0, inf)."
        raise reader.error(Code.DISTRIBUTION, "`truncate` needs a distribution of one number", tree.arguments[0], hint)
    if isinstance(dist, ZeroInflated):
        hint = "Truncate the counts inside it, as in zero_inflated(p, truncate(poisson(mean), 1, inf))."
        raise reader.error(Code.DISTRIBUTION, "`zero_inflated` cannot be truncated", tree.arguments[0], hint)
    open_ends = [reader.text(part).lstrip("+-. ").lower() == "inf" for part in tree.arguments[1:]]
    lo, hi = (None if open_end else reader.nodes([part])[0] for open_end, part in zip(open_ends, tree.arguments[1:]))
    if lo and hi:
        _require(reader, less(*reader.align([lo, hi])), "`truncate` must end above where it starts", tree)
    if dist.scale.constant and (negative := evaluate(dist.scale) < 0).any():
        _require(reader, constant(negative.all()), "to be truncated, a distribution's scale must keep one sign", tree)
        lo, hi = hi, lo
    lower, upper = (bound and (bound - dist.shift) / dist.scale for bound in (lo, hi))
    return reader.aligned(replace(dist, lower=lower, upper=upper))


def _recapture(reader: FormulaReader, tree: Call) -> Distribution:
    """`build.marked` reads it where it belongs, so here it is out of place."""
    hint = "Write `TABLE.seen: recapture(STATE, p)` under `observe`."
    raise reader.error(Code.DISTRIBUTION, "`recapture` can only be the whole likelihood of some histories", tree, hint)


# The distributions that are not a family of one number, each with the function that reads its call.
_READERS: dict[str, Callable[[FormulaReader, Call], Distribution]] = {
    "dirichlet": _dirichlet,
    "multinomial": _multinomial,
    "dirichlet_multinomial": _dirichlet_multinomial,
    "zero_inflated": _zero_inflated,
    "mvnormal": _mvnormal,
    "covariance": _covariance,
    "truncate": _truncated,
    "recapture": _recapture,
}
# The names of all distributions. It is a view of the two tables, so an entry in either is enough.
DISTRIBUTIONS: Collection[str] = ChainMap[str, Any](_READERS, FAMILIES).keys()


def require_whole_counts(observed_as: Distribution, states: Collection[Node], place: Place | None) -> None:
    """Refuses to observe a count that is scaled, or shifted by an estimate: the data would not be among its values."""
    if not (isinstance(observed_as, Univariate) and observed_as.discrete):
        return
    name = observed_as.name
    scale = observed_as.scale
    if not scale.constant or (evaluate(apply("absolute", apply("absolute", scale) - 1)) > 0).any():
        cause = f"`{name}` gives counts, which can be shifted by a whole number but not scaled"
        hint = (
            "Observe the counts themselves, and put the factor inside, as in `poisson(effort * mu)`. "
            "For extra zeros, write `zero_inflated(p, poisson(mu))`."
        )
        raise fault(Code.DISTRIBUTION, cause, place, hint)
    if not {state_and_lag(each)[0] for each in variables_in(observed_as.shift)} <= set(states):
        cause = f"`{name}` gives counts, which can be shifted by a whole number but not by an estimate"
        raise fault(Code.DISTRIBUTION, cause, place, "Put the term inside, as in `poisson(background + mu)`.")


def _require(reader: FormulaReader, condition: Node, cause: str, part: Expression) -> None:
    """Checks what can be checked now: conditions on data and fixed numbers."""
    if condition.constant and (evaluate(condition) == 0).any():
        raise reader.error(
            Code.DISTRIBUTION, cause, part, "docs/reference/formulas.md lists each distribution's arguments."
        )
