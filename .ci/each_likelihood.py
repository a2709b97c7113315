"""Fits a tiny model of invented counts with each likelihood, so that two machines' results can be compared.

python .ci/each_likelihood.py --save one.json       on one machine
python .ci/each_likelihood.py --compare one.json    on another
"""

import argparse
import json
import math
import platform
import sys
import tempfile
import time
from pathlib import Path

import modelspec

COUNTS = "time,y\n1,5\n2,7\n3,9\n5,4\n6,6\n7,3\n8,8\n"
HEAD = """
modelspec: 1
engine: matrix
time: {from: 1, to: 8}
data: {d: d.csv}
parameters: {s: "beta(2, 2)"}
"""
POISSON = "poisson(x)"
LINEAR = "initial: 6, next: s * x + 3"
LOGNORMAL = LINEAR + ', noise: "lognormal(log(predicted), 0.1)"'
SWITCHING = "initial: bernoulli(0.5), next: s * x + 0.3 * (1 - x), noise: bernoulli(predicted)"
MLE = {"method": "mle"}
CHAIN = {"method": "pmcmc", "integrate": "particles", "chains": 1, "warmup": 100, "draws": 300, "particles": 30}
# For each likelihood: the state, what is observed, and how it is fitted.
CASES = {
    "deterministic": (LINEAR, POISSON, MLE),
    "kalman": (LINEAR + ', noise: "normal(predicted, 1)"', "normal(x, 2)", {"method": "nuts", "chains": 1}),
    "forward": (SWITCHING, "poisson(3 + 5 * x)", MLE),
    "laplace": (LOGNORMAL, POISSON, MLE | {"integrate": "laplace"}),
    "moments": (LOGNORMAL, POISSON, MLE | {"integrate": "moments"}),
    "adapted": (LINEAR + ', noise: "normal(predicted, 1)", floor: 0', "poisson(x + 0.2)", CHAIN),
    "particles": (LINEAR + ', noise: "uniform(0.5 * predicted, 1.5 * predicted)"', POISSON, CHAIN),
}


def fitted(name):
    """The log-likelihood at the starting values, and the estimate of `s`."""
    state, observed, options = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "d.csv").write_text(COUNTS, encoding="utf-8")
        text = HEAD + f'states: {{x: {{{state}}}}}\nobserve: {{d.y: "{observed}"}}\n'
        Path(folder, "spec.yaml").write_text(text, encoding="utf-8")
        spec = modelspec.load(Path(folder, "spec.yaml"))
        at_start = spec.loglik(integrate=options.get("integrate", "auto"), particles=options.get("particles"))
        row = spec.fit(jobs=1, **options)["parameters"]["s"]
    return {"by": at_start.method, "loglik": at_start.loglik, "estimate": row["estimate"], "sd": row["sd"]}


def agree(name, ours, theirs):
    """Whether two machines agree. Rounding can send chains different ways, so those need only be close."""
    allowed = 0.001 if CASES[name][2]["method"] == "mle" else 0.5
    is_close = abs(ours["estimate"] - theirs["estimate"]) < allowed * theirs["sd"]
    return is_close and ours["by"] == theirs["by"] and math.isclose(ours["loglik"], theirs["loglik"], rel_tol=1e-8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--save", type=Path)
    parser.add_argument("--compare", type=Path)
    arguments = parser.parse_args()
    results = {}
    for name in arguments.names:
        results[name] = fitted(name)
        print(platform.machine(), f"{time.process_time():.0f} s", name, results[name], flush=True)
    if arguments.save:
        arguments.save.write_text(json.dumps(results), encoding="utf-8")
    if arguments.compare:
        theirs = json.loads(arguments.compare.read_text(encoding="utf-8"))
        if differing := [name for name in results if not agree(name, results[name], theirs[name])]:
            sys.exit(f"These differ: {', '.join(differing)}")
        print("The two machines agree.")


if __name__ == "__main__":
    main()
