"""Write files whole or not at all, and CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import errno
import io
import os
import re
import secrets
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

# Apostrophes before the sign are guarded too, so that taking one off always restores the text.
_FORMULA = re.compile(r"'*\s*[=+@-]")
_SIGNED_NUMBER = re.compile(r"[+-](?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_WINDOWS = sys.platform == "win32"
_LONGEST_WINDOWS_PATH = 259  # unless long paths have been switched on
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)[0-9]", re.IGNORECASE)
_HELD = (errno.EACCES, errno.EBUSY)  # from Windows, and from a drive that it shares
_RETRY_DELAYS = (0.05, 0.15, 0.4, 1.0)  # seconds


def is_device_name(stem: str) -> bool:
    """Whether Windows keeps this name for a device, so that no file can have it, whatever its ending."""
    return bool(_DEVICE.fullmatch(stem))


def write_atomically(path: Path, data: bytes) -> None:
    """Replace `path` in one step, so that a reader, or a crash, never meets half a file. An error names `path`."""
    # Not from `tempfile`, whose files the rest of a research group could not read.
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        _write_new(temporary, data)
        try:
            _replace(temporary, path)
        except PermissionError:
            if not _holds(path, data):
                raise
    except OSError as error:
        raise OSError(error.errno, _reason(error, path, temporary), str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _write_new(path: Path, data: bytes) -> None:
    with path.open("xb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def _holds(path: Path, data: bytes) -> bool:
    with suppress(OSError):
        return path.read_bytes() == data
    return False


def _reason(error: OSError, path: Path, temporary: Path) -> str:
    """Why a file could not be written. Windows reports a path that is too long as one that is missing."""
    longest = max(len(str(each.absolute())) for each in (path, temporary))
    if _WINDOWS and isinstance(error, FileNotFoundError) and longest > _LONGEST_WINDOWS_PATH:
        return "this path is too long for Windows; choose a folder nearer the top of the drive"
    return error.strerror or str(error)


def _replace(source: Path, target: Path) -> None:
    """Renames a file over another, which Windows refuses while a program has either open.

    A virus scanner or a syncing service lets go in a moment. A spreadsheet does not.
    """
    for delay in (0, *_RETRY_DELAYS):
        time.sleep(delay)
        try:
            source.replace(target)
            return
        except OSError as error:
            if error.errno not in _HELD:
                raise
    reason = "a file is open in another program, such as Excel, or is read-only; close it"
    raise PermissionError(errno.EACCES, reason, str(target))


def require_closed(paths: Iterable[Path]) -> None:
    """Raises `PermissionError` if a program is holding one of these files, which could then not be removed."""
    for path in paths:
        _replace(path, path)


def write_csv(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    """Write columns of equal length as UTF-8. None and NaN become empty cells.

    Excel takes a file for UTF-8 only if it begins with a byte-order mark, so one that is not all ASCII has that.
    """
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, values) for values in columns.values()), strict=True))
    text = stream.getvalue()
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace"))


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        return "" if value != value else repr(float(value))
    # The csv module quotes only the line end that it writes, and a bare return would start a new row.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text
