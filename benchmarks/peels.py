"""Five peels of the cod assessment, beside whole fits of it, in CPU time.

Both are by `mle` on one core, with their kernels cached. A whole fit has its search, intervals and checks. `validate`
makes one of those before its five peels, so their own time is its time less one whole fit's.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import modelspec

ROUNDS = 3


def timed(work):
    began = time.process_time()
    found = work()
    return time.process_time() - began, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    spec = parser.parse_args().shared / "targets" / "cod.yaml"

    def fit():
        return modelspec.load(spec).fit(method="mle", jobs=1)

    def peel():
        return modelspec.validate(spec, peels=5, method="mle", jobs=1).to_dict()

    peel()  # imports and kernels, which would count against whichever came first
    # The two take turns, so that a busy spell on the machine slows them alike.
    rounds = [(timed(fit), timed(peel)) for _ in range(ROUNDS)]
    found = rounds[-1][1][1]
    figures = {
        "fit_cpu_seconds": statistics.median(whole[0] for whole, _ in rounds),
        "validate_cpu_seconds": statistics.median(peels[0] for _, peels in rounds),
        "logliks": [each["loglik"] for each in found["peels"]],
        "mohns_rho": found["mohns_rho"],
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
