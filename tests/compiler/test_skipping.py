"""A loop that skips the unused branch of a choice by step, against the same sum in plain Python."""

import numpy as np
import pytest

from modelspec.compiler.program import Program
from modelspec.compiler.skipping import needed_steps
from modelspec.graph.algebra import take, total, where
from modelspec.graph.nodes import DISCRETE, STEPS, Axis, Carry, Loop, constant, variable

TIME, CELL = Axis(STEPS, "time", 5), Axis(DISCRETE, "cell", 3)
CHOSEN = np.array([False, True, True, False, True])


def by_hand(rate, with_totals):
    x, totals = np.array([1.0, 2.0, 3.0]), 0.0
    for chosen in CHOSEN:
        squares = (x * x).sum()
        totals += squares
        x = rate * x / squares if chosen else x + rate
    return x.sum() + with_totals * totals


@pytest.mark.parametrize("with_totals", [False, True])
def test_a_branch_is_skipped_both_ways_unless_something_else_reads_it(with_totals):
    rate, x = variable("rate"), variable("x", [TIME, CELL])
    squares = total(x * x, [CELL])
    following = where(constant(CHOSEN, [TIME]), rate * x / squares, x + rate)
    result = total(take(following, {TIME: 4}), [CELL])
    if with_totals:
        result = result + total(squares, [TIME])
    loop = Loop(TIME, (Carry(x, constant([1, 2, 3], [CELL]), following),))
    program = Program([result], [rate], [loop], differentiable=True)
    steps = needed_steps(program.schedule).get(squares)
    assert steps is None if with_totals else list(steps) == list(CHOSEN)

    program.value(rate)[...] = 0.7
    program.runner(program.forward(), program.backward(result, [rate]))()
    slope = (by_hand(0.70001, with_totals) - by_hand(0.69999, with_totals)) / 2e-5
    assert [program.value(result), program.adjoint(rate)] == pytest.approx([by_hand(0.7, with_totals), slope])
