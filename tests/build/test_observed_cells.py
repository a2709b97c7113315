"""Which cells a model observes: gaps drop no more than they must, order plays no part, and fits of other cells are
never ranked together. All the data here, and those in tests/faults, are invented.
"""

import numpy as np
import pandas as pd
import pytest
from building import build, refusal
from scipy import optimize, stats
from support import ROOT, command, load, write

import modelspec
from modelspec.build.observed_cells import observe_same_cells

FAULTS = ROOT / "tests" / "faults"
RELEASED = ROOT / "tests" / "released" / "format-1"
ANIMALS = pd.read_csv(FAULTS / "other-rows.csv")
COMPLETE = "when: d.x == d.x and d.z == d.z"


class TestRunningSums:
    def test_a_gap_keeps_the_cells_before_it(self):
        found = modelspec.load(FAULTS / "running-sum.yaml").loglik()
        assert (found.n, found.loglik) == (8, pytest.approx(-97.541, abs=5e-4))

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("formula", "accumulate"),
        [
            ("cumsum(g * s.ef, time)", lambda x: x.cumsum(skipna=False)),
            ("cumprod(g * s.ef, time)", lambda x: x.cumprod(skipna=False)),
            ("survivorship(g * s.ef, time)", lambda x: x.shift(fill_value=1).cumprod(skipna=False)),
        ],
    )
    def test_a_parameter_within_the_sum_is_fitted_despite_the_gap(self, tmp_path, formula, accumulate):
        table = pd.read_csv(FAULTS / "running-sum.csv")
        effort, counts = (table.pivot(index="year", columns="site", values=name) for name in ("ef", "c"))
        exact = optimize.minimize_scalar(
            lambda g: -np.nansum(stats.poisson.logpmf(counts, 5 * accumulate(g * effort))), bounds=(0.1, 3)
        )
        text = f"""
            modelspec: 1
            time: {{from: 2001, to: 2005, step: year}}
            axes: {{site: [c, a, b]}}
            data: {{s: '{FAULTS / "running-sum.csv"}'}}
            parameters: {{g: positive()}}
            observe:
              s.c: poisson(5 * {formula})
        """
        fit = load(tmp_path, text).fit(method="mle", jobs=1)
        assert (fit.loglik, fit["parameters"]["g"]["estimate"]) == pytest.approx((-exact.fun, exact.x), rel=1e-4)


class TestOtherRows:
    def test_fits_of_different_animals_are_refused(self, tmp_path):
        for name in "xz":
            modelspec.load(FAULTS / f"other-rows-{name}.yaml").fit(out=tmp_path / name, method="mle", jobs=1)
        outcome = command("compare", tmp_path / "x", tmp_path / "z")
        assert outcome.status == 2 and "E505" in outcome.err and COMPLETE in outcome.err

    def test_the_hint_makes_them_comparable(self, tmp_path):
        fits = []
        for name, table in (("x", ANIMALS), ("z", ANIMALS[::-1])):
            table.to_csv(tmp_path / f"{name}.csv", index=False)
            text = (FAULTS / f"other-rows-{name}.yaml").read_text().replace("other-rows.csv", f"{name}.csv")
            text = text.replace("d.y: ", f"d.y:\n    {COMPLETE}\n    as: ")
            fits.append(modelspec.load(write(tmp_path, f"{name}.yaml", text)).fit(method="mle", jobs=1))
        ranking = modelspec.compare(*fits).to_dict()["ranking"]
        assert [(row["n"], row["weight"] > 0) for row in ranking] == [(8, True)] * 2

    def test_a_grid_whose_covariates_have_other_gaps(self, tmp_path):
        text = f"""
            modelspec: 1
            data: {{d: {{file: '{FAULTS / "other-rows.csv"}', rows: r}}}}
            parameters: {{a: flat(), b: flat()}}
            rates:
              covariate: {{$by: {{x: d.x, square: d.x^2, z: d.z}}}}
            observe:
              d.y: bernoulli(invlogit(a + b * covariate))
            grid:
              factors: {{by: [x, square, z]}}
        """
        spec = load(tmp_path, text)
        assert refusal(spec.check).code.value == "E310"
        swept = spec.sweep(method="mle", jobs=1, out=tmp_path / "swept")
        last = swept.to_dict()["ranking"][-1]
        assert (last["by"], last["weight"]) == ("z", None) and "other cells" in last["status"]
        assert refusal(lambda: modelspec.compare(swept)).code.value == "E505"

    def test_released_results_still_compare(self):
        fresh = modelspec.load(RELEASED / "spec.yaml")
        old = modelspec.open_results(RELEASED / "results")
        new = fresh.fit(1, method=old.fit(1).method, jobs=1)
        ranking = modelspec.compare(old, new).to_dict()["ranking"]
        assert [row["weight"] is not None for row in ranking] == [True] * 3

    def records(self, folder, name, table, covariate):
        table.to_csv(folder / f"{name}.csv", index=False)
        return build(
            folder, f"data: {{d: {{file: {name}.csv, rows: {name}}}}}\nobserve:\n  d.y: normal({covariate}, 1)"
        )

    TAGGED = ANIMALS.assign(tag=list("abcdefghij"))

    @pytest.mark.parametrize(
        ("one", "other", "covariates", "same"),
        [
            (ANIMALS, ANIMALS[::-1], ("d.x", "d.z"), False),
            (ANIMALS[["x", "y"]], ANIMALS[["y", "z"]], ("d.x", "d.z"), False),
            (TAGGED.dropna(subset="x"), TAGGED.dropna(subset="z"), ("d.x", "d.z"), False),
            (ANIMALS, ANIMALS[::-1].assign(more=1), ("d.x", "d.x"), True),
            (TAGGED, TAGGED.dropna(subset="x"), ("d.x", "d.x"), True),
            (ANIMALS, ANIMALS.assign(x=ANIMALS.x * 10), ("d.x", "d.x"), True),
        ],
    )
    def test_records_in_two_files(self, tmp_path, one, other, covariates, same):
        first = self.records(tmp_path, "one", one, covariates[0])
        second = self.records(tmp_path, "other", other, covariates[1])
        assert observe_same_cells(first, second) == observe_same_cells(second, first) == same

    def test_cells_on_axes(self, tmp_path):
        def model(sites, *observations):
            text = f"time: {{from: 1, to: 2, step: year}}\naxes: {{site: {sites}}}\ndata: {{d: d.csv}}\nobserve:"
            table = "year,site,y,x,z,w\n1,a,1,,1,\n1,b,1,1,,1\n2,a,0,1,1,1\n2,b,3,1,1,1\n"
            return build(tmp_path, "\n  ".join([text, *observations]), d=table)

        with_x = model("[a, b]", "d.y: poisson(d.x)")
        assert not observe_same_cells(with_x, model("[a, b]", "d.y: poisson(d.z)"))
        assert not observe_same_cells(with_x, model("[b, a]", "d.y: poisson(d.z)"))
        assert observe_same_cells(with_x, model("[b, a]", "d.y: poisson(d.w)"))
        assert observe_same_cells(with_x, model("[a, b]", "d.y[a]: poisson(d.x[a])", "d.y[b]: poisson(d.x[b])"))


