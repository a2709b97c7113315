"""The commands that run a model without fitting it: `analyze`, `simulate` and `loglik`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag
from modelspec.errors import Code, Doubt, fault


def analyze(
    spec: SpecArgument,
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    fit: Path | None = flag(options.FIT),
    at: str = flag(options.AT),
    draws: int | None = flag(options.ANALYSIS_DRAWS),
    solve: str | None = flag(options.SOLVE),
    target: str = flag(options.TARGET),
    against: str | None = flag(options.AGAINST),
    stochastic: str | None = flag(options.STOCHASTIC),
    steps: int = flag(options.STOCHASTIC_STEPS),
    threshold: float | None = flag(options.THRESHOLD),
    horizon: int = flag(options.HORIZON),
    full: bool = flag(options.FULL),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Demography at the spec's `values`, or with intervals from a fit."""
    loaded = flags.load(spec, set_, data, real)
    analysis = loaded.analyze(
        variant,
        pick=flags.picks(pick),
        fit=fit,
        solve=solve,
        target=target,
        against=against,
        stochastic=stochastic,
        steps=steps,
        threshold=threshold,
        horizon=horizon,
        full=full,
        draws=draws,
        seed=seed,
        at=at,
    )
    found = analysis.to_dict()
    screen.notes([note for note in found["notes"] if note not in found["warnings"]])
    if json:
        screen.as_json(found)
    else:
        from modelspec.report.analysis_screen import analysis_lines, scenario_lines

        screen.say(*analysis_lines(analysis, found, loaded._loaded.document.labels))
        if variant is None and not (fit or solve) and at == options.AT.default:
            for line in scenario_lines(loaded._loaded, analysis, flags.picks(pick)):
                screen.say(line)
    screen.notes(found["warnings"], "warning")
    if fit:
        from modelspec.api.results import open_results

        screen.advise_on_source(open_results(fit).fit(variant, pick=flags.picks(pick))._stored)


def simulate(
    spec: SpecArgument,
    out: Path | None = flag(options.OUT),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    steps: int | None = flag(options.SIMULATION_STEPS),
    prior: bool = flag(options.PRIOR),
    fit: Path | None = flag(options.FIT),
    replicates: int | None = flag(options.REPLICATES),
    overwrite: bool = flag(options.OVERWRITE),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Simulate states, outputs and observations, and data tables that --data accepts."""
    if out is None:
        raise fault(Code.OPTION, "`simulate` needs a folder to write to", hint="Add `--out DIR`.")
    loaded = flags.load(spec, set_, data, real)
    if fit and (prior or steps or set_ or data or real):
        hint = "Leave out --prior, --steps, --set, --data and --real; or use `forecast`."
        raise fault(Code.OPTION, "`--fit` draws new data for the very cells that were fitted", hint=hint)
    if fit:
        from modelspec.api.results import open_results

        fitted = open_results(fit).fit(variant, pick=flags.picks(pick))
        simulation = fitted.simulate(options.RANDOM_REPLICATES if replicates is None else replicates, seed=seed)
    else:
        simulation = loaded.simulate(
            variant, pick=flags.picks(pick), steps=steps, prior=prior, replicates=replicates, seed=seed
        )
    files = simulation.save(out, overwrite)
    screen.remarks(simulation.notes, [note for note in simulation.notes if isinstance(note, Doubt)])
    if json:
        screen.as_json({"simulated": True, "seed": seed, "files": files, "notes": simulation.notes})
    else:
        screen.say(f"Wrote SIMULATED data to {out}: {', '.join(file.name for file in files)}")


def loglik(
    spec: SpecArgument,
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    integrate: str = flag(options.INTEGRATE),
    particles: int | None = flag(options.LOGLIK_PARTICLES),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """The marginal log-likelihood at `values`."""
    found = flags.load(spec, set_, data, real).loglik(
        variant, pick=flags.picks(pick), integrate=integrate, particles=particles, seed=seed
    )
    screen.remarks(found.notes, found.to_dict().get("warnings", []))
    if json:
        screen.as_json(found.to_dict())
    else:
        error = "" if found.se is None else f" (se {found.se:.2g})"
        screen.say(f"loglik {found.loglik:.6f}{error}, for {found.n:,} values; {found.method}")


COMMANDS: dict[str, Callable[..., None]] = {"analyze": analyze, "simulate": simulate, "loglik": loglik}
