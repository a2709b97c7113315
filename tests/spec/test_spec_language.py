"""The spec file: scalars, the clock, variability forms, states, `extends`, grids, and what a call changes."""

import numpy as np
import pytest
from building import array, build, estimated, loaded, path, refusal, value
from numpy.testing import assert_allclose
from scipy import special
from support import SHARED, command, needs_shared, write

from modelspec.build.builder import state_nodes
from modelspec.build.loaded_spec import LoadedSpec


def test_scalars_follow_yaml_1_2(tmp_path):
    spec = """
        time: {spin_up: 1e2}
        axes: {k: [no, on, 1982-03, "007"], size: {from: 0, to: 1e1, bins: 1e1}}
        parameters:
          p[k]: {no: 1e-11, on: 2, 1982-03: 3, 007: 4}
        outputs: p
    """
    model = build(tmp_path, spec)
    assert model.dimensions["k"].labels == ["no", "on", "1982-03", "007"]
    assert array(model, "p").tolist() == [1e-11, 2, 3, 4]
    assert (model.clock.spin_up, len(model.dimensions["size"])) == (100, 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_specs_saved_by_windows_editors(tmp_path, encoding):
    text = "modelspec: 1\r\nparameters:\r\n  größe: 2\r\noutputs: [größe]\r\n"
    (tmp_path / "spec.yaml").write_bytes(text.encode(encoding))
    opened = LoadedSpec.open(tmp_path / "spec.yaml")
    assert array(opened.model(opened.variant()), "größe") == 2


@pytest.mark.parametrize(
    ("time", "formula", "expected"),
    [
        ("from: 5, to: 7", "time * 10 + t", [50, 61, 72]),
        ("from: 0, to: 10, every: 5", "time", [0, 5, 10]),
        ("from: 1999, to: 2001, step: year", "year + time", [3998, 4000, 4002]),
        ("from: 1999-11, to: 2000-02, step: month", "year * 100 + month + 0 * t", [199911, 199912, 200001, 200002]),
        ("from: 1999, to: 1999, step: month", "(season == winter) + 0 * t", [1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]),
        ("from: 1999-12-20, to: 2000-01-10, step: week", "year + 0 * t", [1999, 1999, 2000, 2000]),
        ("from: 1999-12-20, to: 2000-01-10, step: week", "time == 2000-01-05", [0, 0, 1, 0]),
        ("from: 2000-02-28, to: 2000-03-01, step: day", "month + (season == spring) + 0 * t", [2, 2, 4]),
        ("from: 1, to: 3, step: day", "time", [1, 2, 3]),
    ],
)
def test_the_clock(tmp_path, time, formula, expected):
    assert value(tmp_path, formula, f"time: {{{time}}}").tolist() == expected


@pytest.mark.parametrize(("census", "expected"), [("start", [1, 2, 6]), ("end", [2, 6, 24])])
def test_step_t_uses_the_rates_of_time_t(tmp_path, census, expected):
    spec = f"engine: matrix\ntime: {{from: 2, to: 4, census: {census}}}\nstates:\n  n: {{initial: 1, next: n * time}}"
    assert path(build(tmp_path, spec), "n").tolist() == expected


@pytest.mark.parametrize(
    ("gain", "held"),
    [
        ("env.rain", 4),
        ("env.rain^2", 16),
        ("wet", 20),
        ("exp(log_wet)", np.exp(1)),
        ("t + 1", 1),
        ("year", 2000),
        ("month", 11),
    ],
)
def test_spin_up_holds_parameters_and_data_at_their_means(tmp_path, gain, held):
    spec = f"""
        engine: matrix
        time: {{from: 2000-11, to: 2001-02, step: month, spin_up: 3}}
        data: {{env: env.csv}}
        parameters:
          wet[season]: {{autumn: 50, else: 10}}
          log_wet[year]: {{2000: 0, 2001: 2}}
        states:
          n:
            initial: 0
            next: n + {gain}
            noise: normal(predicted, 100)
    """
    model = build(tmp_path, spec, env="year,month,rain\n2000,Nov,1\n2000,Dec,2\n2001,Jan,3\n2001,Feb,10\n")
    assert path(model, "n")[0] == pytest.approx(3 * held)


def form(folder, keys, values="{}", link="identity"):
    spec = f"""
        time: {{from: 2000-11, to: 2001-02, step: month}}
        axes: {{site: [a, b]}}
        parameters:
          depth[site]: [1, 4]
        rates:
          r: {{link: {link}, {keys}}}
        values: {values}
        outputs: [r]
    """
    return build(folder, spec)


SHOCKS = "{r.innovation: [0.8, 1, 2, 4]}"


@pytest.mark.parametrize(
    ("keys", "values", "expected"),
    [
        ("intercept: 2", "{}", 2),
        ("intercept: flat(), time: yearly", "{r.intercept: {2000: 1, 2001: 5}}", [1, 5]),
        ("intercept: flat(), time: monthly", "{'r.intercept[2]': 7}", [0, 7] + [0] * 10),
        ("intercept: flat(), time: seasonal", "{'r.intercept[spring]': 7}", [0, 7, 0, 0]),
        ("intercept: 1, time: trend, trend: 2", "{}", [1, 3, 5, 7]),
        ("intercept: 1, time: step, shift: 2, at: 2001-01", "{}", [1, 1, 3, 3]),
        ("intercept: 1, time: random, time_sd: 2", "{r.time_effect: [1, 2, 3, 4]}", [2, 3, 4, 5]),
        ("intercept: 1, time: random, time_sd: 2, per: year", "{r.time_effect: [1, 2]}", [2, 3]),
        ("intercept: 1, time: random_walk, time_sd: 2", SHOCKS, [1, 2, 4, 8]),
        ("intercept: 0, time: ar1, time_sd: 2, rho: 0.6", SHOCKS, [1, 1.6, 2.96, 5.776]),
        ("intercept: 1, space: gradient, along: depth, slope: 2", "{}", [3, 9]),
        ("intercept: 1, space: unimodal, along: depth, curvature: -1, centre: 2", "{}", [0, -3]),
        ("intercept: 1, space: by_site, along: depth, site_effect: {a: 0, b: 3}", "{}", [1, 4]),
        ("intercept: 1, space: random, space_sd: 1", "{r.site_effect: [-1, 1]}", [0, 2]),
        ("intercept: [1, 2], time: yearly, space: gradient, along: depth, slope: 1", "{}", [[2, 5], [3, 6]]),
    ],
)
def test_variability_forms(tmp_path, keys, values, expected):
    assert_allclose(array(form(tmp_path, keys, values), "r"), expected)


@pytest.mark.parametrize(("link", "inverse"), [("log", np.exp), ("logit", special.expit)])
def test_links(tmp_path, link, inverse):
    assert array(form(tmp_path, "intercept: 0.3", link=link), "r") == pytest.approx(inverse(0.3))


def test_a_form_has_only_the_parameters_that_it_uses(tmp_path):
    keys = "intercept: flat(), time: yearly, space: gradient, along: depth, slope: flat(), centre: flat(), rho: flat()"
    assert estimated(form(tmp_path, keys)) == ["r.intercept[2000]", "r.intercept[2001]", "r.slope"]


@pytest.mark.parametrize(
    "formula",
    ["{$use: {0: a, 1: a + b}}", "a + $use * b", "a + b^2 * $use", "a + where($use == 1, b, 0)"],
)
def test_a_parameter_that_a_variant_does_not_use_is_not_part_of_it(tmp_path, formula):
    spec = f"""
        parameters:
          a: flat()
          b: normal(0, b_sd)
          b_sd: positive()
        rates:
          r: {formula}
        outputs: [r]
        grid: {{factors: {{use: [0, 1]}}}}
    """
    assert estimated(build(tmp_path, spec, 1)) == ["a"]
    assert sorted(estimated(build(tmp_path, spec, 2))) == ["a", "b", "b_sd"]


GRID = """
    parameters:
      a: $a
      $b:
        x: {b: 10}
        else: {b: 20, extra: 1}
    rates:
      r:
        $c: {up: a + b, down: a - b}
    outputs: [r]
    grid:
      factors: {a: [1, -2], b: [x, y, z], c: [up, down]}
      exclude:
        - {b: [y, z], c: down}
        - {a: 1.0, b: z}
      names:
        last: {a: -2, b: x, c: down}
"""


def test_variants_are_numbered_after_exclusions_with_the_first_factor_fastest(tmp_path):
    opened = loaded(tmp_path, GRID)
    levels = [" ".join(variant.levels.values()) for variant in opened.variants()]
    assert levels == ["1 x up", "-2 x up", "1 y up", "-2 y up", "-2 z up", "1 x down", "-2 x down"]
    assert [array(opened.model(variant), "r") for variant in opened.variants()] == [11, 8, 21, 18, 18, -9, -12]
    assert opened.variant("last").number == 7
    assert opened.variant("last", {"a": 1}).number == 6
    assert [variant.number for variant in opened.variants({"b": ["y", "z"], "a": -2})] == [4, 5]
    assert [variant.number for variant in opened.document.grid.neighbours(opened.variant(2))] == [1, 4, 5, 7]


def test_levels_within_formulas_and_file_names(tmp_path):
    spec = """
        data: {d: site-$place.csv}
        rates:
          r: 2 * $term^2 + d.$column
        outputs: [r]
        grid: {factors: {term: [-3, 1 + 1], place: [north-east], column: [y]}}
    """
    opened = loaded(tmp_path, spec, **{"site-north-east": "y\n100\n"})
    assert [array(opened.model(variant), "r") for variant in opened.variants()] == [118, 108]


def test_an_unlisted_level_adds_nothing_and_a_mapping_merges(tmp_path):
    spec = """
        time: {from: 1, to: 2}
        rates:
          r:
            link: identity
            intercept: 1
            $f:
              trend: {time: trend, trend: 2}
        outputs: [r]
        grid: {factors: {f: [none, trend]}}
    """
    assert [array(build(tmp_path, spec, n), "r").tolist() for n in (1, 2)] == [1, [1, 3]]


PARENT = """
    modelspec: 1
    engine: matrix
    time: {from: 1, to: 3}
    data: {env: env.csv}
    parameters:
      s: 0.5
      $old: {one: {f: 1}, two: {f: 2}}
    states:
      n: {initial: 8}
    transitions:
      survive: {from: n, rate: s, intermediate: true}
      breed: {from: survive, rate: f * env.x}
    grid:
      factors: {old: [one, two]}
"""


@pytest.mark.parametrize(
    ("child", "variants", "expected"),
    [
        ("title: the same", 2, [8, 4, 2]),
        ("time: {census: end}", 2, [4, 2, 1]),
        ("parameters: {f: 4}", 2, [8, 16, 32]),
        ("rates: {s: 1 / time}", 2, [8, 8, 4]),
        ("transitions:\n  survive: {from: n, rate: 1, intermediate: true}", 2, [8, 8, 8]),
        ("transitions:\n  breed:\n  survive: {from: n, rate: 0.25}", 2, [8, 2, 0.5]),
        ("parameters: {f: $new}\ngrid: {factors: {new: [6, 7, 8]}}", 3, [8, 24, 72]),
        ("grid: {factors: {old: [two]}}", 1, [8, 8, 8]),
    ],
)
def test_extends(tmp_path, child, variants, expected):
    (tmp_path / "base").mkdir()
    write(tmp_path / "base", "parent.yaml", PARENT)
    write(tmp_path / "base", "env.csv", "time,x\n1,1\n2,1\n3,1\n")
    opened = loaded(tmp_path, f"extends: base/parent.yaml\n{child}")
    assert len(opened.variants()) == variants
    assert path(opened.model(opened.variant()), "n").tolist() == expected


SETTABLE = """
    axes: {age: {from: 1, to: 3}}
    data: {d: d.csv}
    parameters:
      a: normal(1, 1)
      b[age]: {1: 0, else: flat()}
    rates:
      f: {link: identity, intercept: flat()}
      g: d.x
      r: a + b + f + g
    values: {a: 2, b: 5}
    outputs: [r]
"""


@pytest.mark.parametrize(
    ("settings", "expected", "left"),
    [
        ({}, [102, 107, 107], 4),
        ({"a": 0}, [100, 105, 105], 3),
        ({"b": 1}, [102, 103, 103], 2),
        ({"b[1]": 1}, [103, 107, 107], 4),
        ({"b[age=3]": 1, "f.intercept": 10}, [112, 117, 113], 2),
        ({"f": 10, "g": "a / 2"}, [13, 18, 18], 3),
    ],
)
def test_settings_fix_parameters(tmp_path, settings, expected, left):
    opened = loaded(tmp_path, SETTABLE, d="x\n100\n")
    opened.model(opened.variant())  # what is remembered of this must not hide the settings
    model = opened.changed(settings=settings).model(opened.variant())
    assert (array(model, "r").tolist(), len(estimated(model))) == (expected, left)


def test_other_data(tmp_path):
    opened = loaded(tmp_path, SETTABLE, d="x\n100\n", other="X\n200\n")
    assert array(opened.model(opened.variant()), "g") == 100
    assert array(opened.changed({"d": tmp_path / "other.csv"}).model(opened.variant()), "g") == 200
    arguments = ["--data", f"d={tmp_path / 'other.csv'}", "--set", "b[age=3]=1", "--json"]
    assert command("check", tmp_path / "spec.yaml", *arguments).json["warnings"] == []


def graphs(model):
    unknowns = [(u.variable, u.prior, u.names, u.start.tobytes(), u.random_effect) for u in model.unknowns]
    observed = [(o.observed, o.distribution, o.counted.tobytes()) for o in model.observations]
    return [state_nodes(state) for state in model.states], unknowns, observed, model.notes, list(model.tables)


def assert_built_alike(file, numbers):
    shared = LoadedSpec.open(file)
    for number in numbers:
        alone = LoadedSpec.open(file)
        assert graphs(shared.model(shared.variant(number))) == graphs(alone.model(alone.variant(number)))


def test_variants_share_only_what_means_the_same(tmp_path):
    spec = """
        engine: mar
        time: {from: 1, to: 2}
        data:
          d: {$file: {one: one.csv, two: two.csv}}
        priors:
          wide: normal(0, $sd)
        parameters:
          fixed: $sd
          a: wide
          b: flat()
        values: {b: 2 * fixed}
        rates:
          r: a + b + d.y
        states:
          x: {initial: r}
        mar:
          density: {$lag: {1: flat(), 2: 0.5}}
        observe:
          d.y: normal(x + r, 1)
        grid: {factors: {sd: [1, 2], file: [one, two], lag: [1, 2]}}
    """
    loaded(tmp_path, spec, one="time,y\n1,1\n2,2\n", two="time,y\n1,3\n2,4\n")
    assert_built_alike(tmp_path / "spec.yaml", range(1, 9))


@needs_shared
def test_variants_of_a_real_grid_are_built_alike_alone_and_together():
    assert_built_alike(SHARED / "specs" / "tomales-oyster.yaml", range(1, 217, 43))


def test_a_column_that_is_absent_names_the_nearest(tmp_path):
    fault = refusal(value, tmp_path, "d.lenght", "data: {d: d.csv}", d="length\n1\n")
    assert (fault.code.value, fault.hint) == ("E402", "Did you mean `length`?")


def test_a_spec_pasted_from_a_web_page(tmp_path):
    text = "```yaml\nmodelspec: 1\nrates:\n\xa0\xa0a\u0301rea:\xa02\noutputs: [\xe1rea]\n```\n"
    opened = LoadedSpec.open(write(tmp_path, "spec.yaml", text))
    assert array(opened.model(opened.variant()), "área") == 2


def test_a_label_may_start_with_a_dollar_sign(tmp_path):
    assert value(tmp_path, "sum(p, k)", "axes: {k: [$x, b]}\nparameters:\n  p[k]: {$x: 1, b: 2}") == 3


@pytest.mark.parametrize(
    "by_season",
    ["{winter: a, spring: 2 * a, summer: 3 * a, autumn: 6 * a}", "{winter: 1, spring: 2, summer: 3 * a, else: 6 * a}"],
)
def test_the_mean_environment_weighs_formulas_by_season_equally(tmp_path, by_season):
    spec = f"""
        engine: matrix
        time: {{from: 2001-01, to: 2001-12, step: month, spin_up: 1}}
        parameters: {{a: 1}}
        rates:
          r[season]: {by_season}
        states:
          n: {{initial: 1, next: r * n}}
    """
    assert path(build(tmp_path, spec), "n")[0] == pytest.approx((1 + 2 + 3 + 6) / 4)


def test_a_setting_fixes_a_row_that_has_no_estimated_cell(tmp_path):
    spec = """
        axes: {site: [A, B], age: [1, 2]}
        parameters:
          m[site, age]: {A: 1, B: {1: 2, 2: flat()}}
        outputs: [m]
    """
    opened = loaded(tmp_path, spec).changed(settings={"m[A]": 5, "m[B]": 7})
    assert array(opened.model(opened.variant()), "m").tolist() == [[5, 5], [2, 7]]


FLOWS = """
    engine: matrix
    time: {from: 1, to: 2}
    parameters:
      s: normal(0.5, 1)
    values: {s: $start}
    states:
      n: {initial: $first}
    transitions:
      survive: {from: n, rate: s * $scale, intermediate: true}
      stay: {from: survive, rate: 0.5}
      breed: {from: n, rate: 3 - n, kind: reproduction}
    grid:
      factors: {start: [0.5, %s], scale: [1, 2], first: [1, %s]}
"""


def test_variants_share_a_transition_only_if_they_share_its_source(tmp_path):
    opened = loaded(tmp_path, FLOWS % (0.25, 2))
    second = [path(opened.model(variant), "n")[1] for variant in opened.variants()]
    assert second == [n * (s * scale / 2 + 3 - n) for n in (1, 2) for scale in (1, 2) for s in (0.5, 0.25)]


@pytest.mark.parametrize(("start", "first", "faulty"), [(-1, 2, [2, 4, 6, 8]), (0.25, 4, [5, 6, 7, 8])])
def test_a_transition_that_passed_in_one_variant_is_checked_at_the_values_of_another(tmp_path, start, first, faulty):
    opened = loaded(tmp_path, FLOWS % (start, first))
    for variant in opened.variants():
        if variant.number in faulty:
            assert refusal(opened.model, variant).code.value == "E306"
        else:
            assert len(opened.model(variant).flows) == 3


def test_an_intermediate_transition_that_feeds_none_plays_no_part(tmp_path):
    spec = """
        engine: matrix
        parameters:
          p: beta(2, 2)
        states:
          n: {initial: 1}
        transitions:
          survive: {from: n, rate: 0.5}
          flower: {from: n, rate: p, intermediate: true}
    """
    model = build(tmp_path, spec)
    assert [flow.name for flow in model.flows] == ["survive"]
    assert model.notes == ("`flower` is `intermediate`, and no transition takes it further, so it has no effect.",)
