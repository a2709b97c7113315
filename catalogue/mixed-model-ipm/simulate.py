"""Makes the simulated field sheet: 48 plants in each of 15 years, spread over 12 plots."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

YEARS, PLOTS, PLANTS_IN_A_PLOT = 15, 12, 4

random = np.random.default_rng(1)
year = np.repeat(np.arange(YEARS), PLOTS * PLANTS_IN_A_PLOT)
plot = np.tile(np.repeat(np.arange(PLOTS), PLANTS_IN_A_PLOT), YEARS)
size = random.uniform(0.5, 4, len(year)).round(2)

survival_year = random.normal(0, 0.6, YEARS)
growth_year = random.normal(0, 0.2, YEARS)
growth_plot = random.normal(0, 0.15, PLOTS)

alive = random.binomial(1, expit(-1 + 0.8 * size + survival_year[year]))
size_next = random.normal(1 + 0.7 * size + growth_year[year] + growth_plot[plot], 0.4)
sheet = {
    "year": 2005 + year,
    "plot": 1 + plot,
    "size": size,
    "alive": alive,
    "size_next": np.where(alive, size_next.round(2), np.nan),
    "seedlings": random.poisson(np.exp(-2 + 0.7 * size)),
}
pd.DataFrame(sheet).to_csv(Path(__file__).parent / "plants-simulated.csv", index=False)
