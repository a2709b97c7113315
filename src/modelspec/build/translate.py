"""From a formula's tree to an equation graph, or to a distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from modelspec import limits
from modelspec.build.distribution_calls import DISTRIBUTIONS, distribution
from modelspec.build.picking import pick
from modelspec.data.dimensions import AXIS_VALUES, Dimension
from modelspec.errors import Code, Faults, SpecError, fault, how_many, listing, located, nearest
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.functions import ALONG_AN_AXIS, FUNCTIONS, OPERATORS, OVER_AXES
from modelspec.formula.syntax import Call, Expression, Formula, Label, Name, Number, OperatorChain, Pick
from modelspec.graph.algebra import equal, rename, sqrt, where
from modelspec.graph.evaluate import evaluate
from modelspec.graph.nodes import Constant, Literal, Node, cells, constant, literal
from modelspec.graph.structure import MISSING, presence

if TYPE_CHECKING:
    from modelspec.build.scope import Scope

__all__ = ["DISTRIBUTIONS", "Translator", "Value"]

Value = Node | Distribution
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
        if isinstance(tree, OperatorChain):
            return self.finite(self.chain(tree), tree)
        if isinstance(tree, Pick):
            return pick(self, tree)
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
        if not isinstance(value, Node):
            return value
        size = cells(axis for axis in value.axes if value.constant or axis != self.scope.clock.axis)
        if size > limits.ARRAY_CELLS:
            limits.enforce(size, limits.ARRAY_CELLS, "cells in one array", self.formula.at(tree))
        if value.args and not value.axes and all(map(_is_number, value.args)):
            number = float(evaluate(value))
            if not np.isfinite(number):
                cause = f"`{self.text(tree)}` is {'undefined' if np.isnan(number) else 'infinite'}"
                raise self.error(Code.NOT_FINITE, cause, tree, "Numbers must stay within ±1.8e308.")
            return constant(number)
        return value

    def chain(self, tree: OperatorChain) -> Value:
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

    def time_and_date(self, tree: OperatorChain) -> list[Value] | None:
        """The operands of `time >= 1990-03`, in which the date is no subtraction."""
        is_time = [isinstance(part, Name) and part.text == "time" for part in tree.operands]
        if tree.operators[0] in _COMPARISONS and is_time.count(True) == 1:
            date = self.date(tree.operands[is_time.index(False)])
            if date is not None:
                return [self.value(part) if time else date for part, time in zip(tree.operands, is_time)]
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
            dimension = self.scope.dimensions.get(subject.text)
            if isinstance(label, Number) and dimension and dimension.values is None:
                label = Label(label.span, self.text(label))  # a number among labels of text
            if not isinstance(label, Name | Label):
                continue
            is_label = isinstance(label, Label) or not self.scope.defines(label.text)
            with located(self.formula.at(label)):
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
        if name == "other":
            return self.other(tree)
        if name in DISTRIBUTIONS:
            return distribution(self, tree)
        known = [*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, "other", *DISTRIBUTIONS]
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
            cause = f"`{tree.function}` cannot take {how_many(given, 'argument')}"
            raise self.error(Code.WRONG_ARGUMENTS, cause, tree, hint)

    def dimension(self, tree: Expression) -> Dimension:
        with located(self.formula.at(tree)):
            return self.scope.dimension(tree.text if isinstance(tree, Name) else self.text(tree))

    def other(self, tree: Call) -> Node:
        """`other(x)`: x on the twin of its axis. Time is that axis only if x has no other."""
        self.count(tree, ("x", "axis"), fewest=1)
        (x,) = self.nodes(tree.arguments[:1])
        axes = [dimension.axis for dimension in self.scope.dimensions.values() if dimension.axis in x.axes]
        if len(tree.arguments) == 2:
            axes = [self.dimension(tree.arguments[1]).axis]
        axes = [axis for axis in axes if axis not in self.scope.clock.axes] or axes
        written = self.text(tree.arguments[0])
        if len(axes) > 1:
            cause = f"`{written}` varies by {listing(axis.name for axis in axes)}, and `other` takes one axis"
            raise self.error(Code.WRONG_AXES, cause, tree, f"Name it, as in `other({written}, {axes[0].name})`.")
        if any(dimension.axis.twin in x.axes for dimension in self.scope.dimensions.values()):
            cause = f"`{written}` lies on the second copy of an axis already"
            raise self.error(Code.WRONG_AXES, cause, tree, "Put `other` round each name that it applies to.")
        return rename(x, {axis: axis.twin for axis in axes})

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


def _switched_off(operator: str, a: Node, b: Node) -> Node | None:
    """A product with a written 0, which has no use for its parameters. It is missing wherever its data are."""
    for zero, other in {"*": [(a, b), (b, a)], "/": [(a, b)]}.get(operator, []):
        if _is_number(zero) and not evaluate(zero) and not other.constant:
            return where(presence(other), constant(0), MISSING)
    return None


def _is_number(node: Node) -> bool:
    """Whether `node` is a number written in the formula."""
    return isinstance(node, Literal) or (isinstance(node, Constant) and not node.name and not node.axes)
