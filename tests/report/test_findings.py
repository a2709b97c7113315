"""What a report and the screen say was found, against closed forms; and that their commands can be pasted."""

import math
import re
import shlex
from xml.etree import ElementTree

import numpy as np
import pytest
from support import command, load, write

import modelspec
from modelspec.formula.latex import latex
from modelspec.formula.syntax import parse
from modelspec.report import conclusion
from modelspec.report.commands import quoted
from modelspec.report.mathml import mathml

HOSTILE = r"<b>voles</b> at $\nope$ \e[31m"
GROWING = f"""
    modelspec: 1
    engine: matrix
    time: {{from: 2001, to: 2011, step: year}}
    data: {{survey: survey.csv}}
    parameters:
      log_start: flat()
      r: flat()
    states:
      n:
        initial: exp(log_start)
    transitions:
      live: {{from: n, rate: exp(r)}}
    observe:
      survey.count: lognormal(log(n), 0.1)
    labels:
      n: '{HOSTILE}'
      r: "=1+1 \\e[31m"
"""
T = np.arange(11)
LOGS = 3 + 0.05 * T + 0.1 * np.sin(2 * T)


def findings_of(fit):
    return [str(each) for each in conclusion.findings(fit._report_context, pytest.fail)]


def numbers_in(text):
    return [float(each.replace("−", "-")) for each in re.findall(r"−?\d+\.\d+", text)]


@pytest.fixture(scope="module")
def grown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("growing")
    survey = "year,count\n" + "".join(f"{2001 + t},{math.exp(y)}\n" for t, y in zip(T, LOGS))
    load(folder, GROWING, survey=survey).fit(method="mle", starts=1, jobs=1, out=folder / "results")
    return modelspec.open_results(folder / "results")


def test_the_first_finding_is_the_trend_of_least_squares(grown):
    first = findings_of(grown)[0]
    slope = np.polyfit(T, LOGS, 1)[0]
    se = 0.1 / math.sqrt(((T - T.mean()) ** 2).sum())
    assert first.startswith("Between 2001 and 2011, the population grew by")
    rate, lower, upper = numbers_in(first)
    assert rate == pytest.approx(100 * math.expm1(slope), abs=0.051)
    # A 2.5% quantile of 200 draws has a standard error of 0.19 sd.
    expected = 100 * np.expm1(slope + np.array([-1.96, 1.96]) * se)
    assert [lower, upper] == pytest.approx(expected, abs=3 * 0.19 * 105 * se + 0.05)


def test_a_label_is_only_ever_text(grown):
    page = (grown.folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;voles&lt;/b&gt;" in page and "<b>" not in page and "could not be made" not in page
    assert grown.plot("states").axes[0].get_title("left") == HOSTILE.replace("$", r"\$")
    shown = command("report", grown.folder).out
    assert "<b>voles</b>" in shown and "\x1b" not in shown
    assert not any("=1+1" in file.read_text(encoding="utf-8") for file in grown.folder.glob("*.csv"))


def test_seasons_are_not_taken_for_a_trend(tmp_path):
    """From a July peak to a January trough, but each whole year is the same."""
    spec = """
        modelspec: 1
        engine: mar
        time: {from: 2001-07, to: 2005-01, step: month, census: end}
        data: {survey: survey.csv}
        parameters: {swing: flat()}
        states:
          x: {initial: 0}
        mar: {growth: "swing * cos(2 * pi * (month - 7) / 12)", density: -1}
        observe:
          survey.log_y: normal(x, 0.1)
    """
    months = np.arange("2001-07", "2005-02", dtype="M8[M]")
    survey = "time,log_y\n" + "".join(f"{month},{math.cos(math.pi * i / 6)}\n" for i, month in enumerate(months))
    first = findings_of(load(tmp_path, spec, survey=survey).fit(method="mle", starts=1, jobs=1))[0]
    assert first.startswith("Between 2002 and 2004, in yearly means") and numbers_in(first)[0] == 0


REGRESSION = """
    modelspec: 1
    data:
      plots: {file: plots.csv, rows: plot}
    parameters: {level: flat(), of_cover: flat(), of_rain: flat()}
    observe:
      plots.y: normal(level + of_cover * plots.cover + of_rain * plots.rain, 1)
    labels: {of_cover: effect of cover, plots.cover: shrub cover, plots.y: seedlings}
"""
COVER = np.repeat(np.arange(20.0), 2)
RAIN = np.tile([0.0, 1], 20)
Y = 5 + 0.5 * COVER + 0.1 * RAIN + np.cos(7 * np.arange(40))
DESIGN = np.column_stack([np.ones(40), COVER, RAIN])
BEST = np.linalg.lstsq(DESIGN, Y)[0]


@pytest.fixture(scope="module")
def regressed(tmp_path_factory):
    plots = "cover,rain,y\n" + "".join(f"{a},{b:g},{c}\n" for a, b, c in zip(COVER, RAIN, Y))
    return load(tmp_path_factory.mktemp("regression"), REGRESSION, plots=plots).fit(method="mle", starts=1, jobs=1)


def test_clear_effects_are_told_from_unclear_ones_and_from_intercepts(regressed):
    clear, unclear = findings_of(regressed)
    se = math.sqrt(np.linalg.inv(DESIGN.T @ DESIGN)[1, 1])
    assert "effect of cover: positive" in clear and "`of_rain`" in unclear and "level" not in clear + unclear
    assert numbers_in(clear) == pytest.approx(BEST[1] + np.array([0, -1.96, 1.96]) * se, abs=1e-3)


def test_a_fitted_rate_is_drawn_over_its_data_in_each_group(regressed):
    panels = regressed.plot("rates-over-data").axes
    assert [panel.get_title("left") for panel in panels] == ["rain 0", "rain 1"]
    for rain, panel in enumerate(panels):
        data, curve = panel.lines
        assert data.get_ydata() == pytest.approx(Y[rain == RAIN])
        assert curve.get_ydata() == pytest.approx(BEST @ [1, 0, rain] + BEST[1] * curve.get_xdata(), abs=1e-4)
        assert len(panel.collections) == 1 and (panel.get_xlabel(), panel.get_ylabel()) == ("shrub cover", "seedlings")


def test_a_grid_that_is_only_analysed_shows_every_scenario(tmp_path):
    spec = """
        modelspec: 1
        engine: matrix
        time: {step: year}
        states: {n: {initial: 1}}
        transitions:
          live: {from: n, rate: 0.5}
          breed: {from: n, kind: reproduction, rate: $births}
        grid: {factors: {births: [0.25, 0.75, 1]}}
        labels: {births=0.25: a poor year}
    """
    file = write(tmp_path, "grid.yaml", spec)
    found = command("report", file, "--out", tmp_path / "page.html", "--json").json
    assert "grows in 2 of 3 scenarios: a poor year: the population declines by 25.0%" in found["conclusion"][0]
    assert list(modelspec.load(file).plot("scenarios").axes[0].lines[-1].get_xdata()) == pytest.approx(
        [0.75, 1.25, 1.5]
    )
    assert re.search(r"a poor year +0\.75 .*\n.*1\.25 .*\n.*1\.5 ", command("analyze", file).out)


@pytest.mark.slow
def test_the_command_of_each_warning_runs_as_it_is_pasted(tmp_path, monkeypatch):
    spec = """
        modelspec: 1
        data:
          d: {file: absent.csv, rows: plot}
        parameters: {a: flat(), b: flat(), sd: 5}
        observe:
          d.y: normal(a + b, sd)
    """
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "my spec.yaml", spec)
    write(tmp_path, "my data.csv", "y\n" + "".join(f"{7 * (i % 5)}\n" for i in range(40)))
    ran = command("fit", "my spec.yaml", "--data", "d=my data.csv", "--set", "sd=1", "--starts", 1, "--out", "results")
    on_screen = re.findall(r"^    (modelspec .*)$", ran.err, re.MULTILINE)
    assert len(on_screen) == ran.err.count("warning:") == 2  # not identified, and overdispersed
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    on_page = re.findall(r'<pre class="command">(.*?)</pre>', page)
    assert len(on_page) == page.count('class="warning"') + 1  # and the command that validates
    for folder, lines in ((tmp_path, on_screen), (tmp_path / "results", on_page)):
        monkeypatch.chdir(folder)
        for line in lines:
            pasted = command(*shlex.split(line)[1:], "--jobs", 1)
            assert pasted.status == 0, (line, pasted.err)


