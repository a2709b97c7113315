"""Makes this folder's stand-in effort, and its SIMULATED survey and growth experiment."""

import itertools
import json
from pathlib import Path

import pandas as pd

import modelspec

HERE = Path(__file__).parent
SITES = pd.read_csv(HERE / "sites.csv", index_col="site")

# Variant 124, with invented values: a good year in 2003, more recruits up the bay, safest mid-bay.
VARIANT = 124
RECRUITMENT = [-4.5, -4.0, -3.5, -1.5, -3.5, -3.0, -4.0, -4.5, -3.5, -3.0]
TRUTH = {
    "background": 0.001,
    **{f"recruits.intercept[{2000 + i}]": value for i, value in enumerate(RECRUITMENT)},
    "recruits.slope": 0.25,
    "adult_mortality.intercept": -1.2,
    "adult_mortality.curvature": 0.05,
    "adult_mortality.centre": 10.5,
    "juvenile_mortality.intercept": -1.0,
}
GROWTH_CV = 0.13  # among the oysters behind each mean length; the commonest value in Table A3


def survey() -> None:
    visits = itertools.product(SITES.index, [2002, 2004, 2006, 2008, 2009])
    effort = pd.DataFrame([(site, year, 60) for site, year in visits], columns=["site", "year", "quadrats"])
    effort.to_csv(HERE / "effort-stand-in.csv", index=False)
    blank = pd.DataFrame({"year": [2002], "site": ["E1"], "length_mm": [None]})
    simulation = modelspec.load("tomales-oyster").simulate(VARIANT, set=TRUTH, data={"survey": blank})
    simulation.tables["survey"].to_csv(HERE / "survey-simulated.csv", index=False)
    # Results on this survey read the record, to say which variant made it.
    record = {"simulated": True, "spec": "tomales-oyster", "variant": VARIANT, "files": ["survey-simulated.csv"]}
    (HERE / "simulation.json").write_text(json.dumps(record) + "\n")


def growth() -> None:
    curves = SITES[["Linf_mm", "k_per_year"]].T.assign(W1=[60.0, 0.8]).T  # the paper gives no curve for W1
    blank = pd.DataFrame(itertools.product(curves.index, range(2, 31, 2)), columns=["site", "age_months"])
    truth = {f"{name}[{site}]": value for site in curves.index for name, value in zip(("Linf", "k"), curves.loc[site])}
    simulation = modelspec.load("tomales-growth").simulate(
        set=truth | {"sd": 2}, data={"growth": blank.assign(mean_cm=None)}
    )
    table = simulation.tables["growth"].round(2)
    table["sd_cm"] = (GROWTH_CV * table["mean_cm"]).round(3)
    table.to_csv(HERE / "growth-simulated.csv", index=False)


if __name__ == "__main__":
    survey()
    growth()
