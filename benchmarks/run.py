"""Runs each case beside its peer, checks that the answers agree, and prints ratios of CPU time.

    make bench                          everything: about two hours
    make bench CASES="gradients seal"   some cases

The real data and the target specs are read from ../shared.
"""

import argparse
import compileall
import itertools
import json
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import measured, modelspec

HERE = Path(__file__).parent


class Benchmarks:
    def __init__(self, arguments, scratch):
        self.arguments, self.scratch, self.disagreements = arguments, scratch, []

    def spec(self, name):
        return self.arguments.shared / "specs" / f"{name}.yaml"

    def peer(self, script, case):
        kept = self.arguments.keep and self.arguments.keep / f"{script}_{case}.json"
        if kept and kept.exists():
            return json.loads(kept.read_text())
        folders = ("--shared", self.arguments.shared, "--build", self.arguments.keep or self.out())
        run = measured(self.arguments.peers, HERE / "peers" / f"{script}.py", case, *folders)
        if kept:
            kept.write_text(run.output)
        return run.json

    def ours(self, case):
        return measured(sys.executable, HERE / "ours.py", case, "--shared", self.arguments.shared).json

    def out(self):
        return tempfile.mkdtemp(dir=self.scratch)

    def require(self, agree, what):
        if not agree:
            self.disagreements.append(what)
            print(f"  DISAGREE: {what}", flush=True)


def has_r_package(name):
    """Whether R has a package. If not, it says that the peer is left out."""
    script = f"quit(status = system.file(package = '{name}') == '')"
    if shutil.which("Rscript") and subprocess.run(["Rscript", "-e", script], check=False).returncode == 0:
        return True
    print(f"{name} is not installed (Debian's `r-cran-{name.lower()}`), so it is left out.")
    return False


def ratio(case, ours, peer, unit, target, higher_is_better=False):
    times = ours / peer if higher_is_better else peer / ours
    verdict = "" if target is None else f"  target {target:g}: {'met' if times >= target else 'MISSED'}"
    print(f"{case:<58}{ours:>10.4g}{peer:>10.4g} {unit:<7}{times:>7.1f} times{verdict}", flush=True)


def figure(case, value, unit, most=None):
    verdict = "" if most is None else f"  target {most:g}: {'met' if value <= most else 'MISSED'}"
    print(f"{case:<58}{value:>10.4g}{'':>10} {unit:<7}{'':>13}{verdict}", flush=True)


def noisy_sweep(bench):
    """The Tomales grid with its process noise, by default, against 20 times the grid without it by `laplace`."""
    without = modelspec("sweep", bench.spec("tomales-oyster"), "--method", "laplace", "--jobs", 1, "--out", bench.out())
    run = modelspec("sweep", bench.spec("tomales-oyster-noisy"), "--json", "--jobs", 1, "--out", bench.out())
    leaders = [row for row in run.json["ranking"] if (row["weight"] or 0) > 0.01]
    bench.require(all(row["status"] == "ok" for row in leaders), "a leading noisy Tomales variant is doubtful")
    figure("Tomales sweep with process noise", run.cpu, "s", 20 * without.cpu)
    figure("  memory of the largest process", run.megabytes, "MB", 1000)


def sweep(bench):
    """JAX has one core to itself, so the runs that are set beside it have too."""
    peer, cache = bench.peer("tomales_jax", "sweep"), bench.out()
    command = ("sweep", bench.spec("tomales-oyster"), "--method", "laplace", "--json")
    cold, warm, both = (
        modelspec(*command, "--jobs", jobs, "--out", bench.out(), MODELSPEC_CACHE=cache) for jobs in (1, 1, 2)
    )
    gains = [row["logpost"] - peer["logpost"][str(row["variant"])] for row in cold.json["ranking"]]
    bench.require(min(gains) > -0.05, f"{sum(gain <= -0.05 for gain in gains)} Tomales modes are below JAX's")
    bench.require(both.json["ranking"] == warm.json["ranking"], "one core and two give different rankings")
    ratio("Tomales sweep, compilation included; JAX", cold.cpu, peer["cpu_seconds"], "s", 15)
    figure("  with our kernels cached; JAX compiles every time", warm.cpu, "s")
    figure("  modes higher than JAX's", sum(gain > 0.05 for gain in gains), "of 216")
    figure("  memory of the largest process", cold.megabytes, "MB", 1000)
    ratio("The same on two cores, in wall time; one core", both.wall, warm.wall, "s", 1.8)
    figure("  CPU time on two cores", both.cpu, "s")
    figure("  cores kept busy", both.cpu / both.wall, "of 2")


