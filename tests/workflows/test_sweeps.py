"""Sweeps: the ranking, the folder, and that nothing is lost or changed by a kill, a full disk or other workers."""

import errno
import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import ROOT, command, write

import modelspec

# A cycle of unknown period has many modes, so the rounds of starting from neighbours have work to do.
SPEC = """
modelspec: 1
name: cycles
data:
  plots: {file: plots.csv, rows: plot}
parameters:
  level: normal(0, 5)
  sd: lognormal(0, 1)
  pace: uniform(0.2, 3)
  height: normal(0, 2)
  slope: normal(0, 1)
rates:
  cycle:
    $cycle: {with: height * sin(pace * plots.x), without: 0}
  trend:
    $trend: {with: slope * plots.x, without: 0}
observe:
  plots.y: normal(level + cycle + trend, sd * $scale)
grid:
  factors:
    cycle: [with, without]
    trend: [with, without]
    scale: [1, 2, 3]
"""
X = np.linspace(0, 12, 60)
Y = 1 + 2 * np.sin(1.3 * X) + np.random.default_rng(0).normal(0, 0.5, 60)
SWEEP = ["--method", "laplace", "--seed", "7"]


def written(folder, spec=SPEC):
    pd.DataFrame({"x": X, "y": Y}).to_csv(folder / "plots.csv", index=False)
    return write(folder, "cycles.yaml", spec)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """A spec, and its sweep left alone on one core."""
    folder = tmp_path_factory.mktemp("alone")
    spec = written(folder)
    outcome = command("sweep", spec, *SWEEP, "--jobs", 1, "--out", folder / "out")
    assert outcome.status == 0, outcome.err
    return spec, folder / "out"


def ranking(folder):
    return (folder / "ranking.csv").read_text()


def start(spec, out, *more):
    arguments = [sys.executable, "-m", "modelspec", "sweep", spec, *SWEEP, "--out", out, *map(str, more)]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, "it ended before that point"
        time.sleep(0.002)


def count(folder, pattern):
    return len(list(folder.glob(pattern)))


def test_the_ranking_has_the_documented_columns_and_finds_the_cycle(alone):
    table = pd.read_csv(alone[1] / "ranking.csv")
    assert list(table)[:10] == [
        "variant",
        "name",
        "cycle",
        "trend",
        "scale",
        "method",
        "status",
        "k",
        "loglik",
        "logpost",
    ]
    assert {"aic", "aicc", "bic", "dic", "waic", "looic"} < set(table)
    assert sorted(table.variant) == list(range(1, 13)) and table.dic.is_monotonic_increasing
    np.testing.assert_allclose(table.delta, table.dic - table.dic[0], atol=1e-9)
    np.testing.assert_allclose(table.weight, np.exp(-table.delta / 2) / np.exp(-table.delta / 2).sum(), atol=1e-12)
    assert set(table.cycle[:6]) == {"with"}
    assert modelspec.open_results(alone[1]).fit().parameters.estimate["pace"] == pytest.approx(1.3, abs=0.05)


def test_the_folder_is_complete_by_itself_and_opens_in_xarray_and_arviz(alone, tmp_path):
    import arviz

    moved = shutil.copytree(alone[1], tmp_path / "moved")
    assert count(moved, "*.nc") == 12 and (moved / "report.html").stat().st_size > 10_000
    assert not any(str(alone[0].parent) in path.read_text() for path in (moved / "inputs").iterdir())
    manifest = json.loads((moved / "manifest.json").read_text())
    assert (manifest["format"], manifest["seed"], len(manifest["data"])) == (1, 7, 1) and manifest["versions"]["numba"]
    with xr.open_datatree(moved / "variant-1.nc") as tree:
        assert tree["posterior"]["pace"].dims == ("chain", "draw")
    assert arviz.summary(arviz.from_netcdf(moved / "variant-1.nc"), kind="stats")["mean"]["pace"] == pytest.approx(
        1.3, abs=0.05
    )
    np.testing.assert_allclose(modelspec.open_results(moved).fit(4).fitted().observed, Y)


def test_by_ranks_again_without_fitting_again(alone, tmp_path):
    out = shutil.copytree(alone[1], tmp_path / "out")
    before = (out / "variant-3.nc").stat().st_mtime_ns
    rows = command("sweep", alone[0], *SWEEP, "--out", out, "--by", "bic", "--json").json["ranking"]
    assert [row["bic"] for row in rows] == sorted(row["bic"] for row in rows)
    assert rows[0]["bic"] == pytest.approx(rows[0]["k"] * math.log(60) - 2 * rows[0]["loglik"])
    assert (out / "variant-3.nc").stat().st_mtime_ns == before


def test_a_truncated_result_is_named_and_redone(alone, tmp_path):
    out = shutil.copytree(alone[1], tmp_path / "out")
    (out / "variant-5.nc").write_bytes((out / "variant-5.nc").read_bytes()[:3000])
    refused = command("report", out)
    assert refused.status == 2 and "variant-5.nc" in refused.err
    outcome = command("sweep", alone[0], *SWEEP, "--jobs", 1, "--out", out)
    assert "variant-5.nc is truncated" in outcome.err and "11 of 12" in outcome.err
    assert ranking(out) == ranking(alone[1])


