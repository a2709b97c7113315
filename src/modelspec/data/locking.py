"""Locks on files, by which processes keep out of each other's way. Some network and synced drives have none."""

from __future__ import annotations

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock


def has_locks(folder: Path) -> bool:
    """Whether files in a folder can be locked. It tries a new file, which no other process can be holding."""
    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(probe.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
