"""An autoregressive state is spoken of as a log only if the spec shows that it is one. All data here are invented."""

import math

import pytest
from support import load

import modelspec
from modelspec.report import conclusion

FALLING = """
    modelspec: 1
    engine: mar
    time: {{from: 2001, to: 2006, step: year}}
    data: {{d: d.csv}}
    parameters: {{u: flat()}}
    values: {{u: {step}}}
    states:
      x: {{initial: {start}}}
    mar: {{growth: u}}
    observe:
      {observed}
"""


def falling(folder, observed, start, step, shown=float):
    rows = "".join(f"{2001 + t},{shown(start + step * t)}\n" for t in range(6))
    column = "log_y" if "log_y" in observed else "y"
    return load(folder, FALLING.format(observed=observed, start=start, step=step), d=f"year,{column}\n{rows}")


def findings_of(spec):
    fit = spec.fit(method="mle", starts=1, jobs=1)
    return " ".join(map(str, conclusion.findings(fit._report_context, pytest.fail)))


@pytest.mark.parametrize(("start", "step", "course"), [(900, -20, "900 in 2001 to 800"), (9, -1, "9 in 2001 to 4")])
def test_a_state_that_is_not_shown_to_be_a_log_is_given_on_its_own_scale(tmp_path, start, step, course):
    found = findings_of(falling(tmp_path, "d.y: normal(x, 1)", start, step))
    assert f"went from {course}" in found.replace(".00", "")
    assert "population" not in found


def test_a_log_gives_a_percentage(tmp_path):
    found = findings_of(falling(tmp_path, "d.log_y: normal(x, 0.1)", 9, -1))
    assert "declined by 63.2% a year" in found  # 1 - exp(-1)


@pytest.mark.parametrize(
    "observed", ["log(d.y): normal(x, 1)", "d.y: lognormal(x, 1)", "d.y: normal(exp(x), 1)", "d.y: poisson(exp(x + 1))"]
)
def test_evidence_of_a_log_gives_a_growth_rate_without_a_doubt(tmp_path, observed):
    found = falling(tmp_path, observed, 9, -1, lambda x: round(math.exp(x))).analyze()
    assert found["growth_rate"] == pytest.approx(math.exp(-1))
    assert not any("natural log" in text for text in found.warnings)


@pytest.mark.parametrize("observed", ["d.y: normal(x, 1)", "d.y: lognormal(log(x), 1)", "d.y: poisson(x)"])
def test_a_state_that_is_no_log_has_drift_and_no_growth_rate(tmp_path, observed):
    spec = falling(tmp_path, observed, 900, -20)
    found = spec.analyze().to_dict()
    assert (found["growth_rate"], found["drift"]) == (None, pytest.approx(-20))
    assert modelspec.compare(spec, way="systems")["systems"][0]["growth_rate"] is None


def test_a_growth_rate_says_when_it_only_supposes_a_log(tmp_path):
    assert any("natural log" in text for text in falling(tmp_path, "d.y: normal(x, 1)", 9, -1).analyze().warnings)


def test_each_of_several_series_is_given_on_its_own_scale(tmp_path):
    spec = FALLING.format(observed="d.y: normal(x, 1)", start="{a: 900, b: 500}", step=-20)
    spec = spec.replace("x: {", "x[site]: {") + "    axes: {site: [a, b]}\n"
    rows = "".join(f"{2001 + t},{site},{y - 20 * t}\n" for t in range(6) for site, y in (("a", 900), ("b", 500)))
    found = findings_of(load(tmp_path, spec, d=f"year,site,y\n{rows}"))
    assert "a: from 900 in 2001 to 800" in found and "b: from 500 in 2001 to 400" in found
