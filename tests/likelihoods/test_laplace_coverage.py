"""The 95% intervals of fits by Laplace's approximation hold the truth about that often, over simulated replicates."""

import numpy as np
import pandas as pd
import pytest
from support import load

REPLICATES, YEARS, SITES = 60, 40, 20
TRUTH = {"r": 0.9, "b": 0.7, "process_sd": 0.25, "site_sd": 0.5}
SPEC = f"""
    modelspec: 1
    engine: mar
    time: {{from: 1, to: {YEARS}}}
    axes: {{site: {{from: 1, to: {SITES}}}}}
    data: {{d: d.csv}}
    parameters:
      r: flat()
      b: flat()
      process_sd: positive()
      site_sd: positive()
      quality[site]: normal(0, site_sd)
    values: {{r: 1.5, b: 0.5}}
    states:
      x: {{initial: "normal(3, 0.3)", next: r + b * x, noise: "normal(predicted, process_sd)"}}
    observe:
      d.count: poisson(0.1 * exp(x + quality))
"""


def simulated(random):
    """The states, the effects of the sites, and a table of counts."""
    x = [random.normal(3, 0.3)]
    for _ in range(YEARS - 1):
        x.append(random.normal(TRUTH["r"] + TRUTH["b"] * x[-1], TRUTH["process_sd"]))
    quality = random.normal(0, TRUTH["site_sd"], SITES)
    counts = random.poisson(0.1 * np.exp(np.add.outer(x, quality)))
    times, sites = np.indices(counts.shape) + 1
    return np.array(x), quality, pd.DataFrame({"time": times.ravel(), "site": sites.ravel(), "count": counts.ravel()})


def share_covered(table, truth):
    assert len(table) == len(truth)
    return np.mean((table["lower"].to_numpy() <= truth) & (truth <= table["upper"].to_numpy()))


@pytest.mark.slow
def test_intervals_of_parameters_effects_and_states_cover(tmp_path):
    random = np.random.default_rng(1)
    shares = []
    for seed in range(REPLICATES):
        x, quality, table = simulated(random)
        fit = load(tmp_path, SPEC, d=table.to_csv(index=False)).fit(method="mle", starts=1, jobs=1, seed=seed)
        of_parameters = share_covered(fit.parameters.loc[list(TRUTH)], list(TRUTH.values()))
        of_effects = share_covered(fit.parameters.drop(list(TRUTH)), quality)
        shares.append([of_parameters, of_effects, share_covered(fit.states(), x)])

    assert np.mean(shares, axis=0) == pytest.approx([0.95, 0.95, 0.95], abs=0.03)
