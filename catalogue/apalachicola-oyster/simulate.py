"""Makes the two tables that stand in for data that cannot be bundled.

fishery-stand-in.csv has invented trips, and the landings that the model simulates from them.
legal-lengths-simulated.csv is drawn from the growth-type model, at the exploitation rates of Table A2.3.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import modelspec

HERE = Path(__file__).parent
SPECS = HERE.parents[1] / "specs"
YEARS = np.arange(1986, 2013)
# Invented: effort that eases in the 1990s and then climbs.
TRIPS = np.interp(YEARS, [1986, 1997, 2005, 2012], [25_000, 15_000, 22_000, 45_000]).round(-2).astype(int)
PERIODS = ["1990-1994", "1995-1999", "2000-2004", "2005-2009", "2010-2012"]

effort = pd.DataFrame({"year": YEARS, "trips": TRIPS, "pounds": np.nan})
spec = modelspec.load(SPECS / "apalachicola-oyster.yaml", data={"fishery": effort})
spec.simulate(seed=1).tables["fishery"].round().astype(int).to_csv(HERE / "fishery-stand-in.csv", index=False)

bins = pd.MultiIndex.from_product([PERIODS, np.arange(77.5, 110, 5)], names=["period", "legal"]).to_frame(index=False)
spec = modelspec.load(SPECS / "apalachicola-oyster-growth-types.yaml", data={"lengths": bins.assign(count=np.nan)})
spec.simulate(seed=1).tables["lengths"].to_csv(HERE / "legal-lengths-simulated.csv", index=False, float_format="%g")
