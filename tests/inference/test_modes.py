"""The record of the modes that a search has found."""

import json

import numpy as np

from modelspec.inference.optimisation.modes import Mode, Modes
from modelspec.inference.optimisation.optimise import Optimum


def test_close_optima_are_one_mode_and_the_saved_form_is_that_of_earlier_folders():
    modes = Modes()
    for position, log_density in [(1.0, -7.0), (2.0, -3.01), (2.1, -3.0)]:
        modes.add(Optimum(np.array([position]), log_density, np.eye(1), True))
    assert modes.found == [Mode(-3.0, 2, [2.1]), Mode(-7.0, 1, [1.0])]
    saved = '{"found": [[-3.0, 2, [2.1]], [-7.0, 1, [1.0]]], "climbs": 3, "mirrored": null}'
    assert json.dumps(modes.stored()) == saved
    assert Modes.restored(json.loads(saved)) == modes
