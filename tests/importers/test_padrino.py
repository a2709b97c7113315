"""`import padrino`, on an invented database and on the real one."""

import csv

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats
from support import DATA, command, needs_shared

import modelspec
from modelspec.analysis.analyzer import Analyzer
from modelspec.build.loaded_spec import LoadedSpec
from modelspec.importers import r_formulas

COLUMNS = {
    "Metadata": ["species_accepted", "apa_citation", "doi", "evict_type", "periodicity"],
    "ContinuousDomains": ["state_variable", "lower", "upper"],
    "StateVectors": ["expression", "n_bins"],
    "IpmKernels": ["kernel_id", "formula", "domain_start", "domain_end"],
    "VitalRateExpr": ["demographic_parameter", "formula"],
    "ParameterValues": ["parameter_name", "parameter_value"],
    "ParSetIndices": ["vr_expr_name", "range", "drop_levels"],
    "EnvironmentalVariables": ["vr_expr_name", "env_range", "env_function"],
}
HERB = {
    "Metadata": [["Herba_ficta", "Nobody (2001): a $5 herb\x1b[2J", "10.0/invented", "NA", 1]],
    "ContinuousDomains": [["size", 0, 10]],
    "StateVectors": [["n_size", 20]],
    "IpmKernels": [["P", "P = s * g * d_size", "size", "size"], ["F", "F = f * r", "size", "size"]],
    "VitalRateExpr": [
        ["Survival", "s = 1 / (1 + exp(-(s.int + 0.2 * size_1)))"],
        ["Growth", "g = Norm(g_mean, 1.5)"],
        ["Growth", "g_mean = 1 + 0.8 * size_1"],
        ["Fecundity", "f = t * size_1"],
        ["Fecundity", "r = Norm(2, 1)"],
    ],
    "ParameterValues": [["s.int", -0.5], ["t", 0.1]],
}
Z = np.arange(20) / 2 + 0.25
GROWTH, RECRUITS = stats.norm.pdf(Z[:, None], 1 + 0.8 * Z, 1.5) / 2, stats.norm.pdf(Z[:, None], 2, 1) / 2
SURVIVAL = GROWTH * special.expit(-0.5 + 0.2 * Z)


def with_rates(*formulas, **tables):
    """The herb, with some of its vital rates written otherwise."""
    replaced = {formula.split()[0] for formula in formulas}
    kept = [row for row in HERB["VitalRateExpr"] if row[1].split()[0] not in replaced]
    return HERB | {"VitalRateExpr": kept + [["Fecundity", formula] for formula in formulas]} | tables


def imported(folder, models, *options):
    (folder / "db").mkdir(exist_ok=True)
    for table, columns in COLUMNS.items():
        rows = [[name, *row] for name, model in models.items() for row in model.get(table, [])]
        with (folder / "db" / f"{table}.txt").open("w", newline="") as stream:
            csv.writer(stream, delimiter="\t").writerows([["ipm_id", *columns], *rows])
    return command("import", "padrino", folder / "db", "--out", folder / "out", *options)


def spec_of(folder, model):
    assert imported(folder, {"herb": model}, "--json").json["skipped"] == []
    return modelspec.load(folder / "out" / "herb.yaml")


def kernel_of(spec, variant=1):
    return spec.analyze(variant).matrix("kernel").to_numpy()


def test_a_simple_model_has_the_bin_width_once_and_its_citation(tmp_path):
    found = spec_of(tmp_path, HERB).analyze()
    assert found.matrix("kernel").to_numpy() == approx(SURVIVAL + RECRUITS * 0.1 * Z)
    assert found["R0"] == approx(0.1 * Z @ np.linalg.solve(np.eye(20) - SURVIVAL, RECRUITS[:, 0]))
    text = (tmp_path / "out" / "herb.yaml").read_text()
    assert all(words in text for words in ("Herba ficta", "doi:10.0/invented", "s: invlogit(s_int + 0.2 * size)"))
    assert "\x1b" not in text


def test_indexed_parameters_become_a_grid(tmp_path):
    values = [["s.int", -0.5], ["t_2001_wet", 0.1], ["t_2002_wet", 0.2], ["t_2001_dry", 0.3], ["t_2002_dry", 0.4]]
    indices = [["yr", "2001:2003", "2001_dry"], ["soil", "c('wet', 'dry')", "2001_dry"]]
    spec = spec_of(tmp_path, with_rates("f = t_yr_soil * size_1", ParameterValues=values, ParSetIndices=indices))
    assert spec.grid()[["yr", "soil"]].astype(str).to_numpy().tolist() == [
        ["2001", "wet"],
        ["2002", "wet"],
        ["2002", "dry"],
    ]
    assert kernel_of(spec, 3) == approx(SURVIVAL + RECRUITS * 0.4 * Z)
    assert "yr 2003, soil wet is left out" in str(spec.check())


def test_seeds_that_enter_a_bank_do_not_depend_on_the_bin_width(tmp_path):
    kernels = [
        HERB["IpmKernels"][0],
        ["go", "go = f * d_size", "size", "bank"],
        ["out", "out = 0.4 * r * d_size", "bank", "size"],
    ]
    spec = spec_of(tmp_path, HERB | {"IpmKernels": kernels, "StateVectors": [["n_size", 20], ["n_bank", 1]]})
    assert kernel_of(spec) == approx(np.block([[SURVIVAL, 0.4 * RECRUITS], [0.1 * Z, 0]]))


