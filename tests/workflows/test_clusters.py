"""Workers and clusters: other systems, other versions, and workers that leave."""

import os
import pickle
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath

import pytest
from scipy import stats
from support import command, write

import modelspec
from modelspec.data import library
from modelspec.errors import ComputationError
from modelspec.workflows.fit.fitting import Job
from modelspec.workflows.sweep import cluster
from modelspec.workflows.sweep.tasks import FitTask, Worker
from modelspec.workflows.sweep.transport import installed_version, packed
from modelspec.workflows.sweep.workers import Processes

SPEC = """
modelspec: 1
data: {d: {file: d.csv, rows: plot}}
parameters: {mean: positive()}
observe: {d.y: poisson(mean * $share)}
grid: {factors: {share: [1, 2, 3, 4, 5, 6, 7, 8]}}
"""
LOGLIK = stats.poisson.logpmf([3, 5, 4, 8], 5).sum()


@pytest.fixture
def spec(tmp_path):
    write(tmp_path, "d.csv", "y\n3\n5\n4\n8\n")
    return write(tmp_path, "spec.yaml", SPEC)


@contextmanager
def local_cluster(workers):
    from distributed import LocalCluster

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as made:
        yield made


def test_a_worker_does_not_wait_on_its_standard_input(tmp_path, monkeypatch, spec):
    """On Windows, loading a library hangs while a thread does."""
    probe = """
    import os, sys
    class Probe:
        def attempt(self, task):
            return sys.stdin.read(), os.environ["VECLIB_MAXIMUM_THREADS"]
    """
    write(tmp_path, "input_probe.py", probe)
    monkeypatch.syspath_prepend(tmp_path)
    from input_probe import Probe

    pool = Processes(Probe(), 1, time_limit=60)
    try:
        ((_, result),) = pool.run([FitTask(modelspec.load(spec)._loaded.variant())])
    finally:
        pool.close()
    assert result == ("", "1")


def test_a_path_of_windows_arrives_as_one_of_this_system():
    message = packed({PureWindowsPath(r"C:\Users\Zoë\d.csv"): 1})
    assert b"pathlib" not in message
    assert pickle.loads(message) == {Path("C:/Users/Zoë/d.csv"): 1}


def test_a_worker_needs_neither_the_files_nor_the_same_rules_for_paths(tmp_path, monkeypatch):
    from modelspec.api.options import settings_for

    text = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 3}
    axes: {site: [east, west], stage: [young, old]}
    data: {d: d.csv, e: e.csv}
    parameters: {q: positive()}
    states: {"n[site, stage]": {initial: 10}}
    transitions: {project: {from: n, matrix: m.csv}}
    rates: {total: "sum(n, site, stage)"}
    observe: {d.y: poisson(q * total), e.y: poisson(q * total)}
    """
    files = [
        write(tmp_path, "d.csv", "time,y\n1,18\n2,23\n"),
        write(tmp_path, "other.csv", "time,y\n3,19\n"),
        write(tmp_path, "m.csv", ",young,old\nyoung,0.5,0.5\nold,0.5,0.5\n"),
    ]
    loaded = modelspec.load(write(tmp_path, "spec.yaml", text), data={"e": str(files[1])})._loaded
    loaded.model(loaded.variant())
    message = packed(Worker(loaded, Job("mle", settings_for(1, 1, None, "auto", {})), strict=False))
    assert b"pathlib" not in message

    for file in files:
        file.unlink()
    monkeypatch.setattr(library, "path_of", lambda text: Path("elsewhere", text))
    record = pickle.loads(message).do(FitTask(loaded.variant())).record
    assert record.loglik == pytest.approx(stats.poisson.logpmf([18, 23, 19], 20).sum())


@pytest.mark.slow
def test_a_sweep_whose_workers_all_leave_stops_and_resumes(tmp_path, monkeypatch, spec):
    monkeypatch.setattr(cluster, "_WAIT_FOR_RETURN", 1)
    out = tmp_path / "out"
    with local_cluster(1) as made:

        def leave_midway(stage, done):
            if any(out.glob("*.nc")):
                made.scale(0)
                made.sync(made._correct_state)

        with pytest.raises(ComputationError, match=r"all its workers have left.*the same command resumes"):
            modelspec.load(spec).sweep(out=out, scheduler=made.scheduler_address, progress=leave_midway)
        assert 0 < len(list(out.glob("*.nc"))) < 8
        made.scale(1)
        outcome = command("sweep", spec, "--out", out, "--scheduler", made.scheduler_address, "--json")
    assert "Resuming" in outcome.err
    assert [row["loglik"] for row in outcome.json["ranking"]] == pytest.approx([LOGLIK] * 8)


@pytest.mark.slow
@pytest.mark.parametrize("is_older", [False, True])
def test_a_worker_with_another_modelspec_is_refused(tmp_path, spec, is_older):
    from distributed import Client

    other = shutil.copytree(Path(modelspec.__file__).parent, tmp_path / "other" / "modelspec")
    write(other, "version.py", '__version__ = "99.0"')
    if is_older:  # it cannot even say which it is
        (other / "workflows" / "sweep" / "transport.py").unlink()
    with local_cluster(0) as made, Client(made, set_as_default=False) as client:
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--no-nanny"]
        worker = subprocess.Popen(
            [sys.executable, "-m", "dask", "worker", made.scheduler_address, *local],
            env=os.environ | {"PYTHONPATH": str(other.parent)},
            stderr=subprocess.DEVNULL,
        )
        try:
            client.wait_for_workers(1, timeout=120)
            outcome = command("sweep", spec, "--out", tmp_path / "out", "--scheduler", made.scheduler_address)
        finally:
            worker.kill()
            worker.wait()
    assert outcome.status == 2 and "E506" in outcome.err and installed_version() in outcome.err
    assert ("an older one or none" if is_older else "has 99.0") in outcome.err
    assert not (tmp_path / "out").exists()


def test_a_worker_that_joins_later_with_another_modelspec_does_no_task():
    with pytest.raises(RuntimeError, match="another version"):
        cluster._do("0.0.1 (00000000)", b"", None, b"")
