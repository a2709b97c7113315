"""`fetch`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from modelspec.cli import options as o
from modelspec.cli import screen


def fetch(
    entry: Annotated[str, Argument(metavar="ENTRY", help="A catalogue entry's name, or its folder.")],
    catalogue: Annotated[Path | None, Option(metavar="DIR", help="A catalogue of your own.")] = None,
    mirror: Annotated[
        str | None,
        Option(metavar="URL", help="Download from this folder of the same files; by default, MODELSPEC_MIRROR."),
    ] = None,
    json: o.Json = False,
) -> None:
    """Download a catalogue system's real data from their authors, for --real."""
    from modelspec.api import fetching

    fetched = fetching.fetch(entry, catalogue, mirror=mirror, say=screen.note)
    screen.notes(fetched.by_hand.values())
    if json:
        screen.as_json(fetched.to_dict())
        return
    screen.table([{"table": name, "file": str(file)} for name, file in fetched.tables.items()])
    screen.say("", f"Credit: {fetched.credit}")
    if fetched.licence:
        screen.say(f"Licence: {fetched.licence}")
    screen.say("", "Add --real to a command to use these tables.")


COMMANDS: dict[str, Callable[..., None]] = {"fetch": fetch}
