"""The NULL model of `brown-shrimp` and variant 1 of `estuary-food-web`, by Stan's NUTS through RStan.

The models are in stan/. The cold time adds starting R and compiling the model to the warm time, which is that of
the warm-up and the draws.
"""

import common  # isort: skip

import re

import estuary
import numpy as np
import shrimp
from draws import summarise


def sample(name: str, data: dict, keep: list[str], name_draws, arguments, radius: float = 2.0) -> dict:
    job = {"data": data, "keep": keep, "radius": radius}
    job |= {key: getattr(arguments, key) for key in ("seed", "warmup", "draws")}
    result = common.run_r("stan/sample.R", f"stan/{name}.stan", job, arguments.build)
    draws = result.pop("draws")
    named = name_draws({parameter: as_array(parameter, draws) for parameter in keep})
    return result | summarise(named, result["cold_seconds"], result["warm_seconds"])


def as_array(parameter: str, draws: dict) -> np.ndarray:
    """One parameter's draws as [chain, draw, ...], from those of its cells, which Stan names as `b[1,2]`."""
    cells = {
        tuple(int(index) - 1 for index in re.findall(r"\d+", name[len(parameter) :])): np.array(values)
        for name, values in draws.items()
        if name.split("[")[0] == parameter
    }
    last = max(cells)
    array = np.empty((*cells[last].shape, *(index + 1 for index in last)))
    for cell, values in cells.items():
        array[(..., *cell)] = values
    return array


def shrimp_null(arguments) -> dict:
    log_density = shrimp.read_log_density(arguments.shared)
    seen = ~np.isnan(log_density)
    data = {
        "months": shrimp.MONTHS,
        "season": shrimp.SEASON + 1,
        "y": np.nan_to_num(log_density),
        "seen": seen.astype(int),
        "count": seen.sum(),
        "seen_cells": np.flatnonzero(seen) + 1,
    }
    keep = ["settlement", "process_variance", "observation_variance", "alpha", "gamma"]
    return sample("shrimp", data, keep, shrimp.name_draws, arguments)


def estuary_full(arguments) -> dict:
    web = estuary.read_food_web(arguments.shared)
    years, species = web.log_abundance.shape
    seen = ~np.isnan(web.log_abundance)
    typical = np.nanmean(web.log_abundance, 0)
    responses = np.array([term.response for term in web.terms])
    regressors = np.array([term.regressor for term in web.terms])
    lagged_states = estuary.LONGEST_LAG * species
    by_species = np.argsort(responses, kind="stable")
    inside = by_species[regressors[by_species] < lagged_states]
    outside = by_species[regressors[by_species] >= lagged_states]
    signs = [estuary.SIGNS[term.prior] for term in web.terms if term.prior in estuary.SIGNS]
    data = {
        "years": years,
        "species": species,
        "terms": len(web.terms),
        "signed_terms": len(signs),
        "columns": web.covariates.shape[1],
        "y": np.where(seen, web.log_abundance, typical),
        "error_sd": np.where(seen, web.error_sd, 1.0),
        "seen": seen.astype(int),
        "covariates": web.covariates,
        "signs": signs,
        "sds": [estuary.SDS[term.prior] for term in web.terms[len(signs) :]],
        "centre": np.concatenate([np.tile(typical, estuary.LONGEST_LAG), web.covariates.mean(0)])[regressors],
        "inside_count": len(inside),
        "inside": inside + 1,
        "inside_lag": regressors[inside] // species + 1,
        "inside_source": regressors[inside] % species + 1,
        "inside_begins": np.searchsorted(responses[inside], np.arange(species + 1)) + 1,
        "outside": outside + 1,
        "outside_column": regressors[outside] - lagged_states + 1,
        "outside_begins": np.searchsorted(responses[outside], np.arange(species + 1)) + 1,
    }
    keep = ["coefficients", "growth_1967", "process_sd"]
    return sample("estuary", data, keep, lambda draws: estuary.name_draws(web, draws), arguments, radius=0.5)


if __name__ == "__main__":
    common.run(__doc__, {"shrimp": shrimp_null, "estuary": estuary_full}, **common.SAMPLING)
