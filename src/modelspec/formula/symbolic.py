"""Whether two formulas are the same mathematics, however they are written.

Each becomes a SymPy expression, node by node; no text is ever evaluated. That expression is a ratio of polynomials in
names and in calls that SymPy cannot see into, so cancelling decides equality, and cannot run away: exp turns sums into
products, log does the reverse, and a power that is not a small whole one goes through both.

"The same" is always true, wherever both formulas are defined. An identity of another kind, such as a trigonometric one,
is missed, and so is one whose proof would need hundreds of terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy

from modelspec.errors import SpecError
from modelspec.formula.syntax import Call, Expression, Label, Name, Number, OperatorChain, Pick, parse

Expr = Any
_MOST_TERMS, _HIGHEST_POWER, _MOST_BITS, _DEEPEST_MEANING = 300, 24, 4_096, 6
_SYNONYMS = {
    "plogis": "invlogit",
    "qlogis": "logit",
    "pnorm": "normal_cdf",
    "ifelse": "where",
    "pmin": "min",
    "pmax": "max",
}
_EXP, _LOG, _ABS = (sympy.Function(f"<{name}>") for name in ("exp", "log", "abs"))


def same(a: Expr, b: Expr) -> bool:
    return bool(a == b or _cancelled(a - b) == 0)


def to_sympy(text: str, meanings: Mapping[str, str] | None = None) -> Expr:
    """A formula as a SymPy expression.

    `meanings` holds formulas to put in place of some names. What cannot be read equals only the same text.
    """
    try:
        return _Reader(meanings or {}).read(parse(str(text)).tree)
    except (SpecError, RecursionError):
        return sympy.Symbol(f"<{text}>")


class _Reader:
    """Turns a formula's tree into SymPy, putting their `meanings` in place of names."""

    def __init__(self, meanings: Mapping[str, str]) -> None:
        self.meanings = meanings
        self.known = dict[str, Expr]()
        self.depth = 0

    def read(self, tree: Expression) -> Expr:
        if isinstance(tree, Number):
            return _exact(tree.value)
        if isinstance(tree, Name):
            return self.name(tree.text)
        if isinstance(tree, Label):
            return sympy.Symbol(tree.text)
        if isinstance(tree, Pick):
            choices = tree.choices
            if all(axis for axis, _ in choices):
                choices = tuple(sorted(choices, key=lambda choice: choice[0].text if choice[0] else ""))
            axes = ",".join(axis.text if axis else "" for axis, _ in choices)
            return _opaque(f"[{axes}]", self.read(tree.array), *(self.read(value) for _, value in choices))
        parts = [self.read(part) for part in tree.parts]
        if isinstance(tree, OperatorChain):
            return _chain(tree.operators, parts)
        assert isinstance(tree, Call)
        name = _SYNONYMS.get(tree.function, tree.function)
        meaning = _CALLS.get((name, len(parts)))
        return meaning(*parts) if meaning else _other_call(name, parts)

    def name(self, text: str) -> Expr:
        if text not in self.meanings or self.depth >= _DEEPEST_MEANING:
            return self.known.get(text, sympy.Symbol(text))
        if text not in self.known:
            self.depth += 1
            self.known[text] = self.read(parse(str(self.meanings[text])).tree)
            self.depth -= 1
        return self.known[text]


def _exact(value: float) -> Expr:
    """The decimal that was written, so that 0.1 + 0.2 is 0.3."""
    fraction = Fraction(repr(value))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def _opaque(name: str, *arguments: Expr, symmetric: bool = False) -> Expr:
    cancelled = [_cancelled(argument) for argument in arguments]
    return sympy.Function(f"<{name}>")(*(sorted(cancelled, key=sympy.default_sort_key) if symmetric else cancelled))


def _chain(operators: tuple[str, ...], operands: list[Expr]) -> Expr:
    sign = operators[0]
    (first, *rest) = operands
    if sign in ("+", "-"):
        return sympy.Add(first, *(x if each == "+" else -x for each, x in zip(operators, rest)))
    if sign in ("*", "/"):
        return sympy.Mul(
            first, *(x if each == "*" else _power(x, sympy.S.NegativeOne) for each, x in zip(operators, rest))
        )
    if sign in ("<", "<=", ">", ">="):
        return _opaque(sign.replace(">", "<"), first - rest[0] if "<" in sign else rest[0] - first)
    return _opaque(sign, *operands, symmetric=True)


def _other_call(name: str, arguments: list[Expr]) -> Expr:
    if name in ("sum", "mean", "sd") and arguments:
        return _opaque(name, arguments[0], _opaque("axes", *arguments[1:], symmetric=True))
    return _opaque(name, *arguments, symmetric=name in ("min", "max"))


def _power(base: Expr, exponent: Expr) -> Expr:
    if base == 0:
        return _opaque("^", base, exponent)
    if not exponent.is_Integer:
        if base.is_Rational and exponent.is_Rational and (value := _rounded(math.pow, base, exponent)) is not None:
            return value
        return _exp(exponent * _log(base))
    bits = max((abs(n.p) * n.q).bit_length() for n in base.atoms(sympy.Rational) | {sympy.S.One})
    if abs(exponent) * bits > _MOST_BITS or (abs(exponent) > _HIGHEST_POWER and not base.is_Rational):
        return _opaque("^", base, exponent)
    return base**exponent


