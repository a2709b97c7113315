"""Makes fishery-stand-in.csv: invented trips, and the landings that the model simulates from them."""

from pathlib import Path

import numpy as np
import pandas as pd

import modelspec

HERE = Path(__file__).parent
YEARS = np.arange(1986, 2013)
# Invented: effort that eases in the 1990s and then climbs.
TRIPS = np.interp(YEARS, [1986, 1997, 2005, 2012], [25_000, 15_000, 22_000, 45_000]).round(-2).astype(int)

effort = pd.DataFrame({"year": YEARS, "trips": TRIPS, "pounds": np.nan})
spec = modelspec.load(HERE.parents[1] / "specs" / "apalachicola-oyster.yaml", data={"fishery": effort})
fishery = spec.simulate(seed=1).tables["fishery"]
fishery.round().astype(int).to_csv(HERE / "fishery-stand-in.csv", index=False)
