"""Peels and folds, against closed forms and against refitting by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import SHARED, command, needs_shared, write
from validation_cases import (
    RANDOM_WALK,
    REGRESSION,
    SITES,
    YEARS,
    normal_density,
    predictive,
    regression_covariance,
    spec,
    survey,
    walk_covariance,
)

import modelspec

TABLE = survey()


def scores(found):
    return found.folds.elpd.tolist()


@pytest.mark.parametrize(
    ("folds", "pairs"),
    [
        ("site", [(TABLE.site != site, TABLE.site == site) for site in SITES]),
        ("future", [(TABLE.year < year, TABLE.year == year) for year in YEARS[6:]]),
    ],
)
def test_a_conjugate_regression_has_its_closed_form(folds, pairs):
    found = spec(TABLE, **REGRESSION).validate(folds=folds, jobs=1)
    expected = np.array([predictive(TABLE.y, regression_covariance(TABLE), *pair) for pair in pairs])
    assert found.status == "ok"
    assert scores(found) == pytest.approx(expected, abs=1e-4)
    assert found.elpd == pytest.approx(expected.sum(), abs=1e-3)
    assert found.se == pytest.approx(np.sqrt(len(expected)) * expected.std(ddof=1), abs=1e-3)
    assert found.cv == -2 * found.elpd


def test_as_many_random_folds_as_values_leave_out_one_at_a_time():
    table = TABLE.head(6)
    found = spec(table, **REGRESSION).validate(folds=6, jobs=1)
    expected = [predictive(table.y, regression_covariance(table), ~one, one) for one in np.eye(6, dtype=bool)]
    assert sorted(scores(found)) == pytest.approx(sorted(expected), abs=1e-4)


@pytest.mark.parametrize("method", ["nuts", pytest.param("smc", marks=pytest.mark.slow)])
def test_a_sampled_poisson_rate_has_its_closed_form(method):
    def log_evidence(counts):
        shape = 2 + counts.sum()
        return special.gammaln(shape) - shape * np.log(1 + len(counts)) - special.gammaln(counts + 1).sum()

    model = spec(TABLE, parameters={"rate": "gamma(2, 1)"}, observe={"d.count": "poisson(rate)"})
    found = model.validate(folds="site", method=method, jobs=1)
    expected = [log_evidence(TABLE["count"]) - log_evidence(TABLE["count"][TABLE.site != site]) for site in SITES]
    assert scores(found) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_whole_weights_are_dealt_out_as_so_many_values():
    table = TABLE.head(3).assign(times=[1, 2, 3])
    observe = {"d.y": {"as": "normal(a + b * d.x, 1)", "weights": "d.times"}}
    found = spec(table, **REGRESSION | {"observe": observe}).validate(folds=6, jobs=1)
    repeated = table.loc[table.index.repeat(table.times)]
    expected = [predictive(repeated.y, regression_covariance(repeated), ~one, one) for one in np.eye(6, dtype=bool)]
    assert sorted(scores(found)) == pytest.approx(sorted(expected), abs=1e-4)


def walk_by_hand(training):
    """The maximum of the random walks' likelihood, and the covariance of all the data there."""

    def loss(logs):
        return -normal_density(TABLE.walk, walk_covariance(TABLE, *np.exp(logs)), training)

    best = optimize.minimize(loss, np.log([0.5, 0.5]), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    return -best.fun, walk_covariance(TABLE, *np.exp(best.x)), np.exp(best.x[1])


@pytest.mark.parametrize("integrate", ["auto", "laplace", pytest.param("moments", marks=pytest.mark.slow)])
def test_a_state_space_model_equals_refitting_by_hand(integrate):
    table = TABLE.assign(block=(TABLE.year + np.arange(len(TABLE))) % 3)  # gaps within every series
    found = spec(table, **RANDOM_WALK).validate(folds="block", integrate=integrate, jobs=1)
    for fold in found["folds"]:
        held = table.block == int(fold["fold"].split()[1])
        loglik, covariance, _ = walk_by_hand(~held)
        assert fold["loglik"] == pytest.approx(loglik, abs=1e-4)
        assert fold["elpd"] == pytest.approx(predictive(TABLE.walk, covariance, ~held, held), abs=2e-3)


def test_peels_equal_refitting_by_hand():
    def levels(last, year):
        """Each site's level in `year`, given the data until `last`."""
        training = (TABLE.year <= last).to_numpy()
        _, covariance, r = walk_by_hand(training)
        of_states = (covariance - r**2 * np.eye(len(TABLE)))[np.ix_(TABLE.year == year, training)]
        return of_states @ np.linalg.solve(covariance[np.ix_(training, training)], TABLE.walk[training])

    found = spec(TABLE, **RANDOM_WALK).validate(peels=2, jobs=1)
    lasts = [2011, 2010]
    ratios = [(levels(last, last).sum() + 20) / (levels(2012, last).sum() + 20) for last in lasts]
    by_year = TABLE.pivot(index="year", columns="site", values="walk")
    errors = [np.abs(by_year.loc[last + 1] - levels(last, last + 1)).mean() for last in lasts]
    naive = [np.abs(by_year.loc[last + 1] - by_year.loc[last]).mean() for last in lasts]
    fits = [walk_by_hand(TABLE.year <= last) for last in lasts]
    elpds = [predictive(TABLE.walk, fit[1], TABLE.year <= t, TABLE.year == t + 1) for t, fit in zip(lasts, fits)]
    assert found.peels.loglik.tolist() == pytest.approx([fit[0] for fit in fits], abs=1e-4)
    assert found.peels.elpd.tolist() == pytest.approx(elpds, abs=1e-3)
    assert found.mohns_rho == pytest.approx({"total": np.mean(ratios) - 1}, abs=1e-5)
    assert found.mase == pytest.approx({"d.walk": np.mean(errors) / np.mean(naive)}, abs=1e-3)
    assert [len(panel.lines) for panel in found.plot().axes] == [3]
    assert "Mohn" in found._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "integrate", "within"), [("nuts", "auto", 0.03), ("pmcmc", "particles", 0.2)])
