"""The NULL model of `brown-shrimp` in JAGS, by its command line: effective draws per CPU-second.

`null` is JAGS's best: the guided states of `shrimp_numpyro.py`, with classes 5 and 6 integrated out. As
shrimp leave within three months, each update touches only a few nodes. `null-centred` is the same posterior
as BUGS models are usually written, with each log density a node, and mixes far more slowly.

Four chains each adapt and burn in for a fifth of their length. The default lengths take about two
CPU-minutes. The clock covers the whole process and JAGS, up to the last draw.
"""

import common  # isort: skip

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from string import Template

import numpy as np
import shrimp

CHAINS = 4
MONITORED = ("alpha", "gamma", "settlement", "process_variance", "observation_variance")

MODEL = Template("""
model {
  alpha ~ dunif(0, 1)
  process_variance ~ dunif(0.001, 10)
  observation_variance ~ dunif(0.001, 10)
  for (j in 1:3) {
    weight[j] ~ dexp(1)  # normalised, these are Dirichlet(1, 1, 1), and can be slice-sampled
    gamma[j] <- weight[j] / sum(weight)
    g[j] <- alpha * gamma[j]
    for (s in 1:4) {
      share[j, s] ~ dunif(0, 1)  # on this scale the slice sampler's first width suits it
      settlement[j, s] <- 10000 * share[j, s]
    }
  }
  variance[1] <- 9  # of the initial state
  variance[2] <- process_variance
  for (i in 1:6) { m[i, 1] <- log(500) }
  for (t in 1:(months - 1)) {
    m[1, t + 1] <- log(settlement[1, season[t]])
    m[2, t + 1] <- log(settlement[2, season[t]])
    m[3, t + 1] <- log(settlement[3, season[t]] + g[1] * n[1, t])
    m[4, t + 1] <- log(g[2] * n[1, t] + g[1] * n[2, t])
    m[5, t + 1] <- log(g[3] * n[1, t] + g[2] * n[2, t] + g[1] * n[3, t])
    m[6, t + 1] <- log(g[3] * n[2, t] + g[2] * n[3, t] + g[1] * n[4, t])
  }
$states
}
""")

# y lists the observations, and `stage` and `month` their cells; `filled` has them in place, with no gaps.
GUIDED = """
  for (v in 1:2) {
    precision[v] <- 1 / (variance[v] + observation_variance)
    gain[v, 1] <- 0
    gain[v, 2] <- variance[v] * precision[v]
    for (o in 1:2) { spread[v, o] <- sqrt((1 - gain[v, o]) * variance[v]) }
  }
  for (c in 1:seen) { y[c] ~ dnorm(m[stage[c], month[c]], precision[min(month[c], 2)]) }
  for (i in 1:4) {
    for (t in 1:(months - 1)) {
      e[i, t] ~ dnorm(0, 1)
      n[i, t] <- exp(m[i, t] + gain[min(t, 2), 1 + observed[i, t]] * (filled[i, t] - m[i, t])
                     + spread[min(t, 2), 1 + observed[i, t]] * e[i, t])
    }
  }
"""

CENTRED = """
  for (c in 1:seen) { y[c] ~ dnorm(x[stage[c], month[c]], 1 / observation_variance) }
  for (i in 1:6) {
    for (t in 1:months) {
      x[i, t] ~ dnorm(m[i, t], 1 / variance[min(t, 2)])
      n[i, t] <- exp(x[i, t])
    }
  }
"""


def r_dump(values: dict) -> str:
    """Numbers and arrays in the format of R's `dump`, which JAGS reads."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        text = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c{array.shape})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def write_inputs(folder: Path, log_density: np.ndarray, guided: bool, draws: int, seed: int) -> None:
    observed = ~np.isnan(log_density)
    stage, month = np.nonzero(observed)
    data = {"months": shrimp.MONTHS, "season": shrimp.SEASON + 1, "y": log_density[observed]}
    data |= {"seen": len(stage), "stage": stage + 1, "month": month + 1}
    filled = np.where(observed, log_density, np.nanmean(log_density, 1, keepdims=True))
    if guided:
        data |= {"observed": observed, "filled": filled}
    (folder / "model.bug").write_text(MODEL.substitute(states=GUIDED if guided else CENTRED))
    (folder / "data.R").write_text(r_dump(data))

    script = ['model in "model.bug"', 'data in "data.R"', f"compile, nchains({CHAINS})"]
    random = np.random.default_rng(seed)
    for chain in range(1, CHAINS + 1):
        start = {
            ".RNG.seed": random.integers(1, 2**31),
            "alpha": random.uniform(0.1, 0.9),
            "weight": random.uniform(0.5, 2, 3),
            "share": random.uniform(0.02, 0.5, (3, 4)),
            "process_variance": random.uniform(0.2, 2),
            "observation_variance": random.uniform(0.2, 2),
            **({} if guided else {"x": filled}),
        }
        (folder / f"start{chain}.R").write_text('".RNG.name" <- "base::Mersenne-Twister"\n' + r_dump(start))
        script.append(f'parameters in "start{chain}.R", chain({chain})')
    script += ["initialize", f"adapt {draws // 8}", f"update {draws // 8}"]
    script += [f"monitor {name}" for name in MONITORED]
    script += [f"update {draws}", "coda *", "exit"]
    (folder / "script.jags").write_text("\n".join(script) + "\n")


def read_coda(folder: Path) -> dict[str, np.ndarray]:
    """The monitored arrays, as [chain, draw, ...]."""
    chains = np.stack([np.loadtxt(folder / f"CODAchain{c + 1}.txt", usecols=1) for c in range(CHAINS)])
    index = map(str.split, (folder / "CODAindex.txt").read_text().splitlines())
    nodes = {node: chains[:, int(first) - 1 : int(last)] for node, first, last in index}
    nodes["gamma"] = np.stack([nodes[f"gamma[{j}]"] for j in (1, 2, 3)], axis=-1)
    cells = np.stack([nodes[f"settlement[{i + 1},{s + 1}]"] for i, s in np.ndindex(3, 4)], axis=-1)
    nodes["settlement"] = cells.reshape(CHAINS, -1, 3, 4)
    return nodes


def null(arguments, guided: bool, default_draws: int) -> dict:
    if shutil.which("jags") is None:
        raise SystemExit("JAGS is not installed; on Debian or Ubuntu, the package is `jags`")
    draws = arguments.draws or default_draws
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder, shrimp.read_log_density(arguments.shared), guided, draws, arguments.seed)
        jags = subprocess.run(["jags", "script.jags"], cwd=folder, capture_output=True, text=True)
        if jags.returncode or not (folder / "CODAindex.txt").exists():
            raise SystemExit(f"JAGS failed:\n{jags.stdout}{jags.stderr}")
        samples = read_coda(folder)
    seconds = common.cpu_seconds()

    from draws import summarise  # after the clock has stopped, since scipy.stats is slow to import

    return {"draws_per_chain": draws, **summarise(shrimp.name_draws(samples), seconds, None)}


if __name__ == "__main__":
    cases = {
        "null": partial(null, guided=True, default_draws=1600),
        "null-centred": partial(null, guided=False, default_draws=3200),
    }
    common.run(__doc__, cases, draws=(0, "draws in each of four chains; 0 for about two CPU-minutes"))
