"""Writes this folder's SIMULATED tables: invented oysters, with the rates of pacific-oyster.yaml."""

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


def census() -> None:
    truth = yaml.safe_load((SPECS / "pacific-oyster.yaml").read_text())["parameters"]
    del truth["retention"]
    spec = modelspec.load(SPECS / "pacific-oyster-fit.yaml", data={"census": marked_oysters()}, set=truth)
    with tempfile.TemporaryDirectory() as folder:
        spec.simulate(9, steps=1, seed=1, out=Path(folder) / "run")
        table = pd.read_csv(Path(folder) / "run" / "census.csv")
    table["size_next_mm"] = table["size_next_mm"].round(1).where(table["survived"] == 1)
    table.astype({"survived": int}).to_csv(HERE / "census-simulated.csv", index=False)


def fecundity() -> None:
    random = np.random.default_rng(3)
    size = random.uniform(70, 130, 50).round(1)
    eggs = np.exp(random.normal(12.56765326 + 0.05250318 * size, 0.6)).round(-3).astype(int)
    pd.DataFrame({"size_mm": size, "eggs": eggs}).to_csv(HERE / "fecundity-simulated.csv", index=False)


def sex_ratio() -> None:
    """Four samples of ten oysters from each size class."""
    size = np.repeat(np.arange(35, 200, 10), 4)
    females = np.random.default_rng(4).binomial(10, 0.0310907 + 0.0043945 * size)
    pd.DataFrame({"size_mm": size, "share_female": females / 10}).to_csv(HERE / "sex-ratio-simulated.csv", index=False)


if __name__ == "__main__":
    census()
    fecundity()
    sex_ratio()