def test_a_sampled_state_space_model_equals_quadrature(method, integrate, within):
    table = TABLE.assign(block=(TABLE.year + np.arange(len(TABLE))) % 2)
    sections = RANDOM_WALK | {"parameters": {"q": "lognormal(-0.5, 0.4)", "r": 0.5}, "values": {}}
    found = spec(table, **sections).validate(folds="block", method=method, integrate=integrate, jobs=1)
    logs = np.linspace(-3, 2, 201)

    def log_evidence(rows):
        logliks = [normal_density(TABLE.walk, walk_covariance(TABLE, q, 0.5), rows) for q in np.exp(logs)]
        return special.logsumexp(logliks + stats.norm(-0.5, 0.4).logpdf(logs))

    expected = [log_evidence(table.block >= 0) - log_evidence(table.block != block) for block in table.block.unique()]
    assert scores(found) == pytest.approx(expected, abs=within)


def test_a_site_that_is_left_out_is_predicted_from_the_spread_of_the_others():
    table = TABLE.assign(y=TABLE.y + np.tile([-3, 0, 2], len(YEARS)))
    parameters = {"a": "flat()", "spread": "positive()", "u[site]": "normal(0, spread)"}
    found = spec(table, parameters=parameters, observe={"d.y": "normal(a + u, 1)"}).validate(folds="site", jobs=1)
    for site, fold in zip(SITES, found["folds"]):
        means = table[table.site != site].groupby("site").y.mean()
        a, spread = fold["parameters"]["a"], fold["parameters"]["spread"]
        assert (a, spread) == pytest.approx((means.mean(), np.sqrt(means.var(ddof=0) - 1 / len(YEARS))), abs=1e-3)
        expected = stats.multivariate_normal(cov=spread**2 + np.eye(len(YEARS))).logpdf(table.y[table.site == site] - a)
        assert fold["elpd"] == pytest.approx(expected, abs=1e-6)


