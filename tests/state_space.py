"""A small linear state-space model at two sites, written many ways, and its exact distribution by plain algebra."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from support import load

STEPS, SITES = 7, ("a", "b")
# Two series, as (step, site). Nothing is seen at the fourth step, nor the second series at the first.
GAP = np.nan
Y = np.array([[1.4, GAP], [0.6, 1.1], [GAP, 0.2], [GAP, GAP], [1.0, 0.9], [1.5, GAP], [0.7, 1.3]])
Z = np.array([[GAP, GAP], [2.9, GAP], [3.1, 1.2], [GAP, GAP], [GAP, 2.2], [3.6, GAP], [2.0, GAP]])


def model_of(spec):
    return spec._loaded.model(spec._loaded.variant(None, None))


def _table(header, rows):
    return "\n".join([header, *(",".join("" if x != x else str(x) for x in row) for row in rows)]) + "\n"


@dataclass(frozen=True)
class Case:
    """x' = 0.3 + slope x + N(0, 0.5). A `floor`, though never reached, leaves the state without a guide."""

    observed: tuple[str, ...] = ("each",)
    census: str = "start"
    random_start: bool = True
    floor: bool = False
    on_log: bool = False

    def spec(self, folder, slope="0.6"):
        x, family, shown = ("log(x)", "lognormal", np.exp) if self.on_log else ("x", "normal", np.array)
        observe = {
            "each": f"sites.y: {family}({x}, 0.4)",
            "again": "sites.z: normal(1 + 2 * x, 0.9)",
            "picked": "bay.y: normal(x[site=b], 0.4)",
            "summed": "bay.y: normal(sum(x, site), 0.4)",
        }
        text = (
            f"""
            modelspec: 1
            engine: matrix
            time: {{from: 1, to: {STEPS}, census: {self.census}}}
            axes:
              site: [a, b]
            data: {{sites: sites.csv, bay: bay.csv}}
            parameters:
              slope: {slope}
            states:
              x[site]:
                initial: {f"{family}(1, 0.7)" if self.random_start else 1}
                next: {"exp" * self.on_log}(0.3 + slope * {x})
                noise: {family}({x.replace("x", "predicted")}, 0.5)
                {"floor: -100" * self.floor}
            observe:
        """.rstrip()
            + "".join(f"\n              {observe[name]}" for name in self.observed)
        )
        rows = [(t + 1, site, shown(Y)[t, i], Z[t, i]) for t in range(STEPS) for i, site in enumerate(SITES)]
        bay = _table("time,y", enumerate(Y[:, 0], 1))
        return load(folder, text, sites=_table("time,site,y,z", rows), bay=bay)

    def _states(self, slope):
        """The mean and covariance of the states that enter each step and leave the last, site within step."""
        t = np.arange(STEPS + 1)
        reach = np.tril(slope ** np.abs(t[:, None] - t))
        root = np.kron(reach * [0.7 * self.random_start, *[0.5] * STEPS], np.eye(2))
        return np.repeat(reach @ [1, *[0.3] * STEPS], 2), root @ root.T

    def _readings(self):
        """Each datum less its offset, its sd, and its weights on the states."""
        kinds = {
            "each": (Y, 0.4, np.eye(2)),
            "again": (Z - 1, 0.9, 2 * np.eye(2)),
            "picked": (Y[:, :1], 0.4, [[0, 1]]),
            "summed": (Y[:, :1], 0.4, [[1, 1]]),
        }
        seen = np.eye(STEPS, STEPS + 1, int(self.census == "end"))
        parts = [kinds[name] for name in self.observed]
        y, sd = (np.concatenate(each) for each in zip(*[(y.ravel(), np.full(y.size, sd)) for y, sd, _ in parts]))
        weights = np.concatenate([np.kron(seen, weights) for _, _, weights in parts])
        return y[y == y], sd[y == y], weights[y == y]

    def loglik(self, slope=0.6):
        (mean, covariance), (y, sd, h) = self._states(slope), self._readings()
        return (
            stats.multivariate_normal.logpdf(y, h @ mean, h @ covariance @ h.T + np.diag(sd**2)) - self.on_log * y.sum()
        )

    def smoothed(self, slope):
        """The mean and variance of the states, given the data."""
        (mean, covariance), (y, sd, h) = self._states(slope), self._readings()
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + np.diag(sd**2))
        return mean + gain @ (y - h @ mean), np.diag(covariance - gain @ h @ covariance)
