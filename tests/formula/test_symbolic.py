"""Formulas compared as mathematics, and written as LaTeX."""

import pytest
from matplotlib.mathtext import MathTextParser

from modelspec.formula.latex import latex, words
from modelspec.formula.symbolic import same, to_sympy
from modelspec.formula.syntax import parse

SAME = [
    ("a + b * x", "x*b+a"),
    ("a * (b + c)", "a * c + b * a"),
    ("(a + b)^2", "a**2 + 2 * a * b + b^2"),
    ("0.1 + 0.2", "0.3"),
    ("a / (1 + b * n)", "(1 / (n + 1 / b)) * a / b"),
    ("invlogit(a + b * x)", "1 / (1 + exp(-a - b * x))"),
    ("plogis(2.2 + 0.25 * z)", "exp(2.2 + z / 4) / (1 + exp(2.2 + z / 4))"),
    ("exp(-m) * exp(-f)", "exp(-(m + f))"),
    ("exp(2.96145592 * x + y)", "exp(y) * exp(x * 2.96145592)"),
    ("log(a * b)", "log(a) + log(b)"),
    ("log(0.02)", "-log(50)"),
    ("exp(log(n) + r)", "n * exp(r)"),
    ("sqrt(v)", "v^0.5"),
    ("sqrt(4)", "2"),
    ("x^b", "exp(b * log(x))"),
    ("logit(p)", "log(p / (1 - p))"),
    ("pmin(a, b)", "min(b, a)"),
    ("ifelse(x > 2, a, b)", "where(2 < x, a, b)"),
    ("pnorm(x, m, s)", "normal_cdf((x - m) / s)"),
    ("normal(a + b, 2 * s)", "normal(b + a, s + s)"),
    ("sum(n * w, age, site)", "sum(w * n, site, age)"),
    ("N[age=1, site=a]", "N[site=a, age=1]"),
    ("lambda * I + E * S", "S * E + I * lambda"),
]
DIFFERENT = [
    ("a - b", "b - a"),
    ("a / b * c", "a / (b * c)"),
    ("-x^2", "(-x)^2"),
    ("1 + 1e-11 * x", "1 + 2e-11 * x"),
    ("invlogit(100 + x)", "invlogit(200 + x)"),
    ("exp(x - 1000)", "exp(x - 2000)"),
    ("min(x, 100)", "min(x, 200)"),
    ("sqrt(x^2)", "x"),
    ("x < 2", "x <= 2"),
    ("x < 2", "x > 2"),
    ("I * I", "-1"),
    ("normal(a, b)", "normal(b, a)"),
    ("lognormal(0, 1)", "normal(0, 1)"),
    ("sum(a * b, age)", "sum(a, age) * sum(b, age)"),
    ("n[adult]", "n[young]"),
    ("1 / (x - x)", "2 / (x - x)"),
]


@pytest.mark.parametrize(("a", "b"), SAME)
def test_the_same_mathematics(a, b):
    assert same(to_sympy(a), to_sympy(b))


@pytest.mark.parametrize(("a", "b"), DIFFERENT)
def test_different_mathematics(a, b):
    assert not same(to_sympy(a), to_sympy(b))


def test_a_name_can_stand_for_a_formula():
    assert same(to_sympy("invlogit(eta)", {"eta": "a + slope", "slope": "b * x"}), to_sympy("invlogit(b * x + a)"))


@pytest.mark.parametrize(
    "huge",
    [
        "9^9^9^9",
        "x^9^9^9",
        "(a + b + c + d + x)^1000",
        "1e300^1e300",
        "exp(1e300 * x)",
        "(" * 12 + "2 * x" + ")^20" * 12,
        "(" * 12 + "x" + " + 1)^20" * 12,
        " * ".join(f"(a{i} + b{i})" for i in range(60)),
        " + ".join(f"1 / (a{i} + x)" for i in range(60)),
    ],
)
def test_what_would_explode_is_left_whole(huge):
    assert same(to_sympy(f"y + {huge}"), to_sympy(f"{huge} + y"))
    assert not same(to_sympy(f"y + {huge}"), to_sympy(huge))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("alpha / (1 + beta * n)", r"\frac{{\alpha}}{1 + {\beta} \cdot n}"),
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("a * (b + c)", r"a \cdot \left(b + c\right)"),
        ("-(a + b)", r"-\left(a + b\right)"),
        ("(-x)^2", r"{\left(-x\right)}^{2}"),
        ("9^9^9^9", "{9}^{{9}^{{9}^{9}}}"),
        ("2.5e-11^x", r"{\left(2.5 \times 10^{-11}\right)}^{x}"),
        ("sum(n * w, age)", r"\sum_{\mathrm{age}} \left(n \cdot w\right)"),
        ("sum(n, a) * w", r"\left(\sum_{a} n\right) \cdot w"),
        ("g_sd", r"\mathrm{g\_sd}"),
    ],
)
def test_latex(formula, expected):
    assert latex(parse(formula).tree) == expected


def test_text_stays_text_in_latex():
    written = words(r"\input{x} 5% $a_b^c$ #1 & ~" + "\n")
    assert r"\input" not in written
    bare = written.replace(r"\%", "").replace(r"\$", "").replace(r"\#", "").replace(r"\_", "")
    assert not set(bare) & set("%$#_&~^\n")
    assert MathTextParser("path").parse(f"${written}$").width > 0
