"""The user's cache folder, and the record that `fetch` leaves beside the tables that it puts there."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import platformdirs

FETCH_RECORD = "fetched.json"


def cache_folder() -> Path:
    return Path(os.environ.get("MODELSPEC_CACHE") or platformdirs.user_cache_dir("modelspec"))


def file_hash(path: Path) -> str | None:
    """The SHA-256 of a file, or None if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


def read_fetch_record(folder: Path) -> dict[str, dict[str, Any]]:
    """What is recorded of each fetched table in a folder, by its file's name. A damaged record is an empty one."""
    try:
        return {name: dict(table) for name, table in json.loads((folder / FETCH_RECORD).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def fetch_record_of(table: Path) -> dict[str, Any]:
    """What is recorded of a table that is still as `fetch` made it. Empty for any other file."""
    recorded = read_fetch_record(table.parent).get(table.name)
    return recorded if recorded and recorded.get("sha256") == file_hash(table) else {}


def credit_for(table: Path) -> str | None:
    """Whose data a fetched table holds, and on what terms. None for any other file."""
    recorded = fetch_record_of(table)
    return f"Credit: {recorded.get('credit')} Licence: {recorded.get('licence')}" if recorded else None