class TestReordering:
    """Rows, columns and the labels of axes may come in any order."""

    SPEC = """
        modelspec: 1
        engine: matrix
        time: {{from: 2001, to: 2005, step: year}}
        axes: {{site: {sites}, sex: {sexes}, size: {{from: 0, to: 1, bins: 2}}}}
        data:
          d: d.csv
          heat: {{file: heat.csv, wide: {{by_site: "t_{{site}}"}}}}
          fish: {{file: fish.csv, tally: count}}
          tags: {{file: tags.csv, rows: tag}}
        parameters:
          g[site]: {{a: 0.9, b: 1.0, c: 1.2}}
          share[sex]: {{f: 0.6, m: 0.4}}
        states:
          n[site]:
            initial: {{a: 4, b: 9, c: 6}}
            next: g * n * exp(heat.by_site)
        observe:
          d.y: poisson(n * share * d.effort)
          sum(d.w, site): normal(sum(n + 0 * d.w, site), 3)
          fish.count: poisson(n * size)
          tags.mass: {{as: "normal(n[site=tags.site] * share[sex=tags.sex], 2)", when: year == tags.year}}
    """

    def tables(self, random):
        years = range(2001, 2006)
        d = pd.MultiIndex.from_product([years, list("abc"), list("fm")]).to_frame(index=False)
        d.columns = ["year", "site", "sex"]
        d = d.assign(y=random.poisson(4, 30), effort=random.uniform(1, 2, 30), w=random.normal(6, 1, 30))
        d[["y", "effort", "w"]] = d[["y", "effort", "w"]].mask(random.random((30, 3)) < 0.15)
        heat = pd.DataFrame({"year": years} | {f"t_{site}": random.normal(0, 0.1, 5) for site in "abc"})
        fish = d[["year", "site"]].sample(60, replace=True, random_state=random).assign(size=random.random(60))
        tags = d[["year", "site", "sex"]].sample(12, replace=True, random_state=random)
        return {
            "d": d.sample(27, random_state=random),
            "heat": heat,
            "fish": fish,
            "tags": tags.assign(mass=random.normal(3, 1, 12)),
        }

    def by_hand(self, d, heat, fish, tags):
        n, share = {}, {"f": 0.6, "m": 0.4}
        for site, size, growth in (("a", 4, 0.9), ("b", 9, 1.0), ("c", 6, 1.2)):
            for year, warmth in zip(heat.year, heat[f"t_{site}"]):
                n[year, site] = size
                size *= growth * np.exp(warmth)
        d, tags = (table.assign(n=[n[cell] for cell in zip(table.year, table.site)]) for table in (d, tags))
        counts, totals = (
            d.dropna(subset=["y", "effort"]),
            d.dropna(subset="w").groupby(["year", "sex"])[["w", "n"]].sum(),
        )
        found = stats.poisson.logpmf(counts.y, counts.n * counts.sex.map(share) * counts.effort).sum()
        found += stats.norm.logpdf(totals.w, totals.n, 3).sum()
        found += stats.norm.logpdf(tags.mass, tags.n * tags.sex.map(share), 2).sum()
        for (year, site), size in n.items():
            caught = np.histogram(fish["size"][(fish.year == year) & (fish.site == site)], [0, 0.5, 1])[0]
            found += stats.poisson.logpmf(caught, size * np.array([0.25, 0.75])).sum()
        return found

    @pytest.mark.parametrize("seed", range(5))
    def test_no_log_likelihood_changes(self, tmp_path, seed):
        random = np.random.default_rng(seed)
        tables = self.tables(random)
        expected = self.by_hand(**tables)
        for _ in range(4):
            shuffled = {
                name: table.sample(frac=1, random_state=random).sample(frac=1, axis=1, random_state=random)
                for name, table in tables.items()
            }
            sites, sexes = (random.permutation(list(labels)).tolist() for labels in ("abc", "fm"))
            texts = {name: table.to_csv(index=False) for name, table in shuffled.items()}
            spec = load(tmp_path, self.SPEC.format(sites=sites, sexes=sexes), **texts)
            assert spec.loglik().loglik == pytest.approx(expected, rel=1e-12)