def test_occupancy_is_summed_out_of_the_prediction():
    table = TABLE.assign(seen=(TABLE["count"] > 3) * (TABLE.site != "B") * 1)
    parameters = {"p": "uniform(0, 1)", "z[site]": "bernoulli(0.6)"}
    model = spec(table, parameters=parameters, observe={"d.seen": "bernoulli(z * p)"})
    found = model.validate(folds="future:2", method="mle", jobs=1)

    def loglik(p, last):
        by_site = table[table.year <= last].groupby("site").seen
        seen, visits = by_site.sum(), by_site.size()
        return np.log(0.6 * p**seen * (1 - p) ** (visits - seen) + 0.4 * (seen == 0)).sum()

    for year, score in zip(YEARS[-2:], scores(found), strict=True):
        p = optimize.minimize_scalar(lambda p: -loglik(p, year - 1), bounds=(0.01, 0.99)).x  # noqa: B023
        assert score == pytest.approx(loglik(p, year) - loglik(p, year - 1), abs=1e-3)


@needs_shared
def test_folds_and_peels_of_capture_histories_equal_refitting_by_hand():
    path = SHARED / "targets" / "dipper.yaml"
    rows = [line.split(",") for line in (SHARED / "data/marked/dipper-ch.csv").read_text().replace('"', "").split()]
    columns = dict(zip(rows[0], zip(*rows[1:])))

    def loglik(chances, histories):
        phi, p = chances
        total = 0
        for history in (each for each in histories if "1" in each):
            first, last = history.index("1"), history.rindex("1")
            unseen = 1
            for _ in history[last + 1 :]:
                unseen = 1 - phi + phi * (1 - p) * unseen
            missed = history[first:last].count("0")
            total += np.log(phi ** (last - first) * p ** (last - first - missed) * (1 - p) ** missed * unseen)
        return total

    def fitted(histories):
        return optimize.minimize(lambda x: -loglik(x, histories), [0.5, 0.8], bounds=[(0.01, 0.999)] * 2, tol=1e-12)

    found = modelspec.validate(path, peels=2, folds="sex", method="mle", jobs=1)
    for peel in found["peels"]:
        best = fitted([history[: -peel["peel"]] for history in columns["ch"]])
        with_next = loglik(best.x, [history[: 8 - peel["peel"]] for history in columns["ch"]])
        assert (peel["loglik"], peel["elpd"]) == pytest.approx((-best.fun, with_next + best.fun), abs=2e-3)
    for fold in found["folds"]:
        held = np.array(columns["sex"]) == fold["fold"].split()[1]
        histories = np.array(columns["ch"])
        assert fold["elpd"] == pytest.approx(loglik(fitted(histories[~held]).x, histories[held]), abs=2e-3)
    assert found.mase == {}
    at_random = modelspec.validate(path, folds=3, method="mle", jobs=1)
    assert at_random.folds.n_predicted.sum() == 426


@needs_shared
@pytest.mark.slow
def test_the_peels_of_cod_are_those_of_tmb():
    found = command(
        "validate", SHARED / "targets/cod.yaml", "--peels", 5, "--method", "mle", "--jobs", 1, "--json"
    ).json
    logliks = [peel["loglik"] for peel in found["peels"]]
    assert found["status"] == "ok"
    assert logliks == pytest.approx([-134.534, -132.176, -132.445, -129.689, -126.600], abs=0.001)
    assert (found["mohns_rho"]["ssb"], found["mohns_rho"]["recruits"]) == pytest.approx((0.0462, 0.2023), abs=1e-4)


def by_site(prior):
    return spec(TABLE, parameters={"a[site]": prior}, observe={"d.y": "normal(a, 1)"})


def test_a_fold_that_leaves_a_parameter_no_data_is_named_and_not_scored():
    found = by_site("flat()").validate(folds="site", jobs=1)
    assert "fold site B: its predictions are not scored, as no data are left to estimate a[B]" in found.status
    assert [found["elpd"], found["se"], found["cv"], *(fold["elpd"] for fold in found["folds"])] == [None] * 6


