"""`compare`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from modelspec.api import options
from modelspec.cli import flags, screen
from modelspec.cli.flags import Repeated, flag
from modelspec.errors import Code, fault


def compare(
    items: Annotated[
        list[str],
        Argument(metavar="A B ...", help="Specs, results folders, or folders of them. `A:3` is variant 3 of A."),
    ],
    way: str | None = flag(options.WAY),
    by: str | None = flag(options.BY),
    variant: str | None = flag(options.VARIANT),
    pick: Repeated = flag(options.PICK),
    set_: Repeated = flag(options.SET),
    data: Repeated = flag(options.DATA),
    real: bool = flag(options.REAL),
    draws: int | None = flag(options.COMPARISON_DRAWS),
    csv: Path | None = flag(options.COMPARISON_CSV),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Set specs or results side by side: fits to the same data, differences between specs, or whole systems."""
    from modelspec.api import comparing

    if csv and (csv.is_dir() or not csv.parent.is_dir()):
        raise fault(Code.OPTION, f"cannot write the file {csv}", hint="Name a file, in a folder that exists.")
    with screen.progress() as progress:
        comparison = comparing.compare(
            *items,
            way=way,
            by=by,
            variant=variant,
            pick=flags.picks(pick),
            set=flags.mapping(set_, options.SET),
            data=flags.mapping(data, options.DATA),
            real=real,
            draws=draws,
            progress=progress,
        )
    if csv:
        from modelspec.data.writing import write_csv
        from modelspec.results.frames import columns_of

        write_csv(csv, columns_of(comparison.table()))
    if json:
        screen.as_json(comparison.to_dict())
    else:
        from modelspec.report import screens

        screen.say(*screens.of_comparison(comparison))
    screen.notes(comparison.warnings, "warning")
    for member in comparison._fitted:
        if not (member.records[0].ok or member.records[0].failed):
            screen.advise_on_source(member.best)
    screen.notes(comparison.notes)


COMMANDS: dict[str, Callable[..., None]] = {"compare": compare}
