"""Remakes the sample data of the starters `census` and `integrated`, individual by individual, at their `values`.

It does not use modelspec's simulator, so a fit that recovers those values checks the specs too.
"""

import numpy as np
import pandas as pd
import yaml
from scipy.special import expit

from modelspec.workflows.starting import STARTERS


def starter(name):
    """Its `values`, and its years."""
    spec = yaml.safe_load((STARTERS / f"{name}.yaml").read_text(encoding="utf-8"))
    return spec["values"], range(spec["time"]["from"], spec["time"]["to"] + 1)


def census(random):
    v, years = starter("census")
    sizes = dict(enumerate(random.uniform(4, 18, 70), 1))
    tagged = len(sizes)
    rows = []
    for year in years:
        year_effect = random.normal(0, v["year_sd"])
        following = {}
        crop = 0
        for tag, size in sizes.items():
            fruits = random.poisson(np.exp(v["f0"] + v["f_size"] * size))
            crop += fruits
            rows.append((tag, year, 1, round(size, 1), fruits))
            if random.random() < expit(v["s0"] + v["s_size"] * size):
                following[tag] = random.normal(v["g0"] + v["g_size"] * size + year_effect, v["g_sd"])
            elif year < years[-1]:
                rows.append((tag, year + 1, 0, None, None))
        for size in random.normal(v["seedling_mean"], v["seedling_sd"], random.poisson(v["establishment"] * crop)):
            tagged += 1
            following[tagged] = size
        sizes = following
    table = pd.DataFrame(sorted(rows), columns=["tag", "year", "alive", "size", "fruits"])
    return {"census": table.assign(tag=[f"P{tag:03}" for tag in table["tag"]])}


def history(random, v, age, first, occasions):
    """The capture history of a bird that is ringed at this age on the occasion `first`."""
    seen = "0" * first + "1"
    while len(seen) < occasions and random.random() < v["survival"][age]:
        seen += "1" if random.random() < v["p"] else "0"
        age = "adult"
    return seen.ljust(occasions, "0")


def integrated(random):
    v, years = starter("integrated")
    females = [60]
    for _ in years[1:]:
        daughters = random.poisson(females[-1] * v["brood_size"] / 2)
        recruits = random.binomial(daughters, v["survival"]["juvenile"]) + random.poisson(v["immigrants"])
        females.append(random.binomial(females[-1], v["survival"]["adult"]) + recruits)
    nests = random.integers(20, 40, len(years))
    birds = [
        (history(random, v, age, first, len(years)), age)
        for first in range(len(years) - 1)
        for age in ["juvenile"] * 70 + ["adult"] * 25
    ]
    ringed = pd.DataFrame(birds, columns=["ch", "age_ringed"]).value_counts().rename("freq")
    return {
        "integrated-counts": pd.DataFrame({"year": years, "females": random.poisson(females)}),
        "integrated-broods": pd.DataFrame(
            {"year": years, "nests": nests, "fledglings": random.poisson(nests * v["brood_size"])}
        ),
        "integrated-ringed": ringed.sort_index(ascending=False).reset_index(),
    }


def main() -> None:
    for simulate in (census, integrated):
        for name, table in simulate(np.random.default_rng(1)).items():
            table.to_csv(STARTERS / f"{name}-simulated.csv", index=False, float_format="%g", lineterminator="\n")


if __name__ == "__main__":
    main()
