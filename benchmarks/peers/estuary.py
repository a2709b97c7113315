"""The data and parameter names of `estuary-food-web`, for the NumPyro and Stan peers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

LONGEST_LAG = 5
SIGNS = {"helps": 1, "harms": -1}
SDS = {"normal": 1, "either": np.sqrt(1000)}


class Term(NamedTuple):
    """A coefficient: its name and prior, the species that it acts on and the regressor that it multiplies."""

    name: str
    prior: str
    response: int
    regressor: int


class FoodWeb(NamedTuple):
    species: list[str]
    log_abundance: np.ndarray  # [year, species], NaN where missing
    error_sd: np.ndarray  # [year, species]
    covariates: np.ndarray  # [year, column]: the trend, then the environment
    terms: list[Term]  # regressors are the states at lag 1, 2, ..., then the covariates


def read_food_web(shared: Path) -> FoodWeb:
    spec = yaml.safe_load((shared / "specs/estuary-food-web.yaml").read_text())
    table = np.genfromtxt(shared / "data/estuary/annual.csv", delimiter=",", names=True)
    species, mar = spec["axes"]["species"], spec["mar"]
    lags = mar["$autoregression"]["with"]["lags"]
    interactions = mar["$food_web"]["with"]["interactions"]
    effects = mar["$environment"]["with"]["covariates"]

    sources = sorted({source for row in effects.values() for source in row})
    environment = np.column_stack([table[source.removeprefix("env.")] for source in sources])
    scores = (environment - np.nanmean(environment, 0)) / np.nanstd(environment, 0, ddof=1)
    covariates = np.column_stack([np.arange(len(table)), np.nan_to_num(scores)])

    terms, trend = [], LONGEST_LAG * len(species)
    for i, name in enumerate(species):
        terms.append(Term(f"growth_trend[{name}]", "harms", i, trend))
        for lag in range(lags.get(name, lags["else"])):
            terms.append(Term(f"density[{name},{lag + 1}]", "normal", i, lag * len(species) + i))
        for source, prior in interactions.get(name, {}).items():
            terms.append(Term(f"interactions[{name},{source}]", prior, i, species.index(source)))
        for source, prior in effects.get(name, {}).items():
            terms.append(Term(f"covariates[{name},{source}]", prior, i, trend + 1 + sources.index(source)))
    terms.sort(key=lambda term: term.prior not in SIGNS)

    abundance = np.column_stack([table[name] for name in species])
    error = np.column_stack([table[f"{name}_se"] for name in species])
    return FoodWeb(species, np.log(abundance), error / abundance, covariates, terms)


def name_draws(web: FoodWeb, samples: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    named = {term.name: samples["coefficients"][..., i] for i, term in enumerate(web.terms)}
    for site in ("growth_1967", "process_sd"):
        named |= {f"{site}[{name}]": samples[site][..., i] for i, name in enumerate(web.species)}
    return named
