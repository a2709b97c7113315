"""Makes counts-simulated.csv: log counts drawn from `harbor-seal` at its `values`, on an invented survey plan."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import modelspec

HERE = Path(__file__).parent
SITES = ["SJF", "SJI", "EBays", "PSnd", "HC"]
YEARS = np.arange(1978, 2000)


def main() -> None:
    surveyed = np.random.default_rng(1).random((len(YEARS), len(SITES))) < 0.75
    plan = pd.DataFrame(np.where(surveyed, 0.0, np.nan), columns=SITES).assign(year=YEARS)
    with TemporaryDirectory() as folder:
        modelspec.load("harbor-seal", data={"seals": plan}).simulate(seed=1, out=folder)
        counts = pd.read_csv(Path(folder) / "seals.csv", index_col="year")
    counts[SITES].where(surveyed).to_csv(HERE / "counts-simulated.csv", float_format="%.4f")


if __name__ == "__main__":
    main()
