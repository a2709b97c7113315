"""Parsing a formula into a tree. The text is only ever read, never executed.

Precedence is R's, from loosest to tightest: `or`, `and`, `not`, comparisons, `+ -`, `* /`, unary minus,
`^` (to the right), and picking with `[...]`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

from modelspec import limits
from modelspec.errors import Code, Place, SpecError, fault, located

Span = tuple[int, int]


@dataclass(frozen=True)
class Expression:
    """A part of a formula's tree. `span` is where it stands in the text."""

    span: Span = field(compare=False)

    @property
    def parts(self) -> tuple[Expression, ...]:
        return ()


@dataclass(frozen=True)
class Number(Expression):
    """A number as written."""

    value: float


@dataclass(frozen=True)
class Name(Expression):
    """A name, perhaps with dots: `survival`, `survey.count`."""

    text: str


@dataclass(frozen=True)
class Label(Expression):
    """Text in quotes."""

    text: str


@dataclass(frozen=True)
class Call(Expression):
    """A function, a distribution, or one of the operators `^`, `-` (unary) and `not`."""

    function: str
    arguments: tuple[Expression, ...]

    @property
    def parts(self) -> tuple[Expression, ...]:
        return self.arguments


@dataclass(frozen=True)
class OperatorChain(Expression):
    """Operands joined, left to right, by operators of one precedence."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]

    @property
    def parts(self) -> tuple[Expression, ...]:
        return self.operands


@dataclass(frozen=True)
class Pick(Expression):
    """`x[mysids]` or `N[age=1]`: each choice is an axis, if one is named, and a value."""

    array: Expression
    choices: tuple[tuple[Name | None, Expression], ...]

    @property
    def parts(self) -> tuple[Expression, ...]:
        return (self.array, *(value for _, value in self.choices))


def walk(tree: Expression) -> Iterator[Expression]:
    pending = [tree]
    while pending:
        yield (part := pending.pop())
        pending += reversed(part.parts)


@dataclass(frozen=True)
class Formula:
    """A formula's text, its tree, and where it was written."""

    text: str
    tree: Expression
    place: Place | None = field(compare=False, default=None)

    def at(self, part: Expression | Span) -> Place | None:
        """The place of one part of this formula."""
        start, end = part.span if isinstance(part, Expression) else part
        if self.place is None:
            return None
        if self.place.text[self.place.column :].startswith(self.text):
            return replace(self.place, column=self.place.column + start, width=max(end - start, 1))
        return replace(self.place, text=self.text.replace("\n", " "), column=start, width=max(end - start, 1))

    def names(self) -> list[Name]:
        return [part for part in walk(self.tree) if isinstance(part, Name)]


class _Token(NamedTuple):
    """A number, a name, a label or a sign, and where it stands."""

    kind: str
    text: str
    span: Span


