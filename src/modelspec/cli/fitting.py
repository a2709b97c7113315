"""`fit` and `sweep`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen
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
_CRITERIA = ("loglik", "logpost", "aic", "aicc", "bic", "dic", "waic", "looic", "log_evidence")


def fit(
    spec: o.Spec, method: Method = None, out: o.Out = None, variant: o.Variant = None, pick: o.Pick = None, set_: o.Set = None,
    data: o.Data = None, starts: Starts = None, chains: Chains = None, warmup: Warmup = None, draws: Draws = None,
    max_draws: MaxDraws = None, target_accept: Accept = None, particles: o.Particles = None, proposal: Proposal = None,
    imputations: Imputations = None, overwrite: o.Overwrite = False, seed: o.Seed = 1, jobs: o.Jobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Fit one variant."""
    loaded = o.load(spec, set_, data)
    with screen.progress() as progress:
        found = loaded.fit(
            variant, method=method or "auto", pick=o.picks(pick), out=out, overwrite=overwrite, seed=seed, jobs=jobs, progress=progress,
            starts=starts, chains=chains, warmup=warmup, draws=draws, max_draws=max_draws, target_accept=target_accept,
            particles=particles, proposal=proposal, imputations=imputations,
        ).to_dict()  # fmt: skip
    screen.notes(found["notes"])
    screen.as_json(found) if json else _show_fit(loaded.name, found)
    if found["status"] != "ok":
        screen.note(f"Do not trust this fit: {found['status']}.", "warning")


def _show_fit(name: str, found: dict[str, Any]) -> None:
    screen.say(f"{name}, variant {found['variant']}, by {found['method']}: {found['status']}", "")
    rows = [{"parameter": element, **columns} for element, columns in found["parameters"].items()]
    signed = any(row.get("prior_p_positive", 0.5) != 0.5 and 0.1 < row["prior_p_positive"] < 0.9 for row in rows)
    columns = [
        "parameter",
        "estimate",
        "sd",
        "lower",
        "upper",
        "rhat",
        "ess",
        *(["p_positive", "odds_ratio", "evidence"] * signed),
    ]
    screen.table(rows, columns, {"rhat": ".3f", "ess": ".0f", "p_positive": ".3f", "odds_ratio": ".3g"})
    screen.say("")
    screen.table([found], ["k", "n", *_CRITERIA, "r_squared"], dict.fromkeys(_CRITERIA, ".2f") | {"r_squared": ".3f"})
    details = found["diagnostics"]
    if "criteria_terms" in details:
        error = details.get("criteria_mc_error", {}).get("dic")
        screen.say(
            f"WAIC and LOO use {details['criteria_terms']}."
            + (f" DIC has a Monte Carlo error of {error:.2g}." if error else "")
        )
    if "chains" in details:
        screen.say(f"{details['chains']} chains of {details['draws']:,} draws; the cap is {details['max_draws']:,}.")
    if "pareto_k" in details:
        screen.say(f"The importance-sampling check gives Pareto k {screen.shown(details['pareto_k'], 2)}.")


def sweep(
    spec: Annotated[str | None, Argument(metavar="[SPEC_OR_ENTRY]", help="A spec, or an entry of the catalogue.")] = None,
    everything: Annotated[bool, Option("--all", help="Run the whole catalogue, and write an index page.")] = False,
    catalogue: Annotated[Path | None, Option(metavar="DIR", help="A catalogue of your own.")] = None,
    method: Method = None,
    by: Annotated[str | None, Option(metavar="CRITERION", help="dic, waic, looic, aic, aicc, bic or log_evidence.")] = None,
    out: o.Out = None, pick: o.Pick = None, set_: o.Set = None, data: o.Data = None,
    stepwise: Annotated[bool, Option("--stepwise", help="Move from the first variant to better neighbours.")] = False,
    refits: Annotated[int | None, Option(help="Under auto, the most contenders to refit by NUTS; by default, 5.")] = None,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Give up on a variant after this long.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    starts: Starts = None, chains: Chains = None, warmup: Warmup = None, draws: Draws = None, max_draws: MaxDraws = None,
    target_accept: Accept = None, particles: o.Particles = None, proposal: Proposal = None, imputations: Imputations = None,
    top: Annotated[int, Option(help="Rows of the ranking to show.")] = 20,
    overwrite: o.Overwrite = False, seed: o.Seed = 1, jobs: o.Jobs = None, json: o.Json = False,
) -> None:  # fmt: skip
    """Fit and rank every variant. The same command resumes an unfinished sweep."""
    with screen.progress() as progress:
        options = {
            "method": method, "by": by, "pick": o.picks(pick), "set": o.mapping(set_, "--set"), "data": o.mapping(data, "--data"),
            "stepwise": stepwise, "refits": refits, "time_limit": time_limit, "scheduler": scheduler, "starts": starts, "chains": chains,
            "warmup": warmup, "draws": draws, "max_draws": max_draws, "target_accept": target_accept, "particles": particles,
            "proposal": proposal, "imputations": imputations, "overwrite": overwrite, "seed": seed, "jobs": jobs,
            "progress": progress, "say": screen.note,
        }  # fmt: skip
        found = _sweep_all(spec, catalogue, out, options) if everything else _sweep_one(spec, catalogue, out, options)
    if isinstance(found, list):
        _show_runs(found, out, json)
        return
    screen.notes(found["warnings"], "warning")
    if all(row["status"].startswith("failed") for row in found["ranking"]):
        raise ComputationError(f"every variant {found['ranking'][0]['status']}")
    screen.as_json(found) if json else _show_ranking(found, top, out)


