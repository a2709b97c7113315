"""Writes census-simulated.csv: invented oysters, which grow and die at the rates of pacific-oyster.yaml."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import modelspec

HERE = Path(__file__).resolve().parent
SPECS = HERE.parents[1] / "specs"
OYSTERS_OF_EACH_AGE = 700
SIZES = {1: (30, 6), 2: (58, 12), 3: (88, 17)}  # invented: the mean and sd at each age, in mm


def marked_oysters() -> pd.DataFrame:
    random = np.random.default_rng(2016)  # not the seed of the simulation, whose draws would repeat these
    cohorts = [
        pd.DataFrame({"age": age, "size_mm": random.normal(mean, sd, OYSTERS_OF_EACH_AGE).round(1)})
        for age, (mean, sd) in SIZES.items()
    ]
    return pd.concat(cohorts, ignore_index=True).assign(size_next_mm=np.nan, survived=np.nan)


def main() -> None:
    truth = yaml.safe_load((SPECS / "pacific-oyster.yaml").read_text())["parameters"]
    del truth["retention"]
    spec = modelspec.load(SPECS / "pacific-oyster-fit.yaml", data={"census": marked_oysters()}, set=truth)
    with tempfile.TemporaryDirectory() as folder:
        spec.simulate(9, steps=1, seed=1, out=Path(folder) / "run")
        census = pd.read_csv(Path(folder) / "run" / "census.csv")
    census["size_next_mm"] = census["size_next_mm"].round(1).where(census["survived"] == 1)
    census.astype({"survived": int}).to_csv(HERE / "census-simulated.csv", index=False)


if __name__ == "__main__":
    main()
