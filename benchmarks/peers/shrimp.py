"""The data and parameter names of `brown-shrimp`, for the NumPyro and JAGS peers."""

from pathlib import Path

import numpy as np

MONTHS, STAGES = 130, 6  # March 1982 to December 1992
SEASONS = ("winter", "spring", "summer", "autumn")
SEASON = (np.arange(MONTHS) + 3) % 12 // 3  # of each month, as an index of SEASONS


def read_log_density(shared: Path) -> np.ndarray:
    """Log shrimp per hectare as [stage, month], NaN where there is no row or a zero."""
    rows = np.genfromtxt(shared / "data/stages/shrimp-simulated.csv", delimiter=",", names=True)
    rows = rows[rows["per_ha"] > 0]
    month = 12 * (rows["year"] - 1982) + rows["month"] - 3
    log_density = np.full((STAGES, MONTHS), np.nan)
    log_density[rows["stage"].astype(int) - 1, month.astype(int)] = np.log(rows["per_ha"])
    return log_density


def name_draws(samples: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Draws by modelspec's names, from arrays as [chain, draw, ...]."""
    named = {name: samples[name] for name in ("alpha", "process_variance", "observation_variance")}
    for index, jump in enumerate((2, 3, 4)):
        named[f"gamma[{jump}]"] = samples["gamma"][..., index]
    for stage, season in np.ndindex(3, 4):
        named[f"settlement[{stage + 1},{SEASONS[season]}]"] = samples["settlement"][..., stage, season]
    return named
