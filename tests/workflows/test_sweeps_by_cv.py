"""Ranking by cross-validation: its folder, its workers, and comparing two of them."""

import json

import numpy as np
import pytest
from support import command
from validation_cases import REGRESSION, SITES, predictive, regression_covariance, spec, survey

import modelspec
from modelspec.workflows.validate.refits import Refitter

TABLE = survey()
GRID = REGRESSION | {
    "observe": {"d.y": {"$slope": {"without": "normal(a, 1)", "with": "normal(a + b * d.x, 1)"}}},
    "grid": {"factors": {"slope": ["without", "with"]}},
}


def swept(folder, **options):
    return spec(TABLE, **GRID).sweep(**{"by": "cv", "folds": "site", "jobs": 1, "out": folder} | options)


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr(modelspec.Results, "report", lambda self: None)


@pytest.fixture(scope="module")
def terms():
    """For the variants with a slope and without, each site's part in cv."""
    covariances = regression_covariance(TABLE), 25 + np.eye(len(TABLE))
    return -2 * np.array(
        [[predictive(TABLE.y, c, TABLE.site != s, TABLE.site == s) for s in SITES] for c in covariances]
    )


def test_a_sweep_ranks_by_cv_and_so_do_its_folder_and_compare(tmp_path, terms):
    results = swept(tmp_path)
    assert results.ranking.slope.tolist() == ["with", "without"]
    assert results.ranking.cv.tolist() == pytest.approx(terms.sum(axis=1), abs=1e-3)
    assert results.rows[0].ok
    assert modelspec.open_results(tmp_path).to_dict() == results.to_dict()
    assert not (tmp_path / "refits").exists()
    compared = command("compare", f"{tmp_path}:1", f"{tmp_path}:2", "--as", "fits", "--json").json
    assert compared["criterion"] == "cv"
    assert compared["ranking"][1]["se_delta"] == pytest.approx(np.sqrt(3) * np.diff(terms, axis=0).std(ddof=1), 1e-3)


def test_an_interrupted_sweep_redoes_only_the_folds_that_it_lacks(tmp_path, monkeypatch, terms):
    refit = Refitter.refit
    done = []

    def counted(self, task):
        if len(done) == 4:
            done.append("interrupted")
            raise KeyboardInterrupt
        done.append((task.variant.number, task.index))
        return refit(self, task)

    monkeypatch.setattr(Refitter, "refit", counted)
    with pytest.raises(KeyboardInterrupt):
        swept(tmp_path, method="laplace")
    results = swept(tmp_path, method="laplace")
    assert done == [(1, 0), (1, 1), (1, 2), (2, 0), "interrupted", (2, 1), (2, 2)]
    assert results.ranking.cv.tolist() == pytest.approx(terms.sum(axis=1), abs=1e-3)


def test_different_folds_are_not_mixed(tmp_path):
    for seed in (1, 2):
        swept(tmp_path / str(seed), folds=2, seed=seed, variant=seed, method="mle")
    with pytest.raises(modelspec.SpecError, match="cross-validated on different folds"):
        modelspec.compare(tmp_path / "1", tmp_path / "2", by="cv", way="fits")
    with pytest.raises(modelspec.SpecError, match="differs in `folds`"):
        swept(tmp_path / "1", folds=3, variant=1, method="mle")


def test_a_folder_from_before_there_were_folds_is_not_taken_for_cross_validated(tmp_path):
    swept(tmp_path, by=None, folds=None, method="mle")
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    del manifest["run"]["folds"]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(modelspec.SpecError, match="differs in `folds`"):
        swept(tmp_path, method="mle")


def test_ranking_by_cv_needs_folds(tmp_path):
    with pytest.raises(modelspec.SpecError, match="needs to know the folds"):
        swept(tmp_path, folds=None)


def test_a_variant_with_an_unscored_fold_is_not_ranked(tmp_path):
    parameters = {"$mean": {"common": {"a": "flat()"}, "by_site": {"a[site]": "flat()"}}}
    grid = {"factors": {"mean": ["common", "by_site"]}}
    results = spec(TABLE, parameters=parameters, observe={"d.y": "normal(a, 1)"}, grid=grid).sweep(folds="site", jobs=1)
    assert [row.ranked for row in results.rows] == [True, False]
    assert "a[A]" in results.rows[1].status


@pytest.mark.slow
def test_workers_and_dask_give_the_same_ranking(tmp_path):
    from distributed import LocalCluster

    alone = swept(tmp_path / "alone", folds=4).to_dict()
    assert swept(tmp_path / "two", folds=4, jobs=2).to_dict() == alone
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as dask:
        assert swept(tmp_path / "dask", folds=4, scheduler=dask.scheduler_address).to_dict() == alone
