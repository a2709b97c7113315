"""Maximum likelihood for `harbor-seal` by statsmodels' Kalman filter: CPU seconds per fit.

A fit builds the model, climbs from x0 = u = 0, offsets 0 and q = r = 1, and takes standard errors from the
Hessian. Imports and reading the data are not timed. L-BFGS with a long memory needs the fewest
likelihoods; BFGS and the univariate filter were no faster.
"""

import common  # isort: skip

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEModel

SITES = ["SJF", "SJI", "EBays", "PSnd", "HC"]
NAMES = ["x0", "u", *(f"offset[{site}]" for site in SITES[1:]), "q", "r"]
START = np.array([0, 0, 0, 0, 0, 0, 1.0, 1.0])


class OnePopulation(MLEModel):
    """x(t) = x(t-1) + u + N(0, q), seen at each site as x(t) + offset + N(0, r)."""

    param_names = NAMES
    start_params = START

    def __init__(self, log_counts):
        super().__init__(log_counts, k_states=1)
        self["design"] = np.ones((len(SITES), 1))
        self["transition"] = self["selection"] = np.ones((1, 1))

    def transform_params(self, unconstrained):
        return np.concatenate([unconstrained[:-2], np.exp(unconstrained[-2:])])

    def untransform_params(self, constrained):
        return np.concatenate([constrained[:-2], np.log(constrained[-2:])])

    def update(self, params, **options):
        x0, u, *offsets, q, r = super().update(params, **options)
        self["state_intercept", 0, 0] = u
        self["state_cov", 0, 0] = q
        self["obs_intercept"] = np.array([0, *offsets])[:, None]
        self["obs_cov"] = r * np.eye(len(SITES))
        # x0 is a constant, one step before the first count.
        self.ssm.initialize_known(np.array([x0 + u]), np.array([[q]]))


def fit(log_counts):
    result = OnePopulation(log_counts).fit(method="lbfgs", m=30, maxiter=500, cov_type="approx", disp=False)
    return result.llf, result.params, result.bse


def mle(arguments) -> dict:
    log_counts = pd.read_csv(arguments.shared / "data/marss/harborSealWA.csv")[SITES].to_numpy()
    loglik, estimates, errors = fit(log_counts)
    return {
        "cpu_seconds": common.seconds_per_call(lambda: fit(log_counts)),
        "loglik": loglik,
        "parameters": {name: {"estimate": x, "sd": sd} for name, x, sd in zip(NAMES, estimates, errors)},
    }


if __name__ == "__main__":
    common.run(__doc__, {"mle": mle})