def test_another_run_is_never_overwritten(alone, tmp_path):
    out, spec = shutil.copytree(alone[1], tmp_path / "out"), written(tmp_path)

    def refusal(*more):
        outcome = command("sweep", spec, *SWEEP, "--out", out, *more)
        assert outcome.status == 2 and "E503" in outcome.err and ranking(out) == ranking(alone[1])
        return outcome.err

    assert "seed" in refusal("--seed", 8)
    pd.DataFrame({"x": X, "y": Y + 0.01}).to_csv(tmp_path / "other.csv", index=False)
    assert "the data" in refusal("--data", f"plots={tmp_path / 'other.csv'}")
    written(tmp_path, SPEC.replace("normal(0, 5)", "normal(0, 6)"))
    assert "the spec" in refusal()
    (out / "notes.txt").write_text("mine")
    assert command("sweep", spec, *SWEEP, "--out", out, "--overwrite", "--pick", "scale=1", "--jobs", 1).status == 0
    assert count(out, "*.nc") == 4 and (out / "notes.txt").read_text() == "mine"


def test_a_folder_from_a_newer_format_is_refused(alone, tmp_path):
    out = shutil.copytree(alone[1], tmp_path / "out")
    (out / "manifest.json").write_text(json.dumps({"format": 2}))
    for arguments in (["report", out], ["sweep", alone[0], *SWEEP, "--out", out, "--overwrite"]):
        outcome = command(*arguments)
        assert outcome.status == 2 and "format 2" in outcome.err and "Upgrade" in outcome.err


def test_two_runs_cannot_share_a_folder(alone, tmp_path):
    inner = []

    def meanwhile(stage, done):
        if not inner:
            inner.append(command("sweep", alone[0], *SWEEP, "--pick", "scale=1", "--out", tmp_path))

    modelspec.load(alone[0]).sweep(
        method="laplace", seed=7, pick={"scale": 1}, out=tmp_path, jobs=1, progress=meanwhile
    )
    assert inner[0].status == 2 and "another run is writing" in inner[0].err


def test_a_full_disk_loses_nothing(alone, tmp_path, monkeypatch):
    room, replace = [25], os.replace

    def filling(source, target):
        if str(target).startswith(str(tmp_path)):
            if not room[0]:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(target))
            room[0] -= 1
        replace(source, target)

    monkeypatch.setattr(os, "replace", filling)
    failures = 0
    while (outcome := command("sweep", alone[0], *SWEEP, "--jobs", 1, "--out", tmp_path)).status and failures < 9:
        assert outcome.status == 1 and "No space left" in outcome.err
        failures, room[0] = failures + 1, 25
    assert failures and ranking(tmp_path) == ranking(alone[1])


def test_one_variant_that_fails_is_a_row_with_its_reason(tmp_path):
    spec = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters: {mean: positive()}
    observe:
      plots.y: poisson(mean * $share)
    grid: {factors: {share: [1, 0, 2, 4]}}
    """
    write(tmp_path, "plots.csv", "y\n3\n5\n4\n8\n")
    outcome = command("sweep", write(tmp_path, "spec.yaml", spec), "--jobs", 1, "--json")
    *fitted, failed = outcome.json["ranking"]
    assert outcome.json["criterion"] == "aicc" and "`mle` was chosen" in outcome.err
    assert [row["loglik"] for row in fitted] == pytest.approx([stats.poisson.logpmf([3, 5, 4, 8], 5).sum()] * 3)
    assert (failed["variant"], failed["weight"]) == (2, None) and "is 3 at plot 1" in failed["status"]
    assert "No variant with share=0 could be ranked" in outcome.err


def test_a_stepwise_search_ends_where_no_neighbour_is_better(alone):
    spec = modelspec.load(alone[0])
    found = spec.sweep(method="laplace", by="aic", stepwise=True, jobs=1).ranking.set_index("variant")
    whole = pd.read_csv(alone[1] / "ranking.csv", index_col="variant")
    factors = whole[["cycle", "trend", "scale"]]
    neighbours = whole[(factors != factors.loc[found.index[0]]).sum(axis=1) == 1]
    assert len(found) < 12 and set(neighbours.index) < set(found.index)
    assert found.aic.iloc[0] <= neighbours.aic.min() + 1e-4


def test_neighbours_find_a_mode_that_a_variant_alone_misses(tmp_path):
    """Only one variant starts near the true period, and no other start is tried."""
    starts = "values:\n  pace: {$scale: {1: 1.25, else: 2.9}}\n"
    spec = modelspec.load(written(tmp_path, SPEC.replace("uniform(0.2, 3)", "normal(2, 0.5)") + starts))
    pick = {"cycle": "with", "trend": "without"}
    assert abs(spec.fit(pick=pick | {"scale": 3}, method="laplace", starts=1).parameters.estimate["pace"] - 1.3) > 0.5
    results = spec.sweep(method="laplace", starts=1, pick=pick, jobs=1)
    assert results.fit(pick={"scale": 3}).parameters.estimate["pace"] == pytest.approx(1.3, abs=0.05)


def test_auto_refits_doubtful_contenders_within_its_budget(tmp_path):
    spec = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters:
      a: normal(0, 3)
      b: normal(0.5, 3)
    values: {a: 1, b: 1}
    observe:
      plots.y: normal(a * b, $sd)
    grid: {factors: {sd: [0.8, 0.9, 1]}}
    """
    write(tmp_path, "plots.csv", "y\n1.2\n0.4\n2.1\n1.0\n")
    outcome = command("sweep", write(tmp_path, "spec.yaml", spec), "--refits", 2, "--draws", 300, "--jobs", 1, "--json")
    assert sorted(row["method"] for row in outcome.json["ranking"]) == ["laplace", "smc", "smc"]  # a, b and -a, -b
    assert "allows 2" in outcome.err


