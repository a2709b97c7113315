"""`analyze`, `simulate` and `loglik`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.errors import Code, fault

FitFolder = Annotated[Path | None, Option("--fit", metavar="DIR", help="Use the fit in a results folder.")]
_MOST_ROWS = 25


def analyze(
    spec: o.Spec,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    fit: FitFolder = None,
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
    jobs: o.Jobs = None,
    json: o.Json = False,
) -> None:
    """Demography at `values`, or with intervals from a fit."""
    analysis = o.load(spec, set_, data).analyze(
        variant, pick=o.picks(pick), fit=fit, solve=solve, target=target, against=against, stochastic=stochastic,
        steps=steps, threshold=threshold, horizon=horizon, full=full, draws=draws, seed=seed,
    )  # fmt: skip
    found = analysis.to_dict()
    screen.notes(found["notes"])
    screen.as_json(found) if json else _show_analysis(found, list(analysis.measures))
    screen.notes(found["warnings"], "warning")


def _show_analysis(found: dict[str, Any], measures: list[str]) -> None:
    per = f", per {found['step']}" if found["step"] else ""
    screen.say(f"{found['spec']}, variant {found['variant']}: {found['classes']:,} classes{per}")
    for key, words in (
        ("lambda_at", "Lambda is at {}."),
        ("lambda_of", "It is that of {}, the highest."),
        ("environment", "The {}."),
    ):
        if found.get(key) not in (None, "any density"):
            screen.say(words.format(found[key]))
    if solved := found.get("solved"):
        screen.say(f"{solved['parameter']} = {solved['value']:.8g} gives {solved['for']}.")
    intervals = found["intervals"] or {}
    rows = [
        {
            "measure": name,
            "value": found[name] if found[name] is not None else "undefined",
            "why": found["undefined"].get(name),
        }
        | {end: intervals.get(name, {}).get(end) for end in ("lower", "upper")}
        for name in measures
    ]
    rows = [row | {"value": screen.shown(row["value"], 7)} for row in rows]
    tables = [_classes(found), [found["ltre"]] if "ltre" in found else [], found.get("transitions", [])]
    groups = [
        {key: row.get(key) for key in ("group", "lambda", "damping_ratio", "life_expectancy")}
        for row in found.get("groups", [])
    ]
    tables += [sorted(found.get("parameters", []), key=lambda row: -abs(row["elasticity"] or 0)), groups]
    tables += [found.get("harvest", [])[::2], found.get("quasi_extinction", [])[4::5]]
    screen.say("")
    screen.table(rows, ["measure", "value", "lower", "upper", "why"])
    for table in filter(None, tables):
        screen.say("")
        screen.table(table[:_MOST_ROWS])
        if len(table) > _MOST_ROWS:
            screen.say(f"... and {len(table) - _MOST_ROWS} more, which --json gives.")


def _classes(found: dict[str, Any]) -> list[dict[str, Any]]:
    """A row for each class; with several axes, or a continuous one, totals along the first."""
    import numpy as np

    rows = []
    for state, axes in found["states"].items():
        labels = found["axes"][axes[0]] if axes else [""]
        columns = {
            name: np.array(by_state[state], dtype=float).reshape(len(labels), -1)
            for name, by_state in found["by_class"].items()
        }
        columns = {n: c for n, c in columns.items() if n != "sensitivity" and not n.startswith("long_run")}
        if len(axes) > 1:
            columns = {
                n: c for n, c in columns.items() if n.startswith(("stable", "elasticity", "equilibrium", "ltre"))
            }
        if len(labels) <= _MOST_ROWS:
            rows += [
                {"class": f"{state} {label}"} | {n: float(c[i].sum()) for n, c in columns.items()}
                for i, label in enumerate(labels)
            ]
    return rows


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
    jobs: o.Jobs = None,
    json: o.Json = False,
) -> None:
    """Simulate states, outputs and observations, and data tables that --data accepts."""
    if out is None:
        raise fault(Code.OPTION, "`simulate` needs a folder to write to", hint="Add `--out DIR`.")
    loaded = o.load(spec, set_, data)
    if fit and (prior or steps or set_ or data):
        raise fault(
            Code.OPTION,
            "`--fit` repeats the fit's own survey",
            hint="Leave out --prior, --steps, --set and --data; or use `forecast`.",
        )
    if fit:
        from modelspec.api.results import open_results

        simulation = open_results(fit).fit(variant, pick=o.picks(pick)).simulate(replicates or 100, seed=seed)
    else:
        simulation = loaded.simulate(
            variant, pick=o.picks(pick), steps=steps, prior=prior, replicates=replicates, seed=seed
        )
    files = simulation.save(out, overwrite)
    screen.notes(simulation.notes)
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
    jobs: o.Jobs = None,
    json: o.Json = False,
) -> None:
    """The marginal log-likelihood at `values`."""
    found = o.load(spec, set_, data).loglik(variant, pick=o.picks(pick), particles=particles, seed=seed)
    screen.notes(found.notes)
    error = "" if found.se is None else f" (se {found.se:.2g})"
    screen.as_json(found.to_dict()) if json else screen.say(
        f"loglik {found.loglik:.6f}{error}, for {found.n:,} values; {found.method}"
    )


COMMANDS: dict[str, Callable[..., None]] = {"analyze": analyze, "simulate": simulate, "loglik": loglik}
