"""`new`, and the JSON Schema that starters point to."""

import json

import jsonschema
import pytest
import yaml
from support import ROOT, command, shared_files

from modelspec.build.engines import ENGINES
from modelspec.workflows.starting import STARTERS, schema_text

NAMES = [*ENGINES, "census", "integrated"]
SPECS = [*shared_files("specs/*.yaml"), *sorted((ROOT / "specs").glob("*.yaml")), *sorted(STARTERS.glob("*.yaml"))]


@pytest.fixture(scope="module")
def validator():
    jsonschema.Draft7Validator.check_schema(json.loads(schema_text()))
    return jsonschema.Draft7Validator(json.loads(schema_text()))


def as_an_editor_reads(text):
    """With keys and dates as text."""
    return json.loads(json.dumps(yaml.safe_load(text), default=str))


@pytest.mark.parametrize("engine", NAMES)
def test_a_starter_is_valid_and_labels_its_data(tmp_path, engine):
    spec = tmp_path / "new folder" / "my $model #1.yaml"
    assert command("new", engine, spec).status == 0
    pointer = spec.read_text().splitlines()[0]
    assert json.loads((spec.parent / pointer.partition("$schema=")[2]).read_text()) == command("schema").json
    checked = command("check", spec)
    assert checked.status == 0
    assert "SIMULATED" in checked.err
    assert "warning" not in checked.err


@pytest.mark.slow
@pytest.mark.parametrize("engine", NAMES)
def test_a_starter_runs_and_recovers_the_model_behind_its_data(tmp_path, engine):
    spec = tmp_path / "model.yaml"
    command("new", engine, spec)
    assert command("analyze", spec, "--json").json["lambda"] > 0
    assert command("simulate", spec, "--out", tmp_path / "simulated").status == 0
    fit = command("fit", spec, "--jobs", 1, "--json").json
    assert fit["status"] == "ok"
    for name, value in yaml.safe_load(spec.read_text())["values"].items():
        if own := fit["parameters"].get(name):
            assert abs(own["estimate"] - value) < 3.5 * own["sd"]
    ranking = command("sweep", spec, "--jobs", 1, "--json").json["ranking"]
    assert ranking[0]["variant"] == 1


@pytest.mark.parametrize("there", ["model.yaml", "model-simulated.csv"])
def test_nothing_is_overwritten_or_left_half_done(tmp_path, there):
    (tmp_path / there).write_text("mine")
    outcome = command("new", "mar", tmp_path / "model.yaml")
    assert (outcome.status, "exists already" in outcome.err) == (2, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(there, "mine")]


def test_two_starters_share_a_folder(tmp_path):
    command("new", "mar", tmp_path / "a.yaml")
    assert len(command("new", "age", tmp_path / "b.yaml", "--json").json["files"]) == 2


def test_bad_arguments(tmp_path):
    assert "Did you mean `matrix`?" in command("new", "matrx", tmp_path / "a.yaml").err
    (tmp_path / "file").touch()
    assert command("new", "mar", tmp_path / "file" / "a.yaml").status == 2
    assert command("new", "mar", tmp_path).status == 2


@pytest.mark.parametrize("path", SPECS, ids=lambda path: f"{path.parent.parent.name}-{path.stem}")
def test_the_schema_accepts_real_specs(validator, path):
    validator.validate(as_an_editor_reads(path.read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "text",
    [
        "{extends: base.yaml, parameters: {a: null}, observe: null, harvest: {rate: U}}",
        "{modelspec: 1, outputs: catch, notes: One line., grid: {exclude: [{a: b}]}}",
        "{modelspec: 1, grid: {}, $f: {a: {mar: {form: $g, $h: {else: {lags: 2}}}}}}",
        "{modelspec: 1, grid: {}, data: {survey: {$f: {a: one.csv, b: {file: two.csv, fill: mean}}}}}",
        "{modelspec: 1, grid: {}, rates: {r: {link: log, intercept: 1, time: {$f: {a: yearly}}}}}",
    ],
)
def test_the_schema_accepts_short_and_partial_forms(validator, text):
    validator.validate(as_an_editor_reads(text))


@pytest.mark.parametrize(
    "text",
    [
        "{engine: ipm}",
        "{modelspec: 2}",
        "{modelspec: 1, paramters: {}}",
        "{modelspec: 1, engine: leslie}",
        "{modelspec: 1, engine: $f}",
        "{modelspec: 1, time: {step: decade}}",
        "{modelspec: 1, axes: {size: {from: 0, to: 1, bins: 0}}}",
        "{modelspec: 1, states: {n: {next: n}}}",
        "{modelspec: 1, data: {survey: {fill: mean}}}",
        "{modelspec: 1, rates: {r: {link: probit, intercept: 0}}}",
        "{modelspec: 1, transitions: {grow: {form: n}}}",
        "{modelspec: 1, grid: {factors: {a: []}}}",
        "{modelspec: 1, grid: {}, mar: {$f: {a: {form: logistic}}}}",
    ],
)
def test_the_schema_refuses_mistakes(validator, text):
    assert not validator.is_valid(as_an_editor_reads(text))


def test_every_key_is_described():
    definitions = json.loads(schema_text())["definitions"]
    keys = [name for name in definitions if not name.endswith((".entry", ".item"))]
    assert len(keys) > 70
    assert [name for name in keys if not definitions[name].get("description")] == []