def gradients(bench):
    """The peers' Tomales likelihood is exact. Ours is timed so too, and apart from that with its low-rank kernel."""
    exact, low_rank = bench.ours("tomales_exact_gradient"), bench.ours("tomales_gradient")
    peers = {"JAX": bench.peer("tomales_jax", "gradient")}
    if has_r_package("TMB"):
        peers["TMB"] = bench.peer("tomales_tmb", "gradient")
    for words, ours, tolerance, target in (("exact", exact, 1e-10, 3), ("low-rank", low_rank, 1e-7, None)):
        for (variant, seconds), (name, peer) in itertools.product(ours["cpu_seconds"].items(), peers.items()):
            for key in ("logpost", "gradient_norm"):
                agree = math.isclose(ours[key][variant], peer[key][variant], rel_tol=tolerance)
                bench.require(agree, f"Tomales {variant}, {words}: {key} against {name}")
            case = f"Tomales {variant}, {words} value and gradient; {name}"
            ratio(case, 1e3 * seconds, 1e3 * peer["cpu_seconds"][variant], "ms", target)
    ours = bench.ours("apalachicola_gradient")
    for case, words in (("gradient-lengths", "JAX"), ("gradient", "JAX with lengths fixed")):
        peer = bench.peer("apalachicola_jax", case)
        for key in ("logpost", "gradient_norm"):
            bench.require(math.isclose(ours[key], peer[key], rel_tol=1e-7), f"Apalachicola {key}")
        ratio(
            f"Apalachicola, value and gradient; {words}", 1e3 * ours["cpu_seconds"], 1e3 * peer["cpu_seconds"], "ms", 5
        )


def particles(bench):
    ours, peer = bench.ours("tomales_filter"), bench.peer("tomales_numpy", "filter")
    error = math.hypot(ours["loglik_sd"], peer["loglik_sd"]) / math.sqrt(20)
    bench.require(abs(ours["loglik_mean"] - peer["loglik_mean"]) < 4 * error, "the filters' mean log-likelihoods")
    ratio("Tomales filter, 100 particles a site; NumPy", 1e3 * ours["cpu_seconds"], 1e3 * peer["cpu_seconds"], "ms", 5)


def counts(bench):
    found = measured(sys.executable, HERE / "count_draws.py").json
    for case, ours, peer in found["draws"]:
        ratio(f"One draw: {case}; NumPy", ours, peer, "ns", 1)
    ours, peer = found["blowflies"], found["blowflies_in_r"]
    if not peer:
        print("R is not installed (Debian's `r-base-core`), so the blowfly filter has no peer.")
        return
    logliks = [each["logliks"] for each in (ours, peer)]
    error = math.sqrt(sum(statistics.variance(each) / len(each) for each in logliks))
    bench.require(abs(statistics.mean(logliks[0]) - statistics.mean(logliks[1])) < 4 * error, "the blowfly filters")
    ratio("Blowfly filter, 1,000 particles; R", 1e3 * ours["cpu_seconds"], 1e3 * peer["cpu_seconds"], "ms", 1)


def sampled(bench, case, spec, peers):
    """Four chains, with the same warm-up and draws on both sides.

    Warm is the sampler alone, compiled already. Cold is the whole process from an empty cache; ours includes the
    criteria, which no peer computes.
    """
    warm = bench.ours(f"{case}_nuts")
    lengths = ("--warmup", 1000, "--draws", 2500)  # the defaults of peers/common.py
    command = ("fit", bench.spec(spec), "--method", "nuts", *lengths, "--jobs", 1, "--json")
    cold = modelspec(*command, MODELSPEC_CACHE=bench.out())
    ours = cold.json["parameters"]
    rates = {
        "warm": warm["min_ess"] / warm["warm_seconds"],
        "cold": min(each["ess"] for each in ours.values()) / cold.cpu,
    }
    if has_r_package("rstan"):
        peers = [("Stan", "samplers_stan", case), *peers]
    for words, script, peer_case in peers:
        peer = bench.peer(script, peer_case)
        for element, theirs in peer["parameters"].items():
            error = theirs["sd"] * math.sqrt(1 / theirs["ess"] + 1 / ours[element]["ess"])
            bench.require(abs(ours[element]["estimate"] - theirs["mean"]) < 4.5 * error, f"{element} against {words}")
        for state, target in (("warm", 15), ("cold", 10)):
            if seconds := peer[f"{state}_seconds"]:
                title = f"{case}, {state}, least ESS per CPU-second; {words}"
                ratio(title, rates[state], peer["min_ess"] / seconds, "ESS/s", target, True)
    figure("  memory, while compiling too", cold.megabytes, "MB", 500)


