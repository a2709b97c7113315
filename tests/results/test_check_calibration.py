"""Each verdict is about as rare as its level on data that are true to the refitted model, and fires on its fault."""

from collections import Counter

import numpy as np
import pytest
from check_cases import CASES
from scipy import stats

from modelspec.results.checks.verdicts import LEVEL, Obstacle

pytestmark = pytest.mark.slow
TRUE_SETS, FAULTY_SETS = 40, 5


def alarms(case, folder, sets, fault=None):
    """For each series and check, the number of data sets in which it fails."""
    random = np.random.default_rng(0)
    verdicts = [each for _ in range(sets) for each in case.verdicts(folder, random, fault)]
    assert all(each.obstacle in (None, Obstacle.NOT_COUNTS) for each in verdicts)
    return Counter((each.series, each.check) for each in verdicts if each.failed)


@pytest.mark.parametrize("name", CASES)
def test_a_true_model_seldom_fails(name, tmp_path):
    assert max(alarms(CASES[name], tmp_path, TRUE_SETS).values(), default=0) <= stats.binom.ppf(0.999, TRUE_SETS, LEVEL)


@pytest.mark.parametrize(("name", "fault"), [(name, fault) for name, case in CASES.items() for fault in case.faults])
def test_a_planted_fault_is_found(name, fault, tmp_path):
    found = alarms(CASES[name], tmp_path, FAULTY_SETS, fault)
    assert max((count for (_, check), count in found.items() if check == fault), default=0) >= 3
