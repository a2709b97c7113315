"""Under `auto`, a sweep spends its effort on the variants that have weight. All data are invented."""

import shutil

import numpy as np
import pytest
from scipy import stats
from support import command, write

# The counts want a `base` of 0. With so few of them, the posterior of the log rate is skewed.
SPEC = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters:
      a: normal(0, 3)
    observe:
      plots.count: poisson($base + exp(a))
    grid: {factors: {base: [0, 0.01, 0.02, 8, 12]}}
"""
COUNTS = [0, 1, 0, 0]


def swept(spec, out, *options):
    outcome = command("sweep", spec, "--out", out, "--json", "--jobs", 1, *options)
    return {row["variant"]: row for row in outcome.json["ranking"]}


@pytest.fixture(scope="module")
def sparse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sparse")
    write(folder, "plots.csv", "count\n" + "\n".join(map(str, COUNTS)))
    spec = write(folder, "spec.yaml", SPEC)
    return spec, folder / "out", swept(spec, folder / "out")


def test_contenders_are_mended_and_the_rest_are_screened_out(sparse):
    spec, out, rows = sparse
    assert [(rows[number]["method"], rows[number]["status"]) for number in (1, 2, 3)] == [("nuts", "ok")] * 3
    assert all(rows[number]["status"].startswith("screened out") and rows[number]["delta"] > 40 for number in (4, 5))
    screen = command("sweep", spec, "--out", out, "--jobs", 1).out
    assert "3 of 3 fits passed their checks; the other 2 were screened out" in screen
    assert "doubtful" not in screen


def test_a_sampled_dic_is_measured_from_the_mode_where_that_fits_better_than_the_mean(sparse):
    a = np.linspace(-20, 5, 25_001)
    loglik = stats.poisson.logpmf(COUNTS, np.exp(a)[:, None]).sum(axis=1)
    log_posterior = loglik + stats.norm.logpdf(a, 0, 3)
    mean_loglik = np.average(loglik, weights=np.exp(log_posterior))
    assert sparse[2][1]["dic"] == pytest.approx(2 * loglik[log_posterior.argmax()] - 4 * mean_loglik, abs=0.2)


def test_a_named_method_checks_every_variant(sparse, tmp_path):
    rows = swept(sparse[0], tmp_path, "--method", "laplace")
    assert not any("screened out" in row["status"] for row in rows.values())


def test_contenders_beyond_the_budget_are_checked_and_a_larger_budget_resumes(sparse, tmp_path):
    spec, _, whole = sparse
    rows = swept(spec, tmp_path, "--refits", 1)
    assert sorted(rows[number]["method"] for number in (1, 2, 3)) == ["laplace", "laplace", "nuts"]
    assert sum("doubtful" in row["status"] for row in rows.values()) == 2
    assert swept(spec, tmp_path, "--refits", 1) == rows
    assert swept(spec, tmp_path) == whole


@pytest.mark.slow
def test_neither_workers_nor_lost_files_change_the_ranking(sparse, tmp_path):
    spec, out, whole = sparse
    shutil.copytree(out, tmp_path / "out")
    for path in sorted((tmp_path / "out").glob("variant-*.nc"))[1:4]:
        path.unlink()
    assert swept(spec, tmp_path / "out", "--jobs", 2) == whole
