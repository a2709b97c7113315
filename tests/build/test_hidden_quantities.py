"""Diffuse starts, and which parameters are random effects."""

import numpy as np
import pytest
from building import build, loaded, path, refusal

import modelspec
from modelspec.equations.point import require_drawable_start
from modelspec.errors import Code


def walk(initial, noise="normal(predicted, 1)", spin_up=0):
    return f"""
    engine: matrix
    time: {{from: 1, to: 3, spin_up: {spin_up}}}
    states:
      x:
        initial: {initial}
        next: x + 2
        noise: {noise}
    """


@pytest.mark.parametrize(("initial", "first"), [("flat()", 0), ("positive()", 1)])
def test_a_diffuse_start_builds_but_cannot_be_drawn(tmp_path, initial, first):
    model = build(tmp_path, walk(initial))
    assert model.diffuse
    np.testing.assert_allclose(path(model, "x"), first + np.array([0, 2, 4]))
    assert "`x` has a diffuse start" in refusal(require_drawable_start, model).cause


@pytest.mark.parametrize(
    ("spec", "code"),
    [
        (walk("1", noise="flat()"), Code.DISTRIBUTION),
        (walk("1 + positive()"), Code.DISTRIBUTION),
        (walk("truncate(flat(), 0, 1)"), Code.DISTRIBUTION),
        (walk("flat()", spin_up=5), Code.STATE),
    ],
    ids=["noise", "shifted", "truncated", "spin-up"],
)
def test_nothing_else_is_diffuse(tmp_path, spec, code):
    assert refusal(build, tmp_path, spec).code == code


HIERARCHY = """
time: {from: 2001, to: 2003, step: year}
parameters:
  mean: normal(3, 1)
  fixed: 2
  single: normal(mean, 1)
  bounded: truncate(flat(), mean, inf)
  ordinary[year]: normal(fixed, 1)
  yearly[year]: normal(single, 1)
rates:
  r: {link: log, intercept: 0, time: random, time_sd: 0.1}
  all: single + bounded + ordinary + yearly + r
outputs: [all]
"""


def test_random_effects_are_those_with_an_estimated_prior_and_deviations(tmp_path):
    effects = {unknown.parameter for unknown in build(tmp_path, HIERARCHY).unknowns if unknown.random_effect}
    assert effects == {"single", "yearly", "r.time_effect"}


def test_a_simulation_draws_arrays_of_effects_and_keeps_single_numbers(tmp_path):
    loaded(tmp_path, HIERARCHY)
    drawn = modelspec.load(tmp_path / "spec.yaml").simulate(replicates=5).parameters
    np.testing.assert_allclose(drawn[["mean", "single", "bounded", "ordinary[2002]"]], [[3, 3, 4, 2]] * 5)
    assert drawn["yearly[2002]"].nunique() == 5
