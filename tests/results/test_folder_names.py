"""A results folder holds no absolute path, and works wherever it is moved."""

import base64
import re
import shutil
import sys

import pytest
from support import ROOT

import modelspec
from modelspec.results.folder_names import without_folders


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("not real: /home/a b/My Data/x-simulated.csv", "not real: x-simulated.csv"),
        (r"C:\Users\Zoë K\spec.yaml:12: E204 and D:/x/y.xlsx", "spec.yaml:12: E204 and y.xlsx"),
        (r"\\server\share\counts.CSV has 3/4 of /a/../b/y.csv.", "counts.CSV has 3/4 of y.csv."),
        ("eggs /m2/year, N /K/2, data/x.csv, https://example.org/a/b.csv", None),
    ],
)
def test_only_the_folders_of_absolute_paths_go(text, expected):
    assert without_folders(text) == (expected or text)


def test_a_folder_that_exists_goes_whatever_follows(tmp_path):
    assert without_folders(f"Permission denied: '{tmp_path / 'kernel'}', 1/2") == "Permission denied: 'kernel', 1/2"


SPEC = """
extends: {project}/base.yaml
data:
  survey: {project}/replaced.csv
  weather: {project}/weather-simulated.csv
  spare: {project}/never-read.csv
parameters:
  level: flat()
  scale:
    $form: {{sound: 1, broken: 1e-200}}
observe:
  survey.y: normal(level + weather.rain, scale)
grid:
  factors: {{form: [sound, broken]}}
"""


def test_no_byte_of_a_folder_names_the_machine_and_it_works_when_moved(tmp_path):
    project = tmp_path / "my project"
    project.mkdir()
    (project / "base.yaml").write_text("modelspec: 1\ntime: {from: 2001, to: 2006, step: year}\n")
    (project / "spec.yaml").write_text(SPEC.format(project=project.as_posix()))
    (project / "weather-simulated.csv").write_text("year,rain\n" + "".join(f"{2000 + i},{i % 3}\n" for i in range(9)))
    (project / "given.csv").write_text("year,y\n" + "".join(f"{2001 + i},{i % 4}\n" for i in range(5)) + "2006,-999\n")
    options = {"method": "mle", "starts": 1, "jobs": 1, "data": {"survey": project / "given.csv"}}
    spec = modelspec.load(project / "spec.yaml")
    results = spec.sweep(out=project / "results", **options)
    assert results.rows[-1].failed
    assert any("given.csv" in text for text in results.fit().warnings)
    assert any("weather-simulated.csv" in text for text in results.fit().notes)

    folders = [tmp_path.name, "my project", str(ROOT), sys.prefix]
    for file in filter(lambda path: path.is_file(), results.folder.rglob("*")):
        content = file.read_bytes()
        content += b"".join(map(base64.b64decode, re.findall(rb"base64,([\w+/=]+)", content)))
        assert not [folder for folder in folders if folder.encode() in content], file

    moved = shutil.move(results.folder, tmp_path / "elsewhere")
    said = []
    spec.sweep(out=moved, say=said.append, **options)
    assert any("Resuming" in text for text in said)
    shutil.rmtree(project)
    assert "Estimates" in modelspec.open_results(moved).report().read_text(encoding="utf-8")
