"""From a formula's tree to an equation graph, or to a distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modelspec import limits
from modelspec.data.dimensions import AXIS_VALUES, Dimension
from modelspec.errors import Code, Faults, SpecError, fault, listing, located, nearest, suggest
from modelspec.formula.distributions import (
    Covariance,
    Dirichlet,
    Distribution,
    Multinomial,
    MultivariateNormal,
    Univariate,
)
from modelspec.formula.families import FAMILIES, RANGES
from modelspec.formula.functions import ALONG_AN_AXIS, FUNCTIONS, OPERATORS, OVER_AXES
from modelspec.formula.syntax import Call, Chain, Expression, Formula, Label, Name, Number, Pick
from modelspec.graph.algebra import equal, less, sqrt, take, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Constant, Literal, Node, cells, constant, literal
from modelspec.graph.structure import MISSING, presence
from modelspec.model.picking import at_positions, at_values
from modelspec.spec.tree import is_number

if TYPE_CHECKING:
    from modelspec.model.scope import Scope

Value = Node | Distribution
DISTRIBUTIONS = (*FAMILIES, "dirichlet", "multinomial", "mvnormal", "covariance", "truncate")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_OTHER_NAMES = {
    "normal": ("dnorm", "rnorm", "gaussian", "N"),
    "lognormal": ("dlnorm", "rlnorm"),
    "student_t": ("dt", "cauchy"),
    "exponential": ("dexp",),
    "uniform": ("dunif", "runif"),
    "gamma": ("dgamma",),
    "poisson": ("dpois", "rpois"),
    "binomial": ("dbinom", "rbinom"),
    "negative_binomial": ("dnbinom", "negbin"),
    "log": ("ln",),
    "where": ("if",),
    "invlogit": ("expit", "logistic", "ilogit"),
}
_OTHER_SPELLINGS = {other: name for name, others in _OTHER_NAMES.items() for other in others}


class Translator:
    """`local` holds names that exist only for this formula, such as `predicted`."""

    def __init__(self, scope: Scope, formula: Formula, local: Mapping[str, Node] | None = None) -> None:
        self.scope, self.formula, self.local = scope, formula, local or {}
        self.align = scope.clock.align

    def error(self, code: Code, cause: str, part: Expression, hint: str = "") -> SpecError:
        return fault(code, cause, self.formula.at(part), hint)

    def text(self, part: Expression) -> str:
        return self.formula.text[slice(*part.span)]

    def value(self, tree: Expression) -> Value:
        if isinstance(tree, Number):
            return constant(tree.value)
        if isinstance(tree, Name):
            if tree.text in self.local:
                return self.local[tree.text]
            try:
                return self.scope.look_up(tree.text)
            except SpecError:
                with located(self.formula.at(tree)):
                    raise
        if isinstance(tree, Chain):
            return self.finite(self.chain(tree), tree)
        if isinstance(tree, Pick):
            return self.pick(tree)
        if isinstance(tree, Call):
            return self.finite(self.call(tree), tree)
        hint = "A label belongs in `x[label]` or `axis == label`. Write `*` to multiply."
        raise self.error(Code.FORMULA_SYNTAX, f"{self.text(tree)} is text, where a number is needed", tree, hint)

    def values(self, trees: Sequence[Expression]) -> list[Value]:
        """Translates them all, even if one fails, so that every fault is reported."""
        found, faults = [], Faults()
        for tree in trees:
            with faults.gather():
                found.append(self.value(tree))
        faults.raise_any()
        return found

    def nodes(self, trees: Sequence[Expression]) -> Sequence[Node]:
        return self.align([self.as_node(value, tree) for value, tree in zip(self.values(trees), trees)])

    def as_node(self, value: Value, tree: Expression) -> Node:
        if isinstance(value, Distribution):
            hint = "Declare a parameter with this prior, and use its name here."
            raise self.error(Code.DISTRIBUTION, f"`{self.text(tree)}` is a distribution, not a number", tree, hint)
        return value

    def finite(self, value: Value, tree: Expression) -> Value:
        """Refuses an array past the limit, and arithmetic on plain numbers that overflows or is undefined."""
        if isinstance(value, Node):
            size = cells(axis for axis in value.axes if value.constant or axis != self.scope.clock.axis)
            if size > limits.ARRAY_CELLS:
                limits.enforce(size, limits.ARRAY_CELLS, "cells in one array", self.formula.at(tree))
        if isinstance(value, Node) and not value.axes and all(_is_number(arg) for arg in value.args) and value.args:
            number = float(evaluate(value))
            if not np.isfinite(number):
                cause = f"`{self.text(tree)}` is {'undefined' if np.isnan(number) else 'infinite'}"
                raise self.error(Code.NOT_FINITE, cause, tree, "Numbers must stay within ±1.8e308.")
            return constant(number)
        return value

    def chain(self, tree: Chain) -> Value:
        if tree.operators[0] in ("==", "!=") and (test := self.label_test(*tree.operands)):
            return test if tree.operators[0] == "==" else 1 - test
        result, *rest = self.time_and_date(tree) or self.values(tree.operands)
        for operator, operand in zip(tree.operators, rest):
            if isinstance(result, Node) and isinstance(operand, Node):
                operands = self.align([result, operand])
                result = self.finite(_switched_off(operator, *operands) or OPERATORS[operator](*operands), tree)
            else:
                result = self.shifted(result, operator, operand, tree)
        return result

    def time_and_date(self, tree: Chain) -> list[Value] | None:
        """The operands of `time >= 1990-03`, in which the date is no subtraction."""
        is_time = [isinstance(part, Name) and part.text == "time" for part in tree.operands]
        if tree.operators[0] in _COMPARISONS and is_time.count(True) == 1:
            date = self.date(tree.operands[is_time.index(False)])
            return date and [self.value(part) if time else date for part, time in zip(tree.operands, is_time)]
        return None

    def date(self, tree: Expression) -> Node | None:
        with located(self.formula.at(tree)):
            moment = self.scope.clock.time_of(tree.text if isinstance(tree, Label) else self.text(tree))
        return None if moment is None else constant(moment)

    def shifted(self, left: Value, operator: str, right: Value, tree: Expression) -> Distribution:
        on_left = isinstance(left, Distribution)
        dist, other = (left, right) if on_left else (right, left)
        allowed = operator in ("+", "-", "*") or (operator == "/" and on_left)
        if not (allowed and isinstance(dist, Univariate) and isinstance(other, Node)):
            hint = "A distribution can be shifted and scaled, as in `a + b * normal(0, 1)`, and no more."
            raise self.error(Code.DISTRIBUTION, "this arithmetic on a distribution is not supported", tree, hint)
        shift, scale, other = self.align([dist.shift, dist.scale, other])
        shift = OPERATORS[operator](*((shift, other) if on_left else (other, shift)))
        if operator in "*/":
            scale = OPERATORS[operator](scale, other)
        return self.aligned(replace(dist, shift=shift, scale=-scale if operator == "-" and not on_left else scale))

    def aligned(self, dist: Distribution) -> Distribution:
        return dist.map(dict(zip(dist.nodes, self.align(dist.nodes))).__getitem__)

    def label_test(self, left: Expression, right: Expression) -> Node | None:
        """`season == winter`, or `records.sex == "F"`."""
        for subject, label in ((left, right), (right, left)):
            if not isinstance(subject, Name) or (subject.text == "time" and self.date(label)):
                continue
            if (
                isinstance(label, Number)
                and (found := self.scope.dimensions.get(subject.text))
                and found.values is None
            ):
                label = Label(label.span, self.text(label))  # a number among labels of text
            if not isinstance(label, Name | Label):
                continue
            is_label = isinstance(label, Label) or not self.scope.defines(label.text)
            with located(self.formula.at(label)):
                dimension = self.scope.dimensions.get(subject.text)
                if dimension and (is_label or (dimension.values is None and dimension.find(label.text) is not None)):
                    cell = np.arange(len(dimension)) == dimension.position(label.text)
                    return constant(cell, [dimension.axis], AXIS_VALUES)
                if is_label and (column := self.scope.column_named(subject.text)):
                    return column[0].equals(column[1], label.text)
        return None

    def call(self, tree: Call) -> Value:
        name, arguments = tree.function, tree.arguments
        if name == "-":
            value = self.value(arguments[0])
            return -value if isinstance(value, Node) else self.shifted(literal(0), "-", value, tree)
        if name == "not":
            return equal(self.nodes(arguments)[0], 0)
        if name == "^":
            base, exponent = self.nodes(arguments)
            # A small whole power is written into the kernel, where it is a few multiplications.
            small = _is_number(exponent) and float(evaluate(exponent)) in range(-4, 9)
            return base ** (float(evaluate(exponent)) if small else exponent)
        if function := FUNCTIONS.get(name):
            self.count(tree, function.arguments, function.fewest, function.repeats)
            first, *rest = self.nodes(arguments)
            if name in ("where", "ifelse") and _is_number(first):  # as when a factor switches a term
                return rest[0] if evaluate(first) else rest[1]
            return function.build(first, *rest)
        if name in OVER_AXES or name in ALONG_AN_AXIS:
            return self.over_axes(tree)
        if name in DISTRIBUTIONS:
            return self.distribution(tree)
        known = [*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, *DISTRIBUTIONS]
        near = nearest(_OTHER_SPELLINGS.get(name, name), known)
        hint = f"Did you mean `{near}`?" if near else "docs/formulas.md lists the functions."
        hint = "Write `*` to multiply." if self.scope.defines(name) else hint
        where_named = Expression((tree.span[0], tree.span[0] + len(name)))
        raise self.error(Code.UNKNOWN_FUNCTION, f"unknown function `{name}`", where_named, hint)

    def count(self, tree: Call, names: Sequence[str], fewest: int | None = None, repeats: bool = False) -> None:
        given, fewest = len(tree.arguments), len(names) if fewest is None else fewest
        if given < fewest or (given > len(names) and not repeats):
            hint = f"Write {tree.function}({', '.join([*names, '...'] if repeats else names)})."
            if tree.function in _OTHER_SPELLINGS:
                hint += f" The distribution itself is `{_OTHER_SPELLINGS[tree.function]}`."
            cause = f"`{tree.function}` cannot take {given} argument{'' if given == 1 else 's'}"
            raise self.error(Code.WRONG_ARGUMENTS, cause, tree, hint)

    def dimension(self, tree: Expression) -> Dimension:
        with located(self.formula.at(tree)):
            return self.scope.dimension(tree.text if isinstance(tree, Name) else self.text(tree))

    def over_axes(self, tree: Call) -> Node:
        name, clock = tree.function, self.scope.clock
        self.count(tree, ("x", "axis"), repeats=name in OVER_AXES)
        faults = Faults()
        with faults.gather():
            (x,) = self.nodes(tree.arguments[:1])
        with faults.gather():
            over = [self.dimension(axis).axis for axis in tree.arguments[1:]]
        faults.raise_any()
        if name in ALONG_AN_AXIS:
            if over[0] in clock.lookups and clock.axis in x.axes:
                cause = f"this changes at every step, so it cannot be accumulated by `{over[0].name}`"
                raise self.error(Code.WRONG_AXES, cause, tree, "Accumulate along `time`.")
            return ALONG_AN_AXIS[name](clock.stepwise(x) if over[0] == clock.axis else x, over[0])
        if name in ("sum", "mean"):
            return clock.reduce(x, over, mean=name == "mean")
        x, mean = self.align([x, clock.reduce(x, over, mean=True)])
        count = clock.reduce(where(presence(x), constant(1, x.axes), MISSING), over, mean=False)
        sd = sqrt(clock.reduce((x - mean) ** 2, over, mean=False) / (count - 1))
        return sd if name == "sd" else (x - mean) / self.align([x, sd])[1]

    def pick(self, tree: Pick) -> Node:
        (node,) = self.nodes([tree.array])
        for axis_name, choice in tree.choices:
            dimension = self.dimension(axis_name) if axis_name else self.dimension_holding(tree, node, choice)
            if dimension.axis == self.scope.clock.axis:
                node = self.scope.clock.stepwise(node)
            elif dimension.axis in self.scope.clock.axes and self.scope.clock.axis in node.axes:
                cause = f"`{self.text(tree.array)}` changes at every step, so no one `{dimension.name}` can be picked"
                raise self.error(Code.WRONG_AXES, cause, choice, f"Use `where({dimension.name} == ..., ..., 0)`.")
            with located(self.formula.at(choice)):
                node = self.picked(node, dimension, choice)
        return node

    def picked(self, node: Node, dimension: Dimension, choice: Expression) -> Node:
        if dimension is self.scope.clock.time and (date := self.date(choice)):
            return at_values(node, dimension, date)
        label = choice.text if isinstance(choice, Label | Name) else self.text(choice)
        if isinstance(choice, Label) or (isinstance(choice, Name) and self.is_label(label, dimension)):
            return take(node, {dimension.axis: dimension.position(label)})
        if isinstance(choice, Name) and dimension.given_labels and (column := self.scope.column_named(label)):
            return at_positions(node, dimension, column[0].positions(column[1], dimension))
        if dimension.given_labels and (found := dimension.find(label)) is not None and not isinstance(choice, Name):
            return take(node, {dimension.axis: found})
        if isinstance(choice, Number) and dimension.values is None and any(map(is_number, dimension.given_labels)):
            dimension.position(label)  # among numbers, another number is not a position
        if dimension.axis not in self.scope.clock.axes:
            node, values = self.align([node, *self.nodes([choice])])
            return at_values(node, dimension, values)
        return at_values(node, dimension, self.nodes([choice])[0])

    def is_label(self, name: str, dimension: Dimension) -> bool:
        """Whether a bare word in a pick is meant as a label, such as `adult` or `Aug`, and not as a quantity."""
        found, defined = dimension.find(name) is not None, self.scope.defines(name)
        return (found or not defined) if dimension.values is None else (found and not defined)

    def dimension_holding(self, tree: Pick, node: Node, choice: Expression) -> Dimension:
        """The axis that `x[label]` means."""
        declared = self.scope.declared_dimensions(self.text(tree.array))
        own = [
            d
            for d in dict.fromkeys([*declared, *self.scope.dimensions.values()])
            if d.axis in node.axes or d in declared
        ]
        own = [d for d in own if d in declared or d.axis != self.scope.clock.axis] or own
        if len(declared) == len(tree.choices) and all(axis is None for axis, _ in tree.choices):
            return declared[[id(value) for _, value in tree.choices].index(id(choice))]
        label = choice.text if isinstance(choice, Label | Name) else self.text(choice)
        holding = [dimension for dimension in own if dimension.find(label) is not None]
        if not own:  # as when a variant has made the quantity the same everywhere
            holding = [d for d in self.scope.dimensions.values() if d.values is None and d.find(label) is not None]
        if len(holding) == 1 or len(own) == 1:
            return (holding or own)[0]
        if holding:
            cause = f"`{label}` is a label of more than one axis: {listing(d.name for d in holding)}"
            raise self.error(Code.WRONG_AXES, cause, choice, f"Name the axis, as in `[{holding[0].name}={label}]`.")
        hint = suggest(
            label,
            [text for dimension in own for text in map(dimension.label, range(min(len(dimension), 50)))],
            "labels",
        )
        raise self.error(
            Code.UNKNOWN_LABEL, f"no axis of `{self.text(tree.array)}` has the label `{label}`", choice, hint
        )

    def distribution(self, tree: Call) -> Distribution:
        name, arguments = tree.function, tree.arguments
        if family := FAMILIES.get(name):
            self.count(tree, list(family.arguments))
            args = self.nodes(arguments)
            for arg, part, (role, allowed) in zip(args, arguments, family.arguments.items()):
                if allowed in RANGES:
                    self.require(RANGES[allowed](arg), f"the {role} of `{name}` must be {allowed}", part)
            if name == "uniform":
                self.require(less(*args), "`uniform` must end above where it starts", tree)
            return Univariate(name, tuple(args))
        if name == "truncate":
            return self.truncated(tree)
        if name == "covariance":
            if [self.text(argument) for argument in arguments] not in ([], ["equal"]):
                hint = "Write covariance() or covariance(equal)."
                raise self.error(Code.WRONG_ARGUMENTS, "unknown kind of covariance", tree, hint)
            return Covariance(name, (), equal=bool(arguments))
        if name == "dirichlet":
            self.count(tree, ("concentration",), repeats=True)
            args = self.nodes(arguments)
            for arg, part in zip(args, arguments):
                self.require(less(0, arg), "the concentrations of `dirichlet` must be positive", part)
            return Dirichlet(name, tuple(args))
        if name == "mvnormal":
            self.count(tree, ("mean", "cov"))
            args = self.nodes(arguments)
            square = [axis for axis in args[1].axes if axis.twin in args[1].axes]
            return MultivariateNormal(name, tuple(args), square[0] if square else None)
        self.count(tree, ("n", "p", "axis"), fewest=1)
        last = arguments[-1]
        along = self.dimension(last).axis if len(arguments) == 3 else None
        return Multinomial(name, tuple(self.nodes(arguments[:2])), along)

    def truncated(self, tree: Call) -> Distribution:
        self.count(tree, ("distribution", "lo", "hi"))
        dist = self.value(tree.arguments[0])
        if not isinstance(dist, Univariate) or dist.truncated:
            hint = "Write, for instance, truncate(normal(0, 1), 0, inf)."
            raise self.error(
                Code.DISTRIBUTION, "`truncate` needs a distribution of one number", tree.arguments[0], hint
            )
        open_ends = [self.text(part).lstrip("+-. ").lower() == "inf" for part in tree.arguments[1:]]
        lo, hi = (None if open_end else self.nodes([part])[0] for open_end, part in zip(open_ends, tree.arguments[1:]))
        if lo and hi:
            self.require(less(*self.align([lo, hi])), "`truncate` must end above where it starts", tree)
        if dist.scale.constant and (negative := evaluate(dist.scale) < 0).any():
            self.require(constant(negative.all()), "to be truncated, a distribution's scale must keep one sign", tree)
            lo, hi = hi, lo
        lower, upper = (bound and (bound - dist.shift) / dist.scale for bound in (lo, hi))
        return self.aligned(replace(dist, lower=lower, upper=upper))

    def require(self, condition: Node, cause: str, part: Expression) -> None:
        """Checks what can be checked now: conditions on data and fixed numbers."""
        if condition.constant and (evaluate(condition) == 0).any():
            raise self.error(Code.DISTRIBUTION, cause, part, "docs/formulas.md lists each distribution's arguments.")


def _switched_off(operator: str, a: Node, b: Node) -> Node | None:
    """A product with a written 0, which has no use for its parameters. It is missing wherever its data are."""
    for zero, other in ((a, b), (b, a)) if operator == "*" else ((a, b),) if operator == "/" else ():
        if _is_number(zero) and not evaluate(zero) and not other.constant:
            return where(presence(other), constant(0), MISSING)
    return None


def _is_number(node: Node) -> bool:
    """Whether `node` is a number written in the formula."""
    return isinstance(node, Literal) or (isinstance(node, Constant) and not node.name and not node.axes)