NAME = r"[^\W\d]\w*"
_PART = rf"(?:{NAME}|`[^`]+`)"
_TOKENS = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!\w))
    |(?P<name>{_PART}(?:\.(?:\w+|`[^`]+`))*)
    |(?P<label>"[^"]*"|'[^']*'|[0-9]\w*)
    |(?P<sign>\*\*|<=|>=|==|!=|[-+*/^<>()\[\],=])
    |(?P<stray>\S))""",
    re.VERBOSE,
)
_LEVELS = (("or",), ("and",), ("<", "<=", ">", ">=", "==", "!="), ("+", "-"), ("*", "/"))
_COMPARISONS = 2
_STRAY_HINTS = {
    "&": "Write `and`.",
    "|": "Write `or`.",
    "!": "Write `not`, or `!=`.",
    "%": "There is no remainder operator; write `x - n * floor(x / n)`.",
    "$": "A column is `table.column`. `$name` stands for a factor of the grid.",
    "~": "Write the distribution alone, such as `normal(0, 1)`.",
    "−": "This is a typographic minus; write `-`.",
    "×": "Write `*`.",
    "–": "This is a dash; write `-`.",
    ",": "Decimals are written with a point, and a comma only separates arguments.",
    ":": "There are no ranges in formulas; write `sum(x * (age >= 2 and age <= 5), age)`.",
}


class _Unexpected(Exception):
    """A syntax error, which `parse` gives its place in the spec."""

    def __init__(self, cause: str, span: Span, hint: str = "", code: Code = Code.FORMULA_SYNTAX) -> None:
        self.cause = cause
        self.span = span
        self.hint = hint
        self.code = code


class _Parser:
    """A recursive-descent parser, with a method for each level of precedence."""

    def __init__(self, text: str) -> None:
        matches = [(m.lastgroup or "", m) for m in _TOKENS.finditer(text.rstrip())]
        self.tokens = [_Token(kind, m[kind], m.span(kind)) for kind, m in matches]
        self.tokens.append(_Token("end", "", (len(text.rstrip()), len(text.rstrip()) + 1)))
        self.position = self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, *texts: str) -> bool:
        found = self.next.text in texts
        self.position += found
        return found

    def since(self, start: int) -> Span:
        return (start, self.tokens[self.position - 1].span[1])

    def unexpected(self, wanted: str) -> _Unexpected:
        """The error for the next token, which is not what was `wanted`."""
        kind, text, span = self.next
        if kind == "end":
            return _Unexpected(
                f"the formula ends where {wanted} should follow", span, "Is a bracket or a term missing?"
            )
        hint = _STRAY_HINTS.get(text, "docs/reference/formulas.md describes the notation.")
        if text == "=":
            hint = "Compare with `==`. Arguments go by position, without names."
        elif self.position and self.tokens[self.position - 1].text.endswith(".") and text.startswith("."):
            hint = _STRAY_HINTS[":"]
        elif text == "if":
            hint = "Write `where(test, yes, no)`."
        elif text in ("and", "or", "not"):
            hint = f"Put brackets around the test. For a label or a column of this name, write `{text}` in backticks."
        elif kind in ("name", "number") or text == "(":
            hint = "Write `*` to multiply."
        return _Unexpected(f"found `{text}` where {wanted} should be", span, hint)

    def deeper(self) -> None:
        self.depth += 1
        limits.enforce(self.depth, limits.FORMULA_DEPTH, "levels of nesting in a formula")

    def whole(self) -> Expression:
        tree = self.chain()
        if self.next.kind != "end":
            raise self.unexpected("an operator")
        return tree

    def chain(self, level: int = 0) -> Expression:
        """Operands joined by the operators of one level of precedence."""
        start = self.next.span[0]
        if level == len(_LEVELS):
            return self.signed()
        if level == _COMPARISONS and self.accept("not"):
            self.deeper()
            operand = self.chain(level)
            self.depth -= 1
            return Call(self.since(start), "not", (operand,))
        operands = [self.chain(level + 1)]
        operators = []
        while (operator := self.next.text) and self.accept(*_LEVELS[level]):
            operators.append(operator)
            operands.append(self.chain(level + 1))
        if level == _COMPARISONS and len(operators) > 1:
            raise _Unexpected("comparisons cannot be chained", self.since(start), "Write `a < x and x < b`.")
        return OperatorChain(self.since(start), tuple(operands), tuple(operators)) if operators else operands[0]

    def signed(self) -> Expression:
        """A power, with any signs before it."""
        start = self.next.span[0]
        self.deeper()
        if self.accept("+"):
            tree = self.signed()
        elif self.accept("-"):
            operand = self.signed()
            tree = Call(self.since(start), "-", (operand,))
        else:
            tree = self.picked()
            if self.accept("^", "**"):
                exponent = self.signed()
                tree = Call(self.since(start), "^", (tree, exponent))
        self.depth -= 1
        return tree

    def picked(self) -> Expression:
        """An atom, with any picks after it."""
        start = self.next.span[0]
        depth = self.depth
        tree = self.atom()
        while self.accept("["):
            self.deeper()
            choices = [self.choice()]
            while self.accept(","):
                choices.append(self.choice())
            self.close("]")
            tree = Pick(self.since(start), tree, tuple(choices))
        self.depth = depth
        return tree

    def choice(self) -> tuple[Name | None, Expression]:
        kind, text, span = self.next
        if kind == "name" and self.tokens[self.position + 1].text == "=":
            self.position += 2
            return Name(span, text.replace("`", "")), self.chain()
        return None, self.chain()

    def close(self, bracket: str) -> None:
        if not self.accept(bracket):
            raise self.unexpected(f"`{bracket}`")

    def atom(self) -> Expression:
        """A number, a name, a label, a call, or a formula in brackets."""
        kind, text, span = self.next
        if self.accept("("):
            inner = self.chain()
            self.close(")")
            return inner
        if kind not in ("number", "name", "label") or text in ("and", "or", "not"):
            raise self.unexpected("a number or a name")
        self.position += 1
        if kind == "label":
            return Label(span, text[1:-1] if text[0] in "'\"" else text)
        if kind == "number":
            if not math.isfinite(float(text)):
                raise _Unexpected("this number is too large", span, "The largest is 1.8e308.", Code.NOT_FINITE)
            return Number(span, float(text))
        if not self.accept("("):
            return Name(span, text.replace("`", ""))
        arguments = [] if self.next.text == ")" else [self.chain()]
        while self.accept(","):
            arguments.append(self.chain())
        self.close(")")
        return Call(self.since(span[0]), text, tuple(arguments))


@lru_cache(maxsize=4096)
def _tree(text: str) -> Expression:
    return _Parser(text).whole()


def parse(text: str, place: Place | None = None) -> Formula:
    """Parse `text`. Its place is taken from the text itself if that came from a spec file."""
    place = place or getattr(text, "place", None)
    text = str(text)
    with located(place):
        limits.enforce(len(text), limits.FORMULA_LENGTH, "characters in a formula")
        try:
            return Formula(text, _tree(text), place)
        except _Unexpected as problem:
            raise _syntax_error(problem, text, place) from None


def _syntax_error(problem: _Unexpected, text: str, place: Place | None) -> SpecError:
    where = Formula(text, Expression(problem.span), place).at(problem.span)
    return fault(problem.code, problem.cause, where, problem.hint)
