"""What Windows, Excel and network drives do, simulated on any system."""

import codecs
import errno
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from support import ROOT, command, load, write

import modelspec
from modelspec.cli import writing as new_command
from modelspec.compiler import cache
from modelspec.compiler.tape import EXECUTE
from modelspec.data import writing
from modelspec.data.tables import read_table

SPEC = """
modelspec: 1
data: {d: {file: d.csv, rows: plot}}
parameters: {mean: positive()}
rates: {share: {$region: {Łódź: 1, Åland: 2}}}
observe: {d.y: poisson(mean * share)}
grid: {factors: {region: [Łódź, Åland]}}
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Zoë's runs")
    write(folder, "d.csv", "y\n3\n5\n4\n8\n")
    spec = write(folder, "spec.yaml", SPEC)
    assert command("sweep", spec, "--jobs", 1, "--out", folder / "out").status == 0
    return SimpleNamespace(spec=spec, out=folder / "out")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def open_in_excel(monkeypatch, path, refusals=1000):
    """Windows will not rename, replace or remove a file that is open. Its error names the file to be renamed."""
    left = [refusals]

    def refusing(function):
        def refuse(*paths, **options):
            if path in map(Path, paths) and left[0]:
                left[0] -= 1
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return function(*paths, **options)

        return refuse

    monkeypatch.setattr(os, "replace", refusing(os.replace))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink))
    monkeypatch.setattr(writing, "_RETRY_DELAYS", (0, 0))


def test_a_table_that_is_open_in_excel_is_named_and_the_folder_stays_finished(finished, tmp_path, monkeypatch):
    out = shutil.copytree(finished.out, tmp_path / "out")
    again = ["sweep", finished.spec, "--jobs", 1, "--out", out, "--by", "bic"]
    (out / "ranking.csv").write_text("as Excel saved it", encoding="utf-8")
    with monkeypatch.context() as patch:
        open_in_excel(patch, out / "ranking.csv")
        outcome = command(*again)
    assert outcome.status == 1
    assert "Excel" in outcome.err and str(out / "ranking.csv") in outcome.err and ".tmp" not in outcome.err
    assert json.loads((out / "manifest.json").read_bytes())["complete"]
    assert contents(out).keys() == contents(finished.out).keys()
    assert command(*again).status == 0
    assert len(pd.read_csv(out / "ranking.csv")) == 2


def test_overwrite_removes_nothing_while_a_table_is_open(finished, tmp_path, monkeypatch):
    out = shutil.copytree(finished.out, tmp_path / "out")
    open_in_excel(monkeypatch, out / "states.csv")
    outcome = command("sweep", finished.spec, "--jobs", 1, "--out", out, "--overwrite")
    assert outcome.status == 1 and "Excel" in outcome.err and str(out / "states.csv") in outcome.err
    assert contents(out) == contents(finished.out)


def test_an_open_file_is_no_fault_if_it_would_not_change_or_is_soon_let_go(tmp_path, monkeypatch):
    path = write(tmp_path, "a.csv", "old")
    with monkeypatch.context() as patch:
        open_in_excel(patch, path)
        writing.write_atomically(path, b"old")
    open_in_excel(monkeypatch, path, refusals=2)
    writing.write_atomically(path, b"new")
    assert contents(tmp_path) == {Path("a.csv"): b"new"}


def test_a_table_that_cannot_be_read_while_it_is_open_says_so(finished, monkeypatch):
    original = Path.open

    def refuse(path, *arguments, **options):
        if path.name == "d.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return original(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", refuse)
    outcome = command("check", finished.spec)
    assert outcome.status == 2 and "d.csv" in outcome.err and "Excel" in outcome.err


def test_a_path_too_long_for_windows_is_not_called_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_WINDOWS", True)
    with pytest.raises(OSError, match=r"too long for Windows.*ranking\.csv"):
        writing.write_atomically(tmp_path / ("a" * 130) / ("b" * 130) / "ranking.csv", b"")


def test_accented_labels_are_marked_for_excel_and_still_read(finished):
    path = finished.out / "ranking.csv"
    assert path.read_bytes().startswith(codecs.BOM_UTF8 + b"variant,")
    assert (finished.out / "parameters.csv").read_bytes().startswith(b"parameter,")  # ASCII needs no mark
    assert set(pd.read_csv(path).set_index("variant").region) == {"Łódź", "Åland"}
    table = read_table(path)
    assert table.columns[0] == "variant" and set(table.text("region")) == {"Łódź", "Åland"}


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_r_reads_a_marked_table(finished):
    code = 'x <- read.csv("ranking.csv"); cat(names(x)[1], x$region[order(x$variant)])'
    environment = os.environ | {"LC_ALL": "C.UTF-8" if sys.platform == "linux" else "en_US.UTF-8"}
    done = subprocess.run(["Rscript", "-"], input=code.encode(), cwd=finished.out, env=environment, capture_output=True)
    assert done.stdout.decode() == "variant Łódź Åland"


def test_redirected_output_is_utf8_and_no_file_is_read_in_the_systems_encoding(finished, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "out")
    python = [sys.executable, "-X", "warn_default_encoding", "-m", "modelspec"]
    done = subprocess.run(
        [*python, "sweep", finished.spec, "--jobs", "1", "--out", out],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},  # as Windows sets up a pipe
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Łódź" in done.stdout.decode() and "Åland" in done.stdout.decode()
    assert not re.findall(r"modelspec[/\\]\S+\.py:\d+: EncodingWarning", done.stderr.decode())


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_drive_without_locks_serves_for_results_and_kernels(finished, tmp_path, monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("msvcrt.locking" if sys.platform == "win32" else "fcntl.flock", refuse)
    out = shutil.copytree(finished.out, tmp_path / "out")
    (out / "variant-2.nc").unlink()
    monkeypatch.setattr("modelspec.api.results.Results.report", lambda self: None)
    outcome = command("sweep", finished.spec, "--jobs", 1, "--out", out)
    assert outcome.status == 0 and "has no locks" in outcome.err and "another run" not in outcome.err
    assert len(modelspec.open_results(out).ranking) == 2

    monkeypatch.setenv("MODELSPEC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("modelspec.compiler.machine.compile_native", lambda *arguments: b"code")
    assert cache._object_code(EXECUTE, "k0") == b"code"
    assert [path.name for path in cache.folder().iterdir()] == ["k0.o"]


def test_simulated_tables_get_names_that_every_system_can_tell_apart(tmp_path):
    text = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 2}
    data: {aux: a.csv, States: a.csv}
    states: {n: {initial: 5, next: n}}
    observe: {aux.y: poisson(n), States.z: poisson(n)}
    """
    load(tmp_path, text, a="time,y,z\n1,4,5\n2,6,5\n").simulate().save(tmp_path / "out")
    assert {"states.csv", "States-table.csv", "aux-table.csv"} < {path.name for path in (tmp_path / "out").iterdir()}


def test_a_suggested_command_can_be_pasted_into_windows(monkeypatch):
    monkeypatch.setattr(new_command, "sys", SimpleNamespace(platform="win32"))
    assert new_command._quoted(r"models\a.yaml") == r"models\a.yaml"
    assert new_command._quoted(r"my models\a.yaml") == r'"my models\a.yaml"'


def test_windows_and_macos_can_hold_every_file_of_the_project():
    paths = [path for top in ("src", "tests", "docs", "specs", "catalogue") for path in (ROOT / top).rglob("*")]
    names = [path.relative_to(ROOT).as_posix() for path in paths if "__pycache__" not in path.parts]
    assert len({name.casefold() for name in names}) == len(names)
    assert [name for name in names if re.search(r'[<>:"|?*\\]|[. ]$', name) or len(name) > 120] == []
    assert [path for path in paths if path.is_symlink() or writing.is_device_name(path.name.split(".")[0])] == []
