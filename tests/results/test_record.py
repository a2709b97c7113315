"""The record of a fit: that it survives its file, opens as released, and keeps unlike fits apart."""

import json
import math
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from support import ROOT, write

import modelspec
from modelspec.errors import SpecError
from modelspec.notices import Kind, notice
from modelspec.results.record import FitRecord
from modelspec.results.strict_json import to_json

RELEASED = ROOT / "tests" / "released" / "format-1"
SPEC = """
modelspec: 1
data:
  plots: {file: plots.csv, rows: plot}
parameters:
  level: normal(0, 5)
  spread: lognormal(0, 0.3)
  effect[plot]:
    $effects: {random: "normal(0, spread)", fixed: "normal(0, 1)"}
observe:
  plots.y: normal(level + effect, spread)
grid:
  factors:
    effects: [random, fixed]
"""
OPTIONS = {"method": "laplace", "jobs": 1}


def reopened(record):
    return FitRecord.from_dict(json.loads(to_json(record.to_dict())))


def test_nested_notices_and_infinite_fields_survive_json():
    chains = notice(Kind.CHAINS_NOT_CONVERGED, rhat=math.inf, high_rhat=["a"], ess=np.float64(3), low_ess=["b"])
    pooled = notice(Kind.TROUBLED_IMPUTATIONS, count=1, total=2, number=1, problems=[chains])
    record = FitRecord(1, None, {}, "nuts", "exact", problems=(pooled,), notes=(notice(Kind.POOLED, count=2),))
    assert reopened(record) == record
    assert "R-hat up to inf (a)" in reopened(record).status


@pytest.mark.parametrize("code", [{"kind": "unheard_of", "fields": {}}, {"kind": "at_bound", "fields": {"new": 1}}])
def test_a_code_of_a_later_release_is_read_as_its_words(code):
    stored = FitRecord(1, None, {}, "mle").to_dict() | {"status": "something new"}
    stored["codes"]["problems"] = [code]
    record = FitRecord.from_dict(stored)
    assert (record.status, record.ok, record.failed) == ("something new", False, False)


@pytest.mark.parametrize(("status", "ok", "failed"), [("ok", 1, 0), ("failed: no start", 0, 1), ("unsure", 0, 0)])
def test_a_released_status_keeps_its_words_and_its_meaning(status, ok, failed):
    stored = FitRecord(1, None, {}, "mle").to_dict() | {"status": status, "notes": ["A note."]}
    del stored["codes"], stored["integrated_by"]
    record = FitRecord.from_dict(stored)
    assert (record.status, record.ok, record.failed, record.worded_notes) == (status, ok, failed, ["A note."])
    assert record.integrated_by is None


def test_a_released_file_gives_the_json_that_it_holds():
    with h5py.File(RELEASED / "results" / "variant-1.nc") as root:
        stored = json.loads(root.attrs["summary"])
    found = FitRecord.from_dict(stored).to_dict()
    assert {key: found[key] for key in stored} == stored


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """A spec whose first variant has random effects, and its sweep. The data are invented."""
    folder = tmp_path_factory.mktemp("effects")
    pd.DataFrame({"y": [0.3, 1.9, -0.4, 1.1, 2.2]}).to_csv(folder / "plots.csv", index=False)
    spec = modelspec.load(write(folder, "effects.yaml", SPEC))
    spec.sweep(out=folder / "new", **OPTIONS)
    return spec, folder / "new"


def relabelled(source, target, variants, integrated_by=None):
    """A copy of a folder in which some fits say `integrated_by`; with None, they are as the first release wrote."""
    shutil.copytree(source, target)
    for number in variants:
        with h5py.File(target / f"variant-{number}.nc", "r+") as root:
            stored = json.loads(root.attrs["summary"]) | {"integrated_by": integrated_by}
            if integrated_by is None:
                del stored["codes"], stored["integrated_by"]
            root.attrs["summary"] = json.dumps(stored)
    manifest = json.loads((target / "manifest.json").read_text())
    manifest["run"].pop("integrate", None)
    (target / "manifest.json").write_text(json.dumps(manifest))
    return target


@pytest.mark.parametrize("integrated_by", [None, "none"])
def test_fits_that_count_random_effects_rank_only_among_themselves(swept, tmp_path, integrated_by):
    _, new = swept
    old = relabelled(new, tmp_path / "old", [1, 2], integrated_by)
    assert all(row.ranked for row in modelspec.open_results(old).rows)
    assert modelspec.open_results(old).fit().integrated_by == integrated_by
    with pytest.raises(SpecError, match="counts random effects in `k`"):
        modelspec.compare(old, new)
    mixed = modelspec.open_results(relabelled(new, tmp_path / "mixed", [1], integrated_by))
    assert [(row.variant, row.ranked) for row in mixed.rows] == [(2, True), (1, False)]
    assert mixed.rows[1].exclusion.kind is Kind.COUNTS_RANDOM_EFFECTS


def test_released_fits_resume_unless_they_have_random_effects(swept, tmp_path):
    spec, new = swept
    old = relabelled(new, tmp_path / "old", [1, 2])
    manifest = (old / "manifest.json").read_text()
    with pytest.raises(SpecError, match="variant 1 that counted its random effects"):
        spec.sweep(out=old, **OPTIONS)
    assert (old / "manifest.json").read_text() == manifest
    (old / "variant-1.nc").unlink()
    resumed = spec.sweep(out=old, **OPTIONS)
    assert all(row.ranked for row in resumed.rows)
    assert resumed.fit(2).integrated_by is None and resumed.fit(1).integrated_by
    assert all(row["weight"] for row in modelspec.compare(old, new)["ranking"])


def test_a_folder_is_not_resumed_with_another_way_of_integrating(swept, tmp_path):
    spec, new = swept
    old = relabelled(new, tmp_path / "old", [1, 2])
    for folder, integrate in [(new, "none"), (new, "laplace"), (old, "laplace")]:
        with pytest.raises(SpecError, match="differs in `integrate`"):
            spec.sweep(out=folder, integrate=integrate, **OPTIONS)
    assert all(row.ranked for row in spec.sweep(out=old, integrate="none", **OPTIONS).rows)
    with pytest.raises(SpecError, match="differs in `integrate`"):
        spec.sweep(out=old, **OPTIONS)
