"""Fetching a catalogue system's real data."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from modelspec.errors import Code, fault, suggest
from modelspec.workflows.catalogue import entries, find_entry
from modelspec.workflows.fetch.fetching import Fetched, fetch_entry


def fetch(
    entry: str | Path,
    catalogue: str | Path | None = None,
    *,
    mirror: str | None = None,
    say: Callable[[str], None] | None = None,
) -> Fetched:
    """Downloads an entry's real data from their authors into the user's cache, for `load(..., real=True)`.

    `entry` is a name in the catalogue, or an entry's folder. `mirror`, or else MODELSPEC_MIRROR, is the address of a
    folder that holds the same files; the authors' addresses are then not used. `say` is told of each download.
    """
    root = Path(catalogue) if catalogue else None
    found = find_entry(str(entry), root)
    if found is None:
        hint = suggest(str(entry), entries(root), "entries")
        raise fault(Code.OPTION, f"the catalogue has no entry `{entry}`", hint=hint)
    return fetch_entry(found.folder.resolve(), mirror, say or (lambda note: None))
