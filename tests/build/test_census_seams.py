"""Census columns that are named like axes; lags with a spin-up or a late census; and counts in every role."""

import numpy as np
import pytest
from building import build, path, refusal
from scipy import special, stats
from support import load

from modelspec.equations.observed_density import LoglikAlong
from modelspec.likelihoods.simulator import Simulator

SHEET = "id,year,stage,size\na,2001,small,1\na,2002,big,3\na,2003,big,4\nb,2001,small,2\nb,2002,small,2.5\nb,2003,,\n"
CENSUS = """
    time: {from: 2001, to: 2003, step: year}
    axes: {plant: census.id, stage: [small, big], size: {from: 0, to: 5, bins: 5}}
    data: {census: census.csv}
    parameters: {"grows[stage]": [0.3, 0.9]}
    rates: {later: size + 1}
    observe:
      lead(census.stage == big): bernoulli(grows[stage=census.stage])
      lead(census.size): normal(later[size=census.size], 1)
"""


def test_a_column_that_changes_within_an_individual_is_no_index(tmp_path):
    expected = np.log(0.3 * 0.9 * 0.7) + stats.norm.logpdf([3, 4, 2.5], [2, 4, 3]).sum()
    assert LoglikAlong(build(tmp_path, CENSUS, census=SHEET))({}) == pytest.approx(expected)


def test_an_individual_with_two_stages_in_a_year_names_its_lines(tmp_path):
    others = "".join(f"p{i},2001,small,1\n" for i in range(30))
    found = refusal(build, tmp_path, CENSUS, census=SHEET + "a,2002,small,1\n" + others)
    assert "lines 3 and 8" in found.cause


@pytest.mark.parametrize("census", ["start", "end"])
@pytest.mark.parametrize("spin_up", [0, 3])
def test_a_lag_remembers_the_spin_up_and_follows_the_census(tmp_path, census, spin_up):
    text = f"""
        engine: matrix
        time: {{from: 1, to: 4, census: {census}, spin_up: {spin_up}}}
        rates: {{before: "lag(x, 2)"}}
        states: {{x: {{initial: 1, next: x + lag(x)}}}}
        outputs: [before]
    """
    fibonacci = [1, 1, 1, 2, 3, 5, 8, 13, 21, 34]  # from two steps before the start
    first = 2 + spin_up + (census == "end")
    model = build(tmp_path, text)
    assert path(model, "x").tolist() == fibonacci[first : first + 4]
    assert Simulator(model).run({}).value(model.outputs["before"].node).tolist() == fibonacci[first - 2 : first + 2]


K = np.arange(13)
COUNTS = {
    "zero_inflated(0.3, binomial(12, a))": lambda a: 0.3 * (K == 0) + 0.7 * stats.binom.pmf(K, 12, a),
    "beta_binomial(12, a, 3)": lambda a: stats.betabinom.pmf(K, 12, 3 * a, 3 * (1 - a)),
    "discrete_uniform(2, 9)": lambda a: stats.randint.pmf(K, 2, 10),
}


@pytest.mark.parametrize("written", COUNTS)
def test_counts_as_destinations(tmp_path, written):
    text = f"""
        engine: matrix
        time: {{from: 1, to: 2}}
        axes: {{load: {{from: 0, to: 12}}}}
        parameters: {{a: "uniform(0, 1)"}}
        values: {{a: 0.4}}
        states: {{"n[load]": {{initial: load == 0}}}}
        transitions: {{move: {{from: n, rate: 2.5 * a, to: {{load: "{written}"}}}}}}
    """
    assert path(build(tmp_path, text), "n")[1] == pytest.approx(COUNTS[written](0.4))


@pytest.mark.slow
@pytest.mark.parametrize("written", COUNTS)
def test_counts_as_noise(tmp_path, written):
    text = f"""
        modelspec: 1
        engine: matrix
        time: {{from: 1, to: 4, census: end}}
        data: {{d: d.csv}}
        rates: {{a: (n + 1) / 15}}
        states: {{n: {{initial: 5, next: n + 0 * a, noise: "{written}"}}}}
        observe: {{d.y: poisson(n + 0.5)}}
    """
    chances = 1.0 * (K == 5)
    for y in (4, 0, 3, 7):
        chances = chances @ np.array([COUNTS[written]((n + 1) / 15) for n in K]) * stats.poisson.pmf(y, K + 0.5)
    spec = load(tmp_path, text, d="time,y\n1,4\n2,0\n3,3\n4,7\n")
    assert spec.loglik().loglik == pytest.approx(np.log(chances.sum()), abs=1e-8)
    by_particles = spec.loglik(particles=2000)
    assert by_particles.loglik == pytest.approx(np.log(chances.sum()), abs=4 * by_particles.se)


@pytest.mark.slow
def test_counts_under_nuts(tmp_path):
    """Each parameter has its own data, so its posterior is one integral."""
    text = """
        modelspec: 1
        axes: {kind: [1, 2, 3]}
        data: {d: {file: d.csv, rows: sample}, e: e.csv}
        parameters: {a: "uniform(0, 1)", b: "uniform(0, 1)", c: "uniform(0, 1)", top: "discrete_uniform(1, 3)"}
        observe:
          d.x: zero_inflated(a, poisson(3))
          d.y: beta_binomial(12, b, 3)
          d.z: discrete_uniform(0, top)
          e.n: dirichlet_multinomial(9, c^kind, 6)
    """
    x, y, n = np.array([0, 0, 4, 2, 0]), np.array([1, 7, 3, 0, 5]), np.array([6, 2, 1])
    rows = "x,y,z\n" + "".join(f"{i},{j},2\n" for i, j in zip(x, y))
    fit = load(tmp_path, text, d=rows, e="kind,n\n1,6\n2,2\n3,1\n").fit(method="nuts", jobs=1)
    grid = np.linspace(0.0005, 0.9995, 1000)[:, None]
    shapes = 6 * grid ** np.arange(1, 4) / (grid ** np.arange(1, 4)).sum(axis=1, keepdims=True)
    likelihoods = {
        "a": (grid * (x == 0) + (1 - grid) * stats.poisson.pmf(x, 3)).prod(axis=1),
        "b": stats.betabinom.pmf(y, 12, 3 * grid, 3 * (1 - grid)).prod(axis=1),
        "c": special.poch(shapes, n).prod(axis=1),
    }
    found = fit.to_dict()["parameters"]
    assert fit.status == "ok"
    for name, weights in likelihoods.items():
        mean = np.average(grid[:, 0], weights=weights)
        assert found[name]["estimate"] == pytest.approx(mean, abs=4 * found[name]["sd"] / np.sqrt(found[name]["ess"]))
    assert found["top"]["estimate"] == pytest.approx(np.average([2, 3], weights=[3.0**-5, 4.0**-5]))
