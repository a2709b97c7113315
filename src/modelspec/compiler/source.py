"""A kernel's equation in SymPy, its derivatives, and the numba source of both."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import sympy

from modelspec.compiler.kernels import LISTED, RUN, SAME, Argument, Kernel
from modelspec.graph.slopes import STEP_FUNCTIONS, slope_rules

Expr = Any
_functions: dict[str, Any] = {}


def f(name: str, *args: Expr) -> Expr:
    """A call that SymPy will not rewrite: log(exp(x)) is not x at 1000."""
    if name == "where" and args[1] == args[2] == 0:
        return sympy.S.Zero
    if name not in _functions:
        _functions[name] = type(name, (sympy.Function,), {})
    return _functions[name](*args)


def derivative(expr: Expr, x: Expr) -> Expr:
    """The derivative of `expr` in the symbol `x`, in a form that is right where a term is switched off at zero.

    At a dose of 0, invlogit(b log(dose)) is flat and its argument's slope is infinite; sqrt(a dose) is infinitely
    steep and its argument does not move. So wherever a zero can meet an infinity, the factors are joined by `chain`.
    """

    @cache
    def of(part: Expr) -> Expr:
        if part.is_Atom:
            return sympy.Integer(int(part == x))
        changes = [of(arg) for arg in part.args]
        if all(change == 0 for change in changes):
            return sympy.S.Zero
        if part.is_Add:
            return sympy.Add(*changes)
        if part.is_Mul:
            return _product_rule(part.args, changes)
        if part.is_Pow:
            slope = part.exp * part.base ** (part.exp - 1)
            return _chained(slope, changes[0]) if part.exp < 0 else _scaled(slope, changes[0])
        return _call_rule(part, changes)

    return of(expr)


def _chained(slope: Expr, change: Expr) -> Expr:
    return slope * change if slope.is_Number or change.is_Number else f("chain", slope, change)


def _scaled(factor: Expr, change: Expr) -> Expr:
    """factor * change, for a finite factor. Of a finite quantity, only a root has an infinite change."""
    steep = any(type(call).__name__ in ("sqrt", "power") for call in change.atoms(sympy.Function))
    return _chained(factor, change) if steep else factor * change


def _product_rule(factors: Sequence[Expr], changes: list[Expr]) -> Expr:
    others = (sympy.Mul(*factors[:i], *factors[i + 1 :]) for i in range(len(factors)))
    return sympy.Add(*(_scaled(rest, change) for rest, change in zip(others, changes) if change != 0))


def _call_rule(call: Expr, changes: list[Expr]) -> Expr:
    name, args = type(call).__name__, call.args
    # These choose between derivatives and do not mix them, so an infinity in the other branch does no harm.
    if name == "where":
        return f("where", args[0], changes[1], changes[2])
    if name in ("minimum", "maximum"):
        return f("where", f("less", *args), *(changes if name == "minimum" else changes[::-1]))
    if name == "chain":
        return sympy.Add(*(_chained(other, change) for other, change in zip(args[::-1], changes) if change != 0))
    if name in STEP_FUNCTIONS:
        return sympy.S.Zero
    if name not in SLOPES:
        raise NotImplementedError(f"`{name}` has no derivative: add it to `graph.slopes`")
    slopes = SLOPES[name](call, *args)
    return sympy.Add(*(_chained(slope, change) for slope, change in zip(slopes, changes) if change != 0))


SLOPES = slope_rules(f)

_ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b if b != 0 else a * sympy.Symbol("inf"),
    "negate": lambda a: -a,
    "power": lambda a, b: a**b if b.is_Integer and abs(b) <= 8 and a != 0 else f("power", a, b),
}


def equation(kernel: Kernel) -> tuple[Expr, list[Expr]]:
    """The kernel's right-hand side, and the symbols of its operands."""
    symbols = [sympy.Symbol(f"x{i}") for i in range(len(kernel.operands))]
    values: list[Expr] = []

    def value(argument: Argument) -> Expr:
        kind, which = argument
        if kind != "literal":
            return (symbols if kind == "operand" else values)[int(which)]
        if not math.isfinite(which):
            return sympy.Symbol(repr(which).lstrip("-")) * (-1 if which < 0 else 1)
        return sympy.Integer(int(which)) if which % 1 == 0 and abs(which) < 1e9 else sympy.Float(which, 17)

    for operation, arguments in kernel.statements:
        args = list(map(value, arguments))
        values.append(_ARITHMETIC[operation](*args) if operation in _ARITHMETIC else f(operation, *args))
    return value(kernel.result), symbols


def code(expr: Expr) -> str:
    if expr.is_Symbol:
        return str(expr.name)
    if expr.is_number and not expr.has(sympy.Function):
        return repr(float(expr)) if expr.is_finite else "nan"
    if expr.is_Add:
        return " + ".join(map(code, expr.as_ordered_terms())).replace("+ -", "- ")
    if expr.is_Mul or expr.is_Pow:
        return _product(expr)
    return f"{type(expr).__name__}({', '.join(map(code, expr.args))})"


