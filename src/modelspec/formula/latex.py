"""A formula's tree as LaTeX, with its terms in the order in which they were written.

Only commands that LaTeX, MathJax and matplotlib all know are used. Names and labels are escaped, so they stay text.
"""

from __future__ import annotations

from collections.abc import Sequence

from modelspec.formula.syntax import Call, Expression, Label, Name, Number, OperatorChain, Pick

_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "kappa", "lambda", "mu", "nu", "xi"),
    *("pi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega", "Gamma", "Delta", "Theta", "Lambda", "Sigma", "Phi"),
}
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "_#$%{} "},
    "\\": r"\backslash{}",
    "^": r"\wedge{}",
    "~": r"\sim{}",
    "&": r"\ and\ ",  # no way to write it is known to all three
    "'": r"{}^{\prime}{}",
    "-": r"{-}",
}
_SIGNS = {
    "or": r"\ \mathrm{or}\ ",
    "and": r"\ \mathrm{and}\ ",
    "<=": r"\leq",
    ">=": r"\geq",
    "==": "=",
    "!=": r"\neq",
}
_BRACKETED = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceiling": (r"\lceil", r"\rceil")}
# How tightly an expression holds together.
_OR, _AND, _TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
_STRENGTHS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}


def words(text: str) -> str:
    """Any text, upright, for use within mathematics."""
    letters = (letter if letter.isprintable() else " " for letter in text)
    return r"\mathrm{" + ("".join(_ESCAPES.get(letter, letter) for letter in letters) or r"\ ") + "}"


def latex(tree: Expression) -> str:
    return _written(tree)[0]


def _written(tree: Expression) -> tuple[str, int]:
    if isinstance(tree, Number):
        digits, _, power = f"{tree.value:.12g}".partition("e")
        return (rf"{digits} \times 10^{{{int(power)}}}", _PRODUCT) if power else (digits, _ATOM)
    if isinstance(tree, Name):
        return _name(tree.text), _ATOM
    if isinstance(tree, Label):
        return words(tree.text), _ATOM
    if isinstance(tree, Pick):
        choices = (f"{_name(axis.text)} = {latex(x)}" if axis else latex(x) for axis, x in tree.choices)
        return rf"{_within(tree.array, _ATOM)}\left[{', '.join(choices)}\right]", _ATOM
    if isinstance(tree, OperatorChain):
        return _chain(tree)
    assert isinstance(tree, Call)
    return _call(tree.function, tree.arguments)


def _name(text: str) -> str:
    if text in _GREEK:
        return f"{{\\{text}}}"
    return text if len(text) == 1 and text.isalpha() else words(text)


def _within(tree: Expression, needed: int) -> str:
    text, strength = _written(tree)
    return text if strength >= needed else rf"\left({text}\right)"


def _chain(tree: OperatorChain) -> tuple[str, int]:
    strength = _STRENGTHS.get(tree.operators[0], _TEST)
    first, *rest = tree.operands
    if strength != _PRODUCT:
        terms = (f" {_SIGNS.get(sign, sign)} {_within(x, strength + 1)}" for sign, x in zip(tree.operators, rest))
        return _within(first, strength + (strength == _TEST)) + "".join(terms), strength
    above = [first, *(x for sign, x in zip(tree.operators, rest) if sign == "*")]
    below = [x for sign, x in zip(tree.operators, rest) if sign == "/"]
    if not below:
        return _product(above), _PRODUCT
    top, bottom = (latex(part[0]) if len(part) == 1 else _product(part) for part in (above, below))
    return rf"\frac{{{top}}}{{{bottom}}}", _PRODUCT


def _product(factors: Sequence[Expression]) -> str:
    first, *rest = factors
    # A leading minus needs no brackets. A sum's sign does, or it would seem to cover the factors after it.
    needs = {"-": _SUM, "sum": _POWER}
    leading = [_within(first, needs.get(_function(first), _PRODUCT))]
    return r" \cdot ".join(leading + [_within(x, _POWER if _function(x) == "sum" else _PRODUCT) for x in rest])


def _function(tree: Expression) -> str:
    return tree.function if isinstance(tree, Call) else ""


def _call(function: str, arguments: Sequence[Expression]) -> tuple[str, int]:
    if function == "-":
        return f"-{_within(arguments[0], _PRODUCT)}", _SUM
    if function == "not":
        return rf"\mathrm{{not}}\ {_within(arguments[0], _SUM)}", _TEST
    if function == "^":
        return f"{{{_within(arguments[0], _ATOM)}}}^{{{latex(arguments[1])}}}", _POWER
    if function == "sum" and len(arguments) > 1:
        return rf"\sum_{{{', '.join(map(latex, arguments[1:]))}}} {_within(arguments[0], _POWER)}", _PRODUCT
    if function == "other" and len(arguments) == 1:
        return rf"{{{_within(arguments[0], _ATOM)}}}^{{\prime}}", _POWER
    inside = ", ".join(map(latex, arguments))
    if function == "sqrt" and arguments:
        return rf"\sqrt{{{inside}}}", _POWER
    if function in _BRACKETED and arguments:
        opening, closing = _BRACKETED[function]
        return rf"\left{opening} {inside} \right{closing}", _ATOM
    return words(function) + (rf"\left({inside}\right)" if arguments else "()"), _ATOM
