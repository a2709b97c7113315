"""What passes between the machines of a cluster, in a form that ties it to no one system."""

from __future__ import annotations

import hashlib
import io
import pickle
from pathlib import Path, PurePath
from typing import Any

from modelspec.version import __version__

_PROTOCOL = 5


class _PortablePickler(pickle.Pickler):
    """Writes each path as text: one of Windows cannot be made on Linux, nor one of Linux on Windows."""

    def reducer_override(self, value: Any) -> Any:
        return (_local_path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


def _local_path(text: str) -> Path:
    return Path(text)


def packed(value: object) -> bytes:
    """A pickle of `value` that any system can load."""
    stream = io.BytesIO()
    _PortablePickler(stream, _PROTOCOL).dump(value)
    return stream.getvalue()


def installed_version() -> str:
    """This machine's modelspec: its version and a hash of its source, since installs from git share one version."""
    package = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("[!.]*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:8]})"
