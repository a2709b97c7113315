"""Taking the machine's folders out of texts that travel, such as the notes in a results folder.

An absolute path tells of its maker's account and disk, and means nothing elsewhere. Only its file's name is kept.
"""

from __future__ import annotations

import os
import re
from typing import Any, TypeVar

from modelspec.notices import Notice

_T = TypeVar("_T")
_ROOT = r"(?<![\w.:/\\)\]])(?:[A-Za-z]:[\\/]|\\\\|/)(?=[^\s/])"
_ENDINGS = "csv|tsv|txt|xlsx|dat|tab|inp|yaml|yml|nc|json|html|py"
_FILE = rf"[^\\/\n]*?\.(?:{_ENDINGS})(?![\w\\/])"
# The folders before a file of a kind that is read or written here. They need not exist, as on a cluster's worker.
_BEFORE_A_FILE = re.compile(rf"{_ROOT}(?:(?!{_FILE})[^\\/\n`\"<>|:,]*[\\/])+(?={_FILE})", re.IGNORECASE)
_ANY_FOLDERS = re.compile(rf"{_ROOT}(?:[^\\/\n]*[\\/])+")


def without_folders(text: str) -> str:
    """`text` with each absolute path cut down to its last part."""
    if "/" not in text and "\\" not in text:
        return text
    text = _BEFORE_A_FILE.sub("", text)
    start = 0
    while match := _ANY_FOLDERS.search(text, start):
        start = match.start()
        length = _existing_part(match[0])
        text = text[:start] + text[start + length :]
        start += not length
    return text


def _existing_part(folders: str) -> int:
    """The length of the longest start of `folders` that is a folder here. `/m2/year` is a unit, and has none."""
    ends = [match.end() for match in re.finditer(r"(?<=[^\\/:])[\\/]", folders)]
    return next((end for end in reversed(ends) if os.path.isdir(folders[:end])), 0)  # noqa: PTH112  (it never raises)


def without_folders_in(value: _T) -> _T:
    """A text, a notice, or any nesting of these, with no absolute path. A text keeps its type."""
    found: Any = value
    if isinstance(value, str):
        short = without_folders(value)
        found = value if short == value else type(value)(short)
    elif isinstance(value, Notice):
        found = Notice(value.kind, without_folders_in(value.fields))
    elif isinstance(value, dict):
        found = {key: without_folders_in(each) for key, each in value.items()}
    elif isinstance(value, list):
        found = [without_folders_in(each) for each in value]
    elif isinstance(value, tuple):
        found = tuple(without_folders_in(each) for each in value)
    return found  # type: ignore[no-any-return]
