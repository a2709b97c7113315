"""Which figures a model gets, and that they show the right numbers."""

import matplotlib
import numpy as np
import pytest
from scipy import stats
from support import command, load, write

from modelspec import SpecError
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.report import panels
from modelspec.report.context import IntervalBand, ReportContext
from modelspec.report.gallery import Gallery
from modelspec.report.plots.posterior import prior_density

STAGES = """
    modelspec: 1
    engine: matrix
    time: {step: year}
    axes: {stage: [young, old]}
    states:
      n[stage]: {initial: 10}
    transitions:
      live: {from: n, matrix: [[0, 0], [0.25, 0.5]]}
      breed: {from: n, kind: reproduction, matrix: [[0, 6], [0, 0]]}
"""
SIZES = """
    modelspec: 1
    engine: ipm
    time: {step: year}
    axes:
      age: {from: 1, to: 3}
      size: {from: 0, to: 10, bins: 12, unit: cm}
    rates:
      survival: invlogit(0.3 * size - 0.5 * age)
    states:
      n[age, size]: {initial: 1}
    transitions:
      grow:
        from: n
        rate: survival
        to:
          age: age + 1
          size: normal(2 + 0.7 * size, 1)
      breed:
        from: n
        kind: reproduction
        rate: 0.3 * size
        to:
          age: 1
          size: normal(2, 1)
"""


def gallery_of(source):
    loaded = LoadedSpec.open(source)
    return Gallery(ReportContext.of_spec(loaded, loaded.variant()))


def texts(panel):
    return [text.get_text() for text in panel.texts]


def elasticities(kernel):
    (values, right), (others, left) = np.linalg.eig(kernel), np.linalg.eig(kernel.T)
    w, v = right[:, np.argmax(values.real)].real, left[:, np.argmax(others.real)].real
    return np.outer(v, w) / (v @ w) * kernel / values.real.max()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("loggerhead", ["life-cycle", "kernel", "stable"]),
        ("pacific-oyster", ["scenarios", "kernel", "stable", "structure", "rates-by-class"]),
        ("tomales-oyster", ["kernel", "rates-by-class"]),
        ("brown-shrimp", ["life-cycle", "kernel"]),
        ("estuary-food-web", ["food-web", "covariates"]),
        ("apalachicola-oyster", ["yield", "rates-by-class"]),
        ("harbor-seal", []),
    ],
)
def test_figures_follow_the_axes_and_the_engine(name, expected):
    assert list(gallery_of(name).plots) == expected


def test_a_spec_with_nothing_to_fit_gets_a_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = dict(matplotlib.rcParams)
    found = command("report", write(tmp_path, "stages.yaml", STAGES), "--json").json
    # lambda^2 - 0.5 lambda - 1.5 = 0
    assert "the population grows by 50.0% a year in the long run (λ = 1.5)" in found["conclusion"][0]
    assert (found["report"], found["problems"]) == ("stages.html", [])
    assert (tmp_path / "stages.html").read_text(encoding="utf-8").count("<img") == 3
    assert dict(matplotlib.rcParams) == settings


def test_a_faulty_spec_gets_an_error_and_no_page(tmp_path):
    spec = write(tmp_path, "stages.yaml", STAGES.replace("0.25", "surival"))
    ran = command("report", spec, "--out", tmp_path / "page.html")
    assert ran.status == 2 and "E204" in ran.err and not (tmp_path / "page.html").exists()


def test_the_life_cycle_and_the_matrix(tmp_path):
    gallery, matrix = gallery_of(write(tmp_path, "stages.yaml", STAGES)), np.array([[0, 6], [0.25, 0.5]])
    assert sorted(texts(gallery.draw("life-cycle").axes[0])) == ["0.25", "0.5", "6", "old", "young"]
    projection, elasticity = (np.array(panel.images[0].get_array()) for panel in gallery.draw("kernel").axes[:2])
    assert projection == pytest.approx(matrix) and elasticity == pytest.approx(elasticities(matrix))
    assert [bar.get_height() for bar in gallery.draw("stable").axes[0].patches] == pytest.approx([0.8, 0.2])
    with pytest.raises(SpecError, match="Did you mean `kernel`"):
        gallery.draw("kernal")


