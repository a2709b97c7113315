"""How a fit by Laplace's approximation grows with ten times the years, or ten times the groups. The data are simulated.

Time is that of a whole fit by `mle`, with kernels compiled. Memory is the peak that NumPy and Python allocate in it.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

import modelspec


def ricker(years, random):
    x = np.full(years, 4.0)
    for t in range(1, years):
        x[t] = x[t - 1] + 0.5 * (1 - np.exp(x[t - 1]) / 60) + random.normal(0, 0.2)
    spec = {
        "modelspec": 1,
        "engine": "matrix",
        "time": {"from": 1, "to": years},
        "data": {"series": "series.csv"},
        "parameters": {"r": "positive()", "K": "positive()", "sd": "positive()"},
        "values": {"r": 0.3, "K": 50, "sd": 0.3},
        "states": {"x": {"initial": "flat()", "next": "x + r * (1 - exp(x) / K)", "noise": "normal(predicted, sd)"}},
        "observe": {"series.count": "poisson(exp(x))"},
    }
    table = pd.DataFrame({"time": np.arange(1, years + 1), "count": random.poisson(np.exp(x))})
    return modelspec.load(spec, data={"series": table})


def plots_in_years(groups, random):
    plot, year = np.divmod(np.arange(10 * groups), 10)
    mean = np.exp(2 + random.normal(0, 0.5, groups)[plot] + random.normal(0, 0.3, 10)[year])
    spec = {
        "modelspec": 1,
        "axes": {"plot": {"from": 0, "to": groups - 1}, "yr": {"from": 0, "to": 9}},
        "data": {"plots": "plots.csv"},
        "parameters": {
            "level": "flat()",
            "plot_sd": "positive()",
            "year_sd": "positive()",
            "by_plot[plot]": "normal(0, plot_sd)",
            "by_year[yr]": "normal(0, year_sd)",
        },
        "observe": {"plots.count": "poisson(exp(level + by_plot + by_year))"},
    }
    return modelspec.load(spec, data={"plots": pd.DataFrame({"plot": plot, "yr": year, "count": random.poisson(mean)})})


def cost(spec):
    spec.fit(method="mle", starts=1)
    began = time.process_time()
    spec.fit(method="mle", starts=1)
    seconds = time.process_time() - began
    tracemalloc.start()
    spec.fit(method="mle", starts=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main():
    for what, make, size in (("years", ricker, 1000), ("groups", plots_in_years, 500)):
        (seconds, memory), (more_seconds, more_memory) = (
            cost(make(count, np.random.default_rng(1))) for count in (size, 10 * size)
        )
        print(
            f"Laplace, {size:,} to {10 * size:,} {what}: {seconds:.2f} to {more_seconds:.2f} s "
            f"({more_seconds / seconds:.1f} times), {memory:.0f} to {more_memory:.0f} MB "
            f"({more_memory / memory:.1f} times)",
            flush=True,
        )


if __name__ == "__main__":
    main()