def _sweep_all(
    spec: str | None, catalogue: Path | None, out: Path | None, options: dict[str, Any]
) -> list[dict[str, Any]]:
    from modelspec.api.systems import sweep_catalogue

    if out is None or options["pick"] or options["set"] or options["data"]:
        raise fault(
            Code.OPTION,
            "`--all` needs `--out`, and takes no `--pick`, `--set` or `--data`",
            hint="Those belong to one spec.",
        )
    if spec and Path(spec).is_dir() and not catalogue:
        return sweep_catalogue(out, spec, **options)
    return sweep_catalogue(out, catalogue, only=[spec] if spec else None, **options)


def _sweep_one(spec: str | None, catalogue: Path | None, out: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    from modelspec.api.specs import ModelSpec, load
    from modelspec.api.systems import run_options
    from modelspec.study.catalogue import find_entry

    if spec is None:
        raise fault(
            Code.OPTION,
            "`sweep` needs a spec, an entry, or `--all`",
            hint="`modelspec list` shows what is bundled.",
        )
    entry = find_entry(spec, catalogue)
    run = entry and next((run for run in entry.spec.runs if run.method != "analyze"), None)
    if entry and run:
        return ModelSpec(entry.subject(run)).sweep(out=out, **run_options(run, options)).to_dict()
    return load(spec).sweep(out=out, **{key: value for key, value in options.items() if value is not None}).to_dict()


def _show_ranking(found: dict[str, Any], top: int, out: Path | None) -> None:
    rows, criterion = found["ranking"], found["criterion"]
    columns = list(rows[0])
    varying = [c for c in columns[2 : columns.index("method") + 1] if len({row[c] for row in rows}) > 1]
    failed = [row for row in rows if row["delta"] is None]
    # A long status is given once, beneath the table.
    remarks = {
        status: i
        for i, status in enumerate(
            dict.fromkeys(r["status"] for r in rows[:top] if r["status"] != "ok" and r not in failed), 1
        )
    }
    shown = [
        row
        | {"status": f"see {remarks[row['status']]}" if row["status"] in remarks else row["status"].partition(":")[0]}
        for row in rows[:top]
    ]
    screen.say(f"{found['name']}: {len(rows):,} variants ranked by {criterion}", "")
    formats = dict.fromkeys(("loglik", criterion, "delta"), ".1f") | {"weight": ".3f"}
    screen.table(shown, ["variant", "name", *varying, "k", "loglik", criterion, "delta", "weight", "status"], formats)
    if len(rows) > top:
        screen.say(f"... and {len(rows) - top:,} more.")
    screen.say(
        "",
        *(f"{i}: {status}" for status, i in remarks.items()),
        *(f"Variant {row['variant']} {row['status']}" for row in failed[:top]),
    )
    screen.table(
        found["factor_support"],
        ["factor", "level", "weight", "best_delta"],
        {"weight": ".3f", "best_delta": ".1f"},
    )
    if found["r_squared_partition"]:
        screen.say("", "Shares of r-squared:")
        screen.table(
            found["r_squared_partition"],
            ["factor", "independent", "joint"],
            {"independent": ".3f", "joint": ".3f"},
        )
    sound = sum(row["status"] == "ok" for row in rows)
    screen.say(
        "",
        f"{sound:,} of {len(rows):,} fits passed their checks."
        + (f" See {out / 'report.html'} and {out / 'ranking.csv'}." if out else ""),
    )


def _show_runs(records: list[dict[str, Any]], out: Path | None, json: bool) -> None:
    rows = [
        {"run": r["folder"], "variants": r.get("variants") or len(r.get("analyses", [])), "ok": r.get("ok")}
        | {
            "best": r.get("leader", {}).get("variant"),
            "seconds": round(r["seconds"]),
            "error": r["error"] and r["error"].splitlines()[0],
        }
        for r in records
    ]
    if json:
        screen.as_json({"runs": records})
    else:
        screen.table(rows)
        screen.say("", f"See {(out or Path()) / 'index.html'}.")
    if any(record["error"] for record in records):
        raise SystemExit(1)


COMMANDS: dict[str, Callable[..., None]] = {"fit": fit, "sweep": sweep}