def test_a_prediction_from_the_prior_alone_says_so():
    found = by_site("normal(0, 5)").validate(folds="site", jobs=1)
    assert "fold site A: no data are left for a[A], so its predictions come from the prior" in found.status
    expected = [normal_density(TABLE.y, 25 + np.eye(len(TABLE)), TABLE.site == site) for site in SITES]
    assert scores(found) == pytest.approx(expected, abs=1e-4)


def test_a_fold_that_leaves_two_parameters_inseparable_is_not_scored():
    parameters = {"a": "flat()", "b": "flat()"}
    found = spec(TABLE, parameters=parameters, observe={"d.y": "normal(a + b * (site != A), 1)"})
    found = found.validate(folds="site", jobs=1)
    assert [fold["elpd"] is None for fold in found["folds"]] == [True, False, False]
    assert "fold site A: its predictions are not scored, as no data are left to estimate a, b" in found.status


def test_a_peel_whose_fit_is_doubtful_says_so():
    table = TABLE.assign(count=TABLE["count"] * (TABLE.year == 2012))
    model = spec(table, parameters={"log_rate": "flat()"}, observe={"d.count": "poisson(exp(log_rate))"})
    found = model.validate(peels=1, jobs=1)
    assert found.fit["diagnostics"]["at_bound"] == []
    assert found.status.startswith("peel 1: ")
    assert "log_rate" in found["peels"][0]["status"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs to know what to hold out"),
        ({"peels": 0}, "`peels` cannot be 0"),
        ({"peels": 10}, "observed at 12 steps, cannot bear 10 peels(?s:.*)`--peels 9` or fewer"),
        ({"peels": 500}, "cannot bear 500 peels"),
        ({"folds": 1}, "36 records cannot be dealt into 1 fold"),
        ({"folds": 37}, "36 records cannot be dealt into 37 folds"),
        ({"folds": "sight"}, "no observed value has a `sight`(?s:.*)site"),
        ({"folds": "future:12"}, "the last 12 cannot be predicted"),
    ],
)
def test_what_cannot_be_held_out_is_refused(options, words):
    with pytest.raises(modelspec.SpecError, match=words):
        spec(TABLE, **REGRESSION).validate(**options)


def test_data_with_no_time_have_no_peels():
    with pytest.raises(modelspec.SpecError, match="nothing here is observed through time"):
        spec(TABLE, data={"d": {"file": "d.csv", "rows": "record"}}, **REGRESSION).validate(peels=1)


def monthly_survey():
    """SIMULATED: a value for each month of four years."""
    table = pd.DataFrame(
        [(year, month) for year in range(2001, 2005) for month in range(1, 13)], columns=["year", "month"]
    )
    return table.assign(y=np.random.default_rng(5).normal(2, 1, len(table)))


@pytest.mark.parametrize(
    ("folds", "first"),
    [("year", "year == 2001"), ("season", "month in (12, 1, 2)"), ("future:3", "year == 2004 and month == 10")],
)
def test_a_monthly_series_is_split_by_any_axis_of_its_calendar(folds, first):
    table = monthly_survey()
    time = {"from": "2001-01", "to": "2004-12", "step": "month"}
    model = spec(table, time=time, axes={}, parameters={"a": "flat()"}, observe={"d.y": "normal(a, 1)"})
    held = table.eval(first)
    training = ~held.cummax() if "future" in folds else ~held
    expected = stats.norm(table.y[training].mean()).logpdf(table.y[held]).sum()
    assert scores(model.validate(folds=folds, jobs=1))[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "observed", [{"d.y": {"as": "normal(n, 1)", "when": "month == 8"}}, {"d.y": "normal(mean(n, month), 1)"}]
)
def test_yearly_data_on_a_monthly_clock_are_peeled_by_years(observed):
    table = TABLE[TABLE.site == "A"].drop(columns="site")
    time = {"from": "2001-01", "to": "2012-12", "step": "month"}
    states = {"n": {"initial": "a", "next": "n"}}
    found = spec(table, time=time, axes={}, parameters={"a": "flat()"}, states=states, observe=observed)
    found = found.validate(peels=2, jobs=1)
    means = [table.y[table.year <= last].mean() for last in (2011, 2010)]
    assert found.peels.n.tolist() == [11, 10]
    assert found.mohns_rho["n"] == pytest.approx(np.mean(means) / table.y.mean() - 1, abs=1e-5)


