"""Makes the simulated catches and survey. The spec's start is diffuse, so the stock is simulated here by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

YEARS, AGES = np.arange(1990, 2020), np.arange(1, 7)
TYPICAL_RECRUITS, AGE_SELECTED, Q, M = 1000, 2.5, 0.01, 0.25
RECRUIT_SD, SURVIVAL_SD, F_SD, CATCH_SD, SURVEY_SD = 0.5, 0.15, 0.15, 0.15, 0.25

random = np.random.default_rng(1)
fishing = 0.4
numbers = TYPICAL_RECRUITS * np.exp(-0.45 * (AGES - 1))
tables = []
for year in YEARS:
    fishing_at_age = fishing * expit(2 * (AGES - AGE_SELECTED))
    mortality = M + fishing_at_age
    caught = numbers * fishing_at_age / mortality * (1 - np.exp(-mortality))
    seen = {
        "caught": random.lognormal(np.log(caught), CATCH_SD),
        "index": random.lognormal(np.log(Q * numbers), SURVEY_SD),
    }
    tables.append(pd.DataFrame({"year": year, "age": AGES, **seen}))

    survivors = numbers * np.exp(-mortality)
    predicted = np.array([TYPICAL_RECRUITS, *survivors[:-2], survivors[-2:].sum()])
    numbers = random.lognormal(np.log(predicted), np.where(AGES == 1, RECRUIT_SD, SURVIVAL_SD))
    fishing *= random.lognormal(0, F_SD)
pd.concat(tables).to_csv(Path(__file__).parent / "fish-simulated.csv", index=False, float_format="%.4g")