def shrimp(bench):
    peers = [("NumPyro", "shrimp_numpyro", "null")]
    if shutil.which("jags"):
        peers += [("JAGS", "shrimp_jags", "null"), ("JAGS, centred", "shrimp_jags", "null-centred")]
    else:
        print("JAGS is not installed (Debian's `jags`), so it is left out.")
    sampled(bench, "shrimp", "brown-shrimp", peers)


def estuary(bench):
    sampled(bench, "estuary", "estuary-food-web", [("NumPyro", "estuary_numpyro", "full")])


def seal(bench):
    ours, peer = bench.ours("seal_mle"), bench.peer("seal_statsmodels", "mle")
    bench.require(abs(ours["loglik"] - peer["loglik"]) < 1e-4, "the seal's maximum")
    ratio(
        "Harbour seal, maximum likelihood; statsmodels", 1e3 * ours["cpu_seconds"], 1e3 * peer["cpu_seconds"], "ms", 5
    )


def tmb(bench):
    """Each side searches once from the same values, and gives standard errors of parameters, states and outputs."""
    if not has_r_package("TMB"):
        return
    for name in ("cod", "theta-logistic"):
        script = ("Rscript", HERE / "peers" / "tmb" / "fit.R", name.replace("-", "_"), bench.arguments.shared / "data")
        build = bench.arguments.keep or bench.out()
        was_built = any(Path(build).glob(f"{name.replace('-', '_')}.*"))
        their_cold = measured(*script, build)
        spec = bench.arguments.shared / "targets" / f"{name}.yaml"
        cold = modelspec("fit", spec, "--method", "mle", "--starts", 1, "--json", MODELSPEC_CACHE=bench.out())
        peer = measured(*script, build, 9).json
        ours = bench.ours(f"{name.replace('-', '_')}_mle")
        bench.require(abs(ours["loglik"] - peer["loglik"]) < 1e-5, f"the maximum of {name}")
        bench.require(math.isclose(ours["first_se"], peer["first_se"], rel_tol=1e-3), f"a standard error of {name}")
        whole = 1e3 * (peer["set_up_seconds"] + peer["fit_seconds"])
        ratio(f"{name}, the fit alone; TMB", 1e3 * ours["fit_seconds"], 1e3 * peer["fit_seconds"], "ms", 3)
        ratio("  with set-up, or taping", 1e3 * (ours["set_up_seconds"] + ours["fit_seconds"]), whole, "ms", None)
        ratio("  with our checks, profiles and draws too", 1e3 * ours["checked_seconds"], whole, "ms", None)
        if not was_built:
            ratio("  the whole process, with compilation", cold.cpu, their_cold.cpu, "s", 3)
        figure("  memory", cold.megabytes, "MB", 500)


def peels(bench):
    """Five peels of cod, each with its forecasts and their score, beside three whole fits."""
    ours = measured(sys.executable, HERE / "peels.py", "--shared", bench.arguments.shared).json
    of_tmb = (-134.534, -132.176, -132.445, -129.689, -126.600)
    bench.require(all(abs(a - b) < 1e-3 for a, b in zip(ours["logliks"], of_tmb)), "the maxima of cod's peels")
    fit, validate = ours["fit_cpu_seconds"], ours["validate_cpu_seconds"]
    ratio("cod, five peels; three whole fits", validate - fit, 3 * fit, "s", 1)
    ratio("  with the whole fit that they are set against", validate, 3 * fit, "s", None)


