"""Settings for every test, and the guards that keep tests from being left out unseen."""

import os
import signal
from collections.abc import Sized
from pathlib import Path

import pytest

# As in support.py, which cannot be imported yet: it loads NumPy, and the settings below must come first.
DATA = Path(__file__).parents[2] / "shared" / "data"

# Test files run in parallel; threads inside BLAS would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# An unforeseen exception should fail a test with its traceback, not pass for exit status 1.
os.environ.setdefault("MODELSPEC_DEBUG", "1")
# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    config.addinivalue_line("markers", "needs_shared: reads ../shared; without it, skipped, or in CI failed")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Without ../shared, a test that needs it is skipped. In CI it fails, so that a green run has left nothing out."""
    if item.get_closest_marker("needs_shared") and not DATA.is_dir():
        reason = "the real data (../shared/data) are not here"
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(f"{reason}, and in CI no test may be skipped for want of them", pytrace=False)
        pytest.skip(reason)


def pytest_generate_tests(metafunc):
    """Refuses a test with no cases, as when a glob looks in a folder that has moved."""
    test = metafunc.definition
    if test.get_closest_marker("needs_shared") and not DATA.is_dir():
        return  # pytest keeps one case, which is then skipped or failed for want of the data
    for mark in test.iter_markers("parametrize"):
        cases = mark.args[1] if len(mark.args) > 1 else mark.kwargs["argvalues"]
        if isinstance(cases, Sized) and len(cases) == 0:
            pytest.fail(f"{test.name} is parametrised with no cases", pytrace=False)
