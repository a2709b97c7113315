"""Gradients and sparse Hessians of graphs, against differences of NumPy's own evaluation. Nothing is compiled."""

import numpy as np
import pytest

from modelspec.formula.functions import first_cell, previous
from modelspec.graph.algebra import (
    Rewrite,
    apply,
    cholesky,
    exp,
    identity,
    log,
    recurrence,
    rename,
    solve_lower,
    sqrt,
    take,
    total,
    where,
)
from modelspec.graph.evaluate import evaluate
from modelspec.graph.loops import run_loop
from modelspec.graph.nodes import Axis, Carry, Loop, Routine, constant, dependents, variable
from modelspec.graph.slopes import NoDerivative
from modelspec.graph.unrolling import unrolled
from modelspec.likelihoods.laplace.derivatives import Derivatives

TIME, ROWS, SITE, AGE = Axis(0, "time", 5), Axis(50, "rows", 9), Axis(1000, "site", 3), Axis(1001, "age", 4)
U, V = variable("u", [TIME, AGE]), variable("v", [SITE])
COLUMNS = {U: np.arange(20).reshape(5, 4), V: 20 + np.arange(3)}


def known_at(x, loops):
    known = {U: x[:20].reshape(5, 4), V: x[20:]}
    for loop in loops:
        known |= run_loop(loop, known)
    return known


def check(term, loops=()):
    """The gradient against differences of the value, and the Hessian against differences of that gradient."""
    active = dependents([term], COLUMNS)
    plain = Rewrite(rule=lambda n, args: unrolled(n, args, active) if isinstance(n, Routine) and n in active else None)
    found = Derivatives([plain(term)], COLUMNS, loops)

    def assembled(parts, x):
        matrix, known = np.zeros((23, 23)), known_at(x, found.jacobians.loops)
        for part in parts:
            np.add.at(matrix, (part.rows, part.columns), evaluate(part.node, known).ravel()[part.cells])
        return matrix

    def differences(function):
        return np.array([(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(23)])

    x = np.random.default_rng(0).uniform(0.2, 0.9, 23)
    slopes = differences(lambda at: evaluate(term, known_at(at, loops)).sum())
    np.testing.assert_allclose(np.diag(assembled(found.gradient, x)), slopes, rtol=1e-6, atol=1e-7)
    bends = differences(lambda at: np.diag(assembled(found.gradient, at)))
    np.testing.assert_allclose(assembled(found.hessian, x), np.tril(bends), rtol=1e-5, atol=1e-6)
    return found


def random_graph(random, depth):
    """A positive array of moderate size, made of look-ups, sums, scatters, choices and arithmetic."""
    if not depth:
        return [U, V, U][random.integers(3)]
    x = random_graph(random, depth - 1)
    own = [axis for axis in x.axes if axis != ROWS]
    axis = own[random.integers(len(own))] if own else SITE
    match random.integers(9):
        case 0:
            return x * random_graph(random, depth - 1)
        case 1:
            return x + random_graph(random, depth - 1) / (1 + x)
        case 2:
            return sqrt(total(x, [axis]))
        case 3:
            return take(x, {axis: constant(random.integers(axis.size, size=ROWS.size), [ROWS])})
        case 4:
            return (
                0.1 + total(x, [axis], {SITE: constant(random.integers(3, size=axis.size), [axis])})
                if SITE not in x.axes
                else x
            )
        case 5:
            return where(first_cell(axis), random_graph(random, depth - 1), previous(x, axis))
        case 6:
            return apply("maximum", x, 0.5) ** random_graph(random, 0)
        case 7:
            return 0.1 + total(
                constant(random.integers(2, size=(axis.size,) * 2), [axis, axis.twin]) * rename(x, {axis: axis.twin}),
                [axis.twin],
            )
    return apply("invlogit", apply("lgamma", x))


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs(seed):
    check(log(1 + random_graph(np.random.default_rng(seed), 3) + total(U * V, [AGE]) / 100) ** 2)


def test_a_branch_that_is_not_chosen_may_be_undefined():
    dose = constant([0, 1, 2, 0], [AGE])
    check(where(dose, dose * log(dose * U) ** 2, U**3))


def test_a_loop_and_one_that_starts_it():
    warming = Axis(0, "warming", 3)
    early, n = variable("early", [warming, AGE]), variable("n", [TIME, AGE])
    first = Loop(warming, (Carry(early, constant(1.0), early * exp(-0.1 * early) + take(V, {SITE: 1})),))
    step = where(first_cell(AGE), total(n * U, [AGE]) / 4, previous(n * exp(-U * n / 9), AGE))
    check(log(total(n, [AGE])) ** 2, [first, Loop(TIME, (Carry(n, take(early, {warming: 2}), step),))])


@pytest.mark.parametrize("factor", [constant(0.7), U])
def test_recurrences(factor):
    check(exp(-recurrence(factor, U * V, TIME)))


@pytest.mark.parametrize("spread", [constant(0.5), U])
def test_cholesky_and_its_solve(spread):
    matrix = 0.3 * spread * rename(spread, {AGE: AGE.twin}) + identity(AGE)
    check(solve_lower(cholesky(matrix, AGE), U - V, AGE) ** 2)


def test_the_pattern_of_a_chain_is_a_band():
    found = check(where(first_cell(TIME), U, U - exp(previous(U, TIME))) ** 2 + V**2)
    assert len(found.pattern.rows) == 23 + 4 * (TIME.size - 1)


def test_a_missing_rule_is_an_error_not_a_zero():
    with pytest.raises(NoDerivative, match="gamma_tail_ratio"):
        Derivatives([apply("gamma_tail_ratio", 2.0, U)], COLUMNS, ())