def test_the_life_cycle_shows_the_mean_arrivals_from_outside(tmp_path):
    spec = STAGES + "      land: {into: n, rate: settlers, to: {stage: young}}\n"
    spec = spec.replace("{step: year}", "{from: 2001, to: 2002, step: year}")
    spec += "    parameters:\n      settlers[year]: [30, 50]\n"
    assert "40" in texts(gallery_of(write(tmp_path, "open.yaml", spec)).draw("life-cycle").axes[0])


def test_a_kernel_on_two_axes_is_collapsed_onto_size(tmp_path):
    edges = np.linspace(0, 10, 13)
    size, open_ended = (edges[1:] + edges[:-1]) / 2, np.r_[-np.inf, edges[1:-1], np.inf][:, None]
    kernel = np.zeros((3, 12, 3, 12))
    for age in (1, 2):
        survival = 1 / (1 + np.exp(0.5 * age - 0.3 * size))
        kernel[age, :, age - 1] = np.diff(stats.norm.cdf(open_ended, 2 + 0.7 * size), axis=0) * survival
    kernel[0] = (np.diff(stats.norm.cdf(open_ended, 2), axis=0) * 0.3 * size)[:, None]
    whole = kernel.reshape(36, 36)
    panels = gallery_of(write(tmp_path, "sizes.yaml", SIZES)).draw("kernel").axes[:3]
    survival, reproduction, elasticity = (np.array(panel.images[0].get_array()) for panel in panels)
    assert elasticity == pytest.approx(elasticities(whole).reshape(kernel.shape).sum(axis=(0, 2)), abs=1e-9)
    assert max(np.linalg.eigvals(survival + reproduction).real) == pytest.approx(max(np.linalg.eigvals(whole).real))
    assert panels[0].get_xlabel() == "size (cm) now"


def test_an_arrow_of_the_food_web_runs_from_source_to_response(tmp_path):
    spec = """
        modelspec: 1
        engine: mar
        axes: {species: [hare, lynx]}
        states:
          x[species]: {initial: 0}
        mar:
          interactions: {lynx: {hare: 0.4}}
    """
    panel = gallery_of(write(tmp_path, "web.yaml", spec)).draw("food-web").axes[0]
    places = {text.get_text(): np.array(text.get_position()) for text in panel.texts}
    (head,) = (patch.get_xy()[0] for patch in panel.patches if isinstance(patch, matplotlib.patches.Polygon))
    assert "+0.4" in places
    assert np.linalg.norm(head - places["lynx"]) < np.linalg.norm(head - places["hare"])


def test_prior_densities(tmp_path):
    spec = """
        modelspec: 1
        axes: {kind: [a, b, c]}
        parameters:
          share[kind]: dirichlet(1, 2, 3)
          harm: 0.55 - weibull(2, 1)
          centre: flat()
          effect: normal(centre, 1)
        rates:
          all: share * harm * effect
        outputs: [all]
    """
    model = gallery_of(write(tmp_path, "priors.yaml", spec)).context.model
    unknowns, x = {unknown.parameter: unknown for unknown in model.unknowns}, np.array([0.1, 0.5, 0.9])
    assert prior_density(unknowns["share"], 1, x) == pytest.approx(stats.beta(2, 4).pdf(x))
    assert prior_density(unknowns["harm"], 0, x) == pytest.approx(stats.weibull_min(2).pdf(0.55 - x))
    assert prior_density(unknowns["centre"], 0, x) is None and prior_density(unknowns["effect"], 0, x) is None


