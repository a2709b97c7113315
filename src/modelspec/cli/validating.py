"""`validate`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from typer import Context

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, SpecArgument, flag

_REFITTING = (*options.TUNING, options.PEELS, options.FOLDS, options.METHOD, options.INTEGRATE)
_RUNNING = (options.OVERWRITE, options.TIME_LIMIT, options.SCHEDULER)


def validate(
    command: Context,
    spec: SpecArgument,
    peels: int | None = flag(options.PEELS),
    folds: str | None = flag(options.FOLDS),
    method: str = flag(options.METHOD),
    integrate: str = flag(options.INTEGRATE),
    out: Path | None = flag(options.OUT),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    time_limit: float | None = flag(options.TIME_LIMIT),
    scheduler: str | None = flag(options.SCHEDULER),
    starts: int | None = flag(options.STARTS),
    chains: int = flag(options.CHAINS),
    warmup: int | None = flag(options.WARMUP),
    draws: int | None = flag(options.DRAWS),
    max_draws: int | None = flag(options.MAX_DRAWS),
    target_accept: float = flag(options.TARGET_ACCEPT),
    particles: int | None = flag(options.PARTICLES),
    proposal: str = flag(options.PROPOSAL),
    imputations: int = flag(options.IMPUTATIONS),
    overwrite: bool = flag(options.OVERWRITE),
    seed: int = flag(options.SEED),
    jobs: int | None = flag(options.JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Refit one variant without some of the data, and see how well it predicts them."""
    from modelspec.api import validating

    loaded = flags.load(spec, set_, data, real)
    given = flags.given(command, *_REFITTING, *_RUNNING, options.SEED, options.JOBS)
    with screen.progress() as progress:
        found = validating.validate(loaded, variant, pick=flags.picks(pick), out=out, progress=progress, **given)
    screen.notes(note for note in found.notes if note not in found.warnings)
    if json:
        screen.as_json(found.to_dict())
    else:
        from modelspec.report.validation_screen import validation_lines

        screen.say(*validation_lines(found._stored))
    held_out = {name: given.get(name) for name in ("peels", "folds")}
    screen.advise(found._stored, None, flags.commands(spec, set_, data, real), held_out)


COMMANDS: dict[str, Callable[..., None]] = {"validate": validate}
