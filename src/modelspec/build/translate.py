"""From a formula's tree to an equation graph, or to a distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from modelspec import limits
from modelspec.build.distribution_calls import DISTRIBUTIONS, distribution
from modelspec.build.picking import pick
from modelspec.build.reader import FormulaReader, Value
from modelspec.build.splines import spline
from modelspec.build.time_shifts import lead_or_lag
from modelspec.build.twins import other, twin_label_test
from modelspec.data.dimensions import AXIS_VALUES
from modelspec.errors import Code, Faults, SpecError, located, nearest
from modelspec.formula.distributions import Distribution, Univariate
from modelspec.formula.functions import ALONG_AN_AXIS, FUNCTIONS, OPERATORS, OTHER_SPELLINGS, OVER_AXES
from modelspec.formula.syntax import Call, Expression, Label, Name, Number, OperatorChain, Pick
from modelspec.graph.algebra import equal, sqrt, where
from modelspec.graph.evaluate import evaluate, evaluate_on
from modelspec.graph.nodes import Constant, Literal, Node, cells, constant, literal
from modelspec.graph.structure import MISSING, presence

__all__ = ["DISTRIBUTIONS", "Translator"]

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Translator(FormulaReader):
    """Translates one formula, part by part."""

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
        """Operands joined by operators, applied from left to right."""
        if tree.operators[0] in ("==", "!="):
            test = twin_label_test(self, *tree.operands) or self.label_test(*tree.operands)
            test = test or self.column_test(*tree.operands)
            if test:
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

    def shifted(self, left: Value, operator: str, right: Value, tree: Expression) -> Distribution:
        """Arithmetic between a distribution and an array, which shifts or scales the distribution."""
        on_left = isinstance(left, Distribution)
        dist, array = (left, right) if on_left else (right, left)
        allowed = operator in ("+", "-", "*") or (operator == "/" and on_left)
        if not (allowed and isinstance(dist, Univariate) and isinstance(array, Node)):
            hint = "A distribution can be shifted and scaled, as in `a + b * normal(0, 1)`, and no more."
            raise self.error(Code.DISTRIBUTION, "this arithmetic on a distribution is not supported", tree, hint)
        shift, scale, array = self.align([dist.shift, dist.scale, array])
        shift = OPERATORS[operator](*((shift, array) if on_left else (array, shift)))
        if operator in "*/":
            scale = OPERATORS[operator](scale, array)
        if operator == "-" and not on_left:
            scale = -scale
        return self.aligned(replace(dist, shift=shift, scale=scale))

    def label_test(self, left: Expression, right: Expression) -> Node | None:
        """1 where an axis or a column has a label, as in `season == winter`; None if this is no such test."""
        for tested, label in ((left, right), (right, left)):
            if not isinstance(tested, Name) or (tested.text == "time" and self.date(label)):
                continue
            dimension = self.scope.dimensions.get(tested.text)
            if isinstance(label, Number) and dimension and dimension.values is None:
                label = Label(label.span, self.text(label))  # a number among labels of text
            if not isinstance(label, Name | Label):
                continue
            is_label = isinstance(label, Label) or not self.scope.defines(label.text)
            with located(self.formula.at(label)):
                if dimension and (is_label or (dimension.values is None and dimension.find(label.text) is not None)):
                    cell = np.arange(len(dimension)) == dimension.position(label.text)
                    return constant(cell, [dimension.axis], AXIS_VALUES)
                if is_label and (column := self.scope.column_named(tested.text)):
                    return column[0].equals(column[1], label.text)
        return None

    def column_test(self, left: Expression, right: Expression) -> Node | None:
        """1 where an axis has the label that a column holds, as in `age == birds.age`; None for any other test."""
        if not (isinstance(left, Name) and isinstance(right, Name)):
            return None
        for axis, named in ((left, right), (right, left)):
            dimension = self.scope.dimensions.get(axis.text)
            column = dimension and self.scope.column_named(named.text)
            if not (dimension and column):
                continue
            table, name = column
            if dimension.values is None or (dimension.edges is None and table.holds_words(name)):
                numbers = constant(np.arange(len(dimension)), [dimension.axis], AXIS_VALUES)
                with located(self.formula.at(named)):
                    return equal(*self.align([numbers, table.positions(name, dimension)]))
        return None

    def call(self, tree: Call) -> Value:
        """A function, a distribution, or one of the operators that the parser writes as calls."""
        name = tree.function
        arguments = tree.arguments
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
            self.check_arguments(tree, function.arguments, function.fewest, function.repeats)
            first, *rest = self.nodes(arguments)
            if name in ("where", "ifelse") and _is_number(first):  # as when a factor switches a term
                return rest[0] if evaluate(first) else rest[1]
            return function.build(first, *rest)
        if name in OVER_AXES or name in ALONG_AN_AXIS:
            return self.over_axes(tree)
        if name in SPECIAL_FUNCTIONS:
            return SPECIAL_FUNCTIONS[name](self, tree)
        if name in DISTRIBUTIONS:
            return distribution(self, tree)
        known = [*FUNCTIONS, *OVER_AXES, *ALONG_AN_AXIS, *SPECIAL_FUNCTIONS, *DISTRIBUTIONS]
        near = nearest(OTHER_SPELLINGS.get(name, name), known)
        hint = f"Did you mean `{near}`?" if near else "docs/reference/formulas.md lists the functions."
        hint = "Write `*` to multiply." if self.scope.defines(name) else hint
        where_named = Expression((tree.span[0], tree.span[0] + len(name)))
        raise self.error(Code.UNKNOWN_FUNCTION, f"unknown function `{name}`", where_named, hint)

    def over_axes(self, tree: Call) -> Node:
        """A function that works along axes, such as `sum(x, age)` or `cumsum(x, time)`."""
        name = tree.function
        clock = self.scope.clock
        self.check_arguments(tree, ("x", "axis"), repeats=name in OVER_AXES)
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
        known = self.scope.summarised(name, x, over)
        if name in ("sum", "mean"):
            return clock.reduce(known, over, mean=name == "mean")
        x, known, mean = self.align([x, known, clock.reduce(known, over, mean=True)])
        count = clock.reduce(where(presence(known), constant(1, known.axes), MISSING), over, mean=False)
        sd = sqrt(clock.reduce((known - mean) ** 2, over, mean=False) / (count - 1))
        return sd if name == "sd" else (x - mean) / self.align([x, sd])[1]


def _is_missing(reader: FormulaReader, tree: Call) -> Node:
    """`is_missing(x)`: 1 where x lacks a datum. It takes a column of words too."""
    reader.check_arguments(tree, ("x",))
    (argument,) = tree.arguments
    column = reader.scope.column_named(argument.text) if isinstance(argument, Name) else None
    if column and column[0].holds_words(column[1]):
        return column[0].lacks_label(column[1])
    (x,) = reader.nodes([argument])
    return constant(1 - evaluate_on(presence(x), x.axes), x.axes)


# The functions that need more than the values of their arguments, each with what reads its call.
SPECIAL_FUNCTIONS: dict[str, Callable[[FormulaReader, Call], Node]] = {
    "other": other,
    "lead": lead_or_lag,
    "lag": lead_or_lag,
    "is_missing": _is_missing,
    "spline": spline,
}


def _switched_off(operator: str, a: Node, b: Node) -> Node | None:
    """A product with a written 0, which has no use for its parameters. It is missing wherever its data are."""
    for zero, factor in {"*": [(a, b), (b, a)], "/": [(a, b)]}.get(operator, []):
        if _is_number(zero) and not evaluate(zero) and not factor.constant:
            return where(presence(factor), constant(0), MISSING)
    return None


def _is_number(node: Node) -> bool:
    """Whether `node` is a number written in the formula."""
    return isinstance(node, Literal) or (isinstance(node, Constant) and not node.name and not node.axes)
