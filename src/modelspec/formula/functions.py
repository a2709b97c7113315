"""The functions and operators of the formula language. To add one, add an entry here."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from modelspec.formula.distributions import Univariate
from modelspec.formula.families import FAMILIES
from modelspec.graph.algebra import ONE, ZERO, apply, equal, exp, less, log, recurrence, take, where
from modelspec.graph.nodes import Axis, Node, constant, run


@dataclass(frozen=True)
class Function:
    """A function applied cell by cell. It takes the first `fewest` of `arguments`, or more of them."""

    arguments: tuple[str, ...]
    build: Callable[..., Node]
    fewest: int = 1
    repeats: bool = False  # takes any number of further arguments


def _one_operation(operation: str) -> Function:
    return Function(("x",), partial(apply, operation))


def _extreme(operation: str) -> Function:
    return Function(("a", "b"), lambda *args: reduce(partial(apply, operation), args), 2, repeats=True)


def _density(family: str) -> Function:
    names = ("x", *FAMILIES[family].arguments)
    return Function(names, lambda x, *args: exp(Univariate(family, args).log_density(x)), len(names))


def _truth(x: Node) -> Node:
    return 1 - equal(x, 0)


def logit(p: Node) -> Node:
    return log(p) - apply("log1p", -p)


_normal_cdf = Function(("x", "mean", "sd"), lambda x, mean=ZERO, sd=ONE: apply("normal_cdf", (x - mean) / sd))
_where = Function(("test", "yes", "no"), where, 3)

FUNCTIONS: dict[str, Function] = {
    **{name: _one_operation(name) for name in ("exp", "log1p", "sqrt", "sign", "floor", "sin", "cos", "invlogit")},
    "log": Function(("x", "base"), lambda x, base=None: log(x) if base is None else log(x) / log(base)),
    "log10": Function(("x",), lambda x: log(x) / math.log(10)),
    "abs": _one_operation("absolute"),
    "ceiling": Function(("x",), lambda x: -apply("floor", -x)),
    "tanh": Function(("x",), lambda x: 1 - 2 / (1 + exp(2 * x))),
    "logit": Function(("p",), logit),
    "min": _extreme("minimum"),
    "max": _extreme("maximum"),
    "clip": Function(("x", "lo", "hi"), lambda x, lo, hi: apply("minimum", apply("maximum", x, lo), hi), 3),
    "where": _where,
    "normal_cdf": _normal_cdf,
    # R's names
    "plogis": _one_operation("invlogit"),
    "qlogis": Function(("p",), logit),
    "pnorm": _normal_cdf,
    "ifelse": _where,
    "pmin": _extreme("minimum"),
    "pmax": _extreme("maximum"),
    "dnorm": _density("normal"),
    "dlnorm": _density("lognormal"),
    "dexp": _density("exponential"),
    "dunif": _density("uniform"),
    "dgamma": _density("gamma"),
}

OPERATORS: dict[str, Callable[..., Node]] = {
    "+": partial(apply, "add"),
    "-": partial(apply, "subtract"),
    "*": partial(apply, "multiply"),
    "/": partial(apply, "divide"),
    "<": less,
    ">": lambda a, b: less(b, a),
    "<=": partial(apply, "less_equal"),
    ">=": lambda a, b: apply("less_equal", b, a),
    "==": equal,
    "!=": lambda a, b: 1 - equal(a, b),
    "and": lambda a, b: _truth(a) * _truth(b),
    "or": lambda a, b: 1 - equal(a, 0) * equal(b, 0),
}


def first_cell(axis: Axis) -> Node:
    return constant(np.arange(axis.size) == 0, [axis])


def previous(x: Node, axis: Axis) -> Node:
    """x[i - 1] along `axis`. The first cell is arbitrary, and must not be used."""
    return take(x, {axis: run(axis, -1)})


ALONG_AN_AXIS: dict[str, Callable[[Node, Axis], Node]] = {
    "cumsum": lambda x, axis: recurrence(1, x, axis),
    "cumprod": lambda x, axis: recurrence(x, where(first_cell(axis), x, 0), axis),
    "survivorship": lambda s, axis: recurrence(previous(s, axis), first_cell(axis), axis),
}

OVER_AXES = ("sum", "mean", "sd", "standardize")

# What other languages call some functions and distributions, for hints.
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
OTHER_SPELLINGS = {other: name for name, others in _OTHER_NAMES.items() for other in others}
