"""The section `labels`: plain words for a spec's names and levels.

They are only ever shown. They are kept apart from the rest of the spec, so that nothing computed can depend on them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from modelspec.errors import Code, Faults, Place, fault
from modelspec.spec.tree import Text, Tree, is_number, place_of

_LEVEL = re.compile(r"\s*(\w+)\s*=(?!=)\s*(.*?)\s*", re.DOTALL)
_HINT = "Write `name: plain words`, or `factor=level: plain words`."

Written = Mapping[Text, Text | None]  # one file's labels; None removes that of the spec which it extends


def read_labels(section: Tree, place: Place | None) -> Written:
    """One file's `labels`, checked to be texts by name."""
    if section is None:
        return {}
    if not isinstance(section, dict):
        raise fault(Code.WRONG_VALUE, "`labels` should be a mapping of `key: value` entries", place, _HINT)
    faults = Faults()
    for key, words in section.items():
        if isinstance(words, dict | list):
            hint = f"{_HINT} Put the words in quotes if they hold a colon or start with a bracket."
            faults.add(Code.WRONG_VALUE, f"the label of `{key}` should be one line of text", key.place, hint)
    faults.raise_any()
    return section


def split_level(key: Text) -> tuple[Text, Text] | None:
    """`growth=by_site` as its factor or axis, and its level. None for a key that is a name."""
    match = _LEVEL.fullmatch(key)
    return (Text(match[1], place_of(key)), Text(match[2], place_of(key))) if match else None


def _name_key(name: str) -> str:
    return "".join(name.split())


def _level_key(of: str, level: str) -> str:
    """The same for `1` and `1.0`."""
    return f"{of}={float(level) if is_number(level) else level}"


class Labels:
    """The plain words that a spec gives to its names, to the levels of its factors and to the labels of its axes."""

    def __init__(self, layers: Iterable[Written] = ()) -> None:
        self._words: dict[str, str] = {}
        for written in layers:
            for key, words in written.items():
                level = split_level(key)
                self._words[_level_key(*level) if level else _name_key(key)] = " ".join((words or "").split())

    def get(self, name: str) -> str | None:
        """The words for a name, if it has any."""
        return self._words.get(_name_key(name)) or None

    def get_level(self, of: str, level: str) -> str | None:
        """The words for a level of a factor, or for a label of an axis, if it has any."""
        return self._words.get(_level_key(of, level)) or None

    def of(self, name: str) -> str:
        """The words for a name; or else the name."""
        return self.get(name) or str(name)

    def of_level(self, of: str, level: str) -> str:
        """The words for a level; or else the level."""
        return self.get_level(of, level) or str(level)
