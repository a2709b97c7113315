"""The command line as a whole: its shared options, its exit statuses, and its reference page."""

import json
import subprocess
import sys

import pytest
import typer
from support import ROOT, command, write

import modelspec
from modelspec.cli.main import app

COMMANDS = typer.main.get_command(app).commands
COMMON = {"--variant", "--pick", "--set", "--data", "--real", "--seed", "--jobs", "--json"}


def options(name):
    return {option for parameter in COMMANDS[name].params for option in parameter.opts if option.startswith("--")}


@pytest.mark.parametrize(
    "name", ["check", "show", "grid", "analyze", "simulate", "loglik", "fit", "sweep", "compare", "report"]
)
def test_the_common_options_are_common(name):
    assert options(name) >= COMMON


def test_the_reference_pages_are_complete():
    page = (ROOT / "docs" / "reference" / "commands.md").read_text(encoding="utf-8")
    fitting = page.partition("## Fitting options")[2].partition("\n## ")[0]
    for name in COMMANDS:
        (row,) = (
            line
            for line in page.splitlines()
            if line.startswith((f"| `{name} ", f"| `{name}` ")) and line.count("|") == 4
        )
        described = row + fitting * ("fitting options" in row)
        assert [option for option in options(name) - COMMON if f"`{option}`" not in described] == []
    page = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
    members = [m for kind in (modelspec.ModelSpec, modelspec.Fit, modelspec.Results) for m in dir(kind) if m[0] != "_"]
    assert [name for name in (*modelspec.__all__, *members) if f"`{name}" not in page] == []


def test_help_imports_nothing_heavy():
    script = "import sys; from modelspec.cli.main import run; run(['--help']); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "sweep" in done.stdout
    assert {"numpy", "pydantic", "pandas", "numba", "sympy"}.isdisjoint(done.stderr.split())


def test_a_fault_exits_2_and_is_json_too(tmp_path):
    spec = write(tmp_path, "spec.yaml", "modelspec: 1\nparameters: {survival: 0.5}\nrates:\n  r: surival * 2\n")
    outcome = command("check", spec, "--json")
    (error,) = json.loads(outcome.out)["errors"]
    assert (outcome.status, error["code"], error["line"], error["hint"]) == (2, "E204", 4, "Did you mean `survival`?")
    assert f"{spec}:4: E204" in outcome.err and "^^^^^^^" in outcome.err


def test_a_fault_in_modelspec_itself_exits_1_without_a_traceback(monkeypatch):
    monkeypatch.delenv("MODELSPEC_DEBUG", raising=False)
    monkeypatch.setattr(modelspec.ModelSpec, "check", lambda *arguments, **options: 1 / 0)
    outcome = command("check", "loggerhead")
    assert outcome.status == 1 and "ZeroDivisionError" in outcome.err and "Traceback" not in outcome.err


def test_every_bundled_spec_is_listed_and_valid():
    listed = command("list", "--json").json
    assert {"tomales-oyster", "pacific-oyster", "brown-shrimp", "estuary-food-web", "apalachicola-oyster"} < {
        entry["entry"] for entry in listed["catalogue"]
    }
    for spec in listed["specs"]:
        assert command("check", spec["spec"], "--variant", spec["variants"], "--json").json["ok"]


def test_a_folder_of_your_own_is_a_catalogue(tmp_path):
    for system in ("pond", "broken", "turtles"):
        (tmp_path / "mine" / system).mkdir(parents=True)
    spec = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters: {mean: positive()}
    observe:
      plots.y: poisson(mean * $share)
    grid: {factors: {share: [1, 2, 4]}}
    """
    write(tmp_path / "mine" / "pond", "pond.yaml", spec)
    write(tmp_path / "mine" / "pond", "counts.csv", "y\n3\n5\n4\n8\n")
    entry = """
    title: Our pond
    runs:
      - spec: pond.yaml
        data: {plots: counts.csv}
        pick: {share: [2, 4]}
        criterion: bic
        published: [{variant: 2, quantity: mean, value: 2.4}]
    """
    write(tmp_path / "mine" / "pond", "entry.yaml", entry)
    write(tmp_path / "mine" / "broken", "entry.yaml", "title: Lost\nruns: [{spec: gone.yaml}]\n")
    write(tmp_path / "mine" / "turtles", "entry.yaml", "title: Turtles\nruns: [{spec: loggerhead, method: analyze}]\n")
    outcome = command(
        "sweep", "--all", "--catalogue", tmp_path / "mine", "--out", tmp_path / "out", "--jobs", 1, "--json"
    )
    broken, pond, turtles = json.loads(outcome.out)["runs"]
    assert outcome.status == 1 and "gone.yaml" in broken["error"]
    assert (pond["variants"], pond["criterion"]) == (2, "bic")
    assert pond["published"][0]["ours"] == pytest.approx(5 / 2, rel=1e-4)
    assert turtles["analyses"][0]["lambda"] == pytest.approx(0.945031, abs=5e-7)
    assert "pond/pond/report.html" in (tmp_path / "out" / "index.html").read_text(encoding="utf-8")