def test_an_unreachable_scheduler_is_a_plain_error(alone, tmp_path, monkeypatch):
    monkeypatch.setattr("modelspec.workflows.sweep.cluster._PATIENCE", 1)
    with socket.socket() as held:  # bound, and not listening
        held.bind(("127.0.0.1", 0))
        outcome = command(
            "sweep", alone[0], "--scheduler", f"tcp://127.0.0.1:{held.getsockname()[1]}", "--out", tmp_path / "out"
        )
    assert outcome.status == 2 and "E506" in outcome.err and not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
def test_a_sweep_that_is_killed_again_and_again_resumes_to_the_same_ranking(alone, tmp_path):
    points = [
        ("search/*.json", 2, signal.SIGKILL),
        ("search/*.json", 11, signal.SIGINT),
        ("*.nc", 1, signal.SIGKILL),
        ("*.nc", 6, signal.SIGKILL),
    ]
    for pattern, files, how in points:
        process = start(alone[0], tmp_path, "--jobs", 2)
        wait_until(lambda: count(tmp_path, pattern) >= files, process)  # noqa: B023
        process.send_signal(how)
        _, errors = process.communicate()  # this ends only when the workers have gone too
        assert process.returncode in (-9, 130) and "Traceback" not in errors
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.nc")}
    assert start(alone[0], tmp_path, "--jobs", 2).wait() == 0
    assert ranking(tmp_path) == ranking(alone[1])
    assert all(path.stat().st_mtime_ns == when for path, when in kept.items())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it finds the workers in /proc")
def test_a_dead_worker_costs_only_a_retry(alone, tmp_path):
    process = start(alone[0], tmp_path, "--jobs", 2)
    wait_until(lambda: count(tmp_path, "search/*.json") >= 2, process)
    os.kill(int(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()[0]), signal.SIGKILL)
    assert process.wait() == 0
    assert ranking(tmp_path) == ranking(alone[1])


@pytest.mark.slow
def test_a_variant_past_its_time_limit_is_a_row_that_says_so(alone):
    results = modelspec.load(alone[0]).sweep(
        method="nuts", draws=9_000_000, pick={"scale": 1, "trend": "with"}, time_limit=1
    )
    assert list(results.ranking.status) == ["failed: it passed the time limit of 1 s"] * 2


@pytest.mark.slow
def test_dask_gives_the_same_ranking_though_a_worker_is_killed(alone, tmp_path):
    record = tmp_path / "scheduler.json"
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()

    def serve(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        local = [
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            record,
        ]
        return subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], cwd=elsewhere, **quiet)

    services = [serve("scheduler", "--port", "0")]
    try:
        wait_until(lambda: record.exists() and record.read_text().endswith("}"), services[0])
        services += [serve("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        spec = written(tmp_path)
        process = start(spec, tmp_path / "out", "--scheduler", json.loads(record.read_text())["address"])
        wait_until((tmp_path / "out" / "inputs" / "spec.yaml").exists, process)
        (tmp_path / "plots.csv").unlink()  # the workers share no files
        wait_until(lambda: count(tmp_path / "out", "search/*.json") >= 6, process)
        services[1].kill()
        _, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
    finally:
        for service in services:
            service.kill()
            service.wait()
    assert ranking(tmp_path / "out") == ranking(alone[1])


def test_a_folder_and_a_spec_of_format_1_still_open(tmp_path):
    """These fixtures were made by the first release. They are never made again."""
    fixtures = ROOT / "tests" / "released" / "format-1"
    results = modelspec.open_results(fixtures / "results")
    stored = pd.read_csv(fixtures / "results" / "ranking.csv")
    pd.testing.assert_frame_equal(
        results.ranking[["variant", "k", "dic", "weight"]], stored[["variant", "k", "dic", "weight"]]
    )
    fit = results.fit()
    assert fit.draws["posterior"].sizes["chain"] == 2 and len(fit.states()) == 24
    assert results.report(tmp_path / "report.html").stat().st_size > 10_000
    assert modelspec.load(fixtures / "spec.yaml").check().variants == 2
