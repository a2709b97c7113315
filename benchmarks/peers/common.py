"""What the peers share: the command line, the CPU clock and the summary of draws.

Importing this module holds BLAS and XLA to one thread, so that idle threads that spin do not count as
work, and puts JAX in float64. The libraries read these settings as they load, so import it first.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "PJRT_NPROC"):
    os.environ[variable] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "0"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
# The second flag lets XLA compile a whole scan as one kernel, where it would dispatch step by step.
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_multi_thread_eigen=false --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
)

SAMPLING = {"warmup": (1000, "steps of warm-up in each of four chains"), "draws": (2500, "draws in each chain")}


def run(description: str, cases: dict[str, Callable[..., dict]], **options: tuple[int, str]) -> None:
    """Run the case named on the command line, and print its result as JSON.

    Each of `options` is a whole-number option, as (default, help). A case receives the parsed arguments.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--shared", type=Path, required=True, help="holds data/, specs/ and paper-tables/")
    for name, (default, text) in {"seed": (1, "seed of the random numbers"), **options}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"{text} (default {default})")
    parser.add_argument("--build", type=Path, help="a folder for what Stan or TMB compiles")
    arguments = parser.parse_args()
    if not (arguments.shared / "data").is_dir():
        parser.error(f"{arguments.shared} has no data/ folder")
    print(json.dumps(cases[arguments.case](arguments), indent=1, allow_nan=False))


def cpu_seconds() -> float:
    """User and system time since the process began, with that of its finished children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def seconds_per_call(call: Callable[[], object], batches: int = 7, batch_seconds: float = 0.3) -> float:
    """CPU seconds of one warm call: the median over batches, which resists a busy neighbour."""
    call()
    times = []
    for _ in range(batches):
        start, calls = cpu_seconds(), 0
        while (spent := cpu_seconds() - start) < batch_seconds:
            for _ in range(5):
                call()
            calls += 5
        times.append(spent / calls)
    return sorted(times)[batches // 2]


def time_gradient(value_and_gradient: Callable, point) -> tuple[float, float, float]:
    """Seconds per call of a jitted value and gradient, then the value and the gradient's length."""
    import jax

    point = jax.device_put(point)
    seconds = seconds_per_call(lambda: value_and_gradient(point)[1].block_until_ready())
    value, gradient = value_and_gradient(point)
    return seconds, float(value), float(jax.numpy.linalg.norm(gradient))


def run_r(script: str, source: str, job: dict, build: Path) -> dict:
    """Runs an R script on a model's source. The job goes to it as a JSON file, which it replaces by its result."""
    here = Path(__file__).parent
    exchange = build / f"job-{os.getpid()}.json"
    exchange.write_text(json.dumps(job, default=lambda array: array.tolist()))
    subprocess.run(["Rscript", here / script, here / source, exchange, build], check=True, stdout=sys.stderr)
    return json.loads(exchange.read_text())
