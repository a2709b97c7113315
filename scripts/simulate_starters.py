"""Remakes the starters' sample data: invented inputs, and observations simulated at each starter's `values`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import modelspec
from modelspec.workflows.starting import STARTERS


def inputs(random: np.random.Generator) -> dict[str, tuple[str, pd.DataFrame]]:
    """For each engine, its table's name and that table, with ones where observations will go."""
    stages = pd.MultiIndex.from_product([range(2001, 2021), ["young", "juvenile", "adult"]], names=["year", "stage"])
    census = {"size_mm": random.uniform(8, 70, 200).round(1), "survived": 1, "next_size_mm": 1, "offspring": 1}
    survey = {"year": range(1981, 2021), "prey": 1, "predator": 1, "temperature": random.normal(size=40).round(2)}
    effort = np.interp(np.arange(30), [0, 14, 18, 22, 29], [20, 170, 170, 40, 50]).round()
    return {
        "matrix": ("survey", stages.to_frame(index=False).assign(count=1)),
        "ipm": ("census", pd.DataFrame(census)),
        "mar": ("survey", pd.DataFrame(survey)),
        "age": ("fishery", pd.DataFrame({"year": range(1991, 2021), "effort": effort, "catch": 1, "survey": 1})),
    }


def main() -> None:
    for engine, (name, given) in inputs(np.random.default_rng(1)).items():
        with tempfile.TemporaryDirectory() as folder:
            modelspec.load(STARTERS / f"{engine}.yaml", data={name: given}).simulate(out=folder)
            table = pd.read_csv(Path(folder) / f"{name}.csv")[list(given)]
        if engine == "ipm":
            table["next_size_mm"] = table["next_size_mm"].where(table["survived"] == 1)  # the dead are not measured
        table.to_csv(STARTERS / f"{engine}-simulated.csv", index=False, float_format="%.4g", lineterminator="\n")


if __name__ == "__main__":
    main()
