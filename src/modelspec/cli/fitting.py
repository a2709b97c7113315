"""`fit` and `sweep`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag
from modelspec.errors import Code, ComputationError, fault

if TYPE_CHECKING:
    from modelspec.api.results import Results

_FITTING = (
    *options.TUNING,
    options.METHOD,
    options.INTEGRATE,
    options.STORE_POINTWISE,
    options.OVERWRITE,
    options.SEED,
    options.JOBS,
)
_SWEEPING = (options.VARIANT, options.BY, options.STEPWISE, options.REFITS, options.TIME_LIMIT, options.SCHEDULER)


def fit(
    command: Context,
    spec: SpecArgument,
    method: str = flag(options.METHOD),
    integrate: str = flag(options.INTEGRATE),
    out: Path | None = flag(options.OUT),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    starts: int | None = flag(options.STARTS),
    chains: int = flag(options.CHAINS),
    warmup: int | None = flag(options.WARMUP),
    draws: int | None = flag(options.DRAWS),
    max_draws: int | None = flag(options.MAX_DRAWS),
    target_accept: float = flag(options.TARGET_ACCEPT),
    particles: int | None = flag(options.PARTICLES),
    proposal: str = flag(options.PROPOSAL),
    imputations: int = flag(options.IMPUTATIONS),
    store_pointwise: bool = flag(options.STORE_POINTWISE),
    overwrite: bool = flag(options.OVERWRITE),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Fit one variant."""
    loaded = flags.load(spec, set_, data, real)
    with screen.progress() as progress:
        fitted = loaded.fit(
            variant, pick=flags.picks(pick), out=out, progress=progress, **flags.given(command, *_FITTING)
        )
    screen.notes(note for note in fitted.notes if note not in fitted.warnings)
    if json:
        screen.as_json(fitted.to_dict())
    else:
        from modelspec.report import screens

        screen.say(*screens.of_fit(fitted._stored, fitted["outputs"]))
    screen.advise(fitted._stored, None, flags.commands(spec, set_, data, real), flags.given(command, *_FITTING))


def sweep(
    command: Context,
    spec: Annotated[str | None, Argument(metavar="[SPEC_OR_ENTRY]", help="A spec, or a catalogue entry.")] = None,
    everything: bool = flag(options.ALL),
    catalogue: Path | None = flag(options.CATALOGUE),
    method: str = flag(options.METHOD),
    integrate: str = flag(options.INTEGRATE),
    by: str | None = flag(options.BY),
    folds: str | None = flag(options.FOLDS),
    out: Path | None = flag(options.OUT),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    stepwise: bool = flag(options.STEPWISE),
    refits: int = flag(options.REFITS),
    time_limit: float | None = flag(options.TIME_LIMIT),
    scheduler: str | None = flag(options.SCHEDULER),
    top: int = flag(options.TOP, min=1),
    starts: int | None = flag(options.STARTS),
    chains: int = flag(options.CHAINS),
    warmup: int | None = flag(options.WARMUP),
    draws: int | None = flag(options.DRAWS),
    max_draws: int | None = flag(options.MAX_DRAWS),
    target_accept: float = flag(options.TARGET_ACCEPT),
    particles: int | None = flag(options.PARTICLES),
    proposal: str = flag(options.PROPOSAL),
    imputations: int = flag(options.IMPUTATIONS),
    store_pointwise: bool = flag(options.STORE_POINTWISE),
    overwrite: bool = flag(options.OVERWRITE),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Fit and rank every variant. The same command resumes an unfinished sweep."""
    # Only what was typed is passed on, since a catalogue entry has defaults of its own.
    given = flags.given(command, *_FITTING, *_SWEEPING, options.FOLDS)
    given |= {
        "pick": flags.picks(pick),
        "set": flags.mapping(set_, options.SET),
        "data": flags.mapping(data, options.DATA),
        "real": real,
    }
    given["say"] = screen.note
    if everything:
        _sweep_catalogue(spec, catalogue, out, given, json)
        return
    with screen.progress() as progress:
        results = _sweep_one(spec, catalogue, out, given | {"progress": progress})
    if all(row.failed for row in results.rows):
        raise ComputationError(f"every variant {results.rows[0].status}")
    if json:
        screen.as_json(results.to_dict())
    else:
        from modelspec.report import screens

        screen.say(*screens.of_ranking(results._stored, top, out))
    commands = flags.commands(spec or "", set_, data, real).or_kept(results._stored.loaded if out else None)
    screen.advise(results._stored.fit(), results._stored, commands)


def _sweep_catalogue(
    spec: str | None, catalogue: Path | None, out: Path | None, given: dict[str, Any], json: bool
) -> None:
    """`sweep --all`, which exits with 1 if any run failed. `spec` may name one entry, or a catalogue's folder."""
    from modelspec.api.systems import sweep_catalogue
    from modelspec.report import screens
    from modelspec.report.index import INDEX

    if out is None or any(given.get(name) for name in ("variant", "pick", "set", "data")):
        cause = "`--all` needs `--out`, and takes no `--variant`, `--pick`, `--set` or `--data`"
        raise fault(Code.OPTION, cause, hint="Those belong to one spec.")
    only = [spec] if spec else None
    if spec and Path(spec).is_dir() and not catalogue:
        catalogue = Path(spec)
        only = None
    with screen.progress() as progress:
        runs = sweep_catalogue(out, catalogue, only=only, progress=progress, **given)
    if json:
        screen.as_json({"runs": runs})
    else:
        screen.say(*screens.of_catalogue(runs, out / INDEX))
    if any(run["error"] for run in runs):
        raise SystemExit(1)


def _sweep_one(spec: str | None, catalogue: Path | None, out: Path | None, given: dict[str, Any]) -> Results:
    """Sweeps a spec; or, for a catalogue's entry, the first of its runs that fits."""
    from modelspec.api.specs import ModelSpec, load
    from modelspec.api.systems import run_options, run_spec
    from modelspec.workflows.catalogue import find_entry

    if spec is None:
        hint = "`modelspec list` shows what is bundled."
        raise fault(Code.OPTION, "`sweep` needs a spec, an entry, or `--all`", hint=hint)
    entry = find_entry(spec, catalogue)
    run = entry and next((run for run in entry.spec.runs if run.method != "analyze"), None)
    if entry and run:
        return ModelSpec(run_spec(entry, run, given)).sweep(out=out, **run_options(run, given))
    return load(spec).sweep(out=out, **given)


COMMANDS: dict[str, Callable[..., None]] = {"fit": fit, "sweep": sweep}
