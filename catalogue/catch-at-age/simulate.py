"""Makes the two simulated tables, from an invented history of fishing and recruitment."""

from pathlib import Path

import numpy as np
import pandas as pd

import modelspec

HERE = Path(__file__).parent
YEARS, AGES = np.arange(2000, 2020), np.arange(1, 9)
FISHING = np.interp(YEARS, [2000, 2011, 2019], [0.05, 0.5, 0.25])
ANOMALIES = np.random.default_rng(1).lognormal(0, 0.4, len(YEARS))

truth = {"R0": 1500, "age_selected": 2.5, "q": 0.002}
truth |= {f"F[{year}]": value for year, value in zip(YEARS, FISHING)}
truth |= {f"recruit_anomaly[{year}]": value for year, value in zip(YEARS, ANOMALIES)}
blank = {
    "fishery": pd.DataFrame({"year": YEARS, "catch": np.nan, "index": np.nan}),
    "ages": pd.MultiIndex.from_product([YEARS, AGES], names=["year", "age"]).to_frame(index=False).assign(count=np.nan),
}
spec = modelspec.load(HERE.parents[1] / "specs" / "catch-at-age.yaml", data=blank, set=truth)
for name, table in spec.simulate(seed=1).tables.items():
    table.to_csv(HERE / f"{name}-simulated.csv", index=False, float_format="%.4g")
