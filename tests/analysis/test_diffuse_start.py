"""A diffuse start has no value and no distribution, so whatever would need one says so."""

import pytest
from support import load

import modelspec

WALKING_RATE = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 5}
    states:
      log_F: {initial: "START", next: log_F, noise: "normal(predicted, 0.1)"}
      n: {initial: 10, next: "5 + n * exp(-exp(log_F))"}
"""


def test_an_analysis_names_the_arbitrary_start(tmp_path):
    def warned(start):
        warnings = load(tmp_path, WALKING_RATE.replace("START", start)).analyze().warnings
        return any("`log_F` has a diffuse start, so the analysis starts it at 0," in each for each in warnings)

    assert warned("flat()")
    assert not warned("normal(0, 1)")


def test_it_cannot_be_simulated(tmp_path):
    with pytest.raises(modelspec.SpecError, match="diffuse start"):
        load(tmp_path, WALKING_RATE.replace("START", "flat()")).simulate()
