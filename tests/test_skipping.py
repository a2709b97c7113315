"""No test is left out unseen: each runs pytest on a small project that has this one's conftest.py and support.py."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, write

NEEDING_SHARED = """
    import pytest
    from support import DATA, SHARED, needs_shared, shared_files

    @needs_shared
    def test_marked():
        assert DATA.is_dir()

    @needs_shared
    @pytest.mark.parametrize("path", sorted(SHARED.glob("data/*.csv")))
    def test_each_shared_file(path):
        assert path.is_file()

    @pytest.mark.parametrize("path", [SHARED.parent, *shared_files("data/*.csv")])
    def test_own_and_shared_files(path):
        assert path.exists()
"""


def run_pytest(folder, tests, ci):
    project = folder / "project" / "tests"
    project.mkdir(parents=True)
    for name in ("conftest.py", "support.py"):
        shutil.copy(ROOT / "tests" / name, project)
    write(project, "test_it.py", tests)
    environment = os.environ | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    arguments = [sys.executable, "-m", "pytest", "-q", "-ra", "--strict-markers"]
    return subprocess.run(arguments, cwd=project, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("ci, status, counts", [("", 0, "1 passed, 3 skipped"), ("true", 1, "1 passed, 3 errors")])
def test_without_shared_a_test_is_skipped_but_fails_in_ci(tmp_path, ci, status, counts):
    done = run_pytest(tmp_path, NEEDING_SHARED, ci)
    assert done.returncode == status
    assert counts in done.stdout
    assert "../shared/data" in done.stdout


def test_with_shared_every_test_runs_in_ci(tmp_path):
    data = tmp_path / "shared" / "data"
    data.mkdir(parents=True)
    write(data, "counts.csv", "year,count\n")
    done = run_pytest(tmp_path, NEEDING_SHARED, "true")
    assert done.returncode == 0
    assert "4 passed" in done.stdout


def test_a_test_with_no_cases_fails_the_run(tmp_path):
    tests = "import pytest\n@pytest.mark.parametrize('path', [])\ndef test_each(path): ...\n"
    done = run_pytest(tmp_path, tests, "")
    assert done.returncode != 0
    assert "test_each is parametrised with no cases" in done.stdout
