"""`analyze`, `simulate` and `loglik`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.cli.analysis_screen import show_analysis
from modelspec.errors import Code, Doubt, fault

FitFolder = Annotated[Path | None, Option("--fit", metavar="DIR", help="Use the fit in a results folder.")]


def analyze(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    fit: FitFolder = None,
    at: Annotated[
        str, Option(metavar="mean|LABEL|last|mean-inputs", help="Which rates to analyse, if they vary in time.")
    ] = "mean",
    draws: Annotated[int | None, Option(help="With --fit, how many draws the intervals use.")] = None,
    solve: Annotated[str | None, Option(metavar="PARAMETER", help="Find the value that meets --for.")] = None,
    target: Annotated[str, Option("--for", metavar="MEASURE=VALUE", help="What --solve aims at.")] = "lambda=1",
    against: Annotated[
        str | None, Option(metavar="N_OR_NAME", help="An LTRE, with this variant as the reference.")
    ] = None,
    stochastic: Annotated[
        str | None, Option(metavar="years|variants", help="Growth when these are drawn at random.")
    ] = None,
    steps: Annotated[int, Option(help="Steps for --stochastic.")] = 100_000,
    threshold: Annotated[float | None, Option(help="A total below which the population is quasi-extinct.")] = None,
    horizon: Annotated[int, Option(help="Steps for --threshold.")] = 50,
    full: Annotated[bool, Option("--full", help="Leave nothing out for a model of over 2,000 classes.")] = False,
    seed: o.Seed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Demography at `values`, or with intervals from a fit."""
    analysis = o.load(spec, set_, data).analyze(
        variant, pick=o.picks(pick), fit=fit, solve=solve, target=target, against=against, stochastic=stochastic,
        steps=steps, threshold=threshold, horizon=horizon, full=full, draws=draws, seed=seed, at=at,
    )  # fmt: skip
    found = analysis.to_dict()
    screen.notes([note for note in found["notes"] if note not in found["warnings"]])
    if json:
        screen.as_json(found)
    else:
        show_analysis(found, list(analysis.measures))
    screen.notes(found["warnings"], "warning")


def simulate(
    spec: o.Spec,
    out: o.Out = None,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    steps: Annotated[int | None, Option(help="Run this many steps, whatever `time` says.")] = None,
    prior: Annotated[bool, Option("--prior", help="Draw the parameters from their priors.")] = False,
    fit: FitFolder = None,
    replicates: Annotated[int | None, Option(help="How many runs; with --prior or --fit, 100.")] = None,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """Simulate states, outputs and observations, and data tables that --data accepts."""
    if out is None:
        raise fault(Code.OPTION, "`simulate` needs a folder to write to", hint="Add `--out DIR`.")
    loaded = o.load(spec, set_, data)
    if fit and (prior or steps or set_ or data):
        hint = "Leave out --prior, --steps, --set and --data; or use `forecast`."
        raise fault(Code.OPTION, "`--fit` repeats the fit's own survey", hint=hint)
    if fit:
        from modelspec.api.results import open_results

        fitted = open_results(fit).fit(variant, pick=o.picks(pick))
        simulation = fitted.simulate(100 if replicates is None else replicates, seed=seed)
    else:
        simulation = loaded.simulate(
            variant, pick=o.picks(pick), steps=steps, prior=prior, replicates=replicates, seed=seed
        )
    files = simulation.save(out, overwrite)
    screen.remarks(simulation.notes, [note for note in simulation.notes if isinstance(note, Doubt)])
    if json:
        screen.as_json({"simulated": True, "seed": seed, "files": files, "notes": simulation.notes})
    else:
        screen.say(f"Wrote SIMULATED data to {out}: {', '.join(file.name for file in files)}")


def loglik(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    particles: o.Particles = None,
    seed: o.Seed = 1,
    jobs: o.IdleJobs = None,
    json: o.Json = False,
) -> None:
    """The marginal log-likelihood at `values`."""
    found = o.load(spec, set_, data).loglik(variant, pick=o.picks(pick), particles=particles, seed=seed)
    screen.remarks(found.notes, found.to_dict().get("warnings", []))
    if json:
        screen.as_json(found.to_dict())
    else:
        error = "" if found.se is None else f" (se {found.se:.2g})"
        screen.say(f"loglik {found.loglik:.6f}{error}, for {found.n:,} values; {found.method}")


COMMANDS: dict[str, Callable[..., None]] = {"analyze": analyze, "simulate": simulate, "loglik": loglik}
