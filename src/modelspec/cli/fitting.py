"""`fit` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from modelspec.cli import options as o
from modelspec.cli import screen
from modelspec.cli.fit_tables import show_fit, show_ranking, show_runs
from modelspec.errors import Code, ComputationError, fault

Method = Annotated[str | None, Option("--method", metavar="M", help="auto (the default), mle, laplace, nuts or pmcmc.")]
Starts = Annotated[int | None, Option("--starts", help="Dispersed starts in the search for modes.")]
Chains = Annotated[int | None, Option("--chains", help="Chains; by default, 4.")]
Warmup = Annotated[int | None, Option("--warmup", help="Warm-up iterations in each chain.")]
Draws = Annotated[
    int | None, Option("--draws", help="Draws in each chain. Without it, sampling goes on until converged.")
]
MaxDraws = Annotated[int | None, Option("--max-draws", help="The cap on draws in each chain.")]
Accept = Annotated[float | None, Option("--target-accept", help="For nuts; by default, 0.8.")]
Proposal = Annotated[
    str | None, Option("--proposal", metavar="block|single", help="For pmcmc; single is delayed rejection.")
]
Imputations = Annotated[int | None, Option("--imputations", help="Completed data sets, for `fill: draw` and `se`.")]
_TUNING = ("starts", "chains", "warmup", "draws", "max_draws", "target_accept", "particles", "proposal", "imputations")
_OF_BOTH = (*_TUNING, "method", "overwrite", "seed", "jobs")


def _given(context: Context, *names: str) -> dict[str, Any]:
    """The options that pass straight on to the Python interface."""
    return {name: context.params[name] for name in names if context.params[name] is not None}


def fit(
    context: Context,
    spec: o.Spec,
    method: Method = None,
    out: o.Out = None,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    starts: Starts = None,
    chains: Chains = None,
    warmup: Warmup = None,
    draws: Draws = None,
    max_draws: MaxDraws = None,
    target_accept: Accept = None,
    particles: o.Particles = None,
    proposal: Proposal = None,
    imputations: Imputations = None,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 1,
    jobs: o.Jobs = None,
    json: o.Json = False,
) -> None:
    """Fit one variant."""
    loaded = o.load(spec, set_, data)
    with screen.progress() as progress:
        fitted = loaded.fit(variant, pick=o.picks(pick), out=out, progress=progress, **_given(context, *_OF_BOTH))
    found = fitted.to_dict()
    screen.remarks(found["notes"], found.get("warnings", []))
    if json:
        screen.as_json(found)
    else:
        show_fit(loaded.name, found)
    if found["status"] != "ok":
        screen.note(f"Do not trust this fit: {found['status']}.", "warning")


def sweep(
    context: Context,
    spec: Annotated[str | None, Argument(metavar="[SPEC_OR_ENTRY]", help="A spec, or a catalogue entry.")] = None,
    everything: Annotated[bool, Option("--all", help="Run the whole catalogue, and write an index page.")] = False,
    catalogue: Annotated[Path | None, Option(metavar="DIR", help="A catalogue of your own.")] = None,
    method: Method = None,
    by: Annotated[str | None, Option(metavar="CRITERION", help="dic, waic, looic, aic, aicc, bic, evidence.")] = None,
    out: o.Out = None,
    variant: o.Variant = None,
    pick: o.Pick = None,
    set_: o.Set = None,
    data: o.Data = None,
    stepwise: Annotated[bool, Option("--stepwise", help="Move from the first variant to better neighbours.")] = False,
    refits: Annotated[int | None, Option(help="Under auto, the most to refit by NUTS; by default, 5.")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Give up on a variant after this.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    top: Annotated[int, Option(min=1, help="Rows of the ranking to show.")] = 20,
    starts: Starts = None,
    chains: Chains = None,
    warmup: Warmup = None,
    draws: Draws = None,
    max_draws: MaxDraws = None,
    target_accept: Accept = None,
    particles: o.Particles = None,
    proposal: Proposal = None,
    imputations: Imputations = None,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 1,
    jobs: o.Jobs = None,
    json: o.Json = False,
) -> None:
    """Fit and rank every variant. The same command resumes an unfinished sweep."""
    options = _given(context, *_OF_BOTH, "variant", "by", "stepwise", "refits", "time_limit", "scheduler")
    options |= {"pick": o.picks(pick), "set": o.mapping(set_, "--set"), "data": o.mapping(data, "--data")}
    with screen.progress() as progress:
        options |= {"progress": progress, "say": screen.note}
        found = (_sweep_all if everything else _sweep_one)(spec, catalogue, out, options)
    if everything:
        if json:
            screen.as_json(found)
        else:
            show_runs(found["runs"], out or Path())
        raise SystemExit(int(any(record["error"] for record in found["runs"])))
    screen.notes(found["warnings"], "warning")
    if all(row["status"].startswith("failed") for row in found["ranking"]):
        raise ComputationError(f"every variant {found['ranking'][0]['status']}")
    if json:
        screen.as_json(found)
    else:
        show_ranking(found, top, out)


def _sweep_all(spec: str | None, catalogue: Path | None, out: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    from modelspec.api.systems import sweep_catalogue

    if out is None or any(options.get(name) for name in ("variant", "pick", "set", "data")):
        cause = "`--all` needs `--out`, and takes no `--variant`, `--pick`, `--set` or `--data`"
        raise fault(Code.OPTION, cause, hint="Those belong to one spec.")
    if spec and Path(spec).is_dir() and not catalogue:
        return {"runs": sweep_catalogue(out, spec, **options)}
    return {"runs": sweep_catalogue(out, catalogue, only=[spec] if spec else None, **options)}


def _sweep_one(spec: str | None, catalogue: Path | None, out: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    from modelspec.api.specs import ModelSpec, load
    from modelspec.api.systems import run_options
    from modelspec.workflows.catalogue import find_entry

    if spec is None:
        hint = "`modelspec list` shows what is bundled."
        raise fault(Code.OPTION, "`sweep` needs a spec, an entry, or `--all`", hint=hint)
    entry = find_entry(spec, catalogue)
    run = entry and next((run for run in entry.spec.runs if run.method != "analyze"), None)
    if entry and run:
        return ModelSpec(entry.loaded(run)).sweep(out=out, **run_options(run, options)).to_dict()
    return load(spec).sweep(out=out, **options).to_dict()


COMMANDS: dict[str, Callable[..., None]] = {"fit": fit, "sweep": sweep}