@pytest.mark.parametrize(
    ("formula", "births"),
    [
        ("r = Norm(size_2 - size_1, -1, 2, first_arg = TRUE)", stats.norm.pdf(Z[:, None] - Z, -1, 2) / 2 * 0.1 * Z),
        ("r = ifelse(size_2 > 3 | size_2 < 1, 0, Norm(2, 1))", RECRUITS * np.c_[(Z > 1) & (Z < 3)] * 0.1 * Z),
        ("r = c(rep(1.5, 20), rep(0.5, 20), rep(0, 20 * 18))", np.c_[[0.75, 0.25] + [0] * 18] * 0.1 * Z),
        ("f = size_1 / sum(size_1)", RECRUITS * Z / Z.sum()),
        ("f = t * size_1 - 0.2", RECRUITS * np.maximum(0.1 * Z - 0.2, 0)),
    ],
)
def test_other_ways_to_write_a_kernel(tmp_path, formula, births):
    assert kernel_of(spec_of(tmp_path, with_rates(formula))) == approx(SURVIVAL + births)


def test_a_random_environment_is_analysed_at_its_medians(tmp_path):
    draws = [
        ["light", "NULL", "sample(steps)"],
        ["steps", "1:5", "NULL"],
        ["pair", "NULL", "MVN(means, spread)"],
        ["means", "c(1, 0.1)", "NULL"],
        ["spread", "sig_mat(4, 0.02, 0.02, 0.0002)", "NULL"],
    ]
    spec = spec_of(tmp_path, with_rates("f = light * pair[2]", EnvironmentalVariables=draws))
    assert kernel_of(spec) == approx(SURVIVAL + RECRUITS * 0.3)
    assert "0.1 + 0.01 * pair_score_1 + 0.01" in (tmp_path / "out" / "herb.yaml").read_text()


def test_what_cannot_be_imported_is_listed_with_its_reason(tmp_path):
    models = {
        "herb": HERB,
        "HERB": HERB,
        "../escape": HERB,
        "code": with_rates("f = system('touch marker')"),
        "cycle": with_rates("f = 2 * f"),
        "unknown": with_rates("f = seeds"),
        "syntax": with_rates("f = size_1 %*% t"),
        "number": HERB | {"ParameterValues": [["s.int", "high"], ["t", 1]]},
        "meshless": HERB | {"ContinuousDomains": []},
    }
    reasons = {row["id"]: row["reason"] for row in imported(tmp_path, models, "--json").json["skipped"]}
    expected = [
        "letter case",
        "file's name",
        "`system`",
        "itself",
        "`seeds`",
        "`%`",
        "not a number",
        "continuous state",
    ]
    assert list(reasons) == list(models)[1:]
    assert all(words in reason for words, reason in zip(expected, reasons.values())), reasons
    assert [path.name for path in tmp_path.rglob("*.yaml")] == ["herb.yaml"]
    assert "Imported 1 of 9" in imported(tmp_path, models).out


def test_an_edited_spec_is_not_overwritten_unasked(tmp_path):
    imported(tmp_path, {"herb": HERB})
    (tmp_path / "out" / "herb.yaml").write_text("mine")
    refused = imported(tmp_path, {"herb": HERB, "other": HERB})
    assert refused.status == 2
    assert "E503" in refused.err
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["mine"]
    assert imported(tmp_path, {"herb": HERB}, "--overwrite").status == 0
    assert modelspec.load(tmp_path / "out" / "herb.yaml").name == "herb"


def test_bad_calls(tmp_path):
    assert "there is no Metadata.txt" in command("import", "padrino", tmp_path, "--out", tmp_path / "out").err
    assert "no importer" in command("import", "compadre", tmp_path, "--out", tmp_path / "out").err
    assert command("import", "padrino", tmp_path).status == 2


@pytest.mark.parametrize(
    "formula", ["a - (b - c)", "a / (b * c)", "(-a)^2", "-a^2", "(a^b)^c", "a^(-2)", "-(a + b) * c", "(a < b) == c"]
)
def test_formulas_keep_the_brackets_that_matter(formula):
    assert r_formulas.written(r_formulas.read(f"({formula})")) == formula


@needs_shared
@pytest.mark.slow
def test_the_real_database(tmp_path):
    assert len(command("import", "padrino", DATA / "padrino", "--out", tmp_path, "--json").json["imported"]) >= 260
    with (DATA / "padrino" / "TestTargets.txt").open() as stream:
        targets = list(csv.DictReader(stream, delimiter="\t"))
    met = 0
    for target in targets:
        if (path := tmp_path / f"{target['ipm_id']}.yaml").exists():
            loaded = LoadedSpec.open(path)
            (variant,) = (
                v for v in loaded.variants() if "_".join(["lambda", *v.levels.values()]) == target["target_name"]
            )
            met += abs(Analyzer(loaded.model(variant)).growth_rate({}) - float(target["target_value"])) <= 0.03
    assert met >= 66