def test_a_band_that_falls_to_nothing_does_not_flatten_the_line():
    panel, centre = panels.PanelGrid().panels[0], np.array([10.0, 1000])
    panels.fit_y_axis(panel, centre, IntervalBand(centre, np.array([5, 1e-100]), 2 * centre))
    low, high = panel.get_ylim()
    assert panel.get_yscale() == "log" and 0.1 < low < 5 and 2000 < high < 1e4


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """Counts by site, year and size, with one site unsampled in one year; sampled by NUTS."""
    spec = """
        modelspec: 1
        time: {from: 2001, to: 2002, step: year}
        axes:
          site: [near, mid, far]
          size: {from: 0, to: 10, bins: 5, unit: mm}
        data: {sites: sites.csv, survey: survey.csv}
        rates:
          density:
            link: log
            intercept: normal(0, 3)
            space: gradient
            along: sites.km
            slope: normal(0.5, 1)
        observe:
          survey.count: poisson(density * size)
    """
    sampled = [(2001, "near", 1), (2001, "mid", 2), (2001, "far", 8), (2002, "near", 1), (2002, "far", 8)]
    rows = [f"{year},{site},{size},{size * n}" for year, site, n in sampled for size in (1, 3, 5, 7, 9)]
    tables = {"survey": "\n".join(["year,site,size,count", *rows]), "sites": "site,km\nnear,0\nmid,1\nfar,3"}
    loaded = load(tmp_path_factory.mktemp("survey"), spec, **tables)
    return loaded.fit(method="nuts", chains=2, warmup=200, draws=400, jobs=1)


def test_size_distributions_by_site_and_year(surveyed):
    assert surveyed.figures() == ["distributions", "series", "fitted", "residuals", "gradient", "posteriors", "traces"]
    panels = surveyed.plot("distributions").axes
    assert [panel.get_title("left") for panel in panels] == ["near", "mid", "far"]
    assert [texts(panel) for panel in panels] == [["25", "25"], ["50", "not sampled"], ["200", "200"]]
    assert panels[0].get_xlabel() == "size (mm)"


def test_a_rate_along_its_gradient(surveyed):
    """The counts are exactly those of a density of 2^km, so the posterior mean is within a few per cent of it."""
    (panel,) = surveyed.plot("gradient").axes
    curve, sites = (line.get_data() for line in panel.lines)
    assert list(sites[0]) == [0, 1, 3] and panel.get_xlabel() == "sites.km"
    assert curve[1] == pytest.approx(2 ** curve[0], rel=0.05)


def test_a_prior_that_leans_to_a_sign_brings_odds_ratios(surveyed):
    """Every one of 800 draws of the slope is positive, so its odds are bounded at 1,599 to 1."""
    prior_odds = stats.norm.cdf(0.5) / stats.norm.cdf(-0.5)
    assert f">{1599 / prior_odds:.2f}<" in surveyed._repr_html_()


def test_traces_and_posteriors_show_every_parameter(surveyed):
    names = ["density.intercept", "density.slope"]
    assert sorted(panel.get_title("left") for panel in surveyed.plot("posteriors").axes) == names
    for panel in surveyed.plot("traces").axes:
        draws = surveyed.draws["posterior"][panel.get_title("left").split()[0]].values
        for chain, line in zip(draws, panel.lines, strict=True):
            assert list(line.get_ydata()) == list(chain[line.get_xdata() - 1])


@pytest.mark.slow
def test_the_yield_curve_of_a_logistic_stock(tmp_path):
    spec = """
        modelspec: 1
        engine: matrix
        time: {step: year}
        parameters: {u: 0.1}
        rates: {catch: u * B, stock: B}
        states:
          B:
            initial: 500
            next: B + 0.4 * B * (1 - B / 1000) - catch
        harvest: {rate: u, yield: catch, stock: stock}
    """
    panel = gallery_of(write(tmp_path, "stock.yaml", spec)).draw("yield").axes[0]
    rate, caught = panel.lines[0].get_data()
    assert len(rate) > 20 and caught == pytest.approx(1000 * rate * np.maximum(1 - rate / 0.4, 0), abs=0.01)
    assert np.ravel(panel.lines[2].get_data()) == pytest.approx([0.2, 100], rel=1e-4)
    assert panel.get_ylabel() == "catch per year"
