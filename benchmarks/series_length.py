"""How the time and the memory of one gradient grow with the length of a series."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from modelspec.build.loaded_spec import LoadedSpec
from modelspec.inference.nuts.sampler import Target
from modelspec.inference.posterior import Posterior
from modelspec.likelihoods.density import Density

ROOT = Path(__file__).parents[1]
REPEATS = (1, 10, 100)


def densities(repeats: int) -> dict[tuple[str, int], tuple[Density, np.ndarray]]:
    """Both forms of the estuary food web, each with a position, on its series laid end to end."""
    series = pd.concat([pd.read_csv(ROOT / "catalogue/estuary-food-web/annual-simulated.csv")] * repeats)
    series["year"] = 1967 + np.arange(len(series))
    clock = {"to": 1966 + len(series)}
    spec = {"modelspec": 1, "extends": str(ROOT / "specs/estuary-food-web.yaml"), "time": clock}
    loaded = LoadedSpec.open(spec).changed({"survey": series, "env": series})
    posterior = Posterior.of(loaded.model(loaded.variant(1, None)))
    forms = {"Kalman filter": posterior.density(), "sampled states": Target.of(posterior).density}
    start = posterior.start
    return {(name, len(series)): (each, np.pad(start, (0, each.size - len(start)))) for name, each in forms.items()}


def milliseconds(density: Density, position: np.ndarray, calls: int) -> float:
    density.value_and_gradient(position)
    began = time.process_time()
    for _ in range(calls):
        density.value_and_gradient(position)
    return 1e3 * (time.process_time() - began) / calls


def main() -> None:
    cases = {key: case for repeats in REPEATS for key, case in densities(repeats).items()}
    # The cases take turns, so that a busy spell on the machine slows them alike.
    rounds = [{key: milliseconds(*case, max(2_000 // key[1], 1)) for key, case in cases.items()} for _ in range(7)]
    for key in sorted(cases):
        megabytes = cases[key][0].program.workspace.nbytes / 1e6
        print(f"{key[0]}, {key[1]:,} steps: {np.median([each[key] for each in rounds]):.3g} ms, {megabytes:.3g} MB")


if __name__ == "__main__":
    main()
