"""`labels`: plain words for names and levels, which are checked and change nothing that is computed."""

import pytest

import modelspec
from modelspec.errors import SpecError
from modelspec.spec.document import Document, bundled_specs
from modelspec.workflows.starting import STARTERS

SPEC = """
modelspec: 1
engine: matrix
time: {from: 2001, to: 2004, step: year}
axes: {stage: [young, adult]}
data: {survey: counts.csv}
parameters:
  $growth:
    shared: {rate: "lognormal(0, 1)"}
    by_stage: {"rate[stage]": "lognormal(0, 1)"}
rates:
  seen: {link: logit, intercept: 1}
states:
  n[stage]: {initial: 10}
transitions:
  live: {from: n, rate: rate}
observe:
  survey.count: poisson(n * seen)
grid:
  factors: {growth: [shared, by_stage]}
"""


def written(folder, labels):
    rows = [f"{2001 + i},{stage},{8 + i},dry" for i in range(4) for stage in ("young", "adult")]
    (folder / "counts.csv").write_text("\n".join(["year,stage,count,weather", *rows]))
    (folder / "spec.yaml").write_text(f"{SPEC}labels:\n" + "".join(f"  {line}\n" for line in labels))
    return folder / "spec.yaml"


def test_every_kind_of_name_and_level_takes_a_label(tmp_path):
    names = ["n", "stage", "year", "survey", "survey.count", "survey.weather", "rate", "rate[adult]", "seen.intercept"]
    names += ["live", "growth", "growth = by_stage", "stage=young", "year=2002"]
    file = written(tmp_path, [f"{name}: costs $growth {i}" for i, name in enumerate(names)])
    assert modelspec.load(file).check().variants == 2
    labels = Document.read(file).labels
    assert labels.of("n") == "costs $growth 0"
    assert labels.of_level("growth", "by_stage") == "costs $growth 11"
    assert (labels.of("seen"), labels.of_level("growth", "shared")) == ("seen", "shared")


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("rat", "rate"),
        ("grwth=shared", "growth"),
        ("growth=bystage", "by_stage"),
        ("stage=adlt", "adult"),
        ("stage=Adult", "stage=adult"),
        ("survey.cuont", "survey.count"),
        ("seen.intercpt", "seen.intercept"),
        ("rate[adlt]", "adult"),
        ("n[stage]", "n"),
    ],
)
def test_a_label_for_nothing_is_refused_with_a_suggestion(tmp_path, key, meant):
    file = written(tmp_path, [f"{key}: words"])
    with pytest.raises(SpecError) as error:
        modelspec.load(file).check()
    (found,) = error.value.faults
    assert f"`{meant}`" in found.hint
    assert found.place.line == len(file.read_text().splitlines())


def test_a_label_is_one_text(tmp_path):
    with pytest.raises(SpecError, match="one line of text"):
        modelspec.load(written(tmp_path, ["n: [a, b]"]))


def test_a_spec_inherits_replaces_and_removes_labels(tmp_path):
    written(tmp_path, ["n: animals", "live: living", "rate: growth", "growth=by_stage: differs"])
    child = tmp_path / "child.yaml"
    child.write_text("extends: spec.yaml\ngrid: {factors: {growth: [shared]}}\nlabels: {n: voles, live: }\n")
    modelspec.load(child).check()
    assert list(map(Document.read(child).labels.of, ["n", "live", "rate"])) == ["voles", "live", "growth"]


def test_a_changed_label_neither_stops_a_resume_nor_a_comparison(tmp_path):
    options = {"method": "mle", "starts": 1, "jobs": 1}
    modelspec.load(written(tmp_path, ["n: animals"])).sweep(out=tmp_path / "first", **options)
    fitted = (tmp_path / "first" / "variant-1.nc").stat().st_mtime_ns
    renamed = modelspec.load(written(tmp_path, ["n: voles", "growth=shared: all alike"]))
    other = renamed.fit(2, **options)
    assert modelspec.compare(tmp_path / "first", other, way="fits").way == "fits"
    resumed = renamed.sweep(out=tmp_path / "first", **options)
    assert (tmp_path / "first" / "variant-1.nc").stat().st_mtime_ns == fitted
    assert resumed._stored.loaded.document.labels.of("n") == "voles"


def test_every_bundled_spec_has_labels():
    for file in [*bundled_specs().values(), *STARTERS.glob("*.yaml")]:
        assert any(layer.labels for layer in Document.read(file).layers), file