def multistate(bench):
    """20,000 simulated histories at three sites. Each side pools those that are alike, and is compiled already."""
    script = HERE / "multistate.py"
    if has_r_package("TMB"):
        folder = bench.out()
        measured(sys.executable, script, "write", folder)
        theirs = ("Rscript", HERE / "peers" / "tmb" / "fit.R", "multistate", folder, bench.arguments.keep or folder)
        measured(*theirs)
        peer = measured(*theirs, 9).json
        ours = measured(sys.executable, script, "fit", folder).json
        bench.require(abs(ours["loglik"] - peer["loglik"]) < 1e-4, "the maximum of the multistate model")
        bench.require(math.isclose(ours["first_se"], peer["first_se"], rel_tol=1e-3), "a multistate standard error")
        whole = 1e3 * (peer["set_up_seconds"] + peer["fit_seconds"])
        ratio("multistate, the fit alone; TMB", 1e3 * ours["fit_seconds"], 1e3 * peer["fit_seconds"], "ms", 3)
        ratio("  with set-up, or taping", 1e3 * (ours["set_up_seconds"] + ours["fit_seconds"]), whole, "ms", None)
        process = modelspec("fit", Path(folder, "multistate.yaml"), "--method", "mle", "--starts", 1, "--json")
        ratio("  the whole process", process.cpu, measured(*theirs).cpu, "s", None)
    print(measured(sys.executable, script, "scaling").output, end="", flush=True)


def commands(bench):
    def quickest(*arguments):
        return min(modelspec(*arguments).wall for _ in range(3))

    figure("--help", quickest("--help"), "s", 0.3)
    figure("check, one variant", quickest("check", bench.spec("harbor-seal")), "s", 1.5)
    figure("check, 216 variants", quickest("check", bench.spec("tomales-oyster")), "s", 1.5)
    figure("analyze, cached (4,515 classes)", quickest("analyze", bench.spec("pacific-oyster")), "s", 2.5)
    figure("  of which the analysis", bench.ours("oyster_analysis")["cpu_seconds"], "s", 0.2)
    for name in ("loggerhead", "pacific-oyster"):
        figure(
            f"first analyze, {name}", modelspec("analyze", bench.spec(name), MODELSPEC_CACHE=bench.out()).wall, "s", 6
        )


def first_fits(bench):
    """The first fit of a spec: from an empty cache, and from one in which only the other specs have been fitted."""
    caches = {name: Path(bench.out()) for name in ("harbor-seal", "tomales-oyster", "apalachicola-oyster")}

    def fit(name, cache):
        return modelspec("fit", bench.spec(name), "--method", "laplace", MODELSPEC_CACHE=str(cache)).cpu

    for name, cache in caches.items():
        figure(f"first fit by laplace, {name}, empty cache", fit(name, cache), "s")
    for name in caches:
        of_others = bench.out()
        for other in caches.keys() - {name}:
            shutil.copytree(caches[other], of_others, dirs_exist_ok=True)
        figure(f"  {name}, after the other two", fit(name, of_others), "s")
        figure("  and again", fit(name, of_others), "s")


def memory(bench):
    command = ("sweep", bench.spec("apalachicola-oyster"), "--method", "laplace", "--jobs", 1)
    modelspec(*command, "--pick", "area=2", "--starts", 1)
    imported = measured(sys.executable, "-c", "import modelspec.workflows.sweep.sweep").megabytes
    figure("Apalachicola sweep, memory above the imports'", modelspec(*command).megabytes - imported, "MB", 200)


def scaling(bench):
    for script in ("scaling.py", "series_length.py", "laplace_scaling.py"):
        print(measured(sys.executable, HERE / script).output, end="", flush=True)


CASES = {
    case.__name__: case
    for case in (
        gradients,
        particles,
        counts,
        seal,
        tmb,
        peels,
        multistate,
        shrimp,
        estuary,
        commands,
        first_fits,
        memory,
        scaling,
        sweep,
        noisy_sweep,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--peers", required=True, help="a Python that has benchmarks/requirements.txt installed")
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared", help="holds the data and the specs")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the peers' results, to use again")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"unknown cases: {', '.join(unknown)}")
    if arguments.keep:
        arguments.keep = arguments.keep.resolve()
        arguments.keep.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(HERE.parent / "src", quiet=1)  # as installing it would, and as the peers' libraries are
    with tempfile.TemporaryDirectory() as scratch:
        bench = Benchmarks(arguments, scratch)
        print(f"{'case; peer':<58}{'modelspec':>10}{'peer':>10}")
        for name in arguments.cases or CASES:
            CASES[name](bench)
    sys.exit(bool(bench.disagreements))


if __name__ == "__main__":
    main()