@pytest.mark.parametrize("word", ["phi[1986]", "a b", "$(x)", "it's `x`", 'say "x"', "a\\b", "x;y", "~"])
def test_a_quoted_argument_reaches_the_program_as_it_is(word):
    assert shlex.split(quoted(word)) == [word]
    assert "$" not in word or quoted(word).startswith("'")


def test_equations_are_mathml_whose_names_stay_text():
    formula = "-alpha^2 / sqrt(`<b>&_{x}`) + sum(n[age=1], age) * abs(Lambda)"
    root = ElementTree.fromstring(f"<p>{mathml(latex(parse(formula).tree)).replace('<wbr>', '')}</p>")
    assert {"mfrac", "msup", "msqrt", "munder"} <= {element.tag for element in root.iter()}
    assert "".join(root.itertext()) == "−α2<b> and _{x}+(∑agen[age=1])⋅|Λ|"


def test_two_chance_ends_are_not_taken_for_a_trend(tmp_path):
    spec = """
        modelspec: 1
        engine: mar
        time: {from: 2001, to: 2008, step: year, census: end}
        data: {survey: survey.csv}
        parameters: {"level[year]": flat()}
        states:
          x: {initial: 0}
        mar: {growth: level, density: -1}
        observe:
          survey.log_y: normal(x, 0.01)
    """
    survey = "year,log_y\n" + "".join(f"{2001 + i},{y}\n" for i, y in enumerate([0, 2, 0, 2, 0, 1, 0, 0.7]))
    first = findings_of(load(tmp_path, spec, survey=survey).fit(method="mle", starts=1, jobs=1))[0]
    assert "fluctuated with no steady trend" in first and "net change was +10.5% a year" in first  # exp(0.7 / 7)


def test_growth_that_rests_on_unobserved_ages_says_so(tmp_path):
    """With survival 1/2 and a litter of 8 at age 4 alone, lambda is 1 and each age has a quarter of the elasticity."""
    spec = """
        modelspec: 1
        engine: matrix
        time: {step: year}
        axes: {age: {from: 1, to: 4}}
        data: {fates: {file: fates.csv, rows: animal}}
        parameters: {level: flat(), slope: flat()}
        rates: {survival: invlogit(level + slope * age)}
        states:
          n[age]: {initial: 1}
        transitions:
          live: {from: n, rate: survival, to: {age: age + 1}}
          breed: {from: n, kind: reproduction, rate: 8 * (age == 4), to: {age: 1}}
        observe:
          fates.alive: bernoulli(survival[age=fates.age])
    """
    fit = load(tmp_path, spec, fates="age,alive\n" + "1,0\n1,1\n2,0\n2,1\n" * 20).fit(method="mle", starts=1, jobs=1)
    assert any("the data cover age from 1 to 2, and 50% of its elasticity lies" in each for each in findings_of(fit))
