"""Locks on files, by which processes keep out of each other's way. Some network and synced drives have none."""

from __future__ import annotations

import contextlib
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock


def has_locks(folder: Path) -> bool:
    """Whether files in a folder can be locked. It tries a new file, which no other process can be holding."""
    # Not from `tempfile`, which on Windows tries name after name, almost for ever, in a folder that is read-only.
    probe = folder / f".{secrets.token_hex(8)}.tmp"
    try:
        with probe.open("xb") as stream:
            return _can_lock(stream.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def _can_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextlib.contextmanager
def locked(path: Path, wait: float = 0) -> Iterator[bool]:
    """Holds the lock at `path` and gives True, or gives False at once if its file system has no locks.

    It raises `TimeoutError` if another process still holds the lock after `wait` seconds.
    """
    if not has_locks(path.parent):
        yield False
        return
    with FileLock(path, timeout=wait):
        yield True
