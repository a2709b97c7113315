"""Makes annual-simulated.csv and further-simulated.csv.

The covariates and the survey's precision are invented. The abundances are drawn from variant 1 of
`estuary-food-web`, with the interactions and covariate effects of Table A1 and invented growth and density terms.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import modelspec

HERE = Path(__file__).parent
YEARS = pd.Index(range(1967, 2008), name="year")

# Each species' first year of survey, typical log abundance, and density terms by lag.
SPECIES = {
    "delta_smelt": (1967, 0.0, [-0.8, 0.2]),
    "longfin_smelt": (1967, 1.0, [-1.0, 0.3, -0.1]),
    "striped_bass": (1967, 1.0, [-0.8, 0.0, 0.0, -0.1, 0.0]),
    "threadfin_shad": (1967, 2.0, [-0.8, 0.0]),
    "calanoid_spring": (1972, 2.0, [-0.7]),
    "calanoid_summer": (1972, 2.0, [-0.7]),
    "mysids": (1972, 1.5, [-0.7]),
}
# Each covariate's first year, median, and whether it has a standard error.
COVARIATES = {
    "anchovy": (1980, 40, True),
    "other_zoop_spring": (1972, 15, True),
    "chla_spring_fresh": (1972, 8, True),
    "chla_spring_lsz": (1975, 5, True),
    "chla_summer_lsz": (1975, 5, True),
    "limnoithona": (1972, 2, True),
    "silverside": (1994, 50, True),
    "largemouth_bass": (1994, 0.5, True),
    "x2_spring": (1967, 65, False),
    "x2_autumn": (1967, 75, False),
    "secchi": (1967, 0.6, True),
    "exports_winter": (1967, 1, False),
    "exports_spring": (1967, 1, False),
    "spawning_window": (1975, 55, False),
    "temp_summer": (1967, 22, True),
}
SPREAD = {"x2_spring": 0.15, "x2_autumn": 0.1, "spawning_window": 0.2, "temp_summer": 0.03}  # log sd; else 0.4
FURTHER = [
    "conductivity_autumn",
    "copepods_july",
    "copepods_august",
    "zooplankton_july",
    "zooplankton_august",
    "ammonia_mean",
    "ammonia_max",
    "ammonia_load",
]


def invented_covariates(random: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame({"corbula": (YEARS >= 1987).astype(int)}, index=YEARS)
    for name, (first, median, measured) in COVARIATES.items():
        spread = SPREAD.get(name, 0.4)
        table[name] = np.where(first <= YEARS, median * random.lognormal(0, spread, len(YEARS)), np.nan)
        if measured:
            table[f"{name}_se"] = table[name] * spread / 4
    return table


def true_values() -> dict[str, float]:
    published = pd.read_csv(HERE / "table-A1.csv").set_index("parameter")
    values = published.loc[published["kind"].isin(["alpha", "beta"]), "mean"].to_dict()
    for name, (_, level, density) in SPECIES.items():
        from_others = sum(values.get(f"interactions[{name},{other}]", 0) * SPECIES[other][1] for other in SPECIES)
        values |= {f"density[{name},{lag}]": value for lag, value in enumerate(density, 1)}
        values[f"growth_1967[{name}]"] = 0.2 - sum(density) * level - from_others
        values[f"growth_trend[{name}]"] = -0.01
        values[f"process_sd[{name}]"] = 0.4
    return values


def main() -> None:
    random = np.random.default_rng(1)
    covariates = invented_covariates(random)
    relative_error = pd.DataFrame({name: random.uniform(0.1, 0.25, len(YEARS)) for name in SPECIES}, index=YEARS)
    plan = relative_error.add_suffix("_se").assign(**dict.fromkeys(SPECIES, 1.0))
    spec = modelspec.load("estuary-food-web", data={"survey": plan.reset_index(), "env": covariates.reset_index()})
    with TemporaryDirectory() as folder:
        spec.simulate(set=true_values(), seed=1, out=folder)
        drawn = pd.read_csv(Path(folder) / "survey.csv", index_col="year")
    survey = pd.DataFrame(index=YEARS)
    for name, (first, _, _) in SPECIES.items():
        survey[name] = drawn[name].where((first <= YEARS) & ~YEARS.isin([1975, 1981]))
        survey[f"{name}_se"] = survey[name] * relative_error[name]
    survey.join(covariates).to_csv(HERE / "annual-simulated.csv", float_format="%.4g")
    without_effect = pd.DataFrame(random.lognormal(0, 0.4, (len(YEARS), len(FURTHER))), YEARS, FURTHER)
    without_effect.to_csv(HERE / "further-simulated.csv", float_format="%.4g")


if __name__ == "__main__":
    main()
