"""R's arithmetic as trees, and trees as spec formulas. The text is parsed, never executed."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from modelspec.formula.syntax import Call, Expression, Label, Name, Number, OperatorChain, Pick, parse

# A factor of a product, and whether it divides.
Factor = tuple[Expression, bool]

_NOWHERE = (0, 0)
_R_SPELLINGS = {r"&&?": " and ", r"\|\|?": " or ", r"!(?!=)": " not ", r"\bTRUE\b": "1", r"\bFALSE\b": "0"}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_PRECEDENCE = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}


def read(text: str) -> Expression:
    """The tree of a formula written in R."""
    for spelling, ours in _R_SPELLINGS.items():
        text = re.sub(spelling, ours, text)
    return parse(text).tree


def name(text: str) -> Name:
    return Name(_NOWHERE, text)


def number(value: float) -> Number:
    return Number(_NOWHERE, value)


def call(function: str, *arguments: Expression) -> Call:
    return Call(_NOWHERE, function, arguments)


def joined(left: Expression, operator: str, right: Expression) -> OperatorChain:
    """The tree of `left operator right`."""
    return OperatorChain(_NOWHERE, (left, right), (operator,))


def with_parts(tree: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """`tree`, with `change` made to each of its arguments or operands."""
    if isinstance(tree, Call):
        return replace(tree, arguments=tuple(map(change, tree.arguments)))
    if isinstance(tree, OperatorChain):
        return replace(tree, operands=tuple(map(change, tree.operands)))
    return tree


def factors(tree: Expression) -> list[Factor]:
    """The factors of a product, with nested products opened. Anything else is its own only factor."""
    if not (isinstance(tree, OperatorChain) and tree.operators[0] in "*/"):
        return [(tree, False)]
    dividing = [False, *(operator == "/" for operator in tree.operators)]
    return [
        factor
        for operand, divides in zip(tree.operands, dividing)
        for factor in ([(operand, True)] if divides else factors(operand))
    ]


def product(of: Sequence[Factor]) -> Expression:
    """The tree that multiplies and divides by the factors `of`."""
    if not of or of[0][1]:
        of = [(number(1), False), *of]
    operators = tuple("/" if divides else "*" for _, divides in of[1:])
    return OperatorChain(_NOWHERE, tuple(factor for factor, _ in of), operators) if operators else of[0][0]


def as_invlogit(tree: Expression) -> Expression:
    """1 / (1 + exp(-x)) and exp(x) / (1 + exp(x)) as invlogit(x), which is shorter and does not overflow."""
    match tree:
        case OperatorChain(
            operators=("/",),
            operands=(
                top,
                OperatorChain(operators=("+",), operands=(Number(value=1), Call(function="exp", arguments=(x,)))),
            ),
        ):
            if top == call("exp", x):
                return call("invlogit", x)
            if top == number(1):
                return call("invlogit", _negated(x))
    return tree


def _negated(tree: Expression) -> Expression:
    match factors(tree):
        case [(Call(function="-", arguments=(first,)), _), *rest]:
            return product([(first, False), *rest])
    return call("-", tree)


def written(tree: Expression, within: int = _OR) -> str:
    """`tree` as a spec's formula, in brackets if it binds less tightly than the operator that it stands `within`."""
    text, precedence = _written(tree)
    return f"({text})" if precedence < within else text


def _written(tree: Expression) -> tuple[str, int]:
    """`tree` as text, and the precedence of its outermost operator."""
    match tree:
        case Number(value=value):
            return repr(float(value)).removesuffix(".0"), _SIGN if value < 0 else _ATOM
        case Name(text=text) | Label(text=text):
            return text, _ATOM
        case OperatorChain(operands=(first, *rest), operators=operators):
            level = _PRECEDENCE.get(operators[0], _COMPARISON)
            others = (f" {operator} {written(operand, level + 1)}" for operator, operand in zip(operators, rest))
            first_level = level + 1 if level == _COMPARISON else level  # comparisons do not chain
            return written(first, first_level) + "".join(others), level
        case Call(function="-", arguments=(x,)):
            return f"-{written(x, _POWER)}", _SIGN
        case Call(function="not", arguments=(x,)):
            return f"not {written(x, _NOT)}", _NOT
        case Call(function="^", arguments=(base, exponent)):
            return f"{written(base, _ATOM)}^{written(exponent, _ATOM)}", _POWER
        case Call(function=function, arguments=arguments):
            return f"{function}({', '.join(map(written, arguments))})", _ATOM
    assert isinstance(tree, Pick)
    return f"{written(tree.array, _ATOM)}[{', '.join(written(index) for _, index in tree.choices)}]", _ATOM
