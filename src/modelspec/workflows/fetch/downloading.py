"""Downloading an entry's original files. This is the only code in modelspec that asks a web server for anything."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from urllib.parse import quote

from modelspec.errors import Code, Place, SpecError, fault
from modelspec.workflows.fetch.cache import DataCache
from modelspec.workflows.fetch.declaration import OriginalFile, is_web_address

MIRROR_VARIABLE = "MODELSPEC_MIRROR"
PATIENCE_SECONDS = 30.0  # how long a server may stay silent


def chosen_mirror(given: str | None) -> str | None:
    """The address of the mirror to use: the one given, or else the environment's."""
    mirror = given if given is not None else os.environ.get(MIRROR_VARIABLE) or None
    if mirror is not None and not is_web_address(mirror):
        place = Place("--mirror" if given is not None else MIRROR_VARIABLE)
        hint = "Give the address of a folder that holds the files under their own names, as in http://localhost:8000."
        raise fault(Code.OPTION, f"`{mirror}` is not an http or https address", place, hint)
    return mirror


def address_of(file: OriginalFile, mirror: str | None) -> str:
    return f"{mirror.rstrip('/')}/{quote(file.name)}" if mirror else str(file.url)


def download_missing(cache: DataCache, mirror: str | None, say: Callable[[str], None]) -> list[OriginalFile]:
    """Downloads each original that the cache lacks, or holds with another hash, and returns those.

    pooch writes to a temporary file, which takes its name only once its hash is right.
    """
    missing = [file for file in cache.declared.files.values() if not cache.has_original(file)]
    if not missing:
        return []
    import pooch

    downloader = pooch.HTTPDownloader(timeout=PATIENCE_SECONDS, chunk_size=65_536)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        for file in missing:
            address = address_of(file, mirror)
            target = cache.original(file)
            say(f"Downloading {address}")
            target.parent.mkdir(parents=True, exist_ok=True)  # so that there is somewhere to put it by hand
            try:
                pooch.retrieve(address, f"sha256:{file.sha256}", target.name, target.parent, downloader=downloader)
            except (OSError, ValueError) as error:
                raise _failure(cache, file, address, _reason(error)) from None
    finally:
        logger.setLevel(level)
    return missing


def _reason(error: Exception) -> str:
    """Why a download failed, in plain words."""
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} ({error.response.reason})"
    if isinstance(error, requests.Timeout):
        return f"the server did not answer within {PATIENCE_SECONDS:g} seconds"
    if isinstance(error, requests.exceptions.SSLError):
        return "no secure connection could be made to the server"
    if isinstance(error, requests.ConnectionError):
        return "the server could not be reached, or the connection was lost. Is there a network?"
    if isinstance(error, requests.exceptions.ChunkedEncodingError | requests.exceptions.ContentDecodingError):
        return "the download broke off before its end"
    if isinstance(error, requests.RequestException):
        return f"the request failed ({type(error).__name__})"
    if isinstance(error, OSError):
        return f"it could not be saved ({error.strerror or error})"
    return "what arrived has the wrong SHA-256 hash, so it is damaged or is another file. It was not kept"


def _failure(cache: DataCache, failed: OriginalFile, address: str, reason: str) -> SpecError:
    """The error for a download, which tells how to place every file that is still missing."""
    lines = ["To do without the download, save each of these files unchanged, and run the same command again:"]
    for file in cache.declared.files.values():
        if not cache.has_original(file):
            target = cache.original(file)
            lines += [f"  from     {file.url}", f"  as       {target}", f"  SHA-256  {file.sha256}"]
            if target.exists():
                lines.append("  (The file that is there has another hash. Saving from a spreadsheet changes a file.)")
    return fault(Code.DOWNLOAD, f"cannot fetch {failed.name} from {address}: {reason}", hint="\n".join(lines))