def test_each_series_is_peeled_from_its_own_end():
    table = TABLE.assign(walk=TABLE.walk.where(TABLE.year < 2010))
    model = spec(table, parameters={"a": "flat()"}, observe={"d.y": "normal(a, 1)", "d.walk": "normal(a, 1)"})
    found = model.validate(peels=2, jobs=1)
    assert found.peels.n.tolist() == [3 * (11 + 8), 3 * (10 + 7)]
    assert found.peels.last_step.tolist() == ["2011", "2010"]


@pytest.mark.slow
def test_a_composition_is_held_out_whole():
    model = spec(TABLE, parameters={"share[site]": "dirichlet(1)"}, observe={"d.count": "multinomial(share)"})
    counts = TABLE.pivot(index="year", columns="site", values="count")
    expected = [stats.dirichlet_multinomial(1 + counts.sum() - row, row.sum()).logpmf(row) for row in counts.to_numpy()]
    found = model.validate(folds=12, method="laplace", jobs=1)
    assert sorted(scores(found)) == pytest.approx(sorted(expected), abs=0.01)
    with pytest.raises(modelspec.SpecError, match="counts whole along `site`"):
        model.validate(folds="site")


@pytest.mark.slow
def test_each_imputation_predicts_with_its_own_covariates():
    table = TABLE.assign(x_se=0.3)
    data = {"d": {"file": "d.csv", "se": {"x": "x_se"}}}
    model = spec(table, data=data, parameters={"a": "normal(0, 5)"}, observe={"d.y": "normal(a + d.x, 1)"})
    found = model.validate(folds="future:1", method="laplace", imputations=40, draws=100, jobs=1)
    training, scored = table.year < 2012, table.year == 2012
    errors = table.y - table.x
    # No fit can revise the covariates, so their errors add to the spread of the estimate of `a`.
    variance = 1 / (1 / 25 + training.sum())
    spread = variance + variance**2 * 0.09 * training.sum()
    expected = stats.multivariate_normal(cov=spread + 1.09 * np.eye(3)).logpdf(
        errors[scored] - variance * errors[training].sum()
    )
    assert found["mcse"] < 0.15
    assert found.elpd == pytest.approx(expected, abs=3 * found["mcse"])


def test_a_site_with_a_diffuse_start_cannot_be_predicted_from_the_others():
    states = {"level[site]": RANDOM_WALK["states"]["level[site]"] | {"initial": "flat()"}}
    found = spec(TABLE, **RANDOM_WALK | {"states": states}).validate(folds="site", jobs=1)
    assert [fold["elpd"] for fold in found["folds"]] == [None] * 3
    assert "level" in found.status


@pytest.mark.slow
def test_the_command_fits_a_screen_and_leaves_a_folder(tmp_path):
    TABLE.to_csv(tmp_path / "d.csv", index=False)
    text = """
        modelspec: 1
        time: {from: 2001, to: 2012, step: year}
        axes: {site: [A, B, C]}
        data: {d: d.csv}
        parameters: {a: flat()}
        observe: {d.y: "normal(a, 1)"}
        outputs: [a]
        labels: {a: the mean height}
    """
    arguments = ("validate", write(tmp_path, "spec.yaml", text), "--peels", 2, "--folds", "site", "--jobs", 1)
    screen = command(*arguments).out
    assert "the mean height" in screen
    assert max(map(len, screen.splitlines())) <= 100
    found = command(*arguments, "--json").json
    assert command(*arguments, "--out", tmp_path / "out", "--json").json == found
    assert modelspec.open_results(tmp_path / "out").ranking.cv.tolist() == [found["cv"]]
    assert "Mohn" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