def _rounded(function: Callable[..., float], *numbers: Expr) -> Expr | None:
    """A function of plain numbers, to 13 digits; None if that would overflow, vanish or round to 1."""
    try:
        value = float(f"{function(*map(float, numbers)):.13g}")
    except (OverflowError, ValueError):
        return None
    return _exact(value) if 1e-300 < abs(value) < 1e300 and value != 1 else None


def _exp(x: Expr) -> Expr:
    """exp(2 a - b) is exp(a)^2 / exp(b), and exp(log(a)) is a."""
    above, below = _cancelled(x).as_numer_denom()
    factors = []
    for term in sympy.Add.make_args(above) if above != 0 else ():
        number, rest = (term / below).as_coeff_Mul()
        whole = number.is_Integer and abs(number) <= _HIGHEST_POWER
        if whole:
            factors.append(_power(rest.args[0] if rest.func == _LOG else _EXP(rest), number))
        else:
            factors.append(_EXP(abs(number) * rest) ** sympy.sign(number))
    return sympy.Mul(*factors)


def _log(x: Expr) -> Expr:
    """log(a b^2) is log(a) + 2 log|b|, and log(exp(a)) is a."""
    number, rest = sympy.factor_terms(_cancelled(x)).as_coeff_Mul()
    factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(rest) if factor != 1]
    odd_sums = [i for i, (base, exponent) in enumerate(factors) if base.is_Add and exponent.is_odd]
    if number < 0 and odd_sums:  # -p / (p - 1) is p / (1 - p)
        base, exponent = factors[odd_sums[0]]
        number, factors[odd_sums[0]] = -number, (-base, exponent)
    if number <= 0:
        return _LOG(_cancelled(x))
    terms = [sign * _LOG(sympy.Integer(n)) for sign, n in ((1, number.p), (-1, number.q)) if n != 1]
    for base, exponent in factors:
        logarithm = base.args[0] if base.func == _EXP else _LOG(_ABS(base) if exponent.is_even else base)
        terms.append(exponent * logarithm)
    return sympy.Add(*terms)


def _divided(a: Expr, b: Expr) -> Expr:
    return a * _power(b, sympy.S.NegativeOne)


# The calls that have a meaning in simpler terms, by name and number of arguments.
_CALLS: dict[tuple[str, int], Callable[..., Expr]] = {
    ("-", 1): lambda x: -x,
    ("^", 2): _power,
    ("sqrt", 1): lambda x: _power(x, sympy.S.Half),
    ("exp", 1): _exp,
    ("log", 1): _log,
    ("log", 2): lambda x, base: _divided(_log(x), _log(base)),
    ("log10", 1): lambda x: _divided(_log(x), _log(sympy.Integer(10))),
    ("log1p", 1): lambda x: _log(1 + x),
    ("invlogit", 1): lambda x: _divided(1, 1 + _exp(-x)),
    ("logit", 1): lambda p: _log(p) - _log(1 - p),
    ("clip", 3): lambda x, lo, hi: _other_call("min", [_other_call("max", [x, lo]), hi]),
    ("normal_cdf", 1): lambda x: _opaque("Phi", x),
    ("normal_cdf", 2): lambda x, mean: _opaque("Phi", x - mean),
    ("normal_cdf", 3): lambda x, mean, sd: _opaque("Phi", _divided(x - mean, sd)),
}


def _cancelled(x: Expr) -> Expr:
    """As one ratio of polynomials in lowest terms, if that is small enough to find quickly."""
    if x.is_Atom or max(_terms(x)) > _MOST_TERMS:
        return x
    # Calls are hidden behind symbols, or SymPy would expand whatever is within them too.
    calls = {call: sympy.Symbol(f"<{call}>") for call in _outermost_calls(x)}
    result = sympy.cancel(x.xreplace(calls))
    return x if result.has(sympy.zoo, sympy.nan) else result.xreplace({symbol: call for call, symbol in calls.items()})


def _outermost_calls(x: Expr) -> set[Expr]:
    return {x} if x.is_Function else set().union(*map(_outermost_calls, x.args))


@lru_cache(maxsize=4096)
def _terms(x: Expr) -> tuple[int, int]:
    """At most how many terms the numerator and the denominator have, multiplied out. Counting stops past the limit."""
    above, below = 1, 1
    if x.is_Pow:
        n = abs(int(x.exp))
        above, below = (math.comb(count + n - 1, n) if n <= _HIGHEST_POWER else 10**9 for count in _terms(x.base))
        above, below = (above, below) if x.exp > 0 else (below, above)
    elif x.is_Add or x.is_Mul:
        above = int(x.is_Mul)
        for a, b in map(_terms, x.args):
            above = above * a if x.is_Mul else above * b + a * below
            below = below * b
    return min(above, _MOST_TERMS + 1), min(below, _MOST_TERMS + 1)