def _product(expr: Expr) -> str:
    number, rest = expr.as_coeff_Mul()
    above = [code(abs(number))] * (abs(float(number)) != 1)
    below: list[str] = []
    for factor in sympy.Mul.make_args(rest):
        base, exponent = factor.as_base_exp()
        text = f"({code(base)})" if base.is_Add or base.is_Mul or base.is_Pow else code(base)
        (above if exponent > 0 else below).append(_whole_power(text, abs(exponent)))
    return "-" * bool(number < 0) + " / ".join([" * ".join(above) or "1.0", *below])


def _whole_power(base: str, exponent: int) -> str:
    """numba's own `**` is slow to compile."""
    if exponent == 1:
        return base
    return (
        f"square({_whole_power(base, exponent // 2)})"
        if exponent % 2 == 0
        else f"({base} * {_whole_power(base, exponent - 1)})"
    )


def _shared(expressions: list[Expr]) -> tuple[list[str], list[str]]:
    """Assignments of common subexpressions, and the code of each expression."""
    common, reduced = sympy.cse(expressions, symbols=sympy.numbered_symbols("c"))
    return [f"{symbol} = {code(value)}" for symbol, value in common], [code(value) for value in reduced]


class _Function:
    """The lines of a kernel: before its loop, inside it, and after it."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.access = {"y": kernel.target} | {f"x{i}": how for i, how in enumerate(kernel.operands)}
        self.before: list[str] = []
        self.inside: list[str] = []
        self.after: list[str] = []

    def _cell(self, name: str, prefix: str) -> str:
        position = {SAME: "0", RUN: "i", LISTED: f"{name}_at[i]"}[self.access[name]]
        return f"{prefix}{name}_[{position}]"

    def read(self, name: str, prefix: str = "") -> None:
        lines = self.before if self.access[name] == SAME else self.inside
        lines.append(f"{prefix}{name} = {self._cell(name, prefix)}")

    def write(self, name: str, operator: str, value: str, prefix: str = "") -> None:
        if self._is_summed(name):
            self.before.append(f"sum_{name} = 0.0")
            self.inside.append(f"sum_{name} += {value}")
            self.after.append(f"{self._cell(name, prefix)} {operator} sum_{name}")
        else:
            self.inside.append(f"{self._cell(name, prefix)} {operator} {value}")

    def add_to_adjoint(self, name: str, slope: str) -> None:
        if slope in ("1.0", "-1.0"):
            self.write(name, "+=", slope.replace("1.0", "d_y"), "d_")
        elif self._is_summed(name):
            self.write(name, "+=", f"chain(d_y, {slope})", "d_")
        else:
            self.write(name, "=", f"add_chained({self._cell(name, 'd_')}, d_y, {slope})", "d_")

    def _is_summed(self, name: str) -> bool:
        """Whether all the loop adds to one cell, so that a register can hold the sum."""
        return self.access[name] == SAME and self.kernel.looped

    def loop(self) -> list[str]:
        return ["for i in range(n):", *_indented(self.inside)] if self.kernel.looped else self.inside

    def text(self, middle: list[str]) -> str:
        wanted = self.kernel.wanted
        adjoints = ["d_y_", *(f"d_x{i}_" for i in wanted)] if wanted else []
        lists = [f"{name}_at" for name, how in self.access.items() if how == LISTED]
        arguments = ["n", *(f"{name}_" for name in self.access), *adjoints, *lists]
        return "\n".join([f"def kernel({', '.join(arguments)}):", *_indented(self.before + middle + self.after), ""])


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _function(kernel: Kernel, results: list[Expr]) -> _Function:
    function = _Function(kernel)
    for name in function.access:
        if any(result.has(sympy.Symbol(name)) for result in results):
            function.read(name)
    common, values = _shared(results)
    function.inside += common
    if kernel.wanted:
        function.read("y", "d_")
        for i, slope in zip(kernel.wanted, values):
            function.add_to_adjoint(f"x{i}", slope)
    else:
        function.write("y", "+=" if kernel.adds else "=", values[0])
    return function


def _short_cut(expr: Expr, unchanging: set[Expr]) -> tuple[Expr, Expr] | None:
    """A test that holds along a whole loop and spares it every log when it is 0, as a count of 0 does; and the rest."""

    def has_log(part: Expr) -> bool:
        return any(type(call).__name__ == "log" for call in part.atoms(sympy.Function))

    for call in sympy.postorder_traversal(expr) if has_log(expr) else ():
        is_fixed_choice = type(call).__name__ == "where" and call.args[0].free_symbols <= unchanging
        if is_fixed_choice and not has_log(rest := expr.xreplace({call: call.args[2]})):
            return call.args[0], rest
    return None


def source(kernel: Kernel) -> str:
    """A Python function named `kernel`. It holds nothing that a user wrote."""
    expr, symbols = equation(kernel)
    # The value that the forward kernel stored stands in for recomputing it.
    stored = {expr: sympy.Symbol("y")} if expr.is_Function and not kernel.adds and kernel.target == RUN else {}
    function = _function(kernel, [derivative(expr, symbols[i]).xreplace(stored) for i in kernel.wanted] or [expr])
    unchanging = {symbol for symbol, how in zip(symbols, kernel.operands) if how == SAME}
    if kernel.looped and not kernel.wanted and (short_cut := _short_cut(expr, unchanging)):
        test, quick = code(short_cut[0]), _function(kernel, [short_cut[1]]).loop()
        return function.text([f"if {test} == 0.0:", *_indented(quick), "else:", *_indented(function.loop())])
    return function.text(function.loop())
