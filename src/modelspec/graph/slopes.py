"""The derivative of each cell-by-cell operation that is not plain arithmetic.

The rules are written once, for any kind of expression: the compiler applies them to SymPy's, and `gradients` to graphs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

Expr = Any

_COUNT_QUANTILES = ("poisson_quantile", "binomial_quantile", "negative_binomial_quantile")
# The operations whose slope is zero wherever it exists.
STEP_FUNCTIONS = ("sign", "floor", "less", "less_equal", "equal", *_COUNT_QUANTILES)


class NoDerivative(Exception):
    """A graph cannot be differentiated through the operation or routine that this names."""


def slope_rules(f: Callable[..., Expr]) -> dict[str, Callable[..., list[Expr]]]:
    """For each operation: from its value y and its arguments, its slope in each. `f(name, ...)` makes a call."""

    def normal_density(z: Expr) -> Expr:
        return f("exp", -(z**2) / 2) / math.sqrt(2 * math.pi)

    def gamma_density(x: Expr, a: Expr) -> Expr:
        return f("where", x, f("exp", (a - 1) * f("log", x) - x - f("lgamma", a)), 0)

    def gamma_quantile_by_shape(x: Expr, a: Expr) -> Expr:
        by_density = f("gamma_tail_ratio", x, a) * (f("log", x) - f("digamma", a))
        return f("where", x, -x * (f("gamma_tail_ratio_slope", x, a, 1) + by_density), 0)

    def beta_density(x: Expr, a: Expr, b: Expr) -> Expr:
        scale = f("lgamma", a + b) - f("lgamma", a) - f("lgamma", b)
        return f("where", x * (1 - x), f("exp", (a - 1) * f("log", x) + (b - 1) * f("log1p", -x) + scale), 0)

    def beta_slopes(x: Expr, a: Expr, b: Expr) -> list[Expr]:
        return [f("beta_cdf_by_a", x, a, b), f("beta_cdf_by_b", x, a, b)]

    return {
        "exp": lambda y, x: [y],
        "expm1": lambda y, x: [f("exp", x)],
        "log": lambda y, x: [1 / x],
        "log1p": lambda y, x: [1 / (1 + x)],
        "sqrt": lambda y, x: [1 / (2 * y)],
        "absolute": lambda y, x: [f("sign", x)],
        "sin": lambda y, x: [f("cos", x)],
        "cos": lambda y, x: [-f("sin", x)],
        "invlogit": lambda y, x: [y * (1 - y)],
        "softplus": lambda y, x: [f("invlogit", x)],
        "power": lambda y, x, p: [
            f("where", x, p * y / x, f("where", p, p * f("power", x, p - 1), 0)),
            f("where", y, y * f("log", x), 0),
        ],
        "lgamma": lambda y, x: [f("digamma", x)],
        "digamma": lambda y, x: [1 / x + 0.5 / x**2 + f("stirling_remainder", x, 2)],
        "log1p_remainder": lambda y, u: [u / (1 + u)],
        "stirling_remainder": lambda y, x, order: [f("stirling_remainder", x, order + 1)],
        "gamma_tail_ratio": lambda y, *args: [f("gamma_tail_ratio_slope", *args, i) for i in range(2)],
        "beta_tail_ratio": lambda y, *args: [f("beta_tail_ratio_slope", *args, i) for i in range(3)],
        "normal_cdf": lambda y, x: [normal_density(x)],
        "normal_quantile": lambda y, p: [1 / normal_density(y)],
        "gamma_cdf": lambda y, x, a: [gamma_density(x, a), f("gamma_cdf_by_shape", x, a)],
        "gamma_quantile": lambda y, p, a: [1 / gamma_density(y, a), gamma_quantile_by_shape(y, a)],
        "beta_cdf": lambda y, x, a, b: [beta_density(x, a, b), *beta_slopes(x, a, b)],
        "beta_quantile": lambda y, p, a, b: [-s / beta_density(y, a, b) for s in (-1, *beta_slopes(y, a, b))],
    }
