"""`fetch`."""

# ruff: noqa: B008  (typer takes each flag as the default of an argument)
from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument

from modelspec.api import options
from modelspec.cli import screen
from modelspec.cli.flags import flag


def fetch(
    entry: Annotated[str, Argument(metavar="ENTRY", help="A catalogue entry's name, or its folder.")],
    catalogue: Path | None = flag(options.CATALOGUE),
    mirror: str | None = flag(options.MIRROR),
    seed: int = flag(options.UNUSED_SEED),
    jobs: int | None = flag(options.UNUSED_JOBS),
    json: bool = flag(options.JSON),
) -> None:
    """Download a catalogue system's real data from their authors, for --real."""
    from modelspec.api import fetching

    fetched = fetching.fetch(entry, catalogue, mirror=mirror, say=screen.note)
    screen.notes(fetched.by_hand.values())
    if json:
        screen.as_json(fetched.to_dict())
        return
    screen.say(*(f"{name}: {file}" for name, file in fetched.tables.items()))
    screen.say("", f"Credit: {fetched.credit}")
    if fetched.licence:
        screen.say(f"Licence: {fetched.licence}")
    screen.say("", "Add --real to a command to use these tables.")


COMMANDS: dict[str, Callable[..., None]] = {"fetch": fetch}
